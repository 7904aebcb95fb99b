"""Time the kernels of --target c against plain loops that the same compiler builds, on one thread.

    python benches/c_target.py [COMPILER AND FLAGS ...]      by default "cc -O2" and "cc -O2 -march=native"

The plain loops have every size as a constant and no aliasing, so the compiler is free to vectorise them.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import print_table, spc
from conv_layers import Conv
from numpy.typing import NDArray

# Rows, columns, n, the layout, and how it is pruned.
PRODUCTS = [
    (384, 384, 128, "kn", "--nm=2:4"),
    (384, 1536, 128, "nk", "--nm=2:4"),
    (384, 384, 128, "kn", "--nm=1:4"),
    (384, 1536, 128, "kn", "--sparsity=0.9"),
    (384, 384, 128, "kn", "--keep-dense=*"),
    (384, 384, 1, "nk", "--nm=2:4"),
]
CONVS = [
    Conv(64, 64, 3, 1, 28),
    Conv(3, 32, 3, 2, 112),
    Conv(128, 128, 1, 1, 28),
    Conv(128, 128, 3, 1, 28, groups=128),
    Conv(128, 128, 3, 2, 28, groups=128),
]

# Each layout gets the order of loops that suits it. Under nk, w is transposed.
PRODUCT = """
#include "w.c"
enum { M = SPC_W_ROWS, K = SPC_W_COLS };
void compiled(const float *w, const float *x, float *y, void *workspace)
{
    spc_w(x, SPC_W_LAYOUT_KN ? N : K, y, SPC_W_LAYOUT_KN ? N : M, N, workspace);
}
#define MULTIPLY(a, b, tall, wide) \\
    for (int i = 0; i < tall; i++) { \\
        for (int j = 0; j < wide; j++) y[i * wide + j] = 0; \\
        for (int k = 0; k < K; k++) \\
            for (int j = 0; j < wide; j++) y[i * wide + j] += a[i * K + k] * b[k * wide + j]; \\
    }
void plain(const float *restrict w, const float *restrict x, float *restrict y, void *workspace)
{
    if (SPC_W_LAYOUT_KN) MULTIPLY(w, x, M, N) else MULTIPLY(x, w, N, M)
}
"""
# The plain loop is given an image that is padded already.
CONV = """
#include "w.c"
enum { M = SPC_W_ROWS, C = SPC_W_CONV_CHANNELS, OUT = SPC_W_CONV_WIDTH(SIDE), PADDED = SIDE + R - 1 };
void compiled(const float *w, const float *x, float *y, void *workspace)
{
    spc_w_conv(x, y, SIDE, SIDE, workspace);
}
void plain(const float *restrict w, const float *restrict x, float *restrict y, void *workspace)
{
    x += C * SIDE * SIDE;
    for (int m = 0; m < M; m++, y += OUT * OUT) {
        for (int at = 0; at < OUT * OUT; at++) y[at] = spc_w_bias[m];
        for (int c = G > 1 ? m : 0; c < (G > 1 ? m + 1 : C); c++)
            for (int tap = 0; tap < R * R; tap++) {
                const float scale = w[(m * R * R + tap) * C + c], *from = x + (c * PADDED + tap / R) * PADDED + tap % R;
                for (int i = 0; i < OUT; i++)
                    for (int j = 0; j < OUT; j++) y[i * OUT + j] += scale * from[(i * PADDED + j) * STEP];
            }
    }
}
"""


def aligned(values: NDArray[np.float32]) -> NDArray[np.float32]:
    room = np.zeros(values.size + 16, np.float32)
    part = room[-room.ctypes.data % 64 // 4 :][: values.size]
    part[:] = values.ravel()
    return part


def speedup(folder: Path, compiler: str, text: str, sizes: dict[str, int], operands: list[NDArray[np.float32]]) -> str:
    """`operands` are w, x, and an array of y's size."""
    library = folder / f"{abs(hash(compiler))}.so"
    (folder / "bench.c").write_text(text)
    defines = [f"-D{name}={size}" for name, size in sizes.items()]
    subprocess.run([*compiler.split(), *defines, "-shared", "-fPIC", folder / "bench.c", "-o", library], check=True)
    functions = ctypes.CDLL(str(library))
    arrays = [aligned(array) for array in (*operands, np.zeros(1 << 20, np.float32))]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    best, results = {"plain": np.inf, "compiled": np.inf}, {}
    for name in list(best) * 25:
        start = time.perf_counter()
        functions[name](*pointers)
        best[name] = min(best[name], time.perf_counter() - start)
        results[name] = arrays[2].copy()
    np.testing.assert_allclose(results["compiled"], results["plain"], atol=2e-3)
    return f"{best['plain'] / best['compiled']:.1f} ({1e6 * best['compiled']:.0f} µs)"


def decoded(folder: Path) -> NDArray[np.float32]:
    spc("convert", folder, "-o", folder / "decoded.npy")
    return np.asarray(np.load(folder / "decoded.npy"), np.float32)


def main() -> None:
    compilers, random = sys.argv[1:] or ["cc -O2", "cc -O2 -march=native"], np.random.default_rng(0)
    table = []
    with tempfile.TemporaryDirectory() as scratch:
        for number, (rows, cols, n, layout, pruning) in enumerate(PRODUCTS):
            folder, source = Path(scratch) / f"product{number}", Path(scratch) / "w.npy"
            np.save(source, random.standard_normal((rows, cols), np.float32))
            spc("compile", "--target=c", "--layout", layout, pruning, source, "-o", folder)
            weights = decoded(folder) if layout == "kn" else decoded(folder).T
            operands = [weights, random.standard_normal(cols * n, np.float32), np.zeros(rows * n, np.float32)]
            label = f"{rows} x {cols}, `{pruning}`, `{layout}`, n = {n}"
            table.append([label, *(speedup(folder, each, PRODUCT, {"N": n}, operands) for each in compilers)])
        for number, conv in enumerate(CONVS):
            folder, source = Path(scratch) / f"conv{number}", Path(scratch) / "w.onnx"
            spc("compile", "--target=c", *conv.save(source), source, "-o", folder)
            image = random.standard_normal((conv.channels, conv.side, conv.side), np.float32)
            padded = np.pad(image, [(0, 0), *[(conv.kernel // 2,) * 2] * 2])
            y = np.zeros(conv.outputs * conv.out_side**2, np.float32)
            operands = [decoded(folder), np.concatenate([image.ravel(), padded.ravel()]), y]
            sizes = {"SIDE": conv.side, "R": conv.kernel, "STEP": conv.stride, "G": conv.groups}
            table.append([str(conv), *(speedup(folder, each, CONV, sizes, operands) for each in compilers)])
    print_table(["Times as fast as a dense loop", *(f"`{each}`" for each in compilers)], table)


if __name__ == "__main__":
    main()
