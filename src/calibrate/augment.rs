//! Varies samples, so that a few go a long way in fitting and in training (data augmentation).
//!
//! The dense model gives the right outputs for whatever is drawn, so no label can go wrong.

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

/// How the values of an image lie in memory. Its channels are either planes or the depth of a pixel.
struct ImageShape {
    planes: usize,
    height: usize,
    width: usize,
    depth: usize,
}

impl ImageShape {
    /// Any tensor with four axes counts as images.
    fn of(images: &Tensor) -> Option<Self> {
        let &[_, first, second, third] = images.shape() else { return None };
        let is_channels_last = third <= MOST_COLOURS && first > MOST_COLOURS;
        Some(if is_channels_last {
            Self { planes: 1, height: first, width: second, depth: third }
        } else {
            Self { planes: first, height: second, width: third, depth: 1 }
        })
    }

    fn is_in_colour(&self) -> bool {
        self.planes * self.depth == RGB_CHANNELS
    }
}

/// Whether the batch has one input, and that holds images.
pub(super) fn has_images(batch: &Batch) -> bool {
    lone_input(batch).is_some_and(|(_, input)| ImageShape::of(input).is_some())
}

/// Whether the batch has only images in colour, which are large enough to shift.
///
/// Those stay like real samples when they are varied, which a spectrogram or a digit may not.
pub(super) fn has_colour_images(batch: &Batch) -> bool {
    let shape = lone_input(batch).and_then(|(_, input)| ImageShape::of(input));
    shape.is_some_and(|shape| shape.is_in_colour() && shape.height.min(shape.width) >= SIDES_PER_SHIFT)
}

/// Returns a copy of a batch with its images shifted and mirrored.
pub(super) fn varied(batch: &Batch, random: &mut Random) -> Batch {
    let Some((wire, images)) = lone_input(batch) else { return batch.clone() };
    Batch::new([(wire, shifted(images, random))], BatchFacts::clone(&batch.facts))
}

/// Shifts each image, with its edge repeated, and mirrors half of those in colour.
fn shifted(images: &Tensor, random: &mut Random) -> Tensor {
    let Some(shape) = ImageShape::of(images) else { return images.clone() };
    let ImageShape { planes, height, width, depth } = shape;
    let pixel_bytes = depth * images.element().size();
    let line_bytes = width * pixel_bytes;
    let image_bytes = planes * height * line_bytes;
    let mut result = images.clone();
    for (to, from) in result.values_mut::<u8>().chunks_mut(image_bytes).zip(images.bytes().chunks(image_bytes)) {
        let rows = shifted_indices(height, random);
        let mut columns = shifted_indices(width, random);
        if shape.is_in_colour() && random.below(2) == 0 {
            columns.reverse();
        }
        for (index, line) in to.chunks_mut(line_bytes).enumerate() {
            let source = &from[(index / height * height + rows[index % height]) * line_bytes..];
            for (pixel, column) in line.chunks_mut(pixel_bytes).zip(&columns) {
                pixel.copy_from_slice(&source[column * pixel_bytes..][..pixel_bytes]);
            }
        }
    }
    result
}

/// For each place along a side of an image, the place that a random shift takes its pixel from.
fn shifted_indices(side: usize, random: &mut Random) -> Vec<usize> {
    let most = side / SIDES_PER_SHIFT;
    let shift = random.below(2 * most + 1);
    (0..side).map(|index| (index + shift).saturating_sub(most).min(side - 1)).collect()
}

/// Returns the batch's input, if it has only one and that is not empty.
fn lone_input(batch: &Batch) -> Option<(WireId, &Tensor)> {
    if batch.items.len() != 1 {
        return None;
    }
    let wire = *batch.items.keys().next()?;
    batch.tensor(wire).filter(|tensor| tensor.count() > 0).map(|tensor| (wire, tensor))
}

/// Returns the batch's input, if it has only one and that holds floats.
fn lone_float_input(batch: &Batch) -> Option<(WireId, &Tensor)> {
    lone_input(batch).filter(|(_, tensor)| tensor.element() == Element::F32)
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
