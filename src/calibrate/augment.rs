//! Draws the samples of a shard, with data augmentation.
//!
//! The dense model labels whatever is drawn, so real numbers can be varied freely, and a few samples go a long way.

use super::batch::{Batch, BatchFacts};
use crate::graph::{Tensor, WireId};
use crate::matrix::Element;
use crate::random::Random;

/// An image moves by up to one part in this many of its side.
const SIDES_PER_SHIFT: usize = 8;
/// The last axis of an image is its channels if it is no longer than this.
const MOST_COLOURS: usize = 4;

/// Only an image with this many channels is mirrored. One in grey may be a digit or a spectrogram.
const RGB_CHANNELS: usize = 3;

/// Some samples of one of the batches, with about `size` input elements in all.
fn pick(batches: &[Batch], size: usize, random: &mut Random) -> Batch {
    let batch = &batches[random.below(batches.len())];
    if batch.facts.joined.is_empty() {
        return batch.clone();
    }
    let mut rows: Vec<usize> = (0..batch.facts.samples).collect();
    random.shuffle(&mut rows);
    rows.truncate((size / batch.sample_size()).max(1));
    batch.select(&rows)
}

/// Shifts each image, with its edge repeated, and mirrors half of those in colour.
fn shifted(images: &Tensor, random: &mut Random) -> Tensor {
    let &[_, first, second, third] = images.shape() else { return images.clone() };
    let is_channels_last = third <= MOST_COLOURS && first > MOST_COLOURS;
    let (planes, height, width, depth) =
        if is_channels_last { (1, first, second, third) } else { (first, second, third, 1) };
    let mut result = images.clone();
    let size = (first * second * third).max(1);
    for (to, from) in result.values_mut::<f32>().chunks_mut(size).zip(images.values::<f32>().chunks(size)) {
        let [down, across] = [height, width].map(|side| {
            let most = side / SIDES_PER_SHIFT;
            let shift = random.below(2 * most + 1);
            move |index: usize| (index + shift).saturating_sub(most).min(side - 1)
        });
        let is_mirrored = planes * depth == RGB_CHANNELS && random.below(2) == 0;
        for (index, pixel) in to.chunks_mut(depth).enumerate() {
            let line = index / width;
            let column = index % width;
            let column = across(if is_mirrored { width - 1 - column } else { column });
            let source = (line / height * height + down(line % height)) * width + column;
            pixel.copy_from_slice(&from[source * depth..][..depth]);
        }
    }
    result
}

/// Returns the batch's input, if it has only one and that holds floats.
fn lone_float_input(batch: &Batch) -> Option<(WireId, &Tensor)> {
    if batch.items.len() != 1 {
        return None;
    }
    let wire = *batch.items.keys().next()?;
    let tensor = batch.tensor(wire)?;
    (tensor.element() == Element::F32 && tensor.count() > 0).then_some((wire, tensor))
}

/// Draws a shard of about `size` input elements. A lone input of floats is shifted, and then mixed with other samples.
pub(super) fn draw(batches: &[Batch], size: usize, random: &mut Random) -> Batch {
    let shard = pick(batches, size, random);
    let Some((wire, input)) = lone_float_input(&shard) else { return shard };
    let mut mixed = shifted(input, random);
    let other_shard = pick(batches, size, random);
    if let Some((_, other)) = lone_float_input(&other_shard)
        && other.ty == input.ty
    {
        let other = shifted(other, random);
        let sample_length = (input.count() / shard.facts.samples).max(1);
        mix(mixed.values_mut(), other.values(), sample_length, random);
    }
    Batch::new([(wire, mixed)], BatchFacts::clone(&shard.facts))
}

/// Moves each sample a random share of the way to its counterpart among `others` (mixup).
fn mix(samples: &mut [f32], others: &[f32], sample_length: usize, random: &mut Random) {
    for (sample, other) in samples.chunks_mut(sample_length).zip(others.chunks(sample_length)) {
        // The share is mostly small, since an even mix has less contrast than any real sample.
        let share = random.share().powi(2) / 4.0;
        for (value, other) in sample.iter_mut().zip(other) {
            *value += share * (other - *value);
        }
    }
}
