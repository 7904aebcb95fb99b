"""Graph convolutional networks with a constant adjacency matrix, in each way that ONNX can state them."""

import numpy as np
import scipy.sparse
from networks import OPSET, Network
from onnx import TensorProto, helper, numpy_helper

# How the adjacency matrix A multiplies the features: its operator, its side, and whether it is stored transposed.
# A MatMul cannot transpose it, so there a Transpose node does where that is needed.
PRODUCTS = {
    "matmul": ("MatMul", 0, False),
    "matmul_right": ("MatMul", 1, True),
    "matmul_transposed": ("MatMul", 0, True),
    "matmul_right_transposed": ("MatMul", 1, False),
    "gemm_transposed": ("Gemm", 0, True),
    "gemm_right": ("Gemm", 1, False),
}


def random_adjacency(nodes, degree=4, seed=0):
    """A directed graph with a few hubs and a few nodes that have no edges. Each row sums to about 1."""
    rng = np.random.default_rng(seed)
    ends = (nodes - 3) * rng.random((2, degree * nodes)) ** [[1.5], [2]]
    weights = rng.uniform(0.5, 1.5, degree * nodes).astype(np.float32)
    matrix = scipy.sparse.csr_array((weights, ends.astype(np.int64)), (nodes, nodes))
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / np.maximum(matrix.sum(axis=1), 1)) @ matrix)


def sparse_initializer(name, matrix):
    entries = scipy.sparse.csr_array(matrix).sorted_indices().tocoo()
    values = numpy_helper.from_array(entries.data.astype(np.float32), name)
    offsets = entries.row.astype(np.int64) * matrix.shape[1] + entries.col
    return helper.make_sparse_tensor(values, numpy_helper.from_array(offsets, f"{name}.indices"), matrix.shape)


def model_of(net, output, shape, adjacency, is_sparse):
    """The model of a network whose nodes read `adjacency` as the tensor A."""
    ports = [helper.make_tensor_value_info(name, TensorProto.FLOAT, x.shape) for name, x in net.feeds.items()]
    net.add("Identity", output, outputs=["y"])
    result = helper.make_tensor_value_info("y", TensorProto.FLOAT, shape)
    graph = helper.make_graph(net.nodes, "gcn", ports, [result], net.constants)
    if is_sparse:
        graph.sparse_initializer.append(sparse_initializer("A", adjacency))
    else:
        graph.initializer.append(numpy_helper.from_array(adjacency.astype(np.float32).toarray(), "A"))
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=8)


def gcn(adjacency, widths, product="matmul", is_sparse=True):
    """Kipf and Welling's network, with these numbers of features. Returns it, its input, and its output by SciPy.

    With A on the right, the input and the output have a column for each node, and not a row.
    """
    operator, side, is_transposed = PRODUCTS[product]
    net = Network()
    expected = net.normal(adjacency.shape[0], widths[0])
    x = net.input("x", expected if side == 0 else expected.T.copy())
    needs_transposing = is_transposed == (side == 0)
    graph, flags = "A", {}
    if needs_transposing and operator == "Gemm":
        flags = {"transB" if side else "transA": 1}
    elif needs_transposing:
        graph = net.add("Transpose", net.add("Identity", "A"), perm=[1, 0])
    for layer in range(1, len(widths)):
        weights = net.normal(widths[layer - 1], widths[layer], deviation=widths[layer - 1] ** -0.5)
        bias = net.normal(widths[layer], deviation=0.1)
        if side == 0:
            x = net.add("Add", net.add(operator, graph, net.add("MatMul", x, weights), **flags), bias)
        else:
            x = net.add("Add", net.add(operator, net.add("MatMul", weights.T, x), graph, **flags), bias[:, None])
        expected = adjacency @ (expected.astype(np.float64) @ weights) + bias
        if layer + 1 < len(widths):
            x = net.add("Relu", x)
            expected = np.maximum(expected, 0)
    expected = np.float32(expected if side == 0 else expected.T)
    model = model_of(net, x, expected.shape, adjacency.T if is_transposed else adjacency, is_sparse)
    return model, net.feeds, {"y": expected}
