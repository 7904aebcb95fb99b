"""RVV kernels for very sparse matrices, and RVV kernels in parts for several cores, against SciPy under qemu."""

import numpy as np
import pytest
import scipy.sparse
from cases import build_all, few
from harness import Kernels, manifest, qemu, random_doubles, random_weights, refusal, report, spc, write_mtx
from onnx_models import arrays, save
from test_conv import GNU, RARE, Convs, network, reference
from test_verify import forge

X60 = "--cpu=spacemit-x60"


def with_integers(mask):
    """Small integers, which every type of weight holds and every order of summing adds exactly."""
    rng = np.random.default_rng(0)
    return mask * rng.integers(1, 8, mask.shape) * rng.choice([-1.0, 1.0], mask.shape)


def mesh(side):
    line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).toarray() != 0


def sparse_cases():
    rng = np.random.default_rng(1)
    graph = rng.random((420, 1100)) < 0.003
    graph[7, :600] = graph[:, 5] = True
    graph[100:130] = False
    # The first rows share nothing, and the others come in pairs that share everything.
    mixed = scipy.sparse.block_diag([np.kron(np.eye(520), np.ones((1, 2))), np.kron(np.eye(260), np.ones((2, 3)))])
    pruned = rng.random((300, 1500)) < 0.06
    pruned[::9] = pruned[20:40, 200:] = pruned[:, 550:960] = False
    masks = {"mesh": mesh(19), "graph": graph, "mixed": mixed.toarray() != 0, "pruned": pruned}
    return {name: with_integers(mask) for name, mask in masks.items()}


def build(cases, scratch, *options):
    return build_all(cases, scratch, "compile", "--target=rvv", *options)


def layer_of(folder):
    return manifest(folder)["layers"][0]


def segments_of(folder):
    return np.fromfile(folder / f"{folder.name}.segments.bin", np.uint32).reshape(-1, 7)


