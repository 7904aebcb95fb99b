"""Each TFLite operator gives the results of LiteRT's reference kernels: the very bits, where those are integers."""

import numpy as np
import pytest
from harness import spc
from tflite_checks import assert_same_as_litert
from tflite_models import (
    CASES,
    MORE_CASES,
    NETWORKS,
    Builder,
    pack,
    random_inputs,
    unpack,
    write,
)

ALL_CASES = CASES | MORE_CASES
EVERY_LEVEL = np.arange(-128, 128, dtype=np.int8)


class AfterPools(Builder):
    """Its images have passed a pool that changes nothing, so spc has them with their channels first."""

    def input(self, *shape, **options):
        x = super().input(*shape, **options)
        return self.pool("MAX", x, 1) if len(shape) == 4 else x


def finished(net, outputs, folder):
    path = folder / "model.tflite"
    path.write_bytes(net.finish(*outputs) if isinstance(outputs, list) else net.finish(outputs))
    return path


@pytest.mark.parametrize("name", ALL_CASES)
def test_operator(tmp_path, name):
    for net in (Builder(), AfterPools(seed=1), AfterPools(int8=False)):
        assert_same_as_litert(finished(net, ALL_CASES[name](net), tmp_path), tmp_path)


@pytest.mark.parametrize("int8", [True, False])
@pytest.mark.parametrize("name", NETWORKS)
def test_network(tmp_path, name, int8):
    assert_same_as_litert(write(name, tmp_path, int8), tmp_path)


def test_operators_on_floats_alone(tmp_path):
    net = AfterPools(int8=False)
    x = net.input(1, 3, 4, 5)
    positive = net.add("ABS", x)
    outputs = [net.add(kind, x) for kind in ("NEG", "SQUARE", "FLOOR", "ROUND", "SIN", "COS")]
    outputs += [net.add(kind, positive) for kind in ("LOG", "SQRT", "RSQRT")]
    outputs += [net.add("POW", positive, x), net.add("DIV", x, net.normal(5), activation="relu6")]
    outputs += [net.add("REDUCE_PROD", x, [1], keepDims=False), net.add("CAST", x, dtype="i4")]
    assert_same_as_litert(finished(net, outputs, tmp_path), tmp_path)


def simple_levels(random):
    """Scales in small ratios put many results exactly between two levels, where roundings differ."""
    return random.integers(1, 30) / 255, int(random.integers(-100, 100))


FUNCTIONS = {
    **{kind: {} for kind in ("RELU", "RELU6", "RELU_N1_TO_1", "RELU_0_TO_1", "ABS", "HARD_SWISH", "ELU", "EXP")},
    **{kind: {} for kind in ("LOGISTIC", "TANH")},
    "LEAKY_RELU": {"alpha": 0.3},
    "GELU": {"approximate": False},
}


@pytest.mark.parametrize("kind", [*FUNCTIONS, "QUANTIZE", "RSQRT"])
def test_a_function_is_right_at_every_level_and_many_scales(tmp_path, kind):
    net, outputs = Builder(), []
    for _ in range(60):
        scale, zero = simple_levels(net.random)
        x = net.input(256, low=0.1, levels=(scale, -128 if kind == "RSQRT" else zero))
        levels = None if kind in ("LOGISTIC", "TANH") else simple_levels(net.random)
        if kind == "QUANTIZE":
            outputs.append(net.convert(x, "i1", levels))
        else:
            outputs.append(net.add(kind, x, levels=levels, **FUNCTIONS.get(kind, {})))
    path = finished(net, outputs, tmp_path)
    assert_same_as_litert(path, tmp_path, {x.name: EVERY_LEVEL for x in net.inputs})


def test_ends_of_floats_round_ties_away_from_zero(tmp_path):
    net = Builder(int8=False)
    levels = net.convert(net.input(256), "i1", (0.25, 3))
    path = finished(net, [levels, net.convert(levels, "f4")], tmp_path)
    assert_same_as_litert(path, tmp_path, {"input0": (EVERY_LEVEL + np.float32(0.5)) / 4})


def test_ends_of_unsigned_bytes(tmp_path):
    net = Builder()
    x = net.input(1, 6, 6, 4, levels=(0.02, 100))
    x.dtype = np.dtype("u1")
    y = net.conv(net.convert(x, "i1", (0.02, -28)), 8)
    assert_same_as_litert(finished(net, net.convert(y, "u1", (y.scale, y.zero + 128)), tmp_path), tmp_path)


UNSIGNED = ["conv_per_tensor", "depthwise_multiplied", "dense", "average_pool_same", "max_pool_same", "mean", "add"]


@pytest.mark.parametrize("name", [*UNSIGNED, "mul", "softmax", "logistic", "relu6", "pad", "concatenation"])
def test_an_old_model_of_unsigned_bytes(tmp_path, name):
    path = write(name, tmp_path)
    model = unpack(path)
    for tensor in model.subgraphs[0].tensors:
        if tensor.type == 9:
            tensor.type, tensor.quantization.zeroPoint = 3, tensor.quantization.zeroPoint + 128
            if tensor.buffer:
                model.buffers[tensor.buffer].data = model.buffers[tensor.buffer].data ^ 0x80
    path.write_bytes(pack(model))
    assert_same_as_litert(path, tmp_path)


def test_weights_of_16_bit_floats(tmp_path):
    net = Builder(int8=False)
    weights = net.constant(net.normal(8, 3, 3, 4))
    weights.data, weights.dtype = weights.data.astype("f2"), np.dtype("f2")
    y = net.add("CONV_2D", net.input(1, 5, 5, 4), net.convert(weights, "f4"), net.normal(8), strideH=1, strideW=1)
    path = finished(net, y, tmp_path)
    spc("prune", "--nm", "2:4", path, "-o", path)
    spc("inspect", "--require", "2:4", path)
    assert_same_as_litert(path, tmp_path)


@pytest.mark.parametrize("per_channel", [False, True])
def test_a_hybrid_layer_is_computed_in_floats(tmp_path, per_channel):
    net = Builder(int8=False)
    x = net.input(3, 16)
    weights, _ = Builder().parameters(x, (8, 16), per_channel=per_channel)
    path = finished(net, net.add("FULLY_CONNECTED", x, weights, None, activation=None), tmp_path)
    given = random_inputs(path)["input0"]
    np.save(tmp_path / "x.npy", given)
    spc("run", path, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    expected = given @ (weights.data * np.reshape(weights.scale, (-1, 1))).T
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), expected, atol=1e-5)


@pytest.mark.parametrize(
    "name", ["conv", "depthwise_multiplied", "transposed_conv", "space_to_batch", "bilinear", "nearest_corners"]
)
def test_lengths_that_the_converter_did_not_work_out(tmp_path, name):
    """After a shape that is computed, it writes 1 for each length, and marks that as unknown."""
    net = AfterPools()
    path = finished(net, ALL_CASES[name](net), tmp_path)
    model = unpack(path)
    graph = model.subgraphs[0]
    for operator in graph.operators:
        tensor = graph.tensors[operator.outputs[0]]
        tensor.shape, tensor.shapeSignature = [1] * 4, [-1] * 4
    path.write_bytes(pack(model))
    assert_same_as_litert(path, tmp_path)
