//! The code of a Snitch kernel.
//!
//! For each of the n vectors, the kernel moves each chunk into the scratchpad and calls one routine. That routine
//! starts the three streams, and then only issues multiply-adds: the streams bring their operands and take their
//! results. FREP is the instruction that makes the FPU repeat the next few by itself. [`chunks`](super::chunks) says
//! what chunks, blocks, bands and groups are.

use super::chunks::{Chunk, Chunks, index_words};
use super::{SUMS, SnitchEncoding, WORD};
use crate::emit::layer::strides::{INPUT, OUTPUT, SCRATCH, StridedOperand, VECTORS_LEFT, keep_arguments};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Label};
use crate::matrix::{Dtype, Layout, Sparse};

// Each stream stands for the float register of its number.
const Y: F = F(0);
const GATHERED: F = F(1);
const WEIGHTS: F = F(2);
/// A setting for this stream reaches all of them.
const ALL_STREAMS: F = F(31);

/// The configuration registers of a stream, by their numbers.
#[derive(Clone, Copy)]
enum StreamSetting {
    Repeat = 1,
    Bound = 2,
    Stride = 6,
    IndexSetup = 10,
    IndexBase = 11,
    StartGather = 16,
    StartScatter = 20,
    StartRead = 24,
}

/// How many numbers streams can have. A setting's address is its number times this, plus the stream's number.
const STREAM_NUMBERS: usize = 32;
/// The CSR that turns the streams on.
const REDIRECTION: u32 = 0x7c0;
/// The bytes of an entry of a chunk's index.
const INDEX_BYTES: usize = size_of::<u16>();
/// The bit of a stream's status that says that it is done.
const DONE_BIT: u32 = 31;
/// The mask that makes FREP rotate the registers of the destination and the addend.
const ROTATED_SUMS: usize = 0b1001;

// The operands of `snitch_move`.
const TO: X = A[0];
const TO_STRIDE: X = A[1];
const FROM: X = A[2];
const FROM_STRIDE: X = A[3];
const WORDS: X = A[4];

// The cursors in the arrays of these names.
const VALUES: X = S[8];
const INDEX: X = S[9];

const SPARE: X = T[0];

// The arguments of the routine for a chunk.
const ENTRIES: X = T[2];
const ROWS: X = T[3];
const INDEX_WORDS: X = T[4];
/// How many groups the chunk has of each length in [`GroupLength::ALL`].
const GROUPS: [X; 3] = [A[5], A[6], A[7]];

/// The cursor in the chunk's index, which ends up at the lengths of the groups.
const LENGTHS: X = T[1];
/// Where the chunk lies in the scratchpad.
const CHUNK: X = T[5];

/// The lengths of group that have loops of their own. A first and a last term are written out, so only a long group
/// has any left for FREP.
#[derive(Clone, Copy, PartialEq)]
enum GroupLength {
    Long,
    Two,
    One,
}

impl GroupLength {
    /// All of them, in the order in which a chunk has its groups.
    const ALL: [Self; 3] = [Self::Long, Self::Two, Self::One];

    fn of(entries: usize) -> Self {
        match entries {
            1 => Self::One,
            2 => Self::Two,
            _ => Self::Long,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Long => "long",
            Self::Two => "two",
            Self::One => "one",
        }
    }
}

/// The register of a partial sum. The sums follow the three registers of the streams.
fn sum(number: usize) -> F {
    F(WEIGHTS.0 + 1 + number)
}

/// Writes one of a stream's configuration registers.
fn set(stream: F, setting: StreamSetting, value: X) -> Inst {
    Scfgwi(value, STREAM_NUMBERS * setting as usize + stream.0)
}

fn first_term(to: F) -> Inst {
    FmulD(to, WEIGHTS, GATHERED)
}

fn next_term(to: F, so_far: F) -> Inst {
    FmaddD(to, WEIGHTS, GATHERED, so_far)
}

/// Adds one more term than `SPARE` says, dealing them to the sums in turn.
fn repeated_terms() -> [Inst; 2] {
    let repeated_instructions = 1;
    [FrepO(SPARE, repeated_instructions, SUMS - 1, ROTATED_SUMS), next_term(sum(0), sum(0))]
}

