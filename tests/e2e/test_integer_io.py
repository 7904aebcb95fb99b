"""Models with integer inputs and outputs: their scales, `--integer-io`, and quantising that leaves no floats."""

import networks
import numpy as np
import onnx
import pytest
import tflite_models
from ai_edge_litert import schema_py_generated as schema
from calibration import Trial, correlated, distance, images, mlp, mlp_trial, weights
from harness import FIXTURES, manifest, random_weights, refusal, report, run, spc
from microcontrollers import Firmware, dtype_of
from onnx_models import arrays, graph, model, node, save, session
from random_graphs import STEPS, layer, random_case
from streaming import played
from whole_model import quantise

BYTES, FLOATS = np.zeros((1, 1), np.int8), np.zeros((1, 1), np.float32)
IMAGE = np.zeros((1, 1, 1, 1), np.float32)


def compiled(source, folder, *options, target="mcu"):
    """The manifest's record of the model."""
    spc("compile", "--whole-model", f"--target={target}", source, "-o", folder, *options)
    return manifest(folder)["model"]


def levels(end):
    return end.get("scale"), end.get("zero_point")


def to_integers(reals, end):
    limits = np.iinfo(dtype_of(end))
    steps = np.round(np.float32(reals) / np.float32(end["scale"]))
    return np.clip(steps + end["zero_point"], limits.min, limits.max).astype(limits.dtype)


def to_reals(integers, end):
    return (np.float64(integers) - end["zero_point"]) * end["scale"]


def fixed(proto, **shapes):
    """Gives inputs their lengths after the first."""
    for port in proto.graph.input:
        for dimension, length in zip(port.type.tensor_type.shape.dim[1:], shapes[port.name], strict=True):
            dimension.dim_value = length
    return proto


def printed(folder, headers, expression, *flags, status=0):
    """What a C program that includes these headers prints for a number."""
    includes = "".join(f'#include "{header}"\n' for header in headers)
    main = f'#include <stdio.h>\n{includes}int main(void) {{ printf("%.9g", (double)({expression})); }}\n'
    (folder / "main.c").write_text(main)
    done = run("cc", "-Wall", "-Werror", *flags, folder / "main.c", "-o", folder / "main", status=status)
    return done.stderr.decode() if status else float(run(folder / "main").stdout)


def stated_model():
    """Its ends are behind moves, one is that of a QLinearMatMul, and some have no scale."""
    nodes = [
        node("Transpose", "x", "columns"),
        node("DequantizeLinear", "columns x_scale x_zero", "real"),
        node("QuantizeLinear", "real y_scale y_zero", "rounded"),
        node("Transpose", "rounded", "y"),
        node("QLinearMatMul", "x x_scale x_zero w x_scale w_zero z_scale x_zero", "z"),
        node("Concat", "y z", "mixed", axis=1),
        node("ArgMax", "real", "best"),
    ]
    tensors = {"x_scale": np.float32(0.1), "y_scale": np.float32(3e-7), "z_scale": np.float32(2)}
    tensors |= {"x_zero": np.int8(-3), "y_zero": np.int8(7), "w_zero": np.int8(0), "w": np.eye(4, dtype=np.int8)}
    outputs = {"y": BYTES, "z": BYTES, "mixed": BYTES, "best": BYTES.astype(np.int64), "real": FLOATS}
    return fixed(model(nodes, tensors, {"x": BYTES}, outputs), x=[4])


def test_the_header_and_the_manifest_have_each_scale(tmp_path):
    record = compiled(save(tmp_path, stated_model()), tmp_path / "out", target="c")
    assert levels(record["inputs"][0]) == (np.float32(0.1), -3)
    assert [levels(end) for end in record["outputs"]] == [(np.float32(3e-7), 7), (2, -3), *[(None, None)] * 3]
    for field, expected in [
        ("inputs[0].scale", 0.1),
        ("inputs[0].zero_point", -3),
        ("outputs[0].scale", 3e-7),
        ("outputs[2].scale", 0),
    ]:
        assert np.float32(printed(tmp_path, ["out/spc.h"], f"spc_model_{field}", "-Wextra")) == np.float32(expected)


