//! A model's product by very sparse floats, with the chains and the loops of a layer's chained kernel.
//!
//! As in [`wide`](super::wide), the code has three levels, each shared wherever it is equal. A block's routine points
//! at its arrays, the *walk* takes the lines and their strips, and the *loops* run the block's segments for one strip.
//!
//! A block's arrays lie one after another, each padded to whole words:
//!
//! 1. One word, with the offset at which the records end.
//! 2. In the first block, the biases, unless all are zero.
//! 3. A record for each segment, whose offsets count from the start of these arrays.
//! 4. The visits.
//! 5. The index.
//! 6. The weights.

use std::collections::BTreeSet;

use super::strips::clamp;
use super::walk::{ADDEND, ARRAYS, BlockRole, SPARE, StripWalk, X_STRIP, Y_STRIP, push_numbers};
use crate::emit::model::Routines;
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, X};
use crate::emit::riscv::{Address, Function, Inst};
use crate::emit::rvv::chained::{
    ChainBlobs, ChainPipeline, ChainedDesign, HeldRow, RowStrides, Segment, SegmentRecord, SumTraffic,
};
use crate::emit::rvv::frame::StripAddress;
use crate::emit::rvv::numbers::READ_AHEAD;
use crate::emit::rvv::{LayerTask, RvvEpilogue, WORD};
use crate::lower::steps::{Bounds, Constants, Extent, Routine};
use crate::matrix::Dtype;

/// The LMUL of the widest strips. With only two sums, a chain has the registers for it.
const LARGEST_LMUL: usize = 8;
/// About how many bytes of code the loops take for each sum in their ring.
const CODE_PER_SUM: f64 = 500.0;

/// An entry of the index, times this, is the offset in bytes of a row of x.
const UNIT: X = A[3];
/// The bytes between the rows of y.
const Y_STRIDE: X = T[5];
/// The offset of the current segment's record among the arrays. The loops leave no integer register for it.
const RECORD_OFFSET: F = F(5);
const BIAS: F = F(4);

/// A product that has been priced.
pub(super) struct ChainedProduct<'a> {
    walk: StripWalk<'a>,
    design: ChainedDesign,
    /// The cycles of all the blocks, for one of the widest strips of the walk that it was asked for.
    pub strip_cycles: f64,
    /// The bytes of its code and its arrays.
    pub bytes: f64,
}

/// What one block does with its sums.
struct ProductTraffic<'a> {
    pipeline: &'a ChainPipeline<'a>,
    role: BlockRole,
    has_addend: bool,
    has_bias: bool,
}

/// The product as a layer's, for one of the widest strips.
fn layer_task<'a>(walk: &StripWalk<'a>) -> LayerTask<'a> {
    // With bounds to apply, the last block must visit every row.
    let epilogue = if walk.task.bounds == Bounds::default() { RvvEpilogue::None } else { RvvEpilogue::Fused };
    let lanes = walk.core.lanes(walk.widest_lmul()).min(walk.widest_extent().width);
    LayerTask { epilogue, ..walk.layer_task(lanes) }
}

/// The cycles of one of the widest strips, if every access hits the cache.
fn strip_cycles(walk: &StripWalk<'_>, design: &ChainedDesign) -> f64 {
    design.hit_cycles * layer_task(walk).usual_n() as f64
}

