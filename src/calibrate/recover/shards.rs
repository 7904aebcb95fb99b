//! Draws the samples of a step. The dense model labels whatever is drawn, so real numbers can be varied freely.

use super::super::batch::{Batch, Facts, Tokens};
use crate::graph::{Tensor, Type};
use crate::matrix::Element;
use crate::random::Random;

/// An image moves by up to one part in this many of its side.
const SIDES_PER_SHIFT: usize = 8;
/// The last axis of an image is its channels if it is no longer than this.
const MOST_COLOURS: usize = 4;

/// The input elements of one sample, and at least 1.
pub(super) fn sample_size(batch: &Batch) -> usize {
    let elements: usize = batch.facts.joined.iter().filter_map(|&wire| batch.tensor(wire)).map(Tensor::count).sum();
    (elements / batch.facts.samples).max(1)
}

fn rows_of(tensor: &Tensor, rows: &[usize]) -> Tensor {
    let size = tensor.bytes().len() / tensor.shape()[0];
    let parts: Vec<&[u8]> = rows.iter().map(|&row| &tensor.bytes()[row * size..][..size]).collect();
    Tensor::from_bytes(Type::new(tensor.element(), &[&[rows.len()], &tensor.shape()[1..]].concat()), &parts.concat())
}

/// Some samples of one of the batches, with about `size` input elements in all.
fn pick(batches: &[Batch], size: usize, random: &mut Random) -> Batch {
    let batch = &batches[random.below(batches.len())];
    let facts = &batch.facts;
    if facts.joined.is_empty() {
        return batch.clone();
    }
    let mut rows: Vec<usize> = (0..facts.samples).collect();
    random.shuffle(&mut rows);
    rows.truncate((size / sample_size(batch)).max(1));
    let input = |&wire: &usize| {
        let tensor = batch.tensor(wire)?;
        Some((wire, if facts.joined.contains(&wire) { rows_of(tensor, &rows) } else { tensor.clone() }))
    };
    let tokens = facts.tokens.as_ref().map(|&Tokens { length, ref is_real, .. }| Tokens {
        length,
        ids: None,
        is_real: rows.iter().flat_map(|&row| &is_real[row * length..][..length]).copied().collect(),
    });
    Batch::new(batch.items.keys().filter_map(input), Facts { samples: rows.len(), tokens, ..Facts::default() })
}

/// Shifts each image, with its edge repeated, and mirrors half of those in colour.
fn moved(images: &Tensor, random: &mut Random) -> Tensor {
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
            move |at: usize| (at + shift).saturating_sub(most).min(side - 1)
        });
        let is_mirrored = planes * depth == 3 && random.below(2) == 0;
        for (at, pixel) in to.chunks_mut(depth).enumerate() {
            let line = at / width;
            let column = at % width;
            let column = across(if is_mirrored { width - 1 - column } else { column });
            let source = (line / height * height + down(line % height)) * width + column;
            pixel.copy_from_slice(&from[source * depth..][..depth]);
        }
    }
    result
}

/// A lone input of floats is moved, and then each sample is mixed with another.
pub(super) fn draw(batches: &[Batch], size: usize, random: &mut Random) -> Batch {
    let shard = pick(batches, size, random);
    let lone = |batch: &Batch| {
        let wire = batch.items.keys().copied().next().filter(|_| batch.items.len() == 1)?;
        Some((wire, batch.tensor(wire).filter(|own| own.element() == Element::F32 && own.count() > 0)?.clone()))
    };
    let Some((wire, own)) = lone(&shard) else { return shard };
    let mut mixed = moved(&own, random);
    if let Some((_, other)) = lone(&pick(batches, size, random)).filter(|(_, other)| other.ty == own.ty) {
        let other = moved(&other, random);
        let length = (own.count() / shard.facts.samples).max(1);
        for (own, other) in mixed.values_mut::<f32>().chunks_mut(length).zip(other.values::<f32>().chunks(length)) {
            // Mostly a little, since an even mix has less contrast than any real sample.
            let share = random.share().powi(2) / 4.0;
            for (own, other) in own.iter_mut().zip(other) {
                *own += share * (other - *own);
            }
        }
    }
    Batch::new([(wire, mixed)], Facts::clone(&shard.facts))
}
