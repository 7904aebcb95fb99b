"""The engines' formats: the papers' examples, SciPy's and PyTorch's bytes, and the manual's decoders."""

import hashlib
import json
import re

import cutlass_oracle
import numpy as np
import pytest
import scipy.sparse
from cases import two_of_four, unstructured
from harness import FIXTURES, ROOT, manifest, random_weights, refusal, spc, write_mtx
from onnx_models import model, node, save

FORMATS = ["csr", "csc", "coo", "ell", "scg", "c2sr", "bcsx", "dcsc", "hpn", "cutlass-sm80"]
# Examples that serve for more than one format.
FOUR_BY_SIX = [[1, 0, 0, 2, 0, 0], [0, 3, 0, 0, 0, 0], [4, 0, 5, 0, 0, 6], [0, 0, 0, 0, 7, 8]]
FOUR_BY_FOUR = np.array([[1, 0, 2, 0], [0, 3, 0, 0], [4, 0, 0, 5], [6, 0, 0, 0]])
PAD = 0xFFFFFFFF


def numpy_type(name):
    return np.dtype(f"<{name[0]}{int(name[1:]) // 8}")


class Packed:
    def __init__(self, scratch, matrix, options):
        self.folder, matrix = scratch / "out", np.array(matrix) if isinstance(matrix, list) else matrix
        self.source = write_mtx(scratch / "w.mtx", matrix)
        spc("pack", "--format", *options.split(), self.source, "-o", self.folder)
        (self.layer,) = manifest(self.folder)["layers"]
        self.stats, self.encoding = self.layer["stats"], self.layer["encoding"]

    def blob(self, array):
        file = self.layer["files"][f"w.{array}.bin"]
        return np.fromfile(self.folder / f"w.{array}.bin", numpy_type(file["dtype"])).reshape(file["shape"])

    def lists(self, *arrays):
        return [self.blob(array).tolist() for array in arrays]

    def times(self, x):
        np.save(self.folder.parent / "x.npy", np.array(x, np.float32))
        spc("run", self.folder, "--input", self.folder.parent / "x.npy", "-o", self.folder.parent / "y.npy")
        return np.load(self.folder.parent / "y.npy").tolist()

    def decoded_by_the_manual(self):
        page = (ROOT / "docs/engines.md").read_text()
        decoder = re.search(rf"\n## [^\n]*`{self.encoding['kind']}`.*?```python\n(.*?)```", page, re.S)[1]
        stored = np.zeros((self.layer["stored_rows"], self.layer["stored_cols"]))
        names = {"np": np, "scipy": scipy, "T": numpy_type(self.encoding.get("value_dtype", "f32"))}
        exec(decoder, names | {"W": stored, "e": self.encoding, "blob": self.blob})
        return stored


@pytest.mark.parametrize("width", [16, 32, 64])
def test_plain_arrays_are_scipys(tmp_path, width):
    matrix = unstructured()["sparse97"]
    rows, columns, triples = (
        scipy.sparse.csr_array(matrix),
        scipy.sparse.csc_array(matrix),
        scipy.sparse.coo_array(matrix),
    )
    expected = {
        "csr": {"ptr": rows.indptr, "index": rows.indices, "values": rows.data},
        "csc": {"ptr": columns.indptr, "index": columns.indices, "values": columns.data},
        "coo": {"row": triples.row, "col": triples.col, "values": triples.data},
    }
    types = {"values": "<f4", "ptr": f"<i{max(width, 32) // 8}"}
    for kind, arrays in expected.items():
        packed = Packed(tmp_path, triples, kind + (f" --index-width={width}" if width != 32 else ""))
        for name, array in arrays.items():
            assert packed.blob(name).tobytes() == array.astype(types.get(name, f"<u{width // 8}")).tobytes()


@pytest.mark.parametrize(("cols", "dtype"), [(256, "u1"), (257, "u2"), (65536, "u2"), (65537, "u4")])
def test_the_narrowest_index_still_reaches_the_last_column(tmp_path, cols, dtype):
    packed = Packed(tmp_path, scipy.sparse.coo_array(([5.0], ([0], [cols - 1]))), "csr --index-width=auto")
    assert (packed.blob("index").dtype, packed.lists("index")) == (dtype, [[cols - 1]])


