"""`spc run` on an ONNX model: its files, its text, local functions, old operator sets and long graphs."""

import os
import resource

import numpy as np
import onnx
import pytest
from harness import random_weights, refusal, report, snapshot, spc
from models import Case, evaluated, passes, run_command
from onnx import AttributeProto, helper
from onnx_models import graph, model, node, session

X = random_weights(2, 3, 4, 5)


def check(folder, proto, feeds, expected=None):
    """Before and after lowering. By default ONNX Runtime gives the expected outputs."""
    names = [output.name for output in proto.graph.output]
    expected = session(proto).run(None, feeds) if expected is None else expected
    case = Case("model", proto, feeds, dict(zip(names, expected, strict=True)), atol=1e-5)
    for after in ("import", passes()[-1]):
        case.judge(evaluated(case, folder, "--after", after))


def without_output_types(proto):
    for output in proto.graph.output:
        output.ClearField("type")
    return proto


def small():
    nodes = [node("Transpose", "w", "t"), node("MatMul", "x t", "p", name="fc"), node("Relu", "p")]
    weights, x = random_weights(3, 4), random_weights(2, 4)
    return Case("small", model(nodes, {"w": weights}), {"x": x}, {"y": np.maximum(x @ weights.T, 0)})


DUMPS = {
    "import": """\
input x: f32 of shape [?, ?]
t = Transpose(w)
p = MatMul(x, t)
y = Relu(p)
output y
""",
    "fold": """\
%0: f32[2, 4] = input  # input `x`
%1: f32[4, 3] = constant
%2: f32[2, 3] = matmul %0 %1  # MatMul `fc`
%3: f32[] = constant [0.0]
%4: f32[2, 3] = max %2 %3  # Relu `y`
output `y` = %4
""",
}


@pytest.mark.parametrize("name", DUMPS)
def test_a_dump_reads_as_before(tmp_path, name):
    assert spc(*run_command(small(), tmp_path), "--dump", name).stdout.decode() == DUMPS[name]


