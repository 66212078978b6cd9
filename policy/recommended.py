"""The built-in policy: how full the host would be with this login on it. docs/reference/language.md explains each part.

The parts that do not depend on the user's history come first in the sum, so that together they are one figure
for each host, from which a pick can tell what hosts to pass over.

The bounds are set against a saturated host, whose `recommended_cpu` is 1 or more: neither a user's history nor
the penalty for misses reaches that. The exception is a host of one or two CPUs, where a few fresh sessions
alone count for more than 1, and the penalty must outweigh them.
"""

# Name: unit, meaning, definition.
PARTS = {
    "recommended": (
        "share",
        "The recommended policy: how full the host would be with this login on it",
        "recommended_cpu + recommended_memory + recommended_sessions + recommended_pending"
        " + recommended_misses + recommended_user",
    ),
    "recommended_cpu": (
        "share",
        "How busy the CPUs are, counting tasks that wait",
        "(cpu_percent / 100 + load_1 / cpus) / 2",
    ),
    "recommended_memory": (
        "share",
        "0.03 when memory is 75% full, 0.28 at 90% and 1 when full",
        "(recommended_ram / ram_total_bytes) ** 12",
    ),
    "recommended_sessions": (
        "share",
        "A little for each session, this one included, and half the usual load of those under a minute old",
        "(0.5 + sessions / 50 + sum(session_i_time < 60) / 10"
        " + min(sum(session_i_time < 60 ? user_i_cpu / user_i_time / 200 : 0), cpus / 2)) / cpus",
    ),
    "recommended_pending": (
        "share",
        "Logins on their way, so that a rush does not all land on one host",
        "(pending_load + pending / 5) / cpus",
    ),
    "recommended_misses": (
        "share",
        "A penalty for a host that may be letting nobody in",
        "recommended_tries"
        " ? max(max(min(0.5 + recommended_tries / 10, 0.9), 2.8 / cpus) - recommended_pending, 0) : 0",
    ),
    "recommended_user": (
        "share",
        "What history says is coming: this user's CPUs, and memory up to 0.5; at most 0.75 in all",
        "min(user_cpu / user_time / 100 / cpus + min(max("
        "((recommended_ram + pending_ram_bytes + user_ram_bytes) / ram_total_bytes) ** 12"
        " - recommended_memory, 0), 0.5), 0.75)",
    ),
    "recommended_ram": (
        "bytes",
        "Memory in use. A 2.5 agent counts caches as used, so there the sessions are added up",
        "defined(ram_available) ? ram_used_bytes : sum(session_i_ram_bytes)",
    ),
    "recommended_tries": (
        "count",
        "Picks of the host with no session to show: this user's, and other users' beyond the first",
        "user_host_pending + user_host_misses + max(other_host_misses - 1, 0)",
    ),
}
