"""The error that calibration reports is the true one, on graphs and samples that could mislead it."""

import numpy as np
import pytest
from calibration import Trial, correlated, mlp, mlp_trial, output_error, weights
from harness import random_weights, refusal, report, snapshot
from onnx import helper, numpy_helper
from onnx_models import graph, model, node, save

NM = "--nm=2:4"
W, V = weights(24, 16), weights(16, 16)
FIRST = node("MatMul", "x w", "a")
NORM = [
    node("ReduceMean", "a last", "mean"),
    node("Sub", "a mean", "d"),
    node("Pow", "d two", "squares"),
    node("ReduceMean", "squares last", "variance"),
    node("Add", "variance tiny", "safe"),
    node("Sqrt", "safe", "deviation"),
    node("Div", "d deviation", "z"),
]
CARRIED = {"go": np.array(True), "state": V}
TURN = graph(
    [node("Identity", "go", "on"), node("Mul", "state a", "p"), node("Tanh", "p", "next")],
    {},
    {"turn": np.array(0)} | CARRIED,
    dict(zip(["on", "next"], CARRIED.values(), strict=True)),
)
UNTIL_SMALL = graph(
    [
        node("Mul", "state single", "next"),
        node("ReduceMax", "next", "top", keepdims=0),
        node("Greater", "top tiny", "on"),
        node("Tanh", "next", "seen"),
    ],
    {},
    {"turn": np.array(0)} | CARRIED,
    {"on": CARRIED["go"], "next": V, "seen": V},
)
BRANCHES = {
    f"{name}_branch": graph([node(operator, "a", name)], {}, {}, {name: V})
    for name, operator in {"then": "Tanh", "else": "Relu"}.items()
}
TAILS = {
    "sign of zero": [node("Relu", "a", "r"), node("Sign", "r")],
    "a bias of one number": [node("Add", "a single", "b"), node("Relu", "b", "r"), node("MatMul", "r v")],
    "a gain of higher rank": [*NORM, node("Mul", "z gain", "g"), node("MatMul", "g v", "p"), node("Flatten", "p")],
    "the best few": [node("TopK", "a three", "y places")],
    "a shape from the data": [
        node("Relu", "x", "r"),
        node("NonZero", "r", "n"),
        node("Size", "n", "s"),
        node("Min", "s three", "k"),
        node("TopK", "a k", "y places"),
    ],
    "a loop": [node("Loop", "turns yes a", body=TURN)],
    "a loop that the data ends": [node("Loop", " yes a", "end all", body=UNTIL_SMALL), node("Gather", "all turns")],
    "a branch that the data takes": [
        node("ReduceMax", "a", "top", keepdims=0),
        node("Less", "top tiny", "is_negative"),
        node("If", "is_negative", **BRANCHES),
    ],
    "no axes to reduce": [node("ReduceSum", "a", noop_with_empty_axes=1)],
    "no axes to reduce, but squares": [node("ReduceSumSquare", "a", noop_with_empty_axes=1)],
}
TENSORS = {"w": W, "v": V, "single": np.float32([0.5]), "gain": random_weights(1, 1, 16), "last": np.int64([-1])}
TENSORS |= {
    "two": np.float32(2),
    "tiny": np.float32(1e-5),
    "three": np.int64([3]),
    "turns": np.int64(3),
    "yes": np.array(True),
}


@pytest.mark.parametrize("kind", TAILS)
def test_it_is_onnx_runtimes(tmp_path, kind):
    assert mlp_trial(tmp_path, model([FIRST, *TAILS[kind]], TENSORS)).prune(NM) > 0.01


def test_a_norm_may_drop_its_axis(tmp_path):
    """The means then broadcast along the other axis of each square."""
    norm = [node(each.op_type, " ".join(each.input), each.output[0]) for each in NORM]
    for each in (norm[0], norm[3]):
        each.attribute.append(helper.make_attribute("keepdims", 0))
    x = correlated(40 * 16, 24).reshape(40, 16, 24)
    proto = model([FIRST, *norm, node("Mul", "z single")], TENSORS, {"x": x[0]})
    for axis, length in zip(proto.graph.input[0].type.tensor_type.shape.dim, x[0].shape, strict=True):
        axis.dim_value = length
    assert Trial(tmp_path, proto, {"x": x[1:]}, {"x": x[0]}).prune(NM) > 0.01


