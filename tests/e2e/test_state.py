"""`--state`: a streaming model is fitted on its real states, measured in closed loop, and compiled to work in place."""

import numpy as np
import onnx
import pytest
from calibration import correlated, weights
from harness import manifest, random_weights, refusal, report, spc
from onnx import TensorProto, helper
from onnx_models import model, node, save
from PIL import Image
from streaming import closed_loop_errors, played, played_in_place, reported_errors
from whole_model import assert_close, compile_model, with_unsigned_bytes

WIDTH = 32
STATE = "--state=next=h"
STATES = {"next": "h"}
START = {"h": np.zeros((1, WIDTH), np.float32)}
FRAMES = correlated(160, 24)
OTHERS = correlated(60, 24, seed=1)


def with_ports(nodes, tensors, inputs, outputs):
    proto = model(nodes, tensors)
    for side, shapes in [(proto.graph.input, inputs), (proto.graph.output, outputs)]:
        del side[:]
        side.extend(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in shapes.items())
    return proto


def recurrent(batch="batch", fade=0.9):
    """Its state fades slowly, so errors add up over many frames."""
    nodes = [node("MatMul", "x w", "a"), node("MatMul", "h u", "b"), node("Add", "a b", "sum")]
    nodes += [node("Tanh", "sum", "news"), node("Mul", "h fade", "old"), node("Add", "old news", "next")]
    tensors = {
        "w": weights(24, WIDTH),
        "u": weights(WIDTH, WIDTH) / 8,
        "v": weights(WIDTH, 8),
        "fade": np.float32(fade),
    }
    inputs = {"x": [batch, 24], "h": [batch, WIDTH]}
    return with_ports([*nodes, node("MatMul", "next v")], tensors, inputs, {"y": [batch, 8], "next": [batch, WIDTH]})


@pytest.fixture
def folder(tmp_path):
    save(tmp_path, recurrent())
    np.savez(tmp_path / "fit.npz", x=FRAMES)
    np.save(tmp_path / "eval.npy", OTHERS)
    return tmp_path


def calibrate(folder, command, *options):
    return report(*command.split(), "model.onnx", "--calibration=fit.npz", "-o", "out.onnx", *options, cwd=folder)


def true_errors(folder, frames, start=START, first=0):
    arguments = frames[:, None], STATES, start
    return closed_loop_errors(folder / "model.onnx", with_unsigned_bytes(folder / "out.onnx"), *arguments, first=first)


