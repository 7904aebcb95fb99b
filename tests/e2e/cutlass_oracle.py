"""Seeded 2:4 matrices. Run with PyTorch installed, it writes the checksums of what PyTorch packs them to."""

import hashlib
import json
from pathlib import Path

import numpy as np

CHECKSUMS = Path(__file__).resolve().parents[2] / "fixtures/cutlass-sm80.json"
TILES = {"f16": (32, 64), "bf16": (32, 64), "i8": (16, 128), "f32": (32, 32)}
SHAPES = [(32, 128), (96, 384), (45, 150)]


def weights(dtype, rows, cols):
    """Whole numbers that every type holds. Groups take every mask that fits, the short ones included."""
    n, m = (1, 2) if dtype == "f32" else (2, 4)
    noise = hashlib.shake_256(f"{dtype} {rows} {cols}".encode()).digest(2 * rows * cols)
    levels, draws = np.frombuffer(noise, np.int8).reshape(2, rows, cols)
    masks = np.array([mask for mask in range(1 << m) if mask.bit_count() <= n])
    is_kept = masks[draws[:, np.arange(cols) // m] % len(masks)] >> np.arange(cols) % m & 1
    return (levels * is_kept).astype(np.float32)


def main():
    import torch
    from torch.sparse._semi_structured_conversions import sparse_semi_structured_from_dense_cutlass

    types = {"f16": torch.float16, "bf16": torch.bfloat16, "i8": torch.int8, "f32": torch.float32}
    checksums = {"torch": torch.__version__}
    for dtype, (tall, wide) in TILES.items():
        for rows, cols in SHAPES:
            padded = np.pad(weights(dtype, rows, cols), [(0, -rows % tall), (0, -cols % wide)])
            packed = sparse_semi_structured_from_dense_cutlass(torch.from_numpy(padded).to(types[dtype]))
            checksums[f"{dtype} {rows}x{cols}"] = [
                hashlib.sha256(tensor.contiguous().view(torch.uint8).numpy().tobytes()).hexdigest() for tensor in packed
            ]
    CHECKSUMS.write_text(json.dumps(checksums, indent=1) + "\n")


if __name__ == "__main__":
    main()
