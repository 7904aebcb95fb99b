"""Kernels in C, built with GCC and Clang for the host and for a RISC-V core with no vector unit."""

import hashlib
import json
import re

import numpy as np
import pytest
from cases import build_all, few, two_of_four, unstructured, with_maps
from harness import (
    ASSEMBLERS,
    FIXTURES,
    GCC,
    HERE,
    Kernels,
    manifest,
    prune_nm,
    qemu,
    random_weights,
    report,
    run,
    spc,
    write_mtx,
)
from onnx_models import integers, model, node, save

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wmissing-prototypes", "-Werror"]
CLANG = ASSEMBLERS["llvm"][0]
ARM_GCC = "aarch64-linux-gnu-gcc"
EMULATORS = {GCC: qemu(None), ARM_GCC: ["qemu-aarch64"]}
SIZES = [0, 1, 2, 5, 8, 16, 33, 70]


class CKernels(Kernels):
    """The kernels of folders for --target c, linked with driver.c."""

    def __init__(self, folders, scratch, compiler):
        scratch = scratch / "link"
        scratch.mkdir()
        self.layers, self.emulator, self.program = {}, EMULATORS.get(compiler[0], []), scratch / "driver"
        for folder in folders:
            described = manifest(folder)
            self.layers |= {
                layer["name"]: layer | {"fuse": described["options"].get("fuse", False)}
                for layer in described["layers"]
            }
        sources = [source for folder in folders for source in folder.glob("*.c") if source.stem != "spc_threads"]
        assert run(*compiler, *STRICT, "-c", *sources, cwd=scratch).stderr == b""
        self.objects = sorted(scratch.glob("*.o"))
        (scratch / "spc.h").write_text("".join(f'#include "{folder}/spc.h"\n' for folder in folders))
        (scratch / "kernels.inc").write_text("".join(map(self.table_row, self.layers)))
        link = [*compiler, "-O0", *["-static"] * bool(self.emulator), "-iquote", scratch]
        run(*link, HERE / "driver.c", HERE / "host_call.c", *self.objects, "-o", self.program)

    def runner(self, vlen):
        return self.emulator


def some(*names):
    return {name: few()[name] for name in names}


@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_every_case_is_right_and_verifies(tmp_path, layout):
    cases = two_of_four() | unstructured() | few() | with_maps(tmp_path)
    if layout == "nk":
        cases = {name: cases[name] for name in [*few(), "both", "no_rows"]}
    folders = build_all(cases, tmp_path, "compile", "--target=c", "--layout", layout)
    CKernels(folders, tmp_path, ["gcc"]).check(cases, SIZES)
    for folder in folders:
        spc("verify", folder, tmp_path / f"{folder.name}.mtx")


COMPILERS = {
    "gcc": ["gcc", "-O2"],
    "native": ["gcc", "-O3", "-march=native"],
    "clang": [CLANG, "-O2"],
    "rv64gc": [GCC, "-O2", "-march=rv64gc"],
    "neon": [ARM_GCC, "-O2"],
}


@pytest.mark.parametrize("compiler", COMPILERS.values(), ids=COMPILERS)
def test_optimised_kernels_are_right_quiet_and_need_no_libc(tmp_path, compiler):
    cases = some("blocked", "no_cols") | {"sparse97": unstructured()["sparse97"]}
    folders = build_all(cases, tmp_path, "compile", "--target=c", "--fuse")
    narrow = {"narrow": prune_nm(random_weights(37, 72), 2, 4)[:, :70], "full": random_weights(20, 33)}
    folders += build_all(narrow, tmp_path, "compile", "--target=c", "--fuse", "--batch=1", "--layout=nk")
    cases |= narrow | {"turned": cases["blocked"]}
    folders += build_all({"turned": cases["blocked"]}, tmp_path, "compile", "--target=c", "--fuse", "--layout=nk")
    kernels = CKernels(folders, tmp_path, [*compiler, "-fno-stack-protector"])
    kernels.check(cases, SIZES)
    assert not re.search(rb"U \w", run("nm", "--undefined-only", *kernels.objects).stdout)


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_the_fused_entry_adds_the_bias_and_clamps(tmp_path, layout, batch):
    cases = some("w37x70")
    folders = build_all(cases, tmp_path, "compile", "--target=c", "--fuse", "--layout", layout, batch)
    kernels, x = CKernels(folders, tmp_path, ["gcc"]), random_weights(70, 23)
    for bias in (random_weights(37), None):
        (y,), _ = kernels.multiply([("w37x70", x, 2)], fused=({"w37x70": bias}, -1, 2.5))
        expected = cases["w37x70"] @ x + (0 if bias is None else bias[:, None])
        np.testing.assert_allclose(y, np.clip(expected, -1, 2.5), atol=1e-5)


