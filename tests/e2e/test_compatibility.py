"""What format version 1 stored must open in every later release. Never regenerate fixtures/v1."""

import shutil

import mutations
import numpy as np
import onnx
import pytest
from harness import FIXTURES, manifest, refusal, report, spc
from whole_model import difference, runtime_outputs

V1 = FIXTURES / "v1"
FOLDERS = sorted(path.name for path in V1.iterdir() if path.is_dir())
MODELS = [name for name in FOLDERS if "model" in manifest(V1 / name)]


def layers(source, tmp_path):
    spc("convert", source, "-o", tmp_path / "layers.npz")
    return dict(np.load(tmp_path / "layers.npz"))


def test_a_container_still_holds_its_layers(tmp_path):
    spc("prune", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path / "pruned.onnx")
    np.testing.assert_equal(layers(V1 / "model.spc", tmp_path), layers(tmp_path / "pruned.onnx", tmp_path))
    spc("compile", "--target=rvv", V1 / "model.spc", "-o", tmp_path / "out")
    conv = manifest(tmp_path / "out")["layers"][1]
    assert (conv["conv"]["strides"], "conv.bias.bin" in conv["files"]) == ([3, 3], True)


def test_a_container_still_holds_its_maps(tmp_path):
    spc("prune", "--sparsity=0.8", V1 / "model.spc", "-o", tmp_path / "pruned.spc")
    spc("pack", "--format=csr", V1 / "reordered.spc", "-o", tmp_path / "out")
    assert manifest(tmp_path / "out")["layers"][0]["stored_rows"] == 17
    np.testing.assert_equal(layers(tmp_path / "out", tmp_path)["a"], layers(tmp_path / "pruned.spc", tmp_path)["fc2"])


@pytest.mark.parametrize("folder", [name for name in FOLDERS if name not in MODELS])
def test_a_build_folder_still_verifies_and_can_be_built_over(tmp_path, folder):
    (layer,) = (each["name"] for each in manifest(V1 / folder)["layers"])
    source = V1 / {"a": "reordered.spc", "w": "w.spc"}.get(layer, "model.spc")
    assert [each["name"] for each in report("verify", V1 / folder, source)["layers"]] == [layer]
    shutil.copytree(V1 / folder, tmp_path / "out")
    spc("pack", "--nm=2:4", FIXTURES / "w.mtx", "-o", tmp_path / "out")
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"manifest.json", "w.values.bin", "w.index.bin"}


@pytest.mark.parametrize("name", MODELS)
def test_a_whole_model_still_runs_and_verifies(tmp_path, name):
    folder, source = V1 / name, V1 / f"model-{name.rsplit('-')[-1]}.onnx"
    image = np.random.default_rng(0).uniform(0, 255, (1, 3, 7, 6)).astype(np.float32)
    np.save(tmp_path / "x.npy", image)
    spc("run", folder, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npz")
    found = dict(np.load(tmp_path / "y.npz"))
    assert difference(found, runtime_outputs(source, {"image": image})) < (0.02 if name.endswith("i8") else 1e-4)
    assert "one input only" in report("verify", folder)["warnings"][0]
    checked = report("verify", folder, source)["model"]
    # A mean is a sum and a quotient now, so its step is judged together with the next.
    assert checked["steps_judged_alone"] >= checked["steps"] - 1

    other = mutations.change_parameter(onnx.load(source), "weight", np.random.default_rng(1))
    onnx.save(other, tmp_path / "other.onnx")
    spc("verify", folder, tmp_path / "other.onnx", status=1)


def test_a_newer_container_gets_a_clear_error():
    content = bytearray((V1 / "model.spc").read_bytes())
    content[8] = 99
    assert "version 99" in refusal("inspect", input=bytes(content))
