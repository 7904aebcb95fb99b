"""Model the cycles of a long call, such as a whole inference, on the SpacemiT X60, with its cache misses.

    python benches/x60.py PROGRAM FUNCTION [--input FILE]

The last call of FUNCTION counts, so a program should call it twice to warm the caches. qemu records the blocks that
run, and their misses in two four-way caches of 32 KiB, for code and for data. The trace is cut into stretches, and
llvm-mca times each distinct one after the instructions that led to it. A miss adds 8 cycles, and so does a branch that
a two-bit predictor gets wrong. Masked and indexed instructions cost what `as_on_the_x60` in cycles.py says. These are
modelled cycles, not measurements of a board.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from cycles import MISPREDICTION_CYCLES, VLEN, X60, Predictor, Program, qemu, run, straightened, time_regions

MISS_CYCLES = 8
# In instructions. A stretch ends at the first backward jump past the shortest length.
SHORTEST_STRETCH, LONGEST_STRETCH, LEAD = 100, 400, 24
# Past this many instructions in distinct stretches, the rare ones are sampled.
MOST_TIMED = 100_000
# llvm-mca takes time in the square of a listing's `vsetvli`.
STRETCHES_PER_RUN = 30

Blocks = tuple[int, ...]
# The vector type in force, the blocks that lead to it, and its own.
Stretch = tuple[str, Blocks, Blocks]


@dataclass
class Figures:
    cycles: float = 0
    instructions: int = 0
    mispredictions: int = 0
    cache_misses: int = 0


class Trace:
    """The last call of a function: `visits` has the numbers of the blocks in the order in which they ran."""

    def __init__(self, program: Program, function: str, standard_input: Path) -> None:
        self.program = program
        with tempfile.TemporaryDirectory() as scratch, standard_input.open("rb") as source:
            folder = Path(scratch)
            plugin = folder / "plugin.so"
            run("cc", "-O2", "-shared", "-fPIC", Path(__file__).with_name("x60_trace.c"), "-o", plugin)
            options = f"{plugin},entry={program.symbols[function]:x},folder={folder}"
            command = [*qemu(VLEN[X60]), "-plugin", options, str(program.path)]
            self.output = subprocess.run(command, stdin=source, stdout=subprocess.PIPE, check=True).stdout
            self.blocks = [list(map(int, line.split())) for line in (folder / "blocks.txt").read_text().splitlines()]
            records = np.fromfile(folder / "visits.bin", np.uint32).reshape(-1, 2)
        self.visits: list[int] = records[:, 0].tolist()
        self.misses: list[int] = records[:, 1].tolist()
        self.code = {block: [straightened(program.text[at]) for at in self.blocks[block]] for block in set(self.visits)}

    def length(self, blocks: Blocks) -> int:
        return sum(len(self.code[block]) for block in blocks)

    def stretches(self) -> Iterator[tuple[int, Stretch]]:
        """Each with the index of the visit in its middle."""
        visits, code = self.visits, self.code
        sets_type = {block: re.findall(r"vseti?vli.*?(e\d+, m.*)", "\n".join(code[block])) for block in code}
        vector_type, typed, first = "e32, m1, ta, ma", 0, 0
        while first < len(visits):
            lead, length = first, 0
            while lead > 0 and length < LEAD:
                lead -= 1
                length += len(code[visits[lead]])
            while typed < lead:
                vector_type = [vector_type, *sets_type[visits[typed]]][-1]
                typed += 1
            end, length = first + 1, len(code[visits[first]])
            while end < len(visits) and length < LONGEST_STRETCH:
                if length >= SHORTEST_STRETCH and self.blocks[visits[end]][0] <= self.blocks[visits[end - 1]][-1]:
                    break
                length += len(code[visits[end]])
                end += 1
            yield (first + end) // 2, (vector_type, tuple(visits[lead:first]), tuple(visits[first:end]))
            first = end

    def time(self, stretches: Sequence[Stretch]) -> list[int]:
        """A stretch takes as long as it adds to its lead."""
        regions = []
        for vector_type, lead, body in stretches:
            for blocks in (lead, lead + body):
                instructions = [line for block in blocks for line in self.code[block]]
                regions.append([f"vsetvli zero, zero, {vector_type}", *instructions])
        totals = time_regions(regions, X60)
        return [totals[index + 1] - totals[index] for index in range(0, len(totals), 2)]

    def pipeline_cycles(self, counts: Counter[Stretch]) -> dict[Stretch, float]:
        """A stretch that is not timed gets the cycles for each instruction of the last rare one that was."""
        lengths = {stretch: self.length(stretch[2]) for stretch in counts}
        common = 1.0
        while sum(lengths[stretch] * min(count / common, 1) for stretch, count in counts.items()) > MOST_TIMED:
            common *= 1.2
        stand_ins, due, latest = {}, 0.0, next(iter(counts))
        for stretch in sorted(counts, key=lambda stretch: stretch[2]):
            if counts[stretch] < common:
                due -= counts[stretch] / common
                if due < 0:
                    due, latest = due + 1, stretch
            stand_ins[stretch] = latest if counts[stretch] < common else stretch
        timed = list(dict.fromkeys(stand_ins.values()))
        cycles: dict[Stretch, int] = {}
        for first in range(0, len(timed), STRETCHES_PER_RUN):
            batch = timed[first : first + STRETCHES_PER_RUN]
            cycles.update(zip(batch, self.time(batch), strict=True))
        return {own: cycles[other] * lengths[own] / lengths[other] for own, other in stand_ins.items()}

    def profile(self, part_at: Callable[[int], str | None]) -> dict[str, Figures]:
        """The figures of each part. One starts at a block for whose address `part_at` gives a name."""
        names = {block: part_at(self.blocks[block][0]) for block in self.code}
        parts: dict[str, Figures] = defaultdict(Figures)
        predictor, owners, part = Predictor(self.program), [], parts[""]
        for index, block in enumerate(self.visits):
            if name := names[block]:
                part = parts[name]
            owners.append(part)
            part.instructions += len(self.code[block])
            part.cache_misses += self.misses[index]
            if index + 1 < len(self.visits):
                following = self.blocks[self.visits[index + 1]][0]
                part.mispredictions += predictor.misses(self.blocks[block][-1], following)
        stretches = list(self.stretches())
        cycles = self.pipeline_cycles(Counter(stretch for _, stretch in stretches))
        for middle, stretch in stretches:
            owners[middle].cycles += cycles[stretch]
        for part in parts.values():
            part.cycles = round(
                part.cycles + MISPREDICTION_CYCLES * part.mispredictions + MISS_CYCLES * part.cache_misses
            )
        return parts

    def total(self) -> Figures:
        return self.profile(lambda _: None)[""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("program", type=Path, help="a static RV64 Linux executable")
    parser.add_argument("function")
    parser.add_argument("--input", type=Path, default=Path(os.devnull), help="the program's standard input")
    arguments = parser.parse_args()
    print(json.dumps(asdict(Trace(Program(arguments.program), arguments.function, arguments.input).total()), indent=2))


if __name__ == "__main__":
    main()
