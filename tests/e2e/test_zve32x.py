"""`--cpu zve32x`: whole models on RV32 with integer vectors alone, against LiteRT and ONNX Runtime."""

import re

import numpy as np
import pytest
import tflite_models
from harness import FIXTURES, manifest, prune_nm, refusal, run, spc
from microcontrollers import Firmware
from onnx import TensorProto
from onnx_models import model, node, save
from whole_model import compile_model, ports, runtime_outputs

CPU = "--cpu=zve32x"
VLENS = (128, 256, 1024)


def saved(tmp_path, nodes, tensors, feeds, output):
    return save(tmp_path, model(nodes, tensors, feeds, {"y": output}))


def shapes_of(feeds):
    return [f"--shape={name}={'x'.join(map(str, x.shape))}" for name, x in feeds.items()]


def compiled(source, folder, feeds):
    return compile_model(source, folder, "rvv", CPU, *shapes_of(feeds))


def assert_runs(folder, feeds, expected):
    firmware = Firmware(folder, "zve32x")
    for vlen in VLENS:
        (found,) = firmware.run([feeds], vlen)
        for name, right in expected.items():
            np.testing.assert_array_equal(found[name], right, f"{name} at VLEN {vlen}", strict=True)


def convolution(tmp_path, x, levels, zero_point=7, **attributes):
    """A ConvInteger whose weights less their zero point are `levels`, with its feeds and its right outputs."""
    least = min(levels.min(), 0)
    tensors = {"w": (levels - least).astype(np.uint8), "zw": np.uint8(-least)}

    def source(x, zero_point):
        nodes = [node("ConvInteger", "x w zx zw", **attributes)]
        return saved(tmp_path, nodes, tensors | {"zx": x.dtype.type(zero_point)}, {"x": x}, x.astype(np.int32))

    # ONNX Runtime's products are exact on every host only if both operands are unsigned.
    offset = 128 if x.dtype == np.int8 else 0
    unsigned = (x.astype(int) + offset).astype(np.uint8)
    expected = runtime_outputs(source(unsigned, zero_point + offset), {"x": unsigned})
    return source(x, zero_point), {"x": x}, expected


def random_bytes(rng, shape, dtype=np.int8):
    return rng.integers(0, 256, shape).astype(np.uint8).view(dtype)


def random_levels(rng, shape, zeros):
    """Weights as a trained layer has them, most of which are small. `zeros` is a share, or "2:4"."""
    levels = np.clip(rng.normal(0, 40, shape).round(), -127, 127).astype(int)
    return prune_nm(levels, 2, 4, axis=1) if zeros == "2:4" else levels * (rng.random(shape) >= zeros)


PADDED = {"pads": [1, 1, 1, 1]}
# The shape of x, the shape of the weights, and the attributes.
LAYERS = {
    "several lines in a strip": ((1, 12, 11, 9), (19, 12, 3, 3), PADDED),
    "several strips in a line": ((1, 4, 5, 210), (9, 4, 3, 3), PADDED),
    "strided and dilated": (
        (2, 5, 19, 23),
        (6, 5, 3, 4),
        {"strides": [2, 3], "dilations": [2, 1], "pads": [2, 0, 1, 3]},
    ),
    "read in place": ((1, 40, 15, 11), (27, 40, 1, 1), {}),
    "long rows": ((1, 700, 6, 6), (3, 700, 1, 1), {}),
    "a copy that must shrink": ((1, 160, 7, 7), (8, 160, 3, 3), PADDED),
    "one axis": ((1, 6, 100), (10, 6, 5), {"pads": [4, 0], "dilations": [2]}),
    "groups": ((1, 12, 9, 9), (60, 4, 3, 3), PADDED | {"group": 3}),
    "a stencil": ((1, 10, 9, 7), (10, 1, 3, 3), PADDED | {"group": 10}),
    "depthwise with no padding": ((1, 10, 15, 13), (20, 1, 3, 3), {"group": 10, "strides": [2, 2]}),
    "one position": ((1, 611, 1, 1), (75, 611, 1, 1), {}),
    "several chunks of panels": ((1, 24, 1, 1), (300, 24, 1, 1), {}),
    "a short x": ((1, 7, 1, 1), (5, 7, 1, 1), {}),
    "few positions": ((1, 20, 3, 3), (64, 20, 3, 3), PADDED),
}


