"""The cases of `compare_commits.py`, and the seeded inputs that they read.

No input is made by spc, so both binaries read the same bytes.
"""

import logging
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests/e2e"))

import hub_folders  # noqa: E402
import networks  # noqa: E402
import numpy as np  # noqa: E402
import random_graphs  # noqa: E402
from onnxruntime import quantization  # type: ignore[import-untyped]  # noqa: E402

INPUTS = "in"
SAMPLES = 16
RANDOM_SEEDS = range(6)
FAMILIES = ["bert", "gpt2", "llama"]
CPUS = ["generic", "sifive-x280", "spacemit-x60", "sifive-p670"]
GRAPH_PASSES = ["import", "shapes", "integers", "fold", "simplify", "shrink"]
RULES = """\
[[layer]]
match = "*"
nm = "2:4"

[[layer]]
match = "fc1"
nm = "1:4"
dtype = "bf16"
optimize = "speed"
"""


@dataclass(frozen=True)
class Case:
    """Commands that run in one empty folder. Each gets the standard output of the one before as its input."""

    name: str
    commands: list[str]
    last_status: int = 0


def wide_layers() -> Any:
    """A Conv and a product whose operands do not fit the first-level cache."""
    net = networks.Network()
    image = net.input("image", net.normal(1, 32, 28, 28))
    tokens = net.input("tokens", net.normal(48, 768))
    return net.finish(maps=net.add("Relu", net.conv(image, 32, 32, 3)), rows=net.linear(tokens, 768, 64))


def separable() -> Any:
    net = networks.Network()
    image = net.input("image", net.normal(1, 8, 10, 10))
    return net.finish(maps=net.inverted_block(image, 8, 16, 2, expansion=2))


def write_matrix_market(path: Path, matrix: Any) -> None:
    rows, columns = np.nonzero(matrix)
    lines = ["%%MatrixMarket matrix coordinate real general", f"{len(matrix)} {matrix.shape[1]} {len(rows)}"]
    lines += [f"{row + 1} {column + 1} {matrix[row, column]:.4f}" for row, column in zip(rows, columns, strict=True)]
    path.write_text("\n".join(lines) + "\n")


def write_matrices(folder: Path) -> None:
    random = np.random.default_rng(0)
    shapes = {
        "odd": (37, 70),
        "big": (64, 2048),
        "narrow": (8, 12),
        "x": (40, 19),
        "x1": (40, 1),
        "x96": (96, 8),
    }
    for name, shape in shapes.items():
        np.save(folder / f"{name}.npy", random.standard_normal(shape, np.float32))
    np.save(folder / "x-i8.npy", random.integers(-128, 128, (40, 19), np.int8))
    # Rows of very uneven length reach the code that splits and balances them.
    for name, densities in {"a": random.uniform(0, 0.7, (96, 1)) ** 4, "b": np.full((96, 1), 0.05)}.items():
        is_kept = random.random((96, 96)) < densities
        write_matrix_market(folder / f"{name}.mtx", random.uniform(0.1, 2, (96, 96)) * is_kept)


class SampleReader:
    """Gives ONNX Runtime's quantiser one sample."""

    def __init__(self, feeds: dict[str, Any]) -> None:
        self.samples = iter([feeds])

    def get_next(self) -> dict[str, Any] | None:
        return next(self.samples, None)


def write_quantised(folder: Path, name: str, feeds: dict[str, Any]) -> None:
    source = folder / f"{name}.onnx"
    # The quantiser advises on every model, which would bury the differences.
    logging.disable(logging.WARNING)
    quantization.quantize_dynamic(source, folder / f"{name}-dynamic.onnx")
    quantization.quantize_static(source, folder / f"{name}-qdq.onnx", SampleReader(feeds), per_channel=True)
    quantization.quantize_static(
        source,
        folder / f"{name}-qoperator.onnx",
        SampleReader(feeds),
        quant_format=quantization.QuantFormat.QOperator,
        activation_type=quantization.QuantType.QUInt8,
    )


def write_models(folder: Path) -> None:
    models = {
        "cnn": networks.cnn(),
        "mlp": networks.perceptron(),
        "encoder": networks.encoder(batch=1),
        "decoder": networks.decoder(),
        "lstm": networks.lstm(frames=3),
        "wide": wide_layers(),
        "separable": separable(),
    }
    for seed in RANDOM_SEEDS:
        case = random_graphs.random_case(seed)
        models[f"random{seed}"] = case.model, case.feeds
    for name, (model, feeds) in models.items():
        (folder / f"{name}.onnx").write_bytes(model.SerializeToString())
        np.savez(folder / f"{name}.npz", **feeds)
    for name in ["cnn", "mlp", "encoder", "wide"]:
        write_quantised(folder, name, models[name][1])


