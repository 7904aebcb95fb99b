"""ONNX: the products besides MatMul, Gemm and Conv, and the weights that a graph computes.

ONNX Runtime says what each model's weights are: it runs the model on the identity.
"""

import ml_dtypes
import numpy as np
import onnx
import onnxruntime
import pytest
from calibration import Trial, correlated
from harness import prune_nm, random_weights, refusal, report, spc
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx_models import (
    arrays,
    assert_pruned,
    evaluate,
    integers,
    matrices,
    model,
    node,
    prune_quantised,
    save,
    typed_tensor,
    without_elements,
)
from onnxruntime import quantization

K, M = 32, 12
W, BIAS, EYE = random_weights(K, M), random_weights(M), np.eye(K, dtype=np.float32)
MASK = np.abs(random_weights(K, M, seed=1)) > 0.3
LEVELS, POINTS, SCALES = integers(np.int8, K, M), integers(np.int8, M) // 8, np.abs(BIAS) / 50
HALF = np.float32(0.5)


def contrib(op, inputs, outputs="y", **attributes):
    return node(op, inputs, outputs, domain="com.microsoft", **attributes)


def with_contrib(proto):
    proto.opset_import.append(helper.make_opsetid("com.microsoft", 1))
    return proto


def through(*nodes, **tensors):
    return model([*nodes, node("MatMul", "x w")], tensors)


def direct(*nodes, **tensors):
    return with_contrib(model(list(nodes), tensors))


def sparse_initializer(indices):
    proto = through()
    parts = numpy_helper.from_array(W[MASK], "w"), numpy_helper.from_array(indices, "i")
    proto.graph.sparse_initializer.append(helper.make_sparse_tensor(*parts, W.shape))
    return proto


def in_function():
    body = [node("Transpose", "b", "t"), node("MatMul", "a t", "c")]
    proto = model([node("Linear", "x w", domain="local")], {"w": W.T})
    proto.functions.append(helper.make_function("local", "Linear", ["a", "b"], ["c"], body, proto.opset_import))
    proto.opset_import.append(helper.make_opsetid("local", 1))
    return proto