def test_an_older_header_goes_beside_a_new_one(tmp_path):
    compiled(save(tmp_path, stated_model()), tmp_path / "out", "--prefix=new", target="c")
    older, newer = FIXTURES / "v1/model-c-f32/model.h", "out/spc.h"
    sizes = "1000 * spc_model_inputs[0].bytes + ((const spc_tensor *)spc_new_model_outputs)[3].bytes"
    older_bytes = printed(tmp_path, [older], "spc_model_inputs[0].bytes")
    for headers in [older, newer], [newer, older]:
        assert printed(tmp_path, headers, sizes) == 1000 * older_bytes + 8
    assert printed(tmp_path, [newer, older], "spc_new_model_outputs[1].scale + spc_model_inputs[0].scale") == 2
    assert "scale" in printed(tmp_path, [older, newer], "spc_new_model_outputs[1].scale", status=1)


def test_a_tflite_model_has_the_scales_that_its_file_states(tmp_path):
    def recipe(net):
        return net.flatten(net.add("LOGISTIC", net.input(1, 3, 3, 4)))

    source = tflite_models.write(recipe, tmp_path)
    record, interpreter = compiled(source, tmp_path / "out"), tflite_models.load(source)
    assert levels(record["inputs"][0]) == interpreter.get_input_details()[0]["quantization"]
    assert levels(record["outputs"][0]) == interpreter.get_output_details()[0]["quantization"]


def check_firmware(folder, saved, samples, core="rv32imc", most_levels=2):
    """The program must have no floats, and agree with ONNX Runtime on the saved model. Returns its real outputs."""
    onnx.checker.check_model(saved, full_check=True)
    spc("verify", folder, saved)
    firmware = Firmware(folder, core)
    assert not firmware.has_floats()
    (first,), (last,) = firmware.model["inputs"], firmware.model["outputs"]
    feeds = [{first["name"]: to_integers(sample[None], first)} for sample in samples]
    found = np.concatenate([outputs[last["name"]] for outputs in firmware.run(feeds)])
    expected = np.concatenate([session(saved).run(None, feed)[0] for feed in feeds])
    assert np.abs(found.astype(int) - expected).max() <= most_levels * 256 ** (found.itemsize - 1)
    return to_reals(found, last)


def excited():
    """A block of MobileNetV3 with a skip, and a norm and a Softmax after its last layer."""
    nodes = [
        node("Conv", "x stem stem_bias", "sums", name="stem", pads=[1] * 4),
        node("HardSwish", "sums", "wide"),
        node("Conv", "wide filters", "filtered", name="depthwise", pads=[1] * 4, group=8),
        node("Sigmoid", "filtered", "share"),
        node("Mul", "filtered share", "swish"),
        node("ReduceMean", "swish", "mean", axes=[2, 3]),
        node("Conv", "mean squeeze", "squeezed", name="squeeze"),
        node("HardSigmoid", "squeezed", "gate"),
        node("Mul", "swish gate", "gated"),
        node("Add", "gated wide", "skipped"),
        node("Split", "skipped", "left right", axis=1),
        node("Concat", "right left", "swapped", axis=1),
        node("MaxPool", "swapped", "pooled", kernel_shape=[2, 2], strides=[2, 2]),
        node("Flatten", "pooled", "flat"),
        node("MatMul", "flat head", "raw", name="head"),
        node("BatchNormalization", "raw gain shift shift variance", "scores"),
        node("Softmax", "scores"),
    ]
    tensors = {"stem": weights(8, 3, 3, 3), "stem_bias": random_weights(8), "filters": weights(8, 1, 3, 3)}
    tensors |= {"squeeze": weights(8, 8, 1, 1), "head": weights(72, 5) / 8, "gain": random_weights(5)}
    tensors |= {"shift": random_weights(5, seed=1), "variance": np.full(5, 2, np.float32)}
    return fixed(model(nodes, tensors, {"x": IMAGE}, {"y": FLOATS}, opset=14), x=[3, 6, 6])


def excited_trial(folder):
    return Trial(folder, excited(), {"x": images(128, 3, 6, 6)}, {"x": images(16, 3, 6, 6, seed=1)})


def cnn_trial(folder):
    proto, _ = networks.cnn()
    del proto.graph.output[1:]
    return Trial(folder, proto, {"image": images(32, 3, 19, 22)}, {"image": images(4, 3, 19, 22, seed=1)})


def dense_trial(folder):
    return mlp_trial(folder, fixed(mlp(), x=[24]))


