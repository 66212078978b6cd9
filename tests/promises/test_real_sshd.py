"""A few draws again, with real sshd, agents and servers. Then the faults that only real logins show."""

import signal
import threading

import pytest

from tests.e2e.ssh_pool import Pool
from tests.promises.draws import draw
from tests.support import ROOT, program, wait_for

RETURNS = """
return_login last
return_editor always
hosts_editor n1
data_alias_editor login
policy_editor rank
"""
SLOW = 1.0
# The states that a test can bring about in a real process.
REAL_AGENTS = {"well", "silent", "hung hook", "restarting"}
REAL_SERVERS = {"well", "stuck", "dead", "deaf"}


def first_draw(wanted):
    """The first seed that can be played on three real hosts and two servers, and in which `wanted` holds."""
    for seed in range(100_000):
        drawn = draw(seed, most_hosts=3, most_servers=2)
        if (
            len(drawn.hosts) == 3
            and drawn.must_get_in()
            and not drawn.lookups_are_slow
            and REAL_SERVERS.issuperset(drawn.servers)
            and all(host.agent in REAL_AGENTS and host.sshd != "dead" for host in drawn.hosts)
            and wanted(drawn, {state for host in drawn.hosts for state in (host.agent, host.sshd, host.bar)})
        ):
            return drawn
    raise AssertionError("no such draw")


WANTED = {
    "a deaf server, a drain and slow hosts": lambda drawn, states: (
        drawn.servers == ("deaf",) and {"drained", "slow"} <= states and not drawn.names_resolve
    ),
    "a stuck server, a hung hook and a restart": lambda drawn, states: (
        drawn.servers == ("stuck", "well")
        and {"hung hook", "restarting"} <= states
        and "silent" not in states
        and drawn.too_sick()
    ),
    "a dead server, silence and a refusal": lambda drawn, states: (
        drawn.servers == ("dead", "well")
        and {"nologin", "refusing"} <= states
        and all(host.agent == "silent" for host in drawn.hosts if host.takes_logins)
    ),
}


@pytest.fixture
def pool(tmp_path):
    with Pool(tmp_path) as pool:
        yield pool


def settings_for(drawn):
    """Only the timeouts that the draw must wait out are short, so that a busy machine adds no faults."""
    goes_stale = "deaf" in drawn.servers or any(host.agent == "silent" for host in drawn.hosts)
    return f"""
        host_timeout {2 if goes_stale else 300}
        data_timeout {3 if "stuck" in drawn.servers else 20}
        connect_timeout {20 if drawn.too_sick() else 0.3}
        failover_timeout 60
        hook_timeout {2 if any(host.agent == "hung hook" for host in drawn.hosts) else 20}
    """


def name_the_hosts(pool, drawn):
    """hosts_login in the draw's spelling, on a desk that resolves only what the draw allows."""
    lines, written = ["127.0.0.1 localhost", *(f"{each.address} {each.name}" for each in pool.servers)], []
    for number, host in enumerate(pool.hosts.values(), 1):
        written.append(host.address if drawn.spelling[0].isdigit() else drawn.spelling.format(number))
        lines.append(f"{host.address} {written[-1]} {host.name if drawn.names_resolve else ''}")
    pool.desk.write("/etc/hosts", "\n".join(lines) + "\n")
    pool.desk.write("/etc/ballastrc", f"{pool.settings}\nhosts_login {' '.join(written)}\n")


def bar_hosts(pool, drawn):
    for drawn_host, host in zip(drawn.hosts, pool.hosts.values(), strict=True):
        if drawn_host.bar == "nologin":
            host.write("/etc/nologin", "")
        # Sick hosts look best, and a negative rank rules a host out.
        rank = -5 if drawn_host.bar == "ruled out" else 10 + int(drawn_host.load) if drawn_host.is_well else 5
        host.write("/run/terms", f"rank {rank}\n")
        for number, server in enumerate(pool.servers):
            if drawn_host.bar == "drained":
                server.run(f"ballastctl drain {host.name}")
            elif drawn_host.bar == "nologin":
                wait_for(lambda at=server, name=host.name: pool.states(at)[name] == "out")
            else:
                pool.wait_until(host.name, f"rank {rank}", server=number)


