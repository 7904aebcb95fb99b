"""The sparse matrices that the host's kernels are timed on. All get Gaussian values."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import scipy.spatial
from numpy.typing import NDArray

Matrix = scipy.sparse.csr_array
ENTRIES = 30_000_000


def with_gaussian_values(pattern: Any) -> Matrix:
    """Every stored entry gets one, even if it was a zero."""
    matrix = Matrix(pattern)
    matrix.sum_duplicates()
    values = np.random.default_rng(0).standard_normal(matrix.nnz, np.float32)
    values[values == 0] = 1
    return Matrix((values, matrix.indices, matrix.indptr), matrix.shape)


def real_matrices() -> Iterator[tuple[str, Matrix]]:
    """Those of SPC_CORPUS whose values are not complex."""
    for path in sorted((Path(os.environ["SPC_CORPUS"]) / "matrices").glob("*.mtx")):
        if scipy.io.mminfo(path)[4] != "complex":
            yield path.stem, with_gaussian_values(scipy.io.mmread(path))


def of_edges(rows: NDArray[Any], columns: NDArray[Any], count: int) -> Matrix:
    places = (rows.astype(np.int32), columns.astype(np.int32))
    return with_gaussian_values(scipy.sparse.coo_array((np.ones(len(rows), np.float32), places), (count, count)))


def grid(entries: int) -> Matrix:
    """The 7-point stencil on a cube."""
    side = round((entries / 7) ** (1 / 3))
    line = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side), dtype=np.float32)
    cube = Matrix(scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line))
    cube.eliminate_zeros()
    return with_gaussian_values(cube)


def triangles(entries: int, is_shuffled: bool = False) -> Matrix:
    """A Delaunay mesh of random points, which a k-d tree numbers so that neighbours are close."""
    points = np.random.default_rng(2).random((entries // 7, 2))
    if not is_shuffled:
        points = points[scipy.spatial.KDTree(points).indices]
    starts, neighbours = scipy.spatial.Delaunay(points).vertex_neighbor_vertices
    count = len(points)
    edges = Matrix((np.ones(len(neighbours), np.float32), neighbours, starts), (count, count))
    return with_gaussian_values(edges + scipy.sparse.eye_array(count, dtype=np.float32))


def uniform_graph(entries: int) -> Matrix:
    """Each vertex has 15 edges on average, to any others."""
    count = entries // 15
    rows, columns = np.random.default_rng(3).integers(count, size=(2, entries), dtype=np.int32)
    return of_edges(rows, columns, count)


def power_law_graph(entries: int) -> Matrix:
    """Graph500's R-MAT, with about 16 edges for each vertex and its vertices shuffled."""
    rng = np.random.default_rng(4)
    bits = round(np.log2(entries / 16))
    rows, columns = np.zeros((2, entries), np.int32)
    for _ in range(bits):
        draws = rng.random(entries, np.float32)
        rows = 2 * rows + (draws >= 0.76)
        columns = 2 * columns + ((draws >= 0.95) | ((draws >= 0.57) & (draws < 0.76)))
    labels = rng.permutation(1 << bits)
    return of_edges(labels[rows], labels[columns], 1 << bits)


GENERATED: dict[str, Callable[[int], Matrix]] = {
    "7-point grid": grid,
    "Triangle mesh": triangles,
    "Uniform graph": uniform_graph,
    "Power-law graph": power_law_graph,
}
