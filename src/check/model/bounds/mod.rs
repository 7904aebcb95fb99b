//! Interval arithmetic on a graph: for each element, the least and the greatest value that right code may give.
//!
//! Compiled code adds in its own order, fuses products with sums and approximates functions, so it has no single right
//! answer. Each primitive here widens its result by what that may cost, and no more. So integer arithmetic stays exact,
//! a rounded number may go either way only where it is all but halfway, and a small channel is judged by its own size.

mod elementwise;
mod indices;
mod sums;
#[cfg(test)]
mod tests;

use crate::error::{Context, Result, bail};
use crate::graph::{Binary, Graph, Node, Op, Reduction, Tensor};
use crate::matrix::{Element, Real};

const EPSILON: f64 = f32::EPSILON as f64;
const LARGEST_FLOAT: f64 = f32::MAX as f64;
/// Near the smallest normal float, rounding is no longer relative, and compiled code may give 0.
const UNDERFLOW: f64 = 16.0 * f32::MIN_POSITIVE as f64;
/// Longer constants are weights, and it would not pay to look for fractions in them.
const LONGEST_INSPECTED: usize = 4096;

/// The range of each element of a tensor. A NaN at either end means that any value is right.
///
/// Floats keep their type, and so do integers that are all certain. Integers that are in doubt are held as f64.
#[derive(Clone)]
pub(super) struct Bounds {
    pub low: Tensor,
    pub high: Tensor,
    /// Whether `low` and `high` are the same.
    is_point: bool,
    /// Whether no element has a fraction, so that sums and products of small ones are exact.
    is_whole: bool,
    /// The terms of the longest product of floats that led here. Code may start its sum from a number that is added later.
    terms: usize,
}

/// The bounds of a graph's outputs for these exact inputs. It fails only if an index may be out of range.
pub(super) fn enclose(graph: &Graph, inputs: &[Tensor]) -> Result<Vec<Bounds>> {
    let graph = &graph.spelled_out()?;
    let mut results: Vec<Option<Bounds>> = vec![None; graph.nodes.len()];
    for (input, tensor) in graph.inputs.iter().zip(inputs) {
        results[input.node] = Some(Bounds::point(tensor.clone()));
    }
    let mut uses_left = graph.use_counts();
    for (id, node) in graph.nodes.iter().enumerate().filter(|(_, node)| node.op != Op::Input) {
        let operands: Vec<&Bounds> = node.inputs.iter().filter_map(|&input| results[input].as_ref()).collect();
        results[id] = Some(of_node(node, &operands).at(&node.origin)?);
        for &input in &node.inputs {
            uses_left[input] -= 1;
            if uses_left[input] == 0 {
                results[input] = None;
            }
        }
    }
    Ok(graph.outputs.iter().filter_map(|output| results[output.node].clone()).collect())
}

fn of_node(node: &Node, operands: &[&Bounds]) -> Result<Bounds> {
    let is_exact_integer = |operand: &&Bounds| operand.is_point && !operand.low.element().is_float();
    if node.ty.count() == 0 {
        return Ok(Bounds::point(Tensor::zeros(node.ty.clone())));
    }
    if operands.iter().all(is_exact_integer) {
        let tensors: Vec<&Tensor> = operands.iter().map(|operand| &operand.low).collect();
        let point = Bounds::point(node.op.evaluate(&tensors, &node.ty)?);
        return Ok(Bounds { is_whole: point.is_whole || !operands.is_empty(), ..point });
    }
    let element = node.ty.element;
    let reals: Vec<Bounds> = match node.op {
        // These read their first or last operand as it is.
        Op::Select | Op::Gather(_) => Vec::new(),
        _ => operands.iter().map(|operand| operand.as_reals()).collect(),
    };
    let bounds = match (&node.op, &reals[..]) {
        (Op::Select, _) => elementwise::select(operands[0], &operands[1].as_reals(), &operands[2].as_reals())?,
        (&Op::Gather(axis), _) => indices::gather(operands[0], operands[1], axis)?,
        (&Op::ArgReduce(reduction, axis), [x]) => indices::extreme(x, reduction, axis)?,
        (&Op::Unary(function), [x]) => elementwise::unary(function, x)?,
        (&Op::Binary(function), [a, b]) => elementwise::binary(function, a, b)?,
        (Op::Cast(_), [x]) => elementwise::cast(x, element)?,
        (Op::MatMul { .. } | Op::Conv { .. }, [a, b]) => sums::of_products(&node.op, a, b)?,
        (Op::Reduce(Reduction::Sum, _) | Op::Pool(Reduction::Sum, _) | Op::CumSum(_), [x]) => sums::sum(node, x)?,
        (Op::Reduce(Reduction::Product, axes), [x]) => sums::product(x, axes)?,
        // What is left only moves elements, or picks the greatest or the least of them.
        (op, _) => rising(op, &reals.iter().collect::<Vec<_>>())?,
    };
    Ok(if element.is_float() { bounds } else { bounds.as_integers(element) })
}

/// Applies a primitive whose result never falls when an operand rises.
fn rising(op: &Op, operands: &[&Bounds]) -> Result<Bounds> {
    let is_point = operands.iter().all(|operand| operand.is_point);
    let low = op.apply(&operands.iter().map(|operand| &operand.low).collect::<Vec<_>>())?;
    let high = if is_point {
        low.clone()
    } else {
        op.apply(&operands.iter().map(|operand| &operand.high).collect::<Vec<_>>())?
    };
    let is_whole = operands.iter().all(|operand| operand.is_whole);
    let terms = operands.iter().map(|operand| operand.terms).max().unwrap_or(0);
    Ok(Bounds { low, high, is_point, is_whole, terms })
}

