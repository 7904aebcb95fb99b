"""Seeded random models give ONNX Runtime's outputs, before and after each pass."""

import pytest
from models import evaluated, passes
from random_graphs import random_case

SEEDS_IN_A_TEST = 25


@pytest.mark.parametrize("first", range(0, 100, SEEDS_IN_A_TEST))
def test_random_graphs_agree_with_onnx_runtime(tmp_path, first):
    names = passes()
    assert names[:3] == ["import", "shapes", "fold"]
    for seed in range(first, first + SEEDS_IN_A_TEST):
        case = random_case(seed)
        for name in names:
            case.name = f"seed {seed}, after {name}"
            case.judge(evaluated(case, tmp_path, "--after", name))
