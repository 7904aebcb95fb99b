"""The kernels and biases of ONNX layers, against what ONNX Runtime computes for their nodes."""

import re

import numpy as np
import pytest
from harness import ASSEMBLERS, Kernels, manifest, prune_nm, random_weights, run, spc
from numpy.lib.stride_tricks import sliding_window_view
from onnx import TensorProto
from onnx_models import evaluate, integers, model, node, save

VLEN = {"rvv": 128, "mse": None}
each_target = pytest.mark.parametrize("target", VLEN)


def build(folder, proto, target, assembler="gnu"):
    """The kernels, and the pruned model."""
    options = ["--nm", "2:4", "--dtype", "f32", "--target", target, "--save-weights", folder / "pruned.onnx"]
    spc("compile", save(folder, proto), *options, "-o", folder / "out")
    return Kernels([folder / "out"], folder, assembler), folder / "pruned.onnx"


def bias(folder, name):
    path = folder / f"out/{name}.bias.bin"
    return np.fromfile(path, np.float32)[:, None] if path.exists() else 0


def outputs(folder, kernels, inputs, target):
    """W x plus the bias, for one K x n input to each layer, with the layers' rows stacked."""
    products, _ = kernels.multiply([(name, x, 0) for name, x in zip(kernels.layers, inputs, strict=True)], VLEN[target])
    return np.vstack([y + bias(folder, name) for name, y in zip(kernels.layers, products, strict=True)])


def patches(image, kernel):
    """One column for each place of the kernel in a [C, ...] image, with the channel fastest."""
    axes = len(kernel)
    windows = np.moveaxis(sliding_window_view(image, kernel, axis=tuple(range(1, 1 + axes))), 0, -1)
    return windows.reshape(np.prod(windows.shape[:axes]), -1).T


@each_target
@pytest.mark.parametrize(
    ("shape", "group", "layers"),
    [
        pytest.param((9, 8, 3, 2), 1, 1, id="plain"),
        pytest.param((10, 6, 2, 3), 1, 1, id="channels not a multiple of 4"),
        pytest.param((8, 5, 3), 1, 1, id="1-D"),
        pytest.param((24, 7, 2, 2), 3, 3, id="grouped"),
        pytest.param((6, 1, 3, 3), 6, 1, id="depthwise"),
        pytest.param((10, 1, 2, 3), 5, 1, id="depthwise with a multiplier"),
        pytest.param((8, 3, 3, 3), 1, 1, id="dense stem"),
    ],
)
def test_conv(tmp_path, target, shape, group, layers):
    x = random_weights(1, shape[1] * group, *(6, 5)[: len(shape) - 2])
    tensors = {"w": random_weights(*shape), "b": random_weights(shape[0])}
    # With a layer to prune beside it, a Conv that stays dense still makes a run in which something qualified.
    nodes = [node("Conv", "x w b", group=group), node("MatMul", "x other", "unused")]
    proto = model(nodes, tensors | {"other": random_weights(x.shape[-1], 8)}, {"x": x})
    kernels, pruned = build(tmp_path, proto, target)
    del kernels.layers["other"]
    assert len(kernels.layers) == layers
    inputs = [patches(part, shape[2:]) for part in np.split(x[0], layers)]
    expected = evaluate(pruned, x=x).reshape(shape[0], -1)
    np.testing.assert_allclose(outputs(tmp_path, kernels, inputs, target), expected, atol=2e-5)


@each_target
@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("transposed", [0, 1])
def test_gemm_folds_alpha_into_the_weights_and_beta_into_the_bias(tmp_path, target, side, transposed):
    weights, x, addend = random_weights(10, 14), random_weights(14, 5), random_weights(10)
    if side == "left":
        gemm = node("Gemm", "w x c", alpha=-0.7, beta=2.5, transA=transposed)
        tensors, turn = {"w": weights.T if transposed else weights, "c": addend[:, None]}, np.asarray
    else:
        gemm = node("Gemm", "x w c", alpha=-0.7, beta=2.5, transB=transposed)
        tensors, turn = {"w": weights if transposed else weights.T, "c": addend}, np.transpose
    kernels, pruned = build(tmp_path, model([gemm], tensors), target)
    np.testing.assert_allclose(outputs(tmp_path, kernels, [x], target), turn(evaluate(pruned, x=turn(x))), atol=2e-5)


@each_target
def test_matmul_with_the_weight_on_the_left(tmp_path, target):
    x, tensors = random_weights(14, 5), {"w": random_weights(10, 14), "b": random_weights(10, 1)}
    kernels, pruned = build(tmp_path, model([node("MatMul", "w x", "t"), node("Add", "b t")], tensors), target)
    np.testing.assert_allclose(outputs(tmp_path, kernels, [x], target), evaluate(pruned, x=x), atol=2e-5)


@each_target
def test_dynamically_quantised_matmul(tmp_path, target):
    nodes = [
        node("DynamicQuantizeLinear", "x", "xq xs xz"),
        node("MatMulInteger", "xq q xz z", "p"),
        node("Cast", "p", "f", to=TensorProto.FLOAT),
        node("Mul", "xs s", "scales"),
        node("Mul", "f scales", "t"),
        node("Add", "t b"),
    ]
    tensors = {"q": integers(np.uint8, 14, 10), "z": integers(np.uint8, 10), "s": np.abs(random_weights(10)) / 1000}
    kernels, pruned = build(tmp_path, model(nodes, tensors | {"b": random_weights(10, seed=1)}), target)
    # These activations quantise without loss.
    x = integers(np.uint8, 14, 5).astype(np.float32)
    x[0, 0] = 255
    np.testing.assert_allclose(outputs(tmp_path, kernels, [x], target), evaluate(pruned, x=x.T).T, atol=1e-4)


