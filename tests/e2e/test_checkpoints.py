"""Tensors that come with no graph: `.npy`, `.npz`, safetensors and `TensorProto`."""

import io
import json
import zipfile

import ml_dtypes
import numpy as np
import onnx
import pytest
import safetensors
from harness import prune_nm, random_weights, refusal, report, snapshot, spc
from onnx import numpy_helper
from onnx_models import typed_tensor
from safetensors.numpy import load, load_file, save_file

PRUNE = ("prune", "--nm", "2:4")
W, FILTERS = random_weights(37, 70), random_weights(8, 6, 3, 2)


def npy(array, version=None):
    stream = io.BytesIO()
    np.lib.format.write_array(stream, array, version)
    return stream.getvalue()


def pruned(array, axis=1):
    return prune_nm(array, 2, 4, axis)


def prune_tensors(folder, tensors, *options):
    """The tensors after pruning as a safetensors file, and why each skipped one was."""
    save_file(tensors, folder / "in.safetensors")
    summary = report(*PRUNE, folder / "in.safetensors", "-o", folder / "out.safetensors", *options)
    return load_file(folder / "out.safetensors"), {each["source"]: each["reason"] for each in summary["skipped"]}


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("byte_order", "<>")
@pytest.mark.parametrize("order", "CF")
def test_npy_keeps_its_type_and_its_orders(dtype, byte_order, order):
    array = (30 * (abs(W) if dtype[0] == "u" else W)).astype(byte_order + dtype, order=order)
    assert spc(*PRUNE, input=npy(array)).stdout == npy(pruned(array).astype(array.dtype, order=order))
    np.testing.assert_array_equal(
        np.load(io.BytesIO(spc("convert", "--to", "npz", input=npy(array)).stdout))["matrix"], array
    )


@pytest.mark.parametrize("version", [(2, 0), (3, 0)])
def test_later_npy_versions(version):
    assert spc(*PRUNE, input=npy(W, version)).stdout == npy(pruned(W), version)


@pytest.mark.parametrize("order", "CF")
def test_a_4d_npy_is_a_conv(order):
    result = spc(*PRUNE, input=npy(np.asarray(FILTERS, order=order))).stdout
    assert result == npy(np.asarray(pruned(FILTERS), order=order))


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (W[0], "no weights of two or more dimensions"),
        (W[None], "3 dimensions"),
        (W > 0, "|b1"),
        (W.astype(np.complex64), "<c8"),
        (W.astype(object), "|O"),
        (np.zeros((8, 8), "f4,i4"), "records"),
    ],
    ids=["1-D", "3-D", "bool", "complex", "object", "structured"],
)
def test_an_npy_that_is_no_layer_is_refused_with_the_reason(array, words):
    assert words in refusal(*PRUNE, input=npy(array))


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_npz_changes_only_its_weights(tmp_path, write):
    weights = {"fc.weight": W, "größe/conv": np.asfortranarray(FILTERS), "big": W.astype(">f8")}
    others = {"fc.bias": W[:, 0], "step": np.array(7), "labels": np.array([["a", "bc"]]), "wte.weight": W}
    others |= {"log": np.ones((2, 2), [("loss", "f4", (2,))]), "day": np.array(["2020-01-01"], "M8[D]")}
    others |= {"config": np.array({"depth": 2})}
    write(tmp_path / "in.npz", **others, **weights)
    with zipfile.ZipFile(tmp_path / "in.npz", "a") as archive:
        archive.writestr("notes.txt", "kept")
    spc(*PRUNE, tmp_path / "in.npz", "-o", tmp_path / "out.npz")
    with zipfile.ZipFile(tmp_path / "in.npz") as old, zipfile.ZipFile(tmp_path / "out.npz") as new:
        listings = [[(each.filename, each.compress_type) for each in archive.infolist()] for archive in (old, new)]
        assert listings[0] == listings[1]
        changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
    assert changed == {f"{name}.npy" for name in weights}
    with np.load(tmp_path / "out.npz") as result:
        np.testing.assert_equal({name: result[name] for name in weights}, {k: pruned(v) for k, v in weights.items()})


