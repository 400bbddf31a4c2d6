"""The `command` source: no shell, the caller's environment, the config's folder, a time limit.

The daemon runs it, with no terminal. One that asks for a terminal is run by a caller that has one.
"""

from __future__ import annotations

import contextlib
import os
import shlex

import trio

from omnigraph_credd.config.auth import Source
from omnigraph_credd.conventions.command_source import MAX_OUTPUT, problem_with
from omnigraph_credd.conventions.shared_attempt import Shared
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.host import files, process
from omnigraph_credd.host.caller import Caller, NeedCommand
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.wire.messages import CommandResult

TIME_LIMIT = 30
# Its standard error is not shown, since a failing tool may well print the secret there.
_HINT = "run the command yourself to see what it says"
_HINT_FOR_TERMINAL = f"it can prompt only if you run this at a terminal; or {_HINT}"


class CommandSource:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._cache: dict[Source, tuple[float, Secret]] = {}
        self._runs: Shared[Secret] = Shared()

    async def read(self, source: Source, caller: Caller) -> Secret:
        secret = self._cached(source)
        if secret is not None:
            return secret
        env = caller.environment()
        at_terminal = _result_at_terminal(source, caller)
        if at_terminal:
            secret = _secret_in(at_terminal, source)
        else:
            secret = await self._run_here(source, env, caller)
        if source.cache and not caller.epoch.is_over:
            self._cache[source] = self._clock.elapsed() + source.cache, secret
        return secret

    def prepare(self, source: Source, caller: Caller) -> None:
        """Asks now for all that `read` may need of the caller."""
        caller.environment()
        if self._cached(source) is None:
            _result_at_terminal(source, caller)
        elif caller.commands == {}:
            caller.commands = None  # If the cache runs out meanwhile, it is too late to ask.

    def _cached(self, source: Source) -> Secret | None:
        hit = self._cache.get(source)
        return hit[1] if hit and self._clock.elapsed() < hit[0] else None

    async def _run_here(self, source: Source, env: dict[str, str], caller: Caller) -> Secret:
        if source.timeout > TIME_LIMIT:
            waiting = f"Waiting up to {source.timeout:g} s for {_argv(source)[0]}."
            caller.notices.tell(waiting, source.timeout)
        if not source.cache:
            return await _run(source, env)
        # A run that began before a `lock` serves those who asked by then, and nobody later.
        return await self._runs.run((source, caller.epoch), lambda: _run(source, env))

    def discard(self, source: Source) -> None:
        """Its output turned out to be no good."""
        self._cache.pop(source, None)

    def tidy(self) -> None:
        now = self._clock.elapsed()
        self._cache = {source: hit for source, hit in self._cache.items() if now < hit[0]}

    def forget(self) -> None:
        self._cache.clear()


def _argv(source: Source) -> list[str]:
    words = source.command or ()
    return [os.path.expanduser(word) if word.startswith("~/") else word for word in words]


def _result_at_terminal(source: Source, caller: Caller) -> CommandResult | None:
    """None if the daemon is to run it: the source wants no terminal, or the caller has none."""
    if not source.terminal or caller.commands is None:
        return None
    argv, folder = _argv(source), str(source.origin.file.parent)
    command_id = shlex.join([folder, *argv])
    if command_id not in caller.commands:
        seconds = source.timeout or TIME_LIMIT
        raise NeedCommand({"id": command_id, "argv": argv, "folder": folder, "seconds": seconds})
    return caller.commands[command_id]


def _secret_in(result: CommandResult, source: Source) -> Secret:
    program = (source.command or ("",))[0]
    if result["problem"]:
        hint = _HINT_FOR_TERMINAL if source.terminal else _HINT
        raise source.origin.error(f"{program} {result['problem'][:200]}", hint, "unavailable")
    return Secret(files.decode(f"the output of {program}", result["output"], "unavailable"))


async def _run(source: Source, env: dict[str, str]) -> Secret:
    argv, folder = _argv(source), source.origin.file.parent
    try:
        child = await process.start_group(argv, folder, env | {"PWD": str(folder)})
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "a variable is not valid"
        raise source.origin.error(
            f"cannot run {argv[0]}: {cause}", "check its name and your PATH", "unavailable"
        ) from None
    seconds, output, status = source.timeout or TIME_LIMIT, b"", None
    try:
        with trio.move_on_after(seconds):
            output = await _output(child)
            status = None if len(output) > MAX_OUTPUT else await child.wait()
    finally:
        # What a command that has succeeded left running, such as gpg-agent, is its own affair.
        if status != 0:
            await process.end_group(child)
        assert child.stdout is not None
        await trio.aclose_forcefully(child.stdout)
    return _secret_in({"output": output, "problem": problem_with(output, status, seconds)}, source)


async def _output(child: trio.Process) -> bytes:
    """All that it prints until it exits, although a child of its own may keep the pipe open."""
    pipe = child.stdout
    assert isinstance(pipe, trio.lowlevel.FdStream)
    output = bytearray()

    async def collect() -> None:
        async for data in pipe:
            output.extend(data)
            if len(output) > MAX_OUTPUT:
                break
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(collect)
        await child.wait()
        nursery.cancel_scope.cancel()
    with contextlib.suppress(BlockingIOError):
        output += os.read(pipe.fileno(), MAX_OUTPUT)
    return bytes(output)
