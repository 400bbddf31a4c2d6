"""One request in, one reply out. Nothing that an operation raises gets past here."""

from __future__ import annotations

import importlib
import logging

import msgspec

from omnigraph_credd.daemon.call import OPERATIONS, Call, Operation, Request, Session
from omnigraph_credd.daemon.ops import MODULES
from omnigraph_credd.daemon.services import Services
from omnigraph_credd.host.caller import Caller, NeedVariables
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.wire import PROTOCOL, VERSION
from omnigraph_credd.wire.errors import CredError, describe_bug
from omnigraph_credd.wire.frames import Message

log = logging.getLogger(__name__)

_SEE_DOCS = "docs/protocol.md lists each operation's fields"


def failure(request_id: object, error: CredError) -> Message:
    return {"id": request_id, "ok": False, "error": error.as_dict()}


async def dispatch(services: Services, session: Session, message: Message) -> Message:
    request_id = message.get("id")
    call = Call(services, session, caller := Caller())
    found, outcome = None, "ok"
    try:
        found = _operation(message)
        request = _read(message, found.request)
        caller.cwd, caller.env, caller.more_env = request.cwd, request.env, request.more_env
        caller.interactive = request.interactive and not caller.agent_mode
        reply = {"id": request_id, "ok": True, **await found.run(call, request)}
    except NeedVariables as need:
        again = CredError("bad_request", "more variables are needed", "send those in need_env")
        return failure(request_id, again) | {"need_env": list(need.names)}
    except CredError as error:
        reply, outcome = failure(request_id, error), error.code
    except OSError as error:
        # Such as no descriptor left, which can strike anywhere, even in an import.
        lack = CredError("unavailable", f"the daemon cannot go on: {error.strerror}", "try again")
        reply, outcome = failure(request_id, lack), lack.code
    except Exception as error:
        log.error("a request failed: %s", describe_bug(error))
        bug = CredError("internal", f"the daemon failed: {describe_bug(error)}", "report this")
        reply, outcome = failure(request_id, bug), bug.code
    if found and found.audited:
        outcome = call.noted.pop("outcome", None) or outcome
        if problem := services.audit.write(session.peer, message["op"], outcome, call.noted):
            caller.warn(problem)
    reply["warnings"] = caller.warnings
    return reply


def _operation(message: Message) -> Operation:
    name, version = message.get("op"), message.get("v")
    if type(version) is not int or version != PROTOCOL:
        unknown = "protocol version"
    elif not isinstance(name, str) or name not in MODULES:
        unknown = "operation"
    else:
        if name not in OPERATIONS:
            importlib.import_module(MODULES[name])
        return OPERATIONS[name]
    raise CredError(
        "bad_request",
        f"the running daemon ({VERSION}, protocol {PROTOCOL}) does not know this {unknown}",
        "after an upgrade, run: omnigraph-cred daemon restart",
    )


def _secret(kind: type, value: object) -> Secret:
    if kind is Secret and isinstance(value, str):
        return Secret(value)
    raise TypeError("Expected `str`")


def _read(message: Message, kind: type[Request]) -> Request:
    try:
        request = msgspec.convert(message, kind, dec_hook=_secret)
    except (msgspec.ValidationError, UnicodeError) as error:
        # Its text quotes a value only for a wrong choice among several.
        problem, at, field = str(error).partition(" - at ")
        if not problem.startswith(("Expected", "Object missing")):
            problem = "not an allowed value"
        raise CredError("bad_request", f"bad request: {problem}{at}{field}", _SEE_DOCS) from None
    if request.cwd is not None and (not request.cwd.startswith("/") or "\0" in request.cwd):
        raise CredError("bad_request", "cwd is not an absolute path", _SEE_DOCS)
    return request
