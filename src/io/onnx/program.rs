//! An open ONNX model as something to run: its network, and the elements of its stored tensors.

use super::tensors::{Placed, Sparse};
use super::{Envelope, Imported};
use crate::error::{Error, Result, bail};
use crate::graph::{Declared, Element, Network, Tensor, Type, row_major_strides};
use crate::io::Weights;
use crate::io::weights::{self, Source};
use crate::limits::Limits;
use crate::passes::Traced;
use crate::store::{Edits, Model};

#[derive(Clone, Copy)]
pub(crate) struct Program<'a> {
    model: &'a Model,
    placed: &'a [Placed],
    imported: &'a Imported,
    limits: &'a Limits,
}

impl Weights {
    pub(crate) fn has_graph(&self) -> bool {
        self.program().is_some()
    }

    /// The network, if this is an ONNX model.
    pub(crate) fn program(&self) -> Option<Program<'_>> {
        let Source::Model(model, weights::Envelope::Onnx(envelope)) = &self.source else { return None };
        let Envelope { tensors, imported, .. } = envelope;
        Some(Program { model, placed: tensors, imported: imported.as_deref()?, limits: &self.options.limits })
    }

    /// The same, for a command that takes nothing else.
    pub(crate) fn require_program(&self) -> Result<Program<'_>> {
        let complaint = || format!("found .{}, which has no graph; expected an ONNX model", self.format);
        self.program().ok_or_else(|| Error::input(complaint()).at(&self.label))
    }
}

impl<'a> Program<'a> {
    pub fn network(&self) -> &'a Network {
        &self.imported.network
    }

    pub fn traced(&self) -> Traced<'a> {
        Traced::new(self.network(), self.model, &self.imported.trace)
    }

    /// One of the network's stored tensors, as `edits` has it.
    pub fn load(&self, stored: usize, edits: &Edits) -> Result<Tensor> {
        let values = self.load_listed(stored, edits)?;
        match &self.imported.protos[stored].sparse {
            None => Ok(values),
            Some(Sparse { indices: None, .. }) => bail!("it is sparse, and has no indices"),
            Some(Sparse { indices: Some(indices), shape }) => {
                self.spread(&values, &self.load_listed(*indices, edits)?, shape)
            }
        }
    }

    fn load_listed(&self, stored: usize, edits: &Edits) -> Result<Tensor> {
        let (proto, store) = (&self.imported.protos[stored], &self.model.store);
        let element = proto.declared.element()?;
        let slot = self.placed[stored].slot.expect("a type that is computed with is in the store");
        let dtype = store.tensors[slot].dtype;
        let tensor = edits.with_bytes(store, slot, |bytes| {
            let tensor = Tensor::from_stored(dtype, &proto.dims, bytes);
            for file in &store.files {
                file.release(bytes);
            }
            tensor
        });
        Ok(if proto.declared == Declared::BOOL { tensor.cast(element) } else { tensor })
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
