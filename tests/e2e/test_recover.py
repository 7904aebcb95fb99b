"""`spc eval`, `--recover`, `--keep-macs` and `--max-drop`, judged by ONNX Runtime."""

import numpy as np
import onnx
import pytest
from calibration import Trial, correlated, mlp, mlp_trial, weights
from harness import refusal, report, spc
from onnx_models import arrays, model, node, session
from test_quantize import ROUNDING_TOLERANCE, cnn_trial

BRIEFLY = ("--recover", "--recover-steps=150")


def matrices(path):
    return [array for array in arrays(onnx.load(path)).values() if array.ndim > 1]


def kept_share(path):
    return sum(map(np.count_nonzero, matrices(path))) / sum(matrix.size for matrix in matrices(path))


def labelled_trial(folder):
    """Two labels in three are the dense model's."""
    trial = mlp_trial(folder)
    labels = session(trial.source).run(None, trial.measured)[0].argmax(1)
    labels[::3] = 0
    np.savez(folder / "eval.npz", labels=labels, **trial.measured)
    return trial, labels


def test_eval_gives_the_metrics_that_numpy_does(tmp_path):
    trial, labels = labelled_trial(tmp_path)
    trial.prune("--nm=1:4")
    dense, pruned = (session(path).run(None, trial.measured)[0] for path in (trial.source, trial.output))
    samples = {
        "top1": pruned.argmax(1) == labels,
        "agreement": pruned.argmax(1) == dense.argmax(1),
        "cosine": (dense * pruned).sum(1) / np.linalg.norm(dense, axis=1) / np.linalg.norm(pruned, axis=1),
    }
    command = ["eval", "--eval", tmp_path / "eval.npz", trial.output]
    metrics = report(*command, "--against", trial.source)["accuracy"]["metrics"]
    assert metrics.keys() == samples.keys()
    for name, values in samples.items():
        assert metrics[name] == pytest.approx(trial.report["accuracy"]["metrics"][name], rel=1e-4)
        assert metrics[name]["pruned"] == pytest.approx(values.mean(), rel=1e-5)
        assert metrics[name]["standard_error"] == pytest.approx(values.std(ddof=1) / len(values) ** 0.5, rel=1e-3)
    assert metrics["top1"]["dense"] == np.mean(dense.argmax(1) == labels)
    assert report(*command)["accuracy"]["metrics"]["top1"]["pruned"] == metrics["top1"]["pruned"]


def test_a_label_that_is_no_class_is_refused(tmp_path):
    trial, labels = labelled_trial(tmp_path)
    np.savez(tmp_path / "eval.npz", labels=labels + 16, **trial.measured)
    assert "label" in refusal("eval", "--eval", tmp_path / "eval.npz", trial.source)


@pytest.mark.parametrize("make", [mlp_trial, cnn_trial])
def test_recovery_lowers_the_error_and_keeps_the_masks(tmp_path, make):
    trial = make(tmp_path)
    before = trial.prune("--nm=2:4", "--method=wanda", tolerance=1)
    masks = [matrix == 0 for matrix in matrices(trial.output)]
    assert trial.prune("--nm=2:4", "--method=wanda", *BRIEFLY, tolerance=1) < 0.8 * before
    for matrix, mask in zip(matrices(trial.output), masks, strict=True):
        np.testing.assert_array_equal(matrix == 0, mask)


def test_recovery_gives_the_same_bytes_on_any_threads(tmp_path):
    trial = cnn_trial(tmp_path)
    options = ["prune", "--nm=2:4", "--method=wanda", "--recover", "--recover-steps=20", trial.source, *trial.samples]
    runs = [spc(*options, f"--threads={threads}") for threads in (1, 3)]
    assert runs[0].stdout == runs[1].stdout and b"changed nothing" not in runs[0].stderr