COMMANDS = [
    "prune --nm=2:4",
    "prune --nm=2:4 --method=magnitude",
    "prune --nm=2:4 --recover --recover-steps=24",
    "prune --keep-macs=0.6",
    "quantize",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reported_error_is_that_of_the_closed_loop(folder, command):
    found = calibrate(folder, command, STATE, "--eval=eval.npy")
    # A sum that is all but halfway may round either way, and is then fed back.
    expected = pytest.approx(true_errors(folder, OTHERS), rel=0.1 if command == "quantize" else 1e-3)
    assert reported_errors(found) == expected
    evaluated = report("eval", "out.onnx", "--against=model.onnx", "--eval=eval.npy", STATE, cwd=folder)
    assert reported_errors(evaluated) == expected


@pytest.mark.parametrize("batch", ["batch", 1])
def test_the_last_frames_are_held_back_and_the_rest_fitted_with_their_real_states(folder, batch):
    save(folder, recurrent(batch))
    found = calibrate(folder, "prune --nm=2:4", STATE)
    assert (found["accuracy"]["fitted_samples"], found["accuracy"]["measured_samples"]) == (140, 20)
    assert reported_errors(found) == pytest.approx(true_errors(folder, FRAMES, first=140), rel=1e-3)

    # Given those states as arrays, spc makes the same weights, and an error that looks far better than it is.
    fitted = onnx.load(folder / "out.onnx").graph.initializer
    states = np.concatenate([START["h"], played(folder / "model.onnx", FRAMES[:, None], STATES, START)["next"][:-1, 0]])
    np.savez(folder / "fit.npz", x=FRAMES[:140], h=states[:140])
    np.savez(folder / "last.npz", x=FRAMES[140:], h=states[140:])
    open_loop = calibrate(folder, "prune --nm=2:4", "--eval=last.npz")
    for ours, theirs in zip(fitted, onnx.load(folder / "out.onnx").graph.initializer, strict=True):
        np.testing.assert_allclose(*map(onnx.numpy_helper.to_array, [ours, theirs]), atol=2e-3)
    assert reported_errors(open_loop)["next"] < 0.6 * reported_errors(found)["next"]


def test_a_search_keeps_the_closed_loop_within_its_limit(folder):
    limit = 0.9 * calibrate(folder, "prune --nm=2:4", STATE, "--eval=eval.npy")["accuracy"]["error"]
    calibrate(folder, f"prune --max-error={limit}", STATE, "--eval=eval.npy")
    assert 0 < max(true_errors(folder, OTHERS).values()) <= limit


def test_an_array_of_the_state_gives_its_start(folder):
    states = 5 * random_weights(60, WIDTH)
    np.savez(folder / "eval.npz", x=OTHERS, h=states)
    found = calibrate(folder, "prune --nm=2:4", STATE, "--eval=eval.npz")
    assert reported_errors(found) == pytest.approx(true_errors(folder, OTHERS, {"h": states[:1]}), rel=1e-3)


def test_several_streams_may_run_side_by_side(folder):
    np.savez(folder / "fit.npz", x=FRAMES.reshape(40, 4, 24))
    found = calibrate(folder, "prune --nm=2:4", STATE)
    arguments = FRAMES.reshape(40, 4, 24), STATES, {"h": np.zeros((4, WIDTH), np.float32)}
    expected = closed_loop_errors(folder / "model.onnx", folder / "out.onnx", *arguments, first=35)
    assert reported_errors(found) == pytest.approx(expected, rel=1e-3)


def test_images_are_frames_in_the_order_of_their_numbers(tmp_path):
    frames = np.random.default_rng(0).integers(0, 256, (12, 1, 4, 6), np.uint8)
    (tmp_path / "video").mkdir()
    for number, frame in enumerate(frames):
        Image.fromarray(frame[0]).save(tmp_path / f"video/frame{number}.png")
    for name, fade in {"a.onnx": 0.9, "b.onnx": 0.5}.items():
        nodes = [node("Mul", "h fade", "old"), node("Add", "old x", "next")]
        shape = [1, 4, 6]
        save(tmp_path, with_ports(nodes, {"fade": np.float32(fade)}, {"x": shape, "h": shape}, {"next": shape}), name)
    found = report("eval", "b.onnx", "--against=a.onnx", "--eval=video", "--image-raw", STATE, cwd=tmp_path)
    arguments = np.float32(frames), STATES, {"h": np.zeros((1, 4, 6), np.float32)}
    expected = closed_loop_errors(tmp_path / "a.onnx", tmp_path / "b.onnx", *arguments)
    assert reported_errors(found) == pytest.approx(expected, rel=1e-5)


WHOLE = "compile --whole-model --target=c"


@pytest.mark.parametrize(
    "command, complaint",
    [
        ("prune --nm=2:4 --calibration=fit.npz --state=h=next", "`h` is no output of the model (found: y, next)"),
        ("prune --nm=2:4 --calibration=fit.npz --state=next=c", "`c` is no input of the model (found: x, h)"),
        ("prune --nm=2:4 --calibration=fit.npz --state=next=h --state=y=h", "`h` is fed twice"),
        ("quantize --calibration=fit.npz --state=y=h", "the output is f32[1, 8] and the input f32[1, 32]"),
        ("prune --nm=2:4 --state=next=h", "add --calibration"),
        ("compile --target=c --state=next=h", "--whole-model"),
        (f"{WHOLE} --state=y=h", "the output is f32[1, 8] and the input f32[1, 32]"),
        (f"{WHOLE} --state=next=c", "`c` is no input"),
        (f"{WHOLE} --state=next=h --constant=h=0", "--constant freezes `h`"),
    ],
)
def test_a_wrong_state_is_refused(folder, command, complaint):
    assert complaint in refusal(*command.split(), "model.onnx", "-o", "out", cwd=folder)
    assert not (folder / "out").exists()


def tangled(width=256):
    """Each state would be overwritten too soon: by its own reader, by a shift, before a late reader, or by a swap."""
    nodes = [node("MatMul", "a u", "turned"), node("Add", "turned x", "a2")]
    nodes += [node("Slice", "b zero most one", "kept"), node("Slice", "x zero four one", "new")]
    nodes += [node("Concat", "new kept", "b2", axis=1), node("Tanh", "x", "c2")]
    nodes += [node("Identity", "e", "d2"), node("Add", "d x", "e2"), node("Sum", "a2 b c2", "mixed")]
    nodes += [node("MatMul", "mixed u", "late"), node("Mul", "late c")]
    tensors = {"u": weights(width, width) / 2}
    tensors |= {
        name: np.array([number]) for name, number in {"zero": 0, "one": 1, "four": 4, "most": width - 4}.items()
    }
    shape = [8, width]
    outputs = dict.fromkeys(["y", "a2", "b2", "c2", "d2", "e2"], shape)
    return with_ports(nodes, tensors, dict.fromkeys("xabcde", shape), outputs)


@pytest.mark.parametrize("machine, cores", [("c", 1), ("c", 3), ("rv64-128", 1), ("rv64-128", 2), ("mse", 1)])
def test_a_whole_model_takes_one_buffer_for_a_state(tmp_path, machine, cores):
    source, target = save(tmp_path, tangled()), "rvv" if machine == "rv64-128" else machine
    states = {f"{name}2": name for name in "abcde"}
    options = [f"--state={output}={name}" for output, name in states.items()] + [f"--cores={cores}"] * (cores > 1)
    build = compile_model(source, tmp_path / "build", target, *options)
    frames = random_weights(4, 8, 256)
    expected = played(source, frames, states, dict.fromkeys("abcde", np.zeros((8, 256), np.float32)))
    assert_close(played_in_place(build, machine, frames), expected)
    assert "The output a2 is the next call's input a, and one buffer may" in (build / "model.h").read_text()
    spc("verify", build)
    spc("verify", build, source)


@pytest.mark.parametrize("machine", ["c", "ime"])
def test_a_quantised_whole_model_has_the_error_that_was_reported(folder, machine):
    options = [STATE, "--quantize=i8", "--calibration=fit.npz", "--eval=eval.npy", "--save-weights=out.onnx"]
    found = report("compile", "--whole-model", "--target", machine, "model.onnx", "-o", "build", *options, cwd=folder)
    spc("verify", "build", "out.onnx", cwd=folder)
    expected = played(folder / "model.onnx", OTHERS[:, None], STATES, START)["y"]
    error = np.linalg.norm(played_in_place(folder / "build", machine, OTHERS)["y"] - expected) / np.linalg.norm(
        expected
    )
    assert error == pytest.approx(reported_errors(found)["y"], rel=0.1)


def test_a_recording_that_ends_quietly_is_not_taken_for_a_ruined_model(folder):
    save(folder, recurrent(fade=0.2))
    np.save(folder / "quiet.npy", np.concatenate([FRAMES, FRAMES / 1000]))
    found = report("quantize", "model.onnx", "-o", "out.onnx", "--calibration=quiet.npy", STATE, cwd=folder)
    assert found["accuracy"]["error"] > 0.3 and not found["quantisation"]["kept_float"]


def test_a_state_that_is_written_last_is_not_copied(tmp_path):
    nodes = [node("MatMul", "h u"), node("Tanh", "y", "next")]
    shape = [1, WIDTH]
    source = save(tmp_path, with_ports(nodes, {"u": weights(WIDTH, WIDTH)}, {"h": shape}, {"y": shape, "next": shape}))
    plain, shared = (compile_model(source, tmp_path / str(len(more)), "rvv", *more) for more in [[], [STATE]])
    assert (plain / "model.S").read_text() == (shared / "model.S").read_text()
    assert manifest(shared)["model"]["states"] == [{"output": 1, "input": 0}]
