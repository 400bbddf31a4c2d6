"""The credential helper protocol of `omnigraph` 0.14 and later: one JSON line each way.

That CLI refuses a reply with any field or character that it does not expect, and does not say why.
So whatever it would refuse is an error here, where it can be explained.
"""

from __future__ import annotations

import json
import re
import shlex

import msgspec

from omnigraph_credd.config import locate
from omnigraph_credd.config.endpoint import Endpoint
from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.clock import timestamp
from omnigraph_credd.release.chain import Credential
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.releases import HELPER_MAX_REPLY, HELPER_PROTOCOL, HELPER_TOKEN

# RFC 3339 has four digits for the year.
_LAST_SECOND = 253402300799


class _Request(msgspec.Struct):
    version: int
    purpose: str
    endpoint: str


def read_endpoint(line: bytes) -> Endpoint:
    try:
        request = msgspec.json.decode(line, type=_Request)
    except (ValueError, RecursionError):
        raise CredError(
            "bad_request",
            "the helper's request is not a JSON object with version, purpose and endpoint",
            "omnigraph runs this command itself; see: omnigraph-cred setup omnigraph --help",
        ) from None
    if request.version != HELPER_PROTOCOL:
        raise CredError(
            "bad_request",
            f"the helper's request is not of version {HELPER_PROTOCOL}",
            "upgrade omnigraph-credd",
        )
    if request.purpose != "data":
        raise CredError(
            "bad_request",
            "the helper's request is not for the purpose `data`",
            "use this helper in a target of kind `server`, not in a managed profile",
        )
    return locate.read_url(request.endpoint, "the endpoint")


def server_for(config: Config, endpoint: Endpoint, name: str | None) -> Server:
    """Only a declared server counts, so no other endpoint can get OMNIGRAPH_BEARER_TOKEN."""
    declare = f"omnigraph-cred login {shlex.quote(name or 'NAME')} --url URL"
    if name is None:
        server = locate.trusted_server(config, endpoint)
        if server is None:
            origin = endpoint._replace(path=())
            message = f"no token for this endpoint on {origin}: it matches no declared server"
            raise CredError("no_credential", message, f"run: {declare}")
        return server
    server = config.server(name)
    if server is None:
        raise CredError(
            "unknown_server",
            "the target's helper command names a server that is not declared",
            "if the target was renamed, put its new name after `helper` in config.yaml",
        )
    if server not in config.operator.servers.match(endpoint):
        raise CredError(
            "endpoint_mismatch",
            f"omnigraph asked for an endpoint that does not belong to '{name}' ({server.endpoint})",
            f"correct the target's endpoint or, if the server has moved, run: {declare}",
        )
    return server


def reply_for(credential: Credential, server: Server, now: float) -> str:
    name = shlex.quote(server.name)
    through_proxy = f"run omnigraph through: omnigraph-cred exec --server {name} --proxy"
    if credential.token is None:
        anonymous = "make its target's auth {provider: anonymous}"
        raise CredError(
            "no_credential",
            f"'{server.name}' has no token: its method is {credential.method}",
            anonymous if credential.method == "none" else through_proxy,
        )
    token = credential.token.value
    reply: dict[str, object] = {
        "version": HELPER_PROTOCOL,
        "credential": {"type": "bearer", "token": token},
    }
    if credential.expires_at is not None:
        if credential.expires_at <= now:
            message = f"the token for '{server.name}' has expired"
            raise CredError("login_required", message, f"run: omnigraph-cred login {name}")
        reply["expires_at"] = timestamp(min(credential.expires_at, _LAST_SECOND))
    line = json.dumps(reply, separators=(",", ":")) + "\n"
    if not re.fullmatch(HELPER_TOKEN, token) or len(line) > HELPER_MAX_REPLY:
        raise CredError(
            "bad_request",
            f"omnigraph would refuse the token for '{server.name}': it takes only letters, "
            "digits and -._~+/ with any = at the end, in a reply of up to 64 KiB",
            f"get another token, or {through_proxy}",
        )
    return line
