"""Whole models with a constant adjacency matrix, or with very sparse layers, against SciPy."""

import numpy as np
import onnx
import pytest
import scipy.sparse
from graph_networks import PRODUCTS, gcn, model_of, random_adjacency
from harness import manifest, refusal, report, spc
from networks import Network
from whole_model import assert_close, programs

MACHINES = ["rv64-128", "rv64-256", "rv32", "c"]


def saved(model, folder):
    onnx.save(model, folder / "model.onnx")
    return folder / "model.onnx"


def assert_right_everywhere(source, feeds, expected, *options):
    for name, program in programs(source, source.parent, MACHINES, *options).items():
        assert_close(program(feeds), expected, name)
    for target in ("rvv", "c"):
        spc("verify", source.parent / target, source)


def has_chains(folder):
    return "A segment " in (folder / "model.S").read_text()


@pytest.mark.parametrize("is_sparse", [True, False], ids=["sparse", "dense"])
@pytest.mark.parametrize("product", PRODUCTS)
def test_a_gcn_gives_scipys_outputs(tmp_path, product, is_sparse):
    model, feeds, expected = gcn(random_adjacency(600), [5, 16, 7], product, is_sparse)
    source = saved(model, tmp_path)
    assert_right_everywhere(source, feeds, expected)
    assert has_chains(tmp_path / "rvv")
    products = [step for step in manifest(tmp_path / "rvv")["model"]["steps"] if step["work"].startswith("product")]
    assert [step["work"] for step in products] == ["product 600x600 at 16", "product 600x600 at 7"]
    np.save(tmp_path / "x.npy", feeds["x"])
    spc("run", source, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert_close({"y": np.load(tmp_path / "y.npy")}, expected)


@pytest.mark.parametrize("hidden", [2, 75])
def test_a_gcn_on_two_cores_at_other_widths(tmp_path, hidden):
    model, feeds, expected = gcn(random_adjacency(600), [3, hidden, 4])
    assert_right_everywhere(saved(model, tmp_path), feeds, expected, "--cores=2")


@pytest.mark.parametrize(("rows", "cols", "density"), [(500, 400, 0.008), (400, 1200, 0.06)], ids=["graph", "blocked"])
@pytest.mark.parametrize("has_addend", [False, True])
def test_a_sparse_product_takes_its_whole_epilogue(tmp_path, rows, cols, density, has_addend):
    net = Network()
    matrix = net.normal(rows, cols) * (net.random.random((rows, cols)) < density)
    matrix[::9] = matrix[:, cols // 3 : 2 * cols // 3] = 0
    x, addend, scale, bias = net.normal(cols, 134), net.normal(rows, 134), net.normal(rows, 1), net.normal(rows, 1)
    y = net.add("Add", net.add("Mul", net.add("MatMul", "A", net.input("x", x)), scale), bias)
    if has_addend:
        y = net.add("Add", y, net.input("addend", addend))
    y = net.add("Clip", y, np.float32(-1), np.float32(2))
    expected = np.float32(matrix.astype(np.float64) @ x * scale + bias + has_addend * addend).clip(-1, 2)
    source = saved(model_of(net, y, expected.shape, scipy.sparse.csr_array(matrix), is_sparse=True), tmp_path)
    assert_right_everywhere(source, net.feeds, {"y": expected})
    assert has_chains(tmp_path / "rvv")
    (step,) = manifest(tmp_path / "rvv")["model"]["steps"]
    assert step["work"].endswith("+ scale + bias" + " + sum" * has_addend + " + clamp")


@pytest.mark.parametrize("product", ["matmul", "gemm_right", "matmul_transposed"])
@pytest.mark.parametrize("target", ["rvv", "c"])
def test_memory_and_flash_follow_the_non_zeros(tmp_path, target, product):
    # With its zeros, this matrix would take 1.6 GB.
    adjacency = random_adjacency(20_000, degree=2)
    model, _, _ = gcn(adjacency, [4, 8], product)
    folder = tmp_path / "out"
    options = ["--whole-model", "--target", target, "--max-memory=200M"]
    assert report("compile", *options, saved(model, tmp_path), "-o", folder)["warnings"] == []
    assert (folder / "model.constants.bin").stat().st_size < 24 * adjacency.nnz
    assert manifest(folder)["model"]["arena_bytes"] < 4 * 20_000 * 8 * 4


def test_a_graph_is_used_both_ways_without_its_zeros(tmp_path):
    net = Network()
    adjacency, x = random_adjacency(20_000, degree=2), net.normal(20_000, 2)
    y = net.add("MatMul", net.add("Transpose", "A"), net.add("MatMul", "A", net.input("x", x)))
    source = saved(model_of(net, y, x.shape, adjacency, is_sparse=True), tmp_path)
    np.save(tmp_path / "x.npy", x)
    spc("run", "--max-memory=200M", source, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert_close({"y": np.load(tmp_path / "y.npy")}, {"y": np.float32(adjacency.T @ (adjacency @ x))})
    spc("compile", "--max-memory=200M", "--whole-model", "--target=rvv", source, "-o", tmp_path / "out")
    spc("verify", "--max-memory=200M", tmp_path / "out", source)


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_sparse_tensor_that_is_not_only_multiplied_needs_room_for_its_zeros(tmp_path, is_transposed):
    net = Network()
    graph = net.add("Transpose", "A") if is_transposed else "A"
    y = net.add("MatMul", net.add("Relu", graph), net.input("x", net.normal(20_000, 2)))
    source = saved(model_of(net, y, (20_000, 2), random_adjacency(20_000), is_sparse=True), tmp_path)
    message = refusal("compile", "--whole-model", "--target=rvv", "--max-memory=200M", source, "-o", tmp_path / "out")
    assert "with its zeros" in message


@pytest.mark.parametrize("target", ["rvv", "c"])
def test_a_nearly_empty_matrix_with_too_many_rows_is_refused(tmp_path, target):
    net = Network()
    y = net.add("MatMul", "A", net.input("x", net.normal(4, 1)))
    tall = scipy.sparse.csr_array(([1.0, 2.0], ([0, 5], [1, 2])), (5_000_000, 4))
    source = saved(model_of(net, y, (5_000_000, 1), tall, is_sparse=True), tmp_path)
    options = ["--whole-model", "--target", target, "--max-memory=500M"]
    assert "the products by it" in refusal("compile", *options, source, "-o", tmp_path / "out")
