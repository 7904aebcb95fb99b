"""Time --target c against ONNX Runtime on the dense model, side by side, on one thread.

    python benches/c_target.py [--cc "cc -O2 -march=native"] [layers] [models] [int8] [threads]

The two sides take turns, and each has its best time, less that of a call that does nothing. Every output is checked.
The models are those of x60_models.py.
"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime  # type: ignore[import-untyped]
from common import ROOT, print_table, read_manifest, spc
from numpy.typing import NDArray
from whole_models import Feeds
from x60_models import LEVELS_TOLERANCE, MODELS, save_samples

sys.path.insert(0, str(ROOT / "tests/e2e"))

from networks import Network
from whole_model import TOLERANCE, Samples, difference, ports, quantization, runtime_outputs

Job = Callable[[], object]

# Outputs, inputs, n, and how it is pruned.
LAYERS = [
    (384, 384, 128, "--nm=2:4"),
    (1536, 576, 128, "--nm=2:4"),
    (384, 384, 1, "--nm=2:4"),
    (1536, 576, 1, "--nm=2:4"),
    (384, 1536, 128, "--sparsity=0.9"),
    (384, 1536, 1, "--sparsity=0.9"),
]
TURNS, TURN_SECONDS, ALIGNMENT = 15, 0.01, 64
CC = ["cc", "-O2", "-march=native"]


def best_times(*jobs: Job, seconds: float = TURN_SECONDS) -> list[float]:
    """In microseconds."""
    calls = [max(2, int(seconds / min(timeit.repeat(job, number=1, repeat=3)))) for job in jobs]
    turns = [[timeit.timeit(job, number=n) / n for job, n in zip(jobs, calls, strict=True)] for _ in range(TURNS)]
    return list(1e6 * np.min(turns, axis=0))


def runtime(source: Path | bytes, feeds: Feeds) -> Job:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(source, options)
    binding = session.io_binding()
    for name, array in feeds.items():
        binding.bind_cpu_input(name, array)
    for port, array in zip(session.get_outputs(), session.run(None, feeds), strict=True):
        binding.bind_ortvalue_output(port.name, onnxruntime.OrtValue.ortvalue_from_numpy(array))
    return partial(session.run_with_iobinding, binding)


@cache
def overheads() -> list[float]:
    net = Network()
    model, feeds = net.finish(y=net.input("x", net.normal(1)))
    return best_times(partial(ctypes.CDLL(None).getpagesize), runtime(model.SerializeToString(), feeds))


def compared(own: Job, peer: Job) -> list[str]:
    times = np.subtract(best_times(own, peer), overheads())
    return [f"{times[0]:.1f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.2f}"]


def aligned(size: int) -> NDArray[np.uint8]:
    room = np.zeros(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size]


def pointer(array: NDArray[Any]) -> ctypes.c_void_p:
    return array.ctypes.data_as(ctypes.c_void_p)


def library(folder: Path, *sources: str) -> ctypes.CDLL:
    flags = ["-shared", "-fPIC", "-pthread", f'-DSPC_DIR="{folder}"']
    subprocess.run([*CC, *flags, *sources, "-o", "library.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "library.so"))


def layers(scratch: Path) -> None:
    table = []
    for number, (rows, cols, n, pruning) in enumerate(LAYERS):
        net, folder, source, pruned = Network(), scratch / str(number), scratch / "w.onnx", scratch / "pruned.onnx"
        model, feeds = net.finish(y=net.add("MatMul", net.input("x", net.normal(n, cols)), net.normal(cols, rows)))
        onnx.save(model, source)
        spc("compile", "--target=c", pruning, f"--batch={n}", source, f"--save-weights={pruned}", "-o", folder)
        kernel, y = library(folder, "matmul0.c"), np.zeros((n, rows), np.float32)
        sizes = [ctypes.c_size_t(size) for size in (cols, rows, n)]
        workspace = pointer(aligned(kernel.spc_matmul0_workspace(sizes[2])))
        own = partial(kernel.spc_matmul0, pointer(feeds["x"]), sizes[0], pointer(y), *sizes[1:], workspace)
        table.append([f"{rows} x {cols}", n, f"`{pruning}`", *compared(own, runtime(source, feeds))])
        assert difference({"y": y}, runtime_outputs(pruned, feeds)) <= TOLERANCE
    print_table(["Layer", "n", "Pruning", "spc µs", "ONNX Runtime µs", "Speed"], table, keys=3)


class Compiled:
    """A model at 2:4, and the arguments that it is called with."""

    def __init__(self, name: str, scratch: Path, *options: str) -> None:
        model, self.feeds = MODELS[name]()
        self.folder, self.source, self.saved = scratch / name, scratch / "source.onnx", scratch / "saved.onnx"
        onnx.save(model, self.source)
        shapes = [f"--shape={port}={'x'.join(map(str, array.shape))}" for port, array in self.feeds.items()]
        if "--quantize=i8" in options:
            options += ("--method=magnitude", f"--calibration={save_samples(self.feeds, scratch / 'samples.npz')}")
        options += ("--whole-model", "--target=c", "--nm=2:4", *shapes, f"--save-weights={self.saved}")
        spc("compile", *options, self.source, "-o", self.folder)
        self.outputs = {port: np.zeros(shape, dtype) for port, (dtype, shape) in ports(self.folder, "outputs").items()}
        sides = [[self.feeds[port] for port in ports(self.folder, "inputs")], list(self.outputs.values())]
        tables = [np.array([array.ctypes.data for array in side], np.uintp) for side in sides]
        arena = aligned(read_manifest(self.folder)["model"]["arena_bytes"])
        self.arguments = [*map(pointer, tables), pointer(arena)]

    def against(self, peers_model: Path, tolerance: float) -> list[str]:
        own = partial(library(self.folder, "model.c").spc_model_run, *self.arguments)
        cells = compared(own, runtime(peers_model, self.feeds))
        assert difference(self.outputs, runtime_outputs(self.saved, self.feeds)) <= tolerance
        return cells


def models(scratch: Path) -> None:
    table = []
    for name in MODELS:
        model = Compiled(name, scratch)
        table.append([name, *model.against(model.source, TOLERANCE)])
    print_table(["Model in f32", "spc µs", "ONNX Runtime µs", "Speed"], table)


def int8(scratch: Path) -> None:
    """ONNX Runtime runs what its own quantiser makes: dynamic for MiniLM, as its guide advises, and else static."""
    table, peers = [], scratch / "peers.onnx"
    for name in MODELS:
        model = Compiled(name, scratch, "--quantize=i8")
        if name == "minilm":
            quantization.quantize_dynamic(model.source, peers)
        else:
            unsigned = quantization.QuantType.QUInt8
            quantization.quantize_static(model.source, peers, Samples([model.feeds]), activation_type=unsigned)
        table.append([name, *model.against(peers, LEVELS_TOLERANCE)])
    print_table(["Model in int8", "spc µs", "ONNX Runtime µs", "Speed"], table)


THREADED = """
#include "spc.h"
#include "spc_threads.h"
int run(const void *const *inputs, void *const *outputs, void *arena, void *threads)
{
    return spc_model_parallel(inputs, outputs, arena, spc_threads_for, threads);
}
"""


def threads(scratch: Path) -> None:
    (scratch / "alone").mkdir()
    alone, shared = Compiled("minilm", scratch / "alone"), Compiled("minilm", scratch, "--cores=2")
    (shared.folder / "run.c").write_text(THREADED)
    code = library(shared.folder, "model.c", "spc_threads.c", "run.c")
    code.spc_threads_start.restype = ctypes.c_void_p
    pool = ctypes.c_void_p(code.spc_threads_start(ctypes.c_size_t(2)))
    on_one = partial(library(alone.folder, "model.c").spc_model_run, *alone.arguments)
    # The second thread sleeps between turns, and the system takes a while to give it a core of its own.
    one, two = best_times(on_one, partial(code.run, *shared.arguments, pool), seconds=20 * TURN_SECONDS)
    code.spc_threads_stop(pool)
    assert difference(shared.outputs, alone.outputs) <= TOLERANCE
    row = ["minilm", f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}"]
    print_table(["Model", "One thread µs", "Two threads µs", "Speed"], [row])


def main() -> None:
    tables = {table.__name__: table for table in (layers, models, int8, threads)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", help="by default, all")
    parser.add_argument("--cc", default=" ".join(CC), help="the compiler and its flags")
    arguments = parser.parse_args()
    CC[:] = arguments.cc.split()
    for name in arguments.tables or tables:
        with tempfile.TemporaryDirectory() as scratch:
            tables[name](Path(scratch))


if __name__ == "__main__":
    main()
