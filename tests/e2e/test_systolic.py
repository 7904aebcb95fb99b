"""SorPack and SPSA: lossless, as tight as their papers say, and multiplied the way their engines do."""

import re

import numpy as np
import pytest
import scipy.sparse
from harness import FIXTURES, ROOT, manifest, random_weights, read_mtx, refusal, report, snapshot, spc, write_mtx
from test_streams import reseal

VARIANTS = [
    "sorpack",
    "sorpack --order=none --tile=1",
    "sorpack --order=aligned",
    "sorpack --order=aligned --tile=7",
    "sorpack --order=aligned --tile=200",
    "spsa",
    "spsa --coloring=paper --threshold=3 --block=16x4",
    "spsa --threshold=2 --max-flow=1 --block=300x70",
    "spsa --block=1x1",
]


def sparse(rows, cols, zeros, seed=0):
    return random_weights(rows, cols, seed=seed) * (np.random.default_rng([seed, 1]).random((rows, cols)) >= zeros)


def pack(tmp_path, matrix, options, *more):
    np.save(tmp_path / "w.npy", matrix)
    spc("pack", tmp_path / "w.npy", "-o", tmp_path / "out", "--format", *options.split(), *more)
    return tmp_path / "out", manifest(tmp_path / "out")["layers"][0]


def blob(folder, array):
    file = manifest(folder)["layers"][0]["files"][f"w.{array}.bin"]
    dtype = f"<{file['dtype'][0]}{int(file['dtype'][1:]) // 8}"
    return np.fromfile(folder / f"w.{array}.bin", dtype).reshape(file["shape"])


@pytest.mark.parametrize("options", VARIANTS)
@pytest.mark.parametrize(("zeros", "dtype"), [(0.4, np.float16), (0.997, np.float64)])
def test_round_trip_and_product(tmp_path, options, zeros, dtype):
    weights, x = sparse(301, 163, zeros).astype(dtype), sparse(163, 9, 0.6, seed=1)
    folder, _ = pack(tmp_path, weights, options)
    spc("verify", folder, tmp_path / "w.npy")
    spc("convert", folder, "-o", tmp_path / "back.mtx")
    assert (read_mtx(tmp_path / "back.mtx") == weights).all()
    np.save(tmp_path / "x.npy", x)
    for operand in (tmp_path / "x.npy", write_mtx(tmp_path / "x.mtx", scipy.sparse.coo_array(x))):
        stats = report("run", folder, "--input", operand, "-o", tmp_path / "y.npy")["stats"]
        np.testing.assert_allclose(np.load(tmp_path / "y.npy"), weights.astype(np.float64) @ x, atol=1e-4)
        assert stats["products"] == (weights != 0).sum(axis=0) @ (x != 0).sum(axis=1)


@pytest.mark.parametrize("options", VARIANTS)
def test_the_manuals_decoders(tmp_path, options):
    weights = sparse(70, 45, 0.85)
    folder, layer = pack(tmp_path, weights, options)
    page, stored = (ROOT / "docs/systolic.md").read_text(), np.zeros_like(weights)
    decoder = re.search(rf"### `{options.split()[0]}`.*?```python\n(.*?)```", page, re.S)[1]
    exec(decoder, {"np": np, "W": stored, "e": layer["encoding"], "blob": lambda array: blob(folder, array)})
    assert (stored == weights).all()


def test_sorpack_slides_the_fullest_row_first(tmp_path):
    folder, layer = pack(tmp_path, np.float32([[1, 0, 0, 2], [0, 0, 0, 0], [3, 4, 5, 0]]), "sorpack")
    assert blob(folder, "values").tolist() == [[3, 4, 5, 2], [1, 0, 0, 0]]
    assert blob(folder, "labels").tolist() == [[2, 2, 2, 0], [0, -1, -1, -1]]
    assert (layer["stats"]["slots"], layer["stats"]["condensing_factor"]) == (8, 5 / 8)


