//! Views: a tensor as some operator sees it, with a way back from each element to where it is stored.
//!
//! As in NumPy, a view is an offset and strides into a base, so transposing or slicing copies nothing. The base is one
//! stored tensor, or else several views that were concatenated.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::leaf::TableAxis;
use super::{Conversion, ElementTable, Leaf, Store};

/// The most views that one view may be built from. Views are walked recursively, and a small file could describe an
/// exponentially large one.
const MOST_VIEWS: usize = 512;

/// The most conversions that one tensor may pass through. Every element that is read pays for each.
const MOST_CONVERSIONS: usize = 8;

/// What a view's offset and strides index.
#[derive(Debug, PartialEq)]
enum ViewBase {
    Stored(Leaf),
    /// Parts side by side along `axis`, read in row-major order. One part alone is a reshaped copy.
    Joined {
        axis: usize,
        shape: Vec<usize>,
        parts: Vec<StoredView>,
    },
}

/// A tensor whose elements are those of stored tensors, perhaps rearranged and converted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StoredView {
    base: Arc<ViewBase>,
    offset: usize,
    pub shape: Vec<usize>,
    strides: Vec<isize>,
    /// How many views this one is built from, itself included.
    view_count: usize,
}

fn row_major_strides(shape: &[usize]) -> Vec<isize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = strides[axis] * shape[axis] as isize;
    }
    strides
}

impl StoredView {
    /// A row-major view of all of `base`.
    fn whole(base: ViewBase, shape: Vec<usize>, view_count: usize) -> Self {
        Self { base: Arc::new(base), offset: 0, strides: row_major_strides(&shape), shape, view_count }
    }

    /// A row-major view of the whole of one of the store's tensors.
    pub fn of_tensor(tensor: usize, shape: Vec<usize>) -> Self {
        Self::whole(ViewBase::Stored(Leaf { tensor, steps: Vec::new() }), shape, 1)
    }

