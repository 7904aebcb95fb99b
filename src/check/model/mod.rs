//! Shows that a whole model's code is right, one step at a time.
//!
//! A step is *exercised*: its operands are filled with seeded numbers, it runs alone, and its results must lie within the
//! bounds that a *witness* gives for those operands. With a source, the witnesses are parts of its graphs. Without one,
//! sketches that were recorded when the model was compiled stand in for them.

mod alignment;
mod bounds;
mod coverage;
mod exercises;
mod operands;
mod probe;
mod record;
mod recorded;
mod runner;
mod seeded;
mod sketch;
mod source;
mod witness;

pub(crate) use record::make_trial;
pub(crate) use recorded::check_against_record;
pub(crate) use runner::Runner;
pub(crate) use source::{LoweredSource, check_against_source};

/// What a check that passed has covered.
#[derive(Clone, Debug, Default)]
pub(crate) struct Findings {
    /// How many times code ran, as one step or as the whole model.
    pub calls: usize,
    /// The largest error on a whole sample, as a share of its result's size.
    pub largest_error: f64,
    /// The channels of steps' results that no operands moved off a bound, or gave a known value.
    pub unexercised_channels: usize,
    /// The steps that were judged only together with others.
    pub steps_not_alone: usize,
    /// Why less was checked than usual.
    pub warnings: Vec<String>,
}

impl Findings {
    /// Adds up the findings of several parts. Fails as the first part that failed, so that the earliest wrong step is
    /// named.
    fn gather(parts: impl IntoIterator<Item = crate::Result<Self>>) -> crate::Result<Self> {
        let mut all = Self::default();
        for part in parts {
            let part = part?;
            all.calls += part.calls;
            all.largest_error = all.largest_error.max(part.largest_error);
            all.unexercised_channels += part.unexercised_channels;
            all.steps_not_alone += part.steps_not_alone;
            all.warnings.extend(part.warnings);
        }
        Ok(all)
    }

    fn note_error(&mut self, share: f64) {
        self.largest_error = self.largest_error.max(share);
    }
}
