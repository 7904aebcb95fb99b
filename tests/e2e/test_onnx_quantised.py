"""Quantised ONNX weights are scored by their real value, and a pruned one becomes its zero point."""

import numpy as np
import pytest
from harness import prune_nm, random_weights
from onnx import TensorProto
from onnx_models import (
    assert_pruned,
    evaluate,
    integers,
    matrices,
    model,
    node,
    prune_quantised,
    reasons,
    save,
    typed_tensor,
)

each_type = pytest.mark.parametrize("dtype", [np.int8, np.uint8])
each_granularity = pytest.mark.parametrize("per_axis", [False, True], ids=["per tensor", "per axis"])
BYTES = np.zeros((1, 1), np.uint8)
ACTIVATIONS = {"xs": np.float32(0.5), "xz": np.uint8(3)}


def parameters(dtype, *shape):
    """A scale and a zero point."""
    return np.asarray(np.abs(random_weights(*shape)) + np.float32(0.1)), integers(dtype, *shape) // 2 + dtype(7)


@each_type
@pytest.mark.parametrize("axis", [None, 0, 1, -1])
@pytest.mark.parametrize("field", ["raw", "typed"])
def test_dequantize_linear(tmp_path, dtype, axis, field):
    levels = integers(dtype, 18, 12)
    scale, zero = parameters(dtype) if axis is None else parameters(dtype, levels.shape[axis])
    nodes = [node("DequantizeLinear", "q s z", "w", axis=axis), node("MatMul", "x w")]
    proto = model(nodes, {"q": typed_tensor("q", levels) if field == "typed" else levels, "s": scale, "z": zero})
    if axis == 0:
        scale, zero = scale[:, None], zero[:, None]
    assert_pruned(tmp_path, proto, {"q": prune_quantised(levels, scale, zero, axis=0)})
    real = evaluate(proto, x=np.eye(18, dtype=np.float32))
    np.testing.assert_array_equal(matrices(tmp_path / "model.onnx", tmp_path)["q"], real.T)


@pytest.mark.parametrize(
    ("nodes", "shape"),
    [
        ([node("Transpose", "q", "t"), node("DequantizeLinear", "t s z", "w", axis=1)], (12,)),
        ([node("DequantizeLinear", "q s z", "t", axis=0), node("Transpose", "t", "w")], (12,)),
        ([node("DequantizeLinear", "q s z", "t", axis=1, block_size=5), node("Transpose", "t", "w")], (12, 3)),
    ],
    ids=["transposed before", "transposed after", "in blocks"],
)
def test_scales_stay_with_their_weights(tmp_path, nodes, shape):
    scale, zero = parameters(np.uint8, *shape)
    proto = model([*nodes, node("MatMul", "x w")], {"q": integers(np.uint8, 12, 12), "s": scale, "z": zero})
    scale, zero = (np.repeat(each.reshape(12, -1), 12 if len(shape) == 1 else 5, 1)[:, :12] for each in (scale, zero))
    assert_pruned(tmp_path, proto, {"q": prune_quantised(integers(np.uint8, 12, 12), scale, zero, axis=1)})
    x = np.eye(12, dtype=np.float32)
    pruned = evaluate(tmp_path / "pruned.onnx", x=x)
    np.testing.assert_array_equal(pruned, prune_nm(evaluate(proto, x=x), 2, 4, axis=0))


