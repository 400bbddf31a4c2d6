"""Which `omnigraph` a caller has, and where our own command is."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import trio

from omnigraph_credd.config.merge import Operator
from omnigraph_credd.config.newer_targets import HELPER_PROGRAM
from omnigraph_credd.conventions.releases import PROGRAM, TARGETS_SINCE
from omnigraph_credd.conventions.system import installed_program
from omnigraph_credd.host import process
from omnigraph_credd.host.caller import Caller

# Enough to find it, and for a version manager's shim to find it. None holds a secret.
_VARIABLES = ("PATH", "HOME")
_SECONDS = 5
_MAX_OUTPUT = 4096
_VERSION = re.compile(rb"\bv?([0-9]{1,4})\.([0-9]{1,4})\.[0-9]+")


class InstalledRelease(NamedTuple):
    major: int
    minor: int

    @property
    def reads_targets(self) -> bool:
        return self >= TARGETS_SINCE

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


async def installed_release(caller: Caller, program: str | None = None) -> InstalledRelease | None:
    """That of `program`, else of the `omnigraph` on the caller's PATH. None if it will not say."""
    env = caller.variables(*_VARIABLES)
    env["PATH"] = process.absolute_path_of(env)
    path = program or process.find_program(PROGRAM, env)
    found = _VERSION.search(await _version_text(path, env)) if path else None
    return InstalledRelease(int(found[1]), int(found[2])) if found else None


async def _version_text(path: str, env: dict[str, str]) -> bytes:
    try:
        child = await process.start_group([path, "--version"], Path("/"), env)
    except (OSError, ValueError):
        return b""
    output = b""
    try:
        assert child.stdout is not None
        with trio.move_on_after(_SECONDS):
            async for data in child.stdout:
                output += data
                if len(output) >= _MAX_OUTPUT:
                    break
    finally:
        await process.end_group(child)
    return output.partition(b"\n")[0]


async def wants_newer_form(operator: Operator, caller: Caller) -> bool:
    """Whether `config.yaml` has the newer form or, being blank, should get it."""
    if not operator.layer.is_blank:
        return operator.layer.targets is not None
    release = await installed_release(caller)
    return release is not None and release.reads_targets


def helper_path() -> str:
    """The full path of the `omnigraph-cred` that was installed with this daemon. Blocks."""
    return installed_program(HELPER_PROGRAM)
