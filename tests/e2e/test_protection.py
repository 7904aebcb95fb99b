"""How quantising protects a model: factors for channels, layers in float, refusal, damages and embedding tables."""

import numpy as np
import onnx
import onnxruntime
import pytest
from calibration import Trial, distance, images, output_error, weights
from harness import random_weights, refusal, report, spc
from onnx_models import arrays, evaluate, integers, model, node, save
from whole_model import assert_close_in_levels, programs

# Eight bits lose about a hundredth on these small models.
QUANTISED_ERROR = 0.03
CHANNELS = 16
# These sizes of channels leave the smallest less than one level, if all have one scale.
UNEVEN = np.geomspace(1, 1 / 500, CHANNELS, dtype=np.float32)
ACTIVATIONS = {
    "Relu": [node("Relu", "p", "a")],
    "Relu6": [node("Clip", "p zero six", "a")],
    "Clip on both sides": [node("Clip", "p minus six", "a")],
    "LeakyRelu": [node("LeakyRelu", "p", "a", alpha=0.2)],
    "none": [node("Identity", "p", "a")],
}


def quantize(trial, *options):
    """Returns the report, and the error in ONNX Runtime with its default options, which must be the reported one."""
    found = report("quantize", trial.source, "-o", trial.output, *trial.samples, *options)
    onnx.checker.check_model(trial.output, full_check=True)
    expected, rounded = (
        onnxruntime.InferenceSession(path).run(None, trial.measured)[0] for path in (trial.source, trial.output)
    )
    error = distance(expected, rounded)
    assert found["accuracy"]["error"] == pytest.approx(error, rel=0.1)
    return found, error


