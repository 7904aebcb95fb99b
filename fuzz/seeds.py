"""Writes small valid files for each fuzz target into fuzz/corpus/TARGET."""

import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import onnx
import safetensors.numpy
import scipy.io
import scipy.sparse

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests/e2e"))

import tflite_models  # noqa: E402
from harness import random_weights, spc  # noqa: E402
from onnx_models import graph, integers, model, node, typed_tensor  # noqa: E402
from test_layouts import LAYOUTS, STRANGERS, inside  # noqa: E402
from test_onnx import DETOURS  # noqa: E402
from test_solver_files import OCTAVE, big_endian, boeing, mat, nested_cells, with_values  # noqa: E402
from test_sparse_files import ARCHIVES, CSR, A, by_hand  # noqa: E402
from test_tables import UNDOUBTED  # noqa: E402

W = random_weights(8, 8)
FILTERS = random_weights(8, 4, 1, 2)


def written(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def matrix_market():
    small = np.round(W[:3, :3].astype(np.float64), 1)
    for symmetry, matrix in {"general": small, "symmetric": small + small.T, "skew-symmetric": small - small.T}.items():
        yield written(scipy.io.mmwrite, matrix, symmetry=symmetry)
        for field in ("real", "integer", "pattern"):
            yield written(scipy.io.mmwrite, scipy.sparse.coo_array(10 * matrix), field=field, symmetry=symmetry)
    vector = "%%MatrixMarket vector coordinate real general\r\n% comment\r\n4 2\r\n1 1.5D+02\r\n4 -.5\r\n"
    yield from (vector.encode(encoding) for encoding in ("ascii", "utf-8-sig", "utf-16"))


def models():
    for nodes, tensors, *_ in DETOURS.values():
        yield model([*nodes, node("MatMul", "x w")], tensors)
    tensors = {"q": typed_tensor("q", integers(np.int8, 8, 8)), "s": W[0], "z": integers(np.int8, 8), "w": W}
    tensors |= {"f": typed_tensor("f", FILTERS.astype(np.float16)), "r": W[None], "one": np.float32(1)}
    branch = graph([node("MatMul", "x w", "t")], {"w": typed_tensor("w", W)}, {}, {"t": W})
    rescale = [node("Cast", "p", "c", to=1), node("Mul", "x s", "m"), node("Mul", "c m")]
    for nodes in [
        [node("Gemm", "x w s", alpha=2.0, beta=0.5, transB=1)],
        [node("MatMul", "w x", "t"), node("Add", "t one"), node("Gemm", "x w", "u", transB=1)],
        [node("Conv", "x f s", group=1, strides=[1, 2], pads=[0, 1, 0, 1]), node("Conv", "x f", "u", group=2)],
        [node("QLinearConv", "x one z f s z one z z")],
        [node("QLinearMatMul", "x one z q s z one z")],
        [node("MatMulInteger", "x q  z", "p"), *rescale],
        [node("DequantizeLinear", "q s z", "d", axis=0, block_size=0), node("MatMul", "x d")],
        [node("QuantizeLinear", "w s z", "l"), node("DequantizeLinear", "l s z", "d"), node("MatMul", "x d")],
        [node("LSTM", "x r r")],
        [node("If", "x", then_branch=branch, else_branch=branch)],
    ]:
        yield model(nodes, {name: tensors[name] for each in nodes for name in each.input if name in tensors})


def sparse_members():
    """In the form that targets/scipy.rs zips."""
    files = [written(scipy.sparse.save_npz, CSR[:4, :8].asformat(form)) for form in ("csr", "csc", "coo", "bsr", "dia")]
    for file in [*files, *(written(np.savez, **arrays) for arrays in by_hand(A * (abs(A) > 1.5)).values())]:
        archive = zipfile.ZipFile(io.BytesIO(file))
        members = {name: archive.read(name) for name in archive.namelist()}
        yield b"".join(f"{name}\n".encode() + len(data).to_bytes(2, "little") + data for name, data in members.items())


def texts():
    yield from (text.encode() for _, text, _ in UNDOUBTED.values())
    yield from (text.encode() for text, _ in OCTAVE)
    yield b"2 1 111 2\n1 2 3 2 5\n1 2 3 1 5\n"
    yield boeing("RZA 2 2 1", body="F 1 0; 1 2 2;2;4.;7. 8.", counts="1")
    yield with_values("(1P,2D9.2)", " 1.50D+00-2.00+101;      250")


def mat_files():
    yield big_endian(nested_cells(2))
    for compressed in (False, True):
        yield mat(compressed, Problem={"name": "m", "A": CSR[:4, :8]})
        yield mat(compressed, a=W[:2], b=CSR[:4, :8] != 0, c=1j * W[:2, :2], d=FILTERS[:2])


def layouts():
    experts = {"experts.up_proj": random_weights(2, 8, 4), "experts.down_proj": random_weights(2, 4, 8)}
    for tensors in [
        *(tensors for tensors, _ in LAYOUTS.values()),
        *STRANGERS.values(),
        experts | {"gate.weight": W[:2, :4]},
    ]:
        yield safetensors.numpy.save({name: np.array(each, order="C") for name, each in inside("fc", tensors).items()})


ARRAYS = [W, np.asfortranarray(FILTERS), W.astype(">f2"), integers(np.int8, 3, 5), W[:0], W > 0, np.zeros(2, "f4,i1")]
CHECKPOINTS = [
    {"fc.weight": W, "fc.bias": W[0], "wte.weight": W[:2]},
    {"h.c_fc.weight": random_weights(4, 8).astype(np.float16), "conv.kernel": FILTERS},
]
MATRICES = list(matrix_market())
MODELS = [each.SerializeToString() for each in models()]
INDEX = json.dumps({"weight_map": {"fc.weight": "shard"}}).encode()
SEEDS = {
    "mtx": MATRICES,
    "smtx": [b"3, 5, 6\n0 4 4 6\n0 1 2 3 1 4\n", b"1, 1, 0\r\n0 0\r\n"],
    "text": list(texts()),
    "matlab": list(mat_files()),
    "scipy": list(sparse_members()),
    "archive": list(ARCHIVES.values()),
    "layouts": list(layouts()),
    "onnx": MODELS,
    "tflite": [
        tflite_models.build(name, int8)
        for name in ["classifier", "excited", *tflite_models.CASES, *tflite_models.MORE_CASES]
        for int8 in (True, False)
    ],
    "pb": [
        tensor.SerializeToString()
        for array in (W, FILTERS.astype(np.float16), integers(np.int8, 3, 5), W.astype(np.float64))
        for tensor in (typed_tensor("w", array), onnx.numpy_helper.from_array(array))
    ],
    "container": [spc("convert", "--to", "spc", input=file).stdout for file in [*MATRICES[:3], *MODELS[-10:-7]]],
    "npy": [written(np.save, array) for array in ARRAYS] + [written(np.lib.format.write_array, W, (3, 0))],
    "npz": [written(write, **arrays) for write in (np.savez, np.savez_compressed) for arrays in CHECKPOINTS],
    "safetensors": [*(safetensors.numpy.save(arrays, {"format": "pt"}) for arrays in CHECKPOINTS), INDEX],
}

for target, files in SEEDS.items():
    (HERE / "corpus" / target).mkdir(parents=True, exist_ok=True)
    for number, file in enumerate(files):
        (HERE / "corpus" / target / f"seed-{number}").write_bytes(file)
