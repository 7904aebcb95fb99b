"""The model of MSE's cycles, the blocks of rows that it calls for, and the kernel for the authors' simulator."""

import re

import numpy as np
import pytest
from harness import Kernels, prune_nm, random_weights, report, spc

# The shares of the peak that the paper's dense and sparse kernels reach, by tile.
PUBLISHED = {4: (0.86, 0.93), 8: (0.70, 0.87), 16: (0.17, 0.25)}
PAPERS_KERNELS = [["--dense", "--reg-window=5x5"], ["--reg-window=8x3"]]


def timed(folder, weights, n, *options):
    x = random_weights(n, weights.shape[1])
    np.save(folder / "w.npy", weights)
    np.save(folder / "x.npy", x)
    spc("compile", "--target=mse", "--layout=nk", *options, folder / "w.npy", "-o", folder / "out")
    found = report("run", folder / "out", "--input", folder / "x.npy", "-o", folder / "y.npy")
    np.testing.assert_allclose(np.load(folder / "y.npy"), x @ weights.T, atol=1e-3)
    return found


@pytest.mark.parametrize("tile", PUBLISHED)
def test_the_papers_kernels_reach_its_shares_of_the_peak(tmp_path, tile):
    weights = prune_nm(random_weights(40 * tile, 384), 2, 4)
    for options, published in zip(PAPERS_KERNELS, PUBLISHED[tile], strict=True):
        found = timed(tmp_path, weights, 15 * tile, f"--tile={tile}", *options)
        assert found["instructions"]["mmacf"] / found["modelled_cycles"] == pytest.approx(published, abs=0.05)


@pytest.mark.parametrize("rows", [1152, 1000, 1161])
def test_weights_beyond_the_cache_are_cut_into_blocks(tmp_path, rows):
    weights = prune_nm(random_weights(rows, 1280), 2, 4)
    found = timed(tmp_path, weights, 500, "--tile=16")
    assert ".Lblock:" in (tmp_path / "out/w.S").read_text()
    assert found["stats"]["share_of_peak"] > 0.19
    spc("verify", tmp_path / "out", tmp_path / "w.npy")
    if rows == 1161:
        Kernels([tmp_path / "out"], tmp_path).check({"w": weights}, [3, 50])


@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_the_dense_kernel_at_four_uses_only_what_the_authors_simulator_decodes(tmp_path, layout):
    np.save(tmp_path / "w.npy", random_weights(30, 22))
    spc(
        "compile", "--target=mse", "--dense", "--tile=4", "--layout", layout, tmp_path / "w.npy", "-o", tmp_path / "out"
    )
    used = set(re.findall(r"^ +(m\w+) +m\d", (tmp_path / "out/w.S").read_text(), re.M))
    assert used == {"mls", "mss", "mzero", "mmacf"}
