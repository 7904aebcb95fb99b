//! The options of every command that writes a build folder: how they choose layers, and how the manifest records them.

use std::path::PathBuf;

use super::prune::{Pruner, Pruning};
use super::select::{Criteria, LayerChoices, Selection};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, HexWidth, fields};
use crate::matrix::{Dtype, Pattern};
use crate::model::Weights;
use crate::prune::Sparsity;

/// What [`pack`](crate::pack()) and [`compile`](crate::compile) have in common.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BuildOptions {
    /// Prune first.
    pub prune: Option<Sparsity>,
    /// How to prune.
    pub pruning: Pruning,
    /// A TOML file of rules for the layers that globs name.
    pub config: Option<PathBuf>,
    /// Keep the pruned weights in this file.
    pub save_weights: Option<PathBuf>,
    /// Which layers to build.
    pub layers: Selection,
    /// The pattern that the weights must fit. By default the one they are pruned to, else the tightest that holds.
    pub pattern: Option<Pattern>,
    /// The type that weights are rounded to.
    pub dtype: Option<Dtype>,
    /// Also write each blob as text for `$readmemh`, in words of this many bits.
    pub hex: Option<usize>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

impl BuildOptions {
    pub(crate) fn hex_width(&self) -> Result<Option<HexWidth>> {
        self.hex.map(HexWidth::new).transpose()
    }

    /// Decides what happens to each layer. A backend `needs_pattern` if it gains only from N:M.
    pub(crate) fn choose_layers(&self, weights: &Weights, needs_pattern: bool) -> Result<LayerChoices> {
        let pattern = match self.prune {
            Some(Sparsity::KeepMacs(_) | Sparsity::MaxDrop(_)) => needs_pattern.then_some(Pattern::TWO_OF_FOUR),
            Some(sparsity) => sparsity.pattern(),
            None => Some(self.pattern.unwrap_or(Pattern::TWO_OF_FOUR)),
        };
        let criteria =
            Criteria { selection: &self.layers, sparsity: self.prune, pattern, config: self.config.as_deref() };
        let mut choices = LayerChoices::new(weights, &criteria)?;
        let changes_model = choices.sparsity.is_some() || self.pruning.quantize.is_some() || self.pruning.integer_io;
        if self.save_weights.is_some() && !changes_model {
            return Err(Error::option("--save-weights keeps the result of pruning; add --nm or --sparsity"));
        }
        // Rules that prune some layers leave the rest dense, as they do in `prune`.
        if choices.sparsity == Some(Sparsity::ByRules) && self.pattern.is_none() {
            choices.leave_dense_without_rule();
        }
        Ok(choices)
    }

    /// Returns the options that are set and that affect the output, for the manifest.
    pub(crate) fn settings(&self, weights: &Weights, pruner: &Pruner) -> Fields {
        let mut settings = match self.prune {
            Some(Sparsity::MaxError(most)) => fields! { "max_error": most },
            Some(Sparsity::KeepMacs(share)) => fields! { "keep_macs": share },
            Some(Sparsity::MaxDrop(points)) => fields! { "max_drop": points },
            Some(sparsity) => fields! { "nm": sparsity.pattern(), "sparsity": sparsity.share() },
            None => Fields::new(),
        };
        if pruner.choices.sparsity.is_some() {
            settings.extend(pruner.settings());
        }
        if !pruner.choices.rules.is_empty() {
            settings.extend(fields! { "config": &pruner.choices.rules });
        }
        settings.extend(fields! {
            "integer_io": self.pruning.integer_io.then_some(true),
            "pattern": self.pattern,
            "dtype": self.dtype,
            "hex": self.hex,
            "name": weights.options.name,
            "prefix": weights.options.prefix,
            "layer": self.layers.only,
            "skip": self.layers.skip,
            "keep_dense": self.layers.keep_dense,
            "force": self.layers.force,
        });
        settings.retain(|_, value| !value.is_null() && value.as_array().is_none_or(|globs| !globs.is_empty()));
        settings
    }
}
