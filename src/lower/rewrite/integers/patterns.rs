//! Recognises the primitives that QuantizeLinear and DequantizeLinear are lowered to.

use crate::graph::{Binary, Graph, NodeId, Op, Tensor, Unary};
use crate::matrix::Element;

pub(super) fn is_byte(element: Element) -> bool {
    matches!(element, Element::I8 | Element::U8)
}

pub(super) fn operands(graph: &Graph, id: NodeId, function: Binary) -> Option<[NodeId; 2]> {
    let node = &graph.nodes[id];
    node.inputs[..].try_into().ok().filter(|_| node.op == Op::Binary(function) && node.ty.element == Element::F32)
}

/// The value of a constant of one float.
pub(super) fn number(graph: &Graph, id: NodeId) -> Option<f32> {
    let tensor = graph.constant(id).filter(|tensor| tensor.shape().is_empty() && tensor.element() == Element::F32)?;
    Some(tensor.values::<f32>()[0])
}

/// The bytes and the zero point of a node that is the one less the other, as floats.
pub(super) fn centring(graph: &Graph, id: NodeId) -> Option<(NodeId, Option<NodeId>)> {
    let (wide, zero) = operands(graph, id, Binary::Sub).map_or((id, None), |[wide, zero]| (wide, Some(zero)));
    let (Op::Cast(Element::F32), &[bytes]) = (&graph.nodes[wide].op, &graph.nodes[wide].inputs[..]) else {
        return None;
    };
    is_byte(graph.nodes[bytes].ty.element).then_some((bytes, zero))
}

/// A bound on the size of a node's integers, if they are constants, or bytes less a zero point.
fn largest_level(graph: &Graph, id: NodeId) -> Option<f64> {
    let range = |id: NodeId| match (&graph.nodes[id].op, &graph.nodes[id].inputs[..]) {
        (Op::Constant(tensor), _) if tensor.element() == Element::I32 => {
            let levels = tensor.values::<i32>();
            Some((f64::from(*levels.iter().min()?), f64::from(*levels.iter().max()?)))
        }
        (Op::Cast(_), &[bytes]) if is_byte(graph.nodes[bytes].ty.element) => {
            Some(graph.nodes[bytes].ty.element.range())
        }
        _ => None,
    };
    let ((least, greatest), (least_zero, greatest_zero)) = match (&graph.nodes[id].op, &graph.nodes[id].inputs[..]) {
        (Op::Binary(Binary::Sub), &[wide, zero]) => (range(wide)?, range(zero)?),
        _ => (range(id)?, (0.0, 0.0)),
    };
    Some((greatest - least_zero).max(greatest_zero - least))
}

/// A bound on the size of the sums, if the node is a product of such integers.
pub(super) fn largest_sum(graph: &Graph, id: NodeId) -> Option<f64> {
    let &[a, b] = &graph.nodes[id].inputs[..] else { return None };
    let shape = &graph.nodes[b].ty.shape;
    let terms = match graph.nodes[id].op {
        Op::Conv { .. } => shape[1..].iter().product(),
        Op::MatMul { transposed } => shape[shape.len() - 2 + usize::from(transposed[1])],
        _ => return None,
    };
    Some(terms as f64 * largest_level(graph, a)? * largest_level(graph, b)?)
}

/// The entries of an axis, if the floats do not differ along any other.
pub(super) fn along(tensor: &Tensor, axis: usize) -> Option<Tensor> {
    let numbers = tensor.values::<f32>();
    let length = tensor.shape()[axis];
    let run: usize = tensor.shape()[axis + 1..].iter().product();
    let entries: Vec<f32> = numbers.iter().step_by(run).take(length).copied().collect();
    let agrees = |(index, own): (usize, &[f32])| own.iter().all(|&number| number == entries[index % length]);
    numbers.chunks(run).enumerate().all(agrees).then(|| Tensor::from_f32(&[length], &entries))
}

