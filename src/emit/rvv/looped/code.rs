//! The code of a layer's looped kernel for one strip: the loops over blocks and panels, and the sums of each panel.
//!
//! The loops that multiply a panel are written by [`Pipeline`].

use std::mem::offset_of;

use super::blobs::{PanelBlobs, PartRecord};
use super::pipeline::{INDEX, NEXT_COLUMN, NEXT_RUN, Pipeline, RUN_END, RUNS, VALUES};
use crate::emit::riscv::Condition::{Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{RA, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function};
use crate::emit::rvv::frame::{BLOCK, KEPT_PART, ROW_REGISTERS, SPARE, StripFrame};
use crate::matrix::Dtype;

/// The cursor in the array of the panels' rows.
const ROWS: X = T[3];
/// Where that cursor will be after the last panel of the block.
const ROWS_END: X = S[1];
/// With several cores, the record of the next block in the array `parts`.
const PART_RECORD: X = RA;

/// Writes the code that reads these blobs.
pub(super) struct LoopedWriter<'a> {
    pub frame: &'a StripFrame<'a>,
    pub blobs: &'a PanelBlobs,
    /// The type of the array `runs`.
    pub run_type: Dtype,
    /// The type of the array `rows`.
    pub row_type: Dtype,
}

impl LoopedWriter<'_> {
    /// The lines that explain the kernel in the head comment of the `.S` file.
    pub fn notes(&self) -> Vec<String> {
        let shape = self.blobs.shape;
        let mut notes = vec![
            format!(
                "For each strip of x, one vector wide at LMUL {}, and each panel of {} rows of W, the loops",
                shape.lmul, shape.height
            ),
            "below run in turn. A loop takes the columns that one subset of the panel's rows uses, and".to_owned(),
            "loads each row of x once for all of them. The code works at any VLEN.".to_owned(),
        ];
        notes.extend(self.frame.block_note());
        notes.extend([
            String::new(),
            "Registers:".to_owned(),
            shape.register_note(),
            format!("  {VALUES}, {INDEX}, {RUNS}, {ROWS}: cursors in values, index, runs and rows    {ROWS_END}: where {ROWS} stops"),
            format!("  {RUN_END}: {INDEX} at the end of this loop    {NEXT_RUN}: the next loop's run    {NEXT_COLUMN}: the column after next"),
        ]);
        notes.extend(self.frame.register_notes());
        notes
    }

    pub fn write_strip(&self, f: &mut Function) {
        let frame = self.frame;
        let has_loops = !self.blobs.loops.is_empty();
        let matrix = frame.task.matrix;
        let has_parts = frame.task.cores > 1;
        if has_parts {
            let blocks = matrix.cols.div_ceil(frame.block_cols).max(1);
            f.extend([FmvXW(SPARE, KEPT_PART), Lla(PART_RECORD, "parts".into())]);
            f.multiply_constant(SPARE, SPARE, blocks * size_of::<PartRecord>(), ROWS);
            f.push(Add(PART_RECORD, PART_RECORD, SPARE));
        } else {
            f.push(Lla(ROWS, "rows".into()));
            if has_loops {
                f.extend([Lla(VALUES, "values".into()), Lla(INDEX, "index".into()), Lla(RUNS, "runs".into())]);
                f.extend(frame.task.numbers.start_fetching(VALUES));
            }
        }
        if frame.is_blocked() {
            f.push(Li(BLOCK, 0));
            f.label("block");
        }
        if has_parts {
            self.open_part(f);
            frame.stage_x(f);
        } else {
            frame.stage_x(f);
            let rows_bytes = matrix.rows.next_multiple_of(self.blobs.shape.height) * self.row_type.size();
            f.add_constant(ROWS_END, ROWS, rows_bytes as i64, ROWS_END);
        }
        if has_loops {
            self.pipeline().fill(f);
        }
        f.label("panel");
        self.write_panel(f);
        f.push(Branch(NotEqual, ROWS, ROWS_END, "panel".into()));
        if frame.is_blocked() {
            f.add_constant(BLOCK, BLOCK, frame.block_cols as i64, SPARE);
            f.extend([Li(SPARE, matrix.cols as i64), Branch(Below, BLOCK, SPARE, "block".into())]);
        }
    }

    /// Sets the cursors to this core's part of the next block. A part with no rows has nothing to do in any block.
    fn open_part(&self, f: &mut Function) {
        let cursors = [
            (VALUES, "values", offset_of!(PartRecord, values)),
            (INDEX, "index", offset_of!(PartRecord, index)),
            (RUNS, "runs", offset_of!(PartRecord, runs)),
            (ROWS, "rows", offset_of!(PartRecord, rows)),
            (ROWS_END, "rows", offset_of!(PartRecord, rows_end)),
        ];
        for (cursor, array, field) in cursors {
            f.push(Lw(SPARE, Address(field as i64, PART_RECORD)));
            f.extend([Lla(cursor, array.into()), Add(cursor, cursor, SPARE)]);
        }
        f.push(Addi(PART_RECORD, PART_RECORD, size_of::<PartRecord>() as i64));
        f.push(Branch(Equal, ROWS, ROWS_END, "done".into()));
        if !self.blobs.loops.is_empty() {
            f.extend(self.frame.task.numbers.start_fetching(VALUES));
        }
    }

    fn pipeline(&self) -> Pipeline<'_> {
        let Self { frame, blobs, run_type, .. } = *self;
        let adds_offsets = frame.task.offsets.is_some();
        Pipeline { blobs, numbers: frame.task.numbers, strip: frame.strip(), run_type, adds_offsets }
    }

    fn write_panel(&self, f: &mut Function) {
        let sums: Vec<V> = (0..self.blobs.shape.height).map(|row| self.blobs.shape.sum(row)).collect();
        self.start_sums(&sums, f);
        self.pipeline().run_loops(f);

        f.comment("Store the sums, the first row last: a short panel repeats that row in its empty places.");
        StripFrame::number_rows(sums.len(), self.row_type, ROWS, f);
        f.push(Addi(ROWS, ROWS, (sums.len() * self.row_type.size()) as i64));
        f.extend(self.pipeline().next_runs());
        self.frame.store(&sums, f);
    }

    /// Zeroes the sums in the first block, and reloads them in the others. It also loads any offsets of the rows.
    fn start_sums(&self, sums: &[V], f: &mut Function) {
        if self.frame.is_blocked() {
            f.push(Branch(Equal, BLOCK, ZERO, "first_block".into()));
            StripFrame::number_rows(sums.len(), self.row_type, ROWS, f);
            self.frame.reload(sums, f);
            f.push(Jump("started".into()));
            f.label("first_block");
            self.frame.zero(sums, f);
            f.label("started");
        } else {
            self.frame.zero(sums, f);
        }
        if self.frame.task.offsets.is_some() {
            f.comment("Each row's offset, which its weights get back.");
            StripFrame::number_rows(sums.len(), self.row_type, ROWS, f);
            f.push(Lla(SPARE, "offset".into()));
            for &row in &ROW_REGISTERS[..sums.len()] {
                f.extend([Slli(row, row, size_of::<i16>().ilog2()), Add(row, row, SPARE), Lh(row, Address(0, row))]);
            }
        }
    }
}
