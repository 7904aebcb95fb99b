"""Calibrated pruning and permutation of real models, from the folder that SPC_CORPUS names."""

import numpy as np
import onnx
import pytest
import scipy.ndimage
from calibration import Trial, distance
from harness import CORPUS, needs_corpus, report
from onnx_models import session

pytestmark = needs_corpus


def smooth_inputs(path, count, seed):
    """Blurred noise, a whole input to each entry."""
    (side,) = session(path).get_inputs()
    shape = [length if isinstance(length, int) else 1 for length in side.shape]
    noise = np.random.default_rng(seed).standard_normal((count, *shape))
    return side.name, np.float32(8 * scipy.ndimage.gaussian_filter(noise, [0] + [2] * len(shape)))


def outputs(path, name, inputs):
    runner = session(path)
    return [runner.run(None, {name: each})[0] for each in inputs]


# The search is slow in a debug build, so of the autoencoder's many layers only the first few are worked on.
MODELS = {"mnist-8/model.onnx": [], "ad01_fp32.onnx": ["--layer=@0", "--layer=@1"], "kws_ref_model_float32.onnx": []}


@pytest.mark.parametrize("file", MODELS)
def test_refit_beats_magnitude_and_a_permutation_alone_changes_nothing(tmp_path, file):
    source = CORPUS / "onnx" / file
    (name, fitted), (_, measured) = smooth_inputs(source, 96, 0), smooth_inputs(source, 16, 1)
    trial, errors = Trial(tmp_path, onnx.load(source), {name: fitted}, {name: measured}), []
    expected = outputs(source, name, measured)
    for options in (["--permute-only"], ["--method=magnitude"], ["--permute"]):
        found = report("prune", "--nm=2:4", source, "-o", trial.output, *trial.samples, *MODELS[file], *options)
        errors.append(distance(expected, outputs(trial.output, name, measured)))
        assert found.get("accuracy", {"error": 0})["error"] == pytest.approx(errors[-1], rel=0.02, abs=1e-5)
    assert errors[2] < 0.6 * errors[1]
