"""`scripts/compare_commits.py` finds one changed byte, and passes binaries that are equal."""

import shutil
import sys

import pytest
from harness import ROOT, SPC, run

CASE = "kernel/rvv/generic/2of4"
CHANGE_ONE_BYTE = f"""
import pathlib, subprocess, sys
status = subprocess.call([{SPC!r}, *sys.argv[1:]])
blob = pathlib.Path("out/odd.values.bin")
content = bytearray(blob.read_bytes())
content[21] ^= 0xFF
blob.write_bytes(content)
print("one more line")
sys.exit(status)
"""


@pytest.fixture
def compare(tmp_path):
    def output(old, new, *options, status):
        script = ROOT / "scripts/compare_commits.py"
        options = ["--only", CASE, "--cache", tmp_path / "cache", *options]
        return run(sys.executable, script, old, new, *options, status=status).stdout.decode().splitlines()

    return output


def program(path, code):
    path.write_text(f"#!{sys.executable}\n{code}")
    path.chmod(0o755)
    return path


def test_equal_binaries_pass(tmp_path, compare):
    (totals,) = compare(SPC, shutil.copy(SPC, tmp_path / "copy"), "--no-cache", status=0)
    assert totals.endswith("OLD ran 1, NEW ran 1; 0 fail with both; 0 differ")


def test_a_changed_byte_is_named_and_old_is_not_run_again(tmp_path, compare):
    compare(SPC, SPC, status=0)
    lines = compare(SPC, program(tmp_path / "wrapper", CHANGE_ONE_BYTE), status=1)
    assert lines[-3] == f"{CASE}/out/odd.values.bin differs"
    assert lines[-2].startswith("offset 21: old ")
    assert "+one more line" in lines
    assert lines[-1].endswith(f"OLD ran 0, NEW ran 1; 0 fail with both; 1 differ: {CASE}")


def test_a_case_that_fails_with_both_is_an_error(tmp_path, compare):
    broken = program(tmp_path / "broken", "raise SystemExit(2)")
    assert f"1 fail with both: {CASE}" in compare(broken, broken, status=2)[-1]
