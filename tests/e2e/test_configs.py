"""A folder's config.json means what it does to transformers, or else spc refuses it."""

import json

import numpy as np
import pytest
import scipy.special
from harness import prune_nm, random_weights, refusal, report, spc
from hub_folders import WIDTH, WORDS, edit_config, forward, load, save, write_folder, write_text

IDS = np.random.default_rng(0).integers(WORDS, size=24)
TABLE, HEAD = "model.embed_tokens.weight", "lm_head.weight"


def command(folder):
    np.savez(folder.parent / "in.npz", input_ids=IDS[None])
    return ["run", folder, "--input", folder.parent / "in.npz", "-o", folder.parent / "out.npz"]


def outputs(folder):
    spc(*command(folder))
    return {name: array[0] for name, array in np.load(folder.parent / "out.npz").items()}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-4)


LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}


def llama3_stretch(context):
    """The three bands of wavelengths, as Meta's code has them."""

    def stretch(frequencies):
        wavelengths = 2 * np.pi / frequencies
        smooth = (context / wavelengths - 1) / (4 - 1)
        between = (1 - smooth) * frequencies / 8 + smooth * frequencies
        return np.select([wavelengths < context / 4, wavelengths > context], [frequencies, frequencies / 8], between)

    return stretch


@pytest.mark.parametrize(
    ("family", "settings", "meaning"),
    [
        ("llama", {"is_causal": False}, {"windows": [None, None]}),
        ("mistral", {"layer_types": ["full_attention", "sliding_attention"]}, {"windows": [len(IDS), 3]}),
        (
            "qwen2",
            {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1},
            {"windows": [len(IDS), 5]},
        ),
        ("llama", {"rope_scaling": LLAMA3}, {"stretch": llama3_stretch(32)}),
        ("llama", {"rope_scaling": LLAMA3 | {"original_max_position_embeddings": 16}}, {"stretch": llama3_stretch(16)}),
        ("llama", {"rope_scaling": LLAMA3, "original_max_position_embeddings": 8}, {"stretch": llama3_stretch(8)}),
        (
            "llama",
            {"rope_scaling": {}, "rope_parameters": {"type": "linear", "factor": 2}},
            {"stretch": lambda f: f / 2},
        ),
        ("gpt2", {"n_head": 2, "num_attention_heads": 4, "n_layer": 1, "num_hidden_layers": 2}, {}),
    ],
)
def test_a_setting_has_its_meaning(tmp_path, family, settings, meaning):
    folder = write_folder(tmp_path / "model", family, **settings)
    assert_close(outputs(folder)["logits"], forward(family, load(folder), IDS, **meaning))


NOTES = {"_name_or_path": "a/b", "torch_dtype": "float32", "transformers_version": "4.8.2", "use_cache": True}
NOTES |= {"pruned_heads": {}, "num_beams": 1, "pad_token_id": 0, "output_past": True, "a_new_setting": None}
PUBLISHED = {
    "llama": {"is_llama_config": True, "rope_interleaved": False, "pretraining_tp": 1, "transformers.js_config": {}},
    "mistral": {"attention_dropout": 0.0, "head_dim": None, "unsloth_version": "2024.9"},
    "qwen2": {"use_mrope": False, "use_sliding_window": False, "sliding_window": 2, "max_window_layers": 1},
    "gpt2": {"n_ctx": 32, "n_special": 0, "summary_type": "cls_index", "attn_pdrop": 0.1, "task_specific_params": {}},
    "bert": {
        "directionality": "bidi",
        "pooler_fc_size": 32,
        "hidden_dropout_prob": 0.1,
        "gradient_checkpointing": True,
    },
}
BUFFERS = {
    "llama": "model.layers.0.self_attn.rotary_emb.inv_freq",
    "gpt2": "transformer.h.0.attn.masked_bias",
    "bert": "embeddings.position_ids",
}


@pytest.mark.parametrize("family", PUBLISHED)
def test_what_published_models_carry_along_changes_nothing(tmp_path, family):
    folder = write_folder(tmp_path / "model", family, **NOTES, **PUBLISHED[family])
    if family in BUFFERS:
        save(folder, load(folder) | {BUFFERS[family]: np.ones(4, np.float32)})
    assert_close(next(iter(outputs(folder).values())), forward(family, load(folder), IDS))


