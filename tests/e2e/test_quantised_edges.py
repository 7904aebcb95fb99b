"""Quantised models at the edges: sums that fill an i32, tiny channels, odd samples, clipped levels and old opsets."""

import numpy as np
import onnx
import onnxruntime
import pytest
from calibration import distance, weights
from harness import prune_nm, random_weights, refusal, report, spc
from onnx import TensorProto, helper
from onnx_models import evaluate, model, node, save
from whole_model import Program, assert_close, assert_close_in_levels, compile_model, programs

# Eight bits lose about a hundredth on these small models.
QUANTISED_ERROR = 0.03
MATRIX = np.zeros((1, 1), np.float32)
IMAGE = np.zeros((1, 1, 1, 1), np.float32)


def shaped(proto, **shapes):
    """Declares the inputs' shapes. A name among the lengths is free."""
    for port in proto.graph.input:
        port.CopyFrom(helper.make_tensor_value_info(port.name, port.type.tensor_type.elem_type, shapes[port.name]))
    return proto


def quantize(folder, proto, samples, *options):
    """Returns the quantised model's file, and the report."""
    np.savez(folder / "fit.npz", **samples)
    output = folder / "quantised.onnx"
    found = report("quantize", save(folder, proto), "--calibration", folder / "fit.npz", "-o", output, *options)
    onnx.checker.check_model(output, full_check=True)
    return output, found


@pytest.mark.parametrize("form", ["Gemm", "MatMulInteger", "QGemm", "QLinearConv"])
def test_a_bias_is_added_to_sums_that_fill_an_i32(tmp_path, form):
    terms = 33_000
    x = np.full((1, terms), 255, np.uint8)
    bias = np.int32([1 << 21, -(1 << 21)])
    tensors = {"s": np.float32(1), "z": np.uint8(0), "w": np.full((terms, 2), 255, np.uint8), "b": bias}
    tensors |= {"t": np.float32(1 << 24), "h": np.float32(0.5), "half": np.float32(bias / 2)}
    expected = np.float64(terms * 255 * 255) + bias
    if form == "Gemm":
        nodes = [node("DequantizeLinear", inputs, inputs[0].upper()) for inputs in ("x s z", "w s z", "b s")]
        nodes.append(node("Gemm", "X W B"))
    elif form == "MatMulInteger":
        nodes = [node(form, "x w", "i"), node("Cast", "i", "c", to=1), node("Mul", "c h", "m"), node("Add", "m half")]
        expected /= 2
    elif form == "QGemm":
        nodes = [node(form, "x s z w s z b", domain="com.microsoft")]
    else:
        x, tensors["w"] = x[..., None], tensors["w"].T[..., None]
        nodes = [node(form, "x s z w s z t z b", "q"), node("DequantizeLinear", "q t z")]
        expected = np.round(expected / tensors["t"]) * tensors["t"]
    source = save(tmp_path, shaped(model(nodes, tensors, {"x": x}, {"y": np.float32(x)}), x=x.shape))
    machines = ["rv64-128", "rv32", "c", "native", "mse", "ime", "ime2"] if form == "Gemm" else ["rv64-256"]
    for name, program in programs(source, tmp_path, machines).items():
        # mse sums in f32, which rounds each of these many terms.
        tolerance = 1e-3 if name == "mse" else 1e-6
        np.testing.assert_allclose(program({"x": x})["y"].ravel(), expected, tolerance, err_msg=name)


@pytest.mark.parametrize("form", ["Conv", "Gemm", "Gemm with a row", "MatMul"])
def test_the_bias_of_a_channel_with_tiny_weights_fits_the_sums(tmp_path, form):
    w, bias, shape = weights(8, 8), random_weights(8), (8,)
    w[:, 3] *= 1e-8
    bias[3] = 4
    if form == "Conv":
        nodes, w, shape = [node("Conv", "x w b", "p")], w.T[..., None, None], (8, 3, 3)
    elif form == "MatMul":
        nodes = [node("MatMul", "x w", "m"), node("Add", "m b", "p")]
    else:
        nodes, bias = [node("Gemm", "x w b", "p")], bias if form == "Gemm" else bias[None]
    nodes += [node("Relu", "p", "r"), node("Conv" if form == "Conv" else "MatMul", "r v")]
    x = random_weights(64, *shape)
    proto = model(nodes, {"w": w, "b": bias, "v": weights(8, 8, seed=1).reshape(w.shape)}, {"x": x})
    output, _ = quantize(tmp_path, shaped(proto, x=["n", *shape]), {"x": x})
    # With its default options, ONNX Runtime rounds any bias to an i32.
    (found,) = onnxruntime.InferenceSession(output).run(None, {"x": x})
    assert distance(evaluate(proto, x=x), found) < QUANTISED_ERROR


