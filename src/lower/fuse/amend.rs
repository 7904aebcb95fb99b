//! Adds an element-wise primitive to the step that computed its operand.

use super::Fuser;
use crate::graph::{Binary, NodeId};
use crate::lower::steps::{Access, Bounds, Expression, LayerStep, Term, Work};

/// A reduction's result is few elements, but the code for it should stay short too.
const LARGEST_RESULT: usize = 16;
/// With a larger factor in the weights, terms that cancel in their sum could overflow first.
const LARGEST_SCALE: f64 = (1_u64 << 32) as f64;

/// What is known of the other operand, in the layer's own axes.
enum Other {
    ByOutput(Vec<f64>),
    /// Laid out as y is.
    Alike(Access),
}

/// Whether a layer's weights and bias can take over a sum or a product, and neither overflow nor underflow.
fn stays_in_range(layer: &LayerStep, function: Binary, numbers: &[f64]) -> bool {
    if layer.is_integer() {
        return true;
    }
    let is_finite = |number: f64| (number as f32).is_finite();
    let rows = layer.weights.values::<f32>().chunks(layer.weights.count() / layer.outputs());
    rows.zip(numbers).enumerate().all(|(output, (weights, &number))| {
        let bias = layer.epilogue.bias[output];
        match function {
            Binary::Add | Binary::Sub => is_finite(bias.abs() + number.abs()),
            Binary::Mul => {
                let scale = f64::from(layer.epilogue.scales[output]) * number;
                is_finite(bias * number) && can_scale(weights, scale)
            }
            _ => true,
        }
    })
}

fn can_scale(weights: &[f32], scale: f64) -> bool {
    let keeps_its_bits = |&weight: &f32| weight == 0.0 || (weight * scale as f32).is_normal();
    scale == 0.0 || ((scale as f32).is_normal() && scale.abs() <= LARGEST_SCALE && weights.iter().all(keeps_its_bits))
}

