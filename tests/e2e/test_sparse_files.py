"""Sparse matrices as people have them: in `.npz` files, and in archives and folders."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse
import zstandard
from harness import prune_nm, random_weights, read_mtx, refusal, report, spc
from safetensors.numpy import load, save, save_file

PRUNE = ("prune", "--nm", "2:4")
A = np.where(abs(random_weights(12, 16, seed=1)) > 0.5, random_weights(12, 16), 0)
CSR, COO = scipy.sparse.csr_array(A), scipy.sparse.coo_array(A)


def written(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def matrix(content):
    return read_mtx(io.BytesIO(spc("convert", "--to", "mtx", input=content).stdout))


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize(("kind", "dtype"), [("array", "f4"), ("matrix", "f8"), ("array", "i2")])
def test_scipy_reads_back_what_it_wrote_and_spc_pruned(tmp_path, form, kind, dtype):
    dense = (30 * A).astype(dtype)
    original = getattr(scipy.sparse, f"{form}_{kind}")(dense, **{"blocksize": (3, 2)} if form == "bsr" else {})
    scipy.sparse.save_npz(tmp_path / "in.npz", original, compressed=kind == "array")
    np.testing.assert_array_equal(matrix((tmp_path / "in.npz").read_bytes()), dense)
    spc(*PRUNE, tmp_path / "in.npz", "-o", tmp_path / "out.npz")
    pruned = scipy.sparse.load_npz(tmp_path / "out.npz")
    np.testing.assert_array_equal(pruned.toarray(), prune_nm(dense, 2, 4), strict=True)
    assert type(pruned).__name__ == f"{'csr' if form in ('bsr', 'dia') else form}_{kind}"
    assert pruned.nnz == np.count_nonzero(pruned.toarray())


@pytest.mark.parametrize("source", [written(np.save, A), written(scipy.sparse.save_npz, COO)], ids=["npy", "coo"])
def test_convert_writes_csr(source):
    result = scipy.sparse.load_npz(io.BytesIO(spc("convert", "--to", "scipy", input=source).stdout))
    assert result.format == "csr"
    np.testing.assert_array_equal(result.toarray(), A, strict=True)


def test_a_sparse_file_can_be_made_dense():
    dense = spc("convert", "--to", "npz", input=written(scipy.sparse.save_npz, CSR)).stdout
    np.testing.assert_array_equal(np.load(io.BytesIO(dense))["matrix"], A)


@pytest.mark.parametrize("axis", [None, 0, 1], ids=["COO", "GCXS by row", "GCXS by column"])
def test_pydata_reads_back_what_it_wrote_and_spc_pruned(axis):
    def from_scipy(dense):
        if axis is None:
            return sparse.COO.from_numpy(dense)
        return sparse.GCXS.from_scipy_sparse([scipy.sparse.csr_array, scipy.sparse.csc_array][axis](dense))

    pruned = sparse.load_npz(io.BytesIO(spc(*PRUNE, input=written(sparse.save_npz, from_scipy(A))).stdout))
    expected = from_scipy(prune_nm(A, 2, 4))
    assert type(pruned) is type(expected)
    np.testing.assert_equal(pruned.get_nodes(), expected.get_nodes())


def by_hand(dense):
    csr, csc, coo = scipy.sparse.csr_array(dense), scipy.sparse.csc_array(dense), scipy.sparse.coo_array(dense)
    return {
        "CSR": {"data": csr.data, "indices": csr.indices, "indptr": csr.indptr, "shape": A.shape},
        "CSC": {"data": csc.data, "indices": csc.indices, "indptr": csc.indptr, "shape": A.shape},
        "COO": {"data": coo.data, "row": coo.row, "col": coo.col, "shape": A.shape, "labels": np.arange(3)},
        "torch CSR": {"values": csr.data, "col_indices": csr.indices, "crow_indices": csr.indptr, "size": A.shape},
        "torch COO": {"values": coo.data, "indices": np.stack(coo.coords), "size": A.shape},
        "TensorFlow": {"values": coo.data, "indices": np.stack(coo.coords, 1), "dense_shape": A.shape},
    }


@pytest.mark.parametrize("form", by_hand(A))
def test_arrays_saved_by_hand_come_back_in_their_form(form):
    pruned = np.load(io.BytesIO(spc(*PRUNE, input=written(np.savez, **by_hand(A)[form])).stdout))
    np.testing.assert_equal(dict(pruned), by_hand(prune_nm(A, 2, 4))[form])


def test_each_matrix_of_a_graph_data_set_is_a_layer():
    def arrays(**matrices):
        return {
            f"{name}_{key}": array for name, dense in matrices.items() for key, array in by_hand(dense)["CSR"].items()
        }

    content = written(np.savez, **arrays(adj=A, attr=2 * A))
    assert [layer["name"] for layer in report("inspect", input=content)["layers"]] == ["adj", "attr"]
    pruned = np.load(io.BytesIO(spc(*PRUNE, "--layer", "attr", input=content).stdout))
    np.testing.assert_equal(dict(pruned), arrays(adj=A, attr=prune_nm(2 * A, 2, 4)))


def test_duplicates_are_summed_and_bools_are_a_pattern():
    twice = written(np.savez, data=np.int8([100, 100, 1]), row=[0, 0, 1], col=[1, 1, 0], shape=(2, 2))
    np.testing.assert_array_equal(matrix(twice), [[0, 200], [1, 0]])
    assert "summed" in report("inspect", input=twice)["warnings"][0]
    np.testing.assert_array_equal(matrix(written(scipy.sparse.save_npz, CSR != 0)), A != 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"indices": CSR.indices + 1}, "outside the shape"),
        ({"indices": -CSR.indices}, "expected whole numbers from 0"),
        ({"indptr": CSR.indptr[::-1]}, "do not rise"),
        ({"indptr": CSR.indptr[:-1]}, "expected 13"),
        ({"data": CSR.data * 1j}, "<c8"),
        ({"shape": (12, 16, 2)}, "3 dimensions"),
        ({"shape": (12, 2**40)}, "--max-dimension"),
        ({"fill_value": 1.0}, "fill value 1"),
        ({"format": "lil"}, "`lil`"),
    ],
)
def test_a_sparse_file_that_lies_is_refused(change, words):
    assert words in refusal("inspect", input=written(np.savez, **by_hand(A)["CSR"] | change))


DIAGONALS = {"data": np.ones((2, 4)), "offsets": [0, 1], "shape": (4, 4)}


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        (DIAGONALS | {"values": "dia"}, "`values` would be taken for the values of another matrix"),
        (DIAGONALS | {"indptr": np.arange(7)}, "`indptr` would be replaced"),
        (DIAGONALS | {"compressed_axes": [1]}, "`compressed_axes` would be taken to describe"),
        (by_hand(A)["COO"] | {"values": COO.data}, "`row` belongs to two matrices"),
    ],
)
def test_arrays_whose_names_would_clash_are_not_written_back(tmp_path, arrays, words):
    np.savez(tmp_path / "in.npz", **arrays)
    assert words in refusal(*PRUNE, tmp_path / "in.npz", "-o", tmp_path / "out.npz")
    assert not (tmp_path / "out.npz").exists()


@pytest.mark.parametrize("shape_name", ["size", "dense_shape"])
@pytest.mark.parametrize("axis", [0, 1], ids=["a row for each axis", "a row for each entry"])
def test_two_entries_that_remain_keep_their_places(shape_name, axis):
    indices = np.stack([[0, 0, 0], [1, 2, 3]], axis)
    content = written(np.savez, values=[1.0, 2.0, 3.0], indices=indices, **{shape_name: (4, 4)})
    output = spc(*PRUNE, input=content).stdout
    expected = np.zeros((4, 4))
    expected[0, 2:] = 2, 3
    np.testing.assert_array_equal(matrix(output), expected)
    arrays = np.load(io.BytesIO(output))
    rows, columns = np.moveaxis(arrays["indices"], axis, 0)
    np.testing.assert_array_equal(
        scipy.sparse.coo_array((arrays["values"], (rows, columns)), (4, 4)).toarray(), expected
    )


def tar(files, mode="w"):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


MTX = written(scipy.io.mmwrite, COO.astype("f8"))
TENX = {"x/barcodes.tsv.gz": gzip.compress(b"AAC\n"), "x/matrix.mtx.gz": gzip.compress(MTX), "x/genes.tsv": b"a\tb\n"}
ARCHIVES = {
    "xz": lzma.compress(MTX[:99]) + lzma.compress(MTX[99:]),
    "zstd": zstandard.compress(MTX[:99]) + zstandard.compress(MTX[99:]),
    "10x": tar(TENX, "w:gz"),
    "tar.xz": tar({"README": b"-", "a.mtx.bz2": bz2.compress(MTX)}, "w:xz"),
    "tar.zst": zstandard.compress(tar({"a.npz": written(scipy.sparse.save_npz, CSR), "notes.txt": b"-"})),
    "tar of a model": tar({"m/config.json": b"{}", "m/model.safetensors": save({"fc.weight": A})}),
    "zip": zipped({"a/": b"", "a/b.mtx": MTX, "readme.html": b"<", "__MACOSX/a/._b.mtx": b"-"}),
    "zip by bzip2, of a file with no extension": zipped({"matrix": MTX}, zipfile.ZIP_BZIP2),
}


@pytest.mark.parametrize("kind", ARCHIVES)
def test_the_matrix_in_an_archive_is_read(kind):
    np.testing.assert_array_equal(matrix(ARCHIVES[kind]), A)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: zipped({"a.mtx": MTX, "b.mtx": MTX}), "found 2 matrices"),
        (lambda: zipped({"a.png": b"", "b.png": b""}), "which has [a.png, b.png]"),
        (lambda: zipped({"model/data.pkl": b""}), "PyTorch pickle"),
        (lambda: lzma.compress(MTX)[:-9], "xz"),
        (lambda: zstandard.compress(MTX)[:-9], "zstd"),
        (lambda: lzma.compress(b" " * 2**22, preset=0) * 64, "--max-expansion"),
        (lambda: zstandard.compress(b" " * 2**22) * 64, "--max-expansion"),
        (lambda: tar({"a.mtx.gz": gzip.compress(b" " * 2**20) * 256}, "w:gz"), "--max-expansion"),
    ],
)
def test_an_archive_with_no_one_sound_matrix_is_refused(content, words):
    assert words in refusal("inspect", input=content())


def test_a_folder_stands_for_its_model(tmp_path):
    (tmp_path / "config.json").write_text("{}")
    assert "no manifest.json" in refusal("inspect", tmp_path)
    save_file({"fc.weight": A}, tmp_path / "tuned.safetensors")
    np.save(tmp_path / "samples.npy", A)
    np.testing.assert_equal(load(spc(*PRUNE, tmp_path).stdout), {"fc.weight": prune_nm(A, 2, 4)})
    save_file({"fc.weight": 2 * A}, tmp_path / "other.safetensors")
    assert "found 2 matrices or models" in refusal("inspect", tmp_path)
    (tmp_path / "model.safetensors.index.json").write_text('{"weight_map": {"fc.weight": "other.safetensors"}}')
    np.testing.assert_equal(load(spc(*PRUNE, tmp_path).stdout), {"fc.weight": prune_nm(2 * A, 2, 4)})
