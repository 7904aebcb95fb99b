//! Small networks for tests.

use crate::graph::{Network, Operator, Port, Wire, WireId};
use crate::matrix::Declared;

/// A network with a line such as `"y = Add a b"` for each operator. The last one's result is the output.
pub(crate) fn chain(inputs: &[&str], lines: &[&str]) -> Network {
    let port = |wire| Port { wire, declared: Declared::default(), lengths: None };
    let mut network = Network::default();
    for name in inputs {
        let wire = add_wire(&mut network, name, None);
        network.inputs.push(port(wire));
    }
    for (index, line) in lines.iter().enumerate() {
        let words: Vec<&str> = line.split(' ').collect();
        let [result, "=", kind, operands @ ..] = &words[..] else { panic!("`{line}` is no operator") };
        let mut operator = Operator { kind: (*kind).to_owned(), ..Operator::default() };
        for operand in operands {
            let wire = network.wires.iter().position(|wire| wire.name == *operand).expect("an earlier wire");
            network.wires[wire].consumers.push(index);
            operator.inputs.push(Some(wire));
        }
        operator.outputs.push(Some(add_wire(&mut network, result, Some(index))));
        network.operators.push(operator);
    }
    let output = network.wires.len() - 1;
    network.wires[output].is_output = true;
    network.outputs.push(port(output));
    network
}

fn add_wire(network: &mut Network, name: &str, producer: Option<usize>) -> WireId {
    network.wires.push(Wire { name: name.to_owned(), producer, ..Wire::default() });
    network.wires.len() - 1
}
