//! Finds a layer's bias: a constant for each row, which the product adds itself or the operator after it does.

use super::{ProductReader, ResultRows, WeightedProduct, other_input};
use crate::graph::WireId;
use crate::model::layers::signatures::BiasInput;

/// The bias among a product's own inputs.
pub(super) enum OwnBias {
    Absent,
    /// One number for each row.
    Constant(Vec<f32>),
    /// The product adds something that is no constant for each row.
    Computed,
}

impl OwnBias {
    /// The layer's bias. `later_bias` is what follows the product, which counts only if the product adds nothing.
    pub fn or_later(self, later_bias: impl FnOnce() -> Option<Vec<f32>>) -> Option<Vec<f32>> {
        match self {
            Self::Absent => later_bias(),
            Self::Constant(bias) => Some(bias),
            Self::Computed => None,
        }
    }
}

impl ProductReader<'_> {
    /// `factor` times the bias among the product's inputs, as real numbers.
    pub(super) fn own_bias(&self, product: &WeightedProduct<'_>, rows: ResultRows, factor: f64) -> OwnBias {
        let (BiasInput::Real(position) | BiasInput::Levels(position)) = product.signature.bias else {
            return OwnBias::Absent;
        };
        let Some(wire) = product.operator.input(position) else { return OwnBias::Absent };
        let mut bias = self.for_each_row(wire, rows, factor);
        if matches!(product.signature.bias, BiasInput::Levels(_)) {
            bias = bias.and_then(|levels| self.real_bias(product, levels));
        }
        bias.map_or(OwnBias::Computed, OwnBias::Constant)
    }

    /// Multiplies the levels of a bias by the scales of both operands.
    fn real_bias(&self, product: &WeightedProduct<'_>, mut bias: Vec<f32>) -> Option<Vec<f32>> {
        for operand in [product.input, product.weights] {
            let scales = product.operator.input(operand.scale?)?;
            let scales = self.for_each_row(scales, ResultRows::last(bias.len()), 1.0)?;
            for (value, scale) in bias.iter_mut().zip(scales) {
                *value *= scale;
            }
        }
        Some(bias)
    }

    /// The constant for each row that is added to `result`, if an Add is all that reads it.
    pub(super) fn following_add(&self, result: Option<WireId>, rows: ResultRows) -> Option<Vec<f32>> {
        let result = result?;
        let add = self.network.sole_consumer(result).filter(|next| next.kind == "Add")?;
        self.for_each_row(other_input(add, result)?, rows, 1.0)
    }

    /// `factor` times a constant that broadcasts to one number for each row.
    fn for_each_row(&self, wire: WireId, rows: ResultRows, factor: f64) -> Option<Vec<f32>> {
        let values = self.along_rows(wire, rows)?;
        Some(values.iter().cycle().take(rows.count).map(|value| (factor * value) as f32).collect())
    }

    /// The numbers of a constant that has one for all rows, or one for each.
    pub(super) fn along_rows(&self, wire: WireId, rows: ResultRows) -> Option<Vec<f64>> {
        let view = &self.constants.get(wire)?.view;
        let length_at_rows = view.shape.iter().rev().nth(rows.axes_after);
        let runs_along_rows = view.count() == rows.count && length_at_rows == Some(&rows.count);
        (view.count() == 1 || runs_along_rows).then(|| self.constants.numbers(view, self.store))
    }
}
