"""Real TFLite models, from the folder tflite/ beside SPC_CORPUS, give LiteRT's outputs before and after pruning."""

import pytest
from harness import CORPUS, needs_corpus, spc
from tflite_checks import assert_same_as_litert
from tflite_models import TYPES, random_inputs, unpack

pytestmark = needs_corpus


def is_hybrid(path):
    """LiteRT rounds the activations of such a model as it runs, and spc does not."""
    graph = unpack(path).subgraphs[0]
    types = {tensor.type for tensor in graph.tensors}
    return TYPES["i1"] in types and graph.tensors[graph.inputs[0]].type == TYPES["f4"]


@pytest.mark.parametrize("path", sorted(CORPUS.parent.glob("tflite/*.tflite")) if CORPUS else [], ids=lambda p: p.stem)
def test_outputs_are_litert_s(tmp_path, path):
    saved, folder = tmp_path / "saved.tflite", tmp_path / "build"
    tolerance = 0.05 if is_hybrid(path) else 1e-4
    spc("compile", "--whole-model", "--target=rvv", "--nm=2:4", path, "--save-weights", saved, "-o", folder)
    assert saved.stat().st_size == path.stat().st_size
    for seed in range(3):
        assert_same_as_litert(path, tmp_path, random_inputs(path, seed), tolerance=tolerance)
    assert_same_as_litert(saved, tmp_path, runs=folder, tolerance=tolerance)
