//! Chooses the steps that hold the weights of one slice.
//!
//! Every weight is first put in a cheap step: a diagonal or a column where enough lanes have one, and otherwise a
//! window. The emptiest of those steps are then dissolved again, and their weights are gathered one by one.

use super::prices::SlicePrices;
use super::{MOST_LANES, StepKind};

/// Stands for the step of a weight that is in no cheap one.
pub(super) const GATHERED: u32 = u32::MAX;
/// How many quarters of its lanes a diagonal or a column must fill. Each is tried in turn.
const QUARTERS_FILLED: [usize; 2] = [3, 1];

/// A weight of a slice. A slice's weights go by lane, and then by column.
#[derive(Clone, Copy)]
pub(super) struct LaneWeight {
    pub lane: u8,
    pub column: u32,
    pub value: f64,
}

/// A diagonal, a column or a window.
#[derive(Clone, Copy)]
pub(super) struct CheapStep {
    pub kind: StepKind,
    /// The first column that it loads.
    pub start: u32,
    /// The lanes that have a weight, one bit each.
    lanes: u16,
}

/// The steps of a slice.
pub(super) struct StepCover {
    pub steps: Vec<CheapStep>,
    /// For each weight, its place in `steps`, or [`GATHERED`].
    pub step_of: Vec<u32>,
    /// How many steps the gathered weights take, which is the most that one lane has.
    pub gathers: usize,
    pub cycles: f64,
}

/// How many gathered weights each lane has.
#[derive(Clone, Copy, Default)]
struct LaneLoads([u32; MOST_LANES]);

impl LaneLoads {
    /// The loads once the weights of `step` are gathered too.
    fn with(self, step: &CheapStep) -> Self {
        Self(std::array::from_fn(|lane| self.0[lane] + u32::from(step.lanes >> lane & 1)))
    }

    fn most(self) -> usize {
        self.0.into_iter().max().unwrap_or(0) as usize
    }
}

impl StepCover {
    /// The cheapest cover that is found for these weights.
    pub fn best(weights: &[LaneWeight], prices: &SlicePrices) -> Self {
        let fewest = |quarters: usize| (quarters * prices.lanes).div_ceil(4) + 1;
        let mut best = Self::empty(weights);
        best.add_windows(weights, prices);
        // The weights of a diagonal or a column are close together, so only a slice with a full window can have one.
        let fullest = best.steps.iter().map(|step| step.lanes.count_ones() as usize).max();
        best.dissolve(weights, prices);
        if fullest.is_some_and(|fullest| fullest < fewest(1)) {
            return best;
        }
        let lines = Line::all(weights, prices, fewest(1));
        let mut tried = 0;
        for quarters in QUARTERS_FILLED {
            let count = lines.partition_point(|line| line.weights.len() >= fewest(quarters));
            if count == tried {
                continue;
            }
            tried = count;
            let mut cover = Self::empty(weights);
            cover.add_lines(weights, &lines[..count], fewest(quarters));
            cover.add_windows(weights, prices);
            cover.dissolve(weights, prices);
            if cover.cycles < best.cycles {
                best = cover;
            }
        }
        best
    }

    fn empty(weights: &[LaneWeight]) -> Self {
        Self { steps: Vec::new(), step_of: vec![GATHERED; weights.len()], gathers: 0, cycles: 0.0 }
    }

    /// Makes a step of each line that still has the `fewest` weights without one.
    fn add_lines(&mut self, weights: &[LaneWeight], lines: &[Line], fewest: usize) {
        for line in lines {
            let is_free = |step_of: &[u32], weight: u32| step_of[weight as usize] == GATHERED;
            if line.weights.iter().filter(|&&weight| is_free(&self.step_of, weight)).count() < fewest {
                continue;
            }
            let mut lanes = 0;
            for &weight in &line.weights {
                if is_free(&self.step_of, weight) {
                    self.step_of[weight as usize] = self.steps.len() as u32;
                    lanes |= 1 << weights[weight as usize].lane;
                }
            }
            self.steps.push(CheapStep { kind: line.kind, start: line.start, lanes });
        }
    }

