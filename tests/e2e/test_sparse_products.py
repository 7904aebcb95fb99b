"""Products of two sparse matrices, test vectors, hexadecimal files and transposes."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from cases import with_maps
from harness import (
    CORPUS,
    FIXTURES,
    manifest,
    needs_corpus,
    prune_nm,
    random_weights,
    read_mtx,
    refusal,
    report,
    run,
    spc,
    write_mtx,
)

FORMATS = ["csr", "csc", "coo", "ell", "scg", "c2sr", "bcsx", "dcsc", "hpn", "bft", "sorpack", "spsa"]


def scattered(rows, cols, density=0.05, seed=0):
    matrix = scipy.sparse.random_array((rows, cols), density=density, rng=seed).tocsr()
    matrix.data = np.ceil(9 * matrix.data)
    return matrix


def multiply(folder, a, b, *options):
    """`a` and `b` are files."""
    spc("pack", *options, a, "-o", folder / "a")
    found = report("run", folder / "a", "--input", b, "-o", folder / "c.mtx")
    return scipy.io.mmread(folder / "c.mtx").tocsr(), found["stats"]


def pair(folder, a, b):
    return [write_mtx(folder / f"{name}.mtx", scipy.sparse.coo_array(own)) for name, own in (("a", a), ("b", b))]


@pytest.mark.parametrize("name", [*FORMATS, "nm", "cutlass-sm80"])
def test_every_format_gives_scipys_product(tmp_path, name):
    a, b = scipy.sparse.csr_array(prune_nm(scattered(150, 200, 0.2).toarray(), 1, 2)), scattered(200, 90, seed=1)
    c, stats = multiply(tmp_path, *pair(tmp_path, a, b), "--format", name)
    assert (c != a @ b).nnz == 0
    if name not in ("sorpack", "spsa"):
        multiplies = (a != 0).sum(0) @ (b != 0).sum(1)
        assert (stats["multiplies"], sum(stats["work"]), stats["merges"]) == (
            multiplies,
            multiplies,
            multiplies - c.nnz,
        )


@needs_corpus
@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("matrix", ["west1505", "cora"])
def test_a_real_matrix_times_itself_and_its_transpose(tmp_path, name, matrix):
    (source,) = CORPUS.glob(f"matrices/{matrix}.mtx*")
    a = scipy.io.mmread(source).tocsr().astype(np.float32).astype(np.float64)
    spc("convert", "--transpose", source, "-o", tmp_path / "t.mtx")
    for file, b in ((source, a), (tmp_path / "t.mtx", a.T)):
        c, _ = multiply(tmp_path, source, file, "--format", name)
        assert (abs(c - a @ b) - 1e-5 * abs(a) @ abs(b)).max() <= 0


def test_maps_are_honoured_and_a_packed_folder_is_an_operand(tmp_path):
    a, b = with_maps(tmp_path)["both"], scattered(32, 5000, 0.01)
    spc("pack", "--format=dcsc", write_mtx(tmp_path / "b.mtx", b), "-o", tmp_path / "b")
    for name in ("csr", "sorpack"):
        c, _ = multiply(tmp_path, tmp_path / "both.mtx", tmp_path / "b", "--format", name)
        np.testing.assert_array_equal(c.toarray(), a @ b)


@pytest.mark.parametrize("name", ["csr", "sorpack"])
def test_a_npz_is_sparse_if_the_operand_is(tmp_path, name):
    a, b = scattered(30, 40, 0.2), scattered(40, 20, 0.2, seed=1)
    source, operand = pair(tmp_path, a, b)
    spc("pack", "--format", name, source, "-o", tmp_path / "a")
    spc("run", tmp_path / "a", "--input", operand, "-o", tmp_path / "c.npz")
    c = scipy.sparse.load_npz(tmp_path / "c.npz")
    assert (c.format, c.dtype, c.nnz, (c != a @ b).nnz) == ("csr", np.float32, (a @ b).nnz, 0)
    spc("run", tmp_path / "a", "--input", write_mtx(operand, b.toarray()), "-o", tmp_path / "c.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "c.npz")["y"], (a @ b).toarray())


def test_memory_follows_the_non_zeros(tmp_path):
    side = 2_000_000
    a = scipy.sparse.coo_array(([2.0, 3.0], ([5, side - 1], [side - 1, 7])), (side, side))
    spc("pack", "--format=coo", write_mtx(tmp_path / "a.mtx", a), "-o", tmp_path / "a")
    spc("run", tmp_path / "a", "--input", tmp_path / "a.mtx", "-o", tmp_path / "c.mtx", "--max-memory=1M")
    assert (scipy.io.mmread(tmp_path / "c.mtx") != a @ a).nnz == 0


@pytest.mark.parametrize(("options", "expected"), [("csr", 1), ("bcsx --tile=2 --lanes=1", 0), ("hpn --shards=2x1", 2)])
def test_sums_follow_the_engines_order(tmp_path, options, expected):
    """In f32, a one is lost if it is added to the large number alone."""
    a, b = np.float32([[2**25, 1, -(2**25), 1]]), np.ones((4, 1))
    c, _ = multiply(tmp_path, *pair(tmp_path, a, b), "--format", *options.split())
    assert c.toarray().item() == expected


def test_each_engine_counts_its_own(tmp_path):
    a, b = np.float32([[1, 1, 0], [0, 0, 1]]), np.zeros((3, 600))
    b[0], b[1, :3], b[2, 599] = 1, 1, 1
    files = pair(tmp_path, a, b)

    def stats(*options):
        return multiply(tmp_path, *files, "--format", *options)[1]

    rows = stats("c2sr", "--channels=2")
    assert (rows["work"], rows["overflowing_rows"]) == ([603, 1], 1)
    assert rows["bytes"] == [8 * (2 + 603 + 600) + 8 * 4, 8 * 3 + 8 * 3]
    assert stats("hpn", "--shards=2x2")["work"] == [300, 301, 3, 0]
    assert stats("dcsc", "--tile=256")["block_pairs"] == 3
    assert stats("bcsx", "--tile=64", "--lanes=4")["lane_use"] == 604 / 608
    planes = stats("ell", "--axis=columns")
    width = int(np.mean([600, 3, 1]) + np.std([600, 3, 1]))
    assert (planes["lane_use"], planes["remainder_multiplies"]) == ((width + 4) / (3 * width), 600 - width)


@pytest.mark.parametrize("name", FORMATS)
def test_vectors_hold_the_operand_and_the_result(tmp_path, name):
    a, b = scattered(40, 50, 0.2), scattered(50, 300, 0.1, seed=1)
    first, second = pair(tmp_path, a, b)
    spc("pack", "--format", name, first, "-o", tmp_path / "a")
    spc("run", tmp_path / "a", "--input", second, "--vectors", tmp_path / "sparse", "--hex=32")
    for layer, expected in (("b", b), ("c", a @ b)):
        spc("convert", tmp_path / "sparse", "--layer", layer, "-o", tmp_path / "back.mtx")
        np.testing.assert_array_equal(read_mtx(tmp_path / "back.mtx"), expected.toarray())
    assert {own.stem for own in tmp_path.glob("sparse/*.bin")} == {own.stem for own in tmp_path.glob("sparse/*.hex")}
    np.save(tmp_path / "b.npy", b.toarray())
    spc("run", tmp_path / "a", "--input", tmp_path / "b.npy", "--vectors", tmp_path / "dense", "--hex=32")
    words = [int(line, 16) for line in (tmp_path / "dense/a.c.hex").read_text().split()]
    np.testing.assert_array_equal(np.uint32(words).view(np.float32), (a @ b).toarray().ravel())
    np.testing.assert_array_equal(np.fromfile(tmp_path / "dense/a.b.bin", np.float32), b.toarray().ravel())


def test_vectors_never_replace_an_operand(tmp_path):
    first, second = pair(tmp_path, scattered(9, 9, 0.3), scattered(9, 9, 0.3))
    spc("pack", "--format=csr", first, "-o", tmp_path / "a")
    assert "holds an operand" in refusal("run", tmp_path / "a", "--input", second, "--vectors", tmp_path / "a")
    spc("verify", tmp_path / "a", first)


BENCH = """
module bench;
    reg [{width} - 1:0] words [0:{count} - 1];
    integer at;
    initial begin
        $readmemh("{file}", words);
        for (at = 0; at < {count}; at = at + 1) $display("%0d", words[at]);
    end
