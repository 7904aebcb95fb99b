//! An open model as something to run: its network, and the elements of its stored tensors.

use std::sync::Arc;

use super::{Envelope, Imported, Qdq};
use crate::error::{Error, Result, bail};
use crate::graph::{Network, Tensor, Type, row_major_strides};
use crate::io::Bytes;
use crate::io::onnx::tensors::{Placed, SparseProto, TensorProto};
use crate::io::store::{Conversion, Edits, Site, StoredModel, Zeroed};
use crate::limits::Limits;
use crate::matrix::{Declared, Dtype, Element, LayerInfo};
use crate::model::layers::{Trace, Traced};
use crate::model::weights;
use crate::model::weights::{Source, Weights};

#[derive(Clone, Copy)]
pub(crate) struct Program<'a> {
    model: &'a StoredModel,
    network: &'a Network,
    trace: &'a Trace,
    /// For each stored tensor of an ONNX file. A checkpoint has none.
    file: Option<(&'a [TensorProto], &'a [Placed])>,
    limits: &'a Limits,
}

impl Weights {
    pub(crate) fn has_graph(&self) -> bool {
        self.program().is_some()
    }

    /// The network, if this is an ONNX model or a checkpoint that was described.
    pub(crate) fn program(&self) -> Option<Program<'_>> {
        let (Source::Model(model, envelope), limits) = (&self.source, &self.options.limits) else { return None };
        if let Some(described) = &self.described {
            return Some(Program { model, network: &described.network, trace: &described.trace, file: None, limits });
        }
        let weights::Envelope::Onnx(Envelope { tensors, imported, .. }) = envelope else { return None };
        let Imported { network, protos, trace } = imported.as_deref()?;
        Some(Program { model, network, trace, file: Some((protos, tensors)), limits })
    }

    /// This ONNX model as `edits` has it, quantised. Its layers keep their order and their names.
    pub(crate) fn with_qdq(&self, qdq: &Qdq<'_>, edits: &Edits) -> Result<Self> {
        let Source::Model(model, weights::Envelope::Onnx(envelope)) = &self.source else {
            unreachable!("only an ONNX model is quantised")
        };
        let size: usize = model.store.files.iter().map(|file| file.len()).sum();
        self.options.limits.check_memory("writing it quantised", 3 * size as u128)?;
        let mut zeroed = Zeroed::new(&model.store);
        let mut float = Vec::new();
        zeroed.refitted = edits.clone();
        envelope.write_model(&model.store, &zeroed, None, &mut float)?;
        let bytes = qdq.write(&float, self.require_program()?.network())?;
        let mut quantised = Self::parse(Bytes::Owned(bytes), None, self.label.clone(), &self.options)?;
        let shape = |info: &LayerInfo| (info.rows, info.cols);
        if !quantised.layers.iter().map(shape).eq(self.layers.iter().map(shape)) {
            bail!("its layers cannot be found again once it is quantised");
        }
        for (new, old) in quantised.layers.iter_mut().zip(&self.layers) {
            new.name.clone_from(&old.name);
        }
        Ok(Self { inputs: self.inputs.clone(), ..quantised })
    }

    /// The same, for a command that takes nothing else.
    pub(crate) fn require_program(&self) -> Result<Program<'_>> {
        let complaint = || {
            format!(
                "found .{}, which has no graph; expected an ONNX model, or a folder with a config.json",
                self.format
            )
        };
        self.program().ok_or_else(|| Error::input(complaint()).at(&self.label))
    }
}

