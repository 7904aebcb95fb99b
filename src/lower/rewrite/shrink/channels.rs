//! Decides which channels of a region stay, and what the constant ones among the others add to its readers.
//!
//! A channel *varies* if it depends on the model's inputs. A writer whose weights for a channel are all zero makes it
//! constant. The region is *at rest* when every writer gives zeros, which reveals the values of those channels.

use std::collections::HashMap;

use super::regions::{Member, MemberRole, Region, RegionReader};
use super::{picked, weights_of};
use crate::error::{Error, Result};
use crate::graph::{GROUP_OF_FOUR, Graph, NodeId, Op, Reduction, Tensor};
use crate::lower::steps::Traits;
use crate::matrix::Element;

/// With fewer positions than this, a product's speed depends on its 2:4 pattern on every target.
const FEWEST_UNGROUPED: usize = 4;
/// Sums of equal terms may still differ by this share, since they may be taken in different orders.
const SUM_TOLERANCE: f64 = 4.0 * f32::EPSILON as f64;

/// How one region shrinks.
pub(super) struct Shrinking {
    /// The channels that stay, in order.
    pub kept: Vec<usize>,
    /// For each reader, what the dropped channels added to its outputs. It is empty if no channel is constant.
    pub biases: Vec<(NodeId, Tensor)>,
}

/// A tensor for each member of a region.
type MemberValues = HashMap<NodeId, Tensor>;

/// `None` if the region must stay as it is.
pub(super) fn choose(graph: &Graph, region: &Region, traits: Traits) -> Result<Option<Shrinking>> {
    let varying = varying_channels(graph, region);
    let reads_constant_channel = region.readers.iter().any(|reader| varying[&reader.operand].contains(&false));
    let at_rest = if reads_constant_channel { Some(values_at_rest(graph, region)?) } else { None };

    let mut is_needed = vec![false; region.channels];
    for &reader in &region.readers {
        let needs = needed_by(graph, reader, &varying[&reader.operand], at_rest.as_ref())?;
        for (is_needed, needs) in is_needed.iter_mut().zip(needs) {
            *is_needed |= needs;
        }
    }
    if !is_needed.contains(&false) {
        return Ok(None);
    }
    if region.readers.iter().any(|&reader| needs_whole_groups(graph, reader, traits)) {
        for group in is_needed.chunks_mut(GROUP_OF_FOUR) {
            group.fill(group.contains(&true));
        }
    }
    let (kept, dropped): (Vec<usize>, Vec<usize>) = (0..region.channels).partition(|&channel| is_needed[channel]);
    if kept.is_empty() || dropped.is_empty() {
        return Ok(None);
    }

    let mut biases = Vec::new();
    if let Some(values) = &at_rest {
        for &reader in &region.readers {
            let Some(bias) = as_bias(graph, reader, &values[&reader.operand], &dropped)? else { return Ok(None) };
            biases.push((reader.node, bias));
        }
    }
    Ok(Some(Shrinking { kept, biases }))
}

/// For each channel, whether a reader has weights for it and cannot take what it adds as a bias.
fn needed_by(
    graph: &Graph,
    reader: RegionReader,
    varies: &[bool],
    at_rest: Option<&MemberValues>,
) -> Result<Vec<bool>> {
    let weights = weights_of(graph, reader.node);
    let mut is_needed = has_nonzeros(weights.tensor, weights.input_axis);
    let constant: Vec<usize> = (0..varies.len()).filter(|&channel| is_needed[channel] && !varies[channel]).collect();
    if let Some(values) = at_rest
        && !constant.is_empty()
    {
        let x = &values[&reader.operand];
        let is_nonzero = has_nonzeros(x, reader.axis);
        let can_be_bias = as_bias(graph, reader, x, &constant)?.is_some();
        for channel in constant {
            is_needed[channel] = is_nonzero[channel] && !can_be_bias;
        }
    }
    Ok(is_needed)
}

/// Whether a reader's weights fit 2:4 and gain from it, so that it may lose only whole groups of four channels.
fn needs_whole_groups(graph: &Graph, reader: RegionReader, traits: Traits) -> bool {
    let weights = weights_of(graph, reader.node);
    let result = &graph.nodes[reader.node].ty;
    let positions = result.count() / result.shape[reader.axis];
    (traits.needs_two_of_four || positions < FEWEST_UNGROUPED) && weights.tensor.fits_two_of_four(weights.input_axis)
}