@each_type
@each_granularity
@pytest.mark.parametrize("op", ["MatMulInteger", "QLinearMatMul"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_integer_matmul(tmp_path, dtype, per_axis, op, side):
    levels = integers(dtype, 12, 12)
    scale, zero = parameters(dtype, *[12] * per_axis)
    inputs = {
        ("MatMulInteger", "right"): "x q xz z",
        ("MatMulInteger", "left"): "q x z xz",
        ("QLinearMatMul", "right"): "x xs xz q s z xs xz",
        ("QLinearMatMul", "left"): "q s z x xs xz xs xz",
    }
    proto = model([node(op, inputs[op, side])], {"q": levels, "s": scale, "z": zero} | ACTIVATIONS, {"x": BYTES})
    by_output = (-1, 1) if side == "left" else (1, -1)
    expected = prune_quantised(levels, scale.reshape(by_output), zero.reshape(by_output), axis=int(side == "left"))
    assert_pruned(tmp_path, proto, {"q": expected})


@each_type
@each_granularity
@pytest.mark.parametrize(("op", "inputs"), [("ConvInteger", "x q xz z"), ("QLinearConv", "x xs xz q s z xs xz")])
def test_integer_conv(tmp_path, dtype, per_axis, op, inputs):
    levels = integers(dtype, 10, 10, 3, 2)
    scale, zero = parameters(dtype, *[10] * per_axis)
    proto = model([node(op, inputs)], {"q": levels, "s": scale, "z": zero} | ACTIVATIONS, {"x": BYTES[None, None]})
    expected = prune_quantised(levels, scale.reshape(-1, 1, 1, 1), zero.reshape(-1, 1, 1, 1), axis=1)
    assert_pruned(tmp_path, proto, {"q": expected})


def dynamically_quantised(product, levels, scale, zero):
    """The graph that ONNX Runtime's `quantize_dynamic` writes."""
    nodes = [
        node("DynamicQuantizeLinear", "x", "xq xs xz"),
        product,
        node("Cast", "p", "f", to=TensorProto.FLOAT),
        node("Mul", "xs s", "scales"),
        node("Mul", "f scales"),
    ]
    return model(nodes, {"q": levels, "s": scale, "z": zero}, {"x": levels.astype(np.float32)})


@pytest.mark.parametrize("shape", [(), (1,), (12,), (1, 12), (1, 1, 12)], ids=str)
def test_the_scale_after_an_integer_matmul_gives_the_real_weights(tmp_path, shape):
    scale, zero = parameters(np.uint8, *shape)[0], np.uint8(120)
    proto = dynamically_quantised(node("MatMulInteger", "xq q xz z", "p"), integers(np.uint8, 12, 12), scale, zero)
    real = evaluate(proto, x=np.eye(12, dtype=np.float32)).reshape(12, 12)
    np.testing.assert_allclose(matrices(save(tmp_path, proto), tmp_path)["q"], real.T, rtol=1e-6)


@pytest.mark.parametrize("shape", [(), (8, 1, 1), (1, 8, 1, 1)], ids=str)
def test_the_scale_after_an_integer_conv_runs_along_its_outputs(tmp_path, shape):
    levels, scale, zero = integers(np.uint8, 8, 8, 1, 1), parameters(np.uint8, *shape)[0], np.uint8(120)
    proto = dynamically_quantised(node("ConvInteger", "xq q xz z", "p"), levels, scale, zero)
    real = evaluate(proto, x=np.eye(8, dtype=np.float32)[..., None, None]).reshape(8, 8)
    np.testing.assert_allclose(matrices(save(tmp_path, proto), tmp_path)["q"], real.T, rtol=1e-6)
    assert_pruned(tmp_path, proto, {"q": prune_quantised(levels, 1, zero, axis=1)})


@pytest.mark.parametrize(("inputs", "shape"), [("xq q xz z", (12, 1)), ("q xq z xz", (12,))])
def test_a_later_scale_along_the_activations_is_no_part_of_the_weights(tmp_path, inputs, shape):
    levels, scale = integers(np.int8, 12, 12), parameters(np.int8, *shape)[0]
    proto = dynamically_quantised(node("MatMulInteger", inputs, "p"), levels, scale, np.int8(0))
    seen = matrices(save(tmp_path, proto), tmp_path)["q"]
    np.testing.assert_array_equal(seen, levels if inputs.startswith("q") else levels.T)


def fake_quantised(weights, zero_after=128, scale=0.02):
    nodes = [node("QuantizeLinear", "w s z", "q"), node("DequantizeLinear", "q s after", "d"), node("MatMul", "x d")]
    return model(nodes, {"w": weights, "s": np.float32(scale), "z": np.uint8(128), "after": np.uint8(zero_after)})


def test_float_weights_that_the_graph_quantises(tmp_path):
    weights, x = random_weights(16, 12), np.eye(16, dtype=np.float32)
    proto = fake_quantised(weights)
    expected = prune_nm(evaluate(proto, x=x), 2, 4, axis=0)
    assert_pruned(tmp_path, proto, {"w": np.where(expected == 0, 0, weights)})
    np.testing.assert_array_equal(evaluate(tmp_path / "pruned.onnx", x=x), expected)


@pytest.mark.parametrize("flaw", [{"zero_after": 100}, {"scale": 0}], ids=str)
def test_weights_stay_dense_if_a_stored_zero_would_not_reach_the_product_as_zero(tmp_path, flaw):
    assert "zero point" in reasons(tmp_path, fake_quantised(random_weights(16, 12), **flaw))["w"]


def test_a_tensor_with_two_zero_points_stays_dense(tmp_path):
    nodes = [node("MatMulInteger", "x q xz one", "a"), node("MatMulInteger", "x q xz two")]
    tensors = {"q": integers(np.uint8, 12, 12), "one": np.uint8(1), "two": np.uint8(2)}
    assert "disagree" in reasons(tmp_path, model(nodes, tensors | ACTIVATIONS, {"x": BYTES}))["q"]


def test_a_zero_point_that_is_not_constant_is_a_reason_to_skip(tmp_path):
    inputs = {"x": BYTES, "z": np.uint8(0)}
    proto = model([node("MatMulInteger", "x q xz z")], {"q": integers(np.uint8, 12, 12)} | ACTIVATIONS, inputs)
    assert "zero point is not a constant" in reasons(tmp_path, proto)["q"]


def test_a_zero_point_that_the_weights_cannot_hold_leaves_them_dense(tmp_path):
    tensors = {"q": integers(np.int8, 12, 12), "z": np.uint8(200)} | ACTIVATIONS
    assert "zero point" in reasons(tmp_path, model([node("MatMulInteger", "x q xz z")], tensors, {"x": BYTES}))["q"]
