"""ballastctl completion: prints a script for bash or zsh, made from the parsers themselves.

shtab would be shorter, but its scripts do not complete `--flag=value`, and in zsh they fail when sourced.
"""

from __future__ import annotations

import argparse
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass

from ballast.admin.main import SUBCOMMANDS, subcommand_parser

# Whether a value gets file names goes by its placeholder. A positional one does, unless it says otherwise.
_A_FILE = re.compile("FILE|DIR|FOLDER|PATH|PROGRAM|COMMAND", re.I)
_NOT_A_FILE = re.compile("HOST|ALIAS|USER|NAME|POLICY|ARG|TERM|URL", re.I)

_BASH = """\
# Completion for ballastctl, from: ballastctl completion bash
_ballastctl() {
    local cur=${COMP_WORDS[COMP_CWORD]} prev=${COMP_WORDS[COMP_CWORD-1]} command= flags= words= files= i
    # Readline splits --flag=value at the sign.
    [[ $cur == = ]] && cur=
    [[ $prev == = ]] && prev=${COMP_WORDS[COMP_CWORD-2]}
    for ((i = 1; i < COMP_CWORD; i++)); do
        case "$command/${COMP_WORDS[i]}" in
            @COMMANDS@) command+=/${COMP_WORDS[i]} ;;
        esac
    done
    case "$command $prev" in
@CASES@
    esac
    [[ $cur == -* && $flags ]] && words=$flags files=
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$cur")
    if [[ $files ]]; then
        compopt -o filenames 2>/dev/null
        mapfile -t -O ${#COMPREPLY[@]} COMPREPLY < <(compgen -f -- "$cur")
    fi
}
complete -F _ballastctl ballastctl
"""

_ZSH = """\
#compdef ballastctl
# Completion for ballastctl, from: ballastctl completion zsh
@FUNCTIONS@
if [[ $zsh_eval_context[-1] == loadautofunc ]]; then
    _ballastctl "$@"
else
    compdef _ballastctl ballastctl
fi
"""


@dataclass
class Level:
    """ballastctl itself, a subcommand, or a subcommand's own subcommand."""

    path: tuple[str, ...]
    parser: argparse.ArgumentParser

    def _visible(self) -> list[argparse.Action]:
        # argparse has no public way to list a parser's arguments. tests/admin/test_completion.py pins this one.
        return [action for action in self.parser._actions if action.help != argparse.SUPPRESS]

    @property
    def arguments(self) -> list[argparse.Action]:
        return [action for action in self._visible() if action.nargs != argparse.PARSER]

    @property
    def children(self) -> dict[str, argparse.ArgumentParser]:
        if not self.path:
            return {name: subcommand_parser(name) for name in SUBCOMMANDS}
        groups = (action.choices for action in self._visible() if action.nargs == argparse.PARSER)
        return next((group for group in groups if isinstance(group, dict)), {})

    def summary_of(self, child: str) -> str:
        if not self.path:
            return SUBCOMMANDS[child][1]
        uncoloured = re.sub(r"\x1b\[[\d;]*m", "", self.parser.format_help())
        listed = re.search(rf"(?m)^    {child}\s+(.*(?:\n {{6,}}.*)*)", uncoloured)
        return " ".join(listed[1].split()) if listed else ""

    def help_of(self, action: argparse.Action) -> str:
        values = {**vars(action), "choices": ", ".join(_choices(action)), "prog": self.parser.prog}
        return " ".join(((action.help or "") % values).split())

    def walk(self) -> Iterator[Level]:
        yield self
        for name, parser in self.children.items():
            yield from Level((*self.path, name), parser).walk()


def levels() -> Iterator[Level]:
    """Every parser, each before those below it."""
    front = argparse.ArgumentParser(prog="ballastctl")
    front.add_argument("--version", action="version")
    return Level((), front).walk()


def _choices(action: argparse.Action) -> list[str]:
    return [str(choice) for choice in action.choices or ()]


def _takes_file(action: argparse.Action) -> bool:
    placeholder = str(action.metavar or action.dest)
    if _A_FILE.search(placeholder):
        return True
    return not (action.option_strings or _choices(action) or _NOT_A_FILE.search(placeholder))


def bash_script() -> str:
    commands, cases = [], []
    for level in levels():
        path = "".join(f"/{name}" for name in level.path)
        commands += [f"{path}/{name}" for name in level.children]
        for action in level.arguments:
            if action.option_strings and action.nargs != 0:
                pattern = " | ".join(shlex.quote(f"{path} {flag}") for flag in action.option_strings)
                cases.append(f"{pattern}) {_bash_offer([action])} ;;")
        flags = " ".join(flag for action in level.arguments for flag in action.option_strings)
        offer = _bash_offer(
            [action for action in level.arguments if not action.option_strings], *level.children
        )
        cases.append(f"{shlex.quote(path + ' ')}*) flags={shlex.quote(flags)} {offer} ;;")
    indented = "\n".join(f"        {case}" for case in cases)
    return _BASH.replace("@COMMANDS@", " | ".join(commands)).replace("@CASES@", indented)


def _bash_offer(actions: list[argparse.Action], *more: str) -> str:
    words = " ".join([*more, *(choice for action in actions for choice in _choices(action))])
    return f"words={shlex.quote(words)}" + (" files=1" if any(map(_takes_file, actions)) else "")


def zsh_script() -> str:
    return _ZSH.replace("@FUNCTIONS@", "\n".join(map(_zsh_function, levels())))


def _zsh_function(level: Level) -> str:
    name = "_".join(["_ballastctl", *level.path])
    specs = [spec for action in level.arguments for spec in _zsh_specs(level, action)]
    if level.children:
        specs += [": :->command", "*:: :->rest"]
    lines = [
        f"{name}() {{",
        "    local curcontext=$curcontext state state_descr line",
        "    typeset -A opt_args",
    ]
    lines += [" \\\n        ".join(["    _arguments -C -S", *map(shlex.quote, specs)]) + " && return"]
    if level.children:
        listing = " ".join(shlex.quote(f"{child}:{level.summary_of(child)}") for child in level.children)
        lines += [
            f"    local -a listing=({listing})",
            "    case $state in",
            "        command) _describe command listing ;;",
            f"        rest) (( $+functions[{name}_$line[1]] )) && {name}_$line[1] ;;",
            "    esac",
        ]
    return "\n".join([*lines, "}"])


def _zsh_specs(level: Level, action: argparse.Action) -> list[str]:
    offer = "_files" if _takes_file(action) else f"({' '.join(_choices(action))} )"
    value = f":{_zsh_escaped(str(action.metavar or action.dest))}:{offer}"
    if not action.option_strings:
        return [{"*": "*", "+": "*", "?": ":"}.get(str(action.nargs), "") + value]
    summary = f"[{_zsh_escaped(level.help_of(action))}]"
    if action.nargs == 0:
        return [flag + summary for flag in action.option_strings]
    return ["*" + flag + "+="[flag[1] == "-"] + summary + value for flag in action.option_strings]


def _zsh_escaped(text: str) -> str:
    return re.sub(r"([\\\[\]:])", r"\\\1", text)


SCRIPTS = {"bash": bash_script, "zsh": zsh_script}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "For this shell alone, run: source <(ballastctl completion bash)"
    parser.add_argument("shell", choices=SCRIPTS, help="the shell that will read the script")


def run(args: argparse.Namespace) -> int:
    print(SCRIPTS[args.shell](), end="")
    return 0
