//! The code of an SCG kernel.
//!
//! The kernel works on strips of eight of x's n vectors. It copies a strip of x to the workspace, so that each row is
//! one aligned *block* of eight f16. It sums each row of y in the unit's *slots*, which hold a block each and are named
//! by their offsets in bytes. Last, it copies the strip of y out of the workspace.

use super::{BLOCK_BYTES, LANES, RECORD_BYTES};
use crate::emit::layer::strides::{INPUT, OUTPUT, SCRATCH, StridedOperand, VECTORS_LEFT, keep_arguments};
use crate::emit::riscv::Condition::{AtLeast, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Label};
use crate::matrix::{Dtype, Layout, Sparse};

const WEIGHTS: V = V(0);
const COLUMNS: V = V(1);
const INPUTS: V = V(2);
const PRODUCTS: V = V(3);

/// How many vectors this strip has.
const WIDTH: X = S[8];
/// Where the strip of y lies in the workspace.
const STAGED_Y: X = S[9];
/// The next record.
const RECORD: X = A[0];
/// The current row in the table `rows`.
const ROW: X = A[1];
/// The end of that table.
const ROWS_END: X = A[2];
/// How many entries of the current row are not yet added.
const TERMS_LEFT: X = A[3];
/// The slot that holds the sum so far. A product waits in the slot at 0.
const SUM: X = A[4];
/// The slot that the next merge fills. It then changes places with `SUM`.
const NEXT_SUM: X = A[5];
/// The first record of the current *slice*: the eight rows that share records in the paper's format.
const SLICE: X = A[6];
/// The end of the slice's longest row so far, where the next slice will start.
const NEXT_SLICE: X = A[7];
const SPARE: X = T[0];
/// The table has a row's number and then its length.
const ROW_BYTES: i64 = 2 * size_of::<u32>() as i64;
/// Where a row's length is in its entry of the table.
const LENGTH_OFFSET: i64 = size_of::<u32>() as i64;

/// `spc_NAME`. If it `is_sliced`, it reads the paper's records.
pub(super) fn product(name: &str, matrix: &Sparse, layout: Layout, is_sliced: bool) -> Function {
    let mut f = Function::new(format!("spc_{name}"));
    keep_arguments(layout, Dtype::F16, &mut f);
    f.push(Branch(Equal, VECTORS_LEFT, ZERO, "done".into()));
    f.add_constant(STAGED_Y, SCRATCH, (BLOCK_BYTES * matrix.cols) as i64, SPARE);
    if matrix.row_ids.len() < matrix.rows {
        f.comment("No instruction stores an empty row.");
        f.push(Mv(T[1], STAGED_Y));
        f.repeat(matrix.rows, SPARE, |f| {
            f.extend((0..BLOCK_BYTES as i64).step_by(size_of::<u32>()).map(|offset| Sw(ZERO, Address(offset, T[1]))));
            f.push(Addi(T[1], T[1], BLOCK_BYTES as i64));
        });
    }
    f.label("strip");
    f.push(Li(WIDTH, LANES as i64));
    f.at_most(WIDTH, VECTORS_LEFT);
    copy_strip(INPUT, SCRATCH, matrix.cols, &mut f);
    if matrix.nnz() > 0 {
        f.extend([Lla(RECORD, "records".into()), Lla(ROW, "rows".into())]);
        f.add_constant(ROWS_END, ROW, ROW_BYTES * matrix.row_ids.len() as i64, SPARE);
        // These two slots differ in one bit of their offsets, so an `xori` on each exchanges them.
        f.extend([Li(SUM, 2 * BLOCK_BYTES as i64), Li(NEXT_SUM, 3 * BLOCK_BYTES as i64)]);
        if is_sliced {
            sliced_rows(&mut f);
        } else {
            running_rows(&mut f);
        }
        f.label("multiplied");
    }
    copy_strip(OUTPUT, STAGED_Y, matrix.rows, &mut f);
    f.extend([Sub(VECTORS_LEFT, VECTORS_LEFT, WIDTH), Branch(NotEqual, VECTORS_LEFT, ZERO, "strip".into())]);
    f.label("done");
    f
}

