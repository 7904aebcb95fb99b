"""Modelled cycles, flash and RAM of whole models on the SpacemiT X60, against the best peers, by the method of x60.py.

    python benches/x60_models.py [--steps] [--mask MASK]... [--code CODE]... [MODEL]...

kws, resnet8 and ad are MLPerf Tiny's, from the folder `onnx` of SPC_CORPUS. mobilenet has the published shapes of its
visual wake words model, with seeded weights. Each program's outputs are checked against ONNX Runtime's.

Neither qemu nor llvm-mca knows `smt.vmadot`. So `ime` is timed with `vmacc.vv` in its place, which also issues once
a cycle, and its outputs are not checked.
"""

import argparse
import io
import os
import re
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import onnx
from common import ROOT, binary, print_table, read_manifest, spc
from cycles import LLVM_SUFFIX, X60, Program, run
from whole_models import Feeds, sentence_encoder
from x60 import Figures, Trace

sys.path.insert(0, str(ROOT / "tests/e2e"))

from networks import Network
from whole_model import TOLERANCE, difference, ports, raw_inputs, read_outputs, runtime_outputs

MASKS = {"dense": [], "2:4": ["--nm=2:4"], "half": ["--sparsity=0.5"], "0.9": ["--sparsity=0.9"]}
# The target of each, and whether it is quantised.
CODES = {"f32": ("rvv", False), "int8": ("rvv", True), "ime": ("ime", True)}
VMADOT = re.compile(r"\.insn\s+r 0x2b, \d, 0x71, x(\d+), x(\d+), x(\d+)")
CALIBRATION_SAMPLES = 16
# One rounding that falls the other way moves the outputs by this share of the largest, at most.
LEVELS_TOLERANCE = 0.2
# The outputs and the stride of each separable block at a width of 0.25, from "MobileNets: Efficient Convolutional
# Neural Networks for Mobile Vision Applications" by Howard, Zhu, Chen, Kalenichenko, Wang, Weyand, Andreetto and Adam.
MOBILENET_BLOCKS = [(16, 1), (32, 2), (32, 1), (64, 2), (64, 1), (128, 2), *[(128, 1)] * 5, (256, 2), (256, 1)]


@dataclass(frozen=True)
class Peers:
    """The least cycles of any peer and whose they are, and the least bytes of any at any speed."""

    cycles: int
    fastest: str
    int8_cycles: int
    flash: int | None = None
    ram: int | None = None


# By the same method, in f32, each dense and with its best settings, and without its packing of weights: XNNPACK
# 75db3c09 (clang 22 at -O2, with its scalar fallback for narrow layers off), ncnn a4d2ea1d, IREE 3.14 (without its
# runtime) and emx-onnx-cgen 1.4.0. Only XNNPACK ran MiniLM, and only it ran int8, with its kernels of seven rows,
# and dynamically quantised for MiniLM. RAM leaves out the inputs and outputs.
PEERS = {
    "kws": Peers(863_827, "XNNPACK", 742_790, 100_976, 133_808),
    "resnet8": Peers(4_292_741, "ncnn", 4_040_635, 326_868, 301_104),
    "mobilenet": Peers(4_074_428, "ncnn", 3_878_658, 866_992, 350_792),
    "ad": Peers(255_626, "IREE", 162_883, 1_065_996, 2_416),
    "minilm": Peers(118_415_611, "XNNPACK", 88_184_461),
}


def from_corpus(file: str) -> tuple[onnx.ModelProto, Feeds]:
    model = onnx.load(Path(os.environ["SPC_CORPUS"], "onnx", file))
    port = model.graph.input[0]
    shape = [length.dim_value or 1 for length in port.type.tensor_type.shape.dim]
    return model, {port.name: np.random.default_rng(0).standard_normal(shape, np.float32)}


def mobilenet() -> tuple[onnx.ModelProto, Feeds]:
    net, channels = Network(), 8
    x = net.add("Relu", net.conv(net.input("image", net.normal(1, 3, 96, 96)), 3, channels, 3, stride=2))
    for outputs, stride in MOBILENET_BLOCKS:
        x = net.add("Relu", net.conv(x, channels, channels, 3, stride, groups=channels))
        x = net.add("Relu", net.conv(x, channels, outputs, 1))
        channels = outputs
    model, feeds = net.finish(shares=net.add("Softmax", net.classifier(x, channels, 2)))
    return model, feeds


MODELS: dict[str, Callable[[], tuple[onnx.ModelProto, Feeds]]] = {
    "kws": partial(from_corpus, "kws_ref_model_float32.onnx"),
    "resnet8": partial(from_corpus, "resnet8.onnx"),
    "mobilenet": mobilenet,
    "ad": partial(from_corpus, "ad01_fp32.onnx"),
    "minilm": sentence_encoder,
}


@dataclass(frozen=True)
class Result:
    """`steps` has each step's work, the cycles that spc expects of it, and its figures."""

    cycles: int
    flash: int
    ram: int
    steps: list[tuple[str, int, Figures]]