def test_recovery_rounds_inside_its_loop(tmp_path):
    trial = mlp_trial(tmp_path)
    options = ["--nm=2:4", "--method=wanda", "--quantize=i8"]
    before = trial.prune(*options, tolerance=ROUNDING_TOLERANCE)
    assert trial.prune(*options, *BRIEFLY, tolerance=ROUNDING_TOLERANCE) < 0.8 * before
    spc("inspect", "--require=2:4", trial.output)


def test_recovery_never_makes_a_model_worse(tmp_path):
    trial = mlp_trial(tmp_path)
    assert trial.prune("--nm=4:4", "--method=magnitude", *BRIEFLY) == 0
    assert "changed nothing" in str(trial.report["warnings"])


def test_an_operator_with_no_gradient_limits_what_is_trained(tmp_path):
    nodes = [node("MatMul", "x w0", "a"), node("Floor", "a", "b"), node("MatMul", "b w1")]
    trial = mlp_trial(tmp_path, model(nodes, {"w0": weights(24, 32), "w1": weights(32, 16)}))
    spc("prune", "--nm=2:4", trial.source, "-o", untrained := tmp_path / "untrained.onnx")
    trial.prune("--nm=2:4", "--method=magnitude", *BRIEFLY, tolerance=0.01)
    (warning,) = (warning for warning in trial.report["warnings"] if "gradient" in warning)
    assert "Floor" in warning and "1 of 2" in warning
    assert list(map(np.array_equal, matrices(trial.output), matrices(untrained))) == [True, False]


def test_keep_macs_beats_one_share_for_all_and_saves_its_rules(tmp_path):
    proto = mlp(widths=(24, 256, 16, 16))
    trial = Trial(tmp_path, proto, {"x": correlated(1024, 24)}, {"x": correlated(256, 24, seed=1)})
    uniform = trial.prune("--sparsity=0.7")
    assert trial.prune("--keep-macs=0.3") < uniform
    assert 0.29 < kept_share(trial.output) <= 0.3
    chosen, trials = trial.output.read_bytes(), trial.report["accuracy"]["trials"]
    assert [own["choice"] for own in trials] == ["dense", "chosen"]
    assert trials[1]["macs"] == pytest.approx(kept_share(trial.output))
    assert trials[1]["bytes"] < trials[0]["bytes"]
    trial.prune(f"--config={trial.output}.spc.toml")
    assert trial.output.read_bytes() == chosen
    # With one vector, a kernel skips zeros only if there are very many.
    trial.prune("--keep-macs=0.1")
    dense, sparse = (own["modelled_cycles"] for own in trial.report["accuracy"]["trials"])
    assert sparse < dense


def test_a_target_that_needs_a_pattern_gets_patterns(tmp_path):
    trial = mlp_trial(tmp_path)
    options = ["--target=mse", "--keep-macs=0.45", f"--save-weights={trial.output}", *trial.samples]
    spc("compile", *options, trial.source, "-o", tmp_path / "out")
    shares = {np.count_nonzero(matrix) / matrix.size for matrix in matrices(trial.output)}
    assert shares <= {1, 0.5, 0.25} and kept_share(trial.output) <= 0.45


def test_max_drop_holds_and_a_larger_drop_buys_more(tmp_path):
    trial, shares = mlp_trial(tmp_path), []
    np.savez(
        tmp_path / "eval.npz", labels=session(trial.source).run(None, trial.measured)[0].argmax(1), **trial.measured
    )
    for points in (3, 20):
        trial.prune(f"--max-drop={points}", f"--report={tmp_path}/report.html")
        dense, pruned = (session(path).run(None, trial.measured)[0].argmax(1) for path in (trial.source, trial.output))
        assert 100 * np.mean(dense != pruned) <= points
        shares.append(kept_share(trial.output))
    assert shares[1] < shares[0] < 1
    assert "tried" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("options", ["--nm=2:4 --recover", "--keep-macs=0.5", "--max-drop=1"])
def test_these_need_samples(tmp_path, options):
    assert "--calibration" in refusal("prune", *options.split(), mlp_trial(tmp_path).source, "-o", tmp_path / "o.onnx")
