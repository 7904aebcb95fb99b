//! What it costs to keep an operator in float: its shares of the model's work and of its weights.

use std::collections::HashMap;
use std::iter::Sum;

use crate::calibrate::calibrator::Calibrator;
use crate::error::Result;

/// Shares from 0 to 1.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    /// Of the multiply-adds of all the layers.
    pub work: f64,
    /// Of the weights of all the layers and embedding tables.
    pub weights: f64,
}

impl Sum for Share {
    fn sum<I: Iterator<Item = Self>>(shares: I) -> Self {
        let add = |sum: Self, share: Self| Self { work: sum.work + share.work, weights: sum.weights + share.weights };
        shares.fold(Self::default(), add)
    }
}

/// The size of each operator that has layers or a table.
pub(super) struct OperatorSizes {
    sizes: HashMap<usize, OperatorSize>,
    total: OperatorSize,
}

#[derive(Clone, Copy, Default)]
struct OperatorSize {
    multiply_adds: f64,
    weights: u64,
}

impl OperatorSizes {
    fn add(&mut self, operator: usize, weights: u64, vectors: f64) {
        for size in [self.sizes.entry(operator).or_default(), &mut self.total] {
            size.multiply_adds += weights as f64 * vectors;
            size.weights += weights;
        }
    }

    pub fn weights(&self, operator: usize) -> u64 {
        self.sizes[&operator].weights
    }

    pub fn share(&self, operator: usize) -> Share {
        let size = self.sizes[&operator];
        Share {
            work: size.multiply_adds / self.total.multiply_adds.max(1.0),
            weights: size.weights as f64 / self.total.weights.max(1) as f64,
        }
    }
}

impl Calibrator<'_> {
    pub(super) fn operator_sizes(&self) -> Result<OperatorSizes> {
        let traced = &self.model.traced;
        let mut sizes = OperatorSizes { sizes: HashMap::new(), total: OperatorSize::default() };
        for (layer, vectors) in self.vectors_per_sample()?.into_iter().enumerate() {
            sizes.add(traced.operator_of(layer), self.weights.layers[layer].dense_weights(), vectors);
        }
        for table in traced.tables() {
            sizes.add(table.operator, table.weights as u64, 0.0);
        }
        Ok(sizes)
    }
}
