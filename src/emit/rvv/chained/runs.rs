//! Divides the non-zeros of a chain's rows into runs, and lets later rows take the columns that they share with those.
//!
//! Each step of a run serves one *partner* besides its own row. Which one is fixed by the step's place in the run, so
//! the code needs no branch to choose it.

use std::collections::VecDeque;

use super::columns::LocalColumns;

/// A run's first steps are written out in the code, and a longer run repeats all but the first. Those are four, after
/// which the buffers and the partners are as they were.
pub(super) const UNROLLED_STEPS: usize = 5;

/// How many places further on in the chain the partner of a run's step is. The first step has the furthest.
pub(in crate::emit::rvv) fn partner_distance(step: usize, partners: usize) -> usize {
    (step + partners - 1) % partners + 1
}

/// How many of a run's steps have their partner at this distance.
fn steps_for(distance: usize, partners: usize, steps: usize) -> usize {
    steps.saturating_sub(distance % partners).div_ceil(partners)
}

/// A non-zero, by its row and its place among that row's columns.
#[derive(Clone, Copy)]
pub(super) struct RowPlace {
    pub row: usize,
    pub place: usize,
}

/// One load of a row of x.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub column: u32,
    /// The place of the column in the run's own row.
    pub place: usize,
    /// The distance of the later row that takes the column too, and its non-zero.
    pub partner: Option<(usize, RowPlace)>,
}

pub(super) struct Run {
    pub row: usize,
    pub steps: Vec<Step>,
}

/// The runs at the end of a chain that is growing.
pub(super) struct OpenRuns<'a> {
    columns: &'a LocalColumns,
    /// How many of the rows that follow a run can share its steps.
    pub partners: usize,
    /// The runs that are not closed yet, the latest first.
    open: VecDeque<Run>,
    /// While a row is added, the place of each column that it still needs.
    needed: Vec<Option<usize>>,
}

impl<'a> OpenRuns<'a> {
    pub fn new(columns: &'a LocalColumns, partners: usize) -> Self {
        Self { columns, partners, open: VecDeque::new(), needed: vec![None; columns.count] }
    }

    /// Adds a row to the chain, and gives the length of its run.
    pub fn push(&mut self, row: usize) -> usize {
        let columns = &self.columns.of_rows[row as u32];
        for (place, &column) in columns.iter().enumerate() {
            self.needed[column as usize] = Some(place);
        }
        // The earliest run goes first, since no later row can use it.
        for (index, run) in self.open.iter_mut().enumerate().take(self.partners).rev() {
            let distance = index + 1;
            let mut room = steps_for(distance, self.partners, run.steps.len());
            for step in run.steps.iter_mut().filter(|step| step.partner.is_none()) {
                if room > 0
                    && let Some(place) = self.needed[step.column as usize].take()
                {
                    step.partner = Some((distance, RowPlace { row, place }));
                    room -= 1;
                }
            }
        }
        let own_step =
            |&column: &u32| Some(Step { column, place: self.needed[column as usize].take()?, partner: None });
        let steps: Vec<Step> = columns.iter().filter_map(own_step).collect();
        let length = steps.len();
        self.open.push_front(Run { row, steps });
        length
    }

    /// Removes the earliest run, if no more rows can share it.
    pub fn close_finished(&mut self) -> Option<Run> {
        if self.open.len() > self.partners { self.close() } else { None }
    }

    /// Removes the earliest run.
    pub fn close(&mut self) -> Option<Run> {
        self.open.pop_back()
    }

    /// The columns that the next row could take from the open runs.
    pub fn offered(&self) -> Vec<u32> {
        let mut columns = Vec::new();
        for (run, distance) in self.open.iter().zip(1..=self.partners) {
            if steps_for(distance, self.partners, run.steps.len()) > 0 {
                columns.extend(run.steps.iter().filter(|step| step.partner.is_none()).map(|step| step.column));
            }
        }
        columns
    }
}

impl Run {
    /// The steps in an order that puts each where the code serves its partner. Otherwise they keep their order.
    pub fn in_order_of_code(&self, partners: usize) -> Vec<Step> {
        let with_distance = |distance: usize| {
            self.steps.iter().filter(move |step| step.partner.map_or(0, |(own, _)| own) == distance).copied()
        };
        let mut waiting: Vec<_> = (0..=partners).map(with_distance).collect();
        let next_step = |place: usize| {
            let shared = if partners > 0 { waiting[partner_distance(place, partners)].next() } else { None };
            shared.or_else(|| waiting[0].next()).expect("no partner took more steps than serve it")
        };
        (0..self.steps.len()).map(next_step).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partner_is_offered_the_steps_that_serve_it() {
        for partners in [1, 2, 4] {
            for steps in 0..10 {
                for distance in 1..=partners {
                    let serving = (0..steps).filter(|&step| partner_distance(step, partners) == distance);
                    assert_eq!(steps_for(distance, partners, steps), serving.count());
                }
            }
        }
    }
}
