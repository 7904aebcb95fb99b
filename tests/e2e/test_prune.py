"""`prune` on matrices: the masks, the report, and where the weights go."""

import io
import os
import pty
import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse
from cases import with_maps
from harness import FIXTURES, SPC, manifest, prune_nm, random_weights, read_mtx, refusal, report, spc, write_mtx

STORAGE = {"array": lambda matrix: matrix, "coordinate": scipy.sparse.coo_array}


def pruned(*arguments, **options):
    return read_mtx(io.BytesIO(spc("prune", *arguments, **options).stdout))


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(("n", "m"), [(2, 4), (1, 4), (1, 2), (4, 8), (3, 7), (5, 16), (16, 32), (31, 32), (4, 4)])
def test_nm_matches_numpy_bit_for_bit(tmp_path, storage, n, m):
    weights = np.random.default_rng(m).standard_normal((300, 250))
    weights[::2] = weights[::2].round()
    source = write_mtx(tmp_path / "w.mtx", STORAGE[storage](weights))
    assert (pruned(f"--nm={n}:{m}", source) == prune_nm(weights, n, m)).all()


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("share", [0, 0.3, 0.9, 0.99999])
def test_sparsity_keeps_the_largest_of_the_layer(tmp_path, storage, share):
    weights = random_weights(70, 90).round(1)
    expected = prune_nm(weights.reshape(1, -1), round((1 - share) * weights.size), weights.size).reshape(weights.shape)
    assert (pruned("--sparsity", share, write_mtx(tmp_path / "w.mtx", STORAGE[storage](weights))) == expected).all()


def test_the_report_gives_shape_pattern_magnitude_and_bytes(tmp_path):
    weights = read_mtx(FIXTURES / "w.mtx")
    kept = abs(prune_nm(weights, 2, 4)).sum() / abs(weights).sum()
    (layer,) = report("prune", "--nm=2:4", FIXTURES / "w.mtx", "-o", tmp_path / "p.mtx")["layers"]
    assert layer.pop("magnitude_kept") == pytest.approx(kept)
    sizes = {"rows": 24, "cols": 40, "nnz": 480, "bytes_before": 3840, "bytes_after": 480 * 4 + 24 * 5}
    assert layer.pop("code_bytes") is None
    assert layer == {"index": 0, "name": "w", "source": "w", "pattern": "2:4", "left_dense": None, **sizes}
    text = spc("prune", "--nm=2:4", FIXTURES / "w.mtx").stderr.decode()
    assert all(part in text for part in ("24 x 40", "keep 2 of 4", f"{kept:.1%}", "3.8 KiB", "2.0 KiB"))
    assert spc("prune", "--nm=2:4", "--quiet", FIXTURES / "w.mtx").stderr == b""


def test_the_name_passes_through_pipes(tmp_path):
    stream = spc("prune", "--nm=4:8", FIXTURES / "w.mtx").stdout
    stream = spc("prune", "--nm=2:4", "-", input=stream).stdout
    spc("compile", "--target", "mse", "--tile", "16", input=stream, cwd=tmp_path)
    assert [layer["name"] for layer in manifest(tmp_path / "spc-out")["layers"]] == ["w"]
    (tmp_path / "saved.mtx").write_bytes(stream)
    assert report("inspect", tmp_path / "saved.mtx")["layers"][0]["name"] == "saved"
    assert report("inspect", "--name", "a b", "--prefix", "net", input=stream)["layers"][0]["name"] == "net_a_b"


def on_terminal(*arguments, stream, cwd):
    ours, theirs = pty.openpty()
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, stream: theirs}
    done = subprocess.run([SPC, *arguments], **streams, stderr=subprocess.PIPE, cwd=cwd, timeout=60)
    os.close(ours)
    os.close(theirs)
    return done.returncode, done.stderr.decode()


def test_a_terminal_gets_a_file_and_is_no_input(tmp_path):
    status, text = on_terminal("prune", "--nm", "2:4", FIXTURES / "w.mtx", stream="stdout", cwd=tmp_path)
    assert (status, text.splitlines()[-1]) == (0, "wrote w.2of4.mtx")
    assert (read_mtx(tmp_path / "w.2of4.mtx") == prune_nm(read_mtx(FIXTURES / "w.mtx"), 2, 4)).all()
    status, text = on_terminal("prune", "--nm", "2:4", stream="stdin", cwd=tmp_path)
    assert (status, "no input" in text) == (2, True)


