"""Kernels in C for very sparse matrices: slices for one vector and pairs for many, in layers and in whole models."""

import ctypes
import re
import shutil

import numpy as np
import pytest
import scipy.sparse as sparse
from cases import build_all
from harness import GCC, manifest, random_doubles, random_weights, refusal, run, spc
from onnx_models import integers, save
from test_c import ARM_GCC, CLANG, STRICT, CKernels
from test_rvv_slices import (
    banded,
    change_blob,
    filled,
    graph_model,
    scattered,
    small_patterns,
    uneven,
    with_element,
)
from whole_model import assert_close, programs, runtime_outputs

COMPILERS = {
    "native": ["gcc", "-O2", "-march=native"],
    "eight_lanes": ["gcc", "-O2", "-march=native", "-DSPC_LANES=8", "-Wno-psabi"],
    "clang": [CLANG, "-O2", "-march=native"],
    "rv64gc": [GCC, "-O1", "-march=rv64gc"],
    "neon": [ARM_GCC, "-O1"],
}
STEPS = ["diagonal", "column", "window", "gather"]
# They reach each width of a strip with each size of sum, and more than one strip.
SIZES = [0, 1, 2, 3, 4, 7, 11, 15, 16, 24, 47, 61, 64, 130]


def mixed():
    """Rows of every kind, an odd number in all."""
    blocks = sparse.kron(scattered([3] * 4, 30), np.ones((16, 2)))
    pattern = sparse.block_diag([blocks, *small_patterns().values()], format="csr")
    return pattern[: pattern.shape[0] - 1 | 1]


def build(cases, scratch, *options):
    return build_all(cases, scratch, "compile", "--target=c", *options)


def layer(folder):
    return manifest(folder)["layers"][0]


def shuffled_cliques(count, cols):
    """Sets of ten rows that have the same five columns, with all the rows in any order."""
    pattern = sparse.csr_array(sparse.kron(scattered([5] * count, cols), np.ones((10, 1))))
    return pattern[np.random.default_rng(0).permutation(10 * count)]


def compile_saved(matrix, scratch, name, *options):
    """Compiles a matrix that is too large to write as text."""
    sparse.save_npz(scratch / f"{name}.npz", matrix, compressed=False)
    spc("compile", "--target=c", *options, scratch / f"{name}.npz", "-o", scratch / name)
    return scratch / name


@pytest.mark.parametrize("compiler", COMPILERS.values(), ids=COMPILERS)
def test_every_kind_of_step_and_strip_is_right(tmp_path, compiler):
    cases, folders = {}, []
    for dtype, draw in {"f32": random_weights, "f64": random_doubles}.items():
        for batch in (1, 64):
            case = filled({f"{dtype}_{batch}": mixed()}, draw)
            folders += build(case, tmp_path, f"--dtype={dtype}", f"--batch={batch}")
            cases |= case
    for folder in folders[::2]:
        assert all(layer(folder)["stats"][f"{kind}_steps"] for kind in STEPS)
    assert [layer(folder)["encoding"]["panel_rows"] for folder in folders[1::2]] == [2, 2]
    kernels = CKernels(folders, tmp_path, [*compiler, "-fno-stack-protector"])
    kernels.check(cases, SIZES)
    assert not re.search(rb"U \w", run("nm", "--undefined-only", *kernels.objects).stdout)


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_each_small_pattern_is_right_on_three_cores(tmp_path, batch, layout):
    cases = filled(small_patterns() | {"no_weights": scattered([0] * 40, 50)})
    folders = build(cases, tmp_path, batch, "--layout", layout, "--cores=3")
    CKernels(folders, tmp_path, ["gcc"]).check(cases, [1, 5, 70])


def test_each_pattern_gets_the_steps_that_suit_it(tmp_path):
    patterns = {
        "diagonal": banded(640, [-70, -1, 0, 1, 70]),
        "column": sparse.kron(scattered([9] * 20, 900), np.ones((16, 1))),
        "window": scattered([90] * 64, 900),
        "gather": uneven(900, 9000),
    }
    for kind, folder in zip(STEPS, build(filled(patterns), tmp_path, "--batch=1"), strict=True):
        steps = {name: layer(folder)["stats"][f"{name}_steps"] for name in STEPS}
        assert steps[kind] > 0.9 * sum(steps.values())
        assert layer(folder)["stats"]["padding"] < 0.5 * layer(folder)["nnz"]


