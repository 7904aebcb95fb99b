"""Seeded random models, with ONNX Runtime's outputs.

A model grows a node at a time, with random attributes and constants. A node stays only if ONNX Runtime runs it, and
if noise a little larger than rounding errors hardly moves its result. So any right evaluation agrees.
"""

import math

import numpy as np
import onnxruntime
from models import Case
from onnx import TensorProto, helper, numpy_helper
from onnx_models import session

OPSET = 23
NOISE = 3e-6
LARGEST_DRIFT = 2e-4
TOLERANCE = 1e-3
LARGEST_NUMBER = 50
MOST_ELEMENTS = 4000
RUNTIME_ERRORS = tuple(
    getattr(onnxruntime.capi.onnxruntime_pybind11_state, name)
    for name in ("Fail", "InvalidArgument", "InvalidGraph", "NotImplemented", "RuntimeException")
)


class Unsuitable(Exception):
    """The node that was drawn cannot be added."""


def as_model(nodes, constants, inputs, outputs):
    """`inputs` and `outputs` map names to arrays. An output's may be None."""

    def port(name, array):
        if array is None:
            return helper.make_empty_tensor_value_info(name)
        return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)

    ports = [[port(*item) for item in side.items()] for side in (inputs, outputs)]
    graph = helper.make_graph(nodes, "random", *ports, constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=10)


