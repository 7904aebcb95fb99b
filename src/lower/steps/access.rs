//! Where the elements of a tensor lie in a buffer.

use super::BufferId;
use crate::graph::{View, row_major_strides};

/// Element `[i, j, ...]` is at `offset + i strides[0] + j strides[1] + ...`, counted in elements.
///
/// The shape is kept by whatever holds the access. An axis of length 1 has the stride 0, so that two
/// accesses to the same elements compare equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Access {
    pub buffer: BufferId,
    pub offset: isize,
    pub strides: Vec<isize>,
}

impl Access {
    pub fn new(buffer: BufferId, offset: isize, strides: &[isize], shape: &[usize]) -> Self {
        let strides = strides.iter().zip(shape).map(|(&stride, &length)| if length == 1 { 0 } else { stride });
        Self { buffer, offset, strides: strides.collect() }
    }

    /// A whole buffer in row-major order.
    pub fn whole(buffer: BufferId, shape: &[usize]) -> Self {
        Self::new(buffer, 0, &row_major_strides(shape), shape)
    }

    /// A whole buffer in which the axes come in `order`, the slowest first.
    pub fn ordered(buffer: BufferId, shape: &[usize], order: &[usize]) -> Self {
        let mut strides = vec![0; shape.len()];
        let mut stride = 1;
        for &axis in order.iter().rev() {
            strides[axis] = stride;
            stride *= shape[axis] as isize;
        }
        Self::new(buffer, 0, &strides, shape)
    }

    /// The axes from the slowest to the fastest.
    pub fn order(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.strides.len()).collect();
        order.sort_by_key(|&axis| std::cmp::Reverse(self.strides[axis].unsigned_abs()));
        order
    }

    /// Whether it reads one run of elements, each once, in whatever order of the axes.
    pub fn is_dense(&self, shape: &[usize]) -> bool {
        self.strides == Self::ordered(self.buffer, shape, &self.order()).strides
    }

    /// How many different elements it reads, at most.
    pub fn distinct(&self, shape: &[usize]) -> usize {
        let moving_axes = shape.iter().zip(&self.strides).filter(|&(_, &stride)| stride != 0);
        moving_axes.map(|(length, _)| length).product()
    }

    /// The access that starts `entries` entries further along an axis.
    pub fn moved(&self, axis: usize, entries: usize) -> Self {
        Self { offset: self.offset + self.strides[axis] * entries as isize, ..self.clone() }
    }

    /// The access whose axis i is this one's axis `order[i]`.
    pub fn permuted(&self, order: &[usize]) -> Self {
        Self { strides: order.iter().map(|&axis| self.strides[axis]).collect(), ..self.clone() }
    }

    /// The access with more leading axes, along which it repeats.
    pub fn with_rank(&self, rank: usize) -> Self {
        let mut strides = vec![0; rank - self.strides.len()];
        strides.extend(&self.strides);
        Self { strides, ..self.clone() }
    }

    /// The same elements as a view of the buffer, if no offset is negative.
    pub fn as_view(&self, shape: &[usize]) -> View {
        View { shape: shape.to_vec(), strides: self.strides.clone(), offset: self.offset as usize }
    }

    /// Where the elements of a view of this tensor lie, if strides can express that.
    ///
    /// The view counts in the tensor's row-major order. Its offset and each of its strides are written as steps along
    /// the tensor's axes, like the digits of a number. The result is right if adding them up never carries a digit.
    pub fn viewed(&self, shape: &[usize], view: &View) -> Option<Self> {
        let axes = self.merged_axes(shape);
        let start = steps_along(&axes, view.offset);
        let mut lowest = start.clone();
        let mut highest = start.clone();
        let mut strides = Vec::new();
        for (&length, &stride) in view.shape.iter().zip(&view.strides) {
            let steps = steps_along(&axes, if length > 1 { stride.unsigned_abs() } else { 0 });
            let reached = if stride < 0 { &mut lowest } else { &mut highest };
            for (index, step) in reached.iter_mut().zip(&steps) {
                *index += stride.signum() * step * (length as isize - 1);
            }
            strides.push(stride.signum() * distance(&axes, &steps));
        }
        let stays_inside = (0..axes.len()).all(|axis| lowest[axis] >= 0 && highest[axis] < axes[axis].length as isize);
        stays_inside.then(|| Self { buffer: self.buffer, offset: self.offset + distance(&axes, &start), strides })
    }

    /// Where the elements lie once the tensor has another shape, if strides can express that.
    pub fn reshaped(&self, from: &[usize], to: &[usize]) -> Option<Self> {
        self.viewed(from, &View::whole(to))
    }

    /// The axes, the last first. Those that continue each other in memory are one.
    fn merged_axes(&self, shape: &[usize]) -> Vec<MergedAxis> {
        let mut axes: Vec<MergedAxis> = Vec::new();
        for (&length, &stride) in shape.iter().zip(&self.strides).rev() {
            match axes.last_mut() {
                _ if length <= 1 => {}
                Some(inner) if inner.length as isize * inner.stride == stride => inner.length *= length,
                _ => axes.push(MergedAxis { length, stride }),
            }
        }
        axes
    }
}

/// Neighbouring axes of a tensor that one stride walks.
struct MergedAxis {
    length: usize,
    stride: isize,
}

/// A row-major index as a step along each axis.
fn steps_along(axes: &[MergedAxis], mut index: usize) -> Vec<isize> {
    let mut steps = Vec::new();
    for axis in axes {
        steps.push((index % axis.length) as isize);
        index /= axis.length;
    }
    steps
}

/// The elements in memory that a step along each axis passes.
fn distance(axes: &[MergedAxis], steps: &[isize]) -> isize {
    steps.iter().zip(axes).map(|(step, axis)| step * axis.stride).sum()
}
#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::graph::Tensor;
    use crate::matrix::Element;

    proptest! {
        #![proptest_config(crate::seeded(500))]

        #[test]
        fn a_view_of_an_access_reads_what_the_two_read_in_turn(
            order in Just(vec![0, 1, 2]).prop_shuffle(),
            split in prop::sample::select(vec![vec![24], vec![6, 4], vec![2, 12], vec![2, 3, 2, 2], vec![3, 8]]),
            start in 0usize..2,
            is_reversed: bool,
        ) {
            let shape = [2, 3, 4];
            let numbers = Tensor::from_integers(Element::I64, &[24], &(0..24).collect::<Vec<_>>());
            let access = Access::ordered(0, &shape, &order);
            let last = split.len() - 1;
            let length = split[last] - start;
            let (first, step) = if is_reversed { (split[last] - 1, -1) } else { (start, 1) };
            let view = View::whole(&split).sliced(last, first, length, step);
            let expected = view.evaluate(&access.as_view(&shape).evaluate(&numbers));
            match access.viewed(&shape, &view) {
                Some(direct) => {
                    let found = direct.as_view(&view.shape).evaluate(&numbers);
                    prop_assert_eq!(found.integers(), expected.integers());
                }
                None => prop_assert_ne!(order, vec![0, 1, 2]),
            }
        }
    }
}
