//! Tests of the statements that stand for the graph's element-wise primitives, and of the builder of nests.

use super::backend::ReferenceBackend;
use super::interpreter::PlanInterpreter;
use super::models::graph_of;
use super::planned;
use crate::graph::{Binary, Op, Tensor, Unary};
use crate::lower::loops::{BinaryOp, NestBuilder, Operation, Place, ValueKind};
use crate::matrix::Element;

const INTEGERS: [Element; 8] =
    [Element::I8, Element::U8, Element::I16, Element::U16, Element::I32, Element::U32, Element::I64, Element::U64];
const SPECIAL_FLOATS: [f32; 8] = [0.0, -0.0, 1.0, -1.0, 1e-40, f32::INFINITY, f32::NEG_INFINITY, f32::NAN];

/// What the statements for one primitive give, and what the graph does.
fn found_and_expected(op: Op, operands: &[Tensor]) -> (Tensor, Tensor) {
    let graph = graph_of(|model| {
        let inputs: Vec<_> = operands.iter().map(|x| model.input_of(x.element(), x.shape()).unwrap()).collect();
        Ok(vec![model.apply(op, &inputs.iter().collect::<Vec<_>>())?])
    });
    let expected = graph.evaluate(operands).unwrap().remove(0);
    let mut backend = ReferenceBackend::roomy();
    let plan = planned(&graph, &mut backend, 1);
    let mut interpreter = PlanInterpreter::new(&graph, &plan, &backend, operands);
    interpreter.run().unwrap();
    (interpreter.output(0, &expected.ty), expected)
}

#[track_caller]
fn assert_exact(op: Op, operands: &[Tensor]) {
    let what = format!("{op:?} of {operands:?}");
    let (found, expected) = found_and_expected(op, operands);
    assert_eq!(found.bytes(), expected.bytes(), "{what}");
}

/// Asserts that each float is within a millionth of its expected value, or within `absolute_tolerance` of it.
#[track_caller]
fn assert_accurate(op: Op, operands: &[Tensor], absolute_tolerance: f32) {
    let what = format!("{op:?}");
    let (found, expected) = found_and_expected(op, operands);
    for (index, (&found, &expected)) in found.values::<f32>().iter().zip(expected.values::<f32>()).enumerate() {
        let is_close =
            expected.is_finite() && (found - expected).abs() <= (1e-6 * expected.abs()).max(absolute_tolerance);
        let is_same = found == expected || (found.is_nan() && expected.is_nan());
        assert!(is_close || is_same, "{what} gives {found} at {index}, expected {expected}");
    }
}

/// Integers of this type at which arithmetic tends to go wrong: small ones of both signs, and the two on either side of
/// the sign bit. Each is cut to the type's width, so -1 is an unsigned type's greatest number.
fn edge_integers(element: Element) -> Tensor {
    let sign_bit = 1_i64 << (8 * element.size() - 1);
    let numbers = [0, 1, 2, 3, 7, 100, -1, -2, -7, sign_bit, sign_bit.wrapping_sub(1)];
    Tensor::from_integers(element, &[numbers.len()], &numbers)
}

/// A column and a row that broadcast to every pair of some numbers.
fn all_pairs(numbers: &Tensor) -> [Tensor; 2] {
    [numbers.reshaped(&[numbers.count(), 1]), numbers.clone()]
}

fn floats(numbers: impl IntoIterator<Item = f32>) -> Tensor {
    let numbers: Vec<f32> = numbers.into_iter().collect();
    Tensor::from_f32(&[numbers.len()], &numbers)
}

#[test]
fn functions_of_floats_are_accurate() {
    let x = [floats((-800..800).map(|step| step as f32 * 0.1003).chain(SPECIAL_FLOATS))];
    for function in
        [Unary::Neg, Unary::Abs, Unary::Sqrt, Unary::Exp, Unary::Log, Unary::Erf, Unary::Tanh, Unary::Sigmoid]
    {
        assert_accurate(Op::Unary(function), &x, f32::MIN_POSITIVE);
    }
    for function in [Unary::Sin, Unary::Cos] {
        assert_accurate(Op::Unary(function), &x, f32::EPSILON);
    }
}

