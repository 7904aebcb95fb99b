"""Matrix Market and .smtx, in every form that people bring, and `inspect` on them."""

import bz2
import gzip
import io
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from harness import prune_nm, random_weights, read_mtx, refusal, report, spc, write_mtx

BANNER = "%%MatrixMarket matrix coordinate real general"
# The comment at the end makes the entries far enough from the end of the file for the quick parser.
CLEAN = f"{BANNER}\n3 4 4\n1 1 1.5\n2 4 -12\n3 2 0.5\n3 3 150\n%{'.' * 100}\n"
MATRIX = np.array([[1.5, 0, 0, 0], [0, 0, 0, -12], [0, 0.5, 150, 0]])


def mtx(kind, body):
    return f"%%MatrixMarket {kind}\n{body.replace(';', chr(10))}\n%{'.' * 100}\n".encode()


def read(content):
    return np.load(io.BytesIO(spc("convert", "--to=npy", input=content).stdout))


def tar_gz(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, text in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(text)
            archive.addfile(info, io.BytesIO(text.encode()))
    return buffer.getvalue()


VARIANTS = {
    "byte-order mark": b"\xef\xbb\xbf" + CLEAN.encode(),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "bare cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.split("\n%.")[0],
    "tabs": CLEAN.replace(" ", "\t"),
    "wide gaps": CLEAN.replace(" ", " " * 40),
    "indented and trailing": CLEAN.replace("\n", " \t\n   "),
    "blank lines": CLEAN.replace("\n", "\n\n \n"),
    "latin-1 comments": CLEAN.replace("\n", "\n% gr\xf6\xdfe\n").encode("latin-1"),
    "comments after entries": CLEAN.replace("5\n", "5 % half\n"),
    "comment before the banner": "% hello\n" + CLEAN,
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "one percent": CLEAN[1:],
    "spaces before the banner": "  " + CLEAN,
    "float": CLEAN.replace("real", "float"),
    "double": CLEAN.replace("real", "double"),
    "spellings": CLEAN.replace("1.5", "+1.5").replace("-12", "-12.").replace("0.5", ".5").replace("150", "1.5D+02"),
    "indices as R writes them": CLEAN.replace("3 3 150", "3e+00 3.0 150"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in two members": gzip.compress(CLEAN[:55].encode()) + gzip.compress(CLEAN[55:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "tar.gz": tar_gz({"m/m_b.mtx": "not this", "m/._m.mtx": "nor this", "m/m.mtx": CLEAN}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_file(variant):
    content = VARIANTS[variant]
    assert read(content if isinstance(content, bytes) else content.encode()).tolist() == MATRIX.tolist()


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("matrix coordinate integer general", "1 2 2;1 1 1e+05;1 2 -7", [[100000, -7]]),
        ("matrix coordinate pattern general", "1 3 2;1 1;1 3", [[1, 0, 1]]),
        ("matrix coordinate real symmetric", "3 3 3;1 1 1;2 1 2;2 3 3", [[1, 2, 0], [2, 0, 3], [0, 3, 0]]),
        ("matrix coordinate real skew-symmetric", "2 2 2;1 1 0;2 1 2", [[0, -2], [2, 0]]),
        ("matrix array real general", "2 2;1;2;3;4", [[1, 3], [2, 4]]),
        ("matrix array integer symmetric", "3 3;1;2;3;4;5;6", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("matrix array real skew-symmetric", "3 3;1;2;3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("vector array real general", "2;1;2", [[1], [2]]),
        ("vector coordinate real general", "3 1;2 5", [[0], [5], [0]]),
    ],
)
def test_every_form(kind, body, expected):
    assert read(mtx(kind, body)).tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (CLEAN.replace("1.5", "1,5"), "line 3: found `1,5`, expected a number with a decimal point"),
        (CLEAN.replace("real", "integer"), "line 3: found `1.5`, expected an integer"),
        (CLEAN.replace(" -12", "").replace("\n", "\r\n"), "line 4: found `2 4`, expected `row column value`"),
        (CLEAN.replace("-12", "-12 0"), "line 4: found `2 4 -12 0`"),
        (CLEAN.replace("-12", "-12x"), "line 4: found `-12x`"),
        (CLEAN.replace("3 4 4", "3 4 4x"), "line 2: found `3 4 4x`, expected the size line"),
        (CLEAN.replace("3 4 4", "3 4 5"), "found 4 entries, but the size line promises 5"),
        (CLEAN.replace("3 4 4", "3 4 2"), "found 4 entries, but the size line promises 2"),
        (CLEAN.replace("3 4 4", f"3 4 {2**64 - 1}"), f"found 4 entries, but the size line promises {2**64 - 1}"),
        (CLEAN.replace("3 4 4", "4000000000 4 4"), "--max-dimension"),
        (CLEAN.replace("1 1 1.5", "0 1 1.5"), "line 3: found row 0, expected 1 to 3; the file may be 0-based"),
        (CLEAN.replace("2 4 -12", "2 5 -12"), "line 4: found column `5`, expected 1 to 4"),
        (CLEAN.replace("2 4 -12", f"{2**32 + 2} 4 -12"), "line 4: found row `4294967298`"),
        (CLEAN.replace("150", "1e999"), "line 6: `1e999` is too large for f64"),
        (CLEAN.replace("150", "nan"), "row 3, column 3 is NaN"),
        (CLEAN.replace("-12", "-inf"), "row 2, column 4 is -inf"),
        (CLEAN.replace("real", "complex"), "complex"),
        (CLEAN.replace("general", "symmetric"), "needs a square matrix"),
        (mtx("matrix coordinate real symmetric", "2 2 2;2 1 1;1 2 1"), "line 3 lists (2, 1) and line 4 lists (1, 2)"),
        (mtx("matrix coordinate real skew-symmetric", "2 2 1;2 2 1"), "line 3: found 1 on the diagonal"),
        (mtx("matrix array real skew-symmetric", "2 2;0;1;0"), "skew-symmetric array lists no diagonal"),
        (mtx("matrix array real general", "2 1;1 2"), "line 3: found `1 2`, expected `value`"),
        (CLEAN.split("\n", 1)[1], "no banner"),
        ("Title    KEY\n 5 1 1 3 0\nRUA     5  5  13  0\n(6I3)", "Harwell-Boeing"),
        ("<!DOCTYPE html>\n<html>", "HTML"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 5\n", "Git LFS"),
        (CLEAN.replace(" ", "\N{NO-BREAK SPACE}"), "no-break spaces"),
        ("", "empty"),
        (gzip.compress(CLEAN.encode())[:-9], "gzip"),
        (tar_gz({"a.mtx": CLEAN, "b.mtx": CLEAN}), "found 2 matrices"),
        ("2, 3, 2\n0 1 2\n0 3\n", "found column 3, expected one below 3"),
        ("2, 3, 2\n0 2 1\n0 1\n", "do not rise"),
        ("2, 3, 9\n0 1 2\n0 1\n", "promises 3 and 9"),
        ("1, 3, 2\n0 2\n1 1\n", "twice"),
    ],
    ids=lambda value: None if isinstance(value, str) and len(value) < 30 else "",
)
def test_bad_files_get_a_clear_refusal(tmp_path, content, expected):
    (tmp_path / "bad.mtx").write_bytes(content if isinstance(content, bytes) else content.encode())
    for command in (["prune", "--nm=2:4"], ["convert"], ["compile", "--target=rvv", "-o", "out"]):
        message = refusal(*command, "bad.mtx", cwd=tmp_path)
        assert expected in message
        assert "bad.mtx: " in message
    assert [path.name for path in tmp_path.iterdir()] == ["bad.mtx"]


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_duplicates_are_summed_and_counted_and_zeros_are_not_entries(symmetry):
    content = mtx(f"matrix coordinate real {symmetry}", "4 4 7;2 1 1;2 1 2;2 1 4;3 3 1;3 3 -1;4 1 0;4 2 0")
    assert read(content)[1].tolist() == [7, 0, 0, 0]
    facts = report("inspect", input=content)
    assert facts["layers"][0]["nnz"] == (1 if symmetry == "general" else 2)
    assert "3 duplicate entries" in facts["warnings"][0]


def test_warnings_for_patterns_and_for_integers_that_f64_cannot_hold():
    pattern = mtx("matrix coordinate pattern general", "1 4 3;1 2;1 3;1 4")
    done = spc("prune", "--nm=2:4", input=pattern)
    assert (read(done.stdout).tolist(), b"only ties" in done.stderr) == ([[0, 1, 1, 0]], True)
    huge = mtx("matrix array integer general", f"2 1;{2**53 + 1};{2**60}")
    assert "1 integers past 2^53" in report("inspect", input=huge)["warnings"][0]


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.coo_array])
def test_values_read_back_bit_for_bit(tmp_path, storage):
    bits = np.random.default_rng(0).integers(1, 0x7FF0 << 48, (200, 250), np.uint64)
    values = np.concatenate([bits.view(np.float64), np.random.default_rng(1).standard_normal((200, 250))])
    spc("convert", write_mtx(tmp_path / "w.mtx", storage(values)), "-o", tmp_path / "copy.mtx.gz")
    assert read_mtx(tmp_path / "copy.mtx.gz").tobytes() == values.tobytes()
    assert scipy.io.mminfo(tmp_path / "copy.mtx.gz")[-1] == "general"


