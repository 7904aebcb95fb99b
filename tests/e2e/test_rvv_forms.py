"""The other forms, types and entries of RVV kernels, under qemu."""

import ml_dtypes
import numpy as np
import pytest
from cases import build_all, few, in_blocks, two_of_four, unstructured, with_maps
from harness import ASSEMBLERS, FIXTURES, Kernels, manifest, prune_nm, qemu, random_weights, refusal, report, run, spc

FORMS = {"size": [], "speed": ["--optimize=speed"], "narrow": ["--batch=1"]}
# Each form meets both layouts and every core, without the cost of every combination.
SETTINGS = [("kn", "generic"), ("nk", "spacemit-x60"), ("kn", "sifive-p670"), ("nk", "sifive-x280")]


def build(cases, scratch, *options):
    return build_all(cases, scratch, "compile", "--target=rvv", *options)


def kinds(folders):
    return {folder.name: manifest(folder)["layers"][0]["encoding"]["kind"] for folder in folders}


@pytest.mark.parametrize(("layout", "cpu"), SETTINGS)
def test_the_speed_form_is_right_and_has_no_index(tmp_path, layout, cpu):
    cases = two_of_four() | unstructured() | with_maps(tmp_path)
    folders = build(cases, tmp_path, "--optimize=speed", "--layout", layout, "--cpu", cpu)
    straight = [name for name, kind in kinds(folders).items() if kind == "rvv-straight"]
    # On the X60 a layer keeps the size form where the other would miss the cache too often.
    assert len(straight) > len(folders) / 2 if cpu == "spacemit-x60" else len(straight) == len(folders)
    assert not [blob for name in straight for blob in (tmp_path / name).glob("*.index.bin")]
    Kernels(folders, tmp_path, "gnu").check(cases, [0, 1, 37], 128)
    Kernels(folders, tmp_path, "llvm").check(cases, [5], 1024)


def test_the_speed_form_keeps_its_cap_and_reaches_past_a_jump(tmp_path):
    cases = {"w": prune_nm(random_weights(300, 900), 2, 4)}
    (folder,) = build(cases, tmp_path, "--optimize=speed", "--max-code=2M")
    assert 1 << 20 < manifest(folder)["layers"][0]["stats"]["code_bytes"] <= 2 << 20
    Kernels([folder], tmp_path).check(cases, [33], 128)
    capped = report("compile", "--target=rvv", "--optimize=speed", tmp_path / "w.mtx", "-o", folder)
    assert "--max-code" in capped["warnings"][0]
    assert capped["layers"][0]["code_bytes"] <= 16 << 10


@pytest.mark.parametrize(("layout", "cpu"), SETTINGS)
def test_the_small_n_form_is_right_for_every_n(tmp_path, layout, cpu):
    patterns = {f"p{n}of{m}": prune_nm(random_weights(200, 43), n, m) for n, m in [(1, 2), (3, 4), (4, 8), (1, 8)]}
    cases = two_of_four() | unstructured() | patterns | with_maps(tmp_path)
    folders = build(cases, tmp_path, "--batch=1", "--layout", layout, "--cpu", cpu)
    chosen = kinds(folders)
    assert chosen["w48x260"] == "rvv-groups"
    assert chosen["dense"] == "rvv-groups"
    assert chosen["sparse97"] == chosen["skewed"] == "rvv-slices"
    for assembler, vlens in (("gnu", (128, 512)), ("llvm", (256, 1024))):
        kernels = Kernels(folders, tmp_path, assembler)
        for vlen in vlens:
            kernels.check(cases, [0, 1, 3], vlen)


@pytest.mark.parametrize(
    ("dtype", "cpu", "patterns"),
    [
        ("f32", "spacemit-x60", [(1, 4), (2, 4)]),
        ("f32", "sifive-p670", [(3, 4), (4, 8), (3, 8)]),
        ("i8", "spacemit-x60", [(1, 4), (2, 4)]),
    ],
)
def test_a_layer_that_overflows_the_cache_keeps_its_masks(tmp_path, dtype, cpu, patterns):
    """The last group is short, and the last vector overhangs."""
    levels = np.random.default_rng(0).integers(1, 128, (3, 250, 163)) * np.sign(random_weights(3, 250, 163))
    cases = {f"p{n}of{m}": prune_nm(levels[cut, :, 2 * cut :], n, m) for cut, (n, m) in enumerate(patterns)}
    folders = build(cases, tmp_path, "--batch=1", "--dtype", dtype, "--cpu", cpu)
    encodings = [manifest(folder)["layers"][0]["encoding"] for folder in folders]
    assert [(encoding.get("n"), encoding.get("m")) for encoding in encodings] == patterns
    calls = [(name, (9 * random_weights(matrix.shape[1], 2)).round(), 1) for name, matrix in cases.items()]
    kernels = Kernels(folders, tmp_path)
    for vlen in (128, 256, 1024):
        for (name, x, _), y in zip(calls, kernels.multiply(calls, vlen)[0], strict=True):
            assert (y == cases[name] @ x).all(), name


