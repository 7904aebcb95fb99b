"""Real models, compiled whole, give ONNX Runtime's outputs on the saved weights."""

import numpy as np
import pytest
from harness import CORPUS, needs_corpus, random_weights
from onnx_models import session
from whole_model import AT_END, assert_close, assert_close_in_levels, programs, runtime_outputs

pytestmark = needs_corpus

MODELS = sorted(str(path.relative_to(CORPUS / "onnx")) for path in CORPUS.glob("onnx/**/*.onnx")) if CORPUS else []
# The voice detector's inputs have no fixed shape, and an If tests its sample rate.
OPTIONS = {"silero_vad_16k_op15.onnx": ["--shape=input=1x576", "--shape=state=2x1x128", "--constant=sr=16000"]}
FROZEN = {"silero_vad_16k_op15.onnx": {"sr": np.array(16000)}}
# The emulator takes a signal for each instruction, so it gets the models with few multiply-adds.
SMALL = ("ad01", "mnist", "silero")


def sample(inputs, seed):
    def draw(dtype, shape):
        return (random_weights(*shape, seed=seed) * (1 if dtype.kind == "f" else 25)).astype(dtype)

    return {name: draw(*port) for name, port in inputs.items()}


@pytest.mark.parametrize("file", MODELS)
def test_it_runs_at_two_of_four(tmp_path, file):
    saved, machines = tmp_path / "saved.onnx", ["rv64-256", "rv32", "c", *["mse"] * file.startswith(SMALL)]
    options = ["--nm=2:4", "--save-weights", saved, *OPTIONS.get(file, [])]
    for name, program in programs(CORPUS / "onnx" / file, tmp_path, machines, *options).items():
        samples = [sample(program.inputs, seed) | FROZEN.get(file, {}) for seed in range(3)]
        if session(saved).get_outputs()[0].type == "tensor(int8)":
            assert_close_in_levels(program, saved, samples, most=0.05, place=name, placements=[AT_END])
        else:
            assert_close(program(samples[0], [AT_END]), runtime_outputs(saved, samples[0]), name)
