"""The top-1 of timm's classifiers after quantising and pruning on photographs, as ONNX Runtime finds it.

    python benches/photos.py [int8] [integers] [few] [shares] [drop]

The folder SPC_TASKS has two folders of ImageNet's photographs: photos_calibration, and photos_eval with a subfolder for
each class, named after its index. Exporting the models needs PyTorch and timm. They are kept in target/photos.
"""

import importlib
import os
import shutil
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime  # type: ignore[import-untyped]
from accuracy import prune
from common import ROOT, print_table
from numpy.typing import NDArray
from PIL import Image

MODELS = {
    "MobileNetV3-small": "mobilenetv3_small_100.lamb_in1k",
    "MobileNetV2": "mobilenetv2_100.ra_in1k",
    "EfficientNet-B0": "efficientnet_b0.ra_in1k",
    "ResNet-18": "resnet18.a1_in1k",
    "RegNetY-200MF": "regnety_002.pycls_in1k",
}
RESIZED = 256
CROPPED = 224
MEAN = [0.485, 0.456, 0.406]
STD = [0.229, 0.224, 0.225]
FEW_PHOTOGRAPHS = 64
COSTS = ["CPU seconds", "Peak MiB"]


def photographs(part: str) -> Path:
    return Path(os.environ["SPC_TASKS"], f"photos_{part}")


def exported(name: str) -> Path:
    path = ROOT / f"target/photos/{MODELS[name]}.onnx"
    if not path.exists():
        torch = importlib.import_module("torch")
        network = importlib.import_module("timm").create_model(MODELS[name], pretrained=True).eval()
        path.parent.mkdir(parents=True, exist_ok=True)
        example = torch.zeros(1, 3, CROPPED, CROPPED)
        free_axes = {"x": {0: "batch"}, "logits": {0: "batch"}}
        ports = {"input_names": ["x"], "output_names": ["logits"], "dynamic_axes": free_axes}
        torch.onnx.export(network, example, path, opset_version=17, dynamo=False, **ports)
    return path


def pixels(path: Path) -> NDArray[np.float32]:
    """Pillow prepares what the models are scored on, so that spc's own reading of images is checked too."""
    image = Image.open(path).convert("RGB")
    width, height = (side * RESIZED // min(image.size) for side in image.size)
    left, top = (round((side - CROPPED) / 2) for side in (width, height))
    middle = image.resize((width, height), Image.Resampling.BILINEAR).crop((left, top, left + CROPPED, top + CROPPED))
    return np.asarray(((np.asarray(middle) / 255 - MEAN) / STD).transpose(2, 0, 1), np.float32)


@cache
def labelled() -> list[tuple[NDArray[np.float32], int]]:
    return [(pixels(path), int(path.parent.name)) for path in sorted(photographs("eval").glob("*/*"))]


def classes(model: Path) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    return np.array([session.run(None, {"x": image[None]})[0].argmax() for image, _ in labelled()])


@cache
def dense_classes(name: str) -> Any:
    return classes(exported(name))


@dataclass
class Outcome:
    report: Any
    # These are the dense top-1, the top-1 and the agreement with the dense model.
    scores: list[str]
    share_of_bytes: float
    costs: list[str]


def run(name: str, scratch: Path, options: str, calibration: Path | None = None) -> Outcome:
    output = scratch / "output.onnx"
    samples = [f"--calibration={calibration or photographs('calibration')}", f"--image-resize={RESIZED}"]
    samples += [f"--image-mean={','.join(map(str, MEAN))}", f"--image-std={','.join(map(str, STD))}"]
    report, (_, cpu_seconds, peak) = prune(exported(name), output, *samples, *options.split())
    labels = [label for _, label in labelled()]
    dense = dense_classes(name)
    found = classes(output)
    scores = [f"{100 * np.mean(is_same):.1f}" for is_same in (dense == labels, found == labels, found == dense)]
    share_of_bytes = output.stat().st_size / exported(name).stat().st_size
    return Outcome(report, scores, share_of_bytes, [f"{cpu_seconds:.0f}", f"{peak}"])


def int8(scratch: Path) -> None:
    rows = []
    for name in MODELS:
        outcome = run(name, scratch, "--quantize=i8")
        summary = outcome.report["quantisation"]
        sizes = [f"{outcome.share_of_bytes:.1%}", str(len(summary["kept_float"])), f"{summary['integer_macs']:.1%}"]
        rows.append([name, *outcome.scores, *sizes, *outcome.costs])
    sizes = ["Bytes", "Layers in float", "Work in integers"]
    print_table(["`spc quantize`", "Dense top-1", "Top-1", "Agreement", *sizes, *COSTS], rows)


def integers(scratch: Path) -> None:
    rows = []
    for name in MODELS:
        outcome = run(name, scratch, "--quantize=i8 --target=mcu")
        rows.append([name, *outcome.scores, str(len(outcome.report["quantisation"].get("widened", [])))])
    print_table(["`--target mcu`", "Dense top-1", "Top-1", "Agreement", "Parts with more than 8 bits"], rows)


def print_pruned(rows: list[list[str]]) -> None:
    print_table(["Model", "Options", "Photographs", "Dense top-1", "Top-1", "Agreement", *COSTS], rows, keys=3)


def pruned_row(name: str, scratch: Path, options: str, calibration: Path) -> list[str]:
    outcome = run(name, scratch, options, calibration)
    return [name, f"`{options}`", str(len(list(calibration.iterdir()))), *outcome.scores, *outcome.costs]


def few(scratch: Path) -> None:
    paths = sorted(photographs("calibration").iterdir())
    folder = scratch / "few"
    folder.mkdir()
    for index in np.linspace(0, len(paths) - 1, FEW_PHOTOGRAPHS).astype(int):
        shutil.copy(paths[index], folder)
    runs = [("ResNet-18", folder), ("MobileNetV2", photographs("calibration"))]
    print_pruned([pruned_row(name, scratch, "--nm 2:4 --permute", calibration) for name, calibration in runs])


def shares(scratch: Path) -> None:
    print_pruned([pruned_row("ResNet-18", scratch, "--keep-macs 0.33 --recover", photographs("calibration"))])


def drop(scratch: Path) -> None:
    rows = []
    for name in MODELS:
        outcome = run(name, scratch, "--max-drop=2")
        accuracy = outcome.report["accuracy"]
        estimate = f"{accuracy['drop']['points']:.1f} ± {accuracy['drop']['standard_error']:.1f}"
        rows.append([name, f"{accuracy['trials'][-1]['macs']:.0%}", estimate, *outcome.scores, *outcome.costs])
    print_table(["`--max-drop 2`", "Work left", "Estimated drop", "Dense top-1", "Top-1", "Agreement", *COSTS], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (int8, integers, few, shares, drop)}
    for table in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as folder:
            tables[table](Path(folder))
