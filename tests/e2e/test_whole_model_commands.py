"""The options, files and errors of `spc compile --whole-model`, and `spc run` and `spc verify` on its folders."""

import hashlib
import io
import json
import os
import re

import networks
import numpy as np
import onnx
import pytest
from harness import GCC, manifest, qemu, random_weights, refusal, report, run, snapshot, spc
from models import written
from networks import VOCABULARY, Network
from onnx_models import graph, model, node, save
from test_verify import failure
from whole_model import (
    MACHINES,
    Machine,
    Program,
    assert_close,
    compile_model,
    ports,
    raw_inputs,
    read_outputs,
    runtime_outputs,
)

TARGETS = ["rvv", "c", "mse"]
WITH_LIBC = {"rvv": Machine("rvv", f"{GCC} -O2 -static", (*qemu(256),)), "c": MACHINES["c"], "mse": MACHINES["mse"]}
W = random_weights(8, 12)


def built(folder, network, target, *options):
    """The build folder of the unpruned network, its inputs, and its right outputs."""
    proto, feeds = network()
    return compile_model(save(folder, proto), folder / "out", target, *options), feeds, runtime_outputs(proto, feeds)


def refused(folder, proto, *options):
    message = refusal("compile", "--whole-model", "--target=rvv", save(folder, proto), "-o", folder / "out", *options)
    assert not (folder / "out").exists()
    return message


def with_free_axes():
    proto = model([node("MatMul", "x w", "a"), node("Softmax", "a", axis=1)], {"w": W}, {"x": np.zeros((1, 1, 8), "f")})
    batch, length, width = proto.graph.input[0].type.tensor_type.shape.dim
    batch.dim_param, length.dim_param, width.dim_value = "batch", "length", 8
    return proto


@pytest.mark.parametrize(
    ("shapes", "shape"), [(["length=5"], (1, 5, 8)), (["batch=3", "length=2"], (3, 2, 8)), (["x=2x7x8"], (2, 7, 8))]
)
def test_shape_fixes_free_axes(tmp_path, shapes, shape):
    proto, feeds = with_free_axes(), {"x": random_weights(*shape)}
    folder = compile_model(save(tmp_path, proto), tmp_path / "out", "rvv", *(f"--shape={each}" for each in shapes))
    assert_close(Program(folder, "rv64-128")(feeds), runtime_outputs(proto, feeds))


def test_a_free_axis_is_an_error_that_names_the_option(tmp_path):
    message = refused(tmp_path, with_free_axes())
    assert "--shape" in message and "length" in message


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("--shape=lenght=5", "lenght"),
        ("--shape=x=2x7", "x"),
        ("--shape=x=2x7x9", "x"),
        ("--shape=length=five", "five"),
        ("--constant=z=1", "z"),
        ("--constant=x=missing.npy", "missing.npy"),
    ],
)
def test_a_shape_or_constant_that_does_not_fit_is_refused(tmp_path, option, named):
    lengths = [] if option.startswith(("--shape=x", "--shape=length")) else ["--shape=length=5"]
    assert re.search(rf"\b{named}\b", refused(tmp_path, with_free_axes(), *lengths, option))


def with_a_switch():
    """Its input `rate` chooses a branch, and `gain` scales the result."""
    branches = {
        f"{name}_branch": graph([node(operator, "a", name)], {}, {}, {name: W})
        for name, operator in {"then": "Tanh", "else": "Relu"}.items()
    }
    nodes = [node("MatMul", "x w", "a"), node("Equal", "rate fast", "is_fast")]
    nodes += [node("If", "is_fast", "b", name="switch", **branches), node("Mul", "b gain")]
    feeds = {"x": random_weights(1, 8), "rate": np.array(16000), "gain": random_weights(12)}
    return model(nodes, {"w": W, "fast": np.int64(16000)}, feeds), feeds


@pytest.mark.parametrize("rate", [8000, 16000])
def test_constant_freezes_an_input(tmp_path, rate):
    proto, feeds = with_a_switch()
    np.save(tmp_path / "gain.npy", feeds["gain"])
    options = ["--shape=x=1x8", f"--constant=rate={rate}", f"--constant=gain={tmp_path}/gain.npy"]
    program = Program(compile_model(save(tmp_path, proto), tmp_path / "out", "rvv", *options), "rv64-128")
    assert list(program.inputs) == ["x"]
    assert_close(program(feeds), runtime_outputs(proto, feeds | {"rate": np.array(rate)}))
    spc("verify", tmp_path / "out", tmp_path / "model.onnx")


def test_a_branch_that_the_data_takes_is_refused(tmp_path):
    message = refused(tmp_path, with_a_switch()[0], "--shape=x=1x8", "--shape=gain=12")
    assert "If" in message and "switch" in message


def test_one_error_names_every_unsupported_operator_with_a_node(tmp_path):
    nodes = [node("Det", "x", "a", name="first"), node("Det", "x", "b", name="second")]
    nodes += [node("Hardmax", "x", "c", name="third"), node("Sum", "a b c")]
    message = refused(tmp_path, model(nodes, {}), "--shape=x=4x4")
    assert all(word in message for word in ("Det", "first", "Hardmax", "third"))
    assert "second" not in message and "Sum" not in message


