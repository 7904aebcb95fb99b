"""SpacemiT's matrix instructions: layers and whole models, in the simulator and under qemu with the emulator."""

import re

import networks
import numpy as np
import pytest
from harness import ASSEMBLERS, GCC, Kernels, manifest, prune_nm, qemu, refusal, report, run, spc
from networks import Network
from onnx_models import integers, save
from test_integer_layers import DEQUANTISE_W, DEQUANTISE_X, FLOAT_PRODUCT, TENSORS, X, quantised
from whole_model import INTEGER_MACHINES, assert_close_in_levels, programs, quantise

VLENS = {"ime": 256, "ime2": 1024}
SHAPES = [(2, 3), (5, 7), (16, 32), (37, 100), (64, 70)]


def levels(rows, cols, is_sparse):
    weights = integers(np.int8, rows, cols).astype(np.float32)
    return prune_nm(weights, 2, 4) if is_sparse else weights


def counted(log):
    return [int(count) for count in re.search(rb"vmadot (\d+) vmadot.sp (\d+)", log).groups()]


@pytest.mark.parametrize(("layout", "x_dtype", "assembler"), [("kn", "i8", "gnu"), ("nk", "u8", "llvm")])
@pytest.mark.parametrize(("target", "is_sparse"), [("ime", False), ("ime2", False), ("ime2", True)])
def test_a_layers_sums_are_exact(tmp_path, target, is_sparse, layout, x_dtype, assembler):
    weights = {f"w{rows}": levels(rows, cols, is_sparse) for rows, cols in SHAPES}
    # Whole panels and cells of zeros are not stored.
    weights["w64"][:32] = weights["w64"][:, 32:64] = 0
    np.savez(source := tmp_path / "w.npz", **weights)
    options = [f"--target={target}", f"--layout={layout}", f"--x-dtype={x_dtype}"]
    spc("compile", *options, source, "-o", folder := tmp_path / "out")
    kernels = Kernels([folder], tmp_path, assembler)
    calls = [
        (name, integers(kernels.x_type(name), matrix.shape[1], n), gap)
        for name, matrix in weights.items()
        for n, gap in [(0, 0), (1, 0), (16, 3), (35, 0)]
    ]
    ys, log = kernels.multiply(calls, VLENS[target], zero_point=100, env={"SPC_IME_STATS": "1", "PATH": "/usr/bin"})
    for (name, x, _), y in zip(calls, ys, strict=True):
        np.testing.assert_array_equal(y, np.int64(weights[name]) @ (np.int64(x) - 100), name)
    assert counted(log)[is_sparse] > 0 and (counted(log)[0] == 0) == is_sparse
    spc("verify", folder, source)


@pytest.mark.parametrize("target", VLENS)
def test_levels_of_nine_bits_are_summed_from_parts(tmp_path, target):
    source = save(tmp_path, quantised([DEQUANTISE_X, DEQUANTISE_W, *FLOAT_PRODUCT]))
    spc("compile", f"--target={target}", source, "-o", tmp_path / "out")
    (y,), _ = Kernels([tmp_path / "out"], tmp_path).multiply([("fc", X.T, 0)], VLENS[target], 3)
    np.testing.assert_array_equal(y.T, (np.int64(X) - 3) @ (np.int64(TENSORS["w"]) - TENSORS["zw"]))
    spc("verify", tmp_path / "out", source)


@pytest.mark.parametrize("layout", ["kn", "nk"])
@pytest.mark.parametrize("target", VLENS)
def test_convolutions_and_reordered_columns_verify(tmp_path, target, layout):
    np.save(tmp_path / "w.npy", Network().normal(20, 52))
    for source in (save(tmp_path, networks.cnn()[0]), tmp_path / "w.npy"):
        saved = tmp_path / f"saved{'.onnx' if source.suffix == '.onnx' else '.spc'}"
        options = [f"--target={target}", f"--layout={layout}", "--nm=2:4", "--permute", "--save-weights", saved]
        spc("compile", *options, source, "-o", tmp_path / source.stem)
        spc("verify", tmp_path / source.stem, saved)


def test_two_of_four_takes_under_two_thirds_of_the_bytes(tmp_path):
    np.save(tmp_path / "w.npy", Network().normal(384, 384))
    (layer,) = report("compile", "--target=ime2", "--nm=2:4", tmp_path / "w.npy", "-o", tmp_path / "out")["layers"]
    assert layer["bytes_after"] <= 0.66 * 384 * 384


def vendor_examples():
    """The operands of the worked examples in SpacemiT's description of IME, their first row of sums, and the total."""
    dense_w = np.add.outer(np.arange(4), np.arange(8))
    dense_w[3, 0] = 11
    yield "ime", dense_w, np.add.outer([0, 1, 2, 4], np.arange(8)), [140, 168, 196, 224], 4088
    x = np.add.outer(np.arange(8), np.arange(32))
    x[3:, 16:] -= 1
    kept = np.add.outer(np.arange(8), np.arange(16))
    kept[7, 3] = 0
    sparse_w = np.zeros((8, 32), int)
    for row, nibble in enumerate([0x9, 0xA, 0xC, 0x5, 0x6, 0x3, 0x9, 0xA]):
        sparse_w[row, [column for column in range(32) if nibble >> column % 4 & 1]] = kept[row]
    yield "ime2", sparse_w, x, [2544, 2856, 3184, 3200, 3528, 3576, 4032, 4322], 252280


