use super::{Encloser, IntervalBounds};
use crate::error::Result;
use crate::graph::{Builder, Op, Reduction, Tensor, Unary, Value};
use crate::limits::Limits;
use crate::matrix::Element;

fn bounds_of(x: Tensor, rule: impl Fn(&Builder, &Value) -> Result<Value>) -> IntervalBounds {
    let builder = Builder::recording(&Limits::default());
    let input = builder.input("x", x.ty.clone()).unwrap();
    let y = rule(&builder, &input).unwrap();
    let graph = builder.finish(vec![("y".to_owned(), y)]);
    Encloser::new(&graph, 0.0).unwrap().enclose(&[x]).unwrap().remove(0)
}

fn floats(numbers: &[f32]) -> Tensor {
    Tensor::from_f32(&[numbers.len()], numbers)
}

#[test]
fn a_rounding_may_go_either_way_only_where_it_is_halfway() {
    let levels = bounds_of(floats(&[0.25, 0.251, -0.349, 40.0]), |builder, x| {
        let level = builder.add(&builder.unary(Unary::Round, &builder.div(x, 0.1)?)?, 3.0)?;
        builder.cast(&builder.min(&level, 127.0)?, Element::I8)
    });
    assert_eq!(levels.ranges().collect::<Vec<_>>(), [(5.0, 6.0), (6.0, 6.0), (0.0, 0.0), (127.0, 127.0)]);
}

#[test]
fn integer_sums_are_exact_beyond_the_bits_of_a_float() {
    let x = Tensor::from_integers(Element::I64, &[2], &[1 << 60, 1]);
    let sum = bounds_of(x, |builder, x| builder.reduce(Reduction::Sum, x, &[0]));
    let found = |number| Tensor::from_integers(Element::I64, &[1], &[number]);
    assert!(sum.require(&found((1 << 60) + 1)).is_ok());
    assert!(sum.require(&found(1 << 60)).is_err());
}

#[test]
fn a_small_channel_is_judged_by_its_own_size() {
    let weights = Tensor::from_f32(&[2, 2], &[1e4, 1e-4, 1e4, 1e-4]);
    let y = bounds_of(Tensor::from_f32(&[1, 2], &[1.0, 2.0]), |builder, x| {
        builder.apply(Op::MatMul { transposed: [false; 2] }, &[x, &builder.constant(weights.clone())])
    });
    assert!(y.require(&Tensor::from_f32(&[1, 2], &[30_000.004, 3e-4])).is_ok());
    assert!(y.require(&Tensor::from_f32(&[1, 2], &[30_000.0, 3.001e-4])).is_err());
    assert!(y.require(&Tensor::from_f32(&[1, 2], &[f32::NAN, 3e-4])).is_err());
}

#[test]
fn the_index_of_an_extreme_is_in_doubt_only_among_near_ties() {
    let index = |numbers: &[f32], factor: f64| {
        let bounds = bounds_of(floats(numbers), |builder, x| {
            let scaled = if factor == 1.0 { x.clone() } else { builder.mul(x, factor)? };
            builder.apply(Op::ArgReduce(Reduction::Max, 0), &[&scaled])
        });
        bounds.ranges().next().unwrap()
    };
    assert_eq!(index(&[0.1, 0.7, 0.7, 0.2], 1.0), (1.0, 1.0));
    assert_eq!(index(&[0.1, 0.7, 0.6, 0.2], 0.3), (1.0, 1.0));
    assert_eq!(index(&[0.1, 0.7, 0.700_000_05, 0.2], 0.3), (1.0, 2.0));
}

#[test]
fn quantising_is_in_doubt_only_halfway_and_dequantising_is_tight() {
    let levels = bounds_of(floats(&[0.25, 0.251, 40.0]), |builder, x| {
        builder.quantise(x, &builder.scalar(Element::F32, 0.1), Some(&builder.scalar(Element::F32, 3.0)), Element::I8)
    });
    assert_eq!(levels.ranges().collect::<Vec<_>>(), [(5.0, 6.0), (6.0, 6.0), (127.0, 127.0)]);

    let reals = bounds_of(Tensor::from_integers(Element::U8, &[1], &[13]), |builder, x| {
        builder.dequantise(x, &builder.scalar(Element::F32, 0.1), Some(&builder.scalar(Element::F32, 3.0)))
    });
    assert!(reals.require(&floats(&[1.0])).is_ok());
    assert!(reals.require(&floats(&[1.000_01])).is_err());
}

#[test]
fn a_second_operand_that_varies_is_measured_anew_for_each_set_of_inputs() {
    let matrix = |number| Tensor::from_f32(&[1, 1], &[number]);
    let builder = Builder::recording(&Limits::default());
    let x = builder.input("x", matrix(0.0).ty).unwrap();
    let square = builder.matmul(&x, &x, [false; 2]).unwrap();
    let mut encloser = Encloser::new(&builder.finish(vec![("y".to_owned(), square)]), 0.0).unwrap();
    encloser.enclose(&[matrix(1e6)]).unwrap();
    assert!(encloser.enclose(&[matrix(1.0)]).unwrap()[0].require(&matrix(1.001)).is_err());
}
