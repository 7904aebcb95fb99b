//! The operators that rearrange or join elements. They move levels as they are, as LiteRT does.

use super::Arranged;
use super::call::{Call, require_rank};
use super::slices::pad_with_zeros;
use crate::error::{Result, bail};
use crate::graph::operators::{axes, axis};
use crate::graph::{Attribute, WireId};
use crate::io::tflite::TfliteTensor;
use crate::matrix::Element;
use crate::model::tflite::layout::AxisOrder::{ChannelsFirst, File};
use crate::model::tflite::layout::LEAST_IMAGE_RANK;
use crate::model::tflite::levels::levels_of;

/// The length in a shape that stands for whatever is left.
const INFERRED: i64 = -1;

pub fn reshape(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    // LiteRT takes the shape from the options unless the second input is a list of i32.
    let is_listed = |list: &TfliteTensor| list.rank() == 1 && list.declared.element().ok() == Some(Element::I32);
    let mut shape = match call.optional(1).filter(|&list| is_listed(list)) {
        Some(list) if list.data.is_none() => {
            let shape = call.lengths(1)?;
            let elements = call.wire(x, File)?;
            return Ok((call.apply("Reshape", &[elements, shape]), File));
        }
        Some(_) => call.integers(1)?,
        None => call.operator.list("new_shape"),
    };
    // Old converters wrote a scalar's shape so.
    if shape == [0] {
        shape.clear();
    }
    require_rank(call.result, shape.len())?;
    if shape.contains(&0) {
        bail!("found the empty shape {shape:?}");
    }
    let order = if keeps_batch_and_channels(call, x, &shape) { call.order_of(x) } else { File };
    let elements = call.wire(x, order)?;
    Ok((call.apply_lists("Reshape", elements, &[&order.arranged(shape)]), order))
}

/// Whether giving `x` this shape changes only the axes between its first and its last, whatever the batch.
fn keeps_batch_and_channels(call: &Call<'_, '_>, x: &TfliteTensor, shape: &[i64]) -> bool {
    let (&[_, ref old_sizes @ .., old_channels], &[_, ref sizes @ .., channels]) = (&x.shape[..], shape) else {
        return false;
    };
    let old_area: f64 = old_sizes.iter().map(|&size| size as f64).product();
    let area: f64 = sizes.iter().map(|&size| size as f64).product();
    let is_stated = !sizes.contains(&INFERRED) && !call.has_free_axis(|axis| axis > 0);
    is_stated && area == old_area && channels == old_channels as i64
}

pub fn squeeze(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let mut removed = axes(&call.operator.list("squeeze_dims"), x.rank())?;
    if removed.is_empty() {
        removed = (0..x.rank()).filter(|&axis| x.shape[axis] == 1).collect();
    }
    require_rank(call.result, x.rank() - removed.len())?;
    let is_inner = |&axis: &usize| axis != 0 && axis + 1 != x.rank();
    let order = if removed.iter().all(is_inner) { call.order_of(x) } else { File };
    let elements = call.wire(x, order)?;
    let positions: Vec<i64> = removed.iter().map(|&axis| order.position(axis, x.rank())).collect();
    Ok((if removed.is_empty() { elements } else { call.apply_lists("Squeeze", elements, &[&positions]) }, order))
}

pub fn expand_dims(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let rank = x.rank() + 1;
    require_rank(call.result, rank)?;
    let added = call.axis(1, rank)?;
    let order = if added != 0 && added + 1 != rank { call.order_of(x) } else { File };
    let elements = call.wire(x, order)?;
    Ok((call.apply_lists("Unsqueeze", elements, &[&[order.position(added, rank)]]), order))
}

pub fn transpose(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let sources = axes(&call.counted(1, x.rank())?, x.rank())?;
    let (elements, order) = call.as_it_is(x)?;
    let permutation: Vec<i64> = sources.iter().map(|&source| order.position(source, x.rank())).collect();
    // A model that has channels first at its ends transposes them to TFLite's order, which then takes no work.
    if let Some(&kept) = [File, ChannelsFirst].iter().find(|kept| kept.arranged(permutation.clone()).is_sorted()) {
        return Ok((elements, kept));
    }
    Ok((call.transpose(elements, &permutation), File))
}

pub fn shape(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.operand(0)?;
    require_rank(call.result, 1)?;
    let order = call.order_of(x);
    let elements = call.wire(x, order)?;
    let lengths = call.apply("Shape", &[elements]);
    let in_file_order = call.pick(lengths, 0, &File.permutation_from(order, x.rank()));
    let element = call.result.declared.element()?;
    Ok((call.cast(in_file_order, element), File))
}

/// The operands that are joined into the result. Each has `rank` axes, and the result's levels.
fn parts<'graph>(call: &Call<'_, 'graph>, rank: usize) -> Result<Vec<&'graph TfliteTensor>> {
    let mut parts = Vec::new();
    for position in 0..call.operator.inputs.len().max(1) {
        let part = call.alike(position)?;
        require_rank(part, rank)?;
        if levels_of(part).ok() != levels_of(call.result).ok() {
            bail!("its inputs' scales or zero points are not its result's");
        }
        parts.push(part);
    }
    Ok(parts)
}

fn join(call: &mut Call<'_, '_>, parts: &[WireId], position: i64) -> WireId {
    call.apply_with("Concat", parts, vec![("axis", Attribute::integer(position))])
}

