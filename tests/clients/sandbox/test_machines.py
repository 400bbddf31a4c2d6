"""Machines that differ from the usual one, and our commands inside another tool's sandbox."""

import errno
import os
import socket

import pytest

from tests.support.home import need, wait_for, write
from tests.support.lease import as_ordinary_user, without_system_call

LENT = ("agent", "--graph", "prod/kb")
MODES = pytest.mark.parametrize("flags", [(), ("--preset", "strict")])
WITH_MOUNTS = ("bwrap", "--dev-bind", "/", "/")


def needs_root():
    if os.geteuid():
        pytest.skip("only root can act as another user")


@MODES
def test_a_user_who_is_not_in_the_password_file_has_a_name(home, flags):
    needs_root()
    need("ssh")
    home.login()
    home.ok("daemon", "stop")
    nameless, script = as_ordinary_user(home, uid=54321), "id -un; id -gn; ssh -G host >/dev/null"
    assert "No user exists" in home.run(*nameless, "sh", "-c", script).stderr
    done = home.run(*nameless, "omnigraph-cred", *LENT, *flags, "sh", "-ec", script)
    assert (done.returncode, done.stdout) == (0, "agent\nagent\n"), done.stderr


@MODES
def test_ssh_takes_the_config_that_root_owns(home, flags):
    needs_root()
    need("ssh")
    home.login()
    home.ok("daemon", "stop")
    user = as_ordinary_user(home, uid=54321)
    write(home.root / "ssh" / "deeper" / "policy", "Port 2222\n", 0o644)
    includes = 'Match all\n  include "ssh_config.d/deeper/*"  # It has the port.\n'
    included = write(home.root / "ssh" / "company.conf", includes, 0o644)
    mounted = (*WITH_MOUNTS, "--ro-bind", included.parent, "/etc/ssh/ssh_config.d")
    done = home.run(*mounted, *user, "omnigraph-cred", *LENT, *flags, "ssh", "-G", "host")
    assert "port 2222" in done.stdout, done.stderr


def test_a_resolver_file_that_is_replaced_is_followed(home, confine):
    """As with systemd-resolved, the file lies under /run."""
    managed = write(home.root / "resolve" / "stub.conf", "nameserver 127.0.0.53\n")
    etc = home.root / "etc"
    etc.mkdir()
    (etc / "resolv.conf").symlink_to("/run/resolve/stub.conf")
    mounts = ("--tmpfs", "/run", "--bind", managed.parent, "/run/resolve", "--bind", etc, "/etc")
    agent = confine(under=(*WITH_MOUNTS, *mounts, "--die-with-parent"))
    assert agent.run("cat /etc/resolv.conf")[1] == "nameserver 127.0.0.53"
    write(home.root / "resolve" / "next", "nameserver ::1\n").replace(managed)
    wait_for(lambda: agent.run("cat /etc/resolv.conf")[1] == "nameserver ::1")
    agent.finish()


def test_a_cache_in_the_home_works_under_a_preset_and_a_note_says_so(home, confine):
    done = home.cred(*LENT, "sh", "-c", "mkdir ~/.cache")
    assert done.returncode == 1 and "keeps a cache there, add --preset strict" in done.stderr
    done = home.cred(*LENT, "--preset", "strict", "sh", "-c", "mkdir ~/.cache")
    assert done.returncode == 0 and "cache" not in done.stderr


@pytest.mark.parametrize(
    "refused", [("connect", errno.EPERM), ("socket", errno.EPERM, 0, socket.AF_UNIX)]
)
def test_where_a_sandbox_closes_sockets_the_error_says_so(home, refused):
    home.login()
    done = home.run(*without_system_call(*refused), "omnigraph-cred", "token", "prod")
    assert done.returncode == 7 and "a sandbox keeps this program from it" in done.stderr
    assert "run this outside that sandbox" in done.stderr


@pytest.mark.parametrize("has_home", [True, False])
def test_where_a_sandbox_closes_the_home_the_error_says_so(home, has_home):
    if not has_home:
        home.path.rmdir()
    done = home.run(*WITH_MOUNTS, "--ro-bind", home.user, home.user, "omnigraph-cred", "status")
    assert done.returncode == 7 and "a sandbox keeps" in done.stderr, done.stderr
    assert "run this outside that sandbox" in done.stderr and home.pid is None


@pytest.mark.parametrize(
    "sandbox",
    [
        (*WITH_MOUNTS, "--unshare-net"),
        (*WITH_MOUNTS, "--unshare-net", "--unshare-pid", "--proc", "/proc"),
        without_system_call("socket", errno.EPERM, 0, socket.AF_INET),
    ],
    ids=["network", "network and processes", "filter"],
)
def test_no_daemon_is_started_in_a_sandbox_without_a_network(home, sandbox):
    home.login()
    assert home.run(*sandbox, "omnigraph-cred", "token", "prod").stdout == "T\n"
    home.ok("daemon", "stop")
    done = home.run(*sandbox, "omnigraph-cred", "token", "prod")
    assert done.returncode == 7 and "this is a sandbox without a network" in done.stderr
    assert home.pid is None


def test_one_that_was_started_without_a_network_makes_way_for_a_caller_that_has_one(home):
    cut_off = (*WITH_MOUNTS, "--unshare-net", "omnigraph-cred")
    home.run(*cut_off, "daemon", "start").check_returncode()
    first = home.pid
    home.run(*cut_off, "status").check_returncode()
    assert home.pid == first
    home.ok("status")
    assert home.pid not in (first, None)
