//! The operators that give, change or fill a shape.

use super::{exact_shape, lengths, required_positive};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, Item, axis};
use crate::graph::operators::reshaping;
use crate::graph::{Tensor, Type, Value, View, broadcast_shapes};
use crate::matrix::Element;

/// Identity, which passes on a sequence too.
pub fn identity(call: &Call<'_>) -> Result<Item> {
    match call.item(0) {
        Some(sequence @ Item::Sequence(_)) => Ok(sequence.clone()),
        _ => Ok(Item::Tensor(call.operand(0)?.clone())),
    }
}

pub fn shape(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let rank = x.rank() as i64;
    let from_first = |given: i64| if given < 0 { given + rank } else { given };
    let start = from_first(call.integer("start", 0)).clamp(0, rank) as usize;
    let end = from_first(call.integer("end", rank)).clamp(0, rank) as usize;
    let part = x.shape().get(start..end).unwrap_or_default();
    let part: Vec<i64> = part.iter().map(|&length| length as i64).collect();
    Ok(call.indices(&[part.len()], &part))
}

pub fn size(call: &Call<'_>) -> Result<Value> {
    Ok(call.indices(&[], &[call.operand(0)?.count() as i64]))
}

pub fn reshape(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let given = call.fixed(1)?.integers();
    let Some(shape) = reshaping::reshaped(call.operator, x.shape(), &given) else {
        bail!("{} cannot take the shape {given:?}", x.ty());
    };
    call.reshape(x, &shape)
}

pub fn flatten(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.reshape(x, &reshaping::flattened(call.operator, x.shape())?)
}

pub fn squeeze(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let removed = reshaping::squeezed_axes(x.shape(), &call.list(1)?.unwrap_or_default())?;
    if let Some(axis) = removed.iter().find(|&&axis| x.shape()[axis] != 1) {
        bail!("axis {axis} of {} is not of length 1", x.ty());
    }
    let shape: Vec<usize> = (0..x.rank()).filter(|axis| !removed.contains(axis)).map(|axis| x.shape()[axis]).collect();
    call.reshape(x, &shape)
}

pub fn unsqueeze(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.reshape(x, &reshaping::unsqueezed(x.shape(), &call.fixed(1)?.integers())?)
}

pub fn transpose(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.transpose(x, &reshaping::transposed_axes(call.operator, x.rank())?)
}

pub fn expand(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let given = lengths("a shape", &call.fixed(1)?.integers())?;
    call.broadcast(x, &broadcast_shapes(&[x.shape(), &given])?)
}

/// Tile. A view repeats each axis along a new one of stride 0, and each such pair is then merged.
pub fn tile(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let repeats = lengths("repeats", &call.fixed(1)?.integers())?;
    if repeats.len() != x.rank() {
        bail!("the repeats {repeats:?} do not suit {}", x.ty());
    }
    let whole = View::whole(x.shape());
    let mut view = View::whole(&[]);
    for (axis, &count) in repeats.iter().enumerate() {
        view.shape.extend([count, whole.shape[axis]]);
        view.strides.extend([0, whole.strides[axis]]);
    }
    let tiled = call.view(x, view)?;
    let shape: Vec<usize> = tiled.shape().chunks(2).map(|pair| pair[0] * pair[1]).collect();
    call.reshape(&tiled, &shape)
}

pub fn concat(call: &Call<'_>) -> Result<Value> {
    call.concat(&call.operands()?, axis(call.integer("axis", 1), call.operand(0)?.rank())?)
}

/// Split, into the given sizes or else into equal parts, of which the last may be shorter.
pub fn split(call: &Call<'_>) -> Result<Vec<Value>> {
    let x = call.operand(0)?;
    let axis = axis(call.integer("axis", 0), x.rank())?;
    let sizes = match call.list(1)?.filter(|given| !given.is_empty()) {
        Some(given) => lengths("sizes", &given)?,
        None => reshaping::even_parts(x.shape()[axis], call.operator.outputs.len().max(1)),
    };
    parts(call, x, axis, &sizes)
}

