"""ONNX models whose tensors lie in files beside them."""

import os

import numpy as np
import onnx
import pytest
from harness import prune_nm, random_weights, refusal, report, run, snapshot, spc
from onnx import numpy_helper
from onnx_models import all_tensors, arrays, evaluate, matmul, model, node, save

W = random_weights(16, 12)
TENSORS = {"w": W, "b": random_weights(12), "flags": W > 0, "gain": random_weights(1, 12)}
EXPECTED = TENSORS | {"w": prune_nm(W, 2, 4, axis=0)}
PRUNE = ("prune", "--nm", "2:4")


def save_external(folder, location="model.onnx.data", **options):
    nodes = [
        node("Constant", "", "gain", value=numpy_helper.from_array(TENSORS["gain"], "gain")),
        node("Gemm", "x w b", "t"),
        node("Mul", "t gain"),
    ]
    proto = model(nodes, {name: TENSORS[name] for name in ("b", "flags", "w")})
    folder.mkdir(exist_ok=True)
    options |= {"save_as_external_data": True, "size_threshold": 0, "convert_attribute": True}
    onnx.save(proto, folder / "model.onnx", location=location, **options)
    return folder / "model.onnx"


def save_pointing_at(folder, **entries):
    proto = matmul(W)
    tensor = proto.graph.initializer[0]
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    for key, value in entries.items():
        tensor.external_data.add(key=key, value=str(value))
    return save(folder, proto)


def locations(path):
    tensors = all_tensors(onnx.load(path, load_external_data=False).graph)
    return {{entry.key: entry.value for entry in tensor.external_data}["location"] for _, tensor in tensors}


def assert_is_pruned(path):
    onnx.checker.check_model(path)
    np.testing.assert_equal(arrays(onnx.load(path)), EXPECTED)
    result = evaluate(path, x=np.eye(16, dtype=np.float32))
    np.testing.assert_allclose(result, (EXPECTED["w"] + TENSORS["b"]) * TENSORS["gain"], rtol=1e-6)


@pytest.mark.parametrize("one_file", [True, False])
def test_all_data_moves_to_a_fresh_file_beside_the_output(tmp_path, one_file):
    source = save_external(tmp_path / "in", all_tensors_to_one_file=one_file)
    before = snapshot(source.parent)
    (tmp_path / "out").mkdir()
    spc(*PRUNE, "in/model.onnx", "-o", "out/p.onnx", cwd=tmp_path)
    assert snapshot(source.parent) == before
    assert set(snapshot(tmp_path / "out")) == {"p.onnx", "p.onnx.data"}
    assert locations(tmp_path / "out/p.onnx") == {"p.onnx.data"}
    assert_is_pruned(tmp_path / "out/p.onnx")


def test_pruning_in_place_never_replaces_the_data_that_it_reads(tmp_path):
    source = save_external(tmp_path)
    for _ in range(2):
        (data,) = (tmp_path / location for location in locations(source))
        before = data.read_bytes()
        spc(*PRUNE, source, "-o", source)
        assert data.read_bytes() == before
        assert_is_pruned(source)


def test_the_output_may_not_be_the_data(tmp_path):
    source = save_external(tmp_path)
    assert "holds part of the input" in refusal(*PRUNE, source, "-o", tmp_path / "model.onnx.data")


def test_an_output_name_that_a_model_cannot_spell_is_refused(tmp_path):
    source = save_external(tmp_path)
    assert "UTF-8" in refusal(*PRUNE, source, "-o", tmp_path / os.fsdecode(b"\xff.onnx"))


def test_the_depfile_makes_the_output_depend_on_the_data(tmp_path):
    save_external(tmp_path, location="my $data#1")
    spc(*PRUNE, "model.onnx", "-o", "p.onnx", "--depfile", "p.d", cwd=tmp_path)
    (tmp_path / "Makefile").write_text("p.onnx:\n\ttrue\ninclude p.d\n")
    run("make", "--question", cwd=tmp_path)
    os.utime(tmp_path / "my $data#1", (2**32, 2**32))
    run("make", "--question", cwd=tmp_path, status=1)


