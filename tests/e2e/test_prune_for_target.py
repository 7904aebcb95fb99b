"""`--target` on `prune` and `quantize`: searches that go by the cycles of the code that `compile` emits."""

import numpy as np
import onnx
import pytest
from calibration import Trial, images, mlp_trial, weights
from harness import refusal, report, spc
from onnx_models import arrays, model, node

X60 = ("--target=rvv", "--cpu=spacemit-x60")


def trial_of_cnn(folder):
    """The last layer reads each weight once, so a multiply-add costs it several times what it costs the others."""
    tensors = {"a": weights(32, 16, 1, 1), "b": weights(32, 32, 1, 1), "c": weights(32 * 64, 64)}
    nodes = [node("Conv", "x a", "p"), node("Relu", "p", "q"), node("Conv", "q b", "r"), node("Relu", "r", "s")]
    nodes += [node("Flatten", "s", "t"), node("MatMul", "t c")]
    proto = model(nodes, tensors, {"x": images(1, 16, 8, 8)}, {"y": np.zeros((1, 1), np.float32)})
    return Trial(folder, proto, {"x": images(256, 16, 8, 8)}, {"x": images(64, 16, 8, 8, seed=1)})


def compiled_cycles(trial, *options):
    command = ["compile", "--whole-model", "--shape=x=1x16x8x8", *options, trial.output, "-o", trial.folder / "built"]
    return report(*command)["model"]["modelled_cycles"]


def kept_shares(path):
    return [np.count_nonzero(array) / array.size for array in arrays(onnx.load(path)).values() if array.ndim > 1]


def test_one_drop_buys_more_cycles_with_a_target(tmp_path):
    trial = trial_of_cnn(tmp_path)
    trial.prune("--max-drop=5")
    without = compiled_cycles(trial, *X60)
    assert trial.report["accuracy"]["cycles_of"] == {"target": "rvv", "whole_model": False}
    trial.prune("--max-drop=5", *X60)
    assert trial.report["accuracy"]["drop"]["at_most"] <= 5
    assert compiled_cycles(trial, *X60) < without


@pytest.mark.parametrize("options", [(), ("--quantize=i8",)])
def test_a_share_keeps_its_meaning_and_is_priced_as_it_compiles(tmp_path, options):
    trial = trial_of_cnn(tmp_path)
    trial.prune("--keep-macs=0.4", *options, tolerance=0.05)
    without = compiled_cycles(trial, *X60)
    trial.prune("--keep-macs=0.4", *options, *X60, tolerance=0.05)
    accuracy, chosen = trial.report["accuracy"], trial.output.read_bytes()
    assert 0.38 < accuracy["trials"][-1]["macs"] <= 0.4
    assert accuracy["cycles_of"] == {"target": "rvv", "cpu": "spacemit-x60", "whole_model": True}
    assert accuracy["trials"][-1]["modelled_cycles"] == compiled_cycles(trial, *X60) < without
    trial.prune(f"--config={trial.output}.spc.toml", *options, *X60, tolerance=0.05)
    assert trial.output.read_bytes() == chosen


def test_compile_chooses_as_prune_does_for_its_target(tmp_path):
    trial = trial_of_cnn(tmp_path)
    trial.prune("--keep-macs=0.4", *X60)
    options = ["--whole-model", "--shape=x=1x16x8x8", "--keep-macs=0.4", f"--save-weights={tmp_path}/saved.onnx"]
    spc("compile", *options, *X60, *trial.samples, trial.source, "-o", tmp_path / "built")
    assert (tmp_path / "saved.onnx").read_bytes() == trial.output.read_bytes()


def test_layers_whose_kernels_skip_no_zeros_get_none(tmp_path):
    trial = trial_of_cnn(tmp_path)
    trial.prune("--max-drop=20", "--quantize=i8", "--target=ime", tolerance=0.05)
    *convolutions, last = sorted(kept_shares(trial.output), reverse=True)
    assert min(convolutions) > 0.95 and last < 0.9


def test_a_target_that_gains_nothing_is_said_to(tmp_path):
    nodes = [node("Conv", "x w", "sums"), node("GlobalAveragePool", "sums")]
    proto = model(nodes, {"w": weights(32, 16, 1, 1)}, {"x": images(1, 16, 8, 8)})
    trial = Trial(tmp_path, proto, {"x": images(64, 16, 8, 8)}, {"x": images(64, 16, 8, 8, seed=1)})
    trial.prune("--max-drop=20", "--quantize=i8", "--target=ime", tolerance=0.05)
    assert any("save no cycles" in warning for warning in trial.report["warnings"])
    assert min(kept_shares(trial.output)) > 0.95


def test_an_engine_for_two_of_four_gets_that_and_no_more(tmp_path):
    trial = mlp_trial(tmp_path)
    trial.prune("--max-drop=100", "--target=mse")
    assert set(kept_shares(trial.output)) == {0.5}
    assert trial.report["accuracy"]["cycles_of"]["target"] == "mse"


def test_quantize_reports_the_cycles_of_its_target(tmp_path):
    trial = trial_of_cnn(tmp_path)
    accuracy = report("quantize", "--target=ime", *trial.samples, trial.source, "-o", trial.output)["accuracy"]
    assert accuracy["trials"][-1]["modelled_cycles"] == compiled_cycles(trial, "--target=ime")


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--keep-macs=0.5 --cpu=spacemit-x60", "add --target"),
        ("--keep-macs=0.5 --target=mse --cpu=spacemit-x60", "--cpu does not apply"),
        ("--sparsity=0.5 --target=mse", "only from N:M"),
    ],
)
def test_options_that_do_not_suit_the_target_are_refused(tmp_path, options, complaint):
    trial = mlp_trial(tmp_path)
    assert complaint in refusal("prune", *options.split(), *trial.samples, trial.source, "-o", trial.output)