impl<'a> ChainedProduct<'a> {
    /// The fastest design, if the weights are floats and sparse enough.
    pub fn new(usual_walk: StripWalk<'a>) -> Option<Self> {
        let task = usual_walk.task;
        let as_layer = layer_task(&usual_walk);
        if task.is_integer() || !ChainedDesign::suits(&as_layer) || !ChainedDesign::may_beat_panels(&as_layer) {
            return None;
        }
        let mut walks = vec![usual_walk, StripWalk { largest_lmul: LARGEST_LMUL, ..usual_walk }];
        walks.dedup_by_key(|walk| walk.widest_lmul());
        let strides = RowStrides { x: Some(task.unit * WORD), y: Some(task.y_stride * WORD) };
        let extent = usual_walk.widest_extent();
        let priced = |walk: StripWalk<'a>| {
            let design = ChainedDesign::for_model(&layer_task(&walk), walk.widest_lmul(), task.places, strides);
            let strip_cycles = strip_cycles(&walk, &design) * walk.strips(extent) / usual_walk.strips(extent);
            // The first block has loops of its own, and so may the last.
            let code_bytes = CODE_PER_SUM * ((1 + design.partners) * task.blocks().min(3)) as f64;
            Self { walk, design, strip_cycles, bytes: design.blob_bytes + code_bytes }
        };
        let with_misses = |product: &Self| product.strip_cycles * product.design.cycles / product.design.hit_cycles;
        walks.into_iter().map(priced).min_by(|a, b| with_misses(a).total_cmp(&with_misses(b)))
    }

    /// Adds the routines, and gives one for each block and each extent.
    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Vec<Routine>> {
        let walk = &self.walk;
        let task = walk.task;
        let blobs = ChainBlobs::encode(&layer_task(walk), &self.design);
        let block_cycles = strip_cycles(walk, &self.design) / task.blocks() as f64;
        let mut later_segments = &blobs.segments[..];
        let mut by_block = Vec::new();
        for block in 0..task.blocks() {
            let count = later_segments.partition_point(|segment| segment.first_column == block * task.places.len());
            let segments = later_segments.split_off(..count).expect("they were counted");
            if segments.is_empty() {
                let mut f = Function::routine();
                f.push(Ret);
                by_block.push(vec![Routine::new(routines.add(&f), 0.0); task.extents.len()]);
                continue;
            }
            let role = walk.role(block);
            let arrays = self.arrays(&blobs, segments, role);
            let start = constants.add(&arrays);
            let loops = routines.add(&self.loops_routine(&blobs, segments, role));
            let mut by_extent = Vec::new();
            for &extent in task.extents {
                let shared_walk = routines.add(&self.walk_routine(role, extent, &routines.call(loops)));
                let mut f = Function::routine();
                f.extend([Routines::constant(ARRAYS, start as isize), routines.jump(shared_walk)]);
                let routine = Routine::new(routines.add(&f), walk.strips(extent) * block_cycles);
                by_extent.push(Routine { streamed: walk.streamed(extent, arrays.len()), ..routine });
            }
            by_block.push(by_extent);
        }
        by_block
    }

    /// The biases that a block adds.
    fn biases(&self, role: BlockRole) -> &[u32] {
        let bias = self.walk.task.bias;
        if role.is_first && bias.iter().any(|&bits| bits != 0) { bias } else { &[] }
    }

    /// The arrays of the block that has these segments.
    fn arrays(&self, blobs: &ChainBlobs, segments: &[Segment], role: BlockRole) -> Vec<u8> {
        let places = self.walk.task.places;
        let first = &segments[0];
        let last = &segments[segments.len() - 1];
        let records_end = WORD + size_of_val(self.biases(role)) + segments.len() * size_of::<SegmentRecord>();

        let mut data = Vec::new();
        let visits = blobs.visits[first.visits.start..last.visits.end].as_flattened();
        push_numbers(
            &mut data,
            blobs.visit_type,
            visits.iter().copied().chain([0; ChainPipeline::VISIT_NUMBERS_AHEAD]),
        );
        let index_start = records_end + data.len();
        // The pipeline loads x for entries past the end of the index, so those entries must name real rows of x.
        let columns = blobs.index[first.index.start..last.index.end].iter().chain(&[0; ChainPipeline::COLUMNS_AHEAD]);
        push_numbers(&mut data, blobs.index_type, columns.map(|&column| places[column as usize]));
        let values_start = records_end + data.len();
        let values = blobs.values[first.values.start..last.values.end].iter().chain(&[0.0; READ_AHEAD]);
        push_numbers(&mut data, Dtype::U32, values.map(|&value| (value as f32).to_bits()));

        let mut words = vec![records_end as u32];
        words.extend(self.biases(role));
        let origin = blobs.record(first);
        for segment in segments {
            let record = blobs.record(segment);
            let moved = SegmentRecord {
                visits: record.visits - origin.visits + records_end as u32,
                stop: record.stop - origin.visits + records_end as u32,
                index: record.index - origin.index + index_start as u32,
                values: record.values - origin.values + values_start as u32,
                ..record
            };
            words.extend(moved.words());
        }
        [bytemuck::cast_slice(&words), &data[..]].concat()
    }

    /// The routine that runs the segments from the offset in [`SPARE`] on, at whatever LMUL the walk has set.
    fn loops_routine(&self, blobs: &ChainBlobs, segments: &[Segment], role: BlockRole) -> Function {
        let pipeline = ChainPipeline {
            blobs,
            numbers: self.walk.numbers,
            lmul: self.design.lmul,
            strip: StripAddress { base: X_STRIP, stride: UNIT },
            segment: SPARE,
            // Weights of f32 leave the registers of integer weights free.
            run_lengths: [T[6], S[2], S[3], S[4], S[5]],
        };
        let has_bias = !self.biases(role).is_empty();
        let traffic = ProductTraffic { pipeline: &pipeline, role, has_addend: self.walk.task.has_addend, has_bias };
        let pairings: BTreeSet<bool> = segments.iter().map(|segment| segment.is_paired).collect();
        let mut f = Function::routine();
        f.label("segment");
        f.extend([FmvWX(RECORD_OFFSET, SPARE), Add(SPARE, SPARE, ARRAYS)]);
        pipeline.open_segment(|register, _| Mv(register, ARRAYS), &mut f);
        pipeline.run_segment(&pairings, &traffic, &mut f);
        let records_end = T[0];
        f.extend([FmvXW(SPARE, RECORD_OFFSET), Lw(records_end, Address(0, ARRAYS))]);
        f.push(Addi(SPARE, SPARE, size_of::<SegmentRecord>() as i64));
        f.extend([Branch(NotEqual, SPARE, records_end, "segment".into()), Ret]);
        f
    }

    /// The routine that walks an extent, for whichever block [`ARRAYS`] points at.
    fn walk_routine(&self, role: BlockRole, extent: Extent, call_loops: &Inst) -> Function {
        let task = self.walk.task;
        let records_start = WORD + size_of_val(self.biases(role));
        let mut f = Function::routine();
        f.extend([Li(UNIT, (task.unit * WORD) as i64), Li(Y_STRIDE, (task.y_stride * WORD) as i64)]);
        let strip = [Li(SPARE, records_start as i64), call_loops.clone()];
        self.walk.write_walk(role, extent, &mut f, |_, f| f.extend(strip.clone()));
        f
    }
}

impl SumTraffic for ProductTraffic<'_> {
    fn point(&self, destination: X, number: X) -> Vec<Inst> {
        vec![Mul(destination, number, Y_STRIDE), Add(destination, destination, Y_STRIP)]
    }

    fn point_at_start(&self, address: X) -> Vec<Inst> {
        match (self.role.is_first, self.has_addend) {
            (true, false) => Vec::new(),
            (true, true) => [self.point(address, address), vec![Add(address, address, ADDEND)]].concat(),
            (false, _) => self.point(address, address),
        }
    }

    fn store(&self, row: HeldRow, f: &mut Function) {
        let HeldRow { sum, destination, number, spare } = row;
        if self.has_bias {
            f.extend([self.pipeline.load_number(spare, number), Slli(spare, spare, WORD.ilog2())]);
            f.extend([Add(spare, spare, ARRAYS), Flw(BIAS, Address(WORD as i64, spare)), VfaddVf(sum, sum, BIAS)]);
        }
        f.extend(clamp(self.role.bounds, &[sum]));
        f.push(Vse(32, sum, destination));
    }
}
