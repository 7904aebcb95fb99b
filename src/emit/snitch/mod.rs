//! Kernels for a Snitch core, whose FPU reads and writes *streams* of memory in the place of three registers.
//!
//! From "Sparse Stream Semantic Registers" by Scheffler, Zaruba, Schuiki, Hoefler and Benini. One stream walks the
//! weights, one gathers x, and one scatters y. They reach only the scratchpad, so the operands go through it in pieces.

mod chunks;
mod kernel;
mod read;

use serde::{Deserialize, Serialize};

use super::layer::scalar_target::{ScalarKernel, ScalarTarget};
use super::layer::strides;
use super::target::Platform;
use super::{
    Array, Blob, BlobReader, Compiled, Description, Interface, Kernel, KernelKind, WORKSPACE_ALIGNMENT,
    register_numbers, write_folder_files,
};
use crate::error::Result;
use crate::io::folder::{Encoding, GENERATED, StagedFiles, length};
use crate::lower::steps::Traits;
use crate::matrix::{Dtype, Layer, Layout, Sparse};
use chunks::Chunks;

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F64],
    configure: |options| ScalarTarget { generate, cycles, write_shared }.configure(options),
    configure_model: None,
    traits: Traits::USUAL,
    readers: &[BlobReader { widest_trial: 3, ..BlobReader::new("snitch-chunks", read::walk) }],
    platform: Platform { real: Dtype::F64, ..Platform::PLAIN },
};

const MARCH: &str = "rv32imafd";
const PREAMBLE: &str = "#ifdef SPC_SNITCH_INC\n#include SPC_SNITCH_INC\n#else\n#include \"snitch.inc\"\n#endif\n";
/// The bytes of a word, in which the scratchpad is counted.
const WORD: usize = size_of::<f64>();
/// How many sums grow at once, to hide the FPU's latency.
const SUMS: usize = 4;
/// An index is 16 bits.
const INDICES_PER_WORD: usize = WORD / size_of::<u16>();

/// What the manifest says of the blobs.
///
/// These sizes also decide the layout of the scratchpad: a zero, a block of x, a band of y, a spare word, and then the
/// chunk.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "snitch-chunks")]
struct SnitchEncoding {
    /// The rows of a group, whose entries are interleaved.
    #[serde(deserialize_with = "length")]
    lanes: usize,
    #[serde(deserialize_with = "length")]
    block_cols: usize,
    #[serde(deserialize_with = "length")]
    band_rows: usize,
}

/// The places in the scratchpad, in words from its start.
impl SnitchEncoding {
    /// The zero that padding reads.
    const ZERO: usize = 0;
    /// The start of the block of x.
    const X: usize = 1;

    /// The start of the band of y.
    fn y(self) -> usize {
        Self::X + self.block_cols
    }

    /// The word that takes the sums of a group's empty lanes.
    fn spare(self) -> usize {
        self.y() + self.band_rows
    }

    /// The start of the chunk.
    fn chunk(self) -> usize {
        self.spare() + 1
    }
}

fn generate(layer: &Layer<Sparse>, layout: Layout, kind: KernelKind) -> Result<ScalarKernel> {
    let name = &layer.info.name;
    let lanes = if kind == KernelKind::Rowwise { 1 } else { SUMS };
    let chunks = Chunks::encode(&layer.matrix, lanes);
    let workspace = (WORD * chunks.scratchpad_words()).next_multiple_of(WORKSPACE_ALIGNMENT);
    let interface = Interface { x_dtype: Dtype::F64, ..Interface::new(layout, workspace) };
    let functions =
        vec![strides::fixed_workspace(name, workspace), kernel::product(name, &layer.matrix, &chunks, layout)];

    let Chunks { parameters, list, values, index } = chunks;
    let padding = values.len() - layer.matrix.nnz();
    let table = list.iter().flat_map(|chunk| [chunk.first_row, chunk.first_col, chunk.entries, chunk.lengths.len()]);
    let note = "The workspace must lie in the scratchpad. ft0 scatters y, ft1 gathers x and ft2 reads W.";
    let kernel = Kernel {
        interface,
        options: format!("--target snitch --kernel {kind}"),
        notes: vec![note.to_owned()],
        preamble: PREAMBLE.to_owned(),
        arrays: vec![
            Array::exact_values(Dtype::F64, values),
            Array::counts("index", Dtype::U16, vec![index.len()], index),
            Array::counts("chunks", Dtype::U32, vec![list.len(), 4], table.map(|number| number as u32).collect()),
        ],
        blobs: vec![Blob::exact("values"), Blob::exact("index")],
        functions,
    };
    Ok(ScalarKernel { kernel, encoding: Encoding::of(&parameters), padding })
}

/// The modelled cycles of spc's own kernel for n vectors.
///
/// A row takes as long as its words do through the gathering stream's port, or as its instructions take to issue.
fn cycles(matrix: &Sparse, n: usize) -> Result<f64> {
    const CYCLES_PER_EMPTY_ROW: f64 = 6.0 / SUMS as f64;
    const INSTRUCTIONS_PER_ROW: f64 = 15.0 / SUMS as f64;
    const WORDS_PER_ENTRY: f64 = 1.0 + 1.0 / INDICES_PER_WORD as f64;
    let row_cycles = |length: usize| (length as f64 * WORDS_PER_ENTRY).max(INSTRUCTIONS_PER_ROW);
    let listed_cycles: f64 = matrix.listed_rows().map(|(_, row)| row_cycles(row.columns.len())).sum();
    let empty_rows = matrix.rows - matrix.row_ids.len();
    Ok(n as f64 * (listed_cycles + CYCLES_PER_EMPTY_ROW * empty_rows as f64))
}

/// Writes the instruction macros, `spc.h` and the build files.
fn write_shared(layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
    let macros = format!("/* {GENERATED}. */\n{}\n{}", include_str!("snitch.inc"), register_numbers("snitch", "f"));
    files.text("snitch.inc".to_owned(), &macros)?;
    write_folder_files(layers, Some(MARCH), false, &[], files)
}
