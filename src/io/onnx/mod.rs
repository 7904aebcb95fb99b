//! ONNX models.
//!
//! spc reads the protobuf wire format itself and keeps byte ranges, where a generated decoder would
//! copy every tensor and drop unknown fields. Writing then copies the file and replaces only weights.

mod compose;
mod external;
mod import;
mod packing;
mod patch;
mod program;
mod qdq;
mod tensors;
mod upgrade;
mod wire;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::checkpoint::{self, Named};
use super::{Bytes, ReadOptions};
use crate::error::Result;
use crate::graph::{Declared, Network, Stored};
use crate::limits::Limits;
use crate::passes::{Trace, find_layers};
use crate::store::{Data, Model, Store, Tensor, View};
pub(super) use compose::{GraphWriter, Node, Setting};
pub(crate) use program::Program;
pub(crate) use qdq::{Qdq, RoundedConstant, RoundedTensor};
use tensors::{Placed, Placer, TensorProto};
pub(crate) use tensors::{is_tensor, tensor_header};
use wire::{Field, Kind, fields};

/// What it takes to write a model back, besides its tensors.
pub(crate) struct Envelope {
    tensors: Vec<Placed>,
    /// The files of external data, which follow the model's own in the store.
    pub data_files: Vec<PathBuf>,
    /// A lone tensor has none.
    imported: Option<Box<Imported>>,
}

struct Imported {
    network: Network,
    /// One for each of the network's stored tensors.
    protos: Vec<TensorProto>,
    trace: Trace,
}

impl Envelope {
    /// Reads the layers' biases and scales afresh, after their tensors were edited.
    pub fn trace_again(&mut self, model: &mut Model, limits: &Limits) -> Result<()> {
        let Some(imported) = &mut self.imported else { return Ok(()) };
        let (sites, _, trace) = find_layers(&imported.network, &model.store, limits)?;
        imported.trace = trace;
        for (old, new) in model.sites.iter_mut().zip(sites) {
            old.view = new.view;
            old.bias = new.bias;
        }
        Ok(())
    }
}

/// The format has no magic number. A model opens with its IR version, or at least has nothing but a `ModelProto`'s fields before its graph.
pub(crate) fn is_model(file: &[u8]) -> bool {
    let mut at = 0;
    for field in fields(file, 0..file.len()).take(64) {
        let Ok(Field { number, kind, payload, .. }) = field else { break };
        match (number, kind) {
            (7, Kind::Bytes) => return true,
            (1 | 5, Kind::Varint(_)) | (2..=4 | 6 | 8 | 14 | 20 | 25, Kind::Bytes) => at = payload.end,
            _ => return false,
        }
    }
    // The graph's own field is what breaks in a download that was cut short.
    file.first() == Some(&0x08) && file.get(at) == Some(&0x3A)
}

/// `path` is where external data is looked for.
pub(crate) fn read(bytes: Bytes, path: Option<&Path>, limits: &Limits) -> Result<(Model, Envelope)> {
    let (mut network, protos) = import::import(&bytes, limits)?;
    let mut store = Store::of_file(bytes);
    let mut placer = Placer::new(path, limits);
    let tensors = protos.iter().map(|proto| placer.place(proto, &mut store)).collect::<Result<Vec<_>>>()?;
    network.stored = protos.iter().zip(&tensors).map(|(proto, placed)| describe(proto, placed)).collect();
    packing::spread_sparse(&mut network, &protos, &tensors, &mut store, limits);
    packing::split_bytes(&mut network, &mut store);
    let (sites, skipped, trace) = find_layers(&network, &store, limits)?;
    let imported = Some(Box::new(Imported { network, protos, trace }));
    Ok((Model::new(store, sites, skipped, limits)?, Envelope { tensors, data_files: placer.into_files(), imported }))
}

/// Imports a graph that spc made, whose weights are the tensors of `store` that `slots` names. Its own constants join those.
pub(super) fn import_over(
    file: &[u8],
    slots: &HashMap<String, usize>,
    store: &mut Store,
    limits: &Limits,
) -> Result<Network> {
    let (mut network, protos) = import::import(file, limits)?;
    for TensorProto { name, dims: shape, declared, raw_data, .. } in protos {
        let slot = slots.get(&name).copied().unwrap_or(store.tensors.len());
        if let Some((range, dtype)) = raw_data.clone().zip(declared.dtype()) {
            store.add(Tensor::plain(&name, dtype, Data::Unpacked(file[range].to_vec())), shape.clone());
        }
        let declared = Declared::of(store.tensors[slot].dtype);
        network.stored.push(Stored { name, shape, declared, slot: Ok(slot), is_literal: raw_data.is_some() });
    }
    Ok(network)
}

fn describe(proto: &TensorProto, placed: &Placed) -> Stored {
    let slot = placed.slot.ok_or_else(|| format!("spc does not read {} elements", proto.declared));
    let (name, shape) = (proto.name.clone(), proto.dims.clone());
    Stored { name, shape, declared: proto.declared, slot, is_literal: proto.literal.is_some() }
}

/// Reads a `TensorProto` on its own, which takes `name` in the place of its own.
pub(super) fn read_tensor(
    bytes: Bytes,
    name: &str,
    path: Option<&Path>,
    options: &ReadOptions,
) -> Result<(Model, Envelope)> {
    let proto = TensorProto::parse(&bytes, 0..bytes.len())?;
    let mut store = Store::of_file(bytes);
    let mut placer = Placer::new(path, &options.limits);
    let placed = placer.place(&proto, &mut store)?;
    let Stored { shape, slot, declared, .. } = describe(&proto, &placed);
    let view = match slot {
        _ if declared == Declared::BOOL => Err("spc does not read bool elements".to_owned()),
        slot => slot.map(|slot| View::of_tensor(slot, shape.clone())),
    };
    let model = checkpoint::lone(store, Named { name: name.to_owned(), shape, view, bools: None }, options)?;
    Ok((model, Envelope { tensors: vec![placed], data_files: placer.into_files(), imported: None }))
}