def blocks(bits, zero_points, cols=K):
    count = -(-cols // 16)
    tensors = {"q": integers(np.uint8, M, count, 2 * bits), "s": np.abs(random_weights(M * count)), "b": BIAS}
    tensors |= {"z": zero_points} if zero_points is not None else {}
    inputs = f"x q s {'z' * (zero_points is not None)}  b"
    return direct(contrib("MatMulNBits", inputs, K=cols, N=M, bits=bits, block_size=16), **tensors)


INT4, UINT4, FP8 = (LEVELS // 16).astype(ml_dtypes.int4), ml_dtypes.uint4, ml_dtypes.float8_e4m3fn
DEQUANTISE = node("DequantizeLinear", "q s z", "w")
FAKE_QUANTISE = node("QuantizeLinear", "a s z", "q"), DEQUANTISE
# Ones and zeros quantise exactly.
QUANTISE_X = node("DynamicQuantizeLinear", "x", "xq xs xz")
# Each is y = x W + bias.
LINEAR = {
    "a function": in_function(),
    "CastLike": through(node("CastLike", "a x", "w"), a=W.astype(np.float16)),
    "a mask": through(node("Mul", "a m", "w"), a=W, m=MASK.astype("f4")),
    "a mask of bools, first": through(node("Cast", "m", "f", to=1), node("Mul", "f a", "w"), a=W, m=MASK),
    "a factor for each input": through(node("Mul", "s a", "w"), a=W, s=random_weights(K, 1)),
    "a divisor": through(node("Div", "a s", "w"), a=W, s=BIAS),
    "Where": through(node("Where", "m a z", "w"), a=W, m=MASK, z=np.float32(0)),
    "Where not": through(node("Where", "m z a", "w"), a=W, m=~MASK, z=np.zeros(M, "f4")),
    **{op: through(node(op, "a", "w"), a=3 * W) for op in ("Neg", "Abs", "Relu", "Tanh", "Sign", "Round")},
    "Clip": through(node("Clip", "a low high", "w"), a=W, low=-HALF, high=2 * HALF),
    "one of a stack": through(node("Gather", "a i", "w", axis=1), a=random_weights(K, 3, M), i=np.int64(-2)),
    "levels by hand": through(
        node("Cast", "q", "f", to=1), node("Sub", "f z", "d"), node("Mul", "d s", "w"),
        q=LEVELS, z=POINTS.astype("f4"), s=SCALES,
    ),
    "sparse by offset": sparse_initializer(np.flatnonzero(MASK)),
    "sparse by place": sparse_initializer(np.argwhere(MASK)),
    "int4": through(DEQUANTISE, q=INT4, s=SCALES, z=(POINTS // 4).astype(INT4.dtype)),
    "int4 in int32_data": through(node("DequantizeLinear", "q s", "w"), q=typed_tensor("q", INT4), s=HALF),
    "uint4 in blocks": through(
        node("DequantizeLinear", "q s z", "w", axis=0, block_size=16),
        q=(LEVELS // 16 + 8).astype(UINT4), s=np.abs(W[:2]), z=(LEVELS[:2] % 16).astype(UINT4),
    ),
    "quantised to int4": through(*FAKE_QUANTISE, a=W, s=HALF / 4, z=np.array(1, INT4.dtype)),
    "FP8": through(node("DequantizeLinear", "q s", "w"), q=(50 * W).astype(FP8), s=SCALES),
    "quantised to FP8": through(*FAKE_QUANTISE, a=W, s=HALF / 256, z=np.array(0, FP8)),
    "Einsum": direct(node("Einsum", "x w", "p", equation="nk,km->nm"), node("Add", "p b"), w=W, b=BIAS),
    "FusedMatMul": direct(contrib("FusedMatMul", "x w", alpha=0.5, transB=1), w=W.T),
    "FusedGemm": direct(
        contrib("FusedGemm", "x w b", alpha=2.0, beta=0.5, activation="LeakyRelu", activation_alpha=1.0), w=W, b=BIAS
    ),
    "DynamicQuantizeMatMul": direct(
        contrib("DynamicQuantizeMatMul", "x q s z b"), q=LEVELS // 2, s=SCALES, z=POINTS, b=BIAS
    ),
    "MatMulIntegerToFloat": direct(
        QUANTISE_X, contrib("MatMulIntegerToFloat", "xq q xs s xz z b"), q=LEVELS // 2, s=SCALES, z=POINTS, b=BIAS
    ),
    "QGemm": direct(
        node("QuantizeLinear", "x xs xz", "xq"), contrib("QGemm", "xq xs xz q s z b", transB=1, alpha=2.0),
        xs=HALF, xz=np.uint8(3), q=LEVELS.T, s=SCALES, z=POINTS, b=LEVELS[0].astype("i4"),
    ),
    "MatMulNBits": blocks(4, None),
    "MatMulNBits with zero points and padding": blocks(4, integers(np.uint8, M, 2), cols=40),
    "MatMulNBits of 8": blocks(8, integers(np.uint8, M, 2)),
    "MatMulNBits with real zero points": blocks(4, np.float32(integers(np.uint8, 2 * M) % 16)),
}  # fmt: skip


def behaviour(path, cols):
    """W and the bias."""
    y = evaluate(path, x=np.eye(cols + 1, cols, dtype=np.float32))
    return (y[:-1] - y[-1]).T, y[-1]


@pytest.mark.parametrize("case", LINEAR)
def test_the_layer_is_what_onnx_runtime_multiplies_by(tmp_path, case):
    source, pruned = save(tmp_path, LINEAR[case]), tmp_path / "pruned.onnx"
    (found,) = matrices(source, tmp_path).values()
    weights, bias = behaviour(source, found.shape[1])
    np.testing.assert_allclose(found, weights, rtol=1e-5, atol=1e-5)

    summary = report("prune", "--nm=2:4", source, "-o", pruned)
    assert summary["warnings"] == []
    np.testing.assert_allclose(behaviour(pruned, found.shape[1])[0], prune_nm(found, 2, 4), rtol=1e-5, atol=1e-5)
    before, after = arrays(LINEAR[case]), arrays(onnx.load(pruned))
    assert sum(before[name].tobytes() != after[name].tobytes() for name in before) == bool(before)
    assert without_elements(onnx.load(pruned)) == without_elements(LINEAR[case])
    assert spc("prune", "--nm=2:4", pruned).stdout == pruned.read_bytes()

    spc("pack", "--format=csr", source, "-o", tmp_path / "built")
    stored = [np.fromfile(blob, "f4") for blob in tmp_path.glob("built/*.bias.bin")]
    np.testing.assert_allclose(stored or [np.zeros(M)], [bias], rtol=1e-5)


@pytest.mark.parametrize("case", ["a mask", "a divisor", "levels by hand", "sparse by place", "Einsum", "Tanh"])
def test_calibration_refits_computed_weights(tmp_path, case):
    trial = Trial(tmp_path, LINEAR[case], {"x": correlated(256, K)}, {"x": correlated(64, K, seed=1)})
    assert trial.prune("--nm=2:4", "--permute") < trial.prune("--nm=2:4", "--method=magnitude")


@pytest.mark.parametrize(
    ("equation", "x", "shape", "as_matrices"),
    [
        ("abc,cd->abd", (2, 3, 16), (16, 12), lambda w: w.T),
        ("...c, dc", (2, 3, 16), (12, 16), lambda w: w),
        ("nchw,oc->nohw", (2, 16, 3, 3), (12, 16), lambda w: w),
        ("btd,hdk->bthk", (2, 3, 16), (3, 16, 4), lambda w: w.transpose(0, 2, 1).reshape(12, 16)),
        ("bhk,hkd->bd", (2, 3, 6), (3, 6, 12), lambda w: w.reshape(18, 12).T),
        ("bhk,hdk->bd", (2, 3, 6), (3, 12, 6), lambda w: w.transpose(1, 0, 2).reshape(12, 18)),
        ("etk,ekm->etm", (3, 2, 16), (3, 16, 12), lambda w: w.transpose(0, 2, 1)),
        ("...tk,...km->...tm", (3, 2, 16), (3, 16, 12), lambda w: w.transpose(0, 2, 1)),
    ],
)
@pytest.mark.parametrize("is_first", [False, True])
def test_einsum_groups_run_along_the_summed_axes(tmp_path, equation, x, shape, as_matrices, is_first):
    weights, x = random_weights(*shape), random_weights(*x)
    y = np.einsum(equation, x, weights)
    terms, arrow, result = equation.partition("->")
    equation = ",".join(terms.split(",")[:: -1 if is_first else 1]) + arrow + result
    proto = model([node("Einsum", "w x" if is_first else "x w", equation=equation)], {"w": weights}, {"x": x}, {"y": y})
    found = np.stack(list(matrices(save(tmp_path, proto), tmp_path).values()))
    np.testing.assert_array_equal(found, as_matrices(weights).reshape(found.shape))
    spc("prune", "--nm=2:4", tmp_path / "model.onnx", "-o", tmp_path / "pruned.onnx")
    pruned = arrays(onnx.load(tmp_path / "pruned.onnx"))["w"]
    np.testing.assert_array_equal(as_matrices(pruned), prune_nm(as_matrices(weights), 2, 4))


@pytest.mark.parametrize("flags", [{"transBatchB": 1}, {"transBatchB": 1, "transB": 1}])
def test_a_fused_matmul_may_have_its_batch_in_the_middle(tmp_path, flags):
    x = np.tile(np.eye(12, dtype="f4"), (3, 1, 1))
    proto = with_contrib(model([contrib("FusedMatMul", "x w", **flags)], {"w": random_weights(12, 3, 12)}, {"x": x}))
    found = list(matrices(save(tmp_path, proto), tmp_path).values())
    np.testing.assert_array_equal(found, evaluate(proto, x=x).swapaxes(1, 2))


@pytest.mark.parametrize(("shape", "group"), [((16, 8, 2, 2), 1), ((12, 8, 3), 2)])
def test_a_transposed_conv_is_grouped_along_its_inputs(tmp_path, shape, group):
    weights, kernel = random_weights(*shape), shape[2:]
    x = np.eye(shape[0], dtype="f4").reshape(shape[0], shape[0], *[1] * len(kernel))
    proto = model([node("ConvTranspose", "x w", group=group, strides=[2] * len(kernel))], {"w": weights}, {"x": x})
    expected = np.concatenate([prune_nm(part, 2, 4, axis=0) for part in np.split(weights, group)])
    assert_pruned(tmp_path, proto, {"w": expected})
    responses = evaluate(proto, x=x).reshape(group, shape[0] // group, group, -1)
    found = list(matrices(tmp_path / "model.onnx", tmp_path).values())
    np.testing.assert_array_equal(found, [responses[each, :, each].T for each in range(group)])

    fitted, measured = (correlated(n * 9, shape[0], seed=n).reshape(n, 9, -1).swapaxes(1, 2) for n in (32, 8))
    images = [{"x": each.reshape(len(each), shape[0], *[(9,), (3, 3)][len(kernel) - 1])} for each in (fitted, measured)]
    trial = Trial(tmp_path, proto, *images)
    assert trial.prune("--nm=2:4") < trial.prune("--nm=2:4", "--method=magnitude")


FILTERS, QKV = random_weights(8, 8, 3, 3), random_weights(16, 48)
CHANNELS_LAST = np.moveaxis(FILTERS, 1, -1)
GATES = {"w": integers(np.int8, 2, 16, 32), "r": integers(np.int8, 2, 8, 32), "z": integers(np.int8, 2, 32) // 8}


@pytest.mark.parametrize(
    ("product", "tensors", "expected"),
    [
        (contrib("FusedConv", "x w", activation="Relu"), {"w": FILTERS}, {"w": prune_nm(FILTERS, 2, 4, 1)}),
        (contrib("NhwcConv", "x w"), {"w": CHANNELS_LAST}, {"w": prune_nm(CHANNELS_LAST, 2, 4)}),
        (contrib("Attention", "x w b", num_heads=2), {"w": QKV, "b": QKV[0]}, {"w": prune_nm(QKV, 2, 4, 0)}),
        (
            contrib("QAttention", "x q b h s  xz z", num_heads=2),
            {"q": LEVELS, "b": BIAS, "h": HALF, "s": SCALES, "xz": np.uint8(0), "z": POINTS},
            {"q": prune_quantised(LEVELS, SCALES, POINTS, 0)},
        ),
        (
            contrib("DynamicQuantizeLSTM", "x w r      s z s z", hidden_size=8, direction="bidirectional"),
            GATES | {"s": np.abs(random_weights(2, 32))},
            {name: prune_quantised(GATES[name], 1, GATES["z"][:, None], 1) for name in "wr"},
        ),
    ],
    ids=lambda each: getattr(each, "op_type", ""),
)
def test_the_weights_inside_a_fused_operator_are_pruned(tmp_path, product, tensors, expected):
    assert assert_pruned(tmp_path, direct(product, **tensors), expected)["warnings"] == []


IMAGES = random_weights(4, 8, 5, 5)


def small_network():
    tensors = {"f": FILTERS / 8, "c": FILTERS[0, :, 0, 0], "g": random_weights(32, 72) / 8, "d": W[:, 0]}
    tensors |= {"u": random_weights(32, 32) / 6, "e": W[:, 1], "v": W / 6, "h": HALF}
    nodes = [node("Conv", "x f c", "a"), node("Relu", "a", "b"), node("Flatten", "b", "i")]
    nodes += [node("Gemm", "i g d", "j", transB=1), node("Relu", "j", "k"), node("MatMul", "k u", "l")]
    nodes += [node("Add", "l e", "m"), node("Tanh", "m", "n"), node("MatMul", "n v", "o"), node("Mul", "o h")]
    proto = model(nodes, tensors, {"x": IMAGES}, {"y": W})
    proto.graph.input[0].CopyFrom(helper.make_tensor_value_info("x", TensorProto.FLOAT, IMAGES.shape))
    return proto


class Images(quantization.CalibrationDataReader):
    def __init__(self):
        self.batches = iter([{"x": IMAGES}])

    def get_next(self):
        return next(self.batches, None)


def statically(form):
    return lambda source, to: quantization.quantize_static(source, to, Images(), form, per_channel=True)


def optimise(source, level):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = getattr(onnxruntime.GraphOptimizationLevel, f"ORT_ENABLE_{level}")
    options.optimized_model_filepath, options.log_severity_level = str(source.with_name("optimised.onnx")), 3
    onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])
    return source.with_name("optimised.onnx")


@pytest.mark.parametrize(
    "quantise",
    [
        lambda source, to: to.write_bytes(source.read_bytes()),
        quantization.quantize_dynamic,
        statically(quantization.QuantFormat.QOperator),
        statically(quantization.QuantFormat.QDQ),
    ],
    ids=["float", "dynamic", "QOperator", "QDQ"],
)
def test_what_onnx_runtime_quantises_and_optimises_keeps_its_layers(tmp_path, quantise):
    quantise(save(tmp_path, small_network()), plain := tmp_path / "plain.onnx")
    fused = optimise(plain, "EXTENDED")
    assert any(each.domain == "com.microsoft" for each in onnx.load(fused).graph.node)
    results = []
    for source in (plain, fused):
        summary = report("prune", "--nm=2:4", source, "-o", tmp_path / "pruned.onnx")
        assert ([layer["pattern"] for layer in summary["layers"]], summary["warnings"]) == (["2:4"] * 4, [])
        assert without_elements(onnx.load(tmp_path / "pruned.onnx")) == without_elements(onnx.load(source))
        results.append(evaluate(tmp_path / "pruned.onnx", x=IMAGES))
    loss = np.linalg.norm(results[0] - evaluate(plain, x=IMAGES))
    assert np.linalg.norm(results[0] - results[1]) < loss / 4


OUT_OF_REACH = {
    "a sum": through(node("Add", "a b", "w"), a=W, b=W),
    "a norm": through(node("ReduceL2", "a", "n"), node("Div", "a n", "w"), a=W),
    "an infinite factor": through(node("Div", "a z", "w"), a=W, z=np.float32(0)),
    "a clamp that loses zero": through(node("Clip", "a low", "w"), a=W, low=HALF),
    "FP4": through(node("DequantizeLinear", "q s", "w"), q=W.astype(ml_dtypes.float4_e2m1fn), s=HALF),
    "three terms": direct(node("Einsum", "x x w", equation="ak,bk,km->abm"), w=W),
    "another library's product": direct(node("Dense", "x w", domain="org.example"), w=W),
    "MatMulBnb4": direct(contrib("MatMulBnb4", "x q s"), q=LEVELS.view("u1"), s=SCALES),
    "blocked channels": direct(node("Conv", "x w", domain="com.microsoft.nchwc"), w=FILTERS),
    "falling indices": sparse_initializer(np.flatnonzero(MASK)[::-1]),
}


@pytest.mark.parametrize("case", OUT_OF_REACH)
def test_a_product_that_is_out_of_reach_gets_a_warning(tmp_path, case):
    proto = onnx.ModelProto.FromString(OUT_OF_REACH[case].SerializeToString())
    assert "is skipped" in refusal("prune", "--nm=2:4", save(tmp_path, proto))
    proto.graph.node.extend([node("MatMul", "y last", "z"), node("Gather", "table x", "row")])
    proto.graph.initializer.extend([numpy_helper.from_array(prune_nm(W, 2, 4, 0), name) for name in ("last", "table")])
    summary = report("inspect", "--require=2:4", save(tmp_path, proto), status=1)
    assert "cannot be checked" in summary["violation"]
    sizes = {each["source"]: np.prod(each["shape"]) for each in summary["skipped"]}
    total = sum(sizes.values()) + W.size
    assert summary["skipped_share"] == pytest.approx(1 - W.size / total)
    (warning,) = summary["warnings"]
    assert f"{1 - 2 * W.size / total:.1%} of the weights belong to products that spc neither prunes" in warning


def test_the_usual_layers_keep_their_index_and_name(tmp_path):
    nodes = [node("Einsum", "x a", "p", equation="nk,km", name="fc"), node("Neg", "b", "w"), node("MatMul", "x w", "q")]
    nodes.append(node("MatMul", "x c", name="fc"))
    layers = report("inspect", save(tmp_path, model(nodes, dict.fromkeys("abc", W))))["layers"]
    assert [layer["name"] for layer in layers] == ["fc", "fc_2", "b"]
    assert report("inspect", tmp_path / "model.onnx", "--layer=c")["layers"][0]["index"] == 0


@pytest.mark.parametrize("dtype", [ml_dtypes.int4, ml_dtypes.float4_e2m1fn, ml_dtypes.int2, FP8, np.complex64])
def test_the_length_of_external_data_follows_from_its_type_and_shape(tmp_path, dtype):
    odd = np.sign(W[:3, :7]).astype(dtype)
    proto = through(odd=odd, w=W)
    onnx.save(proto, tmp_path / "in.onnx", save_as_external_data=True, location="in.bin", size_threshold=0)
    for tensor in proto.graph.initializer:
        tensor.external_data.remove(next(entry for entry in tensor.external_data if entry.key == "length"))
    spc("prune", "--nm=2:4", save(tmp_path, proto), "-o", tmp_path / "pruned.onnx")
    pruned = onnx.load(tmp_path / "pruned.onnx")
    assert pruned.graph.initializer[0].raw_data == numpy_helper.from_array(odd).raw_data
    np.testing.assert_array_equal(ReferenceEvaluator(pruned).run(None, {"x": EYE})[0], prune_nm(W, 2, 4, 0))
