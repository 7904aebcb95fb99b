//! Refuses a model that a target's addresses cannot reach, as early as that is certain.

use crate::error::{Error, Result};
use crate::graph::{Graph, Op, Tensor};
use crate::limits::human_bytes;
use crate::lower::steps::{Buffers, ModelPlan};
use crate::matrix::Element;

/// This needs only the graph. `reach` is in bytes.
pub(super) fn check_weights(graph: &Graph, reach: usize) -> Result<()> {
    let mut is_weights = vec![false; graph.nodes.len()];
    for node in graph.nodes.iter().filter(|node| matches!(node.op, Op::MatMul { .. } | Op::Conv { .. })) {
        for &input in &node.inputs {
            is_weights[input] = true;
        }
    }
    let weights = || (0..graph.nodes.len()).filter(|&id| is_weights[id]).filter_map(|id| graph.constant(id));
    if weights().map(|tensor| tensor.ty.bytes()).sum::<usize>() <= reach {
        return Ok(());
    }
    check("the weights", weights().map(least_stored_bytes).sum(), reach)
}

/// This comes before tiling, which takes long for so large a tensor.
pub(super) fn check_buffers(buffers: &Buffers, reach: usize) -> Result<()> {
    check("a tensor", buffers.0.iter().map(|buffer| buffer.bytes()).max().unwrap_or(0), reach)
}

pub(super) fn check_plan(plan: &ModelPlan, reach: usize) -> Result<()> {
    check("the arena", plan.arena_bytes, reach)?;
    check("the constants", plan.constants.bytes.len(), reach)
}

/// Zeros may be skipped, and an integer may take one byte.
fn least_stored_bytes(weights: &Tensor) -> usize {
    match weights.element() {
        Element::F32 => weights.values::<f32>().iter().filter(|&&weight| weight != 0.0).count() * size_of::<f32>(),
        element => weights.bytes().chunks(element.size()).filter(|bytes| bytes.iter().any(|&byte| byte != 0)).count(),
    }
}

fn check(what: &str, bytes: usize, reach: usize) -> Result<()> {
    if bytes > reach {
        let [needed, most] = [bytes, reach].map(|count| human_bytes(count as f64));
        return Err(Error::limit(format!(
            "{what} would take {needed}, and RISC-V code reaches only {most}; use smaller shapes, or --target c"
        )));
    }
    Ok(())
}