@pytest.mark.parametrize("location", ["CC=text", "a;b", "ends\\"])
def test_a_location_that_make_would_read_as_syntax_gets_no_depfile(tmp_path, location):
    (tmp_path / location).write_bytes(W.tobytes())
    save_pointing_at(tmp_path, location=location)
    assert "cannot name" in refusal(*PRUNE, "model.onnx", "-o", "p.onnx", "--depfile", "p.d", cwd=tmp_path)


def test_a_cache_of_symlinks_works(tmp_path):
    save_external(tmp_path / "blobs")
    (tmp_path / "snapshot").mkdir()
    for number, name in enumerate(["model.onnx", "model.onnx.data"]):
        (tmp_path / "blobs" / name).rename(tmp_path / f"blobs/{number}")
        (tmp_path / "snapshot" / name).symlink_to(f"../blobs/{number}")
    spc(*PRUNE, tmp_path / "snapshot/model.onnx", "-o", tmp_path / "p.onnx")
    assert_is_pruned(tmp_path / "p.onnx")


@pytest.mark.parametrize("location", ["../w.bin", "sub/../../w.bin", "{}/w.bin", ""])
def test_a_location_outside_the_folder_is_refused(tmp_path, location):
    (tmp_path / "w.bin").write_bytes(W.tobytes())
    (tmp_path / "in/sub").mkdir(parents=True)
    message = refusal("inspect", save_pointing_at(tmp_path / "in", location=location.format(tmp_path)))
    assert "tensor `w`" in message and "expected a relative path without `..`" in message


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({}, "names no location"),
        ({"location": "gone.bin"}, "gone.bin"),
        ({"location": "."}, "regular file"),
        ({"location": "w.bin", "offset": 4}, "768 bytes at offset 4"),
        ({"location": "w.bin", "offset": 2**64 - 1}, "which has 768"),
        ({"location": "w.bin", "offset": -1}, "expected a number"),
        ({"location": "w.bin", "length": 764}, "found 764 bytes"),
    ],
)
def test_entries_that_do_not_match_the_data_are_refused(tmp_path, entries, words):
    (tmp_path / "w.bin").write_bytes(W.tobytes())
    assert words in refusal("inspect", save_pointing_at(tmp_path, **entries))


def test_data_at_an_odd_offset_past_4_gib_in_a_subfolder(tmp_path):
    (tmp_path / "sub").mkdir()
    with (tmp_path / "sub/w.bin").open("wb") as data:
        data.seek(2**32 + 1)
        data.write(W.tobytes())
    source = save_pointing_at(tmp_path, location="sub/w.bin", offset=2**32 + 1, checksum="0" * 40)
    spc(*PRUNE, source, "-o", tmp_path / "p.onnx")
    np.testing.assert_array_equal(arrays(onnx.load(tmp_path / "p.onnx"))["w"], EXPECTED["w"])
    assert b"checksum" not in (tmp_path / "p.onnx").read_bytes()


def test_standard_output_gets_the_container(tmp_path):
    piped = spc(*PRUNE, save_external(tmp_path)).stdout
    assert piped.startswith(b"\x89SPC")
    report("pack", "--format", "nm", "-o", tmp_path / "out", input=piped)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out/w.bias.bin", np.float32), TENSORS["b"])
    spc("convert", "-o", tmp_path / "w.npy", input=piped)
    np.testing.assert_array_equal(np.load(tmp_path / "w.npy"), EXPECTED["w"].T)


def test_a_pipe_can_hold_neither_the_model_nor_its_result(tmp_path):
    source = save_external(tmp_path)
    assert "give the model's path" in refusal("inspect", input=source.read_bytes(), cwd=tmp_path)
    assert "name a file with -o" in refusal(*PRUNE, source, "--to", "onnx")