@pytest.mark.parametrize("zeros", [0, "2:4", 0.8, 0.99])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_is_exact_for_any_mask(tmp_path, layer, zeros):
    x_shape, weight_shape, attributes = LAYERS[layer]
    rng = np.random.default_rng(0)
    x = random_bytes(rng, x_shape, np.uint8 if zeros == 0.8 else np.int8)
    source, feeds, expected = convolution(tmp_path, x, random_levels(rng, weight_shape, zeros), **attributes)
    folder = compiled(source, tmp_path / "out", feeds)
    assert_runs(folder, feeds, expected)
    spc("verify", folder, source)


@pytest.mark.parametrize("level", [-255, -128, -64, 127, 255])
@pytest.mark.parametrize("layer", ["read in place", "one position"])
def test_the_largest_products_do_not_overflow_sixteen_bits(tmp_path, layer, level):
    x_shape, weight_shape, _ = LAYERS[layer]
    source, feeds, expected = convolution(tmp_path, np.full(x_shape, -128, np.int8), np.full(weight_shape, level))
    assert_runs(compiled(source, tmp_path / "out", feeds), feeds, expected)


@pytest.mark.parametrize(
    ("x_shape", "weight_shape", "attributes", "masks"),
    [
        ((1, 32, 16, 16), (32, 32, 3, 3), PADDED, [0, 0.5, 0.75, 0.9]),
        ((1, 256, 1, 1), (128, 256, 1, 1), {}, [0, 0.6, 0.8, 0.95]),
    ],
)
def test_zeros_save_instructions_and_flash(tmp_path, x_shape, weight_shape, attributes, masks):
    figures = []
    for zeros in masks:
        rng = np.random.default_rng(0)
        levels = random_levels(rng, weight_shape, zeros)
        source, feeds, _ = convolution(tmp_path, random_bytes(rng, x_shape), levels, **attributes)
        measured = Firmware(compiled(source, tmp_path / f"out{len(figures)}", feeds), "zve32x").measure([feeds])
        figures.append((measured.instructions, measured.flash))
    assert (np.diff(figures, axis=0) < 0).all(), figures


def test_too_few_zeros_to_skip_add_no_flash(tmp_path):
    sizes = []
    for zeros in (0, 0.25, 0.3, 0.35):
        rng = np.random.default_rng(0)
        levels = random_levels(rng, (32, 32, 3, 3), zeros)
        x = random_bytes(rng, (1, 32, 16, 16))
        source, feeds, _ = convolution(tmp_path, x, levels, pads=[0, 0, 1, 1], strides=[2, 2])
        sizes.append((compiled(source, tmp_path / f"out{zeros}", feeds) / "model.constants.bin").stat().st_size)
    assert max(sizes) == sizes[0], sizes


@pytest.mark.parametrize("network", tflite_models.NETWORKS)
def test_a_pruned_tflite_model_gives_the_bits_of_litert(tmp_path, network):
    source, pruned = tflite_models.write(network, tmp_path), tmp_path / "pruned.tflite"
    folder = compile_model(source, tmp_path / "out", "rvv", CPU, "--nm=2:4", "--save-weights", pruned)
    feeds = tflite_models.random_inputs(source)
    assert_runs(folder, feeds, tflite_models.reference(pruned, feeds))
    spc("verify", folder, pruned)


