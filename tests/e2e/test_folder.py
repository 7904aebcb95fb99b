"""The build folder: what it holds, how Make uses it, and that no failure damages it or any other output."""

import hashlib
import json
import resource
import shutil
import subprocess
import time

import numpy as np
import pytest
from harness import (
    ASSEMBLERS,
    FIXTURES,
    SPC,
    manifest,
    qemu,
    random_weights,
    refusal,
    run,
    snapshot,
    spc,
    write_mtx,
)

MODEL = FIXTURES / "model.onnx"
RVV = ["compile", "--target=rvv", "--nm=2:4"]
COMMANDS = [RVV, ["compile", "--target=mse", "--nm=2:4"], ["compile", "--target=c", "--nm=2:4"], ["pack", "--nm=2:4"]]


def cap_file_size(size):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manifest_describes_every_file(tmp_path, command):
    spc(*command, MODEL, "-o", tmp_path)
    described = manifest(tmp_path)
    assert (described["format_version"], described["options"]["nm"]) == (1, "2:4")
    files = described["files"] | {name: file for layer in described["layers"] for name, file in layer["files"].items()}
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted([*files, "manifest.json"])
    for name, file in files.items():
        content = (tmp_path / name).read_bytes()
        assert file["checksum"] == "sha256:" + hashlib.sha256(content).hexdigest()
        assert file["size"] == len(content) == np.prod(file["shape"]) * int(file["dtype"][1:]) // 8


@pytest.mark.parametrize("command", COMMANDS)
def test_output_does_not_depend_on_threads_or_folders(tmp_path, command):
    source = write_mtx(tmp_path / "w.mtx", random_weights(400, 300))
    spc(*command, "--threads=1", source, "-o", tmp_path / "one")
    spc(*command, "--threads=7", "w.mtx", "-o", "many/", cwd=tmp_path)
    assert snapshot(tmp_path / "one") == snapshot(tmp_path / "many")


def test_a_rebuild_touches_only_what_changed_and_removes_only_its_own(tmp_path):
    spc(*RVV, MODEL, "-o", tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = {path.name: path.stat().st_ino for path in tmp_path.iterdir()}
    spc(*RVV, "--keep-dense=fc1", "--skip=fc2", MODEL, "-o", tmp_path)
    after = {path.name: path.stat().st_ino for path in tmp_path.iterdir()}
    assert {name.split(".")[0] for name in before.keys() - after.keys()} == {"fc2"}
    changed = {name for name in after if after[name] != before[name]}
    assert {name.split(".")[0] for name in changed} == {"fc1", "spc", "manifest"}
    assert "fc1.bias.bin" not in changed


@pytest.mark.parametrize("name", ["fc1.h", "manifest.json"])
def test_a_file_that_is_not_ours_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"mine": true}')
    assert name in refusal(*RVV, MODEL, "-o", tmp_path)
    assert snapshot(tmp_path) == {name: b'{"mine": true}'}


def test_the_input_is_replaced_only_if_named(tmp_path):
    source = shutil.copy(FIXTURES / "w.mtx", tmp_path / "w.values.bin")
    assert "w.values.bin" in refusal(*RVV, "--name=w", source, "-o", tmp_path)
    assert "replace the input" in refusal(*RVV, source, "--save-weights", source, "-o", tmp_path / "out")
    assert "--depfile" in refusal(*RVV, source, "--depfile", source, "-o", tmp_path / "out")
    assert snapshot(tmp_path) == {source.name: (FIXTURES / "w.mtx").read_bytes()}
    spc("prune", "--nm=2:4", source, "-o", source)
    assert source.read_bytes() == spc("prune", "--nm=2:4", "--name=w_values", FIXTURES / "w.mtx").stdout


def test_a_manifest_cannot_point_outside_and_a_newer_one_is_refused(tmp_path):
    folder = tmp_path / "out"
    spc(*RVV, MODEL, "-o", folder)
    (tmp_path / "precious").write_text("mine")
    described = manifest(folder)
    described["files"]["../precious"] = described["files"]["spc.h"]
    (folder / "manifest.json").write_text(json.dumps(described))
    spc(*RVV, MODEL, "-o", folder)
    assert (tmp_path / "precious").read_text() == "mine"
    (folder / "manifest.json").write_text(json.dumps(described | {"format_version": 99}))
    assert "upgrade spc" in refusal(*RVV, MODEL, "-o", folder)


def test_a_failed_run_leaves_the_old_output(tmp_path):
    spc(*RVV, MODEL, "--save-weights", tmp_path / "p.onnx", "-o", tmp_path)
    before = snapshot(tmp_path)
    assert "--nm 2:4" in refusal("compile", "--target=mse", MODEL, "-o", tmp_path)
    assert "cannot write" in refusal("pack", "--nm=1:4", MODEL, "-o", tmp_path, **cap_file_size(2000))
    assert "cannot write" in refusal("prune", "--nm=1:4", MODEL, "-o", tmp_path / "p.onnx", **cap_file_size(2000))
    assert snapshot(tmp_path) == before
    assert not any(path.name.startswith(".") for path in tmp_path.iterdir())


