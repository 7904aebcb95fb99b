//! The operators that choose elements by their indices: slices, gathers, padding and masks.
//!
//! The primitive Gather works along one axis. So the other gathers flatten their data, and compute each element's
//! *place*, its number in row-major order.

use super::{along, counting, exact_shape, lengths, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axes, axis};
use crate::graph::operators::reshaping::clamped_slice;
use crate::graph::{Op, Type, Value, View, row_major_strides};
use crate::matrix::Element;

pub fn slice(call: &Call<'_>) -> Result<Value> {
    const STARTS: usize = 1;
    const ENDS: usize = 2;
    const AXES: usize = 3;
    const STEPS: usize = 4;
    let x = call.operand(0)?;
    let starts = call.fixed(STARTS)?.integers();
    let ends = call.fixed(ENDS)?.integers();
    let given_axes = call.list(AXES)?.unwrap_or_else(|| (0..starts.len() as i64).collect());
    let sliced = axes(&given_axes, x.rank())?;
    let steps = call.list(STEPS)?.unwrap_or_else(|| vec![1; starts.len()]);
    if [ends.len(), sliced.len(), steps.len()] != [starts.len(); 3] || steps.contains(&0) {
        bail!("it needs a start, an end and a step other than 0 for each axis");
    }
    let mut view = View::whole(x.shape());
    for (index, &axis) in sliced.iter().enumerate() {
        let (start, count) = clamped_slice(x.shape()[axis] as i64, starts[index], ends[index], steps[index]);
        view = view.sliced(axis, start, count, steps[index] as isize);
    }
    call.view(x, view)
}

pub fn gather(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.gather(x, call.operand(1)?, axis(call.integer("axis", 0), x.rank())?)
}

/// `indices * stride`, for an axis of this length. The products are gathered from a table, so that a negative index
/// counts from the end and one out of range is an error.
fn offsets(call: &Call<'_>, indices: &Value, length: usize, stride: isize) -> Result<Value> {
    call.gather(&call.mul(&counting(call, 0, length, 1)?, stride as f64)?, indices, 0)
}

pub fn gather_elements(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let indices = call.operand(1)?;
    call.gather(&call.reshape(x, &[x.count()])?, &element_places(call, x, indices)?, 0)
}

/// The place in the flat `x` of each index along the operator's `axis`.
pub fn element_places(call: &Call<'_>, x: &Value, indices: &Value) -> Result<Value> {
    places_along(call, x, indices, axis(call.integer("axis", 0), x.rank())?)
}

/// The place in the flat `x` that each index selects. The index's value gives the coordinate along the `chosen` axis,
/// and its own position in `indices` gives the others. With axis 0 chosen, `indices[i][j]` selects
/// `x[indices[i][j]][j]`.
pub fn places_along(call: &Call<'_>, x: &Value, indices: &Value, chosen: usize) -> Result<Value> {
    let fits = |axis: usize| axis == chosen || indices.shape()[axis] <= x.shape()[axis];
    if indices.rank() != x.rank() || !(0..x.rank()).all(fits) {
        bail!("the indices {} do not suit {}", indices.ty(), x.ty());
    }
    let strides = row_major_strides(x.shape());
    let mut places = offsets(call, indices, x.shape()[chosen], strides[chosen])?;
    for axis in (0..x.rank()).filter(|&axis| axis != chosen && indices.shape()[axis] > 1) {
        let counts = counting(call, axis, indices.shape()[axis], x.rank())?;
        places = call.add(&places, &call.mul(&counts, strides[axis] as f64)?)?;
    }
    Ok(places)
}

pub fn gather_nd(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let indices = call.operand(1)?;
    let (places, slice) = slice_places(call, x, indices)?;
    let count = x.shape()[..x.rank() - slice.len()].iter().product();
    call.gather(&call.reshape(x, &[&[count], slice].concat())?, &places, 0)
}

