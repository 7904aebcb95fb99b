"""The example projects, and the manual's rules for Make and Ninja."""

import os
import re
import shutil
import sys

import numpy as np
import onnx
import pytest
from harness import FIXTURES, ROOT, SPC, qemu, refusal, run, snapshot, spc
from onnx import numpy_helper
from test_docs import ON_PATH, code_blocks

MAIN = """
#include <stdio.h>
#ifndef SPC_FC2_H
#include "spc.h"
#endif
int main(void) {
    static float x[SPC_FC2_COLS] = {1, 1, 1, 1}, y[SPC_FC2_ROWS];
    static _Alignas(64) char workspace[SPC_FC2_WORKSPACE_MAX];
    spc_fc2(x, SPC_FC2_COLS, y, SPC_FC2_ROWS, 1, workspace);
    printf("%f", y[0]);
}
"""
RULES = {
    "make": ("Makefile", code_blocks("docs/deployment.md", "make")[0], ["make"]),
    "ninja": ("build.ninja", code_blocks("docs/deployment.md", "ninja")[0], ["ninja", "-v"]),
    "jobs": ("Makefile", code_blocks("docs/deployment.md", "make")[1], ["make", "-j4"]),
}


def check_example(folder, scores, *settings):
    make = ["make", *settings, f"SPC={SPC}", f"PYTHON={sys.executable}"]
    done = run(*make, cwd=folder)
    assert b"warning" not in done.stderr
    assert float(re.search(rb"difference from pruned.onnx: (\S+)", done.stdout)[1]) < 1e-4
    assert int(re.search(rb"the program: (\d+) of 32", done.stdout)[1]) >= 24
    run(*make, "--question", scores, cwd=folder)


@pytest.fixture
def examples(tmp_path):
    return shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("build"))


def test_the_example_matches_the_pruned_model_on_every_target(examples):
    for target in ("rvv", "mse", "c"):
        check_example(examples / "cnn", f"build/{target}/scores.txt", f"TARGET={target}")


def test_the_tflite_model_boots_on_each_core_and_gives_the_bits_of_litert(examples):
    (examples.parent / "fixtures").symlink_to(FIXTURES)
    make = ["make", f"SPC={SPC}", f"PYTHON={sys.executable}"]
    done = run(*make, cwd=examples / "bare-metal")
    assert b"warning" not in done.stderr
    results = re.findall(rb"build/(\S+)/scores.txt: the same bits as LiteRT, and (\d+) of 32", done.stdout)
    assert [core for core, right in results if int(right) >= 24] == [b"rv32imc", b"cortex-m4", b"zve32x"]
    run(*make, "--question", "CORE=zve32x", "build/zve32x/scores.txt", cwd=examples / "bare-metal")


@pytest.mark.parametrize("settings", ["", "CORES=3", "TARGET=rvv SIDE=30", "TARGET=rvv SIDE=30 CORES=2"])
def test_conjugate_gradients_find_the_known_solution(examples, settings):
    done = run("make", *settings.split(), f"SPC={SPC}", f"PYTHON={sys.executable}", cwd=examples / "poisson")
    assert b"warning" not in done.stderr
    assert float(re.search(rb"iterations, largest error (\S+)", done.stdout)[1]) < 1e-11
    assert (b"spc_threads.c" in done.stdout) == ("CORES" in settings)


@pytest.mark.parametrize("target", ["c", "rvv"])
def test_the_graph_network_matches_scipy(examples, target):
    done = run("make", f"TARGET={target}", f"SPC={SPC}", f"PYTHON={sys.executable}", cwd=examples / "gcn")
    assert b"warning" not in done.stderr
    assert float(re.search(rb"difference from SciPy: (\S+)", done.stdout)[1]) < 1e-4
    assert int(re.search(rb"the program: (\d+) of 3000", done.stdout)[1]) >= 2700


