"""On a microcontroller, a quantised ONNX model computes in integers, and each result is within one level."""

import mutations
import numpy as np
import onnx
import pytest
from harness import refusal, spc
from microcontrollers import Firmware
from networks import Network
from onnx import helper, numpy_helper
from onnx_models import save
from onnxruntime import quantization
from test_runtime_quantiser import branches, quantised
from whole_model import compile_model, runtime_outputs, with_unsigned_bytes

f32 = np.float32


class Quantised(Network):
    """A network whose inputs and outputs are levels."""

    def levels(self, *shape, dtype, size=4.0, zero_point=None):
        """A new input, dequantised to about this size."""
        limits = np.iinfo(dtype)
        x = self.input(f"x{len(self.feeds)}", self.random.integers(limits.min, limits.max + 1, shape, dtype))
        zero_point = (limits.min + limits.max) // 2 + 7 if zero_point is None else zero_point
        return self.add("DequantizeLinear", x, f32(2 * size / (limits.max - limits.min)), dtype(zero_point))

    def weights(self, *shape, dtype, axis=0):
        greatest = np.iinfo(dtype).max
        scales = f32(self.random.uniform(0.5, 1.5, shape[axis]) * np.sqrt(shape[axis] / np.prod(shape)) / greatest)
        levels = self.random.integers(-greatest, greatest + 1, shape, dtype)
        return self.add("DequantizeLinear", levels, scales, axis=axis)

    def rounded(self, values, dtype):
        """The model that rounds each value, by a scale that leaves a few of its elements beyond the levels."""
        limits = np.iinfo(dtype)
        for name, reals in runtime_outputs(self.model(values, onnx.TensorProto.FLOAT), self.feeds).items():
            low, high = min(0, 0.95 * reals.min()), 1 if name.endswith("softmax") else max(0, 0.95 * reals.max())
            scale = f32((high - low) / (limits.max - limits.min))
            values[name] = self.add("QuantizeLinear", values[name], scale, dtype(round(limits.min - low / scale)))
        return self.model(values, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def model(self, values, element):
        nodes = self.nodes + [helper.make_node("Identity", [value], [name]) for name, value in values.items()]
        inputs = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
            for name, x in self.feeds.items()
        ]
        outputs = [helper.make_tensor_value_info(name, element, None) for name in values]
        graph = helper.make_graph(nodes, "quantised", inputs, outputs, self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10)


