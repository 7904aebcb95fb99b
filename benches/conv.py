"""Model the cycles of spc_NAME_conv on RVV, as a multiple of the product alone on patches that are given.

python benches/conv.py
"""

import subprocess
import tempfile
from pathlib import Path

from common import print_table, spc
from conv_layers import Conv
from cycles import VLEN, Program

# The outputs are a whole number of strips on every core, and few enough to trace.
CONVS = [
    Conv(16, 64, 3, 1, 8),
    Conv(16, 64, 3, 2, 16),
    Conv(3, 32, 3, 2, 32),
    Conv(64, 64, 1, 1, 8),
    Conv(32, 32, 3, 1, 16, groups=32),
    Conv(32, 32, 3, 2, 32, groups=32),
]
CALLER = """
#include "spc.h"
enum { N = SPC_W_CONV_HEIGHT(SIDE) * SPC_W_CONV_WIDTH(SIDE) };
static float x[SPC_W_COLS * SIDE * SIDE], y[SPC_W_ROWS * N];
static _Alignas(64) char workspace[SPC_W_CONV_WORKSPACE_MAX + SPC_W_WORKSPACE_MAX];
int main(void)
{
    CALL;
    return 0;
}
"""
CALLS = {"spc_w_conv": "spc_w_conv(x, y, SIDE, SIDE, workspace)", "spc_w": "spc_w(x, N, y, N, N, workspace)"}


def cycles(folder: Path, conv: Conv, function: str, cpu: str) -> int:
    (folder / "main.c").write_text(CALLER)
    options = ["-O1", "-static", "-march=rv64gcv", f"-DSIDE={conv.side}", f"-DCALL={CALLS[function]}", f"-I{folder}"]
    sources = [folder / "main.c", folder / "w.S"]
    subprocess.run(["riscv64-linux-gnu-gcc", *options, *sources, "-o", folder / "main"], check=True)
    return Program(folder / "main").model(function, cpu).cycles


def main() -> None:
    table = []
    with tempfile.TemporaryDirectory() as scratch:
        folder, source = Path(scratch) / "out", Path(scratch) / "w.onnx"
        for conv in CONVS:
            row = [str(conv)]
            for cpu in VLEN:
                spc("compile", "--target=rvv", "--cpu", cpu, *conv.save(source), source, "-o", folder)
                whole, product = (cycles(folder, conv, function, cpu) for function in CALLS)
                row.append(f"{whole / product:.2f} ({whole})")
            table.append(row)
    print_table(["Conv", *VLEN], table)


if __name__ == "__main__":
    main()
