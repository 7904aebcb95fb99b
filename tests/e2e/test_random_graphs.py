"""Seeded random models give ONNX Runtime's outputs, before and after each pass."""

import pytest
from harness import report
from models import evaluated, passes
from onnx_models import session
from random_graphs import STEPS, layer, random_case

SEEDS_IN_A_TEST = 25


@pytest.mark.parametrize("first", range(0, 100, SEEDS_IN_A_TEST))
def test_random_graphs_agree_with_onnx_runtime(tmp_path, first):
    names = passes()
    assert names[:4] == ["import", "shapes", "integers", "fold"]
    for seed in range(first, first + SEEDS_IN_A_TEST):
        case = random_case(seed)
        for name in names:
            case.name = f"seed {seed}, after {name}"
            case.judge(evaluated(case, tmp_path, "--after", name))


def test_reordering_their_channels_changes_no_output(tmp_path):
    reordered = 0
    for seed in range(150):
        case = random_case(seed, nodes=12, steps=STEPS + [layer] * len(STEPS))
        source, _ = case.save(tmp_path)
        if all(each["left_dense"] for each in report("inspect", source)["layers"]):
            continue
        found = report("prune", "--nm=2:4", "--permute-only", source, "-o", tmp_path / "permuted.onnx")
        reordered += sum(each.get("permutation_efficacy") is not None for each in found["layers"])
        case.judge(dict(zip(case.expected, session(tmp_path / "permuted.onnx").run(None, case.feeds), strict=True)))
    assert reordered > 30
