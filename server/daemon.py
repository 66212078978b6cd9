"""The server's life: bind, give up root, load, serve, reload and stop."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import importlib
import os
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import uvloop

from ballast.balancer.rules import read_rules
from ballast.common import VERSION, systemd
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.extras import require_extra
from ballast.common.privileges import become, configured_identity
from ballast.common.settings import DATA_PORT
from ballast.common.settings.catalogue import all_settings
from ballast.common.settings.server import DATA_DB, RUN_SETSID
from ballast.policy import compile_policy
from ballast.server import daemonize
from ballast.server.access import read_access
from ballast.server.control import serve_control
from ballast.server.log import ERROR, NOTICE, Log
from ballast.server.net import bind
from ballast.server.part import PARTS, configured_parts, part_module
from ballast.server.query.listener import QueryListener
from ballast.server.service import Service
from ballast.server.store import files

OMISSIONS_SECONDS = 30


def run(config: Config, foreground_flag: bool) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    path = config.get(DATA_DB)
    rules, access, identity = read_rules(config), read_access(config), configured_identity(config)
    if access.legacy_agents and access.keys:
        require_extra("legacy", "legacy_agents with a key file", "xxtea")
    modules = {name: part_module(name) for name in configured_parts(config)}
    activated = _activated_sockets()
    supervised = "NOTIFY_SOCKET" in os.environ
    foreground = foreground_flag or supervised or not config.get(RUN_SETSID)
    ready = (lambda: None) if foreground else daemonize.detach()

    listeners = activated.get("") or bind.bind(*config.get(DATA_PORT), config.place(DATA_PORT))
    parts = {name: module.prepare(config, activated.get(name, [])) for name, module in modules.items()}
    log = Log(foreground)
    log.configure(config, identity)
    files.make_folder(path, identity)
    with daemonize.pid_file(config, not foreground_flag, supervised) as write_pid:
        _import_ahead()
        become(identity)
        with files.locked(path), contextlib.closing(log):
            service = Service(config, rules, access, log, parts)
            service.open()
            write_pid()
            _tune_interpreter()
            uvloop.run(_serve(service, listeners, ready))
    return 0


def _import_ahead() -> None:
    """Loads what a reload or a command may need, since later the installation may be unreadable or upgraded."""
    all_settings()
    compile_policy("1")
    for name in ("ballast.server.legacy.commands", "xxtea"):
        if find_spec(name):
            importlib.import_module(name)


def _activated_sockets() -> dict[str, list[socket.socket]]:
    """By part. A socket of any other name is the query port's, under ""."""
    found: dict[str, list[socket.socket]] = {}
    for name, each in systemd.activated_sockets():
        is_tcp = each.type == socket.SOCK_STREAM and each.family in (socket.AF_INET, socket.AF_INET6)
        if name not in PARTS and not (is_tcp and each.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)):
            raise BallastError(
                f'the socket "{name}" from systemd is no TCP listener', "use ListenStream=PORT"
            )
        found.setdefault(name if name in PARTS else "", []).append(each)
    return found


def _tune_interpreter() -> None:
    sys.setswitchinterval(0.0005)  # the longest that the log's or the store's thread can keep a pick waiting
    gc.freeze()
    # A full collection visits every host and user, and stalls picks meanwhile. We make few cycles.
    gc.set_threshold(5000, 20, 200)


async def _serve(service: Service, listeners: list[socket.socket], ready: Callable[[], None]) -> None:
    loop, log = asyncio.get_running_loop(), service.log
    stopping = asyncio.Event()
    loop.set_exception_handler(lambda _, context: _log_bug(log, context))
    loop.add_signal_handler(signal.SIGHUP, _reload, service)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)

    descriptors = bind.descriptors_for_connections()
    control = await serve_control(service.saver.path, service.command)
    for part in service.parts.values():
        await part.start(service)
    where = ", ".join("{} port {}".format(*each.getsockname()) for each in listeners)
    listener = QueryListener(service, listeners, descriptors)
    chores = [asyncio.create_task(service.saver.run()), asyncio.create_task(_keep_house(service, listener))]
    log.start()
    log.write(NOTICE, f"ballastd {VERSION} is listening on {where}")
    ready()
    systemd.notify("READY=1", f"STATUS=Listening on {where}")

    await stopping.wait()
    systemd.notify("STOPPING=1")
    control.close()
    listener.close()
    for chore in chores:
        chore.cancel()
    for part in service.parts.values():
        await part.stop()
    await service.saver.close()
    log.write(NOTICE, "stopped")


def _reload(service: Service) -> None:
    systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        service.reload()
    finally:
        systemd.notify(
            "READY=1", "STATUS=" + ("Reload failed; see the log" if service.reload_fault else "Reloaded")
        )


async def _keep_house(service: Service, listener: QueryListener) -> None:
    """Runs on the loop that serves queries, so the watchdog fires if that loop stops."""
    period = systemd.watchdog_period()
    omissions_due = time.monotonic() + OMISSIONS_SECONDS
    while True:
        if period:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(min(0.5, period / 2 if period else 0.5))
        listener.close_idle()
        service.balancer.end_drains(time.monotonic())
        if time.monotonic() > omissions_due:
            omissions_due = time.monotonic() + OMISSIONS_SECONDS
            service.log.tell_omissions()


def _log_bug(log: Log, context: dict[str, Any]) -> None:
    error = context.get("exception")
    frames = traceback.extract_tb(error.__traceback__)[-3:] if error else []
    where = " < ".join(f"{os.path.basename(frame.filename)}:{frame.lineno}" for frame in reversed(frames))
    log.fault("internal faults", f"internal fault: {context['message']}: {error!r} {where}", ERROR)
