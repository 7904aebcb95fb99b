"""--target snitch: its results in the simulator, its modelled cycles, and its encodings under two assemblers."""

import re

import numpy as np
import pytest
import scipy.sparse
from cases import build_all, few, unstructured, with_maps
from harness import (
    ASSEMBLERS,
    CORPUS,
    GCC,
    machine_words,
    manifest,
    needs_corpus,
    read_mtx,
    refusal,
    run,
    run_on,
    spc,
    write_mtx,
)

KERNELS = ["--kernel=panels", "--kernel=rowwise"]
RV32 = ["-march=rv32imafd", "-mabi=ilp32d"]
PLAIN_CYCLES_PER_ENTRY = 9


def code_of(source, assembler="gnu"):
    return machine_words(source, assembler, *RV32, *["--target=riscv32"] * (assembler == "llvm"))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_every_case_is_right_and_verifies(tmp_path, kernel, layout):
    cases = few() | unstructured() | with_maps(tmp_path) | {"zeros": np.zeros((5, 3)), "no_rows": np.zeros((0, 4))}
    for folder in build_all(cases, tmp_path, "compile", "--target=snitch", kernel, "--layout", layout):
        weights = cases[folder.name].astype(np.float64)
        spc("verify", folder, tmp_path / f"{folder.name}.mtx")
        x = np.random.default_rng(0).standard_normal((weights.shape[1], 3))
        y, _ = run_on(folder, x if layout == "kn" else x.T)
        np.testing.assert_allclose(y if layout == "kn" else y.T, weights @ x, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_large_matrix_goes_through_the_scratchpad_in_pieces(tmp_path, kernel):
    matrix = scipy.sparse.random_array((9000, 11000), density=3e-4, rng=0).tolil()
    matrix[4500, :] = matrix[8999, :] = np.arange(1, 11001)
    source = write_mtx(tmp_path / "a.mtx", matrix.tocoo())
    spc("compile", "--target=snitch", kernel, source, "-o", tmp_path / "out")
    assert manifest(tmp_path / "out")["layers"][0]["stats"]["workspace_bytes"] <= 120 << 10
    x = np.random.default_rng(0).standard_normal(11000)
    # It must reach only the rows that have its column.
    x[0] = np.inf
    np.testing.assert_allclose(run_on(tmp_path / "out", x)[0], matrix.tocsr() @ x, atol=1e-9)
    spc("verify", tmp_path / "out", source)
    assert code_of(tmp_path / "out/a.S") and code_of(tmp_path / "out/a.S", "llvm")


def test_long_rows_have_the_papers_speed_up(tmp_path):
    matrix = scipy.sparse.random_array((300, 3071), density=133 / 3071, rng=0)
    spc("compile", "--target=snitch", "--kernel=rowwise", write_mtx(tmp_path / "a.mtx", matrix), "-o", tmp_path / "out")
    _, found = run_on(tmp_path / "out", np.ones(3071))
    assert PLAIN_CYCLES_PER_ENTRY * matrix.nnz / found["modelled_cycles"] == pytest.approx(7.0, rel=0.1)
    assert found["stats"]["fpu_use"] == pytest.approx(0.79, abs=0.03)


@needs_corpus
@pytest.mark.parametrize("name", ["cryg2500", "cora"])
def test_short_rows_take_a_cycle_and_a_half_for_each_entry(tmp_path, name):
    (source,) = CORPUS.glob(f"matrices/{name}.mtx*")
    spc("compile", "--target=snitch", source, "-o", tmp_path / "out")
    matrix = read_mtx(source)
    y, found = run_on(tmp_path / "out", np.ones(len(matrix)))
    np.testing.assert_allclose(y, matrix.sum(1), atol=1e-9)
    assert found["modelled_cycles"] <= 1.5 * np.count_nonzero(matrix)


@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_the_encodings_are_those_of_the_hardware(tmp_path, assembler):
    (folder,) = build_all({"w": np.eye(2)}, tmp_path, "compile", "--target=snitch")
    words = {
        "scfgwi a0, 16*32+1": 0x2015202B,
        "scfgri a0, 12*32+2": 0x1820152B,
        "frep.o t0, 1, 3, 9": 0x0002B98B,
        "frep.s 1, 3, 9": 0x8000398B,
    }
    (folder / "words.S").write_text("\n".join(['#include "snitch.inc"', *words, ""]))
    assert code_of(folder / "words.S", assembler) == list(words.values())


MOVER = """
#include "snitch.inc"
    .globl _start
_start:
    lla a0, to; li a1, 8; lla a2, from; li a3, 16; li a4, 3
    snitch_move
    li a0, 1; lla a1, to; li a2, 32; li a7, 64; ecall
    li a0, 0; li a7, 93; ecall
    .data
from: .quad -1, 2, -3, 4, 5, 6, 7
to: .quad 0, 0, 0, 0
"""


def test_the_plain_transfer_copies_words_under_qemu(tmp_path):
    (folder,) = build_all({"w": np.eye(2)}, tmp_path, "compile", "--target=snitch")
    (folder / "move.S").write_text(MOVER)
    run(GCC, *RV32, "-nostdlib", "-static", "-Wl,--no-relax", folder / "move.S", "-o", tmp_path / "move")
    assert np.frombuffer(run("qemu-riscv32", tmp_path / "move").stdout, "<i8").tolist() == [-1, -3, 5, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("addi      t0, t2, -1", "addi t0, t2, -2", "no such job"),
        ("addi      t0, t3, -1", "addi t0, t3, 0", "still running"),
    ],
)
def test_a_stream_of_the_wrong_length_stops_the_simulator(tmp_path, old, new, message):
    (folder,) = build_all({"w": np.ones((4, 4))}, tmp_path, "compile", "--target=snitch")
    text = (folder / "w.S").read_text()
    assert old in text
    (folder / "w.S").write_text(text.replace(old, new))
    np.save(tmp_path / "x.npy", np.ones(4))
    assert re.search(f"w.S:\\d+: .*{message}", refusal("run", folder, "--input", tmp_path / "x.npy"))
