//! The primitives that copy elements and change none: View, Reshape, Concat, Pad and Gather.

use bytemuck::Pod;

use super::{AroundAxis, around, require_axis, require_same_element};
use crate::error::{Result, bail};
use crate::graph::walk::{StridedWalk, for_each_row};
use crate::graph::{Tensor, Type, broadcast_strides, row_major_strides};
use crate::matrix::Element;

/// Calls `$function::<T>` with an unsigned type as large as an element.
macro_rules! by_size {
    ($element:expr, $function:ident($($argument:expr),*)) => {
        match $element.size() {
            1 => $function::<u8>($($argument),*),
            2 => $function::<u16>($($argument),*),
            4 => $function::<u32>($($argument),*),
            _ => $function::<u64>($($argument),*),
        }
    };
}
pub(super) use by_size;

/// A strided way to read a tensor. Element `[i, j, ...]` of the result is element `offset + i strides[0] + j strides[1]
/// + ...` of the operand.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct View {
    pub shape: Vec<usize>,
    pub strides: Vec<isize>,
    pub offset: usize,
}

impl View {
    /// All of a tensor of this shape, in order.
    pub fn whole(shape: &[usize]) -> Self {
        Self { shape: shape.to_vec(), strides: row_major_strides(shape), offset: 0 }
    }

    /// A tensor of shape `from`, repeated to the shape `to`.
    pub fn broadcast(from: &[usize], to: &[usize]) -> Self {
        Self { shape: to.to_vec(), strides: broadcast_strides(from, to.len()), offset: 0 }
    }

    /// The order of axes, if it does nothing but transpose a tensor of this shape.
    pub fn as_permutation(&self, shape: &[usize]) -> Option<Vec<usize>> {
        let whole = Self::whole(shape);
        let mut order = Vec::new();
        for (&length, &stride) in self.shape.iter().zip(&self.strides) {
            let is_source = |axis: &usize| shape[*axis] == length && (length == 1 || whole.strides[*axis] == stride);
            order.push((0..shape.len()).filter(is_source).find(|axis| !order.contains(axis))?);
        }
        (self.offset == 0 && order.len() == shape.len()).then_some(order)
    }

    /// Whether it does nothing but swap the two axes of a matrix of this shape.
    pub fn transposes_matrix(&self, shape: &[usize]) -> bool {
        self.as_permutation(shape).is_some_and(|order| order == [1, 0])
    }

    /// The view with its axes reordered: axis i of the result is this view's axis `order[i]`.
    pub fn permuted(&self, order: &[usize]) -> Self {
        let shape = order.iter().map(|&axis| self.shape[axis]).collect();
        let strides = order.iter().map(|&axis| self.strides[axis]).collect();
        Self { shape, strides, offset: self.offset }
    }

    /// `length` entries of an axis, `step` apart from `start`.
    pub fn sliced(&self, axis: usize, start: usize, length: usize, step: isize) -> Self {
        let mut view = self.clone();
        view.shape[axis] = length;
        if length > 0 {
            view.offset = self.offset.wrapping_add_signed(start as isize * self.strides[axis]);
        }
        if length > 1 {
            view.strides[axis] *= step;
        }
        view
    }

    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    /// Whether it reads one run of elements, in order.
    pub fn is_contiguous(&self) -> bool {
        let expected = row_major_strides(&self.shape);
        (0..self.shape.len()).all(|axis| self.shape[axis] == 1 || self.strides[axis] == expected[axis])
    }

    /// Fails unless the first and the last element that the view reaches both lie within `x`.
    pub(super) fn result_type(&self, x: &Type) -> Result<Type> {
        let mut first = self.offset as i128;
        let mut last = first;
        for (&length, &stride) in self.shape.iter().zip(&self.strides) {
            let reach = (length as i128 - 1) * stride as i128;
            first = first.saturating_add(reach.min(0));
            last = last.saturating_add(reach.max(0));
        }
        let stays_inside = self.shape.contains(&0) || (first >= 0 && last < x.count() as i128);
        if self.shape.len() != self.strides.len() || !stays_inside {
            bail!("{self:?} reaches outside {x}");
        }
        Ok(Type::new(x.element, &self.shape))
    }

    pub fn evaluate(&self, x: &Tensor) -> Tensor {
        fn copy<T: Pod + Send + Sync>(view: &View, x: &Tensor) -> Tensor {
            let walk = StridedWalk::new(&view.shape, [&view.strides]);
            let [step] = walk.steps();
            let values = x.values::<T>();
            let mut result = Tensor::zeros(Type::new(x.element(), &view.shape));
            walk.fill(result.values_mut::<T>(), &|run, [offset]| {
                let first = view.offset.wrapping_add_signed(offset);
                if step == 1 {
                    return run.copy_from_slice(&values[first..][..run.len()]);
                }
                for (index, value) in run.iter_mut().enumerate() {
                    *value = values[first.wrapping_add_signed(index as isize * step)];
                }
            });
            result
        }
        if self.is_contiguous() && self.count() == x.count() {
            return x.reshaped(&self.shape);
        }
        if x.nonzeros().is_some() && self.transposes_matrix(x.shape()) {
            return x.transposed();
        }
        by_size!(x.element(), copy(self, x))
    }
}

