from collections.abc import Container

from ballast.balancer.model import Request

MAX_FAILED: int

def parse_query(
    line: bytes, peer: str, aliases: Container[str], last_suffix: str
) -> tuple[Request, bool] | None: ...