def float_outputs(trial):
    ((name, samples),) = trial.measured.items()
    return np.concatenate([session(trial.source).run(None, {name: sample[None]})[0] for sample in samples])


def quantised_firmware(trial, *options, core="rv32imc", most_levels=2):
    """Returns the report and the error of the program itself, which the report must have told."""
    target = ["--target=rvv", "--cpu=zve32x"] if core == "zve32x" else ["--target=mcu"]
    command = ["compile", "--whole-model", *target, "--quantize=i8", "--integer-io", *trial.samples, *options]
    found = report(*command, trial.source, "-o", trial.folder / "out", "--save-weights", trial.output)
    assert found["quantisation"]["integer_macs"] == 1 and found["quantisation"]["kept_float"] == []
    (samples,) = trial.measured.values()
    outputs = check_firmware(trial.folder / "out", trial.output, samples, core, most_levels)
    error = distance(float_outputs(trial), outputs)
    assert found["accuracy"]["error"] == pytest.approx(error, rel=0.1, abs=1e-3)
    return found, error


@pytest.mark.parametrize(
    ("make", "core"), [(dense_trial, "rv32imc"), (cnn_trial, "cortex-m4"), (excited_trial, "zve32x")]
)
def test_a_float_model_becomes_a_program_with_no_floats(tmp_path, make, core):
    trial = make(tmp_path)
    found, error = quantised_firmware(trial, core=core)
    assert error < 0.05
    measured = report("eval", trial.output, "--against", trial.source, "--eval", tmp_path / "eval.npz")
    assert measured["accuracy"]["error"] == pytest.approx(found["accuracy"]["error"], rel=1e-3)


def test_a_last_softmax_has_litert_levels_and_a_drop_that_is_estimated_from_scores(tmp_path):
    trial = excited_trial(tmp_path)
    found = spc("quantize", "--integer-io", trial.source, "-o", trial.output, *trial.samples)
    assert b"estimated from the two models' scores" in found.stdout + found.stderr
    assert levels(compiled(trial.output, tmp_path / "out")["outputs"][0]) == (1 / 256, -128)


def widened(found):
    return {(part["name"], part["part"], part["bits"]) for part in found["quantisation"]["widened"]}


def test_an_input_that_8_bits_hurt_gets_16(tmp_path):
    """One sample is far larger than the others, so a range that holds it is too coarse for them."""
    proto = fixed(
        model([node("MatMul", "x w", "sums", name="fc"), node("Tanh", "sums")], {"w": weights(24, 8)}), x=[24]
    )
    fitted = random_weights(256, 24)
    fitted[0] *= 100
    trial = Trial(tmp_path, proto, {"x": fitted}, {"x": 2 * random_weights(32, 24)})
    found, error = quantised_firmware(trial)
    assert widened(found) == {("fc", "input", 16)} and error < 0.05
    assert manifest(tmp_path / "out")["model"]["inputs"][0]["dtype"] == "i16"

    # Whole numbers that fit the input's type are real numbers all the same.
    whole, (first,) = np.round(trial.measured["x"]), manifest(tmp_path / "out")["model"]["inputs"]
    classes = session(trial.output).run(None, {"x": to_integers(whole, first)})[0].argmax(1)
    np.savez(samples := tmp_path / "whole.npz", x=whole, labels=classes)
    assert report("eval", trial.output, "--eval", samples)["accuracy"]["metrics"]["top1"]["pruned"] == 1


def test_weights_that_8_bits_hurt_get_16(tmp_path):
    """The largest weight of each row reads a feature that is always 0."""
    matrix = weights(24, 8)
    matrix[0] = 300
    proto = fixed(model([node("MatMul", "x w", name="fc")], {"w": matrix}), x=[24])
    gains = np.float32([0] + [1] * 23)
    trial = Trial(tmp_path, proto, {"x": random_weights(4096, 24) * gains}, {"x": random_weights(32, 24) * gains})
    found, error = quantised_firmware(trial)
    assert widened(found) == {("fc", "weights", 16)} and error < 0.05


def test_sums_that_8_bits_hurt_reach_their_activation_unrounded(tmp_path):
    """The channels differ a thousand times in size, and the next layer undoes that."""
    gains = np.float32(np.logspace(0, 3, 16))
    nodes = [node("Gemm", "x first", "sums"), node("LeakyRelu", "sums", "bent"), node("Gemm", "bent second")]
    tensors = {"first": weights(24, 16) * gains, "second": weights(16, 8) / gains[:, None]}
    found, error = quantised_firmware(mlp_trial(tmp_path, fixed(model(nodes, tensors), x=[24])))
    assert widened(found) == {("sums", "tensor", 32)} and error < 0.05


