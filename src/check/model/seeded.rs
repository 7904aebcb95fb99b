//! The seeded sample: one set of inputs for a whole model, and a sketch of each tensor that follows from it.
//!
//! It shows how large each tensor usually is, and whether a source is the model that was compiled.

use std::collections::HashMap;

use crate::error::{Result, bail};
use crate::graph::{Binary, Graph, NodeId, Op, Tensor, Terminal, Type, Unary};
use crate::io::folder::{Probe, Sketch};
use crate::matrix::Element;
use crate::random::Random;

/// A sketch clamps numbers to this size, so that a mask of huge numbers does not hide the others.
const LARGEST_SKETCHED: f64 = 1e6;
/// The share of its size by which a result may be off after many steps.
pub(super) const OF_MANY_STEPS: f64 = 1e-3;
/// The share of its size by which a result may be off after a rounding to whole numbers, which may have gone either
/// way.
const AFTER_ROUNDING: f64 = 0.3;
/// A result that all but cancels has its operands' errors, so its size counts as at least this share of theirs.
const FLOOR_SHARE: f64 = 0.01;

/// The seeds of the inputs, and of the signs in a sketch. Both are part of the folder's format.
const INPUT_SEED: u64 = 1;
const SIGN_SEED: u64 = 2;

/// What a tensor is like for the seeded sample.
#[derive(Clone, Copy)]
pub(super) struct TensorSummary {
    /// `None` if the tensor holds a NaN.
    pub sketch: Option<Sketch>,
    /// A power of two near the root of its mean square.
    pub size: f32,
    pub has_negatives: bool,
}

pub(super) type Summaries = HashMap<NodeId, TensorSummary>;

/// The seeded sample that was chosen for a model.
pub(super) struct SeededSample {
    /// For each input, the least and the greatest number that is drawn.
    pub ranges: Vec<[f64; 2]>,
    pub summaries: Summaries,
}

/// Chooses the seeded sample: the first of the [`candidate_ranges`] that gives no NaN, or else the first that can be
/// evaluated.
pub(super) fn choose(graph: &Graph, wanted: &[NodeId]) -> Option<SeededSample> {
    let mut first = None;
    for ranges in candidate_ranges(graph) {
        let inputs = draw_inputs(graph.input_types(), &ranges);
        let Ok(summaries) = summarise(graph, &inputs, wanted) else { continue };
        if summaries.values().all(|summary| summary.sketch.is_some()) {
            return Some(SeededSample { ranges, summaries });
        }
        first.get_or_insert(SeededSample { ranges, summaries });
    }
    first
}

/// Evaluates the graph, and sums up the wanted nodes and the inputs.
pub(super) fn summarise(graph: &Graph, inputs: &[Tensor], wanted: &[NodeId]) -> Result<Summaries> {
    let wanted: Vec<NodeId> = wanted.iter().copied().chain(graph.inputs.iter().map(|input| input.node)).collect();
    let mut summaries = HashMap::new();
    graph.visit_results(inputs, &wanted, |node, tensor| {
        let numbers = tensor.reals();
        let has_negatives = numbers.iter().any(|&number| number < 0.0);
        summaries.insert(node, TensorSummary { sketch: sketch(&numbers), size: usual_size(&numbers), has_negatives });
    })?;
    Ok(summaries)
}

/// The power of two nearest the root of the mean square, leaving out the huge numbers of a mask.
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

/// The ranges of the inputs to try, in order: floats of either sign; positive floats, for a model with a root or a
/// logarithm; and positive floats with every integer 0, which is a valid index.
fn candidate_ranges(graph: &Graph) -> [Vec<[f64; 2]>; 3] {
    const LEAST_POSITIVE: f64 = 0.125;
    let table_lengths = table_lengths(graph);
    let ranges = |least_float: f64, greatest_integer: f64| {
        let range = |input: &Terminal| {
            let element = graph.nodes[input.node].ty.element;
            input_range(element, table_lengths.get(&input.node).copied(), least_float, greatest_integer)
        };
        graph.inputs.iter().map(range).collect()
    };
    [ranges(-1.0, f64::MAX), ranges(LEAST_POSITIVE, f64::MAX), ranges(LEAST_POSITIVE, 0.0)]
}

