"""What the benchmarks share: the binary, the sample model, and a program that calls a kernel."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs/performance.md"

CALLER = """
#include "spc.h"
static _Alignas(64) float x[SPC_W_COLS * N], y[SPC_W_ROWS * N];
static _Alignas(64) char workspace[SPC_W_WORKSPACE_MAX];
int main(void)
{
    size_t ldx = SPC_W_LAYOUT_KN ? N : SPC_W_COLS, ldy = SPC_W_LAYOUT_KN ? N : SPC_W_ROWS;
    for (int call = 0; call < CALLS; call++)
#ifdef SPC_W_X_SIGNED
        spc_w((void *)x, ldx, (void *)y, ldy, N, workspace, 0);
#else
        spc_w(x, ldx, y, ldy, N, workspace);
#endif
    return 0;
}
"""


@cache
def binary() -> Path:
    """The binary that SPC names, else a release build."""
    if "SPC" in os.environ:
        return Path(os.environ["SPC"])
    subprocess.run(["cargo", "build", "--quiet", "--release"], cwd=ROOT, check=True)
    return ROOT / "target/release/spc"


def spc(*arguments: str | Path) -> None:
    subprocess.run([binary(), "--quiet", *arguments], check=True)


def best_times(work: Mapping[str, Callable[[], object]], output: Path, repeats: int) -> list[float]:
    """Takes turns, so that a busy spell of the machine hits every side."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(repeats):
        for name, job in work.items():
            if output.is_dir():
                shutil.rmtree(output)
            output.unlink(missing_ok=True)
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return [min(each) for each in times.values()]


def peak_memory(*arguments: str | Path) -> str:
    """The peak resident size, which counts the mapped input. GNU time keeps Python's own size out of it."""
    done = subprocess.run(["time", "-f", "%M", binary(), "--quiet", *arguments], capture_output=True, check=True)
    return f"{int(done.stderr) / 1024:.0f} MiB"


def read_manifest(folder: Path) -> Any:
    return json.loads((folder / "manifest.json").read_text())


def minilm() -> Path:
    return Path(hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx"))


def minilm_layer(node_name: str) -> NDArray[np.float32]:
    """A MatMul's weights as [outputs, inputs]."""
    graph = onnx.load(minilm()).graph
    node = next(node for node in graph.node if node.name == node_name)
    tensor = next(tensor for tensor in graph.initializer if tensor.name == node.input[1])
    return np.asarray(onnx.numpy_helper.to_array(tensor).T, dtype=np.float32)


def link_caller(folder: Path, n: int, march: str, calls: int = 1) -> Path:
    """Links the kernel `w` of a build folder with a main that calls it."""
    (folder / "main.c").write_text(CALLER)
    sources = [folder / "main.c", folder / "w.S"]
    options = ["-O1", "-static", f"-march={march}", f"-DN={n}", f"-DCALLS={calls}", f"-I{folder}"]
    subprocess.run(["riscv64-linux-gnu-gcc", *options, *sources, "-o", folder / "main"], check=True)
    return folder / "main"


def table_line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |\n"


def publish(headings: Sequence[str], rows: Sequence[Sequence[object]], keys: int) -> None:
    """Puts the rows into the page's table with these headings. Each replaces the one with its first `keys` cells."""
    lines = FIGURES.read_text().splitlines(keepends=True)
    if table_line(headings) not in lines:
        return
    first = end = lines.index(table_line(headings)) + 2
    while end < len(lines) and lines[end].startswith("|"):
        end += 1
    merged = {tuple(line.split("|")[1 : keys + 1]): line for line in [*lines[first:end], *map(table_line, rows)]}
    FIGURES.write_text("".join([*lines[:first], *merged.values(), *lines[end:]]))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]], keys: int = 1) -> None:
    """Prints Markdown. With SPC_PUBLISH set, it also updates the page of figures."""
    print("".join(map(table_line, [headings, ["---"] * len(headings), *rows])), flush=True)
    if "SPC_PUBLISH" in os.environ:
        publish(headings, rows, keys)