@pytest.mark.parametrize("write", [np.savez, np.savez_compressed])
def test_a_flipped_bit_in_an_npz_is_noticed(write):
    write(stream := io.BytesIO(), w=W)
    damaged = bytearray(stream.getvalue())
    damaged[len(damaged) // 2] ^= 1
    assert "w.npy" in refusal(*PRUNE, input=bytes(damaged))


@pytest.mark.parametrize(
    ("method", "size"), [(zipfile.ZIP_STORED, "compress_size"), (zipfile.ZIP_DEFLATED, "file_size")]
)
def test_an_npz_that_lists_a_wrong_size_is_refused(method, size):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        archive.writestr("w.npy", npy(W))
        setattr(archive.filelist[0], size, len(npy(W)) + 1)
    assert "the archive lists" in refusal(*PRUNE, input=stream.getvalue())


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.float16, ml_dtypes.bfloat16, np.int8])
def test_safetensors_changes_only_its_weights(dtype):
    weights = {"fc.weight": (30 * W).astype(dtype), "conv.weight": (30 * FILTERS).astype(dtype)}
    others = {"fc.bias": W[:, 0].copy(), "steps": np.array(3), "packed": np.ones((8, 8), np.int32)}
    before = safetensors.numpy.save(weights | others, {"format": "pt"})
    expected = safetensors.numpy.save({name: pruned(w) for name, w in weights.items()} | others, {"format": "pt"})
    assert spc(*PRUNE, input=before).stdout == expected


SHARDS = {"a.safetensors": {"one.weight": W, "odd": np.ones(3, np.int8)}, "b.safetensors": {"two.weight": FILTERS}}
MERGED = {"one.weight": pruned(W), "odd": np.ones(3, np.int8), "two.weight": pruned(FILTERS)}


def save_shards(folder, **more):
    for name, tensors in SHARDS.items():
        save_file(tensors, folder / name, {"format": "pt"})
    weight_map = {tensor: name for name, tensors in SHARDS.items() for tensor in tensors} | more
    (folder / "model.safetensors.index.json").write_text(
        json.dumps({"metadata": {"size": 1}, "weight_map": weight_map})
    )
    return folder / "model.safetensors.index.json"


@pytest.mark.parametrize("stem", ["pruned", "model"], ids=["beside", "in place"])
def test_shards_stay_shards(tmp_path, stem):
    source, output = save_shards(tmp_path), tmp_path / f"{stem}.safetensors.index.json"
    before = snapshot(tmp_path)
    spc(*PRUNE, source, "-o", output)
    index = json.loads(output.read_text())
    assert index["metadata"] == {"size": 1}
    np.testing.assert_equal(
        {name: load_file(tmp_path / file)[name] for name, file in index["weight_map"].items()}, MERGED
    )
    assert (before.items() <= snapshot(tmp_path).items()) == (output != source)


def test_shards_merge_into_one_file_or_stream(tmp_path):
    spc(*PRUNE, save_shards(tmp_path), "-o", tmp_path / "all.safetensors")
    np.testing.assert_equal(load_file(tmp_path / "all.safetensors"), MERGED)
    with safetensors.safe_open(tmp_path / "all.safetensors", "numpy") as merged:
        assert merged.metadata() == {"format": "pt"}
    np.testing.assert_equal(load(spc(*PRUNE, save_shards(tmp_path)).stdout), MERGED)


@pytest.mark.parametrize(
    ("shard", "words"), [("a.safetensors", "no shard holds it"), ("gone", "gone"), ("../a.safetensors", "without `..`")]
)
def test_an_index_that_lies_is_refused(tmp_path, shard, words):
    assert words in refusal(*PRUNE, save_shards(tmp_path, extra=shard))


