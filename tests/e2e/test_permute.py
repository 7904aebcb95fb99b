"""`--permute`: more magnitude kept, and the same function."""

import numpy as np
import onnx
import pytest
import scipy.sparse
from calibration import distance, mlp, weights
from harness import Kernels, prune_nm, random_weights, read_mtx, refusal, report, spc, write_mtx
from onnx import TensorProto
from onnx_models import arrays, model, node, save, session, typed_tensor, without_elements


def permuted(folder, matrix, *options):
    found = report("prune", *options, "--permute", write_mtx(folder / "w.mtx", matrix), "-o", folder / "p.mtx")
    return read_mtx(folder / "p.mtx"), np.load(folder / "p.col_map.npy"), found["layers"][0]["permutation_efficacy"]


def test_efficacy_on_the_benchmark_of_pool_and_yu(tmp_path):
    matrix = np.random.RandomState(1).rand(128, 64)
    stored, order, efficacy = permuted(tmp_path, matrix, "--nm=2:4")
    assert sorted(order) == list(range(64))
    assert (stored == prune_nm(matrix[:, order], 2, 4)).all()
    assert efficacy == pytest.approx((stored.sum() - 2852.377) / (3042.332 - 2852.377), abs=1e-4)
    assert efficacy >= 0.375


@pytest.mark.parametrize(("n", "m", "cols", "scale"), [(1, 4, 14, 1e-200), (3, 8, 21, 1e200), (1, 2, 9, 1)])
def test_any_pattern_width_and_scale(tmp_path, n, m, cols, scale):
    matrix = random_weights(12, cols).astype(np.float64) * scale
    stored, order, _ = permuted(tmp_path, scipy.sparse.coo_array(matrix), f"--nm={n}:{m}")
    assert (stored == prune_nm(matrix[:, order], n, m)).all()
    assert abs(stored).sum() > abs(prune_nm(matrix, n, m)).sum()


def test_kernels_give_the_original_product(tmp_path):
    np.save(tmp_path / "w.npy", matrix := random_weights(12, 16))
    build = ["compile", "--target=rvv", "--nm=2:4", "--permute", tmp_path / "w.npy", "-o", tmp_path / "out"]
    assert "cannot hold the result's index maps" in refusal(*build, "--save-weights", tmp_path / "p.npy")
    spc(*build, "--save-weights", tmp_path / "p.spc")
    spc("convert", tmp_path / "p.spc", "-o", tmp_path / "p.npy")
    logical = np.load(tmp_path / "p.npy")
    assert ((logical == matrix) | (logical == 0)).all()
    assert abs(logical).sum() > abs(prune_nm(matrix, 2, 4)).sum()
    Kernels([tmp_path / "out"], tmp_path).check({"w": logical}, [5], vlen=128)


class Net:
    """Builds a graph a node at a time. An array among a node's inputs becomes an initializer."""

    def __init__(self):
        self.nodes, self.tensors = [], {}

    def __call__(self, op, *inputs, **attributes):
        names = [each if isinstance(each, str) else f"c{len(self.nodes)}_{at}" for at, each in enumerate(inputs)]
        self.tensors |= {name: each for name, each in zip(names, inputs, strict=True) if not isinstance(each, str)}
        self.nodes.append(node(op, " ".join(names), f"v{len(self.nodes)}", **attributes))
        return self.nodes[-1].output[0]

    def random(self, *shape):
        return weights(*shape, seed=len(self.nodes))

    def linear(self, x, inputs=16, outputs=16):
        return self("Add", self.random(outputs), self("MatMul", x, self.random(inputs, outputs)))

    def conv(self, x, outputs=16, inputs=16, **attributes):
        return self("Conv", x, self.random(outputs, inputs, 3, 3), self.random(outputs), pads=[1] * 4, **attributes)

    def norm(self, x):
        centred = self("Sub", x, self("ReduceMean", x, np.array([-1])))
        spread = self("Sqrt", self("ReduceMean", self("Mul", centred, centred), np.array([2])))
        return self("Add", self("Mul", self("Div", centred, spread), self.random(16)), self.random(16))

    def batch_norm(self, x):
        return self("BatchNormalization", x, *(abs(weights(16, seed=seed)) + 0.5 for seed in range(4)))


