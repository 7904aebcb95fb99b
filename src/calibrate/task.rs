//! Finds out what a model's outputs mean, which decides the metrics and the loss that suit it. No file says so.

use super::batch::Batch;
use super::roles::{InputRole, roles};
use super::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::graph::Tensor;
use crate::graph::operators::Item;
use crate::io::store::Edits;
use crate::matrix::Element;

/// An output this wide is over a vocabulary, whatever it is called.
const SMALLEST_VOCABULARY: usize = 8192;

/// Two runs' scores are the same if they differ by at most this share of the largest.
const SAME_SCORES: f32 = 1e-4;

/// Which output the metrics are of, and how it is read.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Task {
    pub output: usize,
    /// Whether the output, if it has a vector for each token, holds scores and not embeddings.
    pub has_scores: bool,
    /// Whether those scores are for the next token.
    pub is_language_model: bool,
}

impl Task {
    /// The task that has no metrics, for measuring errors alone. Frames are then taken one by one, with no feedback.
    pub const NONE: Self = Self { output: usize::MAX, has_scores: false, is_language_model: false };
}

/// Finds out what the model's outputs mean by running one batch, which also makes a fault show before the long work.
pub(super) fn find_task(model: &TracedModel<'_>, batch: &Batch) -> Result<Task> {
    let logits = model.outputs().iter().position(|&wire| model.network().name(wire).contains("logit"));
    let output = logits.unwrap_or(0);
    let scores = float_output(model, batch.clone(), output)?;
    let width = scores.as_ref().map_or(0, last_axis);
    let has_scores = logits.is_some() || width >= SMALLEST_VOCABULARY;
    let is_language_model = match &scores {
        Some(scores) if has_scores => is_causal(model, batch, output, scores)?,
        _ => false,
    };
    Ok(Task { output, has_scores, is_language_model })
}

fn last_axis(tensor: &Tensor) -> usize {
    tensor.shape().last().copied().unwrap_or(0)
}

/// Runs the model on a batch, and returns one of its outputs if that is a tensor of f32.
fn float_output(model: &TracedModel<'_>, batch: Batch, output: usize) -> Result<Option<Tensor>> {
    let outputs =
        Stream::new(model, &[batch]).advance_to_last_segment(&model.outputs(), &Edits::default())?.finish(0)?;
    Ok(outputs.into_iter().nth(output).flatten().filter(|tensor| tensor.element() == Element::F32))
}

/// Whether `scores` are for the next token, which is so if those of the first token do not depend on the second.
fn is_causal(model: &TracedModel<'_>, batch: &Batch, output: usize, scores: &Tensor) -> Result<bool> {
    let width = last_axis(scores);
    let Some(tokens) = &batch.facts.tokens else { return Ok(false) };
    let Some((wire, ids)) = &tokens.ids else { return Ok(false) };
    let has_score_for_each_id = ids.iter().all(|&id| id < width as i64) && scores.count() == ids.len() * width;
    if !has_score_for_each_id {
        return Ok(false);
    }
    let Some(first) = tokens.is_real[..tokens.length].windows(2).position(|pair| pair == [true; 2]) else {
        return Ok(false);
    };

    let mut changed_ids = ids.clone();
    changed_ids[first + 1] = i64::from(ids[first + 1] == 0);
    let given = batch.tensor(*wire).expect("the tokens are an input");
    let changed_input = Tensor::from_integers(given.element(), given.shape(), &changed_ids);
    let mut changed = batch.clone();
    changed.items.insert(*wire, Item::Tensor(changed_input.into()));
    let changed_scores = float_output(model, changed, output).at("with a token changed")?;

    // A model that finds its scales as it runs lets every token move every other a little, so it is known by its cache.
    if roles(model.network()).contains(&Some(InputRole::Cache)) {
        return Ok(true);
    }
    let of_first = first * width..(first + 1) * width;
    let before = scores.values::<f32>().get(of_first.clone()).unwrap_or_default();
    let Some(after) = changed_scores.as_ref().and_then(|scores| scores.values::<f32>().get(of_first)) else {
        return Ok(false);
    };
    let largest = before.iter().fold(0.0f32, |largest, score| largest.max(score.abs()));
    Ok(before.iter().zip(after).all(|(a, b)| (a - b).abs() <= SAME_SCORES * largest))
}
