"""`reorder` keeps the matrix, lowers its loads, reports true figures, and composes with everything that builds."""

import re

import numpy as np
import pymetis
import pytest
import scipy.sparse
from harness import (
    FIXTURES,
    Kernels,
    manifest,
    prune_nm,
    random_weights,
    refusal,
    report,
    snapshot,
    spc,
    write_mtx,
)
from scipy.sparse.csgraph import reverse_cuthill_mckee
from tilings import Stored, arrow, from_edges, mesh, reorder, shuffled, with_hubs

METHODS = ["--method=adt", "--no-refine", "--method=rcm"]
MATRICES = {
    "arrow": lambda: arrow(20),
    "unsymmetric": lambda: with_hubs(400, 400, 1200),
    "wide": lambda: with_hubs(150, 700, 1200),
    "tall": lambda: with_hubs(700, 150, 1200),
    "disconnected": lambda: shuffled(scipy.sparse.block_diag([mesh(3)] * 30 + [from_edges([], [], (31, 31))])),
    "empty": lambda: from_edges([], [], (90, 70)),
    "one_row": lambda: from_edges([0, 0], [3, 77], (1, 99)),
}


def offered(command, option):
    """An option's values as the help lists them, so that each new target and format is tested."""
    text = " ".join(spc(command, "--help").stdout.decode().split())
    return re.search(rf" {option} <\w+> [A-Z].*?\[possible values: (.*?)\]", text)[1].split(", ")


def pytest_generate_tests(metafunc):
    if "build" in metafunc.fixturenames:
        options = {"compile": "--target", "pack": "--format"}
        builds = [(name, f"{option}={value}") for name, option in options.items() for value in offered(name, option)]
        # CUTLASS is 2:4 only for 16-bit types.
        builds = [(*build, "--dtype=f16") if "cutlass" in build[1] else build for build in builds]
        metafunc.parametrize("build", builds, ids=lambda build: build[1])


def is_same(a, b):
    return a.shape == b.shape and (a != b).nnz == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MATRICES)
