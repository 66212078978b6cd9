"""One machine's life under real systemd. The tests share a guest, and each goes on from the one before."""

import json

import pytest

from tests.packages.machines import Guest, built, call
from tests.packages.sites import ADD_A_USER, LOG_IN, ROLES, SETTINGS, install, refusing_no_login

SERVICES = "ballastd ballast-agent"


@pytest.fixture(scope="module")
def guest(work, tmp_path_factory):
    call("cp", *built("*.deb"), *built("*.rpm"), work)
    with Guest(tmp_path_factory.mktemp("guest"), work) as guest:
        yield guest


@pytest.fixture(autouse=True)
def journal_on_failure(guest):
    yield
    print(guest.run("journalctl --no-pager -n 60 -u 'ballast*'"))


def shown(guest, name, units=SERVICES):
    return guest.run(f"systemctl show --value --property={name} {units}").split()


def wait_until_up(guest):
    guest.wait_for("[ $(ballast -l login) = n1 ]")


def test_the_units_of_ballastctl_install(guest):
    guest.run(f"""
        cp -a /work/ballast /opt
        /opt/ballast/bin/ballastctl install server agent client --server 127.0.0.1 --host n1
        {ADD_A_USER}
        {SETTINGS}; echo 'last_login_7 = n1' | ballastctl import -
        systemctl enable --now {SERVICES}
    """)
    wait_until_up(guest)
    assert guest.run(LOG_IN) == "n1"


def test_the_packages_take_over_and_refuse_no_login(guest):
    # While the server restarts, a client goes by hosts_login.
    guest.run("echo hosts_login n1 >>/etc/ballastrc")
    with refusing_no_login(guest, f"({LOG_IN} 2>/dev/null)"):
        guest.run(install(*ROLES, folder="/work"))
    guest.run(f"rm -r /opt/ballast; {SETTINGS}")
    assert shown(guest, "UnitFileState") == ["enabled"] * 2
    for pid in shown(guest, "MainPID"):
        assert "/usr/lib/ballast/" in guest.run(f"cat /proc/{pid}/cmdline")
    assert guest.run(LOG_IN) == "n1" and guest.run("ballastd --dump last_login_7") == "last_login_7 = n1"


def test_the_confined_agent_sees_another_users_session(guest):
    guest.run("su - ana -c 'ssh login \"until [ -e /run/log-out ]; do sleep 1; done\"' &")
    guest.wait_for("ballastd --dump n1:sid_ | grep uid:$(id -u ana) | grep -v io_reads:0")
    guest.run("touch /run/log-out")
    assert guest.run("ps -o user= -C ballastd") == "ballast"


def test_a_reload_says_whether_the_file_was_taken(guest):
    before = shown(guest, "MainPID")
    guest.run("printf 'policy_other 1\\ndata_alias_other login\\nhosts_other none\\n' >>/etc/ballastrc")
    guest.run("systemctl reload ballastd")
    assert guest.run("ballast -l other") == "n1"
    guest.run("cp /etc/ballastrc /run/good; sed -i s/policy_login/polcy_login/ /etc/ballastrc")
    try:
        assert guest.attempt("systemctl reload ballastd")[0] != 0
        assert guest.run("ballast -l login") == "n1" and shown(guest, "MainPID") == before
    finally:
        guest.run("cp /run/good /etc/ballastrc")


def test_the_journal_knows_a_warning_from_a_pick(guest):
    guest.run("journalctl --sync")
    warnings = guest.run("journalctl -p warning -u ballastd -o cat")
    assert "polcy_login" in warnings and "returns" not in warnings
    assert "returns" in guest.run("journalctl -u ballastd -o cat")


def test_a_killed_server_comes_back(guest):
    guest.run("systemctl kill --signal=KILL ballastd")
    guest.wait_for("[ $(systemctl show --value -p NRestarts ballastd) = 1 ] && systemctl is-active ballastd")
    wait_until_up(guest)