def write_samples(folder: Path) -> None:
    random = np.random.default_rng(1)
    np.savez(folder / "cnn-samples.npz", image=random.standard_normal((4, 3, 19, 22), np.float32))
    np.savez(folder / "mlp-samples.npz", x=random.standard_normal((3 * SAMPLES, 20), np.float32))
    ids = random.integers(networks.VOCABULARY, size=(SAMPLES, 7))
    np.savez(folder / "encoder-samples.npz", ids=ids, mask=np.ones_like(ids))
    images = random.standard_normal((2 * SAMPLES, 3, 8, 8), np.float32)
    np.savez(folder / "model-samples.npz", image=images)
    np.savez(folder / "model-labelled.npz", image=images, labels=random.integers(10, size=len(images)))
    hub_folders.write_text(folder / "text.txt", lines=30)


def write_inputs(folder: Path) -> None:
    shutil.copytree(ROOT / "fixtures/v1", folder / "v1")
    for name in ["w.mtx", "model.onnx", "input.npy"]:
        shutil.copy(ROOT / "fixtures" / name, folder)
    (folder / "rules.toml").write_text(RULES)
    write_matrices(folder)
    write_models(folder)
    write_samples(folder)
    for family in FAMILIES:
        hub_folders.write_folder(folder / family, family)


def both_reports(command: str) -> list[str]:
    return [command, f"{command} --json"]


def kernel_cases() -> Iterator[Case]:
    two_of_four = "--nm 2:4 in/odd.npy"
    unstructured = "--sparsity 0.8 in/odd.npy"
    model = "--nm 2:4 in/model.onnx"
    depthwise = "--nm 2:4 in/separable.onnx"
    on_cpus = {
        "2of4": two_of_four,
        "n1": f"--batch 1 {two_of_four}",
        "speed": f"--optimize speed {unstructured}",
        "i8": f"--dtype i8 {two_of_four}",
        "f16": f"--dtype f16 --layout nk {two_of_four}",
    }
    general = {
        "dense": "in/odd.npy",
        "unstructured": unstructured,
        "unstructured-n1": f"--batch 1 {unstructured}",
        "2of8-n4": "--nm 2:8 --batch 4 in/odd.npy",
        "bf16": f"--dtype bf16 --batch 512 {two_of_four}",
        "u8-n1": f"--dtype i8 --x-dtype u8 --batch 1 {two_of_four}",
        "conv": f"--fuse --prefix net {model}",
        "conv-i8": f"--dtype i8 --layout nk {model}",
        "depthwise": depthwise,
        "qdq": "in/cnn-qdq.onnx",
        "shared-rows": f"--share-rows 4 {two_of_four}",
        "permuted": "in/v1/reordered.spc",
    }
    integers = {"2of4": two_of_four, "unstructured": unstructured, "conv": model, "qdq": "in/cnn-qdq.onnx"}
    options_by_target = {
        "rvv": general
        | {f"{cpu}/{name}": f"--cpu {cpu} {options}" for cpu in CPUS for name, options in on_cpus.items()}
        | {
            "rowwise": f"--kernel rowwise {two_of_four}",
            "rules": "--config in/rules.toml --depfile out.d in/model.onnx",
            "big": "--cpu spacemit-x60 --nm 2:4 in/big.npy",
            "big-nk": "--layout nk --sparsity 0.7 in/big.npy",
        },
        "rvv-indexmac": {"2of4": two_of_four, "1of4": "--nm 1:4 in/w.mtx"},
        "c": general
        | {name: options for name, options in on_cpus.items() if name != "speed"}
        | {"big": "--nm 2:4 in/big.npy"},
        "mse": {
            "2of4": two_of_four,
            "tile8": "--tile 8 --nm 1:4 --reg-window 2x2 in/odd.npy",
            "tile16": f"--tile 16 {two_of_four}",
            "dense": "--dense in/odd.npy",
            "conv": model,
        },
        "ime": integers,
        "ime2": integers | {"dense": f"--dense {two_of_four}"},
        "sextans": {
            "default": "--hex 64 in/a.mtx",
            "paper": "--scheduler paper --window 32 in/a.mtx",
            "balanced": "--balance --compare-designs in/a.mtx",
        },
        "mentor": {"default": "in/a.mtx", "panels": "--pes 4 --distance 7 --rows-per-pe 8 in/a.mtx"},
        "snitch": {"default": "in/a.mtx", "rowwise": "--kernel rowwise in/a.mtx"},
        "scg": {"default": "in/a.mtx", "rowwise": "--kernel rowwise in/a.mtx"},
        "sparse-t": {"default": "in/a.mtx", "variant1": "--variant 1 in/a.mtx"},
    }
    for target, variants in options_by_target.items():
        for name, options in variants.items():
            yield Case(f"kernel/{target}/{name}", [f"compile --target {target} {options} -o out --json"])