/// The least bounds that hold each of these tensors.
fn hull(tensors: &[Tensor]) -> Result<Bounds> {
    let mut bounds = Bounds::between(tensors[0].clone(), tensors[0].clone());
    for tensor in &tensors[1..] {
        bounds.low = Op::Binary(Binary::Min).apply(&[&bounds.low, tensor])?;
        bounds.high = Op::Binary(Binary::Max).apply(&[&bounds.high, tensor])?;
    }
    Ok(Bounds { is_point: tensors.len() == 1, ..bounds })
}

impl Bounds {
    fn between(low: Tensor, high: Tensor) -> Self {
        Self { low, high, is_point: false, is_whole: false, terms: 0 }
    }

    fn point(tensor: Tensor) -> Self {
        let has_no_fraction = || tensor.reals().iter().all(|number| number.fract() == 0.0);
        let is_whole = !tensor.element().is_float() || (tensor.count() <= LONGEST_INSPECTED && has_no_fraction());
        Self { low: tensor.clone(), high: tensor, is_point: true, is_whole, terms: 0 }
    }

    /// Whether right code rounds when it computes with these. It does not if they are integers in doubt.
    fn is_rounded(&self) -> bool {
        self.low.element() == Element::F32
    }

    fn as_reals(&self) -> Self {
        if self.low.element().is_float() {
            return self.clone();
        }
        let tensor = self.low.cast(Element::F64);
        Self { low: tensor.clone(), high: tensor, ..*self }
    }

    /// Drops the fractions. A number that `element` cannot hold may become anything.
    fn as_integers(&self, element: Element) -> Self {
        if !self.low.element().is_float() {
            return self.clone();
        }
        let (least, greatest) = element.range();
        let unknown = if element == Element::Bool { (0.0, 1.0) } else { (f64::NAN, f64::NAN) };
        let wide = Self::between(self.low.cast(Element::F64), self.high.cast(Element::F64));
        let whole = wide.mapped(|low, high| match (low.trunc(), high.trunc()) {
            (low, high) if least <= low && high <= greatest => (low, high),
            _ => unknown,
        });
        let lows = whole.low.values::<f64>();
        if lows == whole.high.values::<f64>() {
            return Self::point(Tensor::from_reals(element, whole.low.shape(), lows));
        }
        Self { is_whole: true, ..whole }
    }

    /// Changes the two ends of each element of bounds that are held as floats.
    fn mapped(&self, change: impl Fn(f64, f64) -> (f64, f64)) -> Self {
        fn in_place<T: Real + bytemuck::Pod>(bounds: &mut Bounds, change: impl Fn(f64, f64) -> (f64, f64)) {
            for (low, high) in bounds.low.values_mut::<T>().iter_mut().zip(bounds.high.values_mut::<T>()) {
                let (new_low, new_high) = change((*low).into(), (*high).into());
                *low = T::from_f64(new_low);
                *high = T::from_f64(new_high);
            }
        }
        let mut bounds = Self { is_point: false, is_whole: false, ..self.clone() };
        match self.low.element() {
            Element::F32 => in_place::<f32>(&mut bounds, change),
            _ => in_place::<f64>(&mut bounds, change),
        }
        bounds
    }

    /// Moves each end outwards by a share of its size, and by `margin`.
    fn widened(&self, share: f64, margin: f64) -> Self {
        if !self.is_rounded() {
            return self.clone();
        }
        self.mapped(|low, high| {
            // A number that overflowed here may stay finite in another order of operations.
            let low = if low == f64::INFINITY { LARGEST_FLOAT } else { low };
            let high = if high == f64::NEG_INFINITY { -LARGEST_FLOAT } else { high };
            (low - share * low.abs() - margin, high + share * high.abs() + margin)
        })
    }

    /// Keeps these entries of an axis.
    pub fn picked(&self, axis: usize, entries: &Tensor) -> Result<Self> {
        indices::gather(self, &Self::point(entries.clone()), axis)
    }

    /// The two ends of each element, in row-major order.
    pub fn ranges(&self) -> impl Iterator<Item = (f64, f64)> {
        self.low.reals().into_iter().zip(self.high.reals())
    }

    /// Fails at the first element that is outside its range. Returns the largest error, as a share of the largest number.
    pub fn require(&self, found: &Tensor) -> Result<f64> {
        if self.is_point && !found.element().is_float() && *found != self.low {
            let pairs = found.integers().into_iter().zip(self.low.integers());
            if let Some((at, (found, right))) = pairs.enumerate().find(|(_, (found, right))| found != right) {
                bail!("the code gives {found} for element {at}, and the source {right}");
            }
        }
        let mut largest_error = 0.0_f64;
        let mut largest_number = UNDERFLOW;
        for (at, ((low, high), number)) in self.ranges().zip(found.reals()).enumerate() {
            let middle = (low + high) / 2.0;
            let is_unknown = low.is_nan() || high.is_nan();
            if !is_unknown && !(low - UNDERFLOW..=high + UNDERFLOW).contains(&number) {
                bail!("the code gives {} for element {at}, and the source {}", number as f32, middle as f32);
            }
            // Where a rounding may go either way, neither way is an error.
            if middle.is_finite() && low < number && number < high {
                largest_error = largest_error.max((number - middle).abs());
            }
            if middle.is_finite() {
                largest_number = largest_number.max(low.abs()).max(high.abs());
            }
        }
        Ok(largest_error / largest_number)
    }
}
