//! Walks a TFLite graph from its inputs to its outputs, and applies each operator's rule.

use super::constants::Constants;
use super::importer::Importer;
use super::layout::AxisOrder;
use super::levels::levels_of;
use super::names::operator_name;
use super::operators::{self, Call};
use crate::error::{Context, Result, bail};
use crate::graph::{Length, Network, Operator, Port, WireId};
use crate::io::tflite::{TfliteOperator, TfliteTensor};

pub(super) struct Imported {
    pub network: Network,
    pub constants: Constants,
}

impl<'a> Importer<'a> {
    pub fn import(mut self) -> Result<Imported> {
        let graph = self.graph;
        // The model's inputs and outputs take their names first, so that they keep them.
        for &index in &graph.inputs {
            let tensor = &graph.tensors[index];
            let port = self.port(tensor);
            self.define(tensor, port.wire, AxisOrder::File).at("its inputs")?;
            self.builder.add_input(port);
        }
        let outputs: Vec<Port> = graph.outputs.iter().map(|&index| self.port(&graph.tensors[index])).collect();
        for (index, operator) in graph.operators.iter().enumerate() {
            self.add_operator(operator).at(format_args!("operator {index}, {}", operator.kind))?;
        }
        for (&index, port) in graph.outputs.iter().zip(outputs) {
            self.place = operator_name(&graph.tensors[index].name);
            let result = self.wire(&graph.tensors[index], AxisOrder::File).at("its outputs")?;
            let name = self.helper_name("output");
            self.builder.add(Operator::new(&name, "Identity", &[result], port.wire));
            self.builder.add_output(port);
        }
        let fixed_point = graph.tensors.iter().any(|tensor| tensor.is_quantised() && tensor.data.is_none());
        let network = Network { fixed_point, ..self.builder.finish(&mut self.constants.store) };
        Ok(Imported { network, constants: self.constants })
    }

    /// An input or an output of the model, on a new wire.
    fn port(&mut self, tensor: &TfliteTensor) -> Port {
        let mut lengths: Vec<Length> = tensor.shape.iter().copied().map(Length::Fixed).collect();
        for &axis in &tensor.free_axes {
            lengths[axis] = Length::Free(String::new());
        }
        let wire = self.builder.wire(&self.names.unique(&tensor.name));
        Port { wire, declared: tensor.declared, lengths: Some(lengths), quantisation: levels_of(tensor).ok() }
    }

    /// Fails only if the file is damaged. An operator that spc cannot compute is kept as one that it does not know.
    fn add_operator(&mut self, operator: &'a TfliteOperator) -> Result<()> {
        let tensors = &self.graph.tensors;
        for tensor in operator.inputs.iter().flatten().map(|&index| &tensors[index]) {
            self.require_value(tensor)?;
        }
        self.name_after(operator);
        let results = match operators::rule(&operator.kind) {
            Some(rule) => Call::apply_rule(self, operator, rule).or_else(|reason| {
                // The kind is all that messages say of an unknown operator.
                self.add_unknown(operator, format!("tflite.{} ({reason})", operator.kind))
            })?,
            None => self.add_unknown(operator, format!("tflite.{}", operator.kind))?,
        };
        for (&index, (wire, order)) in operator.outputs.iter().zip(results) {
            if tensors[index].data.is_some() {
                bail!("its result `{}` is a constant", tensors[index].name);
            }
            self.define(&tensors[index], wire, order)?;
        }
        Ok(())
    }

    fn add_unknown(&mut self, operator: &TfliteOperator, kind: String) -> Result<Vec<(WireId, AxisOrder)>> {
        let tensors = &self.graph.tensors;
        let mut unknown = Operator { name: self.place.clone(), kind, ..Operator::default() };
        for input in &operator.inputs {
            unknown.inputs.push(input.map(|index| self.wire(&tensors[index], AxisOrder::File)).transpose()?);
        }
        let mut results = Vec::new();
        for &index in &operator.outputs {
            let wire = self.builder.wire(&self.names.unique(&operator_name(&tensors[index].name)));
            unknown.outputs.push(Some(wire));
            results.push((wire, AxisOrder::File));
        }
        self.builder.add(unknown);
        Ok(results)
    }
}
