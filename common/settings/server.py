"""The settings of ballastd."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting

FACILITIES = ("auth", "authpriv", "cron", "daemon", "syslog", "user", *(f"local{n}" for n in range(8)))
LOG_OPTIONS = ("cons", "ndelay", "nofatal", "noeol", "nonul", "nowait", "odelay", "perror", "pid")


def _facility(text: str) -> str:
    if (name := text.lower().removeprefix("log_")) not in FACILITIES:
        raise ValueError(f'expected one of {", ".join(FACILITIES)}, not "{text}"')
    return name


def _revoked(text: str) -> dict[str, float]:
    """The highest revoked number of each host."""
    revoked: dict[str, float] = {}
    for word in text.replace(",", " ").split():
        host, slash, digits = word.lower().partition("/")
        name = values.host(host).removesuffix(".")
        number = values.whole(1, 999_998)(digits) if slash else float("inf")
        revoked[name] = max(number, revoked.get(name, 0))
    return revoked


def _log_options(text: str) -> list[str]:
    options = text.replace(",", " ").replace("|", " ").split()
    for option in options:
        if option not in LOG_OPTIONS:
            raise ValueError(f'expected some of {", ".join(LOG_OPTIONS)}, not "{option}"')
    return options


POLICY = Setting("policy_X", str, None, "Alias X's policy. The host of lowest nonnegative value wins.", "cpu")
POOLS = Setting(
    "data_alias_X",
    values.aliases,
    None,
    "The pools that alias X chooses from. Unset, the pool X.",
    "login gpu",
)
STICKY = Setting(
    "sticky_X", values.seconds, "0", "Seconds for which alias X keeps a user on one host; 0 is off.", "10m"
)
HOST_TIMEOUT = Setting(
    "host_timeout", values.positive_seconds, "180", "Seconds after its last report at which a host is down."
)
PENDING_GRACE = Setting(
    "pending_grace",
    values.seconds,
    "10",
    "Seconds that a login may take. A report that arrives sooner after a pick, and shows no new session "
    "of that user, leaves the pick pending.",
)
USE_FQDN = Setting("use_fqdn", values.flag, "1", "0 cuts the domain from host names; the term fqdn keeps it.")
DATA_DB = Setting(
    "data_db",
    str,
    None,
    "The SQLite database. The administration socket and a lock file lie beside it.",
    "/var/lib/ballast/ballast.sqlite",
    needs_restart=True,
)
OLD_KEY_FILE = Setting(
    "old_key_file",
    str,
    None,
    "A second key that the server accepts while keys rotate, with the host keys made from it.",
    "/etc/ballast.key.old",
)
HOST_KEYS_ONLY = Setting(
    "host_keys_only",
    values.flag,
    "0",
    "1 refuses reports that have the shared key, and not their host's own.",
)
REVOKED_KEYS = Setting(
    "revoked_keys",
    _revoked,
    None,
    "Host keys that are refused. HOST means all of that host's, and HOST/N its keys up to number N.",
    "n3.example.org n7.example.org/1",
)
ALLOW_UNSEALED = Setting(
    "allow_unsealed", values.flag, "0", "With no key file, 1 accepts reports from beyond loopback."
)
LEGACY_AGENTS = Setting(
    "legacy_agents",
    values.flag,
    "0",
    "1 accepts reports from Ballast 2.5 agents, which nothing authenticates.",
)
DATA_CIPHER = Setting(
    "data_cipher", str, "XXTEA_PP", "The cipher of Ballast 2.5 agents. Only XXTEA_PP is read."
)
TCP_ALLOW = Setting(
    "tcp_allow",
    values.words,
    None,
    "The only peers that may connect: networks, addresses, or patterns that match a whole address.",
    r"10.0.0.0/8 2001:db8::/32 192\.168\..*",
)
TCP_DENY = Setting(
    "tcp_deny", values.words, None, "Peers that are refused even so, written as in tcp_allow.", "10.9.0.0/16"
)

LOG_FILE = Setting(
    "log_file",
    str,
    None,
    "A path, or Sys::Syslog. Unset, standard error in the foreground and syslog in the background.",
    "Sys::Syslog",
)
LOG_LEVEL = Setting(
    "log_level", values.whole(0, 4), "2", "0 errors, 1 warnings, 2 picks, 3 reports, 4 every host's value."
)
LOG_RATE = Setting(
    "log_rate",
    values.whole(1, 10**9),
    "200",
    "Picks and reports logged a second, after a burst of a minute's worth. The rest are counted.",
)
SYSLOG_FACILITY = Setting("syslog_facility", _facility, "syslog", "The syslog facility.")
SYSLOG_IDENT = Setting("syslog_ident", str, "ballast", "The name on each log line.")
SYSLOG_LOGOPT = Setting("syslog_logopt", _log_options, "ndelay,pid", "Options of openlog(3).")
PID_FILE = Setting(
    "pid_file",
    str,
    "/var/run/ballastd.pid",
    "Holds the server's pid. With --foreground, only if it is set.",
    needs_restart=True,
)
RUN_SETSID = Setting(
    "run_setsid", values.flag, "1", "0 keeps the server in the foreground.", needs_restart=True
)

MAX_HOSTS = Setting("max_hosts", values.whole(1, 10**6), "50000", "The most hosts that the server holds.")
MAX_USERS = Setting("max_users", values.whole(1, 10**8), "1000000", "The most users whose history it keeps.")
MAX_CONNECTIONS = Setting(
    "max_connections",
    values.whole(1, 10**6),
    "10000",
    "Open connections in all. Past it, the idlest is closed.",
)
MAX_PEER_CONNECTIONS = Setting(
    "max_peer_connections", values.whole(1, 10**6), "2000", "The same for one address, such as a bastion."
)
IDLE_TIMEOUT = Setting(
    "idle_timeout", values.positive_seconds, "30", "Seconds that a connection has to finish its next message."
)

# Accepted, so that a Ballast 2.5 file reads unchanged.
RUN_FORK_MIN = Setting("run_fork_min", str, None, "Has no effect: one process serves every query.")
RUN_FORK_MAX = Setting("run_fork_max", str, None, "Has no effect: one process serves every query.")
USER_SUM = Setting("user_sum", values.words, None, "Has no effect: every session figure is averaged.")
WITHOUT_EFFECT = (RUN_FORK_MIN, RUN_FORK_MAX, USER_SUM)
