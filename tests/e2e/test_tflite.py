"""A .tflite file goes wherever an ONNX model does, comes back with only its weights changed, or is refused clearly."""

import gzip
import subprocess

import numpy as np
import pytest
from harness import FIXTURES, SPC, manifest, prune_nm, refusal, report, spc
from onnx_models import session
from tflite_checks import assert_same_as_litert
from tflite_models import (
    NETWORKS,
    TYPES,
    Builder,
    build,
    constants,
    invoke,
    load,
    pack,
    random_inputs,
    reference,
    schema,
    unpack,
    write,
)

KEYWORDS = FIXTURES / "keywords.tflite"


def edited(name, folder, edit, int8=True):
    """The path of a model after `edit` has changed the schema's objects. It takes the model and its graph."""
    model = unpack(build(name, int8))
    edit(model, model.subgraphs[0])
    path = folder / "model.tflite"
    path.write_bytes(pack(model))
    return path


def write_samples(path, count=48):
    """Neighbouring inputs are alike, as in real data, so that a refit has something to gain."""
    samples = np.concatenate([random_inputs(path, seed)["input0"] for seed in range(count)])
    smooth = sum(np.roll(samples / 2, shift, -1) for shift in range(3))
    np.savez(path.parent / "samples.npz", input0=np.clip(smooth, -128, 127).astype(samples.dtype))
    return path.parent / "samples.npz"


def assert_only_weights_differ(before, after):
    original, pruned = before.read_bytes(), after.read_bytes()
    assert pruned != original
    for name, weights in constants(before).items():
        if weights.ndim > 1:
            start = original.index(weights.tobytes())
            pruned = pruned[:start] + weights.tobytes() + pruned[start + weights.nbytes :]
            assert constants(after)[name].shape == weights.shape
    assert pruned == original


@pytest.mark.parametrize("int8", [True, False])
@pytest.mark.parametrize("name", ["separable", "residual"])
def test_pruning_keeps_the_largest_weights_along_the_input_channels(tmp_path, name, int8):
    path, pruned = write(name, tmp_path, int8), tmp_path / "pruned.tflite"
    spc("prune", "--nm", "2:4", path, "-o", pruned)
    assert_only_weights_differ(path, pruned)
    for key, weights in constants(path).items():
        is_layer = weights.ndim > 1 and weights.shape[0] > 1 and weights.shape[-1] >= 4
        assert (constants(pruned)[key] == (prune_nm(weights, 2, 4) if is_layer else weights)).all(), key
    spc("inspect", "--require", "2:4", pruned)
    assert_same_as_litert(pruned, tmp_path)


@pytest.mark.parametrize("int8", [True, False])
def test_a_refit_changes_only_weights_and_beats_magnitude(tmp_path, int8):
    path, plain, fitted = write("autoencoder", tmp_path, int8), tmp_path / "plain.tflite", tmp_path / "fitted.tflite"
    unseen = dict(np.load(write_samples(path, 700)))["input0"][600:]
    spc("prune", "--nm", "2:4", path, "-o", plain)
    spc("prune", "--nm", "2:4", "--calibration", write_samples(path, 600), path, "-o", fitted)
    assert_only_weights_differ(path, fitted)
    dense, *pruned = (reference(model, {"input0": unseen})["output0"].astype(float) for model in (path, plain, fitted))
    plain_error, fitted_error = (np.linalg.norm(y - dense) for y in pruned)
    assert fitted_error < 0.8 * plain_error


def real_outputs(path, samples):
    """What LiteRT gives for each sample, as real numbers."""
    interpreter = load(path)
    scale, zero_point = interpreter.get_output_details()[0]["quantization"]
    levels = np.concatenate([invoke(interpreter, [x[None]])[0] for x in samples])
    return (levels.astype(float) - zero_point) * scale


