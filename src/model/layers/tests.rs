use crate::graph::{Attribute, Tensor};
use crate::io::store::ProductUse;
use crate::matrix::Element;
use crate::model::examples::Example;

#[test]
fn weights_on_the_right_are_transposed_and_take_the_next_add_as_their_bias() {
    let mut example = Example::default();
    let x = example.input(&[1, 3]);
    let product = example.matmul(x, "w", &[3, 2]);
    let bias = example.floats("b", &[2]);
    let y = example.apply("Add", &[product, bias]);
    let model = example.finish(y);
    let [site] = &model.stored.sites[..] else { panic!("expected one layer") };
    assert_eq!((site.info.rows, site.info.cols), (2, 3));
    assert_eq!(model.matrix(0), [1.0, 3.0, 5.0, 2.0, 4.0, 6.0]);
    assert_eq!(site.bias, Some(vec![1.0, 2.0]));
}

#[test]
fn weights_are_followed_through_reshape_slice_and_squeeze() {
    let mut example = Example::default();
    let x = example.input(&[2, 1]);
    let flat = example.floats("w", &[8]);
    let shape = example.integers("shape", &[2, -1, 2]);
    let stack = example.apply("Reshape", &[flat, shape]);
    let start = example.integers("start", &[-1]);
    let end = example.integers("end", &[i64::MAX]);
    let last = example.apply("Slice", &[stack, start, end]);
    let matrix = example.apply("Squeeze", &[last]);
    let y = example.apply("MatMul", &[matrix, x]);
    assert_eq!(example.finish(y).matrix(0), [5.0, 6.0, 7.0, 8.0]);
}

#[test]
fn dequantised_weights_are_real_numbers() {
    let mut example = Example::default();
    let x = example.input(&[2, 1]);
    let levels = example.builder.constant("w", Tensor::from_integers(Element::I8, &[2, 2], &[1, -2, 3, 4]));
    let scales = example.floats("scales", &[2]);
    let weights = example.builder.apply("DequantizeLinear", &[levels, scales], [("axis", Attribute::integer(0))]);
    let y = example.apply("MatMul", &[weights, x]);
    assert_eq!(example.finish(y).matrix(0), [1.0, -2.0, 6.0, 8.0]);
}

#[test]
fn a_grouped_conv_has_a_layer_for_each_group() {
    let mut example = Example::default();
    let x = example.input(&[1, 4, 5, 5]);
    let weights = example.floats("w", &[4, 2, 3, 3]);
    let bias = example.floats("b", &[4]);
    let y = example.builder.apply("Conv", &[x, weights, bias], [("group", Attribute::integer(2))]);
    let sites = example.finish(y).stored.sites;
    assert_eq!(sites.len(), 2);
    assert_eq!((sites[1].info.rows, sites[1].info.cols), (2, 18));
    assert_eq!(sites[1].bias, Some(vec![3.0, 4.0]));
}

#[test]
fn an_einsum_is_numbered_after_a_later_matmul() {
    let mut example = Example::default();
    let x = example.input(&[1, 4]);
    let weights = example.floats("w", &[2, 4, 3]);
    let heads = example.builder.apply("Einsum", &[x, weights], [("equation", Attribute::text("bk,hkd->bhd"))]);
    let y = example.matmul(heads, "v", &[3, 5]);
    let shapes: Vec<_> = example.finish(y).stored.sites.iter().map(|site| (site.info.rows, site.info.cols)).collect();
    assert_eq!(shapes, [(5, 3), (6, 4)]);
}

#[test]
fn weights_with_another_use_are_pinned() {
    let mut example = Example::default();
    let x = example.input(&[2, 2]);
    let weights = example.floats("w", &[2, 2]);
    let product = example.apply("MatMul", &[x, weights]);
    let y = example.apply("Sub", &[product, weights]);
    let pinned = example.finish(y).stored.sites[0].info.pinned.clone().unwrap();
    assert!(pinned.starts_with("its weights are shared with another use (read by Sub"), "{pinned}");
}

#[test]
fn weights_behind_an_operator_that_does_not_keep_zero_are_skipped() {
    let mut example = Example::default();
    let x = example.input(&[1, 2]);
    let stored = example.floats("w", &[2, 2]);
    let weights = example.apply("Exp", &[stored]);
    let y = example.apply("MatMul", &[x, weights]);
    let model = example.finish(y).stored;
    assert!(model.sites.is_empty());
    assert_eq!((model.skipped[0].source.as_str(), model.skipped[0].product), ("w", ProductUse::Surely));
}