def test_a_full_device_is_an_error_and_a_closed_pipe_is_not(tmp_path):
    source = write_mtx(tmp_path / "w.mtx", random_weights(300, 300))
    assert "No space left" in refusal("prune", "--nm=2:4", source, "-o", "/dev/full")
    with subprocess.Popen([SPC, "prune", "--nm=2:4", source], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 0)


def test_a_rerun_heals_after_kills_and_races(tmp_path):
    np.savez(tmp_path / "m.npz", **{f"w{index}": random_weights(64, 64, seed=index) for index in range(40)})
    command, folder = [SPC, "-q", "compile", "--target=rvv", tmp_path / "m.npz"], tmp_path / "out"
    start = time.perf_counter()
    run(*command, "--nm=2:4", "-o", tmp_path / "clean")
    duration = time.perf_counter() - start
    for step in range(1, 16):
        with subprocess.Popen([*command, "--nm=1:4", f"--prefix=run{step}", "-o", folder]) as child:
            time.sleep(duration * step / 10)
            child.kill()
    racers = [subprocess.Popen([*command, "--nm=2:4", "-o", folder]) for _ in range(3)]
    assert [racer.wait() for racer in racers] == [0, 0, 0]
    assert snapshot(folder) == snapshot(tmp_path / "clean")


MAKEFILE = """
app: main.c linux-build/manifest.json
\t$(CC) -Wall -Werror $(SPC_CFLAGS) -c main.c $(SPC_SOURCES) $(SPC_EMULATOR)
\triscv64-linux-gnu-gcc -static *.o -o $@
linux-build/manifest.json:
\t$(SPC) compile --nm 2:4 --target $(TARGET) "my model.onnx" --depfile deps.d -o linux-build
linux-build/spc.mk: linux-build/manifest.json ;
include linux-build/spc.mk
-include deps.d
"""
MAIN = """
#include <stdio.h>
#include <spc.h>
int main(void) {
    static float x[SPC_FC2_COLS] = {1, 1, 1, 1}, y[SPC_FC2_ROWS];
    static _Alignas(64) char workspace[SPC_FC2_WORKSPACE_MAX];
    spc_fc2(x, SPC_FC2_COLS, y, SPC_FC2_ROWS, 1, workspace);
    printf("%f", y[0] + spc_fc2_bias[0]);
}
"""


@pytest.mark.parametrize("assembler", ASSEMBLERS)
@pytest.mark.parametrize("target", ["rvv", "mse"])
def test_make_builds_a_program_and_no_stale_blob_gets_in(tmp_path, target, assembler):
    shutil.copy(MODEL, tmp_path / "my model.onnx")
    (tmp_path / "Makefile").write_text(MAKEFILE)
    (tmp_path / "main.c").write_text(MAIN)
    (tmp_path / "fc2.values.bin").write_bytes(bytes(4096))
    make = ["make", f"SPC={SPC}", f"TARGET={target}", "CC=" + " ".join(ASSEMBLERS[assembler])]
    run(*make, cwd=tmp_path)
    spc("prune", "--nm=2:4", "--layer=fc2", MODEL, "-o", tmp_path / "fc2.npy")
    expected = np.load(tmp_path / "fc2.npy")[0, :4].sum() + np.fromfile(tmp_path / "linux-build/fc2.bias.bin", "f")[0]
    assert float(run(*qemu(128), tmp_path / "app").stdout) == pytest.approx(expected, abs=1e-5)
    assert b"up to date" in run(*make, cwd=tmp_path).stdout
    assert b"compile" in run(*make, "--dry-run", "--what-if=my model.onnx", cwd=tmp_path).stdout


def test_kernels_link_into_a_shared_library_and_headers_are_cpp(tmp_path):
    spc(*RVV, MODEL, "-o", tmp_path)
    link = [*ASSEMBLERS["gnu"], "-march=rv64gcv", "-shared", "-nostdlib", "-Wl,-z,text,-z,defs,--fatal-warnings"]
    run(*link, *tmp_path.glob("*.S"), cwd=tmp_path)
    (tmp_path / "user.cpp").write_text('#include "spc.h"\n#include "spc.h"\nauto kernel = spc_fc1;\n')
    run(*ASSEMBLERS["llvm"], "-Wall", "-Wpedantic", "-Werror", "-c", "user.cpp", cwd=tmp_path)
    assert b"U spc_fc1\n" in run("riscv64-linux-gnu-nm", tmp_path / "user.o").stdout
