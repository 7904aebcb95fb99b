//! Backpropagation: the gradients of a loss with respect to some nodes, found by walking a graph in reverse.
//!
//! Only f32 results carry gradients. Each primitive's own rule is in `primitives/gradient.rs`.

use super::primitives::Backward;
use super::{Builder, Graph, Node, NodeId, Tensor, Value};
use crate::error::{Context, Result};
use crate::limits::Limits;
use crate::matrix::Element;

/// The origin of a rounding that training should see through, as if it were not there.
pub(crate) const SEEN_THROUGH: &str = "the rounding of an activation";

impl Node {
    /// Whether a gradient goes on from this node's result to its operands.
    fn passes_gradients(&self) -> bool {
        self.ty.element == Element::F32
            && self.ty.count() > 0
            && (self.op.has_gradient() || &*self.origin == SEEN_THROUGH)
    }
}

impl Graph {
    /// For each node, whether its result changes smoothly with any of `sources`.
    pub fn smooth_in(&self, sources: &[NodeId]) -> Vec<bool> {
        let mut is_smooth = vec![false; self.nodes.len()];
        for &source in sources {
            is_smooth[source] = true;
        }
        for (id, node) in self.nodes.iter().enumerate() {
            is_smooth[id] |= node.passes_gradients() && node.inputs.iter().any(|&input| is_smooth[input]);
        }
        is_smooth
    }

    /// For each node, whether a gradient comes back to it from any of `targets`.
    pub fn reached_from(&self, targets: &[NodeId]) -> Vec<bool> {
        let mut is_reached = vec![false; self.nodes.len()];
        for &target in targets {
            is_reached[target] = true;
        }
        for (id, node) in self.nodes.iter().enumerate().rev() {
            if is_reached[id] && node.passes_gradients() {
                for &input in &node.inputs {
                    is_reached[input] = true;
                }
            }
        }
        is_reached
    }

    /// The result of every node, which [`Self::gradients`] needs.
    pub fn evaluate_all(&self, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
        self.evaluate_nodes(inputs, &(0..self.nodes.len()).collect::<Vec<_>>())
    }

    /// The gradient of a loss with respect to each of `sources`, where `None` means all zeros.
    ///
    /// `results` are those of [`Self::evaluate_all`], and `given` has the loss's gradients with respect to some nodes.
    pub fn gradients(
        &self,
        results: Vec<Tensor>,
        given: Vec<(NodeId, Tensor)>,
        sources: &[NodeId],
        limits: &Limits,
    ) -> Result<Vec<Option<Tensor>>> {
        let builder = &Builder::evaluating(limits);
        let is_smooth = self.smooth_in(sources);
        let mut results: Vec<Value> = results.into_iter().map(Value::from).collect();
        let mut gradients: Vec<Option<Value>> = vec![None; self.nodes.len()];
        for (id, gradient) in given {
            if is_smooth[id] {
                accumulate(builder, &mut gradients[id], gradient.into())?;
            }
        }
        for (id, node) in self.nodes.iter().enumerate().rev() {
            // Results and gradients are dropped as the walk passes them. Only the sources keep their gradients.
            let result = &results.pop().expect("each node has a result");
            if node.inputs.is_empty() {
                continue;
            }
            let gradient = if sources.contains(&id) { gradients[id].clone() } else { gradients[id].take() };
            let Some(gradient) = &gradient else { continue };
            let operands: Vec<Value> = node.inputs.iter().map(|&input| results[input].clone()).collect();
            let backward = Backward { builder, op: &node.op, operands: &operands, result, gradient };
            for (position, &input) in node.inputs.iter().enumerate() {
                if is_smooth[input] {
                    let share = backward.operand_gradient(position).at(&node.origin)?;
                    accumulate(builder, &mut gradients[input], share)?;
                }
            }
        }
        Ok(sources.iter().map(|&source| gradients[source].as_ref().and_then(Value::tensor).cloned()).collect())
    }
}

