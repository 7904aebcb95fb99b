"""The published figures of `reorder`, on real graphs and meshes."""

from statistics import geometric_mean

import pytest
import scipy.io
from harness import CORPUS, needs_corpus
from tilings import Stored, reorder

pytestmark = needs_corpus

# Rows of x loaded by tiles of 64 in METIS's order, from `benches/tiling.py loads`.
METIS = {
    "bcspwr10": 7916,
    "bcsstk13": 8707,
    "ca-CondMat": 79566,
    "citeseer": 4322,
    "cora": 5625,
    "cryg2500": 4177,
    "facebook": 20403,
    "nasa4704": 13049,
    "pubmed": 50321,
    "rajat01": 15631,
    "wiki-Vote": 42317,
}


def reordered(name, folder, *options):
    path = CORPUS / f"matrices/{name}.mtx"
    matrix = scipy.io.mmread(path).tocsr()
    stored, _ = reorder(path, folder, *options, shape=matrix.shape)
    assert (stored.logical() != matrix).nnz == 0
    assert stored.row_loads() < Stored.of(matrix).row_loads()
    return stored


def test_every_matrix_loads_less_than_in_the_order_of_metis(tmp_path):
    ratios = [reordered(name, tmp_path).row_loads() / loads for name, loads in METIS.items()]
    assert max(ratios) < 1 and geometric_mean(ratios) < 0.8


@pytest.mark.parametrize(("option", "least"), [("--method=adt", 0.55), ("--no-refine", 0.5)])
def test_half_of_coras_tiles_are_empty(tmp_path, option, least):
    assert reordered("cora", tmp_path, option).empty_tiles() >= least
