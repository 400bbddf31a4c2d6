"""Many callers at once, for the soak tests and the benchmarks."""

import concurrent.futures
import contextlib
import http.client
import json
import threading
from collections import Counter
from urllib.parse import urlsplit

from tests.support.gate import tokens_for
from tests.support.home import write

QUERY = "query q() { match { $p: P } return { $p.name } }"
SMALL_QUERY = json.dumps({"query": QUERY}).encode()
QUERY_WITH_VECTOR = json.dumps({"query": QUERY, "params": {"v": [0.123456789] * 1536}}).encode()
_INSERTS = 'insert P { name: "abc", age: 3 }\n' * 27000
LARGEST_MUTATION = json.dumps({"query": f"query m() {{\n{_INSERTS}}}"}).encode()


def post(url, token, path, body, tls=None):
    """The status of one request, on a connection of its own."""
    address = urlsplit(url).netloc
    if tls:
        connection = http.client.HTTPSConnection(address, timeout=120, context=tls)
    else:
        connection = http.client.HTTPConnection(address, timeout=120)
    with contextlib.closing(connection):
        connection.request("POST", path, body, {"Authorization": f"Bearer {token}"})
        answer = connection.getresponse()
        answer.read()
        return answer.status


@contextlib.contextmanager
def asking(ask, callers):
    """During the block, each caller asks again and again. Yields the count of each result."""
    stop, counting, results = threading.Event(), threading.Lock(), Counter()

    def keep_asking():
        while not stop.is_set():
            result = ask()
            with counting:
                results[result] += 1

    with concurrent.futures.ThreadPoolExecutor(callers) as pool:
        running = [pool.submit(keep_asking) for _ in range(callers)]
        try:
            yield results
        finally:
            stop.set()
    for caller in running:
        caller.result()


def all_at_once(ask, count):
    """The count of each result of `ask`, which is given each number up to `count`."""
    ready = threading.Barrier(count)

    def when_all_are_ready(number):
        ready.wait()
        return ask(number)

    with concurrent.futures.ThreadPoolExecutor(count) as pool:
        return Counter(pool.map(when_all_are_ready, range(count)))


def serve_teams(home, count):
    """A gate's config with a rule for each team. The one member of team 7 is `u7`."""
    tokens_for(home, *(f"u{n}" for n in range(count)))
    groups = "".join(f"  team{n}: [u{n}]\n" for n in range(count))
    allows = "actions: [read, change], branch_scope: unprotected"
    rules = "".join(
        f"  - id: r{n}\n    allow: {{actors: {{group: team{n}}}, {allows}}}\n" for n in range(count)
    )
    write(home.cwd / "policy.yaml", f"version: 1\ngroups:\n{groups}rules:\n{rules}")
    home.project("version: 1\ngraphs: {kb: {storage: kb.omni, policy: {file: policy.yaml}}}")
