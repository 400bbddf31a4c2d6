"""The leases that their holder may open again after their end, as `mcp` does.

Each has an empty file beside its log, named `ID.PID.resumable`, or `ID.PID.locked` from `lock` to
`unlock`. So a revoke and a lock outlast the daemon. Without its file, a lease stays ended.
"""

from __future__ import annotations

import contextlib
import re
from pathlib import Path

from omnigraph_credd.conventions.system import is_own_process
from omnigraph_credd.wire.errors import CredError

_NAME = re.compile(r"([0-9a-f]{8})\.([0-9]+)\.(?:resumable|locked)")
_RESUMABLE, _LOCKED = ".resumable", ".locked"


class ResumableLeases:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def files(self) -> dict[str, Path]:
        """By the lease's id. Those whose holder has gone are removed."""
        found = {}
        for path in self._folder.glob("*.*.*"):
            name = _NAME.fullmatch(path.name)
            if name and is_own_process(int(name[2])):
                found[name[1]] = path
            elif name:
                path.unlink(missing_ok=True)
        return found

    def add(self, lease_id: str, pid: int) -> None:
        with contextlib.suppress(OSError):
            (self._folder / f"{lease_id}.{pid}{_RESUMABLE}").touch(0o600)

    def remove(self, lease_id: str) -> bool:
        """Returns whether it was there."""
        path = self.files().get(lease_id)
        if path:
            path.unlink()
        return path is not None

    def check(self, lease_id: str) -> None:
        """Raises unless it may be resumed now."""
        path = self.files().get(lease_id)
        if path is None:
            hint = "restart the MCP server for another"
            raise CredError("untrusted", "the lease has ended: it was revoked", hint)
        if path.suffix == _LOCKED:
            raise CredError("locked", "the credentials were locked", "run: omnigraph-cred unlock")

    def set_locked(self, is_locked: bool) -> None:
        """Some stores stay readable after `lock`, so a lease could otherwise resume at once."""
        for path in self.files().values():
            path.rename(path.with_suffix(_LOCKED if is_locked else _RESUMABLE))
