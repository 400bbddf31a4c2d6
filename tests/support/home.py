"""A scratch home, in which the installed commands run as they would for a user."""

import contextlib
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import msgpack
import pytest

from omnigraph_credd.wire import address
from tests.support import forked, pidfd

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]
NO_OMNIGRAPH = ROOT / "tests" / "support" / "bin"
URL = "https://graph.example.com"


def need(*programs):
    for program in programs:
        if not shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin"):
            pytest.skip(f"{program} is not installed")


def wait_for(condition, seconds=20):
    """The first true value of `condition`. The limit only keeps a failing test from hanging."""
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return value


def state_of(pid):
    """The kernel's letter for it. A process that is gone has Z, as one does that has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]
    except OSError:
        return "Z"


def is_alive(pid):
    return state_of(pid) != "Z"


def end(pid, number=signal.SIGKILL):
    """Signal a process, and wait until all its threads are gone."""
    with contextlib.suppress(ProcessLookupError):
        handle = pidfd.open_process(pid)
        try:
            os.kill(pid, number)
            assert select.select([handle], [], [], 40)[0]
        finally:
            os.close(handle)


def free_port():
    """A connection that has just closed keeps the kernel from picking it for another test."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        with socket.create_connection(probe.getsockname()):
            probe.accept()[0].close()
        return probe.getsockname()[1]


def write(path, text, mode=0o600):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode)
    path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
    return path


def drafts_in(folder):
    return [path for path in folder.glob(".*") if path.name != ".gitignore"]


def frame(message):
    body = msgpack.packb(message)
    return len(body).to_bytes(4, "big") + body


class Raw:
    """A client written from docs/protocol.md alone."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        try:
            address.use_address(str(path), self.socket.connect)
        except OSError:
            self.socket.close()
            raise
        self.socket.settimeout(60)
        self._stream = self.socket.makefile("rb")

    def send(self, op, **fields):
        self.socket.sendall(frame({"v": 1, "id": 7, "op": op, **fields}))

    def reply(self):
        head = self._stream.read(4)
        return msgpack.unpackb(self._stream.read(int.from_bytes(head, "big"))) if head else None

    def call(self, op, **fields):
        self.send(op, **fields)
        return self.reply()

    def close(self):
        self._stream.close()
        self.socket.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Home:
    def __init__(self, root, name=".omnigraph"):
        self.root = root
        self.user = root / "user"
        self.path = self.user / name
        self.cwd = root / "a checkout"
        self.socket = self.path / "run" / "credd.sock"
        self.credentials = self.path / "credentials"
        self.path.mkdir(0o700, parents=True)
        self.cwd.mkdir(exist_ok=True)
        self.env = {
            "HOME": str(self.user),
            "OMNIGRAPH_HOME": str(self.path),
            "PATH": f"{BIN}:{NO_OMNIGRAPH}:/usr/local/bin:/usr/bin:/bin:/usr/sbin",
            "LANG": "C.UTF-8",
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_TERMINAL_PROMPT": "0",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.forks = forked.IS_ON
        self._children = []

    def environment(self, changes=None):
        return {k: str(v) for k, v in (self.env | (changes or {})).items() if v is not None}

    def run(self, *command, input="", env=None, cwd=None):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        options = {"cwd": cwd or self.cwd, "text": isinstance(input, str), **pipes}
        command = list(map(str, command))
        return forked.run(command, start=self._start, env=env, input=input, timeout=120, **options)

    def _start(self, command, env, **options):
        env = self.environment(env)
        may_fork = self.forks and forked.can_start(command, env, options)
        return (forked.Popen if may_fork else subprocess.Popen)(command, env=env, **options)

    def spawn(self, *command, env=None, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        options = {"cwd": self.cwd, "text": True, **pipes, **options}
        child = self._start(list(map(str, command)), env, **options)
        self._children.append(child)
        return child

    def cred(self, *arguments, program="omnigraph-cred", **options):
        done = self.run(program, *arguments, **options)
        assert "Traceback" not in str(done.stderr)
        return done

    def ok(self, *arguments, **options):
        done = self.cred(*arguments, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def json(self, *arguments, **options):
        return json.loads(self.ok(*arguments, "--json", **options))

    def error(self, *arguments, **options):
        done = self.cred(*arguments, "--json", **options)
        assert done.returncode != 0, done.stdout
        error = json.loads(done.stderr.splitlines()[-1])["error"]
        assert error["message"] and error["hint"]
        return error | {"exit": done.returncode}

    def login(self, name="prod", token="T", url=URL, *more, **options):
        return self.cred(
            "login", name, *(["--url", url] if url else []), *more, input=token + "\n", **options
        )

    def token(self, *arguments, **options):
        """The token, or `!` and the code of the error."""
        done = self.cred("token", *arguments, "--json", **options)
        if done.returncode:
            assert done.stdout == ""
            return "!" + json.loads(done.stderr)["error"]["code"]
        return json.loads(done.stdout)["token"]

    def config(self, text):
        return write(self.path / "config.yaml", text)

    def project(self, text):
        return write(self.cwd / "omnigraph.yaml", text, 0o644)

    def git(self, action, *options, env=None, **attributes):
        lines = "".join(
            f"{k.replace('capability', 'capability[]')}={v}\n" for k, v in attributes.items()
        )
        done = self.run("git-credential-omnigraph", *options, action, input=lines + "\n", env=env)
        assert done.returncode == 0
        return dict(line.split("=", 1) for line in done.stdout.split("\n")[:-1])

    def start(self, **options):
        return self.json("daemon", "start", **options)["pid"]

    def raw(self):
        if self.pid is None:
            self.start()
        return Raw(self.socket)

    def call(self, op, **fields):
        with self.raw() as raw:
            return raw.call(op, **fields)

    @property
    def pid(self):
        try:
            with Raw(self.socket) as raw:
                return address.peer_of(raw.socket)[0]
        except OSError:
            return None

    def kill(self):
        if pid := self.pid:
            end(pid)

    def holders(self, secret):
        """The files under the user's home that hold `secret`."""
        files = (path for path in self.user.rglob("*") if path.is_file())
        return [path.name for path in files if secret.encode() in path.read_bytes()]

    def close(self):
        for child in self._children:
            child.kill()
            child.wait()
            for pipe in filter(None, (child.stdin, child.stdout, child.stderr)):
                with contextlib.suppress(OSError):
                    pipe.close()
        self.kill()