@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_the_fused_entry_finishes_each_row_once(tmp_path, batch):
    cases = filled({"w": mixed()})
    kernels = CKernels(build(cases, tmp_path, "--fuse", batch), tmp_path, COMPILERS["native"])
    rows, cols = cases["w"].shape
    for n, bias in [(1, random_weights(rows)), (7, None), (23, random_weights(rows)), (70, random_weights(rows))]:
        x = random_weights(cols, n)
        (y,), _ = kernels.multiply([("w", x, 0)], fused=({"w": bias}, -1, 2.5))
        expected = cases["w"] @ x + (0 if bias is None else bias[:, None])
        np.testing.assert_allclose(y, np.clip(expected, -1, 2.5), atol=1e-4)


@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_narrow_weights_are_exact(tmp_path, batch):
    """Whole numbers of a few bits are exact in each type, and so are their sums."""
    matrix = filled({"w": mixed()}, lambda count: np.random.default_rng(0).choice([-127.0, -3, 1, 127], count))["w"]
    cases = {dtype: matrix for dtype in ("f16", "bf16", "i8")}
    folders = [build({dtype: matrix}, tmp_path, f"--dtype={dtype}", batch)[0] for dtype in cases]
    calls = [(dtype, integers(np.int8, matrix.shape[1], n), 0) for dtype in cases for n in (1, 21)]
    ys, _ = CKernels(folders, tmp_path, COMPILERS["native"]).multiply(calls)
    for (_, x, _), y in zip(calls, ys, strict=True):
        np.testing.assert_array_equal(y, matrix @ x.astype(np.int64))


def test_a_reordering_is_followed_only_where_it_is_faster(tmp_path):
    """The large matrix also has rows and columns too far apart for 16 bits, and a y that passes the caches."""
    cases = filled({"small": banded(900, [-30, -1, 0, 1, 30]), "large": shuffled_cliques(7000, 300_000)})
    folders, expected = [], {}
    for name, matrix in cases.items():
        source = tmp_path / f"{name}.npz"
        sparse.save_npz(source, matrix, compressed=False)
        reordered = spc("reorder", "--no-refine", source).stdout
        for batch in (1, 64) if name == "large" else (1,):
            folder = tmp_path / f"{name}{batch}"
            options = [f"--batch={batch}", f"--prefix={folder.name}_", "--cores=2"]
            spc("compile", "--target=c", *options, "-o", folder, input=reordered)
            assert layer(folder)["stats"]["follows_order"] == (name == "large")
            folders.append(folder)
            expected[layer(folder)["name"]] = matrix
    assert "#define AHEAD 0" not in (folder / f"{layer(folder)['name']}.c").read_text()
    kernels = CKernels(folders, tmp_path, COMPILERS["native"])
    kernels.check(expected, [1])
    kernels.check({layer(folder)["name"]: cases["large"]}, [64])


@pytest.mark.parametrize("options", ["", "--layout=nk", "--dtype=i8", "--batch=1", "--batch=64 --layout=nk"])
def test_each_core_has_a_share_of_one_vector(tmp_path, options):
    cases = filled({"sparse": uneven(240, 300) + banded(300, [0, 1, 2, 3])[:240], "dense": np.ones((96, 50))})
    for folder in build(cases, tmp_path, "--cores=3", *options.split()):
        rows, cols = cases[folder.name].shape
        library = tmp_path / f"{folder.name}.so"
        run("cc", "-shared", "-fPIC", folder / f"{folder.name}.c", "-o", library)
        part = getattr(ctypes.CDLL(library), f"spc_{folder.name}_part")
        part.argtypes = [ctypes.c_void_p, ctypes.c_size_t] * 2 + [ctypes.c_size_t, ctypes.c_void_p]
        x, workspace = np.zeros(cols, np.float32), np.zeros(layer(folder)["stats"]["workspace_bytes"] + 64, np.uint8)
        for number in range(3):
            y, zero_point = np.ones(rows, np.float32), [0] * ("i8" in options)
            start = workspace.ctypes.data + -workspace.ctypes.data % 64
            part(x.ctypes.data, 1, y.ctypes.data, 1, 1, start, *zero_point, ctypes.c_size_t(number))
            assert np.count_nonzero(y == 0) >= rows / 6


