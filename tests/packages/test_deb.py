"""The .debs in clean Debian roots, which have no compiler, no pip and no running systemd."""

import re

import pytest

from tests.e2e.quick_start import follow_the_page
from tests.packages.machines import DIST, Root, built, call
from tests.packages.sites import ADD_A_USER, LOG_IN, ROLES, SETTINGS, install, refusing_no_login
from tests.support import ROOT, program

START = "mkdir -p /run/sshd; /usr/sbin/sshd; ballastd; ballast-agent"
STOP = "kill $(cat /run/ballastd.pid); for n in $(seq 100); do pgrep -r R,S,D -x ballastd || break; sleep 0.1; done"
KEPT = "sha256sum /etc/ballastrc /etc/ballast.key"


@pytest.fixture
def root(work):
    with Root("bookworm", work) as root:
        yield root


@pytest.mark.parametrize("kind, python", [("bookworm", "311"), ("trixie", "313")])
def test_a_login_goes_through_the_packages(work, kind, python):
    if not any(DIST.glob(f"*-cp{python}-*.whl")):
        pytest.skip(f"PYTHONS did not have the Python of {kind}")
    with Root(kind, work) as root:
        assert "warning" not in root.run(f"umask 077; {install(*ROLES)}")
        assert root.run("stat -c '%U:%G %a' /etc/ballast.key /var/lib/ballast").splitlines() == [
            "root:ballast 640",
            "ballast:ballast 750",
        ]
        root.run(
            f"{ADD_A_USER}\n{SETTINGS}; echo 'http_port 4480' >>/etc/ballastrc; {START}; ballastctl check"
        )
        assert root.run(LOG_IN) == "n1"
        assert root.run("ps -o user= -C ballastd") == "ballast"
        assert "$ ballast -l least-cpu\n" in root.run("su - ana -c 'ballastctl demo'")
        fetch = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:4480/').status)"
        assert root.run(f'python3.{python[1:]} -c "{fetch}"') == "200"
        changed = root.run("dpkg --verify " + " ".join(f"ballast-{role}" for role in ROLES))
        assert [line.split()[-1] for line in changed.splitlines()] == ["/etc/ballastrc"]


def test_the_quick_start_and_then_the_page_on_keys(work):
    blocks = re.findall(r"(?ms)^ *```sh\n(.*?)^ *```", (ROOT / "docs/keys.md").read_text())
    give_a_key, *before_new_keys, retire = blocks
    with Root("bookworm", work) as server, Root("bookworm", work) as n1, Root("bookworm", work) as n2:
        follow_the_page({"ballast1": server, "n1": n1, "n2": n2}, "/usr/bin/python3.11", "/dist")

        def keys_after(script):
            assert "warning" not in server.run(script)
            assert (n1.run("ballast-agent"), n2.run("ballast-agent")) == ("", "")
            return server.run("ballastctl status | grep -o 'Keys: .*'")

        assert [*map(keys_after, before_new_keys)] == ["Keys: 2 host."] * 2 + ["Keys: 2 host (old)."]
        n1.run("cp -p /etc/ballast.key /run/old.key")
        assert (
            keys_after(give_a_key + give_a_key.replace("n1", "n2")) == keys_after(retire) == "Keys: 2 host."
        )
        assert "made from another key" in n1.attempt("mv /run/old.key /etc/ballast.key; ballast-agent")[1]

        server.run("echo revoked_keys n1.example.org/1 >>/etc/ballastrc; ballastctl reload")
        assert re.findall(r"(?m)^(n\d)\.example\.org +login", server.run("ballastctl status")) == ["n2"]
        assert keys_after(give_a_key) == "Keys: 2 host."


def test_a_login_host_and_a_bastion_do_not_carry_the_server(root):
    root.run(install("common", "client"))
    assert root.run("ballast --version").startswith("ballast ") and not root.exists("/usr/lib/ballast")
    assert root.attempt("id ballast")[0] != 0
    root.run(install("gate", "agent"))
    assert root.run("ballast-gate --version").startswith("ballast-gate ")
    assert "load_1" in root.run("ballast-agent --stdout")
    folders = root.run("ls -d /usr/lib/ballast/*/packages/ballast/* | xargs -n1 basename").split()
    assert set(folders) == {"agent", "client", "common", "gate"}
    assert not root.exists("/etc/ballast.key")  # one of its own would match no server's


