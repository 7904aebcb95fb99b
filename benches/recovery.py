"""The accuracy of ResNet-8 after pruning, training and rounding, as ONNX Runtime finds it, and the time of a step.

    python benches/recovery.py [pruned] [int8] [step]

The model is onnx/resnet8.onnx of SPC_CORPUS. The folder SPC_TASKS has two sets of CIFAR-10 images with their labels,
cifar_calibration.npz and cifar_eval.npz. `step` needs PyTorch.
"""

import importlib
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime  # type: ignore[import-untyped]
from accuracy import prune
from common import ROOT, print_table, spc
from numpy.typing import NDArray

sys.path.insert(0, str(ROOT / "tests/e2e"))

from whole_model import Samples, quantization

STEP_SAMPLES, SHORT_STEPS, TIMED_STEPS = 32, 100, 150
STAGES = [(16, 16, 1), (16, 32, 2), (32, 64, 2)]


def resnet8() -> Path:
    return Path(os.environ["SPC_CORPUS"], "onnx/resnet8.onnx")


def cifar(part: str) -> Path:
    return Path(os.environ["SPC_TASKS"], f"cifar_{part}.npz")


def images(part: str) -> dict[str, NDArray[np.float32]]:
    return {name: array.astype(np.float32) for name, array in np.load(cifar(part)).items() if name != "labels"}


def classes(model: Path) -> Any:
    session = onnxruntime.InferenceSession(model)
    ((name, pixels),) = images("eval").items()
    return np.array([session.run(None, {name: image[None]})[0].argmax() for image in pixels])


def scores(model: Path, against: Path) -> list[str]:
    found = classes(model)
    return [f"{100 * np.mean(found == right):.1f}" for right in (np.load(cifar("eval"))["labels"], classes(against))]


def pruned(scratch: Path) -> None:
    rows, output = [["dense", *scores(resnet8(), resnet8()), "", ""]], scratch / "pruned.onnx"
    for choice in ("--nm 2:4 --permute", "--keep-macs 0.5", "--keep-macs 0.25"):
        for options in (choice, f"{choice} --recover"):
            _, (seconds, _, peak) = prune(resnet8(), output, "--calibration", cifar("calibration"), *options.split())
            rows.append([f"`{options}`", *scores(output, resnet8()), f"{seconds:.0f}", f"{peak}"])
    print_table(["ResNet-8", "Top-1", "Agreement with dense", "Seconds", "Peak MiB"], rows)


def int8(scratch: Path) -> None:
    source, own, peers = (scratch / f"{name}.onnx" for name in ("pruned", "own", "peers"))
    prune(resnet8(), source, "--calibration", cifar("calibration"), "--nm=2:4", "--permute")
    spc("quantize", "--calibration", cifar("calibration"), source, "-o", own)
    onnx.save(onnx.version_converter.convert_version(onnx.load(source), 13), peers)
    ((name, pixels),) = images("calibration").items()
    quantization.quantize_static(peers, peers, Samples({name: image[None]} for image in pixels), per_channel=True)
    models = {"f32": source, "`spc quantize`": own, "ONNX Runtime's quantiser": peers}
    rows = [[name, *scores(model, source)] for name, model in models.items()]
    print_table(["ResNet-8 at 2:4", "Top-1", "Agreement with f32"], rows)


def torch_step_seconds() -> float:
    """A network of the same shapes, with its teacher, its masks and Adam, in the faster of the two memory formats."""
    torch = importlib.import_module("torch")
    torch.set_num_threads(1)
    relu, conv = torch.relu, torch.nn.Conv2d

    def network(layout: Any) -> Any:
        layers = [conv(3, 16, 3, padding=1), torch.nn.Linear(64, 10)]
        for inputs, outputs, stride in STAGES:
            shortcut = conv(inputs, outputs, 1, stride) if stride > 1 else torch.nn.Identity()
            layers += [conv(inputs, outputs, 3, stride, 1), conv(outputs, outputs, 3, 1, 1), shortcut]
        return torch.nn.ModuleList(layers).to(memory_format=layout)

    def forward(layers: Any, x: Any) -> Any:
        x = relu(layers[0](x))
        for first, second, shortcut in zip(layers[2::3], layers[3::3], layers[4::3], strict=True):
            x = relu(second(relu(first(x))) + shortcut(x))
        return layers[1](x.mean((2, 3)))

    def seconds(layout: Any) -> float:
        teacher, student = network(layout), network(layout)
        adam = torch.optim.Adam(student.parameters(), fused=True)
        masks = [torch.rand_like(tensor).round() for tensor in student.parameters()]
        x, times = torch.rand(STEP_SAMPLES, 3, 32, 32).to(memory_format=layout), []
        for _ in range(TIMED_STEPS):
            start = time.process_time()
            with torch.no_grad():
                expected = forward(teacher, x)
            adam.zero_grad()
            (forward(student, x) - expected).square().mean().backward()
            for tensor, mask in zip(student.parameters(), masks, strict=True):
                tensor.grad *= mask
            adam.step()
            times.append(time.process_time() - start)
        return float(np.median(times))

    return min(map(seconds, (torch.contiguous_format, torch.channels_last)))


def step(scratch: Path) -> None:
    """CPU time on one thread. spc's is the difference between a long run and a short one, so it includes its checks."""
    np.savez(few := scratch / "few.npz", allow_pickle=False, **{k: v[:64] for k, v in images("calibration").items()})
    options = ["--nm=2:4", "--method=magnitude", "--recover", f"--calibration={few}", "--threads=1"]
    short, long = (
        prune(resnet8(), scratch / "pruned.onnx", *options, f"--recover-steps={steps}")[1][1]
        for steps in (SHORT_STEPS, SHORT_STEPS + TIMED_STEPS)
    )
    own, peer = (long - short) / TIMED_STEPS, torch_step_seconds()
    row = [f"ResNet-8, {STEP_SAMPLES} images", f"{1000 * own:.0f} ms", f"{1000 * peer:.0f} ms", f"{peer / own:.2f}"]
    print_table(["A step of training", "spc", "PyTorch", "Speed vs PyTorch"], [row])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (pruned, int8, step)}
    for table in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as folder:
            tables[table](Path(folder))