def test_a_lone_input_and_output_may_be_npy_files(tmp_path):
    case = small()
    source, _ = case.save(tmp_path)
    np.save(tmp_path / "x.npy", case.feeds["x"].astype(np.float64))
    found = report("run", source, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert found["outputs"] == [{"name": "y", "dtype": "f32", "shape": [2, 3]}]
    case.judge({"y": np.load(tmp_path / "y.npy")})


@pytest.mark.parametrize(
    ("feeds", "message"),
    [
        ({}, "the model takes `x`, f32 of shape [?, ?]; supply it with --input"),
        ({"a": X, "b": X}, "has no array `x`"),
        ({"x": X}, "found the shape [2, 3, 4, 5]"),
        ({"x": X[0, 0]}, "MatMul `fc`: f32[4, 5] and f32[4, 3] cannot be multiplied"),
    ],
)
def test_bad_inputs_are_refused(tmp_path, feeds, message):
    assert message in refusal(*run_command(Case("bad", small().model, feeds, {}), tmp_path))
    assert sorted(snapshot(tmp_path)) == ["in.npz", "model.onnx"]


def test_every_unknown_operator_is_named_with_one_of_its_nodes(tmp_path):
    nodes = [node("Det", "x", "a", name="first"), node("Det", "a", "b"), node("Own", "b", domain="vendor")]
    message = refusal(*run_command(Case("unknown", model(nodes, {}), {"x": X[0, 0]}, {}), tmp_path))
    assert "spc does not know these operators: Det `first`, vendor.Own `y`" in message


def test_an_index_out_of_range_is_an_error(tmp_path):
    feeds = {"x": np.int64([0, 4])}
    proto = model([node("Gather", "table x")], {"table": X[0, 0]}, feeds, {"y": X[0, 0]})
    assert "the index 4 is out of range" in refusal(*run_command(Case("index", proto, feeds, {}), tmp_path))


def test_int64_keeps_all_its_bits(tmp_path):
    x = np.int64([2**53 + 1, -(2**61) - 1, 7])
    nodes = [node("Mul", "x three", "a"), node("Sub", "a x", "b"), node("CumSum", "b zero")]
    proto = model(nodes, {"three": np.int64(3), "zero": np.int64(0)}, {"x": x})
    check(tmp_path, proto, {"x": x}, [np.cumsum(2 * x)])


@pytest.mark.parametrize("largest", [1, 255, 700, 2**31 - 1])
def test_integer_products_are_exact_and_wrap(tmp_path, largest):
    """Sums that no f32 holds, of numbers that are small enough to be multiplied as floats, or are not."""
    random = np.random.default_rng(0)
    x, w = (random.integers(largest // 2, largest, (rows, 5000), np.int32, endpoint=True) for rows in (3, 4))
    check(tmp_path, model([node("Gemm", "x w", transB=1)], {"w": -w}, {"x": x}), {"x": x}, [x @ -w.T])


@pytest.mark.parametrize("operator", ["MaxPool", "AveragePool"])
def test_a_window_may_be_a_little_longer_than_the_image(tmp_path, operator):
    check(tmp_path, model([node(operator, "x", kernel_shape=[5, 7], strides=[2, 3])], {}, {"x": X}), {"x": X})


def test_a_response_norm_may_span_more_channels_than_there_are(tmp_path):
    proto = model([node("LRN", "x", size=2**40, alpha=2.0**40, beta=1.0)], {}, {"x": X})
    check(tmp_path, proto, {"x": X}, [X / (1 + (X * X).sum(1, keepdims=True))])


def test_the_result_is_the_same_on_any_number_of_threads(tmp_path):
    x, nodes = random_weights(500, 400), [node("MatMul", "x w", "a"), node("Softmax", "a", axis=0)]
    case = Case("threads", model(nodes, {"w": random_weights(400, 300) / 20}), {"x": x}, {})
    one, three = (evaluated(case, tmp_path, "--threads", count)["y"] for count in (1, 3))
    assert one.tobytes() == three.tobytes()
    check(tmp_path, case.model, case.feeds)


def test_a_shape_may_depend_on_the_data_unless_the_model_is_lowered(tmp_path):
    feeds = {"x": X, "shape": np.int64([6, -1])}
    case = Case("shape", model([node("Reshape", "x shape")], {}, feeds, {"y": X[0, 0]}), feeds, {"y": X.reshape(6, -1)})
    case.judge(evaluated(case, tmp_path))
    assert "Reshape `y`: `shape` must be a constant" in refusal(*run_command(case, tmp_path), "--after=shapes")


def test_bodies_read_the_values_around_them(tmp_path):
    scalars = {"turn": np.int64(0)[...], "go": np.array(True)}
    branches = [graph([node(op, "sum doubled", op)], {}, {}, {op: X}) for op in ("Add", "Mul")]
    steps = [node("Less", "turn two", "early"), node("If", "early", "next", then_branch=branches[0])]
    steps[1].attribute.append(helper.make_attribute("else_branch", branches[1]))
    steps += [node("Identity", "go", "on"), node("Neg", "sum", "seen")]
    body = graph(steps, {"two": np.int64(2)}, scalars | {"sum": X}, {"on": scalars["go"], "next": X, "seen": X})
    nodes = [node("Add", "x x", "doubled"), node("Loop", "three yes x", "y all", body=body)]
    proto = model(nodes, {"three": np.int64(3), "yes": np.array(True)}, {"x": X}, {"y": X, "all": X[None]})
    check(tmp_path, proto, {"x": X})


def function(name, inputs, outputs, nodes, opset=21, **options):
    opsets = [helper.make_opsetid("", opset), helper.make_opsetid("local", 1)]
    return helper.make_function("local", name, inputs.split(), outputs.split(), nodes, opsets, **options)


def test_local_functions_nest_and_take_attributes(tmp_path):
    leaky = node("LeakyRelu", "a", "b")
    leaky.attribute.add(name="alpha", ref_attr_name="slope", type=AttributeProto.FLOAT)
    default = [helper.make_attribute("slope", 0.5)]
    inner = function("Leaky", "a top", "y", [leaky, node("Clip", "b  top")], attribute_protos=default)
    calls = [node("Leaky", "x", "a", domain="local"), node("Leaky", "a one", domain="local", slope=0.25)]
    outer = function("Twice", "x", "y a", [node("Constant", "", "one", value_float=1.0), *calls])
    nodes = [node("Twice", "x", "b a", domain="local"), node("Twice", "b", "c", domain="local"), node("Sub", "c a")]
    proto = model(nodes, {}, {"x": X})
    proto.opset_import.add(domain="local", version=1)
    proto.functions.extend([inner, outer])

    def twice(x):
        return np.where(x < 0, x / 8, np.minimum(x, 1))

    check(tmp_path, proto, {"x": X}, [twice(twice(X)) - np.where(X < 0, X / 2, X)])


def test_a_function_that_calls_itself_is_refused(tmp_path):
    proto = model([node("Again", "x", domain="local")], {}, {"x": X})
    proto.functions.append(function("Again", "x", "y", [node("Again", "x", domain="local")]))
    assert "nest more than" in refusal(*run_command(Case("recursion", proto, {"x": X}, {}), tmp_path))


CHANNELS = random_weights(3)
OLD_FORMS = {
    "clip": (7, node("Clip", "x", min=-0.5)),
    "pad": (7, node("Pad", "x", pads=[0, 0, 1, 2, 0, 0, 0, 1], value=1.5)),
    "slice": (9, node("Slice", "x", starts=[1, -3], ends=[99, -1], axes=[1, 3])),
    "split": (11, node("Split", "x", "a y", axis=3, split=[1, 4])),
    "even split": (11, node("Split", "x", "a y", axis=2)),
    "unsqueeze": (11, node("Unsqueeze", "x", axes=[-1, 0])),
    "reduce": (11, node("ReduceSum", "x", axes=[1, -1], keepdims=0)),
    "softmax": (11, node("Softmax", "x")),
    "log softmax": (11, node("LogSoftmax", "x", axis=-2)),
    "dropout": (7, node("Dropout", "x", ratio=0.3)),
    "upsample": (7, node("Upsample", "x", scales=[1.0, 1.0, 2.0, 3.0], mode="linear")),
    "upsample by input": (9, node("Upsample", "x scales")),
    "resize": (10, node("Resize", "x scales", mode="linear")),
    "resize down": (10, node("Resize", "x shrink")),
    "batch norm": (7, node("BatchNormalization", "x c c c squares", spatial=1)),
    "top k": (9, node("TopK", "constant", "y a", k=2)),
}


@pytest.mark.parametrize("kind", OLD_FORMS)
def test_old_operator_sets_keep_their_meaning(tmp_path, kind):
    opset, only = OLD_FORMS[kind]
    tensors = {"constant": X, "c": CHANNELS, "squares": CHANNELS**2, "scales": np.float32([1, 1, 1.5, 2])}
    proto = model([only], tensors | {"shrink": np.float32([1, 1, 0.75, 0.6])}, {"x": X}, opset=opset)
    check(tmp_path, without_output_types(proto), {"x": X})


# ONNX Runtime no longer runs these.
OLDEST_FORMS = {
    "add": (6, node("Add", "x c", broadcast=1, axis=1), X + CHANNELS[:, None, None]),
    "prelu": (6, node("PRelu", "x c"), np.where(X < 0, X * CHANNELS[:, None, None], X)),
    "reshape": (4, node("Reshape", "x", shape=[0, 1, -1, 2]), X.reshape(2, 1, -1, 2)),
    "concat": (1, node("Concat", "x x"), np.concatenate([X, X], 1)),
}


@pytest.mark.parametrize("kind", OLDEST_FORMS)
def test_so_do_the_oldest(tmp_path, kind):
    opset, only, expected = OLDEST_FORMS[kind]
    check(tmp_path, model([only], {"c": CHANNELS}, {"x": X}, opset=opset), {"x": X}, [expected])


def test_a_group_norm_once_had_a_gain_for_each_group(tmp_path):
    x = random_weights(2, 6, 4)
    proto = model([node("GroupNormalization", "x c c", num_groups=3)], {"c": CHANNELS}, {"x": x}, opset=18)
    groups = x.reshape(2, 3, -1)
    normal = (groups - groups.mean(-1, keepdims=True)) / np.sqrt(groups.var(-1, keepdims=True) + 1e-5)
    check(tmp_path, proto, {"x": x}, [((normal + 1) * CHANNELS[:, None]).reshape(x.shape)])


def chain(length):
    """Adds 1 at each node."""
    x = np.zeros((2, 4), np.float32)
    proto = model([node("Identity", "x", "v0"), node("Identity", f"v{length}")], {"one": np.float32(1)})
    for at in range(length):
        proto.graph.node.add(op_type="Add", input=[f"v{at}", "one"], output=[f"v{at + 1}"])
    proto.graph.node.append(proto.graph.node.pop(1))
    return Case("chain", proto, {"x": x}, {"y": x + length})


def test_a_long_chain_needs_no_deep_stack(tmp_path):
    """Quadratic work would also outlast the harness's patience."""
    case, stack = chain(100_000), 512 << 10
    onnx.checker.check_model(case.model)
    options = {"env": os.environ | {"RUST_MIN_STACK": str(stack)}}
    options["preexec_fn"] = lambda: resource.setrlimit(resource.RLIMIT_STACK, (stack, stack))
    command = run_command(case, tmp_path)
    for after in ("import", passes()[-1]):
        spc(*command, "--after", after, **options)
        case.judge(dict(np.load(tmp_path / "out.npz")))


@pytest.mark.parametrize("operator", ["Acos", "Acosh", "Asin", "Asinh", "Atan", "Atanh", "Cosh", "Sinh", "Tan"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trigonometry_is_accurate_from_tiny_numbers_to_huge_ones(tmp_path, operator, dtype):
    sizes = np.concatenate([np.logspace(-30, 30, 241), np.linspace(0, 2, 201), [1 - 1e-6, 1 + 1e-6, np.inf]])
    x = np.concatenate([sizes, -sizes]).astype(dtype)
    with np.errstate(all="ignore"):
        expected = getattr(np, operator.replace("A", "arc").lower())(np.float64(x)).astype(dtype)
    case = Case(operator, model([node(operator, "x")], {}, {"x": x}), {"x": x}, {"y": expected})
    case.rtol, case.atol = 16 * np.finfo(dtype).eps, 0
    case.judge(evaluated(case, tmp_path))


SEQUENCES = {
    "cut and stacked": [
        node("SplitToSequence", "x", "a", axis=2, keepdims=0),
        node("SequenceErase", "a one", "b"),
        node("SequenceAt", "a back", "last"),
        node("SequenceInsert", "b last back", "c"),
        node("ConcatFromSequence", "c", axis=-1, new_axis=1),
    ],
    "in twos": [
        node("SplitToSequence", "x two", "a", axis=-1),
        node("SequenceErase", "a", "b"),
        node("ConcatFromSequence", "b", axis=1),
    ],
    "listed": [node("SplitToSequence", "x sizes", "a", axis=1), node("SequenceAt", "a one")],
    "grown": [node("SequenceEmpty", "", "a"), node("SequenceInsert", "a x", "b"), node("SequenceLength", "b")],
    "constructed": [node("Neg", "x", "n"), node("SequenceConstruct", "x n x", "a"), node("SequenceAt", "a one")],
}


@pytest.mark.parametrize("kind", SEQUENCES)
def test_sequences_pass_between_nodes(tmp_path, kind):
    tensors = {"one": np.int64(1), "two": np.int64(2), "back": np.int64(-1), "sizes": np.int64([1, 2])}
    check(tmp_path, without_output_types(model(SEQUENCES[kind], tensors, {"x": X})), {"x": X})


@pytest.mark.parametrize("reduction", ["add", "mul", "max", "min"])
def test_many_updates_may_meet_in_one_place(tmp_path, reduction):
    indices = np.int64([0, 1, 1, 1, 0, -1, 1, 0, 1, 1, 1]).reshape(11, 1)
    tensors = {"indices": indices, "updates": random_weights(11, 3, 4, 5)}
    check(tmp_path, model([node("ScatterND", "x indices updates", reduction=reduction)], tensors, {"x": X}), {"x": X})


@pytest.mark.parametrize(
    ("draw", "mean", "deviation"),
    [
        (node("RandomNormal", "", shape=[100, 200], mean=3.0, scale=2.0), 3, 2),
        (node("RandomUniform", "", shape=[100, 200], low=-1.0, high=5.0), 2, 3**0.5),
    ],
)
def test_random_numbers_have_their_distribution(tmp_path, draw, mean, deviation):
    y = evaluated(Case("random", model([draw], {}, {}, {"y": X[0, 0]}), {}, {}), tmp_path)["y"]
    assert (y.shape, y.dtype) == ((100, 200), np.float32)
    assert (y.mean(), y.std()) == pytest.approx((mean, deviation), abs=0.05)
