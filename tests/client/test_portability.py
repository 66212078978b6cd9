"""The client runs on laptops: Python 3.9 from the standard library alone, on Linux and macOS."""

import ast
import subprocess
import sys

from tests.client.mocks import BANNER, Answers
from tests.support import ROOT

# Takes away what macOS or Python 3.9 lacks, logs in, and lists the modules that are not the library's.
LOGIN = """
import _socket, fcntl, importlib, os, pkgutil, sys
del _socket.MSG_NOSIGNAL, fcntl.F_GETPIPE_SZ, os.pipe2
sys.platform = "darwin"
before = set(sys.modules)
import ballast.client.main
ballast.client.main.main()
for found in pkgutil.iter_modules(ballast.client.__path__):
    if found.name != "__main__":
        importlib.import_module("ballast.client." + found.name)
print(*(name for name in set(sys.modules) - before if name.split(".")[0] not in sys.stdlib_module_names))
"""


def test_it_needs_only_the_standard_library_and_python_3_9s_grammar(serve, rc):
    port = serve(lambda connection: connection.sendall(BANNER)).port
    config = rc(serve(Answers(b"! stale\n")), hosts_login="localhost 127.0.0.1", relay_port=port)
    command = [sys.executable, "-c", LOGIN, "-c", config, "--user", "ana", "login"]
    banner, *modules = subprocess.check_output(command, stdin=subprocess.DEVNULL, text=True).split()
    assert banner == "SSH-2.0-mock"
    for module in set(modules) - {"ballast"}:
        assert module.startswith(("ballast.client", "ballast.common"))
        path = ROOT.joinpath(*module.split(".")[1:])
        source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        ast.parse(source.read_text(), feature_version=(3, 9))
