"""`spc run` against qemu and NumPy, and its traps."""

import os
import re
import sys

import numpy as np
import pytest
from cases import build_all, two_of_four, unstructured, with_maps
from harness import (
    FIXTURES,
    GCC,
    ROOT,
    Kernels,
    manifest,
    prune_nm,
    random_weights,
    refusal,
    report,
    run,
    snapshot,
    spc,
)

sys.path.append(str(ROOT / "benches"))
from cycles import Program

WEIGHTS = prune_nm(random_weights(37, 70), 2, 4)


def simulate(folder, x, *options):
    """Returns y and the report. x and y are K x n and M x n, whatever the layout."""
    is_nk = manifest(folder)["layers"][0].get("layout") == "nk"
    np.save(folder.parent / "x.npy", x.T if is_nk else x)
    counts = report("run", folder, "--input", folder.parent / "x.npy", "-o", folder.parent / "y.npy", *options)
    y = np.load(folder.parent / "y.npy")
    return y.T if is_nk else y, counts


def build(scratch, *options):
    return build_all({"w": WEIGHTS}, scratch, *options)[0]


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize(
    ("options", "vlen"),
    [
        (["--target=rvv"], 128),
        (["--target=rvv", "--cpu=sifive-x280"], 512),
        (["--target=rvv", "--optimize=speed", "--dtype=bf16"], 256),
        (["--target=rvv", "--batch=1", "--dtype=f16", "--cpu=spacemit-x60"], 128),
        (["--target=rvv", "--kernel=rowwise", "--keep-dense=*"], 128),
        (["--target=mse", "--tile=4"], None),
        (["--target=mse", "--tile=16", "--dense"], None),
    ],
)
def test_results_equal_qemus_bit_for_bit(tmp_path, options, vlen, layout):
    cases = two_of_four() | with_maps(tmp_path) | (unstructured() if vlen else {})
    folders = build_all(cases, tmp_path, "compile", "--layout", layout, *options)
    calls = [(name, random_weights(matrix.shape[1], n), 0) for name, matrix in cases.items() for n in (1, 37)]
    for (name, x, _), expected in zip(calls, Kernels(folders, tmp_path).multiply(calls, vlen)[0], strict=True):
        y, _ = simulate(tmp_path / name, x, *(["--vlen", vlen] if vlen else []))
        assert (y.shape, y.tobytes()) == (expected.shape, expected.tobytes()), name


@pytest.mark.parametrize("form", ["--optimize=size", "--optimize=speed", "--batch=1"])
@pytest.mark.parametrize(("layout", "vlen"), [("kn", 128), ("nk", 256)])
def test_instruction_counts_equal_qemus(tmp_path, layout, vlen, form):
    folder, n = build(tmp_path, "compile", "--target=rvv", "--layout", layout, form), 41
    ldx, ldy = (n, n) if layout == "kn" else (70, 37)
    (tmp_path / "main.c").write_text(f"""#include "w.h"
        float x[70 * {n}], y[37 * {n}];
        _Alignas(64) char workspace[SPC_W_WORKSPACE_MAX + 1];
        int main(void) {{ spc_w(x, {ldx}, y, {ldy}, {n}, workspace); }}""")
    sources = [tmp_path / "main.c", folder / "w.S"]
    run(GCC, "-march=rv64gcv", "-static", "-I", folder, *sources, "-o", tmp_path / "main")
    program = Program(tmp_path / "main")
    trace = [program.text[address].split()[0] for address in program.trace("spc_w", vlen)]
    counts = simulate(folder, random_weights(70, n), "--vlen", vlen)[1]["instructions"]
    assert counts["total"] == len(trace)
    assert counts["vector_loads"] == sum(mnemonic.startswith("vl") for mnemonic in trace)
    assert counts["vector_macs"] == sum("macc" in mnemonic for mnemonic in trace)


@pytest.mark.parametrize(("x_dtype", "lowest", "zero_point"), [("i8", -128, -7), ("u8", 0, 200)])
def test_integer_kernels_are_exact_and_take_only_their_type(tmp_path, x_dtype, lowest, zero_point):
    rng = np.random.default_rng(0)
    levels, x = (WEIGHTS != 0) * rng.integers(-128, 128, WEIGHTS.shape), lowest + rng.integers(0, 256, (70, 9))
    (folder,) = build_all({"w": levels}, tmp_path, "compile", "--target=rvv", "--dtype=i8", "--x-dtype", x_dtype)
    y, _ = simulate(folder, x, "--zero-point", zero_point)
    assert y.dtype == np.int32
    assert np.array_equal(y, levels @ (x - zero_point))
    assert "cannot hold" in refusal("run", folder, "--input", tmp_path / "x.npy", "--zero-point", lowest - 1)
    np.save(tmp_path / "x.npy", x + 0.5)
    assert f"the kernel takes {x_dtype}" in refusal("run", folder, "--input", tmp_path / "x.npy")


def test_vindexmac_kernels_match_numpy(tmp_path):
    x = random_weights(70, 21)
    y, _ = simulate(build(tmp_path, "compile", "--target=rvv-indexmac"), x)
    np.testing.assert_allclose(y, WEIGHTS @ x.astype(np.float64), atol=1e-5)


