//! Checks that a model which spc made in memory is the one that its saved file gives when it is read.

use std::collections::HashMap;

use super::*;
use crate::graph::{Attribute, Length, Tensor, WireId};
use crate::matrix::{ChannelQuantisation, Element, Quantisation};
use crate::model::examples::Example;
use crate::model::program::RunnableModel;

fn saved_and_read(model: &OnnxModel) -> OnnxModel {
    let store = &model.stored.store;
    let file = model.file.to_bytes(store, &Zeroed::new(store)).unwrap();
    OnnxModel::read(Bytes::Owned(file), None, &Limits::default()).unwrap()
}

/// All that a model is, as text: its operators, the elements of the constants that they read, and its layers.
fn summary(model: &OnnxModel) -> String {
    let graph = model.network.as_ref().unwrap();
    let network = &graph.network;
    let program = RunnableModel { model: &model.stored, graph, limits: &Limits::default() };
    let mut text = network.to_string();
    for operator in &network.operators {
        text += &format!("{}\n", network.place(operator));
        for stored in operator.reads().filter_map(|wire| network.wires[wire].stored) {
            let tensor = program.load(stored, &Edits::default()).unwrap();
            text += &format!("  {} {} {:?}\n", network.stored[stored].name, tensor.ty, tensor.reals());
        }
    }
    for (layer, site) in model.stored.sites.iter().enumerate() {
        text += &format!("{:?} {:?} {:?}\n", site.info, site.bias, model.matrix(layer));
    }
    text + &format!("{:?}", model.stored.skipped)
}

/// Quantises the first layer, which is a MatMul with weights of 2 x 2, and its input for all that read it.
fn quantised(model: &OnnxModel, edits: &Edits) -> OnnxModel {
    let graph = model.network.as_ref().unwrap();
    let operator = model.traced().operator_of(0);
    let wire = graph.network.operators[operator].input(0).unwrap();
    let readers = &graph.network.wires[wire].consumers;
    let levels = Tensor::from_integers(Element::I8, &[2, 2], &[2, 4, 6, 8]);
    let qdq = Qdq {
        tensors: vec![RoundedTensor {
            is_output: false,
            element: Element::U8,
            wire,
            readers,
            factors: None,
            quantisation: Quantisation { scale: 0.25, zero_point: 3 },
        }],
        constants: vec![RoundedConstant {
            operator,
            position: 1,
            levels,
            quantisation: ChannelQuantisation::symmetric(vec![0.5, 0.5]),
            axis: Some(1),
        }],
        names: HashMap::from([(operator, "product".to_owned())]),
    };
    model.file.quantise(graph, &model.stored.store, &qdq, edits, &Limits::default()).unwrap()
}

/// A layer whose weights pass through a Transpose, which quantising leaves unused.
fn add_layer(example: &mut Example, x: WireId) -> WireId {
    let stored = example.floats("w", &[2, 2]);
    let weights = example.apply("Transpose", &[stored]);
    let product = example.apply("MatMul", &[x, weights]);
    let bias = example.floats("b", &[2]);
    example.apply("Add", &[product, bias])
}

fn two_layers() -> OnnxModel {
    let mut example = Example::default();
    let x = example.input(&[1, 2]);
    let hidden = add_layer(&mut example, x);
    let hidden = example.builder.apply("LeakyRelu", &[hidden], [("alpha", Attribute::float(0.5))]);
    let y = example.matmul(hidden, "v", &[2, 1]);
    example.finish(y)
}

#[test]
fn a_built_network_is_read_back_as_it_was_built() {
    let model = two_layers();
    assert_eq!(summary(&saved_and_read(&model)), summary(&model));
}

#[test]
fn a_quantised_network_is_read_back_as_it_was_built() {
    let built = two_layers();
    for float in [saved_and_read(&built), built] {
        let model = quantised(&float, &Edits::default());
        let text = summary(&model);
        assert!(
            text.contains("MatMul(x_dequantized, Transpose_1_dequantized)") && !text.contains("Transpose("),
            "{text}"
        );
        assert_eq!(summary(&saved_and_read(&model)), text);
    }
}

#[test]
fn edits_from_before_quantising_reach_the_network_and_the_file() {
    const BIAS: usize = 1;
    const SECOND_WEIGHTS: usize = 2;
    let mut float = saved_and_read(&two_layers());
    let applied = Edits::default();
    applied.write_tensor(&float.stored.store, BIAS, &[7.0, 8.0]);
    float.stored.store.apply(applied);
    let pending = Edits::default();
    pending.write_tensor(&float.stored.store, SECOND_WEIGHTS, &[0.0, 9.0]);

    let model = quantised(&float, &pending);
    assert_eq!(model.stored.sites[0].bias, Some(vec![7.0, 8.0]));
    assert_eq!(model.matrix(1), [0.0, 9.0]);
    assert_eq!(summary(&saved_and_read(&model)), summary(&model));
}

#[test]
fn an_old_operator_set_is_raised_alike_in_the_network_and_the_file() {
    let mut example = Example::default();
    let x = example.input(&[1, 2]);
    let hidden = add_layer(&mut example, x);
    // The Resize also reads the rounded input, as the scales that the import moves to another position.
    let resized = example.apply("Resize", &[hidden, x]);
    let clipped = example.builder.apply("Clip", &[resized], [("min", Attribute::float(-1.0))]);
    let dropped = example.builder.apply("Dropout", &[clipped], [("ratio", Attribute::float(0.5))]);
    let y = example.apply("Softmax", &[dropped]);
    let float = saved_and_read(&example.finish_in_opset(y, 10));

    let model = quantised(&float, &Edits::default());
    let text = summary(&model);
    assert!(text.contains("Min(x_dequantized") && text.contains("Flatten("), "{text}");
    assert_eq!(summary(&saved_and_read(&model)), text);
}

#[test]
fn an_input_that_is_named_like_an_old_attribute_stays_an_input() {
    let mut example = Example::default();
    let x = example.builder.input("min", Declared::F32, vec![Length::Fixed(1), Length::Fixed(2)]);
    let hidden = add_layer(&mut example, x);
    let y = example.builder.apply("Clip", &[hidden], [("min", Attribute::float(-1.0))]);
    let model = quantised(&saved_and_read(&example.finish_in_opset(y, 10)), &Edits::default());
    let text = summary(&saved_and_read(&model));
    assert!(text.starts_with("input min:"), "{text}");
    assert_eq!(text, summary(&model));
}
