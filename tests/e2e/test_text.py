"""Samples from plain text, and Hugging Face folders as models."""

import networks
import numpy as np
import pytest
import scipy.special
from harness import refusal, report, snapshot, spc
from hub_folders import CONFIGS, WORDS, forward, load, write_folder, write_text, write_tokenizer
from onnx_models import save, session
from whole_model import AT_END, assert_close, programs

IDS = np.random.default_rng(0).integers(WORDS, size=(2, 9))


def first_output(folder, scratch, **inputs):
    np.savez(scratch / "in.npz", **inputs)
    spc("run", folder, "--input", scratch / "in.npz", "-o", scratch / "out.npz")
    return next(iter(np.load(scratch / "out.npz").values()))


def error(family, dense, pruned):
    expected, found = (np.array([forward(family, load(own), ids) for ids in IDS]) for own in (dense, pruned))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("family", CONFIGS)
def test_a_folder_computes_what_its_architecture_does(tmp_path, family):
    folder = write_folder(tmp_path / "model", family)
    mask = np.int64(np.arange(9) < np.array([[9], [5]]))
    found = first_output(folder, tmp_path, input_ids=IDS, attention_mask=mask)
    for own, ids, length in zip(found, IDS, mask.sum(1), strict=True):
        np.testing.assert_allclose(own[:length], forward(family, load(folder), ids[:length]), atol=1e-4)


@pytest.mark.parametrize("family", ["llama", "gpt2", "bert"])
def test_a_folder_is_pruned_on_text_into_a_folder(tmp_path, family):
    folder, text = write_folder(tmp_path / "model", family), write_text(tmp_path / "text.txt")
    (folder / "pytorch_model.bin").write_bytes(b"the dense weights")
    before = snapshot(folder)
    found = report("prune", "--nm=2:4", "--calibration", text, folder, "-o", f"{tmp_path}/fitted/")
    spc("prune", "--nm=2:4", folder, "-o", f"{tmp_path}/plain/")
    assert snapshot(folder) == before
    after = snapshot(tmp_path / "fitted")
    del after[".spc-files.json"]
    assert after.keys() == before.keys() - {"pytorch_model.bin"} and "pytorch_model.bin" in str(found["warnings"])
    assert [name for name in after if after[name] != before[name]] == ["model.safetensors"]
    assert ("cosine" if family == "bert" else "perplexity") in found["accuracy"]["metrics"]
    assert error(family, folder, tmp_path / "fitted") < 0.9 * error(family, folder, tmp_path / "plain")
    spc("inspect", "--require=2:4", tmp_path / "fitted")


def test_a_folder_recovers_and_keeps_a_share(tmp_path):
    folder, text = write_folder(tmp_path / "model", "bert"), write_text(tmp_path / "text.txt")
    options = ["prune", "--keep-macs=0.4", "--method=wanda", "--calibration", text, folder]
    spc(*options, "-o", f"{tmp_path}/once/")
    spc(*options, "--recover", "--recover-steps=100", "-o", f"{tmp_path}/trained/")
    assert error("bert", folder, tmp_path / "trained") < 0.95 * error("bert", folder, tmp_path / "once")


def test_perplexity_is_that_of_the_texts_tokens(tmp_path):
    folder, text = write_folder(tmp_path / "model", "llama"), write_text(tmp_path / "text.txt", lines=1)
    ids = [int(word[1:]) for word in text.read_text().split()]
    chances = scipy.special.log_softmax(forward("llama", load(folder), ids), -1)[np.arange(len(ids) - 1), ids[1:]]
    found = report("eval", "--eval", text, folder)["accuracy"]["metrics"]["perplexity"]["pruned"]
    assert found == pytest.approx(np.exp(-chances.mean()), rel=1e-4)


