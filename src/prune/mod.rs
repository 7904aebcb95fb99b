//! Pruning of one layer: choosing the weights that stay, and for some methods their new values.
//!
//! [`Recipe`] is the way in. It uses `magnitude` when there are no samples, and otherwise Wanda's scores from `mask`,
//! `sparsegpt` or `refit`, which read the [`Statistics`] of the layer's inputs. Before pruning, `permute` can reorder
//! the columns. After it, `round` can take the weights to 8 bits.

mod algebra;
mod cholesky;
mod magnitude;
mod mask;
mod moments;
mod nm;
mod permute;
mod recipe;
mod refit;
mod round;
mod sparsegpt;
mod statistics;
mod unstructured;

use crate::error::{Error, Result};
use crate::matrix::Pattern;
use crate::named::named_enum;
pub(crate) use algebra::{dot, product, view, zeros};
pub(crate) use mask::{band_scores, scores};
pub(crate) use permute::{PermutationEffort, permute_columns, search};
pub(crate) use recipe::{Recipe, to_f32};
pub(crate) use round::{
    as_stored, largest, level_of, round_filters_to_bytes, round_table_to_bytes, round_to_bytes, scale_for, top_level_of,
};
pub(crate) use statistics::Statistics;

named_enum! {
    /// How to choose the weights that stay. All but the first need calibration samples.
    Method {
        /// The largest.
        Magnitude = "magnitude",
        /// The largest times the norm of their input (Sun, Liu, Bair and Kolter).
        Wanda = "wanda",
        /// A sweep that makes up for each dropped weight with later ones (Frantar and Alistarh).
        Sparsegpt = "sparsegpt",
        /// The mask and the values that best give the dense model's output from the pruned model's input.
        Refit = "refit",
    }
}

/// What to prune to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sparsity {
    /// Keep N of every M consecutive weights of a row.
    Nm(Pattern),
    /// Make this share of each layer zero, wherever the smallest weights are. From 0 up to but not including 1.
    Unstructured(f64),
    /// Leave each layer dense or prune it to 2:4 or 1:4, for the fewest multiply-adds that keep the
    /// relative error of the outputs within this. It needs samples.
    MaxError(f64),
    /// Prune only the layers that a file of rules gives a sparsity.
    ByRules,
    /// Keep this share of the dense model's multiply-adds, and choose each layer's part. It needs samples.
    KeepMacs(f64),
    /// Keep the least such share that loses at most this many points of top-1. It needs samples, but no labels.
    MaxDrop(f64),
}

impl Sparsity {
    /// Fails if the number is outside its range.
    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Unstructured(share) if !(0.0..1.0).contains(&share) => Err(Error::option(format!(
                "--sparsity is {share}; expected the share of zeros, at least 0 and below 1, such as 0.9"
            ))),
            Self::MaxError(error) if !(error > 0.0 && error.is_finite()) => {
                Err(Error::option(format!("--max-error is {error}; expected a relative error above 0, such as 0.1")))
            }
            Self::KeepMacs(share) if !(share > 0.0 && share <= 1.0) => Err(Error::option(format!(
                "--keep-macs is {share}; expected a share above 0 and at most 1, such as 0.5"
            ))),
            Self::MaxDrop(points) if !(0.0..=100.0).contains(&points) => {
                Err(Error::option(format!("--max-drop is {points}; expected points from 0 to 100, such as 1")))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn pattern(self) -> Option<Pattern> {
        match self {
            Self::Nm(pattern) => Some(pattern),
            _ => None,
        }
    }

    /// The share of zeros, if the sparsity is unstructured.
    pub(crate) fn share(self) -> Option<f64> {
        if let Self::Unstructured(share) = self { Some(share) } else { None }
    }

    /// The option and its value, if each layer's amount is still to be chosen.
    pub(crate) fn search_option(self) -> Option<(&'static str, f64)> {
        match self {
            Self::MaxError(error) => Some(("--max-error", error)),
            Self::KeepMacs(share) => Some(("--keep-macs", share)),
            Self::MaxDrop(points) => Some(("--max-drop", points)),
            Self::Nm(_) | Self::Unstructured(_) | Self::ByRules => None,
        }
    }

    /// The share of a layer's weights that it is known to keep.
    pub(crate) fn kept_share(self) -> f64 {
        match self {
            Self::Nm(pattern) => pattern.n() as f64 / pattern.m() as f64,
            Self::Unstructured(zeros) => 1.0 - zeros,
            _ => 1.0,
        }
    }

    /// How many of these weights stay, where there is no pattern.
    fn kept_of(self, weights: u64) -> usize {
        let zeros = self.share().unwrap_or(0.0);
        ((1.0 - zeros) * weights as f64).round() as usize
    }

    /// The word for it in a file's name: `2of4` or `sparse90`.
    pub(crate) fn tag(self) -> String {
        match self {
            Self::Nm(pattern) => format!("{}of{}", pattern.n(), pattern.m()),
            // The percentage is rounded to six decimals, which hides the error of binary fractions.
            Self::Unstructured(share) => format!("sparse{}", (share * 1e8).round() / 1e6),
            _ => "pruned".to_owned(),
        }
    }
}

/// What pruning did to a layer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pruned {
    pub sparsity: Sparsity,
    pub nnz_before: usize,
    pub nnz: usize,
    /// The share of the sum of magnitudes that is left.
    pub magnitude_kept: f64,
    /// Whether the weights that stay have new values.
    pub is_refitted: bool,
}

impl Pruned {
    pub fn changes_weights(self) -> bool {
        self.is_refitted || self.nnz < self.nnz_before
    }
}
