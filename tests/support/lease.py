"""A running `omnigraph-cred agent`, and what its tests need."""

import errno
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import pytest

from tests.support.home import ROOT, Home, need

REAL = "the-real-token-of-prod"
# It says where its lease is, and then runs each line of its input.
OBEYS = (
    'echo "$OMNIGRAPH_BASE_URL $OMNIGRAPH_TOKEN"; '
    'while read -r line; do (eval "$line") 2>&1 </dev/null; printf "\\n=%s\\n" $?; done'
)


@functools.cache
def _why_no_sandbox():
    probe = "bwrap --unshare-user --unshare-pid --ro-bind / / --proc /proc true"
    return subprocess.run(probe.split(), capture_output=True, text=True).stderr


def need_sandbox():
    need("bwrap")
    if _why_no_sandbox():
        pytest.skip(f"bubblewrap does not work here: {_why_no_sandbox()}")


def home_outside_tmp(forks=True):
    """The sandbox has a /tmp of its own, so a secret under ours would be hidden for no merit."""
    need_sandbox()
    root = Path(tempfile.mkdtemp(prefix="omnigraph-test-", dir="/var/tmp"))
    home = Home(root)
    home.forks &= forks
    try:
        yield home
    finally:
        home.close()
        shutil.rmtree(root)


def as_ordinary_user(home, *also_needed, uid=65534):
    """Root runs a command as `nobody`, with our Python in reach even if that is in root's home."""
    if os.geteuid():
        return ()
    need("setpriv")
    subprocess.run(["chown", "-R", f"{uid}:{uid}", home.root], check=True)
    needed = (Path(sys.base_prefix), Path(sys.prefix), ROOT, *map(Path, also_needed))
    closed = {p for path in needed for p in path.parents if not p.stat().st_mode & 0o001}
    mounts = [word for folder in sorted(closed) for word in ("--tmpfs", folder)]
    for path in needed:
        mounts += [word for folder in reversed(path.parents[:-1]) for word in ("--dir", folder)]
        mounts += ["--ro-bind", path, path]
    setpriv = ("setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups")
    return ("bwrap", "--dev-bind", "/", "/", *mounts, *setpriv)


_FILTERED = """
import os, sys
from omnigraph_cred.sandbox import syscalls
from omnigraph_credd.conventions.system import memory_file
rules = memory_file("rules")
os.set_inheritable(rules, True)
syscalls.write_filter([syscalls.Rule(*eval(sys.argv[1]))], rules)
os.lseek(rules, 0, os.SEEK_SET)
os.execvp("bwrap", ["bwrap", "--dev-bind", "/", "/", "--seccomp", str(rules), *sys.argv[2:]])
"""


def without_system_call(name, error=errno.ENOSYS, *argument_and_value):
    """What runs a command as on an older kernel, or in another tool's sandbox."""
    return sys.executable, "-c", _FILTERED, repr((name, error, *map(int, argument_and_value)))


class Agent:
    """The test makes the agent's requests itself, with the agent's URL and token."""

    def __init__(self, home, *flags, graph="prod/kb", sandbox=False, under=(), **options):
        flags = (*(["--graph", graph] if graph else []), *flags, *["--no-sandbox"] * (not sandbox))
        command = (*under, "omnigraph-cred", "agent", *flags, "--", "sh", "-c", OBEYS)
        if not sandbox:
            # An agent that is killed at the test's end cannot remove its temporary home.
            options["env"] = {"TMPDIR": home.root, **options.get("env", {})}
        self.process = home.spawn(*command, stdin=subprocess.PIPE, **options)
        told = self.process.stdout.readline().split()
        assert told, self.process.stderr.read()
        self.url, self.token = told
        self._home = home
        self.http = httpx.Client(
            base_url=self.url,
            headers={"authorization": f"Bearer {self.token}", "x-from": "agent"},
            timeout=60,
            verify=False,
        )

    @functools.cached_property
    def id(self):
        leases = self._home.call("leases")["leases"]
        return next(lease["id"] for lease in leases if lease["pid"] == self.process.pid)

    def ask(self, line, body=None, graph="kb", **options):
        method, path = line.split()
        prefix = f"/graphs/{graph}" if graph else ""
        return self.http.request(method, prefix + path, json=body, **options)

    def status(self, *request, **options):
        return self.ask(*request, **options).status_code

    def refusal(self, *request, status=403, **options):
        answer = self.ask(*request, **options)
        assert answer.status_code == status, answer.text
        return answer.json()["error"]

    def run(self, line):
        """The status and output of a line of shell, run where the agent is."""
        self.process.stdin.write(line + "\n")
        self.process.stdin.flush()
        output = ""
        while not (read := self.process.stdout.readline()).startswith("="):
            assert read, self.process.stderr.read()
            output += read
        return int(read[1:]), output.strip()

    def log(self):
        return self._home.json("leases", "log", self.id)["records"]

    def finish(self):
        """Ends the command. Returns what the person was told."""
        self.http.close()
        _, said = self.process.communicate(timeout=60)
        assert "Traceback" not in said and '"event": "error"' not in said, said
        return said

    def summary(self):
        """For one that was started with --json."""
        documents = map(json.loads, self.finish().splitlines())
        return next(document["lease"] for document in documents if "lease" in document)


def from_agent(upstream):
    """The requests that were forwarded, less those that the lease made for itself."""
    return [seen for seen in upstream.requests if seen.headers["x-from"] == "agent"]
