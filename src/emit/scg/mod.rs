//! Kernels for SCG's instructions, which scale eight f16 of a row of x by one weight and merge the products.
//!
//! From "RISC-V ISA Extensions for Vectorized Unstructured Sparse SpMM in LLM Inference" by Xia, Fan, Xue, Qin, Ye and Li.
//! A *record* is eight weights and their columns. The paper's holds one entry of each of eight rows, and a kernel that
//! sums one row at a time must load it eight times. Ours holds eight entries that follow each other.

mod kernel;
mod records;

use serde::{Deserialize, Serialize};

use super::build_files::NamedFile;
use super::layer::scalar_target::{ScalarKernel, ScalarTarget};
use super::layer::strides;
use super::target::Platform;
use super::{
    Array, Blob, BlobReader, Compiled, Description, Interface, Kernel, KernelKind, WORKSPACE_ALIGNMENT,
    register_numbers, write_folder_files,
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
/// The f16 that one instruction takes.
const LANES: usize = 8;
/// A *block* is one register's worth of 16-bit numbers.
const BLOCK_BYTES: usize = size_of::<u16>() * LANES;
/// A record is a block of weights and then a block of columns.
const RECORD_BYTES: usize = 2 * BLOCK_BYTES;
/// A column's number has 16 bits.
const MOST_COLS: usize = 1 << 16;

// The costs are as the simulator counts them.
const SCALAR_INSTRUCTIONS_PER_CYCLE: f64 = 8.0;
/// The cycles of SCG's own instructions for one non-zero.
const UNIT_CYCLES_PER_TERM: f64 = 5.125;
const SCALAR_CYCLES_PER_TERM: f64 = 7.0 / SCALAR_INSTRUCTIONS_PER_CYCLE;
const CYCLES_PER_ROW: f64 = 7.0 / SCALAR_INSTRUCTIONS_PER_CYCLE;
const CYCLES_PER_COPIED_ELEMENT: f64 = 5.0 / SCALAR_INSTRUCTIONS_PER_CYCLE;

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "scg-records")]
struct ScgKernelEncoding {
    /// Whether the records are the paper's, in which a *slice* of eight rows has a lane for each row.
    sliced: bool,
}

fn check_width(matrix: &Sparse) -> Result<()> {
    if matrix.cols > MOST_COLS {
        bail!("it has {} columns, and SCG's instructions number at most {MOST_COLS}", matrix.cols);
    }
    Ok(())
}

fn generate(layer: &Layer<Sparse>, layout: Layout, kind: KernelKind) -> Result<ScalarKernel> {
    let name = &layer.info.name;
    let matrix = &layer.matrix;
    let is_sliced = kind == KernelKind::Rowwise;
    check_width(matrix)?;
    let workspace = (BLOCK_BYTES * (matrix.cols + matrix.rows)).next_multiple_of(WORKSPACE_ALIGNMENT);
    let interface = Interface { x_dtype: Dtype::F16, ..Interface::new(layout, workspace) };
    let bytes = records::encode(matrix, is_sliced);
    let count = bytes.len() / RECORD_BYTES;
    let row_table = matrix.listed_rows().flat_map(|(number, row)| [number as u32, row.columns.len() as u32]);
    let kernel = Kernel {
        interface,
        options: format!("--target scg --kernel {kind}"),
        notes: vec!["The workspace holds a strip of eight vectors of x, and then their y.".to_owned()],
        preamble: PREAMBLE.to_owned(),
        arrays: vec![
            Array { shape: vec![count, RECORD_BYTES], ..Array::bytes("records", bytes) },
            Array::counts("rows", Dtype::U32, vec![matrix.row_ids.len(), 2], row_table.collect()),
        ],
        blobs: vec![Blob::exact("records"), Blob::exact("rows")],
        functions: vec![strides::fixed_workspace(name, workspace), kernel::product(name, matrix, layout, is_sliced)],
    };
    let encoding = Encoding::of(&ScgKernelEncoding { sliced: is_sliced });
    Ok(ScalarKernel { kernel, encoding, padding: count * LANES - matrix.nnz() })
}

/// The modelled cycles of spc's own kernel for n vectors.
fn cycles(matrix: &Sparse, n: usize) -> Result<f64> {
    check_width(matrix)?;
    let cycles_per_term = UNIT_CYCLES_PER_TERM + SCALAR_CYCLES_PER_TERM;
    let per_strip = cycles_per_term * matrix.nnz() as f64 + CYCLES_PER_ROW * matrix.row_ids.len() as f64;
    let copied_elements = n as f64 * (matrix.rows + matrix.cols) as f64;
    Ok(n.div_ceil(LANES) as f64 * per_strip + copied_elements * CYCLES_PER_COPIED_ELEMENT)
}

/// Writes the instruction macros, the emulator, `spc.h` and the build files.
fn write_shared(layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
    const EMULATOR: NamedFile<'static> = NamedFile {
        variable: "SPC_EMULATOR",
        file: "scg_emulate.c",
        purpose: "Link this too where there is no SCG unit.",
    };
    let head = format!("/* {GENERATED}. */\n");
    let macros = format!("{head}{}\n{}", include_str!("scg.inc"), register_numbers("scg", "v"));
    files.text("scg.inc".to_owned(), &macros)?;
    files.text(EMULATOR.file.to_owned(), &format!("{head}{}", include_str!("scg_emulate.c")))?;
    write_folder_files(layers, Some(MARCH), false, &[EMULATOR], files)
}
