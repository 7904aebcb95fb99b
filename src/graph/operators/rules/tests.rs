//! Tests of a few rules, on cases small enough to work out by hand. The end-to-end suite runs ONNX's own tests of all.

use crate::error::Result;
use crate::graph::operators::testing::chain;
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Attribute, Builder, Network, Tensor, Value};
use crate::limits::Limits;
use crate::matrix::Element::{self, I8, I64, U8};

fn lower(network: &Network, builder: &Builder, inputs: Vec<Value>) -> Result<Vec<(String, Value)>> {
    let load = |_| unreachable!("the network stores nothing");
    let mut interpreter = Interpreter::new(network, builder, &load);
    for (port, value) in network.inputs.iter().zip(inputs) {
        interpreter.items.insert(port.wire, Item::Tensor(value));
    }
    interpreter.outputs()
}

/// Runs one operator at once, and again as a recorded graph of its first input. Both must give the same result.
fn run(kind: &str, attributes: &[(&str, Attribute)], inputs: &[Tensor]) -> Result<Tensor> {
    let names = &["a", "b", "c", "d", "e", "f", "g", "h"][..inputs.len()];
    let mut network = chain(names, &[&format!("y = {kind} {}", names.join(" "))]);
    for (name, attribute) in attributes {
        network.operators[0].attributes.push(((*name).to_owned(), attribute.clone()));
    }
    let limits = Limits::default();
    let mut values: Vec<Value> = inputs.iter().cloned().map(Value::from).collect();
    let outputs = lower(&network, &Builder::evaluating_on(inputs, &limits), values.clone())?;
    let result = outputs[0].1.tensor().unwrap().clone();

    let builder = Builder::recording(&limits);
    values[0] = builder.input("a", inputs[0].ty.clone())?;
    let outputs = lower(&network, &builder, values)?;
    assert_eq!(builder.finish(outputs).evaluate(&inputs[..1])?[0], result);
    Ok(result)
}

fn integer(number: i64) -> Attribute {
    Attribute { integers: vec![number], ..Attribute::default() }
}

fn text(word: &str) -> Attribute {
    Attribute { texts: vec![word.to_owned()], ..Attribute::default() }
}

fn list(element: Element, numbers: &[i64]) -> Tensor {
    Tensor::from_integers(element, &[numbers.len()], numbers)
}

fn floats(numbers: &[f32]) -> Tensor {
    Tensor::from_f32(&[numbers.len()], numbers)
}

#[test]
fn quantize_linear_takes_a_scale_for_each_row_and_the_type_of_its_zero_point() {
    let x = Tensor::from_f32(&[2, 2], &[1.0, -300.0, 5.0, 7.0]);
    let levels = run("QuantizeLinear", &[("axis", integer(0))], &[x, floats(&[0.5, 2.0]), list(I8, &[1, -1])]).unwrap();
    assert_eq!(levels.values::<i8>(), [3, -128, 1, 3]);
}

#[test]
fn quantize_linear_refuses_a_nan_in_the_inputs() {
    let error = run("QuantizeLinear", &[], &[floats(&[1.0, f32::NAN]), floats(&[1.0])]).unwrap_err();
    assert_eq!(error.to_string(), "QuantizeLinear `y`: the inputs hold a NaN, which would become an integer here");
}

#[test]
fn dequantize_linear_may_end_in_a_short_block() {
    let attributes = [("axis", integer(0)), ("block_size", integer(2))];
    let reals = run("DequantizeLinear", &attributes, &[list(U8, &[1, 2, 3]), floats(&[0.5, 10.0])]).unwrap();
    assert_eq!(reals.reals(), [0.5, 1.0, 30.0]);
}

#[test]
fn qlinear_add_rounds_its_sum_once() {
    let zero = || list(U8, &[0]);
    let x = list(U8, &[1, 255]);
    let inputs = [x.clone(), floats(&[0.5]), zero(), x, floats(&[0.5]), zero(), floats(&[1.0]), list(U8, &[10])];
    assert_eq!(run("com.microsoft.QLinearAdd", &[], &inputs).unwrap().integers(), [11, 255]);
}

#[test]
fn slice_clamps_its_ends_and_may_run_backwards() {
    let mut inputs = vec![floats(&[0.0, 1.0, 2.0, 3.0, 4.0])];
    inputs.extend([99, -99, 0, -2].map(|setting| list(I64, &[setting])));
    assert_eq!(run("Slice", &[], &inputs).unwrap().reals(), [4.0, 2.0, 0.0]);
}

#[test]
fn pad_reflects_without_repeating_the_edge() {
    let padded = run("Pad", &[("mode", text("reflect"))], &[floats(&[1.0, 2.0, 3.0]), list(I64, &[2, 1])]).unwrap();
    assert_eq!(padded.reals(), [3.0, 2.0, 1.0, 2.0, 3.0, 2.0]);
}

#[test]
fn mod_has_the_sign_of_the_divisor_unless_it_is_fmod() {
    let inputs = [list(I64, &[-7, 7]), list(I64, &[3, -3])];
    assert_eq!(run("Mod", &[], &inputs).unwrap().integers(), [2, -2]);
    assert_eq!(run("Mod", &[("fmod", integer(1))], &inputs).unwrap().integers(), [-1, 1]);
}

#[test]
fn einsum_takes_a_trace() {
    let matrix = Tensor::from_f32(&[2, 2], &[1.0, 2.0, 3.0, 4.0]);
    assert_eq!(run("Einsum", &[("equation", text("ii"))], &[matrix]).unwrap().reals(), [5.0]);
}

#[test]
fn an_unknown_operator_is_named() {
    let error = run("Frobnicate", &[], &[floats(&[1.0])]).unwrap_err();
    assert_eq!(error.to_string(), "spc does not know these operators: Frobnicate `y`");
}