def test_the_batch_picks_the_form_and_small_n_blobs_stay_small(tmp_path):
    (folder,) = build({"w": prune_nm(random_weights(64, 512), 2, 4)}, tmp_path, "--batch=1")
    assert manifest(folder)["layers"][0]["stats"]["bytes"] == 64 * 512 * 4 * 17 / 32
    spc("compile", "--target=rvv", "--batch=64", tmp_path / "w.mtx", "-o", folder)
    assert kinds([folder]) == {"w": "rvv-panels"}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "cpu"), [("f16", "generic"), ("f16", "spacemit-x60"), ("bf16", "sifive-p670")])
def test_sixteen_bit_weights(tmp_path, form, dtype, cpu):
    cases = few()
    cases["subnormal"] = cases["w37x70"] * np.float32(3e-6)
    cases["large"] = cases["w37x70"] * np.float32(1e4)
    folders = build(cases, tmp_path, "--dtype", dtype, "--cpu", cpu, *FORMS[form])
    stored = np.float16 if dtype == "f16" else ml_dtypes.bfloat16
    rounded = {name: matrix.astype(stored).astype(np.float32) for name, matrix in cases.items()}
    assert manifest(folders[1])["layers"][0]["files"]["w37x70.values.bin"]["dtype"] == dtype
    Kernels(folders, tmp_path, "gnu").check(rounded, [1, 19], 128)
    Kernels(folders, tmp_path, "llvm").check(rounded, [2], 512)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("layout", "x_dtype", "zero_point"), [("kn", "i8", -128), ("nk", "u8", 255), ("nk", "i8", 3)])
def test_integer_kernels_are_exact(tmp_path, form, layout, x_dtype, zero_point):
    rng = np.random.default_rng(3)
    cases = {name: (matrix != 0) * rng.integers(-128, 128, matrix.shape) for name, matrix in few().items()}
    # Levels of nine bits, as unsigned weights with a zero point for each row give.
    cases["offsets"] = (cases["blocked"] != 0) * (rng.integers(0, 256, (101, 803)) - rng.integers(0, 256, (101, 1)))
    folders = build(cases, tmp_path, "--dtype=i8", "--x-dtype", x_dtype, "--layout", layout, *FORMS[form])
    assert [path.name for path in tmp_path.glob("*/*.offset.bin")] == ["offsets.offset.bin"]
    assert form != "size" or manifest(tmp_path / "offsets")["layers"][0]["encoding"]["block_cols"] < 803
    lowest = 0 if x_dtype == "u8" else -128
    calls = [
        (name, lowest + rng.integers(0, 256, (cases[name].shape[1], n)), n % 4) for name in cases for n in (0, 1, 38)
    ]
    for assembler, vlen in (("gnu", 128), ("llvm", 1024)):
        ys, _ = Kernels(folders, tmp_path, assembler).multiply(calls, vlen, zero_point)
        for (name, x, _), y in zip(calls, ys, strict=True):
            assert (y == cases[name] @ (x - zero_point)).all(), name


