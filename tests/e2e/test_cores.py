"""--cores: a step's parts run in any order and on any threads, and give the same bits."""

import io
from dataclasses import replace

import numpy as np
import onnx
import pytest
from harness import FIXTURES, GCC, HERE, manifest, refusal, run, spc
from networks import Network, cnn, encoder
from whole_model import ALL_MACHINES, assert_close, compile_model, ports, raw_inputs, read_outputs, runtime_outputs


def separable():
    net = Network()
    x = net.conv(net.input("image", net.normal(1, 8, 30, 30)), 8, 24, 1)
    x = net.add("Add", x, net.conv(net.conv(x, 24, 24, 3, groups=24), 24, 24, 1))
    return net.finish(y=net.conv(x, 24, 12, 3, groups=3))


def one_product():
    net = Network()
    return net.finish(y=net.add("MatMul", net.input("x", net.normal(20, 96)), net.normal(96, 72)))


def run_every_way(folder, machine_name, feeds, ways=4):
    machine = ALL_MACHINES[machine_name]
    if machine.target != "c":
        machine = replace(machine, compiler=f"{GCC} -O2 -static")
    command = machine.link(
        folder, folder / "app", f"{HERE}/parallel_driver.c $(SPC_THREADS)", f"-pthread -DWAYS={ways}"
    )
    written = run(*command, input=raw_inputs(ports(folder, "inputs"), feeds)).stdout
    assert written == written[: len(written) // ways] * ways
    return written


@pytest.mark.parametrize(
    ("network", "machine"),
    [
        (separable, "c"),
        (separable, "rv64-256"),
        (lambda: cnn(batch=3), "rv64-128"),
        (lambda: encoder(batch=1, tokens=40, width=64, heads=4), "c"),
        (one_product, "mse"),
    ],
)
def test_the_threads_change_no_bit(tmp_path, network, machine):
    model, feeds = network()
    source, pruned = tmp_path / "dense.onnx", tmp_path / "pruned.onnx"
    onnx.save(model, source)
    options = "--cores=3", "--nm=2:4", f"--save-weights={pruned}"
    folder = compile_model(source, tmp_path / "out", ALL_MACHINES[machine].target, *options)
    assert any(step.get("parts", 1) > 1 for step in manifest(folder)["model"]["steps"])
    found = read_outputs(ports(folder, "outputs"), io.BytesIO(run_every_way(folder, machine, feeds)))
    assert_close(found, runtime_outputs(pruned, feeds))
    spc("verify", folder, pruned)


@pytest.mark.parametrize("machine", ["c", "rv64-256", "ime"])
def test_an_integer_model_gives_what_it_does_on_one_core(tmp_path, machine):
    model, feeds = one_product() if machine == "ime" else separable()
    onnx.save(model, tmp_path / "float.onnx")
    np.savez(tmp_path / "samples.npz", **{name: np.stack([own, -own, own / 2]) for name, own in feeds.items()})
    spc("quantize", "--calibration", tmp_path / "samples.npz", tmp_path / "float.onnx", "-o", tmp_path / "int8.onnx")
    target = ALL_MACHINES[machine].target
    alone, shared = (compile_model(tmp_path / "int8.onnx", tmp_path / n, target, "--cores", n) for n in "12")
    assert any(step.get("parts", 1) > 1 for step in manifest(shared)["model"]["steps"])
    np.savez(tmp_path / "in.npz", **feeds)
    spc("run", alone, "--input", tmp_path / "in.npz", "-o", tmp_path / "y.npy")
    assert run_every_way(shared, machine, feeds, ways=3).startswith(np.load(tmp_path / "y.npy").tobytes())


@pytest.mark.parametrize("cores", ["0", "65"])
def test_a_count_out_of_range_is_refused(tmp_path, cores):
    arguments = "compile", "--whole-model", "--target=c", "--cores", cores, FIXTURES / "model.onnx", "-o", tmp_path
    assert "expected 1 to 64" in refusal(*arguments)