impl Fuser<'_> {
    /// The current node's value, if an earlier step could take over its work.
    pub(super) fn amend_earlier_step(&mut self, term: &Term) -> Option<Expression> {
        let node = &self.graph.nodes[self.current];
        for position in 0..node.inputs.len() {
            let Some((step, access)) = self.sole_result(node.inputs[position]) else { continue };
            let is_amended = match self.steps[step].work {
                Work::Layer(_) => self.amend_layer(step, &access, term, position).is_some(),
                Work::Sweeps(_) => self.amend_reduction(step, &access, term, position).is_some(),
            };
            if is_amended {
                let results = &mut self.steps[step].results;
                results.retain(|(_, earlier)| earlier.buffer != access.buffer);
                results.push((self.current, access.clone()));
                return Some(self.buffers.load(&access));
            }
        }
        None
    }

    /// The step whose whole result this operand is, if nothing else reads that.
    fn sole_result(&mut self, operand: NodeId) -> Option<(usize, Access)> {
        let ty = &self.graph.nodes[self.current].ty;
        if !self.is_sole[operand] || self.graph.nodes[operand].ty.count() != ty.count() {
            return None;
        }
        let access = self.value(operand).as_load()?.with_rank(ty.shape.len());
        let buffer = &self.buffers[access.buffer];
        let is_whole = buffer.count == ty.count() && buffer.element == ty.element && access.is_dense(&ty.shape);
        Some((self.writer(access.buffer).filter(|_| is_whole)?, access))
    }

    fn amend_reduction(&mut self, step: usize, access: &Access, term: &Term, position: usize) -> Option<()> {
        let node = &self.graph.nodes[self.current];
        // A reduction finishes its results one at a time, and dividing one takes as long as dividing a whole vector.
        if *term == Term::Binary(Binary::Div) && position == 0 && node.ty.element.is_float() && node.ty.count() > 1 {
            return None;
        }
        let operands: Vec<Expression> = node.inputs.iter().map(|&input| self.value(input)).collect();
        let is_number = |index: usize| index == position || matches!(operands[index].term, Term::Number(_));
        let Work::Sweeps(sweeps) = &mut self.steps[step].work else { return None };
        let is_stored = sweeps.iter().flat_map(|sweep| &sweep.stores).any(|(to, _)| to.buffer == access.buffer);
        let mut results: Vec<_> = sweeps.iter_mut().flat_map(|sweep| &mut sweep.results).collect();
        let is_short =
            !results.is_empty() && results.iter().map(|(_, value)| value.size).sum::<usize>() < LARGEST_RESULT;
        if is_stored || !is_short || !(0..operands.len()).all(is_number) {
            return None;
        }
        for (_, value) in results.iter_mut().filter(|(to, _)| to.buffer == access.buffer) {
            let mut operands = operands.clone();
            operands[position] = value.clone();
            *value = Expression::new(term.clone(), node.ty.element, operands);
        }
        Some(())
    }

    fn amend_layer(&mut self, step: usize, access: &Access, term: &Term, position: usize) -> Option<()> {
        let &Term::Binary(function) = term else { return None };
        let other = self.other_operand(step, access, self.graph.nodes[self.current].inputs[1 - position])?;
        let Work::Layer(layer) = &mut self.steps[step].work else { return None };
        if layer.is_integer() && !(function == Binary::Add && matches!(other, Other::ByOutput(_))) {
            return None;
        }
        if matches!(&other, Other::ByOutput(numbers) if !stays_in_range(layer, function, numbers)) {
            return None;
        }
        let is_depthwise = layer.is_depthwise();
        let epilogue = &mut layer.epilogue;
        let is_linear = epilogue.bounds == Bounds::default();
        match (function, other) {
            (Binary::Add, Other::Alike(addend)) if is_linear && epilogue.addend.is_none() && !is_depthwise => {
                epilogue.addend = Some(addend);
            }
            (Binary::Add | Binary::Sub, Other::ByOutput(more))
                if is_linear && (function == Binary::Add || position == 0) =>
            {
                for (bias, more) in epilogue.bias.iter_mut().zip(more) {
                    *bias += if function == Binary::Add { more } else { -more };
                }
            }
            (Binary::Mul, Other::ByOutput(factors)) if is_linear && epilogue.addend.is_none() => {
                for (output, factor) in factors.into_iter().enumerate() {
                    epilogue.scales[output] *= factor as f32;
                    epilogue.bias[output] *= factor;
                }
            }
            (Binary::Max | Binary::Min, Other::ByOutput(bounds)) if bounds.iter().all(|&bound| bound == bounds[0]) => {
                let Bounds { low, high } = &mut epilogue.bounds;
                let bound = bounds[0] as f32;
                if function == Binary::Max {
                    *low = Some(low.map_or(bound, |low| low.max(bound)));
                    *high = high.map(|high| high.max(bound));
                } else {
                    *high = Some(high.map_or(bound, |high| high.min(bound)));
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn other_operand(&mut self, step: usize, y: &Access, other: NodeId) -> Option<Other> {
        let shape = self.shape(self.current);
        let Some(constant) = self.graph.constant(other) else {
            let access = self.value(other).as_load()?.with_rank(shape.len());
            let Work::Layer(layer) = &self.steps[step].work else { return None };
            return (access.strides == y.strides && self.is_ready_before(step, &access, layer))
                .then_some(Other::Alike(access));
        };
        let Work::Layer(layer) = &self.steps[step].work else { return None };
        let order = y.order();
        let outputs = layer.outputs();
        let in_memory: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
        let whole = Access::whole(y.buffer, if constant.is_uniform() { &[] } else { constant.shape() });
        let own = whole.with_rank(shape.len()).permuted(&order);
        let own = own.reshaped(&in_memory, &[layer.shape[0], outputs, layer.positions()])?;
        let [0, stride, 0] = own.strides[..] else { return None };
        let numbers = constant.reals();
        let numbers: Vec<f64> = (0..outputs).map(|output| numbers[output * stride as usize]).collect();
        numbers.iter().all(|number| number.is_finite()).then_some(Other::ByOutput(numbers))
    }

    fn is_ready_before(&self, step: usize, addend: &Access, layer: &LayerStep) -> bool {
        addend.buffer != layer.y && self.writer(addend.buffer).is_none_or(|writer| writer < step)
    }
}