def test_float_weights_round_to_i8_with_a_scale_for_each_row(tmp_path):
    weights = prune_nm(random_weights(20, 36), 2, 4) * np.logspace(-9, 9, 20, dtype=np.float32)[:, None]
    folders = build({"w": weights}, tmp_path, "--dtype=i8")
    (levels,), _ = Kernels(folders, tmp_path).multiply([("w", np.eye(36), 0)], 256)
    scale = np.fromfile(tmp_path / "w/w.scale.bin", np.float32)[:, None]
    assert (abs(levels).max(axis=1) == 127).all()
    assert (abs(levels * scale - weights) <= 0.5001 * scale).all()


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("form", [*FORMS.values(), ["--kernel=rowwise", "--keep-dense=*"]], ids=[*FORMS, "rowwise"])
def test_the_fused_entry_adds_a_bias_and_clamps_and_the_plain_one_does_not(tmp_path, form, layout):
    cases = few()
    kernels = Kernels(build(cases, tmp_path, "--fuse", "--layout", layout, *form), tmp_path)
    kernels.check(cases, [2], 256)
    calls = [(name, random_weights(matrix.shape[1], 19), 1) for name, matrix in cases.items()]
    plain, _ = kernels.multiply(calls, 128)
    for biases in ({}, {name: random_weights(len(matrix)) for name, matrix in cases.items()}):
        fused, _ = kernels.multiply(calls, 128, fused=(biases, -0.5, 6))
        for (name, _, _), product, y in zip(calls, plain, fused, strict=True):
            assert (y == (product + (biases[name][:, None] if biases else 0)).clip(-0.5, 6)).all(), name
    (poisoned,), _ = kernels.multiply([("dense", np.full((41, 1), np.nan), 0)], 128)
    assert np.isnan(poisoned).all()


@pytest.mark.parametrize("layout", ["kn", "nk"])
def test_the_published_row_wise_kernel(tmp_path, layout):
    cases = two_of_four() | with_maps(tmp_path) | {"three_of_seven": unstructured()["three_of_seven"]}
    folders = build(cases, tmp_path, "--kernel=rowwise", "--layout", layout)
    Kernels(folders, tmp_path, "gnu").check(cases, [0, 1, 6], 128)
    Kernels(folders, tmp_path, "llvm").check(cases, [33], 1024)


@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_indexmac_kernels_assemble(tmp_path, assembler):
    spc("compile", "--target=rvv-indexmac", "--nm=2:4", FIXTURES / "w.mtx", "-o", tmp_path)
    run(*ASSEMBLERS[assembler], "-march=rv64gcv", "-c", "w.S", cwd=tmp_path)
    provisional = 0x0B | 0 << 7 | 6 << 12 | 21 << 15 | 8 << 20
    assert "vindexmac.vx v0, v8, s5" in (tmp_path / "w.S").read_text()
    assert provisional.to_bytes(4, "little") in (tmp_path / "w.o").read_bytes()


def test_only_a_layer_with_long_rows_is_cut_into_blocks(tmp_path):
    cases = in_blocks() | {"short": in_blocks()["blocked"][:, :64]}
    tall, short = (manifest(folder)["layers"][0] for folder in build(cases, tmp_path, "--cpu=spacemit-x60"))
    assert tall["stats"]["workspace_bytes"] <= 24 << 10
    assert (tall["encoding"]["block_cols"] < 803, short["encoding"]["block_cols"]) == (True, 64)


RV32_START = """
    .globl _start
_start:
    lla a0, x
    li a1, 5
    lla a2, y
    li a3, 5
    li a4, 5
    lla a5, workspace
    li a6, 0
    call spc_w
    li a0, 1
    lla a1, y
    li a2, Y_BYTES
    li a7, 64
    ecall
    li a0, 0
    li a7, 93
    ecall
    .data
x:  .incbin "x.raw"
    .bss
    .p2align 6
workspace: .zero 1 << 20
y:  .zero Y_BYTES
"""


RV32_CASES = [(form, dtype) for form in [*FORMS, "slices"] for dtype in ("f32", "f16", "i8")]


@pytest.mark.parametrize(("form", "dtype"), [*RV32_CASES, ("size", "f64"), ("slices", "f64")])
def test_the_same_file_runs_on_rv32(tmp_path, form, dtype):
    weights = (in_blocks()["blocked"] * 9).round()
    if form == "slices":
        weights[1:] *= abs(weights[1:]) > 17
    (folder,) = build({"w": weights}, tmp_path, "--dtype", dtype, *FORMS.get(form, ["--batch=1"]))
    assert (kinds([folder])["w"] == "rvv-slices") == (form == "slices")
    x = (random_weights(803, 5) * 9).astype(np.int8)
    x_type, y_type = {"i8": (np.int8, np.int32), "f64": (np.float64, np.float64)}.get(dtype, (np.float32, np.float32))
    x.astype(x_type).tofile(folder / "x.raw")
    (folder / "start.S").write_text(RV32_START)
    options = ["-march=rv32gcv", "-mabi=ilp32d", f"-DY_BYTES={101 * 5 * y_type().itemsize}"]
    run(*ASSEMBLERS["llvm"], *options, "--target=riscv32-linux-gnu", "-c", "w.S", cwd=folder)
    run(*ASSEMBLERS["gnu"], *options, "-nostdlib", "-static", "-Wl,--no-relax", "start.S", "w.S", cwd=folder)
    y = run("qemu-riscv32", "-cpu", "rv32,v=true,vlen=128,vext_spec=v1.0", folder / "a.out").stdout
    assert (np.frombuffer(y, y_type).reshape(101, 5) == weights @ x).all()


