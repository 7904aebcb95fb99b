"""`spc run` on the `onnx` package's own tests of each operator."""

import re
import subprocess

import pytest
from harness import ROOT, SPC, refusal
from models import evaluated, passes, run_command, written
from one_node import COMPILED, DISPUTED, all_cases, compiled_cases, is_random, operator_of

# These have no case on f32, bool and integer types alone.
WITHOUT_CASES = {"Cast", "CastLike", "Einsum"}


def documented():
    """The operators that the manual lists."""
    section = (ROOT / "docs/operators.md").read_text().split("## The operators")[1].split("\n## ")[0]
    rows = [line.split("|")[2] for line in section.splitlines() if line.startswith("| ")]
    return set(re.findall(r"\w+", " ".join(rows)))


def test_the_cases_cover_the_operators():
    assert len(compiled_cases()) > 750
    assert set(COMPILED) - set(map(operator_of, compiled_cases())) == WITHOUT_CASES
    assert set(COMPILED) <= documented()


@pytest.mark.parametrize("after", ["import", "shapes", "the last pass"])
def test_each_compiled_operator_passes_its_cases(tmp_path, after):
    after = passes()[-1] if after == "the last pass" else after
    for case in compiled_cases():
        case.judge(evaluated(case, tmp_path, "--after", after))


def test_what_has_no_one_right_result_is_refused(tmp_path):
    cases = [case for case in all_cases() if case.name == DISPUTED or (is_random(case) and "dropout" in case.name)]
    assert len(cases) == 5
    for case in cases:
        assert f"{operator_of(case)} `" in refusal(*run_command(case, tmp_path))


def test_every_other_case_passes_or_names_an_operator_that_the_manual_does_not_list(tmp_path):
    known, done = documented(), {DISPUTED, *(case.name for case in compiled_cases())}
    for case in all_cases():
        if case.name in done or is_random(case):
            continue
        outcome = subprocess.run([SPC, *run_command(case, tmp_path)], capture_output=True, text=True, timeout=60)
        if outcome.returncode == 0:
            case.judge(written(tmp_path))
            continue
        assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1), (case.name, outcome.stderr)
        named = set(re.findall(r"(\w+) `", outcome.stderr.partition("spc does not know")[2]))
        assert named and not named & known, (case.name, outcome.stderr)
