//! An open model as something to run: its network, and the elements of its stored tensors.

use super::layers::{Trace, Traced};
use crate::error::{Error, Result, bail};
use crate::graph::{Network, Stored, Tensor, Type, row_major_strides};
use crate::io::store::{Conversion, Edits, Site, StoredModel};
use crate::limits::Limits;
use crate::matrix::{Declared, Dtype, Element};

/// A matrix is kept sparse if it has at least so many elements, and at most one in so many is not zero. The dense product is
/// then the slower, and the zeros take far more memory than the list.
const FEWEST_KEPT_SPARSE: usize = 1 << 16;
const ELEMENTS_PER_NONZERO: usize = 64;
/// About what the products by a sparse matrix take, for each of its rows and columns and for each non-zero.
const BYTES_PER_LINE: u128 = 160;
const BYTES_PER_NONZERO: u128 = 96;

/// A model's network, with what ties it to the model's store.
pub(super) struct ModelNetwork {
    pub network: Network,
    pub trace: Trace,
    /// One for each of the network's stored tensors.
    pub listings: Vec<Listing>,
}

/// A stored tensor as its file lists it, which is how an operator takes it.
///
/// The network describes it as layers see it, which differs where bytes hold two weights each or the tensor is sparse.
#[derive(Clone)]
pub(super) struct Listing {
    pub values: ListedTensor,
    pub sparse: Option<SparseListing>,
}

/// Elements that lie one after another in the store.
#[derive(Clone)]
pub(super) struct ListedTensor {
    pub shape: Vec<usize>,
    pub declared: Declared,
    /// Its place in the store. A type that spc does not read has none.
    pub slot: Option<usize>,
}

/// Where the values of a sparse tensor go.
#[derive(Clone)]
pub(super) struct SparseListing {
    /// The shape of the tensor with its zeros.
    pub shape: Vec<usize>,
    pub indices: Option<ListedTensor>,
}

impl Listing {
    /// The listing of a tensor that is stored just as the network describes it.
    pub fn plain(stored: &Stored) -> Self {
        let slot = stored.slot.as_ref().ok().copied();
        Self { values: ListedTensor { shape: stored.shape.clone(), declared: stored.declared, slot }, sparse: None }
    }
}

/// What the interpreter and the trainer need of a model.
#[derive(Clone, Copy)]
pub(crate) struct RunnableModel<'a> {
    pub(super) model: &'a StoredModel,
    pub(super) graph: &'a ModelNetwork,
    pub(super) limits: &'a Limits,
}

