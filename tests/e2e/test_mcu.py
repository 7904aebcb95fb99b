"""`--target mcu` gives LiteRT's bits on every kind of core, with no floating point, and every zero pays."""

from itertools import pairwise

import numpy as np
import pytest
from harness import spc
from microcontrollers import Firmware
from tflite_models import CASES, NETWORKS, random_inputs, reference, write
from whole_model import assert_close, compile_model

WARNINGS = "-Wall -Wextra -Werror"


def assert_exact(folder, source, cores, flags=WARNINGS):
    samples = [random_inputs(source, seed) for seed in range(3)]
    for core in cores:
        firmware = Firmware(folder, core, flags)
        np.testing.assert_equal(firmware.run(samples), [reference(source, sample) for sample in samples])
        assert not firmware.has_floats()


@pytest.mark.parametrize("network", NETWORKS)
def test_a_pruned_network_gives_litert_s_bits(tmp_path, network):
    pruned = tmp_path / "pruned.tflite"
    folder = compile_model(write(network, tmp_path), tmp_path / "build", "mcu", "--nm=2:4", "--save-weights", pruned)
    assert_exact(folder, pruned, ["rv32imc", "cortex-m4"])
    spc("verify", folder, pruned)


def test_a_residual_block_after_an_upsampling_verifies(tmp_path):
    def network(net):
        x = net.add("RESIZE_NEAREST_NEIGHBOR", net.input(1, 4, 4, 12), [8, 8])
        return net.add("ADD", net.conv(x, 12), x, activation=None)

    source = write(network, tmp_path)
    folder = compile_model(source, tmp_path / "build", "mcu")
    assert_exact(folder, source, ["rv32imc"])
    spc("verify", folder, source)


def test_each_operator_gives_litert_s_bits(tmp_path):
    source = write(lambda net: [case(net) for case in CASES.values()], tmp_path)
    assert_exact(compile_model(source, tmp_path / "build", "mcu"), source, ["rv32imc", "cortex-m4"])


@pytest.mark.parametrize("flags", ["-O0", "-Os -fno-omit-frame-pointer", "-Ofast -std=c11 -pedantic"])
def test_other_flags_and_cores_give_the_same_bits(tmp_path, flags):
    source = write("separable", tmp_path)
    folder = compile_model(source, tmp_path / "build", "mcu")
    assert_exact(folder, source, ["cortex-m0", "cortex-m3", "cortex-m4"], f"{WARNINGS} {flags}")


def test_fewer_weights_take_fewer_instructions_and_bytes(tmp_path):
    source = write(lambda net: net.conv(net.conv(net.input(1, 16, 16, 32), 48), 64, 1), tmp_path)
    figures = []
    for pruning in [[], ["--nm=2:4"], ["--sparsity=0.75"], ["--sparsity=0.9"]]:
        folder = compile_model(source, tmp_path / "build", "mcu", *pruning)
        measured = Firmware(folder, "rv32imc").measure([random_inputs(source)])
        figures.append(np.array([measured.instructions, measured.flash]))
    for denser, sparser in pairwise(figures):
        assert (sparser < [0.7, 0.9] * denser).all(), figures


def test_a_float_model_runs_too(tmp_path):
    source = write("residual", tmp_path, int8=False)
    folder = compile_model(source, tmp_path / "build", "mcu")
    sample = random_inputs(source)
    for core in ["rv32imc", "cortex-m4"]:
        assert_close(Firmware(folder, core, WARNINGS).run([sample])[0], reference(source, sample))
    spc("verify", folder, source)
    with pytest.raises(AssertionError, match="without -ffast-math"):
        Firmware(folder, "cortex-m4", "-Ofast")
