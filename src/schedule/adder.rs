//! A cycle-by-cycle model of a pipelined accumulator, and the check for hazards that goes with it.

use std::collections::VecDeque;

use crate::io::folder::Fields;
use crate::pack::engine::{EngineOperands, EngineOutput};

/// A row's sums are read when an entry issues, and written back `latency` cycles later.
///
/// So an entry that follows one of its row too closely reads stale sums, and the earlier product is lost.
pub(super) struct PipelinedAdder {
    latency: u64,
    /// The sums that each row has, one for each column of B. All lanes see the same entries.
    lanes: usize,
    /// The sums that have been written back, row-major.
    sums: Vec<f32>,
    /// For each row, the first cycle at which its sums are current.
    ready: Vec<u64>,
    /// The cycle at which each entry in the pipeline lands, and its row.
    landings: VecDeque<(u64, usize)>,
    /// The new sums of the entries in the pipeline, `lanes` for each, in the order of `landings`.
    in_flight: VecDeque<f32>,
    /// The time at which the present stream started. Streams follow one another on one clock.
    epoch: u64,
    hazards: usize,
    /// The first hazard in words.
    first_hazard: Option<String>,
}

impl PipelinedAdder {
    pub fn new(rows: usize, lanes: usize, latency: usize) -> Self {
        Self {
            latency: latency as u64,
            lanes,
            sums: vec![0.0; rows * lanes],
            ready: vec![0; rows],
            landings: VecDeque::new(),
            in_flight: VecDeque::new(),
            epoch: 0,
            hazards: 0,
            first_hazard: None,
        }
    }

    /// Starts to add `weight` times `x` to a row. Cycles rise within a stream.
    pub fn issue(&mut self, cycle: usize, row: usize, weight: f32, x: &[f64]) {
        let now = self.epoch + cycle as u64;
        self.land(now);
        if now < self.ready[row] {
            self.record_hazard(row, now);
        }
        self.ready[row] = now + self.latency;
        self.landings.push_back((now + self.latency, row));
        let sums = &self.sums[row * self.lanes..][..self.lanes];
        self.in_flight.extend(sums.iter().zip(x).map(|(sum, &x)| sum + weight * x as f32));
    }

    /// Counts an entry of `row` that issues `now`, before the row's last one has landed.
    fn record_hazard(&mut self, row: usize, now: u64) {
        self.hazards += 1;
        if self.first_hazard.is_none() {
            let latency = self.latency;
            let gap = now + latency - self.ready[row];
            self.first_hazard = Some(format!(
                "two entries of stored row {} are {gap} cycles apart, and the adder takes {latency}",
                row + 1
            ));
        }
    }

    /// Ends a stream, and waits for the pipeline to empty.
    pub fn drain(&mut self) {
        if let Some(&(last, _)) = self.landings.back() {
            self.epoch = last;
        }
        self.land(self.epoch);
    }

    /// Writes back the sums of every entry that has left the pipeline by `now`.
    fn land(&mut self, now: u64) {
        while let Some((_, row)) = self.landings.pop_front_if(|(cycle, _)| *cycle <= now) {
            let sums = &mut self.sums[row * self.lanes..][..self.lanes];
            for (sum, landed) in sums.iter_mut().zip(self.in_flight.drain(..self.lanes)) {
                *sum = landed;
            }
        }
    }

    /// Drains the pipeline, and returns the scaled sums with `stats` and the hazards.
    pub fn outcome(mut self, operands: &EngineOperands<'_>, mut stats: Fields) -> EngineOutput {
        self.drain();
        let count = if self.hazards == 1 { "a hazard".to_owned() } else { format!("{} hazards", self.hazards) };
        stats.insert("hazards".to_owned(), self.hazards.into());
        EngineOutput {
            y: self.sums.iter().enumerate().map(|(index, &sum)| operands.scaled(sum, index).into()).collect(),
            stats,
            fault: self.first_hazard.map(|first| format!("the schedule has {count}: {first}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum_of_two(gap: usize) -> (Vec<f64>, Option<String>) {
        let mut adder = PipelinedAdder::new(1, 1, 4);
        adder.issue(0, 0, 2.0, &[1.0]);
        adder.issue(gap, 0, 5.0, &[1.0]);
        let outcome = adder.outcome(&EngineOperands::plain(&[], 1), Fields::new());
        (outcome.y, outcome.fault)
    }

    #[test]
    fn an_entry_that_comes_too_soon_loses_the_one_before() {
        assert_eq!(sum_of_two(4), (vec![7.0], None));
        let (sums, fault) = sum_of_two(3);
        assert_eq!(sums, [5.0]);
        assert!(fault.unwrap().contains("3 cycles apart, and the adder takes 4"));
    }
}
