"""Holds what spc computes for a .tflite file against LiteRT's reference kernels."""

import numpy as np
from harness import spc
from tflite_models import random_inputs, reference


def assert_same_as_litert(model, scratch, inputs=None, runs=None, tolerance=1e-4):
    """Integers must be equal. spc `runs` a build folder, or else the model itself."""
    inputs = inputs or random_inputs(model)
    np.savez(scratch / "inputs.npz", **inputs)
    spc("run", runs or model, "--input", scratch / "inputs.npz", "-o", scratch / "outputs.npz")
    outputs, expected = np.load(scratch / "outputs.npz"), reference(model, inputs)
    assert list(outputs) == list(expected)
    for name, wanted in expected.items():
        bound = tolerance * abs(wanted).max() if wanted.dtype.kind == "f" else 0
        np.testing.assert_allclose(outputs[name], wanted, rtol=0, atol=bound, strict=True, err_msg=name)