@pytest.mark.parametrize(("target", "weights", "x", "first_row", "total"), list(vendor_examples()))
def test_the_vendors_worked_example(tmp_path, target, weights, x, first_row, total):
    np.save(tmp_path / "w.npy", np.int8(weights))
    np.save(tmp_path / "x.npy", np.int8(x.T))
    spc("compile", f"--target={target}", "--layout=kn", tmp_path / "w.npy", "-o", folder := tmp_path / "out")
    assert manifest(folder)["layers"][0]["encoding"]["sparse"] == (target == "ime2")
    (emulated,), _ = Kernels([folder], tmp_path).multiply([("w", x.T, 0)], VLENS[target])
    spc("run", folder, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    for y in (emulated, np.load(tmp_path / "y.npy")):
        assert (y[:, 0].tolist(), y.sum()) == (first_row, total)


def test_llvm_reads_the_dense_words_as_vmadot(tmp_path):
    np.save(tmp_path / "w.npy", levels(8, 8, False))
    spc("compile", "--target=ime", tmp_path / "w.npy", "-o", tmp_path)
    run(GCC, "-march=rv64gcv", f"-I{tmp_path}", "-c", tmp_path / "w.S", "-o", tmp_path / "w.o")
    disassembler = ASSEMBLERS["llvm"][0].replace("clang", "llvm-objdump")
    listing = run(disassembler, "-d", "--mattr=+xsmtvdot", tmp_path / "w.o").stdout.decode()
    assert re.search(r"smt\.vmadot\s+v16, v8, v4", listing) and "unknown" not in listing


@pytest.mark.parametrize("target", VLENS)
def test_the_self_test_tells_what_holds(tmp_path, target):
    np.save(tmp_path / "w.npy", levels(8, 8, True))
    spc("compile", f"--target={target}", tmp_path / "w.npy", "-o", tmp_path)
    program, emulator = tmp_path / "selftest", tmp_path / "ime_emulate.c"
    build = [GCC, "-O2", "-Wall", "-Wextra", "-Werror", "-static", "-march=rv64gcv", tmp_path / "ime_selftest.c"]
    run(*build, emulator, "-o", program)
    assert run(*qemu(VLENS[target]), program).stdout.count(b"holds") == {"ime": 3, "ime2": 9}[target]
    assert b"VLEN 128" in run(*qemu(128), program, status=3).stdout
    if target == "ime2":
        # A core that has the two halves of a mask's byte the other way round.
        emulator.write_text(emulator.read_text().replace(">> group % 2 * 4", ">> (group + 1) % 2 * 4"))
        run(*build, emulator, "-o", program)
        failures = re.findall(rb"FAILS  (.*)", run(*qemu(1024), program, status=1).stdout)
        assert failures == [b"an even group has the low half of its mask byte"]


@pytest.mark.parametrize(
    ("network", "form"), [(networks.cnn, "QDQ"), (networks.cnn, "QOperator"), (networks.encoder, "dynamic")]
)
def test_a_quantised_network(tmp_path, network, form):
    proto, feeds = network()
    samples = [
        feeds | {name: Network(seed).normal(*feeds[name].shape) for name in feeds.keys() & {"image"}}
        for seed in range(3)
    ]
    source, saved = tmp_path / "quantised.onnx", tmp_path / "saved.onnx"
    quantise(save(tmp_path, proto), source, form, samples)
    for name, program in programs(source, tmp_path, INTEGER_MACHINES, "--nm=2:4", "--save-weights", saved).items():
        assert_close_in_levels(program, saved, samples, most=0.05, place=name)
        assert ".insn" in (tmp_path / name / "model.S").read_text()
        spc("verify", tmp_path / name, saved)


def test_code_stops_on_a_core_of_another_vlen(tmp_path):
    proto, feeds = networks.perceptron()
    done = report(
        "compile", "--whole-model", "--target=ime2", save(tmp_path, proto), "-o", folder := tmp_path / "model"
    )
    assert "no step uses the matrix unit" in done["warnings"][0]
    *_, main = INTEGER_MACHINES["ime2"].link(folder, tmp_path / "main", "$(SPC_MAIN)")
    assert b"VLEN" in run(*qemu(256), main, input=feeds["x"].tobytes(), status=3).stderr
    assert "runs only at 1024" in refusal("verify", folder, "--vlen=256")

    np.save(tmp_path / "w.npy", levels(8, 8, False))
    spc("compile", "--target=ime", tmp_path / "w.npy", "-o", tmp_path / "layer")
    with pytest.raises(AssertionError, match=r"status 3: error: this code is for --target ime, .* VLEN 256"):
        Kernels([tmp_path / "layer"], tmp_path).multiply([("w", np.zeros((8, 1)), 0)], 1024)