def simulated_cases() -> Iterator[Case]:
    operands = dict.fromkeys(["rvv", "rvv-indexmac", "mse", "c", "sextans", "mentor"], "x")
    operands |= dict.fromkeys(["ime", "ime2"], "x-i8")
    operands |= dict.fromkeys(["snitch", "scg", "sparse-t"], "x1")
    for target, operand in operands.items():
        commands = [
            f"compile --target {target} --nm 2:4 in/w.mtx --save-weights pruned.mtx -o out --report page.html",
            *both_reports(f"run out --input in/{operand}.npy --vectors vectors -o y.npy"),
            "verify out pruned.mtx",
            "inspect out --plot out.png",
            "convert out -o decoded.spc",
        ]
        yield Case(f"simulate/{target}", commands)


def pack_cases() -> Iterator[Case]:
    variants = {
        "sorpack": ["--order aligned --activations in/b.mtx", "--order none --tile 8"],
        "spsa": ["--threshold 4 --block 32x8 --coloring paper"],
        "bft": ["--tile 8"],
        "csr": ["--index-width auto --dtype f64", "--dtype i8 --hex 32"],
        "csc": ["--index-width 16 --dtype bf16"],
        "coo": ["--index-width 64 --dtype f16"],
        "ell": ["--axis columns --width smallest"],
        "scg": ["--sort-rows --lanes 4"],
        "c2sr": ["--channels 4 --per-channel"],
        "bcsx": ["--tile 16 --axis columns --padding block"],
        "dcsc": ["--tile 32 --triples"],
        "hpn": ["--shards 2x2 --cut cyclic"],
    }
    for storage, options in variants.items():
        pack = f"pack --format {storage} in/a.mtx"
        commands = [
            f"{pack} -o out --report page.html",
            "verify out in/a.mtx",
            "inspect out --json --plot out.png",
            "run out --input in/x96.npy -o y.npy",
            "run out --input in/b.mtx --vectors vectors --hex 64 -o c.mtx --json",
            "convert out -o decoded.mtx",
        ]
        commands += [f"{pack} {option} -o variant{number} --json" for number, option in enumerate(options)]
        yield Case(f"pack/{storage}", commands)
    for storage, dtype in [("nm", "f32"), ("nm", "i8"), ("cutlass-sm80", "f16"), ("cutlass-sm80", "i8")]:
        pack = f"pack --format {storage} --dtype {dtype} --nm 2:4 in/model.onnx -o out"
        yield Case(f"pack/{storage}-{dtype}", [*both_reports(pack), "verify out --json", "convert out -o decoded.npz"])


