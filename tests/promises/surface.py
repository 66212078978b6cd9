"""Lists what a program can lean on: Python names, flags and settings. Each line is a name and some facts.

A release's list is kept beside this file. To make one, run this with that release's Python:

    python tests/promises/surface.py > tests/promises/surface-VERSION.txt
"""

import argparse
import importlib
import inspect

from ballast.admin.main import SUBCOMMANDS, subcommand_parser
from ballast.common.errors import BallastError
from ballast.common.settings.catalogue import all_settings

PYTHON = {
    "ballast.client": "pick NoHostError",
    "ballast.policy": "compile_policy failure_cause Policy.evaluate Policy.evaluate_columns"
    " PolicyError EvaluationError",
    "ballast.common.errors": "BallastError BallastError.render",
    "ballast.fleet.rebalance.loader": "load_cluster cluster_from_mapping",
    "ballast.fleet.rebalance.planner": "plan",
    "ballast.fleet.rebalance.scoring": "score",
    "ballast.fleet.rebalance.recommend": "recommend",
    "ballast.fleet.rebalance.weights": "load_weights save_weights",
}
# Tried on every flag and setting that checks its value, so that no range narrows unnoticed.
SAMPLES = ("0", "0.001", "1", "60", "65535", "1000000", "90s", "2d", "yes", "word", "a:1")


def accepted(parse, more=()):
    def accepts(sample):
        try:
            parse(sample)
        except (ValueError, argparse.ArgumentTypeError, BallastError):
            return False
        return True

    taken = ["any"] if all(map(accepts, SAMPLES)) else list(filter(accepts, SAMPLES))
    taken += [sample for sample in more if sample not in SAMPLES and accepts(sample)]
    return [f"takes {sample}" for sample in taken]


def python_names():
    for module, names in PYTHON.items():
        for name in names.split():
            found = importlib.import_module(module)
            for part in name.split("."):
                found = getattr(found, part)
            bases = [f"is a {base.__name__}" for base in getattr(found, "__mro__", ())[1:-3]]
            yield f"{module}.{name}", bases
            for position, argument in enumerate(inspect.signature(found).parameters.values()):
                facts = [f"position {position}"] * (argument.kind <= argument.VAR_POSITIONAL)
                facts += ["by name"] * (
                    argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
                )
                if argument.default is not argument.empty:
                    facts.append(f"default {argument.default!r}")
                elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
                    facts.append("required")
                yield f"{module}.{name} {argument.name}", facts


def flags(command, parser):
    yield command, []
    position = 0
    for action in parser._actions:
        if action.nargs == argparse.PARSER:
            for name, child in action.choices.items():
                yield from flags(f"{command} {name}", child)
            continue
        if {"--help", "--version"} & set(action.option_strings):
            continue
        counts = {None: [1], "?": [0, 1], "+": [1, 2], "*": [0, 1, 2], "...": [0, 1, 2]}
        facts = [f"{count} values" for count in counts.get(action.nargs, [action.nargs])]
        facts += ["required"] * (action.required and action.nargs not in ("*", "..."))
        if action.default not in (None, False, "", [], argparse.SUPPRESS):
            facts.append(f"default {action.default}")
        if action.choices:
            facts += [f"takes {choice}" for choice in action.choices]
        elif action.nargs != 0:
            facts += accepted(action.type) if action.type else ["takes any"]
        position += not action.option_strings
        for name in action.option_strings or [f"<{position}>"]:
            yield f"{command} {name}", facts


def commands():
    for command, module in (("ballastd", "server"), ("ballast-agent", "agent")):
        yield from flags(command, importlib.import_module(f"ballast.{module}.main").build_parser())
    for name in SUBCOMMANDS:
        yield from flags(f"ballastctl {name}", subcommand_parser(name))


def settings(examples):
    for setting in all_settings():
        default = [] if setting.default is None else [f"default {setting.default}"]
        yield f"setting {setting.name}", default + accepted(setting.parse, examples or [setting.example])


def surface(examples=()):
    """Settings are tried on `examples`, or else each on its own."""
    return dict([*python_names(), *commands(), *settings(examples)])


if __name__ == "__main__":
    for name, facts in surface().items():
        print(" | ".join([name, *facts]))