def assert_chained(folders):
    assert [layer_of(folder)["encoding"]["kind"] for folder in folders] == ["rvv-chains"] * len(folders)
    assert len(set(segments_of(folders[-1])[:, 0])) > 2, "the last case has a first block, a last one and others"


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("tuning", [[], [X60], [X60, "--batch=16"]], ids=["generic", "x60", "x60_16"])
def test_chains_match_scipy_at_every_vlen(tmp_path, tuning, layout):
    cases = sparse_cases()
    folders = build(cases, tmp_path, *tuning, "--layout", layout)
    assert_chained(folders)
    kernels = Kernels(folders, tmp_path)
    for vlen in (128, 256, 1024):
        kernels.check(cases, [0, 1, vlen // 4 + 5], vlen)
    Kernels(folders, tmp_path, "llvm").check(cases, [19], 256)
    for folder in folders:
        spc("verify", folder, tmp_path / f"{folder.name}.mtx")


def test_each_part_of_a_matrix_gets_the_loops_that_suit_it(tmp_path):
    cases = sparse_cases()
    _, _, mixed, pruned = build(cases, tmp_path, X60)
    assert set(segments_of(mixed)[:, 2]) == {0, 1}, "only some segments are paired"
    assert layer_of(pruned)["encoding"]["partners"] == 4
    assert layer_of(pruned)["stats"]["loads_per_mac"] < 0.8


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize(("dtype", "cpu"), [("f16", "generic"), ("f16", "spacemit-x60"), ("bf16", "generic")])
def test_chains_of_16_bit_weights_with_a_bias_and_a_clamp(tmp_path, dtype, cpu, layout):
    cases = sparse_cases()
    folders = build(cases, tmp_path, "--dtype", dtype, "--cpu", cpu, "--layout", layout, "--fuse", "--cores=2")
    assert_chained(folders)
    assert all(layer_of(folder)["stats"]["code_bytes"] <= 16 * 1024 for folder in folders)
    kernels = Kernels(folders, tmp_path)
    kernels.check(cases, [37], 128)
    calls = [(name, np.round(4 * random_weights(matrix.shape[1], 37)), 1) for name, matrix in cases.items()]
    biases = {name: np.round(9 * random_weights(len(matrix))) for name, matrix in cases.items()}
    fused, _ = kernels.multiply(calls, 128, fused=(biases, -5, 30))
    for (name, x, _), y in zip(calls, fused, strict=True):
        assert (y == (cases[name] @ x + biases[name][:, None]).clip(-5, 30)).all(), name


@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_chains_of_bytes_are_exact(tmp_path, layout):
    # A weight of 127 in each row that has any makes every scale 1.
    cases = {
        name: np.where(abs(w) == abs(w).max(1, keepdims=True), 127 * np.sign(w), w)
        for name, w in sparse_cases().items()
    }
    folders = build(cases, tmp_path, X60, "--dtype=i8", "--layout", layout, "--cores=3")
    assert_chained(folders)
    rng = np.random.default_rng(2)
    calls = [(name, rng.integers(-128, 128, (matrix.shape[1], 70)), 2) for name, matrix in cases.items()]
    ys, _ = Kernels(folders, tmp_path).multiply(calls, 256, zero_point=-7)
    for (name, x, _), y in zip(calls, ys, strict=True):
        assert (y == cases[name] @ (x + 7)).all(), name


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("options", [[], [X60, "--cores=3"], ["--optimize=speed"]], ids=["size", "cores", "speed"])
def test_doubles_keep_their_precision(tmp_path, options, layout):
    cases = {name: (w != 0) * random_doubles(*w.shape) for name, w in (sparse_cases() | few()).items()}
    kernels = Kernels(build(cases, tmp_path, "--dtype=f64", "--layout", layout, *options), tmp_path)
    for vlen in (128, 512):
        kernels.check(cases, [0, 1, vlen // 8 + 3], vlen)


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("cores", [2, 7])
def test_parts_of_panels_and_of_chains_give_the_whole(tmp_path, cores, layout):
    cases = sparse_cases() | few()
    folders = build(cases, tmp_path, f"--cores={cores}", "--layout", layout)
    assert {layer_of(folder)["encoding"]["kind"] for folder in folders} == {"rvv-chains", "rvv-panels"}
    Kernels(folders, tmp_path).check(cases, [0, 1, 70], 256)


def test_rows_and_columns_past_16_bits(tmp_path):
    matrix = scipy.sparse.random_array((70_000, 70_000), density=1e-6, rng=0, dtype=np.float32).tocsr()
    (folder,) = build({"w": matrix}, tmp_path, X60)
    files = layer_of(folder)["files"]
    assert (files["w.index.bin"]["dtype"], files["w.visits.bin"]["dtype"]) == ("u32", "u32")
    Kernels([folder], tmp_path).check({"w": matrix}, [3], 128)


def test_parts_have_equal_work(tmp_path):
    mask = np.random.default_rng(0).random((600, 900)) < np.linspace(0, 0.02, 600)[:, None]
    (folder,) = build({"w": with_integers(mask)}, tmp_path, X60, "--cores=4")
    segments = segments_of(folder)
    steps = np.diff([*segments[:, 5], (folder / "w.index.bin").stat().st_size])
    by_part = np.bincount(segments[:, 1], steps)
    assert len(by_part) == 4
    assert by_part.max() < 1.25 * by_part.mean()


def test_an_empty_row_is_zero_whatever_x_holds(tmp_path):
    graph = sparse_cases()["graph"]
    kernels = Kernels(build({"graph": graph}, tmp_path, X60), tmp_path)
    (y,), _ = kernels.multiply([("graph", np.full((graph.shape[1], 5), np.nan), 0)], 256)
    assert (y[100:130] == 0).all()
    assert np.isnan(y[graph.any(axis=1)]).all()


@pytest.mark.parametrize("tuning", [[], [X60], [X60, "--batch=64"]], ids=["generic", "x60", "x60_64"])
def test_a_kernel_follows_a_reordering_that_pays(tmp_path, tuning):
    order = np.random.default_rng(0).permutation(48 * 48)
    matrix = scipy.sparse.csr_array(with_integers(mesh(48))[order][:, order])
    source = write_mtx(tmp_path / "w.mtx", matrix)
    spc("reorder", source, "-o", tmp_path / "w.spc")
    (plain,) = report("compile", "--target=rvv", *tuning, source, "-o", tmp_path / "plain")["layers"]
    (ordered,) = report("compile", "--target=rvv", *tuning, tmp_path / "w.spc", "-o", tmp_path / "ordered")["layers"]
    assert "follows_order" not in plain["stats"]
    assert ordered["stats"]["follows_order"] is True
    assert ordered["stats"]["modelled_cycles"] < 0.9 * plain["stats"]["modelled_cycles"]
    Kernels([tmp_path / "ordered"], tmp_path).check({"w": matrix}, [3, 70], 256)


def test_a_kernel_ignores_a_reordering_that_does_not_pay(tmp_path):
    source = write_mtx(tmp_path / "w.mtx", random_weights(40, 50) * (random_weights(40, 50, seed=1) > -0.5))
    spc("reorder", "--method=rcm", source, "-o", tmp_path / "w.spc")
    (layer,) = report("compile", "--target=rvv", tmp_path / "w.spc", "-o", tmp_path / "out")["layers"]
    assert layer["stats"]["follows_order"] is False


@pytest.mark.parametrize(
    ("array", "place", "number", "complaint"),
    [
        ("segments", 0, 5, "no valid block and pairing"),
        ("segments", 2, 2, "no valid block and pairing"),
        ("segments", 4, 8, "does not end with"),
        ("segments", 5, 2, "does not start where the one before it ends"),
        ("visits", 0, 9999, "past the last"),
        ("visits", 0, 200, "out of turn"),
        ("visits", 1, 3, "no whole number of steps"),
        ("index", 0, 9999, "outside its block"),
    ],
)
def test_blobs_that_the_kernel_could_not_follow_are_refused(tmp_path, array, place, number, complaint):
    (folder,) = build({"w": sparse_cases()["mesh"]}, tmp_path, X60)
    blob = folder / f"w.{array}.bin"
    numbers = np.fromfile(blob, np.uint32 if array == "segments" else np.uint16)
    numbers[place] = number
    forge(blob, numbers.tobytes())
    assert complaint in report("verify", folder, status=1)["failure"]


@pytest.mark.parametrize(
    "options", [[], ["--cores=2"], ["--cores=3", "--layout=nk", "--fuse"]], ids=["one", "two", "fused"]
)
def test_a_very_sparse_convolution_adds_its_bias(tmp_path, options):
    case = RARE["blocked"]
    proto = network({"blocked": case}, lambda shape: random_weights(*shape) * (random_weights(*shape, seed=1) > 1.3))
    spc("compile", "--target=rvv", X60, *options, save(tmp_path, proto), "-o", tmp_path / "out")
    assert layer_of(tmp_path / "out")["encoding"]["kind"] == "rvv-chains"
    x = random_weights(case.channels, 7, 9)
    (y,) = Convs(tmp_path / "out", ["blocked"], GNU).run([("blocked", x)], qemu(256))
    tensors = arrays(proto)
    np.testing.assert_allclose(y, reference(case, tensors["blocked_w"], tensors["blocked_b"], x), atol=5e-5)
    spc("verify", tmp_path / "out")


def test_the_largest_batch_gets_a_kernel(tmp_path):
    cases = {"w": sparse_cases()["graph"]}
    Kernels(build(cases, tmp_path, X60, f"--batch={2**64 - 1}"), tmp_path).check(cases, [5], 256)


def test_the_published_kernel_has_no_parts(tmp_path):
    source = write_mtx(tmp_path / "w.mtx", np.eye(4))
    message = refusal("compile", "--target=rvv", "--kernel=rowwise", "--cores=2", source, "-o", tmp_path / "out")
    assert "--cores does not apply to --kernel rowwise" in message
