"""Modelled cycles on Snitch and MSE, and SCG's instructions and error, for the papers' kernels and for spc's.

    python benches/engines.py

cryg2500, Cora and bcsstk13 come from the folder `matrices` of SPC_CORPUS.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from common import binary, print_table, read_manifest, spc

KERNELS = ["--kernel=rowwise", "--kernel=panels"]
PLAIN_CYCLES_PER_ENTRY = 9
MSE_SIDE = 960
PUBLISHED_SHARES = {4: (86, 93), 8: (70, 87), 16: (17, 25)}


def run(scratch: Path, source: Path, n: int, *options: str) -> tuple[Any, Any]:
    """The report of `spc run` under the layout nk, and the layer's record."""
    spc("compile", "--layout=nk", *options, source, "-o", scratch / "out")
    layer = read_manifest(scratch / "out")["layers"][0]
    np.save(scratch / "x.npy", np.random.default_rng(1).standard_normal((n, layer["cols"])))
    command = [str(word) for word in (binary(), "run", "--json", scratch / "out", "--input", scratch / "x.npy")]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout), layer


def mycielskian(order: int, path: Path) -> Path:
    graph = np.array([[0.0, 1.0], [1.0, 0.0]])
    for _ in range(order - 2):
        zeros, ones = np.zeros((len(graph), 1)), np.ones((len(graph), 1))
        graph = np.block([[graph, graph, zeros], [graph, 0 * graph, ones], [zeros.T, ones.T, np.zeros((1, 1))]])
    scipy.io.mmwrite(path, scipy.sparse.coo_array(graph))
    return path


def snitch(scratch: Path) -> None:
    sources = [Path(os.environ["SPC_CORPUS"], "matrices", f"{name}.mtx") for name in ("cryg2500", "cora", "bcsstk13")]
    rows = []
    for source in [*sources, mycielskian(12, scratch / "mycielskian12.mtx")]:
        runs = [run(scratch, source, 1, "--target=snitch", kernel) for kernel in KERNELS]
        each = [report["modelled_cycles"] / layer["nnz"] for report, layer in runs]
        rows.append([source.stem, *(f"{own:.2f}" for own in each + [PLAIN_CYCLES_PER_ENTRY / own for own in each])])
    cycles, speed = "Snitch, cycles for a non-zero: paper's kernel", "Speed vs plain loop: paper's"
    print_table(["Matrix", cycles, "spc's", speed, "spc's"], rows)


def scg(scratch: Path) -> None:
    rows = []
    for terms in (64, 1024, 5504):
        np.save(scratch / "w.npy", np.random.default_rng(0).standard_normal((64, 2 * terms)))
        stats = [
            run(scratch, scratch / "w.npy", 8, "--target=scg", "--sparsity=0.5", own)[0]["stats"] for own in KERNELS
        ]
        rows.append([terms, *(f"{own['custom_per_term']:.3f}" for own in stats), f"{stats[1]['sum_error']:.2%}"])
    print_table(["Terms in a row", "Instructions for a term: paper's", "spc's", "Error of the f16 sums"], rows)


def mse(scratch: Path) -> None:
    np.save(scratch / "w.npy", np.random.default_rng(0).standard_normal((MSE_SIDE, MSE_SIDE), np.float32))
    rows = []
    for tile, published in PUBLISHED_SHARES.items():
        kernels = [["--dense", "--reg-window=5x5"], ["--reg-window=8x3"], []]
        common = "--target=mse", "--nm=2:4", f"--tile={tile}"
        runs = [run(scratch, scratch / "w.npy", MSE_SIDE, *common, *own) for own in kernels]
        shares = [f"{report['stats']['share_of_peak']:.0%}" for report, _ in runs]
        papers = [f"{own} ({theirs}%)" for own, theirs in zip(shares, published, strict=False)]
        window = " x ".join(map(str, runs[2][1]["encoding"]["window"]))
        speed = runs[1][0]["modelled_cycles"] / runs[2][0]["modelled_cycles"]
        rows.append([tile, *papers, shares[2], window, f"{speed:.2f}"])
    print_table(["Tile", "Dense, 5 x 5", "Sparse, 8 x 3", "spc's choice", "Its window", "Speed vs 8 x 3"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for table in (snitch, scg, mse):
            table(Path(folder))
