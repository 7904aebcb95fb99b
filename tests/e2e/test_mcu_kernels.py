"""The sums of `--target mcu` are exact on every kind of core, for any geometry, mask and weights."""

from dataclasses import dataclass

import numpy as np
import pytest
from harness import prune_nm, spc
from microcontrollers import Firmware
from onnx_models import model, node, save

CORES = ["rv32imc", "cortex-m4", "cortex-m0"]
MASKS = ["dense", "2:4", "half", "sparse", "empty"]
DENSITIES = {"dense": 1, "half": 0.5, "quarter": 0.25, "sparse": 0.04, "empty": 0.002}


@dataclass
class Layer:
    """A ConvInteger. Its x comes with its channels last, as in a .tflite file, unless it is `planar`."""

    channels: int
    outputs: int
    image: tuple = (1, 1)
    kernel: tuple = (1, 1)
    strides: tuple = (1, 1)
    dilations: tuple = (1, 1)
    pads: tuple = (0, 0, 0, 0)
    groups: int = 1
    mask: str = "dense"
    batch: int = 1
    planar: bool = False
    unsigned: bool = False
    # Weights of "bytes" are i8, and those of "nine bits" u8 with a zero point. Others are all of the largest sizes.
    sizes: str = "bytes"

    def weights(self, random):
        shape = (self.outputs, self.channels // self.groups, *self.kernel)
        weights = np.clip(np.round(random.normal(0, 50, shape)), -127, 127).astype(np.int64)
        if self.sizes == "extreme":
            weights[:] = np.resize([127, -127], self.outputs)[:, None, None, None]
        elif self.sizes == "-128":
            weights[:] = -128
        elif self.sizes == "-128 and -127":
            rows = weights.transpose(0, 2, 3, 1)
            rows[:] = np.resize([-128, -127], rows.shape)
        elif self.sizes == "nine bits":
            weights = random.integers(-250, 6, shape)
        if self.mask == "2:4":
            return prune_nm(weights, 2, 4, axis=1)
        return weights * (random.random(shape) < DENSITIES[self.mask])

    def sums(self, x, weights, zero_point):
        top, left, bottom, right = self.pads
        x = (x if self.planar else x.transpose(0, 3, 1, 2)).astype(np.int64) - zero_point
        x = np.pad(x, [(0, 0), (0, 0), (top, bottom), (left, right)])
        reach = [(length - 1) * step + 1 for length, step in zip(self.kernel, self.dilations, strict=True)]
        windows = np.lib.stride_tricks.sliding_window_view(x, reach, axis=(2, 3))
        windows = windows[:, :, :: self.strides[0], :: self.strides[1], :: self.dilations[0], :: self.dilations[1]]
        windows = windows.reshape(self.batch, self.groups, -1, *windows.shape[2:])
        sums = np.einsum("ngchwij,gocij->ngohw", windows, weights.reshape(self.groups, -1, *weights.shape[1:]))
        return sums.reshape(self.batch, self.outputs, *sums.shape[3:]).astype(np.int32)


def check(folder, layers):
    """Compiles the layers side by side as one model, and runs it on random bytes and on the extreme ones."""
    random = np.random.default_rng(0)
    nodes, tensors, samples, expected = [], {}, [{}, {}, {}], [{}, {}, {}]
    for index, layer in enumerate(layers):
        byte = np.iinfo(np.uint8 if layer.unsigned else np.int8)
        weights, zero_point = layer.weights(random), random.integers(byte.min, byte.max + 1)
        stored, offset = (np.uint8, 250) if layer.sizes == "nine bits" else (np.int8, 0)
        tensors |= {f"w{index}": (weights + offset).astype(stored), f"v{index}": stored(offset)}
        tensors[f"z{index}"] = byte.dtype.type(zero_point)
        nodes.append(node("Transpose", f"x{index}", f"t{index}", perm=[0, 1, 2, 3] if layer.planar else [0, 3, 1, 2]))
        window = dict(strides=layer.strides, dilations=layer.dilations, pads=layer.pads, group=layer.groups)
        nodes.append(node("ConvInteger", f"t{index} w{index} z{index} v{index}", f"y{index}", **window))
        shape = [layer.batch, *layer.image]
        shape.insert(1 if layer.planar else 3, layer.channels)
        inputs = [random.integers(byte.min, byte.max + 1, shape), np.full(shape, byte.min), np.full(shape, byte.max)]
        for sample, outputs, x in zip(samples, expected, inputs, strict=True):
            sample[f"x{index}"] = x.astype(byte.dtype)
            outputs[f"y{index}"] = layer.sums(x, weights, zero_point)

    source = save(folder, model(nodes, tensors, samples[0], expected[0]))
    shapes = [f"--shape={name}={'x'.join(map(str, x.shape))}" for name, x in samples[0].items()]
    spc("compile", "--whole-model", "--target", "mcu", *shapes, source, "-o", folder / "build")
    for core in CORES:
        firmware = Firmware(folder / "build", core, "-Wall -Wextra -Werror")
        assert not firmware.has_floats()
        for found, outputs in zip(firmware.run(samples), expected, strict=True):
            for layer, name in zip(layers, outputs, strict=True):
                assert np.array_equal(found[name], outputs[name]), (core, layer)
    spc("verify", folder / "build", source)


def test_every_width_of_a_strip_in_every_form(tmp_path):
    widths = [2, 3, 6, 7, 10, 11, 14, 16, 17, 37]
    check(tmp_path, [Layer(72, 9, (1, width), mask=MASKS[index % 4]) for index, width in enumerate(widths)])


def test_one_position_in_every_form(tmp_path):
    shapes = [(8, 3), (700, 37), (129, 70)]
    layers = [Layer(*shape, mask=mask, unsigned=shape[1] == 3) for shape in shapes for mask in MASKS]
    check(tmp_path, [*layers, Layer(12, 6, groups=3), Layer(5, 4, (3, 3), (3, 3)), Layer(9, 5, batch=3)])


def test_no_lane_overflows_with_the_largest_weights(tmp_path):
    layers = [
        Layer(channels, 4, image, kernel, groups=groups, mask=mask, sizes=sizes, unsigned=sizes == "nine bits")
        for sizes in ("extreme", "-128", "-128 and -127", "nine bits")
        for channels, image, kernel, groups, mask in [
            (256, (4, 4), (1, 1), 1, "dense"),
            (1100, (2, 8), (1, 1), 1, "2:4"),
            (1100, (1, 1), (1, 1), 1, "2:4"),
            (40, (1, 1), (1, 1), 1, "dense"),
            (4, (6, 6), (3, 3), 4, "dense"),
            (1, (20, 21), (19, 19), 1, "dense"),
        ]
    ]
    check(tmp_path, layers)


def test_lines_that_divide_into_runs(tmp_path):
    """Those have a stager for each shape, in which the columns of a sparse layer's taps overlap."""
    layers = [
        Layer(channels, 10, (5, width), kernel, strides, dilations, pads, mask=mask, unsigned=channels == 3)
        for mask in ("2:4", "quarter")
        for channels, width, kernel, strides, dilations, pads in [
            (16, 16, (3, 3), (1, 1), (1, 1), (1, 1, 1, 1)),
            (128, 8, (3, 3), (1, 1), (1, 1), (1, 1, 1, 1)),
            (8, 28, (3, 3), (2, 2), (1, 1), (0, 0, 1, 1)),
            (32, 32, (3, 3), (2, 2), (1, 1), (0, 0, 1, 1)),
            (3, 24, (2, 7), (1, 3), (1, 1), (0, 3, 0, 2)),
            (20, 16, (1, 5), (1, 1), (1, 2), (0, 4, 0, 4)),
        ]
    ]
    check(tmp_path, layers)
    assert (tmp_path / "build/model.c").read_text().count(".multiply = multiply_overlapping") >= 3


def random_window(random, channels, outputs, groups):
    kernel, strides = random.integers(1, 6, 2).tolist(), random.choice([1, 1, 2, 3], 2).tolist()
    dilations = random.choice([1, 1, 1, 2], 2).tolist()
    image = [(length - 1) * step + int(random.integers(1, 14)) for length, step in zip(kernel, dilations, strict=True)]
    pads = (random.integers(0, 4, 4) * (random.random() < 0.7)).tolist()
    layer = Layer(channels, outputs, image, kernel, strides, dilations, pads, groups, random.choice(MASKS[:4]))
    layer.planar, layer.unsigned = random.random(2) < 0.25
    layer.batch = int(random.choice([1, 1, 2]))
    return layer


@pytest.mark.parametrize("seed", range(2))
def test_random_convolutions(tmp_path, seed):
    random = np.random.default_rng(seed)
    shapes = [(1, 8, 1), (3, 5, 1), (16, 12, 1), (40, 10, 1), (12, 6, 3), (3, 6, 3)] * 3
    check(tmp_path, [random_window(random, *shape) for shape in shapes])


@pytest.mark.parametrize("seed", range(2))
def test_random_depthwise_layers(tmp_path, seed):
    random = np.random.default_rng(seed)
    layers = [
        random_window(random, channels, outputs, channels) for channels, outputs in [(2, 6), (5, 5), (16, 16)] * 5
    ]
    tall = Layer(6, 6, (40, 1), (5, 1), pads=(2, 0, 2, 0), groups=6)
    check(tmp_path, [*layers, tall, Layer(8, 8, (30, 31), (3, 3), pads=(1, 1, 1, 1), groups=8)])
