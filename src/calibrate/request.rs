//! What a command asks of calibration.

use super::cycles::Costs;
use super::quantise::QuantisingOptions;
use super::recover::RecoveryOptions;
use crate::matrix::Dtype;
use crate::prune::{Recipe, Sparsity};

/// What to do to a model. The slices have an entry for each layer.
pub(crate) struct CalibrationRequest<'a> {
    /// How to prune each layer. A search replaces the sparsity of the recipes that ask for it.
    pub recipes: &'a [Option<Recipe>],
    /// The sparsity that was asked of the whole model, which says whether to search.
    pub sparsity: Option<Sparsity>,
    /// Whether a search chooses among N:M patterns, and not among shares of zeros.
    pub needs_pattern: bool,
    /// The layers that may be trained and quantised.
    pub selected: &'a [bool],
    /// The coarser type that a build will round each layer to. It is empty if nothing is built.
    pub stored_as: &'a [Option<Dtype>],
    pub quantising: Option<QuantisingOptions<'a>>,
    pub recovery: Option<RecoveryOptions>,
    /// How to price the choices, if the report lists them. It does whenever there is a search.
    pub costs: Option<Costs<'a>>,
}
