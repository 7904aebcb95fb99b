"""Under a 2 GiB address space, ordinary files work and hostile ones get a one-line refusal."""

import bz2
import gzip
import io
import json
import resource
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import onnx
import pytest
import safetensors.numpy
from harness import FIXTURES, prune_nm, random_weights, refusal, spc
from onnx_models import matmul, model, node

BANNER = b"%%MatrixMarket matrix coordinate real general\n"
MIB = 1 << 20


def cap_address_space():
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, payload):
    return varint(number << 3 | 2) + varint(len(payload)) + payload


def onnx_file(graph):
    return b"\x08\x0a" + field(7, graph)


def tensor(*dims):
    return onnx.TensorProto(name="w", dims=dims, data_type=onnx.TensorProto.FLOAT, raw_data=bytes(16))


def nested_subgraphs(depth):
    graph = b""
    for _ in range(depth):
        graph = field(1, field(5, field(6, graph)))
    return onnx_file(graph)


def repeated(op, inputs, tensors, first=()):
    """Thousands of small nodes, each of which asks for a copy of something large."""
    nodes = [node(op, inputs, f"y{number}", **{"to": 10} if op == "Cast" else {}) for number in range(20_000)]
    return model([*first, *nodes], tensors).SerializeToString()


def npy(descr="'<f4'", shape="(2, 2)"):
    text = f"{{'descr': {descr}, 'fortran_order': False, 'shape': {shape}}}\n".encode()
    return b"\x93NUMPY\x02\x00" + struct.pack("<I", len(text)) + text + bytes(16)


def npz(content, method=zipfile.ZIP_DEFLATED, promised=None):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        archive.writestr("w.npy", content)
        archive.filelist[0].file_size = promised or len(content)
    return stream.getvalue()


def safetensors_file(header):
    return struct.pack("<Q", len(header)) + header + bytes(16)


def safetensors_of(shape, end=16):
    return safetensors_file(json.dumps({"w": {"dtype": "F32", "shape": shape, "data_offsets": [0, end]}}).encode())


def container(header, promised=None):
    return b"\x89SPC\r\n\x1a\n" + struct.pack("<IIQ", 1, zlib.crc32(header), promised or len(header)) + header


def tar_promising(size):
    member = tarfile.TarInfo("w/w.mtx")
    member.size = size
    return member.tobuf(tarfile.GNU_FORMAT) + BANNER.ljust(1024, b"\0")


WIDE, LONG = np.ones((1, 100_000), np.int8), np.ones(100_000, np.float32)
JOIN = node("Concat", " ".join(f"p{number}" for number in range(500)), "joined", axis=0)

