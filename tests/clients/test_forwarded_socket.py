"""A socket that leads to a daemon elsewhere. `make interop` tries it with the real ssh."""

import contextlib
import socket
import threading

import pytest

from omnigraph_credd.wire import address
from tests.support.home import Home


@pytest.fixture(params=["chosen", "usual"])
def remote(home, request):
    home.login()
    far = Home(home.root / "r")
    if request.param == "chosen":
        far.env["OMNIGRAPH_CREDD_SOCKET"] = far.socket = home.root / "s"
    far.socket.parent.mkdir(0o700, exist_ok=True)
    with contextlib.closing(far):
        yield far


@contextlib.contextmanager
def tunnel(home, remote):
    """As sshd does, it leaves its socket behind, and does not bind over another."""

    def carry(source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                near = opened.enter_context(listener.accept()[0])
                far = opened.enter_context(socket.socket(socket.AF_UNIX))
                address.use_address(str(home.socket), far.connect)
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.socket(socket.AF_UNIX) as listener, contextlib.ExitStack() as opened:
        address.use_address(str(remote.socket), listener.bind)
        listener.listen()
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RD)


def assert_is_missed(remote):
    for command in (("token", "prod"), ("status",)):
        error = remote.error(*command)
        assert error["exit"] == 7 and "the daemon cannot be reached" in error["message"]
    assert not remote.socket.exists()


def test_no_daemon_starts_in_its_place_and_it_can_come_back(home, remote):
    for _ in range(2):
        with tunnel(home, remote):
            assert remote.token("prod") == "T"
        assert_is_missed(remote)
    remote.start()
    remote.kill()
    assert remote.json("status")["servers"] == []


@pytest.mark.parametrize("remote", ["chosen"], indirect=True)
@pytest.mark.parametrize("has_had_a_daemon", [False, True])
def test_even_if_no_command_had_used_it_yet(home, remote, has_had_a_daemon):
    for verb in ("start", "stop") if has_had_a_daemon else ():
        remote.ok("daemon", verb, env={"OMNIGRAPH_CREDD_SOCKET": None})
    with tunnel(home, remote):
        pass
    assert_is_missed(remote)
