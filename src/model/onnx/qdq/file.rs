//! Applies the edits that quantise a model to its ONNX file. Every field that they do not touch is copied.

use std::collections::HashSet;
use std::ops::Range;

use super::{Addition, GraphEdits, WIDE_QDQ_OPSET};
use crate::error::{Result, bail};
use crate::io::onnx::wire::{Field, WireType, descend, fields, push_bytes};
use crate::io::store::{Store, Zeroed};
use crate::matrix::Declared;
use crate::model::onnx::compose::{GraphWriter, push_standard_opset};
use crate::model::onnx::node::{FileNode, push_integer};
use crate::model::onnx::schema::{function, graph, is_standard_domain, model, node, opset, tensor, value_info};

/// The IR versions that came with operator sets 13 and 21.
const QDQ_IR_VERSION: u64 = 7;
const WIDE_QDQ_IR_VERSION: u64 = 10;
/// The fields that lead from a value's description to the type of its elements.
const PATH_TO_TYPE: [u64; 3] = [value_info::TYPE, value_info::TENSOR_TYPE, value_info::ELEMENT_TYPE];

/// The quantised model's file. `file` is the float model with no external data, and `store` has the new constants.
pub(in crate::model::onnx) fn edit_file(
    edits: &GraphEdits,
    file: &[u8],
    store: &Store,
    zeroed: &Zeroed,
) -> Result<Vec<u8>> {
    let least_ir_version =
        if edits.raised_opset == Some(WIDE_QDQ_OPSET) { WIDE_QDQ_IR_VERSION } else { QDQ_IR_VERSION };
    let mut edited = Vec::new();
    for field in fields(file, 0..file.len()) {
        let field = field?;
        match (field.number, field.kind, edits.raised_opset) {
            (model::IR_VERSION, WireType::Varint(version), _) => {
                push_integer(model::IR_VERSION, version.max(least_ir_version) as i64, &mut edited);
            }
            (model::GRAPH, ..) => {
                let mut writer = GraphWriter::new(store, zeroed);
                edit_graph(edits, file, field.payload, &mut writer)?;
                push_bytes(model::GRAPH, &writer.bytes, &mut edited);
            }
            (model::OPSET_IMPORT, _, Some(opset)) if imports_standard_opset(file, &field) => {
                push_standard_opset(model::OPSET_IMPORT, opset, &mut edited);
            }
            (model::FUNCTION, WireType::Bytes, Some(opset)) => {
                push_bytes(model::FUNCTION, &with_raised_opset(file, field.payload, opset)?, &mut edited);
            }
            _ => copy_field(file, &field, &mut edited),
        }
    }
    if edited.len() > i32::MAX as usize {
        bail!("the quantised model would be one file of more than 2 GiB, which ONNX does not allow");
    }
    Ok(edited)
}

fn edit_graph(edits: &GraphEdits, file: &[u8], message: Range<usize>, writer: &mut GraphWriter<'_>) -> Result<()> {
    for field in fields(file, message) {
        let field = field?;
        let has_name_among = |name_field: u64, names: &HashSet<String>| {
            descend(file, field.payload.clone(), &[name_field]).is_some_and(|name| names.contains(&name.text(file)))
        };
        match field.number {
            graph::NODE if has_name_among(node::OUTPUT, &edits.unused) => {}
            graph::NODE => edit_node(edits, FileNode::parse(file, field.payload.clone())?, writer)?,
            graph::INITIALIZER if has_name_among(tensor::NAME, &edits.unused) => {}
            graph::VALUE_INFO if has_name_among(value_info::NAME, &edits.unused) => {}
            // Old files list their initializers as inputs. Since IR version 4 that would let a caller replace them.
            graph::INPUT if has_name_among(value_info::NAME, &edits.stored_names) => {}
            graph::INPUT | graph::OUTPUT | graph::VALUE_INFO => {
                let name = descend(file, field.payload.clone(), &[value_info::NAME]);
                match name.and_then(|name| edits.retyped.get(&name.text(file))) {
                    Some(form) => {
                        let declared = Declared::of_element(form.element);
                        push_with_integer(file, &field, &PATH_TO_TYPE, declared.0, &mut writer.bytes)?;
                    }
                    None => copy_field(file, &field, &mut writer.bytes),
                }
            }
            _ => copy_field(file, &field, &mut writer.bytes),
        }
    }
    Ok(())
}

/// Copies a field, with another `value` for the integer that `path` leads to inside it.
fn push_with_integer(file: &[u8], field: &Field, path: &[u64], value: i64, out: &mut Vec<u8>) -> Result<()> {
    let Some((&next, rest)) = path.split_first() else {
        push_integer(field.number, value, out);
        return Ok(());
    };
    let mut message = Vec::new();
    for inner in fields(file, field.payload.clone()) {
        let inner = inner?;
        if inner.number == next {
            push_with_integer(file, &inner, rest, value, &mut message)?;
        } else {
            copy_field(file, &inner, &mut message);
        }
    }
    push_bytes(field.number, &message, out);
    Ok(())
}

fn edit_node(edits: &GraphEdits, mut node: FileNode, writer: &mut GraphWriter<'_>) -> Result<()> {
    let Some(edit) = edits.nodes.get(node.output()) else {
        writer.node(&node);
        return Ok(());
    };
    write_additions(&edit.additions, writer)?;
    if let Some(rewiring) = &edit.rewiring {
        rewiring.apply(&mut node);
        writer.node(&node);
    }
    write_additions(&edit.sequel, writer)
}

fn write_additions(additions: &[Addition], writer: &mut GraphWriter<'_>) -> Result<()> {
    for addition in additions {
        match addition {
            Addition::Constant(stored) => writer.initializer(stored)?,
            Addition::Node(added) => writer.node(added),
        }
    }
    Ok(())
}

/// A local function with the raised operator set, since it must import the one that its model does.
fn with_raised_opset(file: &[u8], message: Range<usize>, opset: u64) -> Result<Vec<u8>> {
    let mut edited = Vec::new();
    for field in fields(file, message) {
        let field = field?;
        if field.number == function::OPSET_IMPORT && imports_standard_opset(file, &field) {
            push_standard_opset(function::OPSET_IMPORT, opset, &mut edited);
        } else {
            copy_field(file, &field, &mut edited);
        }
    }
    Ok(edited)
}

fn imports_standard_opset(file: &[u8], import: &Field) -> bool {
    let domain = descend(file, import.payload.clone(), &[opset::DOMAIN]);
    domain.is_none_or(|domain| is_standard_domain(&domain.text(file)))
}

fn copy_field(file: &[u8], field: &Field, out: &mut Vec<u8>) {
    out.extend(&file[field.tag.start..field.payload.end]);
}
