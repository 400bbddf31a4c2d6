"""The machine fails around the daemon."""

import concurrent.futures
import contextlib
import os
import resource
import signal
import subprocess
import time

import pytest

from tests.faults import SOAK
from tests.support.home import URL, Raw, drafts_in, end, wait_for, write


@pytest.fixture
def disk(home):
    """The home, on a small file system of its own."""
    options = ("-t", "tmpfs", "-o", "size=256k,mode=700")
    if subprocess.run(["mount", *options, "scratch", home.path], capture_output=True).returncode:
        pytest.skip("mounting a file system takes root")
    yield home.path
    home.kill()
    subprocess.run(["umount", "--lazy", home.path], check=True)


def fill(folder):
    with contextlib.suppress(OSError), open(folder / "filler", "wb", buffering=0) as filler:
        while True:
            filler.write(bytes(4096))


def test_on_a_full_disk_tokens_are_read_and_a_write_fails_cleanly(home, disk, store):
    home.login()
    fill(disk)
    error = home.error("login", "new", "--url", "https://new.test", input="N\n")
    assert (
        error["exit"] == 7 and "No space left" in error["message"] and "disk space" in error["hint"]
    )
    assert home.login(token="moved", url="https://new.test").returncode == 7
    for _ in range(40):  # Until the audit log's last block is full too.
        assert home.call("get", url=URL, env=home.env)["credential"]["token"] == "T"
    home.kill()
    home.call("unlock", passphrase="pass")
    assert home.token(URL) == "T" and not drafts_in(disk)
    (disk / "filler").unlink()
    assert home.login(token="again").returncode == 0 and home.token("prod") == "again"


def test_in_a_read_only_home_tokens_are_read_and_a_write_fails_cleanly(home, disk):
    home.login()
    # A file system with a file open for writing cannot be made read-only.
    end(home.pid, signal.SIGTERM)
    subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
    error = home.error("token", "prod")
    assert "Read-only" in error["message"] and "OMNIGRAPH_CREDD_SOCKET" in error["hint"]
    home.env["OMNIGRAPH_CREDD_SOCKET"] = home.socket = home.root / "credd.sock"
    assert home.token("prod") == "T"
    assert "Read-only" in home.error("logout", "prod")["message"] and home.token("prod") == "T"


def capped(home, **limits):
    def cap():
        for name, value in limits.items():
            resource.setrlimit(getattr(resource, f"RLIMIT_{name}"), (value, value))

    daemon = home.spawn(
        "omnigraph-credd", preexec_fn=cap, stderr=subprocess.DEVNULL, env={"MALLOC_ARENA_MAX": "1"}
    )
    wait_for(lambda: home.pid)
    return daemon


def test_out_of_descriptors_it_fails_cleanly_and_recovers(home):
    home.login()
    home.kill()
    daemon = capped(home, NOFILE=48)
    with contextlib.ExitStack() as stack:
        crowd = [stack.enter_context(Raw(home.socket)) for _ in range(100)]
        wait_for(
            lambda: len(os.listdir(f"/proc/{daemon.pid}/fd")) == 48 if os.geteuid() == 0 else True
        )
        for op, fields in (
            ("get", {}),
            ("store", {"token": "T", "store": "file"}),
            ("store", {"token": "T"}),
            ("status", {}),
        ):
            reply = crowd[0].call(op, server="prod", **fields)
            assert reply["ok"] or reply["error"]["code"] == "unavailable", reply
    assert (home.token("prod"), home.pid) == ("T", daemon.pid)


@pytest.mark.parametrize("jump", [-(10**8), 10**8])
async def test_a_clock_that_jumps_moves_no_timer(local, home, jump):
    source = "{bearer: {token: {command: [sh, -c, 'echo >> n; wc -l < n'], cache: 1m}}}"
    home.config(
        f"credentials: {{lock_after: 1m}}\nservers: {{minted: {{url: https://m.test, auth: {source}}}}}\n"
    )
    await local.ok("vault_init", passphrase="pass")
    await local.ok("store", server="prod", url=URL, token="T")
    assert await local.token("minted") == "1"
    local.clock.jumped += jump
    assert (await local.token("prod"), await local.token("minted")) == ("T", "1")
    local.clock.passed += 61
    assert (await local.token("prod"), await local.token("minted")) == ("!locked", "2")


def test_omnigraph_rewriting_the_file_meanwhile_never_breaks_it(home):
    home.login()
    rounds = 3000 if SOAK else 100

    def as_omnigraph():
        for number in range(rounds):
            others = home.credentials.read_text().partition("\n[backend]")[0]
            write(home.root / "draft", f"{others}\n[backend]\ntoken = {number}\n").replace(
                home.credentials
            )
            time.sleep(0.003)

    with concurrent.futures.ThreadPoolExecutor() as pool, home.raw() as raw:
        backend = pool.submit(as_omnigraph)
        while not backend.done():
            reply = raw.call("store", server="prod", token=f"T{time.monotonic_ns()}", store="file")
            assert reply["ok"] or reply["error"]["code"] == "unavailable", reply
            assert raw.call("get", server="prod")["credential"]["token"].startswith("T")
    backend.result()
    assert [row["name"] for row in home.json("status")["servers"]] == ["backend", "prod"]


BIG = "#" * ((8 << 20) + 1)
BOMB = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))


def test_each_limit_gives_its_refusal_under_a_cap_on_memory_and_time(home):
    daemon = capped(home, AS=1 << 30, CPU=60)
    home.login("prod", "T", URL, "--store", "file")

    def refusal(op, **fields):
        error = home.call(op, cwd=str(home.cwd), **fields)["error"]
        assert error["code"] == "too_large"
        return error["message"]

    with home.raw() as raw:
        raw.socket.sendall(b"\xff\xff\xff\xff")
        assert "1 MiB" in raw.reply()["error"]["message"]
    assert "64 KiB" in refusal("store", server="x", token="x" * 65537)
    assert "128 characters" in refusal("store", server="x" * 129, token="T")
    texts = [("8 MiB", BIG), ("32 levels", "a: " + "{a: " * 100_000), ("million nodes", BOMB)]
    if SOAK:
        texts.append(("million nodes", "a: [" + "x," * 4_000_000 + "]"))
    for says, text in texts:
        write(home.cwd / "file.yaml", text)
        assert says in refusal("get", server="prod", config="file.yaml")
        assert says in refusal("policy_check", file="file.yaml")
    kept = home.credentials.read_text()
    home.credentials.write_text(kept + BIG)
    assert "8 MiB" in refusal("get", server="prod")
    home.credentials.write_text(kept + "#" + BIG[:-1000])
    assert "8 MiB" in refusal("store", server="x", token="x" * 2000, store="file")
    assert (home.token("prod"), home.pid) == ("T", daemon.pid)