# Each is made only when its test runs, and comes with words that the refusal must have.
HOSTILE = {
    "mtx entries": (lambda: BANNER + b"3 3 18446744073709551615\n1 1 1\n", "promises"),
    "mtx rows": (lambda: BANNER + b"4000000000 3 1\n1 1 1\n", "--max-dimension"),
    "mtx array": (lambda: BANNER.replace(b"coordinate", b"array") + b"400000000 400000000\n1\n", "promises"),
    "smtx entries": (lambda: b"1, 1, 18446744073709551615\n0 1\n0\n", "promises"),
    "smtx rows": (lambda: b"400000000, 4, 1\n0 1\n0\n", "promises"),
    "gzip bomb": (lambda: gzip.compress(BANNER) + gzip.compress(b" " * MIB) * 4096, "--max-expansion"),
    "bzip2 bomb": (lambda: bz2.compress(BANNER) + bz2.compress(b" " * MIB) * 4096, "--max-expansion"),
    "gzip in gzip": (lambda: gzip.compress(gzip.compress(b" " * MIB) * 4096), "expected one of the formats"),
    "tar member": (lambda: tar_promising(2**60), "cut short"),
    "onnx length": (lambda: b"\x08\x0a\x3a" + varint(2**62), "promises"),
    "onnx shape": (lambda: onnx_file(field(5, tensor(10**5, 10**5).SerializeToString())), "found 16 bytes"),
    "onnx shape that wraps": (lambda: onnx_file(field(5, tensor(2**62 + 1, 4).SerializeToString())), "no file can"),
    "onnx negative shape": (lambda: onnx_file(field(5, tensor(-2, -2).SerializeToString())), "none negative"),
    "onnx subgraphs": (lambda: nested_subgraphs(5000), "nest more than"),
    "onnx groups": (lambda: onnx_file(b"\xd3\x3e" * MIB), "cut short"),
    "onnx empty nodes": (lambda: onnx_file(field(1, b"") * 5 * MIB), "--max-memory"),
    "onnx doubling": (
        lambda: model(
            [*(node("Concat", f"w{n} w{n}", f"w{n + 1}", axis=0) for n in range(60)), node("MatMul", "x w60")],
            {"w0": random_weights(8, 8)},
        ).SerializeToString(),
        "cannot be followed",
    ),
    "onnx empty reshape": (
        lambda: model(
            [node("Reshape", "a s", "w"), node("MatMul", "x w")],
            {"a": np.zeros((0, 4), np.float32), "s": np.array([-1, 2**62, 3])},
        ).SerializeToString(),
        "cannot be followed",
    ),
    "onnx copies of a scale": (lambda: repeated("DequantizeLinear", "w s", {"w": WIDE, "s": LONG}), "--max-expansion"),
    "onnx copies of a bias": (lambda: repeated("Gemm", "x w b", {"w": WIDE, "b": LONG[:1]}), "--max-expansion"),
    "onnx copies of a view": (
        lambda: repeated("Cast", "joined", {name: LONG[None, :1] for name in JOIN.input}, [JOIN]),
        "--max-expansion",
    ),
    "pb shape": (lambda: tensor(10**5, 10**5).SerializeToString(), "found 16 bytes"),
    "npy shape": (lambda: npy(shape="(100000, 100000)"), "found 16 bytes"),
    "npy shape that wraps": (lambda: npy(shape=f"({2**62 + 1}, 4)"), "no file can hold"),
    "npy shape behind another": (lambda: npy(shape=f"({2**62 + 1}, 4), 'x': '(2, 2)'"), "records"),
    "npy empty but tall": (lambda: npy(shape=f"({2**40}, 0)")[:-16], "--max-dimension"),
    "npy header length": (lambda: b"\x93NUMPY\x02\x00\xff\xff\xff\xff{", "cut short"),
    "npy nesting": (lambda: npy(descr="[" * 30_000 + "]" * 30_000), "records"),
    "npy signs": (lambda: npy(descr="-" * 60_000 + "1"), "header"),
    "npz bomb": (lambda: npz(bytes(130 * MIB)), "--max-expansion"),
    "npz that understates": (lambda: npz(bytes(16 * MIB), promised=100), "w.npy"),
    "npz that overstates": (lambda: npz(npy(), zipfile.ZIP_STORED, promised=2**60), "--max-expansion"),
    "safetensors header length": (lambda: struct.pack("<Q", 2**62) + b'{"w":', "damaged"),
    "safetensors shape": (lambda: safetensors_of([10**5, 10**5], 4 * 10**10), "cut short"),
    "safetensors shape that wraps": (lambda: safetensors_of([2**62 + 1, 4]), "damaged"),
    "safetensors nesting": (lambda: safetensors_file(b'{"w":' + b"[" * MIB), "damaged"),
    "safetensors long header": (lambda: safetensors_file(b'{"w":[' + b"0," * 40 * MIB + b"0]}"), "--max-memory"),
    "index nesting": (lambda: b'{"weight_map":' + b"[" * MIB, "not JSON"),
    "long index": (lambda: b'{"weight_map":[' + b"0," * 20 * MIB + b"0]}", "--max-memory"),
    "spc header length": (lambda: container(b"", promised=2**63), "cut short"),
    "spc layers": (lambda: container(b"\xfd" + struct.pack("<Q", 2**60)), "does not decode"),
    "spc name": (lambda: container(b"\x01\xfd" + struct.pack("<Q", 2**60)), "does not decode"),
}


@pytest.mark.parametrize("case", HOSTILE)
def test_a_hostile_file_is_refused(tmp_path, case):
    make, words = HOSTILE[case]
    (tmp_path / "input").write_bytes(make())
    assert words in refusal("prune", "--nm", "2:4", "input", cwd=tmp_path, preexec_fn=cap_address_space)


@pytest.mark.parametrize(
    "command",
    ["convert --to npy", "convert --to safetensors", "pack --format nm --pattern 2:4", "compile --target mse"],
)
def test_a_huge_and_nearly_empty_matrix_is_not_spelled_out(tmp_path, command):
    source = BANNER + b"200000000 200000000 1\n1 1 1\n"
    assert "--max-memory" in refusal(*command.split(), input=source, cwd=tmp_path, preexec_fn=cap_address_space)


@pytest.mark.parametrize("extension", ["onnx", "safetensors", "npz", "npy", "pb", "spc", "mtx.gz"])
def test_an_ordinary_file_works(tmp_path, extension):
    weights = random_weights(256, 1024)
    source, capped = tmp_path / f"w.{extension}", {"preexec_fn": cap_address_space}
    spc("convert", "-o", source, input=matmul(weights.T).SerializeToString(), **capped)
    result = spc("prune", "--nm", "2:4", "--to", "safetensors", source, **capped).stdout
    np.testing.assert_array_equal(safetensors.numpy.load(result)["w"], prune_nm(weights, 2, 4))


@pytest.mark.parametrize("target", ["rvv", "mse"])
def test_an_ordinary_model_compiles_with_many_threads(tmp_path, target):
    options = ["--nm", "2:4", "--target", target, "--threads", "64", "-o", tmp_path]
    spc("compile", FIXTURES / "model.onnx", *options, preexec_fn=cap_address_space)
    assert (tmp_path / "manifest.json").exists()
