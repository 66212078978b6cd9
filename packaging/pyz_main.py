"""Starts the client inside ballast.pyz, where this is __main__.py.

Every login waits for it. Importing from the archive would read each module twice, and compile it twice where
there is no bytecode. It would also mix two releases if the file were replaced meanwhile. So all the modules are
read at once, at the start.
"""

import marshal
import os
import sys
import zipimport


def read_modules(path):
    """Each name, with whether it is a package and its bytecode, or its source for an unforeseen Python."""
    read = zipimport.zipimporter(path).get_data
    try:
        return marshal.loads(read("bytecode/" + sys.implementation.cache_tag))
    except OSError:
        rows = map(str.split, read("modules.txt").decode().splitlines())
        return {name: (member.endswith("/__init__.py"), read(member).decode()) for name, member in rows}


class Importer:
    def __init__(self, modules):
        self.modules = modules

    def find_spec(self, name, path=None, target=None):
        if name in self.modules:
            # The class is importlib.machinery.ModuleSpec, which takes a millisecond to import.
            return type(sys.__spec__)(name, self, is_package=self.modules[name][0])
        return None

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        code = self.modules[module.__name__][1]
        code = compile(code, module.__name__, "exec") if isinstance(code, str) else marshal.loads(code)
        exec(code, vars(module))


def start():
    if sys.version_info < (3, 9):  # noqa: UP036
        sys.exit("ballast needs Python 3.9 or later, and " + sys.executable + " is older")
    sys.meta_path.insert(0, Importer(read_modules(sys.argv[0])))
    if sys.argv[0] == "/proc/self/fd/9":  # which the shell lines opened
        os.close(9)
    from ballast.client.main import main

    # main() has flushed its output, and ssh is waiting: skip the clean-up of the interpreter.
    os._exit(main())


start()
