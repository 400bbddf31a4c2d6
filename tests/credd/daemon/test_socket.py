import contextlib
import json
import os
import select
import socket
import tempfile
from pathlib import Path

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.conventions import system
from omnigraph_credd.daemon.connections import Connections
from omnigraph_credd.daemon.ops import OPERATIONS
from omnigraph_credd.wire import frames
from tests.support.home import URL, Raw, frame, wait_for

NOBODY = 65534


def test_a_connection_carries_many_requests_in_order(home):
    with home.raw() as raw:
        raw.send("store", id=1, server="prod", url=URL, token="T", store="file", from_the_future=1)
        raw.send("get", id="two", url=f"{URL}/graphs/kb/query")
        raw.send("erase", id=3, server="prod")
        raw.send("get", id=4, server="prod")
        replies = [raw.reply() for _ in range(4)]
    assert [(r["id"], r["ok"]) for r in replies] == [
        (1, True),
        ("two", True),
        (3, True),
        (4, False),
    ]
    credential = {
        "server": "prod",
        "endpoint": URL,
        "method": "bearer",
        "token": "T",
        "source": "file",
    }
    assert replies[1] == {"id": "two", "ok": True, "credential": credential, "warnings": []}
    assert set(replies[3]["error"]) == {"code", "message", "hint"}


@pytest.mark.parametrize(
    "message", [{"v": 2, "op": "get"}, {"v": 1, "op": "nope"}, {"v": 1, "op": []}, {}]
)
def test_an_unknown_operation_or_version_says_to_restart(home, message):
    with home.raw() as raw:
        raw.socket.sendall(frame(message))
        assert "daemon restart" in raw.reply()["error"]["hint"]
        assert raw.call("info")["ok"]


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"\0\0\0\x01\xc1", "bad_request"),
        (b"\0\0\0\0", "bad_request"),
        (frame([1]), "bad_request"),
        (b"\0\0\x20\0" + b"\x91" * 8192, "bad_request"),
        (b"\0\0\0\x05\xdd\xff\xff\xff\xff", "bad_request"),
        (b"\0\x10\0\x01", "too_large"),
        (b"GET / HTTP/1.1\r\n\r\n", "too_large"),
    ],
    ids=range(7),
)
def test_a_broken_frame_gets_an_error_and_the_daemon_lives(home, data, code):
    home.login()
    pid = home.pid
    with home.raw() as raw:
        raw.socket.sendall(data)
        assert raw.reply()["error"]["code"] == code and raw.reply() is None
    assert (home.token("prod"), home.pid) == ("T", pid)


FIELDS = [
    "server",
    "url",
    "graph",
    "token",
    "store",
    "env",
    "cwd",
    "config",
    "profile",
    "branch",
    "snapshot",
    "attributes",
    "timeout",
    "names",
    "to",
    "limit",
    "kind",
    "name",
    "source",
    "params",
    "arguments",
    "needs",
    "slot",
    "upstream",
    "file",
    "rejected",
]
values = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 2) | st.binary(max_size=2)
    | st.sampled_from(["", "prod", "\0", "\udcff", "a/b", "query", "file", URL, "://", "https://[", "é" * 300]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["protocol", "host", "action"]), inner),
    max_leaves=3,
)  # fmt: skip
# The others would stop the daemon, take long, or reach for the network.
QUICK = sorted(
    set(OPERATIONS) - {"stop", "vault_init", "vault_passwd", "login_plan", "sign_in_begin"}
)


def test_no_request_makes_an_operation_crash(home):
    home.login()

    @given(st.sampled_from(QUICK), st.dictionaries(st.sampled_from(FIELDS), values, max_size=4))
    def check(op, fields):
        with home.raw() as raw:
            raw.socket.sendall(
                frames.encode_request({"v": 1, "op": op, "server": "prod", **fields})
            )
            decoder = frames.Decoder()
            while (reply := decoder.next_reply()) is None:
                data = raw.socket.recv(65536)
                assert data
                decoder.feed(data)
        assert reply["ok"] or reply["error"]["code"] != "internal", reply

    check()


