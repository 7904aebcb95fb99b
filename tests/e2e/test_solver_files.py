"""Matrices as solvers and their collections have them: Harwell-Boeing, Rutherford-Boeing, MATLAB and Octave."""

import gzip
import io
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from harness import prune_nm, random_weights, read_mtx, refusal, report, spc
from test_sparse_files import tar, written

A = np.where(abs(random_weights(12, 16, seed=1)) > 0.5, random_weights(12, 16), 0) / np.float64(3)
CSC = scipy.sparse.csc_array(A)
SMALL = [[1.5, 0, 0], [-20, 0, 0.25]]


def matrix(content, *options):
    return read_mtx(io.BytesIO(spc("convert", "--to=mtx", *options, input=content).stdout))


def by_scipy(dense):
    scipy.io.hb_write(stream := io.StringIO(), scipy.sparse.csc_array(dense))
    return stream.getvalue()


def boeing(kind="RUA 2 3 3", formats="(4I2) (3I1) (3E8.1)", body=" 1 3 3 4;122; 1.5E+00-2.0E+01 2.5E-01", counts=""):
    return f"A title\n 3 1 1 1 {counts}\n{kind}\n{formats}\n{body.replace(';', chr(10))}\n".encode()


def with_values(format, values):
    return boeing(formats=f"(4I2) (3I1) {format}", body=f" 1 3 3 4;122;{values}")


SQUARE = A[:, :12]


@pytest.mark.parametrize("dense", [SQUARE, -abs(SQUARE) * 1e-200, np.int32(99 * SQUARE)], ids=["real", "tiny", "whole"])
def test_harwell_boeing_from_scipy(dense):
    text = by_scipy(dense)
    for content in [
        text.encode(),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.encode("utf-16"),
        ("\n" + text.replace("\n", "   \n") + "\n\n").encode(),
        ("\n" + text.split("\n", 1)[1].rstrip()).encode(),
        gzip.compress(text.lower().encode()),
    ]:
        np.testing.assert_array_equal(matrix(content), dense)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (boeing(), SMALL),
        (with_values("(1P,2D9.2)", " 1.50D+00-2.00D+01; 2.50D-01"), SMALL),
        (with_values("(1P3E8.1)", " 1.5E 00-2.0E 01 2.5E-01"), SMALL),
        (with_values("(3(1X,ES8.1E2))", "  1.5E+00 -2.0E+01  2.5E-01"), SMALL),
        (with_values("(3E8.1)", " 1.5+100-2.0-101 2.5E-01CARD0007"), [[1.5e100, 0, 0], [-2e-101, 0, 0.25]]),
        (with_values("(3F5.2)", "  150-2000  .25"), SMALL),
        (with_values("(2P,3F7.1)", "  150.0-2000.0   25.0"), SMALL),
        (boeing("rra 2 3 3 0", body=" 1 3 3 4;122;1.5 -20. .25"), SMALL),
        (boeing("ira 2 3 3", "(4I2) (3I1) (3I2)", " 1 3 3 4;122;15-2 7"), [[15, 0, 0], [-2, 0, 7]]),
        (boeing("PRA 2 3 3", "(4I2) (3I1)", " 1 3 3 4;122"), [[1, 0, 0], [1, 0, 1]]),
        (boeing("RSA 2 2 3", body=" 1 3 4;122;1. 2. 3."), [[1, 2], [2, 3]]),
        (boeing("RZA 2 2 1", body=" 1 2 2;2;4."), [[0, -4], [4, 0]]),
        (boeing("PSA 2 2 1", "(4I2) (3I1)", " 1 1 2;1"), [[0, 1], [1, 0]]),
        (boeing(counts="1", body="F 1 0; 1 3 3 4;122;1.5 -20. .25;7. 8."), SMALL),
        (boeing("RUA 2 2 0", body=" 1 1 1"), np.zeros((2, 2))),
    ],
)
def test_every_form_of_harwell_boeing(content, expected):
    np.testing.assert_array_equal(matrix(content), np.float64(expected), strict=True)


