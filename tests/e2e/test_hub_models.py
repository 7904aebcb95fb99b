"""Published models, downloaded from the Hugging Face Hub."""

import numpy as np
import onnx
import pytest
from harness import Kernels, prune_nm, report, spc
from huggingface_hub import hf_hub_download
from onnx_models import arrays, evaluate, prune_quantised
from safetensors import safe_open
from whole_model import assert_close_in_levels, programs, with_unsigned_bytes

MINILM = "Xenova/all-MiniLM-L6-v2"
TOKENS = np.array([[101, 7592, 2088, 2003, 1037, 3231, 102]])
SENTENCE = {"input_ids": TOKENS, "attention_mask": np.ones_like(TOKENS), "token_type_ids": np.zeros_like(TOKENS)}


def download(repository, file):
    try:
        return hf_hub_download(repository, file)
    except OSError as error:
        pytest.skip(f"cannot download {file} of {repository}: {error}")


def products(proto, op):
    """Each node of this operator whose right operand is stored, with those weights."""
    stored = arrays(proto)
    return [
        (node, stored[node.input[1]]) for node in proto.graph.node if node.op_type == op and node.input[1] in stored
    ]


def assert_minilm_is_pruned(folder, source, expected):
    layers = report("prune", "--nm", "2:4", source, "-o", folder / "pruned.onnx")["layers"]
    assert len(layers) == len(expected) == 36
    onnx.checker.check_model(folder / "pruned.onnx")
    found, expected = arrays(onnx.load(folder / "pruned.onnx")), arrays(onnx.load(source)) | expected
    assert [name for name in expected if not np.array_equal(found[name], expected[name])] == []
    before, after = (evaluate(path, **SENTENCE).ravel() for path in (source, folder / "pruned.onnx"))
    assert 0.5 < np.corrcoef(before, after)[0, 1] < 0.999


def test_minilm(tmp_path):
    source = download(MINILM, "onnx/model.onnx")
    expected = {node.input[1]: prune_nm(w, 2, 4, axis=0) for node, w in products(onnx.load(source), "MatMul")}
    assert_minilm_is_pruned(tmp_path, source, expected)


def test_quantised_minilm(tmp_path):
    source = download(MINILM, "onnx/model_quantized.onnx")
    proto = onnx.load(source)
    stored = arrays(proto)
    expected = {
        node.input[1]: prune_quantised(levels, 1, stored[node.input[3]], axis=0)
        for node, levels in products(proto, "MatMulInteger")
    }
    assert_minilm_is_pruned(tmp_path, source, expected)


def test_quantised_minilm_compiles_whole(tmp_path):
    source = download(MINILM, "onnx/model_quantized.onnx")
    (program,) = programs(source, tmp_path, ["c"], f"--shape=sequence_length={TOKENS.size}").values()
    padded = SENTENCE | {"attention_mask": np.int64(np.arange(TOKENS.size) < 5)[None]}
    samples = [SENTENCE, padded, SENTENCE | {"input_ids": TOKENS + 1000}]
    assert_close_in_levels(program, with_unsigned_bytes(source), samples, most=0.05)


@pytest.mark.parametrize(("target", "vlen"), [("rvv", 256), ("mse", None)])
def test_minilm_compiles_and_links(tmp_path, target, vlen):
    source = download(MINILM, "onnx/model.onnx")
    spc("compile", "--nm", "2:4", "--target", target, source, "-o", tmp_path / "out")
    kernels = Kernels([tmp_path / "out"], tmp_path)
    assert len(kernels.layers) == 36
    weights = {node.name: w for node, w in products(onnx.load(source), "MatMul")}
    one_of_each_shape = {(layer["rows"], layer["cols"]): layer for layer in kernels.layers.values()}.values()
    kernels.check({each["name"]: prune_nm(weights[each["source"]].T, 2, 4) for each in one_of_each_shape}, [2], vlen)


def assert_checkpoint_is_pruned(folder, repository, axis_of, count):
    """`axis_of` gives a tensor's K from its name and shape, or None if it must not change."""
    source, output = download(repository, "model.safetensors"), folder / "pruned.safetensors"
    layers = report("prune", "--nm", "2:4", source, "-o", output)["layers"]
    assert sum(layer["left_dense"] is None for layer in layers) == count
    with safe_open(source, "numpy") as old, safe_open(output, "numpy") as new:
        assert (new.keys(), new.metadata()) == (old.keys(), old.metadata())
        for name in list(old.keys()):
            before, after = old.get_tensor(name), new.get_tensor(name)
            if (axis := axis_of(name, before.shape)) is not None:
                # Some outputs of each layer show its axis, and NumPy would take long over all.
                before, after = (np.take(each, range(64), axis=1 - axis) for each in (before, after))
                before = prune_nm(before, 2, 4, axis)
            assert np.array_equal(after, before), name
    output.unlink()


def test_resnet_prunes_along_its_channels(tmp_path):
    def axis_of(name, shape):
        return 1 if len(shape) >= 2 and name != "conv1.weight" else None

    assert_checkpoint_is_pruned(tmp_path, "timm/resnet18.a1_in1k", axis_of, count=20)


def test_gpt2_prunes_along_its_first_axis(tmp_path):
    def axis_of(name, shape):
        return 0 if len(shape) == 2 and ".c_" in name else None

    assert_checkpoint_is_pruned(tmp_path, "distilbert/distilgpt2", axis_of, count=24)