/// Adds to a sum that may have no term yet.
fn accumulate(builder: &Builder, sum: &mut Option<Value>, term: Value) -> Result<()> {
    *sum = Some(match sum.take() {
        Some(earlier) => builder.add(earlier, term)?,
        None => term,
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::{Binary, Op, Reduction, Unary, View, Window};
    use crate::random::Random;

    const NUDGE: f64 = 1e-5;

    /// Numbers of 0.3 to 1.7, and of either sign if they `may_be_negative`.
    fn drawn(shape: &[usize], may_be_negative: bool, random: &mut Random) -> Tensor {
        let mut number = || {
            let size = 0.3 + 1.4 * random.share();
            if may_be_negative && random.below(2) == 0 { -size } else { size }
        };
        Tensor::from_f32(shape, &(0..shape.iter().product()).map(|_| number()).collect::<Vec<_>>())
    }

    /// Holds the gradients of a random sum of the results against central differences, which are taken in f64.
    fn check(op: Op, operands: &[Tensor]) {
        let limits = Limits::default();
        let builder = Builder::recording(&limits);
        let inputs: Vec<Value> = operands.iter().map(|tensor| builder.input("x", tensor.ty.clone()).unwrap()).collect();
        let result = builder.apply(op.clone(), &inputs.iter().collect::<Vec<_>>()).unwrap();
        let factors = drawn(result.shape(), true, &mut Random(1));
        let graph = builder.finish(vec![("y".to_owned(), result)]);
        let sources: Vec<NodeId> =
            (0..operands.len()).filter(|&index| operands[index].element() == Element::F32).collect();
        let given = vec![(graph.outputs[0].node, factors.clone())];
        let found = graph.gradients(graph.evaluate_all(operands).unwrap(), given, &sources, &limits).unwrap();

        let wide =
            |tensor: &Tensor| if tensor.element() == Element::F32 { tensor.cast(Element::F64) } else { tensor.clone() };
        let loss = |source: usize, index: usize, nudge: f64| {
            let mut operands: Vec<Tensor> = operands.iter().map(wide).collect();
            operands[source].values_mut::<f64>()[index] += nudge;
            let values: Vec<Value> = operands.into_iter().map(Value::from).collect();
            let result = Builder::evaluating(&limits).apply(op.clone(), &values.iter().collect::<Vec<_>>()).unwrap();
            result.tensor().unwrap().reals().iter().zip(factors.reals()).map(|(a, b)| a * b).sum::<f64>()
        };
        for (&source, gradient) in sources.iter().zip(found) {
            let gradient = gradient.unwrap();
            assert_eq!(gradient.ty, operands[source].ty, "{op:?}");
            for (index, found) in gradient.reals().into_iter().enumerate() {
                let expected = (loss(source, index, NUDGE) - loss(source, index, -NUDGE)) / (2.0 * NUDGE);
                let is_close = (found - expected).abs() <= 2e-4 * expected.abs().max(1.0);
                assert!(is_close, "{op:?}, operand {source}, element {index}: {found} and not {expected}");
            }
        }
    }

    fn check_on(op: Op, shapes: &[&[usize]]) {
        let needs_positive = matches!(op, Op::Unary(Unary::Sqrt | Unary::Log) | Op::Binary(Binary::Pow));
        let random = &mut Random(2);
        check(op, &shapes.iter().map(|shape| drawn(shape, !needs_positive, random)).collect::<Vec<_>>());
    }

    #[test]
    fn elementwise_primitives() {
        use {Binary::*, Unary::*};
        for function in [Neg, Abs, Sqrt, Exp, Log, Erf, Tanh, Sigmoid, Sin, Cos] {
            check_on(Op::Unary(function), &[&[3, 5]]);
        }
        for function in [Add, Sub, Mul, Div, Remainder, Pow, Max, Min] {
            check_on(Op::Binary(function), &[&[2, 1, 4], &[3, 1]]);
            check_on(Op::Binary(function), &[&[6], &[6]]);
        }
        let random = &mut Random(3);
        let condition = Tensor::from_integers(Element::Bool, &[2, 2], &[1, 0, 0, 1]);
        check(Op::Select, &[condition, drawn(&[2], true, random), drawn(&[3, 2, 2], true, random)]);
    }

    #[test]
    fn dequantising() {
        check_on(Op::Dequantise, &[&[2, 3], &[2, 1], &[3]]);
        let levels = Tensor::from_integers(Element::I8, &[2, 2], &[-3, 0, 5, 7]);
        check(Op::Dequantise, &[levels, drawn(&[2], false, &mut Random(6))]);
    }

    #[test]
    fn reductions() {
        for reduction in [Reduction::Sum, Reduction::Product, Reduction::Max, Reduction::Min] {
            check_on(Op::Reduce(reduction, vec![0, 2]), &[&[2, 3, 2]]);
        }
        check(Op::Reduce(Reduction::Product, vec![1]), &[Tensor::from_f32(&[2, 3], &[2.0, 0.0, 3.0, 0.0, 5.0, 0.0])]);
        check_on(Op::CumSum(1), &[&[2, 4, 3]]);
    }

    #[test]
    fn products() {
        for transposed in [[false, false], [false, true], [true, false], [true, true]] {
            let a = if transposed[0] { [3, 2] } else { [2, 3] };
            let b = if transposed[1] { [4, 3] } else { [3, 4] };
            check_on(Op::MatMul { transposed }, &[&[5, a[0], a[1]], &b]);
            check_on(Op::MatMul { transposed }, &[&[2, 1, a[0], a[1]], &[3, b[0], b[1]]]);
        }
    }

    #[test]
    fn windows() {
        let random = &mut Random(4);
        for case in 0..60 {
            let rank = 1 + case % 3;
            let mut each = |least: usize, most: usize| -> Vec<usize> {
                (0..rank).map(|_| least + random.below(most + 1 - least)).collect()
            };
            let kernel = each(1, 3);
            let strides = each(1, 1 + case % 5 / 2);
            let dilations = each(1, 2);
            let pads = each(0, 2).into_iter().zip(each(0, 2)).collect();
            let lengths = each(5, [30, 7, 5][rank - 1]);
            let groups = 1 + case % 2;
            let window = Window { kernel: kernel.clone(), strides, dilations, pads };
            let channels = if rank == 3 { 1 } else { 1 + case % 7 };
            let x = [vec![1 + case % 4 / 2, groups * channels], lengths].concat();
            let weights = [vec![groups * (1 + case / 2 % 5), channels], kernel].concat();
            check_on(Op::Conv { window: window.clone(), groups }, &[&x, &weights]);
            check_on(Op::Pool(Reduction::Sum, window.clone()), &[&x]);
            let unpadded = Window { pads: vec![(0, 0); rank], ..window };
            check_on(Op::Pool([Reduction::Max, Reduction::Min][case % 2], unpadded), &[&x]);
        }
    }

    #[test]
    fn movements() {
        let whole = View::whole(&[2, 3, 4]);
        for view in [whole.permuted(&[1, 2, 0]), whole.sliced(2, 3, 2, -2), View::broadcast(&[2, 3, 4], &[2, 2, 3, 4])]
        {
            check_on(Op::View(view), &[&[2, 3, 4]]);
        }
        check_on(Op::Reshape(vec![4, 3]), &[&[2, 6]]);
        check_on(Op::Concat(1), &[&[2, 1], &[2, 3]]);
        check_on(Op::Pad(vec![(1, 0), (2, 1)]), &[&[2, 3], &[]]);
        let indices = Tensor::from_integers(Element::I64, &[2, 2], &[0, -1, 2, 0]);
        check(Op::Gather(1), &[drawn(&[2, 3], true, &mut Random(5)), indices]);
    }
}
