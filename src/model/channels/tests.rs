use crate::graph::WireId;
use crate::io::store::Edits;
use crate::model::examples::Example;
use crate::model::onnx::OnnxModel;

/// Two layers with three channels between them, which pass through `middle`.
fn two_layers(middle: impl FnOnce(&mut Example, WireId) -> WireId) -> OnnxModel {
    let mut example = Example::default();
    let x = example.input(&[1, 2]);
    let hidden = example.matmul(x, "first", &[2, 3]);
    let hidden = middle(&mut example, hidden);
    let y = example.matmul(hidden, "second", &[3, 1]);
    example.finish(y)
}

#[test]
fn an_order_reaches_the_writer_its_bias_and_the_reader() {
    let mut model = two_layers(|example, hidden| {
        let bias = example.floats("bias", &[3]);
        let biased = example.apply("Add", &[hidden, bias]);
        example.apply("Relu", &[biased])
    });
    let edits = Edits::default();
    let traced = model.traced();
    let [channels] = &traced.free_channels()[..] else { panic!("expected one set") };
    assert_eq!((channels.count, &channels.writers[..], &channels.readers[..]), (3, &[0][..], &[1][..]));
    traced.reorder(channels, &[2, 0, 1], &edits);
    model.stored.store.apply(edits);

    assert_eq!(model.matrix(0), [3.0, 6.0, 1.0, 4.0, 2.0, 5.0]);
    assert_eq!(model.stored.store.bytes(1), bytemuck::cast_slice::<f32, u8>(&[3.0, 1.0, 2.0]));
    assert_eq!(model.matrix(1), [3.0, 1.0, 2.0]);
}

#[test]
fn a_residual_sum_joins_two_sets() {
    let model = two_layers(|example, hidden| {
        let branch = example.matmul(hidden, "branch", &[3, 3]);
        example.apply("Add", &[hidden, branch])
    });
    let [channels] = &model.traced().free_channels()[..] else { panic!("expected one set") };
    assert_eq!(channels.writers, [0, 1]);
    assert_eq!(channels.readers, [1, 2]);
}

#[test]
fn an_operator_with_no_rule_pins_its_channels() {
    let model = two_layers(|example, hidden| example.apply("example.Unknown", &[hidden]));
    assert!(model.traced().free_channels().is_empty());
}

#[test]
fn a_parameter_that_is_read_twice_pins_its_channels() {
    let model = two_layers(|example, hidden| {
        let factors = example.floats("factors", &[3]);
        let scaled = example.apply("Mul", &[hidden, factors]);
        example.apply("Mul", &[scaled, factors])
    });
    assert!(model.traced().free_channels().is_empty());
}
