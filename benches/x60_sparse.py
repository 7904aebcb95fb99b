"""Modelled cycles of real sparse matrices on the SpacemiT X60, by the method of x60.py.

    SPC_CORPUS=FOLDER python benches/x60_sparse.py [NAME...] [--n 1] [--cpu generic] [--dtype f64]

The matrices are FOLDER/matrices/NAME.mtx, with Gaussian values. Each is compiled with `--batch n`, as it is and after
`spc reorder`. The product that is timed is also checked against SciPy's.
"""

import argparse
import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
from common import print_table, spc
from cycles import X60, Program
from sparse_cases import with_gaussian_values
from x60 import Trace

MATRICES = ["cora", "citeseer", "pubmed", "rajat01", "bcspwr10", "cryg2500", "bcsstk13"]
C_TYPES = {"f32": "float", "f64": "double"}
NUMPY_TYPES = {"f32": np.float32, "f64": np.float64}

# The first call warms the caches.
CALLER = """
#include <stdio.h>
#include "spc.h"
static _Alignas(64) REAL x[SPC_W_COLS * N], y[SPC_W_ROWS * N];
static _Alignas(64) char workspace[SPC_W_WORKSPACE_MAX];
int main(void)
{
    if (fread(x, sizeof x, 1, stdin) != 1)
        return 1;
    for (int call = 0; call < 2; call++)
        spc_w(x, N, y, N, N, workspace);
    return fwrite(y, sizeof y, 1, stdout) != 1;
}
"""


@dataclass(frozen=True)
class Case:
    n: int
    is_reordered: bool
    cpu: str = X60
    dtype: str = "f32"
    has_batch: bool = True


def gaussian_matrix(name: str, dtype: str) -> scipy.sparse.csr_array:
    pattern = scipy.io.mmread(Path(os.environ["SPC_CORPUS"]) / f"matrices/{name}.mtx")
    matrix: scipy.sparse.csr_array = with_gaussian_values(pattern).astype(NUMPY_TYPES[dtype])
    return matrix


def build(matrix: scipy.sparse.csr_array, case: Case, folder: Path) -> Path:
    """Compiles the matrix, and links its kernel with a program that reads x and writes y."""
    source = folder / "w.npz"
    scipy.sparse.save_npz(source, matrix)
    if case.is_reordered:
        spc("reorder", source, "-o", folder / "w.spc")
        source = folder / "w.spc"
    tuning = [f"--cpu={case.cpu}", f"--dtype={case.dtype}", *[f"--batch={case.n}"] * case.has_batch]
    spc("compile", "--target=rvv", "--layout=kn", *tuning, source, "-o", folder)
    (folder / "main.c").write_text(CALLER)
    options = ["-O1", "-static", "-march=rv64gcv", f"-DN={case.n}", f"-DREAL={C_TYPES[case.dtype]}", f"-I{folder}"]
    sources = [folder / "main.c", folder / "w.S"]
    subprocess.run(["riscv64-linux-gnu-gcc", *options, *sources, "-o", folder / "main"], check=True)
    return folder / "main"


def cycles(matrix: scipy.sparse.csr_array, case: Case) -> int:
    x = np.random.default_rng(1).standard_normal((matrix.shape[1], case.n)).astype(matrix.dtype)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        x.tofile(folder / "x.bin")
        trace = Trace(Program(build(matrix, case, folder)), "spc_w", folder / "x.bin")
    y = np.frombuffer(trace.output, matrix.dtype).reshape(-1, case.n)
    error = abs(y - matrix.astype(np.float64) @ x)
    # Each term of a row may be rounded once here, and once by SciPy.
    bound = np.finfo(matrix.dtype).eps * np.diff(matrix.indptr)[:, None] * (abs(matrix) @ abs(x))
    if not np.all(error <= bound):
        raise SystemExit(f"the product is wrong for {case}")
    return round(trace.total().cycles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=MATRICES)
    parser.add_argument("--n", type=int, action="append", help="default: 1 and 64")
    parser.add_argument("--cpu", default=X60, help="the core to tune for")
    parser.add_argument("--dtype", default="f32", choices=C_TYPES)
    arguments = parser.parse_args()
    cases = {}
    for n in arguments.n or [1, 64]:
        cases[f"n = {n}"] = Case(n, False, arguments.cpu, arguments.dtype)
        if n > 1:
            cases[f"n = {n}, reordered"] = Case(n, True, arguments.cpu, arguments.dtype)
    rows = []
    for name in arguments.names:
        matrix = gaussian_matrix(name, arguments.dtype)
        rows.append([name, matrix.shape[0], matrix.nnz, *(cycles(matrix, case) for case in cases.values())])
    print_table(["Matrix", "Rows", "Non-zeros", *cases], rows)


if __name__ == "__main__":
    main()
