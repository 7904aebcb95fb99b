//! The names of the passes, and how far to run them.

use super::steps::Traits;
use crate::named::named_enum;

named_enum! {
    /// A stage on the way from a model's file to its code. They run in this order.
    Pass {
        /// Reads the operators, inlines local functions, and restates those of older operator sets.
        Import = "import",
        /// Infers every type and shape from those of the inputs, while it lowers the operators to primitives.
        Shapes = "shapes",
        /// Turns the products of a quantised model into products of integers, and spells out its other conversions.
        Integers = "integers",
        /// Evaluates what depends on no input, and drops what no output depends on.
        Fold = "fold",
        /// Replaces operations by cheaper ones with the same meaning.
        Simplify = "simplify",
        /// Drops the channels whose weights are all zero, with whatever only feeds them.
        Shrink = "shrink",
        /// Joins the primitives into steps, each one pass over memory. From here on there is no graph to evaluate.
        Fuse = "fuse",
        /// Cuts each step into calls of a target's routines, and gives every buffer its place.
        Plan = "plan",
    }
}

/// How far to lower a network, and for what.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    /// The last pass to run.
    pub last: Pass,
    /// What the passes must know of the target.
    pub traits: Traits,
}

impl From<Pass> for Goal {
    fn from(last: Pass) -> Self {
        Self { last, traits: Traits::USUAL }
    }
}
