"""`--recover` gives up soon where training does not help, and tries lower rates first."""

import numpy as np
from calibration import Trial, correlated, mlp_trial, weights
from onnx_models import model, node


def warnings_of(trial):
    return " ".join(trial.report["warnings"])


def test_training_that_cannot_help_stops_early_and_says_so(tmp_path):
    trial = mlp_trial(tmp_path)
    assert trial.prune("--nm=4:4", "--method=magnitude", "--recover") == 0
    assert "stopped early: 300 steps" in warnings_of(trial)


def test_steps_that_were_asked_for_are_all_taken(tmp_path):
    trial = mlp_trial(tmp_path)
    trial.prune("--nm=4:4", "--method=magnitude", "--recover", "--recover-steps=200")
    assert "changed nothing" in warnings_of(trial) and "stopped early" not in warnings_of(trial)


def test_training_that_helps_goes_on_past_its_trial(tmp_path):
    trial = mlp_trial(tmp_path)
    before = trial.prune("--nm=2:4", "--method=wanda")
    assert trial.prune("--nm=2:4", "--method=wanda", "--recover") < 0.8 * before
    assert trial.report["accuracy"]["recovered_steps"] == 3000


def test_a_model_that_the_usual_rate_ruins_is_trained_at_a_lower_one(tmp_path):
    """Its weights differ so much in size that a step which suits their mean swamps the small ones."""
    gains = np.where(np.arange(32) % 2, 1, 400).astype(np.float32)
    tensors = {"w0": weights(24, 32) * gains, "w1": weights(32, 16) / gains[:, None]}
    proto = model([node("MatMul", "x w0", "a"), node("Relu", "a", "b"), node("MatMul", "b w1")], tensors)
    trial = Trial(tmp_path, proto, {"x": correlated(512, 24)}, {"x": correlated(128, 24, seed=1)})
    before = trial.prune("--nm=2:4", "--method=wanda")
    assert trial.prune("--nm=2:4", "--method=wanda", "--recover") < 0.9 * before
