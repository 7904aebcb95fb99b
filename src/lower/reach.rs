//! Refuses a model that a target's addresses cannot reach, as early as that is certain.
//!
//! A target's *reach* is the most bytes that its code can address in one object. See `Backend::reach`.

use std::collections::BTreeSet;

use crate::error::{Error, Result};
use crate::graph::{Graph, NodeId, Op, Tensor};
use crate::limits::human_bytes;
use crate::lower::steps::{Buffers, ModelPlan};
use crate::matrix::Element;

/// Checks the weights of a graph's products, before anything is fused. `reach` is in bytes.
pub(super) fn check_weights(graph: &Graph, reach: usize) -> Result<()> {
    let products = graph.nodes.iter().filter(|node| matches!(node.op, Op::MatMul { .. } | Op::Conv { .. }));
    let operands: BTreeSet<NodeId> = products.flat_map(|node| node.inputs.iter().copied()).collect();
    let weights: Vec<&Tensor> = operands.into_iter().filter_map(|id| graph.constant(id)).collect();
    // Counting the zeros takes a pass over the weights, which few models need.
    if weights.iter().map(|tensor| tensor.ty.bytes()).sum::<usize>() <= reach {
        return Ok(());
    }
    check("the weights", weights.into_iter().map(least_stored_bytes).sum(), reach)
}

/// Checks each tensor before tiling, which would take long for one that is too large.
pub(super) fn check_buffers(buffers: &Buffers, reach: usize) -> Result<()> {
    check("a tensor", buffers.0.iter().map(|buffer| buffer.bytes()).max().unwrap_or(0), reach)
}

/// Checks the arena and the constants, whose sizes only the plan knows.
pub(super) fn check_plan(plan: &ModelPlan, reach: usize) -> Result<()> {
    check("the arena", plan.arena_bytes, reach)?;
    check("the constants", plan.constants.bytes.len(), reach)
}

/// The fewest bytes that any target could store weights in: zeros may be skipped, and an integer may take one byte.
fn least_stored_bytes(weights: &Tensor) -> usize {
    match weights.element() {
        Element::F32 => weights.each_nonzero().count() * size_of::<f32>(),
        element => weights.bytes().chunks(element.size()).filter(|bytes| bytes.iter().any(|&byte| byte != 0)).count(),
    }
}

fn check(what: &str, bytes: usize, reach: usize) -> Result<()> {
    if bytes > reach {
        let needed = human_bytes(bytes as f64);
        let most = human_bytes(reach as f64);
        return Err(Error::limit(format!(
            "{what} would take {needed}, and RISC-V code reaches only {most}; use smaller shapes, or --target c"
        )));
    }
    Ok(())
}
