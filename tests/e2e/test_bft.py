"""`pack --format bft` stores pull-after-push order, as the manual says, and `verify` holds a folder to it."""

import hashlib
import json
import re

import numpy as np
import pytest
from harness import ROOT, manifest, refusal, spc, write_mtx
from tilings import Stored, from_edges, mesh, with_hubs

MATRICES = {
    "hubs": lambda: with_hubs(150, 90, 700),
    "local": lambda: from_edges(*np.nonzero(np.kron(np.eye(3), np.ones((16, 100)))), (48, 300)),
    "diagonal": lambda: from_edges(range(300), range(300), (300, 300)),
    "empty": lambda: from_edges([], [], (40, 9)),
}


def pack(matrix, tmp_path, *options):
    spc("pack", "--format=bft", *options, write_mtx(tmp_path / "w.mtx", matrix), "-o", tmp_path / "build")
    return tmp_path / "build"


def read(folder, array):
    dtype = manifest(folder)["layers"][0]["files"][f"w.{array}.bin"]["dtype"]
    return np.fromfile(folder / f"w.{array}.bin", f"<{dtype[0]}{int(dtype[1:]) // 8}")


def pull_after_push(weights, tile):
    """The rule as the paper states it."""
    left = weights != 0
    for top in range(0, len(weights), tile):
        while (columns := left[top : top + tile].any(axis=0)).any():
            touched = top + np.flatnonzero(left[top : top + tile, columns.argmax()])
            visits = [(row, columns.argmax()) for row in touched]
            left[touched, columns.argmax()] = False
            visits += [(row, column) for row in touched for column in np.flatnonzero(left[row])]
            left[touched] = False
            yield from visits


@pytest.mark.parametrize("name", MATRICES)
def test_the_manuals_decoder_finds_pull_after_push_order(tmp_path, name):
    matrix = MATRICES[name]()
    matrix.data = np.arange(1.0, matrix.nnz + 1)
    folder, weights = pack(matrix, tmp_path, "--tile=16"), matrix.toarray()
    (layer,) = manifest(folder)["layers"]
    assert list(read(folder, "values")) == [weights[visit] for visit in pull_after_push(weights, 16)]
    decoder = re.search(r"```python\n(.*?)```", (ROOT / "docs/reordering.md").read_text(), re.S)[1]
    decoded = np.zeros(matrix.shape)
    exec(decoder, {"np": np, "W": decoded, "e": layer["encoding"], "blob": lambda array: read(folder, array)})
    assert (decoded == weights).all()
    assert layer["encoding"]["local_columns"] == (name == "local")
    assert layer["stats"]["row_loads"] == Stored.of(matrix).row_loads(16)
    assert layer["stats"]["bytes"] <= 4 * (len(weights) + 1) + 8 * matrix.nnz
    spc("verify", folder, tmp_path / "w.mtx")


@pytest.mark.parametrize(
    ("name", "array", "change", "words"),
    [
        ("hubs", "pushed", lambda old: old[::-1], "do not rise"),
        ("hubs", "pulled", lambda old: old * 0, "do not rise|lowest column"),
        ("hubs", "rows", lambda old: old + 16, "outside the tile"),
        ("hubs", "push_rows", lambda old: old * 0, "has no rows"),
        ("hubs", "values", lambda old: old * 0, "a zero is stored"),
        ("hubs", "values", lambda old: old[:-1], "shorter"),
        ("hubs", "row_pulls", lambda old: np.append(old, old[:1]), "longer"),
        ("diagonal", "rows", lambda old: old * 0, "pushed twice"),
        ("diagonal", "pushed", lambda old: old + 1, "outside the stored"),
        ("local", "pulled", lambda old: old + 1, "past its list"),
    ],
)
def test_verify_finds_a_broken_tree_whose_checksums_are_right(tmp_path, name, array, change, words):
    folder = pack(MATRICES[name](), tmp_path, "--tile=16")
    changed, description = change(read(folder, array)), manifest(folder)
    (folder / f"w.{array}.bin").write_bytes(changed.tobytes())
    checksum = f"sha256:{hashlib.sha256(changed.tobytes()).hexdigest()}"
    description["layers"][0]["files"][f"w.{array}.bin"].update(
        shape=[changed.size], size=changed.nbytes, checksum=checksum
    )
    (folder / "manifest.json").write_text(json.dumps(description))
    assert re.search(words, spc("verify", folder, status=1).stderr.decode())


def test_a_tile_has_at_least_one_row(tmp_path):
    assert "--tile" in refusal("pack", "--format=bft", "--tile=0", write_mtx(tmp_path / "w.mtx", mesh(3)), cwd=tmp_path)
