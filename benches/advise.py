"""How long `advise` takes beside reading the same file. Each time is the best of several.

python benches/advise.py [--entries 10000000] [--keep FOLDER]
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from common import best_times, peak_memory, print_table, spc
from numpy.typing import NDArray

Positions = tuple[NDArray[np.int64], NDArray[np.int64]]
rng = np.random.default_rng(0)


def scattered(entries: int, per_row: int) -> Positions:
    return rng.integers(0, entries // per_row, entries), rng.integers(0, entries // per_row, entries)


def power_law(entries: int) -> Positions:
    size = entries // 20
    rows, columns = (rng.permutation(size)[(size * rng.random(entries) ** 3).astype(np.int64)] for _ in range(2))
    return rows, columns


def wide(entries: int) -> Positions:
    return rng.integers(0, 1000, entries), rng.integers(0, 2 * entries, entries)


def banded(entries: int) -> Positions:
    rows = np.arange(entries) // 25
    return rows, rows + np.arange(entries) % 25 * 3


def two_of_four(entries: int) -> Positions:
    per_row = int((entries / 2) ** 0.5) // 2 * 2
    slots = np.arange(entries)
    return slots // per_row, 2 * (slots % per_row) + rng.integers(0, 2, entries)


INPUTS: dict[str, Callable[[int], Positions]] = {
    "uniform, 2 to a row": partial(scattered, per_row=2),
    "uniform, 10 to a row": partial(scattered, per_row=10),
    "uniform, 500 to a row": partial(scattered, per_row=500),
    "power law": power_law,
    "banded": banded,
    "2:4": two_of_four,
    "1000 rows, twice as many columns as entries": wide,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=10_000_000)
    parser.add_argument("--keep", type=Path, help="keep the inputs here, and use them again")
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        for number, (name, positions) in enumerate(INPUTS.items()):
            source = folder / f"input{number}-{arguments.entries}.mtx"
            if not source.exists():
                values = rng.standard_normal(arguments.entries, np.float32)
                scipy.io.mmwrite(source, scipy.sparse.coo_array((values, positions(len(values)))), symmetry="general")
            # With no layer chosen, inspect reads the file and does nothing more.
            work: dict[str, Callable[[], object]] = {
                "read": partial(spc, "inspect", "--skip=*", source),
                "advise": partial(spc, "advise", source),
            }
            read, advised = best_times(work, folder / "none", repeats=3)
            rows.append(
                [name, f"{read:.2f} s", f"{advised:.2f} s", f"{advised / read:.1f}", peak_memory("advise", source)]
            )
    print_table(["Matrix", "Reading", "`advise`", "Ratio", "Peak memory"], rows)


if __name__ == "__main__":
    main()
