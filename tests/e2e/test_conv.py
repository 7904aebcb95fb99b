"""spc_NAME_conv on every target, against ONNX Runtime."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import onnx
import pytest
from harness import ASSEMBLERS, GCC, HERE, manifest, qemu, random_weights, report, run, spc
from onnx_models import arrays, integers, model, node, save, session
from test_c import STRICT


@dataclass
class Case:
    shape: tuple
    attributes: dict = field(default_factory=dict)
    has_bias: bool = True

    @property
    def channels(self):
        return self.shape[1] * self.attributes.get("group", 1)

    def along(self, key, default):
        """An attribute for both axes. A 1-D Conv is one row high."""
        values = self.attributes.get(key, [default] * (len(self.shape) - 2))
        return [default, *values][-2:]

    def explicit(self, size):
        """The 2-D attributes with auto_pad worked out as the ONNX operator's text says, and y's size."""
        kernel, strides, dilations = [1, *self.shape[2:]][-2:], self.along("strides", 1), self.along("dilations", 1)
        spans = (np.array(kernel) - 1) * dilations + 1
        pads = np.reshape(self.attributes.get("pads", [0] * 4), (2, -1))
        before, after = np.pad(pads, ((0, 0), (2 - pads.shape[1], 0)))
        if self.attributes.get("auto_pad", "").startswith("SAME"):
            total = np.maximum((-(-np.array(size) // strides) - 1) * strides + spans - size, 0)
            before = (total + (self.attributes["auto_pad"] == "SAME_LOWER")) // 2
            after = total - before
        outputs = np.maximum((size + before + after - spans) // strides + 1, 0)
        return {"strides": strides, "dilations": dilations, "pads": [*before, *after]}, tuple(outputs)


SAME = {"pads": [1, 1, 1, 1]}
CASES = {
    "same": Case((9, 8, 3, 3), SAME),
    "valid": Case((10, 6, 2, 3), has_bias=False),
    "stem": Case((8, 3, 3, 3), SAME | {"strides": [2, 2]}),
    "uneven": Case((8, 5, 3, 2), {"pads": [0, 3, 4, 1], "strides": [2, 1], "dilations": [2, 3]}),
    "upper": Case((8, 4, 4, 3), {"auto_pad": "SAME_UPPER", "strides": [3, 2]}),
    "lower": Case((8, 4, 2, 4), {"auto_pad": "SAME_LOWER", "strides": [1, 3], "dilations": [1, 2]}),
    "pointwise": Case((12, 9, 1, 1)),
    "shortcut": Case((8, 4, 1, 1), {"auto_pad": "VALID", "strides": [2, 2]}),
    "line": Case((8, 5, 3), {"pads": [2, 1], "strides": [2], "dilations": [2]}),
    "grouped": Case((24, 4, 2, 2), {"group": 3, "pads": [1, 0, 0, 1]}),
    "depthwise": Case((9, 1, 3, 3), SAME | {"group": 9}),
    "depthwise_strided": Case((6, 1, 3, 3), {"group": 6, "auto_pad": "SAME_UPPER", "strides": [2, 2]}),
    "depthwise_twice": Case((10, 1, 2, 3), {"group": 5, "dilations": [2, 2]}, has_bias=False),
    "depthwise_line": Case((6, 1, 9), {"group": 2, "pads": [4, 4]}),
}
# Only some builds take these, for time.
RARE = {
    "blocked": Case((96, 32, 3, 3), SAME),
    "far": Case((8, 4, 1, 2), {"pads": [0, 600, 0, 0], "strides": [1, 300], "dilations": [1, 600]}),
    "depthwise_large": Case((3, 1, 23, 23), {"group": 3, "pads": [11] * 4}),
}
SIZES = [(7, 7), (2, 37), (1, 1), (12, 3), (6, 14), (0, 4)]


def network(cases, weights_of, op="Conv", x_dtype=np.float32):
    nodes, tensors, inputs = [], {}, {}
    for name, case in cases.items():
        tensors[f"{name}_w"], operands = weights_of(case.shape), f"{name}_x {name}_w"
        if op == "ConvInteger":
            tensors |= {"xz": x_dtype(0), "wz": np.uint8(100)}
            operands += " xz wz"
        elif case.has_bias:
            tensors[f"{name}_b"] = random_weights(case.shape[0])
            operands += f" {name}_b"
        nodes.append(node(op, operands, f"{name}_y", name=name, **case.attributes))
        inputs[f"{name}_x"] = np.zeros((1,) * len(case.shape), x_dtype)
    return model(nodes, tensors, inputs, {f"{name}_y": inputs[f"{name}_x"] for name in cases})


def reference(case, weights, bias, x):
    """Runs the node as it is where ONNX Runtime takes it, which is not with auto_pad and dilations together."""
    attributes, size = case.explicit(x.shape[1:])
    if 0 in size or x.size == 0:
        return np.zeros((len(weights), *size), np.float32) + (0 if bias is None else bias[:, None, None])
    if weights.ndim == 4 and not {"auto_pad", "dilations"} <= case.attributes.keys():
        attributes = case.attributes
    tensors = {"w": weights.reshape(*weights.shape[:2], -1, weights.shape[-1])} | ({} if bias is None else {"b": bias})
    conv = node("Conv", " ".join(["x", *tensors]), **attributes | {"group": case.attributes.get("group", 1)})
    return session(model([conv], tensors, {"x": x[None]})).run(None, {"x": x[None]})[0][0]


class Convs:
    """The Convs of a build folder, linked with conv_driver.c."""

    def __init__(self, folder, names, compiler, x_dtype=np.float32):
        options = manifest(folder)["options"]
        self.names, self.x_dtype, self.program = list(names), x_dtype, folder.parent / "driver"
        fused = "spc_{0}_conv_fused" if options.get("fuse") else "NULL"
        rows = [f"CONV({name}, {name.upper()}, {fused.format(name)}, {x_dtype().itemsize})\n" for name in names]
        sizes = [f"SIZES({name}, {name.upper()})\n" for name in names]
        (folder.parent / "convs.inc").write_text(
            "".join([*sizes, "static const struct conv convs[] = {\n", *rows, "};"])
        )
        sources = [
            folder / f"{layer['name']}.{'c' if options['target'] == 'c' else 'S'}"
            for layer in manifest(folder)["layers"]
        ]
        assert run(*compiler, "-I", folder, "-c", *sources, cwd=folder.parent).stderr == b""
        if options["target"] == "c":
            link = [*compiler[:1], *(flag for flag in compiler if "sanitize" in flag), HERE / "host_call.c"]
        else:
            link = [GCC, "-static", HERE / "checked_call.S", *folder.glob("mse_emulate.c")]
        includes = ["-iquote", folder, "-iquote", folder.parent]
        run(*link, "-O1", *includes, HERE / "conv_driver.c", *folder.parent.glob("*.o"), "-o", self.program)

    def run(self, calls, runner, zero_point=0, clamp=None):
        """Runs (name, image) calls, and returns each y."""
        request = []
        for number, (name, x) in enumerate(calls):
            head = [self.names.index(name), *x.shape[1:], number % 5 != 2, zero_point, clamp is not None]
            request += [
                np.int64(head).tobytes(),
                np.float32(clamp or (0, 0)).tobytes(),
                x.astype(self.x_dtype).tobytes(),
            ]
        words = np.frombuffer(run(*runner, self.program, input=b"".join(request)).stdout, np.int32)
        for name, _ in calls:
            shape = ((CASES | RARE)[name].shape[0], *words[:2])
            y, words = np.split(words[2:], [np.prod(shape)])
            yield y.view(np.float32 if self.x_dtype == np.float32 else np.int32).reshape(shape)


def build(folder, proto, *options):
    pruned = folder / "pruned.onnx"
    spc("compile", "--nm=2:4", save(folder, proto), *options, "--save-weights", pruned, "-o", folder / "out")
    return arrays(onnx.load(pruned))


GNU, LLVM = ([*command, "-march=rv64gcv"] for command in ASSEMBLERS.values())
SCALAR = [GCC, "-march=rv64gc"]
FEW = ["same", "upper", "pointwise", "grouped", "depthwise", "depthwise_strided"]
BUILDS = {
    "rvv": ("--target=rvv", GNU, [qemu(128), qemu(1024)], [*CASES, *RARE]),
    "rvv-nk-fused": ("--target=rvv --layout=nk --fuse --cpu=spacemit-x60", LLVM, [qemu(256)], [*CASES, "blocked"]),
    "rvv-speed-fused": ("--target=rvv --optimize=speed --fuse", GNU, [qemu(512)], FEW),
    "rvv-narrow": ("--target=rvv --batch=1 --dtype=bf16", GNU, [qemu(128)], FEW),
    "rvv-rowwise": ("--target=rvv --kernel=rowwise", GNU, [qemu(128)], FEW),
    "mse": ("--target=mse --tile=8", SCALAR, [qemu(None)], [*CASES, "far", "depthwise_large"]),
    "mse-nk": ("--target=mse --layout=nk --tile=16", [*ASSEMBLERS["llvm"], "-march=rv64gc"], [qemu(None)], FEW),
    "c": ("--target=c", ["gcc", *STRICT], [[]], [*CASES, *RARE]),
    "c-nk-fused": ("--target=c --layout=nk --fuse", [ASSEMBLERS["llvm"][0], "-O2", *STRICT], [[]], FEW[:1] + FEW[3:]),
    "c-plain": ("--target=c --fuse", ["gcc", "-DSPC_LANES=1", *STRICT], [[]], FEW),
}


@pytest.mark.parametrize("kind", BUILDS)
def test_images_match_onnx_runtime(tmp_path, kind):
    options, compiler, runners, names = BUILDS[kind]
    cases = {name: (CASES | RARE)[name] for name in names}
    # These are exact in bf16.
    proto = network(cases, lambda shape: np.round(32 * random_weights(*shape)) / 64)
    tensors = build(tmp_path, proto, *options.split())
    convs = Convs(tmp_path / "out", names, compiler)
    sizes = [(name, size) for name in names for size in SIZES[: 1 if name == "blocked" else None]]
    sizes += [("far", (2, 2500))] * ("far" in names)
    calls = [(name, random_weights(cases[name].channels, *size)) for name, size in sizes]
    expected = [reference(cases[name], tensors[f"{name}_w"], tensors.get(f"{name}_b"), x) for name, x in calls]
    for runner, clamp in itertools.product(runners, [None, (-0.5, 2)][: 1 + ("--fuse" in options)]):
        for (name, x), y, wanted in zip(calls, convs.run(calls, runner, clamp=clamp), expected, strict=True):
            wanted = np.clip(wanted, *clamp) if clamp else wanted
            np.testing.assert_allclose(y, wanted, atol=5e-5, err_msg=f"{name} on {x.shape}", strict=True)
    spc("verify", tmp_path / "out", tmp_path / "pruned.onnx")


@pytest.mark.parametrize(
    ("options", "compiler", "runner", "x_dtype"),
    [
        ("--target=rvv", GNU, qemu(256), np.uint8),
        ("--target=rvv --layout=nk", LLVM, qemu(128), np.int8),
        ("--target=c", ["gcc", "-O2", *STRICT], [], np.uint8),
    ],
    ids=["rvv", "rvv-nk", "c"],
)
def test_integer_images_are_exact_and_padded_with_the_zero_point(tmp_path, options, compiler, runner, x_dtype):
    cases, zero_point = {name: CASES[name] for name in FEW}, 37
    proto = network(cases, lambda shape: integers(np.uint8, *shape), "ConvInteger", x_dtype)
    tensors = build(tmp_path, proto, *options.split())
    calls = [(name, integers(x_dtype, case.channels, *size)) for name, case in cases.items() for size in SIZES[:5]]
    for (name, x), y in zip(
        calls, Convs(tmp_path / "out", cases, compiler, x_dtype).run(calls, runner, zero_point), strict=True
    ):
        levels = tensors[f"{name}_w"].astype(np.float32) - 100
        np.testing.assert_array_equal(y, reference(cases[name], levels, None, x.astype(np.float32) - zero_point), name)
    spc("verify", tmp_path / "out", tmp_path / "pruned.onnx")


@pytest.mark.parametrize(
    ("options", "compiler", "runner"), [("rvv", GNU, qemu(128)), ("c", ["gcc"], [])], ids=["rvv", "c"]
)
def test_only_the_fused_entry_turns_a_nan_into_a_bound(tmp_path, options, compiler, runner):
    cases = {name: CASES[name] for name in ("same", "depthwise")}
    build(tmp_path, network(cases, lambda shape: random_weights(*shape)), "--fuse", "--target", options)
    convs = Convs(tmp_path / "out", cases, compiler)
    calls = [(name, np.full((case.channels, 3, 12), np.nan)) for name, case in cases.items()]
    assert all(np.isnan(y).all() for y in convs.run(calls, runner))
    assert all((y == -1).all() for y in convs.run(calls, runner, clamp=(-1, 1)))


@pytest.mark.parametrize(
    ("target", "dtype", "size"),
    [("mse", "f32", 4), *((target, *kind) for target in ("rvv", "c") for kind in [("f16", 2), ("bf16", 2), ("i8", 1)])],
)
def test_depthwise_weights_are_stored_once_in_their_type(tmp_path, target, dtype, size):
    cases = {name: CASES[name] for name in ("depthwise", "depthwise_twice")}
    source = save(tmp_path, network(cases, lambda shape: random_weights(*shape)))
    spc("compile", "--target", target, "--dtype", dtype, source, "-o", tmp_path / "out")
    for layer, case in zip(manifest(tmp_path / "out")["layers"], cases.values(), strict=True):
        blobs = {name.split(".")[1]: file["size"] for name, file in layer["files"].items() if name.endswith(".bin")}
        assert blobs.pop("values") == size * np.prod(case.shape)
        assert set(blobs) <= {"bias", "scale"}
    spc("verify", tmp_path / "out", source)


def test_a_conv_of_unknown_geometry_has_no_entry_and_says_why(tmp_path):
    np.save(tmp_path / "w.npy", random_weights(8, 4, 3, 3))
    cases = {"volume": Case((8, 4, 2, 2, 2)), "still": Case((8, 4, 2, 2), {"strides": [0, 1]})}
    source = save(tmp_path, network(cases, lambda shape: random_weights(*shape)))
    reasons = {"w": "does not say how it strides", "volume": "more than two axes", "still": "out of range"}
    for name, reason in reasons.items():
        spc("compile", "--target=rvv", tmp_path / "w.npy" if name == "w" else source, "-o", tmp_path / "out")
        assert reason in (tmp_path / f"out/{name}.h").read_text()
        assert "_conv" not in (tmp_path / f"out/{name}.S").read_text()
        spc("verify", tmp_path / "out")


@pytest.mark.parametrize("target", ["rvv", "mse", "c"])
def test_a_conv_whose_bias_is_computed_has_no_entry(tmp_path, target):
    nodes = [node("Exp", "b", "bias"), node("Conv", "x w bias", name="conv")]
    tensors = {"w": random_weights(8, 4, 3, 3), "b": random_weights(8)}
    source = save(tmp_path, model(nodes, tensors, {"x": random_weights(1, 4, 5, 5)}))
    spc("prune", "--nm=2:4", source, "-o", tmp_path / "w.spc")
    spc("compile", "--target", target, tmp_path / "w.spc", "-o", tmp_path / "out")
    header = (tmp_path / "out/conv.h").read_text()
    assert "the model computes its bias" in header
    assert "void spc_conv_conv" not in header
    spc("verify", tmp_path / "out")


@pytest.mark.parametrize("target", ["rvv", "mse"])
def test_verify_runs_the_conv_entry(tmp_path, target):
    cases = {name: CASES[name] for name in ("same", "depthwise")}
    build(tmp_path, network(cases, lambda shape: random_weights(*shape)), "--target", target)
    path = tmp_path / "out/manifest.json"
    path.write_text(path.read_text().replace('"NOTSET"', '"VALID"'))
    for name in cases:
        assert "the Conv entry" in report("verify", tmp_path / "out", "--layer", name, status=1)["failure"]


def test_a_folder_with_some_groups_declares_only_those(tmp_path):
    source = save(tmp_path, network({"grouped": CASES["grouped"]}, lambda shape: random_weights(*shape)))
    spc("compile", "--target=rvv", source, "--skip=*_g1", "-o", tmp_path / "out")
    assert "spc_grouped_conv" not in (tmp_path / "out/spc.h").read_text()
    assert "void spc_grouped_g2_conv(" in (tmp_path / "out/grouped_g2.h").read_text()


RV32_MAIN = """
#include "spc.h"
extern const float image[];
__asm__(".section .rodata; .p2align 2; image: .incbin \\"x.raw\\"; .text");
static float y[2][9 * 5 * 6];
static _Alignas(64) char workspace[SPC_SAME_CONV_WORKSPACE_MAX + SPC_DEPTHWISE_CONV_WORKSPACE_MAX];
void _start(void)
{
    spc_same_conv(image, y[0], 5, 6, workspace);
    spc_depthwise_conv(y[0], y[1], 5, 6, workspace);
    __asm__ volatile("li a0, 1; mv a1, %0; li a2, %1; li a7, 64; ecall; li a0, 0; li a7, 93; ecall"
                     : : "r"(y[1]), "i"(sizeof y[1]) : "a0", "a1", "a2", "a7", "memory");
}
"""


@pytest.mark.parametrize("target", ["rvv", "c"])
def test_convs_run_on_rv32_without_libc(tmp_path, target):
    cases, x = {name: CASES[name] for name in ("same", "depthwise")}, random_weights(8, 5, 6)
    tensors = build(tmp_path, network(cases, lambda shape: random_weights(*shape)), "--target", target)
    x.tofile(tmp_path / "x.raw")
    (tmp_path / "main.c").write_text(RV32_MAIN)
    options = ["-march=rv32gcv", "-mabi=ilp32d", "-O1", "-ffreestanding", "-nostdlib", "-static", "-Wl,--no-relax"]
    run(GCC, *options, "-Iout", "main.c", *tmp_path.glob("out/*.[Sc]"), cwd=tmp_path)
    y = run("qemu-riscv32", "-cpu", "rv32,v=true,vlen=128,vext_spec=v1.0", tmp_path / "a.out").stdout
    for name, case in cases.items():
        x = reference(case, tensors[f"{name}_w"], tensors[f"{name}_b"], x)
    np.testing.assert_allclose(np.frombuffer(y, np.float32), x.ravel(), atol=1e-4)