/// Copies x to `stage`, its place in the workspace, or y from there. Then it moves the operand on to the next strip.
fn copy_strip(operand: StridedOperand, stage: X, length: usize, f: &mut Function) {
    let lane = T[1];
    let lanes_left = T[2];
    let staged = T[3];
    let unstaged = T[4];
    let end = T[5];
    let (from, to) = if stage == SCRATCH { (unstaged, staged) } else { (staged, unstaged) };
    if length == 0 {
        return;
    }
    f.extend([Mv(lane, stage), Mv(lanes_left, WIDTH)]);
    let vector = f.fresh_label("vector");
    let element = f.fresh_label("element");
    f.label(vector.clone());
    f.extend([Mv(staged, lane), Mv(unstaged, operand.start)]);
    f.add_constant(end, lane, (BLOCK_BYTES * length) as i64, SPARE);
    f.label(element.clone());
    f.extend([Lhu(SPARE, Address(0, from)), Sh(SPARE, Address(0, to))]);
    f.extend([
        Addi(staged, staged, BLOCK_BYTES as i64),
        Add(unstaged, unstaged, operand.stride),
        Branch(NotEqual, staged, end, element),
    ]);
    f.extend([Addi(lane, lane, Dtype::F16.size() as i64), Add(operand.start, operand.start, operand.step)]);
    f.extend([Addi(lanes_left, lanes_left, -1), Branch(NotEqual, lanes_left, ZERO, vector)]);
}

fn load_record() -> [Inst; 2] {
    [ScgLdvalidx(WEIGHTS, COLUMNS, RECORD), Addi(RECORD, RECORD, RECORD_BYTES as i64)]
}

/// Multiplies the entry in one lane of the record. The product starts the next row's sum if no term is left, and else
/// is merged into the current sum.
fn add_term(lane: usize, f: &mut Function) {
    let merge = Label(format!("merge{lane}"));
    let added = Label(format!("added{lane}"));
    f.extend([ScgVsmv(SPARE, COLUMNS, lane), Slli(SPARE, SPARE, BLOCK_BYTES.ilog2())]);
    f.extend([Add(SPARE, SPARE, SCRATCH), ScgLdprf(INPUTS, SPARE, SPARE)]);
    f.push(ScgVsmul(PRODUCTS, WEIGHTS, INPUTS, lane));
    f.push(Branch(NotEqual, TERMS_LEFT, ZERO, merge.clone()));
    f.extend([Lw(TERMS_LEFT, Address(LENGTH_OFFSET, ROW)), ScgStps(PRODUCTS, SUM), Jump(added.clone())]);
    f.label(merge);
    f.extend([ScgStps(PRODUCTS, ZERO), ScgMerge(NEXT_SUM, SUM, ZERO)]);
    f.extend([SUM, NEXT_SUM].map(|slot| Xori(slot, slot, BLOCK_BYTES as i64)));
    f.label(added);
    f.push(Addi(TERMS_LEFT, TERMS_LEFT, -1));
}

/// Stores the finished sum and moves on to the next row, or leaves the loops after the last.
fn end_row(f: &mut Function) {
    f.extend([Lw(SPARE, Address(0, ROW)), Slli(SPARE, SPARE, BLOCK_BYTES.ilog2()), Add(SPARE, SPARE, STAGED_Y)]);
    f.extend([ScgStres(SPARE, SUM), Addi(ROW, ROW, ROW_BYTES), Branch(Equal, ROW, ROWS_END, "multiplied".into())]);
}

/// The loop for spc's own records. A row starts where the last one ended, so every lane of a record is used.
fn running_rows(f: &mut Function) {
    f.push(Li(TERMS_LEFT, 0));
    f.label("record");
    f.extend(load_record());
    for lane in 0..LANES {
        let next = Label(format!("past{lane}"));
        add_term(lane, f);
        f.push(Branch(NotEqual, TERMS_LEFT, ZERO, next.clone()));
        end_row(f);
        f.label(next);
    }
    f.push(Jump("record".into()));
}

/// The loop for the paper's records. Each row of a slice passes over the slice's records, and takes its own lane of
/// each.
fn sliced_rows(f: &mut Function) {
    f.extend([Li(TERMS_LEFT, 0), Mv(NEXT_SLICE, RECORD)]);
    f.label("slice");
    f.push(Mv(SLICE, NEXT_SLICE));
    for lane in 0..LANES {
        let term = Label(format!("term{lane}"));
        let shorter = Label(format!("shorter{lane}"));
        f.push(Mv(RECORD, SLICE));
        f.label(term.clone());
        f.extend(load_record());
        add_term(lane, f);
        f.push(Branch(NotEqual, TERMS_LEFT, ZERO, term));
        f.extend([Branch(AtLeast, NEXT_SLICE, RECORD, shorter.clone()), Mv(NEXT_SLICE, RECORD)]);
        f.label(shorter);
        end_row(f);
    }
    f.push(Jump("slice".into()));
}
