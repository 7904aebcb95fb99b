//! How a quantised model rounds its activations, in a form that a float model can imitate while it runs or trains.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::graph::{Builder, SEEN_THROUGH, Tensor, Unary, Value, WireId};
use crate::matrix::Quantisation;
use crate::model::{QuantisationScheme, RoundingPoint, Traced};

/// The steps between the least and the greatest byte.
pub(super) const STEPS: f32 = u8::MAX as f32;
/// The variance of an error that is uniform over one step.
pub(super) const STEP_VARIANCE: f64 = 1.0 / 12.0;

/// The most of a model that may be rounded, and how.
pub(super) struct Quantising {
    pub candidates: QuantisationScheme,
    pub max_drop: Option<f64>,
    pub may_equalise: bool,
}

/// Where a model is rounded, and to which levels.
pub(super) struct Rounding {
    pub scheme: QuantisationScheme,
    /// The levels of each wire that a product reads.
    levels: Arc<HashMap<WireId, TensorLevels>>,
    pub kept_float: Vec<FloatOperator>,
}

/// An operator that could be rounded, and is not because that would hurt.
pub(super) struct FloatOperator {
    pub operator: usize,
    /// The error that rounding it alone gives the outputs.
    pub damage: f64,
}

/// How one activation becomes unsigned bytes.
pub(super) struct TensorLevels {
    /// What each channel is multiplied by before it is rounded, in a shape that broadcasts to the activation's.
    /// The weights that read it are divided by the same.
    pub factors: Option<Tensor>,
    pub quantisation: Quantisation,
}

impl Quantisation {
    /// The real numbers of the first byte and of the last.
    pub(super) fn ends(self) -> [f32; 2] {
        [0.0, STEPS].map(|level| (level - self.zero_point as f32) * self.scale)
    }
}

impl Rounding {
    /// Rounds `operators`, which are in the order of the graph.
    pub fn new(traced: &Traced<'_>, operators: &[usize], levels: Arc<HashMap<WireId, TensorLevels>>) -> Self {
        let scheme = traced.scheme(operators, |wire| levels[&wire].factors.is_some());
        Self { scheme, levels, kept_float: Vec::new() }
    }

    /// The same rounding for only some of the operators.
    pub fn of_only(&self, traced: &Traced<'_>, is_rounded: impl Fn(usize) -> bool) -> Self {
        let mut operators = self.scheme.operators();
        operators.retain(|&operator| is_rounded(operator));
        Self::new(traced, &operators, self.levels.clone())
    }

    pub fn levels_of(&self, point: &RoundingPoint) -> &TensorLevels {
        &self.levels[&point.observed]
    }

    /// The levels with which an operator reads a wire, if it reads it rounded.
    pub fn levels_read(&self, operator: usize, wire: WireId) -> Option<&TensorLevels> {
        let point = self.scheme.points.iter().find(|point| point.wire == wire && point.readers.contains(&operator))?;
        Some(self.levels_of(point))
    }
}

impl TensorLevels {
    /// Rounds an activation as the quantised model will. A gradient passes straight through the rounding.
    pub fn round(&self, builder: &Builder, x: &Value) -> Result<Value> {
        builder.set_origin(|| SEEN_THROUGH.into());
        let equalised = match &self.factors {
            Some(factors) => builder.mul(x, builder.constant(factors.clone()))?,
            None => x.clone(),
        };
        let [low, high] = self.quantisation.ends().map(f64::from);
        let scale = f64::from(self.quantisation.scale);
        let held = builder.min(&builder.max(&equalised, low)?, high)?;
        builder.mul(&builder.unary(Unary::Round, &builder.mul(&held, scale.recip())?)?, scale)
    }
}
