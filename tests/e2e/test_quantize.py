"""`spc quantize` and `--quantize`: the model that they write, its reported error, and its compiled code."""

import networks
import numpy as np
import onnx
import pytest
from calibration import Trial, correlated, images, mlp, mlp_trial, output_error
from harness import refusal, report, spc
from onnx_models import arrays, save, session
from whole_model import assert_close_in_levels, programs, quantise

# A sum that is all but halfway may round either way in the two runtimes.
ROUNDING_TOLERANCE = 0.05


def cnn_trial(folder):
    proto, _ = networks.cnn(batch=16)
    del proto.graph.value_info[:]
    for port in (*proto.graph.input, *proto.graph.output):
        port.type.tensor_type.shape.dim[0].dim_param = "batch"
    return Trial(folder, proto, {"image": images(64, 3, 19, 22)}, {"image": images(16, 3, 19, 22, seed=1)})


def levels(path):
    return [array for array in arrays(onnx.load(path)).values() if array.dtype == np.int8 and array.ndim > 1]


@pytest.mark.parametrize("make", [mlp_trial, cnn_trial])
def test_the_result_is_a_qdq_model_that_beats_onnx_runtimes(tmp_path, make):
    trial = make(tmp_path)
    found = report("quantize", trial.source, "-o", trial.output, *trial.samples)
    onnx.checker.check_model(trial.output, full_check=True)
    assert {"QuantizeLinear", "DequantizeLinear"} <= {node.op_type for node in onnx.load(trial.output).graph.node}
    ports = session(trial.output)
    assert {port.type for port in ports.get_inputs() + ports.get_outputs()} == {"tensor(float)"}

    error = output_error(trial.source, trial.output, trial.measured)
    assert found["accuracy"]["outputs"][0]["error"] == pytest.approx(error, rel=ROUNDING_TOLERANCE)
    quantise(trial.source, peers := tmp_path / "peers.onnx", "QDQ", [dict(np.load(tmp_path / "fit.npz"))])
    assert 0 < error < output_error(trial.source, peers, trial.measured)


def test_zeros_stay_zeros_and_each_output_has_a_scale(tmp_path):
    trial = mlp_trial(tmp_path)
    spc("prune", "--nm=2:4", trial.source, "-o", pruned := tmp_path / "float.onnx")
    spc("quantize", pruned, "-o", trial.output, *trial.samples)
    before = [array for array in arrays(onnx.load(pruned)).values() if array.ndim > 1]
    for weights, rounded in zip(before, levels(trial.output), strict=True):
        assert not rounded[weights == 0].any()
        # The levels are all used, as far as the sums of neighbours allow. Those must not overflow x86's 16 bits.
        pairs = np.abs(rounded.astype(int).reshape(-1, 2, rounded.shape[1]).sum(1)).max(0)
        assert (np.maximum(pairs, np.abs(rounded.astype(int)).max(0)) > 120).all() and pairs.max() <= 132
    spc("inspect", "--require=2:4", trial.output)


def test_pruning_and_rounding_together_report_their_whole_error(tmp_path):
    trial = mlp_trial(tmp_path)
    alone = trial.prune("--nm=2:4")
    assert alone < trial.prune("--nm=2:4", "--quantize=i8", tolerance=ROUNDING_TOLERANCE) < 1.1 * alone
    spc("inspect", "--require=2:4", trial.output)


def test_the_rounding_of_dtype_is_in_the_reported_error(tmp_path):
    trial = mlp_trial(tmp_path)
    options = ["pack", "--nm=4:4", "--method=magnitude", trial.source, "-o", tmp_path / "out", *trial.samples]
    errors = [report(*options, f"--dtype={dtype}")["accuracy"]["error"] for dtype in ("f32", "f16", "i8")]
    assert errors[0] == 0 and 0 < errors[1] < errors[2] < 0.1


def test_an_old_opset_is_raised(tmp_path):
    proto = mlp()
    proto.opset_import[0].version = 9
    trial = mlp_trial(tmp_path, proto)
    assert trial.prune("--nm=4:4", "--quantize=i8", tolerance=ROUNDING_TOLERANCE) < 0.1
    assert onnx.load(trial.output).opset_import[0].version >= 13


def test_one_command_takes_a_float_model_to_integer_code(tmp_path):
    source, saved = save(tmp_path, networks.cnn()[0]), tmp_path / "saved.onnx"
    np.savez(samples := tmp_path / "samples.npz", image=images(32, 3, 19, 22))
    options = ["--nm=2:4", "--quantize=i8", f"--calibration={samples}", f"--save-weights={saved}"]
    feeds = [{"image": image[None]} for image in images(3, 3, 19, 22, seed=1)]
    for name, program in programs(source, tmp_path, ["rv64-256", "c", "ime2"], *options).items():
        assert_close_in_levels(program, saved, feeds, most=0.05, place=name)
    spc("verify", tmp_path / "rvv", saved)


def test_a_layers_header_has_the_scales_of_its_activations(tmp_path):
    trial = mlp_trial(tmp_path)
    spc("quantize", trial.source, "-o", trial.output, *trial.samples)
    spc("compile", "--target=rvv", trial.output, "-o", tmp_path / "out")
    headers = "".join(header.read_text() for header in (tmp_path / "out").glob("*.h"))
    macros = [line.split() for line in headers.splitlines() if line.startswith("#define") and "_X_SCALE" in line]
    proto = onnx.load(trial.output)
    scales = [arrays(proto)[node.input[1]] for node in proto.graph.node if node.op_type == "QuantizeLinear"]
    assert sorted(np.float32(macro[2].rstrip("f")) for macro in macros) == sorted(scales)


def test_rounding_needs_samples_and_a_graph(tmp_path):
    trial = mlp_trial(tmp_path)
    assert "--calibration" in refusal("prune", "--nm=2:4", "--quantize=i8", trial.source, "-o", trial.output)
    np.save(tmp_path / "w.npy", correlated(8, 24))
    assert "ONNX" in refusal("quantize", tmp_path / "w.npy", "-o", trial.output, *trial.samples)
    assert not trial.output.exists()
