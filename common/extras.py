"""Names the extra to install when an optional dependency is missing."""

from __future__ import annotations

from importlib.util import find_spec

from ballast.common.errors import BallastError


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Call before importing `modules`, which the extra named `extra` provides."""
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        raise BallastError(
            f'{purpose} needs the "{extra}" extra (missing: {", ".join(missing)})',
            f"in a checkout of Ballast, with the pip that installed it, run: pip install '.[{extra}]'",
        )
