"""No output reaches an input through a link, replaces a file of the user's, or carries a stray file along."""

import json
import os
import shutil

import numpy as np
import pytest
from harness import FIXTURES, prune_nm, random_weights, read_mtx, refusal, report, snapshot, spc, write_mtx
from hub_folders import load, write_folder, write_text
from safetensors.numpy import load_file, save_file

PRUNE = ("prune", "--nm=2:4")
RECORD = ".spc-files.json"
W = random_weights(16, 16)
LAYER = "model.layers.0.mlp.up_proj.weight"


@pytest.fixture
def model(tmp_path):
    return write_folder(tmp_path / "model", "llama")


def add_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def split_into_shards(folder):
    tensors = load(folder).data
    (folder / "model.safetensors").unlink()
    homes = {name: f"part-{number % 2}.safetensors" for number, name in enumerate(tensors)}
    for shard in set(homes.values()):
        save_file({name: tensors[name] for name in tensors if homes[name] == shard}, folder / shard)
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": homes}))
    return homes


def assert_is_pruned_copy(out, model):
    np.testing.assert_array_equal(load(out)[LAYER], prune_nm(load(model)[LAYER], 2, 4))


# Each command, with LINK for its output, and the input that the link leads to.
THROUGH_LINKS = [
    ("prune --nm=2:4 w.mtx -o LINK.mtx", "w.mtx"),
    ("convert w.mtx -o LINK.npy", "w.mtx"),
    ("reorder w.mtx -o LINK.mtx", "w.mtx"),
    ("prune --nm=2:4 w.mtx -o p.mtx --depfile LINK.d", "w.mtx"),
    ("prune --nm=2:4 w.mtx -o p.mtx --report LINK.html", "w.mtx"),
    ("prune --nm=2:4 w.mtx --calibration x.npy -o LINK.mtx", "x.npy"),
    ("pack --nm=2:4 w.mtx -o out --save-weights LINK.mtx", "w.mtx"),
    ("inspect w.mtx --plot LINK.png", "w.mtx"),
    ("inspect w.mtx --report LINK.html", "w.mtx"),
    ("advise w.mtx --times b.mtx --csv LINK.csv", "b.mtx"),
    ("run built --input x.npy -o LINK.npy", "x.npy"),
    ("convert built -o LINK.mtx", "built/manifest.json"),
    ("prune --nm=2:4 model -o LINK.safetensors", "model/model.safetensors"),
    ("prune --nm=2:4 model -o LINK.safetensors", "model/config.json"),
    ("prune --nm=2:4 model -o out --depfile LINK.d", "model/tokenizer.json"),
]


@pytest.mark.parametrize(("command", "source"), THROUGH_LINKS)
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_output_is_written_through_a_link_to_an_input(tmp_path, model, command, source, link):
    write_mtx(tmp_path / "w.mtx", W)
    write_mtx(tmp_path / "b.mtx", W.T)
    np.save(tmp_path / "x.npy", W)
    spc("pack", "--format=csr", "w.mtx", "-o", "built", cwd=tmp_path)
    before = snapshot(tmp_path)
    (name,) = (word for word in command.split() if word.startswith("LINK"))
    link(tmp_path / source, tmp_path / name)
    if link is os.symlink:
        assert name in refusal(*command.split(), cwd=tmp_path)
    else:
        spc(*command.split(), cwd=tmp_path)
        assert (tmp_path / name).read_bytes() != before[source]
    assert snapshot(tmp_path).items() >= before.items()


def test_a_linked_folder_or_standard_input_does_not_hide_an_input(tmp_path):
    (tmp_path / "data").mkdir()
    source = write_mtx(tmp_path / "data/w.mtx", W)
    (tmp_path / "other").symlink_to("data")
    assert "a link makes it the input" in refusal(*PRUNE, source, "-o", tmp_path / "other/w.mtx")
    with source.open("rb") as stream:
        assert "standard input" in refusal(*PRUNE, "-o", tmp_path / "other/w.mtx", stdin=stream)
    np.testing.assert_array_equal(read_mtx(source), W)


