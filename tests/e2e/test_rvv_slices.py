"""RVV kernels for one vector and any mask, in layers and in whole models, under qemu."""

import hashlib
import json
import re
import shutil

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse as sparse
from cases import build_all
from harness import FIXTURES, ROOT, Kernels, manifest, random_weights, refusal, spc, write_mtx
from networks import Network
from onnx_models import save
from onnxruntime import quantization
from whole_model import assert_close, assert_close_in_levels, programs, runtime_outputs

X60 = "--cpu=spacemit-x60"


def scattered(lengths, cols, seed=0):
    """A pattern whose rows have about these lengths, in any columns."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    columns = np.random.default_rng(seed).integers(cols, size=len(rows))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(lengths), cols))


def uneven(rows, cols, seed=0):
    """Most rows are short, some are empty, and a few are long."""
    return scattered(np.random.default_rng(seed).zipf(1.9, rows).clip(1, cols) - 1, cols, seed)


def banded(size, offsets):
    return sparse.csr_array(sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size)))


def blocked(nodes, side, cols=None):
    lengths = np.random.default_rng(side).integers(2, 9, nodes)
    return sparse.csr_array(sparse.kron(scattered(lengths, cols or nodes), np.ones((side, side))))


def with_line(pattern, row=None, column=None, share=1.0):
    """Fills a share of one row, or of one column."""
    pattern = sparse.lil_array(pattern)
    random = np.random.default_rng(1)
    if row is not None:
        pattern[[row], :] = random.random((1, pattern.shape[1])) < share
    if column is not None:
        pattern[:, [column]] = random.random((pattern.shape[0], 1)) < share
    return pattern


def far_apart():
    """A diagonal matrix, but for a few rows and stacks that are too far from each other for offsets of 16 bits."""
    size = 40_000
    pattern = sparse.lil_array(banded(size, [0]))
    for first in (64, size - 96):
        pattern[first : first + 16] = scattered([3, 9] * 8, size, first)
        pattern[first + 16 : first + 32] = sparse.kron(scattered([12] * 8, size, first), np.ones((2, 1)))
    return pattern + scattered(np.arange(size) % 3000 == 1500, size)


def small_patterns():
    return {
        "graph": uneven(700, 650),
        "mesh": banded(333, [-19, -1, 0, 1, 19]),
        "mesh_and_more": banded(301, [-40, -2, -1, 0, 1, 40]) + uneven(301, 301),
        "corner": banded(160, [-1, 0, 1, 153]),
        "arrow": with_line(with_line(banded(203, [0, 1]), row=77), column=5),
        "pairs": blocked(70, 2),
        "triples": blocked(61, 3),
        "hubs": with_line(with_line(uneven(90, 1500), row=0, share=0.2), row=89, share=0.8),
        "empty_rows": sparse.vstack([scattered([0] * 70, 99), uneven(40, 99), scattered([0] * 45, 99)]),
        "one_row": scattered([50], 900),
        "one_column": scattered(np.arange(150) % 11 == 0, 1),
        "one_weight": scattered([0, 0, 1, 0], 13),
    }


def large_patterns():
    return {
        "wide": uneven(300, 70_001),
        "many_blocks": scattered([40] * 1200, 17_000) + with_line(scattered([0] * 1200, 17_000), row=3, share=0.1),
        "stacks_in_blocks": sparse.kron(scattered([50] * 600, 17_000), np.ones((3, 1))),
        "far_apart": far_apart(),
    }


def filled(patterns, draw=lambda count: random_weights(count)):
    cases = {name: sparse.csr_array(pattern) for name, pattern in patterns.items()}
    for matrix in cases.values():
        matrix.eliminate_zeros()
        matrix.data = draw(matrix.nnz)
    return cases


def build(cases, scratch, *options):
    folders = build_all(cases, scratch, "compile", "--target=rvv", "--batch=1", *options)
    assert {encoding(folder)["kind"] for folder in folders} == {"rvv-slices"}
    return folders


def encoding(folder):
    return manifest(folder)["layers"][0]["encoding"]


def shapes(*folders):
    listed = [shape for folder in folders for shape in encoding(folder)["shapes"]]
    return {(shape["outputs"], shape["height"], shape["adds"]) for shape in listed}


def test_every_kind_of_slice_is_right_at_any_vlen(tmp_path):
    cases = filled(small_patterns() | large_patterns())
    folders = build(cases, tmp_path)
    single_rows = {(outputs, 1, adds) for outputs in ("run", "near", "far", "one") for adds in (False, True)}
    assert shapes(*folders) >= single_rows | {
        ("near", 2, False),
        ("near", 3, False),
        ("near", 3, True),
        ("far", 2, False),
    }
    code = "".join((folder / f"{folder.name}.S").read_text() for folder in folders)
    assert all(mnemonic in code for mnemonic in ("vfmacc.vf", "vluxei16.v", "vluxei32.v", "vfredusum.vs"))
    for assembler, vlens in (("gnu", (128, 512)), ("llvm", (256, 1024))):
        kernels = Kernels(folders, tmp_path, assembler)
        for vlen in vlens:
            kernels.check(cases, [0, 1, 2], vlen)
    for folder in folders:
        spc("verify", folder, tmp_path / f"{folder.name}.mtx")


def test_each_pattern_gets_the_slices_that_suit_it(tmp_path):
    build(filled(small_patterns()), tmp_path, X60)
    assert {outputs for outputs, _, _ in shapes(tmp_path / "mesh")} == {"run"}
    assert ("near", 2, False) in shapes(tmp_path / "pairs")
    assert ("near", 3, False) in shapes(tmp_path / "triples")
    assert ("one", 1, False) in shapes(tmp_path / "hubs")
    for name in ("graph", "mesh", "triples", "hubs"):
        (layer,) = manifest(tmp_path / name)["layers"]
        assert layer["stats"]["padding"] < 0.3 * layer["nnz"], name
    # Only the steps at the corners of a banded matrix store offsets.
    assert (tmp_path / "mesh/mesh.index.bin").stat().st_size < 333


@pytest.mark.parametrize(
    ("dtype", "cpu", "layout", "cores"),
    [
        ("f32", "sifive-x280", "nk", 3),
        ("f32", "sifive-p670", "kn", 64),
        ("f16", "generic", "kn", 1),
        ("f16", "spacemit-x60", "nk", 2),
        ("bf16", "spacemit-x60", "kn", 1),
        ("f64", "generic", "kn", 2),
        ("f64", "spacemit-x60", "nk", 1),
    ],
)
def test_each_type_of_float_on_one_core_and_on_several(tmp_path, dtype, cpu, layout, cores):
    stored = {"f32": np.float32, "f16": np.float16, "bf16": ml_dtypes.bfloat16, "f64": np.float64}[dtype]
    patterns = small_patterns() | {"far_apart": far_apart()}
    cases = filled(patterns, lambda count: np.random.default_rng(0).normal(size=count).astype(stored).astype(float))
    folders = build(cases, tmp_path, "--dtype", dtype, "--cpu", cpu, "--layout", layout, "--cores", cores)
    kernels = Kernels(folders, tmp_path)
    for vlen in (128, 256, 512):
        kernels.check(cases, [1, 2], vlen)
    spc("verify", tmp_path / "mesh_and_more")


@pytest.mark.parametrize(("layout", "x_dtype", "zero_point", "cores"), [("kn", "i8", -128, 1), ("nk", "u8", 255, 2)])
def test_integers_are_exact(tmp_path, layout, x_dtype, zero_point, cores):
    random = np.random.default_rng(3)
    patterns = small_patterns() | {"wide": uneven(300, 70_001), "far_apart": far_apart()}
    cases = filled(patterns, lambda count: random.choice([*range(-128, 0), *range(1, 128)], count))
    folders = build(cases, tmp_path, "--dtype=i8", "--x-dtype", x_dtype, "--layout", layout, "--cores", cores)
    lowest = 0 if x_dtype == "u8" else -128
    calls = [
        (name, lowest + random.integers(256, size=(cases[name].shape[1], n)), n - 1) for name in cases for n in (1, 2)
    ]
    kernels = Kernels(folders, tmp_path)
    for vlen in (128, 256, 1024):
        for (name, x, _), y in zip(calls, kernels.multiply(calls, vlen, zero_point)[0], strict=True):
            assert (y == cases[name] @ (x - zero_point)).all(), name
    spc("verify", tmp_path / "mesh_and_more")


@pytest.mark.parametrize(("layout", "cores"), [("kn", 1), ("kn", 3), ("nk", 1)])
def test_the_fused_entry_finishes_each_row_once(tmp_path, layout, cores):
    cases = filled(small_patterns())
    kernels = Kernels(build(cases, tmp_path, "--fuse", "--layout", layout, "--cores", cores), tmp_path)
    kernels.check(cases, [1], 128)
    calls = [(name, random_weights(matrix.shape[1], n), 0) for name, matrix in cases.items() for n in (1, 2)]
    plain, _ = kernels.multiply(calls, 256)
    biases = {name: random_weights(matrix.shape[0]) for name, matrix in cases.items()}
    fused, _ = kernels.multiply(calls, 256, fused=(biases, -0.5, 2))
    for (name, _, _), product, y in zip(calls, plain, fused, strict=True):
        assert (y == (product + biases[name][:, None]).clip(-0.5, 2)).all(), name


def test_a_reordering_is_followed_only_where_it_keeps_x_in_the_cache(tmp_path):
    # The rows of a community use the same lines of x, from all over it. The communities' rows are mixed.
    random = np.random.default_rng(0)
    communities = sparse.block_diag([scattered([30] * 64, 320, seed) for seed in range(100)], format="csr")
    columns = (16 * random.permutation(2000)[:, None] + np.arange(16)).ravel()
    mixed = communities[random.permutation(6400)][:, columns]
    cases = filled({"mixed": mixed, "small": uneven(300, 300)})
    for name, matrix in cases.items():
        spc("reorder", write_mtx(tmp_path / f"{name}.mtx", sparse.coo_array(matrix)), "-o", tmp_path / f"{name}.spc")
        spc("compile", "--target=rvv", "--batch=1", X60, tmp_path / f"{name}.spc", "-o", tmp_path / name)
    spc("compile", "--target=rvv", "--batch=1", X60, tmp_path / "mixed.mtx", "-o", tmp_path / "plain")
    ordered, small, plain = (manifest(tmp_path / name)["layers"][0]["stats"] for name in (*cases, "plain"))
    assert (ordered["follows_order"], small["follows_order"]) == (True, False)
    assert ordered["modelled_cycles"] < plain["modelled_cycles"]
    Kernels([tmp_path / name for name in cases], tmp_path).check(cases, [1], 256)


def change_blob(folder, array, change):
    """Rewrites a blob, with a manifest that agrees with it."""
    file = folder / f"w.{array}.bin"
    record = manifest(folder)
    listed = record["layers"][0]["files"][file.name]
    numbers = np.fromfile(file, f"<{listed['dtype'][0]}{int(listed['dtype'][1:]) // 8}").reshape(listed["shape"])
    changed = np.asarray(change(numbers), numbers.dtype)
    changed.tofile(file)
    checksum = f"sha256:{hashlib.sha256(changed.tobytes()).hexdigest()}"
    listed |= {"shape": changed.shape, "size": changed.nbytes, "checksum": checksum}
    (folder / "manifest.json").write_text(json.dumps(record))


def with_element(position, value):
    def change(numbers):
        numbers[position] = value
        return numbers

    return change


@pytest.mark.parametrize(
    ("array", "change", "expected"),
    [
        ("slices", with_element(0, 99), "shape 99"),
        ("slices", with_element(0, 0), "does not end where"),
        ("slices", with_element(1, 33), "33 of 32 lanes"),
        ("slices", with_element(2, 2), "offset 2"),
        ("slices", with_element(2, 4000), "outside its part"),
        ("slices", with_element(2, 4), "started twice"),
        ("slices", with_element(4, 2**32 - 1), "offset|reads column|ends within"),
        ("slices", with_element(7, 4 * 95), "reads column 97 of 96"),
        ("slices", lambda words: words[:-1], "`slices` ends within"),
        ("values", lambda values: values[:-1], "`values` ends within"),
        ("values", lambda values: [*values, 1], "does not end where"),
        ("parts", with_element((0, 2), 4), "does not start where"),
        ("parts", with_element((1, 3), 97), "rows that do not exist"),
        ("parts", lambda records: records[:1], "expected `parts`"),
    ],
)
def test_damaged_blobs_are_refused(tmp_path, array, change, expected):
    (folder,) = build(filled({"w": banded(96, [0])}), tmp_path)
    change_blob(folder, array, change)
    assert re.search(expected, refusal("convert", folder, "-o", tmp_path / "decoded.mtx"))


def test_a_slice_that_adds_to_a_sum_before_its_start_is_refused(tmp_path):
    (folder,) = build(filled({"w": banded(96, [0])}), tmp_path)
    record = manifest(folder)
    record["layers"][0]["encoding"]["shapes"][0]["adds"] = True
    (folder / "manifest.json").write_text(json.dumps(record))
    assert "before it is started" in refusal("convert", folder, "-o", tmp_path / "decoded.mtx")


def decoded_as_documented(folder):
    (layer,) = manifest(folder)["layers"]
    manual = (ROOT / "docs/formats.md").read_text()
    decoder = re.search(rf"### `{layer['encoding']['kind']}`.*?```python\n(.*?)```", manual, re.S)[1]

    def blob(array):
        dtype = layer["files"][f"w.{array}.bin"]["dtype"]
        return np.fromfile(folder / f"w.{array}.bin", f"<{dtype[0]}{int(dtype[1:]) // 8}")

    stored = np.zeros((layer["stored_rows"], layer["stored_cols"]))
    exec(f"from itertools import islice\n{decoder}", {"np": np, "W": stored, "e": layer["encoding"], "blob": blob})
    return stored


def test_the_documented_decoders_read_slices_and_the_kind_that_they_replaced(tmp_path):
    pattern = sparse.block_diag([*small_patterns().values()])
    cases = filled({"w": pattern})
    (folder,) = build(cases, tmp_path, "--cores=2")
    assert (decoded_as_documented(folder) == cases["w"].toarray()).all()
    old = shutil.copytree(FIXTURES / "v1/rvv-gather", tmp_path / "old")
    spc("convert", old, "-o", tmp_path / "old.npy")
    assert (decoded_as_documented(old) == np.load(tmp_path / "old.npy")).all()


def graph_model(positions, has_epilogue):
    """Two products with constant adjacency matrices."""
    net = Network()
    pattern = sparse.block_diag([small_patterns()[name] for name in ("mesh_and_more", "arrow", "triples")])
    adjacency = filled({"a": pattern})["a"].toarray()
    x = net.input("x", net.normal(len(adjacency), positions))
    y = net.add("MatMul", adjacency, x)
    if has_epilogue:
        y = net.add("Relu", net.add("Add", y, net.normal(len(adjacency), 1)))
        y = net.add("Add", net.add("MatMul", np.ascontiguousarray(adjacency.T), y), x)
    return net.finish(y=y)


def has_slices(folder):
    return "vluxei16.v" in (folder / "model.S").read_text()


@pytest.mark.parametrize(("positions", "has_epilogue"), [(1, False), (1, True), (2, True), (3, False)])
def test_a_whole_model_multiplies_by_an_adjacency_matrix(tmp_path, positions, has_epilogue):
    proto, feeds = graph_model(positions, has_epilogue)
    source = save(tmp_path, proto)
    for name, program in programs(source, tmp_path, ["rv64-128", "rv64-256", "rv32"], X60).items():
        assert_close(program(feeds), runtime_outputs(proto, feeds), name)
    assert has_slices(tmp_path / "rvv")
    spc("verify", tmp_path / "rvv", source)


@pytest.mark.parametrize("positions", [1, 2])
def test_a_whole_model_of_integers_takes_any_mask(tmp_path, positions):
    net = Network()
    hidden = net.add("Relu", net.linear(net.input("x", net.normal(positions, 300)), 300, 170))
    proto, feeds = net.finish(y=net.linear(hidden, 170, 77))
    np.savez(tmp_path / "samples.npz", x=net.normal(16 * positions, 300))
    saved = tmp_path / "saved.onnx"
    options = ["--sparsity=0.95", "--method=magnitude", "--quantize=i8", "--calibration", tmp_path / "samples.npz"]
    built = programs(save(tmp_path, proto), tmp_path, ["rv64-128", "rv64-256"], *options, "--save-weights", saved)
    for name, program in built.items():
        assert_close_in_levels(program, saved, [feeds], most=0.05, place=name)
    assert has_slices(tmp_path / "rvv")
    spc("verify", tmp_path / "rvv", saved)


def test_a_whole_model_takes_levels_of_nine_bits(tmp_path):
    net = Network()
    weights = net.normal(300, 170)
    # Most weights are positive, so the zero point is low and the levels above it pass 127.
    weights = (weights + 1) * (abs(weights) > 1.9)
    proto, feeds = net.finish(y=net.add("MatMul", net.input("x", net.normal(1, 300)), weights))
    source = tmp_path / "quantised.onnx"
    quantization.quantize_dynamic(save(tmp_path, proto), source, weight_type=quantization.QuantType.QUInt8)
    for name, program in programs(source, tmp_path, ["rv64-128", "rv64-256"]).items():
        assert_close(program(feeds), runtime_outputs(source, feeds), name)
    assert has_slices(tmp_path / "rvv")


def test_verify_finds_one_wrong_weight_in_a_whole_model(tmp_path):
    proto, _ = graph_model(1, True)
    spc("compile", "--whole-model", "--target=rvv", save(tmp_path, proto), "-o", tmp_path / "build")
    tensor = max(proto.graph.initializer, key=lambda tensor: len(tensor.raw_data))
    weights = np.frombuffer(tensor.raw_data, np.float32).copy()
    weights[np.flatnonzero(abs(weights) > 1)[100]] *= -1
    tensor.raw_data = weights.tobytes()
    (tmp_path / "other").mkdir()
    assert b"step" in spc("verify", tmp_path / "build", save(tmp_path / "other", proto), status=1).stderr


def test_parts_share_the_sums_in_the_workspace(tmp_path):
    cases = {"w": sparse.random_array((1600, 320), density=0.01, dtype=np.float32, rng=0).tocsr()}
    (folder,) = build_all(cases, tmp_path, "compile", "--target=rvv", "--batch=1", "--cores=4")
    (layer,) = manifest(folder)["layers"]
    assert (layer["encoding"]["kind"], layer["stats"]["workspace_bytes"]) == ("rvv-slices", 4 * (1600 + 4 * 320))
    Kernels([folder], tmp_path).check(cases, [1, 3], 256)


def test_a_wide_matrix_that_is_nearly_empty_needs_no_room_for_a_copy_of_x(tmp_path):
    source = tmp_path / "w.mtx"
    source.write_text("%%MatrixMarket matrix coordinate real general\n4 400000000 2\n1 1 1\n3 3 2\n")
    spc("compile", "--target=rvv", "--batch=1", source, "-o", tmp_path / "out")
    assert manifest(tmp_path / "out")["layers"][0]["stats"]["workspace_bytes"] <= 64
