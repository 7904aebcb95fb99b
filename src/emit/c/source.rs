//! The text of `NAME.c`: the layer's constants, its types and its arrays.

use super::arrays::{c_type, initialiser};
use super::blobs::CBlobs;
use super::{binary, constants, runtime};
use crate::emit::layer::conv::ConvPlan;
use crate::emit::layer::interface::OperandTypes;
use crate::emit::{Interface, comment_safe};
use crate::error::Result;
use crate::io::folder::{Files, GENERATED, StagedFiles, blob_name};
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
    /// The numbers as text, unless they are too many for a compiler.
    initialiser: Option<String>,
    bytes: u64,
    /// Whether a compiler that can include the file does so, and skips the initialiser.
    is_large: bool,
}

/// Whether `NAME.h` declares the array, for the layer's user.
fn is_exported(array: &str) -> bool {
    matches!(array, "bias" | "scale")
}

/// Whether `NAME.c` has the numbers of an array of so many bytes.
fn has_text(array: &str, bytes: u64) -> bool {
    is_exported(array) || bytes <= binary::LARGEST_WITH_TEXT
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
            initialiser: has_text(name, record.size).then(|| initialiser(record.dtype, numbers)),
            bytes: record.size,
            is_large: !is_exported(name) && record.size > binary::LARGEST_TEXT as u64,
        }
    }

    /// The lines that let the code name the array before it is defined.
    fn forward_declaration(&self) -> String {
        if self.initialiser.is_none() {
            format!("#include \"{}\"\n", binary::loader_name(&self.file))
        } else if self.is_large {
            binary::layer_array(self.element_type, private_name(self.name), &self.file, &self.declaration)
        } else {
            format!("{};\n", self.declaration)
        }
    }

    /// The array with its numbers, after a comment that names its blob.
    fn definition(&self) -> String {
        let Self { file, checksum, declaration, initialiser, .. } = self;
        let Some(initialiser) = initialiser else { return format!("\n/* {file} {checksum} is not here. */\n") };
        let (start, end) = if self.is_large { ("#if !HAS_BLOBS\n", "#endif\n") } else { ("", "") };
        format!("\n{start}/* {file} {checksum} */\n{declaration} = {initialiser};\n{end}")
    }
}

impl CSource<'_> {
    /// Writes `NAME.c`, and a loader for each array that it has no text of. `files` must list the layer's blobs.
    pub fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        let arrays = self.arrays(&files.records);
        for array in arrays.iter().filter(|array| array.initialiser.is_none()) {
            let loader = binary::loader(array.element_type, private_name(array.name), &array.file, array.bytes);
            files.text(binary::loader_name(&array.file), &loader)?;
        }
        files.text(format!("{}.c", self.layer.info.name), &self.text(&arrays))
    }

    fn text(&self, arrays: &[CArray]) -> String {
        let mut text = self.head();
        text += &format!("\n{}\n", constants::text(self.layer, self.dtype, self.interface, self.blobs, self.conv));
        text += &self.typedefs(arrays);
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
        let mut arrays = Vec::new();
        if let Some(blobs) = self.blobs {
            let (values, _shape) = blobs.values();
            arrays.push(CArray::new(layer_name, "values", values, files));
        }
        let taps = self.conv.and_then(|conv| conv.taps.as_ref()).map(|taps| &taps.weights[..]);
        for (name, numbers) in [("values", taps), ("bias", self.layer.bias.as_deref()), ("scale", self.layer.scales())]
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
        let has_panels = matches!(self.blobs, Some(CBlobs::Panels { .. } | CBlobs::Pairs { .. }));
        let mut text = format!("typedef {x} input;\ntypedef {y} output;\n");
        for array in arrays {
            let alias = match array.name {
                "values" => "weight",
                "index" if has_panels => "column_number",
                "runs" if has_panels => "run_length",
                "rows" => "row_number",
                _ => continue,
            };
            text += &format!("typedef {} {alias};\n", array.element_type);
        }
        text
    }
}
