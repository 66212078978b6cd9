"""Text to tree. Lark's types end here; positions go on."""

from __future__ import annotations

import re
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput

from ballast.common.errors import did_you_mean
from ballast.policy import amounts
from ballast.policy.tree import FOLDS, MAX_DEPTH, MAX_LENGTH, MAX_TOKENS, Node, PolicyError, Source

SIZES = {suffix: 1024.0**power for power, suffix in enumerate("KMGTP", 1)}
# No term can have these names.
RESERVED = ("abs", *FOLDS, "eq", "ne", "lt", "gt", "le", "ge", "cmp", "q", "qr")

_FUNCTIONS = ("abs", "defined", "exp", "int", "log", "max", "member", "min", "sqrt", *FOLDS)
_SYMBOLS = {"and": "&&", "or": "||", "not": "!", "-": "neg"}
_QUOTE_OPENING = re.compile(r"\bqr?\s*\(")
_ROUGH_TOKEN = re.compile(r"[\w.]+|[<>=!&|*~]{1,3}|\S")
_SHORTEN = "shorten it, or have a load_hook compute a part and report it as a term"
_NO_PERCENT = "% gives a remainder; write a percentage as a plain number"

# What people bring from Perl, shells and other languages, and what to write instead.
_HINTS = [
    (r"[\"'“”‘’]", "write text as q(text)"),  # noqa: RUF001
    (r"[$@]\w*", "write a term as its bare name, such as cpu"),
    (r"=(?![=~])", "compare numbers with == and text with eq"),
    (r"//", "a term is missing before it; write a comment with #"),
    (r"qr?\b", "q and qr take parentheses only: q(text), qr(pattern)"),
    (r"/(?!/)", "a value is missing here; write a pattern as qr(pattern)"),
    (r"--|\+\+", "put a space between the two signs"),
    (r"<=>|cmp\b|==|!=|eq\b|ne\b", "a value is missing here, or <=> or cmp needs parentheses around it"),
    (r",", "only min() and max() take a list, and a decimal point is a dot"),
    (r"[;`{}\[\]]", "a policy is one expression; it has no statements, blocks or commands"),
    (r"\\", "a backslash continues a line only at its very end"),
    (r"\)", "a value is missing before it, or it closes nothing"),
    (r":", 'a value is missing before it, or it has no "?"'),
    (r"[\w.]+|\(", "an operator is missing before it"),
    (r"\*\*|&&|\|\||[=!]~|[<>]=?|[*%&|^?]", "a value is missing before it"),
    (r".", "the operators are listed in docs/reference/language.md"),
]


@cache
def _lark() -> Lark:
    return Lark(files("ballast.policy").joinpath("grammar.lark").read_text(), parser="lalr")


