"""`spc verify` on sound, damaged and forged build folders, and `spc convert` from them."""

import hashlib
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from cases import build_all, in_blocks, two_of_four, unstructured, with_maps
from harness import FIXTURES, SPC, manifest, prune_nm, random_weights, read_mtx, refusal, report, spc, write_mtx

BUILDS = {
    "nm": ["pack"],
    "rvv": ["compile", "--target=rvv"],
    "rvv-nk": ["compile", "--target=rvv", "--layout=nk"],
    "rvv-narrow": ["compile", "--target=rvv", "--batch=1", "--fuse"],
    "rvv-speed": ["compile", "--target=rvv", "--optimize=speed", "--fuse", "--layout=nk"],
    "indexmac": ["compile", "--target=rvv-indexmac", "--fuse"],
    "mse": ["compile", "--target=mse"],
    "mse-dense": ["compile", "--target=mse", "--tile=8", "--dense", "--layout=nk"],
}
WEIGHTS = prune_nm(random_weights(37, 70), 2, 4)


def failure(*arguments):
    """The message of a check that must fail with status 1 and one line."""
    message = spc("verify", *arguments, status=1).stderr.decode()
    assert re.fullmatch(r"spc: check failed: [^\n]+\n", message), message
    return message


def edit_manifest(folder, edit):
    contents = manifest(folder)
    edit(contents)
    (folder / "manifest.json").write_text(json.dumps(contents))


def forge(path, contents, in_source=True):
    """Replaces a file, and its checksum in the manifest and the .S."""
    old, new = (f"sha256:{hashlib.sha256(data).hexdigest()}" for data in (path.read_bytes(), contents))
    path.write_bytes(contents)
    edit_manifest(path.parent, lambda m: m["layers"][0]["files"][path.name].update(checksum=new, size=len(contents)))
    source = path.with_name("w.S")
    if path.suffix == ".S":
        edit_manifest(path.parent, lambda m: m["layers"][0]["files"][path.name].update(shape=[len(contents)]))
    elif in_source and source.exists():
        forge(source, source.read_bytes().replace(old.encode(), new.encode()))


