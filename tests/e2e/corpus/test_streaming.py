"""Silero's detector of voices, whose state is fed back, from the folder that SPC_CORPUS names."""

import numpy as np
import pytest
import scipy.signal
from harness import CORPUS, needs_corpus, report
from streaming import closed_loop_errors, played, played_in_place, reported_errors
from whole_model import assert_close, compile_model

pytestmark = needs_corpus

RATE, HOP, CONTEXT = 16000, 512, 64
STATE = "--state=stateN=state"
LOOP = {"stateN": "state"}, {"state": np.zeros((2, 1, 128), np.float32)}, {"sr": np.array(RATE)}
FORMANTS = [(730, 1090, 2440), (270, 2290, 3010), (530, 1840, 2480), (570, 840, 2410), (300, 870, 2240)]


def babble(count, seed):
    """Frames of vowels at a wandering pitch, with pauses between them."""
    random = np.random.default_rng(seed)
    pieces = []
    while sum(map(len, pieces)) < (count + 1) * HOP:
        length = random.integers(2000, 5000)
        pitch = np.linspace(*random.uniform(100, 200, 2), length)
        sound = scipy.signal.sawtooth(2 * np.pi * np.cumsum(pitch) / RATE)
        for formant in FORMANTS[random.integers(len(FORMANTS))]:
            sound = scipy.signal.lfilter([1], [1, -2 * 0.98 * np.cos(2 * np.pi * formant / RATE), 0.98**2], sound)
        pieces.append(0.3 * sound / np.abs(sound).max() * np.hanning(length) ** 0.5)
        if random.random() < 0.25:
            pieces.append(np.zeros(random.integers(4000, 12000)))
    audio = np.concatenate(pieces)
    audio += 0.003 * random.standard_normal(len(audio))
    return np.float32([audio[None, HOP * number :][:, : HOP + CONTEXT] for number in range(count)])


def test_the_reported_error_is_that_of_the_closed_loop(tmp_path):
    source, frames = CORPUS / "onnx/silero_vad_16k_op15.onnx", babble(160, 0)
    np.savez(tmp_path / "frames.npz", input=frames[:, 0], sr=RATE)
    found = report("prune", "--nm=2:4", STATE, "--calibration=frames.npz", source, "-o", "out.onnx", cwd=tmp_path)
    expected = closed_loop_errors(source, tmp_path / "out.onnx", frames, *LOOP, first=140)
    assert reported_errors(found) == pytest.approx(expected, rel=0.01)


def test_the_compiled_model_takes_one_buffer_for_its_state(tmp_path):
    source, frames = CORPUS / "onnx/silero_vad_16k_op15.onnx", babble(20, 0)
    options = ["--shape=input=1x576", f"--constant=sr={RATE}", STATE]
    build = compile_model(source, tmp_path / "build", "c", *options)
    assert_close(played_in_place(build, "c", frames), played(source, frames, *LOOP))
