"""Builds a whole model for a microcontroller with no libc, runs it under qemu, and measures it."""

import io
import json
import math
import re
import subprocess
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

HERE = Path(__file__).resolve().parent
Tensors = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Core:
    toolchain: str
    flags: str
    qemu: str
    # The flags that choose a libgcc, if `flags` name a core that has none of its own.
    library_flags: str = ""


def riscv(march: str, qemu_cpu: str) -> Core:
    flags = f"-march={march} -mabi=ilp32 -mno-relax -Wl,--no-warn-rwx-segments"
    # With no float unit, qemu traps an instruction that needs one.
    qemu = f"qemu-riscv32 -cpu rv32,f=false,d=false{qemu_cpu}"
    return Core("riscv64-unknown-elf-", flags, qemu, "-march=rv32im -mabi=ilp32")


def cortex(flags: str) -> Core:
    return Core("arm-none-eabi-", flags, "qemu-arm -cpu max")


CORES = {
    "rv32imc": riscv("rv32imc", ""),
    # This qemu has no Zve32x, so it runs all of V with elements of at most 32 bits. The assembler refuses floats.
    "zve32x": riscv("rv32imc_zve32x", ",f=true,d=true,v=true,vlen={vlen},elen=32,vext_spec=v1.0,rvv_ta_all_1s=true"),
    "cortex-m0": cortex("-mcpu=cortex-m0"),
    "cortex-m3": cortex("-mcpu=cortex-m3"),
    "cortex-m4": cortex("-mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16"),
}
NO_LIBC = "-O2 -ffreestanding -nostdlib -static -ffunction-sections -fdata-sections -Wl,--gc-sections"
# A routine of libgcc's, or an Arm instruction. RISC-V's do not assemble for these cores.
FLOATS = r"<__\w+[sd]f(\d|[sd]i)?>|<__aeabi_[fd]|\tv\w+\.f32"
FLASH_SECTIONS = ("text", "rodata", "srodata", "data", "sdata")


@dataclass(frozen=True)
class Measured:
    # For each sample, its outputs by name.
    outputs: list[dict[str, NDArray[Any]]]
    # Those of the first sample. They are exact, and are not cycles.
    instructions: int
    # The bytes of code and constants, with a few hundred of the program around the model.
    flash: int
    arena: int
    has_floats: bool


def output_of(*command: object, text: str | None = None) -> str:
    done = subprocess.run([str(word) for word in command], input=text, capture_output=True, text=True)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


def dtype_of(port: Mapping[str, Any]) -> np.dtype[Any]:
    name = port["dtype"]
    return np.dtype(bool if name == "bool" else f"{name[0]}{int(name[1:]) // 8}")


def bytes_of(port: Mapping[str, Any]) -> int:
    return int(dtype_of(port).itemsize * math.prod(port["shape"]))


class Firmware:
    """The model of a build folder, linked for one of CORES as its spc.mk says. The program lies beside the folder."""

    def __init__(self, folder: Path, core_name: str, flags: str = "") -> None:
        self.core = CORES[core_name]
        self.model = json.loads((folder / "manifest.json").read_text())["model"]
        self.program = folder.with_name(f"{folder.name}-{core_name}.elf")
        gcc = f"{self.core.toolchain}gcc"
        library = output_of(gcc, *(self.core.library_flags or self.core.flags).split(), "-print-libgcc-file-name")
        tensor_bytes = max(map(bytes_of, self.model["inputs"] + self.model["outputs"]))
        command = (
            f"{gcc} {self.core.flags} {NO_LIBC} $(SPC_CFLAGS) {flags} -DTENSOR_BYTES={-(-tensor_bytes // 64) * 64}"
        )
        command += f" {HERE}/microcontroller_main.c $(SPC_SOURCES) {library.strip()} -o {self.program}"
        output_of("make", "--silent", "--file=-", "all", text=f"include {folder}/spc.mk\nall:\n\t{command}\n")

    def flash(self) -> int:
        listing = output_of(f"{self.core.toolchain}size", "-A", self.program)
        sections = re.findall(r"^\.(\w+) +(\d+)", listing, re.MULTILINE)
        return sum(int(size) for name, size in sections if name in FLASH_SECTIONS)

    def has_floats(self) -> bool:
        return bool(re.search(FLOATS, output_of(f"{self.core.toolchain}objdump", "-d", self.program)))

    def run(self, samples: Iterable[Tensors], vlen: int = 128) -> list[dict[str, NDArray[Any]]]:
        """The outputs of each sample, whose inputs are given by name. Only zve32x has a VLEN."""
        return self._execute(list(samples), vlen)[0]

    def measure(self, samples: Iterable[Tensors], vlen: int = 128) -> Measured:
        with tempfile.TemporaryDirectory() as scratch:
            plugin = f"{scratch}/count.so"
            output_of("cc", "-O2", "-shared", "-fPIC", HERE / "count_instructions.c", "-o", plugin)
            outputs, counts = self._execute(list(samples), vlen, "-plugin", plugin)
        return Measured(outputs, int(counts.split()[0]), self.flash(), self.model["arena_bytes"], self.has_floats())

    def _execute(self, samples: list[Tensors], vlen: int, *options: str) -> tuple[list[dict[str, NDArray[Any]]], str]:
        # From a file, each read gets all the bytes that it asks for.
        with tempfile.TemporaryFile() as inputs:
            for sample in samples:
                for port in self.model["inputs"]:
                    tensor = sample[port["name"]]
                    assert (tensor.dtype, list(tensor.shape)) == (dtype_of(port), port["shape"]), port["name"]
                    inputs.write(tensor.tobytes())
            inputs.seek(0)
            command = [*self.core.qemu.format(vlen=vlen).split(), *options, str(self.program)]
            done = subprocess.run(command, stdin=inputs, capture_output=True, timeout=300)
        assert done.returncode == 0, f"{self.program} exits with {done.returncode}: {done.stderr.decode()}"
        stream = io.BytesIO(done.stdout)

        def read(port: Mapping[str, Any]) -> NDArray[Any]:
            return np.frombuffer(stream.read(bytes_of(port)), dtype_of(port)).reshape(port["shape"])

        outputs = [{port["name"]: read(port) for port in self.model["outputs"]} for _ in samples]
        assert stream.read() == b""
        return outputs, done.stderr.decode()
