"""Tiny Hugging Face folders with seeded weights, and each architecture's arithmetic in NumPy."""

import json
from collections import UserDict

import numpy as np
import safetensors.numpy
import scipy.special

WORDS, WIDTH, INNER, HEADS, BLOCKS, POSITIONS = 40, 32, 48, 4, 2, 32
SIZES = {"vocab_size": WORDS, "hidden_size": WIDTH, "intermediate_size": INNER, "num_attention_heads": HEADS}
SIZES |= {"num_hidden_layers": BLOCKS, "max_position_embeddings": POSITIONS}
GPT2_SIZES = {"vocab_size": WORDS, "n_embd": WIDTH, "n_inner": INNER, "n_head": HEADS, "n_layer": BLOCKS}
CONFIGS = {
    "llama": SIZES | {"num_key_value_heads": 2, "rope_theta": 100.0, "tie_word_embeddings": True},
    "mistral": SIZES | {"num_key_value_heads": 1, "sliding_window": 3, "tie_word_embeddings": False},
    "qwen2": SIZES | {"num_key_value_heads": 4, "tie_word_embeddings": False},
    "gpt2": GPT2_SIZES | {"n_positions": POSITIONS},
    "bert": SIZES,
}


class Tensors(UserDict):
    """A tensor is made when it is first asked for."""

    def take(self, name, *shape, mean=0.0, deviation=0.1):
        made = np.random.default_rng(len(self)).normal(mean, deviation, shape)
        return self.setdefault(name, np.float32(made))

    def linear(self, module, x, outputs, has_bias=True):
        product = x @ self.take(f"{module}.weight", outputs, x.shape[-1], deviation=x.shape[-1] ** -0.5).T
        return product + self.take(f"{module}.bias", outputs) if has_bias else product

    def conv1d(self, module, x, outputs):
        weights = self.take(f"{module}.weight", x.shape[-1], outputs, deviation=x.shape[-1] ** -0.5)
        return x @ weights + self.take(f"{module}.bias", outputs)

    def rms_norm(self, module, x, epsilon=1e-6):
        return x / np.sqrt((x * x).mean(-1, keepdims=True) + epsilon) * self.take(f"{module}.weight", WIDTH, mean=1)

    def layer_norm(self, module, x, epsilon):
        return self.rms_norm(module, x - x.mean(-1, keepdims=True), epsilon) + self.take(f"{module}.bias", WIDTH)

    def table(self, module, rows):
        return self.take(f"{module}.weight", rows, WIDTH, deviation=0.3)


