"""Modelled cycles of a two-layer GCN on the SpacemiT X60, by the method of x60.py.

    SPC_CORPUS=FOLDER python benches/x60_gcn.py [NAME...] [--hidden 16] [--steps]

The graphs are FOLDER/matrices/NAME.mtx, each a sparse initializer with Gaussian values. A node has 32 features, and
there are 7 classes. The two steps that multiply by the graph are compared with layer kernels for the same products.
The outputs are checked against SciPy's.
"""

import argparse
import io
import sys
import tempfile
import time
from pathlib import Path

import onnx
import x60_sparse
from common import ROOT, peak_memory, print_table
from cycles import X60
from x60_models import print_steps, profile

sys.path.insert(0, str(ROOT / "tests/e2e"))

from graph_networks import gcn
from whole_model import assert_close, ports, read_outputs

FEATURES = 32
CLASSES = 7
HEADINGS = ["Graph", "Hidden", "Whole model", "Products by A", "As layers", "Flash KiB", "Compiling", "Its memory"]


def row(name: str, hidden: int, shows_steps: bool) -> list[object]:
    adjacency = x60_sparse.gaussian_matrix(name, "f32")
    model, feeds, expected = gcn(adjacency, [FEATURES, hidden, CLASSES])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        onnx.save(model, folder / "gcn.onnx")
        start = time.perf_counter()
        memory = peak_memory(
            "compile", "--whole-model", "--target=rvv", f"--cpu={X60}", folder / "gcn.onnx", "-o", folder
        )
        seconds = time.perf_counter() - start
        result, output = profile(folder, feeds)
        assert_close(read_outputs(ports(folder, "outputs"), io.BytesIO(output)), expected)
    if shows_steps:
        print_steps(result)
    nodes = adjacency.shape[0]
    products = sum(own.cycles for work, _, own in result.steps if work.startswith(f"product {nodes}x{nodes}"))
    layers = sum(x60_sparse.cycles(adjacency, x60_sparse.Case(n, is_reordered=False)) for n in (hidden, CLASSES))
    return [name, hidden, result.cycles, products, layers, result.flash // 1024, f"{seconds:.2f} s", memory]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["cora", "pubmed"])
    parser.add_argument("--hidden", type=int, action="append", help="the features between the layers; default: 16, 64")
    parser.add_argument("--steps", action="store_true", help="also print the figures of each step")
    arguments = parser.parse_args()
    rows = [row(name, hidden, arguments.steps) for name in arguments.names for hidden in arguments.hidden or [16, 64]]
    print_table(HEADINGS, rows, keys=2)


if __name__ == "__main__":
    main()