def test_an_upgrade_keeps_everything_and_a_removal_keeps_the_data(root):
    root.run(f"{install(*ROLES)}\n{ADD_A_USER}\n{SETTINGS}; {START}; {LOG_IN}")
    root.run("echo 'last_login_7 = n1' | ballastctl import -")
    before = root.run(KEPT)
    with refusing_no_login(root):
        root.run(install(*ROLES, folder="/work/next"))
    root.run(f"{STOP}; ballastd")
    assert root.run(KEPT) == before
    assert root.run("ballastd --dump last_login_7") == "last_login_7 = n1"

    names = " ".join(f"ballast-{role}" for role in ROLES)
    root.run(f"{STOP}; dpkg --remove {names}")
    assert root.run(KEPT) == before and root.run("find /usr -name '*ballast*'") == ""
    root.run(f"dpkg --purge {names}")
    assert root.exists("/etc/ballast.key") and not root.exists("/etc/ballastrc")
    root.run(install(*ROLES))
    assert root.run("ballastd --dump last_login_7") == "last_login_7 = n1"


def test_moving_over_from_the_releases_ballastctl_install_asks_nothing_and_refuses_no_login(root):
    root.run(f"""
        cp -a /work/ballast /opt
        printf 'data_host n1\\ndata_port 5511\\nrun_user daemon\\ndata_alias login\\n' >/etc/ballastrc
        echo policy_login cpu >>/etc/ballastrc
        echo data_db /var/lib/ballast/ballast.sqlite >>/etc/ballastrc; {SETTINGS}
        /opt/ballast/bin/ballastctl install server agent client
        mkdir -p /etc/systemd/system/multi-user.target.wants
        ln -s /etc/systemd/system/ballastd.service /etc/systemd/system/multi-user.target.wants
        {ADD_A_USER}
        {START}
        echo 'last_login_7 = n1' | ballastctl import -
    """)
    assert "3.0.0" in root.run("ballastd --version")
    before = root.run(KEPT)
    with refusing_no_login(root):
        assert "warning" not in root.run(install(*ROLES))
    root.run(f"{STOP}; rm -r /opt/ballast; /usr/local/bin/ballastd; /usr/local/bin/ballast-agent")
    assert (root.run(KEPT), root.run(LOG_IN)) == (before, "n1")
    assert root.run("ballastd --dump last_login_7") == "last_login_7 = n1"
    assert root.run("find /usr/local/share -name '*ballast*'; dpkg-divert --list '*ballast*'") == ""
    units = "/etc/systemd/system"
    assert not root.exists(f"{units}/ballastd.service")
    assert (
        root.run(f"readlink {units}/*.wants/ballastd.service") == "/usr/lib/systemd/system/ballastd.service"
    )
    assert {"User=daemon", "ListenStream=5511"} <= set(root.run(f"cat {units}/ballastd.*.d/*").split())
    root.run(install(*ROLES, folder="/work/next"))
    assert root.run(KEPT) == before


def test_a_site_without_a_key_is_given_none_and_what_hides_the_package_is_named(root):
    root.run("echo legacy_agents 1 >/etc/ballastrc; echo '#!/usr/bin/perl' >/usr/local/bin/ballastd")
    output = root.run(install("common", "server"))
    assert "no key was made" in output and "/usr/local/bin/ballastd hides" in output
    assert not root.exists("/etc/ballast.key")
    assert "apt-get remove ballast-server" in root.attempt("ballastctl install server --remove")[1]


def test_every_bundled_library_is_listed_with_its_licence(root):
    root.run(install(*ROLES))
    listing = (DIST / "BUNDLED-LICENCES.txt").read_text().lower().replace("-", "_")
    records = root.run("cd /usr/lib/ballast; ls -d */packages/*.dist-info").lower().split()
    assert len(records) > 20
    for name, version in re.findall(r"packages/(\w+)-(\S+)\.dist-info", " ".join(records)):
        assert name == "ballast_lb" or re.search(rf"\n  {name} {version}: \w", listing), name


def test_lintian_finds_only_what_bundling_brings():
    # Bytecode is shipped on purpose, and the licences' texts lie with the libraries.
    expected = (
        "package-installs-python-pycache-dir,embedded-library,copyright-not-using-common-license-for-apache2"
    )
    expected += ",bogus-mail-host,bogus-mail-host-in-debian-changelog"  # unless PACKAGER is set
    call(
        program("lintian"),
        "--fail-on=error",
        "--display-level=>=error",
        f"--suppress-tags={expected}",
        *built("*.deb"),
    )
