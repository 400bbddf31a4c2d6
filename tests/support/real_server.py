"""OmniGraph's real CLI and server. `make interop` builds them, and says where they are."""

import json
import os
from pathlib import Path

import httpx
import pytest

from tests.support.gate import policy
from tests.support.home import free_port, wait_for, write

BUILT = os.environ.get("OMNIGRAPH_INTEROP_BIN")
EVERYTHING = "read export change schema_apply branch_create branch_delete branch_merge invoke_query"
GRANTS = {
    "ada": EVERYTHING,
    "gate": EVERYTHING,
    "reader": "read invoke_query",
    "writer": "read change",
    "invoker": "invoke_query",
    "drafter": " ".join(f"{action}:unprotected" for action in EVERYTHING.split()[:-1])
    + " invoke_query",
    "keeper": " ".join(f"{action}:protected" for action in EVERYTHING.split()[:-1])
    + " invoke_query",
}
TOKENS = {actor: f"token-of-{actor}" for actor in (*GRANTS, "nobody")}
SCHEMA = "node Person {\n  name: String @key\n  age: I32?\n}\n"
QUERIES = """\
query people() { match { $p: Person } return { $p.name } }
query add($name: String) { insert Person { name: $name } }
"""
CLUSTER = {
    "version": 1,
    "metadata": {"name": "interop"},
    "graphs": {"kb": {"schema": "kb.pg", "queries": "queries/"}},
    "policies": {
        "kb": {"file": "kb.policy.yaml", "applies_to": ["kb"]},
        "server": {"file": "server.policy.yaml", "applies_to": ["cluster"]},
    },
}


def with_omnigraph(home):
    if not BUILT or not Path(BUILT, "omnigraph-server").exists():
        pytest.skip("OmniGraph is not built; `make interop` does that")
    # These are unoptimised builds, which need more stack than a thread gets by default.
    home.env |= {"PATH": f"{BUILT}:{home.env['PATH']}", "RUST_MIN_STACK": 16 << 20}
    return home


class RealServer:
    """It serves the graph `kb`, which has the branches `main` and `dev`, and Ada on both."""

    def __init__(self, home, schema=SCHEMA, queries=QUERIES):
        self._home, self.cluster = with_omnigraph(home), home.cwd / "cluster"
        self.schema, self.actors = schema, list(TOKENS)
        files = {
            "kb.pg": schema,
            "queries/people.gq": queries,
            "kb.policy.yaml": policy(**GRANTS),
            "server.policy.yaml": policy(ada="graph_list"),
            "cluster.yaml": json.dumps(CLUSTER),
            "seed.jsonl": '{"type": "Person", "data": {"name": "Ada"}}\n',
        }
        for name, text in files.items():
            write(self.cluster / name, text)
        self.run("cluster import --config cluster")
        self.run("cluster apply --config cluster --as ada")
        self.run("load --data cluster/seed.jsonl --mode merge cluster/graphs/kb.omni")
        self.url = f"http://127.0.0.1:{free_port()}"
        self._start({"OMNIGRAPH_SERVER_BEARER_TOKENS_JSON": json.dumps(TOKENS)})
        self.ask("POST", "/graphs/kb/branches", json={"name": "dev"}).raise_for_status()

    def _start(self, env):
        command = ("omnigraph-server", "--cluster", "cluster", "--bind")
        with (self._home.root / "server.log").open("w") as log:
            address = self.url.removeprefix("http://")
            self._process = self._home.spawn(*command, address, env=env, stdout=log, stderr=log)
        wait_for(self._is_up, 120)

    def restart(self, tokens_file):
        self._process.terminate()
        self._process.wait()
        self._start({"OMNIGRAPH_SERVER_BEARER_TOKENS_FILE": tokens_file})

    def run(self, arguments):
        done = self._home.run("omnigraph", *arguments.split())
        assert done.returncode == 0, done.stderr

    def _is_up(self):
        assert self._process.poll() is None, (self._home.root / "server.log").read_text()
        try:
            return self.ask("GET", "/healthz").is_success
        except httpx.TransportError:
            return False

    def ask(self, method, path, actor="ada", **options):
        headers = {"authorization": f"Bearer token-of-{actor}"} if actor else {}
        return httpx.request(method, self.url + path, headers=headers, timeout=120, **options)

    def people(self, branch="main"):
        answer = self.ask("POST", "/graphs/kb/queries/people", json={"branch": branch})
        return {row["p.name"] for row in answer.raise_for_status().json()["rows"]}
