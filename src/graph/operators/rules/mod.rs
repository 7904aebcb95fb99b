//! The lowering rules, a file for each family of operators.
//!
//! A rule asks for an input's elements only if they decide a shape, so that it serves compiled code too. A few
//! operators cannot be expressed in primitives. Their rules need the elements anyway, and say so.
//!
//! A *rule* adds the primitives that compute one operator. `table.rs` says which rule each operator has. Inputs are
//! taken by their *position* in the operator's list, and the strings and defaults of attributes are those of the
//! operator's definition. `x` is the main input and `y` the result.
//!
//! Three idioms recur. On bools, `min` is "and" and `max` is "or". A number such as `0.0` takes the type of the other
//! operand, even an integer type. An image is `[batch, channels, spatial axes...]`, so spatial axis `i` is axis `2 +
//! i`.

pub(super) mod attention;
pub(super) mod einsum;
pub(super) mod grid;
pub(super) mod indexing;
pub(super) mod maps;
pub(super) mod norms;
pub(super) mod products;
pub(super) mod quantised;
pub(super) mod random;
pub(super) mod recurrent;
pub(super) mod reductions;
pub(super) mod requantised;
pub(super) mod resize;
pub(super) mod scatter;
pub(super) mod searches;
pub(super) mod sequences;
pub(super) mod shapes;
#[cfg(test)]
mod tests;
pub(super) mod transformers;
pub(super) mod trigonometry;
pub(super) mod windows;

use super::call::Call;
use crate::error::{Result, bail};
use crate::graph::{Type, Value};
use crate::matrix::Element;

/// The order of axes that turns `[batch, steps, heads, size]` into `[batch, heads, steps, size]`, and back.
const SWAP_HEADS_AND_STEPS: [usize; 4] = [0, 2, 1, 3];

// The values of a MatMul's `transposed`, which has a flag for each operand.
const NONE_TRANSPOSED: [bool; 2] = [false, false];
const SECOND_TRANSPOSED: [bool; 2] = [false, true];

/// The shape of a tensor of `rank` axes that has `length` entries along one of them.
fn along(axis: usize, length: usize, rank: usize) -> Vec<usize> {
    let mut shape = vec![1; rank];
    shape[axis] = length;
    shape
}

/// The numbers from 0 to `length - 1`, along one of `rank` axes. The other axes have length 1, so that comparing two
/// such tensors broadcasts to a mask over rows and columns.
fn counting(call: &Call<'_>, axis: usize, length: usize, rank: usize) -> Result<Value> {
    call.check_size(&Type::new(Element::I64, &[length]))?;
    let numbers: Vec<i64> = (0..length as i64).collect();
    Ok(call.indices(&along(axis, length, rank), &numbers))
}

/// Joins the entries along a new axis.
fn stack(call: &Call<'_>, entries: &[Value], axis: usize) -> Result<Value> {
    let with_axis = |entry: &Value| {
        require_rank(entry, axis)?;
        let (outer, inner) = entry.shape().split_at(axis);
        call.reshape(entry, &[outer, &[1], inner].concat())
    };
    call.concat(&entries.iter().map(with_axis).collect::<Result<Vec<_>>>()?, axis)
}

/// Numbers that must not be negative. `what` names them in the error.
fn lengths(what: &str, given: &[i64]) -> Result<Vec<usize>> {
    match given.iter().map(|&length| usize::try_from(length)).collect() {
        Ok(lengths) => Ok(lengths),
        Err(_) => bail!("found {given:?} as {what}, expected no negative number"),
    }
}

/// An integer attribute that must be given, and be at least 1.
fn required_positive(call: &Call<'_>, name: &str) -> Result<usize> {
    positive(call, name, 0)
}

/// An integer attribute that must be at least 1.
fn positive(call: &Call<'_>, name: &str, default: i64) -> Result<usize> {
    match call.integer(name, default) {
        given if given > 0 => Ok(given as usize),
        given => bail!("found {name} = {given}, expected at least 1"),
    }
}

/// Fails if `x` has fewer axes than `least`.
fn require_rank(x: &Value, least: usize) -> Result<()> {
    if x.rank() < least {
        bail!("found {}, expected at least {least} axes", x.ty());
    }
    Ok(())
}

/// The lengths of a tensor that must have exactly `N` axes.
fn exact_shape<const N: usize>(x: &Value) -> Result<[usize; N]> {
    match x.shape().try_into() {
        Ok(shape) => Ok(shape),
        Err(_) => bail!("found {}, expected {N} axes", x.ty()),
    }
}
