//! The text of `NAME.c`: the layer's constants and its arrays.

use super::arrays::{c_type, initialiser};
use super::blobs::Blobs;
use super::{binary, runtime};
use crate::emit::layer::conv::{PadBefore, Plan};
use crate::emit::layer::interface::Types;
use crate::emit::{Interface, comment_safe};
use crate::io::folder::{Files, GENERATED, blob_name};
use crate::matrix::{Dtype, Layer, Sparse};

pub(super) struct Source<'a> {
    pub layer: &'a Layer<Sparse>,
    pub dtype: Dtype,
    pub interface: &'a Interface,
    pub blobs: Option<&'a Blobs>,
    pub plan: Option<&'a Plan>,
}

/// `<strings.h>` has an `index`.
fn private_name(array: &str) -> &str {
    if array == "index" { "columns" } else { array }
}

impl Source<'_> {
    /// `files` must list the layer's blobs.
    pub fn text(&self, files: &Files) -> String {
        let info = &self.layer.info;
        let name = &self.layer.info.name;
        let blobs = self.blobs;
        let record = |array: &str| &files[&blob_name(name, array)];
        let is_exported = |array: &str| matches!(array, "bias" | "scale");
        let is_large = |array: &str| !is_exported(array) && record(array).size > binary::LARGEST_TEXT as u64;
        let declaration = |array: &str| {
            let dtype = c_type(record(array).dtype);
            let length = record(array).shape.iter().product::<usize>().max(1);
            if is_exported(array) {
                format!("const {dtype} spc_{name}_{array}[{length}]")
            } else {
                format!("static const {dtype} {}[{length}]", private_name(array))
            }
        };
        let taps = self.plan.and_then(|plan| plan.taps.as_ref()).map(|taps| &taps.weights[..]);
        let reals = [
            ("values", blobs.map(|blobs| blobs.values().0).or(taps)),
            ("bias", self.layer.bias.as_deref()),
            ("scale", self.layer.scales()),
        ];
        let reals = || reals.into_iter().filter_map(|(array, numbers)| Some((array, numbers?)));
        let counts = blobs.map(Blobs::counts).unwrap_or_default();
        let counts = || counts.iter().map(|own| (own.name, own.numbers));

        let mut text = format!(
            "/* {GENERATED}. Do not edit.\n *\n * spc_{name}: y = W x, declared in {name}.h\n *   source:  \"{}\"\n \
             *   W:       {} x {} with {} non-zeros\n *   options: --target c --dtype {} --layout {}\n */\n#include \"{name}.h\"\n",
            comment_safe(&info.source),
            info.rows,
            info.cols,
            self.layer.matrix.nnz(),
            self.dtype,
            self.interface.layout,
        );
        if self.layer.bias.iter().flatten().any(|bias| !bias.is_finite()) {
            text += "#include <math.h>\n";
        }
        text += &format!("\n{}\n", self.constants());
        let Types { x, y, .. } = Types::of(self.interface.x_dtype);
        let types = [(x, "input"), (y, "output"), (c_type(record("values").dtype), "weight")];
        let has_panels = matches!(blobs, Some(Blobs::Panels { .. }));
        let cursors = [("index", "column_number"), ("runs", "run_length")].into_iter().filter(|_| has_panels);
        let cursors = cursors.map(|(array, alias)| (c_type(record(array).dtype), alias));
        text.extend(types.into_iter().chain(cursors).map(|(c_type, alias)| format!("typedef {c_type} {alias};\n")));

        let arrays: Vec<&str> = reals().map(|(array, _)| array).chain(counts().map(|(array, _)| array)).collect();
        if arrays.iter().any(|array| is_large(array)) {
            text += &format!("\n{}", binary::layer_switch());
        }
        text += "\n/* These are filled in at the end of the file. */\n";
        for array in arrays.into_iter().filter(|array| !is_exported(array)) {
            let element = c_type(record(array).dtype);
            let blob = blob_name(name, array);
            text += &if is_large(array) {
                binary::layer_array(element, private_name(array), &blob, &declaration(array))
            } else {
                declaration(array) + ";\n"
            };
        }
        text += &format!("\n#include \"{}\"\n", runtime::FILE);

        let mut define = |array: &str, initialiser: String| {
            let file = blob_name(name, array);
            let checksum = &record(array).checksum;
            let (start, end) = if is_large(array) { ("#if !HAS_BLOBS\n", "#endif\n") } else { ("", "") };
            text += &format!("\n{start}/* {file} {checksum} */\n{} = {initialiser};\n{end}", declaration(array));
        };
        for (array, numbers) in reals() {
            define(array, initialiser(record(array).dtype, numbers));
        }
        for (array, numbers) in counts() {
            define(array, initialiser(record(array).dtype, numbers));
        }
        text
    }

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
        ];
        constants.push(("ENTRY(suffix)", format!("spc_{name}##suffix")));
        match self.blobs {
            Some(&Blobs::Panels { block_cols, .. }) => constants
                .extend([("BLOCK_COLS", size(block_cols)), ("BLOCKS", size(matrix.cols.div_ceil(block_cols).max(1)))]),
            Some(Blobs::Groups(groups)) => {
                let choices = if groups.shape.is_sparse { private_name("index") } else { "NULL" };
                constants.extend([("IS_SPARSE", flag(groups.shape.is_sparse)), ("CHOICES", choices.to_owned())]);
            }
            None => {}
        }
        if let Some(Plan { geometry, has_bias, .. }) = self.plan {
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
