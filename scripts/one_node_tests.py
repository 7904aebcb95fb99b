"""Run the `onnx` package's one-node tests as compiled code between guard pages, and print the share that passes.

    target/venv/bin/python scripts/one_node_tests.py [--machine NAME]... [OPERATOR]...

SPC names the binary, by default the debug build. The exit status is 1 if any test fails that spc did not refuse.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests/e2e"))

from one_node import COMPILED, compiled_cases
from whole_model import MACHINES, check_case

MOST_CHARACTERS = 400
REFUSAL = "status 2: spc: error:"


def fault_of(case: Any, machine: str) -> str | None:
    with tempfile.TemporaryDirectory() as scratch:
        try:
            check_case(Path(scratch), case, [machine])
        except (AssertionError, subprocess.TimeoutExpired) as error:
            reason = " ".join(str(error).split())
            return f"{case.name} on {machine}: {reason[-MOST_CHARACTERS:]}"
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("operators", nargs="*", metavar="OPERATOR", help="by default, all that can be compiled")
    parser.add_argument("--machine", action="append", choices=MACHINES, help="by default, rv64-128 and c")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    cases = compiled_cases(arguments.operators or COMPILED)
    if not cases:
        parser.error("these operators have no tests")

    is_right = True
    for machine in arguments.machine or ["rv64-128", "c"]:
        passed = len(cases)
        with ThreadPoolExecutor(arguments.jobs) as pool:
            for fault in filter(None, pool.map(fault_of, cases, repeat(machine))):
                print(fault, flush=True)
                passed -= 1
                is_right &= REFUSAL in fault
        print(f"{machine}: {passed} of {len(cases)} pass ({passed / len(cases):.1%})", flush=True)
    sys.exit(0 if is_right else 1)


if __name__ == "__main__":
    main()
