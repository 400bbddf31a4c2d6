"""A checkout does not take a variable of the user's unseen.

The user is always told which variable goes to which host. At a terminal they are asked first, once
for each variable and host. `state/consents.json` keeps each yes, and holds no secret.
"""

from __future__ import annotations

from pathlib import Path

import msgspec
import trio

from omnigraph_credd.config.model import GraphEntry
from omnigraph_credd.host import own_json
from omnigraph_credd.host.caller import Caller, NeedConsent
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.errors import CredError

_VERSION = 1


class _SavedConsents(own_json.Versioned):
    allowed: dict[str, list[str]] = msgspec.field(default_factory=dict)
    """For each origin, such as `https://graph.example.com`, the variables that may go there."""


class Consents:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = Watched(path, self._parse)
        self._writing = trio.Lock()

    async def announce(
        self, variable: str, graph: GraphEntry, caller: Caller, dry_run: bool
    ) -> None:
        """Call it before a project's graph gets the token in `variable`."""
        assert graph.uri is not None
        origin = str(graph.uri.origin)
        if caller.consents is not None and not dry_run:
            await self._require(variable, origin, graph, caller)
        where = "" if graph.uri.is_loopback else f" and sends it to {graph.uri.host}"
        caller.warn(graph.origin.say(f"takes its token from {variable}{where}"))

    async def _require(self, variable: str, origin: str, graph: GraphEntry, caller: Caller) -> None:
        saved = await self._file.load()
        if variable in saved.allowed.get(origin, ()):
            return
        question_id = f"{variable} {origin}"
        if question_id not in (caller.consents or ()):
            question = f"{graph.origin.file} wants to send your {variable} to {origin}. Allow that?"
            refusal = graph.origin.error(
                f"you have not allowed it to send {variable} to {origin}",
                "if you trust this project, run the command again and answer yes",
                "untrusted",
            )
            raise NeedConsent(question_id, question, refusal)
        try:
            await self._remember(variable, origin)
        except CredError as error:
            caller.warn(f"your answer holds only for this command: {error.message}")

    async def _remember(self, variable: str, origin: str) -> None:
        async with self._writing:
            before = (await self._file.load()).allowed
            allowed = before | {origin: sorted({variable, *before.get(origin, ())})}
            saved = _SavedConsents(_VERSION, allowed)
            await trio.to_thread.run_sync(own_json.write, self._path, saved)

    def _parse(self, data: bytes | None) -> _SavedConsents:
        hint = "delete it, and you will be asked again"
        return own_json.parse(self._path, data, _SavedConsents(_VERSION), "bad_config", hint)