@pytest.mark.parametrize(
    ("zeros", "unsorted", "sorted_"),
    [((0.5, 0.5), 8.7, 20.9), ((0.5, 0.7), 7.6, 12.8), ((0.7, 0.7), 5.8, 9.8), ((0.8, 0.9), 1.3, 2.1)],
)
def test_sorpacks_published_merge_shares(tmp_path, zeros, unsorted, sorted_):
    np.save(tmp_path / "x.npy", sparse(100, 400, zeros[1], seed=2))
    share = {}
    for order in ("none", "paper", "aligned"):
        folder, layer = pack(
            tmp_path, sparse(400, 100, zeros[0]), f"sorpack --order={order}", "--activations", tmp_path / "x.npy"
        )
        share[order] = 100 * layer["stats"]["merge_share"]
    assert abs(share["none"] - unsorted) <= 2.5 and abs(share["paper"] - sorted_) <= 2.5
    assert share["aligned"] >= (29 if zeros == (0.5, 0.5) else share["paper"])
    assert report("run", folder, "--input", tmp_path / "x.npy")["stats"]["merge_share"] == layer["stats"]["merge_share"]
    assert np.count_nonzero(blob(folder, "x_values")) == np.count_nonzero(np.load(tmp_path / "x.npy"))
    spc("verify", folder)


@pytest.mark.parametrize("kind", ["sorpack", "spsa"])
def test_a_sparse_operand_honours_maps_and_scales(tmp_path, kind):
    weights, x = sparse(60, 50, 0.85), sparse(50, 30, 0.8)
    source, folder = write_mtx(tmp_path / "w.mtx", scipy.sparse.coo_array(weights)), tmp_path / "out"
    spc("reorder", "--tile=8", "--max-degree=4", source, "-o", tmp_path / "w.spc")
    spc("pack", "--format", kind, "--dtype=i8", tmp_path / "w.spc", "-o", folder)
    np.save(tmp_path / "x.npy", x)
    results = []
    for operand in (tmp_path / "x.npy", write_mtx(tmp_path / "x.mtx", scipy.sparse.coo_array(x))):
        stats = report("run", folder, "--input", operand, "-o", tmp_path / "y.npy")["stats"]
        results.append((stats, np.load(tmp_path / "y.npy")))
    np.testing.assert_equal(*results)
    np.testing.assert_allclose(results[1][1], weights @ x, atol=0.1)


@pytest.mark.parametrize("kind", ["sorpack", "spsa"])
def test_a_huge_graph_verifies_and_is_squared_in_little_memory(tmp_path, kind):
    source, folder, last = tmp_path / "w.mtx", tmp_path / "out", 400_000_000
    source.write_text(f"%%MatrixMarket matrix coordinate real general\n{last} {last} 2\n1 {last} 2\n{last} 7 3\n")
    spc("pack", "--format", kind, source, "-o", folder)
    spc("verify", folder, source, "--max-memory=64M")
    assert report("run", folder, "--input", source, "--max-memory=64M")["stats"]["products"] == 1


def test_the_depfile_lists_the_activations(tmp_path):
    np.save(tmp_path / "x.npy", sparse(20, 8, 0.5))
    pack(tmp_path, sparse(12, 20, 0.5), "sorpack", "--activations", tmp_path / "x.npy", "--depfile", tmp_path / "w.d")
    assert str(tmp_path / "x.npy") in (tmp_path / "w.d").read_text()


