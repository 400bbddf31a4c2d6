"""What happens while a store or a source is slow: another writer, a queue, a `lock`."""

import concurrent.futures
import contextlib
import json
import threading

import pytest
import trio

from omnigraph_credd.host import files
from omnigraph_credd.stores import sealed
from tests.support.home import URL, wait_for, write
from tests.support.slow_keychain import SlowKeychain

PROD = f"servers: {{prod: {{url: {URL}}}}}"


@pytest.fixture
def slow(home):
    return SlowKeychain(home)


def while_keychain_saves(home, slow, command, new_file, input=""):
    slow.hold("set")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        running = pool.submit(home.cred, *command, input=input)
        slow.wait_until_held("set")
        write(home.credentials, new_file)
        slow.release("set")
    return running.result()


def test_a_token_written_to_the_file_during_a_move_is_kept_and_served(home, slow):
    home.config(PROD)
    write(home.credentials, "[prod]\ntoken = old\n")
    move = ("move", "--to", "keychain")
    done = while_keychain_saves(home, slow, move, "[prod]\ntoken = new\n")
    assert done.returncode == 4 and "changed in" in done.stderr and "again" in done.stderr
    assert (home.token("prod"), home.holders("new"), slow.items) == ("new", ["credentials"], [])
    home.ok(*move)
    assert (home.token("prod"), home.holders("new")) == ("new", [])


def test_a_logout_by_omnigraph_during_a_move_stays_a_logout(home, slow):
    home.config(PROD)
    write(home.credentials, "[prod]\ntoken = old\n")
    while_keychain_saves(home, slow, ("move", "--to", "keychain"), "")
    assert (home.token("prod"), slow.items) == ("!no_credential", [])


@pytest.mark.parametrize("before", ["", "[prod]\ntoken = old\n"])
def test_a_token_written_to_the_file_during_a_login_is_kept(home, slow, before):
    home.config(PROD)
    write(home.credentials, before)
    done = while_keychain_saves(home, slow, ("login", "prod"), "[prod]\ntoken = new\n", "ours\n")
    assert done.returncode == 0 and "kept there, but not served" in done.stderr
    assert (home.token("prod"), home.holders("new")) == ("ours", ["credentials"])


async def test_a_token_written_to_the_file_during_a_move_into_it_is_kept(local, home, monkeypatch):
    await local.ok("vault_init", passphrase="pass")
    await local.ok("store", server="prod", url=URL, token="ours")
    draft, interruptions = files.Draft, ["[prod]\ntoken = theirs\n"]

    def interrupted(path, *more):
        if interruptions and path == home.credentials:
            write(path, interruptions.pop())
        return draft(path, *more)

    monkeypatch.setattr(files, "Draft", interrupted)
    assert (await local.error("move", to="file"))["code"] == "ambiguous"
    assert (await local.token("prod"), home.holders("theirs")) == ("ours", ["credentials"])


def ask_all(home, names):
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(home.raw()) for _ in names]
        for raw, name in zip(connections, names, strict=True):
            raw.send("get", server=name, env=home.environment())
        return [raw.reply() for raw in connections]


def thirty_logins(home):
    names = [f"s{number}" for number in range(30)]
    for name in names:
        fields = {"url": f"https://{name}.test", "token": name, "store": "keychain"}
        assert home.call("store", server=name, env=home.environment(), **fields)["ok"]
    home.ok("lock")
    return names


def test_a_long_queue_at_a_slow_keychain_is_served_in_full(home, slow):
    names = thirty_logins(home)
    slow.take(0.2)
    assert [reply.get("credential", {}).get("token") for reply in ask_all(home, names)] == names


def test_behind_a_keychain_that_hangs_the_whole_queue_gives_up_together(home, slow):
    """One after another they would need two minutes, and the connections' own limit is one."""
    names = thirty_logins(home)
    slow.hold("get")
    messages = {reply["error"]["message"] for reply in ask_all(home, names)}
    assert messages == {"the keychain did not answer within 4 s"}


def test_a_command_that_ran_across_a_lock_is_not_cached(home):
    script = "echo >> runs; while [ ! -e go ]; do sleep 0.01; done; echo secret"
    token = {"command": ["sh", "-c", script], "cache": "1h"}
    server = {"url": URL, "auth": {"bearer": {"token": token}}}
    home.config(json.dumps({"servers": {"prod": server}}))
    runs = home.path / "runs"
    first = home.spawn("omnigraph-cred", "token", "prod")
    wait_for(runs.exists)
    home.ok("lock")
    (home.path / "go").touch()
    assert first.stdout.read() == "secret\n"
    assert [home.token("prod"), home.token("prod")] == ["secret"] * 2
    assert runs.read_text().count("\n") == 2


def test_nor_is_the_next_command_of_the_same_request(home):
    cert = {"command": ["sh", "-c", "touch began; while [ ! -e go ]; do sleep 0.01; done; echo c"]}
    key = {"command": ["sh", "-c", "echo >> runs; echo k"], "cache": "1h"}
    server = {"url": URL, "auth": {"mtls": {"cert": cert, "key": key}}}
    home.config(json.dumps({"servers": {"prod": server}}))
    with home.raw() as raw:
        raw.send("get", server="prod", env=home.environment())
        wait_for((home.path / "began").exists)
        home.ok("lock")
        (home.path / "go").touch()
        assert raw.reply()["ok"] and raw.call("get", server="prod", env=home.environment())["ok"]
    assert (home.path / "runs").read_text().count("\n") == 2


@contextlib.asynccontextmanager
async def locked_during(local, monkeypatch, owner, name, op, *, calls_before=0, **fields):
    """Sends `lock` while `op` is in a thread, in the function `name` of `owner`."""
    real, reached, go_on = getattr(owner, name), threading.Event(), threading.Event()
    calls = []

    def held(*arguments, **options):
        calls.append(name)
        if len(calls) == calls_before + 1:
            reached.set()
            go_on.wait(30)
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, held)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(lambda: local.ok(op, **fields))
        assert await trio.to_thread.run_sync(reached.wait, 30)
        await local.ok("lock")
        go_on.set()
    yield


@pytest.mark.parametrize(
    ("op", "fields", "calls_before"),
    [
        ("unlock", {"passphrase": "pass"}, 0),
        ("vault_passwd", {"passphrase": "pass", "new_passphrase": "new"}, 0),
        ("vault_passwd", {"passphrase": "pass", "new_passphrase": "new"}, 1),
    ],
)
async def test_work_that_ran_across_a_lock_leaves_the_vault_locked(
    local, monkeypatch, op, fields, calls_before
):
    await local.ok("vault_init", passphrase="pass")
    async with locked_during(
        local, monkeypatch, sealed.Key, "derive", op, calls_before=calls_before, **fields
    ):
        assert (await local.ok("info"))["vault"] == "locked"


async def test_a_reading_of_the_file_that_ran_across_a_lock_is_not_kept(local, home, monkeypatch):
    home.config(PROD)
    await local.ok("locate", server="prod")
    write(home.credentials, "[prod]\ntoken = T\n")
    decoded = []
    decode = files.decode

    def counted(path, *more):
        decoded.append(path)
        return decode(path, *more)

    monkeypatch.setattr(files, "decode", counted)
    async with locked_during(local, monkeypatch, files, "decode", "get", server="prod"):
        assert await local.token("prod") == "T"
    assert decoded.count(home.credentials) == 2
