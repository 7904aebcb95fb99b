"""Small networks of the usual kinds, with seeded weights and inputs, written as exporters write them."""

import math

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from random_graphs import as_model

OPSET = 17
VOCABULARY = 50


class Network:
    """A value is a name, and an array among a node's inputs becomes a constant."""

    def __init__(self, seed=0):
        self.random = np.random.default_rng(seed)
        self.nodes, self.constants, self.feeds = [], [], {}

    def normal(self, *shape, deviation=1.0):
        return np.asarray(self.random.standard_normal(shape) * deviation, np.float32)

    def input(self, name, array):
        self.feeds[name] = array
        return name

    def add(self, operator, *inputs, outputs=None, **attributes):
        """Returns the first output."""
        name, names = f"{operator.lower()}{len(self.nodes)}", []
        for given in inputs:
            if isinstance(given, str):
                names.append(given)
            else:
                names.append(f"{name}.{len(names)}")
                self.constants.append(numpy_helper.from_array(np.asarray(given), names[-1]))
        self.nodes.append(helper.make_node(operator, names, outputs or [f"{name}.out"], name, **attributes))
        return self.nodes[-1].output[0]

    def finish(self, **outputs):
        """Returns the model and its inputs. `outputs` gives a value for each output's name."""
        for name, value in outputs.items():
            self.add("Identity", value, outputs=[name])
        proto = as_model(self.nodes, self.constants, self.feeds, dict.fromkeys(outputs))
        proto.opset_import[0].version = OPSET
        return onnx.shape_inference.infer_shapes(proto, strict_mode=True, data_prop=True), self.feeds

    def conv(self, x, channels, outputs, side, stride=1, groups=1):
        """A Conv that keeps the image's size but for its stride, and a batch norm."""
        shape = (outputs, channels // groups, side, side)
        weights = self.normal(*shape, deviation=math.sqrt(2 / math.prod(shape[1:])))
        geometry = {"kernel_shape": [side] * 2, "strides": [stride] * 2, "pads": [side // 2] * 4, "group": groups}
        gain, variance = (self.random.uniform(0.7, 1.3, outputs).astype(np.float32) for _ in range(2))
        bias, mean = self.normal(2, outputs, deviation=0.1)
        return self.add("BatchNormalization", self.add("Conv", x, weights, **geometry), gain, bias, mean, variance)

    def relu6(self, x):
        return self.add("Clip", x, np.float32(0), np.float32(6))

    def basic_block(self, x, channels, outputs, stride):
        """ResNet's."""
        inner = self.add("Relu", self.conv(x, channels, outputs, 3, stride))
        shortcut = x if (channels, stride) == (outputs, 1) else self.conv(x, channels, outputs, 1, stride)
        return self.add("Relu", self.add("Add", self.conv(inner, outputs, outputs, 3), shortcut))

    def inverted_block(self, x, channels, outputs, stride, expansion):
        """MobileNetV2's."""
        wide = expansion * channels
        inner = x if expansion == 1 else self.relu6(self.conv(x, channels, wide, 1))
        inner = self.relu6(self.conv(inner, wide, wide, 3, stride, groups=wide))
        inner = self.conv(inner, wide, outputs, 1)
        return self.add("Add", x, inner) if (channels, stride) == (outputs, 1) else inner

    def max_pool(self, x):
        return self.add("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)

    def classifier(self, x, channels, classes):
        features = self.add("Flatten", self.add("GlobalAveragePool", x))
        weights = self.normal(classes, channels, deviation=channels**-0.5)
        return self.add("Gemm", features, weights, self.normal(classes), transB=1)

    def linear(self, x, width, outputs):
        product = self.add("MatMul", x, self.normal(width, outputs, deviation=width**-0.5))
        return self.add("Add", product, self.normal(outputs, deviation=0.1))

    def layer_norm(self, x, width):
        return self.add("LayerNormalization", x, 1 + self.normal(width, deviation=0.1), self.normal(width))

    def rms_norm(self, x, width):
        mean = self.add("ReduceMean", self.add("Pow", x, np.float32(2)), axes=[-1])
        size = self.add("Sqrt", self.add("Add", mean, np.float32(1e-6)))
        return self.add("Mul", self.add("Div", x, size), 1 + self.normal(width, deviation=0.1))

    def gelu(self, x):
        curve = self.add("Add", self.add("Erf", self.add("Div", x, np.float32(math.sqrt(2)))), np.float32(1))
        return self.add("Mul", self.add("Mul", x, curve), np.float32(0.5))

    def heads(self, x, width, count):
        """A projection, as [batch, head, token, channel]."""
        split = self.add("Reshape", self.linear(x, width, width), np.int64([0, 0, count, width // count]))
        return self.add("Transpose", split, perm=[0, 2, 1, 3])

    def attend(self, queries, keys, values, mask, width, count):
        scores = self.add("MatMul", queries, self.add("Transpose", keys, perm=[0, 1, 3, 2]))
        scores = self.add("Add", self.add("Div", scores, np.float32(math.sqrt(width // count))), mask)
        mixed = self.add("MatMul", self.add("Softmax", scores, axis=-1), values)
        joined = self.add("Reshape", self.add("Transpose", mixed, perm=[0, 2, 1, 3]), np.int64([0, 0, width]))
        return self.linear(joined, width, width)

    def rotate(self, x, cosines, sines):
        """Rotary positions."""
        halves = [f"{x}.low", f"{x}.high"]
        self.add("Split", x, axis=-1, outputs=halves)
        turned = self.add("Concat", self.add("Neg", halves[1]), halves[0], axis=-1)
        return self.add("Add", self.add("Mul", x, cosines), self.add("Mul", turned, sines))


def cnn(batch=1):
    net = Network()
    x = net.input("image", net.normal(batch, 3, 19, 22))
    x = net.max_pool(net.add("Relu", net.conv(x, 3, 8, 5)))
    x = net.basic_block(net.basic_block(x, 8, 8, 1), 8, 12, 2)
    x = net.inverted_block(x, 12, 12, 1, expansion=2)
    x = net.add("HardSwish", net.conv(x, 12, 16, 1, groups=2))
    logits = net.classifier(x, 16, 10)
    return net.finish(logits=logits, shares=net.add("Softmax", logits))


def encoder(batch=2, tokens=7, width=24, heads=3):
    """As BERT, with padding in the last sentence."""
    net = Network()
    ids = net.input("ids", net.random.integers(VOCABULARY, size=(batch, tokens)))
    is_real = net.input("mask", np.int64(np.arange(batch * tokens).reshape(batch, tokens) < batch * tokens - 2))
    real = net.add("Cast", net.add("Unsqueeze", is_real, np.int64([1, 2])), to=TensorProto.FLOAT)
    mask = net.add("Mul", net.add("Sub", np.float32(1), real), np.finfo(np.float32).min)
    x = net.add("Add", net.add("Gather", net.normal(VOCABULARY, width), ids), net.normal(tokens, width))
    for _ in range(2):
        projections = [net.heads(x, width, heads) for _ in range(3)]
        x = net.layer_norm(net.add("Add", x, net.attend(*projections, mask, width, heads)), width)
        inner = net.gelu(net.linear(x, width, 2 * width))
        x = net.layer_norm(net.add("Add", x, net.linear(inner, 2 * width, width)), width)
    first = net.add("Gather", x, np.int64(0), axis=1)
    return net.finish(hidden=x, pooled=net.add("Tanh", net.linear(first, width, width)))


def decoder(tokens=1, past=5, width=32, heads=2):
    """As Llama. It takes each layer's keys and values so far, and gives them back with those of the new tokens."""
    net, channels, caches = Network(), width // heads, {}
    ids = net.input("ids", net.random.integers(VOCABULARY, size=(1, tokens)))
    positions = net.input("positions", past + np.arange(tokens))
    angles = np.float32(np.outer(np.arange(64), np.tile(100.0 ** -np.linspace(0, 1, channels // 2), 2)))
    turns = [net.add("Gather", table, positions) for table in (np.cos(angles), np.sin(angles))]
    is_seen = net.add("LessOrEqual", np.arange(past + tokens), net.add("Unsqueeze", positions, np.int64([1])))
    mask = net.add("Where", is_seen, np.float32(0), np.float32(-np.inf))
    x = net.add("Gather", net.normal(VOCABULARY, width), ids)
    for layer in range(2):
        normed = net.rms_norm(x, width)
        queries, keys = (net.rotate(net.heads(normed, width, heads), *turns) for _ in range(2))
        for kind, new in {"keys": keys, "values": net.heads(normed, width, heads)}.items():
            old = net.input(f"past.{layer}.{kind}", net.normal(1, heads, past, channels))
            caches[f"present.{layer}.{kind}"] = net.add("Concat", old, new, axis=2)
        *_, keys, values = caches.values()
        x = net.add("Add", x, net.attend(queries, keys, values, mask, width, heads))
        normed = net.rms_norm(x, width)
        gate, up = (net.linear(normed, width, 2 * width) for _ in range(2))
        gated = net.add("Mul", net.add("Mul", gate, net.add("Sigmoid", gate)), up)
        x = net.add("Add", x, net.linear(gated, 2 * width, width))
    logits = net.linear(net.rms_norm(x, width), width, VOCABULARY)
    return net.finish(logits=logits, best=net.add("ArgMax", logits, axis=-1), **caches)


def lstm(frames=6, batch=2, width=12, hidden=8):
    """It runs both ways, from a state that is an input."""
    net = Network()
    x = net.input("frames", net.normal(frames, batch, width))
    state = [net.input(name, net.normal(2, batch, hidden)) for name in ("h", "c")]
    weights = [net.normal(2, 4 * hidden, terms, deviation=terms**-0.5) for terms in (width, hidden)]
    settings = {"hidden_size": hidden, "direction": "bidirectional", "outputs": ["all", "last_h", "last_c"]}
    states = net.add("LSTM", x, *weights, net.normal(2, 8 * hidden), "", *state, **settings)
    joined = net.add("Reshape", net.add("Transpose", states, perm=[0, 2, 1, 3]), np.int64([0, 0, -1]))
    scores = net.add("LogSoftmax", net.linear(joined, 2 * hidden, 5), axis=-1)
    return net.finish(scores=scores, next_h="last_h", next_c="last_c")


def perceptron():
    net = Network()
    x = net.add("Relu", net.linear(net.input("x", net.normal(3, 20)), 20, 16))
    return net.finish(y=net.add("Tanh", net.linear(x, 16, 8)))