@pytest.mark.parametrize("family", ["llama", "bert"])
def test_a_folder_compiles_whole(tmp_path, family):
    folder, saved = write_folder(tmp_path / "model", family), tmp_path / "saved"
    options = ["--nm=2:4", "--shape=input_ids=1x9", f"--save-weights={saved}/"]
    for program in programs(folder, tmp_path, ["rv64-128", "c"], *options).values():
        feeds = {"input_ids": IDS[:1], "attention_mask": np.ones_like(IDS[:1]), "token_type_ids": 0 * IDS[:1]}
        found = next(iter(program(feeds, [AT_END]).values()))
        assert_close({"y": found}, {"y": np.float32(forward(family, load(saved), IDS[0])[None])})
    spc("verify", tmp_path / "rvv", saved)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"model_type": "mamba"}, "mamba"),
        ({"rope_scaling": {"rope_type": "yarn", "factor": 2}}, "yarn"),
        ({"partial_rotary_factor": 0.5}, "partial_rotary_factor"),
        ({"hidden_act": "mish2"}, "mish2"),
        ({"intermediate_size": 64}, "gate_proj"),
    ],
)
def test_what_is_not_implemented_is_refused_by_name(tmp_path, settings, name):
    folder, text = write_folder(tmp_path / "model", "llama", **settings), write_text(tmp_path / "text.txt")
    assert name in refusal("prune", "--nm=2:4", "--calibration", text, folder, "-o", f"{tmp_path}/out/")
    assert not (tmp_path / "out").exists()


def test_a_folder_is_not_replaced(tmp_path):
    folder = write_folder(tmp_path / "model", "gpt2")
    assert "will not replace" in refusal("prune", "--nm=2:4", folder, "-o", folder)


def test_text_fills_the_inputs_of_an_onnx_model(tmp_path):
    source, text = save(tmp_path, networks.encoder(tokens=12)[0]), write_text(tmp_path / "text.txt")
    options = ["prune", "--nm=2:4", source, "--calibration"]
    assert "--tokenizer" in refusal(*options, text)
    write_tokenizer(tmp_path / "tokenizer.json")
    clean = spc(*options, text).stdout
    assert clean != spc("prune", "--nm=2:4", source).stdout

    text.write_bytes(text.read_text().replace("\n", " \r\n\r\n").encode("utf-8-sig"))
    assert spc(*options, text).stdout == clean
    text.write_bytes(text.read_bytes().replace(b"\n", b""))
    assert spc(*options, text).stdout == clean
    for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32-le"):
        text.write_text("w1 w2", encoding)
        assert "UTF-8" in refusal(*options, text)


def test_padding_counts_in_no_statistic_and_no_error(tmp_path):
    source, random = save(tmp_path, networks.encoder(batch=1)[0]), np.random.default_rng(0)
    ids, mask = random.integers(WORDS, size=(96, 7)), np.int64(np.arange(7) < random.integers(2, 8, size=(96, 1)))
    outputs = []
    for padding in (0, 5):
        np.savez(samples := tmp_path / "samples.npz", ids=np.where(mask, ids, padding), mask=mask)
        np.savez(unseen := tmp_path / "unseen.npz", ids=(ids[:8] + 1) * mask[:8], mask=mask[:8])
        options = ["--nm=2:4", "--calibration", samples, "--eval", unseen]
        found = report("prune", *options, source, "-o", pruned := tmp_path / "pruned.onnx")
        outputs.append(pruned.read_bytes())
    assert outputs[0] == outputs[1]

    feeds = [{"ids": (ids[[at]] + 1) * mask[[at]], "mask": mask[[at]]} for at in range(8)]
    expected, got = (np.concatenate([session(own).run(None, one)[0] for one in feeds]) for own in (source, pruned))
    is_real = mask[:8] == 1
    right = np.linalg.norm((got - expected)[is_real]) / np.linalg.norm(expected[is_real])
    assert found["accuracy"]["outputs"][0]["error"] == pytest.approx(right, rel=1e-3)
