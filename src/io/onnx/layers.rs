//! Sorts every stored tensor's uses into layers and the rest, and says why the rest are no layers.

use std::collections::HashMap;

use super::constants::Constants;
use super::graph::{Graph, Node};
use super::products::{Operand, Products};
use super::tensors::{Placed, type_name};
use crate::error::Result;
use crate::io::tensor::{Site, Skip, Store};
use crate::limits::Limits;

/// A generous size in memory of a layer's description.
const BYTES_PER_SITE: usize = 2048;

/// Where in the graph a layer is.
pub(super) struct Origin {
    pub node: usize,
    /// The node's input that holds the weights.
    pub position: usize,
    /// Which of that input's layers it is.
    pub part: usize,
}

pub(super) fn find(
    graph: &Graph,
    tensors: &[Placed],
    constants: &Constants,
    store: &Store,
    limits: &Limits,
) -> Result<(Vec<Site>, Vec<Origin>, Vec<Skip>)> {
    let products = Products { graph, constants, store };
    let (mut sites, mut origins) = (Vec::new(), Vec::new());
    // For each stored tensor, the first use that is not as a layer's weights.
    let mut other_uses: HashMap<usize, String> = HashMap::new();
    let mut note_use = |value: usize, describe: &dyn Fn() -> String| {
        for tensor in constants.get(value).into_iter().flat_map(|constant| constant.view.tensors()) {
            other_uses.entry(tensor).or_insert_with(describe);
        }
    };
    for (index, (node, &followed)) in graph.nodes.iter().zip(&constants.followed).enumerate() {
        let operands = products.operands(node);
        for (position, value) in
            node.inputs.iter().enumerate().filter_map(|(position, value)| Some((position, (*value)?)))
        {
            match operands.iter().find(|operand| operand.position == position).map(|operand| &operand.sites) {
                Some(Ok(_)) => {}
                Some(Err(refusal)) => note_use(value, &|| (*refusal).to_owned()),
                None if followed && (position == 0 || node.op == "Concat") => {}
                None if matches!(node.op.as_str(), "Shape" | "Size") => {}
                None => note_use(value, &|| describe_use(node, position)),
            }
        }
        for Operand { position, sites: parts } in operands {
            for (part, site) in parts.into_iter().flatten().enumerate() {
                let bias_bytes = size_of_val(site.bias.as_deref().unwrap_or_default());
                constants.spend(BYTES_PER_SITE + site.view.footprint() + bias_bytes);
                sites.push(site);
                origins.push(Origin { node: index, position, part });
            }
        }
        constants.check_memory(limits)?;
    }
    for value in (0..graph.values.len()).filter(|&value| graph.values[value].is_output) {
        note_use(value, &|| "it is an output of a graph".to_owned());
    }

    // Numbers that a Constant node lists are in the store but in no TensorProto, so they cannot be written back.
    let first_literal = tensors.iter().filter(|placed| placed.stored.is_some()).count();
    let mut is_layer = vec![false; store.tensors.len()];
    for site in &mut sites {
        for tensor in site.view.tensors() {
            is_layer[tensor] = true;
            if tensor >= first_literal {
                site.info.pinned = Some("its weights are a list in a Constant node, not a tensor".to_owned());
            } else if let Some(other) = other_uses.get(&tensor) {
                site.info.pinned.get_or_insert_with(|| format!("its weights are shared with another use ({other})"));
            }
        }
    }

    let skip = |(proto, placed): (&super::tensors::TensorProto, &Placed)| {
        let shape = proto.sparse_dims.clone().unwrap_or_else(|| proto.dims.clone());
        let reason = match &placed.stored {
            _ if shape.len() < 2 => return None,
            Some((tensor, _)) if is_layer[*tensor] => return None,
            Some((tensor, _)) => {
                other_uses.get(tensor).cloned().unwrap_or_else(|| "no product in the graph reads it".to_owned())
            }
            None if proto.sparse_dims.is_some() => "it is stored as a sparse tensor".to_owned(),
            None => format!("spc does not read {} elements", type_name(proto.data_type)),
        };
        Some(Skip { source: proto.name.clone(), shape, reason })
    };
    Ok((sites, origins, graph.tensors.iter().zip(tensors).filter_map(skip).collect()))
}

fn describe_use(node: &Node, position: usize) -> String {
    match (node.op.as_str(), position) {
        ("Gather", 0) => "an embedding table, read by Gather".to_owned(),
        ("Add", _) | ("Gemm", 2) | ("LSTM" | "GRU" | "RNN", 3) => format!("a bias or other addend of {}", node.op),
        (op @ ("Reshape" | "Slice" | "Concat" | "Transpose" | "Cast" | "DequantizeLinear"), 0) => {
            format!("read by {op} in a way that cannot be followed back to the stored weights")
        }
        (op, _) => format!("read by {op}, which is not a product that spc prunes"),
    }
}
