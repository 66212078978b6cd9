"""The agent's settings, checked once at start-up."""

from __future__ import annotations

import os
from dataclasses import dataclass

from ballast.agent.sources.machine import machine_id
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.settings import DATA_TIMEOUT, KEY_FILE, USER_LOAD, agent, servers
from ballast.common.settings.client import RELAY_PORT

SHORTEST_HOOK_TIMEOUT = 2.0  # a busy host can take this long to start an interpreter
SHORTEST_SCAN_TIMEOUT = 5.0  # 5,000 processes take about 0.1 s on a host that is well


@dataclass(frozen=True)
class Delivery:
    servers: list[tuple[str, int]]
    timeout: float
    any_one: bool
    key_file: str

    @classmethod
    def read(cls, config: Config) -> Delivery:
        return cls(
            servers=list(dict.fromkeys(servers(config))),
            timeout=config.get(DATA_TIMEOUT),
            any_one=config.get(agent.DATA_HOST_ANY),
            key_file=config.find(agent.HOST_KEY_FILE) or config.get(KEY_FILE),
        )


@dataclass(frozen=True)
class Sampling:
    proc: str
    sys: str
    pools: list[str]
    host_name: str | None
    use_ip_address: bool
    addresses: list[str] | None
    user_load: bool
    uid_min: int
    interfaces: list[str] | None
    disks: list[str] | None
    root_hook: str | None
    load_hook: str | None
    hook_timeout: float
    scan_timeout: float
    check_paths: dict[str, bool]  # -> whether it should be writable
    check_command: str | None
    check_timeout: float
    machine: str
    state_dir: str
    state_expected: bool  # an ordinary user cannot write the default state_dir, and need not be told
    out_files: list[str]
    sshd: tuple[str | None, int] | None  # where it should listen; None to watch nothing
    sshd_expected: bool  # whether the settings themselves say that this host runs one

    @classmethod
    def read(cls, config: Config, interval: float | None = None) -> Sampling:
        root_hook, load_hook = config.find(agent.ROOT_HOOK), config.find(agent.LOAD_HOOK)
        pools = config.find(agent.DATA_ALIAS) if root_hook or load_hook else config.get(agent.DATA_ALIAS)
        hook_timeout = config.get(agent.HOOK_TIMEOUT)
        if interval and not config.entry(agent.HOOK_TIMEOUT):
            hook_timeout = min(hook_timeout, max(interval, SHORTEST_HOOK_TIMEOUT))
        out_file = config.find(agent.OUT_FILE)
        sshd = config.get(agent.SSHD_PORT)
        watched = (None, config.get(RELAY_PORT)) if sshd == "auto" else sshd
        proc = config.get(agent.PROC_ROOT)
        if not os.path.exists(f"{proc}/stat"):
            raise BallastError(
                f"there is no {proc}/stat to sample",
                "check proc_root, and that the unit does not set ProcSubset=pid",
                config.place(agent.PROC_ROOT),
            )
        return cls(
            proc=proc,
            sys=config.get(agent.SYS_ROOT),
            pools=pools or [],
            host_name=config.find(agent.HOST_NAME),
            use_ip_address=config.get(agent.USE_IP_ADDRESS),
            addresses=config.find(agent.HOST_ADDRESSES),
            user_load=config.get(USER_LOAD),
            uid_min=config.get(agent.USER_UID_MIN),
            interfaces=config.find(agent.NET_INTERFACES),
            disks=config.find(agent.DISK_DEVICES),
            root_hook=root_hook,
            load_hook=load_hook,
            hook_timeout=hook_timeout,
            scan_timeout=max(2 * hook_timeout, SHORTEST_SCAN_TIMEOUT),
            check_paths=config.find(agent.CHECK_PATHS) or {},
            check_command=config.find(agent.CHECK_COMMAND),
            check_timeout=config.get(agent.HOOK_TIMEOUT),
            machine=machine_id(proc, config.get(agent.SYS_ROOT), config.path),
            state_dir=config.get(agent.STATE_DIR),
            state_expected=os.geteuid() == 0 or bool(config.entry(agent.STATE_DIR)),
            out_files=([out_file] if out_file else []) + config.get(agent.NOLOGIN_FILES),
            sshd=None if isinstance(watched, str) else watched,
            sshd_expected=not isinstance(sshd, str),
        )
