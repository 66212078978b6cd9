"""Runs `ballastctl rebalance` in this process, which saves loading the solver for each test."""

import contextlib
import io
from types import SimpleNamespace

from ballast.admin.main import main


def rebalance(*args):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(["rebalance", *map(str, args)])
        except SystemExit as stop:
            status = stop.code
    return SimpleNamespace(returncode=status, stdout=out.getvalue(), stderr=err.getvalue())
