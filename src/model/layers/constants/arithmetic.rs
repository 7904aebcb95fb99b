//! Follows weights through the arithmetic that keeps a zero: masks, factors, clamps and rounding.
//!
//! Models that were pruned or quantised during training are often exported with such operators still on their weights.
//! As long as a stored zero comes out as zero, the weights can be pruned in the file.

use super::{Constant, Follower, converted};
use crate::graph::operators::axis;
use crate::io::store::{Conversion, ElementTable, StoredView};
use crate::matrix::{Dtype, Quantisation};

/// The inputs of a Where.
const CONDITION: usize = 0;
const IF_TRUE: usize = 1;
const IF_FALSE: usize = 2;

impl Follower<'_> {
    /// The operator's result, and the input that holds the weights which it is made from.
    pub(super) fn arithmetic(&self) -> Option<(Constant, usize)> {
        let kind = self.operator.kind.as_str();
        let position = match kind {
            "Mul" => usize::from(self.is_factor(&self.input(0)?.view, &self.input(1)?.view)),
            "Where" if self.is_zeros_for(IF_FALSE, IF_TRUE) => IF_TRUE,
            "Where" if self.is_zeros_for(IF_TRUE, IF_FALSE) => IF_FALSE,
            _ => 0,
        };
        let source = self.input(position)?;
        let result = match kind {
            "CastLike" => self.cast_like(source)?,
            "Gather" => source.with_view(self.picked(&source.view)?),
            // This is how exporters state a narrow range, or fewer bits than the levels' type has.
            "Clip" if !source.is_float() => source.with_view(converted(&source.view, self.clamp()?)?),
            _ if source.is_float() => {
                let exact = converted(&source.view, self.conversion(&source.view, position)?)?;
                // An f32 needs no rounding here, since that happens as its layer is loaded.
                source.with_view(match source.declared.dtype()? {
                    narrow @ (Dtype::F16 | Dtype::Bf16) => converted(&exact, Conversion::Round(narrow))?,
                    _ => exact,
                })
            }
            _ => return None,
        };
        Some((result, position))
    }

    /// What the operator does to each element of `view`, which is its input `position`.
    fn conversion(&self, view: &StoredView, position: usize) -> Option<Conversion> {
        let factor = |input, convert| self.broadcast(input, view, convert).map(Conversion::Scale);
        match self.operator.kind.as_str() {
            "Mul" => factor(1 - position, |value| value),
            "Div" => factor(1, f64::recip),
            "Where" if position == IF_TRUE => factor(CONDITION, |flag| f64::from(flag != 0.0)),
            "Where" => factor(CONDITION, |flag| f64::from(flag == 0.0)),
            "Neg" => Some(Conversion::Scale(ElementTable::constant(-1.0))),
            // Some exporters write DequantizeLinear as levels less their zero point.
            "Sub" if view.tensors().into_iter().all(|slot| !self.store.tensors[slot].dtype.is_float()) => {
                let zero_point = self.broadcast(1, view, |value| value)?;
                Some(Conversion::Dequantise(Quantisation { scale: ElementTable::constant(1.0), zero_point }))
            }
            "Relu" => Some(Conversion::Clamp { lowest: 0.0, highest: f64::INFINITY }),
            "Clip" => {
                let clamp = self.clamp()?;
                let keeps_zero = matches!(clamp, Conversion::Clamp { lowest: ..=0.0, highest: 0.0.. });
                keeps_zero.then_some(clamp)
            }
            "Abs" => Some(Conversion::Abs),
            "Tanh" => Some(Conversion::Tanh),
            "Sign" => Some(Conversion::Sign),
            "Round" => Some(Conversion::Whole),
            _ => None,
        }
    }

    /// Whether `first` scales or masks `second`, and not the other way round.
    fn is_factor(&self, first: &StoredView, second: &StoredView) -> bool {
        let is_mask = |view: &StoredView| view.each_value(self.store).all(|value| value == 0.0 || value == 1.0);
        first.count() < second.count() || (first.count() == second.count() && is_mask(first) && !is_mask(second))
    }

    /// Whether the input `zeros` is all zeros, and broadcasts to the input `other`.
    fn is_zeros_for(&self, zeros: usize, other: usize) -> bool {
        let (Some(zeros), Some(other)) = (self.input(zeros), self.input(other)) else { return false };
        padded_shape(&zeros.view, &other.view).is_some() && zeros.view.each_value(self.store).all(|value| value == 0.0)
    }

    /// An input's numbers, converted and tied to the elements of `view`.
    fn broadcast(&self, position: usize, view: &StoredView, convert: fn(f64) -> f64) -> Option<ElementTable> {
        let source = &self.input(position)?.view;
        let shape = padded_shape(source, view)?;
        let values: Vec<f64> = self.constants.numbers(source, self.store).into_iter().map(convert).collect();
        // Zero times infinity would not be zero.
        if !values.iter().all(|value| value.is_finite()) {
            return None;
        }
        view.parameter(values, &shape, &vec![1; view.rank()], self.store)
    }

    /// What a Clip does.
    fn clamp(&self) -> Option<Conversion> {
        let bound = |position: usize, default: f64| match self.operator.input(position) {
            Some(wire) => self.constants.scalar(wire, self.store),
            None => Some(default),
        };
        let lowest = bound(1, f64::NEG_INFINITY)?;
        let highest = bound(2, f64::INFINITY)?;
        (lowest <= highest).then_some(Conversion::Clamp { lowest, highest })
    }

    /// The result of a CastLike.
    fn cast_like(&self, source: &Constant) -> Option<Constant> {
        let like = self.operator.input(1)?;
        let declared = self.constants.get(like).map_or(self.network.wires[like].declared, |like| like.declared);
        match declared.dtype() {
            Some(_) => source.cast(declared),
            // The type of an activation is not known without running the graph, so the weights are taken as stored.
            None => Some(source.clone()),
        }
    }

    /// The result of a Gather that picks one matrix of a stack.
    fn picked(&self, view: &StoredView) -> Option<StoredView> {
        let along = axis(self.operator.integer("axis", 0), view.rank()).ok()?;
        let index = &self.input(1)?.view;
        if view.rank() <= 2 || index.rank() != 0 {
            return None;
        }
        let index = index.each_value(self.store).next()?;
        let length = view.shape[along] as f64;
        if !(-length..length).contains(&index) {
            return None;
        }
        let entry = view.sliced(along, index.rem_euclid(length) as usize, 1, 1);
        Some(entry.permuted((0..view.rank()).filter(|&other| other != along)))
    }
}

/// The shape of `source` in the rank of `view`, if it broadcasts to that.
fn padded_shape(source: &StoredView, view: &StoredView) -> Option<Vec<usize>> {
    let mut shape = vec![1; view.rank().checked_sub(source.rank())?];
    shape.extend(&source.shape);
    let broadcasts = shape.iter().zip(&view.shape).all(|(&length, &target)| length == 1 || length == target);
    broadcasts.then_some(shape)
}