impl<'a> Program<'a> {
    pub fn network(&self) -> &'a Network {
        self.network
    }

    pub fn traced(&self) -> Traced<'a> {
        Traced::new(self.network(), self.model, self.trace)
    }

    /// One of the network's stored tensors, as `edits` has it.
    pub fn load(&self, stored: usize, edits: &Edits) -> Result<Tensor> {
        let values = self.load_listed(stored, edits)?;
        match self.file.and_then(|(protos, _)| protos[stored].sparse.as_ref()) {
            None => Ok(values),
            Some(SparseProto { indices: None, .. }) => bail!("it is sparse, and has no indices"),
            Some(SparseProto { indices: Some(indices), shape }) => {
                self.spread(&values, &self.load_listed(*indices, edits)?, shape)
            }
        }
    }

    fn load_listed(&self, stored: usize, edits: &Edits) -> Result<Tensor> {
        let own = &self.network.stored[stored];
        let store = &self.model.store;
        let (shape, declared, slot) = match self.file {
            Some((protos, placed)) => (&protos[stored].dims, protos[stored].declared, placed[stored].slot),
            None => (&own.shape, own.declared, own.slot.as_ref().ok().copied()),
        };
        let element = declared.element()?;
        let slot = slot.expect("a type that is computed with is in the store");
        let dtype = store.tensors[slot].dtype;
        let tensor = edits.with_bytes(store, slot, |bytes| {
            let tensor = Tensor::from_stored(dtype, shape, bytes);
            for file in &store.files {
                file.release(bytes);
            }
            tensor
        });
        Ok(if declared == Declared::BOOL { tensor.cast(element) } else { tensor })
    }

    /// The type of one of the store's tensors, if it is plain floats that are computed as f32.
    pub fn plain_floats(&self, slot: usize) -> Option<Dtype> {
        let tensor = &self.model.store.tensors[slot];
        Some(tensor.dtype).filter(|dtype| matches!(dtype, Dtype::F32 | Dtype::F16 | Dtype::Bf16) && !tensor.is_packed())
    }

    /// The layers whose weights lie in one of the store's tensors.
    pub fn layers_in(&self, slot: usize) -> Vec<usize> {
        (0..self.model.sites.len()).filter(|&layer| self.model.sites[layer].view.tensors().contains(&slot)).collect()
    }

    /// Whether a layer's weights are stored as they are used, and only by layers.
    pub fn has_plain_weights(&self, layer: usize) -> bool {
        let Site { info, view, .. } = &self.model.sites[layer];
        let is_cast = |step: &Arc<Conversion>| matches!(**step, Conversion::Round(_));
        view.leaves().iter().all(|leaf| leaf.steps.iter().all(is_cast))
            && (info.pinned.is_none() || info.is_depthwise())
    }

    /// For each element of a tensor of weights, a number that it shares with the rest of its layer's row.
    pub fn rows_of_elements(&self, slot: usize) -> Vec<u32> {
        let mut rows = vec![0; self.model.store.count(slot)];
        let mut next = 0;
        for view in self.layers_in(slot).into_iter().map(|layer| &self.model.sites[layer].view) {
            let index = view.matrix_indexer();
            let cols = view.count() / view.shape[0];
            for row in 0..view.shape[0] {
                let elements = (0..cols).map(|column| view.resolve(index(row, column)));
                for (_, element) in elements.filter(|(leaf, _)| leaf.tensor == slot) {
                    rows[element] = next;
                }
                next += 1;
            }
        }
        rows
    }

    /// A sparse tensor with its zeros. Each value has one flat index, or one for each axis.
    fn spread(&self, values: &Tensor, indices: &Tensor, shape: &[usize]) -> Result<Tensor> {
        let ty = Type::new(values.element(), shape);
        self.limits.check_memory("it with its zeros", ty.extent().map_or(u128::MAX, |bytes| bytes as u128))?;
        let lengths = if indices.shape().len() == 1 { vec![ty.count()] } else { shape.to_vec() };
        if indices.element() != Element::I64 || lengths.is_empty() || indices.count() != values.count() * lengths.len()
        {
            bail!("its indices {} do not suit its values {}", indices.ty, values.ty);
        }
        let strides = row_major_strides(&lengths);
        let size = values.element().size();
        let mut dense = Tensor::zeros(ty);
        let bytes = dense.values_mut::<u8>();
        for (place, value) in indices.values::<i64>().chunks(lengths.len()).zip(values.bytes().chunks(size)) {
            if place.iter().zip(&lengths).any(|(&index, &length)| !(0..length as i64).contains(&index)) {
                bail!("its index {place:?} lies outside the shape {shape:?}");
            }
            let offset: usize =
                place.iter().zip(&strides).map(|(&index, &stride)| index as usize * stride as usize).sum();
            bytes[offset * size..][..size].copy_from_slice(value);
        }
        Ok(dense)
    }
}
