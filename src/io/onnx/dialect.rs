//! Restates the nodes that rten would refuse, or would read otherwise than ONNX defines them.

mod script;

use std::collections::BTreeSet;

use super::graph::{Node, ValueId};
use super::network::Network;
use super::wire::{Kind, fields};
use crate::error::{Result, bail};
use script::Script;
use script::Setting::{self, Integer, List, Unset};

/// Values of `TensorProto.DataType`.
const FLOAT: i64 = 1;
const UINT8: i64 = 2;
const INT32: i64 = 6;
const BOOL: i64 = 9;

/// The messages of nodes that do what one node does.
type Messages = Vec<Vec<u8>>;

impl Network<'_> {
    /// `None` if the node needs no change.
    pub(super) fn restate(&self, node: &Node) -> Result<Option<Messages>> {
        let (op, script) = (node.op.as_str(), || Script::new(self, node));
        Ok(match op {
            "Conv" | "ConvTranspose" | "MaxPool" | "AveragePool" => script().ending_as(op, &self.geometry(node)?),
            "ConvInteger" => self.on_floats(node, "Conv", &self.geometry(node)?),
            "MatMulInteger" => self.on_floats(node, "MatMul", &[]),
            "Softmax" | "LogSoftmax" if self.opset() < 13 => flattened(script(), node),
            "Cast" | "CastLike" if self.casts_to_bool(node) => nonzero(script()),
            "ArgMax" | "ArgMin" => first_of_equals(script(), node),
            "LSTM" | "GRU" if node.input(4).is_some() => with_full_lengths(script(), node),
            "QuantizeLinear" => script().ending_as(op, &self.quantiser_defaults(node)),
            "Resize" if self.opset() == 10 => script().ending_as("Upsample", &[]),
            "Resize" => script().ending_as(op, &[("cubic_coeff_a", Unset)]),
            "Pow" => self.with_real_exponent(node),
            "Dropout" => self.without_dropout(node),
            _ => None,
        })
    }

    /// A warning for each kind of node that rten runs wrongly, and that cannot be restated.
    pub fn doubts(&self) -> Vec<String> {
        let doubt = |node: &Node| {
            let is_misread = match node.op.as_str() {
                "Resize" if has(node, "mode", "cubic") => return Some("its cubic Resize as a linear one".to_owned()),
                "MatMulInteger" | "ConvInteger" | "ArgMax" | "ArgMin" => true,
                "Softmax" | "LogSoftmax" => self.opset() < 13 && node.integer("axis", 1) != -1,
                "Cast" | "CastLike" => self.casts_to_bool(node) && !node.input(0).is_some_and(|x| self.is_bool(x)),
                "LSTM" | "GRU" => node.input(4).is_some(),
                "QuantizeLinear" => self.quantiser_defaults(node).iter().any(|(name, _)| *name == "axis"),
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
    fn geometry(&self, node: &Node) -> Result<Vec<(&'static str, Setting)>> {
        let list =
            |name| node.attribute(name).map(|listed| listed.integers.clone()).filter(|listed| !listed.is_empty());
        let of_weights = || {
            let kernel = self.program.constants.input(node, 1)?.view.shape.get(2..)?;
            Some(kernel.iter().map(|&length| length as i64).collect())
        };
        let Some(kernel) = list("kernel_shape").or_else(of_weights) else { return Ok(Vec::new()) };
        let [strides, dilations] = ["strides", "dilations"].map(|name| list(name).unwrap_or(vec![1; kernel.len()]));
        let mut stated = vec![("kernel_shape", List(kernel.clone())), ("strides", List(strides.clone()))];
        if has(node, "auto_pad", "SAME_LOWER") {
            let varies = |(&stride, &length): (&i64, &i64)| stride > 1 && (length > 1 || node.op == "ConvTranspose");
            if strides.iter().zip(&kernel).any(varies) {
                bail!("a {} with both strides and SAME_LOWER is not supported", node.op);
            }
            let reach =
                || kernel.iter().zip(&dilations).map(|(length, step)| length.saturating_sub(1).saturating_mul(*step));
            let pads = reach().map(|all| all - all / 2).chain(reach().map(|all| all / 2));
            stated.extend([("pads", List(pads.collect())), ("auto_pad", Unset)]);
        }
        Ok(stated)
    }

    /// rten's default axis is the last, and it has no default type.
    fn quantiser_defaults(&self, node: &Node) -> Vec<(&'static str, Setting)> {
        let has_scales = self.program.constants.input(node, 1).is_some_and(|scale| scale.view.count() > 1);
        let axis = (has_scales && node.attribute("axis").is_none()).then_some(("axis", Integer(1)));
        let is_untyped = node.input(2).is_none() && node.integer("output_dtype", 0) == 0;
        axis.into_iter().chain(is_untyped.then_some(("output_dtype", Integer(UINT8)))).collect()
    }

    fn casts_to_bool(&self, node: &Node) -> bool {
        node.integer("to", 0) == BOOL || node.input(1).is_some_and(|like| self.is_bool(like))
    }

    /// As far as the value's own tensor, declaration or node shows.
    fn is_bool(&self, value: ValueId) -> bool {
        const TESTS: &str = "And Equal Greater GreaterOrEqual IsInf IsNaN Less LessOrEqual Not Or Xor";
        let is_test = |node: &Node| node.integer("to", 0) == BOOL || TESTS.split(' ').any(|op| op == node.op);
        self.graph.values[value].tensor.is_some_and(|tensor| self.graph.tensors[tensor].data_type == BOOL)
            || self.inputs().any(|input| input.value == value && input.dtype.is_none())
            || self.graph.producer(value).is_some_and(is_test)
    }

    /// On x86 without VNNI, rten's integer products saturate at 16 bits.
    fn on_floats(&self, node: &Node, op: &str, settings: &[(&str, Setting)]) -> Option<Messages> {
        let mut script = Script::new(self, node);
        let mut operand = |position: usize| {
            let real = script.step("Cast", &[&script.input(position)?], &[("to", Integer(FLOAT))]);
            let Some(zero_point) = node.input(2 + position) else { return Some(real) };
            let zero = script.step("Cast", &[self.name(zero_point)], &[("to", Integer(FLOAT))]);
            let is_list = self.program.constants.get(zero_point).is_some_and(|constant| constant.view.rank() == 1);
            if !is_list || position != usize::from(op == "Conv") {
                return Some(script.step("Sub", &[&real, &zero], &[]));
            }
            // A list of zero points runs along the first axis of these two, and broadcasting along the last.
            let turned = script.step("Transpose", &[&real], &[]);
            let less = script.step("Sub", &[&turned, &zero], &[]);
            Some(script.step("Transpose", &[&less], &[]))
        };
        let [left, right] = [operand(0)?, operand(1)?];
        let sums = script.step_like_node(op, &[&left, &right], settings);
        let whole = script.step("Cast", &[&sums], &[("to", Integer(INT32))]);
        script.giving(&whole)
    }

    /// rten raises no float to an integer.
    fn with_real_exponent(&self, node: &Node) -> Option<Messages> {
        self.program.constants.input(node, 1).filter(|exponent| !exponent.dtype.is_float())?;
        let mut script = Script::new(self, node);
        script.inputs[1] = script.step("CastLike", &[&script.input(1)?, &script.input(0)?], &[]);
        script.ending_as("Pow", &[])
    }

    /// Outside training it passes its input on.
    fn without_dropout(&self, node: &Node) -> Option<Messages> {
        let is_off = |mode: ValueId| {
            let message = self.graph.values[mode].tensor.map(|tensor| self.graph.tensors[tensor].message.clone());
            // Fields 5 and 9 hold a tensor's elements, as varints and as bytes.
            let mut data = message.into_iter().flat_map(|message| fields(self.file(), message)).flatten();
            data.any(|field| matches!(field.number, 5 | 9) && self.file()[field.payload] == [0])
        };
        let passes = node.input(2).is_none_or(is_off) && !self.graph.reads_further_outputs(node);
        Script::new(self, node).giving(self.name(node.input(0).filter(|_| passes)?))
    }
}

fn has(node: &Node, name: &str, text: &str) -> bool {
    node.attribute(name).is_some_and(|attribute| attribute.text == text)
}

/// Before version 13, a softmax runs over its axis and all later ones together.
fn flattened(mut script: Script<'_>, node: &Node) -> Option<Messages> {
    let x = script.input(0)?;
    let shape = script.step("Shape", &[&x], &[]);
    let flat = script.step("Flatten", &[&x], &[("axis", Integer(node.integer("axis", 1)))]);
    let result = script.step(&node.op, &[&flat], &[("axis", Integer(1))]);
    let shaped = script.step("Reshape", &[&result, &shape], &[]);
    script.giving(&shaped)
}

/// rten takes bool for an integer type, so 0.5 would become 0 and 57 stay 57. Only zero equals its negative.
fn nonzero(mut script: Script<'_>) -> Option<Messages> {
    let real = script.step("Cast", &[&script.input(0)?], &[("to", Integer(FLOAT))]);
    let negative = script.step("Neg", &[&real], &[]);
    let is_zero = script.step("Equal", &[&real, &negative], &[]);
    let result = script.step("Not", &[&is_zero], &[]);
    script.giving(&result)
}

/// rten finds the last of equal values, so the axis is searched back to front.
fn first_of_equals(mut script: Script<'_>, node: &Node) -> Option<Messages> {
    if node.integer("select_last_index", 0) != 0 {
        return script.ending_as(&node.op, &[("select_last_index", Unset)]);
    }
    let (x, axis) = (script.input(0)?, node.integer("axis", 0));
    let [back, past_first, axes] = [-1, (-i32::MAX).into(), axis].map(|value| script.constant(List(vec![value])));
    let reversed = script.step("Slice", &[&x, &back, &past_first, &axes, &back], &[]);
    let from_end = script.step_like_node(&node.op, &[&reversed], &[]);
    let (length, one) = (length_of(&mut script, &x, axis), script.constant(Integer(1)));
    let last = script.step("Sub", &[&length, &one], &[]);
    let index = script.step("Sub", &[&last, &from_end], &[]);
    script.giving(&index)
}

/// rten ignores `sequence_lens`. Looking up what each lacks in a table of one entry fails unless all are full.
fn with_full_lengths(mut script: Script<'_>, node: &Node) -> Option<Messages> {
    let (x, lengths) = (script.input(0)?, script.input(4)?);
    let full = length_of(&mut script, &x, node.integer("layout", 0));
    let (lacking, table) = (script.step("Sub", &[&full, &lengths], &[]), script.constant(List(vec![0])));
    script.inputs[4] = script.step("Gather", &[&table, &lacking], &[]);
    script.call_it(&format!("{} with sequence_lens shorter than its input", node.op));
    script.ending_as(&node.op, &[])
}

fn length_of(script: &mut Script<'_>, x: &str, axis: i64) -> String {
    let (shape, axis) = (script.step("Shape", &[x], &[]), script.constant(Integer(axis)));
    script.step("Gather", &[&shape, &axis], &[])
}
