//! Turns the files of samples into batches that a model accepts: some to fit, and some to measure on.

use super::batch::Batch;
use super::feeds::Feeds;
use super::samples::{SampleFile, Samples};
use super::split::{Split, overlap_warning, unseen};
use super::stream::TracedModel;
use super::task::{Task, find_task};
use crate::error::{Context, Result, bail};
use crate::model::Weights;

/// The most samples in one batch.
const LARGEST_BATCH: usize = 64;

/// All the samples, ready to run through one model.
pub(crate) struct Batches {
    /// The batches to fit, and then those to measure on.
    pub(super) all: Vec<Batch>,
    /// How many of the batches are fitted.
    pub(super) fitted: usize,
    pub(super) task: Task,
    pub fitted_samples: usize,
    pub measured_samples: usize,
    pub warnings: Vec<String>,
}

impl Samples {
    /// Cuts the samples into batches for the model in `weights`, and makes sure that it runs on one.
    pub fn batches(&self, weights: &Weights) -> Result<Batches> {
        let model = TracedModel::new(weights);
        // Many graphs declare a free first axis and then reshape as if it were 1.
        self.try_batches(weights, &model, LARGEST_BATCH).or_else(|_| self.try_batches(weights, &model, 1))
    }

    /// Makes batches that each join at most `largest` units.
    fn try_batches(&self, weights: &Weights, model: &TracedModel<'_>, largest: usize) -> Result<Batches> {
        let mut warnings = self.warnings.clone();
        let Split { fitted, measured } = self.cut(weights, model, largest, &mut warnings)?;
        let Some(first) = fitted.first().or(measured.first()) else {
            bail!("the text is too short for one sample of this model")
        };
        let hint = if self.sampler.is_some() { " on text, of which --max-tokens sets the length" } else { "" };
        let task = find_task(model, first).at(format_args!("{}{hint}", weights.label))?;
        let count_samples = |batches: &[Batch]| batches.iter().map(|batch| batch.facts.samples).sum();
        Ok(Batches {
            fitted: fitted.len(),
            fitted_samples: count_samples(&fitted),
            measured_samples: count_samples(&measured),
            all: [fitted, measured].concat(),
            task,
            warnings,
        })
    }

    /// Reads the batches from the files. Those of `--eval` take the place of any that would be held back.
    fn cut(
        &self,
        weights: &Weights,
        model: &TracedModel<'_>,
        largest: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Split<Batch>> {
        let sampler = || self.sampler.as_ref().expect("text has a sampler");
        let mut fitted_units = Vec::new();
        let mut batches = match &self.fit {
            None => Split { fitted: Vec::new(), measured: Vec::new() },
            Some(SampleFile::Text(text)) => {
                sampler().to_fit(text, weights, &self.frozen, self.holds_back(), largest)?
            }
            Some(SampleFile::Arrays(arrays)) => {
                let feeds = Feeds::new(weights, model, arrays, &self.frozen, warnings)?;
                fitted_units = feeds.fingerprints(warnings);
                let units = self.split(&fitted_units);
                Split { fitted: feeds.cut(&units.fitted, largest), measured: feeds.cut(&units.measured, largest) }
            }
        };
        match &self.eval {
            None => {}
            Some(SampleFile::Text(text)) => {
                batches.measured = sampler().to_measure(text, weights, &self.frozen, self.fit.is_some(), largest)?;
            }
            Some(SampleFile::Arrays(arrays)) => {
                let feeds = Feeds::new(weights, model, arrays, &self.frozen, warnings)?;
                let units = unseen(&feeds.fingerprints(warnings), &fitted_units);
                let per_unit = feeds.samples_per_unit;
                warnings.extend(overlap_warning(units.len() * per_unit, feeds.units * per_unit, &arrays.label));
                batches.measured = feeds.cut(&units, largest);
            }
        }
        Ok(batches)
    }
}
