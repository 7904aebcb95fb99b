//! What the source says that a step must give.

use std::collections::HashMap;

use super::bounds::{Bounds, enclose};
use super::exercises::GraphExercise;
use super::operands::CLASSES;
use crate::error::Result;
use crate::graph::{Graph, KeptChannels, NodeId, Op, Tensor, Type};
use crate::matrix::Element;

/// The source's graph before any rewrite, and how it bears on the rewritten one.
pub(super) struct Reference<'a> {
    original: &'a Graph,
    rewritten: &'a Graph,
    /// For each rewritten node, the original ones that it claims to have the value of.
    originals: HashMap<NodeId, Vec<NodeId>>,
    /// For an input that an original node reads and its counterpart does not.
    inputs: Vec<Tensor>,
    /// For each rewritten node that lost channels, some values of the whole original. They stand in for those channels.
    fillers: HashMap<NodeId, Vec<Tensor>>,
}

/// The parts of both graphs that lead from an exercise's operands to its results.
pub(super) struct Witness<'a> {
    reference: &'a Reference<'a>,
    planned: &'a GraphExercise,
    /// This has every result, and its integer sums are exact. But it shares the compiler's rewrites.
    pub rewritten: Graph,
    /// This shares none of them.
    original: Graph,
    /// For each output of `original`, its place among the results.
    places: Vec<usize>,
}

/// The bounds of the results for one set of operands.
pub(super) struct Verdict {
    pub rewritten: Vec<Bounds>,
    /// Each with its place among the results.
    original: Vec<(usize, Bounds)>,
}

impl<'a> Reference<'a> {
    pub fn new(original: &'a Graph, rewritten: &'a Graph, inputs: Vec<Tensor>) -> Self {
        let mut originals: HashMap<NodeId, Vec<NodeId>> = HashMap::new();
        for (id, counterpart) in rewritten.counterparts.iter().enumerate() {
            let Some(counterpart) = counterpart else { continue };
            // No step computes an input, so nothing would check the claim that another node equals one.
            if rewritten.nodes[counterpart.node].op != Op::Input || original.nodes[id].op == Op::Input {
                originals.entry(counterpart.node).or_default().push(id);
            }
        }
        Self { original, rewritten, originals, inputs, fillers: HashMap::new() }
    }

    pub fn has_original(&self, node: NodeId) -> bool {
        self.originals.contains_key(&node)
    }

    /// The rewritten nodes that lie inside the arithmetic of an original Quantise or Dequantise.
    ///
    /// Such a node may also stand for an equal node that the model has itself. It still cannot be drawn as an operand,
    /// since the original primitive does not read it.
    pub fn inside_conversions(&self) -> Vec<NodeId> {
        let counterpart = |id: NodeId| self.rewritten.counterparts[id].as_ref().map(|counterpart| counterpart.node);
        let mut inside = Vec::new();
        for (id, node) in self.original.nodes.iter().enumerate().filter(|(_, node)| node.op.converts_levels()) {
            let (Some(result), Some(x)) = (counterpart(id), counterpart(node.inputs[0])) else { continue };
            let operands: Vec<NodeId> = node.inputs.iter().filter_map(|&input| counterpart(input)).collect();
            let is_outside = |other: NodeId| other < x || operands.contains(&other);
            let arithmetic = self.rewritten.ancestors(&[result], is_outside);
            inside.extend(arithmetic.into_iter().filter(|&other| other != result && !is_outside(other)));
        }
        inside
    }

    /// The axis and the channels that a rewritten node has of its originals, if it lost some.
    fn kept(&self, node: NodeId) -> Option<&'a KeptChannels> {
        self.rewritten.counterparts[*self.originals.get(&node)?.first()?].as_ref()?.kept.as_ref()
    }

    /// Evaluates the channels that the code does not have. If one of them matters after all, the step that reads it fails.
    pub fn fill_dropped_channels(&mut self, exercises: &[GraphExercise]) -> Result<()> {
        for planned in exercises {
            if planned.results.iter().all(|&node| self.kept(node).is_none()) {
                continue;
            }
            let witness = self.witness(planned)?;
            let types: Vec<Type> = witness.rewritten.input_types().collect();
            let mut fillers: HashMap<NodeId, Vec<Tensor>> = HashMap::new();
            for round in 0..CLASSES {
                let operands = witness.whole_operands(&planned.exercise.draw(&types, round), round)?;
                let results = witness.original.evaluate(&operands).unwrap_or_default();
                let mut results: Vec<_> = witness.places.iter().zip(results).collect();
                results.dedup_by_key(|(place, _)| *place);
                for (&place, tensor) in results {
                    fillers.entry(planned.results[place]).or_default().push(tensor);
                }
            }
            self.fillers.extend(fillers);
        }
        Ok(())
    }

    pub fn witness(&'a self, planned: &'a GraphExercise) -> Result<Witness<'a>> {
        let originals = |node: &NodeId| self.originals.get(node).cloned().unwrap_or_default();
        let operands: Vec<Vec<NodeId>> = planned.operands.iter().map(originals).collect();
        let mut places = Vec::new();
        let mut results = Vec::new();
        for (place, node) in planned.results.iter().enumerate() {
            results.extend(originals(node));
            places.resize(results.len(), place);
        }
        let original = self.original.extract(&operands, &results, &self.inputs)?;
        Ok(Witness { reference: self, planned, rewritten: planned.extract(self.rewritten)?, original, places })
    }
}

impl Witness<'_> {
    /// The operands with their dropped channels put back.
    fn whole_operands(&self, operands: &[Tensor], round: usize) -> Result<Vec<Tensor>> {
        let whole = |((&node, operand), ty): ((&NodeId, &Tensor), Type)| {
            let Some(KeptChannels { axis, indices: kept }) = self.reference.kept(node) else { return Ok(operand.clone()) };
            let filler = match self.reference.fillers.get(&node) {
                Some(fillers) => fillers[round % fillers.len()].clone(),
                None => Tensor::zeros(ty),
            };
            let channels = filler.shape()[*axis];
            let mut sources: Vec<i64> = (0..channels as i64).collect();
            for (place, channel) in kept.integers().into_iter().enumerate() {
                sources[channel as usize] = (channels + place) as i64;
            }
            let both = Op::Concat(*axis).apply(&[&filler, operand])?;
            Op::Gather(*axis).apply(&[&both, &Tensor::from_integers(Element::I64, &[channels], &sources)])
        };
        self.planned.operands.iter().zip(operands).zip(self.original.input_types()).map(whole).collect()
    }

    /// It fails only if the operands lead to an index that is out of range.
    pub fn verdict(&self, operands: &[Tensor], round: usize) -> Result<Verdict> {
        let rewritten = enclose(&self.rewritten, operands)?;
        let mut original = Vec::new();
        for (&place, bounds) in self.places.iter().zip(enclose(&self.original, &self.whole_operands(operands, round)?)?)
        {
            original.push(match self.reference.kept(self.planned.results[place]) {
                Some(KeptChannels { axis, indices: kept }) => (place, bounds.picked(*axis, kept)?),
                None => (place, bounds),
            });
        }
        Ok(Verdict { rewritten, original })
    }
}

impl Verdict {
    /// Returns the largest error, as a share of its result's size.
    pub fn require(&self, found: &[Tensor]) -> Result<f64> {
        let original = self.original.iter().map(|(place, bounds)| (bounds, &found[*place]));
        let mut largest = 0.0_f64;
        for (bounds, found) in original.chain(self.rewritten.iter().zip(found)) {
            largest = largest.max(bounds.require(found)?);
        }
        Ok(largest)
    }
}
