//! Kernels for SCG's instructions, which scale eight f16 of a row of x by one weight and merge the products.
//!
//! From "RISC-V ISA Extensions for Vectorized Unstructured Sparse SpMM in LLM Inference" by Xia, Fan, Xue, Qin, Ye and Li.
//! A *record* is eight weights and their columns. The paper's holds one entry of each of eight rows, and a kernel that
//! sums one row at a time must load it eight times. Ours holds eight entries that follow each other.

mod kernel;
mod records;

use serde::{Deserialize, Serialize};

use super::build_files::NamedFile;
use super::layer::scalar_target::{Generated, ScalarTarget};
use super::layer::strides;
use super::target::Platform;
use super::{
    Array, Blob, BlobReader, Compiled, Description, Interface, Kernel, KernelKind, register_numbers, write_folder_files,
};
use crate::error::{Result, bail};
use crate::io::folder::{Encoding, GENERATED, StagedFiles};
use crate::lower::steps::Traits;
use crate::matrix::{Dtype, Layer, Layout, Sparse};

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F16],
    configure: |options| ScalarTarget { generate, cycles, write_shared }.configure(options),
    configure_model: None,
    traits: Traits::USUAL,
    readers: &[BlobReader { widest_trial: LANES + 3, ..BlobReader::new("scg-records", records::walk) }],
    platform: Platform { real: Dtype::F16, ..Platform::PLAIN },
};

const MARCH: &str = "rv64gc";
const PREAMBLE: &str = "#ifdef SPC_SCG_INC\n#include SPC_SCG_INC\n#else\n#include \"scg.inc\"\n#endif\n";
const LANES: usize = 8;
const BLOCK_BYTES: usize = 2 * LANES;
const RECORD_BYTES: usize = 2 * BLOCK_BYTES;
const MOST_COLS: usize = 1 << 16;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "scg-records")]
struct Parameters {
    /// The records are the paper's.
    sliced: bool,
}

fn check_width(matrix: &Sparse) -> Result<()> {
    if matrix.cols > MOST_COLS {
        bail!("it has {} columns, and SCG's instructions number at most {MOST_COLS}", matrix.cols);
    }
    Ok(())
}

fn generate(layer: &Layer<Sparse>, layout: Layout, kind: KernelKind) -> Result<Generated> {
    let name = &layer.info.name;
    let matrix = &layer.matrix;
    let is_sliced = kind == KernelKind::Rowwise;
    check_width(matrix)?;
    let workspace = (BLOCK_BYTES * (matrix.cols + matrix.rows)).next_multiple_of(64);
    let interface = Interface { x_dtype: Dtype::F16, ..Interface::new(layout, workspace) };
    let mut own = Kernel::new(interface, format!("--target scg --kernel {kind}"), PREAMBLE.to_owned());
    own.notes = vec!["The workspace holds a strip of eight vectors of x, and then their y.".to_owned()];
    own.functions = vec![strides::fixed_workspace(name, workspace), kernel::product(name, matrix, layout, is_sliced)];
    own.blobs = vec![Blob::exact("records"), Blob::exact("rows")];
    let bytes = records::encode(matrix, is_sliced);
    let count = bytes.len() / RECORD_BYTES;
    let rows = matrix.listed_rows().flat_map(|(row, own)| [row as u32, own.columns.len() as u32]);
    own.arrays = vec![
        Array { shape: vec![count, RECORD_BYTES], ..Array::bytes("records", bytes) },
        Array::counts("rows", Dtype::U32, vec![matrix.row_ids.len(), 2], rows.collect()),
    ];
    let encoding = Encoding::of(&Parameters { sliced: is_sliced });
    Ok(Generated { kernel: own, encoding, padding: count * LANES - matrix.nnz() })
}

/// As the simulator counts them, with the scalar instructions of a term, a row and a copied element at eight to a cycle.
fn cycles(matrix: &Sparse, n: usize) -> Result<f64> {
    check_width(matrix)?;
    let of_strip = (5.125 + 7.0 / 8.0) * matrix.nnz() as f64 + 7.0 / 8.0 * matrix.row_ids.len() as f64;
    Ok(n.div_ceil(LANES) as f64 * of_strip + n as f64 * (matrix.rows + matrix.cols) as f64 * 5.0 / 8.0)
}

fn write_shared(layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
    const EMULATOR: NamedFile<'static> = NamedFile {
        variable: "SPC_EMULATOR",
        file: "scg_emulate.c",
        purpose: "Link this too where there is no SCG unit.",
    };
    let head = format!("/* {GENERATED}. */\n");
    files
        .text("scg.inc".to_owned(), &format!("{head}{}\n{}", include_str!("scg.inc"), register_numbers("scg", "v")))?;
    files.text(EMULATOR.file.to_owned(), &format!("{head}{}", include_str!("scg_emulate.c")))?;
    write_folder_files(layers, Some(MARCH), false, &[EMULATOR], files)
}
