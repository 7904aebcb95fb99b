//! Sums, products and extremes along axes. Every sum has a fixed order, whatever the threads.

use super::arithmetic::{Number, in_number_type, in_signed_order};
use super::{around, require_axis};
use crate::error::{Result, bail};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reduction {
    Sum,
    Product,
    Max,
    Min,
}

/// Runs `$body` with `$combine` as the function of a reduction, so that each gets a loop of its own.
macro_rules! with_combiner {
    ($reduction:expr, $T:ty, $combine:ident => $body:expr) => {
        with_combiner!(@cases $reduction, $T, $combine, $body, Sum plus, Product times, Max greater, Min lesser)
    };
    (@cases $reduction:expr, $T:ty, $combine:ident, $body:expr, $($variant:ident $function:ident),+) => {
        match $reduction {
            $(Reduction::$variant => {
                let $combine = <$T>::$function;
                $body
            })+
        }
    };
}
pub(super) use with_combiner;

pub(super) fn reduced_type(x: &Type, axes: &[usize]) -> Result<Type> {
    if !axes.is_sorted_by(|a, b| a < b) {
        bail!("the axes {axes:?} repeat, or do not rise");
    }
    let mut ty = x.clone();
    for &axis in axes {
        require_axis(x, axis)?;
        ty.shape[axis] = 1;
    }
    Ok(ty)
}

pub(super) fn index_type(x: &Type, axis: usize) -> Result<Type> {
    let reduced = reduced_type(x, &[axis])?;
    if x.shape[axis] == 0 {
        bail!("axis {axis} of {x} is empty");
    }
    Ok(Type { element: Element::I64, ..reduced })
}

impl Reduction {
    /// How reports and manifests name it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Product => "product",
            Self::Max => "max",
            Self::Min => "min",
        }
    }

    /// The result for no elements, as a scalar.
    pub fn identity(self, element: Element) -> Tensor {
        let (least, greatest) = element.range();
        let number = match self {
            Self::Sum => 0.0,
            Self::Product => 1.0,
            Self::Max => least,
            Self::Min => greatest,
        };
        Tensor::from_reals(element, &[], &[number])
    }

    pub(super) fn evaluate(self, x: &Tensor, axes: &[usize]) -> Tensor {
        let order =
            |tensor: Tensor| if matches!(self, Self::Max | Self::Min) { in_signed_order(tensor) } else { tensor };
        let identity = order(self.identity(x.element()));
        let mut result = order(x.clone());
        for neighbours in axes.chunk_by(|a, b| a + 1 == *b).rev() {
            result = in_number_type!(x.element(), reduce(self, &result, neighbours, &identity));
        }
        order(result.cast(x.element()))
    }

    pub(super) fn find(self, x: &Tensor, axis: usize, ty: &Type) -> Tensor {
        in_number_type!(x.element(), find(self == Self::Max, &in_signed_order(x.clone()), axis, ty))
    }
}

/// Along `axes`, which are neighbours.
fn reduce<T: Number>(reduction: Reduction, x: &Tensor, axes: &[usize], identity: &Tensor) -> Tensor {
    let x = x.cast(T::ELEMENT);
    let identity = identity.cast(T::ELEMENT).values::<T>()[0];
    let length: usize = axes.iter().map(|&axis| x.shape()[axis]).product();
    let (.., inner) = around(x.shape(), axes[axes.len() - 1]);
    let mut ty = x.ty.clone();
    for &axis in axes {
        ty.shape[axis] = 1;
    }
    let mut result = Tensor::zeros(ty);
    let values = x.values::<T>();
    for_each_row(result.values_mut::<T>(), inner, length * inner, &|outer, row| {
        let block = &values[outer * length * inner..][..length * inner];
        with_combiner!(reduction, T, combine => fold_rows(block, row, identity, combine));
    });
    result
}

/// Combines rows as wide as `result`. Halving a long block keeps a float sum's error near its logarithm.
fn fold_rows<T: Number>(block: &[T], result: &mut [T], identity: T, combine: impl Fn(T, T) -> T + Copy) {
    const LANES: usize = 16;
    const LONGEST_CHAIN: usize = 128;
    let width = result.len();
    let rows = block.len() / width;
    if rows > LONGEST_CHAIN * if width == 1 { LANES } else { 1 } {
        let (first, second) = block.split_at(rows / 2 * width);
        let mut halves = vec![identity; 2 * width];
        fold_rows(first, &mut halves[..width], identity, combine);
        fold_rows(second, &mut halves[width..], identity, combine);
        fold_rows(&halves, result, identity, combine);
    } else if width == 1 {
        let (groups, rest) = block.as_chunks::<LANES>();
        let mut lanes = [identity; LANES];
        for group in groups {
            for (lane, &value) in lanes.iter_mut().zip(group) {
                *lane = combine(*lane, value);
            }
        }
        result[0] = lanes.iter().chain(rest).fold(identity, |so_far, &value| combine(so_far, value));
    } else {
        result.fill(identity);
        for row in block.chunks_exact(width) {
            for (so_far, &value) in result.iter_mut().zip(row) {
                *so_far = combine(*so_far, value);
            }
        }
    }
}

fn find<T: Number>(wants_greatest: bool, x: &Tensor, axis: usize, ty: &Type) -> Tensor {
    let x = x.cast(T::ELEMENT);
    let (_, length, inner) = around(x.shape(), axis);
    let values = x.values::<T>();
    let mut result = Tensor::zeros(ty.clone());
    for_each_row(result.values_mut::<i64>(), 1, length, &|place, found| {
        let at = |index: usize| values[(place / inner * length + index) * inner + place % inner];
        let beats = |new: usize, best: usize| if wants_greatest { at(new) > at(best) } else { at(new) < at(best) };
        found[0] = (1..length).fold(0, |best, new| if beats(new, best) { new } else { best }) as i64;
    });
    result
}

pub(super) fn running_sums(x: &Tensor, axis: usize) -> Tensor {
    fn sums<T: Number>(x: &Tensor, axis: usize) -> Tensor {
        let (_, length, inner) = around(x.shape(), axis);
        let mut result = x.cast(T::ELEMENT);
        for block in result.values_mut::<T>().chunks_mut(length * inner) {
            for at in inner..block.len() {
                block[at] = block[at - inner].plus(block[at]);
            }
        }
        result.cast(x.element())
    }
    in_number_type!(x.element(), sums(x, axis))
}
