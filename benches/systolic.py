"""SorPack and SPSA: their papers' tables, their speed, and their figures on the matrices given.

python benches/systolic.py tables | speed | matrices MATRIX...
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from common import best_times, print_table, read_manifest, spc

THRESHOLDS = [[], ["--threshold=2"], ["--threshold=3"], ["--threshold=4"]]
THRESHOLD_HEADINGS = ["No threshold", "2", "3", "4"]
# By the zeros in the weights and in the activations: the paper's merge shares, unsorted and sorted.
PUBLISHED_MERGES = {(50, 50): (8.7, 20.9), (50, 70): (7.6, 12.8), (70, 70): (5.8, 9.8), (80, 90): (1.3, 2.1)}
PUBLISHED_COMPRESSION = {70: 2.4, 80: 3.5, 90: 6.6, 95: 12.3, 99: 47.9}


def stats(source: Path, folder: Path, *options: str) -> Any:
    spc("pack", source, *options, "-o", folder / "out")
    return read_manifest(folder / "out")["layers"][0]["stats"]


def random_matrix(path: Path, side: int, zeros: int, seed: int = 0) -> Path:
    rng = np.random.default_rng([seed, zeros])
    matrix = rng.standard_normal((side, side), np.float32) * (rng.random((side, side)) >= zeros / 100)
    if path.suffix == ".npy":
        np.save(path, matrix)
    else:
        scipy.io.mmwrite(path, scipy.sparse.coo_array(matrix.astype(np.float64)))
    return path


def merge_shares(folder: Path, draws: int = 10) -> None:
    rows = []
    for (weight_zeros, x_zeros), published in PUBLISHED_MERGES.items():
        shares = np.zeros(3)
        for seed in range(draws):
            weights = random_matrix(folder / "w.npy", 100, weight_zeros, seed)
            x = random_matrix(folder / "x.npy", 100, x_zeros, draws + seed)
            for at, order in enumerate(["none", "paper", "aligned"]):
                figures = stats(weights, folder, "--format=sorpack", f"--order={order}", f"--activations={x}")
                shares[at] += 100 * figures["merge_share"] / draws
        rows.append([f"{weight_zeros}%, {x_zeros}%", *(f"{share:.1f}%" for share in [*published, *shares])])
    print_table(["Zeros in W, x", "Paper, unsorted", "Paper, sorted", "`none`", "`paper`", "`aligned`"], rows)


def spsa_cells(source: Path, folder: Path) -> list[str]:
    """For each threshold: the compression, and how far above the bound the default and Welsh-Powell are."""
    cells, speed = [], ""
    for threshold in THRESHOLDS:
        best, paper = (
            stats(source, folder, "--format=spsa", *threshold, f"--coloring={name}") for name in ("best", "paper")
        )
        excess = (f"{100 * (each['packed_rows'] / each['lower_bound'] - 1):.1f}" for each in (best, paper))
        cells.append(f"{best['compression']:.2f} ({', '.join(excess)})")
        speed = speed or f"{best['dense_cycles'] / best['cycles']:.1f}"
    return [*cells, speed]


def tables(folder: Path) -> None:
    merge_shares(folder)
    rows = [
        [f"{zeros}%", published, *spsa_cells(random_matrix(folder / "w.npy", 4096, zeros), folder)]
        for zeros, published in PUBLISHED_COMPRESSION.items()
    ]
    print_table(["Zeros", "Paper, no threshold", *THRESHOLD_HEADINGS, "Speed vs dense"], rows)


def matrices(folder: Path, sources: list[Path]) -> None:
    def row(source: Path) -> list[str]:
        condensing = stats(source, folder, "--format=sorpack")["condensing_factor"]
        return [source.stem, *spsa_cells(source, folder), f"{condensing:.2f}"]

    print_table(["Matrix", *THRESHOLD_HEADINGS, "Speed vs dense", "SorPack's factor"], list(map(row, sources)))


def speed(folder: Path) -> None:
    rng, vertices = np.random.default_rng(0), 10**6
    edges = rng.integers(0, vertices, 8 * vertices), rng.integers(0, vertices, 8 * vertices)
    scipy.io.mmwrite(folder / "graph.mtx", scipy.sparse.coo_array((rng.standard_normal(8 * vertices), edges)))
    sources = {
        "4096 x 4096, 90% zeros": random_matrix(folder / "w.mtx", 4096, 90),
        "A million vertices, 8 million edges": folder / "graph.mtx",
    }
    rows = []
    for name, source in sources.items():
        work = {
            kind: partial(spc, "pack", f"--format={kind}", source, "-o", folder / "out") for kind in ("sorpack", "spsa")
        }
        reading, *packing = best_times({"read": partial(spc, "inspect", source), **work}, folder / "out", repeats=9)
        rows.append([name, f"{reading:.3f} s", *(f"{time:.3f} s ({time / reading:.2f})" for time in packing)])
    print_table(["Matrix", "`inspect`", "`sorpack`", "`spsa`"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["tables", "speed", "matrices"])
    parser.add_argument("sources", nargs="*", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "matrices":
            matrices(Path(scratch), arguments.sources)
        else:
            (tables if arguments.what == "tables" else speed)(Path(scratch))


if __name__ == "__main__":
    main()
