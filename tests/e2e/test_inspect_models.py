"""`inspect` on models: the facts of each layer, and `--require` as a gate."""

import numpy as np
from harness import prune_nm, random_weights, refusal, report, spc
from onnx_models import matmul, model, node, save

W = random_weights(16, 12)
GATE = ("inspect", "--require", "2:4")


def conv(weights):
    return model([node("Conv", "x w")], {"w": weights})


def test_the_facts_of_a_layer(tmp_path):
    weights = prune_nm(W, 1, 4, axis=0).astype(np.float16)
    weights[:, 3] = 0
    (layer,) = report("inspect", save(tmp_path, matmul(weights)))["layers"]
    facts = {"name": "w", "rows": 12, "cols": 16, "dtype": "f16", "nnz": 44, "pattern": "1:4", "left_dense": None}
    assert facts.items() <= layer.items()
    assert layer["row_lengths"] == {"min": 0, "median": 4, "mean": 44 / 12, "max": 4, "empty": 1}


def test_the_table_says_why_not(tmp_path):
    nodes = [node("Gather", "table i", "a"), node("MatMul", "a w", "b"), node("MatMul", "b head")]
    done = spc("inspect", save(tmp_path, model(nodes, {"table": W, "w": W, "head": W[:, :2], "i": 0})))
    _, first, second, skipped = done.stderr.decode().splitlines()
    assert first.endswith("qualifies")
    assert "left dense: under 8 outputs" in second
    assert skipped.startswith("skipped table [16, 12]: an embedding")


def test_the_gate_passes_what_prune_wrote_though_some_layers_stay_dense(tmp_path):
    source = save(tmp_path, model([node("MatMul", "x w", "t"), node("MatMul", "t head")], {"w": W, "head": W[:, :2]}))
    assert report(*GATE, source, status=1)["violation"]
    assert report(*GATE, input=spc("prune", "--nm", "2:4", source).stdout)["violation"] is None


def test_the_gate_names_the_first_bad_group(tmp_path):
    weights = prune_nm(W, 2, 4, axis=0)
    weights[8:12, 5] = weights[:4, 7] = 1
    message = spc(*GATE, save(tmp_path, matmul(weights)), status=1).stderr.decode()
    assert "layer w: row 6, columns 9-12 hold 4 non-zeros" in message


def test_a_gate_that_would_check_nothing_is_an_error(tmp_path):
    assert "no layer qualified" in refusal(*GATE, save(tmp_path, matmul(W[:, :2])))


def test_a_conv_that_fits_only_when_flattened_is_told_so(tmp_path):
    filters = random_weights(8, 8, 3, 3)
    flattened = save(tmp_path, conv(prune_nm(filters.reshape(8, -1), 2, 4).reshape(filters.shape)))
    assert b"fits 2:4 only in the flattened (C, R, S) grouping" in spc("inspect", flattened).stderr
    assert b"groups must run along C" in spc(*GATE, flattened, status=1).stderr
    assert b"flattened" not in spc(*GATE, save(tmp_path, conv(prune_nm(filters, 2, 4, axis=1)))).stderr
