"""`pack --format nm`, byte for byte."""

import ml_dtypes
import numpy as np
import pytest
from harness import FIXTURES, manifest, prune_nm, random_weights, refusal, report, spc, write_mtx

TYPES = {"f32": np.float32, "f64": np.float64, "f16": np.float16, "bf16": ml_dtypes.bfloat16}


def expected_blobs(weights, n, m):
    bits = (m - 1).bit_length()
    groups = np.pad(weights, [(0, 0), (0, -weights.shape[1] % m)]).reshape(len(weights), -1, m)
    # Non-zeros first, then the lowest unused positions.
    positions = np.sort(np.argsort(groups == 0, axis=-1, kind="stable")[..., :n])
    index_bits = (positions.reshape(len(weights), -1, 1) >> np.arange(bits) & 1).reshape(len(weights), -1)
    return np.take_along_axis(groups, positions, -1).tobytes(), np.packbits(index_bits, -1, "little").tobytes()


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("n", "m"), [(2, 4), (1, 2), (3, 8), (2, 5), (9, 32)])
def test_values_and_index_follow_the_layout(tmp_path, dtype, n, m):
    weights = prune_nm(random_weights(60, 131), n, m)
    weights[:30] *= random_weights(30, 131) > 0
    weights += 0
    spc("pack", "--format=nm", "--dtype", dtype, write_mtx(tmp_path / "w.mtx", weights), "-o", tmp_path)
    (layer,) = manifest(tmp_path)["layers"]
    assert (layer["pattern"], layer["dtype"], layer["nnz"]) == (f"{n}:{m}", dtype, np.count_nonzero(weights))
    blobs = tuple((tmp_path / f"w.{array}.bin").read_bytes() for array in ("values", "index"))
    assert blobs == expected_blobs(weights.astype(TYPES[dtype]), n, m)


def test_a_looser_pattern_can_be_named(tmp_path):
    weights = prune_nm(random_weights(9, 32), 1, 4)
    spc("pack", "--pattern=2:4", write_mtx(tmp_path / "w.mtx", weights), "-o", tmp_path)
    assert (tmp_path / "w.index.bin").read_bytes() == expected_blobs(weights, 2, 4)[1]


def test_conv_channels_are_padded_by_a_column_map(tmp_path):
    spc("pack", "--nm=2:4", FIXTURES / "model.onnx", "-o", tmp_path)
    stem, conv, *_ = manifest(tmp_path)["layers"]
    assert (conv["cols"], conv["stored_cols"]) == (9 * 10, 9 * 12)
    columns = np.fromfile(tmp_path / "conv.col_map.bin", "<u4").reshape(9, 12)
    assert (columns[:, :10] == np.arange(90).reshape(9, 10)).all()
    assert (columns[:, 10:] == 0xFFFFFFFF).all()
    assert (stem["pattern"], stem["files"]["stem.values.bin"]["shape"]) == (None, [10, 27])


def test_rounding_is_never_silent(tmp_path):
    source = write_mtx(tmp_path / "w.mtx", np.array([[1e-50, 0, 0, 1], [0, 70000, 0, 2]]))
    done = report("pack", source, "-o", tmp_path / "out")
    assert done["layers"][0]["nnz"] == 3
    assert "1 non-zero values round to zero in f32" in done["warnings"][0]
    assert "row 2, column 2 is 7e4, too large for f16" in refusal("pack", "--dtype=f16", source, "-o", tmp_path / "out")


def test_a_nearly_empty_matrix_is_warned_of_or_refused(tmp_path):
    text = "%%MatrixMarket matrix coordinate real general\n{0} {0} 1\n1 1 5\n"
    warnings = report("pack", "-o", tmp_path / "out", input=text.format(1000).encode())["warnings"]
    assert "of CSR" in warnings[0]
    assert "--max-memory" in refusal("pack", "-o", tmp_path / "huge", input=text.format(200_000_000).encode())
