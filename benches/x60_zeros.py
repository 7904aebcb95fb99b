"""Whether any mask makes a layer slower than dense weights on the SpacemiT X60, by the method of x60.py.

    python benches/x60_zeros.py [--layers 20] [--seed 0]

Each layer gets a random shape, n, type and tuning. Its weights are Gaussian, and masks keep the largest. A cell has the
modelled cycles under that mask, as a share of those of the dense layer.
"""

import argparse
import random

import numpy as np
from common import print_table
from cycles import X60
from narrow_masks import cycles, without_smallest

LENGTHS = [16, 24, 32, 48, 64, 100, 128, 200, 256, 384, 512]
NS = [2, 4, 8, 16, 64, 128]
PERCENTS = [3, 10, 30, 50, 70, 85]


def random_row(choices: random.Random) -> list[object]:
    rows, cols = choices.choices(LENGTHS, k=2)
    n = choices.choice(NS)
    options = [f"--cpu={choices.choice(['generic', X60])}", f"--dtype={choices.choice(['f32', 'i8'])}"]
    options += choices.choice([[], [f"--batch={n}"]])
    weights = np.random.default_rng(0).standard_normal((rows, cols))
    dense = cycles(weights, options, n)
    masked = [cycles(without_smallest(weights, percent), options, n) for percent in PERCENTS]
    masked.append(cycles(weights, [*options, "--nm=2:4"], n))
    return [f"{rows} x {cols}", n, " ".join(options), dense, *(f"{figure / dense:.3f}" for figure in masked)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--layers", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    choices = random.Random(arguments.seed)
    headings = ["Layer", "n", "Options", "Dense", *(f"{percent}% zeros" for percent in PERCENTS), "2:4"]
    print_table(headings, [random_row(choices) for _ in range(arguments.layers)], keys=3)


if __name__ == "__main__":
    main()
