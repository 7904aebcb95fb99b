//! The operators that search their input. No primitive sorts, or has a shape that depends on the data, so that
//! input must be known.

use std::cmp::Ordering;

use super::exact_shape;
use super::indexing::places_along;
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axis};
use crate::graph::{Tensor, Type, Value, row_major_strides};
use crate::matrix::Element;

/// NonZero. Its result has a row for each axis, and a column for each element that is not zero.
pub fn non_zero(call: &Call<'_>) -> Result<Value> {
    let x = call.fixed(0)?.cast(Element::Bool);
    let found: Vec<usize> = (0..x.count()).filter(|&element| x.bytes()[element] != 0).collect();
    let shape = [x.shape().len(), found.len()];
    call.check_size(&Type::new(Element::I64, &shape))?;
    let mut indices = Vec::new();
    for (&length, stride) in x.shape().iter().zip(row_major_strides(x.shape())) {
        indices.extend(found.iter().map(|element| (element / stride as usize % length) as i64));
    }
    Ok(call.indices(&shape, &indices))
}

/// A total order, in which NaN is the greatest number and the two zeros are equal.
fn compare(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

/// TopK. Among equal elements, the one with the lower index comes first.
pub fn top(call: &Call<'_>) -> Result<Vec<Value>> {
    let x = call.fixed(0)?;
    let axis = axis(call.integer("axis", -1), x.shape().len())?;
    let length = x.shape()[axis];
    let given = call.fixed_integer(1)?;
    let Some(count) = usize::try_from(given).ok().filter(|&count| count <= length) else {
        bail!("axis {axis} of {} has no {given} entries", x.ty)
    };
    let mut shape = x.shape().to_vec();
    shape[axis] = count;
    let inner: usize = shape[axis + 1..].iter().product();
    // Wide integers that round to one float are told apart by their own values.
    let reals = x.reals();
    let integers = x.integers();
    let rising = |a: usize, b: usize| compare(reals[a], reals[b]).then(integers[a].cmp(&integers[b]));
    let falls = call.flag("largest", true);

    // `x` is seen as `[outer, length, inner]`. Each pair of an outer and an inner index is sorted by itself.
    let mut indices = Tensor::zeros(Type::new(Element::I64, &shape));
    for (outer, block) in indices.values_mut::<i64>().chunks_mut((count * inner).max(1)).enumerate() {
        for inner_index in 0..inner {
            let element = |index: usize| (outer * length + index) * inner + inner_index;
            let mut order: Vec<usize> = (0..length).collect();
            order.sort_by(|&a, &b| if falls { rising(element(b), element(a)) } else { rising(element(a), element(b)) });
            for (found, index) in block[inner_index..].iter_mut().step_by(inner).zip(order) {
                *found = index as i64;
            }
        }
    }
    let x = call.operand(0)?;
    let indices = call.constant(indices);
    let flat = call.reshape(x, &[x.count()])?;
    let values = call.gather(&flat, &places_along(call, x, &indices, axis)?, 0)?;
    Ok(vec![values, indices])
}

/// Where a box starts and ends along each of its two axes.
struct BoundingBox([(f32, f32); 2]);

impl BoundingBox {
    /// A box from its centre and its sizes, or else from two opposite corners.
    fn new(numbers: [f32; 4], is_centred: bool) -> Self {
        Self([0, 1].map(|axis| match (numbers[axis], numbers[axis + 2]) {
            (centre, size) if is_centred => (centre - size / 2.0, centre + size / 2.0),
            (one, other) => (one.min(other), one.max(other)),
        }))
    }

    fn area(&self) -> f32 {
        self.0.iter().map(|(start, end)| (end - start).max(0.0)).product()
    }

    fn intersection_over_union(&self, other: &Self) -> f32 {
        let common = |axis: usize| (self.0[axis].0.max(other.0[axis].0), self.0[axis].1.min(other.0[axis].1));
        let intersection = Self([0, 1].map(common)).area();
        intersection / (self.area() + other.area() - intersection)
    }
}

/// NonMaxSuppression. For each image and class, it takes the boxes by falling score, and skips each that overlaps a
/// better one too much. Each row of the result is an image, a class and a box.
pub fn suppress_overlaps(call: &Call<'_>) -> Result<Value> {
    const MOST_KEPT: usize = 2;
    const OVERLAP_THRESHOLD: usize = 3;
    const SCORE_THRESHOLD: usize = 4;
    let [batch, classes, count] = exact_shape(call.operand(1)?)?;
    if call.operand(0)?.shape() != [batch, count, 4] {
        bail!("the boxes {} do not suit the scores {}", call.operand(0)?.ty(), call.operand(1)?.ty());
    }
    let setting = |position: usize| -> Result<Option<f64>> {
        if call.item(position).is_none() {
            return Ok(None);
        }
        Ok(call.fixed(position)?.reals().first().copied())
    };
    let most_kept = setting(MOST_KEPT)?.unwrap_or(0.0) as usize;
    let largest_overlap = setting(OVERLAP_THRESHOLD)?.unwrap_or(0.0) as f32;
    let threshold = setting(SCORE_THRESHOLD)?;
    let corners = call.fixed(0)?.cast(Element::F32);
    let scores = call.fixed(1)?.reals();
    let is_centred = call.flag("center_point_box", false);
    let boxes: Vec<BoundingBox> =
        corners.values().iter().map(|&numbers| BoundingBox::new(numbers, is_centred)).collect();

    let mut selected = Vec::new();
    for (list, scores) in scores.chunks(count.max(1)).enumerate() {
        let image = list / classes;
        let class = list % classes;
        let boxes = &boxes[image * count..];
        let mut candidates: Vec<usize> = (0..count).collect();
        candidates.retain(|&index| threshold.is_none_or(|threshold| scores[index] > threshold));
        candidates.sort_by(|&a, &b| compare(scores[b], scores[a]));
        let mut kept: Vec<usize> = Vec::new();
        for index in candidates {
            let hides = |&better: &usize| boxes[better].intersection_over_union(&boxes[index]) > largest_overlap;
            if kept.len() < most_kept && !kept.iter().any(hides) {
                kept.push(index);
                selected.push([image, class, index].map(|number| number as i64));
            }
        }
    }
    Ok(call.indices(&[selected.len(), 3], selected.as_flattened()))
}