@pytest.mark.parametrize(
    "options", [["--nm=2:4"], ["--nm=2:4", "--permute", "--recover", "--recover-steps=4"], ["--max-drop=20"]]
)
@pytest.mark.parametrize("has_softmax", [False, True])
def test_the_reported_figures_are_those_of_litert_s_bits(tmp_path, has_softmax, options):
    def recipe(net):
        logits = NETWORKS["residual"](net)
        return net.softmax(logits) if has_softmax else logits

    path, pruned, labelled = write(recipe, tmp_path), tmp_path / "pruned.tflite", tmp_path / "labelled.npz"
    samples = np.load(write_samples(path, 64))["input0"][32:]
    dense = real_outputs(path, samples)
    np.savez(labelled, input0=samples, labels=dense.argmax(1))
    assert report("eval", path, "--eval", labelled)["accuracy"]["metrics"]["top1"]["pruned"] == 1

    pruning = report(
        "prune", *options, "--calibration", write_samples(path, 32), "--eval", labelled, path, "-o", pruned
    )
    found = real_outputs(pruned, samples)
    for accuracy in pruning["accuracy"], report("eval", pruned, "--against", path, "--eval", labelled)["accuracy"]:
        assert accuracy["error"] == pytest.approx(np.linalg.norm(found - dense) / np.linalg.norm(dense), rel=1e-5)
        top1 = accuracy["metrics"]["top1"]
        assert (top1["dense"], top1["pruned"]) == (1, np.mean(found.argmax(1) == dense.argmax(1)))


def test_a_layer_s_damage_is_that_of_litert_s_bits(tmp_path):
    path, pruned, few = write("residual", tmp_path), tmp_path / "pruned.tflite", tmp_path / "few.npz"
    samples = np.load(write_samples(path, 34))["input0"][32:]
    np.savez(few, input0=samples)
    options = ["--nm=2:4", "--layer=@2", "--calibration", write_samples(path, 32), "--eval", few]
    (damage,) = (x["damage"] for x in report("prune", *options, path, "-o", pruned)["layers"] if x.get("damage"))
    dense, found = (real_outputs(model, samples) for model in (path, pruned))
    assert damage == pytest.approx(np.linalg.norm(found - dense) / np.linalg.norm(dense), rel=1e-5)


def test_an_input_that_is_a_shape_can_be_measured_with(tmp_path):
    def recipe(net):
        return net.dense(net.add("RESHAPE", net.dense(net.input(1, 16), 8), [1, 2, 4]), 4)

    def expose(_, graph):
        shape = graph.operators[1].inputs[1]
        vars(graph.tensors[shape]).update(buffer=0, name="shape")
        graph.inputs = [*graph.inputs, shape]

    path, pruned = write(recipe, tmp_path), tmp_path / "pruned.tflite"
    samples = dict(np.load(file := write_samples(path, 8)))
    spc("prune", "--nm=2:4", path, "-o", pruned)
    expected = report("eval", pruned, "--against", path, "--eval", file)["accuracy"]["error"]
    np.savez(file, **samples, shape=np.tile(np.int32([1, 2, 4]), (8, 1)))
    path = edited(recipe, tmp_path, expose)
    spc("prune", "--nm=2:4", path, "-o", pruned)
    assert report("eval", pruned, "--against", path, "--eval", file)["accuracy"]["error"] == expected > 0


def test_a_state_is_fed_back_with_litert_s_bits(tmp_path):
    def recipe(net):
        x, state = net.input(1, 6, 6, 8), net.input(1, 6, 6, 8, levels=(0.04, 0))
        return net.add("ADD", net.conv(x, 8), net.conv(state, 8), activation=None, levels=(0.04, 0))

    def played(model):
        states = [np.zeros_like(frames[:1])]
        for frame in frames:
            states.append(reference(model, {"input0": frame[None], "input1": states[-1]})["output0"])
        return np.float64(states[1:])

    path, pruned = write(recipe, tmp_path), tmp_path / "pruned.tflite"
    frames = np.load(samples := write_samples(path, 16))["input0"]
    spc("prune", "--nm=2:4", path, "-o", pruned)
    error = report("eval", pruned, "--against", path, "--state=output0=input1", "--eval", samples)["accuracy"]["error"]
    dense, found = played(path), played(pruned)
    assert error == pytest.approx(np.linalg.norm(found - dense) / np.linalg.norm(dense), rel=1e-6)