def prune_cases() -> Iterator[Case]:
    model = "--calibration in/model-samples.npz in/model.onnx -o out.onnx"
    cnn = "--calibration in/cnn-samples.npz in/cnn.onnx -o out.onnx"
    encoder = "--calibration in/encoder-samples.npz in/encoder.onnx -o out.onnx"
    mlp = "--calibration in/mlp-samples.npz in/mlp.onnx -o out.onnx"
    text = "--calibration in/text.txt --samples 16 --max-tokens 12"
    variants = {
        "matrix": "--nm 3:8 in/odd.npy -o out.npy",
        "unstructured": "--sparsity 0.9 in/w.mtx -o out.mtx",
        "permute-only": "--nm 2:4 --permute-only in/narrow.npy -o out.spc",
        "permute-cnn": "--nm 2:4 --permute in/separable.onnx -o out.onnx",
        "permute-calibrated": f"--nm 2:4 --permute {mlp}",
        "sparsegpt-unstructured": f"--sparsity 0.6 --method sparsegpt {model}",
        "recover-cnn": f"--nm 2:4 --recover --recover-steps 3 {model}",
        "recover-encoder": f"--nm 2:4 --recover --recover-steps 2 {encoder}",
        "max-error": f"--max-error 0.3 {model}",
        "keep-macs": f"--keep-macs 0.6 {model}",
        "qdq": "--nm 2:4 in/cnn-qdq.onnx -o out.onnx",
        "lstm": "--nm 2:4 in/lstm.onnx -o out.onnx",
    }
    variants |= {family: f"--nm 2:4 {text} in/{family} -o out" for family in FAMILIES}
    for name, options in variants.items():
        yield Case(f"prune/{name}", [f"prune {options} --json"])
    for method in ["magnitude", "wanda", "sparsegpt", "refit"]:
        commands = [
            f"prune --nm 2:4 --method {method} {model} --report page.html",
            *both_reports("eval --eval in/model-labelled.npz --against in/model.onnx out.onnx"),
        ]
        yield Case(f"prune/{method}", commands)
    for name, options in {"cnn": cnn, "encoder": encoder, "llama": f"{text} in/llama -o out.onnx"}.items():
        yield Case(f"quantize/{name}", [f"quantize {options} --json"])
    yield Case("quantize/table", [f"quantize {model} --report page.html"])
    yield Case("eval/perplexity", ["eval --eval in/text.txt in/gpt2"])


def weights_cases() -> Iterator[Case]:
    orders = {"adt": "--tile 8", "rcm": "--method rcm", "rows": "--tile 16 --keep-columns --no-refine --max-degree 8"}
    for name, options in orders.items():
        yield Case(f"reorder/{name}", both_reports(f"reorder {options} in/a.mtx -o out.mtx --report page.html"))
    yield Case("reorder/pipe", ["prune --sparsity 0.9 in/w.mtx", "reorder --tile 8", "compile --target rvv"])
    for source in ["a.mtx", "cnn.onnx", "encoder-dynamic.onnx", "llama", "v1/model.spc"]:
        yield Case(f"inspect/{source}", both_reports(f"inspect in/{source} --plot out.png --report page.html"))
    questions = {
        "dense": "in/a.mtx --batch 128",
        "sparse": "in/a.mtx --times in/b.mtx",
        "several": "in/model.onnx in/b.mtx --dtype f16",
    }
    for name, options in questions.items():
        yield Case(f"advise/{name}", both_reports(f"advise {options} --csv out.csv"))
    for form in ["mtx", "npy", "npz", "safetensors", "pb", "spc", "scipy"]:
        yield Case(f"convert/{form}", [f"convert in/a.mtx --to {form}", "convert --transpose -o back.mtx"])
    yield Case("convert/model", [f"convert in/model.onnx -o out.{form}" for form in ["safetensors", "spc.gz", "onnx"]])
    kept_folders = ["rvv", "rvv-speed", "csr", "sextans", "model-rvv-f32"]
    yield Case("verify/v1", [f"verify in/v1/{folder} --json" for folder in kept_folders])