def test_maps_travel_beside_a_file_and_inside_a_stream(tmp_path):
    logical = with_maps(tmp_path)["both"]
    stream = spc("prune", "--nm=2:4", tmp_path / "both.mtx").stdout
    assert stream.startswith(b"\x89SPC")
    spc("prune", "--nm=2:4", "-o", tmp_path / "copy.mtx", input=stream)
    for role in ("row_map", "col_map"):
        assert (np.load(tmp_path / f"copy.{role}.npy") == np.load(tmp_path / f"both.{role}.npy")).all()
    spc("convert", tmp_path / "copy.mtx", "-o", tmp_path / "logical.npy")
    assert (np.load(tmp_path / "logical.npy") == logical).all()

    assert "give its path" in refusal("inspect", input=(tmp_path / "copy.mtx").read_bytes())
    shutil.copy(tmp_path / "copy.row_map.npy", tmp_path / "copy.col_map.npy")
    assert "copy.col_map.npy: its checksum differs" in refusal("inspect", tmp_path / "copy.mtx")
    (tmp_path / "copy.row_map.npy").unlink()
    assert "copy.row_map.npy" in refusal("inspect", tmp_path / "copy.mtx")


def test_choosing_layers(tmp_path):
    def states(*options):
        layers = report("prune", "--nm=2:4", *options, FIXTURES / "model.onnx", "-o", tmp_path / "p.onnx")["layers"]
        return {layer["name"]: layer["pattern"] for layer in layers}

    assert states() == {"stem": None, "conv": "2:4", "fc1": "2:4", "fc2": "2:4"}
    assert states("--layer=fc*", "--skip=@3") == {"fc1": "2:4"}
    assert states("--layer=conv.weight", "--layer=fc[12]", "--keep-dense=fc2") == {
        "conv": "2:4",
        "fc1": "2:4",
        "fc2": None,
    }
    assert states("--layer=stem", "--force=stem") == {"stem": "2:4"}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("prune w.mtx", "--nm"),
        ("prune --nm 5:4 w.mtx", "N <= M"),
        ("prune --nm 2:64 w.mtx", "32"),
        ("prune --sparsity 90 w.mtx", "below 1"),
        ("prune --sparsity nan w.mtx", "below 1"),
        ("prune --nm 2:4 --sparsity 0.5 w.mtx", "cannot be used with"),
        ("prune --nm 2:4 --json w.mtx", "-o"),
        ("prune --nm 2:4 missing.mtx", "missing.mtx: No such file"),
        ("prune --nm 2:4 .", "as a file"),
        ("prune --nm 2:4 w.mtx -o {out}/w.mtx", "cannot write"),
        ("prune --nm 2:4 w.mtx -o {out}.onnx", "needs a graph"),
        ("prune --nm 2:4 model.onnx -o {out}.mtx", "--layer"),
        ("prune --nm 2:4 --layer fc3 model.onnx", "`fc3` matches no layer"),
        ("prune --nm 2:4 --layer stem model.onnx", "no layer qualified"),
        ("prune --nm 2:4 --name net model.onnx", "--prefix"),
        ("prune --nm 2:4 --depfile {out} w.mtx", "-o"),
        ("compile --target rvx w.mtx -o {out}", "'rvv'"),
        ("compile --target rvv --tile 8 w.mtx -o {out}", "--tile does not apply to --target rvv"),
        ("compile --target mse --cpu sifive-x280 w.mtx -o {out}", "--cpu does not apply"),
        ("compile --target mse --dense --tile 5 w.mtx -o {out}", "4, 8 or 16"),
        ("compile --target mse --reg-window 8x4 w.mtx -o {out}", "38 matrix registers"),
        ("compile --target mse --dtype f64 w.mtx -o {out}", "--dtype f64 does not apply"),
        ("compile --target rvv --pattern 1:4 w.mtx -o {out}", "add --nm 1:4"),
        ("compile --target rvv --save-weights {out}.mtx w.mtx -o {out}", "add --nm"),
        ("compile --target rvv w.mtx -o w.mtx", "it is a file"),
        ("pack --format nm w.mtx -o {out}", "row 1, columns 1-4 hold 4 non-zeros"),
    ],
)
def test_a_bad_request_gets_one_line_and_writes_nothing(tmp_path, arguments, expected):
    assert expected in refusal(*arguments.format(out=tmp_path / "out").split(), cwd=FIXTURES)
    assert list(tmp_path.iterdir()) == []
