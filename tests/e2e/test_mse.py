"""MSE kernels against an f64 product, on the emitted emulator under qemu."""

import os
import re

import numpy as np
import pytest
from cases import build_all, two_of_four, unstructured, with_maps
from harness import ASSEMBLERS, FIXTURES, GCC, Kernels, manifest, prune_nm, qemu, random_weights, refusal, run, spc


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("tile", [4, 8, 16])
@pytest.mark.parametrize("dense", [False, True], ids=["sparse", "dense"])
def test_kernels_match_the_reference(tmp_path, tile, layout, dense):
    cases = two_of_four() | with_maps(tmp_path)
    if dense:
        cases = {name: matrix for name, matrix in (cases | unstructured()).items() if matrix.size < 7000}
    options = ["compile", "--target=mse", "--tile", tile, "--layout", layout, *["--dense"] * dense]
    folders = build_all(cases, tmp_path, *options)
    Kernels(folders, tmp_path, "gnu").check(cases, [0, 1, tile, 3 * tile + 1])
    Kernels(folders, tmp_path, "llvm").check(cases, [tile - 1, tile + 1])


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("window", ["9x3", "8x3", "1x15", "14x2", "29x1", "3x4"])
def test_every_strip_width_of_a_forced_window(tmp_path, layout, window):
    cases = {"w": prune_nm(random_weights(122, 139), 2, 4)}
    folders = build_all(cases, tmp_path, "compile", "--target=mse", "--layout", layout, "--reg-window", window)
    wide = int(window.split("x")[1])
    assert manifest(folders[0])["layers"][0]["encoding"]["window"] == [int(window.split("x")[0]), wide]
    Kernels(folders, tmp_path).check(cases, [*range(3, 4 * min(wide, 5), 4), 4 * wide + 6])


@pytest.mark.parametrize(
    ("options", "rows", "n", "most"),
    [([], 288, 48, 0.2882), (["--reg-window=8x3"], 288, 48, 0.3021), (["--dense"], 280, 40, 0.4)],
)
def test_loads_per_mmacf_counted_while_it_runs(tmp_path, options, rows, n, most):
    cases = {"w": prune_nm(random_weights(rows, 128), 2, 4)}
    folders = build_all(cases, tmp_path, "compile", "--target=mse", "--tile=4", "--layout=nk", *options)
    calls = [("w", random_weights(128, n), 0)]
    _, log = Kernels(folders, tmp_path).multiply(calls, env=os.environ | {"SPC_MSE_STATS": "1"})
    loads, _, mmacf, _ = map(int, re.findall(rb"\d+", log))
    assert mmacf == rows * 128 * n // 4**3
    assert loads / mmacf <= most
    assert loads / mmacf == pytest.approx(manifest(folders[0])["layers"][0]["stats"]["loads_per_mmacf"])


def test_storage_saved_and_zero_steps_skipped(tmp_path):
    full = prune_nm(random_weights(288, 128), 2, 4)
    cases = {"full": full, "half": full * (np.arange(128) < 64)}
    whole, half = (manifest(folder)["layers"][0] for folder in build_all(cases, tmp_path, "compile", "--target=mse"))
    assert (
        whole["files"]["full.values.bin"]["size"] + whole["files"]["full.index.bin"]["size"] == 288 * 128 * 4 * 17 / 32
    )
    assert 2 * half["files"]["half.values.bin"]["size"] == whole["files"]["full.values.bin"]["size"]
    assert (whole["stats"]["skipped_steps"], half["stats"]["skipped_steps"]) == (0, 8 * 16)


def r_type(funct7, funct3, rd, rs1, rs2):
    return funct7 << 25 | rs2 << 20 | rs1 << 15 | funct3 << 12 | rd << 7 | 0x77


@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_macros_give_the_documented_encodings(tmp_path, assembler):
    expected = {
        "ml m3, a0": r_type(0x11, 0, 3, 10, 0),
        "ms m31, t6": r_type(0x11, 1, 31, 31, 0),
        "mls m1, a1, s2": r_type(0x11, 4, 1, 11, 18),
        "mss m2, x5, a7": r_type(0x11, 5, 2, 5, 17),
        "mmvxmu m4, a2": r_type(0x21, 0, 4, 12, 1),
        "mzero m9": r_type(0x21, 0, 9, 0, 1),
        "mmacf m5, m6, m7": r_type(0x35, 0, 5, 6, 7),
        "maddf m5, m6, m7": r_type(0x35, 1, 5, 6, 7),
        "msubf m5, m6, m7": r_type(0x35, 2, 5, 6, 7),
        "mmkset m30, 2, 4": r_type(0x41, 0, 30, 2, 4),
        "mmkshift 68": r_type(0x41, 1, 0, 4, 2),
        "mmksp m30, m31": r_type(0x41, 2, 30, 31, 0),
    }
    spc("compile", "--target=mse", "--nm=2:4", FIXTURES / "w.mtx", "-o", tmp_path)
    (tmp_path / "all.S").write_text("\n".join(['#include "mse.inc"', *expected, ""]))
    run(*ASSEMBLERS[assembler], "-c", "all.S", cwd=tmp_path)
    run("riscv64-linux-gnu-objcopy", "-O", "binary", "-j", ".text", "all.o", "all.raw", cwd=tmp_path)
    assert np.fromfile(tmp_path / "all.raw", "<u4").tolist() == list(expected.values())


SPREAD = """
#include "mse.inc"
    .globl spread
spread:
    ml m0, a0
    mmkset m0, 2, 4
    ml m0, a1
    mmksp m0, m1
    ms m0, a1
    ret
    .section .note.GNU-stack, "", @progbits
"""
SPREAD_MAIN = """
#include <stdio.h>
#include <string.h>
void spread(void *indices, float *values);
int main(int count, char **words) {
    _Alignas(4) char indices[64];
    float values[16] = {1, 2, 3, 4, 5, 6, 7, 8};
    memset(indices, count > 1 ? 0 : 0xD8, 64);
    spread(indices, values);
    for (int i = 0; i < 8; i++) printf("%g ", values[i]);
}
"""


def test_emulator_spreads_the_documented_example_and_traps_on_equal_indices(tmp_path):
    spc("compile", "--target=mse", "--nm=2:4", FIXTURES / "w.mtx", "-o", tmp_path)
    (tmp_path / "spread.S").write_text(SPREAD)
    (tmp_path / "main.c").write_text(SPREAD_MAIN)
    # Two copies of the emulator stand for two build folders in one program.
    run(GCC, "-static", "main.c", "spread.S", "mse_emulate.c", "mse_emulate.c", cwd=tmp_path)
    assert run(*qemu(None), tmp_path / "a.out").stdout == b"1 0 2 0 0 3 0 4 "
    run("sh", "-c", 'ulimit -c 0; exec "$@"', "sh", *qemu(None), tmp_path / "a.out", "equal", status=-4, cwd=tmp_path)


def test_weights_that_do_not_fit_name_the_group_and_the_option(tmp_path):
    message = refusal("compile", "--target=mse", FIXTURES / "w.mtx", "-o", tmp_path / "out")
    assert "row 1, columns 1-4 hold 4 non-zeros" in message
    assert "--nm 2:4" in message
    assert not (tmp_path / "out").exists()
