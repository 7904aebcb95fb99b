"""Checkpoints whose tensors are not simply the weights. Each layout is written and read here as its library does."""

import json

import ml_dtypes
import numpy as np
import pytest
import safetensors
from harness import prune_nm, random_weights, refusal, report, spc
from onnx_models import matrices
from safetensors.numpy import save_file

PRUNE = ("prune", "--nm", "2:4")
W, BIAS = random_weights(16, 32), random_weights(16)
LEVELS = (30 * W).astype(np.int8)
FLOAT8 = {
    "F8_E4M3": ml_dtypes.float8_e4m3fn,
    "F8_E5M2": ml_dtypes.float8_e5m2,
    "F8_E4M3FNUZ": ml_dtypes.float8_e4m3fnuz,
    "F8_E5M2FNUZ": ml_dtypes.float8_e5m2fnuz,
}
TYPES = {
    "F32": "f4",
    "BF16": ml_dtypes.bfloat16,
    "I8": "i1",
    "U8": "u1",
    "I32": "i4",
    "I64": "i8",
    "BOOL": "?",
} | FLOAT8
FP8 = (50 * W).astype(FLOAT8["F8_E4M3"])


def scales(*shape):
    return np.random.default_rng(shape).uniform(0.01, 0.1, shape).astype(np.float32)


def save(folder, tensors, **metadata):
    save_file(
        {name: np.array(array, order="C") for name, array in tensors.items()}, folder / "in.safetensors", metadata
    )
    return folder / "in.safetensors"


def load(path):
    """safetensors' NumPy reader has no 8-bit floats."""
    return {
        name: np.frombuffer(tensor["data"], TYPES[tensor["dtype"]]).reshape(tensor["shape"])
        for name, tensor in safetensors.deserialize(path.read_bytes())
    }


def prune(path, *options, amount=PRUNE):
    summary = report(*amount, path, "-o", path.with_name("out.safetensors"), *options)
    return load(path.with_name("out.safetensors")), summary


def inside(module, tensors):
    return {f"{module}.{name}": array for name, array in tensors.items()}


def normalised(length, direction):
    axes = tuple(axis for axis in range(direction.ndim) if length.ndim == 0 or length.shape[axis] == 1)
    return length * direction / np.sqrt((direction**2).sum(axes, keepdims=True))


def compressed(weights, prefix=""):
    mask = weights.astype(np.float32) != 0
    tensors = {"compressed": weights[mask], "bitmask": np.packbits(mask, axis=-1, bitorder="little")}
    return {prefix + name: array for name, array in (tensors | {"shape": np.array(weights.shape)}).items()}


def two_of_four(weights):
    tensors = compressed(prune_nm(weights.astype(np.float32), 2, 4).astype(weights.dtype))
    return tensors | {"compressed": tensors["compressed"].reshape(len(weights), -1), "shape": tensors["shape"][:, None]}


def decompressed(tensors, prefix=""):
    shape = tensors[prefix + "shape"].ravel()
    weights = np.zeros(shape, np.float32)
    mask = np.unpackbits(tensors[prefix + "bitmask"], axis=-1, count=shape[-1], bitorder="little").astype(bool)
    weights[mask] = tensors[prefix + "compressed"].ravel()
    return weights


