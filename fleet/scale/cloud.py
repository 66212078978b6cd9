"""What the controller asks of a provider of machines, and the provider that is a site's own command."""

from __future__ import annotations

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from dataclasses import replace
from typing import IO, Protocol

from ballast.common.errors import BallastError, Place
from ballast.fleet.scale.cluster import Node, machine_id
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.machines import CloudGroup

MAX_OUTPUT = 1 << 20  # bytes; enough to name the machines of the largest cluster
_DESCRIBE_HINT = 'print JSON such as {"min": 0, "max": 30, "desired": 4, "instances": 4}'


class Cloud(Protocol):
    """Each method raises BallastError if the provider refuses."""

    def describe(self, group: NodeGroup, nodes: list[Node]) -> CloudGroup:
        """Also tells what it can of any machines that differ between the cloud group and `nodes`."""

    def enlarge(self, group: NodeGroup, count: int, target: int) -> None:
        """Adds `count` machines, which makes the desired size `target`."""

    def terminate(self, group: NodeGroup, node: Node) -> None:
        """Ends the node's machine, and lowers the desired size by its units."""

    def abandon(self, group: NodeGroup, machine: str) -> None:
        """The same for a machine with no Node, whose launch time `describe` gave."""

    def tag(self, group: NodeGroup) -> None:
        """Marks the cloud group as managed, if its settings ask for that."""

    def launch_times(self, nodes: list[Node]) -> dict[str, float]:
        """When the machine of each node was started, where that is known."""


class CommandCloud:
    """Runs COMMAND with `describe GROUP`, `resize GROUP SIZE` or `delete GROUP NODE PROVIDER_ID`."""

    def __init__(self, command: str, timeout: float) -> None:
        try:
            self.words = shlex.split(command)
        except ValueError as error:
            raise BallastError(f"cannot read the cloud command: {error}", "check its quotes") from None
        if not self.words or shutil.which(self.words[0]) is None:
            hint = "give the path of an executable file, such as conf/scale/cloud-command"
            raise BallastError(f'cannot run the cloud command "{command}"', hint)
        self.timeout = timeout

    def describe(self, group: NodeGroup, nodes: list[Node]) -> CloudGroup:
        output = self._run("describe", group.cloud_name)
        try:
            answer = json.loads(output)
            numbers = [answer["min"], answer["max"], answer["desired"]]
            members = None
            if (listed := answer.get("provider_ids")) is not None:
                members = dict.fromkeys(map(machine_id, list.__iter__(listed)), 1)
            numbers.append(answer.get("instances", answer["desired"] if members is None else len(members)))
            if all(type(number) is int and 0 <= number < 2**31 for number in numbers):
                cloud = replace(CloudGroup(*numbers), members=members)
                dead = [node for node in nodes if cloud.is_outside(node) and node.ready != "true"]
                return replace(cloud, unknown=frozenset(node.machine for node in dead))
        except (AttributeError, ValueError, KeyError, TypeError, RecursionError):
            pass
        raise BallastError(f'"describe" printed "{output[:100]}"', _DESCRIBE_HINT, Place(self.words[0]))

    def enlarge(self, group: NodeGroup, count: int, target: int) -> None:
        self._run("resize", group.cloud_name, str(target))

    def terminate(self, group: NodeGroup, node: Node) -> None:
        self._run("delete", group.cloud_name, node.name, node.provider_id)

    def abandon(self, group: NodeGroup, machine: str) -> None:
        """The command gives no launch times, so this is never asked."""

    def tag(self, group: NodeGroup) -> None:
        """Only AWS has tags."""

    def launch_times(self, nodes: list[Node]) -> dict[str, float]:
        return {}

    def _run(self, *arguments: str) -> str:
        # Files and not pipes, so that a child that the command leaves behind cannot hold us up.
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            try:
                status = self._wait([*self.words, *arguments], output, errors)
                cause = f"exited with status {status}" if status else ""
            except subprocess.TimeoutExpired:
                cause = f"took more than {self.timeout:g} s (--cloud-timeout)"
            except (OSError, ValueError) as error:
                cause = f"could not start: {error}"
            if not cause:
                return _tail(output)
            said = _tail(errors).rpartition("\n")[2]
            message = f'"{" ".join(arguments).strip()}" {cause}' + (f": {said}" if said else "")
            raise BallastError(message, "run it by hand to see why", Place(self.words[0]))

    def _wait(self, words: list[str], output: IO[bytes], errors: IO[bytes]) -> int:
        process = subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, start_new_session=True
        )
        try:
            return process.wait(self.timeout)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise


def _tail(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - MAX_OUTPUT))
    return file.read(MAX_OUTPUT).decode(errors="replace").strip()
