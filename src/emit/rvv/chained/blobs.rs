//! The arrays that a chained kernel reads, each in exactly the order of use.

use std::iter::repeat_n;
use std::ops::Range;

use super::chain::Chain;
use super::cost::ChainPricer;
use super::design::{ChainedDesign, Stretch};
use crate::emit::narrowest;
use crate::emit::rvv::LayerTask;
use crate::matrix::Dtype;
use crate::parallel;

/// So many stretches are chained at a time, so that the weights are never all held twice.
const STRETCHES_AT_ONCE: usize = 32;

/// A layer's weights, arranged in chains.
pub(in crate::emit::rvv) struct ChainBlobs {
    pub values: Vec<f64>,
    value_type: Dtype,
    /// For each step, its column within the block.
    pub index: Vec<u32>,
    pub index_type: Dtype,
    /// For each visit, its row and the bytes of `index` in its run.
    ///
    /// A segment ends with a *stop* for each partner, which repeats its last row and has no run.
    pub visits: Vec<[u32; 2]>,
    pub visit_type: Dtype,
    pub segments: Vec<Segment>,
    /// In a paired segment, how many of the rows that follow a run share its steps.
    pub partners: usize,
    /// The cycles, as [`LayerTask::cycles`] counts them.
    pub cycles: f64,
}

/// Where a segment lies in the arrays.
pub(in crate::emit::rvv) struct Segment {
    /// The first column of its block.
    pub first_column: usize,
    pub part: usize,
    pub is_paired: bool,
    /// Its visits, with the stops.
    pub visits: Range<usize>,
    pub index: Range<usize>,
    pub values: Range<usize>,
}

/// A segment as the kernel reads it. The last four fields are offsets in bytes.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(in crate::emit::rvv) struct SegmentRecord {
    pub first_column: u32,
    pub part: u32,
    pub is_paired: u32,
    pub visits: u32,
    pub stop: u32,
    pub index: u32,
    pub values: u32,
}

impl SegmentRecord {
    pub const WORDS: usize = size_of::<Self>() / size_of::<u32>();

    pub fn words(self) -> [u32; Self::WORDS] {
        bytemuck::cast(self)
    }
}

impl ChainBlobs {
    pub fn encode(task: &LayerTask<'_>, design: &ChainedDesign) -> Self {
        let pricer = ChainPricer { task, design };
        let mut blobs = Self {
            values: Vec::new(),
            value_type: task.numbers.weights,
            index: Vec::new(),
            index_type: design.index_type,
            visits: Vec::new(),
            visit_type: Dtype::U32,
            segments: Vec::new(),
            partners: design.partners,
            cycles: pricer.staging_cycles(),
        };
        let priced_chain = |stretch: &Stretch| {
            let chain = design.chain(task, stretch, pricer.goal());
            (pricer.hit_cycles(&chain, stretch.first_column) + pricer.miss_cycles(&chain), chain)
        };
        for stretches in design.stretches(task).chunks(STRETCHES_AT_ONCE) {
            for (stretch, (cycles, chain)) in stretches.iter().zip(parallel::map(stretches, priced_chain)) {
                blobs.push(stretch, &chain);
                blobs.cycles += cycles;
            }
        }
        Self { visit_type: narrowest(blobs.visits.as_flattened()), ..blobs }
    }

    fn push(&mut self, stretch: &Stretch, chain: &Chain) {
        let Stretch { first_column, part, .. } = *stretch;
        let mut index_end = self.index.len();
        let mut values_end = self.values.len();
        for (segment, visits) in chain.segment_visits() {
            let first_visit = self.visits.len();
            self.visits.extend(visits.iter().map(|visit| [visit.row, visit.steps * self.index_type.size() as u32]));
            self.visits.extend(repeat_n([visits[visits.len() - 1].row, 0], self.partners));
            let steps: usize = visits.iter().map(|visit| visit.steps as usize).sum();
            let index = index_end..index_end + steps;
            let values = values_end..values_end + steps * (1 + usize::from(segment.is_paired));
            index_end = index.end;
            values_end = values.end;
            let visits = first_visit..self.visits.len();
            self.segments.push(Segment { first_column, part, is_paired: segment.is_paired, visits, index, values });
        }
        self.index.extend(chain.columns.iter().map(|column| column - first_column as u32));
        self.values.extend(&chain.values);
    }

    pub fn visit_bytes(&self) -> usize {
        2 * self.visit_type.size()
    }

    pub fn record(&self, segment: &Segment) -> SegmentRecord {
        SegmentRecord {
            first_column: segment.first_column as u32,
            part: segment.part as u32,
            is_paired: segment.is_paired.into(),
            visits: (segment.visits.start * self.visit_bytes()) as u32,
            stop: ((segment.visits.end - self.partners) * self.visit_bytes()) as u32,
            index: (segment.index.start * self.index_type.size()) as u32,
            values: (segment.values.start * self.value_type.size()) as u32,
        }
    }
}
