"""The `oauth` block that a login asks for: the one in the config, with the login's flags over it.

A client's secret belongs to one issuer and one client. Its source is never carried over to another.
"""

from __future__ import annotations

import dataclasses
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from omnigraph_credd.config.auth import (
    OAuth,
    Source,
    read_parameter_name,
    read_redirect,
    read_resource,
)
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.scalars import is_variable, one_line
from omnigraph_credd.config.schema import Invalid
from omnigraph_credd.core.endpoint import read_endpoint
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.logins.declare import OAuthChange
from omnigraph_credd.logins.login import Login
from omnigraph_credd.methods.oauth.known import sign_in_issuer
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Reply, SignInRequest

T = TypeVar("T")

_ALL_KEYS = frozenset(field.name for field in dataclasses.fields(OAuth))
_PROOF_KEYS = frozenset({"client_secret", "client_assertion"})
_SOURCE_HINT = "write it like env:NAME, file:PATH, keychain:SERVICE or 'command:PROGRAM ARGUMENT'"


@dataclass(frozen=True, slots=True)
class Block:
    settings: OAuth
    given: dict[str, Any]
    """The keys that the login sets, with their values."""
    kept: frozenset[str]
    """The keys of the present block that stay as they are written."""
    has_new_issuer: bool

    @classmethod
    def of(cls, login: Login, request: SignInRequest[Reply], caller: Caller) -> Block:
        before = login.oauth
        given = _given_by(request, login.loader.own_path, caller)
        if login.declared and login.declared.auth and not before:
            raise CredError(
                "usage",
                f"'{login.name}' has an `auth:` block of another kind",
                "remove it from the config first",
            )
        if before and given.get("issuer", "").rstrip("/") == before.issuer.rstrip("/"):
            del given["issuer"]
        has_new_issuer = before is None or "issuer" in given
        if has_new_issuer:
            kept = _keys_for_new_issuer(login)
        else:
            kept = _keys_for_same_issuer(login, given, request.client_secret is not None)
        if "audience" in kept - set(given):
            given |= _audience_after_move(login)
        if "resource" in kept - set(given):
            _check_resource_after_move(login)
        values = {key: getattr(before, key) for key in kept} | given
        if "params" in kept and before:
            values["params"] = before.params | given.get("params", {})
            given |= {"params": values["params"]} if "params" in given else {}
        if login.endpoint is None or not (values.get("issuer") and values.get("client_id")):
            raise CredError(
                "usage",
                f"'{login.name}' has no URL, issuer or client id to sign in with",
                "run: omnigraph-cred login NAME --url URL --client-id ID [--issuer URL]",
            )
        settings = _checked("the sign-in", lambda: OAuth(**values))
        return cls(settings, given, kept, has_new_issuer)

    def with_audience(self, audience: str | None) -> Block:
        if audience == self.settings.audience:
            return self
        settings = replace(self.settings, audience=audience)
        return replace(self, settings=settings, given=self.given | {"audience": audience})

    def dropped_from(self, before: OAuth | None) -> list[str]:
        """The keys that were for another issuer, client or secret."""
        not_kept = _ALL_KEYS - self.kept - set(self.given) - {"audience"}
        return [key for key in not_kept if before and getattr(before, key) not in (None, {})]

    def change_from(self, before: OAuth | None) -> OAuthChange | None:
        """What has to be written, if anything."""
        if self.settings == before:
            return None
        written = {"issuer": self.settings.issuer, "client_id": self.settings.client_id}
        return OAuthChange(written | {k: _as_yaml(v) for k, v in self.given.items()}, self.kept)


def _keys_for_new_issuer(login: Login) -> frozenset[str]:
    """Whether the server's URL is asked for as the audience is for the new provider to decide."""
    if login.oauth is None:
        return frozenset()
    return frozenset({"client_id", "scopes", *(() if _has_usual_audience(login) else ["audience"])})


def _keys_for_same_issuer(
    login: Login, given: dict[str, Any], has_typed_secret: bool
) -> frozenset[str]:
    assert login.oauth is not None
    has_new_client = given.get("client_id", login.oauth.client_id) != login.oauth.client_id
    if has_new_client or has_typed_secret or _PROOF_KEYS & set(given):
        return _ALL_KEYS - _PROOF_KEYS
    return _ALL_KEYS


