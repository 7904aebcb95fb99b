"""What `convert` writes, read back by each format's own library."""

import gzip
import io

import numpy as np
import onnx
import pytest
from harness import random_weights, read_mtx, refusal, report, spc, write_mtx
from onnx_models import model, node, save
from safetensors.numpy import load_file

W = random_weights(9, 14)
READERS = {
    "mtx": read_mtx,
    "npy": np.load,
    "npy.gz": lambda path: np.load(io.BytesIO(gzip.decompress(path.read_bytes()))),
    "npz": lambda path: np.load(path)["w"],
    "safetensors": lambda path: load_file(path)["w"],
    "pb": lambda path: onnx.numpy_helper.to_array(onnx.load_tensor(path)),
}


def two_layers(folder):
    nodes = [node("Gemm", "x w", "t", alpha=0.5), node("Conv", "t filters")]
    return save(folder, model(nodes, {"w": W.T, "filters": random_weights(8, 5, 2)}))


@pytest.mark.parametrize("extension", READERS)
def test_a_matrix_market_file_keeps_every_bit(tmp_path, extension):
    matrix = W / np.float64(3)
    spc("convert", write_mtx(tmp_path / "w.mtx", matrix), "-o", tmp_path / f"out.{extension}")
    np.testing.assert_array_equal(READERS[extension](tmp_path / f"out.{extension}"), matrix, strict=True)


@pytest.mark.parametrize("extension", READERS)
def test_a_layer_of_a_model_is_m_by_k_with_alpha_folded_in(tmp_path, extension):
    spc("convert", two_layers(tmp_path), "--layer", "w", "-o", tmp_path / f"out.{extension}")
    np.testing.assert_array_equal(READERS[extension](tmp_path / f"out.{extension}"), W / 2)


@pytest.mark.parametrize(("extension", "read"), [("npz", np.load), ("safetensors", load_file)])
def test_a_whole_model_survives_the_container(tmp_path, extension, read):
    container = spc("convert", two_layers(tmp_path), "--to", "spc").stdout
    spc("convert", "-o", tmp_path / f"out.{extension}", input=container)
    expected = {"w": W / 2, "filters": random_weights(8, 5, 2).swapaxes(1, 2).reshape(8, 10)}
    np.testing.assert_equal(dict(read(tmp_path / f"out.{extension}")), expected)


def test_a_model_converts_to_itself(tmp_path):
    assert spc("convert", two_layers(tmp_path)).stdout == two_layers(tmp_path).read_bytes()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--to", "npy"], "holds one matrix, not 2"),
        (["--to", "onnx", "--layer", "w"], "needs a graph"),
        (["--to", "smtx", "--layer", "w"], "holds no values"),
    ],
)
def test_a_format_that_cannot_hold_the_weights_is_refused(tmp_path, options, words):
    assert words in refusal("convert", two_layers(tmp_path), *options)


def test_a_name_that_safetensors_reserves_is_refused(tmp_path):
    source = write_mtx(tmp_path / "__metadata__.mtx", W)
    assert "reserves the name" in refusal("convert", source, "--to", "safetensors")


@pytest.mark.parametrize("name", ["x.tns", "x.petsc", "x.graph", "x.RSA", "x.mat", "x.el.gz", "x.json", "x.csr"])
def test_an_extension_that_names_another_format_is_refused(tmp_path, name):
    assert "spc writes no ." in refusal("convert", write_mtx(tmp_path / "w.mtx", W), "-o", tmp_path / name)
    assert not (tmp_path / name).exists()


def test_an_unknown_extension_gets_a_warning(tmp_path):
    np.save(tmp_path / "w.npy", W)
    (warning,) = report("convert", tmp_path / "w.npy", "-o", tmp_path / "w.xyz")["warnings"]
    assert "no format .xyz" in warning and "holds npy" in warning
    for name, options in [("w.xyz", ["--to=mtx"]), ("w.mm", [])]:
        assert report("convert", tmp_path / "w.npy", "-o", tmp_path / name, *options)["warnings"] == []
        np.testing.assert_array_equal(read_mtx(io.BytesIO((tmp_path / name).read_bytes())), W)
