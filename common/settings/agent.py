"""The settings of `ballast-agent`."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting
from ballast.common.names import is_address, is_host
from ballast.common.report import MAX_ADDRESSES, MAX_POOLS, MAX_UID

MAX_CHECK_PATHS = 32


def pools(text: str) -> list[str]:
    if len(names := values.aliases(text)) > MAX_POOLS:
        raise ValueError(f"expected at most {MAX_POOLS} pools, not {len(names)}")
    return names


def host(text: str) -> str:
    if not is_host(text):
        raise ValueError(f'expected one host name or address, not "{text}"')
    return text


def _address(text: str) -> str:
    if not (is_host(text) and is_address(text)) or (
        ":" not in text and not all(part and int(part) < 256 for part in text.split("."))
    ):
        raise ValueError(f'expected an IP address, not "{text}"')
    return text


def _addresses(text: str) -> list[str]:
    if len(words := text.split()) > MAX_ADDRESSES:
        raise ValueError(f"expected at most {MAX_ADDRESSES} addresses, not {len(words)}")
    return list(map(_address, words))


def _paths(text: str) -> list[str]:
    return [] if text.lower() in ("none", "off") else text.split()


def _checked_paths(text: str) -> dict[str, bool]:
    """Each path, and whether it should be writable."""
    if len(words := _paths(text)) > MAX_CHECK_PATHS:
        raise ValueError(f"expected at most {MAX_CHECK_PATHS} paths, not {len(words)}")
    for word in words:
        if not word.startswith("/") or not word.isprintable() or "," in word[-1:]:
            raise ValueError(f'expected absolute paths, separated by spaces, not "{word}"')
    return {word.removesuffix(":ro"): not word.endswith(":ro") for word in words}


def _sshd(text: str) -> str | tuple[str | None, int]:
    if text.lower() in ("off", "no", "none", "0"):
        return "off"
    if text.lower() == "auto":
        return "auto"
    try:
        address, port = values.listener(text)
        return address and _address(address), port
    except ValueError:
        raise ValueError(f'expected auto, off, PORT or ADDRESS:PORT, not "{text}"') from None


DATA_ALIAS = Setting(
    "data_alias", pools, None, "The pool that this host belongs to, or several separated by spaces.", "login"
)
DATA_HOST_ANY = Setting(
    "data_host_any", values.flag, "0", "With 1, the agent stops at the first server that takes its report."
)
RANDOM_WAIT = Setting(
    "random_wait",
    values.seconds,
    "0",
    "The longest random delay, in seconds, before a single run samples. With --interval, the first report goes "
    "at once, and later ones are shifted by a random time.",
)
HOST_NAME = Setting(
    "host_name", host, None, "The name that this host reports. Unset, it is its full name.", "n1.example.org"
)
HOST_KEY_FILE = Setting(
    "host_key_file",
    str,
    None,
    "The key that the agent uses in place of key_file, on a login host that is also a server.",
    "/etc/ballast-host.key",
)
USE_IP_ADDRESS = Setting("use_ip_address", values.flag, "0", "With 1, the host is named by its address.")
HOST_ADDRESSES = Setting(
    "host_addresses",
    _addresses,
    None,
    "The addresses that this host reports for DNS answers, best first. Unset, the agent finds them.",
    "192.0.2.11 2001:db8::11",
)
ROOT_HOOK = Setting(
    "root_hook",
    str,
    None,
    'A program that prints "term value" lines. It runs as root, if the agent was started so.',
    "/usr/local/sbin/ballast-root-hook",
)
LOAD_HOOK = Setting(
    "load_hook",
    str,
    None,
    'A program that prints "term value" lines. It runs last, as run_user, and can override any term.',
    "/usr/local/bin/ballast-load-hook",
)
HOOK_TIMEOUT = Setting(
    "hook_timeout",
    values.positive_seconds,
    "5",
    "Seconds that each hook or check may take. Unless this is set, a shorter --interval lowers it for hooks, "
    "though not below 2.",
)
CHECK_PATHS = Setting(
    "check_paths",
    _checked_paths,
    None,
    "The host is degraded while one of these paths hangs, is missing, is full or is read-only. "
    'Put ":ro" after a path that is meant to be read-only.',
    "/home /tmp /apps:ro",
)
CHECK_COMMAND = Setting(
    "check_command",
    str,
    None,
    "A command, such as a test login, that runs as run_user at each sample. The host is degraded while it fails.",
    "ssh -o BatchMode=yes probe@localhost true",
)
STATE_DIR = Setting(
    "state_dir",
    str,
    "/run/ballast-agent",
    "Where the agent keeps what a restart or the next run needs. It must be local, and need not outlast a reboot.",
)
NOLOGIN_FILES = Setting(
    "nologin_files",
    _paths,
    "/etc/nologin /run/nologin",
    'The system\'s files that forbid logins; the host is out while one exists. "none" ignores them.',
)
OUT_FILE = Setting(
    "out_file",
    str,
    None,
    "A file of your own that takes the host out while it exists. Its first line is the reason.",
    "/etc/ballast.out",
)
SSHD_PORT = Setting(
    "sshd_port",
    _sshd,
    "auto",
    "With PORT or ADDRESS:PORT, the host is out while nothing listens there. "
    '"auto" watches relay_port, on a host known to run an sshd. "off" watches nothing.',
    "22",
)
USER_UID_MIN = Setting(
    "user_uid_min",
    values.whole(1, MAX_UID),
    "1000",
    "The lowest uid of an ordinary user. Lower ones are not counted as having detached processes.",
)
NET_INTERFACES = Setting(
    "net_interfaces",
    values.words,
    None,
    "The interfaces to count, as shell patterns. Unset: the physical ones, or failing any, all but lo.",
    "eth0 ib*",
)
DISK_DEVICES = Setting(
    "disk_devices",
    values.words,
    None,
    "The disks to count, as shell patterns. Unset: the whole physical ones.",
    "sd? nvme?n1",
)
PROC_ROOT = Setting("proc_root", str, "/proc", "Where the agent finds the proc file system.")
SYS_ROOT = Setting("sys_root", str, "/sys", "Where the agent finds the sys file system.")
