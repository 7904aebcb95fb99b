"""ONNX: which weights are found, and which way their groups run."""

import ml_dtypes
import numpy as np
import onnx
import pytest
from harness import prune_nm, random_weights, refusal, report, spc
from onnx import TensorProto, helper, numpy_helper
from onnx_models import (
    arrays,
    assert_pruned,
    evaluate,
    graph,
    matmul,
    matrices,
    model,
    node,
    reasons,
    save,
    typed_tensor,
)

W = random_weights(16, 12)
PRUNED = prune_nm(W, 2, 4, axis=0)


@pytest.mark.parametrize("shape", [(16, 12), (70, 37), (3, 9), (3, 18, 9), (2, 3, 10, 9)], ids=str)
@pytest.mark.parametrize(("inputs", "axis"), [("x w", -2), ("w x", -1)])
def test_matmul_groups_run_along_k_and_never_span_rows(tmp_path, shape, inputs, axis):
    weights = random_weights(*shape) if axis == -2 else random_weights(*shape).swapaxes(-1, -2)
    proto = model([node("MatMul", inputs)], {"w": weights})
    summary = assert_pruned(tmp_path, proto, {"w": prune_nm(weights, 2, 4, axis)})
    assert [(layer["cols"], layer["rows"]) for layer in summary["layers"]] == [shape[-2:]] * int(np.prod(shape[:-2]))


@pytest.mark.parametrize(
    ("inputs", "attributes", "axis"),
    [
        ("x w", {}, 0),
        ("x w", {"transB": 0}, 0),
        ("x w", {"transB": 1}, 1),
        ("x w", {"transA": 1}, 0),
        ("w x", {}, 1),
        ("w x", {"transA": 0, "transB": 1}, 1),
        ("w x", {"transA": 1}, 0),
    ],
)
def test_gemm_follows_the_value_of_its_flags_and_keeps_alpha_out_of_the_file(tmp_path, inputs, attributes, axis):
    proto = model([node("Gemm", inputs, alpha=0.3, **attributes)], {"w": W})
    assert_pruned(tmp_path, proto, {"w": prune_nm(W, 2, 4, axis)})


@pytest.mark.parametrize(
    ("shape", "group"),
    [((8, 8, 3, 3), 1), ((9, 6, 3, 2), 1), ((8, 7, 5), 1), ((16, 5, 2, 2), 2), ((8, 4, 2, 2, 2), 1)],
    ids=str,
)
def test_conv_groups_run_along_the_channels(tmp_path, shape, group):
    weights = random_weights(*shape)
    proto = model([node("Conv", "x w", group=group)], {"w": weights}, {"x": weights})
    assert len(assert_pruned(tmp_path, proto, {"w": prune_nm(weights, 2, 4, axis=1)})["layers"]) == group
    stacked = np.vstack(list(matrices(tmp_path / "model.onnx", tmp_path).values()))
    np.testing.assert_array_equal(stacked, np.moveaxis(weights, 1, -1).reshape(shape[0], -1))


@pytest.mark.parametrize(("op", "gates"), [("LSTM", 4), ("GRU", 3), ("RNN", 1)])
@pytest.mark.parametrize(("direction", "count"), [("forward", 1), ("bidirectional", 2)])
def test_recurrent_weights_group_along_their_last_axis(tmp_path, op, gates, direction, count):
    tensors = {name: random_weights(count, 9 * gates, size) for name, size in [("w", 14), ("r", 9)]}
    x = random_weights(3, 1, 14)
    nodes = [node(op, "x w r b", hidden_size=9, direction=direction)]
    proto = model(nodes, tensors | {"b": random_weights(count, 18 * gates)}, {"x": x}, {"y": x[None]})
    summary = assert_pruned(tmp_path, proto, {name: prune_nm(array, 2, 4) for name, array in tensors.items()})
    assert len(summary["layers"]) == 2 * count
    assert evaluate(tmp_path / "pruned.onnx", x=x).shape == (3, count, 1, 9)


def ints(*values):
    return np.array(values, np.int64)