B = random_weights(8)
SQUARE, FILTERS = random_weights(8, 8), random_weights(8, 8, 1, 1)


@pytest.mark.parametrize(
    ("nodes", "weights", "addend", "expected"),
    [
        ([node("MatMul", "x w", "t"), node("Add", "t b")], SQUARE, B, B),
        ([node("MatMul", "x w", "t"), node("Add", "t b")], SQUARE, B[:1], np.full(8, B[0])),
        ([node("MatMul", "x w", "t"), node("Add", "t b")], SQUARE, B[:, None], None),
        ([node("MatMul", "w x", "t"), node("Add", "t b")], SQUARE, B, None),
        ([node("MatMul", "x w", "t"), node("Add", "t b", "u"), node("Mul", "t u")], SQUARE, B, None),
        ([node("Gemm", "x w b", beta=0.0)], SQUARE, B, None),
        ([node("Gemm", "x w b")], SQUARE, SQUARE, None),
        ([node("Conv", "x w", "t"), node("Add", "t b")], FILTERS, B[:, None, None], B),
        ([node("Conv", "x w", "t"), node("Add", "t b")], FILTERS, B, None),
    ],
)
def test_only_one_constant_for_each_output_is_a_bias(tmp_path, nodes, weights, addend, expected):
    source = save(tmp_path, model(nodes, {"w": weights, "b": addend}))
    spc("pack", "--nm", "2:4", "--format", "nm", source, "-o", tmp_path / "out")
    np.testing.assert_array_equal(bias(tmp_path, "w"), 0 if expected is None else expected[:, None])


def test_the_biases_of_recurrent_and_integer_layers(tmp_path):
    levels, scales, both = integers(np.int16, 8).astype(np.int32), np.abs(B), random_weights(2, 16)
    tensors = {"q": integers(np.int8, 8, 4, 1), "s": scales, "z": np.zeros(8, np.int8), "levels": levels, "b": both}
    tensors |= {"xs": np.float32(0.25), "xz": np.uint8(0), "w": random_weights(2, 8, 4), "r": random_weights(2, 8, 8)}
    nodes = [
        node("QLinearConv", "x xs xz q s z xs xz levels", "t", name="conv"),
        node("RNN", "x w r b", name="rnn", hidden_size=8, direction="bidirectional"),
    ]
    source = save(tmp_path, model(nodes, tensors))
    spc("pack", "--nm", "2:4", "--format", "nm", "--dtype", "f32", source, "-o", tmp_path / "out")
    np.testing.assert_allclose(bias(tmp_path, "conv")[:, 0], 0.25 * scales * levels, rtol=1e-6)
    found = [bias(tmp_path, f"rnn_{part}_{way}") for way in ("forward", "reverse") for part in "WR"]
    np.testing.assert_array_equal(np.reshape(found, (2, 16)), both)


HOSTILE_NAMES = [
    *(
        "/enc/layer.0/MatMul",
        "onnx::MatMul_7",
        'say "hi"',
        "it's",
        "two\nlines\r#error",
        "*/ #error /*",
        "größe",
        "权重",
    ),
    *("a/b", "a.b", "A_B", "a_b_bias", "a_b_workspace", "../up", "-rf", "$(error x)", "ends\\", "??/", "*\\\n/"),
    *("spc", "stddef", "mse", "mse_emulate", "manifest", "0", "x" * 300, "y" + "x" * 300, "nul\0", "\u202eflip"),
]


@each_target
@pytest.mark.parametrize("assembler", ASSEMBLERS)
def test_hostile_names_become_unique_files_and_symbols(tmp_path, target, assembler):
    weights = [random_weights(4, 8, seed=number) for number in range(len(HOSTILE_NAMES))]
    nodes = [node("MatMul", f"x w{number}", f"y{number}", name=name) for number, name in enumerate(HOSTILE_NAMES)]
    proto = model(nodes, {f"w{number}": array for number, array in enumerate(weights)})
    kernels, _ = build(tmp_path, proto, target, assembler)
    assert [layer["source"] for layer in manifest(tmp_path / "out")["layers"]] == HOSTILE_NAMES
    assert len({name.lower() for name in kernels.layers}) == len(HOSTILE_NAMES)
    assert all(re.fullmatch(r"[A-Za-z_]\w{0,47}", name, re.ASCII) for name in kernels.layers)
    expected = {name: prune_nm(array.T, 2, 4) for name, array in zip(kernels.layers, weights, strict=True)}
    kernels.check(expected, [3], VLEN[target])

    run("g++", "-x", "c++", "-fsyntax-only", "-trigraphs", "-Wall", "-Wextra", "-Werror", tmp_path / "out/spc.h")
    (tmp_path / "Makefile").write_text("include out/spc.mk\nall:\n\t@echo $(SPC_SOURCES)\n")
    listed = run("make", "--silent", "all", cwd=tmp_path).stdout.decode().split()
    assert {f"out/{name}.S" for name in kernels.layers} <= set(listed)
