"""`verify` fails every wrong whole model, and no right one."""

import copy
import shutil
import subprocess

import mutations
import networks
import numpy as np
import onnx
import pytest
from harness import FIXTURES, SPC, refusal, report, spc
from networks import Network
from onnx import numpy_helper
from random_graphs import random_case
from whole_model import compile_model, difference, quantise, runtime_outputs

TARGETS = ["rvv", "c", "mse", "ime"]
MOVED = 0.01


def pixel_network():
    """It takes raw pixels, and its biases keep half of its channels from firing on inputs from -1 to 1."""
    net = Network(1)
    x = net.input("image", np.zeros((1, 3, 7, 6), np.float32))
    x = net.add("Conv", x, net.normal(9, 3, 3, 3, deviation=0.004), net.normal(9, deviation=0.3), pads=[1] * 4)
    x = net.add("Mul", net.add("Relu", x), 1 + net.normal(9, 1, 1, deviation=0.1))
    x = net.add("Relu", net.add("Conv", x, net.normal(10, 9, 3, 3, deviation=0.15), net.normal(10, deviation=0.3)))
    x = net.add("Flatten", net.add("GlobalAveragePool", x))
    x = net.add("Relu", net.add("Gemm", x, net.normal(12, 10, deviation=0.4), net.normal(12, deviation=0.2), transB=1))
    return net.finish(y=net.add("Gemm", x, net.normal(5, 12, deviation=0.4), net.normal(5, deviation=0.1), transB=1))[0]


def images(count):
    random = np.random.default_rng(2)
    colours = random.uniform(0, 255, (count, 3, 1, 1))
    return np.float32(np.clip(colours + random.normal(0, 50, (count, 3, 7, 6)), 0, 255))


def saved(proto, path):
    onnx.save(proto, path)
    return path


def pixel_model(tmp_path, dtype):
    source = saved(pixel_network(), tmp_path / "float.onnx")
    if dtype == "f32":
        return source
    quantise(source, tmp_path / "int8.onnx", "QDQ", [{"image": image[None]} for image in images(16)])
    return tmp_path / "int8.onnx"


def failure(*arguments):
    return spc("verify", *arguments, status=1).stderr.decode()


def outputs_of(folder, image):
    """None if the code does not build, or does not end well."""
    x, y = folder.with_name("x.npy"), folder.with_name("y.npz")
    np.save(x, image[None])
    done = subprocess.run([SPC, "run", folder, "--input", x, "-o", y], capture_output=True)
    return dict(np.load(y)) if done.returncode == 0 else None


def with_initializer(proto, name, change):
    proto = copy.deepcopy(proto)
    (tensor,) = (each for each in proto.graph.initializer if each.name == name)
    array = numpy_helper.to_array(tensor).copy()
    change(array)
    tensor.CopyFrom(numpy_helper.from_array(array, name))
    return proto


@pytest.mark.parametrize("dtype", ["f32", "i8"])
@pytest.mark.parametrize("target", TARGETS)
def test_every_mutation_that_moves_the_output_is_found(tmp_path, target, dtype):
    source = pixel_model(tmp_path, dtype)
    right = compile_model(source, tmp_path / "right", target)
    assert report("verify", right)["warnings"] == report("verify", right, source)["warnings"] == []
    random = np.random.default_rng([TARGETS.index(target), len(dtype)])
    samples = images(4)
    folder = tmp_path / "mutant"
    # Each C mutant is built several times, which takes far longer than a simulation does.
    repeats = 1 if target == "c" else 4
    moved = 0

    expected = [runtime_outputs(source, {"image": image[None]}) for image in samples]
    for kind in ["weight", "bias", "scale", "channel"] * repeats:
        mutant = saved(mutations.change_parameter(onnx.load(source), kind, random), tmp_path / "mutant.onnx")
        found = [runtime_outputs(mutant, {"image": image[None]}) for image in samples]
        if max(map(difference, found, expected)) < MOVED:
            continue
        moved += 1
        failure(compile_model(mutant, folder, target), source)
        # The mutant's code beside the record of the right model is a folder that was changed after it was built.
        mutations.forge(folder / "model.trial.json", (right / "model.trial.json").read_bytes())
        failure(folder)

    samples = samples[:repeats]
    expected = [outputs_of(right, image) for image in samples]
    for change in [mutations.change_constant, mutations.change_instruction] * 2 * repeats:
        shutil.rmtree(folder, ignore_errors=True)
        change(shutil.copytree(right, folder), random)
        found = [outputs_of(folder, image) for image in samples]
        if None in found or max(map(difference, found, expected)) >= MOVED:
            moved += 1
            failure(folder, source)
            failure(folder)
    assert moved >= 2 * repeats