# Each makes `w`, the right operand of a MatMul: its nodes, its tensors, and its opset if that is an old one.
DETOURS = {
    "Constant": ([node("Constant", "", "w", value=numpy_helper.from_array(W))], {}),
    "Identity": ([node("Identity", "a", "w")], {"a": W}),
    "widening Cast": ([node("Cast", "a", "w", to=TensorProto.FLOAT)], {"a": W.astype(np.float16)}),
    "narrowing Cast": ([node("Cast", "a", "w", to=TensorProto.FLOAT)], {"a": random_weights(16, 12) / np.float64(3)}),
    "Transpose": ([node("Transpose", "a", "w", perm=[1, 0])], {"a": W}),
    "Transpose that moves nothing": ([node("Transpose", "a", "w", perm=[0, 1])], {"a": W}),
    "Transpose without perm": ([node("Transpose", "a", "w")], {"a": random_weights(9, 10, 2)}),
    "Reshape": ([node("Reshape", "a s", "w")], {"a": random_weights(3, 6, 10), "s": ints(-1, 10)}),
    "Reshape of a vector": ([node("Reshape", "a s", "w")], {"a": W.ravel(), "s": ints(12, 16)}),
    "Reshape to a listed shape": (
        [node("Constant", "", "s", value_ints=[0, -1]), node("Reshape", "a s", "w")],
        {"a": random_weights(10, 3, 4)},
    ),
    "Reshape of a Transpose": (
        [node("Transpose", "a", "t", perm=[2, 0, 1]), node("Reshape", "t s", "w")],
        {"a": random_weights(3, 9, 6), "s": ints(18, 9)},
    ),
    "Flatten": ([node("Flatten", "a", "w", axis=-1)], {"a": random_weights(3, 6, 10)}),
    "Slice": ([node("Slice", "a s e", "w")], {"a": W, "s": ints(1, -10), "e": ints(15, 2**63 - 1)}),
    "Slice backwards": (
        [node("Slice", "a s e axes steps", "w")],
        {
            "a": random_weights(30, 9),
            "s": ints(-1, -2),
            "e": ints(-(2**63), 0),
            "axes": ints(1, 0),
            "steps": ints(-1, -3),
        },
    ),
    "Slice by attributes": ([node("Slice", "a", "w", starts=[3], ends=[14], axes=[0])], {"a": W}, 9),
    "Split": ([node("Split", "a s", "unused w")], {"a": W, "s": ints(3, 13)}),
    "Concat along K": ([node("Concat", "a b", "w", axis=0)], {"a": random_weights(6, 12), "b": W}),
    "Concat along M": ([node("Concat", "a b", "w", axis=-1)], {"a": random_weights(16, 5), "b": W}),
    "Concat of reordered parts": (
        [node("Split", "a s", "p q"), node("Concat", "q p", "w", axis=0)],
        {"a": W, "s": ints(3, 13)},
    ),
    "Unsqueeze": ([node("Unsqueeze", "a axes", "w")], {"a": W, "axes": ints(0)}),
    "Unsqueeze by attribute": ([node("Unsqueeze", "a", "w", axes=[0])], {"a": W}, 11),
    "Squeeze": ([node("Squeeze", "a axes", "w")], {"a": W[:, None], "axes": ints(-2)}),
}


@pytest.mark.parametrize("detour", DETOURS)
def test_weights_are_followed_to_their_true_k(tmp_path, detour):
    nodes, tensors, *opset = DETOURS[detour]
    inputs = {"x": W}
    source = save(tmp_path, model([*nodes, node("MatMul", "x w")], tensors, inputs, None, *opset))
    spc("prune", "--nm", "2:4", source, "-o", tmp_path / "pruned.onnx")

    def operand(path):
        proto = onnx.load(path)
        del proto.graph.node[-1], proto.graph.input[:], proto.graph.output[:]
        proto.graph.output.append(helper.make_tensor_value_info("w", TensorProto.FLOAT, None))
        return evaluate(proto)

    before, after = operand(source), operand(tmp_path / "pruned.onnx")
    np.testing.assert_array_equal(after, prune_nm(before, 2, 4, axis=-2))
    seen = np.stack(list(matrices(source, tmp_path).values()))
    np.testing.assert_array_equal(seen, before.swapaxes(-1, -2).reshape(seen.shape))
    old, new = arrays(onnx.load(source)), arrays(onnx.load(tmp_path / "pruned.onnx"))
    assert sum((old[name] != new[name]).sum() for name in old) == (before != after).sum()


