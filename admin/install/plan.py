"""What a server, a login host, a client and a bastion each need on their machine."""

from __future__ import annotations

import importlib
import os
import socket
import stat
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ballast.admin.completion import SCRIPTS
from ballast.admin.install import steps
from ballast.admin.install.steps import Account, Step, Steps
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.keys import read_key, write_key
from ballast.common.settings import ALIAS_LAST, DATA_PORT, KEY_FILE, RUN_USER
from ballast.common.settings import server as keys
from ballast.common.settings.audit import RECORD_DB
from ballast.common.settings.gate import GATE_LISTEN
from ballast.server.store.files import is_berkeley

COMMANDS = {"server": "ballastd", "agent": "ballast-agent", "client": "ballast", "gate": "ballast-gate"}
UNITS = {
    "server": ["ballastd.service", "ballastd.socket"],
    "agent": ["ballast-agent.service"],
    "client": [],
    "gate": ["ballast-gate.service"],
}
COMPLETIONS = {"bash": "bash-completion/completions/ballastctl", "zsh": "zsh/site-functions/_ballastctl"}
UNIT_MARK = b"# From Ballast."
# A .deb or an .rpm brings the commands, units and pages. That leaves the key, the folders and the settings.
IS_PACKAGED = Path(sys.prefix).is_relative_to("/usr/lib/ballast")


@dataclass(frozen=True)
class Choices:
    roles: list[str]
    prefix: Path | None = None
    servers: tuple[str, ...] = ()
    alias: str = "login"
    hosts: tuple[str, ...] = ()
    key: str | None = None


def shipped(package: str) -> Path:
    """The folder of `ballast.conf` or `ballast.man`. In an editable install only one of its paths is real."""
    return next(path for path in map(Path, importlib.import_module(package).__path__) if path.is_dir())


def _commands_folder() -> Path:
    """Where pip put the commands of the installation that is running."""
    for folder in (Path(sys.executable).parent, Path(sys.argv[0]).resolve().parent):
        if (folder / "ballastctl").exists():
            return folder
    raise BallastError(
        "cannot find Ballast's own commands", "install it in a virtualenv; see docs/install.md"
    )


class Layout:
    def __init__(self, prefix: Path | None) -> None:
        self.root = root = prefix or Path("/")
        self.bin, self.share = root / "usr/local/bin", root / "usr/local/share"
        self.units = root / "etc/systemd/system"
        self.rc, self.key = root / "etc/ballastrc", root / "etc/ballast.key"
        self.state, self.logs = root / "var/lib/ballast", root / "var/log/ballast"
        self.has_systemd = prefix is None and Path("/run/systemd/system").is_dir()

    def man_pages(self) -> dict[Path, Path]:
        pages = sorted(shipped("ballast.man").glob("*.[1-8]"))
        return {page: self.share / f"man/man{page.suffix[1:]}" / page.name for page in pages}

    def reload_systemd(self) -> Steps:
        if self.has_systemd:
            yield Step(
                "run: systemctl daemon-reload", lambda: steps.run_program("systemctl", "daemon-reload")
            )