@pytest.mark.parametrize(("options", "size"), [("--dtype=f64 --index-width=16", 100), ("", 84)])
def test_the_example_of_snitch_and_sparse_t(tmp_path, options, size):
    packed = Packed(tmp_path, FOUR_BY_SIX, f"csr {options}")
    assert packed.lists("ptr", "index", "values") == [[0, 2, 3, 6, 8], [0, 3, 1, 0, 2, 5, 4, 5], [*range(1, 9)]]
    assert (packed.stats["bytes"], packed.times(range(1, 7))) == (size, [9, 6, 55, 83])


def test_the_example_of_gustavson_on_an_fpga(tmp_path):
    merged = Packed(tmp_path, [[1, 10]], "csr").times([[1, 0, 2], [0, 1, 0]])
    assert merged == [[1, 10, 2]]


@pytest.mark.parametrize(("axis", "matrix"), [("columns", FOUR_BY_FOUR), ("rows", FOUR_BY_FOUR.T)])
def test_the_example_of_splim(tmp_path, axis, matrix):
    packed = Packed(tmp_path, matrix, f"ell --axis={axis}")
    assert packed.lists("values", "index") == [[[1, 3, 2, 5], [4, 0, 0, 0]], [[0, 1, 0, 2], [2, PAD, PAD, PAD]]]
    assert packed.lists("coo_row", "coo_col", "coo_values") == (
        [[3], [0], [6]] if axis == "columns" else [[0], [3], [6]]
    )
    assert (packed.stats["bytes"], packed.stats["padding"]) == (8 * 4 * 2 + 12, 3)
    assert packed.times(matrix.T) == (matrix @ matrix.T).tolist()
    assert Packed(tmp_path, matrix, f"ell --axis={axis} --width=longest").encoding["width"] == 3


def test_no_width_of_ell_beats_the_smallest(tmp_path):
    for name in ("skewed", "sparse70", "sparse97"):
        matrix = unstructured()[name]
        lengths = np.count_nonzero(matrix, axis=1)
        sizes = [8 * len(matrix) * width + 12 * np.maximum(lengths - width, 0).sum() for width in range(401)]
        assert Packed(tmp_path, matrix, "ell --width=smallest").stats["bytes"] == min(sizes)
        assert Packed(tmp_path, matrix, "ell").encoding["width"] == int(lengths.mean() + lengths.std())


def test_the_example_of_scg(tmp_path):
    packed = Packed(tmp_path, FOUR_BY_SIX, "scg --lanes=4 --dtype=f16")
    values, columns = (half.copy() for half in np.split(packed.blob("groups"), 2, axis=1))
    assert values.view("<f2").tolist() == [[1, 3, 4, 7], [2, 0, 5, 8], [0, 0, 6, 0]]
    assert columns.view("<u2").tolist() == [[0, 1, 0, 4], [3, 0, 2, 5], [0, 0, 5, 0]]
    assert packed.lists("slice_ptr", "row_len") == [[0, 3], [2, 1, 3, 2]]
    assert (packed.stats["slots"], packed.times(range(1, 7))) == (12, [9, 6, 55, 83])


def test_sorted_rows_pad_less(tmp_path):
    matrix = unstructured()["sparse97"]
    plain, packed = Packed(tmp_path, matrix, "scg").stats, Packed(tmp_path, matrix, "scg --sort-rows")
    assert packed.stats["padding"] < plain["padding"] / 5
    assert (packed.decoded_by_the_manual() == matrix[packed.blob("row_map")]).all()


def test_the_example_of_matraptor(tmp_path):
    matrix = [[1, 0, 2, 3], [0, 0, 0, 4], [5, 0, 6, 0], [7, 8, 0, 9]]
    packed = Packed(tmp_path, matrix, "c2sr --channels=2 --interleave=2")
    assert packed.lists("rows") == [[[3, 0], [1, 0], [2, 3], [3, 1]]]
    assert packed.blob("entries").view("<f4")[:, 0].tolist() == [1, 2, 4, 7, 3, 5, 8, 9, 6, 0, 0, 0]
    assert packed.blob("entries").view("<u4")[:, 1].tolist() == [0, 2, 3, 0, 3, 0, 1, 3, 2, 0, 0, 0]
    assert (packed.stats["load_imbalance"], packed.stats["bytes"]) == (5 / 4, 8 * 4 + 8 * 12)
    assert packed.times(matrix) == [[32, 24, 14, 30], [28, 32, 0, 36], [35, 0, 46, 15], [70, 72, 14, 134]]


