"""The headers that NumPy and other writers give a `.npy` file."""

import numpy as np
import pytest
from harness import read_mtx, refusal, spc

MATRIX = np.arange(1, 7).reshape(2, 3)


def write(path, header, data):
    text = header.encode() + b"\n"
    path.write_bytes(b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text + data)
    return path


def converted(path):
    spc("convert", path, "-o", path.with_name("back.mtx"))
    return read_mtx(path.with_name("back.mtx"))


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_what_numpy_writes_is_read(tmp_path, version):
    for dtype, order in [("<f4", "C"), (">f8", "F"), ("<f2", "F"), ("|i1", "C"), (">i2", "C"), ("|u1", "F")]:
        with (tmp_path / "w.npy").open("wb") as file:
            np.lib.format.write_array(file, MATRIX.astype(dtype, order=order), version)
        assert np.array_equal(converted(tmp_path / "w.npy"), MATRIX), dtype


@pytest.mark.parametrize(
    "header",
    [
        "{'descr': '<f4', 'fortran_order': False, 'shape': (2L, 3L), }",
        '{"shape":(2,3,),"fortran_order":False,"descr":"<f4"}',
        "{ 'descr' : '<f4' , 'shape' : ( 2 , 3 ) , 'fortran_order' : False }   ",
    ],
)
def test_other_spellings_are_read(tmp_path, header):
    assert np.array_equal(converted(write(tmp_path / "w.npy", header, MATRIX.astype("<f4").tobytes())), MATRIX)


@pytest.mark.parametrize(
    "header",
    [
        "{'descr': '<f4', 'shape': (2, 3)}",
        "{'descr': '<f4', 'fortran_order': 0, 'shape': (2, 3)}",
        "{'descr': '<f4' 'fortran_order': False, 'shape': (2, 3)}",
        "{'descr': '<f4, 'fortran_order': False, 'shape': (2, 3)}",
        "{'descr': 'é4', 'fortran_order': False, 'shape': (2, 3)}",
        "{'descr': '<f4', 'fortran_order': False, 'shape': (2, 3)",
    ],
)
def test_a_damaged_header_is_refused(tmp_path, header):
    assert "does not parse" in refusal("inspect", write(tmp_path / "w.npy", header, bytes(24)))
