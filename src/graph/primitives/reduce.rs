//! The primitives Reduce, ArgReduce and CumSum: sums, products and extremes along axes. Every sum has a fixed order,
//! whatever the number of threads.

use super::arithmetic::{Number, in_number_type, in_signed_order};
use super::{AroundAxis, around, require_axis};
use crate::error::{Result, bail};
use crate::graph::walk::for_each_row;
use crate::graph::{Tensor, Type};
use crate::matrix::Element;

/// How the elements along an axis, or in a window, are combined into one.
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

/// The type of an ArgReduce's result.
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
        // A u64 is computed as an i64, so it must be brought into that order for comparisons, and back afterwards.
        let compares = matches!(self, Self::Max | Self::Min);
        let order = |tensor: Tensor| if compares { in_signed_order(tensor) } else { tensor };
        let identity = order(self.identity(x.element()));
        let mut result = order(x.clone());
        for neighbours in axes.chunk_by(|a, b| a + 1 == *b).rev() {
            result = in_number_type!(x.element(), reduce(self, &result, neighbours, &identity));
        }
        order(result.cast(x.element()))
    }

    /// The index of the first greatest or least element along an axis.
    pub(super) fn find(self, x: &Tensor, axis: usize, ty: &Type) -> Tensor {
        in_number_type!(x.element(), find_extreme(self, &in_signed_order(x.clone()), axis, ty))
    }
}

/// Reduces along `axes`, which are neighbours and so can be taken as one axis.
fn reduce<T: Number>(reduction: Reduction, x: &Tensor, axes: &[usize], identity: &Tensor) -> Tensor {
    let x = x.cast(T::ELEMENT);
    let identity = identity.cast(T::ELEMENT).values::<T>()[0];
    let length: usize = axes.iter().map(|&axis| x.shape()[axis]).product();
    let inner = around(x.shape(), axes[axes.len() - 1]).inner;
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
    /// Rows of one element are combined in this many independent chains, which vectorise.
    const LANES: usize = 16;
    /// The most elements that are combined one after another.
    const LONGEST_CHAIN: usize = 128;
    let width = result.len();
    let rows = block.len() / width;
    let chains = if width == 1 { LANES } else { 1 };
    if rows > LONGEST_CHAIN * chains {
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

fn find_extreme<T: Number>(reduction: Reduction, x: &Tensor, axis: usize, ty: &Type) -> Tensor {
    let wants_greatest = reduction == Reduction::Max;
    let x = x.cast(T::ELEMENT);
    let AroundAxis { length, inner, .. } = around(x.shape(), axis);
    let values = x.values::<T>();
    let mut result = Tensor::zeros(ty.clone());
    for_each_row(result.values_mut::<i64>(), 1, length, &|output, found| {
        let first = output / inner * length * inner + output % inner;
        let value = |index: usize| values[first + index * inner];
        let mut best = 0;
        for index in 1..length {
            let is_better = if wants_greatest { value(index) > value(best) } else { value(index) < value(best) };
            if is_better {
                best = index;
            }
        }
        found[0] = best as i64;
    });
    result
}

pub(super) fn running_sums(x: &Tensor, axis: usize) -> Tensor {
    fn sums<T: Number>(x: &Tensor, axis: usize) -> Tensor {
        let AroundAxis { length, inner, .. } = around(x.shape(), axis);
        let mut result = x.cast(T::ELEMENT);
        for block in result.values_mut::<T>().chunks_mut(length * inner) {
            for index in inner..block.len() {
                block[index] = block[index - inner].plus(block[index]);
            }
        }
        result.cast(x.element())
    }
    in_number_type!(x.element(), sums(x, axis))
}
