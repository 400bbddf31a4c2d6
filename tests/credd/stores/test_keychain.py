import contextlib
import json
import shutil
import signal
from pathlib import Path

import pytest

from tests.support.home import URL, Home, Raw, is_alive, wait_for, write


def test_an_item_is_where_other_tools_can_find_it(home, keychain):
    home.login()
    assert json.loads(keychain.lookup("omnigraph:prod")) == {"v": 2, "token": "T", "endpoint": URL}
    home.ok("logout", "prod")
    assert keychain.lookup("omnigraph:prod") == ""


def test_homes_do_not_see_each_others_items(home, keychain):
    scratch = Home(home.root, "scratch")
    scratch.env |= keychain.env
    try:
        home.login(token="real")
        scratch.config(
            f"servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{keychain: 'omnigraph:prod'}}}}}}}}}}"
        )
        assert scratch.token("prod") == "!no_credential"
        scratch.login(token="scratch")
        assert scratch.token("prod") == "scratch"
        scratch.ok("logout", "prod")
    finally:
        scratch.close()
    home.kill()
    assert home.token("prod") == "real"


def test_a_home_that_is_moved_keeps_its_items_although_a_new_one_takes_its_place(home, keychain):
    home.login()
    home.kill()
    moved = Home(home.root, "moved")
    moved.env |= keychain.env
    home.path.rename(moved.path)
    home.login(token="fresh")
    try:
        assert (moved.token("prod"), home.token("prod")) == ("T", "fresh")
    finally:
        moved.close()


def test_with_no_keychain_asking_for_one_is_an_error(home):
    done = home.login("prod", "marked", URL, "--store", "keychain")
    assert done.returncode == 7 and "vault init" in done.stderr
    assert home.holders("marked") == [] and not (home.path / "config.yaml").exists()


@pytest.mark.parametrize("backend", ["null", "fail"])
def test_a_back_end_that_keeps_nothing_counts_as_none(home, keychain, backend):
    done = home.login(env={"PYTHON_KEYRING_BACKEND": f"keyring.backends.{backend}.Keyring"})
    assert "plain text" in done.stderr and home.json("token", "prod")["source"] == "file"


def test_a_plain_text_back_end_counts_as_none(home):
    source = """
        import keyring.backend
        class PlaintextKeyring(keyring.backend.KeyringBackend):
            priority = 9
            get_password = set_password = None
    """
    write(home.root / "site" / "loose.py", source)
    env = {"PYTHONPATH": home.root / "site", "PYTHON_KEYRING_BACKEND": "loose.PlaintextKeyring"}
    assert "plain text" in home.login(env=env).stderr


@pytest.mark.parametrize("way", ["a plug-in", "keyring's config file"])
def test_with_no_bus_another_keychain_is_still_found(home, way):
    source = """
        import keyring.backend
        class Keyring(keyring.backend.KeyringBackend):
            priority, items = 9, {}
            def get_password(self, service, account): return self.items.get((service, account))
            def set_password(self, service, account, value): self.items[service, account] = value
    """
    site = write(home.root / "site" / "safe.py", source).parent
    if way == "a plug-in":
        write(site / "safe-1.dist-info" / "METADATA", "Name: safe\n")
        write(site / "safe-1.dist-info" / "entry_points.txt", "[keyring.backends]\nsafe = safe\n")
    else:
        config = home.user / ".config" / "python_keyring" / "keyringrc.cfg"
        write(config, "[backend]\ndefault-keyring = safe.Keyring\n")
    assert home.login(env={"PYTHONPATH": site}).returncode == 0
    assert home.json("token", "prod")["source"] == "keychain"


def test_with_no_keychain_a_login_starts_no_process_to_look_for_one(home):
    assert "no keychain was found" in home.login().stderr
    children = Path(f"/proc/{home.pid}/task").glob("*/children")
    assert {path.read_text() for path in children} == {""}


def test_a_locked_keychain_is_an_error_and_blocks_only_what_it_holds(home, keychain):
    home.login()
    home.login("plain", "P", "https://plain.test", "--store", "file")
    keychain.lock()
    home.ok("lock")
    assert home.token("prod") == "!locked"
    assert home.login("new", "marked", "https://new.test").returncode == 5
    assert home.holders("marked") == []
    assert home.token("plain") == "P"
    assert (
        home.run("git-credential-omnigraph", "get", input="protocol=https\nhost=x.test\n").stderr
        == ""
    )


def test_a_dialog_is_raised_only_for_a_person_at_the_desktop(home, keychain):
    home.login()
    home.login("plain", "P", "https://plain.test", "--store", "file")
    keychain.lock()
    home.ok("lock")
    desktop = keychain.env | {"DISPLAY": ":0"}
    unseen = [
        (True, desktop | {"SSH_CONNECTION": "a 1 b 22"}),
        (True, keychain.env),
        (False, desktop),
        (True, desktop | {"OMNIGRAPH_AGENT_MODE": "1"}),
    ]
    with keychain.dialogs() as was_raised, home.raw() as raw:
        for interactive, env in unseen:
            assert (
                raw.call("get", server="prod", interactive=interactive, env=env)["error"]["code"]
                == "locked"
            )
        assert not was_raised()
        raw.send("get", server="prod", interactive=True, env=desktop)
        wait_for(was_raised)
        assert home.token("plain") == "P"


