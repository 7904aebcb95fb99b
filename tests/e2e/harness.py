"""Runs spc, and assembles and runs what it emits."""

import json
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
FIXTURES = ROOT / "fixtures"
SPC = os.environ.get("SPC", str(ROOT / "target/debug/spc"))
CORPUS = Path(os.environ["SPC_CORPUS"]) if os.environ.get("SPC_CORPUS") else None
needs_corpus = pytest.mark.skipif(CORPUS is None, reason="SPC_CORPUS does not name a folder of real data")
GCC = "riscv64-linux-gnu-gcc"
ASSEMBLERS = {"gnu": [GCC], "llvm": ["clang" + os.environ.get("LLVM_SUFFIX", "-22"), "--target=riscv64-linux-gnu"]}


def run(*command, status=0, **options):
    options.setdefault("timeout", 300)
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert done.returncode == status, f"{command}: status {done.returncode}: {done.stderr.decode(errors='replace')}"
    return done


def spc(*arguments, **options):
    return run(SPC, *arguments, **options)


def report(*arguments, **options):
    return json.loads(spc(*arguments, "--json", **options).stdout)


def refusal(*arguments, **options):
    """The message of a run that must fail with status 2, one line and no output."""
    done = spc(*arguments, status=2, **options)
    message = done.stderr.decode()
    assert re.fullmatch(r"spc: error: [^\n]+\n", message), message
    assert done.stdout == b""
    return message


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def snapshot(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_mtx(path, matrix):
    """Writes an array file for a NumPy array and a coordinate file for a sparse one."""
    scipy.io.mmwrite(path, matrix.astype(np.float64), symmetry="general")
    return path


def read_mtx(source):
    matrix = scipy.io.mmread(source)
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def random_doubles(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def random_weights(*shape, seed=0):
    return random_doubles(*shape, seed=seed).astype(np.float32)


def prune_nm(weights, n, m, axis=-1):
    """The rule in NumPy: keep the n largest of each m along `axis`, the lower index among equals."""
    pruned = np.moveaxis(weights.copy(), axis, -1)
    for start in range(0, pruned.shape[-1], m):
        group = pruned[..., start : start + m]
        order = np.argsort(-np.abs(group.astype(np.float64)), axis=-1, kind="stable")
        np.put_along_axis(group, order[..., n:], 0, axis=-1)
    return np.moveaxis(pruned, -1, axis)


def qemu(vlen, has_half=False):
    """With no VLEN, a core without the vector extension. Agnostic elements are set to ones, to expose any use."""
    vector = (
        f",v=true,vlen={vlen},elen=64,vext_spec=v1.0,Zfh={str(has_half).lower()},rvv_ta_all_1s=true,rvv_ma_all_1s=true"
    )
    return ["qemu-riscv64", "-cpu", "rv64" + (vector if vlen else "")]


def run_on(folder, x):
    """The result and the report of `spc run`."""
    np.save(folder.parent / "x.npy", x)
    found = report("run", folder, "--input", folder.parent / "x.npy", "-o", folder.parent / "y.npy")
    return np.load(folder.parent / "y.npy"), found


def machine_words(source, assembler, *flags):
    """What a `.S` file assembles to, in words of 32 bits."""
    code = source.with_suffix(".o")
    run(*ASSEMBLERS[assembler], *flags, "-I", source.parent, "-c", source, "-o", code)
    run(GCC.replace("gcc", "objcopy"), "-O", "binary", "-j", ".text", code)
    return np.fromfile(code, "<u4").tolist()


class Kernels:
    """The kernels of one or more build folders, linked with driver.c."""

    def __init__(self, folders, scratch, assembler="gnu"):
        scratch = scratch / f"link-{assembler}"
        scratch.mkdir()
        self.layers, sources, emulators = {}, [], []
        for folder in folders:
            is_mse = manifest(folder)["options"]["target"] == "mse"
            layers = manifest(folder)["layers"]
            command = [*ASSEMBLERS[assembler], "-march=rv64gc" if is_mse else "-march=rv64gcv", "-I", folder, "-c"]
            assert run(*command, *(folder / f"{layer['name']}.S" for layer in layers), cwd=scratch).stderr == b""
            self.layers |= {
                layer["name"]: layer | {"fuse": manifest(folder)["options"].get("fuse")} for layer in layers
            }
            sources.append(f'#include "{folder}/spc.h"\n')
            self.has_half = manifest(folder)["options"].get("cpu", "generic") != "generic"
            emulators += folder.glob("*_emulate.c")
        (scratch / "spc.h").write_text("".join(sources))
        (scratch / "kernels.inc").write_text("".join(map(self.table_row, self.layers)))
        self.program = scratch / "driver"
        sources = [HERE / "driver.c", HERE / "checked_call.S", *emulators[:1], *sorted(scratch.glob("*.o"))]
        run(GCC, "-O2", "-Wall", "-Wextra", "-Werror", "-static", "-iquote", scratch, *sources, "-o", self.program)

    def runner(self, vlen):
        return qemu(vlen, self.has_half)

    def x_type(self, name):
        real = np.float64 if self.layers[name]["dtype"] == "f64" else np.float32
        return {"i8": np.int8, "u8": np.uint8}.get(self.layers[name]["encoding"].get("x_dtype"), real)

    def y_type(self, name):
        return np.int32 if self.layers[name]["dtype"] == "i8" else self.x_type(name)

    def table_row(self, name):
        layer, macro = self.layers[name], f"SPC_{name.upper()}"
        fused = f"spc_{name}_fused" if layer["fuse"] else "NULL"
        part, parts = (f"spc_{name}_part", f"{macro}_CORES") if "parts" in layer else ("NULL", 0)
        entries = f"spc_{name}, {fused}, {part}, spc_{name}_workspace"
        sizes = ", ".join(f"{macro}_{key}" for key in ("ROWS", "COLS", "LAYOUT_KN", "WORKSPACE_MAX"))
        return f"{{ {entries}, {parts}, {self.x_type(name)().itemsize}, {self.y_type(name)().itemsize}, {sizes} }},\n"

    def multiply(self, calls, vlen=None, zero_point=0, fused=None, **options):
        """Runs (name, x, gap) calls, where x is K x n and `gap` widens the strides. Returns each y, and the log.

        `fused` is (each name's bias or None, low, high), to call the fused entries. Otherwise the driver also
        checks the parts of a kernel for several cores.
        """
        request, shapes = [], []
        biases, *clamp = fused or ({}, 0, 0)
        for number, (name, x, gap) in enumerate(calls):
            layer, n, bias = self.layers[name], x.shape[1], biases.get(name)
            is_kn = layer["layout"] == "kn"
            ldx, ldy = (n, n) if is_kn else (layer["cols"], layer["rows"])
            head = [list(self.layers).index(name), n, ldx + gap, ldy + 2 * gap, number % 3 != 2]
            head = np.array([*head, zero_point, fused is not None, bias is not None], np.int64)
            operands = [(x if is_kn else x.T).astype(self.x_type(name)), np.float32([] if bias is None else bias)]
            request += [part.tobytes() for part in (head, np.float32(clamp), *operands)]
            shapes.append((layer["rows"], n, "C" if is_kn else "F", self.y_type(name)))
        done = run(*self.runner(vlen), self.program, input=b"".join(request), **options)
        ends = np.cumsum([rows * n * kind().itemsize for rows, n, _, kind in shapes])
        parts = np.split(np.frombuffer(done.stdout, np.uint8), ends[:-1])
        ys = [
            part.view(kind).reshape(rows, n, order=order)
            for part, (rows, n, order, kind) in zip(parts, shapes, strict=True)
        ]
        return ys, done.stderr

    def check(self, weights, sizes, vlen=None):
        """Compares each named kernel with a more precise product at each n, with tight strides and with gaps."""
        calls = [
            (name, random_doubles(matrix.shape[1], n, seed=gap).astype(self.x_type(name)), gap)
            for name, matrix in weights.items()
            for n in sizes
            for gap in (0, 3)
        ]
        for (name, x, gap), y in zip(calls, self.multiply(calls, vlen)[0], strict=True):
            precise = np.longdouble if y.dtype == np.float64 else np.float64
            matrix, x = weights[name].astype(precise), x.astype(precise)
            bound = 8 * np.finfo(y.dtype).eps * (abs(matrix) @ abs(x))
            assert (abs(y - matrix @ x) <= bound).all(), f"{name} is wrong at n = {x.shape[1]}, gap {gap}"