@pytest.mark.parametrize("state", [0, 1])
def test_layers_on_a_state_that_never_moves_stay_float(tmp_path, state):
    nodes = [node("Gemm", "h u b", "g"), node("Tanh", "g", "t"), node("MatMul", "t v", "s")]
    nodes += [node("MatMul", "x w", "p"), node("Add", "p s")]
    tensors = {name: weights(16, 16, seed=seed) for seed, name in enumerate("uvw")} | {"b": weights(16) / 100}
    proto = model(nodes, tensors, {"x": MATRIX, "h": MATRIX})
    x = random_weights(64, 16)
    output, found = quantize(tmp_path, proto, {"x": x, "h": np.full_like(x, state)})
    assert any("2 of the layers stay float" in warning for warning in found["warnings"])
    live = {"x": x, "h": random_weights(64, 16, seed=1)}
    assert 0 < distance(evaluate(proto, **live), evaluate(output, **live)) < QUANTISED_ERROR


def test_samples_of_zeros_are_refused(tmp_path):
    np.savez(fit := tmp_path / "fit.npz", x=np.zeros((8, 16), np.float32))
    source = save(tmp_path, model([node("MatMul", "x w")], {"w": weights(16, 16)}))
    assert "range" in refusal("quantize", source, "--calibration", fit, "-o", tmp_path / "out.onnx")


@pytest.mark.parametrize(("gain_shape", "given"), [([], {}), ([], {"gain": np.float32(0.1)}), (["n", 16], {})])
def test_a_frozen_input_has_its_value_while_calibrating(tmp_path, gain_shape, given):
    inputs = {"x": MATRIX, "gain": MATRIX}
    proto = model([node("Mul", "x gain", "s"), node("MatMul", "s w")], {"w": weights(16, 16)}, inputs)
    source = save(tmp_path, shaped(proto, x=["n", 16], gain=gain_shape))
    x = random_weights(64, 16)
    np.savez(fit := tmp_path / "fit.npz", x=x, **given)
    options = ["--shape=n=4", "--constant=gain=2", "--quantize=i8", "--calibration", fit]
    (program,) = programs(source, tmp_path, ["rv64-256"], *options).values()
    assert 0 < distance(2 * x[:4] @ weights(16, 16), program({"x": x[:4]})["y"]) < QUANTISED_ERROR


def test_a_mask_of_infinities_is_a_sample(tmp_path):
    nodes = [node("MatMul", "x w", "p"), node("Add", "p mask", "s"), node("Softmax", "s")]
    proto = model(nodes, {"w": weights(16, 16)}, {"x": MATRIX, "mask": MATRIX})
    is_hidden = (random_weights(64, 16, seed=1) > 0.5) & (np.arange(16) > 0)
    samples = {"x": random_weights(64, 16), "mask": np.float32(np.where(is_hidden, -np.inf, 0))}
    output, found = quantize(tmp_path, proto, samples)
    assert 0 < found["accuracy"]["error"] < QUANTISED_ERROR
    assert distance(evaluate(proto, **samples), evaluate(output, **samples)) < QUANTISED_ERROR

    command = ["prune", "--nm=2:4", tmp_path / "model.onnx", "--calibration", tmp_path / "fit.npz", "-o", output]
    plain = report(*command, "--method=magnitude")["accuracy"]["error"]
    assert report(*command, "--method=magnitude", "--recover", "--recover-steps=60")["accuracy"]["error"] < plain

    np.savez(tmp_path / "fit.npz", x=samples["mask"], mask=samples["mask"])
    assert "found -inf, expected finite numbers" in refusal(*command)


@pytest.mark.parametrize("is_stored_real", [True, False])
@pytest.mark.parametrize("zero_point", [np.int8(0), np.uint8(8)])
def test_weights_with_clipped_levels_are_a_layer(tmp_path, is_stored_real, zero_point):
    """This is how Brevitas exports four bits."""
    dtype, scales = zero_point.dtype, np.linspace(0.2, 0.4, 8, dtype=np.float32)
    stored = random_weights(8, 16)
    levels = np.clip(np.round(stored / scales[:, None]), -8, 8)
    tensors = {"w": stored if is_stored_real else (levels + zero_point).astype(dtype), "s": scales}
    tensors |= {"z": np.full(8, zero_point), "low": dtype.type(int(zero_point) - 7), "high": zero_point + 7}
    tensors |= {"xs": np.float32(0.03), "xz": np.int8(0), "xlow": np.int8(-127), "xhigh": np.int8(127)}
    nodes = [node("QuantizeLinear", "w s z", "q", axis=0) if is_stored_real else node("Identity", "w", "q")]
    nodes += [node("Clip", "q low high", "c"), node("DequantizeLinear", "c s z", "W", axis=0)]
    nodes += [node("QuantizeLinear", "x xs xz", "xq"), node("Clip", "xq xlow xhigh", "xc")]
    nodes += [node("DequantizeLinear", "xc xs xz", "X"), node("Gemm", "X W", transB=1)]
    source, saved = save(tmp_path, shaped(model(nodes, tensors), x=[16, 16])), tmp_path / "saved.onnx"
    (program,) = programs(source, tmp_path, ["rv64-256"], "--nm=2:4", "--save-weights", saved).values()
    expected = prune_nm(np.float32(np.clip(levels, -7, 7) * scales[:, None]), 2, 4)
    np.testing.assert_allclose(evaluate(saved, x=3 * np.eye(16, dtype=np.float32)), 3 * expected.T, 1e-5)
    assert_close_in_levels(program, saved, [{"x": random_weights(16, 16)}], most=1e-4)


