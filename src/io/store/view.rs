//! Views: a tensor as some operator sees it, with a way back from each element to where it is stored.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::{Conversion, Leaf, Parameter, Store};

/// Views are walked recursively, and a small file could describe an exponentially large one.
const MOST_PARTS: usize = 512;

#[derive(Debug, PartialEq)]
enum Base {
    Stored(Leaf),
    /// Parts side by side along `axis`, read in row-major order. One part alone is a reshaped copy.
    Joined {
        axis: usize,
        shape: Vec<usize>,
        parts: Vec<StoredView>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoredView {
    base: Arc<Base>,
    offset: usize,
    pub shape: Vec<usize>,
    strides: Vec<isize>,
    /// How many views this one is built from, itself included.
    parts: usize,
}

fn row_major(shape: &[usize]) -> Vec<isize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = strides[axis] * shape[axis] as isize;
    }
    strides
}

impl StoredView {
    fn whole(base: Base, shape: Vec<usize>, parts: usize) -> Self {
        Self { base: Arc::new(base), offset: 0, strides: row_major(&shape), shape, parts }
    }

    pub fn of_tensor(tensor: usize, shape: Vec<usize>) -> Self {
        Self::whole(Base::Stored(Leaf { tensor, steps: Vec::new() }), shape, 1)
    }

    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn rank(&self) -> usize {
        self.shape.len()
    }

    /// Roughly the bytes that it takes, with the views that it is built from.
    pub fn footprint(&self) -> usize {
        self.parts * (256 + 16 * self.rank())
    }

    /// Axis i of the result is axis `order[i]`. Axes of length 1 may be left out.
    pub fn permuted(&self, order: impl Iterator<Item = usize>) -> Self {
        let (shape, strides) = order.map(|axis| (self.shape[axis], self.strides[axis])).unzip();
        Self { shape, strides, ..self.clone() }
    }

    pub fn reversed_axes(&self) -> Self {
        self.permuted((0..self.rank()).rev())
    }

    /// `length` elements of `axis`, from `start`, `step` apart. They must lie within the axis.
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

    /// The subtensor at `index` of the first axis.
    pub fn at(&self, index: usize) -> Self {
        self.sliced(0, index, 1, 1).permuted(1..self.rank())
    }

    /// The same elements in row-major order under another shape, which must have as many.
    pub fn reshaped(&self, shape: Vec<usize>) -> Option<Self> {
        let long_axes = || self.shape.iter().zip(&self.strides).filter(|&(&length, _)| length != 1);
        if long_axes().map(|(length, _)| length).eq(shape.iter().filter(|&&length| length != 1)) {
            let mut kept = long_axes().map(|(_, &stride)| stride);
            let strides = shape.iter().map(|&length| if length == 1 { 1 } else { kept.next().unwrap_or(1) }).collect();
            return Some(Self { shape, strides, ..self.clone() });
        }
        let contiguous = if self.is_contiguous() { self.clone() } else { Self::joined(0, vec![self.clone()])? };
        Some(Self { strides: row_major(&shape), shape, ..contiguous })
    }

    /// `parts` side by side along `axis`, if their other axes agree.
    pub fn joined(axis: usize, parts: Vec<Self>) -> Option<Self> {
        let mut shape = parts.first()?.shape.clone();
        let fits = |part: &Self| {
            part.rank() == shape.len() && (0..shape.len()).all(|at| at == axis || part.shape[at] == shape[at])
        };
        let size = 1 + parts.iter().map(|part| part.parts).sum::<usize>();
        if axis >= shape.len() || !parts.iter().all(fits) || size > MOST_PARTS {
            return None;
        }
        shape[axis] = parts.iter().try_fold(0usize, |sum, part| sum.checked_add(part.shape[axis]))?;
        shape.iter().try_fold(1isize, |size, &length| size.checked_mul(isize::try_from(length.max(1)).ok()?))?;
        Some(Self::whole(Base::Joined { axis, shape: shape.clone(), parts }, shape, size))
    }

    /// The view with `step` applied to each element.
    pub fn then(&self, step: &Arc<Conversion>) -> Option<Self> {
        let base = match &*self.base {
            Base::Stored(leaf) if leaf.steps.len() >= 8 => return None,
            Base::Stored(leaf) => Base::Stored(Leaf {
                tensor: leaf.tensor,
                steps: [&leaf.steps[..], std::slice::from_ref(step)].concat(),
            }),
            Base::Joined { axis, shape, parts } => Base::Joined {
                axis: *axis,
                shape: shape.clone(),
                parts: parts.iter().map(|part| part.then(step)).collect::<Option<_>>()?,
            },
        };
        Some(Self { base: Arc::new(base), ..self.clone() })
    }