@pytest.mark.parametrize(
    ("axis", "totals", "index", "values"),
    [
        ("rows", [2, 3, 5, 6], [0, 2, 1, 0, 0, 3, 0, 0], [1, 2, 3, 0, 4, 5, 6, 0]),
        ("columns", [3, 4, 5, 6], [0, 2, 3, 0, 1, 0, 0, 0, 2, 0], [1, 4, 6, 0, 3, 0, 2, 0, 5, 0]),
    ],
)
def test_the_example_of_bcsx(tmp_path, axis, totals, index, values):
    words = Packed(tmp_path, FOUR_BY_FOUR, f"bcsx --tile=4 --lanes=2 --axis={axis}").blob("blocks")
    assert words[: -len(values)].tolist() == [10, axis == "columns", 0, 0, 2, 0, *totals, *index]
    assert words[-len(values) :].view("<f4").tolist() == values


@pytest.mark.parametrize(("n", "blocks", "sizes"), [(500, 25, (71712, 43360)), (700, 40, (113664, 65280))])
def test_bcsx_of_trefethens_matrices(tmp_path, n, blocks, sizes):
    lower = sum(scipy.sparse.eye_array(n, k=-distance) for distance in [0, *2 ** np.arange(10)] if distance < n)
    for padding, size in zip(("line", "block"), sizes, strict=True):
        packed = Packed(tmp_path, lower, f"bcsx --padding={padding}")
        assert (packed.stats["blocks"], packed.blob("blocks").nbytes) == (blocks, size)


def test_the_example_of_dcsc(tmp_path):
    b = scipy.sparse.coo_array(([10, 20, 30], ([0, 13, 6], [2, 2, 9])), (16, 16))
    triples = Packed(tmp_path, b, "dcsc --tile=16 --triples")
    assert triples.lists("ir", "jc", "values") == [[0, 13, 6], [2, 2, 9], [10, 20, 30]]
    a = scipy.sparse.coo_array(([1, 2, 3, 4], ([5, 7, 5, 1], [0, 0, 13, 14])), (16, 16))
    packed = Packed(tmp_path, a, "dcsc --tile=16")
    assert packed.lists("jc", "cp", "aux") == [[0, 13, 14], [0, 2, 3, 4], [0, 1, 1, 3]]
    assert packed.lists("ir", "values") == [[5, 7, 5, 1], [1, 2, 3, 4]]
    assert dict(scipy.sparse.dok_array(np.array(packed.times(b.toarray()))).items()) == {(5, 2): 70, (7, 2): 20}


def test_the_example_of_hpn(tmp_path):
    matrix = np.zeros((4, 8))
    matrix[0] = matrix[[1, 2, 2, 3], [1, 2, 6, 5]] = 1
    for shards, loads, imbalance, size in [("4x1", [8, 1, 2, 1], 2.67, 176), ("2x2", [5, 5, 1, 1], 1.67, 192)]:
        packed = Packed(tmp_path, matrix, f"hpn --dtype=f64 --shards={shards}")
        stats = packed.stats
        assert (stats["loads"], round(stats["max_over_mean"], 2), stats["bytes"]) == (loads, imbalance, size)
    assert (round(stats["row_variation"], 2), *packed.lists("ptr0", "index0")) == (0.97, [0, 4, 5], [0, 1, 2, 3, 2])
    assert Packed(tmp_path, matrix, "hpn").encoding["column_parts"] == 1
    assert Packed(tmp_path, unstructured()["skewed"], "hpn").encoding["column_parts"] == 2


@pytest.mark.parametrize("dtype", cutlass_oracle.TILES)
def test_cutlass_is_pytorchs(tmp_path, dtype):
    for rows, cols in cutlass_oracle.SHAPES:
        Packed(tmp_path, cutlass_oracle.weights(dtype, rows, cols), f"cutlass-sm80 --dtype={dtype}")
        blobs = [(tmp_path / f"out/w.{array}.bin").read_bytes() for array in ("values", "index")]
        expected = json.loads(cutlass_oracle.CHECKSUMS.read_text())[f"{dtype} {rows}x{cols}"]
        assert [hashlib.sha256(blob).hexdigest() for blob in blobs] == expected


@pytest.mark.parametrize("dtype", ["f16", "i8", "f32"])
def test_the_manual_decodes_cutlass(tmp_path, dtype):
    matrix = cutlass_oracle.weights(dtype, 45, 150)
    assert (Packed(tmp_path, matrix, f"cutlass-sm80 --dtype={dtype}").decoded_by_the_manual() == matrix).all()


