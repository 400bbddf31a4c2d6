"""The credential helper protocol of `omnigraph` 0.14 and later: one JSON line each way.

That CLI refuses a reply with any field or character that it does not expect, and does not say why.
So whatever it would refuse is an error here, where it can be explained.
"""

from __future__ import annotations

import json
import re
import shlex

import msgspec

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions.releases import HELPER_MAX_REPLY, HELPER_PROTOCOL, HELPER_TOKEN
from omnigraph_credd.conventions.text import timestamp
from omnigraph_credd.core.endpoint import Endpoint, read_url
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.clock import Clock
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.methods.binding import login_required
from omnigraph_credd.resolve import targets
from omnigraph_credd.wire.errors import CredError
from omnigraph_credd.wire.messages import Helper

# RFC 3339 has four digits for the year.
_LAST_SECOND = 253402300799


class _Request(msgspec.Struct):
    version: int
    purpose: str
    endpoint: str


async def answer(
    request: Helper, config: Config, finder: CredentialFinder, clock: Clock, caller: Caller
) -> str:
    """The line that the helper prints."""
    url = read_endpoint(request.request)
    caller.noted["url"] = str(url.origin)
    if request.server and config.server(request.server):
        caller.noted["server"] = request.server
    target = targets.for_helper(config, url, request.server, caller)
    assert target.server is not None
    credential = await finder.find(target, config, caller)
    return _reply_for(credential, target.server, url, clock.wall())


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
    return read_url(request.endpoint, "the endpoint")


def _reply_for(credential: FoundCredential, server: Server, url: Endpoint, now: float) -> str:
    name = shlex.quote(server.name)
    through_proxy = f"run omnigraph through: omnigraph-cred exec --server {name} --proxy"
    if credential.token is None:
        anonymous = "make its target's auth {provider: anonymous}"
        raise CredError(
            "no_credential",
            f"'{server.name}' has no token: its method is {credential.method}",
            anonymous if credential.method == "none" else through_proxy,
        )
    token = credential.token.disclose(url)
    reply: dict[str, object] = {
        "version": HELPER_PROTOCOL,
        "credential": {"type": "bearer", "token": token},
    }
    if credential.expires_at is not None:
        if credential.expires_at <= now:
            raise login_required(server.name, f"the token for '{server.name}' has expired")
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
