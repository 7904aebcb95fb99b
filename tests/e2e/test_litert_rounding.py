"""An int8 .tflite model gives the bits of LiteRT's reference kernels, at ties and at extreme scales too."""

import numpy as np
import pytest
import tflite_models
from harness import spc
from microcontrollers import Firmware
from whole_model import compile_model

EVERY_BYTE = np.arange(-128, 128, dtype=np.int8)


def outputs_of(source, inputs, folder):
    np.savez(folder / "in.npz", **inputs)
    spc("run", source, "--input", folder / "in.npz", "-o", folder / "out.npz")
    return dict(np.load(folder / "out.npz"))


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, right in expected.items():
        np.testing.assert_array_equal(found[name], right, name)


def check(recipe, folder, inputs=None, seed=0):
    path = tflite_models.write(recipe, folder, seed=seed)
    inputs = inputs or tflite_models.random_inputs(path, seed)
    expected = tflite_models.reference(path, inputs)
    assert_same(outputs_of(path, inputs, folder), expected)
    return path, inputs, expected


def layer(net, x, kind, multipliers, zero_point=3, activation=None, biases=None):
    """Each output has one of the multipliers. Its sums take every value near zero, and some far from it."""
    count, scales = len(multipliers), np.float32(multipliers)
    weights, bias = net.parameters(x, (count, 2) if kind == "FULLY_CONNECTED" else (count, 1, 1, 2))
    weights.scale, bias.scale = scales, scales * np.float32(x.scale)
    for row, multiplier in zip(weights.data.reshape(count, 2), multipliers, strict=True):
        row[:] = 1, np.clip(round(1 / multiplier), 1, 127)
    bias.data[:] = net.random.integers(-50, 50, count) if biases is None else biases
    options = {} if kind == "FULLY_CONNECTED" else tflite_models.window()
    return net.add(kind, x, weights, bias, levels=(x.scale, zero_point), activation=activation, **options)


def all_pairs():
    return np.stack(np.meshgrid(EVERY_BYTE, EVERY_BYTE), -1)


def layers(kind):
    def recipe(net):
        x = net.input(*((65536, 2) if kind == "FULLY_CONNECTED" else (1, 256, 256, 2)), levels=(0.5, -7))
        usual = 2 ** net.random.uniform(-11, -5, 6)
        return [
            layer(net, x, kind, usual),
            layer(net, x, kind, usual, -128, "relu"),
            layer(net, x, kind, [1 / 2, 1 / 4, 1 / 64, 3 / 256]),
            layer(net, x, kind, [1 / 8, 1 / 128], -20, "relu6"),
            layer(net, x, kind, [0.3, 0.7, 1, 1.5, 2, 37.3, 300, 0.01]),
            # Dead channels have tiny scales and huge biases, and one of these has a single step within its sums.
            layer(net, x, kind, [1e-11, 3e-8, 2**-25, 1e-7, 0.01], biases=[2**30, -(2**30), 2**24, -(10**9), 0]),
        ]

    return recipe


@pytest.mark.parametrize("kind", ["CONV_2D", "FULLY_CONNECTED"])
def test_a_layer_rounds_each_sum_as_litert_does(kind, tmp_path):
    x = all_pairs().reshape((-1, 2) if kind == "FULLY_CONNECTED" else (1, 256, 256, 2))
    check(layers(kind), tmp_path, {"input0": x})


def test_unsigned_bytes_round_as_signed_ones_do(tmp_path):
    """Older converters wrote those. The scales put many sums all but at a tie, so each bit of a multiplier counts."""

    def recipe(net):
        x = net.input(1, 256, 256, 2, levels=(3 / 255, -7))
        outputs = [layer(net, x, kind, [k / 255]) for kind in ("CONV_2D", "FULLY_CONNECTED") for k in (1, 7, 11, 13)]
        for y, operator in zip(outputs, net.operators, strict=True):
            y.scale = 6 * x.scale * float(operator.inputs[1].scale[0])
        return outputs

    model = tflite_models.unpack(tflite_models.build(recipe))
    for tensor in model.subgraphs[0].tensors:
        if tensor.type == tflite_models.TYPES["i1"]:
            tensor.type, tensor.quantization.zeroPoint = tflite_models.TYPES["u1"], tensor.quantization.zeroPoint + 128
            if tensor.buffer:
                model.buffers[tensor.buffer].data = model.buffers[tensor.buffer].data ^ 128
    path, inputs = tmp_path / "model.tflite", {"input0": all_pairs()[None].view(np.uint8)}
    path.write_bytes(tflite_models.pack(model))
    assert_same(outputs_of(path, inputs, tmp_path), tflite_models.reference(path, inputs))


def irregular_ties(net):
    """A multiple of 1/98 as an f64 is a tie for some sums and just misses one for others, so no line gives them all."""
    x = net.input(65536, 2, levels=(1, 0))
    outputs = [layer(net, x, "FULLY_CONNECTED", multipliers) for multipliers in ([1.0], [1.0, 0.37, 3.0])]
    for y, operator in zip(outputs, net.operators, strict=True):
        y.scale = 98
        operator.inputs[1].data[:, 1] = 97
    return outputs