def test_the_matrix_is_kept_and_the_figures_are_true(tmp_path, name, method):
    matrix = MATRICES[name]()
    stored, outcome = reorder(matrix, tmp_path, method, "--tile=16")
    assert is_same(stored.logical(), matrix)
    stats = outcome["layers"][0]["stats"]
    for figures, order in ((stats, stored), (stats["before"], Stored.of(matrix))):
        assert figures["row_loads"] == order.row_loads(16)
        assert figures["empty_tiles"] == pytest.approx(order.empty_tiles(16))
        sizes = np.sort(np.bincount(order.matrix.row // 16, minlength=-(-len(order.row_map) // 16)))
        assert figures["tile_nnz"] == {"min": sizes[0], "median": sizes[len(sizes) // 2], "max": sizes[-1]}
    if name not in ("empty", "one_row"):
        assert stats["row_loads"] < stats["before"]["row_loads"]
    for indices, size in zip((stored.row_map, stored.col_map), matrix.shape, strict=True):
        assert (np.bincount(indices) > 1).sum() < size / 100


@pytest.mark.parametrize("matrix", [shuffled(mesh(70)), with_hubs(2000, 2000, 9000)], ids=["mesh", "hubs"])
def test_it_loads_less_than_metis(tmp_path, matrix):
    graph = scipy.sparse.csr_array(scipy.sparse.triu(matrix + matrix.T, 1) + scipy.sparse.tril(matrix + matrix.T, -1))
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    parts = pymetis.part_graph(-(-matrix.shape[0] // 64), adjacency, recursive=True)[1]
    assert reorder(matrix, tmp_path)[0].row_loads() <= 0.9 * Stored.of(matrix[np.argsort(parts)]).row_loads()


@pytest.mark.parametrize("tile", [64, 100])
def test_neighbouring_rows_of_a_tile_share_columns(tmp_path, tile):
    stored, _ = reorder(shuffled(mesh(40)), tmp_path, f"--tile={tile}")
    # Four rows of a mesh of squares use 20 columns if they share none, and 12 at best.
    assert stored.row_loads(4) < 13.5 / 20 * stored.matrix.nnz


def test_a_full_row_is_shared_among_the_tiles(tmp_path):
    stored, outcome = reorder(arrow(40), tmp_path)
    assert outcome["layers"][0]["stats"]["split_rows"] == 1
    assert stored.row_loads() < reorder(mesh(40), tmp_path)[0].row_loads() + 1600 / 2


@pytest.mark.parametrize("method", METHODS[:2])
def test_an_order_that_cannot_be_bettered_stays(tmp_path, method):
    blocks = scipy.sparse.csr_array(scipy.sparse.block_diag([np.ones((16, 16))] * 9))
    stored, _ = reorder(blocks, tmp_path, method, "--tile=16")
    assert is_same(stored.matrix, blocks) and not list(tmp_path.glob("*.npy"))


@pytest.mark.parametrize("method", METHODS[:2])
def test_max_degree_splits_each_long_row_and_column(tmp_path, method):
    matrix = with_hubs(300, 300, 2500)
    stored, _ = reorder(matrix, tmp_path, method, "--max-degree=12")
    assert is_same(stored.logical(), matrix)
    for axis, indices in enumerate((stored.row_map, stored.col_map)):
        degrees = np.bincount(matrix.nonzero()[axis], minlength=300)
        assert (np.bincount(indices) == np.maximum(-(-degrees // 12), 1)).all()
        assert np.bincount(stored.matrix.coords[axis]).max() <= 12


def test_rcm_makes_a_band_as_narrow_as_scipys(tmp_path):
    matrix = shuffled(scipy.sparse.block_diag([mesh(25), mesh(9)]))
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    stored, _ = reorder(matrix, tmp_path, "--method=rcm")
    assert (stored.row_map == stored.col_map).all()
    assert abs(np.subtract(*stored.matrix.coords)).max() <= abs(np.subtract(*matrix[order][:, order].nonzero())).max()


def test_rcm_warns_if_it_loads_more(tmp_path):
    matrix = mesh(32)
    squares = np.argsort(np.arange(1024) // 256 * 4 + np.arange(1024) % 32 // 8, kind="stable")
    assert "where the input's loads" in reorder(matrix[squares][:, squares], tmp_path, "--method=rcm")[1]["warnings"][0]


def test_a_second_order_composes_with_the_first(tmp_path):
    matrix = arrow(20)
    first, _ = reorder(matrix, tmp_path, "--no-refine", "--max-degree=9")
    for number, method in enumerate(["--method=rcm", "--method=adt", "--method=adt"]):
        second, outcome = reorder(tmp_path / f"out{number}.mtx", tmp_path, method, shape=matrix.shape)
        assert is_same(second.logical(), matrix)
        assert outcome["layers"][0]["stats"]["before"]["row_loads"] == first.row_loads()
        first = second


def test_threads_do_not_change_the_bytes(tmp_path):
    path = write_mtx(tmp_path / "w.mtx", with_hubs(1500, 1500, 5000))
    assert len({spc("reorder", "--tile=8", f"--threads={threads}", path).stdout for threads in (1, 2, 7)}) == 1


def check_product(folder, matrix, tmp_path):
    x = np.random.default_rng(0).integers(-4, 5, (matrix.shape[1], 3)).astype(np.float32)
    np.save(tmp_path / "x.npy", x)
    spc("run", folder, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert (np.load(tmp_path / "y.npy") == matrix @ x).all()
    spc("verify", folder, tmp_path / "w.mtx")
    spc("convert", folder, "-o", tmp_path / "back.npy")
    assert (np.load(tmp_path / "back.npy") == matrix.toarray()).all()


@pytest.mark.parametrize("options", ["--method=adt", "--no-refine --max-degree=5", "--method=rcm"])
def test_every_build_computes_the_original_product(tmp_path, build, options):
    matrix = with_hubs(130, 150, 420)
    piped = spc("reorder", "--tile=16", *options.split(), write_mtx(tmp_path / "w.mtx", matrix)).stdout
    spc(*build, "--keep-dense=*", "-o", tmp_path / "build", input=piped)
    check_product(tmp_path / "build", matrix, tmp_path)


@pytest.mark.parametrize("option", ["--tile=2", "--max-degree=7"])
def test_every_build_takes_a_reordered_2_of_4_matrix(tmp_path, build, option):
    weights = prune_nm(np.random.default_rng(0).integers(1, 9, (40, 32)), 2, 4)
    matrix = scipy.sparse.csr_array(weights)
    done = spc("reorder", option, write_mtx(tmp_path / "w.mtx", matrix))
    assert b"still fits 2:4" in done.stderr and b"left as it was" not in done.stderr
    spc(*build, "--pattern=2:4", "-o", tmp_path / "build", input=done.stdout)
    check_product(tmp_path / "build", matrix, tmp_path)


def test_every_build_prunes_a_reordered_matrix(tmp_path, build):
    piped = spc("reorder", "--tile=16", "--max-degree=9", write_mtx(tmp_path / "in.mtx", arrow(9))).stdout
    spc(*build, "--nm=2:4", "--save-weights", tmp_path / "w.mtx", "-o", tmp_path / "build", input=piped)
    spc("convert", tmp_path / "w.mtx", "-o", tmp_path / "w.npy")
    check_product(tmp_path / "build", scipy.sparse.csr_array(np.load(tmp_path / "w.npy")), tmp_path)


def test_every_build_takes_a_matrix_whose_pattern_the_order_broke(tmp_path, build):
    matrix = scipy.sparse.csr_array(prune_nm(shuffled(mesh(12)).toarray(), 2, 4))
    done = spc("reorder", "--tile=16", write_mtx(tmp_path / "w.mtx", matrix))
    assert b"breaks the 2:4 pattern" in done.stderr
    spc(*build, "-o", tmp_path / "build", input=done.stdout)
    check_product(tmp_path / "build", matrix, tmp_path)


def test_a_build_that_a_reordering_does_not_change_says_so(tmp_path, build):
    source = write_mtx(tmp_path / "w.mtx", with_hubs(130, 150, 420))
    piped = spc("reorder", "--tile=16", source).stdout
    plain = report(*build, "--keep-dense=*", "--name=w", "-o", tmp_path / "plain", source)
    moved = report(*build, "--keep-dense=*", "--name=w", "-o", tmp_path / "moved", input=piped)
    assert not any("original order" in warning for warning in plain["warnings"])
    warnings = [warning for warning in moved["warnings"] if "original order" in warning]
    # A manifest also states the pattern that the input fits in its stored order.
    plain_files, moved_files = (snapshot(tmp_path / name) | {"manifest.json": b""} for name in ("plain", "moved"))
    if "follows_order" in moved["layers"][0]["stats"]:
        assert build[1] in ("--target=rvv", "--target=rvv-indexmac", "--target=c", "--target=mcu") and not warnings
    elif plain_files == moved_files:
        (warning,) = warnings
        assert "rvv, c, sextans and mentor use a reordering" in warning
        assert build[1] not in ("--target=rvv", "--target=c", "--target=sextans", "--target=mentor", "--format=bft")
    else:
        assert not warnings


@pytest.mark.parametrize("target", ["rvv", "c", "snitch"])
def test_a_kernel_claims_no_pattern_of_columns_that_it_puts_back(tmp_path, target):
    piped = spc("reorder", write_mtx(tmp_path / "w.mtx", shuffled(mesh(20)))).stdout
    outcome = report("compile", "--target", target, "-o", tmp_path / "build", input=piped)
    assert outcome["layers"][0]["pattern"] is None and manifest(tmp_path / "build")["layers"][0]["pattern"] is None


@pytest.mark.parametrize("target", ["rvv", "mse", "snitch"])
def test_the_map_of_a_permutation_is_no_reordering(tmp_path, target):
    np.save(tmp_path / "w.npy", random_weights(24, 16))
    outcome = report(
        "compile", "--target", target, "--nm=2:4", "--permute", tmp_path / "w.npy", "-o", tmp_path / "build"
    )
    assert (tmp_path / "build/w.col_map.bin").exists() == (target == "mse")
    assert not any("order" in warning for warning in outcome["warnings"])


def test_the_rvv_kernel_is_right_under_qemu(tmp_path):
    matrix = arrow(12)
    piped = spc("reorder", "--max-degree=20", write_mtx(tmp_path / "w.mtx", matrix)).stdout
    spc("compile", "--target=rvv", "-o", tmp_path / "build", input=piped)
    Kernels([tmp_path / "build"], tmp_path).check({"w": matrix.toarray()}, [1, 19], vlen=256)


def test_a_pattern_that_is_mostly_empty_is_broken_aloud_or_kept(tmp_path):
    matrix = scipy.sparse.csr_array(prune_nm(shuffled(mesh(20)).toarray(), 2, 4))
    (warning,) = reorder(matrix, tmp_path)[1]["warnings"]
    assert "2:4" in warning and "--keep-columns" in warning
    stored, outcome = reorder(matrix, tmp_path, "--keep-columns")
    assert outcome["warnings"] == [] and (stored.col_map == np.arange(400)).all()
    spc("inspect", "--require=2:4", tmp_path / "out1.mtx")


@pytest.mark.parametrize("dtype", ["f32", "i8"])
def test_bias_and_scales_stay_with_their_outputs(tmp_path, dtype):
    spc("prune", "--sparsity=0.9", FIXTURES / "model.onnx", "-o", tmp_path / "pruned.onnx")
    spc("pack", "--format=bft", f"--dtype={dtype}", tmp_path / "pruned.onnx", "-o", tmp_path / "plain")
    source = tmp_path / "plain"
    outcome = report("reorder", "--tile=4", "--max-degree=6", "--skip=@0", source, "-o", tmp_path / "model.spc")
    assert [layer["index"] for layer in outcome["layers"]] == [layer["index"] for layer in manifest(source)["layers"]][
        1:
    ]
    spc("pack", "--format=bft", f"--dtype={dtype}", tmp_path / "model.spc", "-o", tmp_path / "moved")
    spc("verify", tmp_path / "moved", source)
    plain, moved = snapshot(source), snapshot(tmp_path / "moved")
    side = [name for name in plain if name.endswith((".bias.bin", ".scale.bin"))]
    assert side and all(moved[name] == plain[name] for name in side)
    assert any(name.endswith(".row_map.bin") for name in moved)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--tile=0", "--tile is 0"),
        ("--search-depth=17", "expected 1 to 16"),
        ("--max-degree=0", "--max-degree is 0"),
        ("--method=rcm --no-refine", "does not apply to --method rcm"),
        ("--keep-dense=w", "never prunes"),
        ("--to=npy", "index maps"),
        ("--max-memory=20K", "--max-memory"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, words):
    np.save(tmp_path / "w.npy", random_weights(30, 30))
    assert words in refusal("reorder", *options.split(), tmp_path / "w.npy", "-o", tmp_path / "out.spc")
    assert not (tmp_path / "out.spc").exists()


def test_the_sample_mesh_gains_what_the_readme_says(tmp_path):
    spc("compile", "--target=rvv", FIXTURES / "mesh.mtx", "-o", tmp_path / "plain")
    spc("compile", "--target=rvv", "-o", tmp_path / "ordered", input=spc("reorder", FIXTURES / "mesh.mtx").stdout)
    plain, ordered = (manifest(tmp_path / name)["layers"][0]["stats"] for name in ("plain", "ordered"))
    assert ordered["follows_order"] and ordered["modelled_cycles"] <= 0.8 * plain["modelled_cycles"]
