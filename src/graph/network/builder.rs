//! Puts a [`Network`] together, and keeps each wire's producer and consumers in step with the operators.
//!
//! Every importer builds through this. One that meets its operators in the order in which they run needs only
//! `input`, `stored`, `constant`, `apply` and `output`:
//!
//! ```text
//! let x = builder.input("x", Declared::F32, lengths);
//! let w = builder.constant("w", weights);
//! let y = builder.apply("MatMul", &[x, w], []);
//! builder.output(y, Declared::F32, lengths);
//! let network = builder.finish(&mut store);
//! ```
//!
//! A format that names a value before it defines it declares a `wire` first, and later passes whole operators to `add`.

use super::{Attribute, Length, Network, Operator, Port, Stored, Wire, WireId};
use crate::graph::Tensor;
use crate::io::store::{Store, StoredTensor, TensorData};
use crate::matrix::Declared;

/// A network under construction.
#[derive(Default)]
pub(crate) struct NetworkBuilder {
    network: Network,
    /// The elements of the constants, which have no place in a store yet, by their index among the stored tensors.
    constants: Vec<(usize, Tensor)>,
    /// How many names [`Self::fresh_name`] has made.
    fresh_names: usize,
}

impl NetworkBuilder {
    /// What has been built so far.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// A name that this builder has not made before, such as `Add_7`.
    pub fn fresh_name(&mut self, stem: &str) -> String {
        self.fresh_names += 1;
        format!("{stem}_{}", self.fresh_names)
    }

    /// Adds a wire that nothing drives yet.
    pub fn wire(&mut self, name: &str) -> WireId {
        self.network.wires.push(Wire { name: name.to_owned(), ..Wire::default() });
        self.network.wires.len() - 1
    }

    /// Adds an input of the model.
    pub fn input(&mut self, name: &str, declared: Declared, lengths: Vec<Length>) -> WireId {
        let wire = self.wire(name);
        self.add_input(Port::new(wire, declared, Some(lengths)));
        wire
    }

    /// Makes a wire an output of the model.
    pub fn output(&mut self, wire: WireId, declared: Declared, lengths: Vec<Length>) {
        self.add_output(Port::new(wire, declared, Some(lengths)));
    }

    /// Makes a wire that exists already an input of the model.
    pub fn add_input(&mut self, port: Port) {
        self.declare_type(port.wire, port.declared);
        self.network.inputs.push(port);
    }

    /// Makes a wire an output of the model, which may have no declared shape.
    pub fn add_output(&mut self, port: Port) {
        self.mark_output(port.wire);
        self.network.outputs.push(port);
    }

    /// Notes the type of an input, of the model or of a body.
    pub fn declare_type(&mut self, wire: WireId, declared: Declared) {
        self.network.wires[wire].declared = declared;
    }

    /// Notes that a wire is an output, of the model or of a body.
    pub fn mark_output(&mut self, wire: WireId) {
        self.network.wires[wire].is_output = true;
    }

    /// Adds a tensor that is in the model's store, and a wire of the same name that carries it.
    pub fn stored(&mut self, stored: Stored) -> WireId {
        let wire = self.wire(&stored.name);
        let index = self.add_stored(stored);
        self.bind(wire, index);
        wire
    }

    /// Adds a stored tensor that no wire carries yet, and returns its index.
    pub fn add_stored(&mut self, stored: Stored) -> usize {
        self.network.stored.push(stored);
        self.network.stored.len() - 1
    }

    /// Makes a wire carry the stored tensor with this index, which may be added later.
    pub fn bind(&mut self, wire: WireId, stored: usize) {
        self.network.wires[wire].stored = Some(stored);
    }

    /// Adds a tensor that no file holds. [`Self::finish`] puts its elements in the store.
    pub fn constant(&mut self, name: &str, tensor: Tensor) -> WireId {
        let wire = self.stored(Stored::describing(name, &tensor, Err("it is not in the store yet".to_owned())));
        self.constants.push((self.network.stored.len() - 1, tensor));
        wire
    }

    /// Adds an operator with one output, which it returns. Both get the same fresh name.
    pub fn apply<'a>(
        &mut self,
        kind: &str,
        inputs: &[WireId],
        attributes: impl IntoIterator<Item = (&'a str, Attribute)>,
    ) -> WireId {
        let name = self.fresh_name(kind);
        let output = self.wire(&name);
        let attributes = attributes.into_iter().map(|(key, attribute)| (key.to_owned(), attribute)).collect();
        self.add(Operator { attributes, ..Operator::new(&name, kind, inputs, output) });
        output
    }

    /// Adds an operator whose wires exist already, and returns its index.
    pub fn add(&mut self, operator: Operator) -> usize {
        let index = self.network.operators.len();
        for &wire in operator.inputs.iter().flatten() {
            self.network.wires[wire].consumers.push(index);
        }
        for &wire in operator.outputs.iter().flatten() {
            self.network.wires[wire].producer = Some(index);
        }
        self.network.operators.push(operator);
        index
    }

    /// Appends the constants to `store`, which holds the other stored tensors, and returns the network.
    pub fn finish(mut self, store: &mut Store) -> Network {
        for (index, tensor) in self.constants {
            let stored = &mut self.network.stored[index];
            *stored = Stored::append(&stored.name, &tensor, store);
        }
        self.network
    }
}

impl Operator {
    /// An operator outside any body, with one output and no attributes.
    pub fn new(name: &str, kind: &str, inputs: &[WireId], output: WireId) -> Self {
        Self {
            name: name.to_owned(),
            kind: kind.to_owned(),
            inputs: inputs.iter().copied().map(Some).collect(),
            outputs: vec![Some(output)],
            ..Self::default()
        }
    }
}

impl Stored {
    /// Appends a copy of a tensor's elements to `store`, and describes it.
    pub fn append(name: &str, tensor: &Tensor, store: &mut Store) -> Self {
        let slot = store.tensors.len();
        let data = TensorData::Unpacked(tensor.bytes().to_vec());
        store.add(StoredTensor::plain(name, tensor.element().dtype(), data), tensor.shape().to_vec());
        Self::describing(name, tensor, Ok(slot))
    }

    fn describing(name: &str, tensor: &Tensor, slot: Result<usize, String>) -> Self {
        let declared = Declared::of_element(tensor.element());
        Self { name: name.to_owned(), shape: tensor.shape().to_vec(), declared, slot, is_literal: false }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wires_know_their_operators_and_constants_reach_the_store() {
        let mut builder = NetworkBuilder::default();
        let x = builder.input("x", Declared::F32, vec![Length::Fixed(2)]);
        let bias = builder.constant("bias", Tensor::from_f32(&[2], &[1.0, 2.0]));
        let sum = builder.apply("Add", &[x, bias], []);
        let y = builder.apply("Concat", &[sum, x], [("axis", Attribute::integer(0))]);
        builder.output(y, Declared::F32, vec![Length::Fixed(4)]);
        let mut store = Store::default();
        let network = builder.finish(&mut store);

        let expected =
            "input x: f32 of shape [2]\nAdd_1 = Add(x, bias)\nConcat_2 = Concat(Add_1, x) axis=[0]\noutput Concat_2\n";
        assert_eq!(network.to_string(), expected);
        assert_eq!(network.wires[x].consumers, [0, 1]);
        assert_eq!(network.wires[y].producer, Some(1));
        assert_eq!(network.stored[0].slot, Ok(0));
        assert_eq!(store.bytes(0), bytemuck::cast_slice::<f32, u8>(&[1.0, 2.0]));
    }
}
