"""Loads and cache misses of spc's kernels, counted by `spc run`, on MiniLM's 384 x 1536 layer at 2:4.

python benches/traffic.py
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import binary, minilm_layer, print_table, spc

N = 128
VLEN = 256
X60 = "--target=rvv --cpu=spacemit-x60"
KERNELS = {
    "dense": X60,
    "rowwise": f"{X60} --nm=2:4 --kernel=rowwise",
    "`rvv-indexmac`": "--target=rvv-indexmac --nm=2:4",
    "size": f"{X60} --nm=2:4",
    "size, `nk`": f"{X60} --nm=2:4 --layout=nk",
    "speed": f"{X60} --nm=2:4 --optimize=speed --max-code=4M",
    "speed, for the p670": "--target=rvv --cpu=sifive-p670 --nm=2:4 --optimize=speed --max-code=4M",
}


def count(folder: Path, kernel: str) -> list[object]:
    spc("compile", *KERNELS[kernel].split(), folder / "w.npy", "-o", folder / "build")
    x = np.ones((1536, N), np.float32)
    np.save(folder / "x.npy", x.T if "--layout=nk" in KERNELS[kernel] else x)
    command: list[str | Path] = [binary(), "run", folder / "build", "--input", folder / "x.npy", f"--vlen={VLEN}"]
    counts = json.loads(subprocess.run([*command, "--json"], stdout=subprocess.PIPE, check=True).stdout)
    x_bytes = counts["bytes_loaded"]["x"] + counts["bytes_loaded"]["workspace"]
    thousands = (counts["instructions"]["total"], counts["cache"]["l1_misses"], counts["cache"]["l2_misses"])
    return [kernel, f"{x_bytes / counts['mac_lanes']:.2f}", *(round(number / 1000) for number in thousands)]


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        np.save(folder / "w.npy", minilm_layer("/encoder/layer.2/output/dense/MatMul"))
        rows = [count(folder, kernel) for kernel in KERNELS]
    headings = ["Kernel", "Bytes of x per multiply-add", "Instructions (1000s)", "L1 misses (1000s)"]
    print_table([*headings, "L2 misses (1000s)"], rows)


if __name__ == "__main__":
    main()
