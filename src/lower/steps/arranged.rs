//! A model's steps as a budget for its arena has arranged them: some have smaller tiles, and some run in bands.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{BufferId, Buffers, Fused, Overwrite, Step, Work};
use crate::graph::NodeId;

/// A step, and what tiling may assume for it. A smaller cache gives smaller tiles, which take less scratch memory.
pub(crate) enum ArrangedStep {
    Whole {
        step: Step,
        cores: usize,
        cache_bytes: usize,
    },
    /// It runs on one core, with a size of cache for each member.
    Banded {
        step: BandedStep,
        cache_bytes: Vec<usize>,
    },
}

/// A model's steps as they are to be tiled.
pub(crate) struct Arranged {
    pub buffers: Buffers,
    pub steps: Vec<ArrangedStep>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
    pub stored_late: BTreeSet<NodeId>,
}

/// A group of steps, cut into the pieces that run in their place.
pub(crate) struct BandedStep {
    /// The steps as they were. Only the last one's results are ever whole.
    pub members: Vec<Step>,
    /// The pieces that lead up to each band of the last member. Most differ only in their addresses.
    pub iterations: Vec<Vec<Piece>>,
    /// A buffer of a piece that has this number or a greater one serves that piece alone.
    pub first_temporary: BufferId,
    pub overwritable: Vec<Overwrite>,
}

/// A band of one member, or a copy of lines that it has made.
pub(crate) struct Piece {
    /// An index into the members.
    pub member: usize,
    pub work: Work,
}

impl Arranged {
    /// The same work, with each piece of a banded step as a step of its own.
    pub fn flattened(&self) -> Fused {
        let mut steps = Vec::new();
        for arranged in &self.steps {
            match arranged {
                ArrangedStep::Whole { step, .. } => steps.push(step.clone()),
                ArrangedStep::Banded { step, .. } => {
                    for Piece { member, work } in step.iterations.iter().flatten() {
                        let origin = step.members[*member].origin.clone();
                        steps.push(Step { origin, work: work.clone(), results: Vec::new() });
                    }
                    steps.last_mut().expect("a group has a piece").results = step.last().results.clone();
                }
            }
        }
        Fused { buffers: self.buffers.clone(), steps, stored_late: self.stored_late.clone() }
    }
}

impl BandedStep {
    pub fn last(&self) -> &Step {
        self.members.last().expect("a group has a member")
    }

    /// The origin of each result that exists only a band at a time.
    pub fn inner_origins(&self) -> Vec<Arc<str>> {
        let inner = &self.members[..self.members.len() - 1];
        inner.iter().flat_map(|step| step.results.iter().map(|_| step.origin.clone())).collect()
    }

    pub fn description(&self) -> String {
        let bands = self.iterations.len();
        let last = self.last().work.description();
        match self.members.len() {
            1 => format!("{bands} bands of {last}"),
            count => format!("{bands} bands of {count} steps, to {last}"),
        }
    }
}