@pytest.mark.parametrize("indices", [[1, 5, 14], [[0, 1], [0, 5], [0, 14]]])
def test_a_sparse_initializer_is_an_operand(tmp_path, indices):
    proto = model([FIRST, node("Mul", "a mask")], {"w": W})
    parts = numpy_helper.from_array(np.float32([1, -2, 3]), "mask"), numpy_helper.from_array(np.int64(indices))
    proto.graph.sparse_initializer.append(helper.make_sparse_tensor(*parts, [1, 16]))
    assert mlp_trial(tmp_path, proto).prune(NM) > 0.01


def test_a_cache_may_be_empty(tmp_path):
    x = correlated(160, 24).reshape(40, 4, 24)
    past = np.zeros((40, 0, 16), np.float32)
    proto = model([FIRST, node("Concat", "past a", "b", axis=1), node("MatMul", "b v")], TENSORS, {"x": x, "past": x})
    trial = Trial(tmp_path, proto, {"x": x[:32], "past": past[:32]}, {"x": x[32:], "past": past[32:]})
    assert trial.prune(NM) > 0.01


@pytest.mark.parametrize("operator", ["RandomNormalLike", "RandomUniformLike"])
def test_both_models_draw_the_same_random_numbers(tmp_path, operator):
    """Noise that differed would swamp the error, and noise that is the same hides it."""
    plain = mlp_trial(tmp_path, model([FIRST, node("Identity", "a")], TENSORS)).prune(NM)
    nodes = [FIRST, node(operator, "a", "noise"), node("Mul", "noise loud", "n"), node("Add", "a n")]
    trial = mlp_trial(tmp_path, model(nodes, {"w": W, "loud": np.float32(100)}))
    prune = ["prune", NM, trial.source, *trial.samples, "-o", trial.output]
    first, second = (report(*prune, "--threads", count)["accuracy"]["error"] for count in (1, 3))
    assert 0 < first == second < plain / 5


def test_a_long_chain_calibrates(tmp_path):
    length = 5000
    links = [node("Neg", f"v{at}", f"v{at + 1}") for at in range(length)]
    proto = model([node("MatMul", "x w", "v0"), *links, node("MatMul", f"v{length} v")], {"w": W, "v": V})
    assert mlp_trial(tmp_path, proto).prune(NM, "--permute") > 0.01
    assert sorted(snapshot(tmp_path)) == ["eval.npz", "fit.npz", "model.onnx", "pruned.onnx"]


def calibrated(folder, samples, *options):
    """The arguments that prune a model of 64 inputs on these samples."""
    np.savez(folder / "fit.npz", x=samples)
    source = save(folder, mlp((64, 64, 64)))
    return ["prune", source, "--calibration", folder / "fit.npz", "-o", folder / "pruned.onnx", *options]


def test_copies_of_a_sample_stay_on_one_side(tmp_path):
    x, fresh = np.tile(random_weights(32, 64), (4, 1)), {"x": random_weights(512, 64)}
    accuracy = report(*calibrated(tmp_path, x, NM))["accuracy"]
    assert (accuracy["fitted_samples"], accuracy["measured_samples"]) == (112, 16)
    true_error = output_error(tmp_path / "model.onnx", tmp_path / "pruned.onnx", fresh)
    assert accuracy["error"] == pytest.approx(true_error, rel=0.25)
    report(*calibrated(tmp_path, x, "--max-error=0.25"))
    assert output_error(tmp_path / "model.onnx", tmp_path / "pruned.onnx", fresh) < 0.3


def test_fitted_samples_in_the_other_file_do_not_count(tmp_path):
    x = random_weights(48, 64)
    np.savez(tmp_path / "eval.npz", x=x[24:])
    found = report(*calibrated(tmp_path, x[:32], NM, "--eval", tmp_path / "eval.npz"))
    assert "8 of the 24 samples" in str(found["warnings"])
    expected = output_error(tmp_path / "model.onnx", tmp_path / "pruned.onnx", {"x": x[32:]})
    assert found["accuracy"]["error"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("number", [0, 1])
def test_constant_samples_give_no_error_to_trust(tmp_path, number):
    x = np.full((32, 64), number, np.float32)
    found = report(*calibrated(tmp_path, x, NM))
    assert "are the same" in str(found["warnings"])
    assert found["accuracy"]["error"] is None
    assert "--max-error" in refusal(*calibrated(tmp_path, x, "--max-error=0.1"))


def test_an_output_of_zeros_has_no_error(tmp_path):
    trial = mlp_trial(tmp_path, model([FIRST, node("Sub", "a a")], {"w": W}))
    prune = ["prune", trial.source, *trial.samples, "-o", trial.output]
    found = report(*prune, NM)
    assert "leaves out the output `y`" in str(found["warnings"])
    assert found["accuracy"]["error"] is None
    assert "cannot measure the output `y`" in refusal(*prune, "--max-error=0.1")