@pytest.mark.parametrize("op", ["If", "Loop", "Scan"])
@pytest.mark.parametrize("home", ["outside", "inside"])
def test_weights_are_found_in_subgraphs(tmp_path, op, home):
    square, yes, trips = random_weights(12, 12), np.array(True), np.array(2)
    inner, outer = ({"w": square}, {}) if home == "inside" else ({}, {"w": square})
    if op == "If":
        then = graph([node("MatMul", "x w", "t")], inner, {}, {"t": square})
        otherwise = graph([node("Identity", "x", "e")], {}, {}, {"e": square})
        control, outer = node("If", "c", then_branch=then, else_branch=otherwise), outer | {"c": yes}
    elif op == "Loop":
        nodes = [node("MatMul", "s w", "t"), node("Identity", "go", "on")]
        body = graph(nodes, inner, {"i": trips, "go": yes, "s": square}, {"on": yes, "t": square})
        control, outer = node("Loop", "n c x", body=body), outer | {"n": trips, "c": yes}
    else:
        body = graph([node("MatMul", "row w", "t")], inner, {"row": square[0]}, {"t": square[0]})
        control = node("Scan", "x", body=body, num_scan_inputs=1)
    expected = prune_nm(square, 2, 4, axis=0)
    assert_pruned(tmp_path, model([control], outer), {"w": expected})
    result = evaluate(tmp_path / "pruned.onnx", x=np.eye(12, dtype=np.float32))
    np.testing.assert_allclose(result, expected @ expected if op == "Loop" else expected, atol=1e-5)


def test_a_subgraph_input_hides_an_outer_tensor_of_its_name(tmp_path):
    body = graph([node("MatMul", "x w", "t")], {}, {"w": W}, {"t": W})
    proto = model([node("Scan", "stack", body=body, num_scan_inputs=1)], {"w": W}, {"x": W, "stack": W[None]})
    assert reasons(tmp_path, proto) == {"w": "no product in the graph reads it"}


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.float16, ml_dtypes.bfloat16, np.int32])
@pytest.mark.parametrize("field", ["raw", "typed"])
def test_every_element_type_in_either_field(tmp_path, dtype, field):
    weights = (100 * W).astype(dtype)
    proto = matmul(weights)
    if field == "typed":
        proto.graph.initializer[0].CopyFrom(typed_tensor("w", weights))
    assert_pruned(tmp_path, proto, {"w": prune_nm(weights, 2, 4, axis=0)})
    assert onnx.load(tmp_path / "pruned.onnx").graph.initializer[0].HasField("raw_data") == (field == "raw")
    np.testing.assert_array_equal(matrices(tmp_path / "model.onnx", tmp_path)["w"], weights.T.astype(np.float64))


def test_a_typed_tensor_that_shrinks_inside_a_subgraph(tmp_path):
    weights = random_weights(64, 90).astype(np.float16)
    nodes = [node("Constant", "", "w", value=typed_tensor("", weights)), node("MatMul", "x w", "t")]
    then, otherwise = graph(nodes, {}, {}, {"t": weights}), graph([node("Neg", "x", "e")], {}, {}, {"e": weights})
    proto = model([node("If", "c", then_branch=then, else_branch=otherwise)], {"c": True}, {"x": weights})
    assert_pruned(tmp_path, proto, {"w": prune_nm(weights, 2, 4, axis=0)})


def test_only_the_bytes_of_weights_change(tmp_path):
    unknown_fields = b"\xc0\x3e\x07" + b"\xca\x3e\x03abc" + b"\xd3\x3e\x08\x01\xd4\x3e" + b"\xdd\x3e1234"
    proto = model([node("MatMul", "x w", "t"), node("Add", "t b")], {"w": W, "b": random_weights(5, 12)})
    helper.set_model_props(proto, {"licence": "größe"})
    proto.doc_string = proto.graph.initializer[0].doc_string = "kept"
    for message in (proto, proto.graph, proto.graph.node[0], proto.graph.initializer[0]):
        message.MergeFromString(unknown_fields)
    before = proto.SerializeToString()
    assert before.count(unknown_fields) == 4
    assert spc("prune", "--nm", "2:4", input=before).stdout == before.replace(W.tobytes(), PRUNED.tobytes())


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("make", [lambda name, array: array, typed_tensor], ids=["raw", "typed"])
def test_weights_that_fit_are_unchanged_with_their_negative_zeros(dtype, make):
    masked = (W * (PRUNED != 0)).astype(dtype)
    before = model([node("MatMul", "x w")], {"w": make("w", masked)}).SerializeToString()
    assert spc("prune", "--nm", "2:4", input=before).stdout == before