def step_starts(program: Path) -> dict[int, str]:
    """Each step but the first starts at the label that ends the one before it."""
    labels = re.findall(r"^(\w+) t \.L\w*past_step(\d+)$", run("llvm-nm" + LLVM_SUFFIX, program), re.M)
    return {int(address, 16): str(int(number) + 1) for address, number in labels}


def save_samples(feeds: Feeds, file: Path) -> Path:
    """The inputs, shuffled. The cycles depend on them only where they make spc keep a layer in float."""
    random = np.random.default_rng(0)
    shuffled = {port: np.repeat(array, CALIBRATION_SAMPLES, axis=0) for port, array in feeds.items()}
    np.savez(file, allow_pickle=False, **{port: random.permuted(array, axis=1) for port, array in shuffled.items()})
    return file


def profile(folder: Path, feeds: Feeds) -> tuple[Result, bytes]:
    """Builds the model of a folder, and times its second inference. Also gives what the program wrote."""
    (folder / "model.S").write_text(VMADOT.sub(r"vmacc.vv v\1, v\2, v\3", (folder / "model.S").read_text()))
    gcc = ["riscv64-linux-gnu-gcc", "-O2", "-static", "-march=rv64gcv", f"-I{folder}"]
    run(*gcc, "-Wa,--keep-locals", "-c", folder / "model.S", "-o", folder / "model.o")
    run(*gcc, "-Wl,--discard-none", folder / "model_main.c", folder / "model.o", "-o", folder / "main")
    flash = int(run("llvm-size" + LLVM_SUFFIX, folder / "model.o").splitlines()[1].split()[3])
    (folder / "inputs").write_bytes(2 * raw_inputs(ports(folder, "inputs"), feeds))
    trace = Trace(Program(folder / "main"), "spc_model_run", folder / "inputs")
    parts = trace.profile(step_starts(folder / "main").get)
    record = read_manifest(folder)["model"]
    steps = zip(record["steps"], parts.values(), strict=False)
    listed = [(step["work"], step["modelled_cycles"], figures) for step, figures in steps]
    cycles = round(sum(part.cycles for part in parts.values()))
    return Result(cycles, flash, record["arena_bytes"], listed), trace.output


def measure(name: str, code: str, mask: str) -> Result:
    (model, feeds), (target, is_quantised) = MODELS[name](), CODES[code]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        source = pruned = folder / "source.onnx"
        onnx.save(model, source)
        options = ["--whole-model", f"--target={target}", *[f"--cpu={X60}"] * (target == "rvv"), *MASKS[mask]]
        options += [f"--shape={port}={'x'.join(map(str, array.shape))}" for port, array in feeds.items()]
        if is_quantised:
            options += ["--quantize=i8", f"--calibration={save_samples(feeds, folder / 'samples.npz')}"]
            options += ["--method=magnitude"] * bool(MASKS[mask])
        if MASKS[mask] or is_quantised:
            pruned = folder / "pruned.onnx"
            options.append(f"--save-weights={pruned}")
        spc("compile", *options, source, "-o", folder)
        result, output = profile(folder, feeds)
        outputs = read_outputs(ports(folder, "outputs"), io.BytesIO(output))
        tolerance = LEVELS_TOLERANCE if is_quantised else TOLERANCE
        if target == "rvv" and difference(outputs, runtime_outputs(pruned, feeds)) > tolerance:
            sys.exit(f"{name}, {code}, {mask}: the outputs differ from ONNX Runtime's")
    return result


def print_steps(result: Result) -> None:
    rows = [
        [number, work, own.cycles, expected, own.instructions, own.cache_misses, own.mispredictions]
        for number, (work, expected, own) in enumerate(result.steps)
    ]
    print_table(["Step", "Work", "Cycles", "By spc's report", "Instructions", "Cache misses", "Mispredictions"], rows)


def summary(name: str, code: str, mask: str, result: Result) -> list[object]:
    def against(own: int, least: int | None) -> str:
        return f"{own / 1024:.0f}" + (f" ({own / least:.2f})" if least else "")

    peers = PEERS[name]
    speed = f"{peers.cycles / result.cycles:.2f}x {peers.fastest}"
    if CODES[code][1]:
        speed, peers = f"{peers.int8_cycles / result.cycles:.2f}x XNNPACK", replace(peers, flash=None, ram=None)
    return [name, code, mask, result.cycles, speed, against(result.flash, peers.flash), against(result.ram, peers.ram)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"by default, all of {', '.join(MODELS)}")
    parser.add_argument("--mask", action="append", choices=MASKS, help="by default, all")
    parser.add_argument("--code", action="append", choices=CODES, help="by default, all")
    parser.add_argument("--steps", action="store_true", help="also print the figures of each step")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"there is no model {min(unknown)}")
    binary()
    rows = []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        cases = list(product(arguments.models or MODELS, arguments.code or CODES, arguments.mask or MASKS))
        for case, result in zip(cases, pool.map(lambda case: measure(*case), cases), strict=True):
            if arguments.steps:
                print_steps(result)
            rows.append(summary(*case, result))
    print_table(["Model", "Code", "Mask", "Modelled cycles", "Speed", "Flash KiB", "RAM KiB"], rows, keys=3)


if __name__ == "__main__":
    main()