class Plan:
    """Nothing changes until a step is applied."""

    def __init__(self, choices: Choices) -> None:
        self.choices, self.layout = choices, Layout(choices.prefix)
        self.warnings: list[Diagnostic] = []
        self._is_new = not os.path.lexists(self.layout.rc)
        self._text = self._first_settings() if self._is_new else ""
        self.config = (
            Config(str(self.layout.rc), self._text) if self._is_new else Config.load(str(self.layout.rc))
        )
        self.account = Account(self.config.find(RUN_USER) or "ballast", is_trial=choices.prefix is not None)
        self.steps = list(self._steps())
        self.warnings += self._conflicts()

    def _first_settings(self) -> str:
        choices, layout = self.choices, self.layout
        if not choices.servers and "server" not in choices.roles:
            raise BallastError(
                f"there is no {layout.rc} yet", "copy it from the server, or give --server HOST"
            )
        if not choices.hosts and {"client", "gate"} & {*choices.roles}:
            hint = f"copy it from another client, or name the hosts of {choices.alias} with --host HOST"
            raise BallastError(f"there is no {layout.rc} yet", hint)
        settings = {
            "data_host": " ".join(choices.servers) or socket.getfqdn(),
            "key_file": layout.key,
            "run_user": "" if choices.prefix else "ballast",
            "data_db": layout.state / "ballast.sqlite",
            "data_alias": choices.alias,
            f"policy_{choices.alias}": "recommended",
            f"hosts_{choices.alias}": " ".join(choices.hosts),
            "gate_listen": _gate_listen(choices.alias) if "gate" in choices.roles else "",
        }
        heading = "# The same file serves the server, the agents and the clients. See: man ballastrc\n"
        return heading + "".join(f"{key:<15} {value}\n" for key, value in settings.items() if value)

    def _steps(self) -> Steps:
        layout, roles = self.layout, self.choices.roles
        if roles != ["client"]:
            yield from self.account.create()
        if self._is_new:
            yield from steps.file(layout.rc, self._text.encode())
        if "server" in roles:
            yield from steps.private_folder(layout.state, self.account)
            yield from steps.private_folder(layout.logs, self.account)
        if "server" in roles or "agent" in roles:
            yield from self._key()
        if not IS_PACKAGED:
            yield from self._commands_and_pages()
        if changes := [step for role in roles for name in UNITS[role] for step in self._unit(name)]:
            yield from changes
            yield from layout.reload_systemd()

    def _commands_and_pages(self) -> Steps:
        layout = self.layout
        for name in ["ballastctl", *(COMMANDS[role] for role in self.choices.roles)]:
            yield from steps.link(layout.bin / name, _commands_folder() / name)
        for page, path in layout.man_pages().items():
            yield from steps.file(path, page.read_bytes())
        for shell, name in COMPLETIONS.items():
            yield from steps.file(layout.share / name, SCRIPTS[shell]().encode())

    def _key(self) -> Steps:
        path = Path(self.config.get(KEY_FILE)) if self.config.entry(KEY_FILE) else self.layout.key
        is_server = "server" in self.choices.roles
        if not path.is_absolute() or not path.is_relative_to(self.layout.root) or ".." in path.parts:
            self._warn(f"key_file is not under {self.layout.root}, so it is left alone", "", KEY_FILE.name)
            return
        if os.path.lexists(path):
            if self.choices.key and read_key(self.choices.key) != read_key(str(path)):
                raise BallastError("another key is already here", "move it aside first", Place(str(path)))
        elif self.choices.key:
            yield from self._copied_key(path, self.choices.key)
        elif not is_server:
            hint = "make this host's key on a server, with `ballastctl keygen --host`, and give --key FILE"
            self._warn(f"there is no {path} yet", hint)
        elif self._runs_without_key():
            hint = "once every agent is upgraded, run `ballastctl keygen` and give each host a key"
            self._warn("no key was made, since agents that lack it would be refused", hint)
            return
        else:
            yield from self._new_key(path)
        if is_server:
            yield from self.account.share(path)

    def _runs_without_key(self) -> bool:
        unsealed = self.config.get(keys.LEGACY_AGENTS) or self.config.get(keys.ALLOW_UNSEALED)
        return unsealed or self._has_old_database()

    def _has_old_database(self) -> bool:
        database = self.config.find(keys.DATA_DB)
        return database is not None and os.path.isfile(database) and is_berkeley(database)

    def _new_key(self, path: Path) -> Steps:
        def write() -> None:
            steps.make_folder(path.parent)
            write_key(str(path))

        yield Step(f"make a key in {path}", write)

    def _copied_key(self, path: Path, source: str) -> Steps:
        if (key := read_key(source)) is None:
            raise BallastError("there is no such key file", "check --key", Place(source))
        yield from steps.file(path, key + b"\n", mode=0o600)

    def _unit(self, name: str) -> Steps:
        layout, (address, port) = self.layout, self.config.get(DATA_PORT)
        listen = str(port)
        if address and name.endswith(".socket"):
            listen = _listen_address(address, port)
        if IS_PACKAGED:
            yield from self._drop_in(name, listen)
            return
        text = (shipped("ballast.conf") / "systemd" / name).read_text()
        for usual, ours in {
            "=/usr/local/bin/": f"={layout.bin}/",
            " /etc/ballastrc": f" {layout.rc}",
            "\nUser=ballast\n": f"\nUser={self.account.name}\n",
            "\nListenStream=4411\n": f"\nListenStream={listen}\n",
        }.items():
            text = text.replace(usual, ours)
        yield from steps.file(layout.units / name, text.encode(), keep_old=True)

    def _drop_in(self, name: str, listen: str) -> Steps:
        """Where the settings differ from what the package's unit assumes."""
        path, text = self.layout.units / f"{name}.d/10-ballastrc.conf", ""
        if name == "ballastd.socket" and listen != "4411":
            text = f"[Socket]\nListenStream=\nListenStream={listen}\n"
        elif name == "ballastd.service" and self.account.name != "ballast":
            text = f"[Service]\nUser={self.account.name}\n"
        heading = f"# Made from {self.layout.rc} by: ballastctl install server\n"
        yield from steps.file(path, (heading + text).encode()) if text else steps.removal(path)

    def left_to_do(self) -> Iterator[str]:
        """A mistake in these files could lock everyone out, so they are the administrator's to change."""
        if "gate" not in self.choices.roles:
            return
        if not (entrances := self.config.find(GATE_LISTEN)):
            line = _gate_listen(self.choices.alias, self.config.get(ALIAS_LAST))
            yield f"add to {self.layout.rc}:\n    gate_listen {line}"
            entrances = Config("", f"gate_listen {line}").get(GATE_LISTEN)
        yield "add to /etc/hosts:" + "".join(
            f"\n    {address} {name}" for (address, _), name in entrances.items()
        )
        yield "add to sshd_config, to leave the gate its port, and restart sshd:\n    ListenAddress BASTION-ADDRESS"
        exemption = "PerSourcePenaltyExemptList BASTION-ADDRESS"
        yield f"add to sshd_config on each login host with OpenSSH 9.8 or later:\n    {exemption}"

    def _warn(self, message: str, hint: str, key: str = "") -> None:
        place = self.config.entries[key].place if key in self.config.entries else None
        self.warnings.append(Diagnostic("warning", message, hint, place))

    def _conflicts(self) -> list[Diagnostic]:
        return [*self._in_settings(), *self._on_machine()]

    def _in_settings(self) -> Iterator[Diagnostic]:
        config, layout, choices = self.config, self.layout, self.choices
        if not self._is_new and (choices.servers or choices.hosts):
            yield Diagnostic(
                "warning", "--server and --host are not used", f"edit {layout.rc}, which is kept"
            )
        if "agent" in choices.roles and not (config.entry(RUN_USER) or choices.prefix):
            hint = f"add: run_user {self.account.name}"
            yield Diagnostic("warning", "the agent will stay root", hint, config.place(RUN_USER))
        if "server" not in choices.roles:
            return
        if self._has_old_database():
            message = "data_db is a Berkeley DB file from Ballast 2.5"
            yield Diagnostic("warning", message, "see docs/migrating.md", config.place(keys.DATA_DB))
        written = {keys.DATA_DB: layout.state, RECORD_DB: layout.state, keys.LOG_FILE: layout.logs}
        for setting, folder in written.items():
            path = config.find(setting)
            if (
                path
                and os.path.isabs(path)  # and not a word such as Sys::Syslog
                and not any(map(Path(path).is_relative_to, (layout.state, layout.logs)))
            ):
                hint = f"move it into {folder}, or add ReadWritePaths= with: systemctl edit ballastd"
                yield Diagnostic("warning", f"the unit cannot write {path}", hint, config.place(setting))

    def _on_machine(self) -> Iterator[Diagnostic]:
        for role in self.choices.roles:
            if (earlier := self.layout.root / "usr/local/sbin" / COMMANDS[role]).exists():
                hint = f"it comes first on root's path, so rename it: mv {earlier} {earlier}.old"
                yield Diagnostic("warning", f"{earlier} hides the new command", hint)
        needed = {_commands_folder(), Path(sys.executable).resolve().parent, shipped("ballast.conf")}
        folders = {above for path in needed for above in (path, *path.parents)}
        for closed in sorted(folder for folder in folders if not folder.stat().st_mode & stat.S_IXOTH)[:1]:
            hint = "install it with the system's Python and umask 022, such as in /opt/ballast"
            yield Diagnostic(
                "warning", f"other users cannot run Ballast, as they cannot enter {closed}", hint
            )


