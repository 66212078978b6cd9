"""Each parser, with what comes after it: an input that is taken must do no harm further in."""

import base64
import contextlib
import json
import math
import random
import re

import msgpack

from ballast.agent.hook_terms import apply_hook
from ballast.agent.naming import unfit_ipv6
from ballast.agent.options import Sampling
from ballast.agent.printed import format_report, parse_reports
from ballast.agent.privileged import Key, gather
from ballast.agent.sampler import Sampler
from ballast.balancer.balancer import Balancer
from ballast.balancer.explain import explain_steps
from ballast.balancer.model import Request
from ballast.balancer.status import pool_status, user_averages
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import is_host
from ballast.common.reader import Reader
from ballast.common.report import decode_report, encode_report, report_fields
from ballast.common.settings.catalogue import all_settings, key_faults, setting_of
from ballast.common.text import decode_text
from ballast.policy import EvaluationError, compile_policy
from ballast.policy.catalogue import TERMS
from ballast.server.legacy.envelope import MARK
from ballast.server.legacy.intake import LegacyIntake
from ballast.server.net.peers import peer_filter
from ballast.server.pacing import encode_json_now
from ballast.server.query.line import parse_query
from ballast.server.query.protocol import MAX_LINE, format_refusal, format_reply
from ballast.server.store import files, schema
from ballast.server.store.changes import UnsavedChanges
from tests.agent.trees import Tree
from tests.balancer.pool import Pool, finish
from tests.e2e.site import make_report, session
from tests.fuzz.engine import NUMBERS, Target, mutate, mutate_value
from tests.policy import generated
from tests.policy.walk import walk
from tests.server.legacy import old
from tests.support import ROOT, SAVED_FORMS


def _encoded(texts):
    return [text.encode() for text in texts]


def _shipped(name):
    return re.sub(r"(?m)^#.*\n", "", (ROOT / "conf" / name).read_text())


def full_report(host="n1", step=0):
    return make_report(
        host,
        time=60 * step,
        uptime=100 + step,
        numbers={
            "d_cpu": 900 * step,
            "d_idle": 50,
            "d_io_ops": step,
            "ram": 5,
            "uptime": 100 + step,
            "cpus": 2,
        },
        texts={"rack": "r1", "load_1": "0.50"},
        devices={"disk:sda": {"d_io_ops": step}},
        sessions=[session(1, 7, cpu=step, mem=9), session(2 + step, 8)],
        detached=[[7, 2]],
        addresses=["10.0.0.1"],
    )


class Policies(Target):
    """Whatever compiles has the value that the reference tree walk gives it."""

    words = _encoded(
        [
            *generated.BINARY,
            *generated.PATTERNS,
            *generated.NUMBERS,
            "sum(",
            "q(",
            "qr(",
            "?",
            "=~",
            "~",
            "arg99",
        ]
    )
    SESSIONS = ({"session_i_cpu": 2, "user_i_time": 0.5}, {"session_i_cpu": 0})

    def __init__(self, folder):
        samples = Config("", _shipped("samples.policy") + _shipped("recommended.policy"))
        self.examples = _encoded(entry.value for entry in samples.written)

    def generate(self, rng, corpus):
        if rng.random() < 0.4:
            names = generated.NUMBER_TERMS + generated.TEXT_TERMS
            corpus = [generated.write_policy(rng, rng.randint(1, 4), names).encode()]
        return super().generate(rng, corpus)

    def check(self, data):
        text = data.decode(errors="surrogateescape")  # as it comes from a command line
        policy = compile_policy(text)
        assert all(warning.render() for warning in policy.warnings)
        terms = {"cpu": 3, "load_1": 0.5, "host": "n1", "arg0": "a,n1", "rack": "4gb"}
        terms |= {"random": 7, "round_robin": 0, "sessions": len(self.SESSIONS)}
        value = _outcome(lambda: policy.evaluate(terms, self.SESSIONS))
        # The walk takes exponential time on nested folds and chains, and has no budget for slow patterns.
        if len(text) < 400 and len(re.findall("sum|product", text)) < 8 and value != "limit":
            assert value == _outcome(lambda: walk(policy.tree, terms, self.SESSIONS))


def _outcome(compute):
    try:
        return compute()
    except EvaluationError as error:
        return "limit" if "pattern went past" in error.message else "error"


