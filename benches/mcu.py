"""The instructions, flash and arena of MLPerf Tiny's int8 models on microcontrollers, against CMSIS-NN's.

    python benches/mcu.py

The models are the .tflite files in the folder `tflite` beside SPC_CORPUS. Each program must give LiteRT's results.
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import ROOT, binary, print_table, spc

sys.path.insert(0, str(ROOT / "tests/e2e"))

from microcontrollers import Firmware, Measured
from tflite_models import random_inputs, reference

SCALAR_CORES = ["rv32imc", "cortex-m4"]
PRUNINGS = {"dense": [], "2:4": ["--nm", "2:4"], "75% zeros": ["--sparsity", "0.75"]}


@dataclass(frozen=True)
class Peer:
    """CMSIS-NN at 99f736a6 on the dense model. The instructions and the flash are for each of SCALAR_CORES."""

    file: str
    instructions: tuple[int, int]
    flash: tuple[int, int]
    arena: int

    def source(self) -> Path:
        return Path(os.environ["SPC_CORPUS"]).with_name("tflite") / f"{self.file}.tflite"


MODELS = {
    "Keyword spotting": Peer("kws_ref_model", (16_292_000, 7_697_000), (49_870, 52_410), 20_096),
    "ResNet-8": Peer("pretrainedResnet_quant", (65_423_000, 29_860_000), (98_878, 101_988), 53_248),
    "Visual wake words": Peer("vww_96_int8", (48_735_000, 24_093_000), (270_390, 267_876), 77_824),
    "Anomaly detection": Peer("ad01_int8", (1_474_000, 580_000), (281_638, 283_596), 4_360),
}


def measure(peer: Peer, pruning: list[str]) -> dict[str, Measured]:
    """The figures of one model on each core."""
    source = peer.source()
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "build")
        saved = Path(scratch, "pruned.tflite") if pruning else source
        options: list[str | Path] = [*pruning, "--save-weights", saved] if pruning else []
        for target, cores in [(["mcu"], SCALAR_CORES), (["rvv", "--cpu", "zve32x"], ["zve32x"])]:
            spc("compile", "--whole-model", "--target", *target, *options, source, "-o", folder)
            inputs = random_inputs(saved)
            expected = reference(saved, inputs)
            for core in cores:
                figures[core] = Firmware(folder, core).measure([inputs])
                np.testing.assert_equal(figures[core].outputs, [expected])
                assert not figures[core].has_floats
    return figures


def scalar_rows(figures: dict[tuple[str, str], dict[str, Measured]]) -> list[list[str]]:
    rows = []
    for pruning in PRUNINGS:
        speeds: dict[str, list[float]] = {core: [] for core in SCALAR_CORES}
        for name, peer in MODELS.items():
            ours = figures[name, pruning]
            cells = []
            for core, theirs in zip(SCALAR_CORES, peer.instructions, strict=True):
                speeds[core].append(theirs / ours[core].instructions)
                cells.append(f"{ours[core].instructions / 1e6:.2f} ({speeds[core][-1]:.2f})")
            flash, arena = ours["rv32imc"].flash, ours["rv32imc"].arena
            sizes = [f"{flash} ({flash / peer.flash[0]:.2f})", f"{arena} ({arena / peer.arena:.2f})"]
            rows.append([name, pruning, *cells, *sizes])
        means = [f"({statistics.geometric_mean(ratios):.2f})" for ratios in speeds.values()]
        rows.append(["Geometric mean", pruning, *means, "", ""])
    return rows


def vector_rows(figures: dict[tuple[str, str], dict[str, Measured]]) -> list[list[object]]:
    rows: list[list[object]] = []
    for (name, pruning), ours in figures.items():
        vector = ours["zve32x"]
        share = vector.instructions / ours["rv32imc"].instructions
        rows.append([name, pruning, f"{vector.instructions / 1e6:.3f}", f"{share:.2f}", vector.flash, vector.arena])
    return rows


def budget_row(name: str, peer: Peer) -> list[str]:
    """The arena of the fastest code at 2:4, the usual arena and the least, with what those two cost on rv32imc."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "build")
        command: list[str | Path] = [
            "compile",
            "--whole-model",
            "--nm=2:4",
            "--target=mcu",
            peer.source(),
            "-o",
            folder,
        ]
        refusal = subprocess.run([binary(), *command, "--max-ram=1"], capture_output=True, text=True).stderr
        (least,) = re.findall(r"at least (\d+) bytes", refusal)
        runs = []
        for budget in [["--max-ram=1G"], [], [f"--max-ram={least}"]]:
            spc(*command, *budget)
            runs.append(Firmware(folder, "rv32imc").measure([random_inputs(peer.source())]))
    fastest, *smaller = runs
    cells = [f"{run.arena} ({run.instructions / fastest.instructions - 1:+.0%})" for run in smaller]
    return [name, str(fastest.arena), *cells]


def main() -> None:
    figures = {(name, label): measure(peer, how) for label, how in PRUNINGS.items() for name, peer in MODELS.items()}
    instructions = [f"{core}, millions (times fewer)" for core in ("rv32imc", "Cortex-M4")]
    print_table(["Model", "Weights", *instructions, "Flash (share)", "Arena (share)"], scalar_rows(figures), keys=2)
    headings = ["Model", "Weights", "Zve32x, millions", "Share of rv32imc's", "Flash", "Arena"]
    print_table(headings, vector_rows(figures), keys=2)
    budgets = [budget_row(name, peer) for name, peer in MODELS.items()]
    print_table(["Model at 2:4", "Arena of the fastest code", "By default", "The least"], budgets)


if __name__ == "__main__":
    main()