@pytest.mark.parametrize("name", ["separable", "residual", "excited"])
def test_reordering_channels_moves_their_scales_and_biases(tmp_path, name):
    path = write(lambda net: net.dense(NETWORKS[name](net), 8), tmp_path)
    permuted = tmp_path / "permuted.tflite"
    spc("prune", "--nm", "2:4", "--permute-only", path, "-o", permuted)
    assert permuted.read_bytes() != path.read_bytes()
    inputs = random_inputs(path)
    assert (reference(permuted, inputs)["output0"] == reference(path, inputs)["output0"]).all()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_compiled_model_is_the_saved_one(tmp_path, name):
    path, saved, folder = write(name, tmp_path), tmp_path / "saved.tflite", tmp_path / "build"
    spc("compile", "--whole-model", "--target=rvv", "--nm=2:4", path, "--save-weights", saved, "-o", folder)
    assert_only_weights_differ(path, saved)
    assert_same_as_litert(saved, tmp_path, runs=folder)
    spc("verify", folder, saved)


def test_the_ends_keep_their_names_layout_order_and_levels(tmp_path):
    def recipe(net):
        x, y = net.input(1, 5, 4, 3, levels=(0.5, 7)), net.input(1, 8)
        return [net.add("TANH", y), net.conv(x, 8)]

    spc("compile", "--whole-model", "--target=c", write(recipe, tmp_path), "-o", tmp_path / "build")
    model = manifest(tmp_path / "build")["model"]
    ports = [(port["name"], port["shape"]) for port in model["inputs"] + model["outputs"]]
    assert ports == [("input0", [1, 5, 4, 3]), ("input1", [1, 8]), ("output0", [1, 8]), ("output1", [1, 5, 4, 8])]
    levels = [(port["scale"], port["zero_point"]) for port in (model["inputs"][0], model["outputs"][0])]
    assert levels == [(0.5, 7), (1 / 128, 0)]


def test_a_free_batch_takes_a_size(tmp_path):
    def recipe(net):
        y = NETWORKS["separable"](net)
        net.inputs[0].has_free_batch = True
        return y

    path, folder = write(recipe, tmp_path), tmp_path / "build"
    spc("compile", "--whole-model", "--target=rvv", "--shape=input0=3x25x10x1", path, "-o", folder)
    assert_same_as_litert(path, tmp_path, dict(np.load(write_samples(path, 3))), runs=folder)


def test_single_layers_compile_and_convert(tmp_path):
    spc("compile", "--target=rvv", "--nm=2:4", KEYWORDS, "--save-weights", tmp_path / "s.tflite", "-o", tmp_path / "b")
    spc("verify", tmp_path / "b", tmp_path / "s.tflite")
    path = write("conv", tmp_path, int8=False)
    spc("convert", path, "-o", tmp_path / "w.npy")
    (filters,) = (weights for weights in constants(path).values() if weights.ndim == 4)
    assert (np.load(tmp_path / "w.npy") == filters.reshape(len(filters), -1)).all()


def test_pipes_compression_folders_and_depfiles(tmp_path):
    pruned = tmp_path / "pruned.tflite"
    spc("prune", "--nm=2:4", KEYWORDS, "-o", pruned, "--depfile", tmp_path / "pruned.d")
    assert str(KEYWORDS) in (tmp_path / "pruned.d").read_text()
    assert spc("prune", "--nm=2:4", input=gzip.compress(KEYWORDS.read_bytes())).stdout == pruned.read_bytes()
    spc("inspect", "--require=2:4", tmp_path)


def test_the_fixture_has_litert_s_output():
    outputs = reference(KEYWORDS, {"input0": np.load(FIXTURES / "keywords-input.npy")})
    assert (outputs["output0"] == np.load(FIXTURES / "keywords-output.npy")).all()


def test_layers_are_named_after_their_products(tmp_path):
    def rename(_, graph):
        first, second = graph.operators[:2]
        graph.tensors[first.inputs[1]].name = "net/bn/mul;net/stem/convolution;net/bn/Rsqrt"
        graph.tensors[second.outputs[0]].name = "net/relu/Relu6;net/block/depthwise;net/other/Conv2D"

    layers = report("inspect", edited("separable", tmp_path, rename))["layers"]
    assert [layer["name"] for layer in layers[:2]] == ["net_stem_convolution", "net_block_depthwise"]