class RcFiles(Target):
    """Every setting gives a value or names its line, and no other error escapes."""

    def __init__(self, folder):
        lines = [f"{setting.name.replace('_X', '_login')} {setting.example}\n" for setting in all_settings()]
        groups = ["".join(lines[first : first + 3]) for first in range(0, len(lines), 3)]
        continued = "policy_login = cpu + \\ # why\n\t sum(user_i_cpu)\ntcp_allow 10\\..*\n"
        forms = [form(continued) for form in SAVED_FORMS.values()]
        self.examples = [*_encoded([_shipped("ballastrc"), *groups]), *forms]
        self.words = [b"\\\n", b"[::1]:", b"://", b"@", b"%", *_encoded(lines)]

    def check(self, data):
        text = decode_text(data, "rc")
        config, known = Config("rc", text), all_settings()
        assert all(fault.render() for fault in key_faults(config))
        for entry in config.entries.values():
            assert 1 <= entry.line <= text.count("\n") + 1
            if found := setting_of(entry.key, known):
                value = config.find(*found)
                assert not isinstance(value, float) or math.isfinite(value)
        peer_filter(Reader(config))
        Pool.rules("1", text)


class Queries(Target):
    """Any line gets one printable line back, which names a real host or none."""

    examples = _encoded(
        [
            "login 1000",
            "login-last 1000:100:2 n1,n2 x\r",
            "login 7:7:2,n1,n2",
            "login 7:7:undo,n2",
            "match -1 ^(n|m)\\d+$ n1",
            "other 4294967295::2",
        ]
    )
    words = _encoded(
        [
            ",n1",
            "-last",
            "(?",
            "(*",
            "(?i)",
            "\\Q",
            "\\K",
            "\\C",
            "(?R)",
            "(*UTF)",
            "(*ACCEPT)",
            "{65535}",
            "[",
            "*",
            "|",
        ]
    )

    def __init__(self, folder):
        self.pool = Pool(
            "arg0 =~ (qr(^|,) . host . qr(,|$)) ? pending : (arg0 << arg1) % user_gid + sum(arg1 / user_i_cpu)",
            "sticky_login 60\ndata_alias_match login\npolicy_match host =~ arg0 || arg1 =~ arg0 ? round_robin : -arg1",
        )
        for host in ("n1", "n2", "n3.example.org"):
            self.pool.report(host, sessions=[session(1, 7)])

    def check(self, data):
        line, balancer = data.partition(b"\n")[0][:MAX_LINE] + b"\n", self.pool.balancer
        assert format_refusal(line, "why") in (b"\n", b"! why\n")
        if (query := parse_query(line, "10.0.0.1", balancer.choosers, "-last")) is None:
            raise BallastError("it is no query")
        answer = balancer.pick(query[0], self.pool.now)
        assert answer.host is None or answer.host in balancer.hosts.by_name
        reply = format_reply(answer, query[1]).decode()
        assert reply.endswith("\n") and reply[:-1].isprintable()


class Reports(Target):
    """A report that is taken leaves every term finite, the pool served, and a database that loads again."""

    KEYS = (
        *TERMS,
        *(f"d_{name}" for name in ("", "host", "pending", "d_cpu", "time", "uptime", "mem")),
        "é",
        "1",
    )
    examples = (encode_report(full_report(step=2)), encode_report(make_report("::1", time=0, uptime=0)))

    def __init__(self, folder):
        self.rules = Pool.rules("abs(cpu + rack + sum(user_i_cpu_rank + session_i_mem)) + user_host_detached")
        self.path = str(folder / "database")
        self.database = files.open_to_write(self.path)
        self.database.execute("PRAGMA synchronous = OFF")

    def generate(self, rng, corpus):
        if rng.random() < 0.3:
            return super().generate(rng, corpus)
        fields = report_fields(full_report(step=2))
        for _ in range(rng.randint(1, 3)):
            fields = mutate_value(rng, fields, self.KEYS)
        return msgpack.packb(fields)

    def new_core(self, path):
        balancer = Balancer(self.rules, random.Random(1))
        unsaved = UnsavedChanges(balancer)
        unsaved.restore(path, 1.0)
        return balancer, unsaved

    def take(self, data, balancer, unsaved):
        balancer.take_report(full_report(step=1), 1.0)
        balancer.take_report(decode_report(data), 1.0)

    def check(self, data):
        balancer, unsaved = self.new_core(self.path + ".absent")
        balancer.take_report(full_report("sound"), 1.0)
        self.take(data, balancer, unsaved)
        try:
            self.inspect(balancer)
            for table in schema.TABLES:
                self.database.execute(f"DELETE FROM {table}")
            schema.write(self.database, unsaved.take())
            restored = self.new_core(self.path)[0]
            self.inspect(restored)
        except BallastError as error:
            raise AssertionError("the report was taken, and then could not be stored or shown") from error
        assert restored.hosts.by_name.keys() == balancer.hosts.by_name.keys()

    def inspect(self, balancer):
        for name, host in balancer.hosts.by_name.items():
            assert is_host(name) and all(map(math.isfinite, host.numbers.values()))
        answer = balancer.pick(Request("login", 7), 1.0)
        assert answer.outcome == "best"
        shown = [
            pool_status(balancer, 1.0),
            user_averages(balancer),
            finish(explain_steps(balancer, Request("login"), 1.0)),
        ]
        assert json.loads(encode_json_now(dict(enumerate(shown))))