pub fn concatenate(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let rank = call.result.rank();
    let along = axis(call.operator.integer("axis"), rank)?;
    if call.operator.flag("activation") {
        bail!("it has a fused activation");
    }
    let parts = parts(call, rank)?;
    let order = if parts.iter().any(|part| call.order_of(part) == ChannelsFirst) { ChannelsFirst } else { File };
    let wires = parts.iter().map(|part| call.wire(part, order)).collect::<Result<Vec<_>>>()?;
    Ok((join(call, &wires, order.position(along, rank)), order))
}

pub fn pack(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let rank = call.result.rank();
    let along = axis(call.operator.integer("axis"), rank)? as i64;
    let mut wires = Vec::new();
    for part in parts(call, rank - 1)? {
        let elements = call.wire(part, File)?;
        wires.push(call.apply_lists("Unsqueeze", elements, &[&[along]]));
    }
    Ok((join(call, &wires, along), File))
}

pub fn tile(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let (elements, order) = call.as_it_is(x)?;
    let repeats = call.lengths(1)?;
    let repeats = call.pick(repeats, 0, &order.permutation_from(File, x.rank()));
    Ok((call.apply("Tile", &[elements, repeats]), order))
}

/// DEPTH_TO_SPACE and SPACE_TO_DEPTH, whose order of channels is ONNX's default.
pub fn move_blocks(call: &mut Call<'_, '_>, kind: &str) -> Result<Arranged> {
    let x = call.alike(0)?;
    require_rank(call.result, x.rank())?;
    let image = call.wire(x, ChannelsFirst)?;
    let attributes = vec![("blocksize", Attribute::integer(call.operator.integer("block_size")))];
    Ok((call.apply_with(kind, &[image], attributes), ChannelsFirst))
}

/// How SPACE_TO_BATCH_ND and its inverse divide an image. The converter makes a dilated convolution with them.
struct Blocks {
    /// For each axis of the image but its first and its last: its length, and that of a block along it.
    lengths: Vec<i64>,
    sizes: Vec<i64>,
    /// What is padded or cropped before and after each of those axes.
    margins: Vec<[i64; 2]>,
    channels: i64,
}

impl Blocks {
    fn of(call: &Call<'_, '_>, x: &TfliteTensor) -> Result<Self> {
        require_rank(x, x.rank().max(LEAST_IMAGE_RANK))?;
        require_rank(call.result, x.rank())?;
        let last = x.rank() - 1;
        let sizes = call.counted(1, last - 1)?;
        let margins = call.counted(2, 2 * sizes.len())?;
        if sizes.iter().any(|&size| size < 1) || margins.iter().any(|&margin| margin < 0) {
            bail!("found blocks of {sizes:?} and margins of {margins:?}");
        }
        let lengths = (1..last).map(|axis| call.fixed_length(x, axis)).collect::<Result<_>>()?;
        Ok(Self { lengths, sizes, margins: margins.as_chunks().0.to_vec(), channels: call.fixed_length(x, last)? })
    }
}

/// Splits the axes of `x` as `split` says, permutes them, and merges them into `shape`.
fn regroup(call: &mut Call<'_, '_>, x: WireId, split: &[i64], permutation: &[i64], shape: &[i64]) -> WireId {
    let apart = call.apply_lists("Reshape", x, &[split]);
    let permuted = call.transpose(apart, permutation);
    call.apply_lists("Reshape", permuted, &[shape])
}

/// Takes `[batch, channels, (position, phase)...]` to `[(phase..., batch), channels, position...]`.
pub fn space_to_batch(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let Blocks { lengths, sizes, margins, channels } = Blocks::of(call, x)?;
    let mut split = vec![INFERRED, channels];
    let mut shape = split.clone();
    for ((length, &size), [before, after]) in lengths.iter().zip(&sizes).zip(&margins) {
        let padded = before + length + after;
        if padded % size != 0 {
            bail!("blocks of {size} do not divide {padded}");
        }
        split.extend([padded / size, size]);
        shape.push(padded / size);
    }
    let positions = (2..split.len() as i64).step_by(2);
    let permutation: Vec<i64> = positions.clone().map(|axis| axis + 1).chain([0, 1]).chain(positions).collect();
    let image = call.wire(x, ChannelsFirst)?;
    let padded = pad_with_zeros(call, image, &[&[[0; 2]; 2], &margins[..]].concat())?;
    Ok((regroup(call, padded, &split, &permutation, &shape), ChannelsFirst))
}

/// Takes `[(phase..., batch), channels, position...]` to `[batch, channels, (position, phase)...]`.
pub fn batch_to_space(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let Blocks { lengths, sizes, margins, channels } = Blocks::of(call, x)?;
    let count = sizes.len() as i64;
    let split = [&sizes[..], &[INFERRED, channels], &lengths].concat();
    let mut permutation = vec![count, count + 1];
    permutation.extend((0..count).flat_map(|axis| [count + 2 + axis, axis]));
    let merged: Vec<i64> = lengths.iter().zip(&sizes).map(|(length, size)| length * size).collect();
    let image = call.wire(x, ChannelsFirst)?;
    let whole = regroup(call, image, &split, &permutation, &[&[INFERRED, channels], &merged[..]].concat());
    let starts: Vec<i64> = margins.iter().map(|[before, _]| *before).collect();
    let ends: Vec<i64> = margins.iter().zip(&merged).map(|([_, after], length)| (length - after).max(0)).collect();
    let cropped: Vec<i64> = (2..2 + count).collect();
    Ok((call.apply_lists("Slice", whole, &[&starts, &ends, &cropped]), ChannelsFirst))
}
