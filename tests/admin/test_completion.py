"""Presses Tab in real shells."""

import argparse
import contextlib
import os
import pty
import re
import select
import subprocess

import pytest

from ballast.admin.completion import Level, levels
from tests.support import program, run

# Ctrl-T prints the line as it stands, and clears it.
BASH = (
    r"""source ./script; show() { echo "LINE<$READLINE_LINE>END"; READLINE_LINE=; }; bind -x '"\C-t": show'"""
)
ZSH = r"""show() { print -r "LINE<$BUFFER>END"; BUFFER= }; zle -N show; bindkey -e; bindkey '^T' show"""
COMPINIT = "autoload -Uz compinit; compinit -u -D"
SHELLS = {
    "bash": (["bash", "--norc", "-i"], "script", BASH),
    "zsh, sourced": (["zsh", "-fi"], "script", f"{COMPINIT}; source ./script; {ZSH}"),
    "zsh, from fpath": (["zsh", "-fi"], "_ballastctl", f"fpath=($PWD $fpath); {COMPINIT}; {ZSH}"),
}


@pytest.fixture(scope="module", params=SHELLS)
def complete(request, tmp_path_factory):
    (name, *flags), file, setup = SHELLS[request.param]
    folder = tmp_path_factory.mktemp("shell")
    (folder / file).write_text(run("ballastctl", "completion", name).stdout)
    (folder / "my dump").touch()
    terminal, far_end = pty.openpty()
    shell = subprocess.Popen(
        [program("setsid"), "--ctty", program(name), *flags],
        **dict.fromkeys(["stdin", "stdout", "stderr"], far_end),
        cwd=folder,
        env={"PATH": os.environ["PATH"], "HOME": str(folder), "TERM": "dumb", "PS1": "$((6*7))% "},
    )
    os.close(far_end)

    def expect(keys, pattern):
        os.write(terminal, keys.encode())
        seen = ""
        while not (found := re.search(pattern, seen)):
            assert select.select([terminal], [], [], 60)[0], seen
            seen += os.read(terminal, 65536).decode()
        return found

    try:
        expect(f"{setup}; PS1=$((6*7))'ready '\n", "42ready")
        yield lambda typed: expect(f"ballastctl {typed}\t\x14", "LINE<ballastctl (.*)>END")[1].rstrip("= ")
    finally:
        shell.kill()
        shell.wait()
        with contextlib.suppress(OSError):
            os.close(terminal)


@pytest.mark.parametrize(
    "typed, expected",
    [
        ("undr", "undrain"),
        ("--vers", "--version"),
        ("drain n1 --rea", "drain n1 --reason"),
        ("completion z", "completion zsh"),
        ("install server ag", "install server agent"),
        ("users --sort io_o", "users --sort io_ops"),
        ("users --sort=io_o", "users --sort=io_ops"),
        ("rebalance reco", "rebalance recommend"),
        ("rebalance plan --evac", "rebalance plan --evacuate"),
        ("check -c my", r"check -c my\ dump"),
        ("import my", r"import my\ dump"),
        ("drain my", "drain my"),
        ("drain --reason my", "drain --reason my"),
    ],
)
def test_tab(complete, typed, expected):
    assert complete(typed) == expected


def test_a_flag_of_every_command_completes(complete):
    """One quoting slip in a help text would break that command's whole function."""
    for level in levels():
        assert complete(" ".join([*level.path, "--hel"])).endswith("--help"), level.path


def test_argparse_still_lists_its_arguments_where_we_look():
    parser = argparse.ArgumentParser(add_help=False)
    shown = [parser.add_argument("--flag"), parser.add_argument_group().add_argument("word")]
    parser.add_argument("--hidden", help=argparse.SUPPRESS)
    below = parser.add_subparsers().add_parser("below", help="a summary that takes several lines " * 5)
    level = Level(("top",), parser)
    assert (level.arguments, level.children) == (shown, {"below": below})
    assert level.summary_of("below") == ("a summary that takes several lines " * 5).strip()
