"""ballastctl eval: a policy's value for given terms, from the evaluator that the server uses."""

from __future__ import annotations

import argparse
import json
import math
import re
import sys
from collections.abc import Iterator
from functools import lru_cache, partial

from ballast.balancer.rules import read_named
from ballast.common import cli
from ballast.common.config import Config
from ballast.common.errors import BallastError, Place
from ballast.common.names import is_term
from ballast.common.text import MIB, decode_text, read_at_most
from ballast.policy import compile_policy, perl
from ballast.policy.catalogue import find_term
from ballast.policy.named import NamedTerms
from ballast.policy.parser import SIZES
from ballast.policy.perl import Value
from ballast.policy.slips.names import unknown_term

MAX_BATCH_LINE = 16 * MIB
MAX_WIDE_INPUT = 256 * MIB
_SHAPE = 'each line is {"policy": "cpu * 2", "terms": {"cpu": 7}}, with an optional list of "sessions"'


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", nargs="?", help="the expression, in quotes")
    parser.add_argument(
        "terms", metavar="TERM=VALUE", nargs="*", help="a term's value; the others count as 1"
    )
    parser.add_argument(
        "--session",
        metavar="TERM=VALUE,...",
        action="append",
        help="one session for sum() and product(); repeat for more",
    )
    parser.add_argument("--batch", action="store_true", help="answer JSON lines from standard input")
    parser.add_argument("-c", "--config", metavar="FILE", help="take the named terms of this ballastrc")
    cli.add_json_flag(parser)
    parser.epilog = f"With --batch, {_SHAPE}. " + 'Each answer is {"value": NUMBER} or {"error": TEXT}.'
    parser.set_defaults(protect_arguments=_protect, usage_error=parser.error)


def _protect(words: list[str]) -> list[str]:
    """A policy can begin with a minus; a space before it keeps argparse from taking it for a flag."""
    return [" " + word if re.match(r"-(?!-|[ch]$)", word) else word for word in words]


def run(args: argparse.Namespace) -> int:
    if args.batch == (args.policy is not None):
        args.usage_error("give either POLICY or --batch")
    named = read_named(Config.load(args.config)) if args.config else None
    if args.batch:
        return _batch(named)
    try:
        policy, terms = compile_policy(args.policy.strip(), named=named), _assignments(args.terms)
        # A term that is given is known, whatever the catalogue says.
        known = tuple(map(unknown_term, terms))
        cli.print_diagnostics(warning for warning in policy.warnings if warning.message not in known)
        value = policy.evaluate(
            terms, args.session and [_assignments(each.split(",")) for each in args.session]
        )
    except BallastError as error:
        if args.json:
            print(json.dumps({"error": str(error)}))
        raise
    print(_json_value(value) if args.json else perl.text(value))
    return 0


def _assignments(words: list[str]) -> dict[str, Value]:
    terms: dict[str, Value] = {}
    for word in filter(None, words):
        name, equals, text = word.partition("=")
        if not equals or not is_term(name):
            raise BallastError(
                f'"{word}" is not TERM=VALUE', "put the whole policy in quotes, then: cpu=1200"
            )
        term = find_term(name)
        if term and term.unit == "bytes" and text[-1:] in SIZES and _is_number(text[:-1]):
            terms[name] = float(text[:-1]) * SIZES[text[-1]]
        elif term and not (term.is_text or term.yields) and _is_number(text):
            terms[name] = perl.number(text)
        else:  # as in a report, a hook's "007" stays text
            terms[name] = text
    return terms


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d+(?:\.\d*)?|\.\d+)([eE][-+]?\d+)?", text) is not None


def _json_value(value: float) -> str:
    if math.isinf(value):  # JSON has no word for it, but parsers read this number as infinity
        return '{"value": %s1e999}' % ("-" if value < 0 else "")
    return json.dumps({"value": int(value) if value.is_integer() and abs(value) <= 2**53 else value})


def _batch(named: NamedTerms | None) -> int:
    """A policy that has no value is an answer. Only a line that is no case makes the status non-zero."""
    status, compiled = 0, lru_cache(64)(partial(compile_policy, named=named))
    for number, line in enumerate(_input_lines(), 1):
        if not line.strip():
            continue
        try:
            text, terms, sessions = _read_case(line)
        except (ValueError, TypeError, OverflowError, RecursionError) as fault:
            error = BallastError(getattr(fault, "msg", str(fault)), _SHAPE, Place("standard input", number))
            cli.print_diagnostics([error.diagnostic])
            status, answer = 1, json.dumps({"error": str(error)})
        else:
            try:
                answer = _json_value(compiled(text).evaluate(terms, sessions))
            except BallastError as error:
                answer = json.dumps({"error": str(error)})
        print(answer, flush=True)
    return status


def _input_lines() -> Iterator[str]:
    """Line by line, so that a caller can wait for each answer. UTF-16 has to be read whole."""
    stream = sys.stdin.buffer
    line = stream.readline(MAX_BATCH_LINE + 1)
    if b"\0" in line[:4] or line.startswith((b"\xff\xfe", b"\xfe\xff")):
        yield from decode_text(line + read_at_most(stream, MAX_WIDE_INPUT), "standard input").split("\n")
        return
    while line:
        if len(line) > MAX_BATCH_LINE:
            raise BallastError(
                f"a line is longer than {MAX_BATCH_LINE // MIB} MiB", _SHAPE, Place("standard input")
            )
        yield from decode_text(line.replace(b"\0", b"\1"), "standard input").removesuffix("\n").split("\n")
        line = stream.readline(MAX_BATCH_LINE + 1)


def _read_case(line: str) -> tuple[str, dict[str, Value], list[dict[str, Value]] | None]:
    case = json.loads(line)
    if not isinstance(case, dict) or not isinstance(case.get("policy"), str):
        raise TypeError('there is no "policy" text')
    sessions = case.get("sessions")
    if not isinstance(sessions, list | None):
        raise TypeError('"sessions" is not a list')
    return case["policy"], _values(case.get("terms") or {}), sessions and [_values(each) for each in sessions]


def _values(terms: object) -> dict[str, Value]:
    if not isinstance(terms, dict):
        raise TypeError("terms must be an object of names and values")
    for name, value in terms.items():
        if not isinstance(value, str | int | float | None):
            raise TypeError(f'the term "{name}" is neither a number nor text')
    return {
        name: value if isinstance(value, str) else float(value)
        for name, value in terms.items()
        if value is not None
    }
