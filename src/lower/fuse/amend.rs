//! Adds an element-wise primitive to the step that computed its operand, so that it takes no pass over memory.
//!
//! A layer takes it into its epilogue, as a bias, a scale, an addend or a bound. A reduction applies it to each result
//! before that is stored. Either way the step's buffer then holds the new node's value in place of the operand's.

use super::Fuser;
use crate::graph::{Binary, NodeId, Nonzero, Tensor};
use crate::lower::steps::{Access, Bounds, Epilogue, Expression, LayerStep, Term, Work};

/// Once a reduction's result expressions have this many nodes, nothing more is added, so that its code stays short.
const LARGEST_RESULT: usize = 16;
/// With a larger factor in the weights, terms that cancel in their sum could overflow first.
const LARGEST_SCALE: f64 = (1_u64 << 32) as f64;

/// An operand of the current node that is the whole result of a step, and that nothing else reads.
struct SoleResult {
    /// Which of the node's operands it is.
    position: usize,
    step: usize,
    /// Where it lies, over the node's axes.
    access: Access,
}

/// What a layer's result is combined with.
enum SecondOperand {
    /// A constant with one number for each output.
    ByOutput(Vec<f64>),
    /// A tensor that is laid out as y is.
    Alike(Access),
}

impl Fuser<'_> {
    /// The current node's value, if an earlier step could take over its work.
    pub(super) fn amend_earlier_step(&mut self, term: &Term) -> Option<Expression> {
        for position in 0..self.graph.nodes[self.current].inputs.len() {
            let Some(operand) = self.sole_result(position) else { continue };
            let is_amended = match self.steps[operand.step].work {
                Work::Layer(_) => self.amend_layer(&operand, term),
                Work::Sweeps(_) => self.amend_reduction(&operand, term),
            };
            if is_amended {
                self.replace_result(&operand);
                return Some(self.buffers.load(&operand.access));
            }
        }
        None
    }

    /// Notes that an operand's buffer now holds the current node.
    fn replace_result(&mut self, operand: &SoleResult) {
        let results = &mut self.steps[operand.step].results;
        for (node, _) in results.extract_if(.., |(_, access)| access.buffer == operand.access.buffer) {
            self.results.remove(&node);
        }
        results.push((self.current, operand.access.clone()));
        self.results.insert(self.current);
    }

    fn sole_result(&mut self, position: usize) -> Option<SoleResult> {
        let node = &self.graph.nodes[self.current];
        let operand = node.inputs[position];
        let ty = &node.ty;
        if !self.is_sole[operand] || self.graph.nodes[operand].ty.count() != ty.count() {
            return None;
        }
        let access = self.value(operand).as_load()?.with_rank(ty.shape.len());
        let buffer = &self.buffers[access.buffer];
        if buffer.count != ty.count() || buffer.element != ty.element || !access.is_dense(&ty.shape) {
            return None;
        }
        Some(SoleResult { position, step: self.writer(access.buffer)?, access })
    }

    /// Applies `term` to the results of a reduction, if its other operands are numbers. Says whether it did.
    fn amend_reduction(&mut self, operand: &SoleResult, term: &Term) -> bool {
        let node = &self.graph.nodes[self.current];
        let SoleResult { position, step, ref access } = *operand;
        // A reduction finishes its results one at a time, and dividing one takes as long as dividing a whole vector.
        if *term == Term::Binary(Binary::Div) && position == 0 && node.ty.element.is_float() && node.ty.count() > 1 {
            return false;
        }
        let operands: Vec<Expression> = node.inputs.iter().map(|&input| self.value(input)).collect();
        let mut others = (0..operands.len()).filter(|&index| index != position);
        let others_are_numbers = others.all(|index| matches!(operands[index].term, Term::Number(_)));

        let Work::Sweeps(sweeps) = &mut self.steps[step].work else { return false };
        let is_filled_by_map = sweeps.iter().flat_map(|sweep| &sweep.stores).any(|(to, _)| to.buffer == access.buffer);
        let results: Vec<_> = sweeps.iter_mut().flat_map(|sweep| &mut sweep.results).collect();
        let size: usize = results.iter().map(|(_, value)| value.size).sum();
        if !others_are_numbers || is_filled_by_map || results.is_empty() || size >= LARGEST_RESULT {
            return false;
        }
        for (to, value) in results {
            if to.buffer == access.buffer {
                let mut operands = operands.clone();
                operands[position] = value.clone();
                *value = Expression::new(term.clone(), node.ty.element, operands);
            }
        }
        true
    }

    /// Takes `term` into the epilogue of a layer, if an epilogue can express it. Says whether it did.
    fn amend_layer(&mut self, operand: &SoleResult, term: &Term) -> bool {
        let &Term::Binary(function) = term else { return false };
        let other = self.graph.nodes[self.current].inputs[1 - operand.position];
        let Some(other) = self.second_operand(operand, other) else { return false };
        let Work::Layer(layer) = &mut self.steps[operand.step].work else { return false };
        match other {
            SecondOperand::Alike(addend) => function == Binary::Add && take_addend(layer, addend),
            // The epilogue cannot subtract the sums from something.
            SecondOperand::ByOutput(_) if function == Binary::Sub && operand.position == 1 => false,
            SecondOperand::ByOutput(numbers) => take_constant(layer, function, &numbers),
        }
    }

    /// The node `other` as something that the layer which computes `y` could combine its sums with.
    fn second_operand(&mut self, y: &SoleResult, other: NodeId) -> Option<SecondOperand> {
        let shape = self.shape(self.current);
        if let Some(constant) = self.graph.constant(other) {
            let Work::Layer(layer) = &self.steps[y.step].work else { return None };
            return by_output(constant, layer, &y.access, shape).map(SecondOperand::ByOutput);
        }
        let access = self.value(other).as_load()?.with_rank(shape.len());
        // The layer's step will read the addend, so an earlier step must have written it.
        let is_ready = self.writer(access.buffer).is_none_or(|writer| writer < y.step);
        (is_ready && access.strides == y.access.strides).then_some(SecondOperand::Alike(access))
    }
}

