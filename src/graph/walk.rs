//! Broadcasting, and the walk over strided operands that the evaluator's loops share.
//!
//! A walk cuts a result into *runs*: stretches in which every operand moves by one fixed stride. Adding a row of 3 to a
//! matrix of shape `[2, 3]` takes two runs of 3. The loop over a run is then simple enough to vectorise.

use crate::error::{Result, bail};
use crate::parallel;

/// The elements that one task takes. Fewer do not repay a thread.
pub(super) const ELEMENTS_PER_TASK: usize = 1 << 15;

/// For each axis of a row-major tensor, how many elements apart its neighbouring entries are.
pub(crate) fn row_major_strides(shape: &[usize]) -> Vec<isize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = strides[axis] * shape[axis] as isize;
    }
    strides
}

/// The shape that NumPy's rule gives to operands of these shapes.
pub(crate) fn broadcast_shapes(shapes: &[&[usize]]) -> Result<Vec<usize>> {
    let mut result = vec![1; shapes.iter().map(|shape| shape.len()).max().unwrap_or(0)];
    for shape in shapes {
        for (joint, &length) in result.iter_mut().rev().zip(shape.iter().rev()) {
            if *joint == 1 {
                *joint = length;
            } else if length != 1 && length != *joint {
                bail!("the shapes {shapes:?} do not broadcast");
            }
        }
    }
    Ok(result)
}

/// The strides with which a row-major tensor of `shape` is read along the axes of a result of `rank` axes.
pub(crate) fn broadcast_strides(shape: &[usize], rank: usize) -> Vec<isize> {
    let mut strides = vec![0; rank - shape.len()];
    for (&length, stride) in shape.iter().zip(row_major_strides(shape)) {
        strides.push(if length == 1 { 0 } else { stride });
    }
    strides
}

/// The elements of a result in order, as runs along which each of `N` operands has one stride.
pub(super) struct StridedWalk<const N: usize> {
    /// The length of each axis and the operands' strides along it, the fastest first. Axes that continue each other in
    /// every operand are merged.
    axes: Vec<(usize, [isize; N])>,
}

impl<const N: usize> StridedWalk<N> {
    /// A walk over a result of `shape`, with each operand's strides along its axes.
    pub fn new(shape: &[usize], strides: [&[isize]; N]) -> Self {
        let mut axes: Vec<(usize, [isize; N])> = Vec::new();
        for (axis, &length) in shape.iter().enumerate().rev().filter(|&(_, &length)| length != 1) {
            let axis_strides = strides.map(|strides| strides[axis]);
            match axes.last_mut() {
                Some((inner, steps)) if steps.map(|step| step * *inner as isize) == axis_strides => *inner *= length,
                _ => axes.push((length, axis_strides)),
            }
        }
        if axes.is_empty() {
            axes.push((1, [0; N]));
        }
        Self { axes }
    }

    /// A walk over row-major operands of these shapes, which broadcast to `shape`.
    pub fn broadcasting(shape: &[usize], operands: [&[usize]; N]) -> Self {
        let strides = operands.map(|operand| broadcast_strides(operand, shape.len()));
        Self::new(shape, strides.each_ref().map(Vec::as_slice))
    }

    /// Each operand's stride within a run.
    pub fn steps(&self) -> [isize; N] {
        self.axes[0].1
    }

    /// Passes each run of `result` to `fill`, with where it starts in each operand.
    pub fn fill<T: Send>(&self, result: &mut [T], fill: &(dyn Fn(&mut [T], [isize; N]) + Sync)) {
        for_each_part(result, ELEMENTS_PER_TASK, &|first, mut part| {
            let mut position = self.position_of(first);
            let mut offsets = [0; N];
            for (&index, (_, steps)) in position.iter().zip(&self.axes) {
                advance(&mut offsets, steps, index as isize);
            }
            while !part.is_empty() {
                let length = part.len().min(self.axes[0].0 - position[0]);
                let (run, rest) = part.split_at_mut(length);
                fill(run, offsets);
                part = rest;
                self.next_run(&mut position, &mut offsets);
            }
        });
    }

    /// The index along each of the walk's axes of the result's element with this number.
    fn position_of(&self, mut element: usize) -> Vec<usize> {
        let mut position = Vec::with_capacity(self.axes.len());
        for &(length, _) in &self.axes {
            position.push(element % length);
            element /= length;
        }
        position
    }

    /// Moves to the start of the next run, carrying from one axis to the next as an odometer does.
    fn next_run(&self, position: &mut [usize], offsets: &mut [isize; N]) {
        for (axis, (index, (length, steps))) in position.iter_mut().zip(&self.axes).enumerate() {
            // A run always ends its line of axis 0, so that axis only goes back to its start.
            if axis > 0 && *index + 1 < *length {
                *index += 1;
                return advance(offsets, steps, 1);
            }
            advance(offsets, steps, -(*index as isize));
            *index = 0;
        }
    }
}

/// Moves each operand's offset by `count` of its steps.
fn advance<const N: usize>(offsets: &mut [isize; N], steps: &[isize; N], count: isize) {
    for (offset, step) in offsets.iter_mut().zip(steps) {
        *offset += step * count;
    }
}

/// Passes parts of `size` elements to `work` on any thread, each with the index of its first.
pub(super) fn for_each_part<T: Send>(all: &mut [T], size: usize, work: &(dyn Fn(usize, &mut [T]) + Sync)) {
    if all.len() > size {
        parallel::for_each(all.chunks_mut(size).enumerate(), |(index, part)| work(index * size, part));
    } else if !all.is_empty() {
        work(0, all);
    }
}

/// Passes each row of `width` elements to `work`, with its index. A row costs about `cost` elements' work.
pub(super) fn for_each_row<T: Send>(all: &mut [T], width: usize, cost: usize, work: &(dyn Fn(usize, &mut [T]) + Sync)) {
    let rows_per_task = (ELEMENTS_PER_TASK / cost.max(1)).max(1);
    for_each_part(all, width * rows_per_task, &|first, part| {
        for (index, row) in part.chunks_mut(width).enumerate() {
            work(first / width + index, row);
        }
    });
}
