"""The Sextans and Mentor targets: their files, their models, and the host's C routines."""

import hashlib
import json

import numpy as np
import pytest
import scipy.sparse
from harness import FIXTURES, HERE, manifest, random_weights, read_mtx, refusal, report, run, snapshot, spc, write_mtx

BUBBLE_ROW = 0x3FFFF
SMALL = ["--pes=16", "--window=48", "--distance=4", "--rows-per-pe=6"]


def skewed(rows, cols, seed=0):
    """A few long rows among short and empty ones."""
    rng = np.random.default_rng(seed)
    density = np.where(rng.random(rows) < 0.04, 0.9, rng.choice([0, 0.02, 0.05], rows))
    return random_weights(rows, cols, seed=seed) * (rng.random((rows, cols)) < density[:, None])


def build(tmp_path, matrix, *options, target="sextans", folder="out"):
    source = write_mtx(tmp_path / "w.mtx", scipy.sparse.coo_array(matrix))
    spc("compile", f"--target={target}", source, *options, "-o", tmp_path / folder)
    return tmp_path / folder, manifest(tmp_path / folder)["layers"][0]


def multiply(folder, x, *options):
    np.save(folder.parent / "x.npy", x)
    outcome = report("run", folder, "--input", folder.parent / "x.npy", "-o", folder.parent / "y.npy", *options)
    return np.load(folder.parent / "y.npy"), outcome


def word_of(pe, channels):
    """A PE's channel, and its place among the eight words of a cycle."""
    if channels <= 2:
        return divmod(pe, 8)
    if channels == 4:
        return pe // 4 % 4, pe % 4 + pe // 16 * 4
    return pe % channels, int(f"{pe // channels:03b}"[::-1], 2)


