"""Quantised ONNX layers compile as they are, where the graph proves how x is quantised."""

import numpy as np
import pytest
from harness import Kernels, manifest, report, spc
from onnx import TensorProto, helper
from onnx.reference import ReferenceEvaluator
from onnx_models import model, node, save

RNG = np.random.default_rng(0)
K, M = 16, 8
X = RNG.integers(-128, 128, (3, K)).astype(np.int8)
PER_INPUT = RNG.uniform(0.1, 1, K).astype(np.float32)
TENSORS = {
    "sx": np.float32(0.5),
    "zx": np.int8(3),
    "w": RNG.integers(0, 256, (K, M)).astype(np.uint8),
    "sw": RNG.uniform(0.1, 1, M).astype(np.float32),
    "zw": RNG.integers(0, 256, M).astype(np.uint8),
    "b": RNG.normal(0, 1000, M).astype(np.float32),
}
DEQUANTISE_X = node("DequantizeLinear", "x sx zx", "a")
DEQUANTISE_W = node("DequantizeLinear", "w sw zw", "W", axis=1)
ADD_BIAS = node("Add", "p b")
FLOAT_PRODUCT = [node("MatMul", "a W", "p", name="fc"), ADD_BIAS]
INTEGER_PRODUCT = [node("MatMulInteger", "x w zx zw", "i", name="fc"), node("Cast", "i", "c", to=TensorProto.FLOAT)]


def quantised(nodes, x=X, **changes):
    return model(nodes, TENSORS | changes, {"x": x}, {"y": np.zeros((1, 1), np.float32)})


EXACT = {
    "qdq": (quantised([DEQUANTISE_X, DEQUANTISE_W, *FLOAT_PRODUCT]), X, 3, 0.5),
    "unsigned x": (
        quantised([DEQUANTISE_X, DEQUANTISE_W, *FLOAT_PRODUCT], X.view(np.uint8), zx=np.uint8(200)),
        X.view(np.uint8),
        200,
        0.5,
    ),
    "no zero point": (
        quantised([node("Clip", "x", "r"), node("DequantizeLinear", "r sx", "a"), DEQUANTISE_W, *FLOAT_PRODUCT]),
        X,
        0,
        0.5,
    ),
    "one constant scale": (quantised([*INTEGER_PRODUCT, node("Mul", "c sw", "p"), ADD_BIAS]), X, 3, 1),
    "one scale after another": (
        quantised([*INTEGER_PRODUCT, node("Mul", "sx c", "m"), node("Mul", "m sw", "p"), ADD_BIAS]),
        X,
        3,
        1,
    ),
    "an integer bias": (
        quantised(
            [INTEGER_PRODUCT[0], node("Add", "i b", "j"), node("Cast", "j", "c", to=1), node("Mul", "c sw")],
            b=RNG.integers(-9999, 9999, M).astype(np.int32),
        ),
        X,
        3,
        1,
    ),
    "dequantised sums": (quantised([INTEGER_PRODUCT[0], node("DequantizeLinear", "i sw", "p"), ADD_BIAS]), X, 3, 1),
    "two constant scales": (
        quantised([*INTEGER_PRODUCT, node("Mul", "sx sw", "s"), node("Mul", "c s", "p"), ADD_BIAS]),
        X,
        3,
        1,
    ),
}


@pytest.mark.parametrize("route", ["direct", "spc", "folder"])
@pytest.mark.parametrize("case", EXACT)
def test_scale_zero_points_and_bias_give_the_models_output(tmp_path, case, route):
    proto, x, zero_point, x_scale = EXACT[case]
    source, folder = save(tmp_path, proto), tmp_path / "out"
    if route != "direct":
        command = ["convert"] if route == "spc" else ["compile", "--target=rvv"]
        spc(*command, source, "-o", source := tmp_path / f"between.{route}")
    spc("compile", "--target=rvv", source, "-o", folder)
    assert manifest(folder)["layers"][0]["encoding"]["x_dtype"] == x.dtype.kind + "8"
    (y,), _ = Kernels([folder], tmp_path).multiply([("fc", x.T, 0)], 128, zero_point)
    scale, bias = (np.fromfile(folder / f"fc.{array}.bin", np.float32) for array in ("scale", "bias"))
    (expected,) = ReferenceEvaluator(proto).run(None, {"x": x})
    np.testing.assert_allclose(y.T * scale * x_scale + bias, expected, atol=1e-5 * abs(expected).max())


FLOAT8_X = [node("QuantizeLinear", "x sx zx", "q"), node("DequantizeLinear", "q sx zx", "a")]
NOT_EXACT = {
    "a scale for each input of x": quantised(
        [node("DequantizeLinear", "x sx", "a", axis=1), DEQUANTISE_W, *FLOAT_PRODUCT], sx=PER_INPUT
    ),
    "x of an unknown sign": quantised(
        [node("Abs", "x", "r"), node("DequantizeLinear", "r sx", "a"), DEQUANTISE_W, *FLOAT_PRODUCT]
    ),
    "x of 8-bit floats": quantised(
        [*FLOAT8_X, DEQUANTISE_W, *FLOAT_PRODUCT],
        X.astype(np.float32),
        zx=helper.make_tensor("zx", TensorProto.FLOAT8E4M3FN, [], [0.0]),
    ),
    "a scale for each input of w": quantised(
        [DEQUANTISE_X, node("DequantizeLinear", "w sw", "W", axis=0), *FLOAT_PRODUCT], sw=PER_INPUT
    ),
}


@pytest.mark.parametrize("case", NOT_EXACT)
def test_a_layer_that_an_integer_kernel_would_change_gets_f32(tmp_path, case):
    done = report("compile", "--target=rvv", save(tmp_path, NOT_EXACT[case]), "-o", tmp_path / "out")
    assert manifest(tmp_path / "out")["layers"][0]["dtype"] == "f32"
    assert any("not 8 b" in warning for warning in done["warnings"]) == case.endswith("of w")
