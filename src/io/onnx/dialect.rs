//! Restates the nodes that rten would refuse, or would read otherwise than ONNX defines them.

use std::collections::BTreeSet;

use super::graph::Node;
use super::network::Network;
use super::wire::{Kind, fields, push_bytes, push_varint};
use crate::error::{Result, bail};

/// `NodeProto.attribute`.
const ATTRIBUTE: u64 = 5;
/// Values of `TensorProto.DataType`.
const FLOAT: i64 = 1;
const INT32: i64 = 6;
const BOOL: i64 = 9;

/// The messages of nodes that do what one node does.
type Messages = Vec<Vec<u8>>;

impl Network<'_> {
    /// `None` if the node needs no change.
    pub(super) fn restate(&self, node: &Node) -> Result<Option<Messages>> {
        Ok(match node.op.as_str() {
            "Conv" | "ConvTranspose" | "MaxPool" | "AveragePool" => self.with_geometry(node)?.map(|node| vec![node]),
            "ConvInteger" => self.with_geometry(node)?.and_then(|stated| self.on_floats(node, "Conv", &stated)),
            "MatMulInteger" => self.on_floats(node, "MatMul", &[]),
            "Softmax" | "LogSoftmax" if self.opset() < 13 => self.flattened(node),
            "Cast" if node.integer("to", 0) == BOOL => self.nonzero(node),
            "Dropout" => self.without_dropout(node),
            _ => None,
        })
    }

    /// A warning for each kind of node that rten runs wrongly, and that cannot be restated.
    pub fn doubts(&self) -> Vec<String> {
        let has = |node: &Node, name, text| node.attribute(name).is_some_and(|attribute| attribute.text == text);
        let reads_bool = |node: &Node| {
            let source = node.input(0).and_then(|value| self.graph.producer(value));
            source.is_some_and(|source| ["Equal", "Greater", "Less", "Not", "And", "Or"].contains(&&*source.op))
        };
        let doubt = |node: &Node| {
            let is_misread = match node.op.as_str() {
                "Resize" if has(node, "mode", "cubic") => return Some("its cubic Resize as a linear one".to_owned()),
                "MatMulInteger" | "ConvInteger" => true,
                "Softmax" | "LogSoftmax" => self.opset() < 13 && node.integer("axis", 1) != -1,
                "Cast" => node.integer("to", 0) == BOOL && !reads_bool(node),
                _ => has(node, "auto_pad", "SAME_LOWER"),
            };
            (is_misread && node.is_nested).then(|| format!("the {} in its subgraph only roughly", node.op))
        };
        let kinds: BTreeSet<String> = self.graph.nodes.iter().filter_map(doubt).collect();
        kinds.iter().map(|what| format!("calibration runs {what}, so the errors that it reports may be off")).collect()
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
            if strides
                .iter()
                .zip(&kernel)
                .any(|(&stride, &length)| stride > 1 && (length > 1 || node.op == "ConvTranspose"))
            {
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
    fn flattened(&self, node: &Node) -> Option<Messages> {
        let (x, y) = (self.name(node.input(0)?), self.name(node.output()?));
        let [shape, flat, result] = parts(y, ["shape", "flat", "result"]);
        Some(vec![
            make("Shape", &[x], &shape, None),
            make("Flatten", &[x], &flat, Some(("axis", node.integer("axis", 1)))),
            make(&node.op, &[&flat], &result, Some(("axis", 1))),
            make("Reshape", &[&result, &shape], y, None),
        ])
    }

    /// rten takes bool for an integer type, so 0.5 would become 0 and 57 stay 57. Only zero equals its negative.
    fn nonzero(&self, node: &Node) -> Option<Messages> {
        let (x, y) = (self.name(node.input(0)?), self.name(node.output()?));
        let [real, negative, is_zero] = parts(y, ["real", "negative", "zeros"]);
        Some(vec![
            make("Cast", &[x], &real, Some(("to", FLOAT))),
            make("Neg", &[&real], &negative, None),
            make("Equal", &[&real, &negative], &is_zero, None),
            make("Not", &[&is_zero], y, None),
        ])
    }

    /// On x86 without VNNI, rten's integer products saturate at 16 bits. `stated` has the attributes.
    fn on_floats(&self, node: &Node, op: &str, stated: &[u8]) -> Option<Messages> {
        let (y, mut messages) = (self.name(node.output()?), Vec::new());
        let mut operand = |position: usize| {
            let [real, zero, turned, less, result] =
                parts(&format!("{y} {position}"), ["real", "zero", "turned", "less", "result"]);
            messages.push(make("Cast", &[self.name(node.input(position)?)], &real, Some(("to", FLOAT))));
            let Some(zero_point) = node.input(2 + position) else { return Some(real) };
            messages.push(make("Cast", &[self.name(zero_point)], &zero, Some(("to", FLOAT))));
            let is_list = self.program.constants.get(zero_point).is_none_or(|constant| constant.view.rank() == 1);
            // A list of zero points runs along the first axis of these two, and broadcasting along the last.
            if is_list && position == usize::from(op == "Conv") && !self.varies[zero_point] {
                messages.push(make("Transpose", &[&real], &turned, None));
                messages.push(make("Sub", &[&turned, &zero], &less, None));
                messages.push(make("Transpose", &[&less], &result, None));
            } else {
                messages.push(make("Sub", &[&real, &zero], &result, None));
            }
            Some(result)
        };
        let ([left, right], [sums]) = ([operand(0)?, operand(1)?], parts(y, ["sums"]));
        let mut product = make(op, &[&left, &right], &sums, None);
        for field in fields(stated, 0..stated.len()).flatten().filter(|field| field.number == ATTRIBUTE) {
            product.extend_from_slice(&stated[field.tag.start..field.payload.end]);
        }
        messages.extend([product, make("Cast", &[&sums], y, Some(("to", INT32)))]);
        Some(messages)
    }

    /// Outside training it passes its input on.
    fn without_dropout(&self, node: &Node) -> Option<Messages> {
        let is_read =
            |&mask: &usize| self.graph.values[mask].is_output || !self.graph.values[mask].consumers.is_empty();
        let is_off = |mode: usize| {
            let message = self.graph.values[mode].tensor.map(|tensor| self.graph.tensors[tensor].message.clone());
            // Fields 5 and 9 hold a tensor's elements, as varints and as bytes.
            let mut data = message.into_iter().flat_map(|message| fields(self.file(), message)).flatten();
            data.any(|field| matches!(field.number, 5 | 9) && self.file()[field.payload] == [0])
        };
        let passes = node.input(2).is_none_or(is_off) && !node.outputs.iter().skip(1).flatten().any(is_read);
        passes.then_some(vec![make("Identity", &[self.name(node.input(0)?)], self.name(node.output()?), None)])
    }
}

/// Names for the values on the way to `output`.
fn parts<const COUNT: usize>(output: &str, parts: [&str; COUNT]) -> [String; COUNT] {
    parts.map(|part| format!("{output} (its {part})"))
}

fn make(op: &str, inputs: &[&str], output: &str, attribute: Option<(&str, i64)>) -> Vec<u8> {
    let mut message = Vec::new();
    inputs.iter().for_each(|input| push_bytes(1, input.as_bytes(), &mut message));
    push_bytes(2, output.as_bytes(), &mut message);
    push_bytes(4, op.as_bytes(), &mut message);
    attribute.into_iter().for_each(|(name, value)| push_attribute(name, 3, &[value], &mut message));
    message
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