/// `(bytes - zero) * scale`, with one zero point and one scale.
#[derive(Clone, Copy)]
pub(super) struct Levels {
    pub bytes: NodeId,
    pub zero: Option<NodeId>,
    pub scale: NodeId,
}

impl Levels {
    pub fn of(graph: &Graph, id: NodeId) -> Option<Self> {
        let [centred, scale] = operands(graph, id, Binary::Mul)?;
        let (bytes, zero) = centring(graph, centred)?;
        let (least, greatest) = graph.nodes[bytes].ty.element.range();
        // A model may also take a mean such as 127.5 from an image's bytes, and that is no zero point.
        let is_level = |zero: NodeId| match number(graph, zero) {
            Some(zero) => zero.fract() == 0.0 && (least..=greatest).contains(&zero.into()),
            None => centring(graph, zero).is_some_and(|(own, inner)| {
                inner.is_none() && graph.nodes[own].ty.element == graph.nodes[bytes].ty.element
            }),
        };
        let are_scalars = zero.iter().chain([&scale]).all(|&id| graph.nodes[id].ty.shape.is_empty());
        (are_scalars && zero.is_none_or(is_level)).then_some(Self { bytes, zero, scale })
    }
}

/// `min(max(round(x / scale) + zero, low), high)`
pub(super) struct Rounding {
    pub x: NodeId,
    pub scale: NodeId,
    pub zero: Option<NodeId>,
    pub low: f32,
    pub high: f32,
}

impl Rounding {
    pub fn of(graph: &Graph, id: NodeId) -> Option<Self> {
        let [raised, high] = operands(graph, id, Binary::Min)?;
        let [shifted, low] = operands(graph, raised, Binary::Max)?;
        let (rounded, zero) = operands(graph, shifted, Binary::Add).map_or((shifted, None), |[a, b]| (a, Some(b)));
        let (Op::Unary(Unary::Round), &[ratio]) = (&graph.nodes[rounded].op, &graph.nodes[rounded].inputs[..]) else {
            return None;
        };
        let [x, scale] = operands(graph, ratio, Binary::Div)?;
        let has_reciprocal = number(graph, scale).is_none_or(|scale| scale > 0.0 && scale.recip().is_normal());
        // A lone number, such as a zero point that the model computes, gains nothing and must stay exact.
        let pays = graph.nodes[scale].ty.shape.is_empty() && graph.nodes[x].ty.count() > 1;
        (has_reciprocal && pays).then_some(Self {
            x,
            scale,
            zero,
            low: number(graph, low)?,
            high: number(graph, high)?,
        })
    }

    fn zero_number(graph: &Graph, zero: Option<NodeId>) -> Option<f32> {
        zero.map_or(Some(0.0), |zero| number(graph, zero))
    }

    /// Whether it gives back the very bytes that `levels` makes real.
    pub fn undoes(&self, graph: &Graph, levels: &Levels, element: Element) -> bool {
        let own = number(graph, self.scale).zip(Self::zero_number(graph, self.zero));
        let other = number(graph, levels.scale).zip(Self::zero_number(graph, levels.zero));
        let is_whole_range = (self.low.into(), self.high.into()) == element.range();
        own.is_some() && own == other && is_whole_range && graph.nodes[levels.bytes].ty.element == element
    }

    /// Rounding keeps the order of numbers, so a Relu or a Clip before it only narrows its bounds.
    pub fn absorb_bounds(&mut self, graph: &Graph) {
        let Some((scale, zero)) = number(graph, self.scale).zip(Self::zero_number(graph, self.zero)) else { return };
        let bounded = |id, function| {
            let [x, bound] = operands(graph, id, function)?;
            Some((x, (number(graph, bound).filter(|bound| !bound.is_nan())? / scale).round_ties_even() + zero))
        };
        if let Some((x, high)) = bounded(self.x, Binary::Min) {
            self.x = x;
            self.high = high.min(self.high).max(self.low);
        }
        if let Some((x, low)) = bounded(self.x, Binary::Max) {
            self.x = x;
            self.low = low.max(self.low).min(self.high);
        }
    }
}
