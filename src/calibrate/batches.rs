//! Turns the files of samples into batches that a model accepts: some to fit, and some to measure on.

use super::batch::Batch;
use super::feeds::Feeds;
use super::samples::{SampleFile, Samples};
use super::split::{Split, overlap_warning, unseen};
use super::stream::TracedModel;
use super::task::{Task, find_task};
use super::text::Corpus;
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

/// A file of samples that batches can be cut from.
enum Source<'a> {
    Text(&'a Corpus),
    Units(Feeds<'a>),
}

struct Sources<'a> {
    fit: Option<Source<'a>>,
    eval: Option<Source<'a>>,
}

impl Samples {
    /// Cuts the samples into batches for the model in `weights`, and makes sure that it runs on one.
    pub fn batches(&self, weights: &Weights) -> Result<Batches> {
        let model = TracedModel::new(weights);
        let mut warnings = self.warnings.clone();
        let mut open = |file| self.source(file, weights, &model, &mut warnings);
        let sources = Sources {
            fit: self.fit.as_ref().map(&mut open).transpose()?,
            eval: self.eval.as_ref().map(&mut open).transpose()?,
        };
        let attempt = |largest| self.try_batches(&sources, weights, &model, largest, warnings.clone());
        // Many graphs declare a free first axis and then reshape as if it were 1.
        attempt(LARGEST_BATCH).or_else(|_| attempt(1))
    }

    fn source<'a>(
        &'a self,
        file: &'a SampleFile,
        weights: &Weights,
        model: &TracedModel<'a>,
        warnings: &mut Vec<String>,
    ) -> Result<Source<'a>> {
        Ok(match file {
            SampleFile::Text(text) => Source::Text(text),
            SampleFile::Arrays(arrays) => {
                Source::Units(Feeds::of_arrays(weights, model, arrays, &self.bound, warnings)?)
            }
            SampleFile::Images(images) => Source::Units(Feeds::of_images(model, images, &self.bound, warnings)?),
        })
    }

    /// Makes batches that each join at most `largest` units.
    fn try_batches(
        &self,
        sources: &Sources<'_>,
        weights: &Weights,
        model: &TracedModel<'_>,
        largest: usize,
        mut warnings: Vec<String>,
    ) -> Result<Batches> {
        let Split { fitted, measured } = self.cut(sources, weights, largest, &mut warnings)?;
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
        sources: &Sources<'_>,
        weights: &Weights,
        largest: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Split<Batch>> {
        let sampler = || self.sampler.as_ref().expect("text has a sampler");
        let frozen = &self.bound.frozen;
        let mut fitted_units = Vec::new();
        let mut batches = match &sources.fit {
            None => Split { fitted: Vec::new(), measured: Vec::new() },
            Some(Source::Text(text)) => sampler().to_fit(text, weights, frozen, self.holds_back(), largest)?,
            Some(Source::Units(feeds)) => {
                fitted_units = feeds.fingerprints(warnings);
                let units = self.split(&fitted_units);
                Split {
                    fitted: feeds.cut(&units.fitted, largest),
                    measured: feeds.cut_to_measure(&units.measured, largest),
                }
            }
        };
        match &sources.eval {
            None => {}
            Some(Source::Text(text)) => {
                batches.measured = sampler().to_measure(text, weights, frozen, self.fit.is_some(), largest)?;
            }
            Some(Source::Units(feeds)) => {
                let units = unseen(&feeds.fingerprints(warnings), &fitted_units);
                let per_unit = feeds.samples_per_unit;
                warnings.extend(overlap_warning(units.len() * per_unit, feeds.units * per_unit, feeds.label));
                batches.measured = feeds.cut_to_measure(&units, largest);
            }
        }
        Ok(batches)
    }
}