def entries(folder, layer):
    """(launch, window, PE, cycle, stored row, column, value) of each entry, by the published layout alone."""
    e, found, top, start = layer["encoding"], [], 0, 0
    channels = [np.fromfile(folder / f"w.a{number}.bin", "<u8") for number in range(e["pes"] // 8)]
    windows = -(-layer["stored_cols"] // e["window"])
    for launch, pointers in enumerate(np.fromfile(folder / "w.q.bin", "<i4").reshape(len(e["panel_rows"]), -1)):
        for pe in range(e["pes"]):
            channel, place = word_of(pe, len(channels))
            for cycle, word in enumerate(channels[channel][start + place :: 8][: pointers[windows]].tolist()):
                if word >> 32 & BUBBLE_ROW != BUBBLE_ROW:
                    window = np.searchsorted(pointers[: windows + 1], cycle, "right") - 1
                    row, column = top + (word >> 32 & BUBBLE_ROW) * e["pes"] + pe, window * e["window"] + (word >> 50)
                    found.append(
                        (launch, window, pe, cycle, row, column, np.uint32(word & 0xFFFFFFFF).view(np.float32))
                    )
        top, start = top + e["panel_rows"][launch], start + -(-8 * pointers[windows] // 512) * 512
    assert all(len(channel) == start for channel in channels)
    return found


def reseal(folder, name, data):
    """Changes a blob along with its checksum."""
    (folder / name).write_bytes(data.tobytes())
    listing = manifest(folder)
    listing["layers"][0]["files"][name]["checksum"] = "sha256:" + hashlib.sha256(data.tobytes()).hexdigest()
    (folder / "manifest.json").write_text(json.dumps(listing))


@pytest.mark.parametrize("hardware", [[], SMALL, ["--pes=32"], ["--pes=24", "--window=7", "--distance=1"]])
@pytest.mark.parametrize("options", [[], ["--scheduler=paper"], ["--balance"], ["--balance", "--scheduler=paper"]])
def test_the_channels_hold_the_matrix_without_hazards(tmp_path, hardware, options):
    weights = skewed(230, 150)
    folder, layer = build(tmp_path, weights, *hardware, *options)
    stats, found = layer["stats"], entries(folder, layer)
    outputs = np.fromfile(folder / "w.row_map.bin", "<u4") if stats["needs_host_maps"] else np.arange(len(weights))
    decoded, last = np.zeros_like(weights), {}
    for launch, window, _, cycle, row, column, value in found:
        decoded[outputs[row], column] += value
        assert cycle - last.get((launch, window, row), -1000) >= layer["encoding"]["distance"]
        last[launch, window, row] = cycle
    assert (decoded == weights).all()
    assert stats["bubbles"] == stats["stream_cycles"] * layer["encoding"]["pes"] - len(found)
    assert stats["stream_cycles"] >= stats["lower_bound"]
    assert stats["stream_cycles"] == stats["lower_bound"] or options
    assert stats["total_cycles"] < stats["unbalanced_total_cycles"] or options != ["--balance"]
    spc("verify", folder, tmp_path / "w.mtx")
    spc("convert", folder, "-o", tmp_path / "back.mtx")
    assert (read_mtx(tmp_path / "back.mtx") == weights).all()


@pytest.mark.parametrize("target", ["sextans", "mentor"])
@pytest.mark.parametrize("shape", [(0, 0), (0, 5), (5, 0), (3, 4)])
def test_a_matrix_of_zeros_still_scales_c(tmp_path, target, shape):
    folder, _ = build(tmp_path, np.zeros(shape), *["--balance"] * (target == "sextans"), target=target)
    spc("verify", folder, tmp_path / "w.mtx")
    np.save(tmp_path / "c.npy", np.ones((shape[0], 2)))
    y, _ = multiply(folder, np.ones((shape[1], 2)), "--initial", tmp_path / "c.npy", "--beta=3")
    assert y.shape == (shape[0], 2) and (y == 3).all()


@pytest.mark.parametrize("options", [["sextans"], ["sextans", "--balance", *SMALL], ["mentor", "--rows-per-pe=50"]])
def test_run_scales_and_adds(tmp_path, options):
    weights, x, initial = skewed(230, 150), random_weights(150, 11), random_weights(230, 11)
    folder, layer = build(tmp_path, weights, *options[1:], target=options[0])
    np.save(tmp_path / "c.npy", initial)
    y, outcome = multiply(folder, x, "--alpha=0.85", "--beta", "-2.06", "--initial", tmp_path / "c.npy")
    np.testing.assert_allclose(y, 0.85 * weights.astype(np.float64) @ x - 2.06 * initial, atol=1e-4)
    strips = 2 * layer["stats"]["total_cycles"] if options[0] == "sextans" else layer["stats"]["stream_cycles"]
    assert (outcome["stats"]["modelled_cycles"], outcome["stats"]["hazards"]) == (strips, 0)


@pytest.mark.parametrize("target", ["sextans", "mentor"])
def test_a_slower_adder_computes_a_wrong_sum(tmp_path, target):
    folder, _ = build(tmp_path, np.array([[1.0, 2, 4]]), "--distance=4", target=target)
    assert multiply(folder, np.ones(3))[0] == [7]
    y, outcome = multiply(folder, np.ones(3), "--latency=5")
    assert y == [5]
    assert "the result is wrong" in outcome["warnings"][0]


def test_a_schedule_with_a_hazard_computes_a_wrong_sum_and_fails_verify(tmp_path):
    folder, _ = build(tmp_path, np.array([[1.0, 2]]))
    words = np.fromfile(folder / "w.a0.bin", "<u8")
    words[[8 * 9, 8 * 10]] = words[[8 * 10, 8 * 9]]
    reseal(folder, "w.a0.bin", words)
    assert multiply(folder, np.ones(2))[0] == [2]
    assert b"9 cycles apart" in spc("verify", folder, status=1).stderr


@pytest.mark.parametrize(
    ("target", "array", "at", "value", "words"),
    [
        ("sextans", "q", 0, 1, "pointers that rise"),
        ("sextans", "a0", 0, 5 << 32, "outside its panel"),
        ("sextans", "a0", 0, 9 << 50 | 1, "outside the stored"),
        ("sextans", "a1", 511, 1, "filled up with zeros"),
        ("mentor", "index", 0, 7, "does not belong"),
        ("mentor", "index", -1, -2, "no end"),
    ],
)
def test_verify_finds_broken_invariants(tmp_path, target, array, at, value, words):
    folder, _ = build(tmp_path, np.array([[1.0, 2]]), target=target)
    data = np.fromfile(folder / f"w.{array}.bin", "<u8" if array[0] == "a" else "<i4")
    data[at] = value
    reseal(folder, f"w.{array}.bin", data)
    assert words in spc("verify", folder, status=1).stderr.decode()


@pytest.mark.parametrize("options", [[], SMALL, ["--balance", *SMALL]])
def test_the_host_routines_agree_with_the_test_vectors(tmp_path, options):
    weights, x, initial = skewed(230, 150), random_weights(150, 11), random_weights(230, 11)
    folder, layer = build(tmp_path, weights, *options)
    np.save(tmp_path / "c.npy", initial)
    y, _ = multiply(folder, x, "--alpha=2", "--beta=0.5", "--initial", tmp_path / "c.npy", "--vectors", tmp_path / "v")
    assert np.fromfile(tmp_path / "v/w.b1.bin", "<f4")[16 * 19 + 16 + 3] == x[11, 10]

    command = f"cc -std=c99 -Wall -Wextra -Werror -pedantic $(SPC_CFLAGS) $(SPC_SOURCES) {HERE}/sextans_host.c -o host"
    rule = f"include out/spc.mk\nhost:\n\t{command}"
    run("make", "-f", "-", input=rule.encode(), cwd=tmp_path)
    done = run(tmp_path / "host", cwd=tmp_path, input=x.tobytes() + initial.tobytes())
    assert (np.frombuffer(done.stdout, np.float32).reshape(y.shape) == y).all()
    scalars = np.array(done.stderr.split(), int).reshape(-1, 7)
    assert scalars[:, 1].sum() == layer["stats"]["stream_cycles"]
    assert list(scalars[:, 2]) == layer["encoding"]["panel_rows"]
    assert list(scalars[0, [0, 3, 4, 5, 6]]) == [4 if options else 1, 150, 0x10010, 0x40000000, 0x3F000000]


def test_the_report_says_what_balance_would_gain(tmp_path):
    _, plain = build(tmp_path, skewed(300, 200))
    _, balanced = build(tmp_path, skewed(300, 200), "--balance")
    assert plain["stats"]["balanced_total_cycles"] == balanced["stats"]["total_cycles"]
    assert balanced["stats"]["stream_cycles"] == -(-balanced["nnz"] // 64)
    text = spc("compile", "--target=sextans", "w.mtx", cwd=tmp_path).stderr.decode()
    assert f"--balance would take the stream from {plain['stats']['stream_cycles']} to" in text


def test_balance_leaves_a_level_matrix_alone(tmp_path):
    folder, layer = build(tmp_path, np.eye(640), "--balance")
    assert not layer["stats"]["needs_host_maps"] and not (folder / "w.row_map.bin").exists()


def test_threads_do_not_change_the_streams(tmp_path):
    folders = [
        build(tmp_path, skewed(400, 150), "--balance", *SMALL, f"--threads={n}", folder=f"{n}")[0] for n in (1, 3)
    ]
    assert snapshot(folders[0]) == snapshot(folders[1])


def test_designs_are_ranked(tmp_path):
    _, uneven = build(tmp_path, skewed(300, 2000), "--compare-designs")
    designs = uneven["stats"]["designs"]
    assert designs[0]["design"] == 3 and sorted(design["design"] for design in designs) == [1, 2, 3, 4]
    assert [design["total_cycles"] for design in designs] == sorted(design["total_cycles"] for design in designs)
    first = next(design for design in designs if design["design"] == 1)
    assert first["total_cycles"] == uneven["stats"]["total_cycles"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("sextans --window=16385", "14 bits"),
        ("sextans --rows-per-pe=262144", "18 bits"),
        ("sextans --pes=12", "multiple of 8"),
        ("sextans --distance=0", "--distance is 0"),
        ("sextans --dtype=f16", "does not apply"),
        ("mentor --balance", "does not apply"),
        ("rvv --pes=64", "does not apply"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, options, words):
    assert words in refusal("compile", FIXTURES / "w.mtx", "--target", *options.split(), cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_scaling_is_only_for_streams(tmp_path):
    spc("pack", "--nm=2:4", FIXTURES / "w.mtx", cwd=tmp_path)
    assert "--alpha applies only" in refusal("run", "spc-out", "--input=x.npy", "--alpha=2", cwd=tmp_path)


MENTOR_EXAMPLE = np.array([[1.0, 0, 3, 6], [0, 0, 4, 0], [0, 0, 0, 7], [2, 0, 5, 0]])


def test_mentors_example(tmp_path):
    folder, _ = build(tmp_path, MENTOR_EXAMPLE, "--pes=2", target="mentor")
    assert list(np.fromfile(folder / "w.index.bin", "<i4")) == [0, 3, -1, -1, -2, 0, 1, 3, -1, -2, 0, 2, -1, -4]
    assert list(np.fromfile(folder / "w.values.bin", "<f4")) == [1, 2, 0, 0, 0, 3, 4, 5, 0, 0, 6, 7, 0, 0]
    multiply(folder, np.arange(12.0).reshape(4, 3), "--vectors", tmp_path / "v")
    assert list(np.fromfile(tmp_path / "v/w.b.bin", "<f4")) == [0, 1, 3, 4, 6, 7, 9, 10, 2, 0, 5, 0, 8, 0, 11, 0]


@pytest.mark.parametrize(
    ("matrix", "option", "length"),
    [
        (MENTOR_EXAMPLE, "--distance=1", 12),
        (MENTOR_EXAMPLE, "--distance=6", 16),
        (MENTOR_EXAMPLE, "--rows-per-pe=2", 23),
        (scipy.sparse.diags([1.0] * 3, [-1, 0, 1], (1000, 1000)), "--distance=5", 5997),
    ],
)
def test_mentors_stream_lengths(tmp_path, matrix, option, length):
    folder, layer = build(tmp_path, matrix, option, target="mentor")
    assert layer["stats"]["stream_cycles"] == length
    spc("verify", folder, tmp_path / "w.mtx")