@pytest.mark.parametrize(("zeros", "published"), [(0.7, 2.4), (0.8, 3.5), (0.9, 6.6), (0.95, 12.3), (0.99, 47.9)])
@pytest.mark.parametrize("threshold", [None, 2, 3, 4])
def test_spsa_is_near_its_bound(tmp_path, zeros, published, threshold):
    weights = sparse(1024, 256, zeros)
    stats = pack(tmp_path, weights, "spsa", *[f"--threshold={threshold}"] * bool(threshold))[1]["stats"]
    blocks = (weights != 0).reshape(4, 256, 32, 8)
    bound = np.maximum(blocks.sum(axis=1).max(axis=2), -(-blocks.any(axis=3).sum(axis=1) // (threshold or 256))).sum()
    assert stats["lower_bound"] == bound <= stats["packed_rows"] <= 1.02 * bound
    assert stats["compression"] == 1024 * 32 / stats["packed_rows"] and (threshold or stats["compression"] >= published)


@pytest.mark.parametrize(
    ("rows", "slashes", "cycles", "direction"),
    [(["111", "111", "111"], 5, 7, 0), (["110", "111", "011"], 3, 5, 1), (["011", "111", "111"], 4, 6, 0)],
)
def test_csxd_takes_the_direction_with_fewer_slashes(tmp_path, rows, slashes, cycles, direction):
    weights = np.float32([list(row) for row in rows])
    folder, layer = pack(tmp_path, weights, "spsa --block=3x3 --coloring=paper")
    assert (layer["stats"]["slashes"], layer["stats"]["cycles"], layer["stats"]["dense_cycles"]) == (slashes, cycles, 7)
    assert list(blob(folder, "directions")) == [direction]


def test_a_wide_gap_gets_empty_slashes(tmp_path):
    folder, _ = pack(tmp_path, np.float32([[1, 0, 0, 0, 0, 0, 0, 2]]), "spsa --max-flow=3")
    assert (list(blob(folder, "nr")), list(blob(folder, "ptr"))) == ([0, 3, 6, 7], [0, 1, 1, 1, 2])


@pytest.mark.parametrize(
    ("options", "array", "at", "value", "words"),
    [
        ("spsa --threshold=2", "labels", 2, 2, "past the threshold"),
        ("spsa", "index", 0, 1, "outside its packed rows"),
        ("spsa", "nr", 3, 9, "past the flow"),
        ("spsa", "ptr", 1, 2, "share one"),
        ("sorpack", "labels", (0, 0), 3, "under the label"),
        ("sorpack", "values", (0, 0), 0, "a zero is stored"),
    ],
)
def test_verify_finds_broken_invariants(tmp_path, options, array, at, value, words):
    folder, _ = pack(tmp_path, np.float32([[1, 0, 3, 0], [0, 2, 0, 4], [0, 0, 0, 0]]), options)
    data = blob(folder, array)
    data[at] = value
    reseal(folder, f"w.{array}.bin", data)
    if array == "ptr":
        reseal(folder, "w.index.bin", np.uint8([0, 0, 2, 3]))
    assert words in spc("verify", folder, status=1).stderr.decode()


@pytest.mark.parametrize("name", ["sorpack", "spsa"])
def test_work_follows_the_non_zeros(tmp_path, name):
    size = 400_000_000
    (tmp_path / "g.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{size} {size} 2\n1 {size} 2\n{size} 1 3\n"
    )
    assert report("pack", f"--format={name}", "g.mtx", cwd=tmp_path)["layers"][0]["bytes_after"] < 100
    assert spc("convert", "spc-out", cwd=tmp_path).stdout.endswith(f"1 {size} 2\n{size} 1 3\n".encode())


@pytest.mark.parametrize("options", ["sorpack --order=aligned", "spsa --threshold=3 --block=64x8"])
def test_threads_do_not_change_the_blobs(tmp_path, options):
    weights = sparse(400, 90, 0.7)
    assert snapshot(pack(tmp_path, weights, options, "--threads=1")[0]) == snapshot(
        pack(tmp_path, weights, options, "--threads=3")[0]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("sorpack --tile=0", "--tile is 0"),
        ("sorpack --threshold=2", "does not apply"),
        (f"sorpack --activations={FIXTURES}/w.mtx", "rows of activations"),
        (f"sorpack --activations={FIXTURES}/model.onnx", "or one named w"),
        ("spsa --block=0x8", "--block is 0x8"),
        ("spsa --threshold=0", "at least 1"),
        ("nm --order=paper", "does not apply"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, words):
    assert words in refusal("pack", FIXTURES / "w.mtx", "--format", *options.split(), cwd=tmp_path)