/// A constant's number for each of a layer's outputs, if it varies along nothing else and is finite.
///
/// The constant broadcasts to `shape`, over which the layer's result lies at `y`.
fn by_output(constant: &Tensor, layer: &LayerStep, y: &Access, shape: &[usize]) -> Option<Vec<f64>> {
    let order = y.order();
    let shape_in_memory: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
    let constant_shape = if constant.is_uniform() { &[] } else { constant.shape() };
    // Only the strides of this access count, and not its buffer.
    let broadcast = Access::whole(y.buffer, constant_shape).with_rank(shape.len());
    let layer_shape = [layer.batch(), layer.outputs(), layer.positions()];
    let in_layer = broadcast.permuted(&order).reshaped(&shape_in_memory, &layer_shape)?;
    // The constant must not move along the batch or the positions.
    let [0, stride, 0] = in_layer.strides[..] else { return None };
    let elements = constant.reals();
    let numbers: Vec<f64> = (0..layer.outputs()).map(|output| elements[output * stride as usize]).collect();
    numbers.iter().all(|number| number.is_finite()).then_some(numbers)
}

/// Lets a layer add a tensor to its sums, if it can. Says whether it does.
fn take_addend(layer: &mut LayerStep, addend: Access) -> bool {
    let has_room = layer.epilogue.addend.is_none() && layer.epilogue.bounds == Bounds::default();
    let can_add = has_room && !layer.is_integer() && !layer.is_depthwise();
    if can_add {
        layer.epilogue.addend = Some(addend);
    }
    can_add
}

/// Lets a layer combine its result with a number for each output, if it can. Says whether it does.
fn take_constant(layer: &mut LayerStep, function: Binary, numbers: &[f64]) -> bool {
    let is_allowed =
        if layer.is_integer() { function == Binary::Add } else { stays_in_range(layer, function, numbers) };
    if !is_allowed {
        return false;
    }
    let Epilogue { scales, bias, addend, bounds } = &mut layer.epilogue;
    // The bounds come last in an epilogue, so nothing but another bound can follow one.
    let is_linear = *bounds == Bounds::default();
    let is_uniform = numbers.iter().all(|&number| number == numbers[0]);
    match function {
        Binary::Add | Binary::Sub if is_linear => {
            for (bias, &number) in bias.iter_mut().zip(numbers) {
                *bias += if function == Binary::Add { number } else { -number };
            }
        }
        Binary::Mul if is_linear && addend.is_none() => {
            for (output, &factor) in numbers.iter().enumerate() {
                scales[output] *= factor as f32;
                bias[output] *= factor;
            }
        }
        Binary::Max if is_uniform => {
            let bound = numbers[0] as f32;
            bounds.low = Some(bounds.low.unwrap_or(bound).max(bound));
            bounds.high = bounds.high.map(|high| high.max(bound));
        }
        Binary::Min if is_uniform => {
            let bound = numbers[0] as f32;
            bounds.high = Some(bounds.high.unwrap_or(bound).min(bound));
        }
        _ => return false,
    }
    true
}

/// Whether a float layer's weights and bias can take over a sum or a product, and neither overflow nor underflow.
fn stays_in_range(layer: &LayerStep, function: Binary, numbers: &[f64]) -> bool {
    let is_finite = |number: f64| (number as f32).is_finite();
    let Epilogue { scales, bias, .. } = &layer.epilogue;
    let mut biases = bias.iter().zip(numbers);
    match function {
        Binary::Add | Binary::Sub => biases.all(|(bias, number)| is_finite(bias.abs() + number.abs())),
        Binary::Mul => {
            let scales: Vec<f64> =
                scales.iter().zip(numbers).map(|(&scale, number)| f64::from(scale) * number).collect();
            biases.all(|(bias, number)| is_finite(bias * number)) && can_scale(layer, &scales)
        }
        _ => true,
    }
}

/// Whether a layer's weights keep their precision when each output's are multiplied by its scale.
fn can_scale(layer: &LayerStep, scales: &[f64]) -> bool {
    let is_moderate = |&scale: &f64| scale == 0.0 || ((scale as f32).is_normal() && scale.abs() <= LARGEST_SCALE);
    let terms = layer.terms();
    let stays_normal = |weight: Nonzero| {
        let scale = scales[weight.offset / terms];
        scale == 0.0 || (weight.value * scale as f32).is_normal()
    };
    scales.iter().all(is_moderate) && layer.weights.each_nonzero().all(stays_normal)
}