@pytest.mark.parametrize("compiler", ["gcc", CLANG])
def test_the_largest_row_of_a_type_and_prefetching_get_no_warning(tmp_path, compiler):
    for size in (256, 65536):
        folder = compile_saved(sparse.csr_array(sparse.eye_array(size)), tmp_path, f"w{size}")
        assert run(compiler, *STRICT, "-march=native", "-fsyntax-only", folder / f"w{size}.c").stderr == b""


def test_far_columns_are_gathered_whole(tmp_path):
    cases = filled({"w": uneven(300, 200_001) + scattered([2] * 300, 200_001)})
    (folder,) = build(cases, tmp_path, "--batch=1")
    assert np.fromfile(folder / "w.runs.bin", "<u4").reshape(-1, 7)[:, -1].any()
    CKernels([folder], tmp_path, COMPILERS["native"]).check(cases, [1, 2])


def test_an_array_of_megabytes_has_no_text_and_is_found_from_any_folder(tmp_path):
    matrix = filled({"w": banded(70_000, range(-8, 8))})["w"]
    folder = compile_saved(matrix, tmp_path, "w", "--batch=1")
    values = (folder / "w.values.bin").read_bytes()
    assert (folder / "w.c").stat().st_size < len(values) / 4
    spc("verify", folder, tmp_path / "w.npz")
    moved = shutil.copytree(folder, tmp_path / "another place")
    for command in (["cc", "-c", "another place/w.c"], [CLANG, "-c", moved / "w.c"]):
        run(*command, *STRICT, "-o", "w.o", cwd=tmp_path)
        assert values in (tmp_path / "w.o").read_bytes()
    (moved / "w.values.inc").write_text(",".join(map(str, values)))
    run(CLANG, "-c", "-DSPC_NO_INCBIN", moved / "w.c", "-o", tmp_path / "w.o")
    assert values in (tmp_path / "w.o").read_bytes()


# The matrix is the identity of 32 rows, so its index is a first column and a first row for each of two bands.
DAMAGE = [
    ("index", with_element(0, 17), "outside"),
    ("index", with_element(1, 17), "outside"),
    ("index", with_element(3, 0), "replaces the sum"),
    ("index", lambda numbers: numbers[:-1], "past the end of the index"),
    ("values", lambda numbers: numbers[:-1], "past the end of the values"),
    ("values", lambda numbers: np.vstack([numbers, numbers]), "unused"),
    ("runs", with_element((0, 1), 4), "unknown ending"),
    ("runs", with_element((0, 0), 2**32 - 1), "past the end"),
    ("runs", lambda numbers: numbers[:, 1:], "for each run"),
]


@pytest.mark.parametrize(("array", "change", "expected"), DAMAGE)
def test_damaged_slices_are_refused(tmp_path, array, change, expected):
    (folder,) = build(filled({"w": banded(32, [0])}), tmp_path, "--batch=1")
    change_blob(folder, array, change)
    assert expected in refusal("convert", folder, "-o", tmp_path / "decoded.mtx")


@pytest.mark.parametrize(("positions", "routine"), [(1, "sliced("), (3, "sliced("), (9, "wide_2_rows")])
def test_a_whole_model_multiplies_by_an_adjacency_matrix(tmp_path, positions, routine):
    proto, feeds = graph_model(positions, has_epilogue=True)
    source = save(tmp_path, proto)
    for name, program in programs(source, tmp_path, ["native", "plain"]).items():
        assert_close(program(feeds), runtime_outputs(proto, feeds), name)
    assert f"    {routine}" in (tmp_path / "c/model.c").read_text()
    spc("verify", tmp_path / "c", source)