#[test]
fn rounding_is_exact() {
    // From 2^23 = 8_388_608 on, every f32 is whole. So 8_388_607.5 is the greatest that has a fraction.
    let x = [floats(
        (-12..12).map(|step| step as f32 * 0.25).chain([8_388_607.5, -8_388_609.0, 1e30]).chain(SPECIAL_FLOATS),
    )];
    for function in [Unary::Floor, Unary::Ceil, Unary::Round] {
        let (found, expected) = found_and_expected(Op::Unary(function), &x);
        let is_same = |(a, b): (&f32, &f32)| a == b || (a.is_nan() && b.is_nan());
        assert!(found.values::<f32>().iter().zip(expected.values::<f32>()).all(is_same), "{function:?}");
    }
}

#[test]
fn powers_and_remainders_of_floats_have_the_special_cases_of_c() {
    let numbers = floats([0.5, -0.5, 2.0, -2.0, 3.0, -3.0, 10.0, 7.3, 0.0, -0.0, 1.0, -1.0, f32::INFINITY, f32::NAN]);
    for function in [Binary::Pow, Binary::Remainder] {
        assert_accurate(Op::Binary(function), &all_pairs(&numbers), 0.0);
    }
    assert_exact(Op::Binary(Binary::Pow), &[floats([10.0, 3.0, 2.0]), floats([3.0, 5.0, -140.0])]);
}

#[test]
fn integers_of_every_type_wrap_and_compare_as_in_the_graph() {
    use Binary::{Add, Div, Equal, Less, LessOrEqual, Max, Min, Mul, Remainder, Sub};
    for element in INTEGERS {
        for function in [Add, Sub, Mul, Div, Remainder, Max, Min, Equal, Less, LessOrEqual] {
            assert_exact(Op::Binary(function), &all_pairs(&edge_integers(element)));
        }
        for function in [Unary::Neg, Unary::Abs] {
            assert_exact(Op::Unary(function), &[edge_integers(element)]);
        }
    }
    let small = Tensor::from_integers(Element::I32, &[7], &[-3, -2, -1, 0, 1, 2, 5]);
    assert_exact(Op::Binary(Binary::Pow), &all_pairs(&small));
}

#[test]
fn bools_have_logic() {
    let bools = Tensor::from_integers(Element::Bool, &[2], &[0, 1]);
    for function in [Binary::Max, Binary::Min, Binary::Equal, Binary::Less, Binary::LessOrEqual] {
        assert_exact(Op::Binary(function), &all_pairs(&bools));
    }
    assert_exact(Op::Select, &[bools.reshaped(&[2, 1, 1]), bools.reshaped(&[2, 1]), bools]);
}

#[test]
fn every_type_converts_to_every_other() {
    let types = [&INTEGERS[..], &[Element::F32, Element::Bool]].concat();
    for &from in &types {
        let x = if from == Element::F32 { floats([0.0, 0.9, 1.5, 127.9, 300.0]) } else { edge_integers(from) };
        for &to in types.iter().filter(|&&to| to != from) {
            assert_exact(Op::Cast(to), std::slice::from_ref(&x));
        }
    }
}

#[test]
fn the_builder_shares_pure_statements_up_to_a_boundary() {
    let mut builder = NestBuilder::default();
    let place = Place { cursor: 0, offset: 0, shift: None };
    let x = builder.load(place, Element::F32);
    let square = builder.combine(BinaryOp::Mul, x, x);
    assert_eq!(builder.load(place, Element::F32), x);
    assert_eq!(builder.combine(BinaryOp::Mul, x, x), square);
    assert_ne!(
        builder.effect(Operation::Start(x), ValueKind::Float),
        builder.effect(Operation::Start(x), ValueKind::Float)
    );
    // There are four statements so far: one load, one product and the two effects.
    assert_eq!(builder.boundary(), 4);
    assert_ne!(builder.load(place, Element::F32), x);
}

/// `NestBuilder::integer` builds such a constant from parts. Only the resulting value is checked here.
#[test]
fn a_constant_of_over_32_bits_keeps_its_value() {
    for number in [i64::MIN, i64::MAX, 1 << 31, -(1 << 40) - 5] {
        let graph = graph_of(|model| Ok(vec![model.indices(&[2], &[number; 2])]));
        super::assert_computes(&graph);
    }
}