endmodule
"""


@pytest.mark.parametrize(
    ("command", "width"), [("pack --format=c2sr", 8), ("compile --target=rvv", 24), ("compile --target=sextans", 512)]
)
def test_icarus_verilog_loads_the_hex_files(tmp_path, command, width):
    spc(*command.split(), "--nm=2:4", f"--hex={width}", FIXTURES / "w.mtx", "-o", tmp_path / "out")
    spc("verify", tmp_path / "out")
    blobs = [name for name in manifest(tmp_path / "out")["layers"][0]["files"] if name.endswith(".bin")]
    for blob in (tmp_path / "out" / name for name in blobs[:3]):
        data, size = blob.read_bytes(), width // 8
        words = [int.from_bytes(data[at : at + size], "little") for at in range(0, len(data), size)]
        (tmp_path / "bench.v").write_text(BENCH.format(width=width, count=len(words), file=blob.with_suffix(".hex")))
        run("iverilog", "-o", tmp_path / "bench", tmp_path / "bench.v")
        assert list(map(int, run("vvp", tmp_path / "bench").stdout.split())) == words


@pytest.mark.parametrize("width", ["0", "12", "8192"])
def test_a_width_that_is_no_whole_bytes_is_refused(tmp_path, width):
    assert "--hex" in refusal("pack", "--format=csr", "--hex", width, FIXTURES / "w.mtx", "-o", tmp_path / "out")


@pytest.mark.parametrize("extension", ["mtx", "npy", "npz", "safetensors", "spc", "smtx"])
def test_two_transposes_give_the_matrix_back(tmp_path, extension):
    matrix = np.float32(random_weights(7, 12) > 0) * (1 if extension == "smtx" else random_weights(7, 12, seed=1))
    np.save(tmp_path / "w.npy", matrix)
    spc("convert", "--transpose", tmp_path / "w.npy", "-o", tmp_path / f"t.{extension}")
    spc("convert", tmp_path / f"t.{extension}", "-o", tmp_path / "t1.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "t1.npy"), matrix.T)
    spc("convert", "--transpose", tmp_path / f"t.{extension}", "-o", tmp_path / f"back.{extension}")
    spc("convert", tmp_path / f"back.{extension}", "-o", tmp_path / "back1.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "back1.npy"), matrix)


def test_a_transpose_undoes_maps_and_is_no_model(tmp_path):
    logical = with_maps(tmp_path)["both"]
    spc("convert", "--transpose", tmp_path / "both.mtx", "-o", tmp_path / "t.mtx")
    np.testing.assert_array_equal(read_mtx(tmp_path / "t.mtx"), logical.T)
    assert "onnx" in refusal("convert", "--transpose", FIXTURES / "model.onnx", "-o", tmp_path / "t.onnx").lower()