def uneven_cnn(folder, activation="Relu", groups=CHANNELS, has_shortcut=False):
    """The channels of `a` differ widely in size, and the Conv that reads them undoes that."""
    sizes = UNEVEN[:, None, None, None]
    filters = weights(CHANNELS, CHANNELS // groups, 3, 3, seed=1)
    sizes_read = UNEVEN.reshape(groups, -1).repeat(CHANNELS // groups, axis=0)[..., None, None]
    tensors = {"w": weights(CHANNELS, 4, 1, 1) * sizes * 4, "b": weights(CHANNELS) * UNEVEN, "f": filters / sizes_read}
    tensors |= {"v": weights(8, CHANNELS, 1, 1), "zero": np.float32(0), "six": np.float32(6), "minus": np.float32(-6)}
    nodes = [node("Conv", "x w b", "p"), *ACTIVATIONS[activation], node("Conv", "a f", "d", group=groups, pads=[1] * 4)]
    nodes += [node("Add", "d a", "s") if has_shortcut else node("Identity", "d", "s"), node("Conv", "s v")]
    x = np.tanh(images(96, 4, 8, 8))
    return Trial(folder, model(nodes, tensors, {"x": x}), {"x": x[:64]}, {"x": x[64:]})


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("groups", [CHANNELS, 2, 1])
def test_small_channels_keep_their_precision(tmp_path, activation, groups):
    trial = uneven_cnn(tmp_path, activation, groups)
    found, error = quantize(trial)
    assert error < QUANTISED_ERROR
    assert found["quantisation"]["integer_macs"] == pytest.approx(1) and found["quantisation"]["equalised"] >= 1


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_factors_go_into_the_layer_before_where_the_activation_lets_them_through(tmp_path, activation):
    trial = uneven_cnn(tmp_path, activation)
    quantize(trial)
    scaled = [each.input[0] for each in onnx.load(trial.output).graph.node if each.op_type == "Mul"]
    assert ("a" in scaled) == (activation not in ("Relu", "Relu6"))


@pytest.mark.parametrize(("activation", "has_shortcut"), [("Relu6", False), ("Relu", True), ("LeakyRelu", False)])
def test_an_equalised_model_compiles_to_integer_products(tmp_path, activation, has_shortcut):
    trial = uneven_cnn(tmp_path, activation, has_shortcut=has_shortcut)
    assert quantize(trial)[1] < QUANTISED_ERROR
    feeds = [{"x": image[None]} for image in trial.measured["x"][:3]]
    for name, program in programs(trial.output, tmp_path, ["rv64-256", "c", "ime"], "--shape=x=1x4x8x8").items():
        assert_close_in_levels(program, trial.output, feeds, most=0.05, place=name)
    spc("verify", tmp_path / "rvv", trial.output)


@pytest.mark.parametrize("bounds", ["zero", "zero six", "zero one", "minus six"])
@pytest.mark.parametrize("least_factor", [1, 0.1, -1])
def test_compiled_factors_after_a_clip_round_as_the_operators_do(tmp_path, bounds, least_factor):
    tensors = {"zero": 0, "one": 1, "six": 6, "minus": -0.3, "s": 0.02, "t": 0.01}
    tensors = {name: np.float32(number) for name, number in tensors.items()} | {"z": np.uint8(40)}
    tensors |= {"w": integers(np.int8, 8, 16), "factors": np.linspace(least_factor, 5, 16, dtype=np.float32)}
    nodes = [node("DequantizeLinear", "x s z", "X"), node("DequantizeLinear", "w t", "W"), node("MatMul", "X W", "p")]
    nodes += [node("Clip", f"p {bounds}", "c"), node("Mul", "c factors", "e"), node("QuantizeLinear", "e s z")]
    x = integers(np.uint8, 64, 8)
    source = save(tmp_path, model(nodes, tensors, {"x": x}))
    for name, program in programs(source, tmp_path, ["rv64-256"], "--shape=x=64x8").items():
        differences = np.abs(np.int32(program({"x": x})["y"]) - evaluate(source, x=x))
        assert differences.max() <= 1 and differences.mean() < 0.02, name


def test_training_keeps_the_factors(tmp_path):
    trial = uneven_cnn(tmp_path)
    pruning = ["--nm=2:4", "--method=magnitude", "--quantize=i8"]
    before = trial.prune(*pruning, tolerance=0.05)
    assert trial.prune(*pruning, "--recover", "--recover-steps=60", tolerance=0.05) < before


def loud_mlp(folder):
    tensors = {"w": weights(16, 16), "v": weights(16, 16, seed=1)}
    tensors["w"][:, 3] *= 2000
    tensors["v"][3] /= 2000
    nodes = [node("MatMul", "x w", "p"), node("Relu", "p", "a"), node("MatMul", "a v")]
    return Trial(folder, model(nodes, tensors), {"x": random_weights(256, 16)}, {"x": random_weights(64, 16, seed=1)})


def test_one_loud_channel_does_not_drown_the_others(tmp_path):
    found, error = quantize(loud_mlp(tmp_path))
    assert error < QUANTISED_ERROR and not found["quantisation"]["kept_float"]
    assert found["layers"][-1]["error"] == pytest.approx(error, rel=0.1)


def test_layers_that_leave_their_graph_read_their_inputs_unscaled(tmp_path):
    trial = loud_mlp(tmp_path)
    found = report("compile", "--target=rvv", "--quantize=i8", trial.source, "-o", tmp_path / "out", *trial.samples)
    assert found["quantisation"]["equalised"] == 0 and found["accuracy"]["error"] < QUANTISED_ERROR
    assert [layer["name"] for layer in found["quantisation"]["kept_float"]] == [found["layers"][1]["name"]]


def fragile_mlp(folder, fragile, offset, depth=5, bias=0):
    """Each layer in `fragile` must find small differences among inputs that share a large offset."""
    nodes, tensors, value = [], {"offset": np.float32(offset), "bias": np.float32(bias)}, "x"
    for at in range(depth):
        outputs = 4 if at in fragile and at < depth - 1 else 32
        w = weights(tensors[f"w{at - 1}"].shape[1] if at else 32, outputs, seed=at)
        if at in fragile:
            nodes.append(node("Add", f"{value} offset", value := f"raised{at}"))
            w -= w.mean(axis=0)
        tensors[f"w{at}"] = w
        nodes.append(node("MatMul", f"{value} w{at}", value := f"p{at}", name=f"layer{at}"))
    proto = model([*nodes, node("Add", f"{value} bias")], tensors)
    return Trial(folder, proto, {"x": random_weights(256, 32)}, {"x": random_weights(256, 32, seed=1)})


@pytest.mark.parametrize("offset", [100, 1000])
def test_the_layer_that_hurts_stays_float_and_is_named(tmp_path, offset):
    trial = fragile_mlp(tmp_path, [2], offset)
    found, error = quantize(trial)
    (kept,) = found["quantisation"]["kept_float"]
    sizes = [array.size for array in arrays(trial.proto).values() if array.ndim == 2]
    assert error < QUANTISED_ERROR and kept["name"] == "layer2" and kept["damage"] > 0.1
    assert kept["macs"] == pytest.approx(sizes[2] / sum(sizes)) and kept["extra_bytes"] == 3 * sizes[2]
    assert found["quantisation"]["integer_macs"] == pytest.approx(1 - kept["macs"])
    assert arrays(onnx.load(trial.output))["w2"].tobytes() == arrays(trial.proto)["w2"].tobytes()
    text = spc("quantize", trial.source, "-o", trial.output, *trial.samples).stderr.decode()
    assert "kept layer2 in float" in text


def test_a_layer_that_hurts_gravely_stays_float_though_it_is_large(tmp_path):
    found, error = quantize(fragile_mlp(tmp_path, [2], offset=150, depth=3))
    (kept,) = found["quantisation"]["kept_float"]
    assert error < QUANTISED_ERROR and 0.15 < kept["damage"] < 0.3 and kept["macs"] == pytest.approx(1 / 3)


def test_a_ruined_model_is_not_written(tmp_path):
    trial = fragile_mlp(tmp_path, [0, 1, 2], offset=1000, depth=3)
    trial.output.write_bytes(b"an earlier model")
    assert "would ruin it" in refusal("quantize", trial.source, "-o", trial.output, *trial.samples)
    assert trial.output.read_bytes() == b"an earlier model"
    command = ["compile", "--whole-model", "--target=c", "--shape=x=1x32", "--quantize=i8", trial.source]
    assert "would ruin it" in refusal(*command, "-o", tmp_path / "out", *trial.samples)
    assert not (tmp_path / "out").exists()
    assert (
        report("quantize", trial.source, "-o", trial.output, *trial.samples, "--max-drop=100")["accuracy"]["error"]
        > 0.3
    )


@pytest.mark.parametrize("bias", [np.full(32, 100), np.where(np.arange(32) == 0, -1e4, 0)])
def test_an_offset_or_a_masked_class_does_not_hide_the_harm(tmp_path, bias):
    found, _ = quantize(fragile_mlp(tmp_path, [2], offset=1000, bias=bias))
    assert [layer["name"] for layer in found["quantisation"]["kept_float"]] == ["layer2"]
    trial = fragile_mlp(tmp_path, [0, 1, 2], offset=1000, depth=3, bias=bias)
    assert "would ruin it" in refusal("quantize", trial.source, "-o", trial.output, *trial.samples)


def test_samples_that_are_unlike_those_measured_on_are_refused(tmp_path):
    trial = fragile_mlp(tmp_path, [], offset=0)
    np.savez(tmp_path / "eval.npz", x=20 * trial.measured["x"])
    assert "like real inputs" in refusal("quantize", trial.source, "-o", trial.output, *trial.samples)


def test_heavy_pruning_is_not_blamed_on_rounding(tmp_path):
    trial = fragile_mlp(tmp_path, [], offset=0)
    assert trial.prune("--sparsity=0.9", "--quantize=i8", tolerance=0.05) > 0.5
    assert not trial.report["quantisation"]["kept_float"]


def test_max_drop_keeps_as_few_layers_in_float_as_it_can(tmp_path):
    trial = fragile_mlp(tmp_path, [2], offset=100)
    loose, large_error = quantize(trial, "--max-drop=90")
    tight, small_error = quantize(trial, "--max-drop=2")
    assert not loose["quantisation"]["kept_float"] and small_error < large_error / 4
    assert tight["quantisation"]["kept_float"][0]["name"] == "layer2"
    trial.output.unlink()
    assert "--max-drop is 0" in refusal("quantize", trial.source, "-o", trial.output, *trial.samples, "--max-drop=0")
    assert not trial.output.exists()


def test_the_damage_points_to_the_layer_whose_rounding_reaches_the_output(tmp_path):
    found, error = quantize(fragile_mlp(tmp_path, [2], offset=100), "--max-drop=90")
    damages = [layer["damage"] for layer in found["layers"]]
    assert damages[2] == pytest.approx(error, rel=0.2) and max(damages[:2] + damages[3:]) < error / 5
    assert found["layers"][-1]["error"] == pytest.approx(error, rel=0.05)


def test_the_damage_of_pruning_is_that_of_each_layer_alone(tmp_path):
    trial = fragile_mlp(tmp_path, [], offset=0, depth=3)
    trial.prune("--nm=2:4", "--method=wanda")
    pruned = arrays(onnx.load(trial.output))
    for at, layer in enumerate(trial.report["layers"]):
        alone = model(trial.proto.graph.node, arrays(trial.proto) | {f"w{at}": pruned[f"w{at}"]})
        assert layer["damage"] == pytest.approx(output_error(trial.source, alone, trial.measured), rel=0.1)


def embedding_model(folder, is_tied=False, loud_column=1):
    table = random_weights(512, 32) * np.geomspace(0.05, 5, 512, dtype=np.float32)[:, None]
    w = weights(32, 32)
    table[:, 0] *= loud_column
    w[0] /= loud_column
    nodes = [node("Gather", "table ids", "rows"), node("MatMul", "rows w", "p")]
    nodes += [node("Transpose", "table", "head"), node("MatMul", "p head")] if is_tied else [node("Identity", "p")]
    ids = np.random.default_rng(0).integers(-512, 512, (96, 6))
    proto = model(nodes, {"table": table, "w": w}, {"ids": ids}, {"y": table[None]})
    return Trial(folder, proto, {"ids": ids[:64]}, {"ids": ids[64:]})


@pytest.mark.parametrize("is_tied", [False, True])
def test_an_embedding_table_is_rounded_and_stays_small_when_compiled(tmp_path, is_tied):
    trial = embedding_model(tmp_path, is_tied)
    found, error = quantize(trial)
    # A tied table is rounded twice on the way to the output.
    assert error < QUANTISED_ERROR * (1 + is_tied)
    assert found["quantisation"]["tables"] == ["table"] and not found["skipped"]
    assert all(array.dtype == np.int8 for array in arrays(onnx.load(trial.output)).values() if array.ndim == 2)
    feeds = [{"ids": ids[None]} for ids in trial.measured["ids"][:3]]
    for name, program in programs(trial.output, tmp_path, ["rv64-256", "c"], "--shape=ids=1x6").items():
        assert_close_in_levels(program, trial.output, feeds, most=0.05, place=name)
    spc("verify", tmp_path / "rvv", trial.output)
    if not is_tied:
        assert sum(path.stat().st_size for path in (tmp_path / "rvv").glob("*.bin")) < trial.source.stat().st_size / 2


@pytest.mark.parametrize(("options", "loud_column"), [(["--skip=table"], 1), (["--layer=w"], 1), ([], 1000)])
def test_a_table_stays_float_if_it_is_not_chosen_or_would_hurt(tmp_path, options, loud_column):
    trial = embedding_model(tmp_path, loud_column=loud_column)
    found, error = quantize(trial, *options)
    assert error < QUANTISED_ERROR and not found["quantisation"]["tables"]
    assert arrays(onnx.load(trial.output))["table"].tobytes() == arrays(trial.proto)["table"].tobytes()


@pytest.mark.parametrize("mask", [-np.inf, np.finfo(np.float32).min])
def test_a_mask_is_no_embedding_table(tmp_path, mask):
    nodes = [
        node("Gather", "table ids", "rows"),
        node("MatMul", "x w", "p"),
        node("Add", "p rows", "s"),
        node("Softmax", "s"),
    ]
    tensors = {"table": np.triu(np.full((64, 64), mask, np.float32), 1), "w": weights(16, 64)}
    samples = {"x": random_weights(64, 16), "ids": np.arange(64)}
    trial = Trial(tmp_path, model(nodes, tensors, samples), samples, samples | {"x": samples["x"][::-1] / 2})
    found, error = quantize(trial)
    assert error < QUANTISED_ERROR and not found["quantisation"]["tables"]


@pytest.mark.parametrize(("other", "types"), [("Gather", [np.int8]), ("ReduceMean", [np.float32])])
def test_a_table_with_two_readers_is_stored_once(tmp_path, other, types):
    trial = embedding_model(tmp_path)
    second = node(other, "table ids" if other == "Gather" else "table", "more")
    nodes = [*trial.proto.graph.node[:-1], second, node("Add", "p more")]
    save(tmp_path, model(nodes, arrays(trial.proto), trial.measured, {"y": np.zeros((1, 1, 1), np.float32)}))
    assert quantize(trial)[1] < QUANTISED_ERROR
    assert [array.dtype for array in arrays(onnx.load(trial.output)).values() if array.shape == (512, 32)] == types


@pytest.mark.parametrize(
    "mover", [node("MaxPool", "x", "m", kernel_shape=[3, 3], pads=[1] * 4), node("Identity", "x", "m")]
)
def test_a_float_layer_reads_no_rounded_tensor_since_onnx_runtime_would_then_round_it(tmp_path, mover):
    tensors = {name: weights(8, 8, 1, 1, seed=seed) for seed, name in enumerate("wkv")}
    tensors["k"][:, 0] *= 300
    x = random_weights(96, 8, 6, 6)
    x[:, 0] = 0
    nodes = [node("Conv", "x w", "p"), mover, node("Conv", "m k", "q"), node("Conv", "q v", "d"), node("Add", "p d")]
    trial = Trial(tmp_path, model(nodes, tensors, {"x": x}), {"x": x[:64]}, {"x": x[64:]})
    assert quantize(trial, "--skip=k")[1] < QUANTISED_ERROR


def test_near_ties_that_change_places_are_no_ruin(tmp_path):
    nodes = [node("MatMul", "x w", "scores"), node("TopK", "scores k", "y places")]
    x = random_weights(192, 32)
    outputs = {"y": x, "places": np.int64(x)}
    proto = model(nodes, {"w": weights(32, 1000), "k": np.int64([100])}, outputs=outputs)
    trial = Trial(tmp_path, proto, {"x": x[:128]}, {"x": x[128:]})
    found = report("quantize", trial.source, "-o", trial.output, *trial.samples)
    scores, places = (output["error"] for output in found["accuracy"]["outputs"])
    assert scores < QUANTISED_ERROR and places > 0.3


def test_a_language_model_is_judged_by_its_perplexity(tmp_path):
    """Its scores share an offset, as GPT-2's do, so the error of the output stays small."""
    w = weights(16, 16)
    tensors = {"table": random_weights(64, 16), "w": w - w.mean(axis=0), "offset": np.float32(1000)}
    tensors |= {"u": weights(16, 16, seed=1), "v": weights(16, 64, seed=2)}
    nodes = [node("Gather", "table input_ids", "rows"), node("Add", "rows offset", "raised")]
    nodes += [node("MatMul", "raised w", "a"), node("MatMul", "a u", "b"), node("MatMul", "b v", "c")]
    ids = np.random.default_rng(0).integers(64, size=(128, 12))
    outputs = {"logits": np.zeros((1, 1, 1), np.float32)}
    proto = model([*nodes, node("Add", "c offset", "logits")], tensors, {"input_ids": ids}, outputs)
    found, _ = quantize(Trial(tmp_path, proto, {"input_ids": ids[:64]}, {"input_ids": ids[64:]}))
    perplexity = found["accuracy"]["metrics"]["perplexity"]
    assert perplexity["pruned"] == pytest.approx(perplexity["dense"], rel=0.02)
    assert [layer["name"] for layer in found["quantisation"]["kept_float"]] == ["w"]
