//! Checks each form that a model takes below its graph: steps, nests and the plan.
//!
//! A mistake of a pass would otherwise be code that writes outside its memory, or gives wrong numbers on some inputs.
//! The checks run in every compile, and take time about in proportion to what they check. They refuse only what is
//! certainly wrong, and their errors are spc's own fault.

/// Returns a [`Flaw`] with a formatted message, unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(format!($($message)*));
        }
    };
}

mod arena;
mod calls;
mod nest;
mod overwrites;
mod steps;

use std::ops::Range;

use crate::error::{Error, Result};
use crate::graph::Graph;
use crate::lower::loops::Nest;
use crate::lower::steps::{Buffers, Fused, Home, ModelPlan};
use crate::matrix::Element;

/// What is wrong, in words.
type Flaw = String;

/// Checks the steps of a graph. `pass` names the pass that made them, for the message.
pub(super) fn steps(fused: &Fused, graph: &Graph, pass: &str) -> Result<()> {
    let checked = check_nesting(&fused.buffers).and_then(|()| steps::check(fused, graph));
    checked.map_err(|flaw| Error::internal(format_args!("after {pass}: {flaw}")))
}

/// Checks a nest, before a backend sees it.
pub(super) fn nest(nest: &Nest) -> Result<()> {
    nest::check(nest).map_err(|flaw| Error::internal(format_args!("in a nest: {flaw}")))
}

/// Checks a plan, whose buffers in the arena should start at multiples of `alignment` bytes.
pub(super) fn plan(plan: &ModelPlan, alignment: usize) -> Result<()> {
    check_plan(plan, alignment).map_err(|flaw| Error::internal(format_args!("in the plan: {flaw}")))
}

fn check_plan(plan: &ModelPlan, alignment: usize) -> Result<(), Flaw> {
    check_nesting(&plan.buffers)?;
    calls::check(plan)?;
    arena::check(plan, alignment)?;
    overwrites::check(plan)
}

/// A buffer that is part of another must fit inside it.
fn check_nesting(buffers: &Buffers) -> Result<(), Flaw> {
    for (id, buffer) in buffers.0.iter().enumerate() {
        let Home::Within(outer_id, start) = buffer.home else { continue };
        let Some(outer) = buffers.0.get(outer_id) else { return Err(format!("b{id} lies in no buffer")) };
        let can_hold = outer.element == buffer.element || outer.element == Element::U8;
        require!(can_hold, "b{id} has another type than b{outer_id}, which holds it");
        let end = (start + buffer.count) * buffer.element.size();
        require!(end <= outer.bytes(), "b{id} ends after b{outer_id}, which holds it");
    }
    Ok(())
}

fn covers(outer: &Range<isize>, inner: &Range<isize>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// Whether code may write to a buffer that has this home of its own. If not, it is filled before the model runs.
fn is_writable(home: &Home) -> bool {
    matches!(home, Home::Arena | Home::Output(_))
}