def test_weights_behind_a_relu_that_small_inputs_never_open_are_judged(tmp_path):
    right = with_initializer(pixel_network(), "conv0.2", lambda bias: bias[:1].fill(-1))
    wrong = with_initializer(right, "conv0.1", lambda weights: weights[0, 0, 0].fill(0.01))
    small = {"image": np.float32(images(1) / 128 - 1)}
    assert difference(runtime_outputs(wrong, small), runtime_outputs(right, small)) == 0
    folder = compile_model(saved(wrong, tmp_path / "wrong.onnx"), tmp_path / "out", "rvv")
    assert "conv0" in failure(folder, saved(right, tmp_path / "right.onnx"))


def test_int8_channels_that_were_dropped_are_missed_only_by_their_own_source(tmp_path):
    source = pixel_model(tmp_path, "i8")
    wrong = with_initializer(onnx.load(source), "conv3.1_quantized", lambda weights: weights[:3].fill(0))
    folder = compile_model(saved(wrong, tmp_path / "wrong.onnx"), tmp_path / "out", "rvv")
    assert "step" in failure(folder, source)
    assert report("verify", folder, tmp_path / "wrong.onnx")["warnings"] == []


def test_one_level_in_one_rounded_channel_is_found(tmp_path):
    net = Network()
    x = net.add("Tanh", net.linear(net.input("x", net.normal(8, 16)), 16, 32))
    levels = net.add("QuantizeLinear", net.add("Mul", x, np.full(32, 0.9, np.float32)), np.float32(1 / 127), np.int8(0))
    right, _ = net.finish(y=levels)
    wrong = with_initializer(right, "mul3.1", lambda gains: gains[:1].fill(0.905))
    folder = compile_model(saved(wrong, tmp_path / "wrong.onnx"), tmp_path / "out", "rvv")
    failure(folder, saved(right, tmp_path / "right.onnx"))


def test_integer_sums_must_be_exact(tmp_path):
    net = Network()
    sums = net.add("MatMulInteger", net.input("x", np.zeros((2, 600), np.uint8)), np.full((600, 8), 127, np.int8))
    right, _ = net.finish(y=net.add("Add", sums, np.full(8, 1 << 28, np.int32)))
    wrong = with_initializer(right, "add1.1", lambda bias: bias[:1].fill((1 << 28) + 1))
    folder = compile_model(saved(wrong, tmp_path / "wrong.onnx"), tmp_path / "out", "rvv")
    failure(folder, saved(right, tmp_path / "right.onnx"))


def test_every_row_of_an_embedding_is_judged(tmp_path):
    right, _ = networks.decoder()
    (table,) = (each.name for each in right.graph.initializer if list(each.dims) == [networks.VOCABULARY, 32])
    wrong = with_initializer(right, table, lambda rows: rows[37, :1].fill(5))
    folder = compile_model(saved(wrong, tmp_path / "wrong.onnx"), tmp_path / "out", "rvv")
    failure(folder, saved(right, tmp_path / "right.onnx"))


def test_input_adds_the_users_samples(tmp_path):
    net = Network()
    x = net.input("x", net.normal(1, 4))
    right, _ = net.finish(y=net.add("Where", net.add("Equal", x, np.float32(1234.5)), np.float32(7), x))
    source = saved(right, tmp_path / "right.onnx")
    wrong = saved(with_initializer(right, "where1.1", lambda number: number.fill(8)), tmp_path / "wrong.onnx")
    folder = compile_model(wrong, tmp_path / "out", "rvv")
    samples = ["--input", tmp_path / "samples.npz"]
    np.savez(samples[1], x=[[1, 2, 3, 4], [0, 0, 0, 0], [0, 1234.5, 0, 0]])
    assert "sample 2" in failure(folder, source, *samples)
    assert report("verify", folder, wrong, *samples)["model"]["samples"] == 3
    assert "not judged" in report("verify", folder, *samples)["warnings"][0]
    np.savez(samples[1], x=np.zeros((3, 5)))
    assert "first axis" in refusal("verify", folder, source, *samples)
    assert "whole model" in refusal("verify", FIXTURES / "v1/rvv", *samples)


@pytest.mark.parametrize("target", ["rvv", "mse"])
def test_right_folders_of_random_graphs_pass(tmp_path, target):
    for seed in range(40):
        source, _ = random_case(seed).save(tmp_path)
        command = ["compile", "--whole-model", "--target", target, source, "-o", tmp_path / "out"]
        command += [f"--shape={name}={'x'.join(map(str, x.shape))}" for name, x in random_case(seed).feeds.items()]
        spc(*command)
        assert report("verify", tmp_path / "out")["warnings"] == [], seed
        assert report("verify", tmp_path / "out", source)["warnings"] == [], seed