def gpt_block(is_transposed, has_biases):
    shapes = {"attn.c_attn": (24, 8), "attn.c_proj": (8, 8), "mlp.c_fc": (32, 8), "mlp.c_proj": (8, 32)}
    weights = {
        f"h.0.{name}.weight": random_weights(*shape[:: -1 if is_transposed else 1]) for name, shape in shapes.items()
    }
    return weights, {f"h.0.{name}.bias": random_weights(shape[0]) for name, shape in shapes.items() if has_biases}


@pytest.mark.parametrize("is_transposed", [True, False], ids=["GPT-2", "its names on ordinary layers"])
@pytest.mark.parametrize("has_biases", [True, False])
def test_shapes_show_the_order_of_layers_with_gpt2_names(tmp_path, is_transposed, has_biases):
    weights, biases = gpt_block(is_transposed, has_biases)
    result, _ = prune_tensors(tmp_path, weights | biases | {"lm_head.weight": W})
    expected = {name: pruned(array, axis=0 if is_transposed else 1) for name, array in weights.items()}
    np.testing.assert_equal(result, expected | biases | {"lm_head.weight": pruned(W)})


@pytest.mark.parametrize(("option", "axis"), [("--transposed", 0), ("--not-transposed", 1)])
def test_spc_asks_when_no_shape_shows_the_order(tmp_path, option, axis):
    tensors = {"h.0.attn.c_proj.weight": random_weights(8, 8)}
    result, _ = prune_tensors(tmp_path, tensors, option, "*.c_proj.*")
    np.testing.assert_equal(result, {name: pruned(array, axis) for name, array in tensors.items()})
    assert "--transposed or --not-transposed" in refusal(*PRUNE, tmp_path / "in.safetensors")
    assert "matches no tensor" in refusal(*PRUNE, tmp_path / "in.safetensors", option, "typo")


def test_transposed_applies_to_the_tensors_that_it_names(tmp_path):
    result, _ = prune_tensors(
        tmp_path, {"a": W, "b": W, "ac": FILTERS.transpose(2, 3, 1, 0).copy()}, "--transposed", "a*"
    )
    np.testing.assert_equal(result, {"a": pruned(W, 0), "b": pruned(W), "ac": pruned(FILTERS).transpose(2, 3, 1, 0)})


@pytest.mark.parametrize(
    ("name", "others", "axis"),
    [
        ("dense/kernel:0", {}, 0),
        ("params.Dense_0.kernel", {}, 0),
        ("kernel", {"bias": random_weights(12)}, 0),
        ("kernel", {}, 1),
        ("my_kernel", {}, 1),
    ],
)
def test_the_kernel_of_a_keras_or_flax_module_has_its_outputs_last(tmp_path, name, others, axis):
    square = random_weights(12, 12)
    np.testing.assert_array_equal(prune_tensors(tmp_path, {name: square} | others)[0][name], pruned(square, axis))


@pytest.mark.parametrize(("weight", "bias"), [("fc.weight", "fc.bias"), ("fc/kernel:0", "fc/bias:0")])
def test_a_bias_reaches_the_build_folder(tmp_path, weight, bias):
    save_file({weight: random_weights(8, 8), bias: random_weights(8)}, tmp_path / "in.safetensors")
    spc("pack", "--nm", "2:4", "--format", "nm", tmp_path / "in.safetensors", "-o", tmp_path / "out")
    assert [blob.read_bytes() for blob in tmp_path.glob("out/*.bias.bin")] == [random_weights(8).tobytes()]