TWO_MODELS = """
#include <stdio.h>
#include "a/spc.h"
#include "b/spc.h"
static _Alignas(64) char arena[SPC_A_MODEL_ARENA + SPC_B_MODEL_ARENA];
int main(void)
{
    float x[3 * 20], y[3 * 8], z[3 * 8];
    if (fread(x, sizeof x, 1, stdin) != 1 || spc_a_model(x, y, arena) || spc_b_model(y, z, arena))
        return 1;
    return fwrite(z, sizeof z, 1, stdout) != 1;
}
"""


@pytest.mark.parametrize("target", ["rvv", "c"])
def test_prefixes_let_two_models_share_a_program(tmp_path, target):
    first, feeds = networks.perceptron()
    net = Network(seed=1)
    second, _ = net.finish(y=net.add("Erf", net.linear(net.input("x", net.normal(3, 8)), 8, 8)))
    machine = WITH_LIBC[target]
    for prefix, proto in {"a": first, "b": second}.items():
        compile_model(save(tmp_path, proto), tmp_path / prefix, target, "--prefix", prefix)
    (tmp_path / "main.c").write_text(TWO_MODELS)
    machine.link(tmp_path / "a", tmp_path / "a.o", "", "-r")
    command = machine.link(tmp_path / "b", tmp_path / "app", f"{tmp_path}/main.c {tmp_path}/a.o")
    found = np.frombuffer(run(*command, input=feeds["x"].tobytes()).stdout, np.float32).reshape(3, 8)
    assert_close({"y": found}, runtime_outputs(second, {"x": runtime_outputs(first, feeds)["y"]}))


DESCRIBE = """
#include <stdio.h>
#include "spc.h"
int (*const entry)(const int64_t *, const int64_t *, float *, float *, void *) = spc_model;
int main(void)
{
    printf("%d %d %ld\\n", SPC_MODEL_INPUTS, SPC_MODEL_OUTPUTS, (long)SPC_MODEL_ARENA);
    for (int at = 0; at < SPC_MODEL_INPUTS; at++)
        printf("%s %ld\\n", spc_model_inputs[at].name, (long)spc_model_inputs[at].bytes);
    for (int at = 0; at < SPC_MODEL_OUTPUTS; at++)
        printf("%s %ld\\n", spc_model_outputs[at].name, (long)spc_model_outputs[at].bytes);
}
"""


@pytest.mark.parametrize("target", TARGETS)
def test_the_header_and_the_manifest_describe_the_model(tmp_path, target):
    folder, feeds, expected = built(tmp_path, networks.encoder, target)
    for side, tensors in {"inputs": feeds, "outputs": expected}.items():
        assert list(ports(folder, side).items()) == [(name, (x.dtype, x.shape)) for name, x in tensors.items()]
    described = manifest(folder)["model"]
    assert described["arena_bytes"] > 0 and described["steps"]
    (tmp_path / "main.c").write_text(DESCRIBE)
    printed = run(*WITH_LIBC[target].link(folder, tmp_path / "app", tmp_path / "main.c")).stdout.decode()
    tables = [f"{name} {x.nbytes}" for name, x in (feeds | expected).items()]
    assert printed.splitlines() == [f"2 2 {described['arena_bytes']}", *tables]
    run("c++", "-fsyntax-only", "-Wall", "-Werror", "-x", "c++", folder / "spc.h")


@pytest.mark.parametrize("target", ["rvv", "c"])
def test_any_name_serves_for_a_tensor(tmp_path, target):
    net = Network()
    names = ["int", "arena", "1st", "a.b", "a/b", 'say "*/" \\ ??/ é', "class"]
    total = net.add("Sum", *(net.input(name, net.normal(3)) for name in names))
    folder, feeds, expected = built(tmp_path, lambda: net.finish(a_b=total), target)
    assert_close(Program(folder, "c" if target == "c" else "rv64-128")(feeds), expected)
    WITH_LIBC[target].link(folder, tmp_path / "app", "$(SPC_MAIN)")


@pytest.mark.parametrize("target", TARGETS)
def test_the_small_program_runs_until_its_input_ends(tmp_path, target):
    folder, feeds, expected = built(tmp_path, networks.encoder, target)
    other = feeds | {"ids": feeds["ids"][::-1]}
    request = b"".join(raw_inputs(ports(folder, "inputs"), each) for each in (feeds, other))
    command = WITH_LIBC[target].link(folder, tmp_path / "app", "$(SPC_MAIN)")
    done = run(*command, input=request)
    stream = io.BytesIO(done.stdout)
    for right in (expected, runtime_outputs(tmp_path / "model.onnx", other)):
        assert_close(read_outputs(ports(folder, "outputs"), stream), right)
    assert (stream.read(), done.stderr) == (b"", b"")

    timed = run(*command, "--time", input=request)
    assert timed.stdout == done.stdout
    assert len(re.findall(rb"(?m)^.*\d.*$", timed.stderr)) >= len(manifest(folder)["model"]["steps"])

    bad_token = raw_inputs(ports(folder, "inputs"), feeds | {"ids": feeds["ids"] + VOCABULARY})
    for bad, status in {request[:9]: 2, bad_token: 1}.items():
        done = run(*command, input=bad, status=status)
        assert (done.stdout, done.stderr.count(b"\n")) == (b"", 1)


