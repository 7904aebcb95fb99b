//! The seeded sample: one set of inputs for a whole model, and a sketch of each tensor that follows from it.
//!
//! It shows how large each tensor usually is, and whether a source is the model that was compiled.

use std::collections::HashMap;

use crate::error::{Result, bail};
use crate::graph::{Binary, Graph, NodeId, Op, Tensor, Type, Unary};
use crate::io::folder::{Probe, Sketch};
use crate::matrix::Element;
use crate::random::Random;

/// A sketch holds numbers within this, so that a mask of huge ones does not hide the others.
const LARGEST_SKETCHED: f64 = 1e6;
/// The share by which a result may be off after many steps, and after a rounding that may have tipped.
pub(super) const OF_MANY_STEPS: f64 = 1e-3;
const AFTER_ROUNDING: f64 = 0.3;
/// A result that all but cancels has its operands' errors, so its size counts as at least this share of theirs.
const FLOOR_SHARE: f64 = 0.01;

/// What a tensor is like for the seeded sample.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub sketch: Option<Sketch>,
    /// A power of two near the root of its mean square.
    pub size: f32,
    pub has_negatives: bool,
}

pub(super) type Summaries = HashMap<NodeId, Summary>;

/// The ranges of the first sample that gives no NaN, or else of the first that can be evaluated, with its summaries.
pub(super) fn choose(graph: &Graph, wanted: &[NodeId]) -> Option<(Vec<[f64; 2]>, Summaries)> {
    let mut first = None;
    for ranges in candidate_ranges(graph) {
        let Ok(summaries) = summarise(graph, &draw_inputs(graph.input_types(), &ranges), wanted) else { continue };
        if summaries.values().all(|summary| summary.sketch.is_some()) {
            return Some((ranges, summaries));
        }
        first.get_or_insert((ranges, summaries));
    }
    first
}

/// Of the wanted nodes and of the inputs.
pub(super) fn summarise(graph: &Graph, inputs: &[Tensor], wanted: &[NodeId]) -> Result<Summaries> {
    let wanted: Vec<NodeId> = wanted.iter().copied().chain(graph.inputs.iter().map(|input| input.node)).collect();
    let mut summaries = HashMap::new();
    graph.visit_results(inputs, &wanted, |node, tensor| {
        let numbers = tensor.reals();
        let has_negatives = numbers.iter().any(|&number| number < 0.0);
        summaries.insert(node, Summary { sketch: sketch(&numbers), size: usual_size(&numbers), has_negatives });
    })?;
    Ok(summaries)
}

fn usual_size(numbers: &[f64]) -> f32 {
    let squares: f64 =
        numbers.iter().filter(|number| number.abs() < LARGEST_SKETCHED).map(|number| number * number).sum();
    let size = (squares / numbers.len() as f64).sqrt() as f32;
    if size.is_normal() { size.log2().round().exp2() } else { 1.0 }
}

/// For each node whose values are indices, the length of the shortest table that they lead into.
pub(super) fn table_lengths(graph: &Graph) -> HashMap<NodeId, usize> {
    let mut lengths = HashMap::new();
    for node in &graph.nodes {
        if let Op::Gather(axis) = node.op {
            let mut source = node.inputs[1];
            while let Op::Reshape(_) | Op::View(_) | Op::Cast(_) = graph.nodes[source].op {
                source = graph.nodes[source].inputs[0];
            }
            let length = graph.nodes[node.inputs[0]].ty.shape[axis];
            lengths.entry(source).and_modify(|least: &mut usize| *least = length.min(*least)).or_insert(length);
        }
    }
    lengths
}

/// Numbers of either sign, then positive ones for a model with a root or a logarithm, then only index 0.
fn candidate_ranges(graph: &Graph) -> [Vec<[f64; 2]>; 3] {
    let indexed = table_lengths(graph);
    let ranges = |least_float: f64, most_integer: f64| {
        let range = |node: NodeId| match (graph.nodes[node].ty.element, indexed.get(&node)) {
            (Element::F32, _) => [least_float, 1.0],
            (element, Some(&length)) => [0.0, (length as f64 - 1.0).min(element.range().1).min(most_integer)],
            (element, None) if element.size() <= 2 && most_integer > 0.0 => element.range().into(),
            _ => [0.0, most_integer.min(1.0)],
        };
        graph.inputs.iter().map(|input| range(input.node)).collect()
    };
    [ranges(-1.0, f64::MAX), ranges(0.125, f64::MAX), ranges(0.125, 0.0)]
}

