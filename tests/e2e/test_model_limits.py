"""A small file that asks for too much is refused at once, and a debugger can find its way out of a model."""

import resource

import numpy as np
import onnx
import pytest
from harness import GCC, HERE, qemu, refusal, run
from networks import Network
from onnx import TensorProto, helper
from onnx_models import save
from whole_model import Machine, compile_model

HUGE = 100_001


def quick_refusal(*arguments):
    """It may take only a few seconds of CPU time, with a limit on memory that would refuse nothing."""

    def limit_time():
        resource.setrlimit(resource.RLIMIT_CPU, (5, 5))

    return refusal(*arguments, "--max-memory=1000G", preexec_fn=limit_time)


def compile_refusal(folder, model, target="rvv"):
    return quick_refusal("compile", "--whole-model", "--target", target, save(folder, model), "-o", folder / "out")


@pytest.mark.parametrize(
    ("operator", "operands", "attributes"),
    [
        ("MaxPool", [], {"kernel_shape": [HUGE] * 2, "pads": [HUGE // 2] * 4}),
        ("MaxPool", [], {"kernel_shape": [301] * 2, "pads": [150] * 4, "outputs": ["maxima", "indices"]}),
        ("AveragePool", [], {"kernel_shape": [3001] * 2, "pads": [1500] * 4}),
        ("Conv", [np.ones((2, 4, 3, 3), np.float32)], {"dilations": [HUGE] * 2, "pads": [HUGE] * 4}),
    ],
)
def test_a_huge_window_is_refused(tmp_path, operator, operands, attributes):
    net = Network()
    net.add(operator, net.input("x", net.normal(1, 4, 8, 8)), *operands, **attributes)
    model, feeds = net.finish(y=net.nodes[-1].output[-1])
    assert "its window would take" in compile_refusal(tmp_path, model)
    np.savez(tmp_path / "in.npz", **feeds)
    command = "run", save(tmp_path, model), "--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz"
    assert "its window would take" in quick_refusal(*command)


def test_a_huge_derived_constant_is_refused(tmp_path):
    net = Network()
    filled = net.add("ConstantOfShape", np.int64([20_000, 20_000]))
    model, _ = net.finish(y=net.add("MatMul", net.input("x", net.normal(1, 20_000)), filled))
    assert "a constant would take 1.5 GiB" in compile_refusal(tmp_path, model)


def test_an_endless_loop_is_not_unrolled(tmp_path):
    kinds = {"turn": TensorProto.INT64, "goes_on": TensorProto.BOOL, "carried": TensorProto.FLOAT}
    ports = [helper.make_tensor_value_info(name, kind, []) for name, kind in kinds.items()]
    net = Network()
    body = helper.make_graph([], "body", ports, ports[1:])
    model, _ = net.finish(y=net.add("Loop", np.int64(2**60), "", net.input("x", net.normal()), body=body))
    assert "primitives" in compile_refusal(tmp_path, model)


def large_arena(rows):
    """Two tensors of `rows` MiB are alive at once."""
    net = Network()
    wide = net.add("Expand", net.input("x", net.normal(1, 1)), np.int64([rows, 1 << 18]))
    sums = [net.add("CumSum", wide, np.int64(axis)) for axis in range(2)]
    return net.finish(y=net.add("ReduceMax", net.add("Add", *sums)))[0]


@pytest.mark.parametrize("target", ["rvv", "mse", "ime"])
@pytest.mark.parametrize(("rows", "what"), [(1500, "the arena"), (5000, "a tensor")])
def test_memory_that_risc_v_cannot_reach_is_refused(tmp_path, target, rows, what):
    message = compile_refusal(tmp_path, large_arena(rows), target)
    assert f"{what} would take" in message and "RISC-V code reaches only" in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("target", ["rvv", "mse"])
def test_a_backtrace_gets_out_of_a_model(tmp_path, target):
    """On MSE, the engine's instructions trap, so that model has none. Its power keeps values on the stack."""
    net = Network()
    x = net.input("x", net.normal(1, 8, 32, 32))
    if target == "rvv":
        x = net.conv(net.conv(x, 8, 16, 3), 16, 16, 3, groups=16)
    model, _ = net.finish(y=net.add("Softmax", net.add("Pow", net.add("Abs", x), net.add("Sin", x))))
    onnx.save(model, tmp_path / "model.onnx")
    folder = compile_model(tmp_path / "model.onnx", tmp_path / "out", target, "--nm=2:4")
    machine = Machine(target, f"{GCC} -O1 -static -fasynchronous-unwind-tables", (*qemu(128),))
    assert int(run(*machine.link(folder, tmp_path / "app", HERE / "backtrace.c")).stdout) >= 16
