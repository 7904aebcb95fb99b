"""Every target and storage format, with each of its options, passes `verify` and gives its weights back."""

import re

import numpy as np
import pytest
from harness import FIXTURES, manifest, prune_nm, random_weights, read_mtx, report, spc

# The options to try, a build to each string.
TARGETS = {
    "rvv": [
        "",
        "--cpu=spacemit-x60 --layout=nk --dtype=f16 --fuse",
        "--cpu=sifive-x280 --dtype=i8 --x-dtype=u8",
        "--cpu=sifive-p670 --optimize=speed --max-code=8K --dtype=bf16",
        "--optimize=speed --dtype=i8 --layout=nk",
        "--batch=1 --fuse",
        "--batch=1 --cpu=spacemit-x60 --dtype=i8",
        "--batch=1 --cpu=spacemit-x60 --optimize=speed --dtype=f16",
        "--batch=2 --cpu=sifive-x280 --layout=nk --dtype=bf16",
        "--kernel=rowwise --keep-dense=*",
        "--cores=3 --dtype=f64",
        "--cores=2 --batch=1 --dtype=i8",
        "--cores=2 --optimize=speed --dtype=f16",
        "--optimize=speed --dtype=f64",
    ],
    "rvv-indexmac": ["--keep-dense=*", "--keep-dense=* --layout=nk --cpu=spacemit-x60 --fuse"],
    "mse": ["--keep-dense=*", "--keep-dense=* --tile=8 --layout=nk --reg-window=3x2", "--dense --tile=16"],
    "c": [
        "--fuse --dtype=f16",
        "--batch=1",
        "--batch=1 --dtype=i8 --x-dtype=u8",
        "--layout=nk --dtype=bf16",
        "--cores=3 --dtype=f64",
        "--cores=2 --batch=1 --dtype=i8",
    ],
    "sextans": [
        "",
        "--balance --compare-designs",
        "--scheduler=paper --pes=8 --window=16 --distance=3 --rows-per-pe=2",
        "--balance --pes=8 --window=16 --rows-per-pe=2",
    ],
    "mentor": ["", "--pes=3 --distance=2 --rows-per-pe=4"],
    "ime": ["--dtype=i8", "--dtype=i8 --layout=nk --x-dtype=u8"],
    "ime2": ["--dtype=i8", "--dtype=i8 --dense", "--dtype=i8 --layout=nk --x-dtype=u8"],
    "snitch": ["", "--layout=nk", "--kernel=rowwise"],
    "scg": ["", "--layout=nk", "--kernel=rowwise"],
    "sparse-t": ["--dtype=i8", "--dtype=i8 --variant=1 --layout=nk --x-dtype=u8"],
    "mcu": ["", "--batch=1 --dtype=i8"],
}
FORMATS = {
    "nm": ["--keep-dense=*", "--keep-dense=* --dtype=i8"],
    "sorpack": ["", "--tile=3 --order=aligned", "--tile=8 --order=none --dtype=f16"],
    "spsa": ["", "--block=12x4 --threshold=2 --max-flow=2", "--coloring=paper --dtype=bf16"],
    "bft": ["", "--tile=6 --dtype=f64"],
    "csr": ["", "--index-width=8 --dtype=i8"],
    "csc": ["", "--index-width=auto", "--index-width=64"],
    "coo": ["", "--index-width=16"],
    "ell": ["", "--axis=columns --width=smallest", "--width=longest", "--width=3"],
    "scg": ["", "--lanes=4 --sort-rows"],
    "c2sr": ["", "--channels=3 --interleave=5", "--per-channel"],
    "bcsx": ["", "--tile=16 --lanes=8 --axis=columns", "--padding=block --dtype=i8"],
    "dcsc": ["", "--tile=10", "--tile=10 --triples"],
    "hpn": ["", "--shards=3x2", "--shards=2x4 --cut=cyclic"],
    # It holds no dense layer, and only one of every two weights in f32.
    "cutlass-sm80": ["--layer=nm* --dtype=f16", "--layer=nm* --dtype=i8", "--layer=nm_quarter"],
}
BUILDS = [
    *(f"compile --target={target} {options}" for target, variants in TARGETS.items() for options in variants),
    *(f"pack --format={name} {options}" for name, variants in FORMATS.items() for options in variants),
]
# The bits after the point of each type that rounds an f32.
FRACTION_BITS = {"f16": 10, "bf16": 7}


