"""`--max-ram`: the arena keeps within a budget, down to the least that spc names, and the results stay the same."""

import re

import numpy as np
import onnx
import pytest
import tflite_models
from harness import manifest, random_weights, refusal, report, snapshot, spc
from onnx import helper, numpy_helper
from onnx_models import save
from random_graphs import as_model
from streaming import played, played_in_place
from whole_model import AT_END, Program, assert_close, compile_model, quantise, runtime_outputs


class Net:
    """A convolutional network so far. A value is a name."""

    def __init__(self, seed=0, **inputs):
        self.random = np.random.default_rng(seed)
        self.feeds = {name: random_weights(*shape, seed=seed) for name, shape in inputs.items()}
        self.shapes, self.nodes, self.constants = dict(inputs), [], []

    def add(self, op, inputs, shape=None, **attributes):
        name = f"{op.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        self.shapes[name] = shape or self.shapes[inputs[0]]
        return name

    def constant(self, array):
        self.constants.append(numpy_helper.from_array(array, f"constant{len(self.constants)}"))
        return self.constants[-1].name

    def slide(self, op, inputs, channels, size, stride, dilation=1, pads=None, **attributes):
        """Without `pads`, a stride of 1 keeps the size of the image."""
        batch, _, *lengths = self.shapes[inputs[0]]
        rank, reach = len(lengths), (size - 1) * dilation
        pads = pads or [reach // 2] * rank + [reach - reach // 2] * rank
        padded = [pads[axis] + length + pads[rank + axis] for axis, length in enumerate(lengths)]
        shape = (batch, channels, *((length - reach - 1) // stride + 1 for length in padded))
        window = {"kernel_shape": [size] * rank, "strides": [stride] * rank, "dilations": [dilation] * rank}
        return self.add(op, inputs, shape, pads=pads, **window, **attributes)

    def conv(self, x, channels, size=3, stride=1, groups=1, **window):
        shape = (channels, self.shapes[x][1] // groups, *[size] * (len(self.shapes[x]) - 2))
        weights = self.random.standard_normal(shape, np.float32) * (2 / np.prod(shape[1:], dtype=np.float32)) ** 0.5
        parameters = [self.constant(weights), self.constant(self.random.standard_normal(channels, np.float32) / 4)]
        return self.slide("Conv", [x, *parameters], channels, size, stride, group=groups, **window)

    def relu(self, x):
        return self.add("Relu", [x])

    def choose(self, *options):
        return options[self.random.integers(len(options))]

    def model(self, *outputs):
        return as_model(self.nodes, self.constants, self.feeds, dict.fromkeys(outputs))


def any_window(net, x):
    size, dilation = net.choose((1, 1), (2, 1), (3, 1), (3, 2), (5, 1))
    rank, reach = len(net.shapes[x]) - 2, (size - 1) * dilation
    pads = net.random.integers(0, reach + 1, 2 * rank).tolist() if min(net.shapes[x][2:]) > reach else None
    channels, groups = net.shapes[x][1], net.choose(1, 1, 1, 2, net.shapes[x][1])
    groups = groups if channels % groups == 0 else 1
    outputs = net.choose(8, 16) if groups < channels else channels
    return net.relu(net.conv(x, outputs, size, net.choose(1, 1, 2, 3), groups, dilation=dilation, pads=pads))


def residual(net, x):
    channels, stride = net.choose((net.shapes[x][1], 1), (net.shapes[x][1], 1), (16, 2))
    y = net.conv(net.relu(net.conv(x, 12, 3, stride)), channels, dilation=net.choose(1, 2))
    return net.relu(net.add("Add", [y, x if stride == 1 else net.conv(x, channels, 1, stride)]))


def inverted_residual(net, x):
    wide = net.add(net.choose("Relu", "Tanh"), [net.conv(x, 24, 1)])
    y = net.conv(net.relu(net.conv(wide, 24, net.choose(3, 5), groups=24)), net.shapes[x][1], 1)
    return net.add("Add", [x, y])


def pool(net, x):
    op, size, stride = net.choose("MaxPool", "AveragePool"), net.choose(2, 3), net.choose(1, 2)
    return net.slide(op, [x], net.shapes[x][1], size, stride)


def joined(net, x):
    parts = [net.conv(x, 4, 1), net.conv(x, 8)]
    return net.add("Concat", parts, (net.shapes[x][0], 12, *net.shapes[x][2:]), axis=1)


def random_net(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers((17, 5), (41, 17)).tolist() if seed % 5 else [int(random.integers(60, 200))]
    net = Net(seed, x=(int(random.choice([1, 1, 2])), 3, *lengths))
    x = net.relu(net.conv("x", 8))
    for _ in range(4):
        x = net.choose(any_window, any_window, residual, inverted_residual, pool, joined)(net, x)
    if net.choose(True, False):
        x = net.add("GlobalAveragePool", [net.relu(net.conv(x, 32, 1))])
    return net, net.model(x)


def blocks():
    """Two residual blocks, whose tensors are far larger than any scratch memory."""
    net = Net(x=(1, 3, 64, 24))
    x = net.relu(net.conv("x", 16))
    for _ in range(2):
        x = net.relu(net.add("Add", [x, net.conv(net.relu(net.conv(x, 16)), 16)]))
    return net, net.model(net.conv(x, 4, stride=2))


def arena(folder):
    return manifest(folder)["model"]["arena_bytes"]


def complaint(source, target, budget, *options):
    folder = source.with_name("refused")
    arguments = ["compile", "--whole-model", f"--target={target}", source, "-o", folder, f"--max-ram={budget}"]
    message = refusal(*arguments, *options)
    assert not folder.exists()
    return message


def least(source, target, *options):
    return int(re.search(r"needs at least (\d+) bytes", complaint(source, target, 1, *options))[1])


def within(source, target, budget, *options):
    folder = compile_model(source, source.with_name(f"{target}{budget}"), target, f"--max-ram={budget}", *options)
    assert arena(folder) <= budget
    return folder


def simulated(folder, feeds):
    np.savez(folder.parent / "in.npz", **feeds)
    spc("run", folder, "--input", folder.parent / "in.npz", "-o", folder.parent / "out.npz")
    with np.load(folder.parent / "out.npz") as outputs:
        return dict(outputs)


def budgets(source, target, *options):
    """The folder without a budget, and some with budgets down to the least."""
    usual = compile_model(source, source.with_name("usual"), target, *options)
    smallest = least(source, target, *options)
    assert smallest <= arena(usual)
    sizes = {smallest + (arena(usual) - smallest) * share // 8 for share in (4, 1, 0)}
    return usual, [within(source, target, size, *options) for size in sorted(sizes, reverse=True)]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_network_of_floats_gives_the_same_results_within_any_budget(tmp_path, seed):
    net, proto = random_net(seed)
    source = save(tmp_path, proto)
    _, folders = budgets(source, "rvv", *(["--cores=2"] if seed % 4 == 3 else []))
    expected = runtime_outputs(source, net.feeds)
    for folder in folders:
        assert_close(simulated(folder, net.feeds), expected, folder.name)
    spc("verify", folders[-1], source)


@pytest.mark.parametrize("seed", range(100, 108))
def test_a_random_network_of_integers_gives_the_same_bits_within_any_budget(tmp_path, seed):
    net, proto = random_net(seed)
    source = tmp_path / "quantised.onnx"
    quantise(save(tmp_path, proto), source, "QDQ", [net.feeds])
    usual, folders = budgets(source, "rvv")
    expected = simulated(usual, net.feeds)
    for folder in folders:
        np.testing.assert_equal(simulated(folder, net.feeds), expected, folder.name)
    spc("verify", folders[-1], source)


@pytest.mark.parametrize(("target", "machine"), [("rvv", "rv64-256"), ("c", "c"), ("mse", "mse")])
def test_bands_halve_the_arena_and_stay_inside_it(tmp_path, target, machine):
    net, proto = blocks()
    source = save(tmp_path, proto)
    options = ["--nm=2:4", "--save-weights", tmp_path / "pruned.onnx"]
    usual = compile_model(source, tmp_path / "usual", target, *options)
    folder = within(tmp_path / "pruned.onnx", target, arena(usual) // 4)
    assert_close(Program(folder, machine)(net.feeds, [AT_END]), runtime_outputs(tmp_path / "pruned.onnx", net.feeds))


def test_the_least_budget_is_exact_and_its_step_is_named(tmp_path):
    source = save(tmp_path, blocks()[1])
    smallest = least(source, "rvv")
    message = complaint(source, "rvv", smallest - 1)
    assert re.search(rf"needs at least {smallest} bytes, for the step that computes Conv `conv\d+` \(.*bands", message)
    folder = within(source, "rvv", smallest)
    assert manifest(folder)["options"]["max_ram"] == smallest
    assert any(step.get("banded") for step in manifest(folder)["model"]["steps"])
    for reference in ([source], []):
        checked = report("verify", folder, *reference)["model"]
        assert checked["steps_judged_alone"] == checked["steps"]
    dump = spc("compile", "--whole-model", "--target=rvv", source, "-o", folder, "--dump=plan", f"--max-ram={smallest}")
    assert f"arena: {arena(folder)} bytes" in dump.stdout.decode()


def test_a_budget_that_is_met_anyway_changes_no_code(tmp_path):
    source = save(tmp_path, blocks()[1])
    usual = snapshot(compile_model(source, tmp_path / "usual", "rvv"))
    roomy = snapshot(compile_model(source, tmp_path / "roomy", "rvv", "--max-ram=1M"))
    assert {name for name in usual if usual[name] != roomy[name]} == {"manifest.json"}


def test_more_bands_take_no_more_flash(tmp_path):
    def flash(height, budget):
        net = Net(x=(1, 8, height, 32))
        source = save(tmp_path, net.model(net.conv(net.relu(net.conv(net.relu(net.conv("x", 32)), 32)), 8)))
        options = ["--whole-model", "--target=rvv", f"--max-ram={budget}"]
        return report("compile", *options, source, "-o", tmp_path / "build")["model"]

    whole, few, many = flash(32, "1M"), flash(32, "48K"), flash(256, "48K")
    assert few["constant_bytes"] <= 1.2 * whole["constant_bytes"]
    assert many["flash_bytes"] <= 1.05 * few["flash_bytes"]


def test_a_nan_in_an_input_is_found_by_bands(tmp_path):
    net, proto = blocks()
    source = save(tmp_path, proto)
    program = Program(within(source, "rvv", least(source, "rvv")), "rv64-128")
    assert program.call(net.feeds, [AT_END])[0] == 0
    net.feeds["x"][0, 2, 40, 7] = np.nan
    assert program.call(net.feeds, [AT_END])[0] != 0


def test_bands_do_not_write_a_state_while_they_read_it(tmp_path):
    net = Net(x=(1, 4, 24, 8), h=(1, 4, 24, 8))
    y = net.add("Add", ["x", "h"])
    new = net.conv(net.add("Tanh", [net.conv(net.add("Add", [y, "h"]), 32)]), 4, pads=[2, 1, 0, 1])
    source = save(tmp_path, net.model(y, new))
    state = f"--state={new}=h"
    folder = within(source, "rvv", least(source, "rvv", state), state)
    frames = random_weights(3, 1, 4, 24, 8)
    start = {"h": np.zeros_like(net.feeds["h"])}
    assert_close(played_in_place(folder, "rv64-128", frames), played(source, frames, {new: "h"}, start))


@pytest.mark.parametrize("is_quantised", [False, True])
def test_verify_finds_one_wrong_weight_in_the_first_layer_of_a_long_group(tmp_path, is_quantised):
    net, proto = blocks()
    source = save(tmp_path, proto)
    if is_quantised:
        quantise(source, source, "QDQ", [net.feeds])
    folder = within(source, "rvv", least(source, "rvv"))
    assert len(manifest(folder)["model"]["steps"][0]["banded"]) >= 5
    assert report("verify", folder, source)["model"]["largest_error"] < (0.1 if is_quantised else 1e-4)

    proto = onnx.load(source)
    (tensor,) = [tensor for tensor in proto.graph.initializer if tensor.dims == [16, 3, 3, 3]]
    weights = numpy_helper.to_array(tensor).copy()
    weights[5, 1, 1, 1] += weights.dtype.type(weights.max() / 16)
    tensor.CopyFrom(numpy_helper.from_array(weights, tensor.name))
    assert b"step 0 " in spc("verify", folder, save(tmp_path, proto, "other.onnx"), status=1).stderr


def inverted_blocks(net):
    """The start of a MobileNet, on an image whose sides no band divides."""
    x = net.conv(net.input(1, 45, 23, 3), 8, activation="relu6")
    for channels, stride in [(8, 1), (16, 2), (16, 1)]:
        y = net.conv(net.depthwise(net.add("HARD_SWISH", net.conv(x, 32, 1)), stride=stride), channels, 1)
        x = net.add("ADD", x, y, activation=None) if stride == 1 else y
    return net.dense(net.add("MEAN", net.conv(net.pool("MAX", x), 64, 1), [1, 2], keepDims=False), 10)


@pytest.mark.parametrize("target", ["mcu", "rvv --cpu=zve32x"])
def test_a_microcontroller_gives_the_bits_of_litert_in_the_least_arena(tmp_path, target):
    source = tflite_models.write(inverted_blocks, tmp_path)
    target, *options = target.split()
    folder = within(source, target, least(source, target, *options), *options)
    assert arena(folder) < 45 * 23 * 32 / 2
    feeds = tflite_models.random_inputs(source)
    np.testing.assert_equal(simulated(folder, feeds), tflite_models.reference(source, feeds))
    spc("verify", folder, source)


def test_a_microcontroller_has_a_small_arena_unless_its_budget_allows_a_faster_one(tmp_path):
    def residual_blocks(net):
        x = net.conv(net.input(1, 64, 32, 3), 16, activation="relu")
        for _ in range(2):
            x = net.add("ADD", x, net.conv(net.conv(x, 16, activation="relu"), 16), activation="relu")
        return net.conv(x, 4, stride=2)

    source = tflite_models.write(residual_blocks, tmp_path)
    tensor = 64 * 32 * 16
    assert arena(compile_model(source, tmp_path / "usual", "mcu")) < 1.5 * tensor
    assert not any("bands" in step["work"] for step in manifest(within(source, "mcu", 2**20))["model"]["steps"])
