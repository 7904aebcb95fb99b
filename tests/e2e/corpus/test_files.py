"""Real matrices and models, from the folder that SPC_CORPUS names. Each gives the right matrix or the right refusal."""

import io
from fnmatch import fnmatch

import numpy as np
import onnx
import pytest
import scipy.io
import scipy.sparse
from harness import CORPUS, manifest, needs_corpus, prune_nm, refusal, report, spc
from onnx_models import arrays, matrices, session, without_elements

pytestmark = needs_corpus

# The first glob that matches a file's name gives words that its refusal must have.
REFUSALS = {
    "*complex*": "complex",
    "*_hermitian.mtx": "complex",
    "*_hermitian_general.mtx": "complex",
    "*_hermitian_row*": "complex",
    "young1c.mtx": "complex",
    "*noheader*": "no banner",
    "invalid_bad_banner*": "no banner",
    "invalid_bad_value*": "expected",
    "invalid_bad_*": "as the banner's",
    "invalid_dimensions_*": "expected the size line",
    "invalid_vector_negative_length.mtx": "expected the size line",
    "invalid_*ind*_out_of_range_*": "expected 1 to",
    "invalid_*_too_long.mtx": "the size line promises",
    "invalid_truncated_lines.mtx": "the size line promises",
    "invalid_truncated_*": "expected",
    "invalid_symmetry_vector.mtx": "a vector with a symmetry",
    "overflow_dim_*": "--max-dimension",
    "overflow_index_gt_int64.mtx": "expected 1 to",
    "overflow_value_gt_float*": "too large",
    "longdouble_*": "too large",
    "matrix_coordinate_real_skew-symmetric.mtx": "on the diagonal",
    "comments_west0067.mtx": "NaN",
    "matrix_fp??.mtx": "-inf",
    "skew_fp??.mtx": "-inf",
    "*.txt": "expected one of the formats",
    "*.tsv": "expected one of the formats",
}
# SciPy refuses these: vectors, integers past 64 bits, bare carriage returns and irregular spacing.
BEYOND_SCIPY = ["vector_*", "overflow_value_gt_int64.mtx", "matrix_uint64.mtx", "windows_newlines.mtx", "*_jumbled.mtx"]

FILES = sorted(path for path in CORPUS.rglob("*") if path.is_file()) if CORPUS else []
REFUSED = [path for path in FILES if any(fnmatch(path.name, glob) for glob in REFUSALS)]


def ending(*suffixes):
    return [path for path in FILES if path.name.endswith(suffixes) and path not in REFUSED]


MATRICES, SMTX = ending(".mtx", ".mtx.gz", ".mtx.bz2"), ending(".smtx")
MODELS, TENSORS, ARCHIVES = ending(".onnx"), ending(".pb"), ending(".npz")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(CORPUS)) if CORPUS else None)


def assert_reads_as(path, expected):
    found = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(spc("convert", path, "--to", "mtx").stdout)))
    expected = scipy.sparse.coo_array(expected).astype(np.float64)
    assert found.shape == expected.shape
    assert (found != expected).nnz == 0


def read_general(path):
    """A general Matrix Market file, word by word."""
    banner, *lines = path.read_text().splitlines()
    assert "general" in banner
    size, *entries = ([float(word) for word in line.split()] for line in lines if line.strip()[:1] not in "%")
    if "array" in banner:
        return np.array(entries)
    if "vector" in banner:
        size, entries = [size[0], 1], [[row, 1, value] for row, value in entries]
    rows, columns, values = np.transpose(entries)
    return scipy.sparse.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), np.array(size[:2], int))


def test_every_file_is_checked():
    assert FILES
    assert sorted(REFUSED + MATRICES + SMTX + MODELS + TENSORS + ARCHIVES) == FILES


@each(REFUSED)
def test_refusal(path):
    words = next(words for glob, words in REFUSALS.items() if fnmatch(path.name, glob))
    place, _, why = refusal("convert", path, "--to", "mtx").partition(str(path))
    assert place == "spc: error: " and words in why


@each(MATRICES)
def test_matrix_market(path):
    is_clean = not any(fnmatch(path.name, glob) for glob in BEYOND_SCIPY)
    assert_reads_as(path, scipy.io.mmread(path) if is_clean else read_general(path))


@each(SMTX)
def test_smtx(path):
    lines = path.read_text().replace(",", " ").splitlines()
    (rows, cols, nnz), offsets, columns = (np.array(line.split(), int) for line in lines)
    assert_reads_as(path, scipy.sparse.csr_array((np.ones(nnz), columns, offsets), (rows, cols)))


@each(TENSORS)
def test_tensor_proto(path):
    array = onnx.numpy_helper.to_array(onnx.load_tensor(path))
    assert_reads_as(path, np.moveaxis(array, 1, -1).reshape(len(array), -1))


@each(ARCHIVES)
def test_npz(path):
    found = report("inspect", path)
    with np.load(path) as archive:
        expected = {name for name, array in archive.items() if array.ndim >= 2}
    assert {each["source"] for each in found["layers"] + found["skipped"]} == expected


@each(MODELS)
def test_a_pruned_model_is_valid_and_runs(tmp_path, path):
    output = tmp_path / "pruned.onnx"
    layers = report("prune", "--nm", "2:4", path, "-o", output)["layers"]
    old, new = onnx.load(path), onnx.load(output)
    onnx.checker.check_model(new)
    assert without_elements(new) == without_elements(old)
    assert any((array != arrays(old)[name]).any() for name, array in arrays(new).items())

    before, after = matrices(path, tmp_path), matrices(output, tmp_path)
    spc("pack", "--nm", "2:4", "--format", "nm", "--dtype", "f32", path, "-o", tmp_path / "out")
    for layer, packed in zip(layers, manifest(tmp_path / "out")["layers"], strict=True):
        span = packed["conv"]["channels"] if packed.get("conv") else layer["cols"]
        spans = before[layer["name"]].reshape(-1, span)
        expected = spans if layer["left_dense"] else prune_nm(spans, 2, 4)
        np.testing.assert_array_equal(after[layer["name"]].reshape(-1, span), expected)

    # A voice detector's inputs have no fixed shape, and only some lengths and sample rates are valid.
    given = {"input": np.ones((1, 576), np.float32), "sr": np.array(16000)}
    runtime, inputs = session(output), {}
    for value in runtime.get_inputs():
        shape = [size if isinstance(size, int) else 1 for size in value.shape]
        inputs[value.name] = given.get(value.name, np.ones(shape, np.int8 if "int8" in value.type else np.float32))
    assert all(np.isfinite(result).all() for result in runtime.run(None, inputs))
