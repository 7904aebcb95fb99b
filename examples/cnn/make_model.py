"""Write a small network that tells which of eight ways the stripes of a noisy image run, with samples for it.

    python make_model.py FOLDER

The Convs are random and the last layer is fitted by least squares, so this needs no training framework.
"""

import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime  # type: ignore[import-untyped, unused-ignore]
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

SIDE, CLASSES, FEATURES = 16, 8, 64
RANDOM = np.random.default_rng(0)
# The name, the weights' shape, the stride and the groups.
CONVS = [
    ("stem", (16, 3, 3, 3), 1, 1),
    ("down", (32, 16, 3, 3), 2, 1),
    ("depthwise", (32, 1, 3, 3), 1, 32),
    ("grouped", (FEATURES, 16, 1, 1), 1, 2),
]


def stripes(count: int) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
    """Images, and the class of each."""
    labels = RANDOM.integers(CLASSES, size=count)
    angles, phases = np.pi * labels.reshape(-1, 1, 1, 1) / CLASSES, RANDOM.uniform(0, 2 * np.pi, (count, 1, 1, 1))
    rows, columns = np.mgrid[:SIDE, :SIDE]
    waves = np.sin(1.2 * (rows * np.cos(angles) + columns * np.sin(angles)) + phases)
    return (waves + 0.5 * RANDOM.standard_normal((count, 3, SIDE, SIDE))).astype(np.float32), labels


def model(nodes: list[onnx.NodeProto], tensors: dict[str, NDArray[np.float64]], outputs: int) -> onnx.ModelProto:
    image = helper.make_tensor_value_info("image", TensorProto.FLOAT, ["batch", 3, SIDE, SIDE])
    result = helper.make_tensor_value_info(nodes[-1].output[0], TensorProto.FLOAT, ["batch", outputs])
    initializers = [numpy_helper.from_array(array.astype(np.float32), name) for name, array in tensors.items()]
    graph = helper.make_graph(nodes, "stripes", [image], [result], initializers)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def main() -> None:
    folder, nodes, tensors, value = Path(sys.argv[1]), [], {}, "image"
    for name, shape, stride, groups in CONVS:
        tensors[f"{name}.weight"] = RANDOM.standard_normal(shape) * np.sqrt(2 / np.prod(shape[1:]))
        tensors[f"{name}.bias"] = 0.1 * RANDOM.standard_normal(shape[0])
        inputs, pads = [value, f"{name}.weight", f"{name}.bias"], [shape[2] // 2] * 4
        nodes.append(helper.make_node("Conv", inputs, [name], name, strides=[stride] * 2, pads=pads, group=groups))
        value = f"{name}.relu"
        nodes.append(helper.make_node("Relu", [name], [value]))
    nodes.append(helper.make_node("ReduceMean", [value], ["features"], axes=[2, 3], keepdims=0))

    images, labels = stripes(1024)
    session = onnxruntime.InferenceSession(model(nodes, tensors, FEATURES).SerializeToString())
    features = session.run(None, {"image": images})[0].astype(np.float64)
    centred = features - features.mean(axis=0)
    weights = np.linalg.solve(centred.T @ centred + 3 * np.eye(FEATURES), centred.T @ np.eye(CLASSES)[labels]).T
    tensors |= {"head.weight": weights, "head.bias": -weights @ features.mean(axis=0)}
    nodes.append(helper.make_node("Gemm", ["features", "head.weight", "head.bias"], ["scores"], "head", transB=1))

    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "calibration.npz", image=images[:128])
    images, labels = stripes(32)
    images.tofile(folder / "images.raw")
    np.save(folder / "labels.npy", labels)
    # Last, because Make takes it for the stamp of them all.
    onnx.save(model(nodes, tensors, CLASSES), folder / "model.onnx")


if __name__ == "__main__":
    main()
