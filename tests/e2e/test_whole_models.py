"""Whole models, as compiled code between guard pages, give ONNX Runtime's outputs on the saved weights."""

import functools

import networks
import numpy as np
import onnx
import pytest
from harness import spc
from networks import VOCABULARY, Network
from one_node import compiled_cases, operator_of
from onnx_models import arrays, save
from random_graphs import random_case
from whole_model import MACHINES, assert_close, assert_close_in_levels, check_case, programs, quantise, runtime_outputs

NETWORKS = {
    "cnn": networks.cnn,
    "encoder": networks.encoder,
    "decoder": networks.decoder,
    "decoder with an empty cache": functools.partial(networks.decoder, tokens=4, past=0),
    "lstm": networks.lstm,
}
PRUNINGS = {
    "dense": ["--nm=2:4", "--keep-dense=*"],
    "unstructured": ["--sparsity=0.8"],
    "permuted": ["--nm=1:4", "--permute"],
}
BUT_MSE = [name for name in MACHINES if name != "mse"]
# Of the cases of each operator, the first and every so many after it. scripts/one_node_tests.py runs them all.
CASE_STRIDE = 12
PARTS = 4


def check_pruned(folder, proto, feeds, machines, *options):
    """Returns the saved weights' file."""
    saved = folder / "saved.onnx"
    built = programs(save(folder, proto), folder, machines, *options, "--save-weights", saved)
    expected = runtime_outputs(saved, feeds)
    for name, program in built.items():
        assert_close(program(feeds), expected, name)
    return saved


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network_at_two_of_four(tmp_path, kind):
    proto, feeds = NETWORKS[kind]()
    saved = check_pruned(tmp_path, proto, feeds, MACHINES, "--nm=2:4")
    assert sum((array == 0).mean() == 0.5 for array in arrays(onnx.load(saved)).values() if array.ndim > 1) >= 2
    for target in ("rvv", "c", "mse"):
        spc("verify", tmp_path / target, saved)


@pytest.mark.parametrize("pruning", PRUNINGS)
@pytest.mark.parametrize("kind", ["cnn", "encoder"])
def test_other_amounts_of_pruning(tmp_path, kind, pruning):
    check_pruned(tmp_path, *NETWORKS[kind](batch=3), ["rv64-128", "c"], *PRUNINGS[pruning])


@pytest.mark.parametrize("cpu", ["spacemit-x60", "sifive-p670"])
def test_code_for_a_named_core(tmp_path, cpu):
    check_pruned(tmp_path, *networks.cnn(), ["rv64-128", "rv64-256"], "--nm=2:4", "--cpu", cpu)


def test_calibrated_weights_are_the_ones_that_run(tmp_path):
    proto, feeds = networks.cnn()
    np.savez(tmp_path / "fit.npz", image=Network().normal(16, *feeds["image"].shape[1:]))
    check_pruned(tmp_path, proto, feeds, ["rv64-256"], "--nm=2:4", "--calibration", tmp_path / "fit.npz")


@pytest.mark.parametrize(
    ("form", "operator"), [("QDQ", "DequantizeLinear"), ("QOperator", "QLinear"), ("dynamic", "Integer")]
)
@pytest.mark.parametrize("network", [networks.cnn, networks.perceptron])
def test_a_quantised_network(tmp_path, network, form, operator):
    proto, feeds = network()
    samples = [{name: Network(seed).normal(*x.shape) for name, x in feeds.items()} for seed in range(5)]
    source, saved = tmp_path / "quantised.onnx", tmp_path / "saved.onnx"
    quantise(save(tmp_path, proto), source, form, samples)
    assert any(operator in node.op_type for node in onnx.load(source).graph.node)
    machines = MACHINES if network is networks.perceptron else ["rv64-256", "c"]
    for name, program in programs(source, tmp_path, machines, "--nm=2:4", "--save-weights", saved).items():
        assert_close_in_levels(program, saved, samples, most=0.05, place=name)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_graph(tmp_path, seed):
    check_case(tmp_path, random_case(seed), BUT_MSE)


@pytest.mark.parametrize("part", range(PARTS))
def test_a_sample_of_each_operators_cases(tmp_path, part):
    by_operator = {}
    for case in compiled_cases():
        by_operator.setdefault(operator_of(case), []).append(case)
    sample = [case for cases in by_operator.values() for case in cases[::CASE_STRIDE]]
    for number, case in enumerate(sample[part::PARTS]):
        check_case(tmp_path / case.name, case, [("rv64-128", "rv32")[number % 2], "c"])


def lookup(operator, dtype):
    """A model that picks rows, or elements, of a table by the indices `at`."""
    net = Network()
    at = net.input("at", np.zeros((2, 3, 1) if operator == "GatherND" else (2, 3), dtype))
    return net.finish(y=net.add("Relu", net.add(operator, net.normal(VOCABULARY, 3), at)))


@pytest.mark.parametrize(
    ("operator", "dtype"),
    [("Gather", np.int64), ("Gather", np.int32), ("GatherElements", np.int64), ("GatherND", np.int64)],
)
def test_an_index_out_of_range_gives_a_status(tmp_path, operator, dtype):
    proto, feeds = lookup(operator, dtype)
    limits = np.iinfo(dtype)
    # The last two are in range if only their low half, or their product with a row's bytes, is looked at.
    bad = [VOCABULARY, -VOCABULARY - 1, limits.max, limits.min, 1 << limits.bits // 2, 1 << limits.bits - 2]
    for name, program in programs(save(tmp_path, proto), tmp_path, ["rv64-256", "rv32", "c", "mse"]).items():
        for index in (VOCABULARY - 1, -VOCABULARY):
            feeds["at"].flat[-1] = index
            assert_close(program(feeds), runtime_outputs(proto, feeds), f"{name}, index {index}")
        for index in bad:
            feeds["at"].flat[-1] = index
            assert program.call(feeds)[0] != 0, f"{name}, index {index}"


def test_outputs_may_be_inputs_constants_or_each_other(tmp_path):
    net = Network()
    x = net.input("x", net.normal(3, 5))
    net.input("unread", np.array([True, False]))
    doubled = net.add("Add", x, x)
    flat = net.add("Reshape", doubled, np.int64([-1]))
    outputs = {"same": x, "fixed": np.int64([1 << 40, -2]), "one": doubled, "two": doubled, "flat": flat}
    proto, feeds = net.finish(**outputs, later=net.add("Exp", doubled))
    for name, program in programs(save(tmp_path, proto), tmp_path, MACHINES).items():
        assert_close(program(feeds), runtime_outputs(proto, feeds), name)
