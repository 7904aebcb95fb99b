"""Sextans' schedulers: their modelled cycles on the matrices given, or their speed on a generated one.

python benches/streams.py [MATRIX...]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from common import best_times, peak_memory, print_table, read_manifest, spc

SCHEDULERS = ["--scheduler=paper", "--scheduler=optimal", "--balance"]


def stats(source: Path, option: str, folder: Path) -> Any:
    spc("compile", "--target=sextans", option, source, "-o", folder)
    return read_manifest(folder)["layers"][0]["stats"]


def cycles(sources: list[Path], folder: Path) -> None:
    figures = []
    for source in sources:
        runs = [stats(source, option, folder) for option in SCHEDULERS]
        streams, totals = ([run[key] for run in runs] for key in ("stream_cycles", "total_cycles"))
        figures.append([*streams, runs[-1]["lower_bound"], *totals])
    rows: list[list[object]] = [[source.stem, *row] for source, row in zip(sources, figures, strict=True)]
    gains = [geometric_mean(row[0 if at < 4 else 4] / row[at] for row in figures) for at in range(7)]
    rows.append(["Gain (geometric mean)", *(f"{gain:.2f}" for gain in gains)])
    names = ["paper", "optimal", "balance"]
    print_table(
        ["Matrix", *(f"Stream: {name}" for name in names), "Floor", *(f"Total: {name}" for name in names)], rows
    )
    print(f"balance / floor: {geometric_mean(row[2] / row[3] for row in figures):.4f}")


def power_law(path: Path, size: int, entries: int) -> None:
    """The i-th longest row, and column, has entries in proportion to i^-0.75."""
    rng = np.random.default_rng(0)
    rows, columns = (rng.permutation(size)[(size * rng.random(entries) ** 4).astype(int)] for _ in range(2))
    matrix = scipy.sparse.coo_array((rng.standard_normal(entries), (rows, columns)), shape=(size, size))
    scipy.io.mmwrite(path, matrix)


def speed(folder: Path, entries: int) -> None:
    source = folder / "graph.mtx"
    power_law(source, entries // 20, entries)
    arguments: list[str | Path] = ["compile", "--target=sextans", "--balance", source, "-o", folder / "out"]
    work = {"read": lambda: spc("inspect", source), "balance": lambda: spc(*arguments)}
    reading, balancing = best_times(work, folder / "out", repeats=5)
    layer = read_manifest(folder / "out")["layers"][0]
    row = [
        layer["nnz"],
        f"{reading:.2f} s",
        f"{balancing:.2f} s",
        f"{balancing / reading:.2f}",
        peak_memory(*arguments),
    ]
    ratio = f"{layer['stats']['stream_cycles'] / layer['stats']['lower_bound']:.4f}"
    print_table(["Non-zeros", "`inspect`", "`--balance`", "Ratio", "Peak memory", "Stream / floor"], [[*row, ratio]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("matrices", nargs="*", type=Path)
    parser.add_argument("--entries", type=int, default=30_000_000, help="of the generated matrix")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.matrices:
            cycles(arguments.matrices, Path(scratch))
        else:
            speed(Path(scratch), arguments.entries)


if __name__ == "__main__":
    main()