def test_a_float_model_is_quantised_to_onnx(tmp_path):
    path = write("residual", tmp_path, int8=False)
    options = ["--calibration", write_samples(path), path]
    assert "its result is .onnx" in refusal("quantize", *options, "-o", tmp_path / "int8.tflite")
    whole = ["compile", "--whole-model", "--target=rvv", "--quantize=i8", *options, "-o", tmp_path / "build"]
    assert "its result is .onnx" in refusal(*whole, "--save-weights", tmp_path / "int8.tflite")
    spc(*whole, "--save-weights", tmp_path / "int8.onnx")
    spc("verify", tmp_path / "build", tmp_path / "int8.onnx")
    inputs = {"input0": np.load(options[1])["input0"][:1]}
    expected = reference(path, inputs)["output0"]
    (rounded,) = session(tmp_path / "int8.onnx").run(None, inputs)
    assert 0 < np.linalg.norm(rounded - expected) < 0.05 * np.linalg.norm(expected)


def test_what_cannot_become_tflite_is_refused(tmp_path):
    assert "only as a copy" in refusal("convert", FIXTURES / "model.onnx", "-o", tmp_path / "model.tflite")
    assert "needs a graph" in refusal("convert", KEYWORDS, "--layer=@2", "-o", tmp_path / "model.tflite")
    assert list(tmp_path.iterdir()) == []


def test_a_graph_is_not_translated_to_onnx(tmp_path):
    assert "only when it quantises" in refusal("convert", KEYWORDS, "-o", tmp_path / "model.onnx")
    assert list(tmp_path.iterdir()) == []


def test_layers_that_share_a_buffer_are_pruned_alike(tmp_path):
    def recipe(net):
        return net.dense(net.dense(net.input(1, 16), 16), 16, bias=False)

    def share(_, graph):
        first, second = (graph.tensors[operator.inputs[1]] for operator in graph.operators)
        second.buffer, second.quantization = first.buffer, first.quantization

    path = edited(recipe, tmp_path, share)
    spc("prune", "--nm=2:4", path, "-o", path)
    spc("inspect", "--require=2:4", path)
    assert_same_as_litert(path, tmp_path)


@pytest.mark.parametrize("where", ["another shape", "another subgraph"])
def test_a_buffer_with_another_meaning_is_left_alone(tmp_path, where):
    def share(model, graph):
        weights = graph.tensors[graph.operators[0].inputs[1]]
        twin = schema.TensorT(shape=[int(np.prod(weights.shape))], type=weights.type, buffer=weights.buffer)
        if where == "another shape":
            graph.tensors.append(twin)
        else:
            model.subgraphs.append(schema.SubGraphT(tensors=[twin]))

    path = edited("autoencoder", tmp_path, share)
    done = spc("prune", "--nm=2:4", path, "-o", tmp_path / "pruned.tflite")
    assert b"shared with a tensor of another type, shape or subgraph" in done.stdout + done.stderr
    before, after = (list(constants(model).values()) for model in (path, tmp_path / "pruned.tflite"))
    assert (before[0] == after[0]).all() and (before[2] != after[2]).any()


def test_weights_may_follow_the_flatbuffer(tmp_path):
    """A model of over 2 GB has them so."""
    model, start = unpack(build("dense")), 4096
    weights = max(model.buffers[1:], key=lambda buffer: len(buffer.data))
    data, weights.data, weights.offset, weights.size = weights.data.tobytes(), None, start, len(weights.data)
    path = tmp_path / "model.tflite"
    path.write_bytes(pack(model).ljust(start, b"\0") + data)
    spc("prune", "--nm=2:5", path, "-o", path)
    assert path.read_bytes()[start:] == prune_nm(np.frombuffer(data, np.int8), 2, 5).tobytes()
    assert_same_as_litert(path, tmp_path)


def recode(code, name=None):
    def edit(model, graph):
        model.operatorCodes.append(schema.OperatorCodeT(builtinCode=code, customCode=name))
        graph.operators[-1].opcodeIndex = len(model.operatorCodes) - 1

    return edit


def change(position, **fields):
    """Sets fields of one of the last operator's inputs, or of its output if `position` is None."""

    def edit(_, graph):
        last = graph.operators[-1]
        vars(graph.tensors[last.outputs[0] if position is None else last.inputs[position]]).update(fields)

    return edit


