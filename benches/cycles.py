"""Model the cycles of one call of a RISC-V function.

qemu records every instruction from the function's entry to its return. llvm-mca times that trace
on LLVM's scheduling model of a core, and each branch that a simple predictor misses adds 8 cycles.
Caches are assumed to hit. These are modelled cycles, not measurements of a board.

    python benches/cycles.py PROGRAM FUNCTION [--cpu spacemit-x60]
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

VLEN = {"sifive-x280": 512, "spacemit-x60": 256, "sifive-p670": 128}
MISPREDICTION_CYCLES = 8
LLVM_SUFFIX = os.environ.get("LLVM_SUFFIX", "-22")
FEATURES = "--mattr=+m,+a,+f,+d,+c,+v,+zfh,+zvfh,+zba,+zbb"


@dataclass(frozen=True)
class Figures:
    cycles: int
    instructions: int
    vector_loads: int
    vector_macs: int
    mispredictions: int
    code_bytes: int


def run(*command: str | Path, stdin: str = "") -> str:
    return subprocess.run(command, input=stdin, stdout=subprocess.PIPE, text=True, check=True).stdout


def qemu(vlen: int) -> list[str]:
    return ["qemu-riscv64", "-cpu", f"rv64,v=true,vlen={vlen},elen=64,vext_spec=v1.0,Zfh=true"]


def straightened(text: str) -> str:
    """llvm-mca times a straight line, so every jump and branch is pointed at the label `start`."""
    is_jump = text.split()[0] in ("j", "jr", "jal", "jalr", "ret")
    return "j start" if is_jump else re.sub(r"0x[0-9a-f]+ <.*", "start", text)


class Program:
    """A static RV64 Linux executable and its disassembly."""

    def __init__(self, path: Path) -> None:
        self.path = path
        listing = run("llvm-objdump" + LLVM_SUFFIX, "-d", "--no-show-raw-insn", FEATURES, path)
        self.symbols = {name: int(at, 16) for at, name in re.findall(r"^([0-9a-f]+) <(.+)>:$", listing, re.M)}
        self.text = {int(at, 16): text for at, text in re.findall(r"^ *([0-9a-f]+):\s+(.+)$", listing, re.M)}

    def trace(self, function: str, vlen: int) -> list[int]:
        """The address of each instruction in the first call of `function`."""
        # qemu 8.1 renamed the option.
        stepping = "-one-insn-per-tb" if "-one-insn-per-tb" in run("qemu-riscv64", "-h") else "-singlestep"
        with tempfile.NamedTemporaryFile("r") as log:
            run(*qemu(vlen), stepping, "-d", "exec,nochain", "-D", log.name, self.path)
            executed = [int(line.split("/")[1], 16) for line in log if line.startswith("Trace")]
        entry = executed.index(self.symbols[function])
        caller = executed[entry - 1]
        return executed[entry : executed.index(caller + self.size(caller), entry)]

    def size(self, address: int) -> int:
        return 2 if address + 2 in self.text else 4

    def pipeline_cycles(self, trace: list[int], cpu: str) -> int:
        straight = {address: straightened(self.text[address]) for address in set(trace)}
        source = "\n".join(["start:", *(straight[address] for address in trace), ""])
        options = ["-mtriple=riscv64", f"-mcpu={cpu}", FEATURES, "-iterations=1", "-all-views=false", "-summary-view"]
        report = run("llvm-mca" + LLVM_SUFFIX, *options, stdin=source)
        return int(report.split("Total Cycles:")[1].split()[0])

    def model(self, function: str, cpu: str) -> Figures:
        trace = self.trace(function, VLEN[cpu])
        predictor = Predictor(self)
        missed = sum(predictor.misses(address, following) for address, following in pairwise(trace))
        return Figures(
            cycles=self.pipeline_cycles(trace, cpu) + MISPREDICTION_CYCLES * missed,
            instructions=len(trace),
            vector_loads=sum(self.text[address].startswith("vl") for address in trace),
            vector_macs=sum("macc" in self.text[address] for address in trace),
            mispredictions=missed,
            code_bytes=sum(map(self.size, set(trace))),
        )


class Predictor:
    """A branch has a two-bit counter that starts weakly taken. An indirect jump expects its last target."""

    def __init__(self, program: Program) -> None:
        self.text = program.text
        self.state: dict[int, int] = {}

    def misses(self, address: int, following: int) -> bool:
        text = self.text[address]
        if text.startswith(("jr", "jalr")):
            expected, self.state[address] = self.state.get(address), following
            return expected != following
        if text.startswith(("beq", "bne", "blt", "bge", "bgt", "ble")):
            taken = following not in (address + 2, address + 4)
            counter = self.state.get(address, 2)
            self.state[address] = max(0, min(3, counter + (1 if taken else -1)))
            return taken != (counter > 1)
        return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("program", type=Path)
    parser.add_argument("function")
    parser.add_argument("--cpu", action="append", choices=VLEN, help="default: all")
    arguments = parser.parse_args()
    program = Program(arguments.program)
    figures = {cpu: asdict(program.model(arguments.function, cpu)) for cpu in arguments.cpu or VLEN}
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
