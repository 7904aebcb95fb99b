"""The build folder's promises under a kill or a full disk at every step of a run, and under runs that race."""

import itertools
import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
from harness import HERE, SPC, random_weights, run, snapshot, spc

COMPILE = ["compile", "--quiet", "--target=rvv", "--nm=2:4"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Holds faults.so, and two models with their folders. One layer stays, one changes, one goes and one comes."""
    home = tmp_path_factory.mktemp("faults")
    run("gcc", "-shared", "-fPIC", HERE / "faults.c", "-o", home / "faults.so", "-ldl")
    for name, seeds in (
        ("old", {"stays": 0, "changes": 1, "goes": 2}),
        ("new", {"stays": 0, "changes": 3, "comes": 4}),
    ):
        np.savez(home / f"{name}.npz", **{layer: random_weights(8, 4, seed=seed) for layer, seed in seeds.items()})
        spc(*COMPILE, home / f"{name}.npz", "-o", home / name)
    return home


def faulty_runs(home, folder, fault):
    """Builds the new model over the old one's folder with the fault at each step in turn, until none is left."""
    for step in itertools.count(1):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(home / "old", folder)
        environment = os.environ | {"LD_PRELOAD": str(home / "faults.so"), fault: str(step)}
        done = subprocess.run([SPC, *COMPILE, home / "new.npz", "-o", folder], env=environment, capture_output=True)
        if done.returncode == 0:
            assert step > 20, "the faults were not injected"
            assert snapshot(folder) == snapshot(home / "new")
            return
        yield done


def test_after_a_kill_every_file_is_whole_and_a_rerun_heals(home, tmp_path):
    folder, old, new = tmp_path / "out", snapshot(home / "old"), snapshot(home / "new")
    mixed = 0
    for number, done in enumerate(faulty_runs(home, folder, "KILL_AT")):
        assert done.returncode == -signal.SIGKILL
        left = {name: content for name, content in snapshot(folder).items() if not name.startswith(".spc-")}
        assert all(content in (old.get(name), new.get(name)) for name, content in left.items())
        assert left == new or left["manifest.json"] == old["manifest.json"]

        source, model = (folder / "changes.S").stat().st_ino, ["old", "new"][number % 2]
        spc(*COMPILE, home / f"{model}.npz", "-o", folder)
        assert snapshot(folder) == snapshot(home / model)
        if left not in (old, new):
            mixed += 1
            assert (folder / "changes.S").stat().st_ino != source, "an object built from the mix would be kept"
    assert mixed > 5


def test_a_full_disk_leaves_the_old_output(home, tmp_path):
    for done in faulty_runs(home, tmp_path / "out", "FULL_AT"):
        assert done.returncode == 2
        assert b"No space left" in done.stderr and done.stderr.count(b"\n") == 1
        assert snapshot(tmp_path / "out") == snapshot(home / "old")


def test_mending_a_blob_renews_the_source_that_includes_it(home, tmp_path):
    folder = shutil.copytree(home / "old", tmp_path / "out")
    (folder / "stays.values.bin").write_bytes(b"damaged")
    before = {path.name: path.stat().st_ino for path in folder.iterdir()}
    spc(*COMPILE, home / "old.npz", "-o", folder)
    renewed = {path.name for path in folder.iterdir() if path.stat().st_ino != before[path.name]}
    assert renewed == {"stays.values.bin", "stays.S", "manifest.json"}


def test_racing_runs_leave_the_whole_output_of_one(home, tmp_path):
    """The runs that fail remove the folders that they made, under the feet of the others."""
    for attempt in range(10):
        folder = tmp_path / str(attempt) / "a/out"
        failing = [SPC, "compile", "--target=mse", home / "old.npz", "-o", folder]
        commands = [failing, *([SPC, *COMPILE, home / f"{name}.npz", "-o", folder] for name in ("old", "new")), failing]
        racers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
        assert [racer.wait() for racer in racers] == [2, 0, 0, 2]
        assert snapshot(folder) in (snapshot(home / "old"), snapshot(home / "new"))
