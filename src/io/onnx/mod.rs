//! ONNX models.
//!
//! spc reads the protobuf wire format itself and keeps byte ranges, where a generated decoder would
//! copy every tensor and drop unknown fields. Writing then copies the file and replaces only weights.

mod activations;
mod channels;
mod constants;
mod dialect;
mod external;
mod graph;
mod layers;
mod network;
mod patch;
mod products;
mod rescaling;
mod taps;
mod tensors;
mod wire;

use std::path::{Path, PathBuf};

use super::checkpoint::{self, Named};
use super::tensor::{Model, Store};
use super::{Bytes, ReadOptions};
use crate::error::Result;
use crate::limits::Limits;
pub(crate) use channels::Channels;
use constants::Constants;
use graph::Graph;
pub(crate) use graph::{Input, ValueId};
use layers::Origin;
pub(crate) use network::{Network, Position, Segment};
pub(crate) use taps::{Arrangement, Tap};
use tensors::{Placed, Placer, TensorProto, type_name};
pub(crate) use tensors::{is_tensor, tensor_header};

/// What it takes to write a model back, besides its tensors.
pub(crate) struct Envelope {
    tensors: Vec<Placed>,
    /// The files of external data, which follow the model's own in the store.
    pub data_files: Vec<PathBuf>,
    /// A lone tensor has none.
    program: Option<Box<Program>>,
}

/// The graph, and where its layers are in it.
struct Program {
    graph: Graph,
    constants: Constants,
    origins: Vec<Origin>,
}

impl Envelope {
    /// Reads the layers' biases and scales afresh, after their tensors were edited.
    pub fn trace_again(&mut self, model: &mut Model, limits: &Limits) -> Result<()> {
        let Some(program) = &mut self.program else { return Ok(()) };
        program.constants = Constants::trace(&program.graph, &self.tensors, &mut model.store, limits)?;
        let (sites, ..) = layers::find(&program.graph, &self.tensors, &program.constants, &model.store, limits)?;
        model.sites.iter_mut().zip(sites).for_each(|(old, new)| (old.view, old.bias) = (new.view, new.bias));
        Ok(())
    }
}

/// Whether `bytes` start like a `ModelProto`. The format has no magic number.
pub(crate) fn is_model(bytes: &[u8]) -> bool {
    graph::starts_like_model(bytes)
}

/// `path` is where external data is looked for.
pub(crate) fn read(bytes: Bytes, path: Option<&Path>, limits: &Limits) -> Result<(Model, Envelope)> {
    let graph = Graph::parse(&bytes, limits)?;
    let mut store = Store::of_file(bytes);
    let mut placer = Placer::new(path, limits);
    let tensors = graph.tensors.iter().map(|proto| placer.place(proto, &mut store)).collect::<Result<Vec<_>>>()?;
    let constants = Constants::trace(&graph, &tensors, &mut store, limits)?;
    let (sites, origins, skipped) = layers::find(&graph, &tensors, &constants, &store, limits)?;
    let program = Some(Box::new(Program { graph, constants, origins }));
    Ok((Model::new(store, sites, skipped, limits)?, Envelope { tensors, data_files: placer.into_files(), program }))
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
    let view = placed
        .stored
        .clone()
        .map(|(_, view)| view)
        .ok_or_else(|| format!("spc does not read {} elements", type_name(proto.data_type)));
    let model = checkpoint::lone(store, Named { name: name.to_owned(), shape: proto.dims, view }, options)?;
    Ok((model, Envelope { tensors: vec![placed], data_files: placer.into_files(), program: None }))
}