def _given_by(request: SignInRequest[Reply], config: Path, caller: Caller) -> dict[str, Any]:
    proofs = request.client_secret, request.client_secret_from, request.client_assertion_from
    if sum(proof is not None for proof in proofs) > 1:
        raise CredError(
            "usage",
            "a client proves who it is in only one way",
            "keep one of --client-secret, --client-secret-from and --client-assertion-from",
        )
    values = {
        "issuer": _issuer(_line("--issuer", request.issuer)),
        "client_id": _line("--client-id", request.client_id) or None,
        "scopes": tuple(_line("--scope", scope) for scope in request.scopes) or None,
        "audience": _line("--audience", request.audience) or None,
        "client_secret": _source(
            "--client-secret-from", request.client_secret_from, config, caller
        ),
        "client_assertion": _source(
            "--client-assertion-from", request.client_assertion_from, config, caller
        ),
        "grant": request.grant,
        "send": request.send,
        "redirect_uri": _read("--redirect-uri", request.redirect_uri, read_redirect),
        "resource": _read("--resource", request.resource, read_resource),
        "params": _parameters(request.params) or None,
        "provider": request.provider,
    }
    return {key: value for key, value in values.items() if value is not None}


def _line(flag: str, value: str | None) -> str:
    """A value that goes into the config and the store, read as the config would read it."""
    line = one_line(value or "")
    if line is None:
        raise CredError("usage", f"{flag} holds a line break or a control character", "correct it")
    return line


def _checked(what: str, read: Callable[[], T]) -> T:
    try:
        return read()
    except Invalid as problem:
        raise CredError("usage", f"{what}: {problem}", problem.hint) from None


def _read(flag: str, text: str | None, read: Callable[[str], T]) -> T | None:
    return None if text is None else _checked(flag, lambda: read(_line(flag, text)))


def _issuer(issuer: str) -> str | None:
    if issuer and not read_endpoint(issuer, "the issuer").is_secure:
        raise CredError("untrusted", "the issuer does not use HTTPS", "give its https:// URL")
    return sign_in_issuer(issuer) or None


def _parameters(params: dict[str, str]) -> dict[str, str]:
    for name in params:
        _read("--param", name, read_parameter_name)
    return {name.strip(): _line("--param", value) for name, value in params.items()}


def _source(flag: str, text: str | None, config: Path, caller: Caller) -> Source | None:
    """No error quotes `text`, which may be the secret itself, given by mistake."""
    if text is None:
        return None
    kind, _, value = _line(flag, text).partition(":")
    origin = Origin("operator", config, key=(flag,))
    if kind == "env" and is_variable(value):
        return Source(env=value, origin=origin)
    if kind == "file" and value:
        return Source(file=caller.path(value), origin=origin)
    if kind == "keychain" and value:
        return Source(keychain=value, origin=origin)
    words = _words(value) if kind == "command" else []
    if not words:
        raise CredError("usage", f"{flag} names no source", _SOURCE_HINT)
    if caller.agent_mode:
        raise CredError(
            "untrusted",
            "an agent may not put a command into the operator config",
            "have a person run this login, or name a variable or a file",
        )
    # It will run in the config's folder, and not in this one.
    program = str(caller.path(words[0])) if "/" in words[0] else words[0]
    return Source(command=(program, *words[1:]), origin=origin)


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:
        return []


def _as_yaml(value: object) -> object:
    if isinstance(value, Source):
        return {value.kind: _as_yaml(getattr(value, value.kind))}
    if isinstance(value, tuple):
        return list(value)
    return str(value) if isinstance(value, Path) else value


def _is_moving(login: Login) -> bool:
    return login.declared is not None and login.declared.endpoint != login.endpoint


def _has_usual_audience(login: Login) -> bool:
    old, declared = login.oauth, login.declared
    return bool(old and declared and (old.audience or "").rstrip("/") == str(declared.endpoint))


def _audience_after_move(login: Login) -> dict[str, str]:
    """With its old audience, a server that moves would get a token that works at its old URL."""
    if not (login.oauth and login.oauth.audience and _is_moving(login)):
        return {}
    if not _has_usual_audience(login):
        raise CredError(
            "usage",
            f"'{login.name}' is moving, and has an audience of its own",
            "say which one it has now, with --audience",
        )
    return {"audience": str(login.endpoint)}


def _check_resource_after_move(login: Login) -> None:
    if login.oauth and login.oauth.resource and _is_moving(login):
        raise CredError(
            "usage",
            f"'{login.name}' is moving, and has a resource of its own",
            "say which one it has now, with --resource",
        )