    pub fn count(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn rank(&self) -> usize {
        self.shape.len()
    }

    /// Roughly the bytes of memory that the view takes, with the views that it is built from.
    pub fn footprint(&self) -> usize {
        const BYTES_PER_VIEW: usize = 256;
        const BYTES_PER_AXIS: usize = size_of::<usize>() + size_of::<isize>();
        self.view_count * (BYTES_PER_VIEW + BYTES_PER_AXIS * self.rank())
    }

    /// Transposes: axis i of the result is axis `order[i]`. Axes of length 1 may be left out.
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
    ///
    /// Returns `None` if the view would be built from too many others.
    pub fn reshaped(&self, shape: Vec<usize>) -> Option<Self> {
        // Adding or removing axes of length 1 keeps the other strides, even where the view is not contiguous.
        let long_axes = || self.shape.iter().zip(&self.strides).filter(|&(&length, _)| length != 1);
        if long_axes().map(|(length, _)| length).eq(shape.iter().filter(|&&length| length != 1)) {
            let mut kept = long_axes().map(|(_, &stride)| stride);
            let strides = shape.iter().map(|&length| if length == 1 { 1 } else { kept.next().unwrap_or(1) }).collect();
            return Some(Self { shape, strides, ..self.clone() });
        }
        // Strides cannot reshape a view with gaps or a transposed one. Joining it alone gives it a row-major base.
        let contiguous = if self.is_contiguous() { self.clone() } else { Self::joined(0, vec![self.clone()])? };
        Some(Self { strides: row_major_strides(&shape), shape, ..contiguous })
    }

    /// `parts` side by side along `axis`, if their other axes agree.
    pub fn joined(axis: usize, parts: Vec<Self>) -> Option<Self> {
        let mut shape = parts.first()?.shape.clone();
        let fits = |part: &Self| {
            part.rank() == shape.len()
                && (0..shape.len()).all(|other| other == axis || part.shape[other] == shape[other])
        };
        let view_count = 1 + parts.iter().map(|part| part.view_count).sum::<usize>();
        if axis >= shape.len() || !parts.iter().all(fits) || view_count > MOST_VIEWS {
            return None;
        }
        shape[axis] = parts.iter().try_fold(0usize, |sum, part| sum.checked_add(part.shape[axis]))?;
        // The strides of the whole must not overflow.
        shape.iter().try_fold(1isize, |size, &length| size.checked_mul(isize::try_from(length.max(1)).ok()?))?;
        Some(Self::whole(ViewBase::Joined { axis, shape: shape.clone(), parts }, shape, view_count))
    }

    /// The view with `step` applied to each element, or `None` if it has too many steps already.
    pub fn then(&self, step: &Arc<Conversion>) -> Option<Self> {
        let base = match &*self.base {
            ViewBase::Stored(leaf) if leaf.steps.len() >= MOST_CONVERSIONS => return None,
            ViewBase::Stored(leaf) => ViewBase::Stored(Leaf {
                tensor: leaf.tensor,
                steps: [&leaf.steps[..], std::slice::from_ref(step)].concat(),
            }),
            ViewBase::Joined { axis, shape, parts } => ViewBase::Joined {
                axis: *axis,
                shape: shape.clone(),
                parts: parts.iter().map(|part| part.then(step)).collect::<Option<_>>()?,
            },
        };
        Some(Self { base: Arc::new(base), ..self.clone() })
    }

    /// Makes a table that gives each of this view's stored elements one of `values`, such as its scale.
    ///
    /// `values` is row-major with `shape`, which has this view's rank. Along an axis where `shape` is 1, one value
    /// serves all elements. Along any other, each value serves `blocks[axis]` neighbours. Returns `None` if the shapes
    /// do not fit, or if the values vary and the view is not all of one stored tensor.
    pub fn parameter(
        &self,
        values: Vec<f64>,
        shape: &[usize],
        blocks: &[usize],
        store: &Store,
    ) -> Option<ElementTable> {
        let mut axes = Vec::new();
        let value_strides = row_major_strides(shape);
        for axis in (0..shape.len()).filter(|&axis| shape[axis] != 1) {
            // A stored index gives the place along an axis only in a view of the whole tensor.
            let is_whole = self.offset == 0 && self.count() == store.count(self.leaf()?.tensor) && self.count() > 0;
            if !is_whole || shape[axis] != self.shape[axis].div_ceil(blocks[axis]) {
                return None;
            }
            axes.push(TableAxis {
                stored_stride: usize::try_from(self.strides[axis]).ok()?,
                length: self.shape[axis],
                block: blocks[axis],
                value_stride: value_strides[axis] as usize,
            });
        }
        Some(ElementTable { values, axes })
    }

    /// The range from the first to the last element that the view reads, if it indexes one stored tensor directly.
    pub fn extent(&self) -> Option<Range<usize>> {
        if self.leaf().is_none() || self.count() == 0 {
            return None;
        }
        let mut extent = self.offset..self.offset + 1;
        for (&length, &stride) in self.shape.iter().zip(&self.strides) {
            let distance = (length - 1) * stride.unsigned_abs();
            if stride < 0 {
                extent.start -= distance;
            } else {
                extent.end += distance;
            }
        }
        Some(extent)
    }

    /// The one stored tensor that this view indexes directly.
    pub fn leaf(&self) -> Option<&Leaf> {
        match &*self.base {
            ViewBase::Stored(leaf) => Some(leaf),
            ViewBase::Joined { .. } => None,
        }
    }

    /// Each stored tensor that the view reads, with its conversions. One that is read twice is listed twice.
    pub fn leaves(&self) -> Vec<&Leaf> {
        match &*self.base {
            ViewBase::Stored(leaf) => vec![leaf],
            ViewBase::Joined { parts, .. } => parts.iter().flat_map(Self::leaves).collect(),
        }
    }

    /// The indices in the store of the tensors that the view reads.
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

    /// A function from a row and a column to an index into the base. The first axis is the rows, and the rest are the
    /// columns.
    pub fn matrix_indexer(&self) -> impl Fn(usize, usize) -> usize + Sync + use<> {
        let first_row = self.at(0);
        let columns: Vec<usize> = (0..first_row.count()).map(|column| first_row.index(column)).collect();
        let row_stride = self.strides[0];
        move |row, column| columns[column].wrapping_add_signed(row as isize * row_stride)
    }

    /// Whether each column of the view as a matrix is a run of stored elements.
    pub fn is_column_major(&self) -> bool {
        self.leaf().is_some() && self.strides[0] == 1
    }

    /// Whether each row of the view as a matrix is a run of stored elements.
    pub fn is_row_major(&self) -> bool {
        self.leaf().is_some() && self.at(0).is_contiguous()
    }

    fn is_contiguous(&self) -> bool {
        let expected = row_major_strides(&self.shape);
        (0..self.rank()).all(|axis| self.shape[axis] == 1 || self.strides[axis] == expected[axis])
    }

    /// Where the element at `index` into the base is stored.
    pub fn resolve(&self, index: usize) -> (&Leaf, usize) {
        let (axis, shape, parts) = match &*self.base {
            ViewBase::Stored(leaf) => return (leaf, index),
            ViewBase::Joined { axis, shape, parts } => (*axis, shape, parts),
        };
        // For each index `outer` of the axes before the joined one, the base has a run of each part in turn.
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

    /// The real values in row-major order, one at a time.
    pub fn each_value(&self, store: &Store) -> impl Iterator<Item = f64> {
        let value = |position| {
            let (leaf, element) = self.resolve(self.index(position));
            leaf.reader(store)(element)
        };
        (0..self.count()).map(value)
    }
}