def by_root_mean_square(x):
    return [
        node("Pow", f"{x} two", "squares"),
        node("ReduceMean", "squares", "mean", axes=[-1]),
        node("Add", "mean epsilon", "padded"),
        node("Sqrt", "padded", "size"),
        node("Div", f"{x} size", "bent"),
    ]


BETWEEN_LAYERS = {
    "layer_norm": [
        node("ReduceMean", "sums", "centre", axes=[-1]),
        node("Sub", "sums centre", "centred"),
        *by_root_mean_square("centred"),
    ],
    "unit_length": [
        node("ReduceL2", "sums", "length", axes=[-1]),
        node("Clip", "length epsilon", "size"),
        node("Div", "sums size", "bent"),
    ],
    "log": [node("Mul", "sums sums", "power"), node("Add", "power epsilon", "padded"), node("Log", "padded", "bent")],
    "exp": [node("Exp", "sums", "bent")],
    "floor": [node("Floor", "sums", "bent")],
    "added_mask": [node("Add", "sums large", "scores"), node("Softmax", "scores", "bent")],
    "infinite_mask": [node("Add", "sums infinite", "scores"), node("Softmax", "scores", "bent")],
    "chosen_mask": [node("Where", "seen sums never", "scores"), node("Softmax", "scores", "bent")],
}


@pytest.mark.parametrize("kind", BETWEEN_LAYERS)
def test_norms_steep_functions_and_masks_need_no_floats(tmp_path, kind):
    nodes = [node("MatMul", "x first", "sums"), *BETWEEN_LAYERS[kind], node("MatMul", "bent second")]
    seen = np.arange(16) % 3 > 0
    tensors = {"first": weights(24, 16), "second": weights(16, 8), "two": np.float32(2), "epsilon": np.float32(1e-3)}
    tensors |= {"seen": seen, "never": np.float32(-np.inf), "large": np.float32(np.where(seen, 0, -1e9))}
    tensors |= {"infinite": np.float32(np.where(seen, 0, -np.inf))}
    tensors = {name: tensor for name, tensor in tensors.items() if any(name in each.input for each in nodes)}
    proto = fixed(model(nodes, tensors, opset=17), x=[24])
    trial = Trial(tmp_path, proto, {"x": random_weights(512, 24)}, {"x": random_weights(32, 24, seed=1)})
    assert quantised_firmware(trial)[1] < 0.06


def test_the_argument_of_a_sign_gets_no_finer_levels_than_its_layer_can_give(tmp_path):
    proto = fixed(model([node("MatMul", "x w", "sums"), node("Sign", "sums")], {"w": weights(24, 64)}), x=[24])
    fitted = random_weights(512, 24)
    fitted[0] *= 30
    found, error = quantised_firmware(Trial(tmp_path, proto, {"x": fitted}, {"x": random_weights(32, 24, seed=1)}))
    assert widened(found) and error < 0.1


@pytest.mark.parametrize("target", [["--target=mcu"], ["--target=rvv", "--cpu=zve32x"]])
def test_16_bits_raise_the_operator_set_and_keep_each_meaning(tmp_path, target):
    proto = excited()
    gains = np.float32([200, 1, 1]).reshape(3, 1, 1)
    stem = arrays(proto)["stem"].copy() / gains
    proto.graph.initializer[0].CopyFrom(onnx.numpy_helper.from_array(stem, "stem"))
    trial = Trial(tmp_path, proto, {"x": images(64, 3, 6, 6) * gains}, {"x": images(16, 3, 6, 6, seed=1) * gains})
    assert trial.prune("--quantize=i8", *target, tolerance=0.05) < 0.05
    assert ("stem", "input", 16) in widened(trial.report)
    onnx.checker.check_model(trial.output, full_check=True)
    assert [(each.domain, each.version) for each in onnx.load(trial.output).opset_import] == [("", 21)]