    /// Ties `values` to this view's elements. They have `shape`, of this view's rank, and along each
    /// axis one value serves all elements or `blocks[axis]` of them.
    pub fn parameter(&self, values: Vec<f64>, shape: &[usize], blocks: &[usize], store: &Store) -> Option<Parameter> {
        let mut axes = Vec::new();
        for (axis, step) in row_major(shape).into_iter().enumerate().filter(|&(axis, _)| shape[axis] != 1) {
            // A stored index gives the place along an axis only in a view of the whole tensor.
            let is_whole = self.offset == 0 && self.count() == store.count(self.leaf()?.tensor) && self.count() > 0;
            if !is_whole || shape[axis] != self.shape[axis].div_ceil(blocks[axis]) {
                return None;
            }
            axes.push([usize::try_from(self.strides[axis]).ok()?, self.shape[axis], blocks[axis], step as usize]);
        }
        Some(Parameter { values, axes })
    }

    /// From the first to the last element that it reads, if it indexes one stored tensor directly.
    pub fn extent(&self) -> Option<Range<usize>> {
        self.leaf().filter(|_| self.count() > 0)?;
        let mut extent = self.offset..self.offset + 1;
        for (&length, &stride) in self.shape.iter().zip(&self.strides) {
            let reach = (length - 1) * stride.unsigned_abs();
            if stride < 0 {
                extent.start -= reach;
            } else {
                extent.end += reach;
            }
        }
        Some(extent)
    }

    /// The one stored tensor that this view indexes directly.
    pub fn leaf(&self) -> Option<&Leaf> {
        match &*self.base {
            Base::Stored(leaf) => Some(leaf),
            Base::Joined { .. } => None,
        }
    }

    pub fn leaves(&self) -> Vec<&Leaf> {
        match &*self.base {
            Base::Stored(leaf) => vec![leaf],
            Base::Joined { parts, .. } => parts.iter().flat_map(Self::leaves).collect(),
        }
    }

    pub fn tensors(&self) -> BTreeSet<usize> {
        self.leaves().iter().map(|leaf| leaf.tensor).collect()
    }

    /// The index into the base of the element that is `position`th in row-major order.
    fn index(&self, mut position: usize) -> usize {
        let mut index = self.offset;
        for (&length, &stride) in self.shape.iter().zip(&self.strides).rev() {
            index = index.wrapping_add_signed((position % length) as isize * stride);
            position /= length;
        }
        index
    }

    /// Reading the first axis as rows and the rest as columns, a function from both to the index into the base.
    pub fn matrix_indexer(&self) -> impl Fn(usize, usize) -> usize + Sync + use<> {
        let first_row = self.at(0);
        let columns: Vec<usize> = (0..first_row.count()).map(|column| first_row.index(column)).collect();
        let row_stride = self.strides[0];
        move |row, column| columns[column].wrapping_add_signed(row as isize * row_stride)
    }

    /// Whether each column of that matrix is a run of stored elements.
    pub fn is_column_major(&self) -> bool {
        self.leaf().is_some() && self.strides[0] == 1
    }

    /// Whether each row is.
    pub fn is_row_major(&self) -> bool {
        self.leaf().is_some() && self.at(0).is_contiguous()
    }

    fn is_contiguous(&self) -> bool {
        let expected = row_major(&self.shape);
        (0..self.rank()).all(|axis| self.shape[axis] == 1 || self.strides[axis] == expected[axis])
    }

    /// Where the element at `index` into the base is stored.
    pub fn resolve(&self, index: usize) -> (&Leaf, usize) {
        let (axis, shape, parts) = match &*self.base {
            Base::Stored(leaf) => return (leaf, index),
            Base::Joined { axis, shape, parts } => (*axis, shape, parts),
        };
        let inner: usize = shape[axis + 1..].iter().product();
        let outer = index / (inner * shape[axis]);
        let mut rest = index % (inner * shape[axis]);
        for part in parts {
            let size = inner * part.shape[axis];
            if rest < size {
                return part.resolve(part.index(outer * size + rest));
            }
            rest -= size;
        }
        unreachable!("the parts fill the joined axis")
    }

    /// Every real value in row-major order. This is slow, and meant for small tensors.
    pub fn values(&self, store: &Store) -> Vec<f64> {
        self.each_value(store).collect()
    }

    pub fn each_value(&self, store: &Store) -> impl Iterator<Item = f64> {
        let value = |position| {
            let (leaf, element) = self.resolve(self.index(position));
            leaf.reader(store)(element)
        };
        (0..self.count()).map(value)
    }
}
