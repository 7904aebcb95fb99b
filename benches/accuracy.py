"""What each pruning method costs in accuracy, as ONNX Runtime finds it, and in time.

    python benches/accuracy.py [permute] [minilm] [peer] [budget]

The MiniLM tables read calibration/calib.npz and eval.npz from the folder SPC_CORPUS: token windows of English prose.
`peer` needs onnxsim 0.8.1.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime  # type: ignore[import-untyped]
from common import binary, minilm, print_table

PEER = """
import sys, numpy, onnx, onnxsim
samples = dict(numpy.load(sys.argv[2]))
batches = [{name: array[at : at + 8] for name, array in samples.items()} for at in range(0, 128, 8)]
onnx.save(onnxsim.apply_sparsegpt_pruning(onnx.load(sys.argv[1]), batches, n=2, m=4), sys.argv[3])
"""
COSTS = ["seconds", "CPU seconds", "peak MiB"]


def timed(*command: str | Path) -> tuple[str, list[float]]:
    """The output, and the costs."""
    done = subprocess.run(["time", "-f", "%e %U %S %M", *command], capture_output=True, check=True, text=True)
    wall, user, system, peak = map(float, done.stderr.split()[-4:])
    return done.stdout, [wall, round(user + system, 2), round(peak / 1024)]


def prune(source: Path, output: Path, *options: str | Path) -> tuple[Any, list[float]]:
    text, costs = timed(binary(), "prune", "--json", "--no-config", source, "-o", output, *options)
    return json.loads(text), costs


def error(source: Path, pruned: Path, samples: Path) -> str:
    inputs = dict(np.load(samples))
    expected, found = (onnxruntime.InferenceSession(path).run(None, inputs)[0] for path in (source, pruned))
    return f"{np.linalg.norm(found - expected) / np.linalg.norm(expected):.3f}"


def compare(source: Path, fit: Path, unseen: Path, scratch: Path, runs: list[str]) -> None:
    rows, output = [], scratch / "pruned.onnx"
    for options in runs:
        report, costs = prune(source, output, "--calibration", fit, "--eval", unseen, *options.split())
        weights = [layer["rows"] * layer["cols"] for layer in report["layers"]]
        left = sum(layer["nnz"] or dense for layer, dense in zip(report["layers"], weights, strict=True)) / sum(weights)
        errors = [error(source, output, unseen), f"{report['accuracy']['error']:.3f}"]
        rows.append([f"`{options}`", f"{left:.0%}", *errors, *costs])
    print_table(["options", "weights left", "error", "as spc reports it", *COSTS], rows)


def prose() -> tuple[Path, Path]:
    folder = Path(os.environ["SPC_CORPUS"]) / "calibration"
    return folder / "calib.npz", folder / "eval.npz"


def methods(scratch: Path) -> None:
    runs = [f"--nm 2:4 --method {method}" for method in ("magnitude", "wanda", "sparsegpt", "refit")]
    compare(minilm(), *prose(), scratch, [*runs, "--nm 2:4 --permute"])


def budget(scratch: Path) -> None:
    compare(minilm(), *prose(), scratch, ["--max-error 0.25"])


def peer(scratch: Path) -> None:
    (fit, unseen), output = prose(), scratch / "pruned.onnx"
    own = prune(minilm(), output, "--nm=2:4", "--permute", "--calibration", fit)[1]
    rows = [["spc, `--permute`, with no `--eval`", error(minilm(), output, unseen), *own]]
    theirs = timed(sys.executable, "-c", PEER, minilm(), fit, output)[1]
    rows.append(["onnxsim's SparseGPT", error(minilm(), output, unseen), *theirs])
    rows.append(["ratio", "", *(f"{a / b:.1f}" for a, b in zip(theirs, own, strict=True))])
    print_table(["", "error", *COSTS], rows)


def permute(scratch: Path) -> None:
    rows = []
    for shape in [(128, 64), (1024, 1024), (4096, 4096)]:
        np.save(scratch / "w.npy", np.random.RandomState(1).rand(*shape))
        report, costs = prune(scratch / "w.npy", scratch / "w.spc", "--nm=2:4", "--permute")
        rows.append(["{} x {}".format(*shape), f"{report['layers'][0]['permutation_efficacy']:.1%}", *costs])
    print_table(["matrix", "efficacy", *COSTS], rows)


if __name__ == "__main__":
    tables = {"permute": permute, "minilm": methods, "peer": peer, "budget": budget}
    for table in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as folder:
            tables[table](Path(folder))
