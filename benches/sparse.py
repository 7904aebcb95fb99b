"""Time the C kernels of sparse matrices against MKL and a CSR loop, side by side, on one thread.

    python benches/sparse.py [real] [large] [reordered] [cores]

`real` takes the matrices of SPC_CORPUS. The others generate theirs. A speed is the time of the faster peer over spc's.
SPC_CC is the compiler of both the kernels and the loop, by default "cc -O2 -march=native". MKL comes from
`pip install mkl mkl-include`.
"""

import argparse
import ctypes
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse
from common import print_table, spc
from sparse_cases import ENTRIES, GENERATED, Matrix, real_matrices, triangles
from sparse_timing import Kernel, aligned, compile_kernel, least_seconds, peers, race, time_on_threads

BATCHES = (1, 64)
CASES = [(dtype, n) for dtype in ("f32", "f64") for n in BATCHES]
# The least speed is stated for the matrices with more non-zeros than this.
SMALL = 5000
# Far more than any cache holds.
MEMORY_BYTES = 1 << 30
FEWER_ENTRIES = 3_000_000


@contextmanager
def saved(matrix: Matrix) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(f"{folder}/w.npz", matrix, compressed=False)
        yield Path(folder) / "w.npz"


def speeds(matrix: Matrix, kernels: list[Kernel], dtype: str, n: int) -> list[float]:
    mkl, loop, *own = race(matrix, kernels, dtype, n)
    return [min(mkl, loop) / seconds for seconds in own]


def real() -> None:
    """Prints each matrix's figures. Only the table after those is published."""
    counts, figures, rows = [], [], []
    for name, matrix in real_matrices():
        with saved(matrix) as source:
            kernels = [compile_kernel(source, dtype, n) for dtype, n in CASES]
        row = [speeds(matrix, [kernel], *case)[0] for kernel, case in zip(kernels, CASES, strict=True)]
        csr_bytes = [4 * (matrix.shape[0] + 1) + matrix.nnz * (4 + int(dtype[1:]) // 8) for dtype, _ in CASES]
        sizes = [kernel.record["stats"]["bytes"] / size for kernel, size in zip(kernels, csr_bytes, strict=True)]
        counts.append(matrix.nnz)
        figures.append([row, sizes])
        rows.append([name, f"{matrix.nnz:,}", *(f"{speed:.2f}" for speed in row)])
    print_table(["Matrix", "Non-zeros", *(f"{dtype}, n = {n}" for dtype, n in CASES)], rows)

    speed, size = np.exp(np.log(figures).mean(axis=0))
    large = np.array(figures)[np.array(counts) > SMALL, 0]
    columns = zip(speed, large.min(axis=0), large.max(axis=0), size, strict=True)
    summary = [[*case, *(f"{figure:.2f}" for figure in column)] for case, column in zip(CASES, columns, strict=True)]
    print_table(["Type", "n", "Speed, geometric mean", "Least", "Most", "Blobs over CSR"], summary, keys=2)


def memory_speed() -> float:
    """The bytes that one core reads in a second."""
    numbers = aligned(MEMORY_BYTES // 4, np.float32)
    numbers[:] = 1
    call = (peers("f32").read_all, ctypes.c_void_p())
    return MEMORY_BYTES / least_seconds("f32", [call], numbers, aligned(16, np.float32), len(numbers))[0]


def large() -> None:
    """The share of the bandwidth counts the blobs, x and y once each."""
    rows = []
    for name, generate in GENERATED.items():
        matrix = generate(ENTRIES)
        for n in BATCHES:
            with saved(matrix) as source:
                kernel = compile_kernel(source, "f32", n)
            mkl, loop, own = race(matrix, [kernel], "f32", n)
            moved = kernel.record["stats"]["bytes"] + 4 * n * sum(matrix.shape)
            figures = [f"{1e3 * own:.1f}", f"{min(mkl, loop) / own:.2f}", f"{moved / own / memory_speed():.0%}"]
            costs = [f"{kernel.spc_seconds:.1f}", kernel.spc_memory, f"{kernel.cc_seconds:.1f}"]
            rows.append([name, n, *figures, *costs])
    headings = ["On 30 million entries", "n", "ms", "Speed", "Share of the bandwidth", "spc, s", "Its memory", "cc, s"]
    print_table(headings, rows, keys=2)
    print(f"One core reads {memory_speed() / 1e9:.0f} GB/s.\n")


def reordered() -> None:
    matrix, rows = triangles(FEWER_ENTRIES, is_shuffled=True), []
    with saved(matrix) as source:
        ordered = source.with_suffix(".spc")
        spc("reorder", source, "-o", ordered)
        for n in BATCHES:
            kernels = [compile_kernel(path, "f32", n) for path in (source, ordered)]
            rows.append([n, *(f"{speed:.2f}" for speed in speeds(matrix, kernels, "f32", n))])
    print_table(["n", "Speed as it is", "Speed after `spc reorder`"], rows)


def cores() -> None:
    rows = []
    for name in ("Triangle mesh", "Uniform graph"):
        matrix = GENERATED[name](FEWER_ENTRIES)
        with saved(matrix) as source:
            kernel = compile_kernel(source, "f32", 1, cores=2)
        x, y = (aligned(length, np.float32) for length in matrix.shape[::-1])
        x[:] = 1
        one, two = (time_on_threads(kernel, x, y, threads) for threads in (1, 2))
        rows.append([name, f"{1e6 * one:.0f}", f"{1e6 * two:.0f}", f"{one / two:.2f}"])
    print_table(["On 3 million entries", "One thread, µs", "Two threads, µs", "Gain"], rows)


def main() -> None:
    tables = {table.__name__: table for table in (real, large, reordered, cores)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    for name in parser.parse_args().tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()
