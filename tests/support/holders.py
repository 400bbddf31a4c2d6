"""The four ways to hold a lease, behind one interface. `use` returns whether it worked, and why."""

import dataclasses
import json
import signal
import subprocess
import sys

import httpx

from tests.support.lease import Agent
from tests.support.mcp import McpServer

ROUTES = {"query": "/query", "mutate": "/mutate"}
IN_PYTHON = """
import dataclasses, json, sys
from omnigraph_cred import Client
with Client() as client, client.lease("prod/kb", **json.loads(sys.argv[1])) as lease:
    print(lease.url, lease.token, flush=True)
    sys.stdin.read()
print(json.dumps({"lease": dataclasses.asdict(lease.summary)}), file=sys.stderr)
"""


@dataclasses.dataclass
class Terms:
    write: str | None = None
    branch: str | None = None
    snapshot: str | None = None
    queries: list | None = None
    stored_only: bool = False
    seconds: float | None = None

    def flags(self):
        named = {"--write": self.write, "--branch": self.branch, "--snapshot": self.snapshot}
        named["--for"] = self.seconds and f"{self.seconds}s"
        pairs = [*named.items(), *(("--query", name) for name in self.queries or ())]
        flags = [word for flag, value in pairs if value for word in (flag, value)]
        return [*flags, "--json", *["--stored-only"] * self.stored_only]


class Holder:
    def use(self, name, /, **arguments):
        """`name` is `query` or `mutate`, or that of a stored query."""
        headers = {"authorization": f"Bearer {self.token}", "omnigraph-http-api": "0.14"}
        body = arguments if name in ROUTES else {"params": arguments}
        try:
            url = self.url + ROUTES.get(name, f"/queries/{name}")
            answer = httpx.post(url, json=body, headers=headers, timeout=60, verify=False)
        except httpx.TransportError:
            return False, "the lease has ended"
        return answer.is_success, answer.text

    def end(self):
        """Returns its summary."""
        _, said = self.process.communicate(timeout=60)
        assert self.process.returncode == 0, said
        documents = map(json.loads, said.splitlines())
        return next(document["lease"] for document in documents if "lease" in document)


class ByAgent(Holder):
    def __init__(self, home, terms):
        agent = Agent(home, *terms.flags())
        self.process, self.url, self.token = agent.process, f"{agent.url}/graphs/kb", agent.token


class ByMcp(Holder):
    def __init__(self, home, terms):
        self._server = McpServer(home, *terms.flags())
        self.process = self._server.process

    def use(self, name, /, **arguments):
        result = self._server.call(name, **arguments)
        return not result["isError"], result["content"][0]["text"]


class ByPython(Holder):
    def __init__(self, home, terms):
        arguments = json.dumps(dataclasses.asdict(terms))
        self.process = home.spawn(
            sys.executable,
            "-c",
            IN_PYTHON,
            arguments,
            stdin=subprocess.PIPE,
            env={"TMPDIR": home.root},
        )
        self.url, self.token = self.process.stdout.readline().split()


class ByLeasesOpen(Holder):
    def __init__(self, home, terms):
        self.process = home.spawn(
            "omnigraph-cred", "leases", "open", "--graph", "prod/kb", *terms.flags()
        )
        self._home = home
        env = json.loads(self.process.stdout.readline())["env"]
        self.url, self.token = env["OMNIGRAPH_SERVER"], env["OMNIGRAPH_TOKEN"]

    def end(self):
        if self._home.call("leases")["leases"]:
            self.process.send_signal(signal.SIGTERM)
        return super().end()


HOLDERS = {"agent": ByAgent, "mcp": ByMcp, "python": ByPython, "open": ByLeasesOpen}