def _gate_listen(alias: str, last: str = "-last") -> str:
    return f"{alias}=127.0.44.1:22 {alias}{last}=127.0.44.2:22"


def _listen_address(address: str, port: int) -> str:
    """systemd takes an address, and no name."""
    try:
        found = str(socket.getaddrinfo(address, port)[0][4][0])
    except OSError:
        raise BallastError(f"cannot resolve {address}", "write an address in data_port") from None
    return f"[{found}]:{port}" if ":" in found else f"{found}:{port}"


def removal_steps(roles: list[str], prefix: Path | None) -> Steps:
    """Only what an install put there. The settings, the key, the database and the user stay."""
    if IS_PACKAGED:
        names = " ".join(f"ballast-{role}" for role in roles)
        raise BallastError("a package installed this copy", f"run: apt-get remove {names} (or dnf remove)")
    layout = Layout(prefix)
    units = [layout.units / name for role in roles for name in UNITS[role]]
    ours = [unit for unit in units if unit.is_file() and unit.read_bytes().startswith(UNIT_MARK)]
    if ours and layout.has_systemd:
        stop = ["systemctl", "disable", "--now", *(unit.name for unit in ours)]
        yield Step("run: " + " ".join(stop), lambda: steps.run_program(*stop))
    for unit in ours:
        yield from steps.removal(unit)
    if ours:
        yield from layout.reload_systemd()
    linked = {role for role, name in COMMANDS.items() if steps.is_our_link(layout.bin / name)}
    for role in sorted(linked.intersection(roles)):
        yield from steps.removal(layout.bin / COMMANDS[role])
    if linked.issubset(roles) and steps.is_our_link(layout.bin / "ballastctl"):
        shared = [*layout.man_pages().values(), *(layout.share / name for name in COMPLETIONS.values())]
        for path in [*shared, layout.bin / "ballastctl"]:
            yield from steps.removal(path)
