"""The `command` source: no shell, the caller's environment, the config's folder, a time limit."""

from __future__ import annotations

import contextlib
import os

import trio

from omnigraph_credd.config.auth import Source
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import files, process
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.host.locks import Shared

TIME_LIMIT = 30
_MAX_OUTPUT = 256 * 1024
# Its standard error is not shown, since a failing tool may well print the secret there.
_HINT = "run the command yourself to see what it says"


class CommandSource:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._cache: dict[Source, tuple[float, Secret]] = {}
        self._runs: Shared[Secret] = Shared()

    async def read(self, source: Source, caller: Caller) -> Secret:
        if not source.cache:
            return await _run(source, caller.environment())
        hit = self._cache.get(source)
        if hit and self._clock.elapsed() < hit[0]:
            return hit[1]
        env = caller.environment()
        # A run that began before a `lock` serves those who asked by then, and nobody later.
        secret = await self._runs.run((source, caller.epoch), lambda: _run(source, env))
        if not caller.epoch.is_over:
            self._cache[source] = self._clock.elapsed() + source.cache, secret
        return secret

    def discard(self, source: Source) -> None:
        """Its output turned out to be no good."""
        self._cache.pop(source, None)

    def tidy(self) -> None:
        now = self._clock.elapsed()
        self._cache = {source: hit for source, hit in self._cache.items() if now < hit[0]}

    def forget(self) -> None:
        self._cache.clear()


async def _run(source: Source, env: dict[str, str]) -> Secret:
    assert source.command is not None
    program = source.command[0]
    folder = source.origin.file.parent
    argv = [os.path.expanduser(word) if word.startswith("~/") else word for word in source.command]
    try:
        child = await process.start_group(argv, folder, env | {"PWD": str(folder)})
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "a variable is not valid"
        raise source.origin.error(
            f"cannot run {program}: {cause}", "check its name and your PATH", "unavailable"
        ) from None
    problem = f"did not finish within {TIME_LIMIT} s"
    try:
        with trio.move_on_after(TIME_LIMIT):
            output = await _output(child)
            if len(output) > _MAX_OUTPUT:
                problem = "printed more than 256 KiB"
            elif await child.wait() != 0:
                problem = f"exited with status {child.returncode}"
            else:
                # What it left running on purpose, such as gpg-agent, is its own affair.
                return Secret(files.decode(f"the output of {program}", output, "unavailable"))
        await process.end_group(child)
    except trio.Cancelled:
        await process.end_group(child)
        raise
    finally:
        assert child.stdout is not None
        await trio.aclose_forcefully(child.stdout)
    raise source.origin.error(f"{program} {problem}", _HINT, "unavailable")


async def _output(child: trio.Process) -> bytes:
    """All that it prints until it exits, although a child of its own may keep the pipe open."""
    pipe = child.stdout
    assert isinstance(pipe, trio.lowlevel.FdStream)
    output = bytearray()

    async def collect() -> None:
        async for data in pipe:
            output.extend(data)
            if len(output) > _MAX_OUTPUT:
                break
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(collect)
        await child.wait()
        nursery.cancel_scope.cancel()
    with contextlib.suppress(BlockingIOError):
        output += os.read(pipe.fileno(), _MAX_OUTPUT)
    return bytes(output)