def packed(levels, bits):
    fields = (levels.astype(np.int64) + 2 ** (bits - 1)).reshape(len(levels), -1, 32 // bits)
    words = (fields << bits * np.arange(32 // bits)).sum(-1).astype(np.uint32).view(np.int32)
    return {"weight_packed": words, "weight_shape": np.array(levels.shape), "weight_scale": scales(16, 4)}


def unpacked(tensors, bits):
    fields = tensors["weight_packed"][..., None] >> bits * np.arange(32 // bits) & 2**bits - 1
    return (fields.reshape(16, 32) - 2 ** (bits - 1)) * tensors["weight_scale"].repeat(8, 1)


def scaled(values, scale, blocks=(1, 1)):
    def real(tensors):
        table = tensors[scale].reshape(len(np.atleast_1d(tensors[scale])), -1)
        table = table.repeat(blocks[0], 0).repeat(blocks[1], 1)
        return tensors[values].astype(np.float32) * table[: len(tensors[values]), : tensors[values].shape[1]]

    return real


MASK = np.abs(random_weights(16, 32, seed=1)) > 0.3
NEW = "parametrizations.weight."
# For each layout, the tensors of one module and the function that gives its weights.
LAYOUTS = {
    "prune": ({"weight_orig": W, "weight_mask": MASK.astype("f4")}, lambda t: t["weight_orig"] * t["weight_mask"]),
    "ao.pruning": ({NEW + "original": W, NEW + "0.mask": MASK}, lambda t: t[NEW + "original"] * t[NEW + "0.mask"]),
    "weight_norm": ({"weight_g": scales(16, 1), "weight_v": W}, lambda t: normalised(t["weight_g"], t["weight_v"])),
    "weight_norm by column": (
        {NEW + "original0": scales(1, 32), NEW + "original1": W},
        lambda t: normalised(t[NEW + "original0"], t[NEW + "original1"]),
    ),
    "weight_norm of all": ({"weight_g": scales(), "weight_v": W}, lambda t: normalised(t["weight_g"], t["weight_v"])),
    "2:4 bitmask": (two_of_four(W.astype(ml_dtypes.bfloat16)), decompressed),
    "2:4 bitmask in FP8": (
        two_of_four(FP8) | {"weight_scale": scales(16, 1)},
        lambda t: decompressed(t) * t["weight_scale"],
    ),
    "bitmask": (
        compressed((W * MASK)[:, :28], "weight.") | {"weight.row_offsets": np.r_[0, MASK[:-1, :28].sum(1).cumsum()]},
        lambda t: decompressed(t, "weight."),
    ),
    "packed in 4 bits": (packed((LEVELS // 10).clip(-8, 7), 4), lambda t: unpacked(t, 4)),
    "packed in 8 bits": (packed(LEVELS, 8), lambda t: unpacked(t, 8)),
    "zero points": (
        {"weight": LEVELS, "weight_scale": scales(16, 1), "weight_zero_point": LEVELS[:, :1], "input_scale": scales(1)},
        lambda t: (t["weight"].astype("f4") - t["weight_zero_point"]) * t["weight_scale"],
    ),
    "bitsandbytes": (
        {"weight": LEVELS, "SCB": scales(16), "weight_format": np.uint8(0)},
        lambda t: t["weight"] * t["SCB"][:, None] / 127,
    ),
    "torchao": (
        {"_weight_qdata": LEVELS, "_weight_scale": scales(16, 2), "_weight_zero_point": LEVELS[:, :2]},
        lambda t: (
            (t["_weight_qdata"] - t["_weight_zero_point"].repeat(16, 1).astype("f4")) * t["_weight_scale"].repeat(16, 1)
        ),
    ),
    "quanto": (
        {"weight._data": LEVELS, "weight._scale": scales(16, 1), "output_scale": scales()},
        scaled("weight._data", "weight._scale"),
    ),
    "gpt-fast": ({"weight": LEVELS, "scales": scales(16)}, scaled("weight", "scales")),
    "FP8 blocks": ({"weight": FP8, "weight_scale_inv": scales(2, 4)}, scaled("weight", "weight_scale_inv", (8, 8))),
    "FP8 blocks cut short": (
        {"weight": FP8[:, :24], "weight_scale_inv": scales(1, 2)},
        scaled("weight", "weight_scale_inv", (16, 16)),
    ),
    "ComfyUI": ({"weight": FP8, "scale_weight": scales(), "scale_input": scales()}, scaled("weight", "scale_weight")),
    "[K, M] with a scale for each output": (
        {"weight": LEVELS.T, "weight_scale": scales(16)},
        lambda t: (t["weight"] * t["weight_scale"]).T,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_is_read_and_written_back(tmp_path, layout):
    tensors, real = LAYOUTS[layout]
    path = save(tmp_path, inside("fc", tensors | {"bias": BIAS}))
    weights = real(tensors).astype(np.float32)
    found = matrices(path, tmp_path)
    assert list(found) == ["fc_weight"]
    np.testing.assert_allclose(found["fc_weight"], weights, rtol=1e-6)

    for amount in (2, 1):
        after, summary = prune(path, amount=("prune", "--nm", f"{amount}:4"))
        assert (summary["skipped"], summary["warnings"]) == ([], [])
        after = {name: after[f"fc.{name}"] for name in tensors}
        assert all((after[name].dtype, after[name].shape) == (old.dtype, old.shape) for name, old in tensors.items())
        # Under a norm by column, a column may lose all its weights.
        np.testing.assert_allclose(real(after), prune_nm(found["fc_weight"], amount, 4), rtol=1e-5)

    spc("pack", "--format", "csr", path, "-o", tmp_path / "built")
    assert (tmp_path / "built/fc_weight.bias.bin").read_bytes() == BIAS.tobytes()


@pytest.mark.parametrize("layout", ["prune", "weight_norm", "bitmask", "packed in 4 bits", "torchao", "FP8 blocks"])
def test_refitted_weights_are_written_in_their_layout(tmp_path, layout):
    tensors, real = LAYOUTS[layout]
    path, weights = save(tmp_path, inside("fc", tensors)), real(tensors)
    samples = random_weights(200, 4) @ random_weights(4, weights.shape[1]) + random_weights(200, weights.shape[1]) / 4
    np.savez(tmp_path / "samples.npz", fc_weight=samples)
    after, _ = prune(path, "--calibration", tmp_path / "samples.npz")
    refitted = real({name: after[f"fc.{name}"] for name in tensors})
    spc(*PRUNE, "--calibration", tmp_path / "samples.npz", path, "-o", tmp_path / "w.npy")
    np.testing.assert_allclose(refitted, np.load(tmp_path / "w.npy"), rtol=1e-5)
    errors = [np.linalg.norm(samples @ (each - weights).T) for each in (refitted, prune_nm(weights, 2, 4))]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_weights_that_fit_already_give_the_same_file(tmp_path, layout):
    once = spc(*PRUNE, save(tmp_path, inside("fc", LAYOUTS[layout][0] | {"bias": BIAS}))).stdout
    assert spc(*PRUNE, input=once).stdout == once


def test_pruning_goes_into_the_mask_and_a_masked_bias_is_read(tmp_path):
    tensors = LAYOUTS["prune"][0] | {"bias_orig": BIAS, "bias_mask": MASK[:, 0].astype("f4")}
    after, _ = prune(save(tmp_path, inside("fc", tensors)))
    np.testing.assert_array_equal(after["fc.weight_orig"], W)
    spc("pack", "--format", "csr", tmp_path / "in.safetensors", "-o", tmp_path / "built")
    np.testing.assert_array_equal(np.fromfile(tmp_path / "built/fc_weight.bias.bin", "f4"), BIAS * MASK[:, 0])


def test_a_row_that_loses_every_weight_keeps_a_direction(tmp_path):
    length = np.float32([[1e-6]] + [[1]] * 15)
    path = save(tmp_path, {"fc.weight_g": length, "fc.weight_v": W})
    after, _ = prune(path, amount=("prune", "--sparsity", "0.5"))
    weights = normalised(after["fc.weight_g"], after["fc.weight_v"])
    assert not weights[0].any()
    assert np.count_nonzero(weights) == W.size / 2


@pytest.mark.parametrize("dtype", FLOAT8.values())
def test_every_8_bit_float_has_its_value(tmp_path, dtype):
    codes = np.arange(256, dtype=np.uint8).view(dtype).reshape(16, 16)
    is_finite = np.isfinite(codes.astype(np.float32))
    assert report("inspect", save(tmp_path, {"fc.weight": codes}))["layers"][0]["non_finite"] == (~is_finite).sum()
    codes[~is_finite] = 0
    found = matrices(save(tmp_path, {"fc.weight": codes}), tmp_path)
    np.testing.assert_array_equal(found["fc_weight"], codes.astype(np.float32))


STRANGERS = {
    "spectral norm": {"weight_orig": W, "weight_u": BIAS, "weight_v": W[0]},
    "a soft mask": {"weight_orig": W, "weight_mask": W},
    "a mask that is not applied": {"weight": W, "mask": MASK},
    "movement pruning": {"weight": W, "mask_scores": W},
    "4 bits in floats": {"weight": W.reshape(-1, 1), "weight.absmax": BIAS, "weight.quant_map": BIAS},
    "a rearranged bitsandbytes": {"weight": LEVELS, "SCB": scales(16), "weight_format": np.uint8(2)},
    "an unknown scale": {"weight": LEVELS, "alpha": scales()},
    "a second scale": {"weight": FP8, "weight_scale": scales(16, 2), "weight_scale_2": scales()},
    "FP4 in bytes": {"weight": LEVELS, "weight_scale_inv": scales(16, 2)},
    "exponents for scales": {"weight": FP8, "weight_scale": np.full((16, 1), 127, np.uint8)},
    "a scale for each input": {"weight": LEVELS, "weight_scale": scales(32)},
    "no scale": {"_weight_qdata": LEVELS},
    "a wrong bitmask": two_of_four(W) | {"bitmask": np.zeros((16, 4), np.uint8)},
    "GPTQ": {"qweight": LEVELS.astype("i4"), "qzeros": LEVELS.astype("i4"), "scales": W},
    "MLX's 4 bits": {"weight": LEVELS.view("u1").view("i4"), "scales": scales(16, 2), "biases": scales(16, 2)},
    "AQLM": {"codes": LEVELS.reshape(16, 32, 1), "codebooks": random_weights(1, 256, 1, 8)},
    "a bare parameter": {"proj": W},
}


@pytest.mark.parametrize("case", STRANGERS)
def test_what_spc_does_not_know_is_left_alone_with_a_warning(tmp_path, case):
    tensors = inside("odd", STRANGERS[case])
    after, summary = prune(save(tmp_path, tensors | {"fc.weight": W}))
    assert [layer["name"] for layer in summary["layers"]] == ["fc_weight"]
    assert all(after[name].tobytes() == np.asarray(array).tobytes() for name, array in tensors.items())
    (warning,) = summary["warnings"]
    assert "neither prunes nor checks" in warning
    gate = ["inspect", "--require", "2:4", tmp_path / "out.safetensors"]
    # Nothing but its shape says that a bare parameter is weights, and this one does not outweigh the layer.
    assert report(*gate, status=0 if case == "a bare parameter" else 1)["warnings"] != []
    spc(*gate, "--skip", "odd.*")


@pytest.mark.parametrize(
    "body", [{"up.qweight": np.ones((2, 32), np.int32)}, {"up.W_q": np.ones((4, 32), np.uint8)}, {"a.w": W, "b.w": W}]
)
def test_the_gate_fails_if_it_cannot_read_the_body(tmp_path, body):
    _, summary = prune(save(tmp_path, body | {"lm_head.weight": W}))
    assert "neither prunes nor checks" in summary["warnings"][0]
    gate = ["inspect", "--require=2:4", tmp_path / "out.safetensors"]
    assert "cannot be checked" in report(*gate, status=1)["violation"]
    spc(*gate, "--layer", "lm_head*")


def state(folder, *schemes):
    """Writes the config of compressed-tensors, with a group for each scheme."""
    groups = {f"group_{number}": {"targets": ["Linear"], "weights": scheme} for number, scheme in enumerate(schemes)}
    (folder / "config.json").write_text(json.dumps({"quantization_config": {"config_groups": groups}}))


def in_blocks(block):
    return {"num_bits": 8, "strategy": "block", "block_structure": block}


@pytest.mark.parametrize("levels", [LEVELS, FP8], ids=["i8", "fp8"])
@pytest.mark.parametrize("block", [(8, 16), (12, 16), (12, 20), (16, 24)])
def test_the_blocks_of_scales_are_read_from_the_config(tmp_path, levels, block):
    tensors = {"weight": levels, "weight_scale": scales(-(-16 // block[0]), -(-32 // block[1]))}
    path = save(tmp_path, inside("fc", tensors))
    assert "could be for blocks" in refusal(*PRUNE, path)
    state(tmp_path, in_blocks((4, 4)))
    assert "does not fit" in refusal(*PRUNE, path)
    state(tmp_path, in_blocks(block), in_blocks((block[0], 31)))
    assert "could be for blocks" in refusal(*PRUNE, path)
    state(tmp_path, in_blocks(block), {"num_bits": 4, "strategy": "group", "group_size": 16})
    expected = scaled("weight", "weight_scale", block)(tensors)
    np.testing.assert_allclose(matrices(path, tmp_path)["fc_weight"], expected, rtol=1e-6)


def test_the_blocks_of_fine_grained_fp8_are_read_from_the_config(tmp_path):
    tensors = {"weight": FP8, "weight_scale_inv": scales(2, 4)}
    (tmp_path / "config.json").write_text(json.dumps({"quantization_config": {"weight_block_size": [12, 10]}}))
    found = matrices(save(tmp_path, inside("fc", tensors)), tmp_path)
    np.testing.assert_allclose(found["fc_weight"], scaled("weight", "weight_scale_inv", (12, 10))(tensors), rtol=1e-6)


def test_the_width_of_packed_weights_is_read_from_the_config(tmp_path):
    """A row of 16 takes two words at 3 bits and at 4."""
    levels = (LEVELS[:, :16] // 10).clip(-8, 7)
    tensors = packed(levels, 4)
    path = save(tmp_path, inside("fc", tensors))
    assert "in 3 bits or in 4" in refusal(*PRUNE, path)
    state(tmp_path, {"num_bits": 3, "strategy": "group", "group_size": 4})
    assert "packed in 3 bits" in refusal(*PRUNE, path)
    state(tmp_path, {"num_bits": 4, "strategy": "group", "group_size": 4})
    expected = levels * tensors["weight_scale"].repeat(4, 1)
    np.testing.assert_allclose(matrices(path, tmp_path)["fc_weight"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "bare", "neighbour"),
    [
        ("in.safetensors", "text_projection", {"visual.proj": W}),
        ("in.safetensors", "mixer", {"audio.proj": W}),
        ("in.safetensors", "mixer", {"ln.weight": BIAS}),
        ("in.npz", "text_projection", {"fc.weight": W}),
        ("in.npz", "mixer", {"fc.weight": W, "audio.proj": W}),
    ],
)
def test_a_bare_square_parameter_of_a_model_is_skipped(tmp_path, name, bare, neighbour):
    square = random_weights(16, 16)
    tensors = {bare: square} | neighbour
    save(tmp_path, tensors)
    np.savez(tmp_path / "in.npz", **tensors)
    assert bare in [each["source"] for each in report("inspect", tmp_path / name)["skipped"]]
    spc("convert", tmp_path / name, "--transposed", bare, "--layer", bare, "-o", tmp_path / "w.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "w.npy"), square.T)


def test_metadata_can_show_packed_weights(tmp_path):
    tensors = {"fc._weight_qdata": LEVELS, "fc._weight_scale": scales(16, 1)}
    path = save(tmp_path, tensors, **{"fc.weight": json.dumps({"_type": "Int4Tensor"})})
    assert "Int4Tensor" in refusal(*PRUNE, path)


def test_neighbours_that_change_nothing_leave_a_layer(tmp_path):
    tensors = {"a.weight": W * MASK, "a.mask": MASK, "b.weight": W, "b.weight_fake_quant.scale": BIAS}
    assert [layer["name"] for layer in prune(save(tmp_path, tensors))[1]["layers"]] == ["a_weight", "b_weight"]


def test_integers_with_no_scale_get_a_warning(tmp_path):
    (warning,) = prune(save(tmp_path, {"fc.weight": LEVELS}))[1]["warnings"]
    assert "`fc.weight` holds integers with no scale" in warning


def test_a_tied_head_is_left_dense_and_cannot_be_forced(tmp_path):
    path = save(tmp_path, {"lm_head.weight": W, "up.weight": W}, **{"model.embed_tokens.weight": "lm_head.weight"})
    after, summary = prune(path)
    np.testing.assert_equal(after, {"lm_head.weight": W, "up.weight": prune_nm(W, 2, 4)})
    assert "embedding" in summary["layers"][0]["left_dense"]
    assert "can prune nothing" in refusal(*PRUNE, path, "--force", "lm_head*")
    assert "cannot prune all" in prune(path, "--force", "*")[1]["warnings"][0]


def test_a_square_layer_follows_its_nearest_neighbours_or_spc_asks(tmp_path):
    square = random_weights(16, 16)
    tensors = {"a.q.weight": square, "a.up.weight": W.T, "a.up.bias": BIAS}
    tensors |= {"b.q.weight": square, "b.up.weight": W, "b.up.bias": BIAS}
    found = matrices(save(tmp_path, tensors), tmp_path)
    np.testing.assert_equal([found["a_q_weight"], found["b_q_weight"]], [square.T, square])
    assert "--transposed or --not-transposed" in refusal(*PRUNE, save(tmp_path, tensors | {"c.weight": square}))


def test_a_bare_parameter_needs_a_bias_or_a_word_and_a_column_is_no_layer(tmp_path):
    tensors = {"fc.weight": W, "text_projection": W, "net/w": W.T, "net/b": BIAS, "fc.mean": W[:, :1]}
    found = matrices(save(tmp_path, tensors), tmp_path)
    np.testing.assert_equal(found, {"fc_weight": W, "net_w": W})
    after, summary = prune(tmp_path / "in.safetensors", "--transposed", "text_projection")
    np.testing.assert_array_equal(after["text_projection"], prune_nm(W, 2, 4, axis=0))
    assert [(each["source"], each["reason"][:8]) for each in summary["skipped"]] == [("fc.mean", "a column")]


@pytest.mark.parametrize("kernel", [(3,), (3, 2), (2, 3, 2)])
@pytest.mark.parametrize("framework", ["pt", "mlx", "flax"])
def test_a_conv_is_grouped_along_its_channels(tmp_path, kernel, framework):
    filters = random_weights(16, *kernel, 8)
    stored = {"pt": np.moveaxis(filters, -1, 1), "mlx": filters, "flax": np.moveaxis(filters, 0, -1)}[framework]
    name, axis = ("conv.kernel", -2) if framework == "flax" else ("conv.weight", 1 if framework == "pt" else -1)
    path = save(tmp_path, {name: stored, "conv.bias": BIAS}, format=framework)
    np.testing.assert_equal(list(matrices(path, tmp_path).values()), [filters.reshape(16, -1)])
    np.testing.assert_array_equal(prune(path)[0][name], prune_nm(stored, 2, 4, axis))


def test_a_bias_along_the_second_axis_shows_a_transposed_conv(tmp_path):
    filters = random_weights(12, 16, 2, 2)
    path = save(tmp_path, {"a.weight": filters, "a.bias": BIAS, "b.weight": W})
    after, summary = prune(path)
    np.testing.assert_array_equal(after["a.weight"], prune_nm(filters, 2, 4, axis=0))
    assert [layer["name"] for layer in summary["layers"]] == ["b_weight", "a_weight"]


@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize("names", [("gate_up_proj", "down_proj"), ("up_proj.weight", "down_proj.weight")])
def test_each_expert_is_a_layer_and_the_router_stays_dense(tmp_path, is_transposed, names):
    stacks = dict(zip(names, [random_weights(8, 32, 16), random_weights(8, 16, 16)], strict=True))
    stored = inside(
        "mlp.experts", {name: each.swapaxes(1, 2) if is_transposed else each for name, each in stacks.items()}
    )
    others = {"mlp.gate.weight": random_weights(8, 16), "mlp.shared_expert.gate_proj.weight": W}
    after, summary = prune(save(tmp_path, stored | others))
    expected = {name: prune_nm(stack, 2, 4, 1 if is_transposed else 2) for name, stack in stored.items()}
    np.testing.assert_equal(after, expected | others | {"mlp.shared_expert.gate_proj.weight": prune_nm(W, 2, 4)})
    # The matrices come first, though they are stored last.
    assert [layer["source"] for layer in summary["layers"][:2]] == list(others)
    assert "router" in summary["layers"][0]["left_dense"]
    assert len(summary["layers"]) == 2 + 16


def test_experts_have_their_own_scales_and_biases(tmp_path):
    stack, scale, bias = (50 * random_weights(2, 32, 16)).astype(FP8.dtype), scales(2, 4, 2), random_weights(2, 16)
    path = save(tmp_path, inside("experts", {"down_proj": stack, "down_proj_scale_inv": scale, "down_proj_bias": bias}))
    real = stack.astype(np.float32) * scale.repeat(8, 1).repeat(8, 2)
    np.testing.assert_allclose(list(matrices(path, tmp_path).values()), real.swapaxes(1, 2), rtol=1e-6)
    spc("pack", "--format", "csr", path, "-o", tmp_path / "built")
    assert (tmp_path / "built/experts_down_proj_e1.bias.bin").read_bytes() == bias[1].tobytes()


def test_the_share_that_was_skipped_is_reported(tmp_path):
    path = save(tmp_path, {"fc.weight": W, "wte.weight": np.tile(W, (2, 1)), "wpe.weight": W})
    summary = report("inspect", path)
    assert (summary["skipped_share"], summary["warnings"]) == (0.75, [])
    assert b"75.0% of the weights" in spc(*PRUNE, path, "-o", tmp_path / "out.safetensors").stderr


def test_errors_name_the_largest_tensor_and_force_works_or_fails(tmp_path):
    path = save(tmp_path, {"a.pe": W, "b.qweight": np.ones((64, 64), np.int32), "c.weight": W[:2]})
    assert "`b.qweight` is skipped" in refusal(*PRUNE, path)
    assert "can prune nothing" in refusal(*PRUNE, path, "--force", "c.*", "--force", "b.*")


def test_inspect_says_so_when_it_finds_nothing(tmp_path):
    text = spc("inspect", save(tmp_path, {"steps": np.int64(3), "norm.weight": BIAS})).stderr.decode()
    assert all(words in text for words in ("found no layer", "steps []", "norm.weight [16]"))


def test_the_index_chooses_between_shards(tmp_path):
    save_file({"a.weight": W, "b.weight": W}, tmp_path / "base.safetensors")
    save_file({"b.weight": 2 * W}, tmp_path / "new.safetensors")
    index = tmp_path / "model.safetensors.index.json"
    index.write_text(json.dumps({"weight_map": {"a.weight": "base.safetensors", "b.weight": "new.safetensors"}}))
    np.testing.assert_equal(matrices(index, tmp_path), {"a_weight": W, "b_weight": 2 * W})
    np.testing.assert_equal(prune(index)[0], {"a.weight": prune_nm(W, 2, 4), "b.weight": prune_nm(2 * W, 2, 4)})
