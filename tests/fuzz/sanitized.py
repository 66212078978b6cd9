"""Builds the extension with AddressSanitizer and UBSan in a scratch folder, and runs Python with that build."""

import os
import shutil
import subprocess
import sys
import sysconfig

from tests.support import ROOT, program

# Unoptimised, since that builds in a fraction of the time. GCC's "undefined" leaves out casts of doubles.
FLAGS = ["-O0", "-g1", "-ffp-contract=off", "-fno-sanitize-recover=all"]
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow"

# Puts the build first on the package's path, and makes sure of it.
_PROLOGUE = """
import sys, ballast.ext
ballast.ext.__path__.insert(0, {folder!r})
for name in {names!r}:
    assert __import__("ballast.ext." + name, fromlist=["_"]).__file__.startswith({folder!r})
"""


def build(folder, source=ROOT / "ext"):
    for file in source.iterdir():
        if file.suffix in (".pyx", ".pxi", ".pxd", ".h"):
            shutil.copy(file, folder)
    for module in sorted(folder.glob("*.pyx")):
        name = f"ballast.ext.{module.stem}"
        subprocess.run([sys.executable, "-m", "cython", "-3", "--module-name", name, module], check=True)
        compile_c(module.with_suffix(".c"), module.with_suffix(".so"))


def compile_c(source, library):
    headers = "-I" + sysconfig.get_path("include")
    command = [program("gcc"), "-shared", "-fPIC", SANITIZERS, *FLAGS, headers, source, "-o", library]
    subprocess.run(command, check=True)


def run(folder, code, **options):
    runtime = subprocess.check_output([program("gcc"), "-print-file-name=libasan.so"], text=True).strip()
    environment = {
        **os.environ,
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",  # the interpreter frees little at exit
        "PYTHONMALLOC": "malloc",  # or small columns would lie unguarded in Python's own arenas
    }
    prologue = _PROLOGUE.format(folder=str(folder), names=[module.stem for module in folder.glob("*.pyx")])
    return subprocess.run([sys.executable, "-c", prologue + code], cwd=ROOT, env=environment, **options)