# Rows lie over 4 GiB apart, in memory of which only the pages in use are real.
FAR_CALLER = """
#define _DEFAULT_SOURCE
#include <stdio.h>
#include <sys/mman.h>
#include "spc.h"
#define STRIDE (((size_t)1 << 30) + 3)
#define N 5
static _Alignas(64) char workspace[SPC_W_WORKSPACE_MAX];
static float *reserve(size_t rows)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    return mmap(NULL, rows * STRIDE * sizeof(float), PROT_READ | PROT_WRITE, flags, -1, 0);
}
int main(void)
{
    size_t x_rows = SPC_W_LAYOUT_KN ? SPC_W_COLS : N, x_width = SPC_W_COLS * N / x_rows;
    size_t y_rows = SPC_W_LAYOUT_KN ? SPC_W_ROWS : N, y_width = SPC_W_ROWS * N / y_rows;
    float *x = reserve(x_rows), *y = reserve(y_rows);
    if (x == MAP_FAILED || y == MAP_FAILED)
        return 1;
    for (size_t row = 0; row < x_rows; row++)
        if (fread(x + row * STRIDE, sizeof(float), x_width, stdin) != x_width)
            return 1;
    spc_w(x, STRIDE, y, STRIDE, N, workspace);
    for (size_t row = 0; row < y_rows; row++)
        fwrite(y + row * STRIDE, sizeof(float), y_width, stdout);
    return 0;
}
"""


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize(
    ("kind", "density", "option"),
    [
        ("panels", 1, "--optimize=size"),
        ("straight", 1, "--optimize=speed"),
        ("groups", 1, "--batch=1"),
        ("chains", 0.06, "--optimize=size"),
        ("slices", 0.06, "--batch=1"),
    ],
)
def test_strides_may_pass_four_gibibytes(tmp_path, kind, density, option, layout):
    weights = (random_weights(32, 40) * 9).round() * (np.random.default_rng(0).random((32, 40)) < density)
    (folder,) = build({"w": weights}, tmp_path, option, "--layout", layout)
    assert kinds([folder])["w"] == f"rvv-{kind}"
    (folder / "far.c").write_text(FAR_CALLER)
    run(*ASSEMBLERS["gnu"], "-march=rv64gcv", "-static", "far.c", "w.S", cwd=folder)
    x = (random_weights(40, 5) * 9).round().astype(np.float32)
    order = "C" if layout == "kn" else "F"
    y = run(*qemu(128), folder / "a.out", input=x.tobytes(order)).stdout
    assert (np.frombuffer(y, np.float32).reshape(32, 5, order=order) == weights @ x).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--fuse --dtype=i8", "--fuse"),
        ("--max-code=1K", "--optimize speed"),
        ("--kernel=rowwise --batch=1", "--batch does not apply"),
        ("--kernel=rowwise --dtype=f16 --nm=2:4", "f32"),
        ("--kernel=rowwise", "add --nm 2:4"),
        ("--batch=0", "at least 1"),
        ("--x-dtype=u8", "--dtype i8"),
    ],
)
def test_options_that_do_not_go_together(tmp_path, options, expected):
    assert expected in refusal("compile", "--target=rvv", *options.split(), FIXTURES / "w.mtx", "-o", tmp_path)


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ("rvv", 0.8),
        ("rvv --cpu=spacemit-x60", 0.8),
        ("rvv --cpu=sifive-x280", 0.81),
        ("rvv --batch=1", 0.66),
        ("ime2", 0.66),
    ],
)
def test_bytes_at_two_of_four_are_well_below_their_dense_size(tmp_path, options, most):
    np.save(tmp_path / "w.npy", random_weights(192, 640))
    spc("compile", "--nm=2:4", "--dtype=i8", "--target", *options.split(), tmp_path / "w.npy", "-o", tmp_path / "out")
    assert manifest(tmp_path / "out")["layers"][0]["stats"]["bytes"] <= most * 192 * 640
    spc("verify", tmp_path / "out")