/// For each entry of an axis, whether any element there is not zero.
fn has_nonzeros(tensor: &Tensor, axis: usize) -> Vec<bool> {
    let run_bytes = tensor.element().size() * tensor.shape()[axis + 1..].iter().product::<usize>();
    // A float's negative zero has a bit set.
    let is_nonzero = |run: &[u8]| match tensor.element() {
        Element::F32 => bytemuck::cast_slice::<u8, f32>(run).iter().any(|&number| number != 0.0),
        _ => run.iter().any(|&byte| byte != 0),
    };
    let mut found = vec![false; tensor.shape()[axis]];
    for (index, run) in tensor.bytes().chunks(run_bytes).enumerate() {
        let entry = index % found.len();
        found[entry] = found[entry] || is_nonzero(run);
    }
    found
}

/// For each member of the region, which of its channels depend on the model's inputs.
fn varying_channels(graph: &Graph, region: &Region) -> HashMap<NodeId, Vec<bool>> {
    let mut varying: HashMap<NodeId, Vec<bool>> = HashMap::new();
    for &Member { node, role, .. } in &region.members {
        let operands: Vec<&Vec<bool>> = graph.nodes[node].inputs.iter().filter_map(|id| varying.get(id)).collect();
        let is_reached = |channel: usize| operands.iter().any(|varies| varies[channel]);
        let varies = match role {
            MemberRole::Writer => outputs_with_weights(graph, node),
            MemberRole::Depthwise => {
                let has_weights = outputs_with_weights(graph, node);
                (0..region.channels).map(|channel| has_weights[channel] && is_reached(channel)).collect()
            }
            MemberRole::Channelwise => (0..region.channels).map(is_reached).collect(),
        };
        varying.insert(node, varies);
    }
    varying
}

/// For each output of a product, whether any of its weights is not zero.
fn outputs_with_weights(graph: &Graph, product: NodeId) -> Vec<bool> {
    let weights = weights_of(graph, product);
    has_nonzeros(weights.tensor, weights.output_axis)
}

/// The region's tensors if its writers give zeros. That is right for every constant channel.
fn values_at_rest(graph: &Graph, region: &Region) -> Result<MemberValues> {
    let mut values = MemberValues::new();
    for member in &region.members {
        let node = &graph.nodes[member.node];
        let value = if member.role == MemberRole::Writer {
            Tensor::zeros(node.ty.clone())
        } else {
            let operand = |input: &NodeId| values.get(input).or(graph.constant(*input));
            let operands: Option<Vec<&Tensor>> = node.inputs.iter().map(operand).collect();
            node.evaluate(&operands.ok_or_else(|| Error::internal("a region reads a variable from outside it"))?)?
        };
        values.insert(member.node, value);
    }
    Ok(values)
}

/// What these channels of `x` add to each of a reader's outputs, if that is the same at every position.
///
/// The sums differ, for example, where a convolution's window reaches into the padding.
fn as_bias(graph: &Graph, reader: RegionReader, x: &Tensor, channels: &[usize]) -> Result<Option<Tensor>> {
    let weights = weights_of(graph, reader.node);
    let x = picked(x, reader.axis, channels)?;
    let weights = picked(weights.tensor, weights.input_axis, channels)?;
    let sums = graph.nodes[reader.node].op.apply(&[&x, &weights])?;
    let position_axes: Vec<usize> = (0..sums.shape().len()).filter(|&axis| axis != reader.axis).collect();
    let least = Op::Reduce(Reduction::Min, position_axes.clone()).apply(&[&sums])?;
    let greatest = Op::Reduce(Reduction::Max, position_axes).apply(&[&sums])?;
    let largest = greatest.reals().into_iter().map(f64::abs).fold(0.0, f64::max);
    let slack = if sums.element().is_float() { SUM_TOLERANCE * largest } else { 0.0 };
    let is_even = least.reals().iter().zip(greatest.reals()).all(|(least, greatest)| greatest - least <= slack);
    Ok(is_even.then_some(greatest))
}
