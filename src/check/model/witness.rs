//! Works out what the source says that a step must give.
//!
//! A step has two witnesses. One is its part of the rewritten graph, which has every result and exact integer sums, but
//! shares any fault of the compiler's passes. The other is its part of the graph before any rewrite, which shares none.
//! The code must lie within the bounds of both.

use std::collections::{HashMap, HashSet};

use super::bounds::{Encloser, IntervalBounds};
use super::exercises::GraphExercise;
use super::operands::CLASSES;
use crate::error::Result;
use crate::graph::{Graph, KeptChannels, NodeId, Op, Tensor, Type};
use crate::lower::LARGEST_ROUNDING_ERROR;
use crate::matrix::Element;

/// The source's graph before any rewrite, and how it bears on the rewritten one.
pub(super) struct Reference<'a> {
    original: &'a Graph,
    rewritten: &'a Graph,
    /// For each rewritten node, the original ones that it claims to have the value of.
    originals: HashMap<NodeId, Vec<NodeId>>,
    /// Values of the model's inputs, for any that an original node reads and its counterpart does not.
    inputs: Vec<Tensor>,
    /// For each rewritten node that lost channels, some values of the whole original. They stand in for those channels.
    fillers: HashMap<NodeId, Vec<Tensor>>,
}

/// The parts of both graphs that lead from an exercise's operands to its results.
pub(super) struct Witness<'a> {
    reference: &'a Reference<'a>,
    pub planned: &'a GraphExercise,
    /// The part of the rewritten graph, which has one output for each result.
    pub rewritten: Graph,
    /// The part of the original graph, which has an output for each original of each result.
    original: Graph,
    /// For each output of `original`, the index of the result that it stands for.
    result_indices: Vec<usize>,
}

/// A witness that is asked about one set of operands after another. It keeps what they share, which may be large.
pub(super) struct Hearing<'a> {
    witness: &'a Witness<'a>,
    rewritten: Encloser,
    original: Encloser,
}

/// The bounds of the results for one set of operands.
pub(super) struct Verdict {
    pub rewritten: Vec<IntervalBounds>,
    /// The bounds from the original graph, each with the index of its result.
    original: Vec<(usize, IntervalBounds)>,
    /// Whether those allow for fixed-point rounding. Where a result lies within them then says nothing of its error.
    is_fixed_point: bool,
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

    /// The rewritten nodes that fixed point computes on the way to an original Quantise, and that stand for none of its
    /// operands.
    ///
    /// One may still stand for another Quantise, if a tensor is rounded both alone and as a part of a concatenation.
    pub fn inside_fixed_point(&self) -> Vec<NodeId> {
        let counterpart = |id: NodeId| self.rewritten.counterparts[id].as_ref().map(|counterpart| counterpart.node);
        let is_kept_integer = |id: NodeId| !self.original.nodes[id].ty.element.is_float() && counterpart(id).is_some();
        let mut inside = Vec::new();
        for (id, node) in self.original.nodes.iter().enumerate() {
            let takes_floats = node.inputs.iter().any(|&input| self.original.nodes[input].ty.element.is_float());
            let Some(result) = counterpart(id).filter(|_| takes_floats && is_kept_integer(id)) else { continue };
            let sources = self.original.ancestors(&node.inputs, is_kept_integer);
            let sources: HashSet<NodeId> = sources.into_iter().filter_map(counterpart).collect();
            let arithmetic = self.rewritten.ancestors(&[result], |other| sources.contains(&other));
            inside.extend(arithmetic.into_iter().filter(|other| *other != result && !sources.contains(other)));
        }
        inside
    }

    /// The axis and the channels that a rewritten node has of its originals, if it lost some.
    fn kept(&self, node: NodeId) -> Option<&'a KeptChannels> {
        let original = *self.originals.get(&node)?.first()?;
        self.rewritten.counterparts[original].as_ref()?.kept.as_ref()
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
                // A result with several originals needs only the first.
                let mut results: Vec<_> = witness.result_indices.iter().zip(results).collect();
                results.dedup_by_key(|(index, _)| *index);
                for (&index, tensor) in results {
                    fillers.entry(planned.results[index]).or_default().push(tensor);
                }
            }
            self.fillers.extend(fillers);
        }
        Ok(())
    }

    /// Extracts an exercise's part of each graph.
    pub fn witness(&'a self, planned: &'a GraphExercise) -> Result<Witness<'a>> {
        let originals = |node: &NodeId| self.originals.get(node).cloned().unwrap_or_default();
        let operands: Vec<Vec<NodeId>> = planned.operands.iter().map(originals).collect();
        let mut result_indices = Vec::new();
        let mut results = Vec::new();
        for (index, node) in planned.results.iter().enumerate() {
            results.extend(originals(node));
            result_indices.resize(results.len(), index);
        }
        let original = self.original.extract(&operands, &results, &self.inputs)?;
        Ok(Witness { reference: self, planned, rewritten: planned.extract(self.rewritten)?, original, result_indices })
    }
}

