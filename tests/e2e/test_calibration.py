"""Pruning with samples of a model's inputs, judged in ONNX Runtime."""

import numpy as np
import onnx
import pytest
from calibration import Trial, correlated, distance, images, mlp, mlp_trial, output_error, weights
from harness import manifest, random_weights, refusal, report, snapshot, spc
from onnx import TensorProto, helper
from onnx_models import arrays, graph, matrices, model, node, save, session, typed_tensor, without_elements

METHODS = ["magnitude", "wanda", "sparsegpt", "refit"]
NM = "--nm=2:4"


@pytest.mark.parametrize("amount", [NM, "--nm=3:7", "--sparsity=0.7"])
def test_each_method_beats_the_one_before(tmp_path, amount):
    trial, errors = mlp_trial(tmp_path), []
    for method in METHODS:
        errors.append(trial.prune(amount, "--method", method))
        pruned = onnx.load(trial.output)
        assert without_elements(pruned) == without_elements(trial.proto)
        if amount.startswith("--nm"):
            spc("inspect", "--require", amount[5:], trial.output)
        else:
            assert all(np.count_nonzero(w) == round(0.3 * w.size) for w in matrices(trial.output, tmp_path).values())
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.4 * errors[0]


def test_each_layers_error_is_that_of_its_product(tmp_path):
    trial = mlp_trial(tmp_path)
    trial.prune(NM)
    products = []
    for proto in (mlp(), onnx.load(trial.output)):
        proto.graph.output.extend(helper.make_empty_tensor_value_info(f"p{at}") for at in range(3))
        products.append(session(proto).run(None, trial.measured)[1:])
    expected = [distance(*pair) for pair in zip(*products, strict=True)]
    assert [layer["error"] for layer in trial.report["layers"]] == pytest.approx(expected, rel=1e-3)


def columns(count, width, seed=0):
    return np.ascontiguousarray(correlated(count * 6, width, seed).reshape(count, 6, width).transpose(0, 2, 1))


def stacked(count, width, seed=0):
    """Two matrices to a sample, with the columns of the second reversed so that their statistics differ."""
    x = correlated(count * 12, width, seed).reshape(count, 2, 6, width)
    return np.stack([x[:, 0], x[:, 1, :, ::-1]], 1)


def conv(shape, size, **attributes):
    channels = shape[1] * attributes.get("group", 1)
    tensors = {"w": weights(*shape), "b": 5 * random_weights(shape[0])}
    return [node("Conv", "x w b", **attributes)], tensors, lambda n, seed: images(n, channels, *size, seed=seed)


def rows(count, seed):
    return correlated(count * 6, 24, seed)


