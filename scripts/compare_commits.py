#!/usr/bin/env python3
"""Build a fixed set of matrices and models with two commits of spc, and show each byte that differs.

    target/venv/bin/python scripts/compare_commits.py OLD [NEW] [--only GLOB]

OLD and NEW are each a git revision or the path of a spc binary. NEW is the working tree by default.
Every file, exit status, standard output and standard error is compared, and nothing is masked.
The exit status is 1 if anything differs. Otherwise it is 2 if a case or a build went wrong.
"""

import argparse
import difflib
import fcntl
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

import numpy as np
from compare_cases import INPUTS, ROOT, Case, all_cases, write_inputs

TIMEOUT_SECONDS = 600
BYTES_PER_LINE = 16

Files = dict[str, bytes]


class Failure(Exception):
    """The comparison cannot be made."""


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:24]


def read_files(folder: Path) -> Files:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def tool_output(*command: str | Path, folder: Path = ROOT, stdin: bytes = b"") -> bytes:
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=folder, input=stdin, stdout=subprocess.PIPE)
    if done.returncode != 0:
        raise Failure(f"`{shlex.join(words)}` ended with status {done.returncode}")
    return done.stdout


def cargo_build(source: Path, *options: str | Path) -> Path:
    command = ["cargo", "build", "--locked", "--bin", "spc", "--message-format=json-render-diagnostics"]
    messages = [json.loads(line) for line in tool_output(*command, *options, folder=source).splitlines()]
    return next(Path(message["executable"]) for message in messages if message.get("executable"))


def build_revision(revision: str, cache: Path) -> Path:
    found = subprocess.run(["git", "rev-parse", "--verify", f"{revision}^{{commit}}"], cwd=ROOT, capture_output=True)
    if found.returncode != 0:
        raise Failure(f"{revision} is neither a file nor a git revision")
    commit = found.stdout.decode().strip()
    kept = cache / "binaries" / commit
    if kept.exists():
        return kept
    kept.parent.mkdir(exist_ok=True)
    with (cache / "build.lock").open("w") as lock:
        # Cargo's own lock ends before the binary is copied, so another build could replace it in between.
        fcntl.flock(lock, fcntl.LOCK_EX)
        if kept.exists():
            return kept
        source = cache / "source"
        shutil.rmtree(source, ignore_errors=True)
        source.mkdir()
        # With the commit's own dates, cargo would take the last revision's build to be up to date.
        tool_output("tar", "-x", "-m", "-f", "-", folder=source, stdin=tool_output("git", "archive", commit))
        partial = kept.with_suffix(".partial")
        shutil.copy(cargo_build(source, "--target-dir", cache / "cargo"), partial)
        partial.rename(kept)
    return kept


def find_binary(name: str | None, cache: Path) -> Path:
    if name is None:
        return cargo_build(ROOT)
    if not Path(name).is_file():
        return build_revision(name, cache)
    if not os.access(name, os.X_OK):
        raise Failure(f"{name} is not executable")
    return Path(name)


@dataclass
class Outcome:
    files: Files
    fault: str | None = None


class Runner:
    """Runs cases with one binary, and keeps the outputs of those that end as they should."""

    def __init__(self, binary: Path, inputs: Path, scratch: Path, cache: Path) -> None:
        # A copy stays the same even if the original is rebuilt during the run.
        self.binary = Path(shutil.copy(binary, Path(tempfile.mkdtemp(dir=scratch)) / "spc"))
        self.inputs = inputs
        self.cases_run: list[str] = []
        input_parts = [part for name, content in read_files(inputs).items() for part in (name.encode(), content)]
        self.kept = cache / digest(self.binary.read_bytes(), Path(__file__).read_bytes(), *input_parts)
        self.kept.mkdir(parents=True, exist_ok=True)

    def outcome(self, case: Case) -> Outcome:
        kept = self.kept / digest(repr(case).encode())
        if kept.is_dir():
            return Outcome(read_files(kept))
        self.cases_run.append(case.name)
        with tempfile.TemporaryDirectory(dir=self.kept, prefix="partial-") as partial:
            folder = Path(partial) / "case"
            folder.mkdir()
            fault = self.run(case, folder)
            files = read_files(folder)
            # A fault may come from a full disk or a signal, so it is never kept.
            if fault is None:
                publish(folder, kept)
        return Outcome(files, fault)

    def run(self, case: Case, folder: Path) -> str | None:
        """Leaves all outputs in the folder. Returns what went wrong, if anything did."""
        (folder / INPUTS).symlink_to(self.inputs)
        fault = None
        piped = b""
        for number, command in enumerate(case.commands, 1):
            done = subprocess.run(
                ["spc", *shlex.split(command)],
                executable=self.binary,
                cwd=folder,
                input=piped,
                capture_output=True,
                timeout=TIMEOUT_SECONDS,
            )
            piped = done.stdout
            (folder / f"command{number}.status").write_text(f"{done.returncode}\n")
            (folder / f"command{number}.stdout").write_bytes(done.stdout)
            (folder / f"command{number}.stderr").write_bytes(done.stderr)
            expected_status = case.last_status if number == len(case.commands) else 0
            if done.returncode != expected_status:
                message = done.stderr.decode(errors="replace").strip()
                fault = f"`spc {command}` ended with status {done.returncode}, not {expected_status}: {message}"
                break
        (folder / INPUTS).unlink()
        return fault


