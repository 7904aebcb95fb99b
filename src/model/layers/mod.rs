//! Finds the layers of a network: the matrices of stored weights that its products multiply by.
//!
//! Exporters seldom hand a stored tensor straight to a product. So `constants` first follows each one through the
//! operators that only rearrange or rescale it, as a view of the stored elements. `products` then makes layers of the
//! views that products read, and `uses` accounts for every other use. Nothing is run, and no input's shape is needed.

mod activations;
mod constants;
mod einsum;
mod ends;
mod levels;
mod products;
mod signatures;
#[cfg(test)]
mod tests;
mod unreached;
mod uses;

use std::collections::HashMap;

use crate::error::{Result, bail};
use crate::graph::{Network, Operator, WireId};
use crate::io::store::{Site, Skip, Store, StoredModel};
use crate::limits::Limits;
use crate::matrix::{Declared, Dtype, Quantisation};
use constants::StoredConstants;
pub(super) use einsum::Contraction;
pub(crate) use ends::{EndRoles, PROBABILITY_IN_A_BYTE};
pub(super) use ends::{IntegerEnd, IntegerForm};
use levels::LevelFinder;
pub(super) use levels::moved_from;
pub(crate) use levels::reads_only_shape;
pub(super) use products::other_input;
pub(super) use signatures::is_basic_product;
use uses::TensorUses;

/// The kind of operator that stands for a layer which the network does not use.
pub(super) const UNUSED: &str = "spc.Unused";

/// Where in the network a layer is.
pub(super) struct LayerOrigin {
    pub operator: usize,
    /// The operator's input that holds the weights.
    pub position: usize,
    /// Which of that input's layers it is. A grouped Conv or a batch of matrices has several.
    pub part: usize,
    /// Whether the layer comes after the others.
    ///
    /// Users name layers by their index, which must not change. So the kinds that spc learned to find later go last:
    /// those of unusual operators, and those whose weights are packed, of unusual types, or computed.
    pub is_numbered_late: bool,
}

/// How a network's layers lead back to its stored tensors.
pub(crate) struct Trace {
    pub(super) constants: StoredConstants,
    /// One for each layer.
    pub(super) origins: Vec<LayerOrigin>,
}

/// A network with its layers, which is what the passes that observe or reorder them work on.
pub(crate) struct Traced<'a> {
    pub network: &'a Network,
    pub(super) model: &'a StoredModel,
    pub(super) trace: &'a Trace,
    /// For each wire, whether it depends on the model's inputs.
    pub varies: Vec<bool>,
}

impl<'a> Traced<'a> {
    pub fn new(network: &'a Network, model: &'a StoredModel, trace: &'a Trace) -> Self {
        Self { network, model, trace, varies: network.varying() }
    }

    /// The index of a layer's operator in the network. Layers are numbered in another order.
    pub fn operator_of(&self, layer: usize) -> usize {
        self.trace.origins[layer].operator
    }

    /// The layers whose weights an operator reads. A grouped Conv has several.
    pub fn layers_of(&self, operator: usize) -> Vec<usize> {
        (0..self.trace.origins.len()).filter(|&layer| self.operator_of(layer) == operator).collect()
    }

    /// Whether nothing but layers reads a layer's weights, so that they can be changed.
    pub fn has_private_weights(&self, layer: usize) -> bool {
        let info = &self.model.sites[layer].info;
        let origin = &self.trace.origins[layer];
        // A depthwise layer is pinned because it cannot be pruned, which hides any other reason.
        let is_private = |wire: WireId| {
            let transpose = self.network.producer(wire).filter(|producer| producer.kind == "Transpose");
            let source = transpose.and_then(|transpose| transpose.input(0)).unwrap_or(wire);
            let has_one_reader = |wire: WireId| self.network.sole_consumer(wire).is_some();
            self.network.wires[source].stored.is_some() && has_one_reader(source) && has_one_reader(wire)
        };
        let weights = self.network.operators[origin.operator].input(origin.position);
        info.pinned.is_none() || (info.is_depthwise() && weights.is_some_and(is_private))
    }

    pub fn is_read_by_layer(&self, wire: WireId) -> bool {
        self.trace.origins.iter().any(|origin| self.network.wires[wire].consumers.contains(&origin.operator))
    }

    /// The real numbers that the input or the output on this wire stands for, if it is integers with one scale.
    pub fn levels_of_port(&self, wire: WireId) -> Option<Quantisation> {
        let Network { inputs, outputs, .. } = self.network;
        let port = inputs.iter().chain(outputs).find(|port| port.wire == wire)?;
        if port.declared == Declared::BOOL || port.declared.dtype().is_some_and(Dtype::is_float) {
            return None;
        }
        port.quantisation.or_else(|| self.level_finder().of_result(wire))
    }

    /// [`Self::levels_of_port`] for the input or the output of this name.
    pub fn levels_of_end(&self, name: &str) -> Option<Quantisation> {
        let Network { inputs, outputs, .. } = self.network;
        self.levels_of_port(inputs.iter().chain(outputs).find(|port| self.network.name(port.wire) == name)?.wire)
    }

    fn level_finder(&self) -> LevelFinder<'_> {
        LevelFinder { network: self.network, constants: &self.trace.constants, store: &self.model.store }
    }
}

/// What [`find_layers`] finds.
pub(super) struct FoundLayers {
    pub sites: Vec<Site>,
    /// The tensors that are no layers.
    pub skipped: Vec<Skip>,
    pub trace: Trace,
}

/// Finds the layers of a network whose stored tensors are in `store`.
pub(super) fn find_layers(network: &Network, store: &Store, limits: &Limits) -> Result<FoundLayers> {
    let constants = StoredConstants::trace(network, store, limits)?;
    let uses = TensorUses::find(network, &constants, store, limits)?;
    let skipped = uses.skipped();
    let mut layers = uses.layers;
    layers.sort_by_key(|(_, origin)| (origin.is_numbered_late, network.operators[origin.operator].is_inlined));
    let (sites, origins) = layers.into_iter().unzip();
    Ok(FoundLayers { sites, skipped, trace: Trace { constants, origins } })
}

/// Traces a network over a model whose layers are known already, and gives those their views and biases from it.
///
/// Each layer that the network does not use gets an operator of the kind [`UNUSED`].
pub(super) fn find_layers_among(network: &mut Network, model: &mut StoredModel, limits: &Limits) -> Result<Trace> {
    let FoundLayers { sites, trace, .. } = find_layers(network, &model.store, limits)?;
    let mut by_tensors = HashMap::new();
    for (site, origin) in sites.into_iter().zip(trace.origins) {
        by_tensors.insert(site.view.tensors(), (site, origin));
    }
    let mut origins = Vec::new();
    for known in &mut model.sites {
        let Some((site, origin)) = by_tensors.remove(&known.view.tensors()) else {
            let operator = network.operators.len();
            network.operators.push(Operator { kind: UNUSED.to_owned(), ..Operator::default() });
            origins.push(LayerOrigin { operator, position: 0, part: 0, is_numbered_late: true });
            continue;
        };
        let has_same_shape = site.info.rows == known.info.rows && site.info.cols == known.info.cols;
        if !has_same_shape || site.view.is_column_major() != known.view.is_column_major() {
            bail!("it calls for `{}` the other way round, or in another shape", known.info.source);
        }
        known.view = site.view;
        known.bias = site.bias;
        origins.push(origin);
    }
    Ok(Trace { constants: trace.constants, origins })
}
