"""Modelled cycles of spc's RVV kernels beside XNNPACK's, on a 48 x 512 corner of a MiniLM layer at n = 128.

python benches/rvv.py [--generic]
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import scipy.io
import scipy.sparse
from common import link_caller, minilm_layer, print_table, spc
from cycles import VLEN, Program

ROWS, COLS, N = 48, 512, 128
MACS_PER_CYCLE = 8
MASKS = {"2:4": "--nm=2:4", "1:4": "--nm=1:4", "70% zeros": "--sparsity=0.7", "90% zeros": "--sparsity=0.9"}

# From cycles.py's method, on the same weights, for the cores in the order of VLEN. XNNPACK is commit 75db3c093b,
# built by clang 22 with -O3 -march=rv64gcv_zba_zbb -mtune=CPU. Sparse is the faster of f32-spmm 8vx1 and 4vx1,
# with its bias and clamp. Dense is f32-gemm 7x4v, without its packing of x.
XNNPACK_SPARSE = {
    "2:4": (211834, 620083, 394875),
    "1:4": (107386, 312883, 198266),
    "70% zeros": (128735, 374333, 239225),
    "90% zeros": (45212, 128585, 82073),
}
XNNPACK_DENSE = (462393, 663603, 402801)


def measure(weights: Path, mask: str, cpu: str, is_generic: bool) -> list[object]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        spc("compile", "--target=rvv", "--cpu", "generic" if is_generic else cpu, MASKS[mask], weights, "-o", folder)
        spc("prune", MASKS[mask], weights, "-o", folder / "pruned.mtx")
        nonzeros = scipy.sparse.coo_array(scipy.io.mmread(folder / "pruned.mtx")).nnz
        blob_bytes = sum(blob.stat().st_size for blob in folder.glob("*.bin"))
        figures = Program(link_caller(folder, N, "rv64gcv")).model("spc_w", cpu)
    core = list(VLEN).index(cpu)
    floor = nonzeros * N / MACS_PER_CYCLE
    return [
        mask,
        cpu,
        figures.cycles,
        f"{figures.cycles / floor:.2f}",
        f"{XNNPACK_SPARSE[mask][core] / figures.cycles:.2f}",
        f"{XNNPACK_DENSE[core] / figures.cycles:.2f}",
        f"{blob_bytes / (4 * ROWS * COLS):.3f}",
        figures.code_bytes,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generic", action="store_true", help="compile with --cpu generic, not for each core")
    is_generic = parser.parse_args().generic
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        weights = Path(scratch) / "w.mtx"
        scipy.io.mmwrite(weights, minilm_layer("/encoder/layer.2/output/dense/MatMul")[:ROWS, :COLS])
        jobs = [pool.submit(measure, weights, mask, cpu, is_generic) for mask in MASKS for cpu in VLEN]
        rows = [job.result() for job in jobs]
    headings = ["Mask", "Core", "Modelled cycles", "Over the floor", "Speed vs XNNPACK sparse", "vs XNNPACK dense"]
    print_table([*headings, "Blobs / dense", "Code bytes"], rows)


if __name__ == "__main__":
    main()
