"""One request in, one reply out. Nothing that an operation raises gets past here."""

from __future__ import annotations

import functools
import logging
from collections.abc import Mapping
from typing import Any

import msgspec
import trio

from omnigraph_credd.daemon.call import Call, Operation, Session
from omnigraph_credd.daemon.ops import OPERATIONS
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.host.caller import Caller, NeedCommand, NeedConsent, NeedVariables, Notices
from omnigraph_credd.stores.vault import VaultLocked
from omnigraph_credd.wire import PROTOCOL, VERSION, frames
from omnigraph_credd.wire.errors import RESTART, CredError, LockedError, as_told, describe_bug
from omnigraph_credd.wire.messages import Envelope, LockedStore, Request, TargetRequest

log = logging.getLogger(__name__)

# These bring a passphrase, or cannot be sent a second time.
_OWN_UNLOCKING = ("unlock", "vault_passwd", "sign_in_finish", "lease_credential")
_SEE_DOCS = "docs/reference/messages.md lists each operation's fields"


def failure(request_id: object, error: CredError) -> Envelope:
    return {"id": request_id, "ok": False, "error": error.as_dict()}


async def answer(services: Services, session: Session, message: Mapping[str, object]) -> bytes:
    """The frames of the reply to `message`."""
    reply = await dispatch(services, session, message)
    if reply["ok"] and OPERATIONS[str(message["op"])].reply_may_be_long:
        return await trio.to_thread.run_sync(frames.encode_long_reply, reply)
    return frames.encode_reply(reply)


async def dispatch(
    services: Services, session: Session, message: Mapping[str, object]
) -> Mapping[str, object]:
    request_id = message.get("id")
    caller = Caller(epoch=services.epoch)
    operation: Operation | None = None
    fields: Mapping[str, object] = {}
    envelope: Envelope = {"id": request_id, "ok": True}
    try:
        operation = _operation(message)
        request = _read(message, operation.request)
        _describe_caller(caller, request)
        if request.notices:
            caller.notices = Notices(functools.partial(session.tell, request_id))
        fields = await operation.run(Call(services, session, caller), request)
    except NeedVariables as need:
        again = CredError("bad_request", "more variables are needed", "send those in need_env")
        return {**failure(request_id, again), "need_env": list(need.names)}
    except NeedCommand as need:
        again = CredError("bad_request", "a command has to be run", "run that in need_command")
        return {**failure(request_id, again), "need_command": need.wanted}
    except NeedConsent as need:
        envelope = failure(request_id, need.refusal)
        envelope["need_consent"] = {"id": need.question_id, "text": need.text}
        caller.noted["outcome"] = "need_consent"
    except LockedError as error:
        envelope = failure(request_id, error)
        locked = _store_to_unlock(error, message, caller)
        if locked:
            envelope["need_unlock"] = locked
    except Exception as error:
        envelope = failure(request_id, _as_told(error, services))
    finally:
        caller.notices.close()
    if operation and operation.audited and caller.is_audited:
        outcome = "ok" if envelope["ok"] else envelope["error"]["code"]
        problem = services.audit.write(session.peer, str(message["op"]), outcome, caller.noted)
        if problem:
            caller.warn(problem)
    return {**envelope, **fields, "warnings": caller.warnings}


def _store_to_unlock(
    error: LockedError, message: Mapping[str, object], caller: Caller
) -> LockedStore | None:
    """A caller with no terminal meets a dialog only after its request has failed without one."""
    if error.code != "locked" or message.get("op") in _OWN_UNLOCKING or not caller.may_unlock:
        return None
    if isinstance(error, VaultLocked):
        return {"store": "vault", "dialog": caller.is_on_desktop}
    if caller.is_on_desktop and not caller.interactive:
        return {"store": "keychain", "dialog": True}
    return None


def _as_told(error: Exception, services: Services) -> CredError:
    told = as_told(error, "the daemon")
    if told.code != "internal":
        return told
    log.error("a request failed: %s", describe_bug(error))
    if services.install.has_changed():
        # Some libraries load on first use, and the installer may have replaced those too.
        return CredError("unavailable", "the daemon's install has changed under it", RESTART)
    return told


def _operation(message: Mapping[str, object]) -> Operation:
    name, version = message.get("op"), message.get("v")
    if type(version) is not int or version != PROTOCOL:
        raise _unknown("protocol version")
    if not isinstance(name, str) or name not in OPERATIONS:
        raise _unknown("operation")
    return OPERATIONS[name]


def _unknown(what: str) -> CredError:
    return CredError(
        "bad_request",
        f"the running daemon ({VERSION}, protocol {PROTOCOL}) does not know this {what}",
        f"after an upgrade, {RESTART}",
    )


def _read(message: Mapping[str, object], kind: type[Request[Any]]) -> Request[Any]:
    try:
        request: Request[Any] = msgspec.convert(message, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        # Its text quotes a value only for a wrong choice among several.
        problem, at, field = str(error).partition(" - at ")
        if not problem.startswith(("Expected", "Object missing")):
            problem = "not an allowed value"
        raise CredError("bad_request", f"bad request: {problem}{at}{field}", _SEE_DOCS) from None
    if request.cwd is not None and (not request.cwd.startswith("/") or "\0" in request.cwd):
        raise CredError("bad_request", "cwd is not an absolute path", _SEE_DOCS)
    if isinstance(request, TargetRequest):
        _refuse_empty_names(request)
    return request


def _refuse_empty_names(request: TargetRequest[Any]) -> None:
    """A script's unset variable must not select the default server, graph or branch."""
    names = (request.server, request.graph, request.profile, request.branch, request.snapshot)
    if "" in (*names, request.config):
        raise CredError(
            "usage",
            "a server, graph, profile, branch, snapshot or config is empty",
            "name it, or leave it out",
        )


def _describe_caller(caller: Caller, request: Request[Any]) -> None:
    caller.cwd = request.cwd
    caller.env = request.env
    caller.more_env = request.more_env
    caller.interactive = request.interactive and caller.may_unlock
    if not caller.agent_mode:
        caller.consents = request.consents
        caller.commands = request.commands
