"""The git helper's three actions. Attributes travel as bytes."""

from __future__ import annotations

from omnigraph_credd.daemon.call import Call, operation
from omnigraph_credd.git.entries import GitEntry
from omnigraph_credd.wire import messages


def _has_authtype(request: messages.GitRequest[messages.Reply]) -> bool:
    return "authtype" in request.capabilities


def _entry(call: Call, request: messages.GitRequest[messages.Reply]) -> GitEntry:
    text = {name: value.decode("latin-1") for name, value in request.attributes.items()}
    entry = GitEntry.of(text, _has_authtype(request))
    call.caller.noted["url"] = entry.origin
    return entry


@operation(messages.GitGet)
async def git_get(call: Call, request: messages.GitGet) -> messages.GitGetReply:
    caller = call.caller
    wanted, authtype = _entry(call, request), _has_authtype(request)
    answer = await call.services.git.get(wanted, authtype, request.wwwauth, caller)
    if answer is None:
        caller.noted["outcome"] = "no_credential"
        return {"attributes": {}}
    caller.noted.update({"source": answer.source, "server": answer.server})
    return {"attributes": answer.attributes()}


@operation(messages.GitStore)
async def git_store(call: Call, request: messages.GitStore) -> messages.GitStoreReply:
    entry = _entry(call, request)
    ephemeral = request.attributes.get("ephemeral", b"").lower() in (b"1", b"true", b"yes", b"on")
    if ephemeral and _has_authtype(request):
        return {"store": None}
    store = await call.services.git.store(entry, request.timeout, call.caller)
    call.caller.noted["source"] = store
    return {"store": store}


@operation(messages.GitErase)
async def git_erase(call: Call, request: messages.GitErase) -> messages.Empty:
    await call.services.git.erase(_entry(call, request), call.caller)
    return {}
