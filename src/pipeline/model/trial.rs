//! Makes a model's [`Trial`], and draws its inputs.

use std::collections::HashMap;

use crate::error::Result;
use crate::folder::{Probe, Sketch, Trial};
use crate::graph::{Binary, Element, Graph, Node, NodeId, Op, Tensor, Type, Unary, row_major_strides};
use crate::io::Checksum;
use crate::random::Random;
use crate::steps::{Base, Plan};

/// Far more than any core's code takes for each modelled cycle, and for a call that does nothing.
const INSTRUCTIONS_PER_CYCLE: f64 = 64.0;
const LEAST_INSTRUCTIONS: u64 = 1 << 20;
/// A sketch holds numbers within this, so that a mask of huge ones does not hide the others.
const LARGEST_SKETCHED: f64 = 1e6;

pub(super) fn make(graph: &Graph, plan: &Plan) -> Trial {
    let cycles: f64 = plan.steps.iter().map(|step| step.cycles).sum();
    let calls: usize =
        plan.steps.iter().flat_map(|step| &step.rounds).map(|round| round.count * round.calls.len() + 1).sum();
    let most_instructions =
        (INSTRUCTIONS_PER_CYCLE * (cycles + (calls + plan.steps.len()) as f64)) as u64 + LEAST_INSTRUCTIONS;
    let mut trial = Trial { most_instructions, graph: signature(graph), ranges: None, probes: probes(graph, plan) };
    for ranges in candidate_ranges(graph) {
        let Ok(sketches) = sketches(graph, &ranges, &trial.probes) else { continue };
        let has_nan = sketches.values().any(Option::is_none);
        if trial.ranges.is_none() || !has_nan {
            trial.ranges = Some(ranges);
            trial.probes.iter_mut().for_each(|probe| probe.sketch = sketches[&probe.node]);
        }
        if !has_nan {
            break;
        }
    }
    trial
}

pub(super) fn signature(graph: &Graph) -> String {
    let mut checksum = Checksum::default();
    for Node { op, inputs, ty, .. } in &graph.nodes {
        checksum.update(format!("{op:?}{inputs:?}{ty}").as_bytes());
    }
    checksum.finish()
}

/// Numbers of either sign, then positive ones for a model with a root or a logarithm, then only index 0.
fn candidate_ranges(graph: &Graph) -> [Vec<[f64; 2]>; 3] {
    let mut indexed = HashMap::new();
    for node in &graph.nodes {
        if let Op::Gather(axis) = node.op {
            let mut source = node.inputs[1];
            while let Op::Reshape(_) | Op::View(_) | Op::Cast(_) = graph.nodes[source].op {
                source = graph.nodes[source].inputs[0];
            }
            let length = graph.nodes[node.inputs[0]].ty.shape[axis];
            indexed.entry(source).and_modify(|least: &mut usize| *least = length.min(*least)).or_insert(length);
        }
    }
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

fn sketches(graph: &Graph, ranges: &[[f64; 2]], probes: &[Probe]) -> Result<HashMap<NodeId, Option<Sketch>>> {
    let inputs = draw_inputs(graph.inputs.iter().map(|input| graph.nodes[input.node].ty.clone()), ranges);
    let wanted: Vec<NodeId> = probes.iter().map(|probe| probe.node).collect();
    let mut sketches = HashMap::new();
    graph.visit_results(&inputs, &wanted, |node, tensor| {
        sketches.insert(node, sketch(&tensor.reals()));
    })?;
    Ok(sketches)
}

/// What may set a node's result in compiled code apart from the evaluator's.
#[derive(Clone, Copy, Default)]
struct Doubt {
    is_inexact: bool,
    was_rounded: bool,
}

/// For each node, counting from the nodes for which `is_exact` holds.
fn doubts(graph: &Graph, is_exact: impl Fn(NodeId) -> bool) -> Vec<Doubt> {
    let mut doubts: Vec<Doubt> = Vec::new();
    for node in &graph.nodes {
        let inherited = || node.inputs.iter().filter(|&&input| !is_exact(input)).map(|&input| doubts[input]);
        let (is_inexact, was_rounded) = (inherited().any(|own| own.is_inexact), inherited().any(|own| own.was_rounded));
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
        doubts.push(Doubt {
            is_inexact: is_inexact || (approximates && takes_floats),
            was_rounded: was_rounded || (rounds && takes_floats && is_inexact),
        });
    }
    doubts
}

/// They have no sketches yet.
fn probes(graph: &Graph, plan: &Plan) -> Vec<Probe> {
    let mut is_stored = vec![false; graph.nodes.len()];
    plan.steps.iter().flat_map(|step| &step.results).for_each(|&(node, _)| is_stored[node] = true);
    let (in_step, overall) = (doubts(graph, |node| is_stored[node]), doubts(graph, |_| false));
    let row_major = |node: NodeId| {
        let Type { element, shape } = graph.nodes[node].ty.clone();
        let (rounds, drifts) = (in_step[node].was_rounded, overall[node].was_rounded);
        let strides = row_major_strides(&shape);
        Probe {
            step: None,
            node,
            output: None,
            offset: 0,
            dtype: element,
            shape,
            strides,
            rounds,
            drifts,
            sketch: None,
        }
    };
    let mut probes = Vec::new();
    for (number, step) in plan.steps.iter().enumerate() {
        for (node, access) in &step.results {
            let (base, start) = plan.places[access.buffer].expect("a result has a place");
            let output = if let Base::Output(index) = base { Some(index) } else { None };
            let offset = start + access.offset as usize * graph.nodes[*node].ty.element.size();
            probes.push(Probe {
                step: Some(number),
                output,
                offset,
                strides: access.strides.clone(),
                ..row_major(*node)
            });
        }
    }
    probes.extend(
        graph.outputs.iter().enumerate().map(|(index, own)| Probe { output: Some(index), ..row_major(own.node) }),
    );
    probes
}
