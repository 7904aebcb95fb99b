"""Builds seeded .tflite models, in floats or in int8, and runs them with LiteRT's reference kernels.

    path = tflite_models.write("residual", tmp_path)        # a name in NETWORKS or CASES
    inputs = tflite_models.random_inputs(path)
    outputs = tflite_models.reference(path, inputs)

Each operator runs in floats on a few samples as it is added. That gives its shape, and the range that its scale covers.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType

SAMPLES = 8
TYPES = {"f4": 0, "f2": 1, "i4": 2, "u1": 3, "i8": 4, "b1": 6, "i2": 7, "i1": 9}
ACTIVATIONS = {None: 0, "relu": 1, "relu1": 2, "relu6": 3}
PADDINGS = {"same": 0, "valid": 1}
# The tables of options that are not named after their operators.
OPTIONS = {
    "CONV_2D": "Conv2D",
    "DEPTHWISE_CONV_2D": "DepthwiseConv2D",
    "BATCH_MATMUL": "BatchMatMul",
    **dict.fromkeys(["AVERAGE_POOL_2D", "MAX_POOL_2D"], "Pool2D"),
    **dict.fromkeys(["MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN", "REDUCE_PROD"], "Reducer"),
}
# The scales and zero points that LiteRT demands of some results.
FIXED_LEVELS = {"SOFTMAX": (1 / 256, -128), "LOGISTIC": (1 / 256, -128), "TANH": (1 / 128, 0)}
# The operators whose results have their operands' scale.
KEEP_LEVELS = {
    *("AVERAGE_POOL_2D", "MAX_POOL_2D", "REDUCE_MAX", "REDUCE_MIN", "MAXIMUM", "MINIMUM", "RESHAPE", "SQUEEZE"),
    *("EXPAND_DIMS", "TRANSPOSE", "PAD", "PADV2", "MIRROR_PAD", "CONCATENATION", "SPLIT", "SPLIT_V", "SLICE"),
    *("STRIDED_SLICE", "PACK", "UNPACK", "GATHER", "RESIZE_NEAREST_NEIGHBOR", "RESIZE_BILINEAR", "TILE"),
    *("SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND", "DEPTH_TO_SPACE", "SPACE_TO_DEPTH"),
}


@dataclass(eq=False)
class Tensor:
    """`samples` are its values in the float model, and `data` is what the file holds for a constant."""

    samples: list
    dtype: np.dtype
    scale: object = None
    zero: int = 0
    axis: int = 0
    data: np.ndarray | None = None
    name: str = ""
    has_free_batch: bool = False

    @property
    def shape(self):
        return self.samples[0].shape


@dataclass
class Operator:
    kind: str
    inputs: list
    outputs: list
    options: dict = field(default_factory=dict)


def levels_for(samples):
    """The scale and the zero point with which int8 covers the samples and zero."""
    low, high = min(0, *map(np.min, samples)), max(1e-6, *map(np.max, samples))
    scale = float(high - low) / 255
    return scale, round(-128 - float(low) / scale)


def pair(value):
    return (value, value) if isinstance(value, int) else value


class Builder:
    """Makes a model as the converter would, with int8 inputs and outputs unless `int8` is false."""

    def __init__(self, int8=True, seed=0):
        self.int8, self.random = int8, np.random.default_rng(seed)
        self.inputs, self.operators = [], []

    def normal(self, *shape, deviation=1.0):
        return np.asarray(self.random.standard_normal(shape) * deviation, np.float32)

    def real(self, samples, levels=None):
        """A tensor of real numbers. `levels` is its scale and zero point, if they are not to fit the samples."""
        if not self.int8:
            return Tensor(samples, np.dtype("f4"))
        return Tensor(samples, np.dtype("i1"), *(levels or levels_for(samples)))

    def input(self, *shape, low=-2.0, high=3.0, levels=None):
        samples = [self.random.uniform(low, high, shape).astype("f4") for _ in range(SAMPLES)]
        self.inputs.append(self.real(samples, levels or levels_for([low, high])))
        self.inputs[-1].name = f"input{len(self.inputs) - 1}"
        return self.inputs[-1]

    def constant(self, array, levels=None):
        """Real numbers are quantised in an int8 model. Lists of integers become int32."""
        array = np.asarray(array)
        if array.dtype.kind != "f":
            return Tensor([array.astype("i4")] * SAMPLES, np.dtype("i4"), data=array.astype("i4"))
        tensor = self.real([array.astype("f4")] * SAMPLES, levels)
        rounded = np.clip(np.round(array / tensor.scale) + tensor.zero, -128, 127) if self.int8 else array
        tensor.data = np.asarray(rounded, tensor.dtype)
        return tensor

    def symmetric(self, array, scale, dtype, axis=0):
        """Weights or a bias, with one scale or with one for each index along `axis`."""
        if not self.int8:
            return self.constant(array)
        divisor = np.reshape(scale, [-1] + [1] * (array.ndim - 1 - axis))
        data = np.round(array / divisor).astype(dtype)
        return Tensor([array] * SAMPLES, data.dtype, scale, 0, axis, data)

    def parameters(self, x, shape, axis=0, per_channel=True, bias=True):
        """A layer's weights and bias. Its output channels lie along `axis`, and differ in size as trained ones do."""
        others = tuple(other for other in range(len(shape)) if other != axis)
        gains = np.expand_dims(self.random.uniform(0.5, 1.5, shape[axis]), others).astype("f4")
        weights = gains * self.normal(*shape, deviation=math.sqrt(2 * shape[axis] / math.prod(shape)))
        scale = abs(weights).max(others if per_channel else None) / 127
        biases = self.symmetric(self.normal(shape[axis], deviation=0.3), scale * np.float32(x.scale or 1), "i4")
        return self.symmetric(weights, scale, "i1", axis), biases if bias else None

    def add(self, kind, *inputs, results=None, dtype=None, levels=None, **options):
        """Adds a builtin operator, with options as the schema names them. An array among its inputs is a constant.

        Returns its result, or a list if `results` says how many it has. `dtype` is that of results that are not real.
        """
        inputs = [x if x is None or isinstance(x, Tensor) else self.constant(x) for x in inputs]
        if "activation" in options:
            options["fusedActivationFunction"] = ACTIVATIONS[options.pop("activation")]
        operator = Operator(kind, inputs, [], options)
        first = next((x for x in inputs if x and x.scale is not None), None)
        kept = (first.scale, first.zero) if first and kind in KEEP_LEVELS else None
        for samples in run_in_floats(operator, results or 1, np.dtype(dtype or "f4")):
            real = self.real(samples, levels or FIXED_LEVELS.get(kind) or kept)
            operator.outputs.append(Tensor(samples, np.dtype(dtype)) if dtype else real)
        self.operators.append(operator)
        return operator.outputs if results else operator.outputs[0]

    def convert(self, x, dtype, levels=()):
        """QUANTIZE to a scale and a zero point, or DEQUANTIZE if there are none."""
        result = Tensor(x.samples, np.dtype(dtype), *levels)
        self.operators.append(Operator("QUANTIZE" if levels else "DEQUANTIZE", [x], [result]))
        return result

    def conv(self, x, channels, size=3, groups=1, per_channel=True, **options):
        operands = self.parameters(x, (channels, *pair(size), x.shape[-1] // groups), per_channel=per_channel)
        return self.add("CONV_2D", x, *operands, **window(**options))

    def depthwise(self, x, size=3, multiplier=1, per_channel=True, **options):
        operands = self.parameters(x, (1, *pair(size), x.shape[-1] * multiplier), 3, per_channel)
        return self.add("DEPTHWISE_CONV_2D", x, *operands, depthMultiplier=multiplier, **window(**options))

    def dense(self, x, channels, per_channel=False, bias=True, **options):
        operands = self.parameters(x, (channels, x.shape[-1]), per_channel=per_channel, bias=bias)
        return self.add("FULLY_CONNECTED", x, *operands, **options)

    def pool(self, kind, x, size=2, **options):
        height, width = pair(size)
        options = window(**{"stride": size, "padding": "valid"} | options)
        return self.add(f"{kind}_POOL_2D", x, filterHeight=height, filterWidth=width, **options)

    def flatten(self, x):
        return self.add("RESHAPE", x, [-1, math.prod(x.shape[1:])])

    def softmax(self, x, beta=1.0):
        return self.add("SOFTMAX", x, beta=beta)

    def finish(self, *outputs):
        """The bytes of the file."""
        for index, output in enumerate(outputs):
            output.name = f"output{index}"
        return pack(describe(self.operators, self.inputs, outputs))


def window(stride=1, padding="same", dilation=None, **options):
    options |= dict(zip(["strideH", "strideW"], pair(stride), strict=True), padding=PADDINGS[padding])
    if dilation:
        options |= zip(["dilationHFactor", "dilationWFactor"], pair(dilation), strict=True)
    return options


def run_in_floats(operator, results, dtype):
    """The samples of each of an operator's results."""

    def unrounded(x):
        return Tensor(x.samples, x.samples[0].dtype, data=None if x.data is None else x.samples[0])

    operands = [x and unrounded(x) for x in operator.inputs]
    inputs = [x for x in operands if x and x.data is None]
    # LiteRT works out a shape that has a free length.
    outputs = [Tensor([np.zeros(1)], dtype, has_free_batch=True) for _ in range(results)]
    model = describe([Operator(operator.kind, operands, outputs, operator.options)], inputs, outputs)
    interpreter = load(pack(model))
    runs = [invoke(interpreter, [x.samples[sample] for x in inputs]) for sample in range(SAMPLES)]
    return [list(samples) for samples in zip(*runs, strict=True)]


def describe(operators, inputs, outputs):
    """The model as the schema's objects."""
    used = [x for operator in operators for x in operator.inputs + operator.outputs if x]
    tensors = list(dict.fromkeys([*inputs, *used]))
    kinds = list(dict.fromkeys(operator.kind for operator in operators))

    def numbers(listed):
        return [tensors.index(x) if x else -1 for x in listed]

    graph = schema.SubGraphT(tensors=[], operators=[], inputs=numbers(inputs), outputs=numbers(outputs))
    model = schema.ModelT(version=3, subgraphs=[graph], buffers=[schema.BufferT()], operatorCodes=[])
    for index, x in enumerate(tensors):
        tensor = schema.TensorT(shape=list(x.shape), type=TYPES[x.dtype.str[1:]], name=x.name or f"tensor{index}")
        if x.has_free_batch:
            tensor.shapeSignature = [-1, *x.shape[1:]]
        if x.scale is not None:
            scales = np.float32(x.scale).reshape(-1)
            levels = {"scale": scales, "zeroPoint": [x.zero] * len(scales), "quantizedDimension": x.axis}
            tensor.quantization = schema.QuantizationParametersT(**levels)
        if x.data is not None:
            tensor.buffer = len(model.buffers)
            model.buffers.append(schema.BufferT(data=np.frombuffer(x.data.tobytes(), np.uint8)))
        graph.tensors.append(tensor)
    for kind in kinds:
        code = getattr(schema.BuiltinOperator, kind)
        model.operatorCodes.append(schema.OperatorCodeT(deprecatedBuiltinCode=min(code, 127), builtinCode=code))
    for operator in operators:
        wires = {"inputs": numbers(operator.inputs), "outputs": numbers(operator.outputs)}
        graph.operators.append(schema.OperatorT(opcodeIndex=kinds.index(operator.kind), **wires))
        if operator.options:
            table = OPTIONS.get(operator.kind, operator.kind.title().replace("_", "")) + "Options"
            graph.operators[-1].builtinOptionsType = getattr(schema.BuiltinOptions, table)
            graph.operators[-1].builtinOptions = getattr(schema, table + "T")(**operator.options)
    return model


def pack(model):
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def contents(model):
    return model if isinstance(model, bytes) else Path(model).read_bytes()


def unpack(model):
    """The schema's objects for a path or for bytes. `pack` turns them into bytes again."""
    return schema.ModelT.InitFromPackedBuf(contents(model), 0)


def load(model):
    interpreter = Interpreter(model_content=contents(model), experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    interpreter.allocate_tensors()
    return interpreter


def invoke(interpreter, inputs):
    for details, array in zip(interpreter.get_input_details(), inputs, strict=True):
        if tuple(details["shape"]) != array.shape:
            interpreter.resize_tensor_input(details["index"], array.shape)
    interpreter.allocate_tensors()
    for details, array in zip(interpreter.get_input_details(), inputs, strict=True):
        interpreter.set_tensor(details["index"], array)
    interpreter.invoke()
    return [interpreter.get_tensor(details["index"]) for details in interpreter.get_output_details()]


def reference(model, inputs):
    """The outputs of LiteRT's reference kernels, by name. `model` is a path or bytes, and `inputs` are by name."""
    interpreter = load(model)
    outputs = invoke(interpreter, [inputs[details["name"]] for details in interpreter.get_input_details()])
    return {details["name"]: y for details, y in zip(interpreter.get_output_details(), outputs, strict=True)}


def random_inputs(model, seed=0):
    """An array for each input, by name. Integers cover their whole range."""
    random, inputs = np.random.default_rng(seed), {}
    for details in load(model).get_input_details():
        dtype = np.dtype(details["dtype"])
        low, high = (-2, 3) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max + 1)
        values = random.uniform(low, high, details["shape"])
        inputs[details["name"]] = (values if dtype.kind == "f" else np.floor(values)).astype(dtype)
    return inputs


def constants(model):
    """The elements of each constant, by name."""
    model, dtypes = unpack(model), {number: dtype for dtype, number in TYPES.items()}
    stored = [(tensor, model.buffers[tensor.buffer].data) for tensor in model.subgraphs[0].tensors]
    readable = [(tensor, data) for tensor, data in stored if data is not None]
    return {x.name: data.view(dtypes.get(x.type, "u1")).reshape(x.shape) for x, data in readable}


def separable(net):
    """A keyword spotter: a wide first filter, and then depthwise and pointwise layers."""
    x = net.conv(net.input(1, 25, 10, 1), 16, (10, 4), stride=2, activation="relu")
    for channels, stride in [(24, 1), (32, 2)]:
        x = net.conv(net.depthwise(x, stride=stride, activation="relu6"), channels, 1, activation="relu")
    return net.dense(net.flatten(net.pool("AVERAGE", x, x.shape[1:3])), 12)


def residual(net):
    x = net.conv(net.input(1, 16, 16, 3), 8, activation="relu")
    for channels, stride in [(8, 1), (16, 2)]:
        y = net.conv(net.conv(x, channels, stride=stride, activation="relu"), channels)
        x = net.add("ADD", x if stride == 1 else net.conv(x, channels, 1, stride=stride), y, activation="relu")
    return net.dense(net.add("MEAN", x, [1, 2], keepDims=False), 10, per_channel=True)


def autoencoder(net):
    x = net.input(1, 80)
    for channels in (32, 8, 32):
        x = net.dense(x, channels, activation="relu")
    return net.dense(x, 80)


def classifier(net):
    """It flattens an image, and it is the only one of these networks that ends in a Softmax."""
    x = net.pool("MAX", net.conv(net.input(1, 14, 14, 1), 8, padding="valid", activation="relu"))
    x = net.pool("MAX", net.conv(x, 12, activation="relu"))
    return net.softmax(net.dense(net.dense(net.flatten(x), 16, activation="relu"), 10))


def excited(net):
    """A block of MobileNetV3, whose channels are scaled by a function of their means."""
    x = net.add("HARD_SWISH", net.conv(net.input(1, 12, 12, 4), 16, stride=2))
    y = net.depthwise(x, 5, activation="relu")
    gate = net.conv(net.add("MEAN", y, [1, 2], keepDims=True), 4, 1, activation="relu")
    y = net.add("MUL", y, net.add("LOGISTIC", net.conv(gate, 16, 1)), activation=None)
    return net.add("ADD", x, net.conv(y, 16, 1), activation=None)


def image(net, channels=8, **options):
    return net.input(1, 9, 7, channels, **options)


def binary(kind, *shape, activation=None):
    return lambda net: net.add(kind, image(net), net.input(*shape, low=-5, high=1), activation=activation)


NETWORKS = {network.__name__: network for network in (separable, residual, autoencoder, classifier, excited)}
# Each takes a builder, adds one operator, and returns its result.
CASES = {
    "conv": lambda net: net.conv(image(net), 12),
    "conv_pointwise": lambda net: net.conv(image(net, 20), 7, 1, activation="relu"),
    "conv_strided": lambda net: net.conv(net.input(1, 10, 8, 3), 8, stride=2, activation="relu6"),
    "conv_valid": lambda net: net.conv(image(net), 5, (4, 2), stride=(2, 1), padding="valid", activation="relu1"),
    "conv_dilated": lambda net: net.conv(image(net), 6, dilation=(2, 3)),
    "conv_grouped": lambda net: net.conv(image(net), 6, groups=2),
    "conv_per_tensor": lambda net: net.conv(image(net), 6, per_channel=False),
    "conv_batch": lambda net: net.conv(net.input(3, 5, 4, 4), 6),
    "depthwise": lambda net: net.depthwise(image(net), activation="relu"),
    "depthwise_strided": lambda net: net.depthwise(net.input(1, 10, 8, 5), 5, stride=2),
    "depthwise_multiplied": lambda net: net.depthwise(image(net, 3), multiplier=3, dilation=2, per_channel=False),
    "depthwise_of_one": lambda net: net.depthwise(image(net, 1), (5, 4), multiplier=8, stride=2),
    "dense": lambda net: net.dense(net.input(1, 50), 300),
    "dense_per_channel": lambda net: net.dense(net.input(9, 32), 40, per_channel=True, activation="relu"),
    "dense_no_bias": lambda net: net.dense(net.input(5, 24), 30, bias=False),
    "dense_of_rows": lambda net: net.dense(net.input(2, 5, 16), 12, keepNumDims=True),
    "average_pool": lambda net: net.pool("AVERAGE", image(net)),
    "average_pool_same": lambda net: net.pool("AVERAGE", image(net), 3, stride=2, padding="same", activation="relu"),
    "average_pool_whole": lambda net: net.pool("AVERAGE", net.input(1, 6, 5, 64), (6, 5)),
    "max_pool": lambda net: net.pool("MAX", image(net)),
    "max_pool_same": lambda net: net.pool("MAX", image(net), (3, 2), stride=2, padding="same", activation="relu1"),
    "mean": lambda net: net.add("MEAN", image(net, 64), [1, 2], keepDims=False),
    "mean_kept": lambda net: net.add("MEAN", image(net, 64), [1, 2], keepDims=True),
    "mean_of_last": lambda net: net.add("MEAN", image(net), [-1], keepDims=False),
    "add": binary("ADD", 1, 9, 7, 8),
    "add_broadcast": binary("ADD", 8, activation="relu"),
    "add_constant": lambda net: net.add("ADD", image(net), net.normal(8), activation=None),
    "sub": binary("SUB", 1, 9, 7, 8),
    "mul": binary("MUL", 1, 9, 7, 8),
    "mul_broadcast": binary("MUL", 1, 1, 1, 8, activation="relu6"),
    "mul_constant": lambda net: net.add("MUL", image(net), net.normal(8), activation=None),
    "softmax": lambda net: net.softmax(net.input(40, 12, low=-8, high=8)),
    "softmax_beta": lambda net: net.softmax(image(net), 0.7),
    "logistic": lambda net: net.add("LOGISTIC", image(net, 32, low=-9, high=7)),
    "tanh": lambda net: net.add("TANH", image(net, 32, low=-4, high=5)),
    "hard_swish": lambda net: net.add("HARD_SWISH", image(net, 32, low=-6, high=7)),
    "leaky_relu": lambda net: net.add("LEAKY_RELU", image(net, 32), alpha=0.2),
}


def unary(kind, *constants, **options):
    return lambda net: net.add(kind, image(net, 32, low=-7, high=8), *constants, **options)


def twins(net, *shape):
    """An image, and a tensor of this shape that has the image's scale."""
    return image(net), net.input(*shape)


def transposed_conv(size, stride, padding, lengths, bias=True, **options):
    def case(net):
        x = image(net)
        weights, biases = net.parameters(x, (6, *pair(size), 8), bias=bias)
        options.update(window(stride, padding))
        return net.add("TRANSPOSE_CONV", [1, *lengths, 6], weights, x, *([biases] if bias else []), **options)

    return case


def strided_slice(starts, ends, steps, **masks):
    return unary("STRIDED_SLICE", starts, ends, steps, **{"beginMask": 0} | masks)


def resize(kind, lengths, corners=False, halves=False):
    return unary(f"RESIZE_{kind}", lengths, alignCorners=corners, halfPixelCenters=halves)


def flatten_by_shape(net):
    """What Keras's Flatten becomes if the batch is free."""
    x = image(net)
    shape = net.add("SHAPE", x, dtype="i4", outType=TYPES["i4"])
    batch = net.add("STRIDED_SLICE", shape, [0], [1], [1], dtype="i4", shrinkAxisMask=1)
    return net.add("RESHAPE", x, net.add("PACK", batch, 9 * 7 * 8, dtype="i4", valuesCount=2))


def pad_with(net):
    x = image(net)
    return net.add("PADV2", x, [[0, 0], [1, 2], [0, 3], [1, 0]], net.constant(1.5, (x.scale, x.zero)))


# The further operators that spc reads, as CASES has them.
MORE_CASES = {
    "transposed_conv": transposed_conv(3, 2, "same", (18, 14), activation="relu"),
    "transposed_conv_odd": transposed_conv((4, 5), 2, "same", (17, 13)),
    "transposed_conv_valid": transposed_conv((2, 3), (3, 2), "valid", (27, 15), bias=False),
    "batch_matmul": lambda net: net.add("BATCH_MATMUL", image(net), net.input(9, 40, 8), adjY=True),
    "batch_matmul_constant": lambda net: net.add("BATCH_MATMUL", net.input(8, 70), net.normal(8, 60), adjX=True),
    "sum": unary("SUM", [1, -2], keepDims=False),
    "reduce_max": unary("REDUCE_MAX", [2], keepDims=False),
    "reduce_min": unary("REDUCE_MIN", [0, 3], keepDims=True),
    "arg_max": unary("ARG_MAX", -1, dtype="i4", outputType=TYPES["i4"]),
    "arg_min": unary("ARG_MIN", 1, dtype="i8", outputType=TYPES["i8"]),
    "maximum": lambda net: net.add("MAXIMUM", *twins(net, 7, 8)),
    "minimum": lambda net: net.add("MINIMUM", *twins(net, 1, 9, 1, 1)),
    "squared_difference": lambda net: net.add("SQUARED_DIFFERENCE", image(net), net.input(8, low=-5, high=1)),
    "prelu": lambda net: net.add("PRELU", image(net, 32), net.normal(1, 1, 32, deviation=0.4)),
    **{kind.lower(): unary(kind) for kind in ("RELU", "RELU6", "RELU_N1_TO_1", "RELU_0_TO_1", "ELU", "EXP", "ABS")},
    "gelu": unary("GELU", approximate=False),
    "gelu_approximate": unary("GELU", approximate=True),
    "reshape": unary("RESHAPE", [3, -1, 16]),
    "reshape_of_pixels": unary("RESHAPE", [-1, 63, 32]),
    "reshape_by_option": unary("RESHAPE", newShape=[21, 96]),
    "flatten_by_shape": flatten_by_shape,
    "squeeze": lambda net: net.add("SQUEEZE", net.input(1, 1, 7, 8), squeezeDims=[-3]),
    "squeeze_all": lambda net: net.add("SQUEEZE", net.input(1, 5, 1, 8), squeezeDims=[]),
    "expand_dims": unary("EXPAND_DIMS", 2),
    "expand_dims_last": unary("EXPAND_DIMS", -1),
    "transpose": unary("TRANSPOSE", [2, 0, 3, 1]),
    "transpose_channels": unary("TRANSPOSE", [0, 3, 1, 2]),
    "tile": unary("TILE", [1, 2, 1, 3]),
    "pad": unary("PAD", [[0, 0], [0, 1], [2, 1], [0, 3]]),
    "pad_with": pad_with,
    "mirror_pad": unary("MIRROR_PAD", [[0, 0], [2, 1], [6, 0], [0, 3]], mode=0),
    "mirror_pad_symmetric": unary("MIRROR_PAD", [[0, 0], [2, 9], [1, 0], [0, 3]], mode=1),
    "concatenation": lambda net: net.add("CONCATENATION", *twins(net, 1, 9, 7, 3), axis=-1),
    "concatenation_of_rows": lambda net: net.add("CONCATENATION", *twins(net, 1, 2, 7, 8), axis=1),
    "pack": lambda net: net.add("PACK", *twins(net, 1, 9, 7, 8), valuesCount=2, axis=-2),
    "unpack": unary("UNPACK", results=7, num=7, axis=2),
    "split": lambda net: net.add("SPLIT", 3, image(net), results=2, numSplits=2),
    "split_v": unary("SPLIT_V", [2, -1, 3], 1, results=3, numSplits=3),
    "slice": unary("SLICE", [0, 2, 1, 4], [1, -1, 3, 20]),
    "strided_slice": strided_slice([0, 7, -6, 3], [1, 0, 6, 0], [1, -2, 2, 3], endMask=0b1000),
    "strided_slice_reversed": strided_slice([0, 0], [0, 0], [1, -1], beginMask=0b11, endMask=0b11),
    "strided_slice_shrunk": strided_slice([0, -1, 2], [0, 0, 3], [1, 1, 1], endMask=1, shrinkAxisMask=0b110),
    "strided_slice_new": strided_slice([0, 0, 5], [0, 0, 9], [1, 1, 1], ellipsisMask=1, newAxisMask=0b10),
    "gather": unary("GATHER", [[5, 0], [2, 2]], axis=2),
    "depth_to_space": unary("DEPTH_TO_SPACE", blockSize=2),
    "space_to_depth": lambda net: net.add("SPACE_TO_DEPTH", net.input(1, 6, 9, 2), blockSize=3),
    "space_to_batch": unary("SPACE_TO_BATCH_ND", [2, 3], [[2, 1], [0, 2]]),
    "batch_to_space": lambda net: net.add("BATCH_TO_SPACE_ND", net.input(12, 4, 3, 5), [2, 3], [[2, 1], [0, 2]]),
    "nearest": resize("NEAREST_NEIGHBOR", [18, 14], halves=True),
    "nearest_uneven": resize("NEAREST_NEIGHBOR", [13, 5]),
    "nearest_corners": resize("NEAREST_NEIGHBOR", [17, 10], corners=True),
    "bilinear": resize("BILINEAR", [18, 14], halves=True),
    "bilinear_uneven": resize("BILINEAR", [13, 5]),
    "bilinear_corners": resize("BILINEAR", [17, 10], corners=True),
}


def build(recipe, int8=True, seed=0):
    """The bytes of a model. `recipe` is a name in one of the tables above, or a function like theirs."""
    net = Builder(int8, seed)
    outputs = (recipe if callable(recipe) else (NETWORKS | CASES | MORE_CASES)[recipe])(net)
    return net.finish(*outputs) if isinstance(outputs, list) else net.finish(outputs)


def write(recipe, folder, int8=True, seed=0):
    """Builds a model, and returns its path."""
    path = folder / "model.tflite"
    path.write_bytes(build(recipe, int8, seed))
    return path
