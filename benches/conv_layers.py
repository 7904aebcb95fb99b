"""The Convs that the benchmarks compile, in the shapes of ResNet and MobileNet."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper


class Conv(NamedTuple):
    """It has a bias, and pads so that a stride of 1 keeps the image's size."""

    channels: int
    outputs: int
    kernel: int
    stride: int
    side: int
    groups: int = 1

    def __str__(self) -> str:
        shape = f"depthwise, {self.channels}" if self.groups > 1 else f"{self.channels} to {self.outputs}"
        return f"{self.kernel}x{self.kernel} {shape} channels, stride {self.stride}, on {self.side}x{self.side}"

    @property
    def out_side(self) -> int:
        return -(-self.side // self.stride)

    def save(self, path: Path) -> list[str]:
        """Writes a model with the one layer `w`. Returns the options that prune it, if spc would."""
        shape = (self.outputs, self.channels // self.groups, self.kernel, self.kernel)
        random = np.random.default_rng(0)
        tensors = [
            numpy_helper.from_array(random.standard_normal(size).astype(np.float32), name)
            for name, size in (("w", shape), ("b", shape[:1]))
        ]
        steps, pads = [self.stride] * 2, [self.kernel // 2] * 4
        conv = helper.make_node("Conv", ["x", "w", "b"], ["y"], strides=steps, pads=pads, group=self.groups)
        x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [None] * 4) for name in "xy")
        onnx.save(helper.make_model(helper.make_graph([conv], "conv", [x], [y], tensors)), path)
        return ["--nm=2:4"] if shape[1] >= 4 else []
