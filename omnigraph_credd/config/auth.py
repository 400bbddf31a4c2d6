"""A server's `auth:` block: its method, and the sources of its secrets.

Some values of `oauth` have rules of their own, which a file and a flag obey alike.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.scalars import Line, SecureUrl, Variable
from omnigraph_credd.config.schema import NOWHERE, Duration, Invalid, exactly_one
from omnigraph_credd.core.endpoint import BadUrl, is_url, parse_endpoint
from omnigraph_credd.wire.messages import GrantName, ProviderName, TokenKind

_LONGEST_TIMEOUT = 600
# Each has a key of its own, or is ours to set. Some would put a secret into the file.
_RESERVED_PARAMETERS = frozenset(
    {
        *("client_id", "client_secret", "client_assertion", "client_assertion_type", "password"),
        *("code_challenge", "code_challenge_method", "code_verifier", "grant_type", "state"),
        *("redirect_uri", "resource", "response_mode", "response_type", "scope"),
    }
)


def is_resource(text: str) -> bool:
    return is_url(text) or text.startswith("urn:")


def read_resource(text: str) -> str | Literal[False]:
    if text.lower() == "false":
        return False
    if not (is_resource(text) and text.isprintable()):
        raise Invalid("expected a URI, or false", "write it like https://graph.example.com")
    return text


def read_redirect(text: str) -> str:
    """Kept as written, since a provider compares it letter for letter."""
    hint = "write it like http://localhost:8765/callback"
    try:
        endpoint = parse_endpoint(text)
    except BadUrl as problem:
        raise Invalid(f"the URL {problem}", hint) from None
    # A browser would send any other character in another form than we wait for.
    is_plain = re.fullmatch(r"http://[\w.:\[\]-]+(/[\w~-][\w.~-]*)*/?", text, re.ASCII)
    if not (is_plain and endpoint.is_loopback) or urlsplit(text).netloc.endswith(":"):
        raise Invalid("must be a plain http:// address on this machine", hint)
    return text


def read_parameter_name(text: str) -> str:
    if not re.fullmatch(r"[\w.:-]{1,64}", text, re.ASCII):
        raise Invalid("expected a parameter's name", "give a name such as prompt, and its value")
    if text.lower() in _RESERVED_PARAMETERS:
        raise Invalid(
            f"{text} cannot be set as a parameter", "remove it, or use the setting of that name"
        )
    return text


Resource = Annotated[str | Literal[False], lambda node: read_resource(node.value.strip())]
RedirectUri = Annotated[str, lambda node: read_redirect(node.value.strip())]
ParameterName = Annotated[str, lambda node: read_parameter_name(node.value)]


@dataclass(frozen=True, slots=True, kw_only=True)
class Source:
    env: Variable | None = None
    file: Path | None = None
    command: tuple[str, ...] | None = None
    keychain: str | None = None
    cache: Duration = 0
    terminal: bool = False
    timeout: Duration = 0
    """Zero stands for the usual limit."""
    origin: Origin = NOWHERE

    def __post_init__(self) -> None:
        exactly_one(env=self.env, file=self.file, command=self.command, keychain=self.keychain)
        if self.command == ():
            raise Invalid("the command is empty", "write it like [vault, read, …]")
        if self.cache and not self.command:
            raise Invalid("only a command can be cached", "remove `cache`")
        if (self.terminal or self.timeout) and not self.command:
            raise Invalid("only a command has a terminal or a time limit", "remove that key")
        if self.timeout > _LONGEST_TIMEOUT:
            raise Invalid("a command's timeout can be 10m at most", "give a shorter one")

    @property
    def kind(self) -> str:
        """`env`, `file`, `command` or `keychain`."""
        return next(
            k for k in ("env", "file", "command", "keychain") if getattr(self, k) is not None
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Bearer:
    token: Source


@dataclass(frozen=True, slots=True, kw_only=True)
class OAuth:
    issuer: SecureUrl
    client_id: Line
    scopes: tuple[Line, ...] = ()
    audience: Line | None = None
    client_secret: Source | None = None
    client_assertion: Source | None = None
    grant: GrantName | None = None
    send: TokenKind | None = None
    redirect_uri: RedirectUri | None = None
    resource: Resource | None = None
    params: dict[ParameterName, Line] = field(default_factory=dict)
    provider: ProviderName | None = None

    def __post_init__(self) -> None:
        if self.client_secret and self.client_assertion:
            raise Invalid("has both client_secret and client_assertion", "keep one of the two")
        if self.is_job and self.send == "id_token":
            raise Invalid("client_credentials gives no ID token", "leave `send` out")

    @property
    def is_job(self) -> bool:
        return self.grant == "client_credentials"

    @property
    def sources(self) -> tuple[Source, ...]:
        """The one with which the client proves who it is, if any."""
        return tuple(filter(None, (self.client_secret, self.client_assertion)))


@dataclass(frozen=True, slots=True, kw_only=True)
class Mtls:
    cert: Source
    key: Source


@dataclass(frozen=True, slots=True, kw_only=True)
class NoAuth:
    pass


@dataclass(frozen=True, slots=True, kw_only=True)
class AuthBlock:
    bearer: Bearer | None = None
    oauth: OAuth | None = None
    mtls: Mtls | None = None
    none: NoAuth | None = None

    def __post_init__(self) -> None:
        exactly_one(bearer=self.bearer, oauth=self.oauth, mtls=self.mtls, none=self.none)

    @property
    def uses_login(self) -> bool:
        """Whether it needs something stored: a person's sign-in, or a job's typed secret."""
        return self.oauth is not None and not (self.oauth.is_job and self.oauth.sources)

    @property
    def sources(self) -> tuple[Source, ...]:
        if self.mtls:
            return self.mtls.cert, self.mtls.key
        if self.oauth:
            return self.oauth.sources
        return (self.bearer.token,) if self.bearer else ()