def test_with_the_socket_on_the_server_answers_every_login_of_an_upgrade(guest):
    guest.run("systemctl stop ballastd; systemctl enable --now ballastd.socket ballastd")
    wait_until_up(guest)
    before = shown(guest, "MainPID")
    with refusing_no_login(guest):
        guest.run(install(*ROLES, folder="/work/next"))
    assert not set(before) & set(shown(guest, "MainPID")) and shown(guest, "ActiveState") == ["active"] * 2


def test_a_restore_with_the_socket_on(guest):
    guest.run("ballastctl backup /var/backups/b.sqlite; ballastd --purge last_login_7")
    guest.run("ballastctl restore /var/backups/b.sqlite")
    wait_until_up(guest)
    assert guest.run("ballastd --dump last_login_7") == "last_login_7 = n1"


def test_a_login_through_the_gate_outlasts_its_upgrade(guest):
    guest.run("""
        echo gate_listen login=127.0.44.1:22 >>/etc/ballastrc; echo 127.0.44.1 login >>/etc/hosts
        echo ListenAddress 127.0.0.1 >/etc/ssh/sshd_config.d/gate.conf; systemctl restart ssh
        sed -i 's/^login/login,n1/' /etc/ssh/ssh_known_hosts; systemctl enable --now ballast-gate
        held='touch /tmp/in; until [ -e /run/upgraded ]; do sleep 1; done; hostname'
        su - ana -c "ssh -J n1 login '$held'" >/run/held 2>&1 &
    """)
    guest.wait_for("[ -e /tmp/in ]")
    before = shown(guest, "MainPID", "ballast-gate")
    guest.run(install("gate", folder="/work/next") + "; touch /run/upgraded")
    guest.wait_for("[ -s /run/held ]")
    assert guest.run("cat /run/held") == "n1" and shown(guest, "MainPID", "ballast-gate") != before
    assert guest.run("su - ana -c 'ssh -J n1 login hostname'") == "n1"
    assert "ana" in guest.run("journalctl -u ballast-gate -o cat")


def test_the_agent_starts_after_the_server_and_stops_before_it(guest):
    def events(boot):
        lines = guest.run(
            f"journalctl -b {boot} -o json _PID=1 UNIT=ballastd.service UNIT=ballast-agent.service"
        )
        entries = [entry for entry in map(json.loads, lines.splitlines()) if "JOB_TYPE" in entry]
        return [
            f"{entry['MESSAGE'].split()[0]} {entry['UNIT'].removesuffix('.service')}" for entry in entries
        ]

    guest.reboot()
    assert events(-1)[-4:] == [
        "Stopping ballast-agent",
        "Stopped ballast-agent",
        "Stopping ballastd",
        "Stopped ballastd",
    ]
    assert events(0) == [
        "Starting ballastd",
        "Started ballastd",
        "Starting ballast-agent",
        "Started ballast-agent",
    ]
    read = "import sqlite3, sys; print(*sqlite3.connect(sys.argv[1]).execute('SELECT * FROM events'))"
    assert "shutting down" in guest.run(f'python3.11 -c "{read}" /var/lib/ballast/ballast.sqlite.record')
    wait_until_up(guest)


def test_removal_stops_the_services_and_the_rpms_find_the_data(guest):
    guest.run("dpkg --remove " + " ".join(f"ballast-{role}" for role in ROLES))
    assert (
        guest.run("pgrep -a ballast || true; find /etc/systemd /usr/local/bin -xtype l -name '*ballast*'")
        == ""
    )
    guest.run(f"rpm --nodeps --install /work/*.rpm; systemctl enable --now {SERVICES}")
    wait_until_up(guest)
    assert guest.run(LOG_IN) == "n1" and guest.run("ballastd --dump last_login_7") == "last_login_7 = n1"
    guest.run("rpm --nodeps --erase $(rpm -qa 'ballast-*')")
    assert shown(guest, "ActiveState") == ["inactive"] * 2
