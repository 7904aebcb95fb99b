use super::{after, floats, graph_of, primitives};
use crate::error::Result;
use crate::graph::{Builder, Graph, Reduction, Unary, Value};
use crate::lower::rewrite::reciprocals::multiply_instead;
use crate::matrix::Element::F32;

fn rewritten(tolerance: f64, model: impl Fn(&Builder, &Value) -> Result<Value>) -> Graph {
    after(multiply_instead, &graph_of(F32, &[2, 2], model), tolerance)
}

fn layer(builder: &Builder, x: &Value) -> Result<Value> {
    builder.matmul(x, &floats(builder, &[2, 1], &[1.0, -2.0]), [false; 2])
}

#[test]
fn a_quotient_that_a_layer_reads_becomes_a_product() {
    let graph = rewritten(1e-6, |b, x| layer(b, &b.div(x, 3.0)?));
    assert_eq!(primitives(&graph), "mul matmul");
    insta::assert_snapshot!(graph);
}

#[test]
fn a_power_of_two_is_always_exact() {
    assert_eq!(primitives(&rewritten(0.0, |b, x| b.unary(Unary::Floor, &b.div(x, 4.0)?))), "mul floor");
}

#[test]
fn a_quotient_whose_last_bit_may_show_stays() {
    assert_eq!(primitives(&rewritten(0.0, |b, x| b.div(x, 3.0))), "div");
    let rounded = rewritten(0.0, |b, x| layer(b, &b.unary(Unary::Floor, &b.div(x, 3.0)?)?));
    assert_eq!(primitives(&rounded), "div floor matmul");
    let mean = rewritten(0.0, |b, x| layer(b, &b.div(&b.reduce(Reduction::Sum, x, &[0])?, 3.0)?));
    assert_eq!(primitives(&mean), "reduce div matmul");
}

#[test]
fn a_divisor_whose_reciprocal_is_subnormal_stays() {
    assert_eq!(primitives(&rewritten(0.0, |b, x| layer(b, &b.div(x, 3e38)?))), "div matmul");
}

#[test]
fn a_norm_divides_once_for_each_row() {
    let graph = rewritten(1e-6, |b, x| {
        let squares = b.reduce(Reduction::Sum, &b.mul(x, x)?, &[1])?;
        b.div(x, &b.unary(Unary::Sqrt, &squares)?)
    });
    assert_eq!(primitives(&graph), "mul reduce sqrt div mul");
}