def publish(folder: Path, kept: Path) -> None:
    try:
        folder.rename(kept)
    except OSError:
        # Another run may have finished the same case first.
        if not kept.is_dir():
            raise


def text_lines(content: bytes) -> list[str] | None:
    if b"\0" in content:
        return None
    try:
        return content.decode().splitlines(keepends=True)
    except UnicodeDecodeError:
        return None


def byte_differences(old: bytes, new: bytes) -> Iterator[str]:
    shared = min(len(old), len(new))
    differs = np.frombuffer(old[:shared], np.uint8) != np.frombuffer(new[:shared], np.uint8)
    runs = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2).tolist()
    if len(old) != len(new):
        yield f"size: old {len(old)}, new {len(new)}"
        runs.append([shared, max(len(old), len(new))])
    for start, end in runs:
        for offset in range(start, end, BYTES_PER_LINE):
            part = slice(offset, min(offset + BYTES_PER_LINE, end))
            yield f"offset {offset}: old {old[part].hex(' ') or 'ends'}, new {new[part].hex(' ') or 'ends'}"


def file_differences(path: str, old: bytes | None, new: bytes | None) -> Iterator[str]:
    if old is None or new is None:
        yield f"only {'NEW' if old is None else 'OLD'} wrote it"
        return
    old_lines, new_lines = text_lines(old), text_lines(new)
    if old_lines is None or new_lines is None or path.endswith(".bin"):
        yield from byte_differences(old, new)
        return
    for line in difflib.unified_diff(old_lines, new_lines, f"old/{path}", f"new/{path}"):
        yield line[:-1] if line.endswith("\n") else f"{line}\n\\ No newline at end of file"


def show_differences(case: Case, old: Files, new: Files, most_lines: int | None) -> None:
    print(f"=== {case.name}")
    for command in case.commands:
        print(f"$ spc {command}")
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) == new.get(name):
            continue
        path = f"{case.name}/{name}"
        print(f"{path} differs")
        lines = file_differences(path, old.get(name), new.get(name))
        for line in islice(lines, most_lines):
            print(line)
        if left_out := sum(1 for _ in lines):
            print(f"... and {left_out} more lines")


def compare(cases: list[Case], old: Runner, new: Runner, jobs: int, most_lines: int | None) -> int:
    differing, broken = [], []
    file_count = 0
    pool = ThreadPoolExecutor(jobs)
    try:
        outcomes = pool.map(lambda case: (old.outcome(case), new.outcome(case)), cases)
        for case, (before, after) in zip(cases, outcomes, strict=True):
            file_count += len(before.files.keys() | after.files.keys())
            if before.files != after.files:
                differing.append(case.name)
                show_differences(case, before.files, after.files, most_lines)
            if before.fault and after.fault:
                broken.append(case.name)
                print(f"error: {case.name} fails with both binaries: {after.fault}")
    finally:
        # An interrupt should not wait for the cases that have not started.
        pool.shutdown(cancel_futures=True)
    totals = f"{len(cases)} cases, {file_count} files, OLD ran {len(old.cases_run)}, NEW ran {len(new.cases_run)}"
    print(f"{totals}; {counted(broken, 'fail with both')}; {counted(differing, 'differ')}")
    if differing:
        return 1
    return 2 if broken else 0


def counted(names: list[str], verdict: str) -> str:
    return f"{len(names)} {verdict}: {' '.join(names)}" if names else f"0 {verdict}"


def chosen_cases(globs: list[str]) -> list[Case]:
    cases = all_cases()
    for glob in globs:
        if not any(fnmatchcase(case.name, glob) for case in cases):
            raise Failure(f"no case matches {glob}")
    return [case for case in cases if any(fnmatchcase(case.name, glob) for glob in globs)]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("old", metavar="OLD")
    parser.add_argument("new", metavar="NEW", nargs="?")
    parser.add_argument("--only", metavar="GLOB", action="append", help="run only such cases, as in 'model/rvv/*'")
    parser.add_argument("--cache", metavar="DIR", type=Path, default=ROOT / "target/compare", help="what is kept")
    parser.add_argument("--no-cache", action="store_true", help="run both binaries, and keep no outputs")
    parser.add_argument("--jobs", metavar="N", type=int, default=os.cpu_count(), help="the cases to run at once")
    parser.add_argument("--max-lines", metavar="N", type=int, help="show at most this many lines for each file")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    cases = chosen_cases(arguments.only or ["*"])
    cache = arguments.cache.resolve()
    cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        inputs = scratch / INPUTS
        write_inputs(inputs)
        runners = []
        for side, name in {"old": arguments.old, "new": arguments.new}.items():
            outputs = scratch / side if arguments.no_cache else cache / "outputs"
            runners.append(Runner(find_binary(name, cache), inputs, scratch, outputs))
        old, new = runners
        return compare(cases, old, new, arguments.jobs, arguments.max_lines)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (Failure, OSError, subprocess.TimeoutExpired) as failure:
        print(f"error: {failure}", file=sys.stderr)
        sys.exit(2)
