"""Graphs to reorder, and what a reordered file holds, read without spc."""

from dataclasses import dataclass

import numpy as np
import scipy.io
import scipy.sparse
from harness import report, write_mtx


def from_edges(rows, columns, shape, seed=0):
    """Small integers as values, so that sums are exact in any order."""
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    matrix.data = np.random.default_rng(seed).integers(1, 9, matrix.nnz).astype(float)
    return matrix


def shuffled(matrix, seed=0):
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return scipy.sparse.csr_array(matrix)[order][:, order]


def mesh(side):
    line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    return from_edges(*scipy.sparse.kronsum(line, line).nonzero(), (side * side, side * side))


def with_hubs(rows, cols, entries, seed=0):
    """A few rows and columns are long, and many are empty."""
    random = np.random.default_rng(seed)
    ends = [random.permutation(size)[(size * random.random(entries) ** 3).astype(int)] for size in (rows, cols)]
    return from_edges(*ends, (rows, cols))


def arrow(side):
    """A shuffled mesh with one full row and one full column."""
    matrix = mesh(side).tolil()
    matrix[0, :], matrix[:, 0] = 2, 3
    return shuffled(matrix)


@dataclass
class Stored:
    matrix: scipy.sparse.coo_array
    row_map: np.ndarray
    col_map: np.ndarray
    shape: tuple

    @classmethod
    def of(cls, matrix):
        return cls(scipy.sparse.coo_array(matrix), *map(np.arange, matrix.shape), matrix.shape)

    def logical(self):
        ends = (self.row_map[self.matrix.row], self.col_map[self.matrix.col])
        return scipy.sparse.csr_array((self.matrix.data, ends), shape=self.shape)

    def row_loads(self, tile=64):
        pairs = self.matrix.row.astype(np.int64) // tile * self.shape[1] + self.col_map[self.matrix.col]
        return len(np.unique(pairs)) + len(self.row_map) - self.shape[0]

    def empty_tiles(self, tile=64):
        down, across = (-(-size // tile) for size in self.matrix.shape)
        return 1 - len(np.unique(self.matrix.row // tile * across + self.matrix.col // tile)) / (down * across)


def reorder(source, folder, *options, shape=None):
    """Reorders a matrix, or a file of the logical `shape`, into `folder`. Returns the result and the report."""
    if scipy.sparse.issparse(source):
        source, shape = write_mtx(folder / "w.mtx", source), source.shape
    output = folder / f"out{len(list(folder.glob('out*.mtx')))}.mtx"
    outcome = report("reorder", *options, source, "-o", output)
    matrix = scipy.sparse.coo_array(scipy.io.mmread(output))
    paths = [output.with_suffix(f".{role}_map.npy") for role in ("row", "col")]
    maps = [np.load(path) if path.exists() else np.arange(size) for path, size in zip(paths, shape, strict=True)]
    return Stored(matrix, *maps, shape), outcome
