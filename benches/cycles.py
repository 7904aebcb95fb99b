"""Model the cycles of one call of a RISC-V function.

qemu records every instruction from the function's entry to its return. llvm-mca times that trace
on LLVM's scheduling model of a core, and each branch that a simple predictor misses adds 8 cycles.
Caches are assumed to hit. On the X60, masked and indexed instructions cost what `as_on_the_x60` says.
These are modelled cycles, not measurements of a board.

    python benches/cycles.py PROGRAM FUNCTION [--cpu spacemit-x60]
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path

VLEN = {"sifive-x280": 512, "spacemit-x60": 256, "sifive-p670": 128}
MISPREDICTION_CYCLES = 8
LLVM_SUFFIX = os.environ.get("LLVM_SUFFIX", "-22")
FEATURES = "--mattr=+m,+a,+f,+d,+c,+v,+zfh,+zvfh,+zba,+zbb"
X60 = "spacemit-x60"

VECTOR_TYPE = re.compile(r"vseti?vli\s.*?e(?P<sew>\d+), (?P<lmul>mf?\d)")
INDEXED_ACCESS = re.compile(r"v[ls][uo]xei")
MASKED_ARITHMETIC = re.compile(r"v[afsw]*[nr]?(m?add|m?sub|mul|macc|msac|min|max).*v0\.t")
# LLVM's model of the X60 already gives these the time that they take under a mask.
CHARGED_IN_FULL = re.compile(r"v(r?add|r?sub|smul|fwadd|fwsub)")
WIDENING = re.compile(r"vf?w")
DOUBLED_LMUL = {"mf8": "mf4", "mf4": "mf2", "mf2": "m1", "m1": "m2", "m2": "m4", "m4": "m8"}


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


def as_on_the_x60(instructions: Iterable[str]) -> Iterator[str]:
    """Respells the instructions that LLVM's model of the X60 undercharges, so that llvm-mca gives a board's times.

    On a Banana Pi BPI-F3, masked arithmetic takes twice as long as unmasked, and a strided access takes a cycle for
    each element (camel-cdr/rvv-bench-results). An indexed access is taken to be no faster than a strided one.
    """
    sew = "32"
    lmul = "m1"
    for instruction in instructions:
        if vector_type := VECTOR_TYPE.match(instruction):
            sew = vector_type["sew"]
            lmul = vector_type["lmul"]
        if INDEXED_ACCESS.match(instruction):
            # LLVM charges half a cycle an element, and counts the elements rightly only if the indices are as wide.
            yield from [re.sub(r"xei\d+", f"xei{sew}", instruction)] * 2
        elif MASKED_ARITHMETIC.match(instruction) and not CHARGED_IN_FULL.match(instruction):
            yield from at_twice_the_cost(instruction, lmul)
        else:
            yield instruction


def at_twice_the_cost(instruction: str, lmul: str) -> list[str]:
    """A copy would also wait for the first one's result, so the register group is doubled wherever it can be."""
    largest = "m4" if WIDENING.match(instruction) else "m8"
    if lmul == largest:
        return [instruction, instruction]
    directive = "# LLVM-MCA-RISCV-LMUL "
    return [directive + DOUBLED_LMUL[lmul].upper(), instruction, directive + lmul.upper()]


def time_regions(regions: Iterable[Iterable[str]], cpu: str) -> list[int]:
    """The cycles of each straight run of instructions, when it starts on an idle core."""
    lines = ["start:"]
    for region in regions:
        lines += ["# LLVM-MCA-BEGIN", *(as_on_the_x60(region) if cpu == X60 else region), "# LLVM-MCA-END"]
    options = ["-mtriple=riscv64", f"-mcpu={cpu}", FEATURES, "-iterations=1", "-all-views=false", "-summary-view"]
    report = run("llvm-mca" + LLVM_SUFFIX, *options, stdin="\n".join(lines) + "\n")
    return [int(total) for total in re.findall(r"Total Cycles: +(\d+)", report)]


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
        (cycles,) = time_regions([(straight[address] for address in trace)], cpu)
        return cycles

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
