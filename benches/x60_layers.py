"""Modelled cycles of single layers on the SpacemiT X60, against XNNPACK, by the method of x60.py.

python benches/x60_layers.py
"""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import binary, link_caller, print_table, spc
from cycles import X60, Program
from x60 import Trace

# By rows, columns, n and type: the cycles of XNNPACK 75db3c09's dense gemm (7x4v, or one row at n = 1, without its
# packing) and of its f32-spmm 8vx1 at 2:4, by the same method, built by clang 22 at -O2.
XNNPACK = {
    (48, 512, 128, "f32"): (946_281, 1_434_758),
    (384, 384, 128, "f32"): (5_598_151, 8_625_278),
    (384, 1536, 128, "f32"): (22_196_168, 34_283_486),
    (576, 576, 1, "f32"): (317_536, None),
    (576, 576, 1, "f16"): (None, None),
    (576, 576, 1, "bf16"): (None, None),
    (576, 576, 1, "i8"): (188_452, None),
}
FORMS = {"dense": [], "2:4": ["--nm=2:4"], "half": ["--sparsity=0.5"], "2:4, speed": ["--nm=2:4", "--optimize=speed"]}


def cycles(layer: tuple[int, int, int, str], options: list[str]) -> int:
    rows, cols, n, dtype = layer
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "w.npy", np.random.default_rng(0).standard_normal((rows, cols), np.float32))
        tuning = [f"--cpu={X60}", f"--dtype={dtype}", *["--batch=1"] * (n == 1)]
        spc("compile", "--target=rvv", *tuning, *options, folder / "w.npy", "-o", folder)
        program = Program(link_caller(folder, n, "rv64gcv", calls=2))
        return round(Trace(program, "spc_w", Path(os.devnull)).total().cycles)


def row(layer: tuple[int, int, int, str]) -> list[object]:
    own = {name: cycles(layer, options) for name, options in FORMS.items()}
    peers = [f"{peer} ({peer / own['2:4']:.2f}x)" if peer else "-" for peer in XNNPACK[layer]]
    return [f"{layer[0]} x {layer[1]}", *layer[2:], *own.values(), *peers]


def main() -> None:
    binary()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = list(pool.map(row, XNNPACK))
    print_table(["Layer", "n", "Type", *FORMS, "XNNPACK dense", "XNNPACK sparse"], rows, keys=3)


if __name__ == "__main__":
    main()
