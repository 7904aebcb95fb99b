"""The manual's commands and decoders do what it says."""

import itertools
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import build_all, few
from harness import FIXTURES, ROOT, SPC, manifest, qemu, run

ON_PATH = os.environ | {"PATH": f"{Path(SPC).parent}:{os.environ['PATH']}"}
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
KINDS = {
    "nm": "pack --keep-dense=*",
    "rvv-panels": "compile --target=rvv",
    "rvv-chains": "compile --target=rvv --dtype=f64",
    "rvv-groups": "compile --target=rvv --batch=1",
    "rvv-slices": "compile --target=rvv --batch=1",
    "rvv-paper": "compile --target=rvv --kernel=rowwise --keep-dense=*",
    "c-panels": "compile --target=c",
    "c-groups": "compile --target=c --batch=1",
    "c-slices": "compile --target=c --batch=1 --dtype=f64",
    "ime-tiles": "compile --target=ime2 --dtype=i8",
    "snitch-chunks": "compile --target=snitch",
    "scg-records": "compile --target=scg --kernel=rowwise",
    "mse-tiles": "compile --target=mse --tile=8 --layout=nk --keep-dense=*",
}


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "sh")])
def test_commands_run(tmp_path, page):
    (tmp_path / "fixtures").symlink_to(FIXTURES)
    script = "".join(code_blocks(page, "sh"))
    # The binary under test stands in for the one that the README's first command builds.
    script = script.replace("cargo build --release --locked\n", "")
    run("bash", "-eo", "pipefail", "-c", script, cwd=tmp_path, env=ON_PATH)
    for output in re.findall(r" (?:-o|--plot|--report) (\S+)", script):
        assert (tmp_path / output).exists(), output


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    def anchor(heading):
        return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")

    prose = re.sub(r"```.*?```", "", (ROOT / page).read_text(), flags=re.S)
    for path, fragment in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        assert not fragment or fragment in map(anchor, re.findall(r"^#+ (.*)", target.read_text(), re.M)), fragment


def test_the_tiny_model_takes_the_forms_that_the_manual_shows(tmp_path):
    _diagram, *forms = code_blocks("docs/development.md", "text")
    for stage, form in zip(["import", "simplify", "fuse", "plan"], forms, strict=True):
        options = ["--whole-model", "--target=rvv", "--quiet", f"--dump={stage}"]
        assert run(SPC, "compile", *options, FIXTURES / "tiny.onnx", "-o", tmp_path).stdout.decode() == form
    (routine,) = code_blocks("docs/development.md", "asm")
    assert routine in (tmp_path / "model.S").read_text()


def test_the_makefile_builds_a_program(tmp_path):
    shutil.copy(FIXTURES / "model.onnx", tmp_path)
    (tmp_path / "Makefile").write_text(code_blocks("docs/kernels.md", "make")[0])
    (tmp_path / "main.c").write_text('#include "spc.h"\nint main(void) { return SPC_FC1_ROWS + spc_fc1_workspace(0); }')
    run("make", cwd=tmp_path, env=ON_PATH)
    run(*qemu(128), tmp_path / "app", status=32)


def test_the_makefile_of_a_whole_model_builds_a_program(tmp_path):
    shutil.copy(FIXTURES / "model.onnx", tmp_path)
    (tmp_path / "Makefile").write_text(code_blocks("docs/models.md", "make")[0])
    run("make", cwd=tmp_path, env=ON_PATH)
    scores = run(*qemu(128), tmp_path / "app", input=np.load(FIXTURES / "input.npy").tobytes()).stdout
    run(SPC, "run", "build", "--input", FIXTURES / "input.npy", "-o", "scores.npy", cwd=tmp_path)
    np.testing.assert_allclose(np.frombuffer(scores, np.float32), np.load(tmp_path / "scores.npy")[0], atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_each_decoder_gives_the_matrix(tmp_path, kind):
    manual = "".join((ROOT / page).read_text() for page in PAGES)
    decoder = re.search(rf"### `{kind}`.*?```python\n(.*?)```", manual, re.S)[1]
    cases = {name: matrix for name, matrix in few().items() if matrix.size}
    decoded = 0
    for folder in build_all(cases, tmp_path, *KINDS[kind].split()):
        (layer,) = manifest(folder)["layers"]

        def blob(array, folder=folder, layer=layer):
            file = layer["files"][f"{folder.name}.{array}.bin"]
            dtype = f"<{file['dtype'][0]}{int(file['dtype'][1:]) // 8}"
            return np.fromfile(folder / f"{folder.name}.{array}.bin", dtype).reshape(file["shape"])

        if layer["encoding"]["kind"] == kind:
            stored = np.zeros((layer["stored_rows"], layer["stored_cols"]))
            names = {"np": np, "islice": itertools.islice, "product": itertools.product}
            exec(decoder, names | {"W": stored, "e": layer["encoding"], "blob": blob})
            if layer["dtype"] == "i8":
                scales = blob("scale")[:, None]
                assert (abs(stored * scales - cases[folder.name]) <= 0.501 * scales).all(), folder.name
            else:
                rounded = np.float16(cases[folder.name]) if layer["dtype"] == "f16" else cases[folder.name]
                assert (stored == rounded).all(), folder.name
            decoded += 1
    assert decoded
