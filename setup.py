"""Maps the top-level folders into the `ballast` namespace and builds the extensions."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

FOLDERS = [
    "admin",
    "agent",
    "balancer",
    "client",
    "common",
    "ext",
    "fleet",
    "gate",
    "policy",
    "server",
    "simulator",
]


def packages_under(folder: str) -> list[str]:
    return [".".join(("ballast", *init.parent.parts)) for init in sorted(Path(folder).rglob("__init__.py"))]


# No -march=native: a wheel must run anywhere, so kernels.h picks AVX2 at load time.
# No fused multiply-add either, because results must equal Perl's to the last bit.
FLAGS = ["-O3", "-funroll-loops", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]
EXTENSIONS = [
    Extension(
        ".".join(("ballast", *source.with_suffix("").parts)),
        [str(source)],
        include_dirs=["ext"],
        depends=[str(header) for header in Path("ext").glob("*.h")],
        extra_compile_args=FLAGS,
    )
    for source in sorted(path for folder in FOLDERS for path in Path(folder).rglob("*.pyx"))
]

setup(
    # conf/ and the man pages ship too, so that an installed copy can set up a system by itself.
    package_dir={
        **{f"ballast.{folder}": folder for folder in FOLDERS},
        "ballast.conf": "conf",
        "ballast.man": "docs/man",
    },
    packages=[
        *(name for folder in FOLDERS for name in packages_under(folder)),
        "ballast.conf",
        "ballast.man",
    ],
    package_data={
        "": ["py.typed", "*.pyi", "*.lark", "static/*"],
        "ballast.conf": ["**/*"],
        "ballast.man": ["*"],
    },
    include_package_data=False,
    scripts=["client/bin/ballast"],
    ext_modules=cythonize(EXTENSIONS, build_dir="build/cython", language_level=3, quiet=True),
)