def test_no_layer_stays_float_for_any_other_reason(tmp_path):
    """One is skipped, one has its weights first, and the samples never wake the input of the last."""
    nodes = [
        node("MatMul", "x first", "rows", name="skipped"),
        node("Transpose", "rows", "columns"),
        node("MatMul", "second columns", "turned", name="backwards"),
        node("Transpose", "turned", "result"),
        node("Sub", "result far", "below"),
        node("Relu", "below", "silent"),
        node("MatMul", "silent third", "nothing", name="asleep"),
        node("Add", "result nothing"),
    ]
    tensors = {"first": weights(24, 16), "second": weights(8, 16), "third": weights(8, 8), "far": np.float32(100)}
    found, error = quantised_firmware(mlp_trial(tmp_path, fixed(model(nodes, tensors), x=[24])), "--skip=skipped")
    assert {("backwards", "weights", 16), ("asleep", "input", 16)} <= widened(found) and error < 0.05
    assert any("no range" in warning for warning in found["warnings"])


def test_a_model_for_a_microcontroller_can_get_its_ends_later(tmp_path):
    trial = dense_trial(tmp_path)
    trial.prune("--nm=2:4", "--quantize=i8", "--recover", "--recover-steps=20", "--target=mcu", tolerance=0.05)
    spc("inspect", "--require=2:4", trial.output)
    compiled(trial.output, tmp_path / "out", "--integer-io", "--save-weights", saved := tmp_path / "saved.onnx")
    spc("verify", tmp_path / "out", trial.output)
    outputs = check_firmware(tmp_path / "out", saved, trial.measured["x"])
    assert distance(session(trial.output).run(None, trial.measured)[0], outputs) < 0.01


@pytest.mark.parametrize("form", ["QDQ", "QOperator"])
def test_another_tools_model_gets_the_ends_that_it_rounds_to(tmp_path, form):
    trial = dense_trial(tmp_path)
    quantise(trial.source, peers := tmp_path / "peers.onnx", form, [dict(np.load(tmp_path / "fit.npz"))])
    record = compiled(peers, tmp_path / "out", "--integer-io", "--save-weights", trial.output, target="c")
    spc("verify", tmp_path / "out", peers)
    onnx.checker.check_model(trial.output, full_check=True)
    found = session(trial.output).run(None, {"x": to_integers(trial.measured["x"], record["inputs"][0])})[0]
    expected = session(peers).run(None, trial.measured)[0]
    assert np.array_equal(found, to_integers(expected, record["outputs"][0]))


def test_a_float_softmax_after_a_quantised_model_is_rounded_too(tmp_path):
    nodes = [node("QuantizeLinear", "x s z", "q"), node("DequantizeLinear", "q s z", "r"), node("Softmax", "r")]
    source = save(tmp_path, fixed(model(nodes, {"s": np.float32(0.05), "z": np.uint8(100)}), x=[6]))
    compiled(source, tmp_path / "out", "--integer-io", "--save-weights", saved := tmp_path / "saved.onnx")
    x = np.round(random_weights(8, 6) * 20) / 20
    outputs = check_firmware(tmp_path / "out", saved, x, most_levels=1)
    assert np.abs(outputs - session(source).run(None, {"x": x})[0]).max() < 1.5 / 256


def with_float_ends(net):
    x = net.input(1, 8, 8, 4)
    net.inputs[0] = real = tflite_models.Tensor(x.samples, np.dtype("f4"), name=x.name)
    rounded = net.convert(real, "i1", (x.scale, x.zero))
    return net.convert(net.conv(net.conv(rounded, 8, activation="relu"), 4), "f4")


def test_a_tflite_file_loses_the_operators_at_its_ends(tmp_path):
    source, saved = tflite_models.write(with_float_ends, tmp_path), tmp_path / "saved.tflite"
    described = tflite_models.unpack(source)
    graph = described.subgraphs[0]
    ends = {
        "inputs": [schema.TensorMapT("in", graph.inputs[0])],
        "outputs": [schema.TensorMapT("out", graph.outputs[0])],
    }
    described.signatureDefs = [schema.SignatureDefT(signatureKey="run", **ends)]
    source.write_bytes(tflite_models.pack(described))
    spc("prune", "--nm=2:4", source, "-o", pruned := tmp_path / "pruned.tflite")
    record = compiled(source, tmp_path / "out", "--nm=2:4", "--integer-io", "--save-weights", saved)
    for each in pruned, saved:
        spc("verify", tmp_path / "out", each)

    reals = tflite_models.random_inputs(pruned)
    inputs = {"input0": to_integers(reals["input0"], record["inputs"][0])}
    expected = to_integers(tflite_models.reference(pruned, reals)["output0"], record["outputs"][0])
    firmware = Firmware(tmp_path / "out", "rv32imc")
    assert not firmware.has_floats() and np.array_equal(firmware.run([inputs])[0]["output0"], expected)
    assert np.array_equal(tflite_models.reference(saved, inputs)["output0"], expected)
    runner = tflite_models.load(saved).get_signature_runner()
    assert np.array_equal(runner(**{"in": inputs["input0"]})["out"], expected)