UNSUPPORTED = {
    "tflite.SVDF `output0`": recode(schema.BuiltinOperator.SVDF),
    "tflite.CUSTOM `Conv`": recode(schema.BuiltinOperator.CUSTOM, "Conv"),
    "tflite.BUILTIN 900": recode(900),
    "tflite.DIV (on quantised tensors)": recode(schema.BuiltinOperator.DIV),
    "FULLY_CONNECTED (on 16-bit activations)": change(None, type=TYPES["i2"]),
    "FULLY_CONNECTED (on 4-bit elements)": change(1, type=schema.TensorType.INT4),
    "is stored without its zeros": change(1, sparsity=schema.SparsityParametersT()),
    "is a variable": change(2, isVariable=True, buffer=0),
    "found i8 without a scale": change(None, quantization=None),
}


@pytest.mark.parametrize("message", UNSUPPORTED)
def test_what_spc_cannot_compute_is_named_and_the_rest_is_pruned(tmp_path, message):
    path = edited("autoencoder", tmp_path, UNSUPPORTED[message])
    assert message in refusal("compile", "--whole-model", "--target=c", path, "-o", tmp_path / "build")
    assert len(report("prune", "--nm=2:4", path, "-o", tmp_path / "pruned.tflite")["layers"]) == 3
    assert_only_weights_differ(path, tmp_path / "pruned.tflite")


def test_a_quantised_layer_whose_weights_are_computed_is_refused(tmp_path):
    path = write(lambda net: net.add("FULLY_CONNECTED", net.input(2, 8), net.input(4, 8), activation=None), tmp_path)
    assert "weights are computed" in refusal("compile", "--whole-model", "--target=c", path, "-o", tmp_path / "build")


def overlap(model, _):
    model.buffers[1].offset, model.buffers[1].size = 8, len(model.buffers[1].data)


DAMAGED = {
    "found version 2 of TFLite's schema": lambda model, _: setattr(model, "version", 2),
    "the file has no graph": lambda model, _: model.subgraphs.clear(),
    "found the tensor 99, but there are": lambda _, graph: setattr(graph, "outputs", [99]),
    "found the operator code 0, but there are 0": lambda model, _: model.operatorCodes.clear(),
    "found the buffer 99": change(1, buffer=99),
    "bytes of data, expected 2640": change(1, shape=[80, 33]),
    "has a negative length": change(None, shape=[-1, 80]),
    "found 65 axes": change(None, shape=[1] * 65),
    "is read before anything gives it a value": lambda _, graph: graph.operators.reverse(),
    "is given a value twice": lambda _, graph: graph.operators.append(graph.operators[0]),
    "overlap": overlap,
}


@pytest.mark.parametrize("message", DAMAGED)
def test_a_damaged_file_is_refused(tmp_path, message):
    assert message in refusal("inspect", edited("autoencoder", tmp_path, DAMAGED[message]))


def test_a_file_that_is_cut_short_is_refused():
    whole = KEYWORDS.read_bytes()
    for length in (8, 100, len(whole) // 2, len(whole) - 20):
        assert "cut short" in refusal("inspect", input=whole[:length])


def test_tensors_that_all_have_one_long_name_do_not_fill_memory():
    class SharedName(schema.TensorT):
        offset = None

        def Pack(self, builder):
            self.offset = self.offset or super().Pack(builder)
            return self.offset

    model = unpack(build("dense"))
    model.subgraphs[0].tensors += [SharedName(name="x" * 100_000)] * 10_000
    assert "expands more than 100 times" in refusal("inspect", input=pack(model))


def test_changed_bytes_cause_no_crash(tmp_path):
    net = Builder()
    whole = net.finish(net.softmax(net.dense(net.flatten(net.depthwise(net.conv(net.input(1, 3, 3, 4), 8, 1))), 2)))
    np.savez(tmp_path / "x.npz", **random_inputs(whole))
    statuses = set()
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[net.random.integers(len(whole))] = net.random.choice([0, 1, 4, 127, 255])
        (tmp_path / "model.tflite").write_bytes(damaged)
        command = [SPC, "run", "model.tflite", "--input=x.npz", "-o", "y.npz"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
        assert b"internal error" not in done.stderr
        statuses.add(done.returncode)
    assert statuses == {0, 2}
