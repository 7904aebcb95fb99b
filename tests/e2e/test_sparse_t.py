"""--target sparse-t: exact sums through the software FIFO, and the paper's speed-ups."""

import numpy as np
import pytest
import scipy.sparse
from cases import build_all
from harness import FIXTURES, GCC, random_weights, refusal, report, run, spc, write_mtx
from onnx_models import integers
from test_c import STRICT, CKernels

# The rows, the non-zeros and the speed-ups of the two variants, from the paper's table.
PUBLISHED = [
    (685, 1967, 1.38, 1.79),
    (991, 6027, 1.46, 2.01),
    (480, 17088, 1.53, 2.26),
    (800, 38352, 1.54, 2.28),
    (11738, 79566, 1.47, 2.02),
    (60000, 410077, 1.50, 2.14),
]


@pytest.mark.parametrize("variant", ["1", "2"])
@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_sums_are_exact(tmp_path, variant, layout):
    weights = integers(np.int8, 20, 300).astype(np.int64) * (random_weights(20, 300) > 0)
    weights[3] = 0
    options = "--target=sparse-t", "--variant", variant, "--layout", layout
    folders = build_all({"w": weights, "zeros": np.zeros((3, 4))}, tmp_path, "compile", *options)
    calls = [("w", integers(np.int8, 300, n), 1) for n in (0, 1, 5)]
    found, _ = CKernels(folders, tmp_path, ["gcc", "-O2"]).multiply(calls, zero_point=99)
    for (_, x, _), y in zip(calls, found, strict=True):
        np.testing.assert_array_equal(y, weights @ (x.astype(np.int64) - 99))
    for folder in folders:
        assert report("verify", folder, tmp_path / f"{folder.name}.mtx")["layers"][0]["calls"] > 0


def test_a_model_builds_for_the_device_with_its_arrays_in_ram(tmp_path):
    spc("compile", "--target=sparse-t", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path)
    device = "-march=rv32imc", "-mabi=ilp32", "-ffreestanding", "-DSPC_SPARSE_T_BASE=0x40000000"
    run(GCC, *STRICT, *device, "-O2", "-c", "fc1.c", cwd=tmp_path)
    symbols = run("nm", tmp_path / "fc1.o").stdout.decode()
    assert all(f" d {array}" in symbols for array in ("starts", "columns", "values")) and " U " not in symbols


@pytest.mark.parametrize(("rows", "nnz", "first", "second"), PUBLISHED)
def test_the_model_gives_the_papers_speed_ups(tmp_path, rows, nnz, first, second):
    places = np.divmod(np.random.default_rng(0).choice(rows * rows, nnz, replace=False), rows)
    source = write_mtx(tmp_path / "a.mtx", scipy.sparse.coo_array((np.ones(nnz), places), (rows, rows)))
    np.save(tmp_path / "x.npy", np.ones(rows))
    for variant, published in (("1", first), ("2", second)):
        spc("compile", "--target=sparse-t", "--variant", variant, source, "-o", tmp_path / "out")
        found = report("run", tmp_path / "out", "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
        assert found["stats"]["core_alone_cycles"] / found["modelled_cycles"] == pytest.approx(published, rel=0.05)
        assert np.load(tmp_path / "y.npy").sum() == pytest.approx(nnz)


def test_a_third_variant_is_refused(tmp_path):
    assert "--variant" in refusal("compile", "--target=sparse-t", "--variant=3", FIXTURES / "w.mtx", "-o", tmp_path)