/// The numbers to draw for one input. It has a `table_length` if its values are indices.
fn input_range(element: Element, table_length: Option<usize>, least_float: f64, greatest_integer: f64) -> [f64; 2] {
    let (least, greatest) = element.range();
    if element == Element::F32 {
        [least_float, 1.0]
    } else if let Some(length) = table_length {
        [0.0, (length as f64 - 1.0).min(greatest).min(greatest_integer)]
    } else if element.size() <= size_of::<i16>() && greatest_integer > 0.0 {
        [least, greatest]
    } else {
        [0.0, greatest_integer.min(1.0)]
    }
}

/// The inputs of the seeded sample. These numbers are part of the folder's format, so they may never change.
pub(super) fn draw_inputs(types: impl Iterator<Item = Type>, ranges: &[[f64; 2]]) -> Vec<Tensor> {
    const SHARE_BITS: u32 = f32::MANTISSA_DIGITS;
    let mut random = Random(INPUT_SEED);
    let mut inputs = Vec::new();
    for (ty, &[low, high]) in types.zip(ranges) {
        let number = |_| {
            let share = (random.next() >> (u64::BITS - SHARE_BITS)) as f64 / f64::from(1 << SHARE_BITS);
            if ty.element.is_float() { low + share * (high - low) } else { (low + share * (high - low + 1.0)).floor() }
        };
        let numbers: Vec<f64> = (0..ty.count()).map(number).collect();
        inputs.push(Tensor::from_reals(ty.element, &ty.shape, &numbers));
    }
    inputs
}

/// The norm of the numbers, and sums of them with seeded signs, or `None` if one is a NaN. This is part of the folder's
/// format, so it may never change.
pub(super) fn sketch(numbers: &[f64]) -> Option<Sketch> {
    let mut random = Random(SIGN_SEED);
    let mut sums = [0.0; 8];
    let mut squares = 0.0;
    for group in numbers.chunks(u64::BITS as usize) {
        let signs = random.next();
        for (index, number) in group.iter().enumerate() {
            let number = number.clamp(-LARGEST_SKETCHED, LARGEST_SKETCHED);
            let sign_bit = (signs >> index) << 63;
            sums[index % sums.len()] += f64::from_bits(number.to_bits() ^ sign_bit);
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
    // The nearest earlier probe with another value stands in for the operands, whose size sets a floor.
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

/// Compares a tensor from a run of the whole model with its `right` sketch, and fails if they are too far apart.
/// Returns their distance.
pub(super) fn require_near(probes: &[Probe], index: usize, found: &Tensor, right: Option<Sketch>) -> Result<f64> {
    let probe = &probes[index];
    // An index or a bool that depends on a rounding can be anything.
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
        let takes_drifting = node.inputs.iter().any(|&input| drifts[input]);
        is_inexact.push(takes_inexact || (takes_floats && approximates(&node.op)));
        drifts.push(takes_drifting || (takes_floats && takes_inexact && rounds(&node.op)));
    }
    drifts
}

/// Whether the last bit of a float operand can make the primitive's result jump.
fn rounds(op: &Op) -> bool {
    match op {
        Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil) | Op::Binary(Binary::Remainder) => true,
        Op::Cast(element) => !element.is_float(),
        _ => false,
    }
}

/// Whether right code for the primitive may differ from the evaluator in the last bits of a float.
fn approximates(op: &Op) -> bool {
    match op {
        Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil | Unary::Neg | Unary::Abs | Unary::Sqrt) => false,
        Op::Unary(_) => true,
        // A C compiler may fuse a sum with the product before it.
        Op::Binary(function) => matches!(function, Binary::Add | Binary::Sub | Binary::Pow),
        Op::Reduce(..) | Op::CumSum(_) | Op::MatMul { .. } | Op::Conv { .. } | Op::Pool(..) => true,
        _ => false,
    }
}