@pytest.mark.parametrize("target", TARGETS)
def test_every_run_gives_the_same_bytes(tmp_path, target):
    source = save(tmp_path, networks.decoder()[0])
    first, second = (
        snapshot(compile_model(source, tmp_path / f"out{count}", target, "--nm=2:4", "--threads", count))
        for count in (1, 3)
    )
    assert first == second
    assert {"spc.h", "spc.mk", "manifest.json", "model.c" if target == "c" else "model.S"} <= set(first)


@pytest.mark.parametrize("target", TARGETS)
def test_run_executes_a_folder(tmp_path, target):
    folder, feeds, expected = built(tmp_path, networks.decoder, target)
    command = ["run", folder, "--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz"]
    np.savez(tmp_path / "in.npz", **feeds)
    spc(*command)
    assert_close(written(tmp_path), expected)
    np.savez(tmp_path / "in.npz", **feeds | {"ids": feeds["ids"] + VOCABULARY})
    assert "out of range" in refusal(*command)
    np.savez(tmp_path / "in.npz", ids=feeds["ids"])
    assert "positions" in refusal(*command)


def test_the_simulator_gives_the_bits_that_qemu_does(tmp_path):
    net = Network()
    x = net.input("x", net.normal(3, 50, deviation=4))
    functions = ["Exp", "Erf", "Tanh", "Sigmoid", "Sin", "Softplus", "Round", "Softmax"]
    folder, feeds, _ = built(tmp_path, lambda: net.finish(**{name: net.add(name, x) for name in functions}), "rvv")
    np.savez(tmp_path / "in.npz", **feeds)
    spc("run", folder, "--input", tmp_path / "in.npz", "-o", tmp_path / "out.npz", "--vlen=256")
    np.testing.assert_equal(dict(written(tmp_path)), Program(folder, "rv64-256")(feeds))


def test_run_takes_a_lone_input_as_an_array(tmp_path):
    folder, feeds, expected = built(tmp_path, networks.cnn, "rvv")
    np.save(tmp_path / "in.npy", feeds["image"])
    for vlen in (128, 1024):
        spc("run", folder, "--input", tmp_path / "in.npy", "-o", tmp_path / "out.npz", "--vlen", vlen)
        assert_close(written(tmp_path), expected)


def forge(path, text):
    """Replaces a file, and its size and checksum in the manifest."""
    old, new = (hashlib.sha256(data).hexdigest() for data in (path.read_bytes(), text.encode()))
    assert len(text.encode()) == path.stat().st_size and old != new
    path.write_text(text)
    listing = path.with_name("manifest.json")
    listing.write_text(listing.read_text().replace(old, new))


@pytest.mark.parametrize(("target", "old", "new"), [("rvv", "vfsqrt.v", "vfrec7.v")])
def test_verify_names_the_step_of_a_changed_instruction(tmp_path, target, old, new):
    net = Network()
    x = net.linear(net.input("x", net.normal(3, 20)), 20, 16)
    root = net.add("Sqrt", net.add("Abs", x))
    # Two layers read it, so it is a step of its own.
    name = net.nodes[-1].name
    last = net.add("Add", net.linear(root, 16, 8), net.linear(root, 16, 8))
    folder, *_ = built(tmp_path, lambda: net.finish(y=last), target)
    assert report("verify", folder)["warnings"] == []
    source = folder / "model.S"
    forge(source, source.read_text().replace(old, new))
    assert name in failure(folder)
    assert name in failure(folder, tmp_path / "model.onnx")


@pytest.mark.parametrize("target", TARGETS)
def test_verify_fails_on_other_weights_and_on_damage(tmp_path, target):
    folder, *_ = built(tmp_path, networks.perceptron, target, "--nm=2:4", "--save-weights", tmp_path / "saved.onnx")
    spc("verify", folder, tmp_path / "saved.onnx")
    other = onnx.load(tmp_path / "saved.onnx")
    other.graph.initializer[-1].raw_data = random_weights(8).tobytes()
    failure(folder, save(tmp_path, other, "other.onnx"))
    blob = folder / "model.constants.bin"
    blob.write_bytes(blob.read_bytes()[::-1])
    assert blob.name in failure(folder)


def test_verify_says_when_it_has_no_compiler_for_c(tmp_path):
    folder, *_ = built(tmp_path, networks.perceptron, "c")
    assert report("verify", folder)["warnings"] == []
    assert "not run" in json.dumps(report("verify", folder, env=os.environ | {"PATH": str(tmp_path)}))