/// For GatherND and ScatterND: the row-major number of the slice of `x` that each row of indices names, and the shape
/// of those slices. The first `batch_dims` coordinates are the row's own position, and the row lists the next ones.
pub fn slice_places<'a>(call: &Call<'_>, x: &'a Value, indices: &Value) -> Result<(Value, &'a [usize])> {
    require_rank(indices, 1)?;
    let last = indices.rank() - 1;
    let batch = usize::try_from(call.integer("batch_dims", 0)).unwrap_or(usize::MAX);
    let indexed = batch.saturating_add(indices.shape()[last]);
    if batch > last || indexed > x.rank() || indices.shape()[..batch] != x.shape()[..batch] {
        bail!("the indices {} do not suit {}", indices.ty(), x.ty());
    }
    let (outer, inner) = x.shape().split_at(indexed);
    let strides = row_major_strides(outer);
    let mut places = call.broadcast(&call.scalar(Element::I64, 0.0), &indices.shape()[..last])?;
    for axis in 0..indexed {
        let moves = if axis < batch {
            call.mul(&counting(call, axis, outer[axis], last)?, strides[axis] as f64)?
        } else {
            let column = call.reshape(&call.slice(indices, last, axis - batch, 1)?, places.shape())?;
            offsets(call, &column, outer[axis], strides[axis])?
        };
        places = call.add(&places, &moves)?;
    }
    Ok((places, inner))
}

/// ReverseSequence, which reverses the first steps of each sample, as many as its length says.
pub fn reverse_sequences(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let sides = axes(&[call.integer("batch_axis", 1), call.integer("time_axis", 0)], x.rank())?;
    let batch = sides[0];
    let time = sides[1];
    let lengths = call.reshape(call.operand(1)?, &along(batch, x.shape()[batch], x.rank()))?;
    let steps = counting(call, time, x.shape()[time], x.rank())?;
    let mirrored = call.sub(&call.sub(&lengths, 1.0)?, &steps)?;
    let is_within = call.less(&steps, &lengths)?;
    let sources = call.broadcast(&call.select(&is_within, &mirrored, &steps)?, x.shape())?;
    call.gather(&call.reshape(x, &[x.count()])?, &places_along(call, x, &sources, time)?, 0)
}

/// OneHot. An index that is out of range marks no element.
pub fn one_hot(call: &Call<'_>) -> Result<Value> {
    let indices = call.cast(call.operand(0)?, Element::I64)?;
    let depth = lengths("a depth", &[call.fixed_integer(1)?])?[0];
    let axis = axis(call.integer("axis", -1), indices.rank() + 1)?;
    let mut shape = indices.shape().to_vec();
    shape.insert(axis, 1);
    let indices = call.reshape(&indices, &shape)?;
    let from_first = call.select(&call.less(&indices, 0.0)?, &call.add(&indices, depth as f64)?, &indices)?;
    let is_marked = call.equal(&from_first, &counting(call, axis, depth, shape.len())?)?;
    // The last input holds the value for unmarked elements, and then the value for marked ones.
    let choices = call.reshape(call.operand(2)?, &[2])?;
    call.select(&is_marked, &call.slice(&choices, 0, 1, 1)?, &call.slice(&choices, 0, 0, 1)?)
}

/// EyeLike, which has ones on the diagonal `k`.
pub fn eye(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let [rows, columns] = exact_shape(x)?;
    let diagonal = call.add(&counting(call, 0, rows, 2)?, call.integer("k", 0) as f64)?;
    let is_on_diagonal = call.equal(&diagonal, &counting(call, 1, columns, 2)?)?;
    call.cast(&is_on_diagonal, call.element("dtype", x.element())?)
}