def test_an_input_is_replaced_under_its_own_name_and_other_links_are_followed(tmp_path):
    write_mtx(tmp_path / "blob.mtx", W)
    (tmp_path / "w.mtx").symlink_to("blob.mtx")
    spc(*PRUNE, "w.mtx", "-o", "./w.mtx", cwd=tmp_path)
    np.testing.assert_array_equal(read_mtx(tmp_path / "blob.mtx"), W)
    np.testing.assert_array_equal(read_mtx(tmp_path / "w.mtx"), prune_nm(W, 2, 4))

    (tmp_path / "latest.mtx").symlink_to("w.mtx")
    spc("prune", "--nm=1:4", "blob.mtx", "-o", "latest.mtx", cwd=tmp_path)
    np.testing.assert_array_equal(read_mtx(tmp_path / "w.mtx"), prune_nm(W, 1, 4))


def test_linked_shards_are_pruned_in_place_and_their_originals_stay(tmp_path, model):
    weights = load(model)[LAYER]
    homes = split_into_shards(model)
    before = snapshot(model)
    shutil.copytree(model, tmp_path / "links", copy_function=os.symlink)
    index = tmp_path / "links/model.safetensors.index.json"
    spc(*PRUNE, index, "-o", index)
    assert snapshot(model) == before
    np.testing.assert_array_equal(load_file(index.with_name(homes[LAYER]))[LAYER], prune_nm(weights, 2, 4))


@pytest.mark.parametrize("copy", [os.symlink, os.link, shutil.copy])
@pytest.mark.parametrize("command", ["prune -o out/", "pack -o built --save-weights out/"])
def test_a_copy_of_the_models_folder_is_not_replaced(tmp_path, model, copy, command):
    shutil.copytree(model, tmp_path / "out", copy_function=copy)
    before = snapshot(tmp_path)
    assert "will not replace" in refusal(*command.split(), "--nm=2:4", "model/", cwd=tmp_path)
    assert snapshot(tmp_path) == before


def test_an_earlier_output_is_not_replaced_when_the_input_links_to_it(tmp_path, model):
    spc(*PRUNE, model, "-o", tmp_path / "out")
    shutil.copytree(tmp_path / "out", tmp_path / "links", copy_function=os.symlink)
    before = snapshot(tmp_path)
    assert "it is an input" in refusal("prune", "--nm=1:4", tmp_path / "links", "-o", tmp_path / "out")
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["README.md", "config.json", "model.safetensors", "pytorch_model.bin", RECORD])
def test_a_file_of_the_users_stops_the_run(tmp_path, model, name):
    add_files(model, {"README.md": "The model's card"})
    add_files(tmp_path / "out", {name: "mine"})
    assert name in refusal(*PRUNE, model, "-o", tmp_path / "out")
    assert snapshot(tmp_path / "out") == {name: b"mine"}


def test_a_rerun_replaces_only_what_spc_wrote(tmp_path, model):
    sharded = write_folder(tmp_path / "sharded", "llama")
    split_into_shards(sharded)
    add_files(sharded, {"vocab.txt": "words"})
    out = tmp_path / "out"
    add_files(out, {"notes.txt": "mine"})
    for source in (sharded, sharded, model):
        spc(*PRUNE, source, "-o", out)
    assert snapshot(out).keys() == snapshot(model).keys() | {"notes.txt", RECORD}
    assert_is_pruned_copy(out, model)

    add_files(out, {"config.json": "edited"})
    before = snapshot(out)
    assert "has changed since" in refusal(*PRUNE, model, "-o", out)
    assert snapshot(out) == before


def test_only_what_the_model_needs_is_copied(tmp_path, model):
    modules = [{"path": path, "type": "sentence_transformers.models.Dense"} for path in ("", "2_Dense", "../outside")]
    needed = {
        "README.md": "card",
        "LICENSE": "terms",
        "generation_config.json": "{}",
        "tokenizer_config.json": json.dumps({"auto_map": {"AutoTokenizer": ["words.Slow", None]}}),
        "words.py": "from .letters import split\n",
        "letters.py": "from .words import Slow\n",
        "modules.json": json.dumps(modules),
        "2_Dense/config.json": "{}",
        "2_Dense/model.safetensors": "its own weights",
    }
    stray = ["model.onnx_data", "samples.npz", "train.py", "trainer_state.json", "checkpoint-500/config.json"]
    add_files(model, needed | dict.fromkeys([*stray, ".env", "2_Dense/.env", "../outside/config.json"], "private"))
    (warning,) = report(*PRUNE, model, "-o", tmp_path / "out")["warnings"]
    found = snapshot(tmp_path / "out")
    assert found.keys() == needed.keys() | {"config.json", "tokenizer.json", "model.safetensors", RECORD}
    assert all(found[name].decode() == text for name, text in needed.items())
    assert all(name.split("/")[0] in warning for name in stray)