impl Witness<'_> {
    pub fn hearing(&self) -> Result<Hearing<'_>> {
        let rounding_error = if self.reference.rewritten.fixed_point { LARGEST_ROUNDING_ERROR } else { 0.0 };
        Ok(Hearing {
            witness: self,
            rewritten: Encloser::new(&self.rewritten, 0.0)?.banded(self.planned.in_bands),
            original: Encloser::new(&self.original, rounding_error)?.banded(self.planned.in_bands),
        })
    }

    /// The operands with their dropped channels put back, as the original graph takes them.
    fn whole_operands(&self, operands: &[Tensor], round: usize) -> Result<Vec<Tensor>> {
        let mut whole = Vec::new();
        for ((&node, operand), ty) in self.planned.operands.iter().zip(operands).zip(self.original.input_types()) {
            let Some(kept) = self.reference.kept(node) else {
                whole.push(operand.clone());
                continue;
            };
            let filler = match self.reference.fillers.get(&node) {
                Some(fillers) => fillers[round % fillers.len()].clone(),
                None => Tensor::zeros(ty),
            };
            whole.push(with_channels_replaced(&filler, kept, operand)?);
        }
        Ok(whole)
    }
}

/// The tensor `whole`, with the channels of `part` in the places of those that are `kept`.
fn with_channels_replaced(whole: &Tensor, kept: &KeptChannels, part: &Tensor) -> Result<Tensor> {
    let channels = whole.shape()[kept.axis];
    let both = Op::Concat(kept.axis).apply(&[whole, part])?;
    let mut sources: Vec<i64> = (0..channels as i64).collect();
    for (index, channel) in kept.indices.integers().into_iter().enumerate() {
        sources[channel as usize] = (channels + index) as i64;
    }
    Op::Gather(kept.axis).apply(&[&both, &Tensor::from_integers(Element::I64, &[channels], &sources)])
}

impl Hearing<'_> {
    /// The bounds of the results for these operands. It fails only if they lead to an index that is out of range.
    pub fn verdict(&mut self, operands: &[Tensor], round: usize) -> Result<Verdict> {
        let witness = self.witness;
        let rewritten = self.rewritten.enclose(operands)?;
        let whole_results = self.original.enclose(&witness.whole_operands(operands, round)?)?;
        let mut original = Vec::new();
        for (&index, mut bounds) in witness.result_indices.iter().zip(whole_results) {
            if let Some(kept) = witness.reference.kept(witness.planned.results[index]) {
                bounds = bounds.picked(kept.axis, &kept.indices)?;
            }
            original.push((index, bounds));
        }
        Ok(Verdict { rewritten, original, is_fixed_point: witness.reference.rewritten.fixed_point })
    }
}

impl Verdict {
    /// Fails unless each result that was found lies within its bounds. Returns the largest error, as a share of its
    /// result's size.
    pub fn require(&self, found: &[Tensor]) -> Result<f64> {
        let mut largest = 0.0_f64;
        for (index, bounds) in &self.original {
            let error = bounds.require(&found[*index])?;
            largest = largest.max(if self.is_fixed_point { 0.0 } else { error });
        }
        for (bounds, found) in self.rewritten.iter().zip(found) {
            largest = largest.max(bounds.require(found)?);
        }
        Ok(largest)
    }
}

#[cfg(test)]
mod tests {
    use super::Reference;
    use crate::graph::{Builder, Counterpart, Op, Type};
    use crate::limits::Limits;
    use crate::lower::{Pass, rewrite};
    use crate::matrix::Element;

    #[test]
    fn a_cast_that_was_merged_with_that_of_a_dequantise_is_inside_it() {
        let builder = Builder::recording(&Limits::default());
        let x = builder.input("x", Type::new(Element::U8, &[4])).unwrap();
        let floats = builder.cast(&x, Element::F32).unwrap();
        let reals = builder.dequantise(&x, &builder.scalar(Element::F32, 0.5), None).unwrap();
        let mut original = builder.finish(vec![("floats".to_owned(), floats), ("reals".to_owned(), reals)]);
        original.counterparts = (0..original.nodes.len()).map(|node| Some(Counterpart { node, kept: None })).collect();
        let rewritten = rewrite(original.clone(), Pass::Simplify.into()).unwrap();

        let cast = rewritten.outputs[0].node;
        assert_eq!(rewritten.nodes[cast].op, Op::Cast(Element::F32));
        let reference = Reference::new(&original, &rewritten, Vec::new());
        assert!(reference.has_original(cast));
        assert_eq!(reference.inside_conversions(), [cast]);
    }
}