def test_a_float_model_that_is_quantised_as_the_refusal_advises_runs(tmp_path):
    quantised, calibration = tmp_path / "quantised.onnx", ["--calibration", FIXTURES / "input.npy"]
    options = [CPU, "--quantize=i8", "--integer-io", *calibration, "--save-weights", quantised]
    folder = compile_model(FIXTURES / "model.onnx", tmp_path / "out", "rvv", *options)
    spc("verify", folder, quantised)
    ((name, (dtype, shape)),) = ports(folder, "inputs").items()
    x = random_bytes(np.random.default_rng(0), shape, dtype)
    np.save(tmp_path / "x.npy", x)
    spc("run", folder, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    (output,) = ports(folder, "outputs")
    assert_runs(folder, {name: x}, {output: np.load(tmp_path / "y.npy")})


@pytest.mark.parametrize("option", ["--cores=3", "--max-ram=12000"])
def test_layers_can_be_cut_for_cores_and_for_memory(tmp_path, option):
    def network(net):
        wide = net.conv(net.input(1, 30, 22, 3), 24, activation="relu")
        return net.conv(net.depthwise(net.conv(wide, 20), stride=2), 36, 1)

    source = tflite_models.write(network, tmp_path)
    folder = compile_model(source, tmp_path / "out", "rvv", CPU, option)
    feeds = tflite_models.random_inputs(source)
    assert_runs(folder, feeds, tflite_models.reference(source, feeds))
    spc("verify", folder, source)


EDGES = np.int64([0, 1, -1, 2**31 - 1, 2**31, -(2**31), 2**32 - 1, 2**32, -(2**32), 2**62 + 12345, -(2**61) - 2**31])
PAIRS = {"a": np.repeat(EDGES, len(EDGES)), "b": np.tile(EDGES, len(EDGES))}
BYTES = random_bytes(np.random.default_rng(0), (5, 70))
INDICES = {"a": np.int64([[0, -1, 4], [-5, 2, 2]])}
LONGS = {
    op: ([node(op, "a b")], PAIRS, np.zeros(1, bool if op in ("Less", "LessOrEqual", "Equal") else np.int64))
    for op in ("Add", "Sub", "Mul", "Min", "Max", "Less", "LessOrEqual", "Equal")
} | {
    "a long constant": ([node("Add", "a large")], {"a": EDGES}, EDGES),
    "narrowing": ([node("Cast", "a", to=TensorProto.UINT32)], {"a": EDGES}, np.zeros(1, np.uint32)),
    "widening": ([node("Cast", "a", to=TensorProto.INT64)], {"a": EDGES.astype(np.uint32)}, EDGES),
    "ArgMax": ([node("ArgMax", "a", axis=1, keepdims=0)], {"a": BYTES}, EDGES),
    "Gather of rows": ([node("Gather", "bytes a")], INDICES, BYTES[None]),
    "Gather of longs": ([node("Gather", "edges a")], INDICES, INDICES["a"]),
}


@pytest.mark.parametrize("case", LONGS)
def test_numbers_of_64_bits_are_computed_in_halves(tmp_path, case):
    nodes, feeds, output = LONGS[case]
    tensors = {"large": np.int64(-(2**50) + 2**31 + 5), "bytes": BYTES, "edges": EDGES}
    source = saved(tmp_path, nodes, {name: tensors[name] for name in nodes[0].input if name in tensors}, feeds, output)
    folder = compiled(source, tmp_path / "out", feeds)
    if case in ("Min", "Max"):
        # Some builds of ONNX Runtime compare only a part of these numbers.
        expected = {"y": {"Min": np.minimum, "Max": np.maximum}[case](*feeds.values())}
    else:
        expected = runtime_outputs(source, feeds)
    assert_runs(folder, feeds, expected)
    spc("verify", folder, source)


def test_an_index_whose_low_half_is_in_range_still_fails(tmp_path):
    feeds = {"a": np.int64([1, 2**32 + 1])}
    folder = compiled(saved(tmp_path, [node("Gather", "w a")], {"w": BYTES}, feeds, BYTES), tmp_path / "out", feeds)
    with pytest.raises(AssertionError, match="exits with 1:"):
        Firmware(folder, "zve32x").run([feeds])


FLOATS = {"x": np.zeros((1, 4, 6, 6), np.float32)}
REFUSED = {
    "a layer": (node("Conv", "x w", name="it"), {"w": np.ones((4, 4, 3, 3), np.float32)}, FLOATS),
    "a stencil": (node("Conv", "x w", name="it", group=4, **PADDED), {"w": np.ones((4, 1, 3, 3), np.float32)}, FLOATS),
    "a map": (node("Exp", "x", name="it"), {}, FLOATS),
    "a long division": (node("Div", "a b", name="it"), {}, PAIRS),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_the_core_cannot_compute_is_refused_by_its_operator(tmp_path, case):
    operator, tensors, feeds = REFUSED[case]
    source = saved(tmp_path, [operator], tensors, feeds, next(iter(feeds.values())))
    message = refusal(
        "compile", "--whole-model", "--target=rvv", CPU, *shapes_of(feeds), source, "-o", tmp_path / "out"
    )
    advice = "--quantize i8.*--integer-io" if feeds is FLOATS else "64 bits"
    assert re.search(f"{operator.op_type} `it`.*{advice}", message), message
    assert not (tmp_path / "out").exists()


def test_prune_takes_this_core(tmp_path):
    spc("prune", "--target=rvv", CPU, "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path / "for_core.onnx")
    spc("prune", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path / "for_any.onnx")
    assert (tmp_path / "for_core.onnx").read_bytes() == (tmp_path / "for_any.onnx").read_bytes()


@pytest.mark.parametrize("target", ["rvv", "rvv-indexmac"])
def test_only_whole_models_compile_for_this_core(tmp_path, target):
    message = refusal("compile", f"--target={target}", CPU, "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path / "out")
    assert "--cpu zve32x applies only to `compile --whole-model --target rvv`" in message


@pytest.fixture
def small_folder(tmp_path):
    source, feeds, _ = convolution(tmp_path, BYTES.reshape(1, 5, 7, 10), np.ones((2, 5, 1, 1), int))
    np.save(tmp_path / "x.npy", feeds["x"])
    return compiled(source, tmp_path / "out", feeds)


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ("fmv.w.x ft0, zero", "lacks this `fmv.w.x`"),
        ("vfadd.vv v0, v0, v0", "lacks this `vfadd.vv`"),
        ("ld t0, 0(sp)", "lacks this `ld`"),
        ("slli t0, t0, 32", "lacks this `slli`"),
        ("li t0, 4294967296", "lacks this `li`"),
        ("vsetivli zero, 1, e64, m1, ta, ma", "no elements of 64 bits"),
        ("vsetivli zero, 1, e32, mf2, ta, ma", "too wide for this fraction"),
        ("vsetivli zero, 1, e32, m1, ta, ma; vluxei64.v v0, (sp), v2", "cannot hold elements of 64 bits"),
        ("vsetivli zero, 1, e32, m1, ta, ma; vwmul.vx v0, v2, t0", "cannot hold elements of 64 bits"),
    ],
)
def test_the_simulator_rejects_what_the_profile_lacks(small_folder, tmp_path, lines, complaint):
    assembly = small_folder / "model.S"
    assembly.write_text(assembly.read_text().replace(".Lsteps:\n", ".Lsteps:\n" + lines.replace(";", "\n") + "\n"))
    assert complaint in refusal("run", small_folder, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.npy")


def test_the_build_files_name_the_profile_and_its_abi(small_folder, tmp_path):
    rule = f"include {small_folder}/spc.mk\nall:\n\t@echo $(SPC_CFLAGS)\n"
    assert run("make", "--file=-", "all", input=rule.encode()).stdout.split()[-2:] == [
        b"-march=rv32imc_zve32x",
        b"-mabi=ilp32",
    ]
    project = f"cmake_minimum_required(VERSION 3.16)\nproject(app C)\ninclude({small_folder}/spc.cmake)\n"
    (tmp_path / "CMakeLists.txt").write_text(project)
    bare = ["SYSTEM_NAME=Generic", "C_COMPILER=riscv64-unknown-elf-gcc", "TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY"]
    run("cmake", "-S", tmp_path, "-B", tmp_path / "objects", *(f"-DCMAKE_{setting}" for setting in bare))
    run("cmake", "--build", tmp_path / "objects")
    header = run("riscv64-unknown-elf-readelf", "-h", tmp_path / "objects/libspc.a").stdout.decode()
    assert "ELF32" in header and "soft-float ABI" in header
    assert manifest(small_folder)["options"]["cpu"] == "zve32x"
