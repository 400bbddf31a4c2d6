"""A model's key, brokered: the agent gets a loopback URL and a stand-in, and we put the key in.

A broker listens only in the sandbox's own network, so its stand-in need not be a secret.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from omnigraph_cred._connection import Connection
from omnigraph_cred._credential import Credential, read_credential
from omnigraph_cred.omnigraph_api import requests
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.exchange import Exchange
from omnigraph_cred.relay.loopback import CREDENTIAL_TIMEOUT, unauthorized
from omnigraph_cred.relay.outbound import without
from omnigraph_cred.relay.relay import unjudged
from omnigraph_cred.relay.route import NetworkRoute
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.network import NetworkSettings
from omnigraph_credd.core.endpoint import Endpoint, read_endpoint, read_url
from omnigraph_credd.core.secret import clean_token
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

# It never changes, since Claude Code asks about each key that it has not seen.
STAND_IN = "omnigraph-stand-in"
# How long a login's key is used before the daemon is asked again.
_KEY_SECONDS = 5


@dataclass(frozen=True, slots=True)
class ModelKey:
    fields: op.KeyFields
    endpoint: Endpoint
    from_variable: str | None = field(repr=False)
    """The key itself, if no login has it."""

    @property
    def origin(self) -> str:
        """Where it comes from, in words."""
        name = self.fields["variable"]
        return f"the variable {name}" if self.from_variable else f"the login {self.fields['login']}"

    def base_url(self, port: int) -> str:
        path = "".join(f"/{segment}" for segment in self.endpoint.path)
        ending = self.fields["path"]
        return f"http://127.0.0.1:{port}{path.removesuffix(ending)}{ending}"

    def variables(self, port: int) -> dict[str, str]:
        name = self.fields["url_variable"]
        return {self.fields["variable"]: STAND_IN} | ({name: self.base_url(port)} if name else {})

    def arguments(self, port: int) -> list[str]:
        return [word.replace("{url}", self.base_url(port)) for word in self.fields["arguments"]]


def available(listed: Iterable[op.KeyFields]) -> Iterator[ModelKey]:
    """A login comes first. A key in a variable goes where the agent itself would have sent it."""
    for fields in listed:
        variable, url_variable = fields["variable"], fields["url_variable"] or ""
        value = os.environ.get(variable, "").strip()
        url = os.environ.get(url_variable, "").strip() or fields["url"]
        if fields["login_url"]:
            yield ModelKey(fields, read_url(fields["login_url"]), None)
        elif value and url:
            clean_token(value, variable, "correct it, or unset it")
            yield ModelKey(fields, read_endpoint(url, url_variable), value)
        elif value:
            message = f"{variable} is set, but the preset does not say where that key may go"
            raise CredError("bad_config", message, "give the key a `url`, or log in with it")


class Broker:
    def __init__(self, key: ModelKey, daemon: Connection, settings: NetworkSettings) -> None:
        """`daemon` is asked for a login's key."""
        self._key = key
        self._header = key.fields["header"].encode()
        root = str(key.endpoint)
        credentials = CredentialCache(
            lambda _, rejected: credential_of(key, daemon, rejected, "last_good"),
            lambda _: None,
            timeout=CREDENTIAL_TIMEOUT,
            keep=_KEY_SECONDS,
        )
        route = NetworkRoute.to(key.endpoint, settings)
        self.upstream = Upstream(root, credentials, root, route=route, token_header=self._header)

    async def answer(self, exchange: Exchange) -> None:
        if exchange.token != STAND_IN and STAND_IN.encode() not in exchange.values(self._header):
            raise unauthorized(f"this URL wants the key from {self._key.fields['variable']}")
        typed, mark, query = exchange.target.partition(b"?")
        has_slash = typed != b"/" and typed.endswith(b"/")
        path = requests.split(typed[: -1 if has_slash else None] + mark + query)
        own = self._key.endpoint.path
        if path.segments[: len(own)] != own:
            raise Refusal(403, "the model's key is not for that path")
        rest = "".join(f"/{segment}" for segment in path.segments[len(own) :])
        rest += ("/" if has_slash else "") + (f"?{path.query}" if path.query else "")
        request = unjudged(exchange, self.upstream.root, rest)
        request.headers = without(request.headers, frozenset([self._header]))
        await self.upstream.forward_streaming(exchange, request)


def credential_of(
    key: ModelKey,
    daemon: Connection,
    rejected: str | None = None,
    file_use: op.FileUse = "finished",
) -> Credential:
    """Blocks. The relay checks each request against the endpoint that this names."""
    if key.from_variable:
        url, token = str(key.endpoint), key.from_variable
        return Credential(server=None, endpoint=url, method="bearer", source="env", token=token)
    login = key.fields["login"]
    reply = daemon.call(op.Get, server=login, rejected=rejected, file_use=file_use, project=False)
    return read_credential(reply["credential"])


def advice_without(fields: op.KeyFields) -> str:
    """For a preset none of whose keys is to be had."""
    ways = [f"set {fields['variable']}"]
    if fields["login"]:
        login = ("omnigraph-cred", "login", fields["login"], "--url", fields["url"] or "URL")
        ways.append(f"run: {shlex.join(login)}")
    return f"With no model key, the agent signs in by itself. To lend it one, {' or '.join(ways)}"
