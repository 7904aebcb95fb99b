//! ONNX models: their import as networks, and the files that spc writes of them.

mod compose;
mod import;
mod packing;
mod patch;
mod program;
mod qdq;
mod upgrade;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::error::Result;
use crate::graph::{Network, Stored};
use crate::io::checkpoint::NamedTensor;
use crate::io::onnx::tensors::{Placed, Placer, TensorProto};
use crate::io::store::{Data, Store, StoredModel, StoredTensor, StoredView};
use crate::io::{Bytes, ReadOptions, checkpoint};
use crate::limits::Limits;
use crate::matrix::Declared;
use crate::model::layers::{Trace, find_layers};
pub(super) use compose::{GraphWriter, Node, Setting};
pub(crate) use program::Program;
pub(crate) use qdq::{Qdq, RoundedConstant, RoundedTensor};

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
    pub fn trace_again(&mut self, model: &mut StoredModel, limits: &Limits) -> Result<()> {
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

/// `path` is where external data is looked for.
pub(crate) fn read(bytes: Bytes, path: Option<&Path>, limits: &Limits) -> Result<(StoredModel, Envelope)> {
    let (mut network, protos) = import::import(&bytes, limits)?;
    let mut store = Store::of_file(bytes);
    let mut placer = Placer::new(path, limits);
    let tensors = protos.iter().map(|proto| placer.place(proto, &mut store)).collect::<Result<Vec<_>>>()?;
    network.stored = protos.iter().zip(&tensors).map(|(proto, placed)| describe(proto, placed)).collect();
    packing::spread_sparse(&mut network, &protos, &tensors, &mut store, limits);
    packing::split_bytes(&mut network, &mut store);
    let (sites, skipped, trace) = find_layers(&network, &store, limits)?;
    let imported = Some(Box::new(Imported { network, protos, trace }));
    Ok((
        StoredModel::new(store, sites, skipped, limits)?,
        Envelope { tensors, data_files: placer.into_files(), imported },
    ))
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
            store.add(StoredTensor::plain(&name, dtype, Data::Unpacked(file[range].to_vec())), shape.clone());
        }
        let declared = Declared::of(store.tensors[slot].dtype);
        network.stored.push(Stored { name, shape, declared, slot: Ok(slot), is_literal: raw_data.is_some() });
    }
    Ok(network)
}

fn describe(proto: &TensorProto, placed: &Placed) -> Stored {
    let slot = placed.slot.ok_or_else(|| format!("spc does not read {} elements", proto.declared));
    let name = proto.name.clone();
    let shape = proto.dims.clone();
    Stored { name, shape, declared: proto.declared, slot, is_literal: proto.literal.is_some() }
}

/// Reads a `TensorProto` on its own, which takes `name` in the place of its own.
pub(super) fn read_tensor(
    bytes: Bytes,
    name: &str,
    path: Option<&Path>,
    options: &ReadOptions,
) -> Result<(StoredModel, Envelope)> {
    let proto = TensorProto::parse(&bytes, 0..bytes.len())?;
    let mut store = Store::of_file(bytes);
    let mut placer = Placer::new(path, &options.limits);
    let placed = placer.place(&proto, &mut store)?;
    let Stored { shape, slot, declared, .. } = describe(&proto, &placed);
    let view = match slot {
        _ if declared == Declared::BOOL => Err("spc does not read bool elements".to_owned()),
        slot => slot.map(|slot| StoredView::of_tensor(slot, shape.clone())),
    };
    let model = checkpoint::lone(store, NamedTensor { name: name.to_owned(), shape, view, bools: None }, options)?;
    Ok((model, Envelope { tensors: vec![placed], data_files: placer.into_files(), imported: None }))
}