@pytest.mark.parametrize(
    ("family", "settings", "name"),
    [
        ("llama", {"logit_scale": 0.5}, "logit_scale"),
        ("llama", {"use_rope": False}, "use_rope"),
        ("llama", {"sliding_window": 4}, "sliding_window"),
        ("llama", {"rope_parameters": {"full_attention": {"rope_theta": 5}}}, "full_attention"),
        ("llama", {"rope_scaling": {"rope_type": "llama3", "factor": 8}}, "low_freq_factor"),
        ("llama", {"auto_map": {"AutoModelForCausalLM": "code.Model"}}, "auto_map"),
        ("llama", {"architectures": ["LlavaLlamaForCausalLM"]}, "LlavaLlamaForCausalLM"),
        ("llama", {"num_hidden_layers": 1}, "layers.1"),
        ("mistral", {"is_causal": False}, "is_causal"),
        ("mistral", {"layer_types": ["full_attention", "chunked_attention"]}, "chunked_attention"),
        ("gpt2", {"is_causal": False}, "is_causal"),
        ("bert", {"is_causal": True}, "is_causal"),
        ("bert", {"architectures": ["BertForMultipleChoice"]}, "BertForMultipleChoice"),
    ],
)
def test_a_setting_that_may_matter_is_refused_by_name(tmp_path, family, settings, name):
    assert name in refusal(*command(write_folder(tmp_path / "model", family, **settings)))


@pytest.mark.parametrize(
    ("family", "name"),
    [("llama", "model.layers.0.self_attn.q_proj.bias"), ("gpt2", "score.weight"), ("bert", "classifier.weight")],
)
def test_a_tensor_that_would_be_dropped_is_refused(tmp_path, family, name):
    folder = write_folder(tmp_path / "model", family)
    save(folder, load(folder) | {name: random_weights(WIDTH)})
    assert name in refusal(*command(folder))


def bert_heads(tensors):
    """What each class of transformers returns. Calling a function makes the tensors of its head."""
    states = forward("bert", tensors, IDS)

    def words():
        mixed = tensors.linear("cls.predictions.transform.dense", states, WIDTH)
        normed = tensors.layer_norm("cls.predictions.transform.LayerNorm", mixed * scipy.special.ndtr(mixed), 1e-12)
        return normed @ tensors["embeddings.word_embeddings.weight"].T + tensors.take("cls.predictions.bias", WORDS)

    def classes(module):
        return tensors.linear(module, np.tanh(tensors.linear("pooler.dense", states[0], WIDTH)), 2)

    def spans():
        start, end = tensors.linear("qa_outputs", states, 2).T
        return {"start_logits": start, "end_logits": end}

    return {
        "BertForQuestionAnswering": spans,
        "BertForMaskedLM": lambda: {"logits": words(), "last_hidden_state": states},
        "BertForPreTraining": lambda: {
            "prediction_logits": words(),
            "seq_relationship_logits": classes("cls.seq_relationship"),
        },
        "BertForNextSentencePrediction": lambda: {"logits": classes("cls.seq_relationship")},
        "BertForSequenceClassification": lambda: {"logits": classes("classifier")},
        "BertForTokenClassification": lambda: {"logits": tensors.linear("classifier", states, 2)},
    }


BERT_HEADS = ["QuestionAnswering", "MaskedLM", "PreTraining", "NextSentencePrediction"]
BERT_HEADS += ["SequenceClassification", "TokenClassification"]


@pytest.mark.parametrize("head", BERT_HEADS)
def test_each_head_of_bert_is_computed_and_pruned(tmp_path, head):
    folder = write_folder(tmp_path / "model", "bert", architectures=[f"BertFor{head}"])
    tensors = load(folder)
    expected = bert_heads(tensors)[f"BertFor{head}"]()
    save(folder, tensors)
    found = outputs(folder)
    for name, array in expected.items():
        assert_close(found[name], array)
    text = write_text(tmp_path / "text.txt")
    summary = report("prune", "--nm=2:4", "--calibration", text, folder, "-o", tmp_path / "pruned")
    assert 0 < summary["accuracy"]["error"] < 1
    spc("inspect", "--require=2:4", tmp_path / "pruned")