def test_a_staircase_that_no_line_gives_is_exact_too(tmp_path):
    path, inputs, expected = check(irregular_ties, tmp_path, {"input0": all_pairs().reshape(-1, 2)})
    folder = compile_model(path, tmp_path / "build", "mcu")
    assert "gather" in spc("run", path, "--input", tmp_path / "in.npz", "--dump", "integers").stdout.decode()
    assert_same(outputs_of(folder, inputs, tmp_path), expected)


@pytest.mark.parametrize("scales", [(0.0371, 0.0519), (0.25, 0.25), (0.5, 0.125), (3 / 255, 2 / 255), (2, 1e-6)])
def test_each_pair_of_bytes_is_combined_as_litert_does(scales, tmp_path):
    def recipe(net):
        a, b = net.input(256, 256, levels=(scales[0], -5)), net.input(256, 256, levels=(scales[1], 11))
        results = [(sum(scales), 4, None), (2 * scales[0], 0, None), (0.71 * scales[0], -128, "relu")]
        results += [(scales[0] / 300, 0, None), (scales[0] * 900, 9, None)]
        outputs = [
            net.add(kind, a, b, levels=(scale, zero_point), activation=activation)
            for kind in ("ADD", "SUB")
            for scale, zero_point, activation in results
        ]
        product = scales[0] * scales[1]
        outputs += [net.add("MUL", a, b, levels=(product * gain, -3), activation=None) for gain in (64, 97.3, 0.4)]
        return [*outputs, net.add("SQUARED_DIFFERENCE", a, b, levels=(100 * scales[0] ** 2, -128))]

    check(recipe, tmp_path, {"input0": all_pairs()[..., 0], "input1": all_pairs()[..., 1]})


@pytest.mark.parametrize("scale", [1 / 8, 7 / 255])
def test_means_and_sums_break_their_ties_as_litert_does(scale, tmp_path):
    def recipe(net):
        x = net.input(2, 8, 6, 96, levels=(scale, 9))
        windows = [(2, "valid"), (3, "same"), ((4, 6), "same"), ((8, 6), "valid"), ((8, 7), "same")]
        outputs = [net.pool("AVERAGE", x, size, stride=1, padding=padding) for size, padding in windows]
        for axes in ([1, 2], [1], [3]):
            for kind, gain in [("MEAN", 1), ("MEAN", 1 / 3), ("MEAN", 0.008), ("SUM", 4), ("SUM", 6), ("SUM", 10)]:
                outputs.append(net.add(kind, x, axes, keepDims=False, levels=(gain * scale, -2)))
        changes = [("i1", 2, 0), ("i1", 1, -20), ("u1", 1, 137), ("u1", 0.4, 3), ("i1", 6, 1)]
        return outputs + [net.convert(x, dtype, (gain * scale, zero_point)) for dtype, gain, zero_point in changes]

    check(recipe, tmp_path)


def test_floats_are_quantised_with_ties_away_from_zero(tmp_path):
    def recipe(net):
        net.int8 = False
        return net.convert(net.input(3, 600), "i1", (0.25, 5))

    ties = np.float32(np.arange(-300, 300) / 8)
    check(recipe, tmp_path, {"input0": np.stack([ties, np.nextafter(ties, np.float32(0)), ties * np.float32(1.01)])})


@pytest.mark.parametrize("length", [1, 2, 12, 100, 500])
def test_a_softmax_is_exact(length, tmp_path):
    def recipe(net):
        x = net.input(60000 // length, length, levels=(1 / 16, 3))
        return [net.softmax(x, beta) for beta in (1.0, 0.013, 0.37, 2.9, 40.0, 1000.0)]

    check(recipe, tmp_path)


@pytest.mark.parametrize("core", ["rv32imc", "cortex-m4", "zve32x"])
def test_compiled_code_has_those_bits_and_no_floats(core, tmp_path):
    def recipe(net):
        x = net.input(1, 6, 6, 2, levels=(0.5, -7))
        odd = layer(net, x, "CONV_2D", [1e-11, 1 / 4, 1.5, 300, 0.01], biases=[2**30, 3, -3, 0, 9])
        halved = net.add("ADD", odd, net.pool("AVERAGE", odd, stride=1, padding="same"), levels=(1, 0), activation=None)
        return [odd, halved, net.dense(net.flatten(net.softmax(halved, 0.1)), 7)]

    path, inputs, expected = check(recipe, tmp_path)
    target = ["rvv", "--cpu", "zve32x"] if core == "zve32x" else ["mcu"]
    folder = compile_model(path, tmp_path / "build", *target)
    firmware = Firmware(folder, core)
    assert_same(firmware.run([inputs])[0], expected)
    assert not firmware.has_floats()
    spc("verify", folder, path)