def whole_model_cases() -> Iterator[Case]:
    sources = {name: f"in/{name}.onnx" for name in ["cnn", "mlp", "encoder", "decoder", "lstm", "wide"]}
    sources |= {f"{name}-2of4": f"--nm 2:4 {source}" for name, source in sources.items()}
    sources |= {f"random{seed}": f"in/random{seed}.onnx" for seed in RANDOM_SEEDS}
    sources |= {family: f"--nm 2:4 --shape input_ids=1x4 in/{family}" for family in FAMILIES}
    for name in ["cnn", "mlp", "encoder"]:
        sources |= {f"{name}-{form}": f"in/{name}-{form}.onnx" for form in ["qdq", "dynamic", "qoperator"]}
        sources[f"{name}-i8"] = f"--quantize i8 --calibration in/{name}-samples.npz in/{name}.onnx"
        sources[f"{name}-i8-2of4"] = f"--nm 2:4 {sources[f'{name}-i8']}"
    sources["cnn-unstructured"] = "--sparsity 0.8 in/cnn.onnx"
    sources["wide-cores"] = "--cores 4 --nm 2:4 in/wide.onnx"
    sources["wide-i8-cores"] = "--cores 2 --nm 2:4 in/wide-qdq.onnx"
    sources["decoder-constant"] = "--prefix net --constant positions=5 in/decoder.onnx"
    general = "cnn cnn-2of4 mlp encoder-2of4 decoder lstm wide-cores cnn-qdq cnn-i8-2of4 encoder-dynamic"
    randoms = " ".join(f"random{seed}" for seed in RANDOM_SEEDS)
    integers = "cnn-qdq cnn-qoperator cnn-i8-2of4 mlp-i8 encoder-dynamic encoder-i8-2of4 wide-i8-cores"
    models_by_machine = {
        "rvv": f"{general} {randoms} bert gpt2 llama cnn-unstructured cnn-qoperator cnn-dynamic decoder-constant",
        "rvv --cpu spacemit-x60": "cnn-2of4 decoder-2of4 wide encoder-qdq wide-i8-cores",
        "rvv --cpu sifive-x280": "cnn-2of4 encoder mlp-i8-2of4",
        "rvv --cpu sifive-p670": "cnn lstm-2of4 mlp-dynamic",
        "c": f"{general} {randoms} bert gpt2 llama cnn-unstructured cnn-qoperator",
        "mse": "cnn cnn-2of4 encoder-2of4 lstm cnn-qdq mlp-dynamic random0 random1 wide-cores",
        "mse --tile 16": "mlp-2of4",
        "ime": integers,
        "ime2": integers,
    }
    for machine, names in models_by_machine.items():
        label = machine.replace(" --cpu ", "/").replace(" --tile ", "/tile")
        for name in names.split():
            command = f"compile --whole-model --target {machine} {sources[name]} -o out --json"
            yield Case(f"model/{label}/{name}", [command])
    for target in ["rvv", "c", "mse", "ime", "ime2"]:
        source = sources["mlp-i8-2of4" if target.startswith("ime") else "mlp-2of4"]
        commands = [
            f"compile --whole-model --target {target} {source} --save-weights pruned.onnx -o out --report page.html",
            "run out --input in/mlp.npz -o out.npz",
            "verify out pruned.onnx",
        ]
        yield Case(f"model/{target}/verified", commands)


def pass_cases() -> Iterator[Case]:
    for name in [*GRAPH_PASSES, "fuse", "plan"]:
        command = f"compile --whole-model --target rvv --dump {name} in/separable.onnx -o out"
        yield Case(f"dump/compile/{name}", [command])
    for model in ["cnn-qdq", "encoder-dynamic"]:
        for name in ["fuse", "plan"]:
            yield Case(f"dump/{model}/{name}", [f"compile --whole-model --target c --dump {name} in/{model}.onnx"])
    for model in ["cnn-qdq", "encoder-dynamic", "decoder", "lstm", "random0"]:
        run = f"run in/{model}.onnx --input in/{model.split('-')[0]}.npz"
        commands = [f"{run} --dump {name} --after {name} -o {name}.npz" for name in GRAPH_PASSES]
        yield Case(f"dump/{model}/run", [*commands, f"{run} -o out.npz --json"])
    evaluations = [f"run in/random{seed}.onnx --input in/random{seed}.npz -o {seed}.npz" for seed in RANDOM_SEEDS]
    yield Case("run/random", evaluations)


def message_cases() -> Iterator[Case]:
    commands = "inspect advise prune quantize eval reorder convert pack compile run verify"
    yield Case("help", ["--help", *(f"{command} --help" for command in commands.split()), "man", "completions bash"])
    yield Case("refuse/require", ["inspect --require 2:4 in/w.mtx"], last_status=1)
    yield Case("refuse/other-weights", ["pack --format csr in/a.mtx -o out", "verify out in/b.mtx"], last_status=1)
    refusals = {
        "pattern": "compile --target mse --pattern 2:4 in/w.mtx",
        "option": "compile --target c --tile 8 in/w.mtx",
        "glob": "prune --nm 2:4 --layer absent in/model.onnx -o out.onnx",
        "format": "inspect in/text.txt",
        "inputs": "run in/cnn.onnx --input in/mlp.npz",
    }
    for name, command in refusals.items():
        yield Case(f"refuse/{name}", [command], last_status=2)


def all_cases() -> list[Case]:
    return [
        *kernel_cases(),
        *simulated_cases(),
        *pack_cases(),
        *prune_cases(),
        *weights_cases(),
        *whole_model_cases(),
        *pass_cases(),
        *message_cases(),
    ]
