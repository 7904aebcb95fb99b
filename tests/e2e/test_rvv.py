"""RVV kernels against an f64 product, under qemu."""

import numpy as np
import pytest
import scipy.sparse
from cases import build_all, in_blocks, two_of_four, unstructured, with_maps
from harness import FIXTURES, GCC, Kernels, manifest, prune_nm, random_weights, run, spc, write_mtx

CPUS = ["generic", "sifive-x280", "spacemit-x60", "sifive-p670"]


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("cpu", CPUS)
def test_kernels_match_the_reference_at_every_vlen(tmp_path, cpu, layout):
    cases = two_of_four() | unstructured() | in_blocks() | with_maps(tmp_path)
    folders = build_all(cases, tmp_path, "compile", "--target=rvv", "--cpu", cpu, "--layout", layout)
    for assembler in ("gnu", "llvm"):
        kernels = Kernels(folders, tmp_path, assembler)
        for vlen in (128, 256, 512, 1024):
            # The last n is more than one strip at any LMUL.
            kernels.check(cases, [0, 1, 19, vlen // 4 + 5] if assembler == "gnu" else [0, 1, 37], vlen)


@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_row_and_column_numbers_past_16_bits(tmp_path, layout):
    rng = np.random.default_rng(1)
    wide = scipy.sparse.random_array((5, 70_000), density=0.6, rng=rng, dtype=np.float32) * 4
    wide.data = np.ceil(wide.data)
    tall = scipy.sparse.random_array((70_000, 6), density=0.6, rng=rng, dtype=np.float32)
    cases = {"wide": wide.tocsr(), "tall": tall.tocsr()}
    folders = build_all(cases, tmp_path, "compile", "--target=rvv", "--layout", layout)
    assert manifest(folders[0])["layers"][0]["files"]["wide.index.bin"]["dtype"] == "u32"
    assert manifest(folders[1])["layers"][0]["files"]["tall.rows.bin"]["dtype"] == "u32"
    kernels = Kernels(folders, tmp_path)
    kernels.check({"tall": cases["tall"]}, [3], 128)
    # Small integers make a sum this long exact.
    x = rng.integers(-3, 4, (70_000, 2)).astype(np.float32)
    assert (kernels.multiply([("wide", x, 1)], 128)[0][0] == wide @ x).all()


@pytest.mark.parametrize("cpu", CPUS)
@pytest.mark.parametrize("shape", [(48, 512), (64, 64), (12, 32), (100, 300), (70, 6000), (384, 1536)])
def test_blobs_and_code_keep_their_budgets_at_two_of_four(tmp_path, cpu, shape):
    source = write_mtx(tmp_path / "w.mtx", prune_nm(random_weights(*shape), 2, 4))
    spc("compile", "--target=rvv", "--cpu", cpu, source, "-o", tmp_path)
    assert sum(blob.stat().st_size for blob in tmp_path.glob("*.bin")) <= 0.66 * 4 * shape[0] * shape[1]
    run(GCC, "-march=rv64gcv", "-c", "w.S", cwd=tmp_path)
    sections = run("riscv64-linux-gnu-size", "-A", tmp_path / "w.o").stdout.decode()
    stats = manifest(tmp_path)["layers"][0]["stats"]
    assert int(sections.split(".text")[1].split()[0]) <= stats["code_bytes"] <= 16 * 1024
    assert stats["loads_per_mac"] < 0.75, "a plain row loop has 1"


def without_smallest(weights, percent):
    return weights * (abs(weights) >= np.percentile(abs(weights), percent))


@pytest.mark.parametrize("cpu", ["generic", "spacemit-x60"])
@pytest.mark.parametrize("shape", [(300, 32), (96, 200), (32, 24)])
def test_no_share_of_zeros_is_modelled_to_be_slower_than_none(tmp_path, cpu, shape):
    cases = {f"w{zeros}": without_smallest(random_weights(*shape), zeros) for zeros in (0, 3, 10, 20, 40, 50)}
    folders = build_all(cases, tmp_path, "compile", "--target=rvv", "--cpu", cpu)
    dense, *pruned = (manifest(folder)["layers"][0]["stats"] for folder in folders)
    assert max(stats["modelled_cycles"] for stats in pruned) <= dense["modelled_cycles"]
    assert max(stats["bytes"] for stats in pruned) <= 1.01 * dense["bytes"]
    Kernels(folders, tmp_path).check(cases, [37], 256)


@pytest.mark.parametrize("cpu", ["generic", "spacemit-x60"])
def test_a_layer_with_few_zeros_gets_the_very_kernel_of_a_dense_one(tmp_path, cpu):
    cases = {f"w{zeros}": without_smallest(random_weights(200, 48), zeros) for zeros in (0, 5)}
    dense, pruned = build_all(cases, tmp_path, "compile", "--target=rvv", "--cpu", cpu)
    assert manifest(pruned)["layers"][0]["encoding"] == manifest(dense)["layers"][0]["encoding"]
    for blob in ("index", "runs", "rows"):
        assert (pruned / f"w5.{blob}.bin").read_bytes() == (dense / f"w0.{blob}.bin").read_bytes()


def test_without_batch_a_mask_gets_no_longer_strips_that_would_slow_a_short_call(tmp_path):
    cases = {f"w{zeros}": without_smallest(random_weights(48, 16), zeros) for zeros in (0, 10, 30, 50)}
    folders = build_all(cases, tmp_path, "compile", "--target=rvv", "--cpu=spacemit-x60")
    assert [manifest(folder)["layers"][0]["encoding"]["lmul"] for folder in folders] == [4] * len(cases)


@pytest.mark.parametrize(("shape", "batch"), [((128, 256), 8), ((200, 32), 16)])
def test_weights_that_would_leave_the_cache_for_each_column_get_panels(tmp_path, shape, batch):
    (folder,) = build_all({"w": random_weights(*shape)}, tmp_path, "compile", "--target=rvv", f"--batch={batch}")
    assert manifest(folder)["layers"][0]["encoding"]["kind"] == "rvv-panels"


@pytest.mark.parametrize(("batch", "is_packed"), [(128, True), (64, False)])
def test_x_is_packed_only_if_its_rows_would_crowd_the_sets_of_the_cache(tmp_path, batch, is_packed):
    cases = {"w": random_weights(40, 120)}
    folders = build_all(cases, tmp_path, "compile", "--target=rvv", "--cpu=spacemit-x60", f"--batch={batch}")
    (layer,) = manifest(folders[0])["layers"]
    assert layer["encoding"]["block_cols"] == 120
    assert (layer["stats"]["workspace_bytes"] > 0) == is_packed
    Kernels(folders, tmp_path).check(cases, [1, 70], 256)


def test_modelled_cycles_follow_the_work(tmp_path):
    def cycles(*options):
        spc("compile", "--target=rvv", *options, FIXTURES / "w.mtx", "-o", tmp_path)
        stats = manifest(tmp_path)["layers"][0]["stats"]
        return stats["modelled_cycles"], stats["modelled_n"]

    usual, n = cycles("--nm=2:4")
    assert n == 128
    tuned, _ = cycles("--nm=2:4", "--batch=128")
    assert tuned <= usual, "without --batch, the kernel must suit short calls too"
    assert cycles("--nm=2:4", "--batch=256") == (pytest.approx(2 * tuned, abs=1), 256)
    assert cycles("--nm=2:4", "--batch=1")[0] < cycles("--nm=1:4")[0] < usual < cycles()[0]
