"""Compare the program's scores with those that SciPy computes in f64.

python compare.py FOLDER SCORES
"""

import sys
from pathlib import Path

import numpy as np
import scipy.io  # type: ignore[import-untyped, unused-ignore]

TOLERANCE = 1e-4


def main() -> None:
    folder, scores = Path(sys.argv[1]), np.loadtxt(sys.argv[2])
    adjacency, network = scipy.io.mmread(folder / "adjacency.mtx"), np.load(folder / "network.npz")
    hidden = np.maximum(adjacency @ network["features"] @ network["first"], 0)
    expected = adjacency @ hidden @ network["second"]

    # The last nodes are those that the network was not fitted to.
    labels = network["test_labels"]
    print(f"the program: {(scores[-len(labels) :].argmax(axis=1) == labels).sum()} of {len(labels)} right")
    difference = np.abs(scores - expected).max()
    print(f"largest difference from SciPy: {difference:.1e}")
    if not difference <= TOLERANCE:
        sys.exit("the program does not compute the network")


if __name__ == "__main__":
    main()
