//! Checks what every pass may assume of a graph, and must leave true.

use super::{Graph, Op, Type};
use crate::error::{Context, Result, bail};

impl Graph {
    /// Fails unless each node follows its operands and has the type that they give, and each terminal names a fit node.
    ///
    /// The message says only what is wrong. The caller knows which pass is to blame, and makes it an internal error.
    pub fn verify(&self) -> Result<()> {
        for id in 0..self.nodes.len() {
            self.verify_node(id).at(format_args!("node %{id}"))?;
        }
        let is_input = |node: usize| self.nodes.get(node).is_some_and(|node| node.op == Op::Input);
        if let Some(input) = self.inputs.iter().find(|input| !is_input(input.node)) {
            bail!("the input `{}` is no input node", input.name);
        }
        if let Some(output) = self.outputs.iter().find(|output| output.node >= self.nodes.len()) {
            bail!("the output `{}` is no node", output.name);
        }
        Ok(())
    }

    fn verify_node(&self, id: usize) -> Result<()> {
        let node = &self.nodes[id];
        if let Some(later) = node.inputs.iter().find(|&&input| input >= id) {
            bail!("it reads %{later}, which does not come before it");
        }
        if node.op == Op::Input {
            if self.inputs.iter().filter(|input| input.node == id).count() != 1 {
                bail!("it is not exactly one of the graph's inputs");
            }
            return Ok(());
        }
        let operands: Vec<&Type> = node.inputs.iter().map(|&input| &self.nodes[input].ty).collect();
        let expected = node.op.result_type(&operands)?;
        if expected != node.ty {
            bail!("its type is {}, but its operands give {expected}", node.ty);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::graph::{Builder, Graph, Type};
    use crate::limits::Limits;
    use crate::matrix::Element;

    fn doubled() -> Graph {
        let builder = Builder::recording(&Limits::default());
        let x = builder.input("x", Type::new(Element::F32, &[2, 3])).unwrap();
        let y = builder.mul(&x, 2.0).unwrap();
        builder.finish(vec![("y".to_owned(), y)])
    }

    #[test]
    fn each_broken_promise_is_named() {
        doubled().verify().unwrap();
        let complaint = |damage: fn(&mut Graph)| {
            let mut graph = doubled();
            damage(&mut graph);
            graph.verify().unwrap_err().to_string()
        };
        assert!(complaint(|graph| graph.nodes[2].ty.shape[0] = 5).contains("its operands give f32[2, 3]"));
        assert!(complaint(|graph| graph.nodes[2].inputs[0] = 2).contains("does not come before it"));
        assert!(complaint(|graph| graph.nodes[0].ty.element = Element::I32).contains("expected one type"));
        assert!(complaint(|graph| graph.inputs.clear()).contains("the graph's inputs"));
        assert!(complaint(|graph| graph.outputs[0].node = 9).contains("is no node"));
    }

    #[test]
    fn a_complaint_names_its_node() {
        let mut graph = doubled();
        graph.nodes[2].inputs.pop();
        assert_eq!(graph.verify().unwrap_err().to_string(), "node %2: Binary(Mul) cannot take 1 operands");
    }

    #[test]
    fn each_input_is_one_input_node() {
        let mut twice = doubled();
        twice.inputs.push(twice.inputs[0].clone());
        assert!(twice.verify().unwrap_err().to_string().contains("not exactly one of the graph's inputs"));

        let mut computed = doubled();
        computed.inputs.push(computed.outputs[0].clone());
        assert_eq!(computed.verify().unwrap_err().to_string(), "the input `y` is no input node");
    }

    #[test]
    fn a_constant_has_the_type_of_its_tensor() {
        let mut graph = doubled();
        graph.nodes[1].ty.shape = vec![3];
        assert!(graph.verify().unwrap_err().to_string().starts_with("node %1: its type is f32[3]"));
    }
}
