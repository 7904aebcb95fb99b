"""The benchmarks and spc's own cost model charge what a board does, and spc chooses its kernels by that."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from harness import GCC, ROOT, manifest, prune_nm, random_weights, run, spc
from networks import Network
from onnx_models import save
from whole_model import assert_close, assert_close_in_levels, compile_model, programs, runtime_outputs

sys.path.append(str(ROOT / "benches"))
from common import link_caller
from cycles import X60, Program, time_regions
from x60 import Trace


def cycles_of_each(instruction, vector_type, cpu=X60):
    """In a long run that writes three register groups in turn, so that no instruction waits for a result."""
    turn = [instruction.format(f"v{register}") for register in (8, 16, 24)]
    short, long = ([f"vsetvli zero, zero, {vector_type}, ta, mu", *turn * turns] for turns in (4, 14))
    before, after = time_regions([short, long], cpu)
    return (after - before) / 30


# As rvv-bench-results has them for a Banana Pi BPI-F3. It has no indexed load, which must cost what a strided one does.
@pytest.mark.parametrize(
    ("instruction", "vector_type", "cycles"),
    [
        ("vfmacc.vf {}, f0, v0", "e32, m4", 4),
        ("vfmacc.vf {}, f0, v4, v0.t", "e32, m2", 4),
        ("vfmacc.vf {}, f0, v4, v0.t", "e32, m4", 8),
        ("vfmacc.vf {0}, f0, {0}, v0.t", "e32, m8", 16),
        ("vwmacc.vx {}, a0, v4, v0.t", "e16, m2", 8),
        ("vadd.vx {}, v4, a0, v0.t", "e32, m4", 8),
        ("vlse32.v {}, (a0), a1", "e32, m4", 32),
        ("vluxei32.v {}, (a0), v4", "e32, m4", 32),
        ("vluxei32.v {}, (a0), v4", "e8, m1", 32),
    ],
)
def test_an_instruction_costs_what_it_does_on_a_board(instruction, vector_type, cycles):
    assert cycles_of_each(instruction, vector_type) == cycles


def test_a_mask_is_free_on_another_core():
    plain = cycles_of_each("vfmacc.vf {}, f0, v4", "e32, m4", "sifive-x280")
    assert cycles_of_each("vfmacc.vf {}, f0, v4, v0.t", "e32, m4", "sifive-x280") == plain


@pytest.mark.parametrize(
    ("n", "m", "kind", "stored"),
    [(2, 4, "rvv-groups", 2), (1, 4, "rvv-groups", 1), (4, 8, "rvv-groups", 4), (2, 8, "rvv-slices", None)],
)
def test_a_layer_for_one_column_gets_the_kernel_and_the_cycles_that_masks_allow(tmp_path, n, m, kind, stored):
    """At 4:8 the masks cost more than reading the zeros, and at 2:8 more than gathering."""
    folder = tmp_path / "build"
    np.save(tmp_path / "w.npy", prune_nm(random_weights(256, 256), n, m))
    spc("compile", "--target=rvv", f"--cpu={X60}", "--batch=1", tmp_path / "w.npy", "-o", folder)
    (layer,) = manifest(folder)["layers"]
    assert layer["encoding"]["kind"] == kind
    if stored:
        assert (layer["encoding"]["n"], layer["encoding"]["m"]) == (stored, 4)
    traced = Trace(Program(link_caller(folder, 1, "rv64gcv", calls=2)), "spc_w", Path(os.devnull)).total()
    assert layer["stats"]["modelled_cycles"] == pytest.approx(traced.cycles, rel=0.12)


@pytest.mark.parametrize(("rows", "n", "stored"), [(256, 2, 2), (48, 2, 4), (256, 3, 4)])
def test_a_layer_is_stored_dense_where_its_masks_would_be_slower(tmp_path, rows, n, stored):
    np.save(tmp_path / "w.npy", prune_nm(random_weights(rows, 512), n, 4))
    spc("compile", "--target=rvv", f"--cpu={X60}", "--batch=1", tmp_path / "w.npy", "-o", tmp_path / "build")
    assert manifest(tmp_path / "build")["layers"][0]["encoding"]["n"] == stored


def one_layer(positions, inputs, outputs):
    net = Network()
    weights = prune_nm(net.normal(inputs, outputs), 2, 4, axis=0)
    product = net.add("MatMul", net.input("x", net.normal(positions, inputs)), weights)
    return net.finish(y=net.add("Add", product, net.normal(outputs)))


def test_a_whole_model_reports_the_cycles_of_its_masks_and_reads_each_line_once(tmp_path):
    proto, feeds = one_layer(1, 256, 512)
    folder = compile_model(save(tmp_path, proto), tmp_path / "build", "rvv", f"--cpu={X60}")
    sources = [folder / "model_main.c", folder / "model.S"]
    run(GCC, "-O1", "-static", "-march=rv64gcv", "-I", folder, *sources, "-o", tmp_path / "main")
    (tmp_path / "inputs").write_bytes(2 * feeds["x"].tobytes())
    traced = Trace(Program(tmp_path / "main"), "spc_model_run", tmp_path / "inputs").total()

    reported = sum(step["modelled_cycles"] for step in manifest(folder)["model"]["steps"])
    assert reported == pytest.approx(traced.cycles, rel=0.15)
    # Each weight that is kept has four bytes and two bits of masks.
    lines = 256 * 512 / 2 * 4.25 / 64
    assert lines < traced.cache_misses < 1.05 * lines


@pytest.mark.parametrize("cpu", [X60, "sifive-x280", "sifive-p670"])
@pytest.mark.parametrize(("positions", "outputs"), [(1, 317), (1, 267), (2, 141), (3, 141)])
def test_bands_of_outputs_are_right_at_any_vlen(tmp_path, cpu, positions, outputs):
    proto, feeds = one_layer(positions, 44, outputs)
    built = programs(save(tmp_path, proto), tmp_path, ["rv64-128", "rv64-256"], f"--cpu={cpu}")
    for name, program in built.items():
        assert_close(program(feeds), runtime_outputs(proto, feeds), name)


@pytest.mark.parametrize("pruning", [[], ["--nm=2:4", "--method=magnitude"]])
@pytest.mark.parametrize("positions", [1, 2])
def test_bands_of_integer_outputs_are_right_at_any_vlen(tmp_path, pruning, positions):
    net = Network()
    proto, feeds = net.finish(y=net.linear(net.input("x", net.normal(positions, 44)), 44, 317))
    np.savez(tmp_path / "samples.npz", x=net.normal(16 * positions, 44))
    saved = tmp_path / "saved.onnx"
    options = [*pruning, "--quantize=i8", "--calibration", tmp_path / "samples.npz", "--save-weights", saved]
    built = programs(save(tmp_path, proto), tmp_path, ["rv64-128", "rv64-256", "ime2"], *options)
    for name, program in built.items():
        assert_close_in_levels(program, saved, [feeds], most=0.02, place=name)


@pytest.mark.parametrize(("pattern", "positions"), [("2:4", 1), ("1:4", 1), ("1:4", 2)])
def test_a_large_layer_of_integers_picks_its_inputs(tmp_path, pattern, positions):
    net = Network()
    proto, feeds = net.finish(y=net.linear(net.input("x", net.normal(positions, 204)), 204, 317))
    np.savez(tmp_path / "samples.npz", x=net.normal(16 * positions, 204))
    saved = tmp_path / "saved.onnx"
    options = [f"--nm={pattern}", "--method=magnitude", "--quantize=i8", "--calibration", tmp_path / "samples.npz"]
    built = programs(save(tmp_path, proto), tmp_path, ["rv64-128", "rv64-256"], *options, "--save-weights", saved)
    assert "vmerge.vxm" in (tmp_path / "rvv/model.S").read_text()
    for name, program in built.items():
        assert_close_in_levels(program, saved, [feeds], most=0.02, place=name)
