"""Builds what `spc compile --whole-model` writes, runs it between guard pages, and judges its outputs."""

import io
import math
from dataclasses import dataclass, replace

import numpy as np
import onnx
from harness import ASSEMBLERS, GCC, HERE, manifest, qemu, run, spc
from onnx import numpy_helper
from onnx_models import session
from onnxruntime import quantization

TOLERANCE = 1e-4
# As in model_driver.c.
PLACEMENTS = AT_START, AT_END, ASKEW = range(3)
WARNINGS = "-Wall -Wextra -Werror"
NO_LIBC = "-static -ffreestanding -nostdlib -Wl,--no-relax"
DTYPES = {"bool": np.dtype(bool)} | {
    f"{kind}{8 * size}": np.dtype(f"{kind}{size}")
    for kind, sizes in {"f": (2, 4, 8), "i": (1, 2, 4, 8), "u": (1, 2, 4, 8)}.items()
    for size in sizes
}


@dataclass(frozen=True)
class Machine:
    target: str
    compiler: str
    runner: tuple[str, ...] = ()
    march: str = ""

    def link(self, folder, program, sources, flags=""):
        """Builds the folder's model as its spc.mk says. `sources` may name variables of that file."""
        rule = f"include {folder}/spc.mk\nall:\n\t{self.compiler} {WARNINGS} $(SPC_CFLAGS) {flags} {sources}"
        rule += f" $(SPC_SOURCES) $(SPC_EMULATOR) -o {program}\n"
        done = run("make", "--silent", "--file=-", "all", f"SPC_MARCH={self.march}", input=rule.encode())
        assert done.stderr == b"", done.stderr.decode()
        return [*self.runner, program]


RV32_QEMU = ("qemu-riscv32", "-cpu", qemu(128)[-1].replace("rv64", "rv32"))
MACHINES = {
    "rv64-128": Machine("rvv", f"{GCC} -O1 {NO_LIBC}", (*qemu(128),)),
    "rv64-256": Machine("rvv", f"{GCC} -O1 {NO_LIBC}", (*qemu(256),)),
    "rv32": Machine("rvv", f"{GCC} -O1 -mabi=ilp32d {NO_LIBC}", RV32_QEMU, "rv32gcv"),
    # Lazy binding would count towards the model's stack.
    "c": Machine("c", "cc -O2 -Wl,-z,now"),
    "mse": Machine("mse", f"{GCC} -O2 -static", (*qemu(None),)),
}
INTEGER_MACHINES = {
    "ime": Machine("ime", f"{GCC} -O2 -static", (*qemu(256),)),
    "ime2": Machine("ime2", f"{GCC} -O2 -static", (*qemu(1024),)),
}
ARM_GCC, ARM_QEMU = "aarch64-linux-gnu-gcc -O2 -static", ("qemu-aarch64", "-cpu", "max")
# Other ways to build the C target. Sixteen lanes check AVX-512's sizes on any host, where they may need more stack.
C_MACHINES = {
    "native": Machine("c", "cc -O2 -march=native -Wl,-z,now"),
    "clang": Machine("c", f"{ASSEMBLERS['llvm'][0]} -O2 -march=native -Wl,-z,now"),
    "wide": Machine("c", "cc -O2 -march=native -DSPC_LANES=16 -DMODEL_STACK=30000 -Wno-psabi -Wl,-z,now"),
    "plain": Machine("c", "cc -O1 -DSPC_LANES=1 -Wl,-z,now"),
    "neon": Machine("c", ARM_GCC, ARM_QEMU),
    "sdot": Machine("c", f"{ARM_GCC} -march=armv8.2-a+dotprod", ARM_QEMU),
    "usdot": Machine("c", f"{ARM_GCC} -march=armv8.6-a", ARM_QEMU),
}
ALL_MACHINES = MACHINES | INTEGER_MACHINES | C_MACHINES


def compile_model(source, folder, target, *options):
    spc("compile", "--whole-model", "--target", target, source, "-o", folder, *options)
    return folder


def ports(folder, side):
    """The type and shape of each of the manifest's "inputs" or "outputs", by name."""
    return {port["name"]: (DTYPES[port["dtype"]], tuple(port["shape"])) for port in manifest(folder)["model"][side]}


def raw_inputs(inputs, feeds):
    assert {name: (feeds[name].dtype, feeds[name].shape) for name in inputs} == inputs
    return b"".join(feeds[name].tobytes() for name in inputs)


def read_outputs(outputs, stream):
    return {
        name: np.frombuffer(stream.read(dtype.itemsize * math.prod(shape)), dtype).reshape(shape)
        for name, (dtype, shape) in outputs.items()
    }