def flipped(path, bit):
    contents = bytearray(path.read_bytes())
    contents[bit // 8] ^= 1 << bit % 8
    return bytes(contents)


def build(scratch, kind):
    return build_all({"w": WEIGHTS}, scratch, *BUILDS[kind])[0]


@pytest.mark.parametrize("kind", BUILDS)
def test_every_case_verifies_and_converts_back(tmp_path, kind):
    cases = two_of_four() | with_maps(tmp_path) | in_blocks() | (unstructured() if kind.startswith("rvv") else {})
    for folder in build_all(cases, tmp_path, *BUILDS[kind]):
        (layer,) = report("verify", folder, folder.with_suffix(".mtx"))["layers"]
        assert layer["compared_with_source"]
        assert (layer["calls"] > 0) == (kind != "nm")
        (tmp_path / "back.txt").write_bytes(spc("convert", folder).stdout)
        assert np.array_equal(read_mtx(tmp_path / "back.txt").astype("f4"), cases[folder.name].astype("f4")), (
            folder.name
        )


@pytest.mark.parametrize("kind", ["nm", "rvv", "mse"])
def test_a_model_verifies_against_its_saved_weights(tmp_path, kind):
    folder, source, pruned = tmp_path / "build", FIXTURES / "model.onnx", tmp_path / "pruned.onnx"
    spc(*BUILDS[kind], "--nm=2:4", "--prefix=net", source, "--save-weights", pruned, "-o", folder)
    names = [layer["name"] for layer in manifest(folder)["layers"]]
    assert [layer["name"] for layer in report("verify", folder, pruned, "--prefix=net")["layers"]] == names
    assert [layer["name"] for layer in report("verify", folder, "--skip", names[0])["layers"]] == names[1:]
    assert "add --prefix net" in failure(folder, pruned)
    assert "--save-weights" in failure(folder, source, "--prefix=net")


@pytest.mark.parametrize("kind", ["nm", "rvv", "mse"])
def test_a_model_converts_back_with_its_names_and_biases(tmp_path, kind):
    first, second = tmp_path / "first", tmp_path / "second"
    spc(*BUILDS[kind], "--nm=2:4", FIXTURES / "model.onnx", "-o", first)
    container = spc("convert", first).stdout
    assert container.startswith(b"\x89SPC")
    dense = [f"--keep-dense={layer['name']}" for layer in manifest(first)["layers"] if layer["pattern"] is None]
    spc(*BUILDS[kind], *dense, "-o", second, input=container)
    assert list(first.glob("*.bias.bin"))
    assert all(blob.read_bytes() == (second / blob.name).read_bytes() for blob in first.glob("*.bin"))
    assert [layer["nnz"] for layer in report("inspect", first)["layers"]] == [
        layer["nnz"] for layer in manifest(first)["layers"]
    ]


@pytest.mark.parametrize("dtype", ["f16", "bf16", "f64", "i8"])
def test_the_source_is_rounded_as_the_folder_was(tmp_path, dtype):
    source = write_mtx(tmp_path / "w.mtx", WEIGHTS.astype(np.float64) / 3)
    spc("pack", "--dtype", dtype, source, "-o", tmp_path / "w")
    assert report("verify", tmp_path / "w", source)["failure"] is None
    assert "more differ" in failure(tmp_path / "w", write_mtx(source, WEIGHTS / 2.9))


@pytest.mark.parametrize("kind", ["nm", "rvv", "mse"])
def test_any_changed_or_missing_file_fails(tmp_path, kind):
    folder = build(tmp_path, kind)
    for path in [path for path in folder.iterdir() if path.name != "manifest.json" and path.name[0] != "."]:
        original = path.read_bytes()
        path.write_bytes(flipped(path, 3))
        assert f"{path.name} does not match its checksum" in failure(folder)
        if path.suffix == ".bin":
            assert "checksum" in refusal("convert", folder)
        path.unlink()
        assert f"{path.name} is missing" in failure(folder)
        path.write_bytes(original)


@pytest.mark.parametrize("kind", ["nm", "rvv", "rvv-narrow", "rvv-speed", "indexmac", "mse"])
def test_a_changed_bit_fails_though_its_checksums_are_forged(tmp_path, kind):
    cases = {"w": prune_nm(random_weights(32, 64), 2, 4)}
    sound, folder = build_all(cases, tmp_path, *BUILDS[kind])[0], tmp_path / "forged"
    for blob in sound.glob("*.bin"):
        for bit in range(min(8, 8 * blob.stat().st_size)):
            shutil.copytree(sound, folder, dirs_exist_ok=True)
            forge(folder / blob.name, flipped(blob, bit))
            assert "checksum" not in failure(folder, tmp_path / "w.mtx").replace(str(tmp_path), "")


@pytest.mark.parametrize("kind", ["nm", "rvv", "rvv-nk", "rvv-narrow", "rvv-speed"])
def test_levels_with_offsets_and_maps_verify_and_convert_back(tmp_path, kind):
    rng, (large,) = np.random.default_rng(3), in_blocks().values()
    cases = {"offsets": (large != 0) * (rng.integers(0, 256, large.shape) - rng.integers(0, 256, (len(large), 1)))}
    cases |= with_maps(tmp_path)
    options = [option for option in BUILDS[kind] if option != "--fuse"]
    for folder in build_all(cases, tmp_path, *options, "--dtype=i8"):
        assert report("verify", folder, folder.with_suffix(".mtx"))["layers"][0]["largest_error"] == 0
        spc("convert", folder, "-o", tmp_path / "back.npy")
        assert np.array_equal(np.load(tmp_path / "back.npy"), cases[folder.name]), folder.name
    assert (tmp_path / "offsets/offsets.offset.bin").exists()


def test_a_source_with_stale_checksums_fails(tmp_path):
    blob = build(tmp_path, "rvv") / "w.values.bin"
    forge(blob, flipped(blob, 0), in_source=False)
    assert "w.S does not carry the checksum of w.values.bin" in failure(blob.parent)


@pytest.mark.parametrize(
    ("kind", "old", "new", "complaint"),
    [
        ("rvv", r"\n +vfmacc[^\n]+", "", "but its blobs give"),
        ("rvv", r"\nspc_w:\n", "\nspc_w:\nmv a1, a4\n", "outside the rows of x"),
        ("rvv-speed", r"\n +vfmin[^\n]+", "", "the fused entry"),
        ("mse", r"(\n +mmksp)", r"\nmmkshift 1\1", "but its blobs give"),
    ],
)
def test_a_changed_instruction_fails_though_its_checksum_is_forged(tmp_path, kind, old, new, complaint):
    source = build(tmp_path, kind) / "w.S"
    forge(source, re.sub(old, new, source.read_text()).encode())
    assert complaint in failure(source.parent)
    assert complaint in report("verify", source.parent, status=1)["failure"]


RVV_KERNELS = {
    "panels": ("rvv-panels", ["--target=rvv"]),
    "straight": ("rvv-straight", ["--target=rvv", "--optimize=speed"]),
    "straight-f16": ("rvv-straight", ["--target=rvv", "--optimize=speed", "--dtype=f16", "--layout=nk"]),
    "straight-i8": ("rvv-straight", ["--target=rvv", "--optimize=speed", "--dtype=i8"]),
    "chains": ("rvv-chains", ["--target=rvv"]),
    "chains-f64": ("rvv-chains", ["--target=rvv", "--dtype=f64"]),
    "groups": ("rvv-groups", ["--target=rvv", "--batch=1"]),
    "slices": ("rvv-slices", ["--target=rvv", "--batch=1"]),
    "rowwise": ("rvv-paper", ["--target=rvv", "--kernel=rowwise"]),
    "indexmac": ("rvv-paper", ["--target=rvv-indexmac"]),
}
MULTIPLY_ADD = r"\n +v(?:f|w|index)?macc?\.[^\n]+"
# Each leaves a kernel that still multiplies by some matrix, so only a record of the true one can show it.
CHANGES = {
    "a multiply-add is dropped": (MULTIPLY_ADD, ""),
    "a multiply-add is repeated": (f"({MULTIPLY_ADD})", r"\1\1"),
    "a multiply-add goes to another sum": (
        r"(\n +v(?:f|w|index)?macc?\.\w+ +)v(\d+)",
        lambda found: found[1] + ("v8" if found[2] != "8" else "v0"),
    ),
    "the weights are read from another place": (r"(\n +lla +(\w+), \.Lvalues[^\n]*)", r"\1\n    addi \2, \2, 4"),
    "a store is dropped": (r"\n +vss?e32\.v[^\n]+(?![\s\S]*\n +vss?e32\.v)", ""),
}
# Chains have a store for each way that a row can end, and a matrix need not use the last. So the first is dropped.
CHAIN_CHANGES = CHANGES | {"a store is dropped": (r"\n +vse(?:32|64)\.v[^\n]+", "")}


@pytest.mark.parametrize("name", RVV_KERNELS)
def test_a_changed_instruction_fails_in_every_kind_of_rvv_kernel(tmp_path, name):
    kind, options = RVV_KERNELS[name]
    scattered = random_weights(37, 70) * (np.random.default_rng(0).random((37, 70)) < 0.1)
    (folder,) = build_all({"w": scattered if name in ("slices", "chains") else WEIGHTS}, tmp_path, "compile", *options)
    sound = report("verify", folder)
    assert (sound["layers"][0]["kind"], sound["warnings"]) == (kind, [])
    source = folder / "w.S"
    text = source.read_text()
    for change, (old, new) in (CHAIN_CHANGES if kind == "rvv-chains" else CHANGES).items():
        changed = re.sub(old, new, text, count=1)
        assert changed != text, change
        forge(source, changed.encode())
        assert re.search("but its blobs give|other weights|outside|past|overwrites its mask", failure(folder)), change


def test_the_checksum_of_straight_line_weights_is_as_documented(tmp_path):
    rows, columns = np.nonzero(WEIGHTS)
    entries = np.rec.fromarrays([rows, columns, WEIGHTS[rows, columns]], formats="<u4,<u4,<f4")
    encoding = manifest(build(tmp_path, "rvv-speed"))["layers"][0]["encoding"]
    assert encoding["weights_checksum"] == f"sha256:{hashlib.sha256(entries.tobytes()).hexdigest()}"


def test_an_older_folder_says_what_could_not_be_checked(tmp_path):
    old = FIXTURES / "v1"
    assert b"could not check that its kernel has the right weights" in spc("verify", old / "rvv-speed").stderr
    assert report("verify", old / "rvv-speed", old / "model.spc")["warnings"] == []
    assert report("verify", old / "rvv-indexmac")["warnings"] == []
    source = shutil.copytree(old / "rvv-indexmac", tmp_path / "old") / "fc2.S"
    forge(source, re.sub(MULTIPLY_ADD, "", source.read_text(), count=1).encode())
    assert "but its blobs give" in failure(source.parent)


@pytest.mark.parametrize("kind", ["rvv", "rvv-nk", "mse"])
def test_an_unknown_kind_is_recovered_by_running_its_kernel(tmp_path, kind):
    cases = {"w": prune_nm(random_weights(21, 300), 2, 4)}
    (folder,) = build_all(cases, tmp_path, *BUILDS[kind])
    edit_manifest(folder, lambda m: m["layers"][0].update(encoding={"kind": "other"}))
    assert report("verify", folder, tmp_path / "w.mtx")["layers"][0]["kind"] == "other"
    spc("convert", folder, "-o", tmp_path / "back.npy")
    assert np.array_equal(np.load(tmp_path / "back.npy"), cases["w"])


@pytest.mark.parametrize("kind", ["nm", "rvv", "rvv-narrow", "indexmac", "mse"])
def test_no_number_in_the_manifest_causes_a_panic(tmp_path, kind):
    folder = build(tmp_path, kind)
    sound = manifest(folder)["layers"][0]
    shapes = ["rows", "cols", "stored_rows", "stored_cols"]
    for value in (0, 1, 400_000_000, 2**32 - 1, 2**64 - 1):
        edits = [{key: value} for key in shapes] + [dict.fromkeys(shapes[start::2], value) for start in (0, 1)]
        edits += [{"encoding": sound["encoding"] | {key: value}} for key in sound["encoding"]]
        for edit in edits:
            edit_manifest(folder, lambda m, edit=edit: m.update(layers=[sound | edit]))
            done = subprocess.run([SPC, "verify", folder, "--max-memory=256M"], capture_output=True, timeout=60)
            assert done.returncode in (0, 1, 2), edit
            assert b"internal error" not in done.stderr, edit


def test_nothing_outside_the_folder_is_read(tmp_path):
    folder = build(tmp_path, "rvv")
    outside = (folder / "w.values.bin").rename(tmp_path / "outside.bin")
    (folder / "w.values.bin").symlink_to(outside)
    assert "not a regular file" in failure(folder)
    edit_manifest(folder, lambda m: m["files"].update({"../outside.bin": m["layers"][0]["files"]["w.values.bin"]}))
    assert "no folder in it" in failure(folder)


def test_what_cannot_be_checked_is_an_error(tmp_path):
    folder = build(tmp_path, "nm")
    assert "No such file" in refusal("verify", tmp_path / "absent")
    assert "no manifest.json" in refusal("verify", tmp_path)
    assert "No such file" in refusal("verify", folder, tmp_path / "absent.mtx")
    assert "no vector code" in refusal("verify", folder, "--vlen=128")
    assert "matches no layer" in refusal("verify", folder, "--layer=absent")
    edit_manifest(folder, lambda m: m.update(format_version=2))
    assert "upgrade spc" in refusal("verify", folder)


def test_an_index_names_the_same_layer_as_in_the_build(tmp_path):
    spc("compile", "--target=rvv", "--layer=@2", "--layer=@3", FIXTURES / "model.onnx", "-o", tmp_path)
    assert [layer["name"] for layer in report("verify", "--layer=@2", tmp_path)["layers"]] == ["fc1"]
