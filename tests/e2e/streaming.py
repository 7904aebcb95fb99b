"""Runs a streaming model in closed loop: in ONNX Runtime, and as compiled code with one buffer for each state."""

import io
from dataclasses import replace

import numpy as np
from calibration import distance
from harness import GCC, HERE, run
from onnx_models import session
from whole_model import ALL_MACHINES, ports, read_outputs


def played(source, frames, states, start, fixed=None):
    """Each output over all the frames, which go to the first input. `states` maps outputs to inputs."""
    runner = session(source)
    names = [port.name for port in runner.get_outputs()]
    feeds, history = start | (fixed or {}), []
    for frame in frames:
        feeds[runner.get_inputs()[0].name] = frame
        history.append(dict(zip(names, runner.run(None, feeds), strict=True)))
        feeds |= {name: history[-1][output] for output, name in states.items()}
    return {name: np.stack([outputs[name] for outputs in history]) for name in names}


def closed_loop_errors(dense, other, *arguments, first=0):
    """The error of each output, from the frame `first` on."""
    expected, found = played(dense, *arguments), played(other, *arguments)
    return {name: distance(expected[name][first:], found[name][first:]) for name in expected}


def reported_errors(found):
    return {output["name"]: output["error"] for output in found["accuracy"]["outputs"]}


def played_in_place(folder, machine_name, frames):
    """As `played`, by state_driver.c."""
    machine = ALL_MACHINES[machine_name]
    if machine.target == "rvv":
        machine = replace(machine, compiler=f"{GCC} -O1 -static")
    command = machine.link(folder, folder.with_suffix(".elf"), HERE / "state_driver.c")
    stream = io.BytesIO(run(*command, input=frames.tobytes()).stdout)
    history = [read_outputs(ports(folder, "outputs"), stream) for _ in frames]
    return {name: np.stack([outputs[name] for outputs in history]) for name in history[0]}