def test_a_keychain_stopped_in_mid_call_delays_nobody_else(home, keychain):
    home.login()
    home.login("plain", "P", "https://plain.test", "--store", "file")
    keychain.daemon.send_signal(signal.SIGSTOP)
    with home.raw() as waiting:
        waiting.send("store", server="new", token="marked", env=keychain.env)
        assert home.call("get", server="plain")["credential"]["token"] == "P"
        assert home.call("get", server="prod")["credential"]["token"] == "T"
        waiting.socket.setblocking(False)
        with pytest.raises(BlockingIOError):
            waiting.socket.recv(1)
        waiting.socket.settimeout(30)
        assert "within 4 s" in waiting.reply()["error"]["message"]
    assert home.holders("marked") == []
    keychain.daemon.send_signal(signal.SIGCONT)
    assert home.login(token="after").returncode == 0 and home.token("prod") == "after"


def test_a_keychain_that_is_gone_is_no_reason_for_plain_text(home, keychain):
    home.login()
    keychain.stop()
    assert home.login(token="marked").returncode == 7 and home.holders("marked") == []
    keychain.start()
    home.ok("lock")
    assert home.token("prod") == "T"


def test_a_keychain_that_appears_later_is_found(home, bus):
    pid = home.start()
    assert home.json("login", "a", input="A\n")["store"] == "file"
    assert home.json("login", "b", input="B\n", env=bus.env)["store"] == "file"
    bus.start()
    assert home.json("login", "prod", "--url", URL, input="T\n", env=bus.env)["store"] == "keychain"
    home.ok("lock")
    assert (home.token("prod"), home.pid) == ("T", pid)  # As from cron, with no bus of its own.


@pytest.mark.parametrize("then", ["login", "logout"])
def test_an_old_item_never_comes_back(home, keychain, then):
    home.login(token="old")
    keychain.stop()
    home.ok(then, "prod", *(["--store", "file"] if then == "login" else []), input="new\n")
    keychain.start()
    home.kill()
    expected = "new" if then == "login" else "!no_credential"
    assert "old" in keychain.lookup("omnigraph:prod") and home.token("prod") == expected
    home.ok("unlock")
    assert keychain.lookup("omnigraph:prod") == "" and home.token("prod") == expected


def test_a_login_removes_the_plain_text_copy(home, keychain):
    write(home.credentials, "[prod]\ntoken = marked-old\n")
    home.login()
    assert home.holders("marked-old") == []


async def test_the_cache_lasts_a_minute(keychain, local):
    await local.ok("store", server="prod", url=URL, token="T")
    keychain.stop()
    local.clock.passed += 50
    assert await local.token("prod") == "T"
    local.clock.passed += 11
    assert await local.token("prod") == "!unavailable"


def test_a_source_reads_another_tools_item_and_keeps_our_bindings(home, keychain):
    keychain.save("omnigraph:theirs", "bare\n", "user", "someone")
    home.login("other", "O", "https://other.test")
    servers = {
        "a": ("https://a.test", "omnigraph:theirs"),
        "b": ("https://other.test", "omnigraph:other"),
        "c": ("https://c.test", "omnigraph:other"),
    }
    config = {
        n: {"url": u, "auth": {"bearer": {"token": {"keychain": k}}}}
        for n, (u, k) in servers.items()
    }
    home.config(json.dumps({"servers": config}))
    assert [home.token(name) for name in "abc"] == ["bare", "O", "!endpoint_mismatch"]


def test_the_child_ends_with_a_killed_daemon(home, keychain):
    home.login()
    pid = home.pid
    children = [
        int(c)
        for task in Path(f"/proc/{pid}/task").iterdir()
        for c in (task / "children").read_text().split()
    ]
    assert children
    home.kill()
    wait_for(lambda: not any(map(is_alive, children)))


def test_a_copy_of_a_home_leaves_the_originals_items_alone(home, keychain):
    home.login()
    copy = Home(home.root, "copy")
    copy.env |= keychain.env
    shutil.copytree(home.path, copy.path, ignore=shutil.ignore_patterns("run"), dirs_exist_ok=True)
    try:
        assert copy.token("prod") == "!no_credential"
        copy.login(token="the copy's")
        (home.path / "stores.json").rename(home.root / "aside")
        copy.ok("lock")
        assert copy.token("prod") == "the copy's"
        copy.ok("logout", "prod")
        (home.root / "aside").rename(home.path / "stores.json")
    finally:
        copy.close()
    home.ok("lock")
    assert home.token("prod") == "T"


def test_a_burst_of_callers_shares_one_read(home, keychain):
    home.login()
    home.ok("lock")
    with contextlib.ExitStack() as stack:
        callers = [stack.enter_context(Raw(home.socket)) for _ in range(800)]
        for caller in callers:
            caller.send("get", server="prod", env=keychain.env)
        assert all(caller.reply()["ok"] for caller in callers)
