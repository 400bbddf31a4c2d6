"""The OmniGraph server that `quickstart` runs in the background. A home has at most one.

The server inherits a lock on `state/quickstart.json`, which has its pid. So a pid is signalled only
while that very process lives, and never after the number has gone to another.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import socket
import subprocess
from pathlib import Path

import msgspec

from omnigraph_credd.conventions.system import try_lock, wait_until
from omnigraph_credd.wire import address
from omnigraph_credd.wire.errors import CredError

ACTOR = "me"
TOKENS_VARIABLE = "OMNIGRAPH_SERVER_BEARER_TOKENS_JSON"
LOG = "server.log"
_VERSION = 1
_START_SECONDS, _STOP_SECONDS = 120, 10


class _Record(msgspec.Struct):
    version: int
    pid: int
    url: str
    earlier_url: str | None = None
    """The one that the login has until it is renewed for `url`."""


def _record_path() -> Path:
    return Path(address.home_path(), "state", "quickstart.json")


def _record() -> _Record | None:
    try:
        record = msgspec.json.decode(_record_path().read_bytes(), type=_Record)
    except (FileNotFoundError, ValueError):
        return None
    return record if record.version == _VERSION and record.pid > 1 else None


def has_served(url: str) -> bool:
    record = _record()
    return record is not None and url in (record.url, record.earlier_url)


def environment() -> dict[str, str]:
    """Ours, less what would give OmniGraph other tokens, or send it to another server."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("OMNIGRAPH_")}
    # A build that is not optimised needs more stack than a thread gets by default.
    return {"RUST_MIN_STACK": str(16 << 20), **env, "NO_COLOR": "1"}


def start(program: str, folder: Path, token: str, earlier_url: str | None) -> str:
    """Returns its URL once it answers. The token is in its environment, and in no file."""
    address.make_private_folder(str(_record_path().parent))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        bind = f"127.0.0.1:{probe.getsockname()[1]}"
    (folder / LOG).unlink(missing_ok=True)
    with _record_path().open("ab") as record, (folder / LOG).open("xb") as log:
        if not try_lock(record.fileno()):
            raise CredError("unavailable", "another quickstart is running", "wait for it to end")
        server = subprocess.Popen(
            [program, "--cluster", ".", "--bind", bind],
            cwd=folder,
            env=environment() | {TOKENS_VARIABLE: json.dumps({ACTOR: token})},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[record.fileno()],
            start_new_session=True,
        )
        url = f"http://{bind}"
        try:
            record.truncate(0)
            record.write(msgspec.json.encode(_Record(_VERSION, server.pid, url, earlier_url)))
            record.flush()
            _wait_until_up(server, url, folder)
        except BaseException:
            server.kill()
            server.wait()
            raise
    return url


def _wait_until_up(server: subprocess.Popen[bytes], url: str, folder: Path) -> None:
    import httpx

    def answers() -> bool:
        try:
            return client.get(f"{url}/healthz").is_success
        except httpx.TransportError:
            return False

    with httpx.Client(trust_env=False) as client:
        is_in_time = wait_until(lambda: server.poll() is not None or answers(), _START_SECONDS)
    if not is_in_time or server.poll() is not None:
        raise CredError("unavailable", "omnigraph-server did not start", f"see {folder / LOG}")


def stop() -> bool:
    """Whether it was running."""
    record = _record()
    if record is None:
        return False
    with _record_path().open("rb") as file:
        if try_lock(file.fileno()):
            return False
        for number in (signal.SIGTERM, signal.SIGKILL):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(record.pid, number)
            if wait_until(lambda: try_lock(file.fileno()), _STOP_SECONDS):
                return True
    raise CredError("unavailable", "the quickstart's server does not stop", f"end pid {record.pid}")