def parse(source: Source) -> Node:
    return _Parser(source).parse()


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.text = source.text
        # The nodes whose word operator would, in Perl, take in a following comma.
        self.open_ended: set[Node] = set()

    def error(self, message: str, hint: str, start: int, end: int) -> PolicyError:
        return PolicyError(message, hint, self.source.locate(start, end - start))

    def node(self, op: str, start: int, end: int, *operands: Node) -> Node:
        node = Node(op, self.source, start, end, operands)
        if operands and operands[-1].end == end and self.is_open_ended(operands[-1]):
            self.open_ended.add(node)
        return node

    def leaf(self, op: str, token: Token, value: str | float | int) -> Node:
        return Node(op, self.source, *_span(token), value=value)

    def is_open_ended(self, node: Node) -> bool:
        return node in self.open_ended and not node.grouped

    def parse(self) -> Node:
        if len(self.text) > MAX_LENGTH:
            raise self.error(f"the policy is longer than {MAX_LENGTH} characters", _SHORTEN, 0, 1)
        if not self.text.strip():
            raise self.error("the policy is empty", "write an expression, such as: cpu", 0, 1)
        blanked = self.blank_quotes()
        if len(_ROUGH_TOKEN.findall(blanked)) > MAX_TOKENS:
            raise self.error(f"the policy has more than {MAX_TOKENS} tokens", _SHORTEN, 0, 1)
        try:
            parsed = _lark().parse(blanked)
        except UnexpectedInput as fault:
            raise self.syntax_error(fault, blanked) from None
        built: dict[int, Node] = {}
        for branch in parsed.iter_subtrees():  # children first, without recursion
            parts = [built[id(part)] if isinstance(part, Tree) else part for part in branch.children]
            node = built[id(branch)] = getattr(self, f"build_{branch.data}")(*parts)
            if node.depth > MAX_DEPTH:
                raise self.error(
                    f"the policy nests more than {MAX_DEPTH} deep", _SHORTEN, node.start, node.end
                )
        return built[id(parsed)]

    def blank_quotes(self) -> str:
        text, pieces, done = self.text, [], 0
        while opening := _QUOTE_OPENING.search(text, done):
            position, depth = opening.end(), 1
            while depth and position < len(text):
                depth += {"(": 1, ")": -1}.get(text[position], 0)
                position += 2 if text[position] == "\\" else 1
            if depth:
                hint = "close it with ), and write a lone parenthesis inside as \\( or \\). In a file, # ends the line"
                raise self.error("this quote is never closed", hint, *opening.span())
            pieces += [text[done : opening.end()], "_" * (position - opening.end() - 1), ")"]
            done = position
        return "".join(pieces) + text[done:]

    def syntax_error(self, fault: UnexpectedInput, blanked: str) -> PolicyError:
        if getattr(getattr(fault, "token", None), "type", "") == "$END":
            return self.early_end(blanked)
        start = fault.pos_in_stream or 0
        rest = self.text[start:]
        found, hint = next((match[0], hint) for form, hint in _HINTS if (match := re.match(form, rest, re.S)))
        before = re.search(r"[\w.]*\s*$", blanked[max(start - 80, 0) : start])
        previous = before[0] if before else ""
        if previous.strip() in _FUNCTIONS and found[0].isalnum():
            hint = f"write {previous.strip()}({found})"
        elif re.fullmatch(r"[\d._]+\s*", previous):
            hint = _amount_hint(previous.strip().replace("_", "") + found) or hint
        elif re.search(r"\d\s*%\s*$", blanked[max(start - 80, 0) : start]):
            hint = _NO_PERCENT
        return self.error(f'unexpected "{found}"', hint, start, start + len(found))

    def early_end(self, blanked: str) -> PolicyError:
        unclosed = []
        for position, char in enumerate(blanked):
            if char == "(":
                unclosed.append(position)
            elif char == ")" and unclosed:
                unclosed.pop()
        continuing = "to go on in the next line, end this one with \\"
        if unclosed:
            return self.error(
                'this "(" is never closed', f'add ")"; {continuing}', unclosed[-1], unclosed[-1] + 1
            )
        end = len(blanked.rstrip())
        if re.search(r"\d\s*%$", blanked[max(end - 80, 0) : end]):
            return self.error("the policy ends too soon", _NO_PERCENT, end - 1, end)
        missing = '": value" for the "?"' if blanked.count("?") > blanked.count(":") else "a value"
        return self.error("the policy ends too soon", f"add {missing}; {continuing}", end, end + 1)

    def build_number(self, token: Token) -> Node:
        start, end = _span(token)
        digits = token.replace("_", "").lower()
        value: str | float | int
        try:
            if digits[:2] in ("0x", "0b", "0o"):
                value = int(digits, 0)
            elif digits.isdigit() and len(digits) < 400:
                value = int(digits, 8 if digits[0] == "0" else 10)
            else:
                value = float(digits)
        except ValueError:
            hint = "a leading 0 means octal, as in Perl; leave it out for a decimal number"
            raise self.error(f'"{token}" is not a number', hint, start, end) from None
        if re.match(r"\.[0-9]", self.text[end : end + 2]):
            raise self.error(
                "a number has at most one point", "write an address as q(10.0.0.1)", start, end + 2
            )
        if isinstance(value, int) and not 2**53 < value < 2**64:
            value = float(value) if value < 2**1023 else float("inf")
        elif isinstance(value, float) and 1e15 <= value < 2**53 and float(f"{value:.15g}") == value:
            value = f"{value:.15g}"  # Perl shows 1e15 as written, though it shows 10**15 in full
        return self.leaf("literal", token, value)

    def build_size(self, token: Token) -> Node:
        return self.leaf("literal", token, float(token[:-1].replace("_", "")) * SIZES[token[-1]])

    def build_quote(self, token: Token) -> Node:
        start = _span(token)[0]
        inside = self.text[start + token.index("(") + 1 : start + token.index(")")]
        if token.startswith("qr"):
            # As in Perl, a pattern is text that carries its own flags, so `.` can join patterns.
            flags = "".join(flag for flag in "msix" if flag in token.partition(")")[2])
            return self.leaf("literal", token, f"(?^{flags}:{inside})")
        return self.leaf("literal", token, re.sub(r"\\([\\()])", r"\1", inside))

    def build_term(self, token: Token) -> Node:
        if token in RESERVED:
            raise self.error(f"{token} is a function", f"write {token}(expression)", *_span(token))
        return self.leaf("term", token, str(token))

    def build_call(self, name: Token, _opening: Token, *rest: Any) -> Node:
        arguments, start, end = rest[:-1], _span(name)[0], _span(rest[-1])[1]
        if name not in (*_FUNCTIONS, "not"):
            hint = did_you_mean(name, _FUNCTIONS, "the functions are " + "(), ".join(_FUNCTIONS) + "()")
            raise self.error(f'unknown function "{name}"', hint, *_span(name))
        if not arguments:
            raise self.error(f"{name}() needs a value", f"write {name}(expression)", start, end)
        if len(arguments) > 1 and name not in ("min", "max"):
            hint = "only min() and max() take a list, and a decimal point is a dot"
            raise self.error(f"{name}() takes one value", hint, arguments[1].start, arguments[-1].end)
        for argument in arguments if len(arguments) > 1 else ():
            if self.is_open_ended(argument):
                message = '"and", "or" and "not" bind more loosely than a comma'
                raise self.error(message, f"write ({argument.written})", argument.start, argument.end)
        return self.node(_SYMBOLS.get(name, str(name)), start, end, *arguments)

    def build_group(self, opening: Token, inner: Node, closing: Token) -> Node:
        inner.start, inner.end, inner.grouped = _span(opening)[0], _span(closing)[1], True
        return inner

    def build_unary(self, sign: Token, operand: Node) -> Node:
        if sign == "+":
            return operand
        node = self.node(_SYMBOLS.get(sign, str(sign)), _span(sign)[0], operand.end, operand)
        if sign == "not":
            self.open_ended.add(node)
        return node

    def build_binary(self, left: Node, operator: str, right: Node) -> Node:
        is_word = operator in ("and", "or")
        node = self.node(_SYMBOLS[operator] if is_word else str(operator), left.start, right.end, left, right)
        if is_word:
            self.open_ended.add(node)
        return node

    def build_chain(self, *parts: Any) -> Node:
        """a < b < c means a < b && b < c."""
        chain = self.build_binary(*parts[:3])
        for first in range(2, len(parts) - 1, 2):
            chain = self.build_binary(chain, "&&", self.build_binary(*parts[first : first + 3]))
        return chain

    def build_conditional(self, test: Node, yes: Node, no: Node) -> Node:
        return self.node("?:", test.start, no.end, test, yes, no)


def _amount_hint(text: str) -> str:
    """For a number with a suffix that the language lacks. `10m` may be minutes or megabytes."""
    size, seconds = amounts.size(text), amounts.seconds(text.lower())
    ways = [f"a size as {size}"] if size else []
    ways += [f"a time in seconds, as {seconds:.15g}"] if seconds is not None else []
    return "write " + ", or ".join(ways) if ways else ""


def _span(token: Token) -> tuple[int, int]:
    return token.start_pos or 0, token.end_pos or 0
