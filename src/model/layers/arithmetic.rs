//! Follows weights through the arithmetic that keeps a zero: masks, factors, clamps and rounding.

use std::sync::Arc;

use super::constants::{Constant, Constants, cast};
use crate::graph::operators::axis;
use crate::graph::{Network, Operator};
use crate::io::store::{Conversion, Parameter, Store, StoredView};
use crate::matrix::Dtype;

pub(super) struct Arithmetic<'a> {
    pub network: &'a Network,
    pub constants: &'a Constants,
    pub store: &'a Store,
    pub operator: &'a Operator,
}

impl Arithmetic<'_> {
    /// The node's result, and the input that it comes from.
    pub fn follow(&self) -> Option<(Constant, usize)> {
        let kind = self.operator.kind.as_str();
        let position = match kind {
            "Mul" => usize::from(self.is_factor(&self.input(0)?.view, &self.input(1)?.view)),
            "Where" if self.is_zero(2) => 1,
            "Where" if self.is_zero(1) => 2,
            _ => 0,
        };
        let source = self.input(position)?;
        let result = match kind {
            "CastLike" => self.cast_like(source)?,
            "Gather" => self.picked(source)?,
            // This is how exporters state a narrow range, or fewer bits than the levels' type has.
            "Clip" if !source.is_float() => Constant { view: source.view.then(&Arc::new(self.clamp()?))?, ..*source },
            _ if source.is_float() => {
                let view = source.view.then(&Arc::new(self.step(&source.view, position)?))?;
                // An f32 is rounded as its layer is loaded.
                let view = match source.declared.dtype()? {
                    narrow @ (Dtype::F16 | Dtype::Bf16) => view.then(&Arc::new(Conversion::Round(narrow)))?,
                    _ => view,
                };
                Constant { view, ..*source }
            }
            _ => return None,
        };
        Some((result, position))
    }

    fn input(&self, position: usize) -> Option<&Constant> {
        self.constants.input(self.operator, position)
    }

    /// `view` is input `position`.
    fn step(&self, view: &StoredView, position: usize) -> Option<Conversion> {
        let factor = |at, convert| self.broadcast(at, view, convert).map(Conversion::Scale);
        match self.operator.kind.as_str() {
            "Mul" => factor(1 - position, |value| value),
            "Div" => factor(1, f64::recip),
            "Where" if position == 1 => factor(0, |flag| f64::from(flag != 0.0)),
            "Where" => factor(0, |flag| f64::from(flag == 0.0)),
            "Neg" => Some(Conversion::Scale(Parameter::constant(-1.0))),
            // Levels less their zero point, as some exporters write DequantizeLinear.
            "Sub" if view.tensors().into_iter().all(|tensor| !self.store.tensors[tensor].dtype.is_float()) => {
                let zero_point = self.broadcast(1, view, |value| value)?;
                Some(Conversion::Dequantise { scale: Parameter::constant(1.0), zero_point })
            }
            "Relu" => Some(Conversion::Clamp { lowest: 0.0, highest: f64::INFINITY }),
            "Clip" => {
                self.clamp().filter(|clamp| matches!(clamp, Conversion::Clamp { lowest: ..=0.0, highest: 0.0.. }))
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

    /// Whether a branch of a Where is zeros, which broadcast to the other branch.
    fn is_zero(&self, position: usize) -> bool {
        let Some((zeros, other)) = self.input(position).zip(self.input(3 - position)) else { return false };
        padded_shape(&zeros.view, &other.view).is_some() && zeros.view.each_value(self.store).all(|value| value == 0.0)
    }

    /// An input's numbers, converted and tied to the elements of `view`. Zero times infinity would not be zero.
    fn broadcast(&self, position: usize, view: &StoredView, convert: fn(f64) -> f64) -> Option<Parameter> {
        let source = &self.input(position)?.view;
        let shape = padded_shape(source, view)?;
        let values: Vec<f64> = self.constants.numbers(source, self.store).into_iter().map(convert).collect();
        let values = Some(values).filter(|values| values.iter().all(|value| value.is_finite()))?;
        view.parameter(values, &shape, &vec![1; view.rank()], self.store)
    }

    fn clamp(&self) -> Option<Conversion> {
        let lowest = self.bound(1, f64::NEG_INFINITY)?;
        let highest = self.bound(2, f64::INFINITY)?;
        (lowest <= highest).then_some(Conversion::Clamp { lowest, highest })
    }

    fn bound(&self, position: usize, default: f64) -> Option<f64> {
        match self.operator.input(position) {
            None => Some(default),
            Some(_) => self.input(position).filter(|bound| bound.view.count() == 1)?.view.each_value(self.store).next(),
        }
    }

    /// The type of an activation is not known without running the graph, and then the weights are taken as stored.
    fn cast_like(&self, source: &Constant) -> Option<Constant> {
        let like = self.operator.input(1)?;
        let declared = self.constants.get(like).map_or(self.network.wires[like].declared, |like| like.declared);
        match declared.dtype() {
            Some(_) => cast(source, declared),
            None => Some(source.clone()),
        }
    }

    /// One matrix of a stack.
    fn picked(&self, source: &Constant) -> Option<Constant> {
        let view = &source.view;
        let along = axis(self.operator.integer("axis", 0), view.rank()).ok().filter(|_| view.rank() > 2)?;
        let index = self.input(1).filter(|index| index.view.rank() == 0)?.view.each_value(self.store).next()?;
        let length = view.shape[along] as f64;
        let index = Some(index).filter(|index| (-length..length).contains(index))?.rem_euclid(length) as usize;
        let view = view.sliced(along, index, 1, 1).permuted((0..view.rank()).filter(|&other| other != along));
        Some(Constant { view, ..*source })
    }
}

/// The shape of `source` in the rank of `view`, if it broadcasts to that.
fn padded_shape(source: &StoredView, view: &StoredView) -> Option<Vec<usize>> {
    let shape = [&vec![1; view.rank().checked_sub(source.rank())?][..], &source.shape].concat();
    shape.iter().zip(&view.shape).all(|(&own, &length)| own == 1 || own == length).then_some(shape)
}
