//! The classes that the table of instructions sorts them into, so that a core needs one price for each class.

use super::cpu::Core;

/// The cycles of a division or a square root for each register of a group.
const DIVISION_CYCLES: f64 = 40.0;
/// A reduction takes this many cycles for each register of a group, and for each of its final stages.
const REDUCTION_CYCLES: f64 = 5.0;
const REDUCTION_STAGES: usize = 2;

/// A part of the vector engine that runs one instruction at a time, while the other parts run theirs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum VectorUnit {
    Float,
    Integer,
    Memory,
}

impl VectorUnit {
    pub const COUNT: usize = 3;
}

/// Instructions that take the same unit for equally long.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CostClass {
    /// An instruction that takes no vector unit, and costs only its place in the order of issue.
    Scalar,
    /// An instruction of one target's own extension. That target prices it, and here it counts as a scalar.
    Custom,
    /// A load or store of neighbouring elements.
    UnitStride,
    /// A strided or indexed load or store.
    Scattered,
    /// A load or store of a mask, which is one register at any LMUL.
    MaskAccess,
    MaskLogic,
    /// Integer arithmetic and comparisons, moves and merges.
    Integer,
    /// A shift to elements of half the width.
    Narrowing,
    /// An extension of integers to a greater width. It is priced as [`Self::Float`] is, which no board has confirmed.
    Extension,
    /// Sums, products, multiply-adds and the like.
    Float,
    /// Comparisons, conversions, moves and merges of floats.
    SlowFloat,
    /// Divisions of any type, and square roots.
    Division,
    Reduction,
}

impl CostClass {
    /// The vector unit that runs the class, if any does.
    pub fn unit(self) -> Option<VectorUnit> {
        match self {
            Self::Scalar | Self::Custom => None,
            Self::UnitStride | Self::Scattered | Self::MaskAccess => Some(VectorUnit::Memory),
            Self::MaskLogic | Self::Integer | Self::Narrowing => Some(VectorUnit::Integer),
            Self::Extension | Self::Float | Self::SlowFloat | Self::Division | Self::Reduction => {
                Some(VectorUnit::Float)
            }
        }
    }

    /// How long an instruction keeps its unit busy, when a group has `lmul` registers.
    pub fn busy_cycles(self, core: &Core, lmul: usize) -> f64 {
        match self {
            Self::Scalar | Self::Custom => 0.0,
            Self::UnitStride => core.load(lmul),
            Self::Scattered => core.scattered_access(lmul),
            Self::MaskAccess => core.load(1),
            Self::MaskLogic => 1.0,
            Self::Integer => core.shuffle(lmul),
            Self::Narrowing => 4.0 * core.mac(lmul),
            Self::Extension | Self::Float => core.mac(lmul),
            Self::SlowFloat => 2.0 * core.mac(lmul),
            Self::Division => DIVISION_CYCLES * lmul as f64,
            Self::Reduction => REDUCTION_CYCLES * (lmul + REDUCTION_STAGES) as f64,
        }
    }
}