def test_what_is_no_layer_is_skipped_with_the_reason(tmp_path):
    skipped = {
        "transformer.wte.weight": (W, "embedding"),
        "embeddings.word_embeddings.weight": (W, "embedding"),
        "model.embed_tokens.weight": (W, "embedding"),
        "h.0.attn.bias": (np.ones((1, 1, 8, 8), np.float32), "mask"),
        "causal_mask": (W, "mask"),
        "experts.weight": (W[None], "3 dimensions"),
        "qweight": (W.astype(np.int32), "packed"),
        "deconv.weight": (random_weights(12, 8, 2, 2), "ConvTranspose"),
    }
    tensors = {name: array for name, (array, _) in skipped.items()}
    result, reasons = prune_tensors(tmp_path, tensors | {"patch_embed.proj.weight": FILTERS})
    np.testing.assert_equal(result, tensors | {"patch_embed.proj.weight": pruned(FILTERS)})
    assert reasons.keys() == skipped.keys()
    assert all(word in reasons[name] for name, (_, word) in skipped.items()), reasons
    result, _ = prune_tensors(tmp_path, tensors, "--force", "*.wte.*")
    np.testing.assert_equal(result, tensors | {"transformer.wte.weight": pruned(W)})


@pytest.mark.parametrize("array", [W, FILTERS, W.astype(np.float16), (30 * W).astype(np.int8)], ids=lambda a: a.dtype)
@pytest.mark.parametrize("make", [lambda name, array: numpy_helper.from_array(array, name), typed_tensor])
def test_tensor_proto(array, make):
    result = spc(*PRUNE, input=make("dumped", array).SerializeToString()).stdout
    assert onnx.load_tensor_from_string(result) == make("dumped", pruned(array))


@pytest.mark.parametrize("shape", [(), (16,), (16, 1), (16, 4)])
def test_scales_are_no_layer_and_make_their_weights_real(tmp_path, shape):
    levels = (30 * random_weights(16, 32)).astype(np.int8)
    scales = np.random.default_rng(0).uniform(1, 2, shape).astype(np.float32)
    found, _ = prune_tensors(tmp_path, {"fc.weight": levels, "fc.weight_scale": scales})
    np.testing.assert_equal(found, {"fc.weight": pruned(levels), "fc.weight_scale": scales})
    spc("convert", tmp_path / "out.safetensors", "-o", tmp_path / "w.npy")
    table = scales.reshape(*shape, *[1] * (2 - len(shape)))
    np.testing.assert_allclose(np.load(tmp_path / "w.npy"), pruned(levels) * table.repeat(32 // table.shape[1], 1))


def test_tables_and_weights_with_zero_points_are_left_alone(tmp_path):
    tables = ["q.scales", "mixer.A_log", "rotary.cos_cached", "encoder.pe", "z.weight_scale", "z.weight_zero_point"]
    tensors = dict.fromkeys([*tables, "scale_proj.weight"], W) | {"z.weight": W.astype(np.int8)}
    assert set(prune_tensors(tmp_path, tensors)[1]) == {*tables, "z.weight"}


def test_every_keras_kernel_has_its_outputs_last(tmp_path):
    found, skipped = prune_tensors(tmp_path, {"lstm/recurrent_kernel": W, "conv/depthwise_kernel": FILTERS})
    np.testing.assert_equal(found["lstm/recurrent_kernel"], pruned(W, 0))
    assert "depthwise" in skipped["conv/depthwise_kernel"]


@pytest.mark.parametrize("module", ["c_attn", "c_fc", "c_proj"])
def test_the_name_of_a_file_never_transposes_its_array(tmp_path, module):
    """Otherwise the output, under another name, would fail the gate for the pattern that it was pruned to."""
    source, output = tmp_path / f"h.0.{module}.weight.npy", tmp_path / "out.npy"
    np.save(source, W)
    assert "--transposed or --not-transposed" in refusal(*PRUNE, source, "-o", output)
    for option, axis in [("--transposed", 0), ("--not-transposed", 1)]:
        spc(*PRUNE, source, "-o", output, option, "*")
        np.testing.assert_array_equal(np.load(output), pruned(W, axis))
        spc("inspect", output, "--require", "2:4", option, "*")