/// Trilu, which keeps the elements on one side of a diagonal.
pub fn triangle(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    require_rank(x, 2)?;
    let [.., rows, columns] = *x.shape() else { unreachable!("it has two axes") };
    let mut diagonal = counting(call, 0, rows, 2)?;
    if let Some(shift) = call.optional(1)? {
        diagonal = call.add(&diagonal, &call.reshape(shift, &[])?)?;
    }
    let columns = counting(call, 1, columns, 2)?;
    let is_kept = if call.flag("upper", true) {
        call.less_or_equal(&diagonal, &columns)?
    } else {
        call.less_or_equal(&columns, &diagonal)?
    };
    call.select(&is_kept, x, 0.0)
}

/// Pad. Its amounts list what goes before each padded axis, and then what goes after each.
pub fn pad(call: &Call<'_>) -> Result<Value> {
    const AMOUNTS: usize = 1;
    const FILLER: usize = 2;
    const AXES: usize = 3;
    let mut x = call.operand(0)?.clone();
    let amounts = call.fixed(AMOUNTS)?.integers();
    let padded = match call.list(AXES)? {
        Some(given) => axes(&given, x.rank())?,
        None => (0..x.rank()).collect(),
    };
    if amounts.len() != 2 * padded.len() {
        bail!("the pads {amounts:?} do not suit {}", x.ty());
    }
    let mut pads = vec![(0, 0); x.rank()];
    for (index, &axis) in padded.iter().enumerate() {
        let ends = [amounts[index], amounts[padded.len() + index]];
        // A negative amount removes elements.
        let [skipped, dropped] = ends.map(|amount| amount.min(0).unsigned_abs() as usize);
        let [before, after] = ends.map(|amount| amount.max(0) as usize);
        let length = x.shape()[axis];
        // If one end removes more than the axis has, the rest is removed from the padding at the other end.
        let removed = skipped.saturating_add(dropped);
        let lacking = removed.saturating_sub(length);
        if lacking > before + after {
            bail!("the pads {amounts:?} remove more than {} has", x.ty());
        }
        x = call.slice(&x, axis, skipped.min(length), length.saturating_sub(removed))?;
        pads[axis] = (before.saturating_sub(lacking), after.saturating_sub(lacking));
    }
    if pads.iter().all(|&pads| pads == (0, 0)) {
        return Ok(x);
    }
    let mode = call.text("mode", "constant");
    if mode == "constant" {
        let filler = match call.optional(FILLER)?.filter(|filler| filler.count() > 0) {
            Some(filler) => call.reshape(&call.cast(filler, x.element())?, &[])?,
            None => call.scalar(x.element(), 0.0),
        };
        return call.apply(Op::Pad(pads), &[&x, &filler]);
    }
    for (axis, &ends) in pads.iter().enumerate().filter(|(_, ends)| **ends != (0, 0)) {
        x = pad_from_within(call, &x, axis, ends, mode)?;
    }
    Ok(x)
}

/// Pads one axis with copies of its own entries, which `mode` chooses.
fn pad_from_within(
    call: &Call<'_>,
    x: &Value,
    axis: usize,
    (before, after): (usize, usize),
    mode: &str,
) -> Result<Value> {
    let length = x.shape()[axis] as i64;
    if length == 0 {
        bail!("axis {axis} of {} has no element to repeat", x.ty());
    }
    call.check_size(&Type::new(Element::I64, &[before.saturating_add(after)]))?;
    // Reflection does not repeat the ends: `a b c` continues as `b a b c`.
    let period = (2 * (length - 1)).max(1);
    let source: &dyn Fn(i64) -> i64 = match mode {
        "edge" => &|index| index.clamp(0, length - 1),
        "wrap" => &|index| index.rem_euclid(length),
        "reflect" => &|index| index.rem_euclid(period).min(period - index.rem_euclid(period)),
        other => bail!("found mode = `{other}`, expected constant, edge, reflect or wrap"),
    };
    let border = |outside: std::ops::Range<i64>| {
        let indices: Vec<i64> = outside.map(source).collect();
        call.gather(x, &call.indices(&[indices.len()], &indices), axis)
    };
    call.concat(&[border(-(before as i64)..0)?, x.clone(), border(length..length + after as i64)?], axis)
}
