"""Squares a graph of a million vertices in each format, beside SciPy, and checks the result.

python benches/products.py [FORMAT]...
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from common import peak_memory, print_table, spc

VERTICES, EDGES = 1_000_000, 5_000_000
FORMATS = ["csr", "csc", "coo", "ell", "scg", "c2sr", "bcsx", "dcsc", "hpn", "bft", "sorpack", "spsa"]


def main(scratch: Path) -> None:
    source, packed, result = (scratch / name for name in ("a.mtx", "packed", "c.mtx"))
    rows, columns = np.random.default_rng(0).integers(0, VERTICES, (2, EDGES))
    graph = scipy.sparse.coo_array((np.ones(EDGES), (rows, columns)), (VERTICES, VERTICES)).tocsr()
    scipy.io.mmwrite(source, graph)
    start = time.perf_counter()
    expected = graph @ scipy.sparse.csr_array(scipy.io.mmread(source))
    expected.sort_indices()
    scipy.io.mmwrite(result, expected)
    peers = time.perf_counter() - start
    table = []
    for name in sys.argv[1:] or FORMATS:
        spc("pack", "--format", name, source, "-o", packed)
        start = time.perf_counter()
        peak = peak_memory("run", packed, "--input", source, "-o", result)
        seconds = time.perf_counter() - start
        assert (scipy.sparse.csr_array(scipy.io.mmread(result)) - expected).count_nonzero() == 0
        table.append([f"`{name}`", f"{seconds:.1f}", peak, f"{peers / seconds:.2f}"])
    print_table(["Format", "Seconds", "Peak memory", "Speed vs SciPy"], table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
