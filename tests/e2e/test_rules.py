"""`spc.toml`, and `--max-error`, which writes one."""

import itertools

import pytest
from calibration import mlp, mlp_trial, weights
from harness import Kernels, manifest, refusal, report, spc
from onnx_models import matrices, model, node, save

RULES = """
[[layer]]
match = "w*"
nm = "2:4"

[[layer]]
match = ["w1"]
nm = "1:4"
dtype = "bf16"
optimize = "speed"
layout = "kn"

[[layer]]
match = "@2"
keep_dense = true
"""


def patterns(found):
    return [None if layer["left_dense"] else layer["pattern"] for layer in found["layers"]]


def test_rules_in_the_current_folder_shape_each_layer(tmp_path):
    save(tmp_path, mlp())
    (tmp_path / "spc.toml").write_text(RULES)
    build = ["compile", "--target=rvv", "model.onnx", "-o", "out"]
    found = report(*build, "--save-weights=p.onnx", "--depfile=d", cwd=tmp_path)
    assert (patterns(found), found["config"]) == (["2:4", "1:4", None], "spc.toml")
    built = manifest(tmp_path / "out")
    assert [(each["dtype"], each["layout"]) for each in built["layers"]] == [
        ("f32", "nk"),
        ("bf16", "kn"),
        ("f32", "nk"),
    ]
    assert [f"w{at}.index.bin" in built["layers"][at]["files"] for at in (0, 1)] == [True, False]
    assert built["options"]["config"]["layer"][1]["nm"] == "1:4"
    assert (tmp_path / "d").read_text().startswith("out/manifest.json: model.onnx spc.toml\n")
    spc("verify", "out", "p.onnx", cwd=tmp_path)
    Kernels([tmp_path / "out"], tmp_path).check(matrices(tmp_path / "out", tmp_path), [3], vlen=128)

    prune = ["prune", "model.onnx", "-o", "q.onnx"]
    spc(*prune, cwd=tmp_path)
    assert (tmp_path / "q.onnx").read_bytes() == (tmp_path / "p.onnx").read_bytes()
    assert patterns(report(*prune, "--nm=3:4", "--keep-dense=w0", cwd=tmp_path)) == [None, "1:4", None]
    assert patterns(report(*prune, "--nm=3:4", "--no-config", cwd=tmp_path)) == ["3:4"] * 3


def test_layers_with_no_rule_stay_dense(tmp_path):
    (tmp_path / "spc.toml").write_text('[[layer]]\nmatch = "w1"\nnm = "2:4"\n')
    for command in (["prune", "-o", "p.onnx"], ["compile", "--target=mse"]):
        assert patterns(report(*command, save(tmp_path, mlp()), cwd=tmp_path)) == [None, "2:4", None]


def test_rules_skip_layers_and_set_a_share_or_a_formats_option(tmp_path):
    text = '[[layer]]\nmatch = "w0"\nskip = true\n[[layer]]\nmatch = "w1"\nsparsity = 0.75\ntile = 8\n'
    (tmp_path / "r.toml").write_text(text)
    build = ["pack", "--format=sorpack", "--nm=2:4", "--config=r.toml", save(tmp_path, mlp()), "--save-weights=p.onnx"]
    found = report(*build, cwd=tmp_path)
    assert [(layer["name"], layer["nnz"]) for layer in found["layers"]] == [("w1", 384), ("w2", 256)]
    assert [layer["encoding"]["tile"] for layer in manifest(tmp_path / "spc-out")["layers"]] == [8, 4]
    spc("verify", "spc-out", "p.onnx", cwd=tmp_path)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('match = "fc*"', "r.toml: rule 1: match `fc*` matches no layer"),
        ('nm = "2:4"', "expected `match`"),
        ('match = "*"\nnm = 2:4', "r.toml: line 3"),
        ('match = "*"\nnm = "5:4"', "rule 1: nm: 5:4 would keep 5 of 4"),
        ('match = "*"\nsparsity = 1.5', "expected the share of zeros"),
        ('match = "*"\nnm = "2:4"\nkeep_dense = true', "only one of nm, sparsity and keep_dense"),
        ('match = "*"\nkeep-dense = true', "found the key `keep-dense`"),
        ('match = "*"\noptimize = "fast"', "optimize: found `fast`, expected one of size, speed"),
        ('match = "*"\nfuse = true', "`fuse` holds for a whole folder"),
        ('match = "*"\ntile = 8', "`tile` holds for a whole folder"),
        ('match = "w1"\nbatch = 1', "r.toml: layer w1: --batch does not apply to --target mse"),
        ('match = "w1"\ndtype = "f16"', "layer w1: --dtype f16 does not apply"),
    ],
)
def test_bad_rules_are_refused(tmp_path, rule, message):
    (tmp_path / "r.toml").write_text(f"[[layer]]\n{rule}\n")
    source = save(tmp_path, mlp())
    assert message in refusal("compile", "--target=mse", "--nm=2:4", "--config=r.toml", source, cwd=tmp_path)