/// `spc_NAME`, with the routine for a chunk inside it.
pub(super) fn product(name: &str, matrix: &Sparse, chunks: &Chunks, layout: Layout) -> Function {
    let parameters = chunks.parameters;
    let mut f = Function::new(format!("spc_{name}"));
    keep_arguments(layout, Dtype::F64, &mut f);
    f.push(Jump("start".into()));
    f.label("chunk");
    multiply_chunk(parameters, &mut f);

    f.label("start");
    f.push(Branch(Equal, VECTORS_LEFT, ZERO, "done".into()));
    // The first word of the scratchpad is the zero that padding reads.
    f.extend([Sw(ZERO, Address(0, SCRATCH)), Sw(ZERO, Address(4, SCRATCH))]);
    f.extend([
        set(ALL_STREAMS, StreamSetting::Repeat, ZERO),
        Li(SPARE, WORD as i64),
        set(WEIGHTS, StreamSetting::Stride, SPARE),
    ]);
    f.push(Li(SPARE, INDEX_BYTES.ilog2().into()));
    for stream in [Y, GATHERED] {
        f.extend([set(stream, StreamSetting::IndexSetup, SPARE), set(stream, StreamSetting::IndexBase, SCRATCH)]);
    }
    f.label("vector");
    f.extend([Lla(VALUES, "values".into()), Lla(INDEX, "index".into())]);
    // The first column of the block of x that is in the scratchpad.
    let mut resident = None;
    for band in chunks.list.chunk_by(|a, b| a.first_row == b.first_row) {
        let first_row = band[0].first_row;
        f.comment(format!("The band from row {first_row}."));
        for chunk in band {
            let cols = parameters.block_cols.min(matrix.cols - chunk.first_col);
            if resident.replace(chunk.first_col) != Some(chunk.first_col) && cols > 0 {
                point(INPUT, chunk.first_col, [FROM, FROM_STRIDE], &mut f);
                move_words(SnitchEncoding::X, [TO, TO_STRIDE], cols, &mut f);
            }
            call(chunk, parameters.lanes, &mut f);
        }
        point(OUTPUT, first_row, [TO, TO_STRIDE], &mut f);
        move_words(parameters.y(), [FROM, FROM_STRIDE], parameters.band_rows.min(matrix.rows - first_row), &mut f);
    }
    f.extend([INPUT, OUTPUT].map(|operand| Add(operand.start, operand.start, operand.step)));
    f.extend([Addi(VECTORS_LEFT, VECTORS_LEFT, -1), Branch(NotEqual, VECTORS_LEFT, ZERO, "vector".into())]);
    f.label("done");
    f
}

/// Sets one side of a transfer to an operand's elements from `first` on.
fn point(operand: StridedOperand, first: usize, [pointer, stride]: [X; 2], f: &mut Function) {
    f.extend([Li(pointer, first as i64), Mul(pointer, pointer, operand.stride), Add(pointer, pointer, operand.start)]);
    f.push(Mv(stride, operand.stride));
}

/// Sets one side of a transfer to the scratchpad from the word `first` on, and transfers `count` words.
fn move_words(first: usize, [pointer, stride]: [X; 2], count: usize, f: &mut Function) {
    f.add_constant(pointer, SCRATCH, (WORD * first) as i64, SPARE);
    f.extend([Li(stride, WORD as i64), Li(WORDS, count as i64), SnitchMove]);
}

/// Passes a chunk's sizes to the routine that multiplies it.
fn call(chunk: &Chunk, lanes: usize, f: &mut Function) {
    let groups = chunk.lengths.len();
    let sizes =
        [(ENTRIES, chunk.entries), (ROWS, groups * lanes), (INDEX_WORDS, index_words(chunk.entries, groups, lanes))];
    f.extend(sizes.map(|(register, size)| Li(register, size as i64)));
    if lanes > 1 {
        for (register, length) in GROUPS.into_iter().zip(GroupLength::ALL) {
            let count = chunk.lengths.iter().filter(|&&entries| GroupLength::of(entries) == length).count();
            f.push(Li(register, count as i64));
        }
    }
    f.push(Call("chunk".into()));
}

