use super::{Bounds, enclose};
use crate::error::Result;
use crate::graph::{Builder, Op, Reduction, Tensor, Unary, Value};
use crate::limits::Limits;
use crate::matrix::Element;

fn bounds_of(x: Tensor, rule: impl Fn(&Builder, &Value) -> Result<Value>) -> Bounds {
    let builder = Builder::recording(&Limits::default());
    let input = builder.input("x", x.ty.clone()).unwrap();
    let y = rule(&builder, &input).unwrap();
    enclose(&builder.finish(vec![("y".to_owned(), y)]), &[x]).unwrap().remove(0)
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
