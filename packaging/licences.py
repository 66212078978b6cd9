"""Lists the licences of the libraries that a package bundles."""

from __future__ import annotations

import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

HEADING = "Ballast's owner has not yet chosen a licence for it, and this file grants none.\n"
# What a wheel has compiled in, which its metadata does not name.
COMPILED_IN = {
    "aiohttp": "llhttp (MIT)",
    "cffi": "libffi (MIT)",
    "cryptography": "OpenSSL (Apache-2.0), and the Rust crates that its authors list",
    "pcre2": "PCRE2 (BSD-3-Clause WITH PCRE2-exception) and sljit (BSD-2-Clause)",
    "pynacl": "libsodium (ISC)",
    "uvloop": "libuv (MIT)",
}


def bundled(folder: Path) -> list[Distribution]:
    found = (each for each in distributions(path=[str(folder)]) if each.name != "ballast-lb")
    return sorted(found, key=lambda each: each.name.lower())


def licence_of(library: Distribution) -> str:
    fields = library.metadata
    stated: str = (fields.get_all("License-Expression") or fields.get_all("License") or [""])[0].strip()
    if stated and "\n" not in stated:  # some put the whole text there
        return stated
    classes = [text for text in fields.get_all("Classifier") or [] if text.startswith("License ::")]
    named = " or ".join(text.rpartition(" :: ")[2] for text in classes) or stated.partition("\n")[0]
    return named or sys.exit(f"{library.name} names no licence, so it cannot be bundled")


def listing(package: str, libraries: list[Distribution]) -> str:
    if not libraries:
        return f"{package} bundles no library.\n"
    lines = [
        f"{package} bundles these. Their licences' texts are in /usr/lib/ballast/*/packages/*.dist-info.\n"
    ]
    for library in libraries:
        inside = COMPILED_IN.get(library.name.lower())
        lines.append(
            f"  {library.name} {library.version}: {licence_of(library)}" + f"; with {inside}" * bool(inside)
        )
    return "\n".join(lines) + "\n"
