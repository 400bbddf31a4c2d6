"""The gate and a lease beside a bare pass-through and nginx, and the memory for streaming."""

import contextlib
import re
import socket
import statistics

from benchmarks.measure import HERE, megabytes, program, serve_actors
from benchmarks.report import Row
from examples.upstream import Upstream
from tests.support.gate import Gate, head
from tests.support.home import free_port, wait_for, write
from tests.support.lease import Agent

BARE = "trio + httptools pass-through"
ROUNDS = 15
ACTOR_TOKEN = "token-of-actor-7"
NGINX = """
daemon off; master_process off; pid {0}/{1}.pid; error_log stderr; events {{}}
http {{
  access_log off; keepalive_requests 100000000;
  client_body_temp_path {0}; proxy_temp_path {0};
  fastcgi_temp_path {0}; uwsgi_temp_path {0}; scgi_temp_path {0};
  upstream behind {{ server 127.0.0.1:{2}; keepalive 32; keepalive_requests 100000000; }}
  server {{ listen 127.0.0.1:{1}; location / {{ {3} }} }}
}}
"""
ANSWER = """return 200 '{"rows": []}';"""
FORWARD = 'proxy_pass http://behind; proxy_http_version 1.1; proxy_set_header Connection "";'
POST = """wrk.method = "POST"\nwrk.body = '{"query": "query q() {}", "branch": "main"}'\n"""
CROWD = """
local requests, next = {}, 0
function init()
  for n = 0, 9999 do
    wrk.headers["Authorization"] = "Bearer token-of-actor-" .. n
    requests[n] = wrk.format()
  end
end
function request()
  next = (next + 1) % 10000
  return requests[next]
end
"""


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def throughput(home):
    if not (program(home, "wrk") and program(home, "nginx")):
        return
    upstream, nginx, bare = (free_port() for _ in range(3))
    for port, location in ((upstream, ANSWER), (nginx, FORWARD)):
        text = NGINX.format(home.root, port, upstream, location)
        home.spawn("nginx", "-e", "stderr", "-c", write(home.root / f"{port}.conf", text))
        wait_for(lambda port=port: listening(port))
    home.spawn("python", HERE / "baselines.py", "pass", bare, upstream)
    wait_for(lambda: listening(bare))
    serve_actors(home, 10_000)
    home.login("backend", "T", f"http://127.0.0.1:{upstream}")
    ports = {BARE: bare, "nginx": nginx}
    gate, pair = Gate(home, "backend"), Gate(home, "backend", "--workers", "2")
    lease = Agent(home, graph="backend/kb")
    ours = {
        "gate": (gate.url, ACTOR_TOKEN),
        "lease": (lease.url, lease.token),
        "pair": (pair.url, ACTOR_TOKEN),
    }
    peers = {name: (f"http://127.0.0.1:{port}", ACTOR_TOKEN) for name, port in ports.items()}

    def rate(url, token, path, *more):
        wrk = ("wrk", "-t1", "-c16", "-d1s", "-H", f"Authorization: Bearer {token}", *more)
        output = home.run(*wrk, f"{url}/graphs/kb{path}").stdout
        assert "Non-2xx" not in output and "Socket errors" not in output, output
        return float(re.search(r"Requests/sec:\s*(\S+)", output)[1])

    script = write(home.root / "post.lua", POST)
    for method, *load in (("GET", "/snapshot"), ("POST", "/query", "-s", script)):
        contenders = ours | peers
        rounds = [
            {name: rate(*at, *load) for name, at in contenders.items()} for _ in range(ROUNDS)
        ]
        rates = {name: statistics.median(r[name] for r in rounds) for name in contenders}
        request = f"`{method} {load[0]}`"
        for name in ("gate", "lease"):
            goal = 0.4 if name == "gate" else None
            yield Row(f"{name}, {request}", rates[name], "req/s", BARE, rates[BARE], at_least=goal)
        yield Row(f"gate, {request}, beside nginx", rates["gate"], "req/s", "nginx", rates["nginx"])
        yield Row(f"gate, {request}, two workers", rates["pair"], "req/s", "one", rates["gate"])
    lease.finish()
    # No verdict can be reused here, since each request comes from another actor.
    crowd = ("/snapshot", "-s", write(home.root / "crowd.lua", CROWD))
    both = {"gate": ours["gate"], BARE: peers[BARE]}
    rounds = [{name: rate(*at, *crowd) for name, at in both.items()} for _ in range(ROUNDS)]
    crowded, bare = (statistics.median(r[name] for r in rounds) for name in both)
    yield Row("gate, `GET /snapshot`, 10,000 actors in turn", crowded, "req/s", BARE, bare)


def gigabyte(handler):
    handler.wfile.write(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
    chunk = b"f4240\r\n" + bytes(10**6) + b"\r\n"
    for _ in range(1000):
        handler.wfile.write(chunk)
    handler.wfile.write(b"0\r\n\r\n")


def drain(read):
    total = 0
    while data := read(1 << 20):
        total += len(data)
    assert total >= 10**9


def streaming(home):
    serve_actors(home, 10)
    with Upstream() as upstream:
        gate = Gate(home, upstream.url)
        assert gate.status("POST", "/export", "actor-1", json={}) == 200
        before = megabytes(gate.process.pid)
        upstream.script = lambda _: gigabyte
        with gate.open(head("POST /export", "actor-1", "Connection: close", body=b"{}")) as caller:
            drain(caller.recv)
        added = megabytes(gate.process.pid, "VmHWM") - before
        yield Row("gate, memory added by a 1 GB export", added, "MB", at_most=20)

        api = home.spawn("omnigraph-cred", "api", "/export", "--server", upstream.url, text=False)
        peak = 0

        def read(size):
            nonlocal peak
            # While it runs: the peak that the kernel reports at exit includes our own, from fork.
            with contextlib.suppress(TypeError):
                peak = max(peak, megabytes(api.pid, "VmHWM"))
            return api.stdout.read(size)

        drain(read)
        yield Row("`api`, peak memory for a 1 GB answer", peak, "MB", at_most=100)
