"""The git helper's three actions. Attributes travel as bytes."""

from __future__ import annotations

from typing import Annotated

import msgspec

from omnigraph_credd.daemon.call import Call, Request, operation
from omnigraph_credd.release.git_entries import GitEntry
from omnigraph_credd.wire.frames import Message


class Git(Request, kw_only=True):
    attributes: dict[str, bytes]
    capabilities: tuple[str, ...] = ()
    timeout: Annotated[float, msgspec.Meta(ge=0)] | None = None

    @property
    def authtype(self) -> bool:
        return "authtype" in self.capabilities


def _entry(call: Call, request: Git) -> GitEntry:
    text = {name: value.decode("latin-1") for name, value in request.attributes.items()}
    entry = GitEntry.of(text, request.authtype)
    call.noted["url"] = entry.origin
    return entry


@operation(Git)
async def git_get(call: Call, request: Git) -> Message:
    answer = await call.services.git.get(_entry(call, request), request.authtype, call.caller)
    if answer is None:
        call.noted["outcome"] = "no_credential"
        return {"attributes": {}}
    call.noted.update(source=answer.source, server=answer.server)
    fields = msgspec.to_builtins(answer.entry)
    return {"attributes": {name: value.encode("latin-1") for name, value in fields.items()}}


@operation(Git)
async def git_store(call: Call, request: Git) -> Message:
    entry, where = _entry(call, request), None
    ephemeral = request.attributes.get("ephemeral", b"").lower() in (b"1", b"true", b"yes", b"on")
    if not (ephemeral and request.authtype):
        where = await call.services.git.store(entry, request.timeout, call.caller)
    call.noted["source"] = where
    return {"store": where}


@operation(Git)
async def git_erase(call: Call, request: Git) -> Message:
    await call.services.git.erase(_entry(call, request), call.caller)
    return {}
