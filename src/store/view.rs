//! Views: a tensor as some operator sees it, with a way back from each element to where it is stored.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Store;
use crate::matrix::Dtype;

/// Views are walked recursively, and a small file could describe an exponentially large one.
const MOST_PARTS: usize = 512;

/// A quantisation parameter, looked up by an element's place in its stored tensor.
#[derive(Debug, PartialEq)]
pub(crate) struct Parameter {
    values: Vec<f64>,
    /// For each axis along which it varies: the stored stride, the length, the block size and its own stride.
    axes: Vec<[usize; 4]>,
}

impl Parameter {
    pub fn constant(value: f64) -> Self {
        Self { values: vec![value], axes: Vec::new() }
    }

    fn unless_zero(&self) -> Option<&Self> {
        self.values.iter().any(|&value| value != 0.0).then_some(self)
    }

    #[inline]
    pub fn at(&self, element: usize) -> f64 {
        let index = self.axes.iter().map(|[stride, length, block, step]| element / stride % length / block * step);
        self.values[index.sum::<usize>()]
    }
}

/// Something done to each element on its way from storage.
#[derive(Debug, PartialEq)]
pub(crate) enum Step {
    Round(Dtype),
    Quantise { scale: Parameter, zero_point: Parameter, lowest: f64, highest: f64 },
    Dequantise { scale: Parameter, zero_point: Parameter },
}

/// A stored tensor, and the steps that give its real values.
#[derive(Clone, Debug)]
pub(crate) struct Leaf {
    pub tensor: usize,
    pub steps: Vec<Arc<Step>>,
}

impl PartialEq for Leaf {
    /// The matrices of a batch share their steps, whose parameters may be long.
    fn eq(&self, other: &Self) -> bool {
        let same_steps = || self.steps.iter().zip(&other.steps).all(|(a, b)| Arc::ptr_eq(a, b) || a == b);
        self.tensor == other.tensor && self.steps.len() == other.steps.len() && same_steps()
    }
}

impl Leaf {
    /// A function from an element's index to its real value.
    pub fn reader<'a>(&'a self, store: &'a Store) -> impl Fn(usize) -> f64 + Sync + 'a {
        let (bytes, tensor) = (store.bytes(self.tensor), &store.tensors[self.tensor]);
        move |element| self.real(element, tensor.element(bytes, element))
    }

    /// What an element means if `stored` is stored for it.
    #[inline]
    pub fn real(&self, element: usize, stored: f64) -> f64 {
        self.steps.iter().fold(stored, |value, step| match &**step {
            Step::Round(dtype) => dtype.round(value),
            Step::Quantise { scale, zero_point, lowest, highest } => {
                let level = f64::from((value as f32 / scale.at(element) as f32).round_ties_even());
                (level + zero_point.at(element)).clamp(*lowest, *highest)
            }
            Step::Dequantise { scale, zero_point } => (value - zero_point.at(element)) * scale.at(element),
        })
    }

    /// What to store for an element, in `dtype`, so that it means as nearly `real` as it can.
    pub fn nearest_stored(&self, dtype: Dtype, element: usize, real: f64) -> f64 {
        let stored = self.steps.iter().rev().fold(real, |value, step| match &**step {
            Step::Round(_) => value,
            Step::Quantise { scale, zero_point, .. } => (value - zero_point.at(element)) * scale.at(element),
            Step::Dequantise { scale, zero_point } if scale.at(element) == 0.0 => zero_point.at(element),
            Step::Dequantise { scale, zero_point } => value / scale.at(element) + zero_point.at(element),
        });
        if dtype.is_float() {
            return dtype.round(stored);
        }
        let levels = 2f64.powi(8 * dtype.size() as i32);
        let lowest = if dtype.name().starts_with('u') { 0.0 } else { -levels / 2.0 };
        stored.round_ties_even().clamp(lowest, lowest + levels - 1.0)
    }

    pub fn is_quantised(&self) -> bool {
        self.steps.iter().any(|step| !matches!(**step, Step::Round(_)))
    }

    /// The step between the levels that an element is quantised to.
    pub fn scale(&self, element: usize) -> Option<f64> {
        self.steps
            .iter()
            .rev()
            .find_map(|step| if let Step::Dequantise { scale, .. } = &**step { Some(scale.at(element)) } else { None })
    }

    /// What a stored element must be to mean zero, if that is not 0.
    pub fn zero_point(&self) -> Option<&Parameter> {
        match self.steps.iter().map(|step| &**step).find(|step| !matches!(step, Step::Round(_)))? {
            Step::Dequantise { zero_point, .. } => zero_point.unless_zero(),
            _ => None,
        }
    }

    /// Whether the tensor can hold its zero point, and every step passes that on so that it ends as zero.
    pub fn can_be_zeroed(&self, store: &Store) -> bool {
        let dtype = store.tensors[self.tensor].dtype;
        let is_held = |&value: &f64| {
            let mut bytes = [0; 8];
            dtype.write(value, &mut bytes);
            dtype.read(&bytes) == value
        };
        let stored = self.zero_point();
        let last = self.steps.iter().try_fold(stored, |zero, step| match &**step {
            Step::Round(_) => zero.is_none().then_some(None),
            // Zero over zero is NaN.
            Step::Quantise { scale, .. } if scale.values.iter().any(|&scale| scale as f32 == 0.0) => None,
            Step::Quantise { zero_point, .. } => zero.is_none().then_some(zero_point.unless_zero()),
            Step::Dequantise { zero_point, .. } => (zero == zero_point.unless_zero()).then_some(None),
        });
        last == Some(None) && stored.is_none_or(|zero_point| zero_point.values.iter().all(is_held))
    }
}

#[derive(Debug, PartialEq)]
enum Base {
    Stored(Leaf),
    /// Parts side by side along `axis`, read in row-major order. One part alone is a reshaped copy.
    Joined {
        axis: usize,
        shape: Vec<usize>,
        parts: Vec<View>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct View {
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

impl View {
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
    pub fn then(&self, step: &Arc<Step>) -> Option<Self> {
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
        let (outer, mut rest) = (index / (inner * shape[axis]), index % (inner * shape[axis]));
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
        let value = |position| {
            let (leaf, element) = self.resolve(self.index(position));
            leaf.reader(store)(element)
        };
        (0..self.count()).map(value).collect()
    }
}
