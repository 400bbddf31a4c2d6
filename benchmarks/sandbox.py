"""The closed sandbox: its start, its proxy beside tinyproxy, and what a brokered key adds."""

import socket
import statistics
import time

from benchmarks.commands import runner
from benchmarks.measure import fill, medians, program
from benchmarks.report import Row
from examples.upstream import Upstream
from tests.support.home import free_port, wait_for, write
from tests.support.lease import Agent
from tests.support.model import KEY

SIZE = 500_000_000
# Longer than a broker keeps a key or a connection, as when a person reads an answer.
PAUSE_SECONDS = 5.5
ASK = """
    import http.client, os, time
    model = http.client.HTTPConnection(os.environ["ANTHROPIC_BASE_URL"].removeprefix("http://"))
    headers = {"x-api-key": os.environ["ANTHROPIC_API_KEY"]}
    "a name".encode("idna")  # This loads a module, which is not to be timed.
    began = time.perf_counter()
    model.request("POST", "/v1/messages", b"word " * 20_000, headers)
    answer = model.getresponse()
    assert answer.read(1) == b"d"
    print(time.perf_counter() - began)
    answer.read()
"""


def start(home):
    fill(home, 10)
    if not program(home, "bwrap"):
        return
    home.run("git", "init", "-q").check_returncode()
    lent = ("omnigraph-cred", "agent", "--graph", "s1/kb")
    contenders = {
        "strict": runner(home, *lent, "--preset", "strict", "--", "true", prints=""),
        "plain": runner(home, *lent, "--", "true", prints=""),
    }
    home.start()
    strict, plain = (1e3 * taken for taken in medians(contenders, 40).values())
    yield Row("`agent --preset strict -- true`", strict, "ms", "`agent -- true`", plain, 1.3)


def in_turn(rounds, **sides):
    """The median of the number that each side's command prints."""
    taken = [[float(run()) for run in sides.values()] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*taken, strict=True)]


def download(home):
    if not all(program(home, name) for name in ("bwrap", "tinyproxy", "curl")):
        return
    fill(home, 10)
    large, port = write(home.root / "large", ""), free_port()
    with large.open("wb") as file:
        file.truncate(SIZE)

    def send(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n" % SIZE)
        with large.open("rb") as file:
            handler.connection.sendfile(file)

    settings = write(home.root / "tinyproxy.conf", f"Port {port}\nListen 127.0.0.1\nLogLevel Error")
    home.spawn("tinyproxy", "-d", "-c", settings)
    wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
    with Upstream() as site:
        site.script = lambda _: send
        listed = f"--allow-host=127.0.0.1:{site.server_port}"
        agent = Agent(home, "--preset=strict", listed, graph="s1/kb", sandbox=True)
        for what, flag in (("`CONNECT`", "--proxytunnel"), ("plain HTTP", "")):
            curl = f"curl -fsS {flag} --noproxy '' -o /dev/null -w %{{speed_download}} {site.url}"
            ours, theirs = in_turn(
                9,
                ours=lambda curl=curl: agent.run(curl)[1],
                theirs=lambda curl=curl: home.run("sh", "-c", f"{curl} -x 127.0.0.1:{port}").stdout,
            )
            what = f"a download through the sandbox's proxy, {what}"
            yield Row(what, ours / 1e6, "MB/s", "tinyproxy", theirs / 1e6, at_least=0.5)
        agent.finish()


def first_byte(home):
    if not program(home, "bwrap"):
        return
    fill(home, 10)
    write(home.cwd / "ask.py", ASK)

    def stream(handler):
        handler.wfile.write(
            b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\ndata: a\n\n"
        )
        time.sleep(0.02)
        handler.wfile.write(b"data: b\n\n")

    with Upstream() as model:
        model.script = lambda seen: stream if seen.headers["x-api-key"] == KEY else (401, {})
        home.login("anthropic", KEY, model.url)
        agent = Agent(home, "--preset=claude", graph="s1/kb", sandbox=True)
        ask = "python ask.py"
        direct = {"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": model.url}
        for when, rounds, pause in (("", 200, 0), (", after a pause", 9, PAUSE_SECONDS)):
            ours, theirs = in_turn(
                rounds,
                ours=lambda pause=pause: agent.run(f"sleep {pause}; {ask}")[1],
                theirs=lambda: home.run("sh", "-c", ask, env=direct).stdout,
            )
            what = f"time that a brokered key adds to the first byte{when}"
            yield Row(what, 1e3 * (ours - theirs), "ms", at_most=5)
        agent.finish()