@pytest.mark.parametrize("dtype", ["f32", "f16", "bf16"])
@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_weights_keep_every_bit_of_their_type(tmp_path, dtype, batch):
    weights = random_weights(7, 9)
    weights[0] = np.float32({"f16": [6e-8, -3e-5, 65504]}.get(dtype, [1e-40, -1.5e-38, 3e38])).repeat(3)
    (folder,) = build_all({"w": weights}, tmp_path, "compile", "--target=c", "--dtype", dtype, batch)
    spc("convert", folder, "-o", tmp_path / "rounded.npy")
    rounded = np.load(tmp_path / "rounded.npy")
    np.testing.assert_allclose(rounded[1:], weights[1:], rtol={"f32": 0, "f16": 2**-11, "bf16": 2**-8}[dtype])
    (y,), _ = CKernels([folder], tmp_path, ["gcc"]).multiply([("w", np.eye(9), 0)])
    np.testing.assert_array_equal(y, rounded)
    spc("verify", folder, tmp_path / "w.mtx")


@pytest.mark.parametrize(("x_dtype", "lowest"), [(np.int8, -128), (np.uint8, -30)])
@pytest.mark.parametrize("batch", ["--batch=1", "--batch=64"])
def test_integer_kernels_are_exact(tmp_path, x_dtype, lowest, batch):
    weights = (integers(np.uint8, 20, 300).astype(np.int64) + lowest) * (random_weights(20, 300) > 0)
    options = [batch, "--dtype=i8", "--x-dtype", "i8" if x_dtype == np.int8 else "u8"]
    folders = build_all({"w": weights}, tmp_path, "compile", "--target=c", *options)
    calls = [("w", integers(x_dtype, 300, n), 1) for n in SIZES]
    for (_, x, _), y in zip(calls, CKernels(folders, tmp_path, ["gcc"]).multiply(calls, zero_point=99)[0], strict=True):
        np.testing.assert_array_equal(y, weights @ (x.astype(np.int64) - 99))
    spc("verify", *folders, tmp_path / "w.mtx")


def test_a_bias_that_is_not_finite_compiles(tmp_path):
    bias = np.float32([-np.inf, np.nan, -0.0, 1, 2, 3, 4, 5])
    proto = model([node("Gemm", "x w b")], {"w": random_weights(4, 8), "b": bias})
    spc("compile", "--target=c", save(tmp_path, proto), "-o", tmp_path / "out")
    run("gcc", *STRICT, "-fsyntax-only", tmp_path / "out/w.c")
    spc("verify", tmp_path / "out")


def test_an_integer_layer_with_no_rows_compiles(tmp_path):
    (folder,) = build_all({"w": np.zeros((0, 5))}, tmp_path, "compile", "--target=c", "--dtype=i8")
    run("gcc", *STRICT, "-fsyntax-only", folder / "w.c")


def test_run_and_convert_take_the_folder(tmp_path):
    pruned, x = tmp_path / "pruned.npy", random_weights(5, 32)
    spc("compile", "--target=c", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path)
    spc("prune", "--nm=2:4", "--layer=fc2", FIXTURES / "model.onnx", "-o", pruned)
    spc("convert", tmp_path, "--layer=fc2", "-o", tmp_path / "decoded.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "decoded.npy"), np.load(pruned))
    np.save(tmp_path / "x.npy", x)
    spc("run", tmp_path, "--layer=fc2", "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), x @ np.load(pruned).T, atol=1e-5)


def test_verify_finds_a_source_that_differs_from_its_blobs(tmp_path):
    spc("compile", "--target=c", write_mtx(tmp_path / "w.mtx", np.full((2, 2), 1.5)), "-o", tmp_path)
    text, described = (tmp_path / "w.c").read_text().replace("0x3p-1f", "0x3p-2f", 1), manifest(tmp_path)
    described["layers"][0]["files"]["w.c"]["checksum"] = "sha256:" + hashlib.sha256(text.encode()).hexdigest()
    (tmp_path / "w.c").write_text(text)
    (tmp_path / "manifest.json").write_text(json.dumps(described))
    assert "w.c does not hold the numbers of w.values.bin" in report("verify", tmp_path, status=1)["failure"]


def test_large_arrays_come_from_their_blobs_where_the_folder_is_named(tmp_path):
    np.save(tmp_path / "w.npy", random_weights(300, 300))
    spc("compile", "--target=c", tmp_path / "w.npy", "-o", tmp_path / "out")
    values = (tmp_path / "out/w.values.bin").read_bytes()
    for flags, has_text in [([], True), ([f'-DSPC_DIR="{tmp_path}/out"'], False)]:
        assert (len(run("cc", "-E", *flags, tmp_path / "out/w.c").stdout) > len(values)) == has_text
        run("cc", "-c", *flags, tmp_path / "out/w.c", "-o", tmp_path / "w.o")
        assert values in (tmp_path / "w.o").read_bytes()
    spc("verify", tmp_path / "out", tmp_path / "w.npy")