@pytest.mark.parametrize("tile", [4, 8])
def test_matrix_counts_equal_the_emulators(tmp_path, tile):
    folder, x = build(tmp_path, "compile", "--target=mse", "--tile", tile), random_weights(70, 29)
    _, log = Kernels([folder], tmp_path).multiply([("w", x, 0)], env=os.environ | {"SPC_MSE_STATS": "1"})
    counts = simulate(folder, x)[1]
    kinds = ["matrix_loads", "matrix_stores", "mmacf", "matrix_other"]
    assert [counts["instructions"][kind] for kind in kinds] == [int(count) for count in re.findall(rb"\d+", log)]
    assert counts["mac_lanes"] == counts["instructions"]["mmacf"] * tile**3


def test_traffic_and_misses_of_a_layer_that_fits_the_cache(tmp_path):
    folder = build(tmp_path, "compile", "--target=rvv", "--cpu=sifive-x280")
    counts = simulate(folder, random_weights(70, 16))[1]
    assert counts["vlen"] == 512
    assert counts["bytes_stored"]["y"] == counts["instructions"]["vector_stores"] * 16 * 4 >= 37 * 16 * 4
    assert counts["bytes_loaded"]["x"] == counts["instructions"]["vector_loads"] * 16 * 4
    assert counts["mac_lanes"] == counts["instructions"]["vector_macs"] * 16 >= np.count_nonzero(WEIGHTS) * 16
    lines = 70 + 37 + manifest(folder)["layers"][0]["stats"]["bytes"] / 64
    assert lines <= counts["cache"]["l1_misses"] == counts["cache"]["l2_misses"] <= lines + 10
    assert b"L1 misses" in spc("run", folder, "--input", tmp_path / "x.npy").stderr


@pytest.mark.parametrize("command", [["pack"], ["compile", "--target=rvv", "--layout=nk"]])
def test_x_may_be_one_vector_or_of_any_real_type(tmp_path, command):
    folder, x = build(tmp_path, *command), np.random.default_rng(0).integers(-9, 9, (70, 3))
    for given in (x, x.astype(">f8"), np.asfortranarray(x, np.float16), x[:, 0].astype(np.int8), x[:, :0]):
        y, _ = simulate(folder, given)
        assert y.dtype == np.float32
        np.testing.assert_allclose(y, WEIGHTS @ given.astype(np.float64), atol=1e-4)


@pytest.mark.parametrize(
    ("first", "trap"),
    [
        ("addi a0, a0, 4", "outside the rows of x"),
        ("addi a2, a2, -4", "outside the rows of y"),
        ("sw zero, 0(a0)", "a store to x, which is read-only"),
        ("sd zero, 0(sp)", "outside the stack"),
        ("lw t0, -4(a5)", "outside the workspace"),
        ("lw t0, 0(zero)", "outside every operand"),
        ("li s11, 0", "callee-saved register s11"),
        (".Lfor_ever:\nj .Lfor_ever", "still running"),
        ("ecall", "does not know the instruction `ecall`"),
        (".word 0", "does not know the directive `.word`"),
    ],
)
def test_an_edited_kernel_traps(tmp_path, first, trap):
    source = build(tmp_path, "compile", "--target=rvv") / "w.S"
    source.write_text(source.read_text().replace("\nspc_w:\n", f"\nspc_w:\n{first}\n"))
    np.save(tmp_path / "x.npy", random_weights(70, 5))
    message = refusal("run", source.parent, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert trap in message
    assert re.search(r"w\.S:\d+: ", message)
    assert not (tmp_path / "y.npy").exists()


def test_a_harmless_edit_runs_with_a_warning(tmp_path):
    folder, x = build(tmp_path, "compile", "--target=rvv"), random_weights(70, 2)
    before = simulate(folder, x)[1]
    (folder / "w.S").write_text((folder / "w.S").read_text().replace("\nspc_w:\n", "\nspc_w:\nli t0, 0x12345\n"))
    after = simulate(folder, x)[1]
    assert after["instructions"]["total"] == before["instructions"]["total"] + 2
    assert (before["warnings"], len(after["warnings"])) == ([], 1)


def test_refusals_leave_the_folder_alone(tmp_path):
    folder, x = build(tmp_path, "compile", "--target=rvv"), tmp_path / "x.npy"
    before = snapshot(folder)
    np.save(x, random_weights(70, 2))
    assert "is a file of the build folder" in refusal("run", folder, "--input", x, "-o", folder / "w.values.bin")
    assert "power of two" in refusal("run", folder, "--input", x, "--vlen=192")
    assert "--dtype i8" in refusal("run", folder, "--input", x, "--zero-point=-3")
    np.save(x, random_weights(2, 70))
    assert "expected [70, n]" in refusal("run", folder, "--input", x)
    assert snapshot(folder) == before


def test_a_model_needs_a_layer_chosen(tmp_path):
    spc("compile", "--target=rvv", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path)
    last = manifest(tmp_path)["layers"][-1]
    np.save(tmp_path / "x.npy", np.ones(last["cols"]))
    assert "--layer" in refusal("run", tmp_path, "--input", tmp_path / "x.npy")
    assert report("run", tmp_path, "--input", tmp_path / "x.npy", "--layer", last["name"])["rows"] == last["rows"]