def uneven_layers():
    """No side is a multiple of 2 or of 3, so the last tile, band, panel and group are all short."""
    scattered = random_weights(43, 71) * (np.random.default_rng(0).random((43, 71)) < 0.1)
    scattered[11] = 0
    return {
        "nm_half": prune_nm(random_weights(37, 67), 2, 4),
        "nm_quarter": prune_nm(random_weights(5, 13), 1, 4),
        "dense": random_weights(19, 7),
        "scattered": scattered,
    }


def rounding_bound(weights, dtype):
    if dtype == "i8":
        return 0.501 * abs(weights).max(axis=1, keepdims=True) / 127
    if dtype in FRACTION_BITS:
        return np.maximum(abs(weights), np.finfo(np.float16).tiny) / 2 ** (FRACTION_BITS[dtype] + 1)
    return 0


def check_folder(scratch, layers, *command):
    source = scratch / "source.npz"
    folder = scratch / "build"
    np.savez(source, **layers)
    spc(*command, source, "-o", folder)
    types = {layer["name"]: layer["dtype"] for layer in manifest(folder)["layers"]}
    assert types

    verified = report("verify", folder, source)["layers"]
    assert [layer["name"] for layer in verified if layer["compared_with_source"]] == list(types)

    spc("convert", folder, "-o", scratch / "decoded.npz")
    decoded = np.load(scratch / "decoded.npz")
    for name, dtype in types.items():
        assert decoded[name].shape == layers[name].shape, name
        assert (abs(decoded[name] - layers[name]) <= rounding_bound(layers[name], dtype)).all(), name


@pytest.mark.parametrize("build", BUILDS)
def test_uneven_shapes_verify_and_convert(tmp_path, build):
    check_folder(tmp_path, uneven_layers(), *build.split())


@pytest.mark.parametrize("order", ["none", "paper", "aligned"])
def test_uneven_activations_verify_and_convert(tmp_path, order):
    np.save(tmp_path / "x.npy", prune_nm(random_weights(67, 11), 1, 4))
    options = ["--layer=nm_half", f"--order={order}", f"--activations={tmp_path / 'x.npy'}"]
    check_folder(tmp_path, uneven_layers(), "pack", "--format=sorpack", *options)


@pytest.mark.parametrize(
    ("command", "choice", "table", "heading"),
    [("compile", "--target", TARGETS, "Kernel"), ("pack", "--format", FORMATS, "Storage")],
)
def test_the_tables_leave_out_no_choice_and_no_option(command, choice, table, heading):
    text = spc(command, "-h").stdout.decode()
    choices = re.search(rf"{choice} <.*?\[possible\s+values:(.*?)\]", text, re.S)[1]
    assert set(choices.replace(",", " ").split()) == set(table)

    section = re.search(rf"^{heading}:\n(.*?)(\n\n|\Z)", text, re.S | re.M)[1]
    offered = set(re.findall(r"^ +(--[\w-]+)", section, re.M))
    tried = {option.split("=")[0] for variants in table.values() for option in " ".join(variants).split()}
    assert offered
    assert offered - tried <= {"--activations"}


def test_the_rows_that_fill_a_band_of_the_c_target_are_no_groups(tmp_path):
    spc("compile", "--nm=2:4", "--target=c", "--batch=1", FIXTURES / "w.mtx", "-o", tmp_path / "build")
    (layer,) = report("verify", tmp_path / "build")["layers"]
    assert layer["kind"] == "c-groups"
    assert layer["rows"] % 16 != 0
    spc("convert", tmp_path / "build", "-o", tmp_path / "w.npy")
    expected = prune_nm(np.float32(read_mtx(FIXTURES / "w.mtx")), 2, 4)
    np.testing.assert_array_equal(np.load(tmp_path / "w.npy"), expected)
