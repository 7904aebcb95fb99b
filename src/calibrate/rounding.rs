//! How a quantised model rounds its activations, in a form that a float model can imitate while it runs or trains.

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::graph::{Builder, SEEN_THROUGH, Tensor, Unary, Value, WireId};
use crate::matrix::{Element, Quantisation};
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
    /// Whether no floats may stay, so that what 8 bits hurt gets 16.
    pub is_integers_only: bool,
}

/// Where a model is rounded, and to which levels.
pub(super) struct Rounding {
    pub scheme: QuantisationScheme,
    /// The levels of each wire that a product reads, and of each other one that is rounded.
    levels: Arc<HashMap<WireId, TensorLevels>>,
    pub kept_float: Vec<FloatOperator>,
    /// What has 16 bits, if no floats may stay.
    pub widened: Option<Vec<WidePart>>,
}

/// A part of a model that may have either 8 bits or 16.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Part {
    /// The activations that have the range of this wire.
    Tensor(WireId),
    /// The weights of this operator.
    Weights(usize),
}

/// A part that has 16 bits.
#[derive(Clone, Copy)]
pub(super) struct WidePart {
    pub part: Part,
    /// The error that 8 bits for it alone give the outputs. `None` if the samples do not show its range.
    pub damage: Option<f64>,
}

/// An operator that could be rounded, and is not because that would hurt.
pub(super) struct FloatOperator {
    pub operator: usize,
    /// The error that rounding it alone gives the outputs.
    pub damage: f64,
}

/// How one activation becomes integers.
#[derive(Clone)]
pub(super) struct TensorLevels {
    /// What each channel is multiplied by before it is rounded, in a shape that broadcasts to the activation's.
    /// The weights that read it are divided by the same.
    pub factors: Option<Tensor>,
    pub element: Element,
    pub quantisation: Quantisation,
}

impl Quantisation {
    /// The real numbers of the least integer of a type, and of the greatest.
    pub(super) fn ends(self, element: Element) -> [f32; 2] {
        <[f64; 2]>::from(element.range()).map(|level| (level as f32 - self.zero_point as f32) * self.scale)
    }
}

impl Rounding {
    /// Rounds `operators`, which are in the order of the graph.
    pub fn new(traced: &Traced<'_>, operators: &[usize], levels: Arc<HashMap<WireId, TensorLevels>>) -> Self {
        let scheme = traced.scheme(operators, |wire| levels[&wire].factors.is_some());
        Self { scheme, levels, kept_float: Vec::new(), widened: None }
    }

    /// Rounds the points of `scheme`, each to the levels that `levels_of` gives for the wire whose range it has.
    pub fn of_points<'a>(scheme: QuantisationScheme, levels_of: impl Fn(WireId) -> &'a TensorLevels) -> Self {
        let mut levels = HashMap::new();
        for point in &scheme.points {
            levels.extend([point.wire, point.observed].map(|wire| (wire, levels_of(point.observed).clone())));
        }
        Self { scheme, levels: Arc::new(levels), kept_float: Vec::new(), widened: None }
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

    /// The type that the weights of a product are rounded to.
    pub fn weight_type(&self, operator: usize) -> Element {
        let is_wide = self.widened.iter().flatten().any(|wide| wide.part == Part::Weights(operator));
        if is_wide { Element::I16 } else { Element::I8 }
    }

    /// The levels with which the caller gets an output, if it is rounded.
    pub fn levels_of_output(&self, wire: WireId) -> Option<&TensorLevels> {
        Some(self.levels_of(self.scheme.points.iter().find(|point| point.wire == wire && point.is_output)?))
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
        let [low, high] = self.quantisation.ends(self.element).map(f64::from);
        let scale = f64::from(self.quantisation.scale);
        let held = builder.min(&builder.max(&equalised, low)?, high)?;
        builder.mul(&builder.unary(Unary::Round, &builder.mul(&held, scale.recip())?)?, scale)
    }
}