def test_a_large_unsorted_file_agrees_with_scipy_and_names_its_first_bad_line(tmp_path):
    rng = np.random.default_rng(0)
    positions = rng.integers(0, 3000, 200_000), rng.integers(0, 2000, 200_000)
    matrix = scipy.sparse.coo_array((rng.integers(-9, 9, 200_000) / 8, positions))
    source = write_mtx(tmp_path / "w.mtx", matrix)
    copy = spc("convert", source).stdout
    assert (scipy.io.mmread(io.BytesIO(copy)).tocsr() != matrix.tocsr()).nnz == 0
    assert spc("convert", "--threads=5", source).stdout == copy
    lines = source.read_text().splitlines()
    lines[150_000] = lines[190_000] = "oops"
    assert "line 150001:" in refusal("inspect", input="\n".join(lines).encode())


def test_smtx_is_read_and_written_back():
    text = b"3, 4, 4\n0 3 3 4\n0 1 3 2\n"
    assert read(text.replace(b"\n", b" \r\n")).tolist() == [[1, 1, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0]]
    assert spc("convert", input=text).stdout == text
    assert spc("prune", "--nm=2:4", input=text).stdout == b"3, 4, 3\n0 2 2 3\n0 1 2\n"
    assert "holds no values" in refusal("convert", "--to=smtx", input=CLEAN.encode())


