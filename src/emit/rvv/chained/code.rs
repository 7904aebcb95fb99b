//! The code of a layer's chained kernel for one strip: the loop over the segments, and the traffic of their sums.
//!
//! The loops that run a segment are written by [`ChainPipeline`].

use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;

use super::blobs::{ChainBlobs, SegmentRecord};
use super::pipeline::{ChainPipeline, HeldRow, INDEX, RUN, SumTraffic, VALUES, VISITS};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{RA, S, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};
use crate::emit::rvv::frame::{BLOCK, KEPT_PART, SPARE, StripFrame};

/// The record of the current segment. No other register is left, and the kernel calls nothing.
const SEGMENT: X = RA;

/// Writes the code that reads these blobs.
pub(super) struct ChainedWriter<'a> {
    pub frame: &'a StripFrame<'a>,
    pub blobs: &'a ChainBlobs,
}

/// What a block does with its sums. Blocks that do the same share their code.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum BlockKind {
    /// It starts them. If it is the only block, it finishes them too.
    First,
    /// It adds to them, and finishes them in a way that the other blocks do not.
    Last,
    /// It adds to them.
    Later,
}

/// The sums of one kind of block.
struct BlockTraffic<'a> {
    frame: &'a StripFrame<'a>,
    pipeline: &'a ChainPipeline<'a>,
    kind: BlockKind,
}

fn field(offset: usize) -> Address {
    Address(offset as i64, SEGMENT)
}

impl ChainedWriter<'_> {
    /// The lines that explain the kernel in the head comment of the `.S` file.
    pub fn notes(&self) -> Vec<String> {
        let lmul = self.frame.lmul;
        let mut notes = vec![
            format!(
                "For each strip of x, one vector wide at LMUL {lmul}, the rows of W are summed in the order of visits."
            ),
            "In a paired segment, each row of x that is loaded for one row serves a later row too.".to_owned(),
            "The code works at any VLEN.".to_owned(),
        ];
        notes.extend(self.frame.block_note());
        notes.extend([
            String::new(),
            "Registers:".to_owned(),
            format!("  v0, v{lmul}: rows of x    v{} on: sums    ft0, ft1: weights", 2 * lmul),
            format!("  {VALUES}, {INDEX}, {VISITS}, {SEGMENT}: cursors in values, index, visits and segments    {RUN}: this row's run"),
        ]);
        notes.extend(self.frame.register_notes());
        notes
    }

    pub fn write_strip(&self, f: &mut Function) {
        let frame = self.frame;
        let pipeline = ChainPipeline {
            blobs: self.blobs,
            numbers: frame.task.numbers,
            lmul: frame.lmul,
            strip: frame.strip(),
            segment: SEGMENT,
            run_lengths: [S[5], S[8], S[9], S[10], S[11]],
        };
        f.push(Lla(SEGMENT, "segments".into()));
        if frame.is_blocked() {
            // No block starts here, so the first segment copies its own.
            f.push(Li(BLOCK, -1));
        } else {
            frame.stage_x(f);
        }
        f.label("segment");
        self.skip_other_parts(f);
        if frame.is_blocked() {
            f.push(Lw(SPARE, field(offset_of!(SegmentRecord, first_column))));
            f.extend([Branch(Equal, SPARE, BLOCK, "staged".into()), Mv(BLOCK, SPARE)]);
            frame.stage_x(f);
            f.label("staged");
        }
        pipeline.open_segment(|register, array| Lla(register, array.into()), f);
        self.run_segment(&pipeline, f);

        f.label("next_segment");
        f.extend([Addi(SEGMENT, SEGMENT, size_of::<SegmentRecord>() as i64), Lla(RUN, "segments".into())]);
        f.add_constant(RUN, RUN, (self.blobs.segments.len() * size_of::<SegmentRecord>()) as i64, SPARE);
        f.push(Branch(NotEqual, SEGMENT, RUN, "segment".into()));
    }

    fn skip_other_parts(&self, f: &mut Function) {
        let cores = self.frame.task.cores;
        if cores > 1 {
            f.extend([FmvXW(SPARE, KEPT_PART), Li(RUN, cores as i64), Branch(Equal, SPARE, RUN, "own".into())]);
            f.push(Lw(RUN, field(offset_of!(SegmentRecord, part))));
            f.push(Branch(NotEqual, SPARE, RUN, "next_segment".into()));
            f.label("own");
        }
    }

    /// Runs the open segment with the code for its kind of block.
    fn run_segment(&self, pipeline: &ChainPipeline<'_>, f: &mut Function) {
        let frame = self.frame;
        let mut pairings: BTreeMap<BlockKind, BTreeSet<bool>> = BTreeMap::new();
        for segment in &self.blobs.segments {
            let kind = match segment.first_column {
                0 => BlockKind::First,
                column if column == frame.last_block() && frame.last_block_differs() => BlockKind::Last,
                _ => BlockKind::Later,
            };
            pairings.entry(kind).or_default().insert(segment.is_paired);
        }
        while let Some((kind, of_kind)) = pairings.pop_first() {
            let other = f.fresh_label("other_block");
            let has_other = !pairings.is_empty();
            if has_other && kind == BlockKind::First {
                f.push(Branch(NotEqual, BLOCK, ZERO, other.clone()));
            } else if has_other {
                f.extend([Li(SPARE, frame.last_block() as i64), Branch(NotEqual, BLOCK, SPARE, other.clone())]);
            }
            pipeline.run_segment(&of_kind, &BlockTraffic { frame, pipeline, kind }, f);
            if has_other {
                f.push(Jump("next_segment".into()));
                f.label(other);
            }
        }
    }
}

impl BlockTraffic<'_> {
    /// Whether the sums are complete when they are stored.
    fn finishes(&self) -> bool {
        self.kind == BlockKind::Last || !self.frame.is_blocked()
    }
}

impl SumTraffic for BlockTraffic<'_> {
    fn point(&self, destination: X, number: X) -> Vec<Inst> {
        if self.finishes() {
            self.frame.point_in_y(destination, number).to_vec()
        } else {
            self.frame.point_at_partial_sum(destination, number)
        }
    }

    fn point_at_start(&self, address: X) -> Vec<Inst> {
        if self.kind == BlockKind::First { Vec::new() } else { self.frame.point_at_partial_sum(address, address) }
    }

    fn store(&self, row: HeldRow, f: &mut Function) {
        if self.finishes() {
            self.frame.finish_row(row.sum, self.pipeline.load_number(SPARE, row.number), row.destination, f);
        } else {
            f.push(Vse(self.frame.task.numbers.sum_bits(), row.sum, row.destination));
        }
    }
}
