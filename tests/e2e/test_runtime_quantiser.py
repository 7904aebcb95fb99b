"""What ONNX Runtime's quantiser writes, in each of its forms, compiles as a whole model and agrees with it."""

import networks
import numpy as np
import onnx
import pytest
from harness import report, spc
from networks import VOCABULARY, Network
from onnx import helper
from onnx_models import save
from onnxruntime import quantization
from whole_model import Samples, assert_close_in_levels, difference, programs, runtime_outputs, with_unsigned_bytes

RUNTIME = "com.microsoft"
SAMPLES = 5


def branches(with_where=False):
    """It has every operator that the QOperator form replaces, or passes bytes through."""
    net = Network()
    x = net.input("x", net.normal(2, 4, 9, 10))

    def conv(x, channels, outputs):
        weights = net.normal(outputs, channels, 3, 3, deviation=(9 * channels) ** -0.5)
        return net.add("Conv", x, weights, net.normal(outputs, deviation=0.3), pads=[1] * 4)

    first = net.add("LeakyRelu", conv(x, 4, 8), alpha=0.2)
    gated = net.add("Mul", first, net.add("Sigmoid", conv(first, 8, 8)))
    joined = net.add("Concat", net.add("Add", gated, first), net.relu6(conv(x, 4, 4)), x, axis=1)
    net.add("Split", net.add("Pad", joined, np.int64([0, 0, 1, 0, 0, 0, 0, 2])), axis=1, outputs=["low", "high"])
    # A mean of nine levels is never halfway between two.
    window = {"kernel_shape": [3, 3], "strides": [2, 2], "pads": [1] * 4, "ceil_mode": with_where}
    means, peaks = net.add("AveragePool", "low", count_include_pad=1, **window), net.add("MaxPool", "high", **window)
    # With its default options, the quantiser fails on a Where between quantised tensors.
    chosen = net.add("Where", net.normal(8, 1, 1) > 0, means, peaks) if with_where else net.add("Add", means, peaks)
    larger = net.add("Resize", chosen, "", np.float32([1, 1, 2, 2]))
    features = net.add("Relu", conv(net.add("Transpose", larger, perm=[0, 1, 3, 2]), 8, 12))
    logits = net.add("Gemm", net.classifier(features, 12, 9), net.normal(9, 6), net.normal(6), alpha=0.5)
    return net.finish(means=means, logits=logits, shares=net.add("Softmax", logits))


def lstm_with_lengths():
    net = Network()
    x = net.input("x", net.normal(5, 1, 6))
    weights = [net.normal(1, 32, terms, deviation=terms**-0.5) for terms in (6, 8)]
    lengths = net.input("lengths", np.int32([3]))
    states = net.add("LSTM", x, *weights, "", lengths, "", "", net.normal(1, 24), hidden_size=8, direction="reverse")
    return net.finish(y=states)


def fused_encoder():
    """As ONNX Runtime's optimiser of transformers leaves BERT, with a layer that has a cache as GPT-2's do."""
    net, width = Network(), 16
    tokens = net.input("ids", net.random.integers(VOCABULARY, size=(2, 6), dtype=np.int32))
    types = net.input("types", np.int32(np.arange(6) >= [[4], [2]]))
    mask = net.input("mask", np.int32(np.arange(6) < [[6], [4]]))
    past = net.input("past", net.normal(2, 2, 2, 3, width // 2))

    def fused(operator, *inputs, **attributes):
        return net.add(operator, *inputs, domain=RUNTIME, **attributes)

    def attention(x, *others, **attributes):
        weights = net.normal(width, 3 * width, deviation=width**-0.5)
        return fused("Attention", x, weights, net.normal(3 * width), *others, num_heads=2, **attributes)

    tables = [net.normal(rows, width) for rows in (VOCABULARY, 8, 2)]
    x = fused("EmbedLayerNormalization", tokens, types, *tables, *net.normal(2, width), mask, outputs=["x", "lengths"])
    x = fused("SkipLayerNormalization", x, attention(x, "lengths"), *net.normal(3, width))
    x = fused("BiasGelu", attention(x, mask, scale=0.2), net.normal(width))
    x = attention(fused("FastGelu", x, net.normal(width)), "", past, unidirectional=1, outputs=["y", "present"])
    inputs = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)
        for name, array in net.feeds.items()
    ]
    outputs = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in ("y", "present")]
    opsets = [helper.make_opsetid("", networks.OPSET), helper.make_opsetid(RUNTIME, 1)]
    graph = helper.make_graph(net.nodes, "fused", inputs, outputs, net.constants)
    return helper.make_model(graph, opset_imports=opsets, ir_version=10), net.feeds


