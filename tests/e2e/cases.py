"""Matrices that every format and target must handle."""

import hashlib

import numpy as np
import scipy.sparse
from harness import prune_nm, random_weights, spc, write_mtx

UNUSED = 0xFFFFFFFF


def two_of_four():
    shapes = [(1, 1), (1, 9), (3, 2), (5, 7), (16, 16), (17, 23), (37, 70), (48, 260), (75, 45), (150, 139), (300, 18)]
    cases = {f"w{rows}x{cols}": prune_nm(random_weights(rows, cols), 2, 4) for rows, cols in shapes}
    holes = prune_nm(random_weights(90, 150), 2, 4)
    holes[::7] = holes[36:72] = holes[:, 32:96] = 0
    return cases | {
        "holes": holes,
        "one_of_four": prune_nm(random_weights(33, 300), 1, 4),
        "zeros": np.zeros((20, 24), np.float32),
        "no_rows": np.zeros((0, 5), np.float32),
        "no_cols": np.zeros((18, 0), np.float32),
    }


def unstructured():
    def with_density(rows, cols, density):
        return random_weights(rows, cols) * (np.random.default_rng(cols).random((rows, cols)) < density)

    skewed = with_density(70, 400, 0.01)
    skewed[5] = skewed[:, 9, None][5] + 1
    return {
        "dense": random_weights(29, 41),
        "denser": with_density(21, 700, 0.8),
        "sparse70": with_density(50, 333, 0.3),
        "sparse97": with_density(300, 280, 0.03),
        "skewed": skewed,
        "three_of_seven": prune_nm(random_weights(14, 50), 3, 7),
    }


def few():
    """One case of each kind, for options that multiply the number of builds."""
    cases = two_of_four() | unstructured()
    return {name: cases[name] for name in ("w3x2", "w37x70", "holes", "no_cols", "dense", "sparse70")} | in_blocks()


def in_blocks():
    """A layer large enough that its strip of x is cut into blocks."""
    return {"blocked": prune_nm(random_weights(101, 803), 2, 4)}


def write_with_maps(path, stored, row_map, col_map, shape):
    """Writes a matrix with index maps beside it, as docs/formats.md says. Returns the logical matrix."""
    comment = f"% spc maps: rows={shape[0]} cols={shape[1]}"
    selectors = []
    for role, entries, size in (("row_map", row_map, shape[0]), ("col_map", col_map, shape[1])):
        if entries is not None:
            np.save(path.with_suffix(f".{role}.npy"), np.array(entries, np.uint32))
            digest = hashlib.sha256(path.with_suffix(f".{role}.npy").read_bytes()).hexdigest()
            comment += f" {role}=sha256:{digest}"
        selectors.append(np.eye(size) if entries is None else np.equal.outer(entries, np.arange(size)) * 1.0)
    banner, rest = write_mtx(path, scipy.sparse.coo_array(stored)).read_text().split("\n", 1)
    path.write_text(f"{banner}\n{comment}\n{rest}")
    return selectors[0].T @ stored @ selectors[1]


def with_maps(folder):
    """2:4 matrices with permuted, padded, split and duplicated rows and columns, by name."""
    rng = np.random.default_rng(5)
    # Small integers keep the sums of split rows and duplicated columns exact.
    stored = prune_nm(rng.integers(-9, 10, (41, 38)).astype(np.float64), 2, 4)
    rows = rng.permutation([*range(2, 35), 3, 3, 7, 20, *[UNUSED] * 4])
    cols = rng.permutation([*range(1, 31), 4, 9, 9, *[UNUSED] * 5])
    variants = {"rows": (rows, None, (36, 38)), "cols": (None, cols, (41, 32)), "both": (rows, cols, (36, 32))}
    return {name: write_with_maps(folder / f"{name}.mtx", stored, *maps) for name, maps in variants.items()}


def build_all(cases, scratch, *options):
    """Builds each case into a folder of its own, and returns the folders."""
    for name, matrix in cases.items():
        source = scratch / f"{name}.mtx"
        if not source.exists():
            write_mtx(source, scipy.sparse.coo_array(matrix))
        spc(*options, source, "-o", scratch / name)
    return [scratch / name for name in cases]
