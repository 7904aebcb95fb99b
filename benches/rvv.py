"""Modelled cycles of spc's RVV kernels on layers of MiniLM, by the method of cycles.py.

python benches/rvv.py [masks] [generic] [shapes] [types]
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from common import binary, link_caller, minilm_layer, print_table, read_manifest, spc
from cycles import VLEN, Program
from numpy.typing import NDArray

MACS_PER_CYCLE = 8
MASKS = {"2:4": "--nm=2:4", "1:4": "--nm=1:4", "70% zeros": "--sparsity=0.7", "90% zeros": "--sparsity=0.9"}

# By the same method, on the corner's weights at n = 128, for the cores in the order of VLEN. XNNPACK is commit
# 75db3c093b, built by clang 22 with -O3 -march=rv64gcv_zba_zbb -mtune=CPU. Sparse is the faster of f32-spmm 8vx1
# and 4vx1, with its bias and clamp. Dense is f32-gemm 7x4v, without its packing of x.
XNNPACK_SPARSE = {
    "2:4": (211834, 620083, 394875),
    "1:4": (107386, 312883, 198266),
    "70% zeros": (128735, 374333, 239225),
    "90% zeros": (45212, 128585, 82073),
}
XNNPACK_DENSE = (462393, 663603, 402801)

Weights = NDArray[np.float32]


@cache
def corner() -> Weights:
    return minilm_layer("/encoder/layer.2/output/dense/MatMul")[:48, :512]


@cache
def square() -> Weights:
    return minilm_layer("/encoder/layer.2/attention/self/query/MatMul")


@dataclass(frozen=True)
class Result:
    cycles: int
    floor: float
    blobs_over_dense: float
    code_bytes: int


def measure(weights: Weights, n: int, core: str, *options: str) -> Result:
    """The kernel is tuned for `core` unless the options name another CPU."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "w.npy", weights)
        cpu = [] if any(option.startswith("--cpu") for option in options) else [f"--cpu={core}"]
        spc("compile", "--target=rvv", *cpu, *options, folder / "w.npy", "-o", folder)
        layer = read_manifest(folder)["layers"][0]
        figures = Program(link_caller(folder, n, "rv64gcv")).model("spc_w", core)
    floor = layer["nnz"] * n / MACS_PER_CYCLE
    return Result(figures.cycles, floor, layer["stats"]["bytes"] / weights.nbytes, figures.code_bytes)


def masks() -> None:
    def row(mask: str, core: str) -> list[object]:
        size, speed = (measure(corner(), 128, core, MASKS[mask], f"--optimize={form}") for form in ("size", "speed"))
        # llvm-mca is quadratic in the vsetvli of a trace, so one strip of this kernel stands for all.
        lanes = VLEN[core] // 32
        strip = measure(corner(), lanes, core, MASKS[mask], "--kernel=rowwise") if ":" in mask else None
        rowwise = strip.cycles * 128 // lanes if strip else "-"
        sparse, dense = (cycles[list(VLEN).index(core)] for cycles in (XNNPACK_SPARSE[mask], XNNPACK_DENSE))
        ratios.append((sparse / size.cycles, sparse / speed.cycles))
        forms = [f"{form.cycles} ({sparse / form.cycles:.2f}x)" for form in (size, speed)]
        sizes = [f"{size.blobs_over_dense:.2f}", f"{size.code_bytes / 1024:.1f}", f"{speed.code_bytes / 1024:.0f}"]
        return [mask, core, round(size.floor), dense, sparse, rowwise, *forms, *sizes]

    ratios: list[tuple[float, float]] = []
    headings = ["Mask", "Core", "Floor", "XNNPACK dense", "XNNPACK sparse", "rowwise", "size", "speed"]
    tabulate([*headings, "size: blobs / dense", "size: code KiB", "speed: code KiB"], list(MASKS), row)
    means = [statistics.geometric_mean(form) for form in zip(*ratios, strict=True)]
    print("Geometric mean of the speed against XNNPACK sparse: size {:.2f}x, speed {:.2f}x\n".format(*means))


def generic() -> None:
    def row(mask: str, core: str) -> list[object]:
        cycles = measure(corner(), 128, core, MASKS[mask], "--cpu=generic").cycles
        return [mask, core, cycles, f"{XNNPACK_SPARSE[mask][list(VLEN).index(core)] / cycles:.2f}x"]

    tabulate(["Mask", "Core", "--cpu generic", "Against XNNPACK sparse"], ["2:4"], row)


def shapes() -> None:
    def row(shape: str, core: str) -> list[object]:
        # One strip at the widest LMUL, which keeps the trace short.
        weights, n = {"48 x 512": corner(), "384 x 384": square()}[shape], VLEN[core] // 4
        kn, nk = (measure(weights, n, core, "--nm=2:4", f"--layout={layout}") for layout in ("kn", "nk"))
        wide, narrow = (measure(weights, 1, core, "--nm=2:4", *batch) for batch in ([], ["--batch=1"]))
        layouts = [f"{kn.cycles / kn.floor:.2f}", f"{nk.cycles / kn.cycles:.2f}"]
        small = [wide.cycles, narrow.cycles, f"{narrow.cycles / wide.cycles:.2f}", f"{narrow.blobs_over_dense:.3f}"]
        return [shape, core, *layouts, *small]

    headings = ["Layer", "Core", "kn / floor", "nk / kn", "n = 1: default", "--batch 1", "Ratio", "Its blobs / dense"]
    tabulate(headings, ["48 x 512", "384 x 384"], row)


def types() -> None:
    def row(dtype: str, core: str) -> list[object]:
        result = measure(corner(), VLEN[core] // 4, core, "--nm=2:4", f"--dtype={dtype}")
        return [dtype, core, f"{result.cycles / result.floor:.2f}", f"{result.blobs_over_dense:.2f}"]

    tabulate(["Weights", "Core", "Cycles / f32 floor", "Blobs / dense f32"], ["f16", "bf16", "i8"], row)


def tabulate(headings: list[str], cases: list[str], row: Callable[[str, str], list[object]]) -> None:
    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(row, case, core) for case in cases for core in VLEN]
        print_table(headings, [job.result() for job in jobs], keys=2)


def main() -> None:
    tables = {table.__name__: table for table in (masks, generic, shapes, types)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="default: all")
    names = parser.parse_args().tables or list(tables)
    binary()
    for name in names:
        tables[name]()


if __name__ == "__main__":
    main()
