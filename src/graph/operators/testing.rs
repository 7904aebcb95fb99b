//! Small networks for tests.

use std::collections::HashMap;

use crate::graph::{Network, NetworkBuilder, Operator, Port, WireId};
use crate::io::store::Store;
use crate::matrix::Declared;

/// A network with a line such as `"y = Add a b"` for each operator. The last one's result is the output.
pub(crate) fn chain(inputs: &[&str], lines: &[&str]) -> Network {
    let port = |wire| Port::new(wire, Declared::default(), None);
    let mut builder = NetworkBuilder::default();
    let mut wires: HashMap<&str, WireId> = HashMap::new();
    for name in inputs {
        let wire = builder.wire(name);
        builder.add_input(port(wire));
        wires.insert(name, wire);
    }
    let mut last_result = None;
    for line in lines {
        let words: Vec<&str> = line.split(' ').collect();
        let [result, "=", kind, operands @ ..] = &words[..] else { panic!("`{line}` is no operator") };
        let operands: Vec<WireId> = operands.iter().map(|operand| wires[operand]).collect();
        let wire = builder.wire(result);
        builder.add(Operator::new("", kind, &operands, wire));
        wires.insert(result, wire);
        last_result = Some(wire);
    }
    builder.add_output(port(last_result.expect("there is an operator")));
    builder.finish(&mut Store::default())
}