def residual(n):
    stream = n.linear("x")
    for _ in range(2):
        stream = n("Add", stream, n.linear(n("Gelu", n.linear(n.norm(stream), 16, 24)), 24))
    return n.linear(n("LayerNormalization", stream, n.random(16), weights(16, seed=99)))


def mobile(n):
    x = n("PRelu", n.batch_norm(n.conv("x")), n.random(16, 1, 1))
    x = n.conv(n("Relu", n.conv(n("Pad", x, np.array([0, 0, 1, 1] * 2)), inputs=1, group=16)))
    gate = n("Sigmoid", n("Conv", n("GlobalAveragePool", x), n.random(16, 16, 1, 1)))
    x = n("MaxPool", n("Mul", x, gate), kernel_shape=[2, 2])
    return n("Gemm", n("Flatten", n("GlobalAveragePool", x)), n.random(8, 16), n.random(8), transB=1)


def quantised(n):
    def dequantised(seed):
        levels = np.int8(random_weights(16, 16, seed=seed) * 30)
        return n("DequantizeLinear", levels, abs(n.random(16)) + 0.1, np.int8(n.random(16) * 5), axis=1)

    return n("MatMul", n("Relu", n("MatMul", "x", dequantised(0))), dequantised(1))


def tied_bias(n):
    n.tensors["bias"] = n.random(16)
    return n("Add", n.linear(n("Add", n.linear("x"), "bias")), "bias")


def shown(n):
    return n("Concat", hidden := n.linear("x"), n.linear(hidden), axis=-1)


def embedded(n):
    tokens = n("ArgMax", "x", axis=-1, keepdims=0)
    return n.linear(n("Add", n("Gather", n.random(16, 16), tokens), n.random(1, 16, 16)))


def channels_last(n):
    return n.linear(n("ReduceMean", n("Transpose", n.conv("x"), perm=[0, 2, 3, 1]), np.array([1, 2]), keepdims=0))


def derived(n):
    w = n("Cast", n("Transpose", n.random(16, 16).astype(np.float16)), to=TensorProto.FLOAT)
    return n.linear(n("Add", n("MatMul", "x", w), n("Reshape", n.random(16), np.array([1, 1, 16]))))