/// These numbers are part of the folder's format, so they may never change.
pub(super) fn draw_inputs(types: impl Iterator<Item = Type>, ranges: &[[f64; 2]]) -> Vec<Tensor> {
    let mut random = Random(1);
    let draw = |(ty, &[low, high]): (Type, &[f64; 2])| {
        let mut number = || {
            let share = (random.next() >> 40) as f64 / f64::from(1 << 24);
            if ty.element.is_float() { low + share * (high - low) } else { (low + share * (high - low + 1.0)).floor() }
        };
        let numbers: Vec<f64> = (0..ty.count()).map(|_| number()).collect();
        Tensor::from_reals(ty.element, &ty.shape, &numbers)
    };
    types.zip(ranges).map(draw).collect()
}

/// This too is part of the format.
pub(super) fn sketch(numbers: &[f64]) -> Option<Sketch> {
    let mut random = Random(2);
    let mut sums = [0.0; 8];
    let mut squares = 0.0;
    for group in numbers.chunks(u64::BITS as usize) {
        let signs = random.next();
        for (place, number) in group.iter().enumerate() {
            let number = number.clamp(-LARGEST_SKETCHED, LARGEST_SKETCHED);
            sums[place % sums.len()] += f64::from_bits(number.to_bits() ^ (signs >> place) << 63);
            squares += number * number;
        }
    }
    (!squares.is_nan()).then(|| Sketch { norm: squares.sqrt() as f32, sums: sums.map(|sum| sum as f32) })
}

/// How far apart two sketches of the probe at `index` are, as a share of the size of the `right` one.
pub(super) fn distance(probes: &[Probe], index: usize, found: Option<Sketch>, right: Option<Sketch>) -> f64 {
    let Some(right) = right else { return 0.0 };
    let Some(found) = found else { return f64::INFINITY };
    let root_count = |probe: &Probe| (probe.ty().count().max(1) as f64).sqrt();
    let probe = &probes[index];
    let earlier = probes[..index].iter().rev().find(|earlier| earlier.sketch != probe.sketch);
    let earlier_size = earlier.and_then(|earlier| Some(f64::from(earlier.sketch?.norm) / root_count(earlier)));
    let floor = FLOOR_SHARE * earlier_size.unwrap_or(1.0).min(1.0) * root_count(probe);

    let pairs = found.sums.iter().zip(&right.sums).chain([(&found.norm, &right.norm)]);
    let distance = pairs.map(|(found, right)| f64::from(found - right).powi(2)).sum::<f64>().sqrt();
    distance / f64::from(right.norm).max(floor).max(f32::MIN_POSITIVE.into())
}

/// The share by which a probe may be off after all the steps before it.
pub(super) fn tolerance(probe: &Probe) -> f64 {
    if probe.drifts { AFTER_ROUNDING } else { OF_MANY_STEPS }
}

/// Holds what all the steps so far made of the model's inputs against a sketch. Returns their distance.
pub(super) fn require_near(probes: &[Probe], index: usize, found: &Tensor, right: Option<Sketch>) -> Result<f64> {
    let probe = &probes[index];
    // An index or a truth that depends on a rounding can be anything.
    if probe.drifts && matches!(probe.dtype, Element::Bool | Element::I64) {
        return Ok(0.0);
    }
    let share = distance(probes, index, sketch(&found.reals()), right);
    if share.is_infinite() {
        bail!("the code gives a NaN, and the evaluator none");
    }
    if share > tolerance(probe) {
        bail!("the code's result differs from the evaluator's by {share:.1e} of its size");
    }
    Ok(share)
}

/// For each node, whether it depends on an inexact float that was rounded to a whole number.
pub(super) fn drifting_nodes(graph: &Graph) -> Vec<bool> {
    let mut is_inexact: Vec<bool> = Vec::new();
    let mut drifts: Vec<bool> = Vec::new();
    for node in &graph.nodes {
        let takes_inexact = node.inputs.iter().any(|&input| is_inexact[input]);
        let takes_floats = node.inputs.iter().any(|&input| graph.nodes[input].ty.element.is_float());
        let (rounds, approximates) = match &node.op {
            Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil) | Op::Binary(Binary::Remainder) => (true, false),
            Op::Cast(element) => (!element.is_float(), false),
            Op::Unary(function) => (false, !matches!(function, Unary::Neg | Unary::Abs | Unary::Sqrt)),
            // A C compiler may fuse a sum with the product before it.
            Op::Binary(function) => (false, matches!(function, Binary::Add | Binary::Sub | Binary::Pow)),
            Op::Reduce(..) | Op::CumSum(_) | Op::MatMul { .. } | Op::Conv { .. } | Op::Pool(..) => (false, true),
            _ => (false, false),
        };
        is_inexact.push(takes_inexact || (approximates && takes_floats));
        drifts.push(node.inputs.iter().any(|&input| drifts[input]) || (rounds && takes_floats && takes_inexact));
    }
    drifts
}
