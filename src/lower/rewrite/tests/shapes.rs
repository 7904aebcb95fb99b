use super::primitives;
use crate::error::Result;
use crate::graph::operators::testing::chain;
use crate::graph::{Graph, Network, Tensor, Type};
use crate::limits::Limits;
use crate::lower::rewrite::Binding;
use crate::lower::rewrite::shapes::infer;
use crate::matrix::Element::{F32, I64, U8};

fn lowered(network: &Network, inputs: &[Binding]) -> Result<Graph> {
    let graph = infer(network, inputs, &|_| unreachable!("the network stores nothing"), &Limits::default())?;
    graph.verify()?;
    Ok(graph)
}

fn frozen_list(numbers: &[i64]) -> Binding {
    Binding::Frozen(Tensor::from_integers(I64, &[numbers.len()], numbers))
}

#[test]
fn quantising_operators_become_primitives() {
    let network =
        chain(&["x", "scale", "zero"], &["real = DequantizeLinear x scale zero", "y = QuantizeLinear real scale"]);
    let inputs = [
        Binding::Typed(Type::new(U8, &[3])),
        Binding::Frozen(Tensor::from_f32(&[], &[0.5])),
        Binding::Frozen(Tensor::from_integers(U8, &[], &[10])),
    ];
    let graph = lowered(&network, &inputs).unwrap();
    assert_eq!(primitives(&graph), "cast dequantise quantise");
    let outputs = graph.evaluate(&[Tensor::from_integers(U8, &[3], &[0, 12, 255])]).unwrap();
    assert_eq!(outputs[0].integers(), [0, 2, 245]);
    insta::assert_snapshot!(graph);
}

#[test]
fn an_input_that_decides_a_shape_must_be_frozen() {
    let network = chain(&["x", "shape"], &["y = Reshape x shape"]);
    let x = Binding::Typed(Type::new(F32, &[2, 3]));
    let graph = lowered(&network, &[x.clone(), frozen_list(&[-1, 2])]).unwrap();
    assert_eq!(graph.inputs.len(), 1);
    assert_eq!(graph.nodes[graph.outputs[0].node].ty.shape, [3, 2]);

    let error = lowered(&network, &[x, Binding::Typed(Type::new(I64, &[2]))]).unwrap_err();
    assert!(error.to_string().starts_with("Reshape `y`: `shape` must be a constant here"), "{error}");
}

#[test]
fn a_shape_may_follow_from_another_shape() {
    let network = chain(&["x", "like"], &["shape = Shape like", "y = Reshape x shape"]);
    let inputs = [Binding::Typed(Type::new(F32, &[6])), Binding::Typed(Type::new(F32, &[2, 3]))];
    assert_eq!(primitives(&lowered(&network, &inputs).unwrap()), "reshape");
}

#[test]
fn a_few_bytes_cannot_ask_for_a_huge_constant() {
    let network = chain(&["shape"], &["y = ConstantOfShape shape"]);
    assert!(lowered(&network, &[frozen_list(&[4, 4])]).is_ok());
    let error = lowered(&network, &[frozen_list(&[1 << 14, 1 << 14])]).unwrap_err();
    assert!(error.to_string().contains("a constant"), "{error}");
}
