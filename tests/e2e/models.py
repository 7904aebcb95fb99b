"""A whole model with its inputs and right outputs, and how to run it in spc and judge the result."""

import re
from dataclasses import dataclass

import numpy as np
import onnx
from harness import spc


@dataclass
class Case:
    name: str
    model: onnx.ModelProto
    feeds: dict[str, np.ndarray]
    expected: dict[str, np.ndarray]
    rtol: float = 1e-3
    atol: float = 1e-6

    def save(self, folder):
        """Returns the model's file and that of its inputs."""
        (folder / "model.onnx").write_bytes(self.model.SerializeToString())
        np.savez(folder / "in.npz", **self.feeds)
        return folder / "model.onnx", folder / "in.npz"

    def judge(self, found):
        """`found` has an array for each output's name. Integers and bools must be exact."""
        assert list(found) == list(self.expected), self.name
        for name, expected in self.expected.items():
            place = f"{self.name}, output {name}"
            assert (found[name].dtype, found[name].shape) == (expected.dtype, expected.shape), place
            if expected.dtype.kind == "f":
                np.testing.assert_allclose(found[name], expected, self.rtol, self.atol, err_msg=place)
            else:
                np.testing.assert_array_equal(found[name], expected, place)


def run_command(case, folder):
    """The arguments of `spc run` on the case's files, which it writes."""
    source, inputs = case.save(folder)
    return ["run", source, *(["--input", inputs] if case.feeds else []), "-o", folder / "out.npz"]


def written(folder):
    with np.load(folder / "out.npz") as outputs:
        return dict(outputs)


def evaluated(case, folder, *options):
    """The outputs that `spc run` gives."""
    spc(*run_command(case, folder), *options)
    return written(folder)


def passes():
    """The names that `--after` takes, in the order in which they run."""
    text = " ".join(spc("run", "-h").stdout.decode().split())
    return re.search(r"--after <PASS>.*?\[possible values: (.*?)\]", text)[1].split(", ")
