//! The operators that rearrange or join elements. They move levels as they are, as LiteRT does.

use super::Arranged;
use super::call::{Call, require_rank};
use crate::error::{Result, bail};
use crate::graph::Attribute;
use crate::graph::operators::{axes, axis};
use crate::io::tflite::TfliteTensor;
use crate::matrix::Element;
use crate::model::tflite::layout::AxisOrder::{ChannelsFirst, File};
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
    let order = if keeps_batch_and_channels(x, &shape) { call.order_of(x) } else { File };
    let elements = call.wire(x, order)?;
    Ok((call.apply_lists("Reshape", elements, &[&order.arranged(shape)]), order))
}

/// Whether giving `x` this shape changes only the axes between its first and its last, whatever the batch.
fn keeps_batch_and_channels(x: &TfliteTensor, shape: &[i64]) -> bool {
    let [_, ref old_sizes @ .., old_channels] = x.shape[..] else { return false };
    let [_, ref sizes @ .., channels] = *shape else { return false };
    let old_area: f64 = old_sizes.iter().map(|&size| size as f64).product();
    let area: f64 = sizes.iter().map(|&size| size as f64).product();
    let is_stated = !sizes.contains(&INFERRED) && x.free_axes.iter().all(|&axis| axis == 0);
    is_stated && area == old_area && channels == old_channels as i64
}

pub fn squeeze(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.alike(0)?;
    let mut removed = axes(&call.operator.list("squeeze_dims"), x.rank())?;
    if removed.is_empty() {
        if x.free_axes.iter().any(|&axis| axis > 0) {
            bail!("it lists no axes, and the lengths of `{}` are not stated", x.name);
        }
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

pub fn concatenate(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let rank = call.result.rank();
    let along = axis(call.operator.integer("axis"), rank)?;
    if call.operator.flag("activation") {
        bail!("it has a fused activation");
    }
    let parts = parts(call, rank)?;
    let order = if parts.iter().any(|part| call.order_of(part) == ChannelsFirst) { ChannelsFirst } else { File };
    let wires = parts.iter().map(|part| call.wire(part, order)).collect::<Result<Vec<_>>>()?;
    Ok((call.concatenate(&wires, order.position(along, rank)), order))
}

pub fn pack(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let rank = call.result.rank();
    let along = axis(call.operator.integer("axis"), rank)? as i64;
    let mut wires = Vec::new();
    for part in parts(call, rank - 1)? {
        let elements = call.wire(part, File)?;
        wires.push(call.apply_lists("Unsqueeze", elements, &[&[along]]));
    }
    Ok((call.concatenate(&wires, along), File))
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