@pytest.mark.parametrize(
    "options",
    [
        *FORMATS[:-1],
        "ell --axis=columns --width=2",
        "scg --lanes=3 --dtype=f16",
        "c2sr --per-channel --channels=3 --dtype=i8",
        "bcsx --tile=6 --axis=columns --dtype=i8",
        "bcsx --tile=8 --padding=block --dtype=f64",
        "dcsc --tile=20",
        "dcsc --tile=70000 --triples",
        "hpn --shards=3x4 --cut=cyclic",
    ],
)
def test_the_manual_decodes_the_others(tmp_path, options):
    # It is wider than 16 bits can number.
    matrix = np.zeros((37, 70000))
    matrix[:, :70] = matrix[:, -70:] = np.round(20 * two_of_four()["w37x70"])
    matrix[4:20] = 0
    packed = Packed(tmp_path, scipy.sparse.coo_array(matrix), options)
    assert (packed.decoded_by_the_manual() == matrix).all()
    spc("verify", packed.folder, packed.source)


@pytest.mark.parametrize("kind", FORMATS)
def test_models_and_empty_matrices(tmp_path, kind):
    pruning = ["--nm=2:4", "--dtype=f16", "--save-weights", tmp_path / "pruned.onnx"]
    spc("pack", "--format", kind, *pruning, FIXTURES / "model.onnx", "-o", tmp_path / "model")
    spc("verify", tmp_path / "model", tmp_path / "pruned.onnx")
    for name in ("zeros", "no_rows", "no_cols"):
        packed = Packed(tmp_path, two_of_four()[name], kind)
        spc("verify", packed.folder, packed.source)
        assert not np.any(packed.times(random_weights(packed.layer["cols"], 2)))


@pytest.mark.parametrize("kind", FORMATS)
def test_a_huge_shape_costs_nothing_or_is_refused(tmp_path, kind):
    source = tmp_path / "w.mtx"
    source.write_text("%%MatrixMarket matrix coordinate real general\n400000000 400000000 2\n1 1 5\n400000000 7 6\n")
    arguments = ["pack", "--format", kind, "--max-memory=64M", source, "-o", tmp_path / "out"]
    if kind in ("coo", "ell", "bcsx", "dcsc"):
        spc(*arguments)
        assert spc("convert", tmp_path / "out").stdout.split()[-3:] == [b"400000000", b"7", b"6"]
    else:
        assert "--max-memory" in refusal(*arguments)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("csr --index-width=8", "cannot number 300 positions"),
        ("csr --axis=rows", "--axis does not apply to --format csr"),
        ("ell --width=wide", "expected a number, paper"),
        ("ell --width=4000000000", "--max-memory"),
        ("scg --lanes=0", "--lanes is 0"),
        ("c2sr --channels=0", "--channels is 0"),
        ("c2sr --interleave=0", "--interleave is 0"),
        ("bcsx --tile=0", "--tile is 0"),
        ("bcsx --tile=12 --lanes=8", "a power of two that divides"),
        ("dcsc --tile=0", "--tile is 0"),
        ("hpn --shards=0x2", "--shards is 0x2"),
        ("cutlass-sm80", "add --nm 1:2 to prune first, or --dtype f16"),
        ("cutlass-sm80 --dtype=f16", "row 1, columns 1-4 hold 4 non-zeros"),
        ("cutlass-sm80 --dtype=f64", "does not apply"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, words):
    source = write_mtx(tmp_path / "w.mtx", np.ones((20, 300)))
    assert words in refusal("pack", "--format", *options.split(), source, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("kind", FORMATS)
def test_levels_that_a_zero_point_takes_past_a_byte(tmp_path, kind):
    levels = np.zeros((8, 3), np.uint8) + np.uint8([3, 250, 128])
    levels[[0, 2, 5, 7]] = [[255, 0, 0], [0, 255, 255], [9, 9, 9], [200, 3, 127]]
    tensors = {"q": levels, "scale": np.float32([0.5, 0.25, 2]), "zero": levels[1]}
    nodes = [node("DequantizeLinear", "q scale zero", "w", axis=1), node("MatMul", "x w")]
    source = save(tmp_path, model(nodes, tensors))
    spc("pack", "--format", kind, "--dtype=i8", source, "-o", tmp_path / "out")
    spc("convert", tmp_path / "out", "-o", tmp_path / "w.npy")
    assert ((levels.astype(int) - levels[1]) * tensors["scale"] == np.load(tmp_path / "w.npy").T).all()