def test_harwell_boeing_warns_of_repeats_and_of_a_point_that_its_format_moved():
    (warning,) = report("inspect", input=with_values("(3F5.2)", "  150-2000  .25"))["warnings"]
    assert "2 values have no point" in warning
    twice = boeing(body=" 1 3 3 4;112;1. 2. 3.")
    assert matrix(twice)[0, 0] == 3 and "summed" in report("inspect", input=twice)["warnings"][0]


def test_the_matrix_of_a_suitesparse_archive_is_not_its_right_hand_side():
    files = {"m/m_b.mtx": written(scipy.io.mmwrite, np.ones((2, 1))), "m/m.rb": boeing()}
    assert matrix(tar(files, "w:gz")).tolist() == SMALL


def mat(compressed=False, **variables):
    return written(scipy.io.savemat, variables, do_compression=compressed)


def element(kind, data):
    """These files are big-endian, which SciPy does not write."""
    if 0 < len(data) <= 4:
        return struct.pack(">HH", len(data), kind) + data.ljust(4, b"\0")
    return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)


def words(*numbers):
    return element(5, np.array(numbers, ">i4").tobytes())


def array(flags, shape, *parts, name=b"a"):
    return element(14, element(6, struct.pack(">II", flags, 9)) + words(*shape) + element(1, name) + b"".join(parts))


def big_endian(*arrays):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + b"".join(arrays)


def deflated(content):
    return struct.pack(">II", 15, len(packed := zlib.compress(content))) + packed


def sparse_array(rows=(0, 1, 1), starts=(0, 2, 2, 3), shape=(2, 3)):
    return array(5, shape, words(*rows), words(*starts), element(9, np.array([1.5, -20, 0.25], ">f8").tobytes()))


def nested_cells(depth):
    content = sparse_array()
    for _ in range(depth):
        content = array(1, (1, 1), content)
    return content


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "value",
    [CSC, CSC != 0, A, np.float32(A), A != 0, np.int16(99 * A), np.uint64(abs(99 * A)), A[:1], CSC * 0],
    ids=["sparse", "sparse logical", "double", "single", "logical", "i16", "u64", "vector", "no entries"],
)
def test_matlab_from_scipy(compressed, value):
    content = mat(compressed, note="text", scalar=3.0, w=value, empty=np.zeros((0, 0)))
    np.testing.assert_array_equal(matrix(content), value.toarray() if scipy.sparse.issparse(value) else value)


@pytest.mark.parametrize(
    "content",
    [
        sparse_array(),
        sparse_array(rows=(0, 1, 1, 0, 0)),
        deflated(sparse_array()),
        array(6, (2, 3), element(3, np.array([1, -2, 3, 4, 5, 300], ">i2").tobytes())),
    ],
    ids=["sparse", "with room to spare", "compressed", "doubles as i16"],
)
def test_big_endian_matlab_is_read_as_scipy_reads_it(content):
    expected = scipy.io.loadmat(io.BytesIO(big_endian(content)))["a"]
    expected = expected.toarray() if scipy.sparse.issparse(expected) else expected
    np.testing.assert_array_equal(matrix(big_endian(content)), expected)