def double_weights(path, layer):
    proto = onnx.load(path)
    name = next(node for node in proto.graph.node if node.name == layer).input[1]
    tensor = next(tensor for tensor in proto.graph.initializer if tensor.name == name)
    tensor.CopyFrom(numpy_helper.from_array(2 * numpy_helper.to_array(tensor), name))
    onnx.save(proto, path)


@pytest.mark.parametrize("rules", RULES)
def test_one_changed_layer_rebuilds_one_object_and_its_weights_link(tmp_path, rules):
    name, text, command = RULES[rules]
    (tmp_path / name).write_text(text)
    (tmp_path / "main.c").write_text(MAIN)
    shutil.copy(FIXTURES / "model.onnx", tmp_path)

    def build():
        """The log, and what the program prints."""
        log = run(*command, cwd=tmp_path, env=ON_PATH).stdout.decode()
        return log, float(run(*qemu(128), tmp_path / "app").stdout)

    _, first = build()
    assert first != 0
    assert not re.search("gcc|spc (compile|prune)", build()[0])
    double_weights(tmp_path / "model.onnx", "fc2")
    log, second = build()
    assert re.findall(r"-o (\w+\.o)\b", log) == ["fc2.o"]
    assert second == pytest.approx(2 * first, abs=1e-5)
    assert not re.search("gcc|spc (compile|prune)", build()[0])

    if rules == "jobs":
        spc("compile", "--target=rvv", tmp_path / "pruned.onnx", "-o", tmp_path / "whole")
        parts = {path.name: path.read_bytes() for path in tmp_path.glob("layers/*/*")}
        whole = snapshot(tmp_path / "whole")
        assert {name for name in whole if whole[name] != parts[name]} == {
            "manifest.json",
            "spc.h",
            "spc.mk",
            "spc.cmake",
        }


@pytest.mark.parametrize("tool", ["make", "ninja"])
def test_a_depfile_names_awkward_paths_and_external_data(tmp_path, tool):
    model, data = "my #1 $model:é (2).onnx", "its data.bin"
    onnx.save(onnx.load(FIXTURES / "model.onnx"), tmp_path / model, save_as_external_data=True, location=data)
    command = 'spc -q pack --nm 2:4 "$$MODEL" -o "out dir" --depfile deps.d && echo RAN'
    (tmp_path / "Makefile").write_text(f"out\\ dir/manifest.json:\n\t@{command}\n-include deps.d\n")
    ninja = f"rule spc\n  command = {command}\n  depfile = deps.d\nbuild out$ dir/manifest.json: spc\n"
    (tmp_path / "build.ninja").write_text(ninja)

    def runs_after_touching(name):
        for each in (model, data):
            os.utime(tmp_path / each, (4e9 if each == name else 1e9,) * 2)
        return b"RAN" in run(tool, cwd=tmp_path, env=ON_PATH | {"MODEL": model}).stdout

    assert [runs_after_touching(name) for name in (None, None, model, data)] == [True, False, True, True]


def test_make_does_not_take_a_path_for_a_wildcard(tmp_path):
    for name in ("w[1].npy", "w1.npy"):
        np.save(tmp_path / name, np.eye(4))
    spc("pack", "w[1].npy", "-o", "out", "--depfile=deps.d", cwd=tmp_path)
    (tmp_path / "Makefile").write_text("out/manifest.json:\n\tfalse\ninclude deps.d\n")
    run("make", "--question", cwd=tmp_path)
    os.utime(tmp_path / "w[1].npy", (4e9, 4e9))
    run("make", "--question", cwd=tmp_path, status=1)


@pytest.mark.parametrize(("source", "output"), [("a=b", "out"), ("w (1)", "out"), ("w", "50%")])
def test_a_path_that_make_would_misread_is_refused(tmp_path, source, output):
    shutil.copy(FIXTURES / "w.mtx", tmp_path / source)
    assert "a Make rule cannot name" in refusal("pack", "--nm=2:4", source, "-o", output, "--depfile=d", cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [source]
