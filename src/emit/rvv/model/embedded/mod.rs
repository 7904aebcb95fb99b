//! A whole model on Zve32x, the vector profile of microcontrollers: RV32, no floats, and no element of 64 bits.
//!
//! Nests and stencils are those of the other cores, once [`halves`] has split any 64-bit values. The products are its
//! own, since flash and RAM are scarce: short loops read the weights as bytes, and multiply x as bytes.
//!
//! | A product's vectors run along | Its constants | Its code |
//! |---|---|---|
//! | The positions | [`rows`] | [`strip`] |
//! | The outputs | [`panels`] | [`panels`] |

mod halves;
mod panels;
mod rows;
mod strip;

use super::RvvModelGenerator;
use crate::emit::model::{ModelCode, ModelGenerator, POINTERS, WrittenSource, write_assembly};
use crate::emit::riscv::Inst::{self, *};
use crate::emit::riscv::registers::{A, X};
use crate::emit::riscv::{Address, Cpu, EMBEDDED_MARCH, LEAST_VLEN};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, StagedFiles};
use crate::lower::loops::Nest;
use crate::lower::steps::{
    Backend, ByteBackend, ByteKernel, ByteProduct, Constants, LaneAxis, Machine, MachineCache, Multiplication, Round,
    Routine, Stencil,
};
use panels::Panels;
use rows::Rows;

/// What a product's routine is given.
const X_START: X = POINTERS[0];
const SUMS: X = POINTERS[1];
const ENTRY: X = POINTERS[2];
/// The next byte of the chunk's constants, and where they end.
const STREAM: X = A[2];
const STREAM_END: X = A[3];

/// The bits of a position that shares a byte with another.
const NIBBLE_BITS: u32 = 4;
const LARGEST_NIBBLE: usize = (1 << NIBBLE_BITS) - 1;
/// The largest magnitude of a stored weight. Two such weights times any bytes add up to an i16.
const LARGEST_WEIGHT: i32 = i8::MAX as i32;

/// The core has no cache, so a buffer need only start where a register's load is aligned.
const BUFFER_ALIGNMENT: usize = LEAST_VLEN / u8::BITS as usize;

/// Gathers the routines of one model.
struct EmbeddedGenerator {
    /// Writes the nests and the stencils, and holds all the routines.
    vectors: RvvModelGenerator,
}

pub(super) fn generator() -> Box<dyn ModelGenerator> {
    Box::new(EmbeddedGenerator { vectors: RvvModelGenerator::new(Cpu::Zve32x, Cpu::Zve32x.cores()[0]) })
}

fn needs_floats() -> Error {
    Error::input(
        "it needs floating point, which --cpu zve32x lacks; a float model needs --quantize i8, and one with float \
         inputs or outputs --integer-io",
    )
}

/// The weights of a product in one of its formats.
#[derive(Default)]
struct Encoded {
    /// The bytes of each chunk.
    chunks: Vec<Vec<u8>>,
    /// About how many instructions all the chunks take, for one tile.
    instructions: usize,
}

impl Encoded {
    fn bytes(&self) -> usize {
        self.chunks.iter().map(Vec::len).sum()
    }

    /// What a format is chosen by. A share of the flash is worth the same share of the time.
    fn cost(&self) -> u128 {
        self.instructions as u128 * self.bytes() as u128
    }

    /// The chunks after their table. An entry has the distance from itself to its chunk, and one more marks the end.
    fn with_table(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut start = (self.chunks.len() + 1) * ByteKernel::ENTRY_BYTES;
        for length in self.chunks.iter().map(Vec::len).chain([0]) {
            bytes.extend(((start - bytes.len()) as u32).to_le_bytes());
            start += length;
        }
        bytes.extend(self.chunks.iter().flatten());
        bytes
    }

    fn instructions_of_chunk(&self) -> f64 {
        self.instructions as f64 / self.chunks.len() as f64
    }
}

/// The cheapest format. A sparse one must take no more flash than any dense one, so that zeros never add to it.
fn cheapest<T>(dense: Vec<T>, sparse: Vec<T>, encoded: impl Fn(&T) -> &Encoded) -> T {
    let most_bytes = dense.iter().map(|format| encoded(format).bytes()).min().unwrap_or(usize::MAX);
    let formats = dense.into_iter().chain(sparse.into_iter().filter(|format| encoded(format).bytes() <= most_bytes));
    formats.min_by_key(|format| encoded(format).cost()).expect("a sparse format holds any weights")
}

/// Points [`STREAM`] and [`STREAM_END`] at the chunk that [`ENTRY`] stands for. It overwrites `spare`.
fn open_chunk(spare: X) -> [Inst; 5] {
    let entry_bytes = ByteKernel::ENTRY_BYTES as i64;
    [
        Lw(STREAM_END, Address(entry_bytes, ENTRY)),
        Lw(spare, Address(0, ENTRY)),
        Add(STREAM_END, STREAM_END, ENTRY),
        Addi(STREAM_END, STREAM_END, entry_bytes),
        Add(STREAM, ENTRY, spare),
    ]
}

impl ByteBackend for EmbeddedGenerator {
    fn most_lanes(&self, axis: LaneAxis) -> usize {
        match axis {
            LaneAxis::Positions => strip::MOST_LANES,
            LaneAxis::Outputs => panels::MOST_LANES,
        }
    }

    fn product(&mut self, task: &ByteProduct<'_>) -> ByteKernel {
        let (codes, encoded) = match task.axis {
            LaneAxis::Positions => {
                let rows = Rows::choose(task);
                (task.widths.iter().map(|&width| strip::routine(&rows, width)).collect(), rows.encoded)
            }
            LaneAxis::Outputs => {
                let panels = Panels::choose(task);
                (vec![panels.routine()], panels.encoded)
            }
        };
        let add = |code| Routine::new(self.vectors.routines.add(code), encoded.instructions_of_chunk());
        ByteKernel { routines: codes.iter().map(add).collect(), constants: encoded.with_table() }
    }

    fn repetition(&mut self, round: &Round) -> Routine {
        self.vectors.routines.add_repetition(round)
    }
}

impl Backend for EmbeddedGenerator {
    fn machine(&self) -> Machine {
        let machine = self.vectors.machine();
        Machine { cache: MachineCache { line: BUFFER_ALIGNMENT, miss_cycles: 0.0, ..machine.cache }, ..machine }
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        if nest.has_floats() {
            return Err(needs_floats());
        }
        if nest.has_longs() { self.vectors.nest(&halves::split(nest)?) } else { self.vectors.nest(nest) }
    }

    fn byte_backend(&mut self) -> Option<&mut dyn ByteBackend> {
        Some(self)
    }

    /// Only a layer of floats comes here.
    fn multiplication(&mut self, _: &Multiplication<'_>, _: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        Err(needs_floats())
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        self.vectors.stencil(stencil, constants)
    }
}

impl ModelGenerator for EmbeddedGenerator {
    fn settings(&self) -> Fields {
        self.vectors.settings()
    }

    /// Zve32x is a profile, and no one core.
    fn models_cycles(&self) -> bool {
        false
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        write_assembly(&self.vectors.routines, model, EMBEDDED_MARCH, "", files)
    }
}
