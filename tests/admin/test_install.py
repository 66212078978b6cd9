import contextlib
import os
import pwd
import subprocess
from pathlib import Path

import pytest

from tests.e2e.machine import Machine
from tests.support import BIN, free_port, run


def install(prefix, *args, status=0):
    done = run("ballastctl", "install", "--prefix", prefix, *args)
    assert done.returncode == status, done.stderr
    return done


def tree(root):
    return {
        str(path.relative_to(root)): path.readlink() if path.is_symlink() else path.read_bytes()
        for path in root.rglob("*")
        if not path.is_dir()
    }


def put(root, name, text):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_text(text)
    return root / name


def test_the_plan_is_what_happens_and_a_second_run_does_nothing(tmp_path):
    accounts = pwd.getpwall()
    planned = install(tmp_path, "server", "--dry-run").stdout
    assert not list(tmp_path.iterdir())
    assert install(tmp_path, "server").stdout == planned.replace("would ", "")
    before = tree(tmp_path)
    assert install(tmp_path, "server").stdout == "nothing to do\n"
    assert tree(tmp_path) == before and pwd.getpwall() == accounts
    assert (tmp_path / "etc/ballast.key").stat().st_mode & 0o777 == 0o600


def test_what_is_installed_balances_a_login(tmp_path):
    install(tmp_path, "server", "agent", "client", "--server", "127.0.0.1", "--host", "n9", "--alias", "gpu")
    rc, commands = tmp_path / "etc/ballastrc", tmp_path / "usr/local/bin"
    with rc.open("a") as file:
        file.write(f"data_port 127.0.0.1:{free_port()}\ndata_timeout 30\npid_file {tmp_path}/pid\n")
        file.write(
            f"log_file {tmp_path}/var/log/ballast/log\nhost_name n1\nsshd_port off\nnologin_files none\n"
        )

    def command(name, *args):
        return subprocess.check_output([commands / name, *args], text=True, timeout=120)

    assert command("ballastctl", "check", "-c", rc).endswith("ok for the server, agent, client\n")
    command("ballastd", "-c", rc)
    try:
        command("ballast-agent", "-c", rc)
        assert command("ballast", "-c", rc, "-l", "gpu") == "n1\n"
    finally:
        os.kill(int((tmp_path / "pid").read_text()), 15)


def test_each_role_gets_only_what_it_needs(tmp_path):
    install(tmp_path / "c", "client", "--server", "s1", "--server", "s2:99", "--host", "n1")
    assert [name for name in tree(tmp_path / "c") if name.startswith(("etc", "var"))] == ["etc/ballastrc"]
    assert "s1 s2:99\n" in (tmp_path / "c/etc/ballastrc").read_text()
    assert "keygen --host" in install(tmp_path / "a", "agent", "--server", "s1").stderr
    assert not (tmp_path / "a/etc/ballast.key").exists()  # one of its own would match no server's
    install(tmp_path / "a", "agent", "--key", put(tmp_path, "key", "the site's key\r\n"))
    found = tree(tmp_path / "a")
    assert found["etc/ballast.key"] == b"the site's key\n"
    assert [name for name in found if "systemd" in name] == ["etc/systemd/system/ballast-agent.service"]
    assert (
        "another key"
        in install(tmp_path / "a", "agent", "--key", put(tmp_path, "key", "new"), status=1).stderr
    )
    assert tree(tmp_path / "a") == found


def test_a_gate_gets_its_addresses_and_no_key_and_sshd_is_left_to_the_administrator(tmp_path):
    printed = install(tmp_path, "gate", "--server", "s1", "--host", "n1", "--alias", "gpu").stdout
    found = tree(tmp_path)
    assert {name for name in found if name.startswith("etc")} == {
        "etc/ballastrc",
        "etc/systemd/system/ballast-gate.service",
    }
    assert b" gpu=127.0.44.1:22 gpu-last=127.0.44.2:22\n" in found["etc/ballastrc"]
    assert "127.0.44.2 gpu-last" in printed and "ListenAddress" in printed and "gate_listen" not in printed
    settings = put(tmp_path, "other/etc/ballastrc", "data_host s1\nhosts_login n1\nalias_last _old\n")
    assert "gate_listen login=127.0.44.1:22 login_old=" in install(tmp_path / "other", "gate").stdout
    assert "gate" not in settings.read_text()


