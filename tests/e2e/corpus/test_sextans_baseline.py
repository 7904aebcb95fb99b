"""Sextans' streams against those of the authors' host program, whose checksums lie beside the corpus."""

import csv
import hashlib
from statistics import geometric_mean

import pytest
from harness import CORPUS, manifest, spc

TABLE = CORPUS and CORPUS.parent / "baselines/sextans.tsv"
pytestmark = pytest.mark.skipif(not (TABLE and TABLE.exists()), reason="no baseline lies beside SPC_CORPUS")


def test_the_schedulers_against_the_authors(tmp_path):
    def stats(name, *options):
        spc("compile", "--target=sextans", "--name=w", CORPUS / f"matrices/{name}.mtx", *options, "-o", tmp_path)
        return manifest(tmp_path)["layers"][0]["stats"]

    above_floor = []
    for row in csv.DictReader((line for line in TABLE.read_text().splitlines() if line[0] != "#"), delimiter="\t"):
        name = row["matrix"]
        assert stats(name, "--scheduler=paper")["stream_cycles"] == int(row["authors_cycles"]), name
        files = b"".join((tmp_path / f"w.{array}.bin").read_bytes() for array in [*(f"a{n}" for n in range(8)), "q"])
        assert hashlib.sha256(files).hexdigest() == row["sha256"], name
        optimal, balanced = stats(name), stats(name, "--balance")
        assert optimal["stream_cycles"] == int(row["optimal_cycles"]), name
        assert balanced["total_cycles"] <= optimal["total_cycles"], name
        assert balanced["lower_bound"] == int(row["floor_cycles"]), name
        above_floor.append(balanced["stream_cycles"] / balanced["lower_bound"])
        spc("verify", tmp_path, CORPUS / f"matrices/{name}.mtx")
    assert geometric_mean(above_floor) <= 1.02
