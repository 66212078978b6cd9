"""Finds a host by a name as people write it: in any case, by its first label, its address or a former name."""

from __future__ import annotations

from collections.abc import Iterable

from ballast.common.names import is_address


def forms_of(name: str) -> list[str]:
    """The whole name and then its first label, in lower case."""
    whole = name.lower().removesuffix(".")
    return [whole] if "." not in whole or is_address(whole) else [whole, whole.partition(".")[0]]


class NameIndex:
    def __init__(self) -> None:
        self._hosts: dict[str, list[str]] = {}  # a form -> the hosts that answer to it
        self._forms: dict[str, list[str]] = {}

    def enter(self, host: str, other_names: Iterable[str] = ()) -> None:
        self.leave(host)
        self._forms[host] = [*{form for name in (host, *other_names) for form in forms_of(name)}]
        for form in self._forms[host]:
            self._hosts.setdefault(form, []).append(host)

    def leave(self, host: str) -> None:
        for form in self._forms.pop(host, ()):
            self._hosts[form].remove(host)
            if not self._hosts[form]:
                del self._hosts[form]

    def find(self, name: str) -> list[str]:
        """Every host that the name could mean. A full name also finds a host that is known by its first label."""
        whole, *label = forms_of(name)
        if whole in self._hosts or not label:
            return self._hosts.get(whole, [])
        return [host for host in self._hosts.get(label[0], ()) if host.lower() == label[0]]