async def test_a_frame_must_be_finished_in_ten_seconds_however_it_trickles(
    local, nursery, mock_clock
):
    mock_clock.autojump_threshold = 0.05
    with socket.socket(socket.AF_UNIX) as listener, trio.socket.socket(socket.AF_UNIX) as client:
        listener.bind("")
        listener.listen()
        listener.setblocking(False)
        async with trio.open_nursery() as accepting:
            accepting.start_soon(Connections(local.services, nursery).accept, listener)
            await client.connect(listener.getsockname())
            await trio.sleep(3600)  # An idle connection is no started frame.
            for byte in b"\0\0\0":
                await client.send(bytes([byte]))
                await trio.sleep(3)
            assert b"not finished within 10 s" in await client.recv(999)
            assert trio.current_time() == 3610
            accepting.cancel_scope.cancel()


def test_past_1024_connections_comes_a_refusal_and_stalled_ones_hold_nobody_up(home):
    system.allow_descriptors(4096)
    home.login()
    with contextlib.ExitStack() as stack:
        crowd = [stack.enter_context(Raw(home.socket)) for _ in range(1024)]
        assert crowd[-1].call("info")["ok"]
        assert "1,024 connections" in home.error("token", "prod")["message"]
        for raw in crowd[:300]:
            raw.socket.sendall(b"\0\0\1\0half")
        for raw in crowd[300:320]:
            raw.socket.sendall(frame({"v": 1, "op": "info"}) * 2000)  # And it never reads.
        assert all(raw.call("get", server="prod")["ok"] for raw in crowd[320:])
    wait_for(lambda: home.token("prod") == "T")


def test_a_long_reply_comes_in_parts(home):
    home.config(
        "servers:\n" + "".join(f"  s{n}: {{url: https://s{n}.test}}\n" for n in range(10_000))
    )
    assert home.call("status")["last"] is False
    assert len(home.json("status")["servers"]) == 10_000


@contextlib.contextmanager
def as_nobody():
    if os.geteuid():
        pytest.skip("only root can act as another user")
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)


@pytest.fixture
def open_folder(home):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        home.env["OMNIGRAPH_CREDD_SOCKET"] = home.socket = Path(folder, "credd.sock")
        yield
        home.kill()


def test_another_user_gets_nothing_even_with_the_mode_opened_up(home, open_folder):
    home.login()
    home.socket.chmod(0o666)
    with as_nobody():
        raw = Raw(home.socket)
    with raw, contextlib.suppress(ConnectionError):
        assert raw.call("get", server="prod") is None
    assert home.json("audit")["records"][-1]["uid"] == str(NOBODY)


def test_a_client_sends_nothing_to_another_users_socket(home, open_folder):
    with socket.socket(socket.AF_UNIX) as impostor:
        with as_nobody():
            impostor.bind(str(home.socket))
            impostor.listen()
        done = home.cred("login", "prod", "--token", "T", "--json")
        assert json.loads(done.stderr)["error"]["code"] == "untrusted"
        with impostor.accept()[0] as connection:
            assert connection.recv(9) == b""


def nested_aliases(levels):
    """A few hundred bytes that stand for 8 ** levels values."""
    lines = ["aliases:", "  a:", "    query: q", "    params:", "      p0: &p0 x"]
    for level in range(1, levels + 1):
        children = ", ".join(f"k{n}: *p{level - 1}" for n in range(8))
        lines.append(f"      p{level}: &p{level} {{{children}}}")
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("op", "fields"),
    [("config_view", {"origins": True}), ("config_view", {}), ("status", {})],
)
def test_other_callers_are_answered_while_a_long_report_is_made(home, op, fields):
    servers = "".join(f"  s{n}: {{url: https://s{n}.test}}\n" for n in range(20_000))
    home.config(f"servers:\n{servers}")
    home.project(nested_aliases(5))
    context = {"cwd": str(home.cwd)}
    assert home.call("locate", server="s1", **context)["ok"]  # Now the files have been read.
    with home.raw() as reporting, home.raw() as other:
        reporting.send(op, **context, **fields)
        answered = 0
        while not select.select([reporting.socket], [], [], 0)[0]:
            assert other.call("info")["ok"]
            answered += 1
        assert answered > 5  # A daemon that held everyone up would have answered one.
