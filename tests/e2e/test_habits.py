"""What users expect of any command: help, suggestions, completions, man pages, and clean logs."""

import itertools
import os
import pty
import re
import subprocess
import time

import pytest
from harness import FIXTURES, SPC, refusal, run, spc

COMMANDS = [
    "prune",
    "quantize",
    "eval",
    "reorder",
    "convert",
    "inspect",
    "advise",
    "pack",
    "compile",
    "run",
    "verify",
    "completions",
    "man",
]
PLAIN = {key: value for key, value in os.environ.items() if "COLOR" not in key and key != "CI"} | {"TERM": "xterm"}


def shown_on_terminal(*arguments, env, late_input=None):
    """What a terminal gets from both outputs. Input that comes late makes any work long."""
    ours, theirs = pty.openpty()
    with subprocess.Popen([SPC, *arguments], stdin=subprocess.PIPE, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        if late_input:
            # Once more than a pipe holds has been taken, spc's clock has started.
            process.stdin.write(late_input + b"\n" * (1 << 20))
            process.stdin.flush()
            time.sleep(0.5)
        process.stdin.close()
        shown = b""
        try:
            while part := os.read(ours, 4096):
                shown += part
        except OSError:
            pass
    os.close(ours)
    return shown


def test_every_command_has_help_with_an_example():
    listed = re.findall(r"^  (\w+)  ", spc("--help").stdout.decode().split("Options:")[0], re.M)
    assert listed == [*COMMANDS, "help"]
    for command in COMMANDS:
        assert f"  spc {command} " in spc(command, "--help").stdout.decode().split("Example")[1]


@pytest.mark.parametrize(
    ("arguments", "suggestion"),
    [("compil", "'compile'"), ("compile --target sextan", "'sextans'"), ("pack --formt nm", "'--format'")],
)
def test_a_slip_gets_a_suggestion(arguments, suggestion):
    assert suggestion in refusal(*arguments.split()).split("tip:")[1]


@pytest.mark.parametrize(
    ("arguments", "command"),
    [
        ("schedule a.mtx", "compile --target sextans"),
        ("simulate build/", "run"),
        ("check build/", "verify"),
        ("Mentor a.mtx", "compile --target mentor"),
        ("scg a.mtx", "pack --format scg"),
        ("w.mtx", "inspect w.mtx"),
        ("compile --format csr a.mtx", "pack --format csr"),
        ("compile --format sextans a.mtx", "compile --target sextans"),
        ("pack --target=sextans a.mtx", "compile --target sextans"),
        ("pack --format mtx", "convert --to mtx"),
        ("pack --format 2:4", "prune --nm 2:4"),
        ("compile --target spacemit-x60", "compile --target rvv --cpu spacemit-x60"),
        ("compile --target rvv --method rcm", "reorder --method rcm"),
        ("compile --target rvv --reorder adt", "reorder --method adt"),
        ("reorder --method wanda", "prune --method wanda"),
        ("convert --to c2sr", "pack --format c2sr"),
        ("pack --balance", "compile --balance"),
    ],
)
def test_a_wrong_guess_names_the_right_command(arguments, command):
    assert f"`spc {command}`" in refusal(*arguments.split(), cwd=FIXTURES).split("tip:")[1]


def test_a_name_that_belongs_to_another_command_names_that():
    def names(choice):
        command, option = choice.split()
        listed = re.search(rf"{option} <.*?\[possible\s+values:(.*?)\]", spc(command, "-h").stdout.decode(), re.S)
        return set(listed[1].replace(",", " ").split())

    choices = {choice: names(choice) for choice in ("compile --target", "pack --format", "reorder --method")}
    for right, wrong in itertools.permutations(choices, 2):
        assert choices[right] - choices[wrong]
        for name in choices[right] - choices[wrong]:
            assert f"`spc {right} {name}`" in refusal(*wrong.split(), name)


def test_bash_completes_commands_and_values():
    ask = 'COMP_WORDS=(spc compile --target se); COMP_CWORD=3; _spc spc se --target; echo "${COMPREPLY[@]}"'
    assert run("bash", input=spc("completions", "bash").stdout + ask.encode()).stdout == b"sextans\n"
    assert all(b"sorpack" in spc("completions", shell).stdout for shell in ("zsh", "fish"))


def test_each_command_has_a_man_page(tmp_path):
    spc("man", "-o", tmp_path / "man1")
    assert {path.name for path in (tmp_path / "man1").iterdir()} == {"spc.1", *(f"spc-{name}.1" for name in COMMANDS)}
    assert r"\-\-balance" in (tmp_path / "man1/spc-compile.1").read_text()
    assert b".TH spc 1" in spc("man").stdout


def test_no_color_is_honoured():
    assert b"\x1b[" in shown_on_terminal("--help", env=PLAIN)
    assert b"\x1b[" not in shown_on_terminal("--help", env=PLAIN | {"NO_COLOR": "1"})


def test_only_a_terminal_gets_a_progress_bar():
    matrix = (FIXTURES / "w.mtx").read_bytes()
    assert b"%" in shown_on_terminal("inspect", env=PLAIN, late_input=matrix).split(b"layer")[0]
    log = run("bash", "-c", f"(sleep 1; cat) | {SPC} inspect", input=matrix, env=PLAIN).stderr
    assert log.lstrip().startswith(b"layer") and b"\r" not in log and b"\x1b" not in log
