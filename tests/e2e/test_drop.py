"""The drop in top-1 that reports estimate and `--max-drop` keeps to, against the true one in ONNX Runtime."""

import numpy as np
import onnx
import pytest
from calibration import correlated, mlp
from harness import refusal, report, spc
from onnx_models import arrays, model, node, save, session
from scipy.special import softmax

WIDTHS = (24, 96, 64, 16)
UNSEEN = {"x": correlated(40_000, WIDTHS[0], seed=2)}


def classifier(last="Identity", scale=1.0, output=np.float32, **attributes):
    """Its logits, before `scale`, are the true ones: a sample's label is taken to be drawn from their softmax."""
    proto = mlp(WIDTHS)
    nodes = [*proto.graph.node[:-1], node("Mul", "r2 scale", "logits"), node(last, "logits", **attributes)]
    return model(nodes, arrays(proto) | {"scale": np.float32(scale)}, outputs={"y": np.zeros((1, 1), output)})


def outputs(source, inputs=UNSEEN):
    return session(source).run(None, inputs)[0]


def true_drop(pruned):
    """In points, over so many samples that it is all but exact."""
    chances = softmax(outputs(classifier()), axis=1)
    found = outputs(pruned)
    classes = found.argmax(1) if found.shape[1] > 1 else found[:, 0]
    return 100 * np.mean(chances.max(1) - chances[np.arange(len(classes)), classes])


def prune(folder, proto, *options):
    """Calibrates on 250 samples with no labels, so that 31 are measured on."""
    np.savez(folder / "fit.npz", x=correlated(250, WIDTHS[0]))
    command = ["prune", save(folder, proto), "-o", folder / "pruned.onnx", "--calibration", folder / "fit.npz"]
    return report(*command, *options)["accuracy"]


def with_labels(folder, labels):
    np.savez(folder / "eval.npz", x=UNSEEN["x"][: len(labels)], labels=labels)
    return f"--eval={folder}/eval.npz"


@pytest.mark.parametrize("limit", [0.5, 2, 8])
def test_a_limit_holds_on_unseen_samples_and_is_used(tmp_path, limit):
    accuracy = prune(tmp_path, classifier(), f"--max-drop={limit}")
    drop, truth = accuracy["drop"], true_drop(tmp_path / "pruned.onnx")
    assert accuracy["measured_samples"] == 31 and drop["from"] == "scores"
    assert drop["points"] < drop["at_most"] <= limit
    assert limit / 4 < truth < limit
    assert abs(truth - drop["points"]) < 2 * drop["standard_error"] < limit
    assert sum(trial["choice"] == "tried" for trial in accuracy["trials"]) <= 4


@pytest.mark.parametrize("last", ["Softmax", "LogSoftmax"])
def test_probabilities_give_the_drop_that_logits_do(tmp_path, last):
    of_logits = prune(tmp_path, classifier(), "--nm=2:4")["drop"]["at_most"]
    assert prune(tmp_path, classifier(last), "--nm=2:4")["drop"]["at_most"] == pytest.approx(of_logits, rel=1e-2)


def test_small_scores_do_not_hide_a_drop(tmp_path):
    usual, small = (prune(tmp_path, classifier(scale=scale), "--nm=1:4")["drop"]["points"] for scale in (1, 1e-3))
    assert small > usual / 2 > 0


def test_a_model_that_gives_only_classes_is_judged_by_agreement(tmp_path):
    proto = classifier("ArgMax", output=np.int64, axis=1)
    accuracy = prune(tmp_path, proto, "--max-drop=10")
    assert accuracy["drop"]["from"] == "agreement"
    assert accuracy["drop"]["points"] == pytest.approx(100 - 100 * accuracy["metrics"]["agreement"]["pruned"])
    assert true_drop(tmp_path / "pruned.onnx") < 10


def test_many_labels_are_respected_whatever_the_scores_say(tmp_path):
    # The dense model gets all of these, so it is far better than its scores claim.
    labels = outputs(classifier())[:2000].argmax(1)
    accuracy = prune(tmp_path, classifier(), "--max-drop=3", with_labels(tmp_path, labels))
    assert 1 < 100 * np.mean(outputs(tmp_path / "pruned.onnx")[:2000].argmax(1) != labels) <= 3
    assert accuracy["drop"]["from"] == "labels"


def test_labels_that_mean_nothing_allow_no_more_pruning(tmp_path):
    rarest = np.bincount(outputs(classifier()).argmax(1), minlength=WIDTHS[-1]).argmin()
    prune(tmp_path, classifier(), "--max-drop=2", with_labels(tmp_path, np.full(2000, rarest)))
    assert true_drop(tmp_path / "pruned.onnx") < 2


def test_a_ruined_model_has_a_large_drop(tmp_path):
    drop = prune(tmp_path, classifier(), "--sparsity=0.99", "--method=magnitude")["drop"]
    assert drop["points"] == pytest.approx(true_drop(tmp_path / "pruned.onnx"), rel=0.4)


def test_no_drop_leaves_the_model_as_good(tmp_path):
    assert prune(tmp_path, classifier(), "--max-drop=0")["drop"]["at_most"] == 0
    assert true_drop(tmp_path / "pruned.onnx") < 0.01


def test_the_report_says_how_sure_it_is(tmp_path):
    prune(tmp_path, classifier(), "--max-drop=2", f"--report={tmp_path}/report.html")
    assert "points of top-1" in (tmp_path / "report.html").read_text()
    command = ["prune", "--max-drop=2", "--calibration", tmp_path / "fit.npz", tmp_path / "model.onnx"]
    done = spc(*command, "-o", tmp_path / "again.onnx", "--threads=1")
    assert "points of top-1, estimated from the two models' scores; unlikely" in (done.stdout + done.stderr).decode()
    assert onnx.load(tmp_path / "again.onnx") == onnx.load(tmp_path / "pruned.onnx")


def test_a_model_with_no_classes_is_refused(tmp_path):
    np.savez(tmp_path / "fit.npz", x=correlated(64, WIDTHS[0]))
    source = save(tmp_path, classifier("ReduceMax", axes=[1]))
    command = ["prune", "--max-drop=2", "--calibration", tmp_path / "fit.npz", source, "-o", tmp_path / "pruned.onnx"]
    assert "gives classes" in refusal(*command)
