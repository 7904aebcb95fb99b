"""Whole models in C, with each kind of vector that the code has a path for."""

import platform

import numpy as np
import onnx
import pytest
from harness import run
from networks import Network
from onnx.reference import ReferenceEvaluator
from whole_model import C_MACHINES, assert_close, compile_model, programs, runtime_outputs


def small_network():
    """It has a wide product, depthwise layers of both strides, and a narrow product with a short last group."""
    net = Network()
    x = net.add("Relu", net.conv(net.input("image", net.normal(1, 3, 11, 19)), 3, 10, 3))
    x = net.conv(net.conv(x, 10, 10, 3, groups=10), 10, 10, 3, stride=2, groups=10)
    return net.finish(logits=net.classifier(net.conv(x, 10, 38, 1), 38, 21))


def extreme_bytes():
    """Pairs of these products would overflow 16 bits."""
    net, rng = Network(), np.random.default_rng(0)
    weights = rng.choice(np.int8([-128, -127, 0, 1, 64, 127]), (37, 22))
    wide = net.input("wide", rng.choice(np.uint8([0, 254, 255]), (35, 37)))
    narrow = net.input("narrow", np.full((1, 37), 255, np.uint8))
    taps = rng.choice(np.int8([-128, 127]), (4, 1, 3, 3))
    image = net.input("image", rng.choice(np.uint8([0, 255]), (1, 4, 5, 7)))
    sums = [net.add("MatMulInteger", x, weights) for x in (wide, narrow)]
    return net.finish(y=sums[0], z=sums[1], w=net.add("ConvInteger", image, taps, group=4, pads=[1] * 4))


@pytest.mark.parametrize("machine", [name for name in C_MACHINES if "dot" not in name])
def test_floats_are_right(tmp_path, machine):
    model, feeds = small_network()
    onnx.save(model, tmp_path / "dense.onnx")
    options = "--nm=2:4", f"--save-weights={tmp_path}/pruned.onnx"
    program = programs(tmp_path / "dense.onnx", tmp_path, [machine], *options)[machine]
    assert_close(program(feeds), runtime_outputs(tmp_path / "pruned.onnx", feeds))


@pytest.mark.parametrize("machine", C_MACHINES)
def test_sums_of_bytes_are_exact(tmp_path, machine):
    model, feeds = extreme_bytes()
    onnx.save(model, tmp_path / "model.onnx")
    found = programs(tmp_path / "model.onnx", tmp_path, [machine])[machine](feeds)
    for own, right in zip(found.values(), ReferenceEvaluator(model).run(None, feeds), strict=True):
        np.testing.assert_array_equal(own, right)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it needs a compiler for x86")
@pytest.mark.parametrize(("network", "core"), [(small_network, "skylake-avx512"), (extreme_bytes, "cascadelake")])
def test_avx512_builds(tmp_path, network, core):
    onnx.save(network()[0], tmp_path / "model.onnx")
    folder = compile_model(tmp_path / "model.onnx", tmp_path / "out", "c", "--nm=2:4")
    run("cc", "-O1", f"-march={core}", "-Wall", "-Werror", "-c", folder / "model.c", "-o", tmp_path / "model.o")
    assert b"zmm" in run("objdump", "-d", tmp_path / "model.o").stdout
