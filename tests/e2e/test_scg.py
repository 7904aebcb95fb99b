"""--target scg: f16 sums bit for bit, in the simulator and under qemu with the emulator."""

import numpy as np
import pytest
from cases import build_all, few, unstructured, with_maps
from harness import ASSEMBLERS, GCC, machine_words, qemu, random_weights, refusal, run, run_on, spc

KERNELS = {"--kernel=panels": 5.2, "--kernel=rowwise": 6}

DRIVER = """
#include <stdio.h>
#include "spc.h"
static uint16_t x[SPC_W_COLS * N], y[SPC_W_ROWS * N];
static _Alignas(64) char workspace[SPC_W_WORKSPACE_MAX];
int main(void)
{
    if (!fread(x, sizeof x, 1, stdin))
        return 1;
    spc_w(x, N, y, N, N, workspace);
    return !fwrite(y, sizeof y, 1, stdout);
}
"""


def sums_in_order(weights, x):
    weights, x = np.float16(weights), np.float16(x)
    y = np.zeros((len(weights), x.shape[1]), np.float16)
    with np.errstate(over="ignore", invalid="ignore"):
        for row, column in zip(*weights.nonzero(), strict=True):
            y[row] += weights[row, column] * x[column]
    return y


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_every_case_is_exact_and_verifies(tmp_path, kernel, layout):
    cases = few() | unstructured() | with_maps(tmp_path) | {"zeros": np.zeros((5, 3)), "no_rows": np.zeros((0, 4))}
    for folder in build_all(cases, tmp_path, "compile", "--target=scg", kernel, "--layout", layout):
        spc("verify", folder, tmp_path / f"{folder.name}.mtx")
        x = random_weights(cases[folder.name].shape[1], 11)
        y, _ = run_on(folder, x if layout == "kn" else x.T)
        np.testing.assert_array_equal(y if layout == "kn" else y.T, sums_in_order(cases[folder.name], x))


@pytest.mark.parametrize(("kernel", "most"), KERNELS.items())
def test_the_instructions_of_a_term_and_the_error_are_reported(tmp_path, kernel, most):
    weights, x = np.float16(unstructured()["sparse97"]), np.float16(random_weights(280, 16))
    (folder,) = build_all({"w": np.float32(weights)}, tmp_path, "compile", "--target=scg", kernel)
    y, found = run_on(folder, x)
    assert most - 0.1 < found["instructions"]["custom"] / (2 * np.count_nonzero(weights)) <= most
    assert found["instructions"]["custom"] < found["modelled_cycles"] < found["instructions"]["total"]
    exact = np.float64(weights) @ np.float64(x)
    assert found["stats"]["sum_error"] == pytest.approx(np.linalg.norm(y - exact) / np.linalg.norm(exact))


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_emulator_gives_the_same_bits_under_qemu(tmp_path, kernel):
    weights = few()["w37x70"]
    (folder,) = build_all({"w": weights}, tmp_path, "compile", "--target=scg", kernel)
    # From subnormal numbers to those that overflow.
    x = np.float16(random_weights(70, 10) * np.logspace(-7, 4.1, 10))
    (tmp_path / "main.c").write_text(DRIVER)
    rule = f"include {folder}/spc.mk\nall:\n\t{GCC} -O2 -Wall -Wextra -Werror -static -DN=10 $(SPC_CFLAGS)"
    run("make", "--file=-", "all", input=f"{rule} main.c $(SPC_SOURCES) $(SPC_EMULATOR)\n".encode(), cwd=tmp_path)
    y = np.frombuffer(run(*qemu(None), tmp_path / "a.out", input=x.tobytes()).stdout, np.float16).reshape(37, 10)
    np.testing.assert_array_equal(y, sums_in_order(weights, x))
    simulated, found = run_on(folder, x)
    np.testing.assert_array_equal(y, simulated)
    assert not np.isfinite(y).all() and "not finite" in found["warnings"][0]


@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_the_encodings_are_those_of_the_paper(tmp_path, assembler):
    (folder,) = build_all({"w": np.eye(2)}, tmp_path, "compile", "--target=scg")
    words = {
        "ldvalidx v0, v1, x10": 0x0000850B,
        "vsmv x13, v1, 2": 0x0400968B,
        "ldprf v2, x13, x14": 0x00E6A10B,
        "vsmul v3, v0, v2, 2": 0x0420318B,
        "stps v3, x5": 0x0001C28B,
        "merge x7, x5, x6": 0x0062D38B,
        "stres x12, x7": 0x0003E60B,
    }
    (folder / "words.S").write_text('#include "scg.inc"\n' + "".join(f"scg.{line}\n" for line in words))
    assert machine_words(folder / "w.S", assembler)
    assert machine_words(folder / "words.S", assembler) == list(words.values())


def test_more_columns_than_a_lane_numbers_are_refused(tmp_path):
    np.save(tmp_path / "w.npy", np.ones((1, 65537), np.float32))
    assert "at most 65536" in refusal("compile", "--target=scg", tmp_path / "w.npy", "-o", tmp_path / "out")
