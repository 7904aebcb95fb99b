//! The text of `NAME.c`: the layer's constants and its arrays.

use super::arrays::{c_type, initialiser};
use super::blobs::CBlobs;
use super::{binary, runtime};
use crate::emit::layer::conv::{ConvPlan, PadBefore};
use crate::emit::layer::interface::OperandTypes;
use crate::emit::{Interface, comment_safe};
use crate::io::folder::{Files, GENERATED, blob_name};
use crate::matrix::{Dtype, Layer, Sparse};

/// All that a layer's `NAME.c` is printed from.
pub(super) struct CSource<'a> {
    pub layer: &'a Layer<Sparse>,
    /// The type that the user chose for the weights.
    pub dtype: Dtype,
    pub interface: &'a Interface,
    /// The weights, unless the layer is depthwise and `conv` has them as taps.
    pub blobs: Option<&'a CBlobs>,
    pub conv: Option<&'a ConvPlan>,
}

/// One of the layer's blobs, as an array of C.
struct CArray {
    /// The name of the array in the build folder, such as `values`.
    name: &'static str,
    file: String,
    checksum: String,
    element_type: &'static str,
    declaration: String,
    initialiser: String,
    /// Whether a compiler that can include the file does so, and skips the initialiser.
    is_large: bool,
}

/// Whether `NAME.h` declares the array, for the layer's user.
fn is_exported(array: &str) -> bool {
    matches!(array, "bias" | "scale")
}

/// The C name of an array that is not exported. `<strings.h>` already has an `index`.
fn private_name(array: &str) -> &str {
    if array == "index" { "columns" } else { array }
}

impl CArray {
    /// The array `name` of the layer `layer`. `files` must list its blob.
    fn new<T: Copy + Default + Into<f64> + Sync>(
        layer: &str,
        name: &'static str,
        numbers: &[T],
        files: &Files,
    ) -> Self {
        let file = blob_name(layer, name);
        let record = &files[&file];
        let element_type = c_type(record.dtype);
        let length = record.shape.iter().product::<usize>().max(1);
        let declaration = if is_exported(name) {
            format!("const {element_type} spc_{layer}_{name}[{length}]")
        } else {
            format!("static const {element_type} {}[{length}]", private_name(name))
        };
        Self {
            name,
            file,
            checksum: record.checksum.clone(),
            element_type,
            declaration,
            initialiser: initialiser(record.dtype, numbers),
            is_large: !is_exported(name) && record.size > binary::LARGEST_TEXT as u64,
        }
    }

    /// The lines that let the code name the array before it is defined.
    fn forward_declaration(&self) -> String {
        if self.is_large {
            binary::layer_array(self.element_type, private_name(self.name), &self.file, &self.declaration)
        } else {
            format!("{};\n", self.declaration)
        }
    }

    /// The array with its numbers, after a comment that names its blob.
    fn definition(&self) -> String {
        let Self { file, checksum, declaration, initialiser, .. } = self;
        let (start, end) = if self.is_large { ("#if !HAS_BLOBS\n", "#endif\n") } else { ("", "") };
        format!("\n{start}/* {file} {checksum} */\n{declaration} = {initialiser};\n{end}")
    }
}

