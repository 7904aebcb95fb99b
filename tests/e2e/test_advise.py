"""`advise`: its sizes against the files', its counts against SciPy's, and the papers' examples."""

import csv
import itertools
import json
import re
import shutil

import numpy as np
import pytest
import scipy.sparse
from cases import two_of_four, unstructured, write_with_maps
from harness import FIXTURES, manifest, prune_nm, random_weights, refusal, report, run, spc, write_mtx
from test_docs import ON_PATH

# The matrix of the examples of MatRaptor, OuterSPACE and the traps.
SQUARE = np.array([[1, 0, 2, 3], [0, 0, 0, 4], [5, 0, 6, 0], [7, 8, 0, 9]])


def advise(scratch, a, b=None, options=""):
    times = [] if b is None else ["--times", write_mtx(scratch / "b.mtx", b)]
    return report("advise", write_mtx(scratch / "a.mtx", a), *times, *options.split())


def product(scratch, a, b, options=""):
    return advise(scratch, a, b, options)["layers"][0]["product"]


def traffic(advice):
    return {dataflow["name"]: dataflow["traffic"] for dataflow in advice["dataflows"]}


def follow(command, scratch):
    run("bash", "-c", f"{command} -o out", cwd=scratch, env=ON_PATH)
    return manifest(scratch / "out")["layers"]


def skewed(rows, cols, seed):
    rng = np.random.default_rng(seed)
    return scipy.sparse.csr_array(rng.random((rows, cols)) < 0.3 * rng.random((rows, 1)) ** 4).astype(np.int64)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("it's sparse.mtx", []),
        ("model.onnx", ["--skip=fc?", "--prefix=p"]),
        ("pruned.onnx", ["--dtype=i8"]),
        ("doubles.npy", []),
        ("reordered.spc", ["--dtype=f16"]),
    ],
)
def test_each_command_writes_the_bytes_that_were_predicted(tmp_path, source, options):
    write_mtx(tmp_path / "it's sparse.mtx", unstructured()["skewed"])
    np.save(tmp_path / "doubles.npy", two_of_four()["holes"].astype(np.float64))
    shutil.copy(FIXTURES / "model.onnx", tmp_path)
    spc("prune", "--nm=2:4", "model.onnx", "-o", "pruned.onnx", cwd=tmp_path)
    thin = scipy.sparse.coo_array(prune_nm(random_weights(96, 96), 2, 4) * (random_weights(96, 96, seed=1) > 1))
    spc("reorder", "--tile=8", write_mtx(tmp_path / "thin.mtx", thin), "-o", tmp_path / "reordered.spc")
    advice = report("advise", source, *options, cwd=tmp_path)
    sizes = [cost["bytes"] for cost in advice["formats"]]
    assert len(sizes) >= 13
    assert (sizes, advice["command"]) == (sorted(sizes), advice["formats"][0]["command"])
    for cost in advice["formats"]:
        padding = sum(layer["stats"]["padding"] for layer in follow(cost["command"], tmp_path))
        blobs = [path for path in (tmp_path / "out").glob("*.bin") if not path.name.endswith(".bias.bin")]
        assert (sum(path.stat().st_size for path in blobs), padding) == (cost["bytes"], cost["padding"]), cost


def test_a_full_matrix_is_best_left_dense(tmp_path):
    best = advise(tmp_path, random_weights(30, 40))["formats"][0]
    assert (best["name"], best["bytes"]) == ("nm", 4 * 30 * 40)
    assert follow(best["command"], tmp_path)[0]["stats"]["bytes"] == best["bytes"]


def test_cycles_are_those_of_the_builds(tmp_path):
    matrix, n = two_of_four()["w150x139"], 48
    matrix[3:, 100:] = 0
    targets = advise(tmp_path, matrix, options=f"--batch={n}")["targets"]
    assert [cost["options"] for cost in targets if cost["name"] == "sextans"] == ["--balance", ""]
    cycles = {f"{cost['name']} {cost['options']}".strip(): cost["modelled_cycles"] for cost in targets}
    stats = {key: follow(cost["command"], tmp_path)[0]["stats"] for key, cost in zip(cycles, targets, strict=True)}
    assert cycles["sextans"] == 6 * stats["sextans"]["total_cycles"]
    assert cycles["sextans --balance"] == 6 * stats["sextans --balance"]["total_cycles"]
    assert cycles["mentor"] == 2 * stats["mentor"]["stream_cycles"]
    assert cycles[f"rvv --batch {n}"] == pytest.approx(stats[f"rvv --batch {n}"]["modelled_cycles"], rel=0.05)

    np.save(tmp_path / "x.npy", np.sign(random_weights(n, 139)))
    for target, options in {"mse": "--reg-window=9x3", "snitch": "", "scg": "", "sparse-t": ""}.items():
        follow(f"spc compile --target={target} {options} --layout=nk a.mtx", tmp_path)
        found = report("run", tmp_path / "out", "--input", tmp_path / "x.npy")
        assert cycles[target] == pytest.approx(found["modelled_cycles"], rel=0.05), target