def layers(net, dtype):
    x = net.levels(1, 6, 7, 6, dtype=dtype)

    def conv(outputs=5, weights=np.int8, groups=1):
        filters = net.weights(outputs, 6 // groups, 3, 3, dtype=weights)
        return net.add("Conv", x, filters, net.normal(outputs), pads=[1] * 4, group=groups)

    statistics = [*net.normal(3, 5), f32(net.random.uniform(0.5, 2, 5))]
    sums, rows = conv(), net.levels(2, 5, 12, dtype=dtype)
    return {
        "conv": conv(),
        "wide_weights": net.add("Relu", conv(weights=np.int16)),
        "depthwise": net.relu6(conv(6, groups=6)),
        "normalised": net.add(
            "Mul", net.relu6(net.add("BatchNormalization", conv(), *statistics)), net.normal(5, 1, 1)
        ),
        "residual": net.add("Relu", net.add("Add", conv(6), x)),
        "swish": net.add("Mul", sums, net.add("Sigmoid", sums)),
        "hard_swish": net.add(
            "Mul", net.add("HardSwish", conv(weights=np.int16)), f32(net.random.uniform(1, 2, (5, 1, 1)))
        ),
        "leaky": net.add("PRelu", sums, net.normal(5, 1, 1)),
        "pooled": net.add("GlobalAveragePool", net.max_pool(net.add("Relu", sums))),
        "transposed": net.add("ConvTranspose", x, net.weights(6, 4, 3, 3, dtype=np.int8, axis=1), strides=[2, 2]),
        "softmax": net.add("Softmax", net.add("MatMul", rows, net.weights(12, 9, dtype=np.int8, axis=1))),
        "from_the_left": net.add("MatMul", net.weights(4, 5, dtype=np.int8), rows),
        "both_vary": net.add("MatMul", rows, net.levels(2, 12, 3, dtype=dtype)),
    }


def functions(net, dtype):
    x = net.levels(4, 300, dtype=dtype, size=9)
    values = {kind: net.add(kind, x) for kind in ("Sigmoid", "Tanh", "HardSwish", "Gelu", "Elu", "Softplus", "Abs")}
    return values | {
        "leaky": net.add("LeakyRelu", x, alpha=0.1),
        "root": net.add("Sqrt", net.add("Add", x, f32(10))),
        "softmax": net.add("Softmax", x),
        "short_softmax": net.add("Softmax", x, axis=0),
        "log_softmax": net.add("LogSoftmax", x, axis=0),
        "log_of_sum": net.add("ReduceLogSumExp", x, np.int64([0])),
        "unit_length": net.add("LpNormalization", net.add("Relu", net.levels(60, 3, dtype=dtype))),
        "layer_norm": net.layer_norm(net.levels(6, 40, dtype=dtype), 40),
        "tiny_layer_norm": net.layer_norm(net.levels(6, 9, dtype=dtype, size=0.004), 9),
    }


def arithmetic(net, dtype):
    a, b = net.levels(1, 4, 9, 8, dtype=dtype), net.levels(1, 4, 9, 8, dtype=dtype, size=1.3, zero_point=0)
    gate = net.levels(1, 4, 1, 1, dtype=np.uint8, zero_point=0)
    values = {kind: net.add(kind, a, b) for kind in ("Add", "Sub", "Mul", "Max", "Min")}
    return values | {
        "rescaled": a,
        "gated": net.add("Add", net.add("Mul", a, gate), b),
        "shifted": net.add("Sub", net.normal(9, 8), net.add("Div", a, net.normal(4, 1, 1) + 3)),
        "joined": net.add("Concat", a, net.add("Relu", b), net.normal(1, 2, 9, 8), axis=1),
        "joined_first": net.add("Neg", net.add("Concat", a, b, axis=2)),
        "padded": net.add("Mul", net.add("Pad", a, np.int64([0, 0, 1, 0, 0, 0, 0, 2]), f32(0.7)), f32(1.1)),
        "averaged": net.add("AveragePool", a, kernel_shape=[3, 2], strides=[2, 2], pads=[1] * 4),
        "summed": net.add("ReduceSum", net.add("Mul", a, b), np.int64([2])),
        "chosen": net.add("Where", net.normal(9, 8) > 0, a, b),
        "resized": net.add("Resize", a, "", f32([1, 1, 2, 1.5]), mode="linear"),
    }


def lengths(net, dtype):
    """The rows of `x` are of all sizes, and the first is all zeros."""
    x = net.levels(40, 7, dtype=dtype, zero_point=0)
    net.feeds["x0"] >>= np.arange(40, dtype=dtype)[:, None] % 16
    net.feeds["x0"][0] = 0
    mean_square = net.add("ReduceMean", net.add("Mul", x, x), np.int64([1]))
    return {
        "short": net.add("ReduceL2", x, np.int64([1])),
        "long": net.add("ReduceL2", net.levels(20, 300, dtype=dtype), np.int64([1])),
        "with_epsilon": net.add("Sqrt", net.add("Add", mean_square, f32(1e-3))),
        "with_tiny_epsilon": net.add("Sqrt", net.add("Add", mean_square, f32(1e-12))),
    }


def choices(net, dtype):
    x, y = net.levels(6, 50, dtype=dtype, zero_point=3), net.levels(6, 50, dtype=np.int8)
    # Some elements are 0, and so equal to a bound.
    net.feeds["x0"][:, :5] = 3
    conditions = {
        kind: net.add(kind, x, f32(0)) for kind in ("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal")
    }
    conditions |= {
        "by_column": net.add("Greater", x, net.normal(50)),
        "large": net.add("Greater", net.add("Abs", net.add("Sub", x, f32(1))), f32(1.5)),
        "both": net.add("And", net.add("Not", conditions["Less"]), net.add("Less", y, f32(0.3))),
    }
    values = {name: net.add("Where", condition, x, y) for name, condition in conditions.items()}
    return values | {"zeroed": net.add("Mul", y, net.add("Cast", conditions["Greater"], to=onnx.TensorProto.FLOAT))}


def run(folder, feeds):
    np.savez(folder.parent / "in.npz", **feeds)
    spc("run", folder, "--input", folder.parent / "in.npz", "-o", folder.parent / "out.npz")
    return dict(np.load(folder.parent / "out.npz"))


def distances(found, expected):
    assert {name: (x.dtype, x.shape) for name, x in found.items()} == {
        name: (x.dtype, x.shape) for name, x in expected.items()
    }
    return {name: np.abs(found[name].astype(np.int64) - right) for name, right in expected.items()}


@pytest.mark.parametrize("values", [layers, functions, arithmetic, lengths, choices])
@pytest.mark.parametrize(("operands", "results"), [(np.int8, np.uint8), (np.uint16, np.int8), (np.int16, np.int16)])
def test_each_result_is_within_a_level(values, operands, results, tmp_path):
    net = Quantised()
    source = save(tmp_path, net.rounded(values(net, operands), results))
    folder = compile_model(source, tmp_path / "build", "rvv", "--cpu", "zve32x")
    for name, distance in distances(run(folder, net.feeds), runtime_outputs(source, net.feeds)).items():
        assert distance.max() <= 1 and distance.mean() < 0.2, name
    spc("verify", folder, source)


@pytest.mark.parametrize("gain", [1e-9, 2**-7, 0.5, 1, 3, 1e4, 1e9])
def test_ties_and_extreme_scales_stay_within_a_level(gain, tmp_path):
    net = Quantised()
    x = net.add("DequantizeLinear", net.input("x", np.arange(-128, 128, dtype=np.int8).reshape(128, 2)), f32(0.25))
    sums = net.add("MatMul", x, net.add("DequantizeLinear", np.int8([[1, -127, 1], [-1, 127, 64]]), f32(2)))
    values = {
        "same": x,
        "sums": sums,
        "biased": net.add("Add", sums, f32([0.5, 1e6, -3])),
        "twice": net.add("Add", x, x),
    }
    levels = {name: net.add("QuantizeLinear", y, f32(0.5 / gain), np.int8(-3)) for name, y in values.items()}
    source = save(tmp_path, net.model(levels, onnx.TensorProto.INT8))
    folder = compile_model(source, tmp_path / "build", "rvv", "--cpu", "zve32x")
    for name, distance in distances(run(folder, net.feeds), runtime_outputs(source, net.feeds)).items():
        assert distance.max() <= 1, name


def check_saturating(net, values, scales, results, tmp_path):
    """Rounds each value by each scale. Many elements may be far beyond the levels."""
    levels = {
        f"{name}{index}": net.add("QuantizeLinear", value, f32(scale), results(5))
        for name, value in values.items()
        for index, scale in enumerate(scales)
    }
    source = save(tmp_path, net.model(levels, helper.np_dtype_to_tensor_dtype(np.dtype(results))))
    folder = compile_model(source, tmp_path / "build", "mcu")
    for name, distance in distances(run(folder, net.feeds), runtime_outputs(source, net.feeds)).items():
        assert distance.max() <= 1 and distance.mean() < 0.2, name
    spc("verify", folder, source)


@pytest.mark.parametrize(("operands", "results"), [(np.int8, np.int8), (np.uint16, np.uint8), (np.int16, np.int16)])
def test_a_quotient_is_within_a_level_for_divisors_of_any_size(operands, results, tmp_path):
    net = Quantised()
    a, b = net.levels(64, 40, dtype=operands, zero_point=9), net.levels(64, 1, dtype=operands, size=3, zero_point=2)
    net.feeds["x0"] >>= np.arange(40, dtype=operands) % 16
    net.feeds["x1"][:5, 0] = range(5)
    # ONNX gives 0 / 0 no level.
    net.feeds["x0"][2][net.feeds["x0"][2] == 9] = 10
    check_saturating(net, {"quotient": net.add("Div", a, b)}, [1e-9, 2e-4, 0.03, 1e5], results, tmp_path)


@pytest.mark.parametrize(
    ("kinds", "results", "scale"), [("Floor Reciprocal Log Sqrt", np.int8, 0.07), ("Exp Sin", np.int16, 5e-4)]
)
def test_steep_functions_are_within_a_level_for_all_16_bits(kinds, results, scale, tmp_path):
    net = Quantised()
    x = net.input("x", np.arange(-(2**15), 2**15, dtype=np.int16))
    x = net.add("DequantizeLinear", x, f32(1e-3), np.int16(-7))
    # This sine is too fast for lines, so it takes a table of all its values.
    arguments = {"Log": net.add("Mul", x, x), "Sqrt": net.add("Abs", x), "Sin": net.add("Mul", x, f32(64))}
    values = {kind: net.add(kind, arguments.get(kind, x)) for kind in kinds.split()}
    check_saturating(net, values, [scale], results, tmp_path)


def with_integer_ends(source, feeds):
    """The model without the conversions at its ends, and its inputs."""
    proto = onnx.load(source)
    graph, constants = proto.graph, {tensor.name: tensor for tensor in proto.graph.initializer}
    first = next(node for node in graph.node if node.input[0] == "x")
    scale, zero_point = (numpy_helper.to_array(constants[name]) for name in first.input[1:])
    limits = np.iinfo(zero_point.dtype)
    levels = np.clip(np.round(feeds["x"] / scale) + zero_point, limits.min, limits.max).astype(zero_point.dtype)
    producers = {node.output[0]: node for node in graph.node}
    del graph.value_info[:]
    for port in [*graph.input, *graph.output]:
        # Each output is an Identity of what the last DequantizeLinear gives.
        node = first if port.name == "x" else producers[producers[port.name].input[0]]
        port.type.tensor_type.elem_type = constants[node.input[2]].data_type
        port.name = node.output[0] if node is first else node.input[0]
    graph.node.remove(first)
    return proto, {first.output[0]: levels}


@pytest.mark.parametrize("form", ["QDQ", "QOperator"])
@pytest.mark.parametrize("kind", ["QInt8", "QUInt8"])
def test_what_onnx_runtime_quantises_needs_no_floats(form, kind, tmp_path):
    source, samples = quantised(
        tmp_path, branches, form, activation_type=quantization.QuantType[kind], per_channel=True
    )
    proto, feeds = with_integer_ends(source, samples[0])
    folder = compile_model(save(tmp_path, proto), tmp_path / "build", "mcu")
    firmware = Firmware(folder, "rv32imc")
    assert not firmware.has_floats()
    unsigned, unsigned_feeds = with_integer_ends(save(tmp_path, with_unsigned_bytes(source), "u8.onnx"), samples[0])
    expected = runtime_outputs(unsigned, unsigned_feeds)
    if kind == "QInt8":
        expected = {name: (levels ^ 128).view(np.int8) for name, levels in expected.items()}
    # A level that differs may move later ones, so only `verify` can hold each step to one level.
    distance = np.concatenate([*distances(firmware.run([feeds])[0], expected).values()], axis=None)
    assert distance.max() <= 2 and distance.mean() < 0.1
    spc("verify", folder, tmp_path / "model.onnx")


def test_only_the_float_parts_of_a_model_stay_float(tmp_path):
    net = Quantised()
    levels = net.add("QuantizeLinear", net.input("x", net.normal(4, 8)), f32(0.02), np.int8(0))
    for weights in (
        net.weights(8, 8, dtype=np.int8, axis=1),
        net.normal(8, 8),
        net.weights(8, 8, dtype=np.int16, axis=1),
    ):
        y = net.add("MatMul", net.add("DequantizeLinear", levels, f32(0.02), np.int8(0)), weights)
        levels = net.add("QuantizeLinear", y, f32(0.02), np.int8(0))
    source = save(tmp_path, net.model({"y": y}, onnx.TensorProto.FLOAT))
    folder = tmp_path / "build"
    graph = spc("compile", "--whole-model", "--target", "mcu", source, "-o", folder, "--dump", "shrink").stdout.decode()
    assert [line.split()[1][:3] for line in graph.splitlines() if "= matmul" in line] == ["i32", "f32", "i32", "i32"]
    np.testing.assert_allclose(run(folder, net.feeds)["y"], runtime_outputs(source, net.feeds)["y"], atol=0.03)
    spc("verify", folder, source)


@pytest.mark.parametrize("culprit", ["MatMul", "Pow", "CumSum"])
def test_a_model_with_integer_ends_that_needs_floats_is_refused_by_name(culprit, tmp_path):
    net = Quantised()
    x = net.levels(4, 8, dtype=np.int16)
    others = {"MatMul": [net.normal(8, 8)], "Pow": [net.levels(4, 8, dtype=np.int8)], "CumSum": [np.int64(1)]}[culprit]
    y = net.add("PRelu", net.add(culprit, x, *others), net.normal(8))
    y = net.add("QuantizeLinear", y, f32(0.1), np.int8(0))
    source = save(tmp_path, net.model({"y": y}, onnx.TensorProto.INT8))
    message = refusal("compile", "--whole-model", "--target", "mcu", source, "-o", tmp_path / "build")
    assert f"{culprit} `" in message and "integers" in message and "no --integer-io" in message


def test_verify_finds_a_wrong_constant_or_source(tmp_path):
    net = Quantised()
    x = net.levels(1, 8, 6, 6, dtype=np.int8)
    y = net.add("Conv", x, net.weights(8, 8, 3, 3, dtype=np.int8), net.normal(8), pads=[1] * 4)
    proto = net.rounded({"y": y}, np.int8)
    source, random = save(tmp_path, proto), np.random.default_rng(0)
    for trial in range(4):
        folder = compile_model(source, tmp_path / f"build{trial}", "rvv", "--cpu", "zve32x")
        mutations.change_constant(folder, random)
        spc("verify", folder, source, status=1)
    folder = compile_model(source, tmp_path / "build", "rvv", "--cpu", "zve32x")
    # This moves each result by a third of a level at most, which only the exact witness can tell.
    scale = next(tensor for tensor in proto.graph.initializer if tensor.name.startswith("quantizelinear"))
    scale.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(scale) * f32(1.002), scale.name))
    spc("verify", folder, save(tmp_path, proto, "other.onnx"), status=1)