def samples_like(feeds):
    def sample(net):
        drawn = {name: net.normal(*x.shape) for name, x in feeds.items() if x.dtype == np.float32}
        return feeds | drawn | {name: net.random.permuted(feeds[name]) for name in feeds.keys() & {"ids"}}

    return [sample(Network(seed)) for seed in range(SAMPLES)]


def quantised(folder, network, form, **options):
    """Returns the model's file, and the samples that it was calibrated on."""
    proto, feeds = network()
    source, output, samples = save(folder, proto), folder / "quantised.onnx", samples_like(feeds)
    if options.pop("preprocess", False):
        quantization.quant_pre_process(source, source := folder / "prepared.onnx", skip_symbolic_shape=True)
    if form == "dynamic":
        quantization.quantize_dynamic(source, output, **options)
    else:
        quantization.quantize_static(source, output, Samples(samples), quantization.QuantFormat[form], **options)
    return output, samples


def operators(source):
    return {node.op_type for node in onnx.load(source).graph.node}


def check(folder, source, samples, machines):
    exact = with_unsigned_bytes(source)
    for name, program in programs(source, folder, machines).items():
        assert_close_in_levels(program, exact, samples, most=0.05, place=name)


@pytest.mark.parametrize("form", ["QDQ", "QOperator", "dynamic"])
@pytest.mark.parametrize("network", [branches, networks.cnn, networks.encoder, networks.lstm])
def test_the_default_options(tmp_path, network, form):
    source, samples = quantised(tmp_path, network, form, preprocess=network is networks.cnn)
    check(tmp_path, source, samples, ["rv64-256"])


def test_each_operator_of_the_qoperator_form_on_each_target(tmp_path):
    options = {"activation_type": quantization.QuantType.QUInt8, "per_channel": True}
    options["extra_options"] = {"ForceQuantizeNoInputCheck": True}
    source, samples = quantised(tmp_path, lambda: branches(with_where=True), "QOperator", **options)
    kinds = ["Add", "Mul", "Concat", "AveragePool", "GlobalAveragePool", "LeakyRelu", "Sigmoid", "Softmax", "Where"]
    assert {"QGemm", *(f"QLinear{kind}" for kind in kinds)} <= operators(source)
    check(tmp_path, source, samples, ["rv32", "c", "mse", "ime"])
    spc("verify", tmp_path / "rvv", source)


@pytest.mark.parametrize(("opset", "attributes"), [(12, {}), (12, {"axis": 1}), (13, {"axis": 1})])
def test_the_axes_of_a_quantised_softmax(tmp_path, opset, attributes):
    def network():
        net = Network()
        scores = net.linear(net.input("x", net.normal(2, 5, 7, deviation=3)), 7, 6)
        proto, feeds = net.finish(y=net.add("Softmax", scores, **attributes))
        proto.opset_import[0].version = opset
        return proto, feeds

    source, samples = quantised(tmp_path, network, "QOperator")
    assert "QLinearSoftmax" in operators(source)
    check(tmp_path, source, samples, ["rv64-256"])


@pytest.mark.parametrize(("network", "per_channel"), [(networks.lstm, True), (lstm_with_lengths, False)])
def test_a_dynamic_lstm(tmp_path, network, per_channel):
    source, samples = quantised(tmp_path, network, "dynamic", per_channel=per_channel)
    assert "DynamicQuantizeLSTM" in operators(source)
    check(tmp_path, source, samples, ["rv64-128", "ime2"])


def test_a_fused_transformer_before_and_after(tmp_path):
    options = {"extra_options": {"DefaultTensorType": onnx.TensorProto.FLOAT}}
    source, samples = quantised(tmp_path, fused_encoder, "dynamic", **options)
    assert {"QAttention", "QEmbedLayerNormalization"} <= operators(source)
    check(tmp_path, source, samples, ["rv64-256"])

    np.savez(tmp_path / "in.npz", **samples[0])
    spc("run", tmp_path / "model.onnx", "--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz")
    assert difference(dict(np.load(tmp_path / "out.npz")), runtime_outputs(tmp_path / "model.onnx", samples[0])) < 1e-4


def test_the_qoperator_form_is_pruned_with_samples(tmp_path):
    source, samples = quantised(tmp_path, branches, "QOperator")
    np.savez(fit := tmp_path / "fit.npz", x=np.concatenate([sample["x"] for sample in samples]))
    found = report("prune", "--nm=2:4", source, "--calibration", fit, "-o", pruned := tmp_path / "pruned.onnx")
    assert not any("magnitude" in warning for warning in found["warnings"])
    check(tmp_path, pruned, samples, ["rv64-256"])
