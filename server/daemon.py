"""The server's life: bind, give up root, load, serve, reload and stop."""

from __future__ import annotations

import asyncio
import contextlib
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from typing import Any

import uvloop

from ballast.balancer.balancer import Balancer
from ballast.common import VERSION, systemd
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.privileges import become
from ballast.common.settings import DATA_PORT
from ballast.common.settings.server import RUN_SETSID
from ballast.policy import compile_policy
from ballast.server import collector, daemonize, registry
from ballast.server.commands import Command
from ballast.server.control import ControlSocket
from ballast.server.log import ERROR, NOTICE, Log, describe_bug
from ballast.server.net import bind
from ballast.server.pacing import in_thread
from ballast.server.query.listener import QueryListener
from ballast.server.reload import Reloader, log_warnings
from ballast.server.service import Service
from ballast.server.settings import read, unique
from ballast.server.store import files

OMISSIONS_SECONDS = 30
SWITCH_SECONDS = 0.0005  # the longest that the log's or the store's thread can keep a pick waiting


def run(config: Config, foreground_flag: bool) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    reading = read(config, registry.READERS)
    if (settings := reading.settings) is None:
        for fault in unique([error.diagnostic for error in reading.fatal]):
            fault.show()
        return 1
    activated = _activated_sockets()
    supervised = "NOTIFY_SOCKET" in os.environ
    foreground = foreground_flag or supervised or not config.get(RUN_SETSID)
    ready = (lambda: None) if foreground else daemonize.detach()

    listeners = activated.get("") or bind.bind(*config.get(DATA_PORT), config.place(DATA_PORT))
    parts = {
        name: registry.PARTS[name].load()(options, activated.get(name, []))
        for name, options in settings.parts.items()
    }
    log = Log(foreground)
    log.open(settings.log, settings.identity)
    log_warnings(log, reading.diagnostics)
    files.make_folder(settings.database, settings.identity)
    with daemonize.pid_file(config, not foreground_flag, supervised) as write_pid:
        compile_policy("1")  # loads the grammar now, since run_user may be unable to read the installation
        become(settings.identity)
        with files.locked(settings.database), contextlib.closing(log):
            service = Service(settings, log, parts)
            service.open()
            write_pid()
            tune_interpreter()
            return uvloop.run(_serve(service, listeners, ready, supervised, bool(activated)))


def tune_interpreter() -> None:
    sys.setswitchinterval(SWITCH_SECONDS)
    collector.set_aside_loaded()


def _activated_sockets() -> dict[str, list[socket.socket]]:
    """By part. A socket of any other name is the query port's, under ""."""
    found: dict[str, list[socket.socket]] = {}
    for name, each in systemd.activated_sockets():
        is_tcp = each.type == socket.SOCK_STREAM and each.family in (socket.AF_INET, socket.AF_INET6)
        if name not in registry.PARTS and not (
            is_tcp and each.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
        ):
            raise BallastError(
                f'the socket "{name}" from systemd is no TCP listener', "use ListenStream=PORT"
            )
        found.setdefault(name if name in registry.PARTS else "", []).append(each)
    return found


async def _serve(
    service: Service,
    listeners: list[socket.socket],
    ready: Callable[[], None],
    supervised: bool,
    activated: bool,
) -> int:
    loop, log, tasks = asyncio.get_running_loop(), service.log, service.tasks
    stopping, hangup, status = asyncio.Event(), asyncio.Event(), 0

    def restart(balancer: Balancer, now: float) -> None:
        """For a restore. While systemd holds the port, any query would start a server that was simply stopped."""
        nonlocal status
        if not (supervised or activated):
            raise BallastError("ballastd is running", "stop it first; nothing was changed")
        log.write(NOTICE, "stopping for a restore, after which systemd starts the server again")
        status = os.EX_TEMPFAIL
        stopping.set()

    loop.set_exception_handler(lambda _, context: _log_bug(log, context))
    loop.add_signal_handler(signal.SIGHUP, hangup.set)
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stopping.set)

    descriptors = bind.descriptors_for_connections()
    reloader = Reloader(service, registry.READERS, activated)
    service.commands |= registry.COMMANDS | reloader.commands() | {"restart": Command(restart)}
    await service.start_parts()
    service.intake.forget_revoked_hosts()
    control = ControlSocket(service.saver.path, service.command)
    await control.start()
    where = ", ".join("{} port {}".format(*each.getsockname()) for each in listeners)
    listener = QueryListener(service, listeners, descriptors)
    tasks.start("log", lambda: in_thread(log.write_until_closed))
    tasks.start("saving", service.saver.run)
    tasks.start("administration socket", control.keep_in_place)
    tasks.start("reloads", lambda: _reload_at(hangup, reloader))
    tasks.start("collecting garbage", lambda: collector.collect_in_time(service.balancer.hosts.by_name))
    tasks.start("housekeeping", lambda: _keep_house(service, listener))
    log.write(NOTICE, f"ballastd {VERSION} is listening on {where}")
    ready()
    systemd.notify("READY=1", f"STATUS=Listening on {where}")

    await stopping.wait()
    systemd.notify("STOPPING=1")
    listener.close()
    await tasks.stop("administration socket", "reloads")
    await control.close()
    for part in service.parts.values():
        await part.stop()
    await tasks.stop()
    await service.saver.close()
    log.write(NOTICE, "stopped")
    return status


async def _reload_at(hangup: asyncio.Event, reloader: Reloader) -> None:
    while await hangup.wait():
        hangup.clear()
        await reloader.reload(force=True)


async def _keep_house(service: Service, listener: QueryListener) -> None:
    """Runs on the loop that serves queries, so the watchdog fires if that loop stops."""
    period = systemd.watchdog_period()
    omissions_due = time.monotonic() + OMISSIONS_SECONDS
    while True:
        if period:
            systemd.notify("WATCHDOG=1")
        await asyncio.sleep(min(0.5, period / 2 if period else 0.5))
        listener.close_idle()
        service.directory.refresh()
        service.balancer.end_drains(time.monotonic())
        if time.monotonic() > omissions_due:
            omissions_due = time.monotonic() + OMISSIONS_SECONDS
            service.log.tell_omissions()


def _log_bug(log: Log, context: dict[str, Any]) -> None:
    cause = describe_bug(context.get("exception"))
    log.fault("internal faults", f"internal fault: {context['message']}: {cause}", ERROR)
