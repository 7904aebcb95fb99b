"""Builds a sparse matrix's C kernel and its peers, checks their products, and times them in turns."""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from common import peak_memory, read_manifest
from numpy.typing import NDArray

Matrix = scipy.sparse.csr_array
Numbers = NDArray[Any]

CC = os.environ.get("SPC_CC", "cc -O2 -march=native").split()
TYPES = {"f32": np.float32, "f64": np.float64}
ALIGNMENT = 64
# A turn is short, so that some of them escape whatever else the machine does.
TURN_SECONDS, FEWEST_TURNS, MOST_TURNS, CASE_SECONDS = 2e-4, 4, 150, 0.15
# The system takes a while to give a second thread a core of its own.
THREADED_CALLS = 1000

THREADED = """
#include "spc.h"
#include "spc_threads.h"
void threaded(const float *x, float *y, void *workspace, void *pool)
{
    spc_w_parallel(x, 1, y, 1, 1, workspace, spc_threads_for, pool);
}
"""


class Csr(ctypes.Structure):
    _fields_ = (
        ("rows", ctypes.c_int),
        ("cols", ctypes.c_int),
        ("starts", ctypes.c_void_p),
        ("columns", ctypes.c_void_p),
        ("values", ctypes.c_void_p),
        ("optimised", ctypes.c_void_p),
    )


@dataclass
class Kernel:
    """A compiled matrix, with what it took to make."""

    library: ctypes.CDLL
    workspace: Numbers
    record: Any
    spc_seconds: float
    spc_memory: str
    cc_seconds: float


def aligned(count: int, dtype: Any) -> Numbers:
    size = count * np.dtype(dtype).itemsize
    room = np.zeros(size + ALIGNMENT, np.uint8)
    return np.asarray(room[-room.ctypes.data % ALIGNMENT :][:size].view(dtype))


def address(array: Numbers) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


@cache
def peers(dtype: str) -> ctypes.CDLL:
    """MKL is found in MKLROOT, else where pip puts the packages mkl and mkl-include."""
    root = Path(os.environ.get("MKLROOT", sys.prefix))
    runtime = min(root.glob("lib/libmkl_rt.so*"), default=None)
    if runtime is None:
        sys.exit("MKL is missing. Run `pip install mkl mkl-include`, or set MKLROOT.")
    os.environ["MKL_THREADING_LAYER"] = "SEQUENTIAL"
    real, letter = ("float", "s") if dtype == "f32" else ("double", "d")
    defines = [f"-DREAL={real}", f"-DMKL(name)=mkl_sparse_{letter}_##name", f"-I{root}/include"]
    source = Path(__file__).with_name("sparse_peers.c")
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/peers.so"
        link = [str(runtime), f"-Wl,-rpath,{root}/lib", "-o", library]
        subprocess.run([*CC, "-shared", "-fPIC", *defines, source, *link], check=True)
        # MKL sees the library's answer about the processor only if its symbols are global.
        loaded = ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    loaded.seconds.restype = ctypes.c_double
    return loaded


def compile_kernel(source: Path, dtype: str, n: int, cores: int = 1) -> Kernel:
    """Compiles the matrix in `source`, whose layer must be called w."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "build"
        start = time.perf_counter()
        options = ["--target=c", f"--dtype={dtype}", f"--batch={n}", f"--cores={cores}", "--layout=kn"]
        memory = peak_memory("compile", *options, source, "-o", folder)
        compiled = time.perf_counter()
        if cores > 1:
            (folder / "threaded.c").write_text(THREADED)
        flags = ["-shared", "-fPIC", "-pthread", f'-DSPC_DIR="{folder}"']
        subprocess.run([*CC, *flags, *folder.glob("*.c"), "-o", folder / "w.so"], check=True)
        built = time.perf_counter()
        library = ctypes.CDLL(str(folder / "w.so"))
        record = read_manifest(folder)["layers"][0]
    library.spc_w_workspace.restype = ctypes.c_size_t
    workspace = aligned(library.spc_w_workspace(ctypes.c_size_t(n)), np.uint8)
    return Kernel(library, workspace, record, compiled - start, memory, built - compiled)


@contextmanager
def prepared(matrix: Matrix, dtype: str, n: int) -> Iterator[ctypes.c_void_p]:
    """The matrix as the peers take it, once MKL has inspected it."""
    arrays = [matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data.astype(TYPES[dtype])]
    csr = Csr(*matrix.shape, *map(address, arrays))
    if peers(dtype).mkl_prepare(ctypes.byref(csr), n):
        sys.exit("MKL refused the matrix")
    yield ctypes.c_void_p(ctypes.addressof(csr))
    peers(dtype).mkl_release(ctypes.byref(csr))


def least_seconds(
    dtype: str, calls: Sequence[tuple[Any, ctypes.c_void_p]], x: Numbers, y: Numbers, n: int
) -> list[float]:
    """The best time of each function with its workspace. Each turn starts with a call that warms the caches."""

    def turn(call: tuple[Any, ctypes.c_void_p], count: int) -> float:
        return float(peers(dtype).seconds(call[0], address(x), address(y), ctypes.c_size_t(n), call[1], count))

    once = min(turn(calls[0], 1) for _ in range(2))
    count = max(1, int(TURN_SECONDS / once))
    turns = int(np.clip(CASE_SECONDS / len(calls) / (once * count), FEWEST_TURNS, MOST_TURNS))
    times = [[min(turn(call, count), turn(call, count)) for call in calls] for _ in range(turns)]
    return list(np.min(times, axis=0))


def race(matrix: Matrix, kernels: Sequence[Kernel], dtype: str, n: int) -> list[float]:
    """The seconds of MKL, of the CSR loop and of each kernel. Every product is checked against SciPy's."""
    rows, cols = matrix.shape
    x, y = aligned(cols * n, TYPES[dtype]), aligned(rows * n, TYPES[dtype])
    x[:] = np.random.default_rng(1).standard_normal(cols * n, np.float32)
    checked = x.reshape(cols, n)[:, [0, -1]].astype(np.float64)
    expected = matrix @ checked
    bound = 64 * float(np.finfo(x.dtype).eps) * (abs(matrix) @ abs(checked))
    with prepared(matrix, dtype, n) as csr:
        calls = [(peers(dtype).mkl_product, csr), (peers(dtype).loop_product, csr)]
        calls += [(kernel.library.spc_w, address(kernel.workspace)) for kernel in kernels]
        for function, workspace in calls:
            y[:] = np.nan
            function(address(x), ctypes.c_size_t(n), address(y), ctypes.c_size_t(n), ctypes.c_size_t(n), workspace)
            if not np.all(abs(y.reshape(rows, n)[:, [0, -1]] - expected) <= bound):
                sys.exit(f"{function.__name__} gave a wrong product")
        return least_seconds(dtype, calls, x, y, n)


def time_on_threads(kernel: Kernel, x: Numbers, y: Numbers, threads: int) -> float:
    """The best seconds on the clock of a kernel for several cores, on one vector."""
    library = kernel.library
    library.spc_threads_start.restype = ctypes.c_void_p
    pool = ctypes.c_void_p(library.spc_threads_start(ctypes.c_size_t(threads)))
    call = partial(library.threaded, address(x), address(y), address(kernel.workspace), pool)
    seconds = min(timeit.repeat(call, number=1, repeat=THREADED_CALLS))
    library.spc_threads_stop(pool)
    return seconds