/// The routine for a chunk. It returns once the last sum is stored.
fn multiply_chunk(parameters: SnitchEncoding, f: &mut Function) {
    f.comment(format!(
        "Move a chunk in, and start its streams. {LENGTHS} passes over its arrays, and ends at the last."
    ));
    f.add_constant(CHUNK, SCRATCH, (WORD * parameters.chunk()) as i64, SPARE);
    f.extend([Li(TO_STRIDE, WORD as i64), Li(FROM_STRIDE, WORD as i64)]);
    f.extend([Slli(SPARE, ENTRIES, WORD.ilog2()), Add(LENGTHS, CHUNK, SPARE)]);
    for (to, cursor, words) in [(CHUNK, VALUES, ENTRIES), (LENGTHS, INDEX, INDEX_WORDS)] {
        f.extend([Mv(TO, to), Mv(FROM, cursor), Mv(WORDS, words), SnitchMove]);
        f.extend([Slli(SPARE, words, WORD.ilog2()), Add(cursor, cursor, SPARE)]);
    }
    f.extend([
        Addi(SPARE, ENTRIES, -1),
        set(WEIGHTS, StreamSetting::Bound, SPARE),
        set(WEIGHTS, StreamSetting::StartRead, CHUNK),
    ]);
    for (stream, count, start) in
        [(GATHERED, ENTRIES, StreamSetting::StartGather), (Y, ROWS, StreamSetting::StartScatter)]
    {
        f.extend([Addi(SPARE, count, -1), set(stream, StreamSetting::Bound, SPARE), set(stream, start, LENGTHS)]);
        f.extend([Slli(SPARE, count, INDEX_BYTES.ilog2()), Add(LENGTHS, LENGTHS, SPARE)]);
    }
    f.push(Csrsi(REDIRECTION, 1));
    if parameters.lanes > 1 {
        interleaved_rows(f);
    } else {
        single_rows(f);
    }
    f.push(SnitchWait(SPARE));
    f.label("storing");
    f.extend([Scfgri(SPARE, Y.0), Srli(SPARE, SPARE, DONE_BIT), Branch(Equal, SPARE, ZERO, "storing".into())]);
    f.extend([Csrci(REDIRECTION, 1), Ret]);
}

/// Loads the length of the next group into `SPARE`.
fn next_length() -> [Inst; 2] {
    [Lhu(SPARE, Address(0, LENGTHS)), Addi(LENGTHS, LENGTHS, INDEX_BYTES as i64)]
}

/// The loops of spc's own kernel. Each of a group's four rows has one sum, so nothing is left to add up when they end.
fn interleaved_rows(f: &mut Function) {
    for (left, length) in GROUPS.into_iter().zip(GroupLength::ALL) {
        let top = Label::from(length.label());
        let past = Label(format!("past_{}", length.label()));
        f.push(Branch(Equal, left, ZERO, past.clone()));
        f.label(top.clone());
        if length == GroupLength::One {
            f.extend((0..SUMS).map(|_| first_term(Y)));
        } else {
            f.extend((0..SUMS).map(|lane| first_term(sum(lane))));
            if length == GroupLength::Long {
                f.extend(next_length());
                // FREP takes all but the first and the last term of each row, and is given that count less one.
                f.extend([Slli(SPARE, SPARE, SUMS.ilog2()), Addi(SPARE, SPARE, -2 * SUMS as i64 - 1)]);
                f.extend(repeated_terms());
            }
            f.extend((0..SUMS).map(|lane| next_term(Y, sum(lane))));
        }
        f.extend([Addi(left, left, -1), Branch(NotEqual, left, ZERO, top)]);
        f.label(past);
    }
}

/// The loop of the paper's kernel. A row's first terms are written out, FREP takes the rest, and the sums are then
/// added up.
fn single_rows(f: &mut Function) {
    let with_sums = |count: usize| Label(format!("sums{count}"));
    let add = |to: F, a: usize, b: usize| FaddD(to, sum(a), sum(b));
    f.label("row");
    f.extend(next_length());
    f.extend([Addi(ROWS, ROWS, -1), Addi(SPARE, SPARE, -1), Branch(Equal, SPARE, ZERO, with_sums(1))]);
    f.push(first_term(sum(0)));
    for count in 2..=SUMS {
        f.extend([first_term(sum(count - 1)), Addi(SPARE, SPARE, -1), Branch(Equal, SPARE, ZERO, with_sums(count))]);
    }
    f.push(Addi(SPARE, SPARE, -1));
    f.extend(repeated_terms());
    // The endings add up four sums, three and two. A row of one term skipped the sums, and multiplies straight into y.
    let endings = [
        vec![add(sum(0), 0, 1), add(sum(2), 2, 3), add(Y, 0, 2)],
        vec![add(sum(0), 0, 1), add(Y, 0, 2)],
        vec![add(Y, 0, 1)],
        vec![first_term(Y)],
    ];
    for (count, ending) in (1..=SUMS).rev().zip(endings) {
        f.label(with_sums(count));
        f.extend(ending);
        f.extend([Branch(NotEqual, ROWS, ZERO, "row".into()), Jump("rows_done".into())]);
    }
    f.label("rows_done");
}
