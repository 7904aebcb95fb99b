"""What each pruning method costs in accuracy, as ONNX Runtime finds it, and in time.

    python benches/accuracy.py [permute] [minilm] [peer] [budget] [resnet]

The MiniLM tables read calibration/calib.npz and eval.npz from the folder SPC_CORPUS: token windows of English prose.
`peer` needs onnxsim 0.8.1, and `resnet` needs scikit-image for its photographs.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime  # type: ignore[import-untyped]
import safetensors.numpy
from common import binary, minilm, print_table
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray

PEER = """
import sys, numpy, onnx, onnxsim
samples = dict(numpy.load(sys.argv[2]))
batches = [{name: array[at : at + 8] for name, array in samples.items()} for at in range(0, 128, 8)]
onnx.save(onnxsim.apply_sparsegpt_pruning(onnx.load(sys.argv[1]), batches, n=2, m=4), sys.argv[3])
"""
COSTS = ["seconds", "CPU seconds", "peak MiB"]


def timed(*command: str | Path) -> tuple[str, list[float]]:
    """The output, and the costs."""
    done = subprocess.run(["time", "-f", "%e %U %S %M", *command], capture_output=True, check=True, text=True)
    wall, user, system, peak = map(float, done.stderr.split()[-4:])
    return done.stdout, [wall, round(user + system, 2), round(peak / 1024)]


def prune(source: Path, output: Path, *options: str | Path) -> tuple[Any, list[float]]:
    text, costs = timed(binary(), "prune", "--json", "--no-config", source, "-o", output, *options)
    return json.loads(text), costs


def error(source: Path, pruned: Path, samples: Path) -> str:
    inputs = dict(np.load(samples))
    expected, found = (onnxruntime.InferenceSession(path).run(None, inputs)[0] for path in (source, pruned))
    return f"{np.linalg.norm(found - expected) / np.linalg.norm(expected):.3f}"


def compare(source: Path, fit: Path, unseen: Path, scratch: Path, runs: list[str]) -> None:
    rows, output = [], scratch / "pruned.onnx"
    for options in runs:
        report, costs = prune(source, output, "--calibration", fit, "--eval", unseen, *options.split())
        weights = [layer["rows"] * layer["cols"] for layer in report["layers"]]
        left = sum(layer["nnz"] or dense for layer, dense in zip(report["layers"], weights, strict=True)) / sum(weights)
        errors = [error(source, output, unseen), f"{report['accuracy']['error']:.3f}"]
        rows.append([f"`{options}`", f"{left:.0%}", *errors, *costs])
    print_table(["options", "weights left", "error", "as spc reports it", *COSTS], rows)


def prose() -> tuple[Path, Path]:
    folder = Path(os.environ["SPC_CORPUS"]) / "calibration"
    return folder / "calib.npz", folder / "eval.npz"


def methods(scratch: Path) -> None:
    runs = [f"--nm 2:4 --method {method}" for method in ("magnitude", "wanda", "sparsegpt", "refit")]
    compare(minilm(), *prose(), scratch, [*runs, "--nm 2:4 --permute"])


def budget(scratch: Path) -> None:
    compare(minilm(), *prose(), scratch, ["--max-error 0.25"])


def peer(scratch: Path) -> None:
    (fit, unseen), output = prose(), scratch / "pruned.onnx"
    own = prune(minilm(), output, "--nm=2:4", "--permute", "--calibration", fit)[1]
    rows = [["spc, `--permute`, with no `--eval`", error(minilm(), output, unseen), *own]]
    theirs = timed(sys.executable, "-c", PEER, minilm(), fit, output)[1]
    rows.append(["onnxsim's SparseGPT", error(minilm(), output, unseen), *theirs])
    rows.append(["ratio", "", *(f"{a / b:.1f}" for a, b in zip(theirs, own, strict=True))])
    print_table(["", "error", *COSTS], rows)


def permute(scratch: Path) -> None:
    rows = []
    for shape in [(128, 64), (1024, 1024), (4096, 4096)]:
        np.save(scratch / "w.npy", np.random.RandomState(1).rand(*shape))
        report, costs = prune(scratch / "w.npy", scratch / "w.spc", "--nm=2:4", "--permute")
        rows.append(["{} x {}".format(*shape), f"{report['layers'][0]['permutation_efficacy']:.1%}", *costs])
    print_table(["matrix", "efficacy", *COSTS], rows)


def resnet18() -> onnx.ModelProto:
    """timm's weights, with each batch norm folded into its Conv as an exporter does."""
    stored = safetensors.numpy.load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    nodes: list[onnx.NodeProto] = []
    tensors = {name: stored[name] for name in ("fc.weight", "fc.bias")}

    def add(op: str, *inputs: str, **attributes: Any) -> str:
        nodes.append(onnx.helper.make_node(op, inputs, [f"v{len(nodes)}"], **attributes))
        return str(nodes[-1].output[0])

    def conv(x: str, name: str, norm: str, stride: int) -> str:
        gain = stored[f"{norm}.weight"] / np.sqrt(stored[f"{norm}.running_var"] + 1e-5)
        tensors[name] = stored[f"{name}.weight"] * gain[:, None, None, None]
        tensors[norm] = stored[f"{norm}.bias"] - gain * stored[f"{norm}.running_mean"]
        return add("Conv", x, name, norm, strides=[stride] * 2, pads=[tensors[name].shape[-1] // 2] * 4)

    x = add("MaxPool", add("Relu", conv("x", "conv1", "bn1", 2)), kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for block in (f"layer{stage}.{number}" for stage in range(1, 5) for number in range(2)):
        stride = 1 + (f"{block}.downsample.0.weight" in stored)
        y = conv(add("Relu", conv(x, f"{block}.conv1", f"{block}.bn1", stride)), f"{block}.conv2", f"{block}.bn2", 1)
        x = add(
            "Relu", add("Add", y, conv(x, f"{block}.downsample.0", f"{block}.downsample.1", 2) if stride > 1 else x)
        )
    x = add("Gemm", add("Flatten", add("GlobalAveragePool", x)), "fc.weight", "fc.bias", transB=1)
    # The logits share a large offset, which would flatter any error.
    x = add("Sub", x, add("ReduceMean", x, axes=[1]))
    sides = [[onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)] for name in ("x", x)]
    sides[0] = [onnx.helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, ["n", 3, "height", "width"])]
    initializers = [onnx.numpy_helper.from_array(array, name) for name, array in tensors.items()]
    graph = onnx.helper.make_graph(nodes, "resnet18", sides[0], sides[1], initializers)
    return onnx.helper.make_model(graph, opset_imports=[onnx.helper.make_opsetid("", 17)], ir_version=10)


def crops(count: int, is_unseen: bool, side: int = 160) -> NDArray[np.float32]:
    """From the left of each photograph, or from the strip at its right, which the others never touch."""
    data, random = importlib.import_module("skimage.data"), np.random.default_rng(0)
    photographs = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket(), data.stereo_motorcycle()[0]]
    found = []
    for at in range(count):
        whole = photographs[at % len(photographs)]
        part = whole[:, -side - 20 :] if is_unseen else whole[:, : -side - 20]
        top, left = (random.integers(length - side) for length in part.shape[:2])
        found.append(part[top : top + side, left : left + side][:, :: random.choice([1, -1])])
    normalised = (np.array(found) / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    return np.ascontiguousarray(normalised.transpose(0, 3, 1, 2), np.float32)


def resnet(scratch: Path) -> None:
    source, fit, unseen = (scratch / name for name in ("resnet18.onnx", "fit.npz", "unseen.npz"))
    onnx.save(resnet18(), source)
    np.savez(fit, x=crops(128, False))
    np.savez(unseen, x=crops(40, True))
    runs = [f"--nm 2:4 --method {method}" for method in ("magnitude", "wanda", "sparsegpt", "refit")]
    compare(source, fit, unseen, scratch, runs)


if __name__ == "__main__":
    tables = {"permute": permute, "minilm": methods, "peer": peer, "budget": budget, "resnet": resnet}
    for table in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as folder:
            tables[table](Path(folder))