class Growth:
    """A model so far. A value is a name, and an array among a node's inputs becomes a constant."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.nodes, self.constants, self.feeds = [], [], {}
        # Each value as it is, and twice with the noise that it has gathered.
        self.versions = {}

    def number(self, least, most):
        return int(self.random.integers(least, most + 1))

    def numbers(self, least, most, count):
        return [self.number(least, most) for _ in range(count)]

    def choose(self, choices):
        choices = choices.split(" ") if isinstance(choices, str) else choices
        return choices[self.number(0, len(choices) - 1)]

    def maybe(self, value):
        return self.choose([value, None])

    def weights(self, *shape, terms=1):
        return np.asarray(self.random.standard_normal(shape) / math.sqrt(terms), np.float32)

    def shape(self, value):
        return self.versions[value][0].shape

    def axis(self, value):
        return self.number(-len(self.shape(value)), len(self.shape(value)) - 1)

    def axes(self, value):
        rank = len(self.shape(value))
        chosen = self.random.permutation(rank)[: self.number(1, rank)]
        return np.int64([axis - self.choose([0, rank]) for axis in chosen])

    def input(self, array):
        name = f"x{len(self.feeds)}"
        self.feeds[name], self.versions[name] = array, [array] * 3
        return name

    def pick(self, ranks=range(1, 6), kind="f"):
        """A value of one of these ranks, more often a recent one."""
        fitting = [name for name, (own, *_) in self.versions.items() if own.ndim in ranks and own.dtype.kind == kind]
        if not fitting:
            raise Unsuitable
        return self.choose(fitting[-self.choose([1, 1, 3, len(fitting)]) :])

    def partner(self, value):
        """Another value or a constant, which broadcasts to this one."""
        shape = self.shape(value)
        alike = [name for name, (own, *_) in self.versions.items() if own.shape == shape and own.dtype == np.float32]
        if len(alike) > 1 and self.number(0, 1):
            return self.choose(alike)
        return self.weights(*(self.choose([1, length, length]) for length in shape[self.number(0, len(shape)) :]))

    def add(self, operator, *inputs, outputs=1, **attributes):
        """Returns the first output."""
        names, constants = [], []
        for given in inputs:
            if isinstance(given, np.ndarray | np.generic):
                constants.append(numpy_helper.from_array(np.asarray(given), f"c{len(self.nodes)}_{len(names)}"))
                given = constants[-1].name
            names.append(given or "")
        while not names[-1]:
            names.pop()
        results = [f"v{len(self.nodes)}_{position}" for position in range(outputs)]
        node = helper.make_node(operator, names, results, **attributes)
        versions = [self.with_noise(*each) for each in zip(*self.run(node, constants), strict=True)]
        self.versions |= zip(results, versions, strict=True)
        self.nodes.append(node)
        self.constants += constants
        return results[0]

    def run(self, node, constants):
        read = [name for name in node.input if name in self.versions]
        feeds = [{name: self.versions[name][version] for name in read} for version in range(3)]
        quiet = onnxruntime.RunOptions()
        quiet.log_severity_level = 4
        try:
            runner = session(as_model([node], constants, feeds[0], dict.fromkeys(node.output)), log_level=4)
            return [runner.run(None, each, quiet) for each in feeds]
        except RUNTIME_ERRORS as error:
            raise Unsuitable from error

    def with_noise(self, exact, *drifted):
        if not 0 < exact.size <= MOST_ELEMENTS:
            raise Unsuitable
        if exact.dtype.kind != "f":
            if not all(np.array_equal(exact, each) for each in drifted):
                raise Unsuitable
            return [exact] * 3
        largest = np.abs(exact).max()
        if not (largest < LARGEST_NUMBER and all(np.abs(each - exact).max() < LARGEST_DRIFT for each in drifted)):
            raise Unsuitable
        noise = self.weights(*exact.shape) * np.float32(NOISE * max(largest, 1))
        return [exact, np.asarray(drifted[0] + noise), np.asarray(drifted[1] - noise)]


def unary(g):
    plain = "Abs Ceil Cos Erf Exp Floor HardSwish Identity Mish Neg Reciprocal Relu Relu Round Sigmoid Sign Sin"
    g.add(g.choose(plain + " Softplus Softsign Tanh Dropout"), g.pick(range(6)))


def activation(g):
    x, alpha = g.pick(), g.choose([None, 0.3, 1.5])
    match g.number(0, 5):
        case 0:
            g.add("Gelu", x, approximate=g.choose("none tanh"))
        case 1:
            g.add("Clip", x, g.maybe(np.float32(-0.5)), g.maybe(np.float32(0.75)))
        case 2:
            g.add(g.choose("Sqrt Log"), g.add("Add", g.add("Abs", x), np.float32(0.5)))
        case 3:
            g.add("Pow", x, g.choose([np.float32(2), np.int64(3), np.float32(1)]))
        case _:
            g.add(g.choose("Celu Elu HardSigmoid LeakyRelu Selu"), x, alpha=alpha)


def binary(g):
    x = g.pick(range(6))
    operands = [x, g.partner(x)][:: g.choose([1, -1])]
    match g.number(0, 7):
        case 0:
            g.add(g.choose("Max Min Sum Mean"), *operands, g.partner(x))
        case 1:
            g.add("PRelu", x, g.partner(x))
        case 2:
            g.add("Mod", x, np.float32(g.choose([0.7, -1.3])), fmod=1)
        case _:
            g.add(g.choose("Add Add Sub Mul Mul Div"), *operands)


def choice(g):
    x = g.pick()
    holds = g.add(g.choose("Less LessOrEqual Greater GreaterOrEqual"), x, g.partner(x))
    if g.number(0, 1):
        holds = g.add(g.choose("And Or Xor Equal"), g.add("Not", holds), g.add("Less", x, g.partner(x)))
    g.add("Where", holds, g.partner(x), x)


def integer_arithmetic(g):
    x, dtype = g.pick(), g.choose([np.dtype(np.int32), np.dtype(np.int64)])
    whole = g.add("Cast", g.add("Mul", x, np.float32(3)), to=helper.np_dtype_to_tensor_dtype(dtype))
    result = g.add(g.choose("Add Sub Mul Div Mod Max Min"), whole, dtype.type(g.choose([-3, 2, 5])))
    g.add("CastLike", g.add(g.choose("Abs Neg Sign Identity"), result), x)


def reduction(g):
    x, keeps = g.pick(), g.choose([0, 1, 1])
    match g.number(0, 4):
        case 0:
            index = g.add(g.choose("ArgMax ArgMin"), x, axis=g.axis(x), keepdims=keeps, select_last_index=g.maybe(1))
            g.add("Cast", index, to=TensorProto.FLOAT)
        case 1:
            g.add("CumSum", x, np.int64(g.axis(x)), exclusive=g.maybe(1), reverse=g.maybe(1))
        case _:
            kind = g.choose("L1 L2 LogSum LogSumExp Max Mean Min Prod Sum SumSquare")
            g.add(f"Reduce{kind}", x, g.axes(x), keepdims=keeps)


def normalisation(g):
    x = g.pick([3, 4])
    axis, channels = g.axis(x), g.shape(x)[1]
    gain, bias = g.weights(channels), g.weights(channels)
    tail = g.shape(x)[axis:]
    match g.number(0, 7):
        case 0:
            g.add("BatchNormalization", x, gain, bias, g.weights(channels), abs(g.weights(channels)) + 0.5)
        case 1:
            g.add("InstanceNormalization", x, gain, bias, epsilon=g.maybe(0.1))
        case 2:
            g.add("GroupNormalization", x, gain, bias, num_groups=math.gcd(channels, g.number(1, 4)))
        case 3:
            g.add("LayerNormalization", x, g.weights(*tail), g.maybe(g.weights(*tail)), axis=axis)
        case 4:
            g.add("RMSNormalization", x, g.weights(*tail), axis=axis, epsilon=g.maybe(0.1))
        case 5:
            g.add("LpNormalization", x, axis=axis, p=g.number(1, 2))
        case 6:
            g.add("LRN", x, size=g.choose([1, 3, 5]), alpha=0.5, beta=g.maybe(0.6), bias=g.maybe(2.0))
        case _:
            g.add(g.choose("Softmax LogSoftmax"), x, axis=axis)


def softmax(g):
    g.add("Softmax", g.pick())


def product(g):
    x, outputs = g.pick(), g.choose([1, 5, 8, 16])
    *batch, terms = g.shape(x)
    match g.number(0, 5):
        case 0 if batch:
            g.add("MatMul", g.weights(outputs, batch[-1], terms=batch[-1]), x)
        case 1 if batch:
            g.add("MatMul", x, g.add("Transpose", x, perm=[*range(len(batch) - 1), len(batch), len(batch) - 1]))
        case 2:
            g.add("MatMul", x, g.weights(*g.choose([(terms,), (*batch[:-1], terms, outputs)]), terms=terms))
        case 3:
            equation = g.choose("...k,km->...m ...k,km->m... ...k,km ...k,km->...")
            g.add("Einsum", x, g.weights(terms, outputs, terms=terms), equation=equation)
        case _:
            g.add("Add", g.add("MatMul", x, g.weights(terms, outputs, terms=terms)), g.weights(outputs))


def layer(g):
    """A product with enough channels to be pruned."""
    x, outputs = g.pick([2, 3, 4]), g.choose([8, 12])
    _, channels, *lengths = g.shape(x)
    if lengths and g.number(0, 1):
        g.add("Conv", x, g.weights(outputs, channels, *[1] * len(lengths), terms=channels), g.maybe(g.weights(outputs)))
    else:
        g.add("MatMul", x, g.weights(g.shape(x)[-1], outputs, terms=g.shape(x)[-1]))


def gemm(g):
    x, outputs, flips_x, flips_weights = g.pick([2]), g.number(1, 16), g.number(0, 1), g.number(0, 1)
    terms = g.shape(x)[1 - flips_x]
    weights = g.weights(*[terms, outputs][:: -1 if flips_weights else 1], terms=terms)
    bias = g.maybe(g.weights(*g.choose([(), (outputs,), (g.shape(x)[flips_x], 1)])))
    g.add("Gemm", x, weights, bias, transA=flips_x, transB=flips_weights, alpha=g.maybe(0.5), beta=g.maybe(2.0))


def window(g, rank):
    kernel = g.numbers(1, 3, rank)
    attributes = {"kernel_shape": kernel, "strides": g.maybe(g.numbers(1, 2, rank))}
    if g.number(0, 3) == 0:
        return attributes | {"auto_pad": g.choose("VALID SAME_UPPER SAME_LOWER")}
    pads = [g.number(0, length - 1) for length in kernel * 2]
    return attributes | {"pads": g.maybe(pads), "dilations": g.maybe(g.numbers(1, 2, rank))}


def convolution(g):
    x = g.pick([3, 4, 5])
    _, channels, *lengths = g.shape(x)
    attributes = window(g, len(lengths))
    groups = g.choose([1, 1, channels, math.gcd(channels, 2)])
    inputs, outputs = channels // groups, g.choose([1, 2] if groups > 2 else [3, 8])
    kernel, bias = attributes["kernel_shape"], g.maybe(g.weights(groups * outputs))
    terms = inputs * math.prod(kernel)
    if g.number(0, 3):
        g.add("Conv", x, g.weights(groups * outputs, inputs, *kernel, terms=terms), bias, group=groups, **attributes)
    elif "auto_pad" not in attributes:
        attributes["output_padding"] = g.maybe([stride - 1 for stride in attributes["strides"] or [1] * len(kernel)])
        g.add("ConvTranspose", x, g.weights(channels, outputs, *kernel, terms=terms), bias, group=groups, **attributes)


def pooling(g):
    x = g.pick([3, 4, 5])
    attributes = window(g, len(g.shape(x)) - 2)
    if "auto_pad" not in attributes:
        attributes["ceil_mode"] = g.maybe(1)
    match g.number(0, 4):
        case 0:
            g.add(g.choose("GlobalAveragePool GlobalMaxPool"), x)
        case 1 | 2:
            g.add("MaxPool", x, **attributes)
        case _:
            is_disputed = attributes.get("ceil_mode") and attributes["dilations"]
            g.add("AveragePool", x, count_include_pad=None if is_disputed else g.maybe(1), **attributes)


def resize(g):
    x = g.pick([4])
    scales = np.float32([1, 1, g.choose([0.5, 1.5, 2]), g.choose([0.75, 2, 3])])
    sizes = np.int64([*g.shape(x)[:2], *g.numbers(2, 9, 2)])
    mode = g.choose("nearest linear cubic")
    # A nearest neighbour may be a tie, which only these scales leave free of rounding.
    by_scales = mode == "nearest" or g.number(0, 1)
    if mode == "nearest":
        scales = np.float32([1, 1, g.choose([0.5, 2]), g.choose([2, 4])])
    transformations = "half_pixel pytorch_half_pixel asymmetric" + ("" if by_scales else " align_corners")
    g.add(
        "Resize",
        *[x, None, scales] if by_scales else [x, None, None, sizes],
        mode=mode,
        coordinate_transformation_mode=g.choose(transformations),
        nearest_mode=g.choose("round_prefer_floor round_prefer_ceil floor ceil"),
    )


def recurrence(g):
    x, hidden = g.pick([3]), g.number(2, 8)
    _, batch, width = g.shape(x)
    operator, gates = g.choose([("RNN", 1), ("GRU", 3), ("LSTM", 4)])
    direction = g.choose("forward reverse bidirectional")
    ways = 1 + (direction == "bidirectional")
    inputs = [g.weights(ways, gates * hidden, terms, terms=terms) for terms in (width, hidden)]
    inputs.append(g.maybe(g.weights(ways, 2 * gates * hidden)))
    inputs.append(g.maybe(np.int32(g.numbers(1, g.shape(x)[0], batch))))
    inputs.append(g.maybe(g.weights(ways, batch, hidden)))
    attributes = {"hidden_size": hidden, "direction": direction}
    if operator == "LSTM":
        inputs += [g.maybe(g.weights(ways, batch, hidden)), g.maybe(g.weights(ways, 3 * hidden))]
    if operator == "GRU":
        attributes["linear_before_reset"] = g.maybe(1)
    g.add(operator, x, *inputs, outputs=2 + (operator == "LSTM"), **attributes)


def attention(g):
    x = g.pick([4])
    batch, _, length, width = g.shape(x)
    if g.number(0, 2):
        mask = g.maybe(g.weights(length, length))
        g.add("Attention", x, x, g.add("Tanh", x), mask, is_causal=g.maybe(1), scale=g.maybe(0.3))
    elif width % 2 == 0:
        angles = g.weights(batch, length, width // 2)
        g.add("RotaryEmbedding", x, np.cos(angles), np.sin(angles), interleaved=g.maybe(1))


def reshaping(g):
    x = g.pick()
    shape = g.shape(x)
    match g.number(0, 5):
        case 0:
            g.add("Flatten", x, axis=g.axis(x))
        case 1 if len(shape) < 5:
            g.add("Unsqueeze", x, np.int64([g.axis(x)]))
        case 2:
            g.add("Squeeze", x)
        case 3:
            # As exporters write it, with the shape computed in the graph.
            first = g.add("Shape", x, end=1)
            rest = np.int64([math.gcd(math.prod(shape[1:]), g.number(1, 4)), -1])
            g.add("Reshape", x, g.add("Concat", first, rest, axis=0))
        case 4 if len(shape) == 4:
            if g.number(0, 1):
                g.add("DepthToSpace", x, blocksize=2, mode=g.choose("DCR CRD"))
            else:
                g.add("SpaceToDepth", x, blocksize=2)
        case _:
            g.add("Transpose", x, perm=g.random.permutation(len(shape)).tolist())


def copying(g):
    x = g.pick()
    shape, axis = g.shape(x), g.axis(x)
    length = shape[axis]
    match g.number(0, 8):
        case 0:
            axes = g.axes(x)
            starts, ends = (np.int64(g.numbers(-9, 9, len(axes))) for _ in range(2))
            g.add("Slice", x, starts, ends, axes, np.int64([g.choose([-2, -1, 1, 1, 3]) for _ in axes]))
        case 1:
            g.add("Concat", x, g.add("Neg", x), g.weights(*shape), axis=axis)
        case 2:
            g.add("Split", x, axis=axis, num_outputs=2, outputs=2)
        case 3:
            pads = np.int64([g.number(0, min(own - 1, 2)) for own in shape * 2])
            g.add("Pad", x, pads, g.maybe(np.float32(0.5)), mode=g.choose("constant reflect edge wrap"))
        case 4:
            g.add("Tile", x, np.int64(g.numbers(1, 2, len(shape))))
        case 5:
            g.add("Expand", x, np.int64([g.number(1, 3) if own == 1 else g.choose([1, own]) for own in shape]))
        case 6:
            indices = g.random.integers(-length, length, g.choose([(), (3,), (2, 2)]))
            g.add("Gather", x, g.choose([np.asarray, g.input])(np.asarray(indices)), axis=axis)
        case 7:
            g.add("GatherElements", x, g.random.integers(-length, length, shape), axis=axis)
        case _:
            g.add("Trilu", x, np.int64(g.number(-2, 2)), upper=g.number(0, 1))


def quantisation(g):
    x = g.pick()
    axis = g.axis(x)
    shape = g.choose([(), (g.shape(x)[axis],)])
    scale = abs(g.weights(*shape)) + np.float32(0.2)
    zero = np.asarray(g.random.integers(0, 9, shape), g.choose([np.int8, np.uint8]))
    g.add("DequantizeLinear", g.add("QuantizeLinear", x, scale, zero, axis=axis), scale, zero, axis=axis)


def integer_product(g):
    x = g.pick([2, 3, 4])
    scale, zero = np.float32(0.5), np.uint8(g.number(100, 150))
    levels, outputs = g.add("QuantizeLinear", x, scale, zero), g.number(1, 9)
    convolves = len(g.shape(x)) > 2 and g.number(0, 1)
    attributes = window(g, len(g.shape(x)) - 2) if convolves else {}
    shape = (outputs, g.shape(x)[1], *attributes["kernel_shape"]) if convolves else (g.shape(x)[-1], outputs)
    # Unsigned weights keep ONNX Runtime from saturating.
    weights, weights_zero = g.random.integers(0, 256, shape, np.uint8), np.uint8(g.number(100, 150))
    if g.number(0, 1):
        sums = g.add("ConvInteger" if convolves else "MatMulInteger", levels, weights, zero, weights_zero, **attributes)
        g.add("DequantizeLinear", sums, np.float32(0.001))
        return
    # These scales leave no result halfway between two levels.
    scales = np.float32(2.0 ** g.random.integers(-9, -6, g.choose([(), (outputs,)])))
    step = np.float32(127 / 512)
    inputs = [levels, scale, zero, weights, scales, np.full(scales.shape, weights_zero), step, zero]
    bias = g.maybe(np.int32(g.numbers(-500, 500, outputs))) if convolves else None
    result = g.add("QLinearConv" if convolves else "QLinearMatMul", *inputs, bias, **attributes)
    g.add("DequantizeLinear", result, step, zero)


# A step that stands here twice is drawn twice as often.
STEPS = [unary, activation, binary, binary, choice, integer_arithmetic, reduction, normalisation, softmax, product]
STEPS += [product, gemm, convolution, convolution, pooling, resize, recurrence, attention, reshaping, reshaping]
STEPS += [copying, copying, quantisation, integer_product]


def random_case(seed, nodes=20, steps=STEPS):
    """A model of about this many nodes. Its outputs are the values that nothing reads, and one that something may."""
    g = Growth(seed)
    for rank in (g.number(2, 3), g.choose([3, 4, 4, 4, 5])):
        g.input(g.weights(g.number(1, 2), g.choose([3, 4, 8]), *g.numbers(2, 8, rank - 2)))
    while len(g.nodes) < nodes:
        try:
            g.choose(steps)(g)
        except Unsuitable:
            continue
    read = {name for node in g.nodes for name in node.input} - {g.choose(g.nodes).output[0]}
    outputs = {name: g.versions[name][0] for node in g.nodes for name in node.output if name not in read}
    model = as_model(g.nodes, g.constants, g.feeds, outputs)
    return Case(f"seed {seed}", model, g.feeds, outputs, rtol=0, atol=TOLERANCE)