@pytest.mark.parametrize("name", ["testsparse_6.1_SOL2", "testsparse_7.4_GLNX86", "logical_sparse", "testbool_8_WIN64"])
def test_files_that_matlab_itself_wrote(name):
    path = Path(scipy.io.matlab.__file__).parent / f"tests/data/{name}.mat"
    (expected,) = (value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__"))
    np.testing.assert_array_equal(matrix(path.read_bytes()), scipy.sparse.coo_array(expected).toarray())


def test_the_slips_of_octave_are_read_past():
    """It overstates the length of a short text, and gives a sparse logical matrix the class of a dense one."""

    def overstated(content):
        return content[:4] + struct.pack(">I", len(content) - 4) + content[8:]

    text = overstated(array(4, (1, 3), element(16, b"abc")))
    logical = array(0x209, (2, 2), words(1), words(0, 1, 1), element(9, struct.pack(">d", 1)))
    content = big_endian(text, overstated(array(1, (1, 2), text, logical)), text)
    assert matrix(content).tolist() == [[0, 0], [1, 0]]


def test_a_suitesparse_problem_is_its_matrix(tmp_path):
    problem = {"name": "G/m", "Zeros": CSC != 0, "A": CSC, "b": A[:, :2], "aux": {"coord": A[:, :3]}, "id": 7}
    (tmp_path / "m.mat").write_bytes(mat(True, Problem=problem))
    assert [layer["name"] for layer in report("inspect", tmp_path / "m.mat")["layers"]] == ["m"]
    pruned = spc("prune", "--nm=2:4", tmp_path / "m.mat").stdout
    np.testing.assert_array_equal(read_mtx(io.BytesIO(pruned)), prune_nm(A, 2, 4))


def test_each_matrix_of_a_workspace_is_a_layer():
    cells = np.array([None, "text"], object)
    cells[0] = 3 * A
    content = mat(K=CSC, model={"M": 2 * A}, parts=cells, b=A[0], Z=1j * A, T=np.ones((2, 2, 2)))
    found = report("inspect", input=content)
    assert [layer["source"] for layer in found["layers"]] == ["K", "model.M", "parts{1}"]
    assert [skip["source"] for skip in found["skipped"]] == ["Z", "T"]
    np.testing.assert_array_equal(matrix(content, "--layer=model.M"), 2 * A)
    np.testing.assert_array_equal(matrix(spc("convert", input=content).stdout, "--layer=parts_1"), 3 * A)


def variable(kind, body, name="a"):
    return f"# name: {name}\n# type: {kind}\n{body.replace(';', chr(10))}\n\n\n"


OCTAVE_SPARSE = "# nnz: 3;# rows: 2;# columns: 3;1 1 1.5;2 1 -20;2 3 0.25"
OCTAVE_DENSE = "# rows: 2;# columns: 3; 1.5 0 0; -20 0 0.25"
OCTAVE = [
    (variable("sparse matrix", OCTAVE_SPARSE), SMALL),
    (variable("string", "# elements: 1;# length: 3;1 2", "s") + variable("global matrix", OCTAVE_DENSE), SMALL),
    (variable("scalar", "3", "n") + variable("float matrix", OCTAVE_DENSE), SMALL),
    (variable("int32 matrix", "# ndims: 2; 2 3; 1; 2; 3; 4; 5; 6"), [[1, 3, 5], [2, 4, 6]]),
    (variable("sparse bool matrix", "# nnz: 1;# rows: 2;# columns: 2;2 1 1"), [[0, 0], [1, 0]]),
    (variable("diagonal matrix", "# rows: 2;# columns: 3;4;5"), [[4, 0, 0], [0, 5, 0]]),
    (variable("permutation matrix", "# size: 3;# orient: c;2;3;1"), np.eye(3)[:, [1, 2, 0]]),
    (
        variable("scalar struct", "# ndims: 2; 1 1;# length: 2", "Problem")
        + variable("matrix", "# rows: 2;# columns: 2;1 2;3 4", "b")
        + variable("sparse matrix", OCTAVE_SPARSE, "A"),
        SMALL,
    ),
]


@pytest.mark.parametrize(("text", "expected"), OCTAVE)
def test_octave(text, expected):
    for content in (text.encode(), f"# Created by Octave 7.3.0\n{text}".replace("\n", " \r\n").encode("utf-8-sig")):
        np.testing.assert_array_equal(matrix(content), np.float64(expected), strict=True)


REFUSED = [
    (boeing("CUA 2 3 3"), "complex"),
    (boeing("RSE 3 3 3 9"), "elemental"),
    (boeing("RSA 2 3 3"), "needs a square matrix"),
    (boeing("RUA 2 3"), "`type rows columns entries`"),
    (boeing("RUA 4000000000 3 3"), "--max-dimension"),
    (boeing("RUA 2 400000000 3", body=" 1 3 3 4"), "found 4 pointers, but the header promises 400000001"),
    (boeing(f"RUA 2 3 {2**64 - 1}"), "do not rise"),
    (boeing(body=" 1 3 2 4;122;1. 2. 3."), "do not rise"),
    (boeing(body=" 1 3 3 4;132;1. 2. 3."), "line 6: the rows: found row `3`, expected 1 to 2"),
    (boeing(body=" 1 3 3 4;122"), "found 0 values, but the header promises 3"),
    (boeing(body=" 1 3 3 4;122;1. 2."), "line 7: the values: found `1. 2.`, expected 3 numbers"),
    (boeing(body=" 1 3 3 4;122;1. 2. x"), "found `x`, expected a number"),
    (boeing(body=" 1 3 3 4;122;1. 2. 1.E999"), "f64"),
    (boeing(body=" 1 3 3 4;122;1. 2. 3.;4."), "line 8: found `4.` after the last entry"),
    (boeing(formats="(4I2) (3I1) (3A8)"), "found the format `(3A8)`"),
    (boeing("RZA 2 2 1", body=" 1 2 2;1;4."), "on the diagonal"),
    (boeing("RSA 2 2 2", body=" 1 2 3;21;1. 1."), "mirror images"),
    (mat(a=1j * CSC), "`a`: it is complex"),
    (mat(Problem={"A": 1j * CSC, "b": A}), "`Problem.A`: it is complex"),
    (mat(a=np.ones((2, 2, 2))), "more than two dimensions"),
    (mat(a="text"), "no matrix of numbers"),
    (mat(a=CSC)[:-9], "cut short"),
    (mat(a=CSC)[:99], "cut short"),
    (mat(True, a=CSC)[:-4] + bytes(4), "a compressed variable"),
    (written(scipy.io.savemat, {"a": CSC}, format="4"), "version 4"),
    (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(384) + b"\x89HDF", "version 7.3"),
    (big_endian(sparse_array(rows=(0, 2, 1))), "row 3, expected 1 to 2"),
    (big_endian(sparse_array(starts=(0, 2, 1, 3))), "do not rise"),
    (big_endian(sparse_array(starts=(0, 2, 2, 2**31 - 1))), "promises"),
    (big_endian(sparse_array(shape=(2, 400_000_000))), "found 4 starts of columns"),
    (big_endian(sparse_array(shape=(2**31 - 1, 3))), "--max-dimension"),
    (big_endian(array(6, (10**8, 10**8), element(2, b"\1"))), "promises"),
    (big_endian(nested_cells(40)), "nest more than"),
    (variable("complex matrix", "# rows: 1;# columns: 2;(1,2) (3,4)").encode(), "complex"),
    (variable("matrix", "# ndims: 3; 1 2 2;1;2;3;4").encode(), "more than two dimensions"),
    (variable("matrix", OCTAVE_DENSE[:-5]).encode(), "found 5 numbers, but its comments promise 6"),
    (variable("matrix", "# rows: 400000000;# columns: 400000000;1").encode(), "promise"),
    (variable("sparse matrix", OCTAVE_SPARSE.replace("2 3", "2 4")).encode(), "line 8: found column `4`"),
    (variable("cell", "# rows: 400000000;# columns: 400000000").encode(), "cut short"),
    (variable("cell", "# rows: 1;# columns: 1").encode() * 40, "nest more than"),
    (b"Octave-1-L\0", "Octave's binary format"),
    (struct.pack(">4i", 1211216, 2, 2, 0), "PETSc"),
]


@pytest.mark.parametrize(("content", "words"), REFUSED, ids=[words for _, words in REFUSED])
def test_a_bad_file_is_refused_with_the_cause(content, words):
    assert words in refusal("inspect", input=content)


def test_a_compressed_variable_is_held_to_the_limits():
    content = mat(True, a=np.zeros((1000, 1000), np.uint8))
    assert "--max-memory" in refusal("inspect", "--max-memory=4M", input=content)
    text = array(4, (1, 2**24), element(16, bytes(2**24)))
    assert "--max-expansion" in refusal("inspect", input=big_endian(deflated(text) * 9))
