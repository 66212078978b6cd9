"""The settings that add to the policy language."""

from __future__ import annotations

from ballast.common.config import Setting

TERM = Setting(
    "term_X",
    str,
    None,
    "Defines the term X, for every policy and for other named terms.",
    "(load_1 + pending) / cpus",
)
