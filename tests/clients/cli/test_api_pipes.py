"""`api --data @-` keeps a bounded start of its pipe, and writes none of it to a disk."""

import contextlib
import json
import socket
import threading

import pytest

from omnigraph_cred.omnigraph_api.routes import MAX_LOAD
from omnigraph_cred.relay.reader import Reader
from tests.support.providers import ScriptedProvider


def api(home, source, *flags):
    """It may write no file of more than 1 MiB."""
    home.start()
    command = f"ulimit -f 2048; {source} | omnigraph-cred api /load -d @- {' '.join(flags)}"
    return home.run("sh", "-c", command)


@contextlib.contextmanager
def counting_server(limit, status_past_it=413):
    """Yields its URL, and the size of each body that it has read, up to `limit`."""
    sizes = []

    def answer(connection):
        reader, size = Reader(), 0
        while (request := reader.request()) is None:
            reader.feed(connection.recv(1 << 20))
        while reader.is_in_body and size <= limit:
            if (piece := reader.piece()) is None:
                reader.feed(connection.recv(1 << 20))
            size += len(piece or b"")
        sizes.extend([size] * (request.method == b"POST"))
        status = 200 if size <= limit else status_past_it
        connection.sendall(
            b"HTTP/1.1 %d -\r\ncontent-length: 0\r\nconnection: close\r\n\r\n" % status
        )

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as connection:
                    answer(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=serve)
        server.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}", sizes
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            server.join()


def test_a_body_that_a_server_takes_goes_with_its_length(home, upstream):
    assert api(home, f"head -c {MAX_LOAD} /dev/zero", "--server", upstream.url).returncode == 0
    (seen,) = upstream.requests
    assert seen.headers["content-length"] == str(MAX_LOAD) and seen.body == bytes(MAX_LOAD)


@pytest.mark.parametrize("size", [MAX_LOAD + 1, MAX_LOAD + 999_999])
def test_a_longer_one_is_streamed_whole(home, size):
    with counting_server(2 * MAX_LOAD) as (url, sizes):
        done = api(home, f"head -c {size} /dev/zero", "--server", url)
    assert (done.returncode, sizes) == (0, [size]), done.stderr


def test_an_endless_one_ends_with_the_servers_refusal(home):
    with counting_server(2 * MAX_LOAD) as (url, _):
        done = api(home, "cat /dev/zero", "--server", url)
    assert done.returncode == 8 and "413" in done.stderr, done.stderr


def test_what_is_left_of_a_pipe_is_never_sent_as_if_it_were_the_body(home):
    with ScriptedProvider() as provider, counting_server(2 * MAX_LOAD, 401) as (url, sizes):
        job = {"grant": "client_credentials", "client_secret": {"env": "HOME"}}
        oauth = {"issuer": provider.url, "client_id": "c", **job}
        home.config(json.dumps({"servers": {"prod": {"url": url, "auth": {"oauth": oauth}}}}))
        done = api(home, "cat /dev/zero")
    assert done.returncode == 7 and "give the body as a file" in done.stderr, done.stderr
    assert len(sizes) == 1