W, B = weights(24, 16), 5 * random_weights(16)
FLIP = node("Transpose", "x", "t")
PRODUCTS = {
    "gemm": ([node("Gemm", "x w b", alpha=0.5, beta=2.0, transB=1)], {"w": W.T, "b": B}, rows),
    "gemm transA": ([FLIP, node("Gemm", "t w b", transA=1)], {"w": W, "b": B}, rows),
    "gemm on the left": ([node("Gemm", "w x", "t", transB=1), node("Transpose", "t")], {"w": W.T}, rows),
    "gemm plus x": ([node("Gemm", "x w x")], {"w": weights(24, 24)}, rows),
    "on the left": ([node("MatMul", "w x")], {"w": W.T}, lambda n, seed: columns(n, 24, seed)),
    "batch": ([node("MatMul", "x w")], {"w": weights(2, 24, 16)}, lambda n, seed: stacked(n, 24, seed)),
    "derived": ([node("Transpose", "v", "w"), node("MatMul", "x w")], {"v": W.T}, rows),
    "typed": ([node("MatMul", "x w")], {"w": typed_tensor("w", W)}, rows),
    "constant": ([node("Constant", "", "w", value=typed_tensor("", W)), node("MatMul", "x w")], {}, rows),
    "conv": conv((8, 12, 3, 2), (7, 6), pads=[1, 0, 2, 1], strides=[2, 1], dilations=[1, 2]),
    "conv same": conv((8, 10, 3, 3), (6, 6), auto_pad="SAME_UPPER", strides=[2, 2]),
    "conv lower": conv((8, 12, 2, 2), (6, 6), auto_pad="SAME_LOWER"),
    "conv groups": conv((16, 12, 1, 3), (4, 5), group=2),
    "conv 1d": conv((8, 16, 3), (12,)),
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_every_kind_of_product_is_fitted(tmp_path, kind):
    nodes, tensors, draw = PRODUCTS[kind]
    trial = Trial(tmp_path, model(nodes, tensors, {"x": draw(1, 0)}), {"x": draw(96, 0)}, {"x": draw(16, 1)})
    magnitude, sparsegpt, refit = (trial.prune(NM, "--method", METHODS[at]) for at in (0, 2, 3))
    assert refit < sparsegpt < 0.75 * magnitude
    spc("inspect", "--require=2:4", trial.output)


def test_old_operators_keep_their_meaning(tmp_path):
    nodes, tensors, draw = conv((8, 12, 1, 1), (4, 4))
    nodes += [node("MaxPool", "y", "a", kernel_shape=[2, 2]), node("Softmax", "a", "z")]
    proto = model(nodes, tensors, {"x": draw(1, 0)}, {"z": draw(1, 0)}, opset=11)
    assert Trial(tmp_path, proto, {"x": draw(32, 0)}, {"x": draw(8, 1)}).prune(NM) > 0


def through(*nodes, **tensors):
    return model([node("MatMul", "x w", "a"), *nodes], {"w": W} | tensors)


def test_a_cast_to_bool_asks_for_non_zero(tmp_path):
    mask = [node("Cast", "r", "b", to=TensorProto.BOOL), node("Cast", "b", "f", to=TensorProto.FLOAT)]
    assert mlp_trial(tmp_path, through(node("Relu", "a", "r"), *mask, node("Mul", "f a"))).prune(NM) > 0


def test_so_does_a_cast_like_a_bool(tmp_path):
    mask = [node("Relu", "a", "r"), node("CastLike", "r like", "b"), node("CastLike", "b a", "f")]
    assert mlp_trial(tmp_path, through(*mask, node("Mul", "f a"), like=np.array(True))).prune(NM) > 0


@pytest.mark.parametrize("op", ["ArgMax", "ArgMin"])
@pytest.mark.parametrize("attributes", [{"axis": 1}, {"axis": -1, "select_last_index": 1}])
def test_ties_go_to_the_index_that_onnx_names(tmp_path, op, attributes):
    nodes = [node("Sign", "a", "s"), node(op, "s", "i", **attributes), node("GatherElements", "a i", axis=1)]
    assert mlp_trial(tmp_path, through(*nodes)).prune(NM) > 0


RESTATED = {
    "axis": (13, [node("QuantizeLinear", "a s z", "q"), node("DequantizeLinear", "q s z", "b")]),
    "no zero point": (13, [node("QuantizeLinear", "a s", "q"), node("DequantizeLinear", "q s", "b")]),
    "old resize": (10, [node("Resize", "a twice", "b", mode="linear")]),
    "idle coefficient": (13, [node("Resize", "a  twice", "b", cubic_coeff_a=-0.5)]),
    "cubic": (13, [node("Resize", "a  twice", "b", mode="cubic", cubic_coeff_a=-0.5)]),
    "whole power": (13, [node("Pow", "a three", "b")]),
}


@pytest.mark.parametrize("kind", RESTATED)
def test_defaults_and_old_forms_are_onnxs(tmp_path, kind):
    (opset, tail), x = RESTATED[kind], images(40, 12, 8, 8)
    tensors = {"w": weights(8, 12, 1, 1), "s": np.float32(0.01 * 2.0 ** np.arange(8)), "z": np.full(8, 128, np.uint8)}
    tensors |= {"twice": np.float32([1, 1, 2, 2]), "three": np.int64(3)}
    proto = model([node("Conv", "x w", "a"), *tail, node("Identity", "b")], tensors, {"x": x}, opset=opset)
    assert Trial(tmp_path, proto, {"x": x[:32]}, {"x": x[32:]}).prune(NM) > 0


def test_sequences_may_be_shorter_than_their_tensor(tmp_path):
    tensors = {"w": weights(1, 32, 24), "r": weights(1, 32, 8)}
    nodes = [node("Transpose", "x", "t", perm=[1, 0, 2]), node("LSTM", "t w r  n", " h", hidden_size=8)]
    nodes[1].output.insert(0, "")
    x = correlated(40, 24).reshape(8, 5, 24)
    fitted = {"x": x, "n": np.int32([5, 1, 5, 4, 5, 3, 5, 2])}
    assert Trial(tmp_path, model(nodes, tensors, fitted, {"h": x}), fitted, fitted | {"x": -x}).prune(NM) > 0


@pytest.mark.parametrize("inputs", ["a", "a ratio", "a ratio training"])
def test_dropout_passes_its_input_on(tmp_path, inputs):
    proto = through(node("Dropout", inputs, "y mask"), ratio=np.float32(0.5), training=np.array(False))
    assert mlp_trial(tmp_path, proto).prune(NM) > 0


@pytest.mark.parametrize("attributes", [{}, {"strides": [2, 2]}, {"auto_pad": "SAME_LOWER"}])
def test_a_transposed_conv_needs_no_kernel_shape(tmp_path, attributes):
    nodes, tensors, draw = conv((8, 12, 1, 1), (4, 4))
    nodes.append(node("ConvTranspose", "y t", "z", **attributes))
    proto = model(nodes, tensors | {"t": weights(8, 3, 2, 2)}, {"x": draw(1, 0)}, {"z": draw(1, 0)})
    assert Trial(tmp_path, proto, {"x": draw(32, 0)}, {"x": draw(8, 1)}).prune(NM) > 0


@pytest.mark.parametrize("op", ["MatMulInteger", "ConvInteger"])
def test_integer_products_do_not_saturate(tmp_path, op):
    rng, tail = np.random.default_rng(0), (1, 1) * (op == "ConvInteger")
    x, levels = rng.integers(200, 256, (32, 24), np.uint8), rng.integers(-128, 128, (16, 24), np.int8)
    zeros = np.arange(-8, 8, dtype=np.int8)
    tensors = {"w": levels.reshape(16, 24, *tail) if tail else levels.T, "xz": np.uint8(3), "wz": zeros}
    samples = x.reshape(32, 24, *tail)
    # As floats, the sums do not count as labels.
    nodes = [node(op, "x w xz wz", "sums"), node("Cast", "sums", to=TensorProto.FLOAT)]
    proto = model(nodes, tensors, {"x": samples}, {"y": np.float32(samples)})
    np.save(tmp_path / "x.npy", samples)
    found = report("prune", NM, save(tmp_path, proto), "--eval", tmp_path / "x.npy", "-o", tmp_path / "p.onnx")
    pruned = arrays(onnx.load(tmp_path / "p.onnx"))["w"]
    pruned = pruned.reshape(16, 24) if tail else pruned.T
    expected = distance(*((x - 3.0) @ (each - np.float64(zeros)[:, None]).T for each in (levels, pruned)))
    assert found["accuracy"]["error"] == pytest.approx(expected, rel=1e-5)


def test_what_the_error_leaves_out_is_said(tmp_path):
    np.savez(tmp_path / "x.npz", x=correlated(64, 24))
    options = ["--calibration", tmp_path / "x.npz", "-o", tmp_path / "out"]
    proto = through(node("SequenceConstruct", "a", "list"), node("Relu", "x"))
    proto.graph.output.append(helper.make_tensor_sequence_value_info("list", TensorProto.FLOAT, None))
    assert "cannot measure the output `list`" in refusal("pack", "--max-error=0.1", save(tmp_path, proto), *options)
    assert "leaves out the output `list`" in str(report("pack", NM, save(tmp_path, proto), *options)["warnings"])


def test_refit_repairs_the_residual_stream(tmp_path):
    nodes = [node("MatMul", "x w", "a"), node("MatMul", "x v", "b"), node("Add", "a b")]
    trial = mlp_trial(tmp_path, model(nodes, {"w": W, "v": W / 100}))
    alone = trial.prune("--nm=1:4", "--keep-dense=v")
    assert trial.prune("--nm=1:4") < 0.7 * alone


@pytest.mark.parametrize("dtype", [TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE])
def test_new_values_are_rounded_to_the_stored_type(tmp_path, dtype):
    stored = W.astype(helper.tensor_dtype_to_np_dtype(dtype))
    nodes = [node("Cast", "v", "w", to=TensorProto.FLOAT), node("MatMul", "x w")]
    trial = mlp_trial(tmp_path, model(nodes, {"v": stored}))
    assert trial.prune(NM, "--method=magnitude") > 2 * trial.prune(NM)
    assert arrays(onnx.load(trial.output))["v"].dtype == stored.dtype


SCALE = (abs(W).max(0) / 100).astype(np.float32)
ZERO = np.arange(120, 136, dtype=np.uint8)
LEVELS = (np.round(W / SCALE) + ZERO).astype(np.uint8)
DEQUANTISE = [node("DequantizeLinear", "q s z", "w", axis=1), node("MatMul", "x w")]
QUANTISED = {
    "dequantised": (DEQUANTISE, {"q": LEVELS}),
    "as varints": (DEQUANTISE, {"q": typed_tensor("q", LEVELS)}),
    "fake": ([node("QuantizeLinear", "v s z", "q", axis=1), *DEQUANTISE], {"v": W}),
    "dynamic": (
        [
            node("DynamicQuantizeLinear", "x", "xq xs xz"),
            node("MatMulInteger", "xq q xz z", "i"),
            node("Cast", "i", "f", to=TensorProto.FLOAT),
            node("Mul", "xs s", "both"),
            node("Mul", "f both"),
        ],
        {"q": LEVELS},
    ),
}


@pytest.mark.parametrize("kind", QUANTISED)
def test_quantised_weights_stay_on_their_levels(tmp_path, kind):
    nodes, tensors = QUANTISED[kind]
    trial = mlp_trial(tmp_path, model(nodes, tensors | {"s": SCALE, "z": ZERO}))
    # A dynamic scale depends on how the samples are batched.
    assert trial.prune(NM, "--method=magnitude", tolerance=0.05) > 2 * trial.prune(NM, tolerance=0.05)
    spc("inspect", "--require=2:4", trial.output)
    build = ["-o", tmp_path / "out", "--save-weights", tmp_path / "saved.onnx", "--dtype=i8"]
    spc("pack", NM, trial.source, *trial.samples, *build)
    assert (tmp_path / "saved.onnx").read_bytes() == trial.output.read_bytes()
    spc("verify", tmp_path / "out", trial.output)


def test_external_data_is_read_and_written(tmp_path):
    trial = mlp_trial(tmp_path)
    inside = trial.prune(NM, "--permute")
    onnx.save(mlp(), trial.source, save_as_external_data=True, location="weights.bin", size_threshold=0)
    assert trial.prune(NM, "--permute") == inside
    assert (tmp_path / "pruned.onnx.data").exists()


def test_shared_weights_serve_all_their_uses(tmp_path):
    flip = np.arange(24)[::-1]
    nodes = [node("MatMul", "x w", "a"), node("Gather", "x flip", "t", axis=1), node("MatMul", "t w", "b")]
    trial = mlp_trial(tmp_path, model([*nodes, node("Concat", "a b", axis=1)], {"w": W, "flip": flip}))
    assert trial.prune(NM, "--method=magnitude") > 1.3 * trial.prune(NM)
    first, second = (layer["error"] for layer in trial.report["layers"])
    assert 0.7 < first / second < 1.4


def test_a_layer_in_a_subgraph_falls_back_to_magnitude_and_counts_in_the_error(tmp_path):
    like = {"t": np.zeros((1, 1), np.float32)}
    branch = graph([node("MatMul", "a v", "t")], {"v": weights(16, 16)}, {}, like)
    other = graph([node("Identity", "a", "t")], {}, {}, like)
    nodes = [node("MatMul", "x w", "a"), node("If", "yes", then_branch=branch, else_branch=other)]
    trial = mlp_trial(tmp_path, model(nodes, {"w": W, "yes": np.array(True)}))
    trial.prune(NM)
    (warning,) = trial.report["warnings"]
    assert "layer v: it is inside an If, Loop or Scan, so it is pruned by magnitude" in warning


def test_the_error_comes_from_samples_that_were_not_fitted(tmp_path):
    """With fewer samples than weights in a row, a fit looks far better on its own samples."""
    x = random_weights(1024, 96)
    source, output = save(tmp_path, model([node("MatMul", "x w")], {"w": weights(96, 64)})), tmp_path / "p.onnx"
    np.savez(tmp_path / "fit.npz", x=x[:24])
    accuracy = report("prune", NM, source, "-o", output, "--calibration", tmp_path / "fit.npz")["accuracy"]
    assert (accuracy["fitted_samples"], accuracy["measured_samples"], accuracy["held_back"]) == (21, 3, True)
    assert accuracy["error"] == pytest.approx(output_error(source, output, {"x": x[24:]}), rel=0.15)
    assert accuracy["error"] > 1.5 * output_error(source, output, {"x": x[:24]})
    same = ["--calibration", tmp_path / "fit.npz", "--eval", tmp_path / "fit.npz"]
    assert "holds the calibration samples" in refusal("prune", NM, source, "-o", output, *same)


def test_the_report_says_what_was_checked(tmp_path):
    trial = mlp_trial(tmp_path)
    prune = ["prune", NM, trial.source, "-o", trial.output]
    assert spc(*prune).stderr.decode().count("accuracy was not checked") == 1
    text = spc(*prune, *trial.samples).stderr.decode()
    assert f"output y: error {trial.prune(NM):.4f} by refit, on 128 samples that were not fitted" in text
    assert "not checked" not in text
    measured = report(*prune, *trial.samples[2:])["accuracy"]["error"]
    assert measured == pytest.approx(trial.prune(NM, "--method=magnitude"), rel=1e-3)


def test_fixed_batches_scalars_and_masks_are_fed(tmp_path):
    nodes = [node("Where", "mask x gain", "a"), node("Reshape", "a shape", "b"), node("MatMul", "b w")]
    x, mask = correlated(50, 24), random_weights(50, 24) > -1
    proto = model(nodes, {"w": W, "shape": np.array([4, 24])}, {"x": x, "mask": mask, "gain": np.float32(2)[...]})
    for side in proto.graph.input[:2]:
        side.type.tensor_type.shape.dim[0].dim_value = 4
    np.savez(tmp_path / "fit.npz", x=x.astype(np.float64), mask=mask, gain=2, labels=np.arange(50))
    found = report("prune", NM, save(tmp_path, proto), "-o", tmp_path / "p.onnx", "--calibration", tmp_path / "fit.npz")
    assert (found["accuracy"]["fitted_samples"], found["accuracy"]["measured_samples"]) == (44, 4)
    assert any("the last 2 of" in warning for warning in found["warnings"])
    assert "top1" not in found["accuracy"]["metrics"] and any("no top-1" in warning for warning in found["warnings"])


def test_a_graph_that_assumes_one_sample_gets_one(tmp_path):
    nodes = [node("Reshape", "x shape", "a"), node("MatMul", "a w")]
    trial = mlp_trial(tmp_path, model(nodes, {"w": W, "shape": np.array([1, 24])}))
    assert report("prune", NM, trial.source, "-o", trial.output, *trial.samples)["accuracy"]["error"] < 0.2


def test_a_lone_input_takes_a_lone_array_under_any_name(tmp_path):
    source, x, labels = save(tmp_path, mlp()), correlated(64, 24), np.arange(64) % 16
    np.savez(tmp_path / "named.npz", x=x, labels=labels)
    np.savez(tmp_path / "other.npz", x, labels=labels)
    for command in [["prune", NM, source, "--calibration"], ["eval", source, "--json", "--eval"]]:
        named, other = (spc(*command, tmp_path / name).stdout for name in ["named.npz", "other.npz"])
        assert named == other != b""
    spc("run", source, "--input=other.npz", "-o", "y.npy", cwd=tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), session(source).run(None, {"x": x})[0], atol=1e-4)
    spc("compile", "--whole-model", "--target=rvv", "--shape=x=1x24", source, "-o", tmp_path / "build")
    spc("verify", "build", source, "--input=other.npz", cwd=tmp_path)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"a": np.zeros((4, 24)), "b": 1}, "has no array `x`; supply that input of the model as f32 of shape [?, 24]"),
        ({"labels": np.zeros((4, 24))}, "has no array `x`"),
        ({"x": np.zeros((4, 23))}, "array `x`: found the shape [4, 23]; supply f32 of shape [?, 24]"),
        ({"x": np.zeros((0, 24))}, "found the shape [0, 24]"),
        ({"x": np.full((4, 24), np.nan)}, "found NaN, expected finite numbers"),
        ({"x": np.full((4, 24), 1e30)}, "overflow f32"),
        ({"x": np.full((4, 24), "a")}, "does not read NumPy's type"),
    ],
)
def test_bad_samples_are_refused(tmp_path, samples, message):
    proto = mlp()
    proto.graph.input[0].type.tensor_type.shape.dim[1].dim_value = 24
    np.savez(tmp_path / "fit.npz", **samples)
    source = save(tmp_path, proto)
    assert message in refusal("prune", NM, source, "-o", tmp_path / "p.onnx", "--calibration", tmp_path / "fit.npz")
    assert sorted(snapshot(tmp_path)) == ["fit.npz", "model.onnx"]


