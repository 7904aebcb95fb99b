//! A cycle-by-cycle model of a pipelined accumulator, and the check for hazards that goes with it.

use std::collections::VecDeque;

use crate::io::folder::Fields;
use crate::pack::engine::{EngineOperands, EngineOutput};

/// A row's sums are read when an entry issues, and written back `latency` cycles later.
///
/// So an entry that follows one of its row too closely reads stale sums, and the earlier product is lost.
pub(super) struct Adder {
    latency: u64,
    /// The lanes, which all see the same entries.
    n: usize,
    sums: Vec<f32>,
    /// For each row, the first cycle at which its sums are current.
    ready: Vec<u64>,
    /// The cycle at which each entry in the pipeline lands, and its row.
    landings: VecDeque<(u64, usize)>,
    in_flight: VecDeque<f32>,
    /// Streams follow one another on one clock, which stands here when a stream starts.
    epoch: u64,
    hazards: usize,
    first_hazard: Option<String>,
}

impl Adder {
    pub fn new(rows: usize, n: usize, latency: usize) -> Self {
        let (landings, in_flight, first_hazard) = Default::default();
        let sums = vec![0.0; rows * n];
        let ready = vec![0; rows];
        Self { latency: latency as u64, n, sums, ready, landings, in_flight, epoch: 0, hazards: 0, first_hazard }
    }

    /// Starts to add `weight` times `x` to a row. Cycles rise within a stream.
    pub fn issue(&mut self, cycle: usize, row: usize, weight: f32, x: &[f64]) {
        let now = self.epoch + cycle as u64;
        self.land(now);
        if now < self.ready[row] {
            let gap = now + self.latency - self.ready[row];
            let latency = self.latency;
            self.hazards += 1;
            self.first_hazard.get_or_insert_with(|| {
                format!("two entries of stored row {} are {gap} cycles apart, and the adder takes {latency}", row + 1)
            });
        }
        self.ready[row] = now + self.latency;
        self.landings.push_back((now + self.latency, row));
        let sums = &self.sums[row * self.n..][..self.n];
        self.in_flight.extend(sums.iter().zip(x).map(|(sum, &x)| sum + weight * x as f32));
    }

    /// Ends a stream, and waits for the pipeline to empty.
    pub fn drain(&mut self) {
        self.epoch = self.landings.back().map_or(self.epoch, |&(last, _)| last);
        self.land(self.epoch);
    }

    fn land(&mut self, now: u64) {
        while let Some((_, row)) = self.landings.pop_front_if(|(cycle, _)| *cycle <= now) {
            let sums = &mut self.sums[row * self.n..][..self.n];
            for (sum, landed) in sums.iter_mut().zip(self.in_flight.drain(..self.n)) {
                *sum = landed;
            }
        }
    }

    pub fn outcome(mut self, operands: &EngineOperands<'_>, mut stats: Fields) -> EngineOutput {
        self.drain();
        let count = if self.hazards == 1 { "a hazard".to_owned() } else { format!("{} hazards", self.hazards) };
        stats.insert("hazards".to_owned(), self.hazards.into());
        EngineOutput {
            y: self.sums.iter().enumerate().map(|(at, &sum)| operands.scaled(sum, at).into()).collect(),
            stats,
            fault: self.first_hazard.map(|first| format!("the schedule has {count}: {first}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum_of_two(gap: usize) -> (Vec<f64>, Option<String>) {
        let mut adder = Adder::new(1, 1, 4);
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
