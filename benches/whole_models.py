"""Compile MiniLM, a ResNet-18 and a MobileNetV2 whole at 2:4, and compare their outputs with ONNX Runtime's.

    python benches/whole_models.py [--machine NAME]... [MODEL]...

RISC-V code runs under qemu, and all code between guard pages. The two image models have the published shapes, with
seeded weights. Times are CPU seconds. The exit status is 1 if an output is off by more than 1e-4 of its largest number.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from common import ROOT, minilm, print_table, read_manifest, spc
from numpy.typing import NDArray

sys.path.insert(0, str(ROOT / "tests/e2e"))

from networks import Network
from whole_model import AT_END, MACHINES, TOLERANCE, Program, difference, runtime_outputs

Feeds = dict[str, NDArray[Any]]

IMAGE, CLASSES = (1, 3, 224, 224), 1000
TOKENS, PADDING, VOCABULARY = 32, 5, 30522
# Each stage's expansion, channels, blocks and first stride, from "MobileNetV2: Inverted Residuals and Linear
# Bottlenecks" by Sandler, Howard, Zhu, Zhmoginov and Chen.
STAGES = [(1, 16, 1, 1), (6, 24, 2, 2), (6, 32, 3, 2), (6, 64, 4, 2), (6, 96, 3, 1), (6, 160, 3, 2), (6, 320, 1, 1)]
MOST_SECONDS = 3600


def sentence_encoder() -> tuple[onnx.ModelProto, Feeds]:
    ids = np.random.default_rng(0).integers(VOCABULARY, size=(1, TOKENS))
    mask = (np.arange(TOKENS) < TOKENS - PADDING).astype(np.int64).reshape(ids.shape)
    return onnx.load(minilm()), {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}


def resnet18() -> tuple[onnx.ModelProto, Feeds]:
    net, channels = Network(), 64
    x = net.conv(net.input("image", net.normal(*IMAGE)), 3, channels, 7, stride=2)
    x = net.max_pool(net.add("Relu", x))
    for outputs, stride in [(64, 1), (128, 2), (256, 2), (512, 2)]:
        x = net.basic_block(x, channels, outputs, stride)
        x = net.basic_block(x, outputs, outputs, 1)
        channels = outputs
    model, feeds = net.finish(logits=net.classifier(x, channels, CLASSES))
    return model, feeds


def mobilenet_v2() -> tuple[onnx.ModelProto, Feeds]:
    net, channels, features = Network(), 32, 1280
    x = net.relu6(net.conv(net.input("image", net.normal(*IMAGE)), 3, channels, 3, stride=2))
    for expansion, outputs, blocks, stride in STAGES:
        for block in range(blocks):
            x = net.inverted_block(x, channels, outputs, stride if block == 0 else 1, expansion)
            channels = outputs
    x = net.relu6(net.conv(x, channels, features, 1))
    model, feeds = net.finish(logits=net.classifier(x, features, CLASSES))
    return model, feeds


MODELS = {"minilm": sentence_encoder, "resnet18": resnet18, "mobilenet_v2": mobilenet_v2}


def child_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def check(name: str, machine: str, scratch: Path) -> tuple[float, list[object]]:
    """The difference from ONNX Runtime, and the table's row."""
    model, feeds = MODELS[name]()
    source, saved, folder = scratch / "model.onnx", scratch / "saved.onnx", scratch / "build"
    onnx.save(model, source)
    options = ["--whole-model", "--nm=2:4", f"--target={MACHINES[machine].target}", f"--save-weights={saved}"]
    options += [f"--shape={port}={'x'.join(map(str, array.shape))}" for port, array in feeds.items()]
    start = child_seconds()
    spc("compile", *options, source, "-o", folder)
    compiled = child_seconds()
    program = Program(folder, machine)
    linked = child_seconds()
    share = difference(program(feeds, [AT_END], timeout=MOST_SECONDS), runtime_outputs(saved, feeds))
    arena = read_manifest(folder)["model"]["arena_bytes"]
    return share, [name, machine, f"{compiled - start:.1f}", f"{linked - compiled:.1f}", arena // 1024, f"{share:.1e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"by default, all of {', '.join(MODELS)}")
    parser.add_argument("--machine", action="append", choices=MACHINES, help="by default, rv64-256 and c")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"there is no model {min(unknown)}")
    results = []
    for name in arguments.models or MODELS:
        for machine in arguments.machine or ["rv64-256", "c"]:
            with tempfile.TemporaryDirectory() as scratch:
                results.append(check(name, machine, Path(scratch)))
    headings = ["Model", "Machine", "spc (s)", "cc (s)", "Arena (KiB)", "Difference / largest"]
    print_table(headings, [row for _, row in results], keys=2)
    sys.exit(0 if all(share <= TOLERANCE for share, _ in results) else 1)


if __name__ == "__main__":
    main()