def test_an_unsupported_operator_asks_for_activations_which_then_serve(tmp_path):
    trial = mlp_trial(tmp_path, model([node("MatMul", "x w", "a"), node("Hardmax", "a")], {"w": W}))
    prune = ["prune", NM, trial.source, "-o", trial.output, "--calibration", tmp_path / "fit.npz"]
    message = refusal(*prune)
    assert "Hardmax" in message
    assert "supply each layer's input activations" in message
    np.savez(tmp_path / "fit.npz", w=correlated(256, 24))
    assert report(*prune)["layers"][0]["error"] < 0.2
    x = trial.measured["x"]
    assert distance(x @ W, x @ arrays(onnx.load(trial.output))["w"]) < 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("prune --nm=2:4 --method=wanda", "--method wanda needs samples; add --calibration"),
        ("prune --sparsity=0.5 --permute", "--sparsity has no groups"),
        ("prune --nm=2:4 --share-rows=0", "expected at least 1"),
        ("prune --max-error=0.1", "--max-error needs samples"),
        ("prune --max-error=-1 --calibration=fit.npz", "expected a relative error above 0"),
        ("prune --nm=2:4 --save-config=c.toml", "--save-config keeps the choice of --max-error"),
        ("prune --nm=2:4 --calibration=fit.npz -o fit.npz", "will not replace fit.npz"),
        ("prune --nm=2:4 --calibration=model.onnx", "expected a .npz file"),
        ("prune", "say how much to prune"),
        ("pack --calibration=fit.npz", "add --nm or --sparsity"),
    ],
)
def test_options_that_do_not_go_together_are_refused(tmp_path, options, message):
    mlp_trial(tmp_path)
    assert message in refusal(*options.split(), "model.onnx", cwd=tmp_path)


