"""Builds ONNX models, and runs them in ONNX Runtime."""

import numpy as np
import onnx
import onnxruntime
from harness import prune_nm, report, spc
from onnx import helper, numpy_helper

OPSET = 21


def node(op, inputs, outputs="y", **attributes):
    """Inputs and outputs are names between spaces."""
    return helper.make_node(op, inputs.split(" ") if inputs else [], outputs.split(), **attributes)


def typed_tensor(name, array):
    """A tensor whose elements are in `float_data`, `int32_data` and so on, not in `raw_data`."""
    tensor = helper.make_tensor(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape, array.flatten())
    assert not tensor.HasField("raw_data")
    return tensor


def value(name, like):
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(like.dtype), [None] * like.ndim)


def graph(nodes, tensors, inputs, outputs):
    """`inputs` and `outputs` map names to arrays, which give their type and rank."""
    initializers = [
        tensor if isinstance(tensor, onnx.TensorProto) else numpy_helper.from_array(np.asarray(tensor), name)
        for name, tensor in tensors.items()
    ]
    values = [[value(*item) for item in side.items()] for side in (inputs, outputs)]
    return helper.make_graph(nodes, "graph", *values, initializers)


def model(nodes, tensors, inputs=None, outputs=None, opset=OPSET):
    """By default, from the f32 matrix x to a y of the same type and rank."""
    inputs = {"x": np.zeros((1, 1), np.float32)} if inputs is None else inputs
    body = graph(nodes, tensors, inputs, outputs or {"y": inputs["x"]})
    return helper.make_model(body, opset_imports=[helper.make_opsetid("", opset)], ir_version=10)


def matmul(weights, **options):
    like = np.zeros((1,) * weights.ndim, weights.dtype)
    return model([node("MatMul", "x w")], {"w": weights}, {"x": like}, **options)


def save(folder, proto, name="model.onnx"):
    (folder / name).write_bytes(proto.SerializeToString())
    return folder / name


def all_tensors(body):
    """Each initializer and Constant of a graph and its subgraphs, with its name."""
    yield from ((tensor.name, tensor) for tensor in body.initializer)
    yield from ((tensor.values.name, tensor.values) for tensor in body.sparse_initializer)
    for each in body.node:
        for attribute in each.attribute:
            if attribute.HasField("t"):
                yield each.output[0], attribute.t
            if attribute.HasField("g"):
                yield from all_tensors(attribute.g)


def arrays(proto):
    return {name: numpy_helper.to_array(tensor) for name, tensor in all_tensors(proto.graph)}


def without_elements(proto):
    copy = onnx.ModelProto.FromString(proto.SerializeToString())
    for _, tensor in all_tensors(copy.graph):
        for field in ("raw_data", "float_data", "double_data", "int32_data"):
            tensor.ClearField(field)
    return copy.SerializeToString()


def assert_pruned(folder, proto, expected, *options):
    """Prunes to 2:4. The `expected` tensors must come out as given, and all else as it was. Returns the report."""
    onnx.checker.check_model(proto)
    summary = report("prune", "--nm", "2:4", save(folder, proto), "-o", folder / "pruned.onnx", *options)
    pruned = onnx.load(folder / "pruned.onnx")
    onnx.checker.check_model(pruned)
    assert without_elements(pruned) == without_elements(proto)
    found = arrays(pruned)
    for name, array in (arrays(proto) | expected).items():
        assert found[name].dtype == array.dtype, name
        np.testing.assert_array_equal(found[name].astype(np.float64), array.astype(np.float64), name)
    return summary


def reasons(folder, proto):
    """Why `inspect` says that each layer is left dense, or None, and why each other tensor is skipped."""
    found = report("inspect", save(folder, proto))
    dense = {layer["source"]: layer["left_dense"] for layer in found["layers"]}
    return dense | {skipped["source"]: skipped["reason"] for skipped in found["skipped"]}


def matrices(path, scratch):
    """Each layer's M x K matrix as spc sees it, by NAME."""
    spc("convert", path, "-o", scratch / "layers.npz")
    with np.load(scratch / "layers.npz") as layers:
        return dict(layers)


def session(source, log_level=3):
    """Optimisations are off, since some of them quantise a product's activations."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level, options.intra_op_num_threads = log_level, 1
    source = source.SerializeToString() if isinstance(source, onnx.ModelProto) else str(source)
    return onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])


def evaluate(source, **inputs):
    return session(source).run(None, inputs)[0]


def integers(dtype, *shape):
    limits = np.iinfo(dtype)
    return np.random.default_rng(shape).integers(limits.min, limits.max, shape, dtype, endpoint=True)


def prune_quantised(levels, scale, zero_point, axis):
    """`scale` and `zero_point` broadcast against `levels`."""
    real = (levels.astype(np.float64) - zero_point) * scale
    return np.where(prune_nm(real.astype(np.float32), 2, 4, axis) == 0, zero_point, levels).astype(levels.dtype)