def cast(inputs, outputs, to):
    return node("Cast", inputs, outputs, to=to)


def in_type(to, operator, **attributes):
    return [cast("c", "a", to), node("Neg", "a", "n"), node(operator, "n", "b", **attributes), cast("b", "y", 1)]


PADS = [0, 0, 1, 2, 0, 0, 2, 1]
# Each case has its operator set, and nodes from the image c to y.
OLD_OPERATORS = {
    "Resize that shrinks": (10, [node("Resize", "c shrink", mode="nearest")]),
    "Resize both ways": (10, [node("Resize", "c mixed")]),
    "linear Resize": (10, [node("Resize", "c mixed", mode="linear")]),
    "Resize to sizes": (11, [node("Resize", "c none none sizes")]),
    "Upsample by an attribute": (7, [node("Upsample", "c", scales=[1.0, 1.0, 1.5, 2.0], mode="linear")]),
    "Upsample": (9, [node("Upsample", "c grow")]),
    "Pad of doubles": (7, in_type(TensorProto.DOUBLE, "Pad", pads=PADS, value=1.5)),
    "Pad": (10, [node("Pad", "c", pads=PADS, value=1.5)]),
    "Clip of halves": (7, in_type(TensorProto.FLOAT16, "Clip", min=-0.5, max=1.0)),
    "Dropout with a mask": (7, [node("Dropout", "c", "d m", ratio=0.3), node("Add", "d m")]),
    "Dropout with bools": (10, [node("Dropout", "c", "d m"), cast("m", "f", 1), node("Add", "d f")]),
    "Softmax": (12, [node("Softmax", "c", axis=2)]),
    "LogSoftmax": (7, [node("LogSoftmax", "c")]),
    "Slice": (9, [node("Slice", "c", starts=[1], ends=[-2], axes=[3])]),
    "Split": (11, [node("Split", "c", "rest y", axis=1, split=[1, 7])]),
    "ReduceSum": (12, [node("ReduceSum", "c", "r", axes=[2], keepdims=0), node("Unsqueeze", "r", axes=[0])]),
    "TopK": (9, [node("TopK", "c", "y places", k=3)]),
}


@pytest.mark.parametrize("case", OLD_OPERATORS)
def test_an_operator_keeps_its_meaning_when_the_opset_is_raised(tmp_path, case):
    opset, nodes = OLD_OPERATORS[case]
    tensors = {"w": weights(8, 8, 1, 1), "none": np.float32([]), "sizes": np.int64([4, 8, 7, 13])}
    scales = {"shrink": [0.6, 0.6], "mixed": [0.7, 1.7], "grow": [1.5, 2.5]}
    tensors |= {name: np.float32([1, 1, *pair]) for name, pair in scales.items()}
    proto = model([node("Conv", "x w", "c"), *nodes], tensors, {"x": IMAGE}, opset=opset)
    x = np.tanh(random_weights(4, 8, 10, 10))
    output, found = quantize(tmp_path, shaped(proto, x=x.shape), {"x": np.concatenate([x, -x, x[::-1] / 2])})
    assert distance(evaluate(proto, x=x), evaluate(output, x=x)) < QUANTISED_ERROR
    assert found["accuracy"]["error"] < QUANTISED_ERROR


def test_a_function_is_raised_with_its_model(tmp_path):
    proto = model([node("MatMul", "x w", "p"), node("Rectify", "p", domain="local")], {"w": weights(8, 8)}, opset=12)
    proto.functions.append(helper.make_function("local", "Rectify", "x", "y", [node("Relu", "x")], proto.opset_import))
    proto.opset_import.append(helper.make_opsetid("local", 1))
    x = random_weights(32, 8)
    output, _ = quantize(tmp_path, proto, {"x": x})
    assert distance(evaluate(proto, x=x), evaluate(output, x=x)) < QUANTISED_ERROR


@pytest.mark.parametrize(("declared", "remedy"), [([0, 16], "x=SIZEx16"), ([3, 0], "x=3xSIZE")])
def test_a_dimension_of_zero_is_named_and_can_be_set(tmp_path, declared, remedy):
    w, x = weights(16, 8), random_weights(3, 16)
    source = save(tmp_path, shaped(model([node("MatMul", "x w")], {"w": w}), x=declared))
    message = refusal("compile", "--whole-model", "--target=rvv", source, "-o", tmp_path / "out")
    assert "a dimension of `x` is 0" in message and f"--shape {remedy}" in message
    program = Program(compile_model(source, tmp_path / "out", "rvv", "--shape=x=3x16"), "rv64-256")
    assert_close(program({"x": x}), {"y": x @ w})
    np.save(tmp_path / "x.npy", x)
    spc("run", source, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert_close({"y": np.load(tmp_path / "y.npy")}, {"y": x @ w})
