"""The `onnx` package's own tests of each operator, as cases with their weights and shapes frozen."""

import functools
import warnings

import numpy as np
import onnx
from models import Case
from onnx import numpy_helper
from onnx.backend.test.case import node as onnx_tests

# The operators that a compiled model may use.
COMPILED = """
Abs Add And Cast CastLike Ceil Celu Clip Cos Div Elu Equal Erf Exp Floor Gelu Greater GreaterOrEqual HardSigmoid
HardSwish LeakyRelu Less LessOrEqual Log Max Mean Min Mish Mod Mul Neg Not Or Pow PRelu Reciprocal Relu Round Selu
Sigmoid Sign Sin Softplus Softsign Sqrt Sub Sum Swish Tanh Where Xor
ArgMax ArgMin CumSum LogSoftmax Softmax ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin
ReduceProd ReduceSum ReduceSumSquare
BatchNormalization GroupNormalization InstanceNormalization LayerNormalization LpNormalization LRN RMSNormalization
Attention Conv ConvTranspose Einsum Gemm GRU LSTM MatMul RNN RotaryEmbedding
AveragePool GlobalAveragePool GlobalMaxPool MaxPool Resize
Concat Constant ConstantOfShape DepthToSpace Dropout Expand Flatten Gather GatherElements GatherND Identity Pad Range
Reshape Shape Size Slice SpaceToDepth Split Squeeze Tile Transpose Trilu Unsqueeze
ConvInteger DequantizeLinear DynamicQuantizeLinear MatMulInteger QLinearConv QLinearMatMul QuantizeLinear If
""".split()  # noqa: SIM905

# The positions of the inputs that are weights, or that decide a shape.
FROZEN = {
    operator: positions
    for operators, positions in {
        "ConstantOfShape If Range": (0, 1, 2),
        "Conv ConvInteger ConvTranspose CumSum DequantizeLinear Dropout Expand Gemm MatMulInteger": (1, 2, 3),
        "PRelu QuantizeLinear Reshape Resize Split Squeeze Tile Trilu Unsqueeze OneHot TopK Upsample": (1, 2, 3),
        "GroupNormalization InstanceNormalization LayerNormalization RMSNormalization": (1, 2),
        "BatchNormalization Slice": (1, 2, 3, 4),
        "GRU LSTM RNN": (1, 2, 3, 7),
        "Pad": (1, 3),
        "QLinearConv QLinearMatMul": range(1, 9),
        " ".join(name for name in COMPILED if name.startswith("Reduce")): (1,),
    }.items()
    for operator in operators.split()
}
# ONNX Runtime gives other outputs than this case expects, so spc refuses it.
DISPUTED = "test_averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True"
# The reference rounds after each step, where spc computes f16 in f32.
HALF_TOLERANCES = {"rtol": 1e-2, "atol": 1e-2}


def as_array(data):
    """None for a sequence, an optional, or a type that a .npz file cannot hold."""
    if isinstance(data, onnx.TensorProto):
        data = numpy_helper.to_array(data)
    is_array = isinstance(data, np.ndarray | np.generic)
    is_plain = is_array and data.dtype.kind in "biuf" and data.dtype.type.__module__ == "numpy"
    return np.asarray(data) if is_plain else None


def freeze(test):
    """None unless all inputs and outputs are arrays."""
    model = onnx.ModelProto.FromString(test.model.SerializeToString())
    graph, (inputs, outputs) = model.graph, test.data_sets[0]
    feeds = {port.name: as_array(data) for port, data in zip(graph.input, inputs, strict=True)}
    expected = {port.name: as_array(data) for port, data in zip(graph.output, outputs, strict=True)}
    arrays = [*feeds.values(), *expected.values()]
    if any(array is None for array in arrays):
        return None
    if not all(port.type.HasField("tensor_type") for port in [*graph.input, *graph.output]):
        return None
    for node in graph.node:
        for position, name in enumerate(node.input):
            if position in FROZEN.get(node.op_type, ()) and name in feeds:
                graph.initializer.append(numpy_helper.from_array(feeds.pop(name), name))
                graph.input.remove(next(port for port in graph.input if port.name == name))
    has_halves = any(array.dtype == np.float16 for array in arrays)
    return Case(test.name, model, feeds, expected, **HALF_TOLERANCES if has_halves else {})


@functools.cache
def all_cases():
    """Those of every operator, and those in which an operator is written out as simpler ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [case for case in map(freeze, onnx_tests.collect_testcases()) if case]


def operator_of(case):
    """None for a case of several nodes."""
    first, *others = case.model.graph.node
    return None if others else first.op_type


def has_compiled_types(case):
    constants = map(numpy_helper.to_array, case.model.graph.initializer)
    arrays = [*case.feeds.values(), *case.expected.values(), *constants]
    return all(array.dtype == np.float32 or array.dtype.kind in "biu" for array in arrays)


def is_random(case):
    """Its expected outputs come from NumPy's generator, which ONNX does not prescribe."""
    drops_at_random = case.name.startswith("test_training_dropout") and "zero_ratio" not in case.name
    return drops_at_random or case.name.startswith("test_bernoulli")


def compiled_cases(operators=COMPILED):
    """The one-node cases of these operators on f32, bool and integer types."""
    cases = (case for case in all_cases() if operator_of(case) in operators)
    return [case for case in cases if has_compiled_types(case) and not is_random(case) and case.name != DISPUTED]
