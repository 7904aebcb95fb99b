"""spc.cmake, in the project that the manual shows."""

import io
import re

import numpy as np
import pytest
from harness import FIXTURES, GCC, HERE, qemu, run
from whole_model import assert_close, compile_model, ports, read_outputs, runtime_outputs

CROSS = ["-DCMAKE_SYSTEM_NAME=Linux", f"-DCMAKE_C_COMPILER={GCC}", "-DCMAKE_EXE_LINKER_FLAGS=-static"]


@pytest.mark.parametrize(("target", "settings", "runner"), [("c", [], []), ("rvv", CROSS, qemu(256))])
def test_a_project_builds_and_runs_a_model(tmp_path, target, settings, runner):
    project = tmp_path / "a project"
    project.mkdir()
    page = (HERE / "../../docs/deployment.md").read_text()
    (project / "CMakeLists.txt").write_text(re.search(r"```cmake\n(.*?)```", page, re.S)[1])
    folder = compile_model(FIXTURES / "model.onnx", project / "build", target)
    run("cmake", "-S", project, "-B", tmp_path / "objects", *settings)
    run("cmake", "--build", tmp_path / "objects")
    (name,), x = ports(folder, "inputs"), np.load(FIXTURES / "input.npy")
    written = io.BytesIO(run(*runner, tmp_path / "objects/app", input=x.tobytes()).stdout)
    assert_close(read_outputs(ports(folder, "outputs"), written), runtime_outputs(FIXTURES / "model.onnx", {name: x}))
