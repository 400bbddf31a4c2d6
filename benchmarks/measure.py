"""Timing that is fair to each side, and what is measured on."""

import contextlib
import json
import re
import shutil
import statistics
import time
from pathlib import Path

import msgpack

from tests.support.home import frame, write
from tests.support.keychain import Keychain

HERE = Path(__file__).parent


def medians(contenders, rounds, each=1):
    """Median seconds a call. They take turns, so a slow moment of the machine hits them all."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            for _ in range(each):
                began = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - began)
    return {name: statistics.median(taken) for name, taken in times.items()}


def asker(raw, requests, expect=("ok", True)):
    """A function that sends the next of `requests`, and checks its answer."""
    key, value = expect

    def ask():
        raw.socket.sendall(frame(next(requests)))
        reply = msgpack.unpackb(raw.socket.recv(65536)[4:])
        assert reply.get(key) == value, reply

    raw.socket.settimeout(None)
    return ask


def megabytes(pid, field="VmRSS"):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def fill(home, count):
    """Declare `count` servers, each with a bound login in the file."""
    servers = "".join(f"  s{n}:\n    url: https://s{n}.test\n" for n in range(count))
    home.config(f"servers:\n{servers}")
    logins = (f"[s{n}]\ntoken = {n:040}\nendpoint = https://s{n}.test\n" for n in range(count))
    write(home.credentials, "\n".join(logins))


def serve_actors(home, count, auth=None):
    """A gate's config with `count` actors in ten groups, under twenty rules."""
    actors = [f"actor-{n}" for n in range(count)]
    tokens = write(home.root / "tokens.json", json.dumps({a: f"token-of-{a}" for a in actors}))
    home.env["OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"] = tokens
    rules = [
        {"id": f"{g}-{action}", "allow": {"actors": {"group": f"g{g}"}, "actions": [action]}}
        for g in range(10)
        for action in ("read", "export")
    ]
    groups = {f"g{g}": actors[g::10] for g in range(10)}
    write(home.cwd / "p.yaml", json.dumps({"version": 1, "groups": groups, "rules": rules}))
    graphs = {"kb": {"storage": "kb", "policy": {"file": "p.yaml"}}}
    home.project(json.dumps({"version": 1, "graphs": graphs, "serve": {"auth": auth or {}}}))
    return actors


def program(home, name):
    """Its path, or None with a note: a peer that is not installed is left out."""
    path = shutil.which(name, path=home.env["PATH"])
    if path is None:
        print(f"({name} is not installed, so its rows are left out)")
    return path


@contextlib.contextmanager
def private_keychain(home):
    if not (program(home, "gnome-keyring-daemon") and program(home, "dbus-daemon")):
        yield None
        return
    with contextlib.closing(Keychain()) as keychain:
        home.env |= keychain.env
        yield keychain.start()
