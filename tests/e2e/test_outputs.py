"""An output is what its name says and builds as the manual says, or else spc tells the user."""

import gzip
import io
import os
import re
import shutil

import numpy as np
import pytest
import safetensors.numpy
import scipy.sparse
from harness import FIXTURES, GCC, manifest, random_weights, read_mtx, refusal, report, run, spc, write_mtx
from onnx_models import model, node, save

W, X = np.round(4 * random_weights(12, 16)), np.round(4 * random_weights(16, 3))
READERS = {
    "y.mtx": read_mtx,
    "y.mtx.gz": read_mtx,
    "y.npy.gz": lambda path: np.load(io.BytesIO(gzip.decompress(path.read_bytes()))),
    "y.npz": lambda path: np.load(path)["y"],
    "y.safetensors": lambda path: safetensors.numpy.load_file(path)["y"],
    "y.out": np.load,
}


@pytest.mark.parametrize("build", ["pack --format=csr", "pack --format=sorpack", "compile --target=rvv"])
def test_run_writes_the_format_that_the_name_says(tmp_path, build):
    spc(*build.split(), write_mtx(tmp_path / "w.mtx", W), "-o", tmp_path / "built")
    command = ["run", tmp_path / "built", "--input", write_mtx(tmp_path / "x.mtx", scipy.sparse.coo_array(X)), "-o"]
    # Only an engine multiplies by a sparse operand as it is.
    sparse_readers = {"y.npz": lambda path: scipy.sparse.load_npz(path).toarray()} if "pack" in build else {}
    for name, read in (READERS | sparse_readers).items():
        spc(*command, tmp_path / name)
        np.testing.assert_array_equal(read(tmp_path / name), W @ X, name)
    assert "writes no .csv" in refusal(*command, tmp_path / "y.csv")
    assert not (tmp_path / "y.csv").exists()


def test_a_format_that_spc_cannot_write_is_refused(tmp_path):
    source = save(tmp_path, model([node("MatMul", "x w")], {"w": W}))
    np.save(tmp_path / "x.npy", W.T)
    assert "writes no .gguf" in refusal("convert", source, "-o", tmp_path / "w.gguf")
    assert "not as .mtx" in refusal("run", source, "--input", tmp_path / "x.npy", "-o", tmp_path / "y.mtx")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model.onnx", "x.npy"]


@pytest.mark.parametrize("names", [("stem", "stem/Conv"), ("STEM_conv", "stem")])
def test_no_two_layers_define_one_macro(tmp_path, names):
    nodes = [node("Conv", "x a", "h", name=names[0]), node("Conv", "h b", name=names[1])]
    tensors = {"a": random_weights(8, 8, 3, 3), "b": random_weights(8, 8, 1, 1)}
    spc("compile", "--target=rvv", save(tmp_path, model(nodes, tensors)), "-o", tmp_path / "built")
    macros = [name for path in tmp_path.glob("built/*.h") for name in re.findall(r"#define (\w+)", path.read_text())]
    assert len(macros) == len(set(macros))
    assert manifest(tmp_path / "built")["layers"][0]["name"] == names[0]


def test_a_fused_kernel_does_not_assemble_for_soft_floats(tmp_path):
    for flags, status in [([], 0), (["--fuse"], 1)]:
        spc("compile", "--target=rvv", *flags, FIXTURES / "w.mtx", "-o", tmp_path)
        done = run(GCC, "-march=rv64gcv", "-mabi=lp64", "-c", "w.S", cwd=tmp_path, status=status)
    assert b"float registers" in done.stderr


@pytest.mark.parametrize(("march", "elf_class"), [("rv32gcv", 1), ("rv64gcv_zba", 2)])
def test_another_march_builds(tmp_path, march, elf_class):
    spc("compile", "--target=rvv", "--fuse", FIXTURES / "w.mtx", "-o", tmp_path / "build")
    rules = f"SPC_MARCH := {march}\ninclude build/spc.mk\nw.o:\n\t{GCC} $(SPC_CFLAGS) -c $(SPC_SOURCES)\n"
    (tmp_path / "Makefile").write_text(rules)
    run("make", cwd=tmp_path)
    assert (tmp_path / "w.o").read_bytes()[4] == elf_class


@pytest.mark.parametrize("folder", ["my build", "$out", "it's", 'a"b'])
def test_a_folder_that_make_cannot_name_gets_a_warning(tmp_path, folder):
    options = ["--nm=2:4", FIXTURES / "w.mtx", "-o", folder]
    (warning,) = report("compile", "--target=c", *options, cwd=tmp_path)["warnings"]
    assert "spc.mk will not work" in warning
    assert report("pack", *options, cwd=tmp_path)["warnings"] == []


def test_a_depfile_names_an_input_that_ends_in_a_space(tmp_path):
    shutil.copy(FIXTURES / "w.mtx", tmp_path / "w ")
    spc("pack", "--nm=2:4", "w ", "-o", "out", "--depfile=deps.d", cwd=tmp_path)
    (tmp_path / "Makefile").write_text("out/manifest.json:\n\tfalse\ninclude deps.d\n")
    run("make", "--question", cwd=tmp_path)
    os.utime(tmp_path / "w ", (4e9, 4e9))
    run("make", "--question", cwd=tmp_path, status=1)


@pytest.mark.parametrize(("option", "held"), [("--rows-per-pe=16384", 8192), ("--window=8192", 4096)])
def test_streams_for_a_larger_engine_than_sextans_get_a_warning(tmp_path, option, held):
    warnings = report("compile", "--target=sextans", option, FIXTURES / "w.mtx", "-o", tmp_path)["warnings"]
    assert any(f"the published engine holds {held}" in warning for warning in warnings)


def test_blobs_that_are_larger_than_the_dense_weights_get_a_warning(tmp_path):
    command = ["pack", "--format=csr", write_mtx(tmp_path / "w.mtx", random_weights(16, 16)), "-o", tmp_path / "out"]
    (warning,) = report(*command)["warnings"]
    assert "more than the 1.0 KiB of the dense weights" in warning
    assert report(*command, "--sparsity=0.8")["warnings"] == []


@pytest.mark.parametrize("build", ["pack --format=csr", "compile --target=c"])
def test_doubles_become_f32_and_the_report_gives_the_largest_rounding(tmp_path, build):
    doubles = np.random.default_rng(0).normal(size=(8, 8))
    command = [*build.split(), write_mtx(tmp_path / "w.mtx", doubles), "-o", tmp_path / "out"]
    largest = abs(doubles - np.float32(doubles)).max()
    assert report(*command)["layers"][0]["largest_rounding"] == largest
    assert manifest(tmp_path / "out")["layers"][0]["dtype"] == "f32"
    printed = re.search(rb"largest rounding to f32 is (\S+)", spc(*command).stderr)
    assert float(printed[1]) == pytest.approx(largest, rel=0.01)
    write_mtx(tmp_path / "w.mtx", W)
    assert "largest_rounding" not in report(*command)["layers"][0]
