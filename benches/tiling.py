"""What `spc reorder` saves, beside SciPy's RCM and METIS.

python benches/tiling.py loads FILE.mtx...     rows of x loaded, and empty tiles
python benches/tiling.py kernel FILE.mtx...    the RVV kernel's loads and cache misses
python benches/tiling.py time [ENTRIES]        time on generated graphs, by default of 10 million entries
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import pymetis
import scipy.io
from common import binary, print_table, spc
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, kron
from scipy.sparse.csgraph import reverse_cuthill_mckee

TILE = 64
N = 64
Indices = NDArray[np.int64]


def report(*arguments: str | Path) -> Any:
    return json.loads(subprocess.run([binary(), *arguments, "--json"], stdout=subprocess.PIPE, check=True).stdout)


def pattern(rows: Any, columns: Any, size: int) -> Any:
    """The undirected graph of these edges, with no loops."""
    ends = np.stack([rows, columns])[:, rows != columns]
    both = np.concatenate([ends, ends[::-1]], axis=1)
    return csr_array(coo_array((np.ones(both.shape[1], bool), (both[0], both[1])), shape=(size, size)))


def metis(graph: Any) -> tuple[Indices, float]:
    """The vertices by part, and the time of the partitioning alone."""
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    start = time.perf_counter()
    parts = pymetis.part_graph(-(-graph.shape[0] // TILE), adjacency, recursive=True)[1]
    return np.argsort(parts, kind="stable"), time.perf_counter() - start


def row_loads(matrix: Any, order: Any) -> int:
    rows, columns = matrix.nonzero()
    return len(np.unique(np.argsort(order)[rows] // TILE * matrix.shape[1] + columns))


def reordered(path: Path, folder: Path, *options: str) -> Any:
    return report("reorder", *options, path, "-o", folder / "w.spc")["layers"][0]["stats"]


def loads(folder: Path, paths: list[Path]) -> None:
    table, ratios = [], []
    for path in paths:
        matrix = csr_array(scipy.io.mmread(path))
        graph = pattern(*matrix.nonzero(), matrix.shape[0])
        peers = [row_loads(matrix, order) for order in (reverse_cuthill_mckee(graph, True), metis(graph)[0])]
        ours = [reordered(path, folder, *options) for options in (["--method=rcm"], ["--no-refine"], [])]
        counts = [ours[0]["before"]["row_loads"], *peers, *(stats["row_loads"] for stats in ours)]
        empty = " / ".join(f"{100 * stats['empty_tiles']:.0f}" for stats in (ours[0]["before"], *ours[1:]))
        ratios.append([count / peers[1] for count in counts])
        table.append([path.stem, *counts, empty])
    table.append(["Geometric mean over METIS", *(f"{geometric_mean(each):.2f}" for each in np.transpose(ratios)), ""])
    headings = ["Matrix", "Input", "SciPy's RCM", "METIS", "`rcm`", "`--no-refine`", "Default"]
    print_table([*headings, "% empty: input / `--no-refine` / default"], table)


def kernel(folder: Path, paths: list[Path]) -> None:
    def count(weights: Path, cols: int) -> list[int]:
        np.save(folder / "x.npy", np.ones((cols, N), np.float32))
        spc("compile", "--target=rvv", weights, "-o", folder / "build")
        counts = report("run", folder / "build", "--input", folder / "x.npy")
        return [counts["instructions"]["vector_loads"], counts["cache"]["l1_misses"], counts["cache"]["l2_misses"]]

    table = []
    for path in paths:
        spc("reorder", path, "-o", folder / "mapped.mtx")
        # SciPy drops the comment that names the maps, which leaves the stored matrix.
        stored = scipy.io.mmread(folder / "mapped.mtx")
        scipy.io.mmwrite(folder / "stored.mtx", stored)
        cols = scipy.io.mminfo(path)[1]
        runs = [count(path, cols), count(folder / "mapped.mtx", cols), count(folder / "stored.mtx", stored.shape[1])]
        table.append([path.stem, *(" / ".join(f"{n / 1000:.0f}" for n in each) for each in zip(*runs, strict=True))])
    print("Thousands, as input / reordered / stored matrix alone")
    print_table(["Matrix", "Vector loads", "L1 misses", "L2 misses"], table)


def mesh(entries: int, _: np.random.Generator) -> Any:
    """A square grid, numbered row by row."""
    side = round((entries / 4) ** 0.5)
    grid = np.arange(side * side).reshape(side, side)
    return pattern(np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1]), grid.size)


def communities(entries: int, random: np.random.Generator) -> Any:
    """Degree 20, with nine edges of ten inside a community of 200, numbered at random."""
    size = entries // 4000 * 200
    rows, anywhere = random.integers(size, size=(2, entries * 21 // 40))
    columns = np.where(random.random(rows.size) < 0.9, rows // 200 * 200 + anywhere % 200, anywhere)
    names = random.permutation(size)
    return pattern(names[rows], names[columns], size)


def power_law(entries: int, random: np.random.Generator) -> Any:
    """Mean degree 20, with hubs and no other structure."""
    size = entries // 20
    ends = random.permutation(size)[(size * random.random((2, entries // 2)) ** 2.5).astype(np.int64)]
    return pattern(ends[0], ends[1], size)


def solid(entries: int, _: np.random.Generator) -> Any:
    """A cube of finite elements, with three unknowns at each node."""
    side = round((entries / 243) ** (1 / 3)) + 1
    line = csr_array(abs(np.subtract.outer(np.arange(side), np.arange(side))) <= 1)
    matrix = kron(kron(kron(line, line, "csr"), line, "csr"), np.ones((3, 3)), "csr")
    return pattern(*matrix.nonzero(), 3 * side**3)


def times(folder: Path, entries: int) -> None:
    def timed(*options: str) -> tuple[int, float]:
        start = time.perf_counter()
        return reordered(folder / "w.mtx", folder, *options)["row_loads"], time.perf_counter() - start

    table = []
    for generate in (mesh, solid, communities, power_law):
        graph = generate(entries, np.random.default_rng(1))
        scipy.io.mmwrite(folder / "w.mtx", graph.astype(np.int8), field="pattern", symmetry="general")
        order, peer_time = metis(graph)
        runs = [timed(), timed("--threads=1"), timed("--no-refine")]
        ratios = [*(took / peer_time for _, took in runs), runs[0][0] / row_loads(graph, order)]
        table.append([generate.__name__.replace("_", " "), f"{peer_time:.1f} s", *(f"{each:.2f}" for each in ratios)])
    print_table(["Graph", "PyMetis", "Default", "On one thread", "`--no-refine`", "`row_loads` over METIS's"], table)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["loads", *paths] if paths:
                loads(Path(scratch), [Path(path) for path in paths])
            case ["kernel", *paths] if paths:
                kernel(Path(scratch), [Path(path) for path in paths])
            case ["time", *entries]:
                times(Path(scratch), int(entries[0]) if entries else 10_000_000)
            case _:
                sys.exit(__doc__)


if __name__ == "__main__":
    main()
