//! Prints graphs and networks for `--dump`, with a line for each node or operator.

use std::fmt::{self, Display};

use super::{Attribute, Graph, Network, Op, Tensor, Window, WireId};
use crate::error::one_line;
use crate::matrix::Element;

/// A longer constant is shown by its type alone.
const LONGEST_SHOWN: usize = 8;

impl Display for Graph {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (id, node) in self.nodes.iter().enumerate() {
            write!(f, "%{id}: {} = {}", node.ty, node.op)?;
            for input in &node.inputs {
                write!(f, " %{input}")?;
            }
            match node.op {
                Op::Constant(_) => writeln!(f)?,
                _ => writeln!(f, "  # {}", one_line(&node.origin))?,
            }
        }
        for output in &self.outputs {
            writeln!(f, "output `{}` = %{}", one_line(&output.name), output.node)?;
        }
        Ok(())
    }
}

/// The name of an enum's variant, in lower case.
fn lower_case(name: impl fmt::Debug) -> String {
    format!("{name:?}").to_lowercase()
}

impl Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Input => write!(f, "input"),
            Self::Constant(tensor) => write!(f, "constant{}", elements(tensor)),
            Self::Unary(function) => write!(f, "{}", lower_case(function)),
            Self::Binary(function) => write!(f, "{}", lower_case(function)),
            Self::Select => write!(f, "select"),
            Self::Cast(_) => write!(f, "cast"),
            Self::Quantise(_) => write!(f, "quantise"),
            Self::Dequantise => write!(f, "dequantise"),
            Self::Reduce(reduction, axes) => write!(f, "reduce {} axes={axes:?}", lower_case(reduction)),
            Self::ArgReduce(reduction, axis) => write!(f, "arg{} axis={axis}", lower_case(reduction)),
            Self::CumSum(axis) => write!(f, "cumsum axis={axis}"),
            Self::MatMul { transposed: [false, false] } => write!(f, "matmul"),
            Self::MatMul { transposed } => write!(f, "matmul transposed={transposed:?}"),
            Self::Conv { window, groups } => write!(f, "conv {window} groups={groups}"),
            Self::Pool(reduction, window) => write!(f, "pool {} {window}", lower_case(reduction)),
            Self::Reshape(_) => write!(f, "reshape"),
            Self::View(view) => write!(f, "view strides={:?} offset={}", view.strides, view.offset),
            Self::Concat(axis) => write!(f, "concat axis={axis}"),
            Self::Pad(pads) => write!(f, "pad {pads:?}"),
            Self::Gather(axis) => write!(f, "gather axis={axis}"),
        }
    }
}

/// A short constant's elements after a space, or nothing for a long one.
fn elements(tensor: &Tensor) -> String {
    if tensor.count() > LONGEST_SHOWN {
        return String::new();
    }
    match tensor.element() {
        Element::F32 => format!(" {:?}", tensor.values::<f32>()),
        Element::F64 => format!(" {:?}", tensor.values::<f64>()),
        Element::U64 => format!(" {:?}", tensor.values::<u64>()),
        _ => format!(" {:?}", tensor.integers()),
    }
}

impl Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "strides={:?} dilations={:?} pads={:?}", self.strides, self.dilations, self.pads)?;
        write!(f, " kernel={:?}", self.kernel)
    }
}

impl Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for input in &self.inputs {
            writeln!(f, "input {}: {input}", one_line(self.name(input.wire)))?;
        }
        for operator in &self.operators {
            let indent = if operator.is_nested { "    " } else { "" };
            let outputs = wire_names(self, &operator.outputs);
            let inputs = wire_names(self, &operator.inputs);
            write!(f, "{indent}{outputs} = {}({inputs})", one_line(&operator.kind))?;
            for (name, attribute) in &operator.attributes {
                write!(f, " {}", one_line(name))?;
                write_value(f, attribute)?;
            }
            writeln!(f)?;
        }
        for output in &self.outputs {
            writeln!(f, "output {}", one_line(self.name(output.wire)))?;
        }
        Ok(())
    }
}

/// An operator's inputs or outputs as a list, with `_` for one that is left out.
fn wire_names(network: &Network, wires: &[Option<WireId>]) -> String {
    let name = |wire: &Option<WireId>| match *wire {
        Some(wire) => one_line(network.name(wire)),
        None => "_".to_owned(),
    };
    wires.iter().map(name).collect::<Vec<_>>().join(", ")
}

/// Writes `=` and an attribute's numbers or texts. A tensor or a body is not shown.
fn write_value(f: &mut fmt::Formatter<'_>, attribute: &Attribute) -> fmt::Result {
    if !attribute.integers.is_empty() {
        write!(f, "={:?}", attribute.integers)
    } else if !attribute.floats.is_empty() {
        write!(f, "={:?}", attribute.floats)
    } else if !attribute.texts.is_empty() {
        write!(f, "={:?}", attribute.texts)
    } else {
        Ok(())
    }
}