def heads(x):
    split = x.reshape(len(x), -1, WIDTH // HEADS).swapaxes(0, 1)
    return np.repeat(split, HEADS // len(split), axis=0)


def attend(queries, keys, values, window=None):
    """With a window, a token sees itself and those just before it."""
    scores = queries @ keys.swapaxes(1, 2) / np.sqrt(WIDTH // HEADS)
    if window:
        age = np.subtract.outer(*[np.arange(scores.shape[1])] * 2)
        scores = np.where((age >= 0) & (age < window), scores, -np.inf)
    return (scipy.special.softmax(scores, -1) @ values).swapaxes(0, 1).reshape(-1, WIDTH)


def rotated(x, base, stretch):
    half = x.shape[-1] // 2
    angles = np.outer(np.arange(x.shape[1]), stretch(base ** -(np.arange(half) / half)))
    turned = (x[..., :half] + 1j * x[..., half:]) * np.exp(1j * angles)
    return np.concatenate([turned.real, turned.imag], -1)


def llama(tensors, ids, family, windows=None, stretch=lambda frequencies: frequencies):
    """`windows` has one for each block, where None sees the later tokens too."""
    config, table = CONFIGS[family], tensors.table("model.embed_tokens", WORDS)
    x, shared = table[ids], config["num_key_value_heads"] * WIDTH // HEADS
    for number, window in enumerate(windows or [config.get("sliding_window", POSITIONS)] * BLOCKS):
        block = f"model.layers.{number}"
        normed = tensors.rms_norm(f"{block}.input_layernorm", x)
        q, k, v = (
            heads(tensors.linear(f"{block}.self_attn.{name}_proj", normed, outputs, family == "qwen2"))
            for name, outputs in {"q": WIDTH, "k": shared, "v": shared}.items()
        )
        q, k = (rotated(part, config.get("rope_theta", 1e4), stretch) for part in (q, k))
        mixed = attend(q, k, v, window)
        x = x + tensors.linear(f"{block}.self_attn.o_proj", mixed, WIDTH, False)
        normed = tensors.rms_norm(f"{block}.post_attention_layernorm", x)
        gate, up = (tensors.linear(f"{block}.mlp.{name}_proj", normed, INNER, False) for name in ("gate", "up"))
        x = x + tensors.linear(f"{block}.mlp.down_proj", gate * scipy.special.expit(gate) * up, WIDTH, False)
    x = tensors.rms_norm("model.norm", x)
    return x @ table.T if config["tie_word_embeddings"] else tensors.linear("lm_head", x, WORDS, False)


def gpt2(tensors, ids, _):
    table = tensors.table("transformer.wte", WORDS)
    x = table[ids] + tensors.table("transformer.wpe", POSITIONS)[: len(ids)]
    for block in (f"transformer.h.{number}" for number in range(BLOCKS)):
        joined = tensors.conv1d(f"{block}.attn.c_attn", tensors.layer_norm(f"{block}.ln_1", x, 1e-5), 3 * WIDTH)
        x = x + tensors.conv1d(f"{block}.attn.c_proj", attend(*map(heads, np.split(joined, 3, -1)), POSITIONS), WIDTH)
        wide = tensors.conv1d(f"{block}.mlp.c_fc", tensors.layer_norm(f"{block}.ln_2", x, 1e-5), INNER)
        active = wide / 2 * (1 + np.tanh(np.sqrt(2 / np.pi) * (wide + 0.044715 * wide**3)))
        x = x + tensors.conv1d(f"{block}.mlp.c_proj", active, WIDTH)
    return tensors.layer_norm("transformer.ln_f", x, 1e-5) @ table.T


def bert(tensors, ids, _):
    x = (
        tensors.table("embeddings.word_embeddings", WORDS)[ids]
        + tensors.table("embeddings.token_type_embeddings", 2)[0]
    )
    x = x + tensors.table("embeddings.position_embeddings", POSITIONS)[: len(ids)]
    x = tensors.layer_norm("embeddings.LayerNorm", x, 1e-12)
    for block in (f"encoder.layer.{number}" for number in range(BLOCKS)):
        parts = (
            heads(tensors.linear(f"{block}.attention.self.{name}", x, WIDTH)) for name in ("query", "key", "value")
        )
        x = x + tensors.linear(f"{block}.attention.output.dense", attend(*parts), WIDTH)
        x = tensors.layer_norm(f"{block}.attention.output.LayerNorm", x, 1e-12)
        wide = tensors.linear(f"{block}.intermediate.dense", x, INNER)
        x = x + tensors.linear(f"{block}.output.dense", wide * scipy.special.ndtr(wide), WIDTH)
        x = tensors.layer_norm(f"{block}.output.LayerNorm", x, 1e-12)
    return x


def forward(family, tensors, ids, **meaning):
    return {"gpt2": gpt2, "bert": bert}.get(family, llama)(tensors, np.asarray(ids), family, **meaning)


def load(folder):
    return Tensors(safetensors.numpy.load_file(folder / "model.safetensors"))


def save(folder, tensors):
    safetensors.numpy.save_file(dict(tensors), folder / "model.safetensors", {"format": "pt"})


def edit_config(folder, **settings):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def write_tokenizer(path):
    """The word `w7` is token 7."""
    words = {"type": "WordLevel", "vocab": {f"w{number}": number for number in range(WORDS)}, "unk_token": "w0"}
    unused = dict.fromkeys(["truncation", "padding", "normalizer", "post_processor", "decoder"])
    parts = {"version": "1.0", "added_tokens": [], "pre_tokenizer": {"type": "Whitespace"}, "model": words}
    path.write_text(json.dumps(parts | unused))
    return path


def write_text(path, seed=0, lines=200):
    ids = np.random.default_rng(seed).integers(WORDS, size=(lines, 20))
    path.write_text("".join(" ".join(f"w{word}" for word in line) + "\n" for line in ids))
    return path


def write_folder(folder, family, **settings):
    folder.mkdir()
    forward(family, tensors := Tensors(), [0])
    save(folder, tensors)
    (folder / "config.json").write_text(json.dumps({"model_type": family} | CONFIGS[family] | settings))
    write_tokenizer(folder / "tokenizer.json")
    return folder