def test_inspect_describes_a_matrix_and_counts_what_others_refuse():
    (layer,) = report("inspect", input=CLEAN.replace("150", "nan").replace("3 4 4", "5 4 4").encode())["layers"]
    assert (layer["rows"], layer["cols"], layer["dtype"], layer["nnz"], layer["non_finite"]) == (5, 4, "f64", 4, 1)
    assert layer["row_lengths"] == {"min": 0, "median": 1, "mean": 0.8, "max": 2, "empty": 2}
    assert layer["pattern"] == "1:2"


def test_a_huge_empty_shape_costs_nothing_and_keeps_its_pattern():
    content = mtx("matrix coordinate real general", "226000000 226000000 3;9 1 1;9 2 1;226000000 226000000 1")
    (layer,) = report("inspect", "--max-memory=1M", input=content)["layers"]
    assert (layer["nnz"], layer["pattern"]) == (3, "2:32")


def test_require_is_a_gate(tmp_path):
    weights = prune_nm(random_weights(20, 30), 2, 4)
    spc("inspect", "--require=2:4", write_mtx(tmp_path / "w.mtx", weights))
    weights[6, 8:12] = weights[9, :4] = 1
    done = spc("inspect", "--require=2:4", "--quiet", write_mtx(tmp_path / "w.mtx", weights), status=1)
    assert done.stderr.decode().endswith("w.mtx: row 7, columns 9-12 hold 4 non-zeros, but 2:4 keeps 2 of 4\n")
