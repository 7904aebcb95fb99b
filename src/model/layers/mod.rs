//! Sorts every stored tensor's uses into layers and the rest, and says why the rest are no layers.

mod activations;
mod arithmetic;
mod constants;
mod convolutions;
mod einsum;
mod levels;
mod matrices;
mod products;
mod rescaling;
mod signatures;
mod unreached;

use std::collections::{HashMap, HashSet};

use crate::error::{Result, bail};
use crate::graph::{Network, Operator, Stored, WireId};
use crate::io::store::{ProductUse, Site, Skip, Store, StoredModel};
use crate::limits::Limits;
use crate::matrix::{Declared, Levels};
use constants::Constants;
pub(super) use einsum::Contraction;
pub(super) use products::other_input;
use products::{Operand, Products};
pub(super) use signatures::is_basic_product;

/// Where in the graph a layer is.
pub(super) struct Origin {
    pub operator: usize,
    /// The node's input that holds the weights.
    pub position: usize,
    /// Which of that input's layers it is.
    pub part: usize,
    /// Its kind is numbered after the others.
    pub is_later_kind: bool,
}

/// How a network's layers lead back to its stored tensors.
pub(crate) struct Trace {
    pub(super) constants: Constants,
    /// One for each layer.
    pub(super) origins: Vec<Origin>,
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

    /// The place of a layer's operator in the network. Layers are numbered in another order.
    pub fn operator_of(&self, layer: usize) -> usize {
        self.trace.origins[layer].operator
    }

    pub fn is_read_by_layer(&self, wire: WireId) -> bool {
        self.trace.origins.iter().any(|origin| self.network.wires[wire].consumers.contains(&origin.operator))
    }

    /// How the model reads an input of integers as real numbers, if it does.
    pub fn input_levels(&self, input: WireId) -> Option<Levels> {
        let finder =
            levels::Finder { network: self.network, constants: &self.trace.constants, store: &self.model.store };
        finder.of_integers(input)
    }
}

pub(crate) fn find_layers(network: &Network, store: &Store, limits: &Limits) -> Result<(Vec<Site>, Vec<Skip>, Trace)> {
    let constants = Constants::trace(network, store, limits)?;
    let (sites, origins, skipped) = sort_uses(network, &constants, store, limits)?;
    // A layer's @index and NAME are promised, so the kinds that spc learned to find come after the others.
    let mut layers: Vec<(Site, Origin)> = sites.into_iter().zip(origins).collect();
    layers.sort_by_key(|(_, origin)| (origin.is_later_kind, network.operators[origin.operator].is_inlined));
    let (sites, origins) = layers.into_iter().unzip();
    Ok((sites, skipped, Trace { constants, origins }))
}

/// The kind of operator that stands for a layer which the network does not use.
pub(super) const UNUSED: &str = "spc.Unused";

/// Traces a network over a model whose layers are known already, and gives those their views and biases from it.
pub(crate) fn find_layers_among(network: &mut Network, model: &mut StoredModel, limits: &Limits) -> Result<Trace> {
    let (sites, _, Trace { constants, origins }) = find_layers(network, &model.store, limits)?;
    let mut found: HashMap<_, _> = sites.into_iter().zip(origins).map(|own| (own.0.view.tensors(), own)).collect();
    let mut origins = Vec::new();
    for known in &mut model.sites {
        let Some((site, origin)) = found.remove(&known.view.tensors()) else {
            origins.push(Origin { operator: network.operators.len(), position: 0, part: 0, is_later_kind: true });
            network.operators.push(Operator { kind: UNUSED.to_owned(), ..Operator::default() });
            continue;
        };
        let shapes = [&site, &*known].map(|own| (own.info.rows, own.info.cols));
        if shapes[0] != shapes[1] || site.view.is_column_major() != known.view.is_column_major() {
            bail!("it calls for `{}` the other way round, or in another shape", known.info.source);
        }
        known.view = site.view;
        known.bias = site.bias;
        origins.push(origin);
    }
    Ok(Trace { constants, origins })
}

