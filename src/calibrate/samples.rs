//! The files of samples: arrays or text, one to fit and one to measure on.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::text::{Sampler, Text, TextOptions};
use super::{activations, split};
use crate::error::{Context, Error, Result};
use crate::graph::Tensor;
use crate::io::Bytes;
use crate::model::{NamedArrays, Weights};

pub(super) enum Source {
    Arrays(NamedArrays),
    Text(Text),
}

/// By name, the inputs of a model that have one value whatever the samples hold.
pub(crate) type Frozen = HashMap<String, Tensor>;

/// There is at least one file.
pub(crate) struct Samples {
    pub(super) fit: Option<Source>,
    pub(super) eval: Option<Source>,
    /// If either is text.
    pub(super) sampler: Option<Sampler>,
    pub(super) warnings: Vec<String>,
    pub frozen: Frozen,
}

impl Source {
    fn open(path: &Path, weights: &Weights) -> Result<Self> {
        let label = path.display().to_string();
        let limits = &weights.options.limits;
        if path.is_dir() || path.extension().is_some_and(|found| found == "npz" || found == "npy") {
            return NamedArrays::open(path, limits).map(Self::Arrays);
        }
        let bytes = Bytes::open(path, limits).at(&label)?;
        if NamedArrays::are_in(&bytes) {
            NamedArrays::parse(bytes, label, limits).map(Self::Arrays)
        } else {
            Text::parse(&bytes, label).map(Self::Text)
        }
    }

    pub fn arrays(&self) -> Option<&NamedArrays> {
        if let Self::Arrays(arrays) = self { Some(arrays) } else { None }
    }

    fn checksum(&self) -> String {
        match self {
            Self::Arrays(arrays) => arrays.checksum(),
            Self::Text(text) => text.checksum(),
        }
    }
}

impl Samples {
    /// If nothing `is_fitted`, any sample will do to measure on.
    pub fn open(
        [calibration, eval]: [Option<&Path>; 2],
        is_fitted: bool,
        text: TextOptions<'_>,
        weights: &Weights,
    ) -> Result<Option<Self>> {
        let [fit, eval] = [calibration, eval].map(|path| path.map(|path| Source::open(path, weights)).transpose());
        let (fit, mut eval) = match (fit?, eval?) {
            (fit, eval) if is_fitted => (fit, eval),
            (fit, eval) => (None, eval.or(fit)),
        };
        let mut warnings = Vec::new();
        let copy = match (&fit, &mut eval) {
            (Some(Source::Arrays(fit)), Some(Source::Arrays(eval))) => fit.is_copy_of(eval).then_some(&eval.label),
            (Some(Source::Text(fit)), Some(Source::Text(eval))) => {
                let lines = eval.drop_lines_of(fit);
                let shared =
                    format!("{lines} lines of {} are also in {}, so no error counts them", eval.label, fit.label);
                warnings.extend((lines > 0).then_some(shared));
                eval.is_empty().then_some(&eval.label)
            }
            _ => None,
        };
        if let Some(label) = copy {
            return Err(Error::option(format!(
                "--eval {label} holds the calibration samples, on which the error looks too low; supply others, or drop --eval"
            )));
        }
        let has_text = fit.iter().chain(&eval).any(|source| matches!(source, Source::Text(_)));
        if !has_text && (text.tokenizer.is_some() || text.samples.or(text.max_tokens).is_some()) {
            return Err(Error::option("--tokenizer, --samples and --max-tokens apply to a file of text"));
        }
        let sampler = has_text.then(|| Sampler::open(text, weights)).transpose()?;
        Ok((fit.is_some() || eval.is_some()).then_some(Self { fit, eval, sampler, warnings, frozen: Frozen::new() }))
    }

    fn first_arrays(&self) -> Option<&NamedArrays> {
        self.fit.as_ref().or(self.eval.as_ref()).and_then(Source::arrays)
    }

    /// Whether they are the inputs of a text model.
    pub fn are_tokens(&self) -> bool {
        self.sampler.is_some() || self.first_arrays().is_some_and(|arrays| arrays.find("input_ids").is_some())
    }

    /// Whether these are the inputs of a model that can be run, and not those of its layers.
    pub fn are_for_graph(&self, weights: &Weights) -> bool {
        let Some(network) = weights.program().map(|program| program.network()) else { return false };
        let Some(arrays) = self.first_arrays().filter(|_| self.sampler.is_none()) else { return true };
        network.inputs.iter().any(|input| arrays.find(network.name(input.wire)).is_some())
            || !weights.layers.iter().any(|info| activations::named(arrays, info).is_some())
    }

    /// The tokenizer's file, if they are text.
    pub fn tokenizer(&self) -> Option<PathBuf> {
        self.sampler.as_ref().map(|sampler| sampler.path.clone())
    }

    /// The checksums of the file that is fitted, of the one that is measured on, and of the tokenizer.
    pub fn checksums(&self) -> [Option<String>; 3] {
        let [fit, eval] = [&self.fit, &self.eval].map(|source| source.as_ref().map(Source::checksum));
        [fit, eval, self.sampler.as_ref().map(|sampler| sampler.checksum.clone())]
    }

    /// Whether errors are measured on a part of the calibration file.
    pub fn holds_back(&self) -> bool {
        self.eval.is_none()
    }

    /// The steps of the calibration file to fit, and those to measure on.
    pub(super) fn split(&self, steps: &[split::Step]) -> (Vec<usize>, Vec<usize>) {
        if self.holds_back() { split::hold_back(steps) } else { ((0..steps.len()).collect(), Vec::new()) }
    }
}
