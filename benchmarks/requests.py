"""One request on an open connection, beside a bare echo."""

import contextlib
import itertools
import json
import os
import time
from unittest import mock

import keyring.backends.SecretService

from benchmarks.measure import HERE, asker, fill, medians, private_keychain, serve_actors
from benchmarks.report import Row
from omnigraph_cred import Client
from tests.support.gate import ISSUER, Signer
from tests.support.home import URL, Home, Raw, wait_for, write

ECHO = "trio + msgpack echo"


def gets(home, count):
    context = {"v": 1, "id": 1, "op": "get", "cwd": str(home.cwd), "env": {}, "more_env": True}
    urls = (f"https://s{n}.test/graphs/kb/query" for n in range(count))
    return itertools.cycle([context | {"url": url} for url in urls])


def echo(home):
    path = home.root / "echo.sock"
    home.spawn("python", HERE / "baselines.py", "echo", path, start_new_session=True)
    wait_for(path.exists)
    time.sleep(0.1)
    return asker(Raw(path), gets(home, 10), ("op", "get"))


def in_microseconds(contenders, rounds=50, each=200):
    return {name: 1e6 * taken for name, taken in medians(contenders, rounds, each).items()}


@contextlib.contextmanager
def on_one_core():
    """For this process and those that it starts. Waking another core would blur the comparison."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def get(home):
    with on_one_core(), contextlib.ExitStack() as stack:
        contenders = {ECHO: echo(home)}
        for name, count in (("ten", 10), ("project", 10), ("many", 10_000)):
            own = stack.enter_context(contextlib.closing(Home(home.root / name)))
            own.env["PATH"] = home.env["PATH"]
            fill(own, count)
            if name == "project":
                own.project("version: 1\ngraphs: {kb: {server: s1}}\ndefaults: {graph: kb}")
            contenders[name] = asker(own.raw(), gets(own, count))
        fill(home, 10)
        home.start()
        stack.enter_context(mock.patch.dict(os.environ, home.environment()))
        client = stack.enter_context(Client())
        contenders["library"] = lambda: client.get("https://s1.test/graphs/kb/query")
        times = in_microseconds(contenders)
    yield Row("`get`", times["ten"], "µs", ECHO, times[ECHO], at_most=2.5)
    yield Row("`get` with a project file", times["project"], "µs", ECHO, times[ECHO], at_most=2.5)
    yield Row("`get` with 10,000 servers", times["many"], "µs", "with 10", times["ten"], 1.2)
    yield Row("`Client.get`, the whole library call", times["library"], "µs", ECHO, times[ECHO])


def keychain(home):
    with private_keychain(home) as found:
        if found is None:
            return
        assert (
            home.json("login", "s0", "--url", "https://s0.test", input="T")["store"] == "keychain"
        )
        ours = asker(home.raw(), gets(home, 1))
        with mock.patch.dict(os.environ, found.env):
            backend = keyring.backends.SecretService.Keyring()
            backend.set_password(URL, "user", "T")
            contenders = {"ours": ours, "theirs": lambda: backend.get_password(URL, "user")}
            times = in_microseconds(contenders, 10, 30)
    against = "`keyring.get_password`"
    yield Row("`get` from the keychain", times["ours"], "µs", against, times["theirs"])


def verify(home):
    signer = Signer(ISSUER, alg="RS256")
    write(home.cwd / "jwks.json", json.dumps({"keys": [signer.public]}))
    oidc = {"issuer": ISSUER, "audience": "omnigraph", "jwks_offline_path": "jwks.json"}
    actors = serve_actors(home, 10_000, {"mode": "hybrid", "oidc": oidc})

    def asking(tokens):
        raw = home.raw()
        assert raw.call("gate_open", cwd=str(home.cwd), env=home.environment())["ok"]
        question = {"v": 1, "op": "verify", "needs": [{"action": "read", "branch": "main"}]}
        questions = itertools.cycle([question | {"token": token} for token in tokens])
        return asker(raw, questions, ("outcome", "allow"))

    contenders = {
        ECHO: echo(home),
        "static": asking(f"token-of-{actor}" for actor in actors),
        "jwt": asking(signer.token(sub=actor) for actor in actors),
    }
    # Each round of 10,000 calls meets every actor once, so in the first nothing is cached.
    for when in ("first request", "later request"):
        times = in_microseconds(contenders)
        yield Row(f"verify, static token, {when}", times["static"], "µs", ECHO, times[ECHO], 4)
        yield Row(f"verify, RS256 JWT, {when}", times["jwt"], "µs", ECHO, times[ECHO], 8)