/// Cuts `x` along an axis into parts of these sizes.
pub fn parts(call: &Call<'_>, x: &Value, axis: usize, sizes: &[usize]) -> Result<Vec<Value>> {
    let mut parts = Vec::new();
    let mut start = 0;
    for &size in sizes {
        parts.push(call.slice(x, axis, start, size)?);
        start += size;
    }
    if start != x.shape()[axis] {
        bail!("the sizes {sizes:?} do not add up to axis {axis} of {}", x.ty());
    }
    Ok(parts)
}

/// ConstantOfShape.
pub fn filled(call: &Call<'_>) -> Result<Value> {
    let filler = call.tensor("value")?.unwrap_or_else(|| Tensor::from_f32(&[], &[0.0]));
    let filler = call.reshape(&call.constant(filler), &[])?;
    let shape = lengths("a shape", &call.fixed(0)?.integers())?;
    call.broadcast(&filler, &shape)
}

pub fn range(call: &Call<'_>) -> Result<Value> {
    let settings = [call.fixed(0)?, call.fixed(1)?, call.fixed(2)?];
    if settings.iter().any(|setting| setting.count() != 1) || settings[2].reals() == [0.0] {
        bail!("it takes a start, a limit, and a step that is not 0");
    }
    let element = settings[0].element();
    let checked_count = |steps: f64| {
        let count = steps.ceil().max(0.0) as usize;
        call.check_size(&Type::new(Element::F64, &[count])).map(|()| count)
    };
    let numbers = if element.is_float() {
        let [start, limit, step] = settings.map(|setting| setting.reals()[0]);
        let count = checked_count((limit - start) / step)?;
        let numbers: Vec<f64> = (0..count).map(|index| start + index as f64 * step).collect();
        Tensor::from_reals(element, &[count], &numbers)
    } else {
        let [start, limit, step] = settings.map(|setting| i128::from(setting.integers()[0]));
        let count = checked_count((limit - start) as f64 / step as f64)?;
        let numbers: Vec<i64> = (0..count).map(|index| (start + index as i128 * step) as i64).collect();
        Tensor::from_integers(element, &[count], &numbers)
    };
    Ok(call.constant(numbers))
}

/// Whether the channels are ordered as `[channel, row in block, column in block]`, which is the mode CRD. In DCR, the
/// channel comes last. A *block* is the square of pixels that trades places with channels.
fn has_blocks_together(call: &Call<'_>) -> Result<bool> {
    match call.text("mode", "DCR") {
        "DCR" => Ok(false),
        "CRD" => Ok(true),
        other => bail!("found mode = `{other}`, expected DCR or CRD"),
    }
}

pub fn depth_to_space(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let [batch, depth, height, width] = exact_shape(x)?;
    let block = required_positive(call, "blocksize")?;
    let channels = depth / block / block;
    let (split, order) = if has_blocks_together(call)? {
        ([batch, channels, block, block, height, width], [0, 1, 4, 2, 5, 3])
    } else {
        ([batch, block, block, channels, height, width], [0, 3, 4, 1, 5, 2])
    };
    let moved = call.transpose(&call.reshape(x, &split)?, &order)?;
    call.reshape(&moved, &[batch, channels, height * block, width * block])
}

pub fn space_to_depth(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let [batch, channels, height, width] = exact_shape(x)?;
    let block = required_positive(call, "blocksize")?;
    let rows = height / block;
    let columns = width / block;
    let order = if has_blocks_together(call)? { [0, 1, 3, 5, 2, 4] } else { [0, 3, 5, 1, 2, 4] };
    let moved = call.transpose(&call.reshape(x, &[batch, channels, rows, block, columns, block])?, &order)?;
    call.reshape(&moved, &[batch, channels * block * block, rows, columns])
}
