"""A real ballastd, with ballastctl run in this process, which is ten times quicker than starting it."""

import contextlib
import io
import json
from types import SimpleNamespace

from ballast.admin.main import main
from ballast.common.config import Config
from ballast.server.call import ask_server
from tests.e2e.site import Site

ALICE, BOB = 61001, 61002
ACCOUNTS = [(ALICE, "made-up-alice", 100), (BOB, "made-up-bob", 100)]


def ballastctl(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        try:
            status = main(list(map(str, words)))
        except SystemExit as ended:
            status = ended.code
    return SimpleNamespace(returncode=status, stdout=out.getvalue(), stderr=err.getvalue())


class Desk(Site):
    def ctl(self, *words):
        return ballastctl("-c", self.rc, *words)

    def json(self, *words):
        done = self.ctl(*words, "--json")
        assert done.stdout, done.stderr
        return json.loads(done.stdout)

    def command(self, name, **arguments):
        return ask_server(Config.load(str(self.rc)), name, **arguments)

    def states(self):
        return {host["host"]: host["state"] for host in self.command("status")["hosts"]}

    def clear(self):
        self.command("forget_hosts", hosts=(names := self.command("host_names")))
        self.command("undrain_hosts", hosts=names)
