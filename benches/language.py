"""Hugging Face folders: spc's outputs against those of transformers, and what pruning from plain text costs.

    python benches/language.py [dense] [encoder] [decoder]

It needs PyTorch and transformers. The folder SPC_TASKS has two texts from Wikipedia, wiki_calibration.txt and
wiki_eval.txt, and stsb_dev.csv, which has the development pairs of the STS benchmark with their scores.
"""

import csv
import importlib
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
from accuracy import prose, prune
from common import print_table, spc
from huggingface_hub import snapshot_download

ENCODER, DECODER = "sentence-transformers/all-MiniLM-L6-v2", "HuggingFaceTB/SmolLM2-135M-Instruct"
TASKS = Path(os.environ["SPC_TASKS"])
WINDOW, WINDOWS, SENTENCES_AT_ONCE = 256, 16, 64

torch, transformers = map(importlib.import_module, ("torch", "transformers"))
torch.set_grad_enabled(False)


def download(name: str) -> Path:
    return Path(snapshot_download(name, allow_patterns=["*.json", "*.txt", "model.safetensors"]))


def load(folder: Path, is_encoder: bool) -> tuple[Any, Any]:
    kind = transformers.AutoModel if is_encoder else transformers.AutoModelForCausalLM
    return kind.from_pretrained(folder, dtype=torch.float32), transformers.AutoTokenizer.from_pretrained(folder)


def dense(scratch: Path) -> None:
    rows, text = [], (TASKS / "wiki_eval.txt").read_text()[:1000]
    for name in (DECODER, "distilbert/distilgpt2", ENCODER):
        model, tokenizer = load(folder := download(name), name == ENCODER)
        ids = tokenizer(text, return_tensors="pt", truncation=True, max_length=48)["input_ids"]
        np.savez(scratch / "in.npz", input_ids=ids.numpy())
        spc("run", folder, "--input", scratch / "in.npz", "-o", scratch / "out.npz")
        expected, found = model(ids)[0].numpy(), next(iter(np.load(scratch / "out.npz").values()))
        rows.append([name, f"{np.abs(found - expected).max() / np.abs(expected).max():.1e}"])
    print_table(["Folder", "Difference from transformers / largest"], rows)


def correlation(folder: Path) -> str:
    """Spearman's, between the annotators' scores and the cosines of the mean embeddings."""
    model, tokenizer = load(folder, is_encoder=True)
    with (TASKS / "stsb_dev.csv").open(newline="") as file:
        firsts, seconds, scores = zip(*csv.reader(file), strict=True)
    sentences = sorted({*firsts, *seconds}, key=len)
    embeddings: dict[str, Any] = {}
    for start in range(0, len(sentences), SENTENCES_AT_ONCE):
        some = sentences[start : start + SENTENCES_AT_ONCE]
        inputs = tokenizer(some, return_tensors="pt", padding=True)
        sums = (model(**inputs)[0] * inputs["attention_mask"][..., None]).sum(1)
        embeddings |= dict(zip(some, torch.nn.functional.normalize(sums), strict=True))
    cosines = [float(embeddings[first] @ embeddings[second]) for first, second in zip(firsts, seconds, strict=True)]
    return f"{100 * scipy.stats.spearmanr(cosines, list(map(float, scores))).statistic:.2f}"


def error_on_novels(source: Path, pruned: Path) -> str:
    inputs = {name: torch.from_numpy(array) for name, array in np.load(prose()[1]).items()}
    expected, found = (load(folder, is_encoder=True)[0](**inputs)[0] for folder in (source, pruned))
    return f"{(found - expected).norm() / expected.norm():.3f}"


def perplexity(folder: Path) -> str:
    """Of windows that are spread evenly over the text."""
    model, tokenizer = load(folder, is_encoder=False)
    ids = tokenizer((TASKS / "wiki_eval.txt").read_text(), return_tensors="pt", verbose=False)["input_ids"]
    windows = [ids[:, start : start + WINDOW] for start in np.linspace(0, ids.shape[1] - WINDOW, WINDOWS, dtype=int)]
    return f"{np.exp(np.mean([model(window, labels=window).loss for window in windows])):.1f}"


def prune_on_text(source: Path, output: Path, options: str) -> list[str]:
    """The seconds and the peak MiB."""
    output.mkdir(exist_ok=True)
    _, (seconds, _, peak) = prune(source, output, "--calibration", TASKS / "wiki_calibration.txt", *options.split())
    return [f"{seconds:.0f}", f"{peak}"]


def encoder(scratch: Path) -> None:
    source, output = download(ENCODER), scratch / "pruned"
    rows = [["dense", correlation(source), "0", "", ""]]
    for options in ("--nm 2:4",):
        costs = prune_on_text(source, output, options)
        rows.append([f"`{options}`", correlation(output), error_on_novels(source, output), *costs])
    print_table(["MiniLM", "STS", "Error on novels", "Seconds", "Peak MiB"], rows)


def decoder(scratch: Path) -> None:
    source, output = download(DECODER), scratch / "pruned"
    rows = [["dense", perplexity(source), "", ""]]
    for options in ("--nm 2:4 --method sparsegpt", "--nm 2:4"):
        costs = prune_on_text(source, output, options)
        rows.append([f"`{options}`", perplexity(output), *costs])
    print_table(["SmolLM2", "Perplexity", "Seconds", "Peak MiB"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (dense, encoder, decoder)}
    for table in sys.argv[1:] or tables:
        with tempfile.TemporaryDirectory() as folder:
            tables[table](Path(folder))