pub(super) fn reshaped_type(x: &Type, shape: &[usize]) -> Result<Type> {
    let ty = Type::new(x.element, shape);
    if ty.extent().is_none() || ty.count() != x.count() {
        bail!("{x} cannot take the shape {shape:?}");
    }
    Ok(ty)
}

pub(super) fn joined_type(parts: &[&Type], axis: usize) -> Result<Type> {
    let mut joined = parts[0].clone();
    require_axis(&joined, axis)?;
    for part in &parts[1..] {
        require_same_element(parts[0], part)?;
        let agrees = |other: usize| other == axis || part.shape[other] == joined.shape[other];
        if part.shape.len() != joined.shape.len() || !(0..part.shape.len()).all(agrees) {
            bail!("{} and {part} cannot be joined along axis {axis}", parts[0]);
        }
        joined.shape[axis] = joined.shape[axis].saturating_add(part.shape[axis]);
    }
    Ok(joined)
}

/// Concatenates the parts. Each row of the result is one row of each part in turn.
pub(super) fn join(parts: &[&Tensor], axis: usize, ty: &Type) -> Tensor {
    let outer = around(&ty.shape, axis).outer;
    let mut result = Tensor::zeros(ty.clone());
    let width = ty.bytes() / outer;
    for_each_row(result.values_mut::<u8>(), width, width, &|index, row| {
        let mut filled = 0;
        for part in parts {
            let length = part.bytes().len() / outer;
            row[filled..][..length].copy_from_slice(&part.bytes()[index * length..][..length]);
            filled += length;
        }
    });
    result
}

pub(super) fn padded_type(x: &Type, filler: &Type, pads: &[(usize, usize)]) -> Result<Type> {
    require_same_element(x, filler)?;
    if pads.len() != x.shape.len() || filler.count() != 1 {
        bail!("{x} cannot be padded by {pads:?} with {filler}");
    }
    let mut padded = x.clone();
    for (length, &(before, after)) in padded.shape.iter_mut().zip(pads) {
        *length = length.saturating_add(before).saturating_add(after);
    }
    Ok(padded)
}

/// Pads one axis at a time, by joining a block of the filler to each end.
pub(super) fn pad(x: &Tensor, filler: &Tensor, pads: &[(usize, usize)]) -> Tensor {
    let mut result = x.clone();
    for (axis, &(before, after)) in pads.iter().enumerate().filter(|(_, pads)| **pads != (0, 0)) {
        let with_length = |length: usize| {
            let mut shape = result.shape().to_vec();
            shape[axis] = length;
            shape
        };
        let first = View::broadcast(&[], &with_length(before)).evaluate(filler);
        let last = View::broadcast(&[], &with_length(after)).evaluate(filler);
        let ty = Type::new(x.element(), &with_length(before + result.shape()[axis] + after));
        result = if ty.count() == 0 { Tensor::zeros(ty) } else { join(&[&first, &result, &last], axis, &ty) };
    }
    result
}

pub(super) fn gathered_type(x: &Type, indices: &Type, axis: usize) -> Result<Type> {
    require_axis(x, axis)?;
    if !matches!(indices.element, Element::I32 | Element::I64) {
        bail!("found indices of {}, expected i32 or i64", indices.element);
    }
    Ok(Type { element: x.element, shape: [&x.shape[..axis], &indices.shape, &x.shape[axis + 1..]].concat() })
}

pub(super) fn gather(x: &Tensor, indices: &Tensor, axis: usize, ty: &Type) -> Result<Tensor> {
    let AroundAxis { length, inner, .. } = around(x.shape(), axis);
    let mut entries = Vec::with_capacity(indices.count());
    for index in indices.integers() {
        let entry = if index < 0 { index + length as i64 } else { index };
        if !(0..length as i64).contains(&entry) {
            bail!("the index {index} is out of range for an axis of {length}");
        }
        entries.push(entry as usize);
    }
    let mut result = Tensor::zeros(ty.clone());
    let bytes = x.bytes();
    let width = inner * x.element().size();
    for_each_row(result.values_mut::<u8>(), width, inner, &|index, row| {
        let source = index / entries.len() * length + entries[index % entries.len()];
        row.copy_from_slice(&bytes[source * width..][..width]);
    });
    Ok(result)
}