def break_agents_and_servers(pool, drawn):
    expected = {}
    for drawn_host, host in zip(drawn.hosts, pool.hosts.values(), strict=True):
        if drawn_host.agent == "silent" or drawn_host.sshd == "refusing":  # or it would tell of its sshd
            host.agent.process.suspend()
        if drawn_host.agent == "hung hook":
            host.run("sh -c 'mkfifo /run/pipe && mv /run/pipe /run/terms'")
        if not drawn_host.bar and drawn_host.sshd != "refusing":
            expected[host.name] = {"silent": "stale", "hung hook": "degraded"}.get(drawn_host.agent, "up")
    for state, server in zip(drawn.servers, pool.servers, strict=True):
        if state == "deaf":
            server.write("/etc/ballast.key", "a-key-that-no-agent-has-been-given\n", 0o600)
            server.ballastd.process.send_signal(signal.SIGHUP)
            wait_for(lambda at=server: not {"up", "degraded"} & set(pool.states(at).values()), 60)
        elif state == "well":
            wait_for(lambda at=server: expected.items() <= pool.states(at).items(), 60, str(expected))
    for state, server in zip(drawn.servers, pool.servers, strict=True):
        if state == "dead":
            server.ballastd.stop(signal.SIGKILL)
        elif state == "stuck":
            server.ballastd.process.suspend()


@pytest.mark.parametrize("kind", WANTED)
def test_a_draw_against_real_sshd(kind, pool):
    drawn = first_draw(WANTED[kind])
    pool.open("rank", len(drawn.servers), settings_for(drawn))
    bar_hosts(pool, drawn)
    break_agents_and_servers(pool, drawn)
    name_the_hosts(pool, drawn)
    for drawn_host, host in zip(drawn.hosts, pool.hosts.values(), strict=True):
        if drawn_host.agent == "restarting":
            host.agent.process.terminate()
        if drawn_host.sshd == "refusing":
            host.sshd.stop()
        elif drawn_host.sshd != "well":
            host.sshd.process.suspend()
        if drawn_host.sshd == "slow":
            timer = threading.Timer(SLOW, host.sshd.process.resume)
            timer.start()
            pool.callback(timer.cancel)
    landed = int(pool.ssh("login-last" if drawn.asks_for_last else "login")[1:])
    assert landed not in drawn.forbidden() | drawn.too_sick(), drawn


def test_work_in_tmux_draws_its_user_back_and_nobody_else(pool):
    program("tmux")
    pool.open("rank", settings=RETURNS)
    pool.trust(*(f"login,{name} {host.host_key}" for name, host in pool.hosts.items()))
    pool.use(
        "Host login login-last editor\nProxyCommand ballast --user %r %h\nHostKeyAlias login\nUpdateHostKeys no"
    )
    pool.desk.run("ssh bo@n3 'ssh-agent >/dev/null'")  # a leftover, which is not work
    pool.desk.run("ssh n2 'tmux -S ~/socket new -d -s work'")
    wait_for(lambda: pool.query("editor 1001") == "n2")
    pool.desk.run("scp /etc/hosts login:copy")
    assert pool.hosts["n1"].path("/run/home/ana/copy").exists()
    assert pool.desk.run("ssh login-last 'tmux -S ~/socket ls'").stdout.startswith("work:")
    assert [pool.ssh("editor"), pool.ssh("bo@editor"), pool.ssh("bo@login-last")] == ["n2", "n1", "n1"]

    [server] = pool.servers
    server.run("ballastctl drain n2 --reason 'new disks'")
    done = pool.desk.run("ssh editor hostname")
    assert done.stdout == "n1\n" and "the host with your work, n2, is drained (new disks)" in done.stderr
    server.run("ballastctl undrain n2")
    server.ballastd.stop()
    pool.start_server(server)
    assert pool.ssh("login-last") == "n2"


def test_a_host_that_greets_but_lets_nobody_in_is_soon_passed_over(pool):
    pool.open(None, settings=(ROOT / "conf/recommended.policy").read_text() + "\npending_grace 1\n")
    # The hosts share one kernel, so their hooks give the figures.
    for rank, host in enumerate(pool.hosts.values()):
        load = 4 * min(rank, 1)
        host.write("/run/terms", f"rank 9\ncpus 16\nload_1 {load}\ncpu_percent {6 * load}\n")
        pool.wait_until(host.name, "rank 9")
    pool.hosts["n1"].write("/etc/ssh/authorized_keys", "")
    assert "Permission denied" in pool.desk.run("ssh login true", check=False).stderr
    wait_for(lambda: pool.holds("n1", "missed", uid=1001), what="the pick to count as a miss")
    assert pool.ssh() in ("n2", "n3")
