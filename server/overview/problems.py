"""What is wrong with the server itself, from its `health()`. `status` and `doctor` print these."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence

from ballast.balancer.problems import Problem, error, some_of, warning
from ballast.balancer.status import Json
from ballast.common.names import counted

# An agent reports each minute by default. A refusal that has not come again for this long has been mended.
REFUSAL_SECONDS = 300


def digest(data: bytes) -> str:
    """Lets `doctor` compare the settings and the key on disk with those in force, without either being sent."""
    return hashlib.sha256(b"ballast doctor\0" + data).hexdigest()[:16]


def server_problems(health: Json) -> Iterator[Problem]:
    if fault := health["store"]["fault"]:
        fix = f"mend the disk that holds {health['store']['path']}; picks go on from memory meanwhile"
        yield error("disk", f"The database is not being written: {fault}", fix)
    if fault := health["reload_fault"]:
        yield error(
            "settings", f"The last reload failed: {fault}", "correct the file, and run: ballastctl reload"
        )
    if names := health["needs_restart"]:
        yield warning("settings", f"Changes wait for a restart: {', '.join(names)}", "restart ballastd")
    if fault := health["directory_fault"]:
        fix = "check `getent passwd USER` on the server; logins go on with the accounts that it knows"
        yield error("servers", fault[0].upper() + fault[1:], fix)
    for name, task in health["tasks"].items():
        if task["fault"]:
            message = f'The task "{name}" has ended {counted(task["restarts"], "time")}: {task["fault"]}'
            yield error("servers", message, "it starts again by itself; please report this, with the log")
    for name, part in health["parts"].items():
        if fault := part.get("fault"):
            fix = part.get("fix") or "the server's log has the details"
            yield error("disk" if name == "record" else "servers", f"{name}: {fault}", fix)
    for cause, refusal in health["last_refusals"].items():
        if refusal["age"] < REFUSAL_SECONDS:
            count = health["refused_reports"].get(cause, 1)
            message = (
                f"Refused {counted(count, 'report')}, the last from {refusal['peer']}: {refusal['message']}"
            )
            kind = warning if cause == "outdated" else error  # two reports can overtake each other
            yield kind("agents", message, refusal["hint"] or "run `ballast-agent` there by hand, to see why")
    for alias, count in health["policy_errors"].items():
        message = (
            f"policy_{alias} had no value for some host at {counted(count, 'pick')} since the server began"
        )
        yield warning("policies", message, f"see which with: ballastctl explain {alias}")


def key_problems(hosts: Sequence[tuple[Json, list[str]]], host_keys_only: bool) -> Iterator[Problem]:
    """Takes each key, as `describe_key` gives it, with the hosts that use it."""
    if behind := [name for key, names in hosts if key["key_source"] == "old_key_file" for name in names]:
        fix = "give them a key from the new key_file, and then remove old_key_file"
        yield warning("keys", f"Still on old_key_file: {some_of(behind)}", fix)
    if hosts and not host_keys_only and all(key["key"] == "host" for key, _ in hosts):
        message = "Every host has a key of its own, but the shared key is still accepted"
        yield warning("keys", message, "set host_keys_only 1")
