"""spc's own speed beside its peers', on the same files in one run. Each time is the best of several.

python benches/speed.py [--scale 10] [--huge]
"""

import argparse
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnx
import scipy.io
import scipy.sparse
from common import best_times, binary, minilm, peak_memory, print_table, spc

Row = list[object]


def compare(job: str, arguments: list[str | Path], peer: str, run: Callable[[], object], output: Path) -> Row:
    ours, theirs = best_times({"spc": lambda: spc(*arguments), peer: run}, output, repeats=7)
    return [job, f"{ours:.3f} s", peak_memory(*arguments), peer, f"{theirs:.3f} s", f"{theirs / ours:.2f}"]


def inspect_coordinates(folder: Path, scale: int) -> Row:
    source, entries, size = folder / "unsorted.mtx", 4_000_000 * scale, 200_000 * scale
    rng = np.random.default_rng(0)
    positions = rng.integers(0, size, entries), rng.integers(0, size, entries)
    scipy.io.mmwrite(source, scipy.sparse.coo_array((rng.standard_normal(entries), positions), shape=(size, size)))

    def read() -> object:
        return scipy.sparse.csr_array(scipy.io.mmread(source))

    job = f"`inspect`, {entries // 10**6} million unsorted entries"
    return compare(job, ["inspect", source], "SciPy `mmread`, to CSR", read, folder / "none")


def prune_array(folder: Path, scale: int) -> Row:
    source, output, shape = folder / "array.mtx", folder / "pruned.mtx", (2048 * scale, 2048)
    scipy.io.mmwrite(source, np.random.default_rng(0).standard_normal(shape))

    def prune() -> None:
        groups = np.ascontiguousarray(scipy.io.mmread(source)).reshape(-1, 4)
        np.put_along_axis(groups, np.argsort(-np.abs(groups), axis=1, kind="stable")[:, 2:], 0, axis=1)
        scipy.io.mmwrite(output, groups.reshape(shape), symmetry="general")

    arguments: list[str | Path] = ["prune", "--nm=2:4", source, "-o", output]
    return compare(f"`prune`, {shape[0]} x {shape[1]} array", arguments, "SciPy and NumPy", prune, output)


def prune_minilm(folder: Path) -> Row:
    source, output = minilm(), folder / "pruned.onnx"

    def copy() -> None:
        subprocess.run(["dd", f"if={source}", f"of={output}", "bs=1M", "status=none"], check=True)

    return compare("`prune`, MiniLM (90 MB)", ["prune", "--nm=2:4", source, "-o", output], "`dd`", copy, output)


def prune_huge_model(folder: Path) -> None:
    """4 GiB of external data in 16 layers, under a cap on the heap that is lowered until spc fails."""
    side, layers = 8192, 16
    tensors = []
    with (folder / "huge.data").open("wb") as data:
        weights = np.random.default_rng(0).standard_normal((side, side), np.float32)
        for layer in range(layers):
            tensor = onnx.TensorProto(name=f"w{layer}", dims=[side, side], data_type=onnx.TensorProto.FLOAT)
            tensor.data_location = onnx.TensorProto.EXTERNAL
            for key, value in (("location", "huge.data"), ("offset", data.tell()), ("length", weights.nbytes)):
                tensor.external_data.add(key=key, value=str(value))
            weights.tofile(data)
            tensors.append(tensor)
    nodes = [onnx.helper.make_node("MatMul", [f"x{at}", f"w{at}"], [f"x{at + 1}"]) for at in range(layers)]
    model = onnx.helper.make_model(onnx.helper.make_graph(nodes, "huge", [], [], tensors))
    (folder / "huge.onnx").write_bytes(model.SerializeToString())
    for mebibytes in (1024, 512, 384, 256):

        def cap(size: int = mebibytes << 20) -> None:
            resource.setrlimit(resource.RLIMIT_DATA, (size, size))

        command: list[str | Path] = [binary(), "-q", "prune", "--nm=2:4", folder / "huge.onnx", "-o", folder / "p.onnx"]
        start = time.perf_counter()
        if subprocess.run(command, preexec_fn=cap, capture_output=True).returncode:
            break
        print(f"4 GiB of external data: pruned in {time.perf_counter() - start:.1f} s with {mebibytes} MiB of heap")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=int, default=1, help="make the matrices this many times larger")
    parser.add_argument("--huge", action="store_true", help="also prune a 4 GiB model; needs 13 GiB of disk")
    arguments = parser.parse_args()
    binary()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        rows = [
            inspect_coordinates(folder, arguments.scale),
            prune_array(folder, arguments.scale),
            prune_minilm(folder),
        ]
        print_table(["Job", "spc", "Peak memory", "Peer", "Peer's time", "Speed vs peer"], rows)
        if arguments.huge:
            prune_huge_model(folder)


if __name__ == "__main__":
    main()
