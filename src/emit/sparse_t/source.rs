//! The files of a Sparse-T layer. `NAME.c` holds its own copy of the CSR arrays.

use super::DEVICE_HEADER;
use crate::emit::c::arrays::{c_type, initialiser};
use crate::emit::layer::header::layer_header;
use crate::emit::layer::interface::OperandTypes;
use crate::emit::{Contents, Interface, narrowest};
use crate::error::Result;
use crate::io::folder::{GENERATED, StagedFiles, blob_name};
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::write_side_arrays;

/// A planned layer, whose files are not yet written.
pub(super) struct SparseTSource {
    pub layer: Layer<Sparse>,
    /// The type of the array `values`.
    pub value_dtype: Dtype,
    pub interface: Interface,
    pub variant: usize,
}

impl Contents for SparseTSource {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        let Self { layer, interface, variant, .. } = self;
        let name = &layer.info.name;
        let matrix = &layer.matrix;
        let mut starts = vec![0];
        let mut end = 0;
        for row in matrix.every_row() {
            end += row.columns.len() as u32;
            starts.push(end);
        }
        files.array(blob_name(name, "ptr"), narrowest(&starts), vec![starts.len()], &starts)?;
        files.array(blob_name(name, "index"), narrowest(&matrix.columns), vec![matrix.nnz()], &matrix.columns)?;
        files.array(blob_name(name, "values"), self.value_dtype, vec![matrix.nnz()], &matrix.values)?;
        write_side_arrays(layer, None, files)?;

        let dtype = |array: &str| files.records[&blob_name(name, array)].dtype;
        let define = |array: &str, qualifier: &str, symbol: &str, numbers: String| {
            let file = blob_name(name, array);
            let c_type = c_type(dtype(array));
            format!("\n/* {file} {} */\n{qualifier} {c_type} {symbol}[] = {numbers};\n", files.records[&file].checksum)
        };
        let mut text =
            format!("/* {GENERATED}. Do not edit. */\n#include \"{name}.h\"\n#include \"{DEVICE_HEADER}\"\n");
        if layer.bias.iter().flatten().any(|bias| !bias.is_finite()) {
            text += "#include <math.h>\n";
        }
        text += "\n/* The engine reaches only RAM, so its arrays are not const. */";
        text += &define("ptr", "static", "starts", initialiser(dtype("ptr"), &starts));
        text += &define("index", "static", "columns", initialiser(dtype("index"), &matrix.columns));
        text += &define("values", "static", "values", initialiser(self.value_dtype, &matrix.values));
        for (array, numbers) in [("bias", layer.bias.as_deref()), ("scale", layer.scales())] {
            if let Some(numbers) = numbers {
                text += &define(array, "const", &format!("spc_{name}_{array}"), initialiser(Dtype::F32, numbers));
            }
        }
        text += &format!("\n#define VARIANT {variant}\ntypedef {} input;\n\n", OperandTypes::of(interface.x_dtype).x);
        let code = include_str!("kernel.c").replace("SPC_NAME", &format!("SPC_{}", name.to_ascii_uppercase()));
        text += &code.replace("spc_NAME", &format!("spc_{name}"));
        files.text(format!("{name}.c"), &text)?;
        files.text(format!("{name}.h"), &layer_header(interface, layer))
    }
}
