"""An answer that is cut short looks cut short to every caller, and a whole one looks whole."""

import socket
import ssl
import struct
import subprocess
import threading

import pytest
import trio
import trustme

from omnigraph_cred.relay.cleaning import Cleaner
from omnigraph_cred.relay.pool import UpstreamConnection
from omnigraph_cred.relay.socket_stream import SocketStream
from tests.support.gate import Gate, head, serve_kb
from tests.support.home import end, free_port, need, wait_for, write
from tests.support.lease import Agent

ROW = b'{"id":1}\n'
IN_CHUNKS = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n9\r\n%s\r\n" % ROW
UNTIL_CLOSED = b"HTTP/1.1 200 OK\r\n\r\n" + ROW
NGINX = """
daemon off; master_process off; pid {0}/nginx.pid; error_log stderr; events {{}}
http {{
  access_log off;
  client_body_temp_path {0}; proxy_temp_path {0}; fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
  server {{ listen 127.0.0.1:{1}; location / {{ proxy_pass {2}; proxy_http_version 1.0; proxy_buffering off; }} }}
}}
"""


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    socket.close(sock.detach())


# How an answer begins, how it ends, and whether it is then whole.
ANSWERS = {
    "chunks that stop": (IN_CHUNKS, lambda _: None, False),
    "a reset": (UNTIL_CLOSED, reset, False),
    "all chunks": (IN_CHUNKS, lambda sock: sock.sendall(b"0\r\n\r\n"), True),
    "a clean close": (UNTIL_CLOSED, lambda _: None, True),
}


def answer_in_two_steps(upstream, beginning, finish):
    """The second step waits for the event that is returned."""
    may_finish = threading.Event()

    def answer(handler):
        handler.wfile.write(beginning)
        may_finish.wait(60)
        finish(handler.connection)

    upstream.script = lambda _: answer
    return may_finish


def begin_download(home, url, *flags, token="token-of-ada"):
    need("curl")
    flags = ("-sSNk", "--noproxy", "*", "-H", f"authorization: Bearer {token}", *flags)
    curl = home.spawn("curl", *flags, f"{url}/graphs/kb/blob", stdin=subprocess.DEVNULL)
    assert curl.stdout.readline() == ROW.decode()
    return curl


def gate_of(home, upstream, *, has_tls):
    serve_kb(home, ada="read")
    pem = trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes()
    path = write(home.root / "gate.pem", pem)
    return Gate(home, upstream.url, *("--tls-cert", path, "--tls-key", path) * has_tls)


def behind_nginx(home, url):
    need("nginx")
    folder, port = home.root / "nginx", free_port()
    config = write(folder / "nginx.conf", NGINX.format(folder, port, url))
    home.spawn("nginx", "-e", "stderr", "-c", config)
    wait_for((folder / "nginx.pid").exists)
    return f"http://127.0.0.1:{port}"


@pytest.mark.parametrize("has_tls", [False, True], ids=["plain", "TLS"])
def test_every_caller_can_tell_a_cut_answer_from_a_whole_one(home, upstream, has_tls):
    gate = gate_of(home, upstream, has_tls=has_tls)
    callers = [(gate.url, "--http1.1"), (gate.url, "--http1.0", "--no-alpn")]
    callers.append((behind_nginx(home, gate.url),))
    for name, (beginning, finish, is_whole) in ANSWERS.items():
        for caller in callers:
            may_finish = answer_in_two_steps(upstream, beginning, finish)
            curl = begin_download(home, *caller)
            may_finish.set()
            assert (curl.wait(30) == 0) == is_whole, (name, caller)
    assert gate.events("warning")[-1]["message"] == "the upstream broke off its answer"


def test_a_whole_answer_over_tls_ends_as_a_strict_caller_demands(home, upstream):
    answer_in_two_steps(upstream, *ANSWERS["all chunks"][:2]).set()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
    plain = gate_of(home, upstream, has_tls=True).open(b"")
    with context.wrap_socket(plain, suppress_ragged_eofs=False) as caller:
        caller.sendall(head("GET /blob", "ada").replace(b"HTTP/1.1", b"HTTP/1.0"))
        assert caller.makefile("rb").read().endswith(ROW)


@pytest.mark.parametrize("cause", ["revoke", "exit", "kill"])
def test_so_can_a_caller_of_http_1_0_when_the_cut_is_our_own(home, upstream, cause):
    home.login(url=upstream.url)
    agent = Agent(home)
    may_finish = answer_in_two_steps(upstream, IN_CHUNKS, lambda _: None)
    curl = begin_download(home, agent.url, "--http1.0", token=agent.token)
    if cause == "revoke":
        home.ok("leases", "revoke", agent.id)
    elif cause == "exit":
        agent.finish()
    else:
        end(agent.process.pid)
    assert curl.wait(30) == 56 and "reset" in curl.stderr.read()
    may_finish.set()


def test_so_can_nginx_under_tls_when_a_gate_stops_without_waiting(home, upstream):
    gate = gate_of(home, upstream, has_tls=True)
    may_finish = answer_in_two_steps(upstream, IN_CHUNKS, lambda _: None)
    curl = begin_download(home, behind_nginx(home, gate.url))
    gate.process.terminate()
    wait_for(lambda: gate.events("stopping"))
    gate.process.terminate()
    assert curl.wait(30) == 18 and gate.process.wait(30) == 0
    may_finish.set()


async def test_a_reset_that_only_our_sending_has_met_still_cuts_the_answer():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        stream = SocketStream(socket.create_connection(listener.getsockname()))
        server, _ = listener.accept()
    connection = UpstreamConnection(stream, stream, None)
    server.sendall(UNTIL_CLOSED)
    await connection.response("POST", Cleaner(None))
    assert await connection.next_piece(wait=True) == ROW
    reset(server)
    while await connection.send(b"more of the request"):
        pass
    with pytest.raises(trio.BrokenResourceError):
        await connection.next_piece(wait=True)
    connection.close()
