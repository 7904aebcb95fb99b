//! Tests of each pass on small graphs. Each shows what became of the graph, and that its outputs are the same.

mod fold;
mod integers;
mod reciprocals;
mod shapes;
mod shrink;
mod simplify;

use crate::error::Result;
use crate::graph::{Builder, Graph, Op, Tensor, Type, Value, Window};
use crate::limits::Limits;
use crate::matrix::Element;
use crate::random::Random;

/// The graph of a model with one input of this type.
fn graph_of(element: Element, shape: &[usize], model: impl Fn(&Builder, &Value) -> Result<Value>) -> Graph {
    let builder = Builder::recording(&Limits::default());
    let x = builder.input("x", Type::new(element, shape)).unwrap();
    builder.set_origin(|| "model".into());
    let y = model(&builder, &x).unwrap();
    builder.finish(vec![("y".to_owned(), y)])
}

fn floats(builder: &Builder, shape: &[usize], numbers: &[f32]) -> Value {
    builder.constant(Tensor::from_f32(shape, numbers))
}

/// A window of one axis, with no stride or dilation.
fn window(taps: usize, pads: (usize, usize)) -> Window {
    Window { kernel: vec![taps], strides: vec![1], dilations: vec![1], pads: vec![pads] }
}

/// Floats from -4 to 4, or integers from all of their type's range.
fn drawn(ty: &Type, random: &mut Random) -> Tensor {
    let (least, greatest) = if ty.element.is_float() { (-4.0, 4.0) } else { ty.element.range() };
    let numbers: Vec<f64> = (0..ty.count()).map(|_| least + (greatest - least) * f64::from(random.share())).collect();
    Tensor::from_reals(ty.element, &ty.shape, &numbers)
}

/// Runs a pass, and requires a sound graph whose outputs are within `tolerance` of the old ones on seeded inputs.
fn after(pass: impl Fn(Graph) -> Result<Graph>, graph: &Graph, tolerance: f64) -> Graph {
    const SAMPLES: usize = 16;
    let rewritten = pass(graph.clone()).unwrap();
    rewritten.verify().unwrap();
    let mut random = Random(1);
    for _ in 0..SAMPLES {
        let inputs: Vec<Tensor> = graph.input_types().map(|ty| drawn(&ty, &mut random)).collect();
        let expected = graph.evaluate(&inputs).unwrap().remove(0);
        let found = rewritten.evaluate(&inputs).unwrap().remove(0);
        assert_eq!(found.ty, expected.ty);
        for (found, expected) in found.reals().into_iter().zip(expected.reals()) {
            assert!((found - expected).abs() <= tolerance, "{found} and not {expected}, in\n{rewritten}");
        }
    }
    rewritten
}

/// The first word of each computed node's primitive, in order: `"matmul add max"`.
fn primitives(graph: &Graph) -> String {
    let computed = graph.nodes.iter().filter(|node| !matches!(node.op, Op::Input | Op::Constant(_)));
    let names: Vec<String> = computed.map(|node| node.op.to_string().split(' ').take(1).collect()).collect();
    names.join(" ")
}

/// The result types of the graph's products, in order.
fn product_types(graph: &Graph) -> Vec<String> {
    let products = graph.nodes.iter().filter(|node| matches!(node.op, Op::MatMul { .. } | Op::Conv { .. }));
    products.map(|node| node.ty.to_string()).collect()
}
