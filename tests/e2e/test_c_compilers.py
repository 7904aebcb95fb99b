"""Whole-model C is right, or does not build, whatever the compiler and its options."""

import platform
import subprocess

import numpy as np
import pytest
from harness import ASSEMBLERS, run
from networks import Network
from onnx_models import save
from whole_model import Machine, assert_close, compile_model, ports, raw_inputs, runtime_outputs

CLANG = ASSEMBLERS["llvm"][0]
pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="its options are those of x86")
WIDTHS = ["-DSPC_LANES=1", "", "-mavx", "-march=x86-64-v3"]
UNSAFE = [
    "-ffast-math",
    "-funsafe-math-optimizations",
    "-fassociative-math -fno-signed-zeros -fno-trapping-math",
    "-freciprocal-math",
    "-ffinite-math-only",
]
CLANG_UNSAFE = ["-ffp-model=fast", "-ffp-model=fast -march=x86-64-v3", "-fno-honor-nans"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A folder with both kinds of product, a root, exponentials, roundings and a mean. Then inputs and outputs."""
    net, scratch = Network(), tmp_path_factory.mktemp("model")
    x = net.input("x", net.normal(9, 20))
    counts = net.input("counts", np.repeat(np.arange(20, dtype=np.float32), 41).reshape(20, 41))
    levels = net.input("levels", net.random.integers(0, 255, (9, 8), np.uint8))
    proto, feeds = net.finish(
        shares=net.add("Softmax", net.layer_norm(net.add("Relu", net.linear(x, 20, 19)), 19)),
        rounded=net.add("Round", net.add("Mul", x, np.float32(8))),
        means=net.add("Floor", net.add("ReduceMean", counts, axes=[1])),
        sums=net.add("MatMulInteger", levels, net.random.integers(-60, 60, (8, 5), np.int8)),
    )
    source = save(scratch, proto)
    return compile_model(source, scratch / "out", "c"), feeds, runtime_outputs(source, feeds)


def check_program(command, model):
    folder, feeds, expected = model
    inputs = ports(folder, "inputs")
    found, rest = {}, run(*command, input=raw_inputs(inputs, feeds)).stdout
    for name, right in expected.items():
        found[name] = np.frombuffer(rest[: right.nbytes], right.dtype).reshape(right.shape)
        rest = rest[right.nbytes :]
    assert_close(found, expected)
    poisoned = feeds | {"x": np.where(feeds["x"] == feeds["x"].max(), np.nan, feeds["x"])}
    assert b"holds a NaN" in run(*command, input=raw_inputs(inputs, poisoned), status=1).stderr


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("compiler", ["gcc", CLANG])
def test_each_width_is_right(tmp_path, model, compiler, width):
    check_program(Machine("c", f"{compiler} -O2 {width}").link(model[0], tmp_path / "app", "$(SPC_MAIN)"), model)


@pytest.mark.parametrize(
    "command",
    [
        "gcc -march=x86-64-v4",
        f"{CLANG} -march=x86-64-v4",
        f"{CLANG} --target=aarch64-linux-gnu",
        f"{CLANG} --target=riscv64-linux-gnu -march=rv64gcv",
    ],
)
def test_the_vectors_of_other_machines_build(tmp_path, model, command):
    run(*command.split(), "-O1", "-Wall", "-Wextra", "-Werror", "-c", model[0] / "model.c", "-o", tmp_path / "model.o")


@pytest.mark.parametrize(
    ("compiler", "flags"), [("gcc", flags) for flags in UNSAFE] + [(CLANG, flags) for flags in UNSAFE + CLANG_UNSAFE]
)
def test_unsafe_options_are_harmless_or_stop_the_build(tmp_path, model, compiler, flags):
    sources = [model[0] / "model.c", model[0] / "model_main.c"]
    built = subprocess.run([compiler, "-O2", *flags.split(), *sources, "-o", tmp_path / "app"], capture_output=True)
    if built.returncode == 0:
        check_program([tmp_path / "app"], model)
    else:
        assert b'#error "Compile this file without' in built.stderr or b"-Wnan-infinity-disabled" in built.stderr


def test_the_small_program_makes_its_streams_binary_on_windows(tmp_path, model):
    """Stand-ins for the two headers of Windows' C library show the calls."""
    (tmp_path / "fcntl.h").write_text("#define _O_BINARY 0x8000\n")
    (tmp_path / "io.h").write_text(
        '#define _fileno fileno\n#define _setmode(file, mode) fprintf(stderr, "%d:%x ", file, mode)\n'
    )
    command = Machine("c", f"gcc -D_WIN32 -I{tmp_path}").link(model[0], tmp_path / "app", "$(SPC_MAIN)")
    assert run(*command).stderr == b"0:8000 1:8000 "
    check_program([*command, "--time"], model)