impl CSource<'_> {
    /// The whole file. `files` must list the layer's blobs.
    pub fn text(&self, files: &Files) -> String {
        let arrays = self.arrays(files);
        let mut text = self.head();
        text += &format!("\n{}\n", self.constants());
        text += &self.typedefs(&arrays);
        if arrays.iter().any(|array| array.is_large) {
            text += &format!("\n{}", binary::layer_switch());
        }
        text += "\n/* These are filled in at the end of the file. */\n";
        for array in arrays.iter().filter(|array| !is_exported(array.name)) {
            text += &array.forward_declaration();
        }
        text += &format!("\n#include \"{}\"\n", runtime::FILE);
        for array in arrays {
            text += &array.definition();
        }
        text
    }

    /// The arrays that the layer has, in the order of the file.
    fn arrays(&self, files: &Files) -> Vec<CArray> {
        let layer_name = &self.layer.info.name;
        let values = match self.blobs {
            Some(blobs) => {
                let (values, _shape) = blobs.values();
                Some(values)
            }
            None => self.conv.and_then(|conv| conv.taps.as_ref()).map(|taps| &taps.weights[..]),
        };
        let mut arrays = Vec::new();
        for (name, numbers) in
            [("values", values), ("bias", self.layer.bias.as_deref()), ("scale", self.layer.scales())]
        {
            if let Some(numbers) = numbers {
                arrays.push(CArray::new(layer_name, name, numbers, files));
            }
        }
        for counts in self.blobs.map(CBlobs::counts).unwrap_or_default() {
            arrays.push(CArray::new(layer_name, counts.name, counts.numbers, files));
        }
        arrays
    }

    /// The head comment, and the headers that the file includes.
    fn head(&self) -> String {
        let info = &self.layer.info;
        let name = &info.name;
        let mut text = format!("/* {GENERATED}. Do not edit.\n *\n * spc_{name}: y = W x, declared in {name}.h\n");
        text += &format!(" *   source:  \"{}\"\n", comment_safe(&info.source));
        text += &format!(" *   W:       {} x {} with {} non-zeros\n", info.rows, info.cols, self.layer.matrix.nnz());
        text += &format!(" *   options: --target c --dtype {} --layout {}\n", self.dtype, self.interface.layout);
        text += &format!(" */\n#include \"{name}.h\"\n");
        if self.layer.bias.iter().flatten().any(|bias| !bias.is_finite()) {
            text += "#include <math.h>\n";
        }
        text
    }

    /// The names by which the shared code knows the types of x, y and the arrays.
    fn typedefs(&self, arrays: &[CArray]) -> String {
        let OperandTypes { x, y, .. } = OperandTypes::of(self.interface.x_dtype);
        let has_panels = matches!(self.blobs, Some(CBlobs::Panels { .. }));
        let mut text = format!("typedef {x} input;\ntypedef {y} output;\n");
        for array in arrays {
            let alias = match array.name {
                "values" => "weight",
                "index" if has_panels => "column_number",
                "runs" => "run_length",
                _ => continue,
            };
            text += &format!("typedef {} {alias};\n", array.element_type);
        }
        text
    }

    /// The macros that fit the shared code to this layer.
    fn constants(&self) -> String {
        let name = &self.layer.info.name;
        let matrix = &self.layer.matrix;
        let size = |value: usize| format!("((size_t){value})");
        let flag = |holds: bool| u8::from(holds).to_string();
        let mut constants = vec![
            ("ROWS", size(matrix.rows)),
            ("COLS", size(matrix.cols)),
            ("IS_KN", format!("SPC_{}_LAYOUT_KN", name.to_ascii_uppercase())),
            ("IS_INTEGER", flag(self.layer.quantisation.is_some())),
            ("IS_F16", flag(self.dtype == Dtype::F16)),
            ("IS_BF16", flag(self.dtype == Dtype::Bf16)),
            ("IS_FUSED", flag(self.interface.fuse)),
            ("ENTRY(suffix)", format!("spc_{name}##suffix")),
        ];
        match self.blobs {
            Some(&CBlobs::Panels { block_cols, .. }) => {
                let blocks = matrix.cols.div_ceil(block_cols).max(1);
                constants.extend([("BLOCK_COLS", size(block_cols)), ("BLOCKS", size(blocks))]);
            }
            Some(CBlobs::Groups(groups)) => {
                let choices = if groups.shape.is_sparse { private_name("index") } else { "NULL" };
                constants.extend([("IS_SPARSE", flag(groups.shape.is_sparse)), ("CHOICES", choices.to_owned())]);
            }
            None => {}
        }
        if let Some(ConvPlan { geometry, has_bias, .. }) = self.conv {
            constants.extend([
                ("CHANNELS", size(geometry.channels)),
                ("GROUP", size(geometry.group)),
                ("BIAS", if *has_bias { format!("spc_{name}_bias") } else { "NULL".to_owned() }),
                ("OUT_HEIGHT", format!("SPC_{}_CONV_HEIGHT", name.to_ascii_uppercase())),
                ("OUT_WIDTH", format!("SPC_{}_CONV_WIDTH", name.to_ascii_uppercase())),
            ]);
            let down = ["KERNEL_HEIGHT", "STRIDE_DOWN", "DILATION_DOWN", "PAD_TOP(size)"];
            let across = ["KERNEL_WIDTH", "STRIDE_ACROSS", "DILATION_ACROSS", "PAD_LEFT(size)"];
            for (keys, axis) in [(down, geometry.down), (across, geometry.across)] {
                let stride = axis.stride;
                let reach = axis.reach();
                let pad = match axis.before {
                    PadBefore::Fixed(before) => size(before),
                    PadBefore::Half(extra) => {
                        format!("(({} - least(((size) - 1) % {stride}, {reach})) / 2)", reach + extra)
                    }
                };
                constants.extend(keys.into_iter().zip([size(axis.kernel), size(stride), size(axis.dilation), pad]));
            }
        }
        constants.iter().map(|(key, value)| format!("#define {key} {value}\n")).collect()
    }
}