fn sort_uses(
    network: &Network,
    constants: &Constants,
    store: &Store,
    limits: &Limits,
) -> Result<(Vec<Site>, Vec<Origin>, Vec<Skip>)> {
    let products = Products { network, constants, store };
    let mut sites = Vec::new();
    let mut origins = Vec::new();
    // For each stored tensor, the first use that is not as a layer's weights.
    let mut other_uses: HashMap<usize, String> = HashMap::new();
    let mut note_use = |value: usize, describe: &dyn Fn() -> String| {
        for tensor in constants.get(value).into_iter().flat_map(|constant| constant.view.tensors()) {
            other_uses.entry(tensor).or_insert_with(describe);
        }
    };
    for (index, (operator, &followed)) in network.operators.iter().zip(&constants.followed).enumerate() {
        let operands = products.operands(operator);
        for (position, value) in
            operator.inputs.iter().enumerate().filter_map(|(position, value)| Some((position, (*value)?)))
        {
            match operands.iter().find(|operand| operand.position == position).map(|operand| &operand.sites) {
                Some(Ok(_)) => {}
                Some(Err(refusal)) => note_use(value, &|| (*refusal).to_owned()),
                None if followed.is_some_and(|source| source == position || operator.kind == "Concat") => {}
                None if operator.kind == "CastLike" && position == 1 => {}
                None if matches!(operator.kind.as_str(), "Shape" | "Size") => {}
                None => note_use(value, &|| describe_use(operator, position)),
            }
        }
        for Operand { position, sites: parts, is_later_kind } in operands {
            for (part, site) in parts.into_iter().flatten().enumerate() {
                let bias_bytes = size_of_val(site.bias.as_deref().unwrap_or_default());
                constants.spend(Site::BYTES as usize + site.view.footprint() + bias_bytes);
                sites.push(site);
                origins.push(Origin { operator: index, position, part, is_later_kind });
            }
        }
        constants.check_memory(limits)?;
    }
    for value in (0..network.wires.len()).filter(|&value| network.wires[value].is_output) {
        note_use(value, &|| "it is an output of a graph".to_owned());
    }

    let literals = network.stored.iter().filter(|stored| stored.is_literal);
    let literals: HashSet<usize> = literals.filter_map(|stored| stored.slot.clone().ok()).collect();
    let mut is_layer = vec![false; store.tensors.len()];
    for site in &mut sites {
        for tensor in site.view.tensors() {
            is_layer[tensor] = true;
            if literals.contains(&tensor) {
                site.info.pinned = Some("its weights are a list in a Constant node, not a tensor".to_owned());
            } else if let Some(other) = other_uses.get(&tensor) {
                site.info.pinned.get_or_insert_with(|| format!("its weights are shared with another use ({other})"));
            }
        }
    }

    let reached = origins.iter().map(|origin| (origin.operator, origin.position)).collect();
    let skip = |(stored, feeds_product): (&Stored, bool)| {
        let reason = match &stored.slot {
            _ if stored.shape.len() < 2 => return None,
            Ok(slot) if is_layer[*slot] => return None,
            Ok(_) if stored.declared == Declared::BOOL => "it holds bools, which are a mask and not weights",
            Ok(slot) => other_uses.get(slot).map_or("no product in the graph reads it", String::as_str),
            Err(reason) => reason,
        };
        let is_product = feeds_product && stored.declared != Declared::BOOL;
        let product = if is_product { ProductUse::Surely } else { ProductUse::No };
        Some(Skip { source: stored.name.clone(), shape: stored.shape.clone(), reason: reason.to_owned(), product })
    };
    let feeding = unreached::feeding_products(network, &reached);
    Ok((sites, origins, network.stored.iter().zip(feeding).filter_map(skip).collect()))
}

fn describe_use(operator: &Operator, position: usize) -> String {
    match (operator.kind.as_str(), position) {
        ("Gather", 0) => "an embedding table, read by Gather".to_owned(),
        ("Add", _) | ("spc.Align", 0) | ("Gemm", 2) | ("LSTM" | "GRU" | "RNN", 3) => {
            format!("a bias or other addend of {}", operator.kind)
        }
        ("DequantizeLinear" | "QuantizeLinear", 1 | 2) | ("com.microsoft.MatMulNBits", 2 | 3) => {
            "a table of scales or zero points".to_owned()
        }
        ("com.microsoft.nchwc.Conv", 1) => {
            "ONNX Runtime reordered it for one CPU; save the model at ORT_ENABLE_EXTENDED or below".to_owned()
        }
        (op @ ("Reshape" | "Slice" | "Concat" | "Transpose" | "Cast" | "DequantizeLinear"), 0) => {
            format!("read by {op} in a way that cannot be followed back to the stored weights")
        }
        (op, _) => format!("read by {op}, which is not a product that spc prunes"),
    }
}