# Every axis has the same length, so that no mix-up of axes is caught by a shape.
SEQUENCE, IMAGE = random_weights(16, 16, 16), random_weights(2, 16, 16, 16)
# The graph, its input, and how many layers get a new order.
GRAPHS = {
    "chain": (lambda n: n.linear(n("Tanh", n.linear(n("Softmax", n.linear("x"))))), SEQUENCE, 2),
    "residual sums and norms": (residual, SEQUENCE, 5),
    "depthwise": (mobile, IMAGE, 3),
    "convolutional residual": (lambda n: n.conv(n("Add", a := n.conv("x"), n.conv(n.conv(a)))), IMAGE, 3),
    "quantised": (quantised, SEQUENCE, 1),
    "embedding": (embedded, SEQUENCE, 1),
    "channels last": (channels_last, IMAGE, 1),
    "derived": (derived, SEQUENCE, 1),
    "on the left": (lambda n: n("MatMul", n.random(16, 16), n("MatMul", n.random(16, 16), "x")), SEQUENCE, 1),
    "added to the input": (lambda n: n.linear(n("Add", "x", n.linear("x"))), SEQUENCE, 0),
    "unknown operator": (lambda n: n.linear(n("CumSum", n.linear("x"), np.array(-1))), SEQUENCE, 0),
    "concatenated": (shown, SEQUENCE, 0),
    "tied bias": (tied_bias, SEQUENCE, 0),
    "another axis": (lambda n: n.linear(n.conv("x")), IMAGE, 0),
    "norm of another axis": (lambda n: n.linear(n.batch_norm(n.linear("x"))), SEQUENCE, 0),
    "crossed sum": (lambda n: n.linear(n("Add", a := n.linear("x"), n("Transpose", a, perm=[0, 2, 1]))), SEQUENCE, 0),
    "grouped": (lambda n: n.conv(n.conv(n.conv("x"), inputs=8, group=2)), IMAGE, 0),
    "depth multiplier": (lambda n: n.conv(n.conv(n.conv("x"), 32, 1, group=16), inputs=32), IMAGE, 0),
    "flattened image": (lambda n: n.linear(n("Reshape", n.conv("x"), np.array([-1, 16]))), IMAGE, 0),
    "padded channels": (lambda n: n.conv(n("Pad", n.conv("x"), np.array([0, 1, 0, 0, 0, -1, 0, 0]))), IMAGE, 0),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_permuted_model_gives_the_same_outputs(tmp_path, name):
    build, x, reordered = GRAPHS[name]
    net = Net()
    last = build(net)
    proto = model([*net.nodes, node("Flatten", last)], net.tensors, {"x": x}, {"y": np.float32([[0]])})
    found = report("prune", "--nm=2:4", "--permute-only", save(tmp_path, proto), "-o", tmp_path / "p.onnx")
    assert sum("permutation_efficacy" in layer for layer in found["layers"]) == reordered
    assert bool(found["warnings"]) == (reordered == 0)
    result = onnx.load(tmp_path / "p.onnx")
    assert without_elements(result) == without_elements(proto)
    assert (result != proto) == (reordered > 0)
    assert distance(*(session(each).run(None, {"x": x})[0] for each in (proto, result))) < 1e-5


def test_pruning_after_the_permutation_keeps_more_and_builds_get_the_new_biases(tmp_path):
    proto = mlp()
    proto.graph.initializer[1].CopyFrom(typed_tensor("b0", arrays(proto)["b0"]))
    source, saved = save(tmp_path, proto), tmp_path / "p.onnx"
    plain = report("prune", "--nm=2:4", source, "-o", saved)["layers"]
    build = ["pack", "--nm=2:4", "--permute", source, "-o", tmp_path / "out"]
    assert "keep that as .onnx" in report(*build)["warnings"][0]
    better = report(*build, "--save-weights", saved)["layers"]
    assert [b["magnitude_kept"] > a["magnitude_kept"] + 1e-6 for a, b in zip(plain, better, strict=True)] == [0, 1, 1]
    spc("verify", tmp_path / "out", saved)


def test_a_skipped_layer_is_not_touched(tmp_path):
    spc("prune", "--nm=2:4", "--permute", "--skip=w0", save(tmp_path, mlp()), "-o", tmp_path / "p.onnx")
    before, after = arrays(mlp()), arrays(onnx.load(tmp_path / "p.onnx"))
    assert [name for name in before if (before[name] == after[name]).all()] == ["w0", "b0", "b2"]


def test_a_layer_that_is_not_pruned_again_keeps_its_pattern(tmp_path):
    nodes = [node("MatMul", "x u", "a"), node("MatMul", "a v", "b"), node("MatMul", "a w", "c"), node("Add", "b c")]
    tensors = {"u": weights(16, 32), "v": prune_nm(weights(8, 32), 2, 4).T, "w": weights(32, 8, seed=1)}
    source = save(tmp_path, model(nodes, tensors))
    spc("prune", "--nm=1:4", "--permute", "--keep-dense=v", source, "-o", tmp_path / "p.onnx")
    spc("inspect", "--require=2:4", tmp_path / "p.onnx")


def test_a_map_does_not_replace_the_input(tmp_path):
    np.save(source := tmp_path / "q.col_map.npy", matrix := random_weights(12, 16))
    assert "it is an input" in refusal("prune", "--nm=2:4", "--permute", source, "-o", tmp_path / "q.mtx")
    assert (np.load(source) == matrix).all() and not (tmp_path / "q.mtx").exists()


def test_an_operand_of_operator_set_6_broadcasts_from_its_axis(tmp_path):
    """ONNX Runtime no longer runs this set. Every axis is 16 long, so the bias would fit any of them."""
    nodes = [node("Conv", "x w", "a"), node("Add", "a b", "s", broadcast=1, axis=1), node("Conv", "s v")]
    tensors = {"w": weights(16, 16, 1, 1), "b": random_weights(16), "v": weights(16, 16, 1, 1, seed=1)}
    source = save(tmp_path, model(nodes, tensors, {"x": IMAGE}, opset=6))
    spc("prune", "--nm=2:4", "--permute-only", source, "-o", tmp_path / "p.onnx")

    def output(w, b, v):
        return np.einsum(
            "oc,nchw->nohw", v[..., 0, 0], np.einsum("oc,nchw->nohw", w[..., 0, 0], IMAGE) + b[:, None, None]
        )

    assert distance(output(**tensors), output(**arrays(onnx.load(tmp_path / "p.onnx")))) < 1e-5