def test_the_table_ends_with_the_command_and_works_in_a_pipe(tmp_path):
    pruned = spc("prune", "--nm=2:4", FIXTURES / "w.mtx").stdout
    done = spc("advise", input=pruned)
    lines = done.stderr.decode().splitlines()
    assert (done.stdout, lines[-1]) == (b"", "spc pack --format nm")
    assert sum(line.split()[:2] in (["format", "1"], ["dataflow", "1"]) for line in lines) == 2


def test_dense_dataflows_follow_mentors_table(tmp_path):
    matrix = unstructured()["sparse97"][:288]
    (m, k), z, n = matrix.shape, np.count_nonzero(matrix), 64
    serial = {
        "inner": z + m * k * n,
        "outer": z + k * n + 2 * z * n,
        "row-wise": z * (1 + n),
        "column-wise": (z + k) * n,
    }
    assert traffic(advise(tmp_path, matrix, options="--lanes=1")) == serial
    lanes = traffic(advise(tmp_path, matrix))
    assert (lanes["inner"], lanes["column-wise"]) == (z + m * k * n // 32, z * n // 32 + k * n)
    assert z * (1 + n // 32) < lanes["row-wise"] < z * (1 + n)


def test_the_examples_of_matraptor_and_outerspace(tmp_path):
    advice = advise(tmp_path, SQUARE, SQUARE, "--pes=2 --merge-ways=2")
    (layer,) = advice["layers"]
    found = layer["product"]
    assert (found["multiplies"], found["nnz"], layer["load_imbalance"]["max_over_min"]) == (23, 14, 5 / 4)
    assert found["work_imbalance"]["max_over_min"] == (8 + 5) / (3 + 7)
    assert (traffic(advice)["outer"], traffic(advice)["row-wise"]) == (78, 46)
    assert found["merge_passes"] == {"ways": 2, "rows_needing_several": 2, "most": 2}


@pytest.mark.parametrize(
    ("order", "units", "ideal"), [([0, 1, 2, 3], 4, 4), ([0, 1, 2, 3], 2, 7), ([0, 2, 1, 3], 2, 6)]
)
def test_the_example_of_the_traps(tmp_path, order, units, ideal):
    fetches = advise(tmp_path, SQUARE[order], SQUARE, f"--batch-rows={units}")["layers"][0]["row_fetches"]
    assert (fetches["baseline"], fetches["ideal"]) == (9, ideal)
    assert fetches["reduction"] == pytest.approx(1 - ideal / 9)
    assert fetches["lower_bound"] <= ideal <= fetches["upper_bound"]


def test_the_example_of_misam(tmp_path):
    matrix = np.zeros((4, 4))
    matrix[0] = matrix[1, 1] = 1
    assert advise(tmp_path, matrix)["layers"][0]["features"]["row_lengths"]["imbalance"] == 3.2


def test_the_example_of_sh2(tmp_path):
    row = np.zeros((1, 17))
    row[0, [0, 8, 16]] = 1
    for b, rows in [(row, [0]), (row[:, :16], [])]:
        assert product(tmp_path, np.ones((1, 1)), b, "--scratchpad=8x2")["hash_scratchpad"]["rows"] == rows


def test_the_example_of_asa(tmp_path):
    a = scipy.sparse.coo_array(([1, 2, 3, 4, 5, 6], ([0, 2, 4, 0, 5, 6], [0, 0, 0, 1, 1, 1])), (8, 2))
    found = product(tmp_path, a, np.array([[1], [2]]), "--cache=2x2")
    assert found["chunking"] == {"sets": 2, "ways": 2, "spilling_columns": 1, "cuts": [4], "equal_spans": 2}
    assert found["compression"] == 6 / 5


@pytest.mark.parametrize("cols", [9000, 900_000])
def test_features_are_numpys(tmp_path, cols):
    matrix = scipy.sparse.random_array((9000, cols), density=30_000 / 9000 / cols, rng=0).tocsr()
    features = advise(tmp_path, matrix)["layers"][0]["features"]
    for key, axis in [("row_lengths", 1), ("column_lengths", 0)]:
        lengths = (matrix != 0).sum(axis=axis)
        found = [features[key][name] for name in ("mean", "variance", "max")]
        assert found == pytest.approx([lengths.mean(), lengths.var(), lengths.max()])
    bands = [matrix[top : top + 4096] for top in range(0, 9000, 4096)]
    tiles = [band[:, left : left + 4096] for band in bands for left in range(0, cols, 4096)]
    for key, parts in [("bands", bands), ("tiles", tiles)]:
        densities = [part.nnz / np.prod(part.shape) for part in parts if part.nnz]
        assert features[key] == pytest.approx({"count": len(densities), "mean_density": np.mean(densities)})


def overflows_queues(terms, count, capacity):
    queues, spare = [set() for _ in range(count)], count - 1
    for number, term in enumerate(terms):
        if number < count - 1:
            queues[number] = term
        else:
            shortest = min((queue for queue in range(count) if queue != spare), key=lambda queue: len(queues[queue]))
            queues[spare], queues[shortest], spare = queues[shortest] | term, set(), shortest
        if max(map(len, queues)) > capacity:
            return True
    return False


def fullest_sets(lines, sets):
    """For each row of a dense mask, the most keys that one set gets."""
    return np.max([lines[:, first::sets].sum(axis=1) for first in range(sets)], axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_symbolic_product_is_scipys(tmp_path, seed):
    a, b = skewed(300, 170, seed), skewed(170, 230, seed + 10)
    options = "--queues=4x60 --scratchpad=16x5 --cache=6x9"
    advice = advise(tmp_path, a, b, options + " --threads=1")
    assert advice == advise(tmp_path, a, b, options + " --threads=3")
    found, counts = advice["layers"][0]["product"], (a @ b).toarray()
    mask, work = counts > 0, [counts[pe::8].sum() for pe in range(8)]
    assert (found["multiplies"], found["nnz"]) == (counts.sum(), mask.sum())
    assert (found["longest_row"], found["longest_column"]) == (mask.sum(axis=1).max(), mask.sum(axis=0).max())
    assert found["work_imbalance"]["max_over_min"] == max(work) / min(work)
    assert found["hash_scratchpad"]["rows"] == np.flatnonzero(fullest_sets(mask, 16) > 5).tolist()

    rows_of_a, rows_of_b = a.tolil().rows, [set(row) for row in b.tolil().rows]
    terms = [[rows_of_b[k] for k in row if rows_of_b[k]] for row in rows_of_a]
    assert found["merge_queues"]["rows"] == [row for row in range(300) if overflows_queues(terms[row], 4, 60)]
    assert 0 < found["merge_queues"]["count"] < (mask.sum(axis=1) > 60).sum()
    listed = [row for row in rows_of_a if row]
    ideal = sum(len(set().union(*listed[first : first + 4])) for first in range(0, len(listed), 4))
    assert advice["layers"][0]["row_fetches"]["ideal"] == ideal

    def spills(bounds):
        return any(fullest_sets(mask[top:end].T, 6).max() > 9 for top, end in itertools.pairwise(bounds))

    chunking = found["chunking"]
    assert chunking["spilling_columns"] == (fullest_sets(mask.T, 6) > 9).sum() > 0
    assert not spills([0, *chunking["cuts"], 300])
    assert all(spills([top, end + 1]) for top, end in itertools.pairwise([0, *chunking["cuts"]]))
    equal, fewer = ([*range(0, 300, -(-300 // (chunking["equal_spans"] // half))), 300] for half in (1, 2))
    assert (spills(equal), spills(fewer)) == (False, True)


def test_a_product_is_counted_through_maps_and_without_cancelling(tmp_path):
    stored = skewed(20, 30, 0).toarray() + np.eye(20, 30)
    logical = write_with_maps(tmp_path / "m.mtx", stored, np.arange(20) // 2, np.arange(30)[::-1], (10, 30))
    b = skewed(30, 40, 1)
    found = report("advise", tmp_path / "m.mtx", "--times", write_mtx(tmp_path / "b.mtx", b))["layers"][0]["product"]
    assert found["nnz"] == np.count_nonzero(logical @ b.toarray())
    assert product(tmp_path, np.array([[1, -1]]), np.ones((2, 1)))["nnz"] == 1


@pytest.mark.parametrize("size", ["0 0 0", "5 0 0", "7 7 0", "400000000 400000000 2\n1 400000000 5\n400000000 7 6"])
def test_empty_and_huge_shapes(tmp_path, size):
    source = tmp_path / "w.mtx"
    source.write_text(f"%%MatrixMarket matrix coordinate real general\n{size}\n")
    times = ["--times", source] if size != "5 0 0" else []
    for arguments in ([], times):
        advice = report("advise", source, "--max-memory=256M", *arguments)
        assert advice["formats"][0]["bytes"] <= 24
        assert "NaN" not in spc("advise", source, "--max-memory=256M", *arguments).stderr.decode()
    assert json.dumps(advice["dataflows"]).count("null") == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("w.mtx --times=w.mtx", "w.mtx: found 2 rows, expected one for each of the 3 columns of w"),
        ("w.mtx --times=none.mtx", "none.mtx"),
        ("w.mtx --times=w.mtx --batch=4", "does not go with --times"),
        ("w.mtx --cache=4x4", "add --times"),
        ("w.mtx --batch=0", "--batch is 0"),
        ("w.mtx --pes=0", "--pes is 0"),
        ("w.mtx --times=w.mtx --queues=1x8", "at least 2x1"),
        ("w.mtx --times=w.mtx --cache=8x0", "--cache is 8x0"),
        ("w.mtx --dtype=f16", "too large for f16"),
        ("w.mtx --depfile=w.d", "--depfile does not apply"),
        ("nan.mtx", "expected finite weights"),
        ("model.onnx --times=w.mtx", "--times takes one layer"),
    ],
)
def test_bad_requests_are_refused(tmp_path, arguments, words):
    write_mtx(tmp_path / "w.mtx", np.full((2, 3), 1e6))
    write_mtx(tmp_path / "nan.mtx", np.full((2, 3), np.nan))
    shutil.copy(FIXTURES / "model.onnx", tmp_path)
    assert words in refusal("advise", *arguments.split(), cwd=tmp_path)


def test_several_inputs_give_a_list_and_one_table(tmp_path):
    inputs = [FIXTURES / "w.mtx", FIXTURES / "model.onnx"]
    found = report("advise", *inputs, "--csv", tmp_path / "advice.csv")
    assert found == [report("advise", source) for source in inputs]
    lines = list(csv.DictReader((tmp_path / "advice.csv").read_text().splitlines()))
    listed = [(line["input"], line["name"], int(line["bytes"])) for line in lines if line["kind"] == "format"]
    assert listed == [(own["input"], choice["name"], choice["bytes"]) for own in found for choice in own["formats"]]
    assert spc("advise", *inputs, "--csv=-").stdout == (tmp_path / "advice.csv").read_bytes()
    (tmp_path / "a.mtx").write_text("a matrix")
    assert "would replace" in refusal("advise", "--csv", tmp_path / "a.mtx", *inputs)


@pytest.mark.parametrize("name", ["=1+1.mtx", "@sum.mtx", "+1.mtx"])
def test_no_cell_of_the_table_is_a_formula(tmp_path, name):
    shutil.copy(FIXTURES / "w.mtx", tmp_path / name)
    found = report("advise", name, "--csv=advice.csv", cwd=tmp_path)
    lines = list(csv.DictReader((tmp_path / "advice.csv").read_text().splitlines()))
    assert not any(cell.startswith(("=", "+", "-", "@")) for line in lines for cell in line.values())
    assert {line["input"] for line in lines} == {f"./{name}"}
    options = [line["options"].split() for line in lines if line["kind"] == "target"]
    assert options == [choice["options"].split() for choice in found["targets"]]


def test_no_target_is_recommended_over_another():
    text = spc("advise", FIXTURES / "w.mtx").stderr.decode()
    assert "spc compile" not in text
    assert all(re.search(rf"target +1 +{name} ", text) for name in ("rvv", "sextans", "snitch", "scg", "sparse-t"))