class Storables(Reports):
    """The same for a 2.5 agent's report. Input that starts with "#" is a whole line, envelope and all."""

    FIELDS = old.fields(
        processes=[
            old.LISTENER,
            old.process(
                20, 10, 7, "sshd", cpu=5, more=" io_read_bytes:1 io_write_bytes:2 io_reads:3 io_writes:4"
            ),
            old.process(21, 20, 7, "bash", cpu=9, mem=4096),
            old.process(30, 1, 8, "tmux"),
        ],
        d_cpu=500,
        d_io_time=9,
        rack="r1",
    )
    examples = (
        old.frozen(FIELDS),
        b"\x05\x0b\x19\0\0\0\0\x04"  # a flagged hash, with short text, a byte and an undefined value
        b"\x0a\x02n1\0\0\0\0\x04host\x17\x05login\0\0\0\0\x05alias\x08\x85\0\0\0\0\x04time\x05\0\0\0\0\x01x",
        old.plain_line(old.fields()),
        b"#" + (b"Salted__" + bytes(40)).hex().encode(),
    )

    def generate(self, rng, corpus):
        if rng.random() < 0.5:
            return Target.generate(self, rng, corpus)
        fields = dict(self.FIELDS)
        for _ in range(rng.randint(1, 3)):
            key = rng.choice(rng.choice((list(fields), list(fields), self.KEYS)))
            value = fields.get(key, rng.choice(NUMBERS))
            value = value if isinstance(value, bytes) else str(value).encode()
            fields[key] = mutate(rng, value, NUMBERS, ())
        return old.frozen(fields)

    def take(self, data, balancer, unsaved):
        intake = LegacyIntake(balancer, unsaved)
        balancer.take_report(intake.to_report(old.plain_line(self.FIELDS), []), 1.0)
        line = data if data.startswith(b"#") else b"#" + base64.b64encode(MARK + data)
        balancer.take_report(intake.to_report(line, [b"key"] if line.startswith(b"#53") else []), 1.0)


def _must_be_sendable(make):
    try:
        decode_report(encode_report(make()))
    except BallastError as error:
        raise AssertionError("the host would not be reported") from error


class ProcFiles(Target):
    """The first byte picks a file, and the rest is its text. The agent must still make a valid report."""

    def __init__(self, folder):
        self.tree = tree = Tree(folder)
        tree.process(10, 1, 0, "sshd", "sshd: /usr/sbin/sshd [listener]")
        tree.process(20, 10, 1007, "sshd", "sshd: ann@pts/0", io=(1, 2, 3, 4))
        tree.process(21, 20, 1007, "a) (b", cpu=(1, 2, 3, 4))
        tree.process(30, 1, 1008, "tmux: server")
        tree.listen(("0.0.0.0", 22), ("::ffff:10.0.0.1", 22))
        self.files = sorted(file for file in tree.proc.rglob("*") if file.is_file())
        self.examples = [bytes([number]) + file.read_bytes() for number, file in enumerate(self.files)]
        self.options = Sampling.read(Config.load(str(tree.config(host_addresses="10.0.0.1", sshd_port=22))))

    def generate(self, rng, corpus):
        example = rng.choice(corpus)
        return example[:1] + mutate(rng, example[1:], corpus, ())

    def check(self, data):
        unfit_ipv6(data)
        with self.holding(data[0] % len(self.files), data[1:]):
            _must_be_sendable(lambda: Sampler(self.options).sample(gather(self.options, Key(None)), []))

    @contextlib.contextmanager
    def holding(self, number, text):
        self.files[number].write_bytes(text)
        try:
            yield
        finally:
            self.files[number].write_bytes(self.examples[number][1:])


class HookOutput(Target):
    """No line that a hook prints can get a report refused."""

    examples = (
        b"rack r1\ngpus 4\nd_cpu 1e3\n# note\n",
        b"host n2.example.org\nalias a b\ntime 1700000000.5\n",
    )

    def check(self, data):
        report = full_report()
        assert all(warning.render() for warning in apply_hook(report, decode_text(data, "hook"), "load_hook"))
        _must_be_sendable(lambda: report)


class PrintedReports(Target):
    examples = (b"Welcome\n" + format_report(full_report()).encode(),)
    words = (b"NaN", b"null", b"[]", b"{}", b"\\ud800", b"[" * 2000)

    def check(self, data):
        for report in parse_reports(decode_text(data, "stdin"), "stdin"):
            _must_be_sendable(lambda: report)  # noqa: B023


TARGETS = {
    "policy": Policies,
    "rc": RcFiles,
    "query": Queries,
    "report": Reports,
    "storable": Storables,
    "proc": ProcFiles,
    "hook": HookOutput,
    "printed": PrintedReports,
}