def test_a_tflite_output_may_be_read_by_another_operator(tmp_path):
    def recipe(net):
        x = net.input(1, 16)
        logits = net.dense(x, 6)
        return [net.convert(logits, "f4"), net.convert(net.softmax(logits), "f4")]

    source, saved = tflite_models.write(recipe, tmp_path), tmp_path / "saved.tflite"
    record = compiled(source, tmp_path / "out", "--integer-io", "--save-weights", saved)
    spc("verify", tmp_path / "out", saved)
    inputs = tflite_models.random_inputs(source)
    reals, integers = (tflite_models.reference(each, inputs) for each in (source, saved))
    for end in record["outputs"]:
        np.testing.assert_array_equal(integers[end["name"]], to_integers(reals[end["name"]], end), strict=True)


def test_a_tflite_classifier_is_measured_in_real_numbers(tmp_path):
    source, pruned = tflite_models.write("classifier", tmp_path), tmp_path / "pruned.tflite"
    samples = [tflite_models.random_inputs(source, seed) for seed in range(64)]
    for name, some in ("fit", samples[:48]), ("eval", samples[48:]):
        np.savez(tmp_path / f"{name}.npz", input0=np.concatenate([sample["input0"] for sample in some]))
    files = ["--calibration", tmp_path / "fit.npz", "--eval", tmp_path / "eval.npz"]
    done = spc("prune", "--nm=2:4", source, "-o", pruned, *files)
    assert b"estimated from the two models' scores" in done.stderr
    shares = [[tflite_models.reference(each, x)["output0"] + 128.0 for x in samples[48:]] for each in (source, pruned)]
    found = report("eval", pruned, "--against", source, *files[2:])
    assert found["accuracy"]["error"] == pytest.approx(distance(*shares), rel=1e-5)


def test_a_state_has_one_scale_and_a_frozen_input_stays(tmp_path):
    nodes = [
        node("MatMul", "x w", "new"),
        node("MatMul", "state u", "old"),
        node("Add", "new old", "sums"),
        node("Tanh", "sums", "next"),
        node("MatMul", "next v", "raw"),
        node("Mul", "raw gain"),
    ]
    tensors = {"w": weights(24, 8) / 3, "u": weights(8, 8) / 2, "v": weights(8, 4)}
    proto = model(nodes, tensors, {"x": FLOATS, "state": FLOATS, "gain": FLOATS}, {"y": FLOATS, "next": FLOATS})
    source, saved = save(tmp_path, fixed(proto, x=[24], state=[8], gain=[1])), tmp_path / "saved.onnx"
    np.savez(samples := tmp_path / "frames.npz", x=(frames := correlated(128, 24)))
    options = ["--quantize=i8", "--integer-io", "--state=next=state", "--constant=gain=2", "--calibration", samples]
    record = compiled(source, tmp_path / "out", *options, "--save-weights", saved)
    spc("verify", tmp_path / "out", saved)
    assert not Firmware(tmp_path / "out", "rv32imc").has_floats()
    (x, state), (y, following) = record["inputs"], record["outputs"]
    assert levels(state) == levels(following) and state["dtype"] == following["dtype"]

    start, gain, states = np.zeros((1, 8), np.float32), {"gain": np.float32([[2]])}, {"next": "state"}
    expected = played(source, frames[:, None], states, {"state": start}, gain)["y"]
    found = played(saved, to_integers(frames[:, None], x), states, {"state": to_integers(start, state)}, gain)["y"]
    assert distance(expected, to_reals(found, y)) < 0.05


