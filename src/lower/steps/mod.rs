//! The forms that a whole model takes between its graph and its code.
//!
//! Fusion turns the graph into [`Step`]s on buffers. Tiling turns each step into calls of a target's routines, and
//! the memory pass gives each buffer its place. The result is a [`ModelPlan`].

mod access;
mod arranged;
mod backend;
mod buffers;
mod bytes;
mod constants;
mod expression;
mod footprint;
mod layer;
mod machine;
mod plan;
mod print;
mod routine;
mod sweep;
mod windows;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) use access::Access;
pub(crate) use arranged::{Arranged, ArrangedStep, BandedStep, Piece};
pub(crate) use backend::{
    Backend, CellLayout, Extent, LayerRoutine, Multiplication, Stencil, StencilTap, StripOrder, Traits, WholeLayer,
};
pub(crate) use buffers::{Buffer, Buffers, Home};
pub(crate) use bytes::{ByteBackend, ByteKernel, ByteProduct, LaneAxis, PlacedRow, PlacedWeight};
pub(crate) use constants::Constants;
pub(crate) use expression::{Expression, Term};
pub(crate) use footprint::{PointerFootprint, Usage};
pub(crate) use layer::{Bounds, Epilogue, Finish, LayerStep};
pub(crate) use machine::{Machine, MachineCache, MachineCosts};
pub(crate) use plan::{Base, Life, ModelPlan, PlannedStep, Pointer, Round, RoutineCall};
pub(crate) use print::INDEX_CHECK;
pub(crate) use routine::Routine;
pub(crate) use sweep::{Sweep, Total};
pub(crate) use windows::{Image, Slide};

use crate::graph::NodeId;

/// An index into [`Buffers`].
pub(crate) type BufferId = usize;

/// A graph after fusion: steps that run in order, and the buffers that they read and write.
#[derive(Default)]
pub(crate) struct Fused {
    pub buffers: Buffers,
    pub steps: Vec<Step>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
    pub stored_late: BTreeSet<NodeId>,
}

/// Primitives that are fused into one pass over memory.
#[derive(Clone)]
pub(crate) struct Step {
    /// How messages name the operator that the step mostly stands for.
    pub origin: Arc<str>,
    pub work: Work,
    /// The nodes whose values are in memory after the step, and where.
    pub results: Vec<(NodeId, Access)>,
}

/// What a step computes.
#[derive(Clone)]
pub(crate) enum Work {
    /// Loop nests, which run in order.
    Sweeps(Vec<Sweep>),
    /// A product by constant weights, for which a target has kernels of its own.
    Layer(Box<LayerStep>),
}

/// A buffer that a step writes, and one that it reads, whose place the new one may take if nothing reads that later.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Overwrite {
    pub new: BufferId,
    pub old: BufferId,
    /// The new buffer must start at least this many bytes before the old one, and their sizes may differ. With a lead
    /// of 0 both must start at the same byte, so the step may take their elements in any order.
    pub lead: usize,
}

impl Overwrite {
    /// Whether the buffers may overlap if they start at these bytes.
    pub fn allows(self, new_start: usize, old_start: usize) -> bool {
        if self.lead == 0 { new_start == old_start } else { new_start + self.lead <= old_start }
    }

    /// The most bytes that buffers of these sizes have in common.
    pub fn shared_bytes(self, new_bytes: usize, old_bytes: usize) -> usize {
        new_bytes.saturating_sub(self.lead).min(old_bytes)
    }
}

impl Fused {
    pub fn layers(&self) -> impl Iterator<Item = &LayerStep> {
        self.steps.iter().filter_map(|step| match &step.work {
            Work::Layer(layer) => Some(&**layer),
            Work::Sweeps(_) => None,
        })
    }
}

impl Work {
    /// The buffer of each access that the work reads. A buffer may come several times.
    pub fn reads(&self) -> Vec<BufferId> {
        let accesses: Vec<&Access> = match self {
            Self::Sweeps(sweeps) => sweeps.iter().flat_map(Sweep::reads).collect(),
            Self::Layer(layer) => layer.reads(),
        };
        accesses.into_iter().map(|access| access.buffer).collect()
    }

    /// The buffer of each access that the work writes.
    pub fn writes(&self) -> Vec<BufferId> {
        match self {
            Self::Sweeps(sweeps) => sweeps.iter().flat_map(Sweep::writes).map(|(to, _)| to.buffer).collect(),
            Self::Layer(layer) => layer.finish.iter().map(|finish| finish.to.buffer).chain([layer.y]).collect(),
        }
    }

    /// Every expression of the work.
    pub fn expressions(&self) -> Vec<&Expression> {
        match self {
            Self::Sweeps(sweeps) => sweeps.iter().flat_map(Sweep::expressions).collect(),
            Self::Layer(layer) => [&layer.x, &layer.zero_point]
                .into_iter()
                .chain(layer.finish.iter().map(|finish| &finish.value))
                .collect(),
        }
    }

    /// All the ways in which each element of the work's result could replace the same element of an operand. An addend
    /// counts only on a machine that `has_product_epilogue`.
    pub fn overwritable_in_step(&self, has_product_epilogue: bool) -> Vec<Overwrite> {
        match self {
            Self::Layer(layer) if layer.finish.is_some() => layer.overwritable_by_finish(),
            Self::Layer(_) if !has_product_epilogue => Vec::new(),
            _ => self.overwritable(),
        }
    }

    /// The ways in which the work could be done in place.
    pub fn overwritable(&self) -> Vec<Overwrite> {
        match self {
            Self::Layer(layer) => Vec::from_iter(layer.overwritable_addend()),
            Self::Sweeps(sweeps) => match &sweeps[..] {
                [only] => only.overwritable(),
                _ => Vec::new(),
            },
        }
    }
}