impl<'a> RunnableModel<'a> {
    pub fn network(&self) -> &'a Network {
        &self.graph.network
    }

    pub fn traced(&self) -> Traced<'a> {
        Traced::new(self.network(), self.model, &self.graph.trace)
    }

    /// One of the network's stored tensors, as `edits` has it.
    pub fn load(&self, stored: usize, edits: &Edits) -> Result<Tensor> {
        let Listing { values, sparse } = &self.graph.listings[stored];
        let Some(SparseListing { shape, indices }) = sparse else {
            return match self.without_zeros(stored, values, edits) {
                Some(tensor) => self.with_room(tensor),
                None => self.load_listed(values, edits),
            };
        };
        let values = self.load_listed(values, edits)?;
        let Some(indices) = indices else { bail!("it is sparse, and has no indices") };
        let indices = self.load_listed(indices, edits)?;
        let ty = Type::new(values.element(), shape);
        if self.most_nonzeros(stored, &ty).is_some_and(|most| values.count() <= most) {
            let offsets = offsets_of(&values, &indices, shape)?;
            return self
                .with_room(Tensor::sparse(shape, offsets.into_iter().zip(values.values::<f32>().iter().copied())));
        }
        self.with_zeros(&values, &indices, ty)
    }

    /// Passes a sparse matrix on, unless the products by it would take too much memory to plan.
    fn with_room(&self, matrix: Tensor) -> Result<Tensor> {
        let lines: u128 = matrix.shape().iter().map(|&length| length as u128).sum();
        let bytes = BYTES_PER_LINE * lines + BYTES_PER_NONZERO * matrix.stored_count() as u128;
        self.limits.check_memory("the products by it", bytes)?;
        Ok(matrix)
    }

    /// The most non-zeros with which a stored tensor is kept sparse. It must be a large matrix of f32 that is only ever
    /// transposed and multiplied with activations, since nothing else can do without its zeros.
    fn most_nonzeros(&self, stored: usize, ty: &Type) -> Option<usize> {
        if ty.element != Element::F32 || ty.shape.len() != 2 || ty.extent().is_none() || ty.count() < FEWEST_KEPT_SPARSE
        {
            return None;
        }
        self.network().only_multiplies(stored).then(|| ty.count() / ELEMENTS_PER_NONZERO)
    }

    /// A tensor that is stored with its zeros as a sparse one, if it should be kept so.
    fn without_zeros(&self, stored: usize, listed: &ListedTensor, edits: &Edits) -> Option<Tensor> {
        let store = &self.model.store;
        let slot = listed.slot.filter(|&slot| store.tensors[slot].dtype == Dtype::F32)?;
        let most = self.most_nonzeros(stored, &Type::new(Element::F32, &listed.shape))?;
        edits.with_bytes(store, slot, |bytes| {
            let values = bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes));
            let nonzeros: Vec<_> = values.enumerate().filter(|&(_, value)| value != 0.0).take(most + 1).collect();
            if nonzeros.len() > most {
                return None;
            }
            for file in &store.files {
                file.release(bytes);
            }
            Some(Tensor::sparse(&listed.shape, nonzeros))
        })
    }

    fn load_listed(&self, listed: &ListedTensor, edits: &Edits) -> Result<Tensor> {
        let store = &self.model.store;
        let element = listed.declared.element()?;
        let slot = listed.slot.ok_or_else(|| Error::internal("a tensor that is computed with is not in the store"))?;
        let tensor = edits.with_bytes(store, slot, |bytes| {
            let tensor = Tensor::from_stored(store.tensors[slot].dtype, &listed.shape, bytes);
            for file in &store.files {
                file.release(bytes);
            }
            tensor
        });
        // The store keeps bools as bytes.
        Ok(if listed.declared == Declared::BOOL { tensor.cast(element) } else { tensor })
    }

    /// A sparse tensor with its zeros.
    fn with_zeros(&self, values: &Tensor, indices: &Tensor, ty: Type) -> Result<Tensor> {
        self.limits.check_memory("it with its zeros", ty.extent().map_or(u128::MAX, |bytes| bytes as u128))?;
        let offsets = offsets_of(values, indices, &ty.shape)?;
        let size = values.element().size();
        let mut dense = Tensor::zeros(ty);
        let bytes = dense.values_mut::<u8>();
        for (offset, value) in offsets.into_iter().zip(values.bytes().chunks(size)) {
            bytes[offset * size..][..size].copy_from_slice(value);
        }
        Ok(dense)
    }

    /// The type of one of the store's tensors, if it is plain floats that are computed as f32.
    pub fn plain_floats(&self, slot: usize) -> Option<Dtype> {
        let tensor = &self.model.store.tensors[slot];
        let is_plain = matches!(tensor.dtype, Dtype::F32 | Dtype::F16 | Dtype::Bf16) && !tensor.is_packed();
        is_plain.then_some(tensor.dtype)
    }

    /// The layers whose weights lie in one of the store's tensors.
    pub fn layers_in(&self, slot: usize) -> Vec<usize> {
        (0..self.model.sites.len()).filter(|&layer| self.model.sites[layer].view.tensors().contains(&slot)).collect()
    }

    /// Whether a layer's weights are stored as they are used, and only by layers.
    pub fn has_plain_weights(&self, layer: usize) -> bool {
        let Site { info, view, .. } = &self.model.sites[layer];
        let mut conversions = view.leaves().into_iter().flat_map(|leaf| &leaf.steps);
        let is_only_cast = conversions.all(|conversion| matches!(**conversion, Conversion::Round(_)));
        // A depthwise layer is pinned because it cannot be pruned, and not because its weights are shared.
        is_only_cast && (info.pinned.is_none() || info.is_depthwise())
    }

    /// For each element of a tensor of weights, a number that it shares with the rest of its layer's row.
    pub fn rows_of_elements(&self, slot: usize) -> Vec<u32> {
        let mut row_numbers = vec![0; self.model.store.count(slot)];
        let mut row_number = 0;
        for layer in self.layers_in(slot) {
            let view = &self.model.sites[layer].view;
            let index = view.matrix_indexer();
            let cols = view.count() / view.shape[0];
            for row in 0..view.shape[0] {
                for column in 0..cols {
                    let (leaf, element) = view.resolve(index(row, column));
                    if leaf.tensor == slot {
                        row_numbers[element] = row_number;
                    }
                }
                row_number += 1;
            }
        }
        row_numbers
    }
}

/// Where each value of a sparse tensor lies in row-major order. It has one flat index, or one for each axis.
fn offsets_of(values: &Tensor, indices: &Tensor, shape: &[usize]) -> Result<Vec<usize>> {
    let lengths = if indices.shape().len() == 1 { vec![shape.iter().product()] } else { shape.to_vec() };
    let has_index_for_each = !lengths.is_empty() && indices.count() == values.count() * lengths.len();
    if indices.element() != Element::I64 || !has_index_for_each {
        bail!("its indices {} do not suit its values {}", indices.ty, values.ty);
    }
    let strides = row_major_strides(&lengths);
    let mut offsets = Vec::with_capacity(values.count());
    for coordinates in indices.values::<i64>().chunks(lengths.len()) {
        let mut offset = 0;
        for (axis, &coordinate) in coordinates.iter().enumerate() {
            if !(0..lengths[axis] as i64).contains(&coordinate) {
                bail!("its index {coordinates:?} lies outside the shape {shape:?}");
            }
            offset += coordinate as usize * strides[axis] as usize;
        }
        offsets.push(offset);
    }
    Ok(offsets)
}
