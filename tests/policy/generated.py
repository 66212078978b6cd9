"""Random policies, and a way to ask the real perl what they mean."""

import json
import random
import re
import subprocess

from tests.support import program

BINARY = "+ - * / % ** . << >> & | ^ < > <= >= == != <=> lt gt le ge eq ne cmp && || //".split()  # noqa: SIM905
NUMBERS = ["0", "1", "2", "3", "7", "10", "255", ".5", "2.25", "1e2", "0x1f", "010", "1_000"]
TEXTS = ["", "0", "00", "0.0", "n1", "n10", "4gb", " 12 ", "-3", "1e2", "-x", "a,n1,b", "3.50"]
PATTERNS = ["qr(^n)", r"qr(\d\d)", "qr((?i)N1)", "qr(^$)", "q(1)", "(qr(^|,) . host . qr(,|$))"]

NUMBER_TERMS = ["cpu", "load_1", "user_uid", "user_time"]
TEXT_TERMS = ["host", "arg0", "rack"]
SESSION_TERMS = ["session_i_cpu", "user_i_time"]

FIGURES = [0, 1, 2, 3, 7, 64, 0.5, 17.25, 1001]


def write_policy(rng, depth, names, numbers=NUMBERS, operators=BINARY):
    """A random policy. Parentheses are often left out, so that precedence is tested too."""

    def part(names=names):
        text = write_policy(rng, depth - 1, names, numbers, operators)
        return text if rng.random() < 0.5 and not re.search("<=>|cmp", text) else f"({text})"

    kind = rng.random()
    if depth <= 0 or kind < 0.1:
        return rng.choice(
            [rng.choice(names), rng.choice(names), rng.choice(numbers), f"q({rng.choice(TEXTS)})"]
        )
    if kind < 0.16:
        return f"({part()} {rng.choice(['and', 'or', 'and not', 'or not'])} ({part()}))"
    if kind < 0.22:
        return f"{rng.choice(['min', 'max'])}({', '.join(f'({part()})' for _ in range(rng.randint(1, 3)))})"
    if kind < 0.26:
        lacking = rng.choice(["absent", "cpu", f"({part()}) ? absent : rack", f"({part()}) && absent"])
        return rng.choice([f"defined({lacking})", f"(({lacking}) // {part()})", f"(not abs({part()}) + 1)"])
    if kind < 0.64:
        operator = rng.choice(operators)
        left, right = part(), part()
        return (
            f"({left}) {operator} ({right})" if operator in ("<=>", "cmp") else f"{left} {operator} {right}"
        )
    if kind < 0.72:
        return f"{part()} ? {part()} : {part()}"
    if kind < 0.79:
        return f"{rng.choice('-!~' if '&' in operators else '-!')} {part()}"
    if kind < 0.86:
        return f"{rng.choice(['abs', 'int', 'sqrt', 'log', 'exp', 'not'])}({part()})"
    if kind < 0.92:
        return f"({part()} {rng.choice(['=~', '!~'])} {rng.choice(PATTERNS)})"
    return f"{rng.choice(['sum', 'sum', 'product'])}({part([*names, *SESSION_TERMS])})"


def cases(count, **options):
    """Each is a policy, a host's terms and its sessions."""
    rng = random.Random(1)
    for _ in range(count):
        terms = {name: rng.choice(FIGURES) for name in NUMBER_TERMS}
        terms |= {
            "host": rng.choice(["n1", "n10"]),
            "arg0": rng.choice(TEXTS),
            "rack": rng.choice(TEXTS + FIGURES),
        }
        sessions = [{name: rng.choice(FIGURES) for name in SESSION_TERMS} for _ in range(rng.randrange(4))]
        yield write_policy(rng, rng.randint(1, 4), NUMBER_TERMS + TEXT_TERMS, **options), terms, sessions


_PERL = r"""
use v5.36; no warnings; use JSON::PP; no feature 'unicode_strings'; $| = 1;
our (%t, %s, @sessions);
use List::Util ();  # the prototypes make each argument one value, even a match that fails
sub min :prototype($;$$) { List::Util::min(@_) }
sub max :prototype($;$$) { List::Util::max(@_) }
sub fold ($total, $add, $body) {
    for my $one (@sessions) { local *s = $one; $total = $add ? $total + $body->() : $total * $body->() }
    $total
}
while (<STDIN>) {
    my $case = decode_json($_);
    %t = %{$case->{terms}}; @sessions = @{$case->{sessions}};
    utf8::encode($case->{code});  # as it would come from a file
    my $value = eval $case->{code};
    print $@ ? "error " . ($@ =~ s/\n/ /gr) : sprintf("%.17g", $value), "\n";
}
"""


class Perl:
    """The perl program, with the terms as variables. `use v5.36` makes its bit operators always numeric."""

    def __init__(self):
        self.process = subprocess.Popen(
            [program("perl"), "-e", _PERL], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def value(self, policy, terms, sessions):
        case = {"code": _as_perl(policy), "terms": terms, "sessions": sessions}
        print(json.dumps(case), file=self.process.stdin, flush=True)
        line = self.process.stdout.readline().strip()
        return line if line.startswith("error") else float(line)

    def close(self):
        self.process.communicate()


def _as_perl(policy):
    # Each use is a copy, since Perl changes a variable's flags when it reads text as a number.
    code = re.sub(rf"\b({'|'.join(NUMBER_TERMS + TEXT_TERMS)}|absent)\b", r"(my $copy = $t{\1})", policy)
    code = re.sub(rf"\b({'|'.join(SESSION_TERMS)})\b", r"$s{\1}", code)
    while match := re.search(r"\b(sum|product)\(", code):
        end, depth = match.end(), 1
        while depth:
            depth += {"(": 1, ")": -1}.get(code[end], 0)
            end += 1
        start = "0, 1" if match[1] == "sum" else "1, 0"
        code = f"{code[: match.start()]}fold({start}, sub {{ scalar({code[match.end() : end - 1]}) }}){code[end:]}"
    return code
