//! Restates the nodes that rten would refuse, or would read otherwise than ONNX defines them.

use super::graph::Node;
use super::network::Network;
use super::wire::{Kind, fields, push_bytes, push_varint};
use crate::error::{Result, bail};

/// `NodeProto.attribute`.
const ATTRIBUTE: u64 = 5;

impl Network<'_> {
    /// The messages of nodes that do what `node` does, if it needs any change.
    pub(super) fn restate(&self, node: &Node) -> Result<Option<Vec<Vec<u8>>>> {
        match node.op.as_str() {
            "Conv" | "ConvInteger" | "MaxPool" | "AveragePool" => Ok(self.with_geometry(node)?.map(|node| vec![node])),
            "Softmax" | "LogSoftmax" if self.opset() < 13 => Ok(self.flattened(node)),
            _ => Ok(None),
        }
    }

    /// The version of ONNX's own operators.
    fn opset(&self) -> u64 {
        let version = |opset: &std::ops::Range<usize>| {
            let find = |number| fields(self.file(), opset.clone()).flatten().find(|field| field.number == number);
            let is_own = find(1).is_none_or(|domain| matches!(domain.text(self.file()).as_str(), "" | "ai.onnx"));
            if let (true, Kind::Varint(version)) = (is_own, find(2)?.kind) { Some(version) } else { None }
        };
        self.graph.opsets.iter().find_map(version).unwrap_or(u64::MAX)
    }

    /// rten infers no kernel shape and no strides, and takes `SAME_LOWER` for `SAME_UPPER`.
    fn with_geometry(&self, node: &Node) -> Result<Option<Vec<u8>>> {
        let list =
            |name| node.attribute(name).map(|listed| listed.integers.clone()).filter(|listed| !listed.is_empty());
        let of_weights = || {
            let kernel = self.program.constants.input(node, 1)?.view.shape.get(2..)?;
            Some(kernel.iter().map(|&length| length as i64).collect())
        };
        let Some(kernel) = list("kernel_shape").or_else(of_weights) else { return Ok(None) };
        let [strides, dilations] = ["strides", "dilations"].map(|name| list(name).unwrap_or(vec![1; kernel.len()]));
        let mut stated = vec![("kernel_shape", kernel.clone()), ("strides", strides.clone())];
        let is_lower = node.attribute("auto_pad").is_some_and(|mode| mode.text == "SAME_LOWER");
        if is_lower {
            if strides.iter().zip(&kernel).any(|(&stride, &length)| stride > 1 && length > 1) {
                bail!("a {} with both strides and SAME_LOWER is not supported", node.op);
            }
            let reach =
                || kernel.iter().zip(&dilations).map(|(length, step)| length.saturating_sub(1).saturating_mul(*step));
            stated.push(("pads", reach().map(|all| all - all / 2).chain(reach().map(|all| all / 2)).collect()));
        }
        let (file, mut message) = (self.file(), Vec::new());
        for field in fields(file, node.message.clone()).flatten() {
            let name = || fields(file, field.payload.clone()).flatten().find(|part| part.number == 1);
            let name = (field.number == ATTRIBUTE).then(name).flatten().map(|name| name.text(file)).unwrap_or_default();
            if !(stated.iter().any(|(own, _)| *own == name) || is_lower && name == "auto_pad") {
                message.extend_from_slice(&file[field.tag.start..field.payload.end]);
            }
        }
        stated.iter().for_each(|(name, values)| push_attribute(name, 8, values, &mut message));
        Ok(Some(message))
    }

    /// Before version 13, a softmax runs over its axis and all later ones together.
    fn flattened(&self, node: &Node) -> Option<Vec<Vec<u8>>> {
        let (x, y) = (self.name(node.input(0)?), self.name(node.output()?));
        let [shape, flat, result] = ["shape", "flat", "result"].map(|part| format!("{y} (its {part})"));
        let make = |op: &str, inputs: &[&str], output: &str, axis: Option<i64>| {
            let mut message = Vec::new();
            inputs.iter().for_each(|input| push_bytes(1, input.as_bytes(), &mut message));
            push_bytes(2, output.as_bytes(), &mut message);
            push_bytes(4, op.as_bytes(), &mut message);
            axis.into_iter().for_each(|axis| push_attribute("axis", 3, &[axis], &mut message));
            message
        };
        Some(vec![
            make("Shape", &[x], &shape, None),
            make("Flatten", &[x], &flat, Some(node.integer("axis", 1))),
            make(&node.op, &[&flat], &result, Some(1)),
            make("Reshape", &[&result, &shape], y, None),
        ])
    }
}

/// Field 3 of an attribute is one integer, and field 8 a list.
fn push_attribute(name: &str, field: u64, values: &[i64], node: &mut Vec<u8>) {
    let mut attribute = Vec::new();
    push_bytes(1, name.as_bytes(), &mut attribute);
    for &value in values {
        push_varint(field << 3, &mut attribute);
        push_varint(value as u64, &mut attribute);
    }
    push_bytes(ATTRIBUTE, &attribute, node);
}