def test_over_ballast_2_5_nothing_is_lost(tmp_path):
    settings = (
        "data_db /srv/b.sqlite\ndata_port [::1]:5511\nrun_user nobody\nlog_file /var/log/ballastd.log\n"
    )
    put(tmp_path, "etc/ballastrc", settings)
    put(tmp_path, "etc/ballast.key", "old key")
    put(tmp_path, "etc/systemd/system/ballastd.service", "the old unit")
    put(tmp_path, "etc/systemd/system/ballastd.service.old", "an older one")
    put(tmp_path, "usr/local/bin/ballastd", "#!/usr/bin/perl")
    put(tmp_path, "usr/local/sbin/ballastd", "#!/usr/bin/perl")
    before = tree(tmp_path)
    warnings = install(tmp_path, "server").stderr
    after = tree(tmp_path)
    assert after["usr/local/bin/ballastd"] == BIN / "ballastd"
    for name, kept in [("usr/local/bin/ballastd", ".old"), ("etc/systemd/system/ballastd.service", ".old1")]:
        assert after[name + kept] == before.pop(name)
    assert before.items() <= after.items()
    assert b"\nUser=nobody\n" in after["etc/systemd/system/ballastd.service"]
    assert b"\nListenStream=[::1]:5511\n" in after["etc/systemd/system/ballastd.socket"]
    for words in (
        "cannot write /srv/b.sqlite",
        "cannot write /var/log/ballastd.log",
        "hides the new command",
    ):
        assert words in warnings


@pytest.mark.parametrize("setting", ["legacy_agents 1", "allow_unsealed 1", "data_db {}/old.db"])
def test_a_site_that_runs_without_a_key_is_not_given_one(tmp_path, setting):
    (tmp_path / "old.db").write_bytes(bytes(12) + (0x00061561).to_bytes(4, "little"))
    put(tmp_path, "etc/ballastrc", setting.format(tmp_path))
    assert "no key was made" in install(tmp_path, "server").stderr
    assert not (tmp_path / "etc/ballast.key").exists()


def test_nothing_is_written_outside_the_prefix(tmp_path):
    put(tmp_path, "root/etc/ballastrc", f"key_file {tmp_path}/root/../outside.key\n")
    assert "left alone" in install(tmp_path / "root", "server").stderr
    assert [path.name for path in tmp_path.iterdir()] == ["root"]


def test_an_upgrade_repoints_the_commands_and_renews_the_pages(tmp_path):
    install(tmp_path, "server")
    fresh = tree(tmp_path)
    (tmp_path / "usr/local/bin/ballastd").unlink()
    (tmp_path / "usr/local/bin/ballastd").symlink_to(Path("/nonexistent/ballast-old/bin/ballastd"))
    put(tmp_path, "usr/local/share/man/man8/ballastd.8", "stale")
    assert len(install(tmp_path, "server").stdout.splitlines()) == 2
    assert tree(tmp_path) == fresh


def test_removal_keeps_the_settings_the_key_the_data_and_other_roles(tmp_path):
    install(tmp_path, "server", "agent")
    put(tmp_path, "var/lib/ballast/ballast.sqlite", "history")
    put(tmp_path, "usr/local/bin/ballast", "someone else's")
    before = tree(tmp_path)
    install(tmp_path, "server", "agent", "--remove", "--dry-run")
    install(tmp_path, "agent", "--remove")
    gone = before.keys() - tree(tmp_path).keys()
    assert gone == {"usr/local/bin/ballast-agent", "etc/systemd/system/ballast-agent.service"}
    install(tmp_path, "server", "client", "--remove")
    left = {"etc/ballastrc", "etc/ballast.key", "var/lib/ballast/ballast.sqlite", "usr/local/bin/ballast"}
    assert tree(tmp_path).keys() == left


@pytest.mark.parametrize(
    "args, status, words",
    [
        (["agent"], 1, "--server HOST"),
        (["client", "--server", "s1"], 1, "--host HOST"),
        (["agent", "--server", "s1", "--key", "/nonexistent"], 1, "no such key file"),
        (["agent", "--server", "s1\nroot_hook x"], 2, "expected HOST"),
        (["server", "--prefix", "a b"], 2, "expected a path"),
        (["server", "--prefix", ""], 2, "expected a path"),
        (["sever"], 2, "invalid choice"),
    ],
)
def test_a_mistake_is_named_before_anything_changes(tmp_path, args, status, words):
    assert words in install(tmp_path, *args, "--dry-run", status=status).stderr
    assert not list(tmp_path.iterdir())


def test_without_root_only_a_trial_or_a_plan_is_possible():
    with contextlib.closing(Machine()) as machine:
        command = [
            "setpriv",
            "--reuid=54321",
            "--regid=54321",
            "--clear-groups",
            BIN / "ballastctl",
            "install",
        ]
        assert "needs root" in machine.run(*command, "server", check=False).stderr
        assert "would write /etc/ballastrc" in machine.run(*command, "server", "--dry-run").stdout
        machine.run(*command, "server", "--prefix", "/var/tmp/trial")
        assert machine.path("/var/tmp/trial/etc/ballast.key").exists()
