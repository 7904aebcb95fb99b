//! Graphs and networks as text, a line to each node.

use std::fmt::{self, Display};

use super::{Graph, Network, Op, Tensor, Window, WireId};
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

fn elements(tensor: &Tensor) -> String {
    match tensor.element() {
        _ if tensor.count() > LONGEST_SHOWN => String::new(),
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
        let names = |wires: &[Option<WireId>]| {
            let name = |wire: &Option<WireId>| wire.map_or("_".to_owned(), |wire| one_line(&self.wires[wire].name));
            wires.iter().map(name).collect::<Vec<_>>().join(", ")
        };
        for input in &self.inputs {
            writeln!(f, "input {}: {input}", names(&[Some(input.wire)]))?;
        }
        for operator in &self.operators {
            let indent = if operator.is_nested { "    " } else { "" };
            write!(
                f,
                "{indent}{} = {}({})",
                names(&operator.outputs),
                one_line(&operator.kind),
                names(&operator.inputs)
            )?;
            for (name, attribute) in &operator.attributes {
                write!(f, " {}", one_line(name))?;
                match attribute {
                    _ if !attribute.integers.is_empty() => write!(f, "={:?}", attribute.integers)?,
                    _ if !attribute.floats.is_empty() => write!(f, "={:?}", attribute.floats)?,
                    _ if !attribute.texts.is_empty() => write!(f, "={:?}", attribute.texts)?,
                    _ => {}
                }
            }
            writeln!(f)?;
        }
        for output in &self.outputs {
            writeln!(f, "output {}", names(&[Some(output.wire)]))?;
        }
        Ok(())
    }
}
