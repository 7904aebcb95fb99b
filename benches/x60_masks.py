"""Modelled cycles of an unstructured layer on the SpacemiT X60 at n = 128, by the method of x60.py.

    python benches/x60_masks.py

The first table has a 384 x 1536 layer at 90% zeros under several masks. The second has a 192 x 768 layer at each share
of zeros. Neither is compiled with `--batch`. The weights are Gaussian, and each product is checked against SciPy's.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from common import print_table
from cycles import X60
from numpy.typing import NDArray
from x60_sparse import Case, cycles

N = 128
CPUS = ["generic", X60]
ZEROS = [0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97]

# What each weight's magnitude is multiplied by before the largest are kept, given the rows and the columns.
Skew = Callable[[np.random.Generator, int, int], NDArray[np.float64]]
SKEWS: dict[str, Skew] = {
    "By magnitude": lambda _, rows, cols: np.ones((rows, cols)),
    "Uneven rows": lambda random, rows, _: random.lognormal(sigma=0.5, size=(rows, 1)),
    "Uneven columns": lambda random, _, cols: random.lognormal(sigma=0.5, size=(1, cols)),
    "Fuller to the right": lambda _, __, cols: np.linspace(0.4, 1.6, cols),
}


def figures(shape: tuple[int, int], zeros: float, skew: Skew, seed: int = 0) -> list[int]:
    random = np.random.default_rng(seed)
    weights = random.standard_normal(shape, np.float32)
    scores = abs(weights) * skew(random, *shape)
    matrix = scipy.sparse.csr_array(weights * (scores >= np.quantile(scores, zeros)))
    return [cycles(matrix, Case(N, is_reordered=False, cpu=cpu, has_batch=False)) for cpu in CPUS]


def main() -> None:
    masks = [(name, seed) for name in SKEWS for seed in (0, 1)]
    rows = [[name, seed, *figures((384, 1536), 0.9, SKEWS[name], seed)] for name, seed in masks]
    print_table(["Mask", "Seed", *CPUS], rows, keys=2)
    rows = [[f"{zeros:.0%}", *figures((192, 768), zeros, SKEWS["By magnitude"])] for zeros in ZEROS]
    print_table(["Zeros", *CPUS], rows)


if __name__ == "__main__":
    main()