def test_a_build_is_reproducible_and_lists_its_samples(tmp_path):
    Trial(tmp_path, mlp((24, 200, 16)), {"x": correlated(1200, 24)}, {"x": correlated(64, 24, seed=1)})
    options = "compile --target=rvv --nm=2:4 --permute --calibration=fit.npz --eval=eval.npz model.onnx"
    for n in (1, 3):
        spc(*f"{options} --threads={n} -o out{n} --save-weights={n}.onnx --depfile=d".split(), cwd=tmp_path)
    assert snapshot(tmp_path / "out1") == snapshot(tmp_path / "out3")
    assert (tmp_path / "d").read_text().startswith("out3/manifest.json: model.onnx fit.npz eval.npz\n")
    settings = manifest(tmp_path / "out1")["options"]
    assert (settings["method"], settings["permute"]) == ("refit", True)
    assert settings["calibration"] != settings["eval"]
    spc("verify", "out1", "3.onnx", "--layer=w1", cwd=tmp_path)


def test_weights_that_fit_already_are_unchanged(tmp_path):
    trial = mlp_trial(tmp_path)
    trial.prune(NM)
    trial.source.write_bytes(trial.output.read_bytes())
    assert trial.prune(NM, "--permute") == 0
    assert trial.source.read_bytes() == trial.output.read_bytes()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("amount", [NM, "--sparsity=0.5"])
def test_rows_share_their_mask(tmp_path, method, amount):
    trial = mlp_trial(tmp_path)
    trial.prune(amount, "--share-rows=5", "--method", method)
    for w in matrices(trial.output, tmp_path).values():
        kept = w != 0
        assert (kept == kept[np.arange(len(w)) // 5 * 5]).all()
        assert kept.mean() == pytest.approx(0.5, abs=0.06)
