"""Changes one thing in a model or in its build folder, and leaves every checksum right."""

import copy
import hashlib
import json
import re

import numpy as np
from onnx import numpy_helper

# Each pair reads and writes the same registers, so the changed code still runs.
RISCV_SWAPS = [
    ("vfmacc.vf", "vfmul.vf"),
    ("vfadd.v", "vfsub.v"),
    ("vfmul.v", "vfadd.v"),
    ("vfmax.v", "vfmin.v"),
    ("vfmin.v", "vfmax.v"),
    ("vadd.v", "vsub.v"),
    ("fadd.s", "fsub.s"),
    ("fmul.s", "fadd.s"),
    ("fmax.s", "fmin.s"),
    ("lbu ", "lb "),
]
C_SWAPS = [(" + ", " - "), (" * ", " + "), ("_max", "_min"), ("_min", "_max"), ("_add", "_sub"), ("_mul", "_add")]


def forge(path, content):
    """Replaces a file, and mends its record in the manifest and wherever the code names its checksum."""
    old, new = (hashlib.sha256(data).hexdigest() for data in (path.read_bytes(), content))
    path.write_bytes(content)
    listing = path.with_name("manifest.json")
    manifest = json.loads(listing.read_text())
    manifest["files"][path.name] |= {"size": len(content), "shape": [len(content)], "checksum": f"sha256:{new}"}
    listing.write_text(json.dumps(manifest))
    for code in (path.with_name("model.S"), path.with_name("model.c")):
        if code.exists() and old in code.read_text():
            forge(code, code.read_text().replace(old, new).encode())


def change_constant(folder, random):
    """Flips a high bit of one byte of a weight, a bias, a scale or a position."""
    path = folder / "model.constants.bin"
    content = np.fromfile(path, np.uint8)
    content[random.choice(np.flatnonzero(content))] ^= 1 << random.integers(4, 8)
    forge(path, content.tobytes())


def change_instruction(folder, random):
    is_c = (folder / "model.c").exists()
    path = folder / ("model.c" if is_c else "model.S")
    text = path.read_text()
    # The model's own loops name their values v0, v1 and so on. Most of the C before them is never called.
    start = re.search(r"const \w+ v\d+ = ", text).start() if is_c else 0
    swaps = C_SWAPS if is_c else RISCV_SWAPS
    places = [(at.start(), old, new) for old, new in swaps for at in re.compile(re.escape(old)).finditer(text, start)]
    place, old, new = places[random.integers(len(places))]
    forge(path, (text[:place] + new + text[place + len(old) :]).encode())


def change_parameter(proto, kind, random):
    """A copy of a model with another "weight", "bias", "scale" or "channel"."""
    proto = copy.deepcopy(proto)

    def suits(tensor):
        if "zero_point" in tensor.name:
            return False
        if kind == "scale":
            return tensor.name.endswith("scale") or tensor.name.startswith("mul")
        return "scale" not in tensor.name and (len(tensor.dims) == 1 if kind == "bias" else len(tensor.dims) > 1)

    candidates = [tensor for tensor in proto.graph.initializer if suits(tensor)]
    tensor = candidates[random.integers(len(candidates))]
    array = numpy_helper.to_array(tensor).copy()
    at = np.unravel_index(random.integers(array.size), array.shape)
    if kind == "channel":
        array[at[0]] = 0
    elif kind == "scale":
        array[at] *= random.uniform(1.03, 1.5)
    else:
        array[at] = -np.sign(array[at] + 1e-9) * np.abs(array).max() * random.uniform(0.2, 1)
    tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
    return proto