def tied_folder(tmp_path, stored):
    folder = write_folder(tmp_path / "model", "llama")
    tensors = load(folder)
    table = tensors.pop(TABLE)
    save(folder, tensors | dict.fromkeys(stored, table))
    return folder, table


@pytest.mark.parametrize("stored", [[TABLE, HEAD], [HEAD]])
@pytest.mark.parametrize("method", ["magnitude", "refit", "recover"])
def test_a_tied_head_stays_dense_and_the_gate_agrees(tmp_path, stored, method):
    folder, table = tied_folder(tmp_path, stored)
    samples = ["--calibration", write_text(tmp_path / "text.txt")]
    options = {"magnitude": [], "refit": samples, "recover": [*samples, "--recover", "--recover-steps=2"]}[method]
    spc("prune", "--nm=2:4", *options, folder, "-o", tmp_path / "pruned")
    spc("inspect", "--require=2:4", tmp_path / "pruned")
    np.testing.assert_equal([load(tmp_path / "pruned")[name] for name in stored], [table] * len(stored))
    for each in (folder, tmp_path / "pruned"):
        assert_close(outputs(each)["logits"], forward("llama", load(each) | {TABLE: table}, IDS))


def test_both_copies_of_a_tied_head_follow_a_permutation(tmp_path):
    folder, _ = tied_folder(tmp_path, [TABLE, HEAD])
    spc("prune", "--nm=2:4", "--permute-only", folder, "-o", tmp_path / "permuted")
    tensors = load(tmp_path / "permuted")
    np.testing.assert_array_equal(tensors[HEAD], tensors[TABLE])
    assert_close(forward("llama", tensors, IDS), forward("llama", load(folder), IDS))


def test_a_tied_head_stays_dense_in_an_architecture_with_no_graph(tmp_path):
    folder, table = tied_folder(tmp_path, [TABLE, HEAD])
    # Python writes this number, though JSON has none like it.
    for config in ({"model_type": "gemma"}, {"model_type": "mamba2", "time_step_limit": [0, float("inf")]}):
        (folder / "config.json").write_text(json.dumps(config))
        spc("prune", "--nm=2:4", folder, "-o", tmp_path / "pruned")
        np.testing.assert_array_equal(load(tmp_path / "pruned")[HEAD], table)


def test_a_head_that_is_not_tied_is_pruned_though_it_equals_the_table(tmp_path):
    folder, table = tied_folder(tmp_path, [TABLE, HEAD])
    edit_config(folder, tie_word_embeddings=False)
    spc("prune", "--nm=2:4", folder, "-o", tmp_path / "pruned")
    np.testing.assert_array_equal(load(tmp_path / "pruned")[HEAD], prune_nm(table, 2, 4))


def test_a_stored_head_that_differs_from_the_table_is_the_head(tmp_path):
    folder = write_folder(tmp_path / "model", "mistral", tie_word_embeddings=True)
    assert_close(outputs(folder)["logits"], forward("mistral", load(folder), IDS))
    spc("prune", "--nm=2:4", folder, "-o", tmp_path / "pruned")
    np.testing.assert_array_equal(load(tmp_path / "pruned")[HEAD], prune_nm(load(folder)[HEAD], 2, 4))


@pytest.mark.parametrize("name", ["pytorch_model.bin", "pytorch_model-00001-of-00002.bin", "tf_model.h5"])
def test_a_folder_of_other_weights_is_told_to_become_safetensors(tmp_path, name):
    folder = write_folder(tmp_path / "model", "llama")
    (folder / "model.safetensors").rename(folder / name)
    np.savez(folder / "samples.npz", input_ids=IDS[None])
    for arguments in (command(folder), ["inspect", folder]):
        assert f"{name}; save the model as safetensors" in refusal(*arguments)
