"""Modelled cycles of one layer at n = 1 on the SpacemiT X60, for many masks, by the method of x60.py.

    python benches/narrow_masks.py [--cpu generic] [--rows 256] [--cols 512]

Weights are Gaussian, and masks keep the largest. In a skewed mask, rows or columns first get log-normal scales.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from common import link_caller, print_table, spc
from cycles import X60, Program
from numpy.typing import NDArray
from x60 import Trace

DTYPES = ["f32", "i8"]
PERCENTS = [30, 50, 60, 70, 75, 80, 90, 97]
PATTERNS = ["2:4", "1:4", "4:8", "2:8"]
SKEWED_PERCENT = 70


def cycles(weights: NDArray[np.float64], options: list[str], n: int) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "w.npy", weights.astype(np.float32))
        spc("compile", "--target=rvv", *options, folder / "w.npy", "-o", folder)
        program = Program(link_caller(folder, n, "rv64gcv", calls=2))
        return round(Trace(program, "spc_w", Path(os.devnull)).total().cycles)


def without_smallest(weights: NDArray[np.float64], percent: int) -> NDArray[np.float64]:
    return np.where(abs(weights) > np.percentile(abs(weights), percent), weights, 0.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cpu", default=X60, help="the core to tune for")
    parser.add_argument("--rows", type=int, default=256)
    parser.add_argument("--cols", type=int, default=512)
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    dense = random.standard_normal((arguments.rows, arguments.cols))

    masks: dict[str, tuple[NDArray[np.float64], list[str]]] = {"dense": (dense, [])}
    masks |= {f"{percent}% zeros": (without_smallest(dense, percent), []) for percent in PERCENTS}
    masks |= {pattern: (dense, [f"--nm={pattern}"]) for pattern in PATTERNS}
    for lines, shape in {"rows": (arguments.rows, 1), "columns": (1, arguments.cols)}.items():
        skewed = without_smallest(dense * random.lognormal(size=shape), SKEWED_PERCENT)
        masks[f"{SKEWED_PERCENT}% zeros, skewed by {lines}"] = (skewed, [])

    rows = []
    for name, (weights, pruning) in masks.items():
        options = ["--batch=1", f"--cpu={arguments.cpu}", *pruning]
        figures = [cycles(weights, [*options, f"--dtype={dtype}"], n=1) for dtype in DTYPES]
        rows.append([name, *figures])
    print_table(["Mask at n = 1", *DTYPES], rows)


if __name__ == "__main__":
    main()