def test_a_subfolder_that_is_a_link_is_not_written_into(tmp_path, model):
    add_files(model, {"modules.json": '[{"path": "1_Pooling"}]', "1_Pooling/config.json": "{}"})
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/1_Pooling").symlink_to(tmp_path / "elsewhere")
    assert "a link" in refusal(*PRUNE, model, "-o", tmp_path / "out")
    assert snapshot(tmp_path / "elsewhere") == {}


def test_an_adapter_on_the_weights_is_refused_and_one_alone_keeps_its_config(tmp_path, model):
    for folder in (model, tmp_path / "adapter"):
        add_files(folder, {"adapter_config.json": '{"peft_type": "LORA"}'})
        save_file({"up_proj.lora_A.weight": W}, folder / "adapter_model.safetensors")
    assert "merge it" in refusal(*PRUNE, model, "-o", tmp_path / "out")
    assert "merge it" in refusal("eval", model, "--eval", write_text(tmp_path / "text.txt"))
    assert not (tmp_path / "out").exists()
    spc(*PRUNE, tmp_path / "adapter", "-o", tmp_path / "out")
    assert snapshot(tmp_path / "out").keys() == snapshot(tmp_path / "adapter").keys() | {RECORD}


@pytest.mark.parametrize("name", ["pruned", "Llama-3.2-1B"])
def test_a_folder_in_gives_a_folder_out(tmp_path, model, name):
    spc(*PRUNE, model, "-o", tmp_path / name)
    assert_is_pruned_copy(tmp_path / name, model)
    assert (tmp_path / name / "config.json").read_bytes() == (model / "config.json").read_bytes()


def test_a_format_or_a_stream_after_a_folder_gives_one_file(tmp_path, model):
    spc(*PRUNE, model, "-o", tmp_path / "one.safetensors")
    assert spc(*PRUNE, model, "-o", "/dev/stdout").stdout == (tmp_path / "one.safetensors").read_bytes()
    add_files(tmp_path, {"taken": "mine"})
    assert "it is a file" in refusal(*PRUNE, model, "-o", tmp_path / "taken")


def test_a_folder_with_an_onnx_model_gives_a_folder(tmp_path):
    add_files(tmp_path / "model", {"config.json": "{}", ".env": "private"})
    shutil.copy(FIXTURES / "model.onnx", tmp_path / "model")
    for _ in range(2):
        spc(*PRUNE, tmp_path / "model", "-o", tmp_path / "out")
    assert snapshot(tmp_path / "out").keys() == {"config.json", "model.onnx", RECORD}
    assert (tmp_path / "out/model.onnx").read_bytes() == spc(*PRUNE, FIXTURES / "model.onnx").stdout


def test_the_users_rules_are_not_replaced_by_a_choice(tmp_path):
    np.savez(tmp_path / "samples.npz", w=random_weights(64, 16))
    command = ["prune", "--max-error=0.9", "--calibration=samples.npz", write_mtx(tmp_path / "w.mtx", W), "-o", "p.mtx"]
    for _ in range(2):
        spc(*command, cwd=tmp_path)
    add_files(tmp_path, {"p.mtx.spc.toml": "# mine"})
    assert "spc did not write it" in refusal(*command, cwd=tmp_path)
    assert (tmp_path / "p.mtx.spc.toml").read_text() == "# mine"


@pytest.mark.parametrize(
    "command",
    [
        "pack w.mtx -o -",
        "compile --target=c w.mtx -o -",
        "pack --nm=2:4 w.mtx --save-weights -",
        "pack w.mtx --depfile -",
        "run built --input w.mtx --vectors -",
        "man -o -",
    ],
)
def test_a_dash_is_no_name_for_a_folder_or_a_file(tmp_path, command):
    write_mtx(tmp_path / "w.mtx", W)
    assert "cannot go to standard output" in refusal(*command.split(), cwd=tmp_path)
    assert os.listdir(tmp_path) == ["w.mtx"]
