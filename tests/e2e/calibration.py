"""Samples, small networks and the measures that the tests of calibrated pruning share."""

import numpy as np
import onnx
from harness import random_weights, report
from onnx_models import model, node, save, session


def correlated(count, width, seed=0):
    """Rows whose entries differ in size and move together, as activations do."""
    mix = random_weights(width, width) * 0.8 ** np.arange(width, dtype=np.float32)[:, None]
    noise = random_weights(count, width, seed=seed + 1)
    return (random_weights(count, width, seed=seed + 100) @ mix + 0.1 * noise) * np.exp(random_weights(width) / 2)


def images(count, channels, *size, seed=0):
    pixels = correlated(count * int(np.prod(size)), channels, seed)
    return np.ascontiguousarray(np.moveaxis(pixels.reshape(count, *size, channels), -1, 1))


def weights(*shape, seed=0):
    return random_weights(*shape, seed=seed) / np.float32(np.sqrt(np.prod(shape) / max(shape[0], shape[-1])))


def mlp(widths=(24, 48, 32, 16)):
    nodes, tensors, value = [], {}, "x"
    for at in range(len(widths) - 1):
        tensors |= {f"w{at}": weights(widths[at], widths[at + 1]), f"b{at}": random_weights(widths[at + 1])}
        nodes += [node("MatMul", f"{value} w{at}", f"p{at}"), node("Add", f"p{at} b{at}", f"s{at}")]
        nodes.append(node("Relu" if at < len(widths) - 2 else "Identity", f"s{at}", value := f"r{at}"))
    return model([*nodes, node("Identity", value)], tensors)


def distance(expected, found):
    expected, found = np.asarray(expected, np.float64), np.asarray(found, np.float64)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def output_error(source, pruned, inputs):
    """As ONNX Runtime finds it."""
    return distance(*(session(each).run(None, inputs)[0] for each in (source, pruned)))


class Trial:
    """A model and its samples in a folder."""

    def __init__(self, folder, proto, fitted, measured):
        self.folder, self.proto, self.measured = folder, proto, measured
        self.source, self.output = save(folder, proto), folder / "pruned.onnx"
        np.savez(folder / "fit.npz", **fitted)
        np.savez(folder / "eval.npz", **measured)
        self.samples = ["--calibration", folder / "fit.npz", "--eval", folder / "eval.npz"]

    def prune(self, *options, tolerance=1e-3):
        """Returns the error, which spc and ONNX Runtime must agree on."""
        self.report = report("prune", self.source, "-o", self.output, *self.samples, *options)
        onnx.checker.check_model(self.output)
        error = output_error(self.source, self.output, self.measured)
        assert abs(self.report["accuracy"]["error"] - error) <= tolerance * error + 1e-6
        return error


def mlp_trial(folder, proto=None):
    return Trial(folder, proto or mlp(), {"x": correlated(512, 24)}, {"x": correlated(128, 24, seed=1)})
