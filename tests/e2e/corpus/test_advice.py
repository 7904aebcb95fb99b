"""`advise` and the engines' formats on real matrices."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from harness import CORPUS, manifest, needs_corpus, report, spc

pytestmark = needs_corpus


@pytest.mark.parametrize(("name", "imbalance"), [("ca-CondMat", 1.051), ("wiki-Vote", 1.211), ("facebook", 1.129)])
def test_matraptors_imbalance_and_scipys_square(tmp_path, name, imbalance):
    source = CORPUS / f"matrices/{name}.mtx"
    (layer,) = report("advise", source, "--times", source)["layers"]
    spc("pack", "--format=c2sr", source, "-o", tmp_path)
    assert round(layer["load_imbalance"]["max_over_min"], 3) == imbalance
    assert round(manifest(tmp_path)["layers"][0]["stats"]["load_imbalance"], 3) == imbalance
    mask = (scipy.sparse.csr_array(scipy.io.mmread(source)) != 0).astype(np.int64)
    square = mask @ mask
    assert (layer["product"]["multiplies"], layer["product"]["nnz"]) == (square.sum(), square.nnz)


@pytest.mark.parametrize("path", ["matrices/lp_e226.mtx", "matrices/rajat19.mtx", "onnx/kws_ref_model.onnx"])
def test_every_format_has_its_predicted_size_and_verifies(tmp_path, path):
    for cost in report("advise", CORPUS / path)["formats"]:
        options = cost["options"].replace("'", "").split()
        built = report("pack", "--format", cost["name"], *options, CORPUS / path, "-o", tmp_path)
        assert sum(layer["bytes_after"] for layer in built["layers"]) == cost["bytes"], cost
        spc("verify", tmp_path, CORPUS / path)