class Program:
    """The model of a build folder, linked with model_driver.c."""

    def __init__(self, folder, machine_name):
        machine = ALL_MACHINES[machine_name]
        self.inputs, self.outputs = ports(folder, "inputs"), ports(folder, "outputs")
        sources = f"{HERE}/model_driver.c" + ("" if machine.target == "c" else f" {HERE}/checked_call.S")
        program = folder.with_name(f"{folder.name}-{machine_name}.elf")
        self.command = machine.link(
            folder, program, sources, f"-DIS_EMULATED={int(machine.target not in ('rvv', 'c'))}"
        )

    def call(self, feeds, placements=PLACEMENTS, **options):
        """Returns the status and the outputs, which must not depend on where the tensors lie."""
        tensors = [*self.inputs.values(), *self.outputs.values()]
        request = np.uint32([(dtype.itemsize * math.prod(shape), dtype.itemsize) for dtype, shape in tensors]).tobytes()
        for placement in placements:
            request += np.uint32(placement).tobytes() + raw_inputs(self.inputs, feeds)
        answers = run(*self.command, input=request, **options).stdout
        stream = io.BytesIO(answers)
        statuses, results = [], []
        for _ in placements:
            statuses.append(int.from_bytes(stream.read(4), "little", signed=True))
            results.append(read_outputs(self.outputs, stream))
        assert stream.read() == b""
        assert len(set(statuses)) == 1, statuses
        if statuses[0] == 0:
            first = answers[: len(answers) // len(placements)]
            assert answers == first * len(placements), "the outputs depend on addresses, or on what the arena held"
        return statuses[0], results[0]

    def __call__(self, feeds, placements=PLACEMENTS, **options):
        status, outputs = self.call(feeds, placements, **options)
        assert status == 0
        return outputs


def programs(source, scratch, machine_names, *options):
    """The model on each of these machines, by name. It is compiled to `scratch / target`, once for each target."""
    for target in dict.fromkeys(ALL_MACHINES[name].target for name in machine_names):
        compile_model(source, scratch / target, target, *options)
    return {name: Program(scratch / ALL_MACHINES[name].target, name) for name in machine_names}


def check_case(folder, case, machine_names):
    folder.mkdir(exist_ok=True)
    source, _ = case.save(folder)
    # A dimension of 0 must be asked for, since exporters also write 0 for a free one.
    empty = [f"--shape={name}={'x'.join(map(str, x.shape))}" for name, x in case.feeds.items() if x.size == 0]
    for name, program in programs(source, folder, machine_names, *empty).items():
        replace(case, name=f"{case.name} on {name}").judge(program(case.feeds))


def runtime_outputs(source, feeds):
    runner = session(source)
    return dict(zip((port.name for port in runner.get_outputs()), runner.run(None, feeds), strict=True))


def difference(found, expected):
    """The largest error of any output, as a share of that output's largest number. A NaN counts as infinite."""
    assert list(found) == list(expected)
    shares = [0.0]
    for name, right in expected.items():
        assert (found[name].dtype, found[name].shape) == (right.dtype, right.shape), name
        if not np.array_equal(found[name], right):
            error = np.abs(found[name].astype(np.float64) - right).max()
            largest = np.abs(right.astype(np.float64)).max()
            shares.append(error / largest if np.isfinite(error) and largest else math.inf)
    return max(shares)


def assert_close(found, expected, place=""):
    """Floats must be within TOLERANCE of their output's largest, and all else exact."""
    for name, right in expected.items():
        if right.dtype.kind != "f":
            np.testing.assert_array_equal(found[name], right, f"{place}, output {name}")
    share = difference(found, expected)
    assert share <= TOLERANCE, f"{place}: off by {share:.1e} of the largest"


def assert_close_in_levels(program, source, samples, most, place="", placements=PLACEMENTS):
    """For a model that quantises its activations, where a sum that is all but halfway may round either way.

    So most samples must agree as floats do, and the others within the share `most` of the largest output.
    """
    shares = [difference(program(feeds, placements), runtime_outputs(source, feeds)) for feeds in samples]
    assert np.median(shares) <= TOLERANCE and max(shares) <= most, f"{place}: off by {shares} of the largest"


def with_unsigned_bytes(source):
    """The same quantised model, with 128 added to its signed levels and to their zero points.

    On x86 without VNNI, ONNX Runtime's products with signed bytes saturate, and those of unsigned bytes are exact.
    """
    proto = onnx.load(source)
    del proto.graph.value_info[:]
    for tensor in proto.graph.initializer:
        if tensor.data_type == onnx.TensorProto.INT8:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).view(np.uint8) ^ 128, tensor.name))
    return proto


class Samples(quantization.CalibrationDataReader):
    def __init__(self, samples):
        self.rest = iter(samples)

    def get_next(self):
        return next(self.rest, None)


def quantise(source, output, form, samples):
    """As ONNX Runtime's quantiser does. Weights have 7 bits, so that its products do not saturate."""
    if form == "dynamic":
        quantization.quantize_dynamic(source, output, weight_type=quantization.QuantType.QUInt8, reduce_range=True)
        return
    activations = quantization.QuantType.QUInt8 if form == "QOperator" else quantization.QuantType.QInt8
    settings = {"quant_format": quantization.QuantFormat[form], "activation_type": activations}
    quantization.quantize_static(source, output, Samples(samples), per_channel=True, reduce_range=True, **settings)
