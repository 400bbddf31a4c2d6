"""The daemon is killed in the middle of a change, again and again."""

import contextlib
import itertools
import os
import random
import signal
import threading

import pytest

from tests.faults import SOAK
from tests.support.home import URL, drafts_in, end

KILLS = 334 if SOAK else 6
CONFIG_KILLS = 100 if SOAK else 3
NAMES = "abcd"


def kill_while(home, chance, change_once):
    """`change_once` returns whether it was acknowledged."""
    pid = home.pid
    assert change_once()
    killer = threading.Timer(chance.uniform(0, 0.12), os.kill, (pid, signal.SIGKILL))
    killer.start()
    with contextlib.suppress(ConnectionError):
        while change_once():
            pass
    killer.join()
    end(pid)


def is_acknowledged(reply):
    assert reply is None or reply["ok"], reply
    return reply is not None


@contextlib.contextmanager
def restarted(home, store):
    with home.raw() as raw:
        if store == "vault":
            assert raw.call("unlock", passphrase="pass")["ok"]
        yield raw


def token_from(home, raw, **target):
    reply = raw.call("get", env=home.env, **target)
    assert reply["ok"] or reply["error"]["code"] == "no_credential", reply
    return reply["credential"]["token"] if reply["ok"] else None


def test_a_kill_in_mid_write_loses_nothing_and_brings_nothing_back(home, store):
    chance, numbers = random.Random(store), itertools.count()
    home.config(
        "servers:\n" + "".join(f"  {name}: {{url: https://{name}.test}}\n" for name in NAMES)
    )
    # What each name may hold: its acknowledged value and, after a kill, the one that was on its way.
    possible = {name: {None} for name in NAMES}

    def check():
        for name in NAMES:
            found = token_from(home, raw, server=name)
            assert found in possible[name]
            possible[name] = {found}
        assert not drafts_in(home.path)

    def write_once():
        name = chance.choice(NAMES)
        token = None if chance.random() < 0.3 else f"marked-{next(numbers)}"
        possible[name].add(token)
        if token:
            reply = raw.call("store", server=name, token=token, store=store, env=home.env)
        else:
            reply = raw.call("erase", server=name, env=home.env)
        if is_acknowledged(reply):
            possible[name] = {token}
        return reply is not None

    for _ in range(KILLS):
        with restarted(home, store) as raw:
            check()
            kill_while(home, chance, write_once)
        assert store == "file" or home.holders("marked") == []
    with restarted(home, store) as raw:
        check()


CONFIG = f"""\
servers:
  a:
    url: {URL}  # A comment.
    ca_file: ca.pem
  minted: {{url: "https://minted.test", auth: {{bearer: {{token: {{command: [echo, fresh]}}}}}}}}
defaults: {{server: a, default_graph: kb}}
aliases:
  everyone: {{server: a, graph: kb, query: people}}
  drafts: {{server: a, graph: kb, query: people, branch: dev}}
"""


@pytest.fixture
def configured(home, store):
    (home.path / "ca.pem").write_text("a certificate")
    home.config(CONFIG)
    assert home.login("a", "T", None, "--store", store).returncode == 0


def declared_name(home, raw):
    (name,) = set(raw.call("config_view", env=home.env)["config"]["servers"]) - {"minted"}
    return name


def check_config(home, raw, name):
    """Each way to the server still leads to its token and its settings."""
    for target in ({"server": name}, {"url": URL}, {}):
        reply = raw.call("get", env=home.env, **target)
        assert reply["ok"], reply
        assert (reply["credential"]["server"], reply["credential"]["token"]) == (name, "T")
        assert reply["credential"]["ca_file"] == str(home.path / "ca.pem")
    assert token_from(home, raw, server="minted") == "fresh"
    for alias in ("everyone", "drafts"):
        assert raw.call("prepare_query", kind="alias", name=alias, env=home.env)["ok"]
    assert "# A comment." in (home.path / "config.yaml").read_text()
    assert not drafts_in(home.path)


@pytest.mark.usefixtures("configured")
@pytest.mark.parametrize("form", ["servers", "targets"])
def test_a_kill_in_mid_rename_leaves_the_login_with_the_name_that_the_config_has(home, store, form):
    if form == "targets":
        home.ok("setup", "omnigraph")
    chance, name = random.Random(store), "a"

    def rename_once():
        nonlocal name
        old, name = name, "b" if name == "a" else "a"
        return is_acknowledged(raw.call("server_rename", server=old, to=name, env=home.env))

    for _ in range(CONFIG_KILLS):
        with restarted(home, store) as raw:
            name = declared_name(home, raw)
            check_config(home, raw, name)
            kill_while(home, chance, rename_once)


@pytest.mark.usefixtures("configured")
@pytest.mark.parametrize("store", ["file"])
def test_a_kill_in_mid_setup_loses_no_setting_and_does_not_block_the_next(home, store):
    chance, removes = random.Random(0), itertools.cycle([False, True])

    def set_up_or_remove():
        return is_acknowledged(raw.call("setup_omnigraph", remove=next(removes), env=home.env))

    for _ in range(CONFIG_KILLS):
        with restarted(home, store) as raw:
            check_config(home, raw, "a")
            kill_while(home, chance, set_up_or_remove)


DIES_AT = """
import os
from omnigraph_credd import __main__
from omnigraph_credd.host.files import Draft
mark, replace, left = Draft.mark_as_due, os.replace, [{commits}]
def dying(*paths):
    if not left[0]:
        os._exit(9)
    left[0] -= 1
    replace(*paths)
def marking(draft):
    mark(draft)
    os.replace = dying
Draft.mark_as_due = marking
__main__.main()
"""


def rename_and_die(home, commits):
    """The daemon dies when it has changed that many of the two config files."""
    home.ok("setup", "omnigraph")
    home.kill()
    daemon = home.spawn("python", "-c", DIES_AT.format(commits=commits))
    assert "listens" in daemon.stderr.readline()
    assert home.call("server_rename", server="a", to="b") is None
    assert daemon.wait() == 9


@pytest.mark.usefixtures("configured")
@pytest.mark.parametrize("store", ["file"])
@pytest.mark.parametrize(("commits", "name"), [(0, "a"), (1, "b")])
def test_two_config_files_change_together_or_not_at_all(home, commits, name):
    rename_and_die(home, commits)
    with home.raw() as raw:
        assert declared_name(home, raw) == name
        check_config(home, raw, name)


@pytest.mark.usefixtures("configured")
@pytest.mark.parametrize("store", ["file"])
def test_an_edit_after_the_kill_is_not_overwritten(home):
    rename_and_die(home, 1)
    own = home.path / "credd.yaml"
    edited = own.read_text() + "# Mine.\n"
    own.write_text(edited)
    os.utime(own, (0, 0))  # As a backup that is put back would have.
    home.start()
    assert own.read_text() == edited and not drafts_in(home.path)