def test_a_state_that_was_rounded_two_ways_takes_its_inputs_scale(tmp_path):
    nodes = [node("QuantizeLinear", "x fine z", "q"), node("DequantizeLinear", "q fine z", "r"), node("Neg", "r", "n")]
    nodes += [node("QuantizeLinear", "n coarse z", "p"), node("DequantizeLinear", "p coarse z")]
    tensors = {"fine": np.float32(0.25), "coarse": np.float32(0.5), "z": np.int8(0)}
    source, saved = save(tmp_path, fixed(model(nodes, tensors), x=[2])), tmp_path / "saved.onnx"
    record = compiled(source, tmp_path / "out", "--integer-io", "--state=y=x", "--save-weights", saved)
    assert levels(record["outputs"][0]) == (0.25, 0)
    spc("verify", tmp_path / "out", source)
    assert check_firmware(tmp_path / "out", saved, np.float32([[1, -3]]), most_levels=0).tolist() == [[-1, 3]]


def test_a_model_that_is_quantised_in_part_can_be_completed(tmp_path):
    trial = dense_trial(tmp_path)
    spc("quantize", trial.source, "-o", partly := tmp_path / "partly.onnx", *trial.samples)
    command = ["compile", "--whole-model", "--target=mcu", "--integer-io", partly, "-o", tmp_path / "out"]
    assert "--quantize i8 and --calibration" in refusal(*command)
    spc(*command, "--quantize=i8", *trial.samples, "--save-weights", trial.output)
    assert distance(float_outputs(trial), check_firmware(tmp_path / "out", trial.output, trial.measured["x"])) < 0.05


@pytest.mark.parametrize("first", [0, 20])
def test_random_graphs_become_valid_models_with_integer_ends(tmp_path, first):
    for seed in range(first, first + 20):
        case = random_case(seed, nodes=8, steps=STEPS + [layer] * 8)
        source, _ = case.save(tmp_path)
        samples = {name: np.stack([x, 0.9 * x, 1.1 * x]) for name, x in case.feeds.items()}
        np.savez(tmp_path / "samples.npz", **samples)
        options = ["--integer-io", "--max-drop=100", "--calibration", tmp_path / "samples.npz"]
        spc("quantize", *options, source, "-o", rounded := tmp_path / "rounded.onnx")
        onnx.checker.check_model(rounded, full_check=True)
        assert "tensor(float)" not in {port.type for port in session(rounded).get_outputs()}, seed


def test_an_input_with_two_scales_is_refused_as_that(tmp_path):
    nodes = [node("QuantizeLinear", "x fine zero", "a"), node("QuantizeLinear", "x coarse zero", "b")]
    stored = {"fine": np.float32(0.1), "coarse": np.float32(0.2), "zero": np.int8(0)}
    source = save(tmp_path, model(nodes, stored, {"x": FLOATS}, {"a": BYTES, "b": BYTES}))
    message = refusal(
        "compile", "--whole-model", "--target=c", "--shape=x=1x4", "--integer-io", source, "-o", tmp_path / "out"
    )
    assert "several scales" in message and "--quantize" not in message


def test_an_input_that_a_subgraph_reads_is_refused_as_that(tmp_path):
    branch = graph([node("Relu", "x", "inner")], {}, {}, {"inner": FLOATS})
    nodes = [
        node("MatMul", "x w", "product"),
        node("If", "always", "chosen", then_branch=branch, else_branch=branch),
        node("Add", "product chosen"),
    ]
    source = save(tmp_path, model(nodes, {"w": random_weights(8, 8), "always": np.bool_(True)}))
    np.savez(tmp_path / "samples.npz", x=random_weights(32, 8))
    options = ["--integer-io", "--calibration", tmp_path / "samples.npz"]
    message = refusal("quantize", *options, source, "-o", tmp_path / "out.onnx")
    assert "input `x`, since it is used in a subgraph" in message and "--quantize" not in message


def test_what_has_no_integer_ends_is_refused(tmp_path):
    trial = dense_trial(tmp_path)
    message = refusal("compile", "--whole-model", "--target=c", "--integer-io", trial.source, "-o", tmp_path / "out")
    assert "no scale for the input `x`" in message and "--quantize i8" in message
    assert "--whole-model" in refusal("compile", "--target=c", "--integer-io", trial.source, "-o", tmp_path / "out")
    assert "only its layers" in refusal(
        "quantize", "--integer-io", trial.source, "-o", tmp_path / "w.spc", *trial.samples
    )
    assert not (tmp_path / "out").exists() and not (tmp_path / "w.spc").exists()