    /// Puts every weight that has no step in a window. Each starts at the leftmost weight that is left, and takes the
    /// next weight of every lane that it reaches.
    fn add_windows(&mut self, weights: &[LaneWeight], prices: &SlicePrices) {
        let Some(last_start) = prices.cols.checked_sub(prices.window()) else { return };
        let next_free = |step_of: &[u32], lane: usize, from: usize| {
            let of_lane = (from..weights.len()).take_while(|&weight| usize::from(weights[weight].lane) == lane);
            let free = of_lane.into_iter().find(|&weight| step_of[weight] == GATHERED);
            free.map_or((0, u32::MAX), |weight| (weight, weights[weight].column))
        };
        let mut heads = [0; MOST_LANES];
        let mut columns = [u32::MAX; MOST_LANES];
        for lane in 0..prices.lanes {
            let first = weights.partition_point(|weight| usize::from(weight.lane) < lane);
            (heads[lane], columns[lane]) = next_free(&self.step_of, lane, first);
        }
        while let Some(leftmost) = columns.into_iter().min().filter(|&column| column != u32::MAX) {
            let start = leftmost.min(last_start as u32);
            let end = start + prices.window() as u32;
            let lanes = (0..MOST_LANES).map(|lane| u16::from(columns[lane] < end) << lane).sum();
            let mut left: u16 = lanes;
            while left != 0 {
                let lane = left.trailing_zeros() as usize;
                left &= left - 1;
                self.step_of[heads[lane]] = self.steps.len() as u32;
                (heads[lane], columns[lane]) = next_free(&self.step_of, lane, heads[lane] + 1);
            }
            self.steps.push(CheapStep { kind: StepKind::Window, start, lanes });
        }
    }

    /// Gathers the weights of the steps that do not pay, and prices the result.
    fn dissolve(&mut self, weights: &[LaneWeight], prices: &SlicePrices) {
        let mut loads = LaneLoads::default();
        for (weight, &step) in weights.iter().zip(&self.step_of) {
            loads.0[usize::from(weight.lane)] += u32::from(step == GATHERED);
        }
        let worth = |step: &CheapStep| f64::from(step.lanes.count_ones()) / prices.step(step.kind);
        let mut order: Vec<usize> = (0..self.steps.len()).collect();
        order.sort_by_cached_key(|&step| worth(&self.steps[step]).to_bits());

        // Dissolving one step may cost a gather that later ones then fill, so every count of them is tried.
        let mut saved = 0.0;
        let mut best = (0, loads, loads.most() as f64 * prices.gather());
        for (done, &step) in order.iter().enumerate() {
            loads = loads.with(&self.steps[step]);
            saved += prices.step(self.steps[step].kind);
            let change = loads.most() as f64 * prices.gather() - saved;
            if change < best.2 {
                best = (done + 1, loads, change);
            }
        }
        let (dissolved, mut loads, _) = best;
        self.gathers = loads.most();

        let mut kept = Vec::new();
        for &step in &order[dissolved..] {
            let fuller = loads.with(&self.steps[step]);
            if fuller.most() == self.gathers {
                loads = fuller;
            } else {
                kept.push(step);
            }
        }
        self.keep(kept);
        let cheap: f64 = self.steps.iter().map(|step| prices.step(step.kind)).sum();
        self.cycles = cheap + self.gathers as f64 * prices.gather();
    }

    /// Keeps only these steps, in the order in which the kernel takes them.
    fn keep(&mut self, mut kept: Vec<usize>) {
        kept.sort_unstable_by_key(|&step| (self.steps[step].kind, self.steps[step].start, step));
        let mut places = vec![GATHERED; self.steps.len()];
        for (place, &step) in kept.iter().enumerate() {
            places[step] = place as u32;
        }
        for step in self.step_of.iter_mut().filter(|step| **step != GATHERED) {
            *step = places[*step as usize];
        }
        self.steps = kept.into_iter().map(|step| self.steps[step]).collect();
    }
}

/// The weights of a slice that lie on one diagonal, or in one column.
struct Line {
    kind: StepKind,
    start: u32,
    weights: Vec<u32>,
}

impl Line {
    /// The lines with at least the `fewest` weights, the fullest first.
    fn all(weights: &[LaneWeight], prices: &SlicePrices, fewest: usize) -> Vec<Self> {
        let mut lines = Vec::new();
        for kind in [StepKind::Column, StepKind::Diagonal] {
            let start_of = |weight: &LaneWeight| match kind {
                StepKind::Column => Some(weight.column),
                _ => weight
                    .column
                    .checked_sub(weight.lane.into())
                    .filter(|&start| start as usize + prices.lanes <= prices.cols),
            };
            let numbered = weights.iter().zip(0u32..);
            let mut starts: Vec<(u32, u32)> =
                numbered.filter_map(|(weight, number)| Some((start_of(weight)?, number))).collect();
            starts.sort_unstable();
            for line in starts.chunk_by(|a, b| a.0 == b.0).filter(|line| line.len() >= fewest) {
                lines.push(Self { kind, start: line[0].0, weights: line.iter().map(|&(_, number)| number).collect() });
            }
        }
        lines.sort_by_key(|line| std::cmp::Reverse(line.weights.len()));
        lines
    }
}
