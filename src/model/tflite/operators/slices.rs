//! The operators that take parts of a tensor, or pad it. They move levels as they are, as LiteRT does.

use super::Arranged;
use super::call::{Call, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::axis;
use crate::graph::{Attribute, WireId};
use crate::io::tflite::TfliteTensor;
use crate::model::tflite::layout::AxisOrder::{self, File};
use crate::model::tflite::levels::levels_of;

/// ONNX's Slice holds its ends within the axis, so these stand for the ends of any axis.
pub(super) const PAST_LAST: i64 = i64::MAX;
const BEFORE_FIRST: i64 = i64::MIN;

/// What the second input says to add before and after each axis, in this order.
fn margins(call: &Call<'_, '_>, x: &TfliteTensor, order: AxisOrder) -> Result<Vec<[i64; 2]>> {
    let amounts = call.counted(1, 2 * x.rank())?;
    if amounts.iter().any(|&amount| amount < 0) {
        bail!("found the negative padding {amounts:?}");
    }
    Ok(order.arranged(amounts.as_chunks().0.to_vec()))
}

/// The input of ONNX's Pad that lists the margins: all that go before, and then all that go after.
fn amounts(call: &mut Call<'_, '_>, margins: &[[i64; 2]]) -> WireId {
    let sides = [0, 1].map(|side| margins.iter().map(|ends| ends[side]).collect::<Vec<_>>());
    call.list(&sides.concat())
}

/// Pads `x` with the result's zero.
pub(super) fn pad_with_zeros(call: &mut Call<'_, '_>, x: WireId, margins: &[[i64; 2]]) -> Result<WireId> {
    let result = call.result;
    let zero = if result.is_quantised() { levels_of(result)?.zero_point } else { 0 };
    let inputs = [x, amounts(call, margins), call.scalar(result.declared.element()?, zero.into())];
    Ok(call.apply("Pad", &inputs))
}

/// PAD and PADV2.
pub fn pad(call: &mut Call<'_, '_>) -> Result<Arranged> {
    const FILLER: usize = 2;
    let x = call.alike(0)?;
    let (elements, order) = call.as_it_is(x)?;
    let margins = margins(call, x, order)?;
    if call.optional(FILLER).is_none() {
        return Ok((pad_with_zeros(call, elements, &margins)?, order));
    }
    let filler = call.alike(FILLER)?;
    let inputs = [elements, amounts(call, &margins), call.wire(filler, File)?];
    Ok((call.apply("Pad", &inputs), order))
}

pub fn mirror_pad(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let (mut padded, order) = call.as_it_is(x)?;
    // The symmetric form repeats the entry at the edge, and the other starts beside it.
    let skipped = i64::from(!call.operator.flag("is_symmetric"));
    let lengths = order.arranged((0..x.rank()).map(|axis| x.stated_length(axis)).collect());
    for ((position, [before, after]), length) in (0..).zip(margins(call, x, order)?).zip(lengths) {
        if before + after == 0 {
            continue;
        }
        if length.is_some_and(|length| before.max(after) + skipped > length as i64) {
            bail!("its padding is wider than what it mirrors");
        }
        let mut parts = vec![padded];
        if before > 0 {
            let end = if skipped == 0 { BEFORE_FIRST } else { 0 };
            parts.insert(0, call.apply_lists("Slice", padded, &[&[before - 1 + skipped], &[end], &[position], &[-1]]));
        }
        if after > 0 {
            let start = -1 - skipped;
            parts.push(call.apply_lists("Slice", padded, &[&[start], &[start - after], &[position], &[-1]]));
        }
        padded = call.concatenate(&parts, position);
    }
    Ok((padded, order))
}

pub fn slice(call: &mut Call<'_, '_>) -> Result<Arranged> {
    const THE_REST: i64 = -1;
    let x = call.alike(0)?;
    let (elements, order) = call.as_it_is(x)?;
    let starts = order.arranged(call.counted(1, x.rank())?);
    let sizes = order.arranged(call.counted(2, x.rank())?);
    if starts.iter().any(|&start| start < 0) || sizes.iter().any(|&size| size < THE_REST) {
        bail!("found a negative start or size");
    }
    let end = |(start, &size): (&i64, &i64)| if size == THE_REST { PAST_LAST } else { start + size };
    let ends: Vec<i64> = starts.iter().zip(&sizes).map(end).collect();
    Ok((call.apply_lists("Slice", elements, &[&starts, &ends]), order))
}

/// What a STRIDED_SLICE does, which is what NumPy's indexing can.
#[derive(Default)]
struct Indexing {
    /// The input's axes that are sliced, each with a start, an end and a step.
    axes: Vec<usize>,
    starts: Vec<i64>,
    ends: Vec<i64>,
    steps: Vec<i64>,
    /// The input's axes that are then dropped, and the result's that are new.
    dropped: Vec<i64>,
    added: Vec<i64>,
}

impl Indexing {
    fn of(call: &Call<'_, '_>, rank: usize) -> Result<Self> {
        let starts = call.integers(1)?;
        let ends = call.counted(2, starts.len())?;
        let steps = call.counted(3, starts.len())?;
        let has =
            |mask: &str, entry: usize| entry < i32::BITS as usize && call.operator.integer(mask) >> entry & 1 == 1;
        let is_slice = |&entry: &usize| !has("ellipsis_mask", entry) && !has("new_axis_mask", entry);
        let Some(mut unnamed) = rank.checked_sub((0..starts.len()).filter(is_slice).count()) else {
            bail!("it slices more than {rank} axes");
        };
        if call.operator.flag("offset") {
            bail!("its ends are offsets");
        }
        let mut indexing = Self::default();
        let mut axis = 0;
        for (entry, &step) in steps.iter().enumerate() {
            if has("ellipsis_mask", entry) {
                axis += std::mem::take(&mut unnamed);
                continue;
            }
            if has("new_axis_mask", entry) {
                indexing.added.push((axis + indexing.added.len() - indexing.dropped.len()) as i64);
                continue;
            }
            let [first, past_last] = if step > 0 { [0, PAST_LAST] } else { [-1, BEFORE_FIRST] };
            let start = if has("begin_mask", entry) { first } else { starts[entry] };
            let mut end = if has("end_mask", entry) { past_last } else { ends[entry] };
            if has("shrink_axis_mask", entry) {
                end = if start == -1 { PAST_LAST } else { start + 1 };
                indexing.dropped.push(axis as i64);
            }
            indexing.axes.push(axis);
            indexing.starts.push(start);
            indexing.ends.push(end);
            indexing.steps.push(step);
            axis += 1;
        }
        Ok(indexing)
    }
}

pub fn strided_slice(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let Indexing { axes, starts, ends, steps, dropped, added } = Indexing::of(call, x.rank())?;
    require_rank(call.result, x.rank() + added.len() - dropped.len())?;
    let order = if dropped.is_empty() && added.is_empty() { call.order_of(x) } else { File };
    let positions: Vec<i64> = axes.iter().map(|&axis| order.position(axis, x.rank())).collect();
    let mut y = call.wire(x, order)?;
    if !positions.is_empty() {
        y = call.apply_lists("Slice", y, &[&starts, &ends, &positions, &steps]);
    }
    if !dropped.is_empty() {
        y = call.apply_lists("Squeeze", y, &[&dropped]);
    }
    if !added.is_empty() {
        y = call.apply_lists("Unsqueeze", y, &[&added]);
    }
    Ok((y, order))
}

pub fn gather(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let indices = call.operand(1)?;
    let along = axis(call.operator.integer("axis"), x.rank())?;
    require_rank(call.result, x.rank() - 1 + indices.rank())?;
    if call.operator.flag("batch_dims") {
        bail!("it has batch axes");
    }
    let inputs = [call.wire(x, File)?, call.wire(indices, File)?];
    Ok((call.apply_with("Gather", &inputs, vec![("axis", Attribute::integer(along as i64))]), File))
}

/// Cuts `x` along an axis into parts of these sizes, which must fill it.
fn split(call: &mut Call<'_, '_>, x: &TfliteTensor, along: usize, sizes: &[i64]) -> Result<Vec<Arranged>> {
    if sizes.iter().any(|&size| size < 0) || x.stated_length(along) != Some(sizes.iter().sum::<i64>() as usize) {
        bail!("its parts do not fill a stated length of axis {along}");
    }
    let (elements, order) = call.as_it_is(x)?;
    let position = order.position(along, x.rank());
    let mut parts = Vec::new();
    let mut start = 0;
    for size in sizes {
        parts.push((call.apply_lists("Slice", elements, &[&[start], &[start + size], &[position]]), order));
        start += size;
    }
    Ok(parts)
}

/// SPLIT, whose first input is the axis.
pub fn split_evenly(call: &mut Call<'_, '_>) -> Result<Vec<Arranged>> {
    let x = call.alike(1)?;
    let along = call.axis(0, x.rank())?;
    let count = call.operator.outputs.len();
    split(call, x, along, &vec![(x.shape[along] / count) as i64; count])
}

/// SPLIT_V. One size may be -1, for what the others leave.
pub fn split_by_sizes(call: &mut Call<'_, '_>) -> Result<Vec<Arranged>> {
    let x = call.alike(0)?;
    let along = call.axis(2, x.rank())?;
    let mut sizes = call.counted(1, call.operator.outputs.len())?;
    let left = x.shape[along] as i64 - sizes.iter().filter(|&&size| size > 0).sum::<i64>();
    if let Some(size) = sizes.iter_mut().find(|size| **size == -1) {
        *size = left;
    }
    split(call, x, along, &sizes)
}

pub fn unpack(call: &mut Call<'_, '_>) -> Result<Vec<Arranged>> {
    let x = call.alike(0)?;
    let along = axis(call.operator.integer("axis"), x.rank())?;
    require_rank(call.result, x.rank() - 1)?;
    let count = call.operator.outputs.len() as i64;
    if x.stated_length(along).is_some_and(|length| length as i64 != count) {
        bail!("found {count} results for axis {along} of {:?}", x.shape);
    }
    let elements = call.wire(x, File)?;
    let mut parts = Vec::new();
    for index in 0..count {
        let part = call.apply_lists("Slice", elements, &[&[index], &[index + 1], &[along as i64]]);
        parts.push((call.apply_lists("Squeeze", part, &[&[along as i64]]), File));
    }
    Ok(parts)
}