def test_layers_that_share_weights_need_one_rule(tmp_path):
    nodes = [node("MatMul", "x w", "t", name="a"), node("MatMul", "t w", name="b")]
    (tmp_path / "spc.toml").write_text('[[layer]]\nmatch = "b"\nnm = "1:4"\n')
    source = save(tmp_path, model(nodes, {"w": weights(8, 8)}))
    assert "a and b share their weights" in refusal("prune", "--nm=2:4", source, cwd=tmp_path)


def test_max_error_is_close_to_the_best_of_all_choices(tmp_path):
    trial, outcomes = mlp_trial(tmp_path), []
    for levels in itertools.product("421", repeat=3):
        text = "".join(f'[[layer]]\nmatch = "w{at}"\nnm = "{n}:4"\n' for at, n in enumerate(levels))
        (tmp_path / "r.toml").write_text(text)
        found = report("prune", trial.source, "-o", trial.output, *trial.samples, "--config", tmp_path / "r.toml")
        outcomes.append((found["accuracy"]["error"], sum(layer["nnz"] for layer in found["layers"])))
    for share in (0.3, 0.6, 0.8, 1.1):
        most = share * outcomes[-1][0]
        assert trial.prune(f"--max-error={most}") <= most
        work = sum(layer["nnz"] or layer["rows"] * layer["cols"] for layer in trial.report["layers"])
        assert work <= 1.15 * min(work for error, work in outcomes if error <= most)


@pytest.mark.parametrize("options", [[], ["--permute"]])
def test_the_saved_choice_gives_the_same_model(tmp_path, options):
    trial = mlp_trial(tmp_path)
    (tmp_path / "r.toml").write_text('[[layer]]\nmatch = "w2"\nnm = "3:4"\n')
    most = 0.6 * trial.prune("--nm=2:4")
    trial.prune(f"--max-error={most}", "--config", tmp_path / "r.toml", *options)
    chosen, first = patterns(trial.report), trial.output.read_bytes()
    assert chosen[2] == "3:4"
    assert None in chosen
    trial.prune("--config", tmp_path / "pruned.onnx.spc.toml", *options)
    assert trial.output.read_bytes() == first


def test_a_bound_that_nothing_meets_leaves_the_model_dense(tmp_path):
    trial = mlp_trial(tmp_path)
    assert "name one with --save-config" in refusal("prune", "--max-error=1", trial.source, *trial.samples)
    build = ["compile", "--target=rvv", trial.source, *trial.samples, "-o", "out"]
    found = report(*build, "--max-error=1e-6", cwd=tmp_path)
    assert (patterns(found), found["saved_config"]) == ([None] * 3, "out.spc.toml")
    assert any("no layer can be pruned" in warning for warning in found["warnings"])
    assert patterns(report(*build, "--config=out.spc.toml", cwd=tmp_path)) == [None] * 3