def test_the_lower_index_stays_among_equal_magnitudes(tmp_path):
    signs = np.sign(W)
    assert_pruned(tmp_path, matmul(signs), {"w": signs * (np.arange(16) % 4 < 2)[:, None]})


def test_uses_that_agree_prune_a_tensor_once(tmp_path):
    nodes = [node("MatMul", "x w", "a"), node("Transpose", "w", "t"), node("Gemm", "x t a", transB=1)]
    assert len(assert_pruned(tmp_path, model(nodes, {"w": W}), {"w": PRUNED})["layers"]) == 2


def test_parts_of_a_packed_tensor_are_pruned_apart(tmp_path):
    packed = random_weights(20, 12)
    nodes = [node("Split", "w", "p q", num_outputs=2), node("MatMul", "x p", "a"), node("Gemm", "a q", transB=1)]
    expected = np.vstack([prune_nm(packed[:10], 2, 4, axis=0), prune_nm(packed[10:], 2, 4, axis=1)])
    assert_pruned(tmp_path, model(nodes, {"w": packed}), {"w": expected})


@pytest.mark.parametrize(
    ("other_use", "reason"),
    [
        ([node("Gemm", "x w", "z", transB=1)], "disagree"),
        ([node("Gather", "w one", "z")], "embedding"),
        ([node("Slice", "w one many", "s"), node("MatMul", "x s", "z")], "disagree"),
        # Rounding makes ties, so the two uses would keep different weights.
        ([node("Cast", "w", "h", to=10), node("Cast", "x", "g", to=10), node("MatMul", "g h", "z")], "disagree"),
    ],
    ids=["another axis", "tied embedding", "shifted groups", "another precision"],
)
def test_uses_that_disagree_leave_a_tensor_dense(tmp_path, other_use, reason):
    nodes = [node("MatMul", "x w", "a", name="tied"), *other_use, node("MatMul", "a free")]
    proto = model(nodes, {"w": W, "free": W, "one": ints(1), "many": ints(99)})
    summary = assert_pruned(tmp_path, proto, {"free": PRUNED}, "--force", "*")
    assert reason in summary["layers"][0]["left_dense"]


def mixed_model():
    shapes = {"table": (20, 8), "depthwise": (8, 1, 3, 3), "stem": (8, 3, 3, 3), "head": (16, 7), "gain": (8, 8)}
    tensors = {name: random_weights(*shape) for name, shape in shapes.items()}
    nodes = [
        node("Gather", "table i", "a"),
        node("Conv", "x depthwise", "b", group=8),
        node("Conv", "x stem", "c"),
        node("MatMul", "x head", "d"),
        node("Mul", "x gain", "e"),
        node("MatMul", "x w"),
    ]
    return model(nodes, tensors | {"w": W, "i": ints(0), "idle": W, "flags": W > 0})


def test_every_weight_is_pruned_or_has_a_reason(tmp_path):
    summary = assert_pruned(tmp_path, mixed_model(), {"w": PRUNED})
    found = {layer["source"]: layer["left_dense"] for layer in summary["layers"]}
    found |= {skipped["source"]: skipped["reason"] for skipped in summary["skipped"]}
    assert found == reasons(tmp_path, mixed_model())
    assert found.pop("w") is None
    words = {"table": "embedding", "depthwise": "depthwise", "stem": "fewer input channels (3)", "flags": "bool"}
    words |= {"head": "under 8 outputs", "gain": "read by Mul", "idle": "no product"}
    assert found.keys() == words.keys()
    assert all(word in found[name] for name, word in words.items()), found


def test_force_prunes_what_is_dense_by_default(tmp_path):
    old = arrays(mixed_model())
    expected = {"w": PRUNED, "stem": prune_nm(old["stem"], 2, 4, axis=1), "head": prune_nm(old["head"], 2, 4, axis=0)}
    assert_pruned(tmp_path, mixed_model(), expected, "--force", "*")


def test_a_model_with_nothing_to_prune_is_refused(tmp_path):
    assert "under 8 outputs" in refusal("prune", "--nm", "2:4", save(tmp_path, matmul(random_weights(16, 7))))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_weight_that_is_not_finite_is_counted_or_named(tmp_path, bad):
    weights = W.copy()
    weights[4, 2] = bad
    path = save(tmp_path, matmul(weights))
    assert report("inspect", path)["layers"][0]["non_finite"] == 1
    assert "layer w: row 3, column 5" in refusal("prune", "--nm", "2:4", path)
