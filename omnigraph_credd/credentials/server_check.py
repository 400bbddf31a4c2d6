"""Asks a server whether it knows a credential, with one request that reads and changes nothing.

The request stays within the server's endpoint. OmniGraph checks the token before the contract and
the policy, so any answer of its own but 401 shows that the token is known.
"""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.core.endpoint import Endpoint
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import ClientCertificate, HttpResponse, Network
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.resolve import matching, targets
from omnigraph_credd.resolve.model import Target, TargetFlags
from omnigraph_credd.wire.errors import CredError

_SECONDS = 5
_NO_SUCH_ROUTE = (404, 405)


def network_to(server: Server | None, caller: Caller) -> Network:
    if server is None:
        return replace(Network.of(caller, None), may_be_plain=True)
    return replace(Network.of(caller, server.ca_file), ca_only=server.ca_only, may_be_plain=True)


async def is_accepted(endpoint: Endpoint, credential: FoundCredential, network: Network) -> bool:
    """Raises if the server does not say."""
    if credential.cert and credential.key:
        certificate = ClientCertificate(credential.cert, credential.key)
        network = replace(network, certificate=certificate)
    # One graph's URL has no list of graphs, and nor has a server from before 0.7.
    routes = ("branches",) if endpoint.split_graph()[1] else ("graphs", "branches")
    for route in routes:
        url = str(endpoint.child(route))
        answer = await network.request(url, bearer=credential.token, seconds=_SECONDS)
        if answer.status not in _NO_SUCH_ROUTE:
            break
    if answer.status == 401:
        return False
    if _is_past_authentication(answer):
        return True
    raise CredError(
        "unavailable",
        f"{endpoint} answered {answer.status}, which does not show that it knows the token",
        "check that this is the URL of an OmniGraph server, and that the server is up",
    )


def _is_past_authentication(answer: HttpResponse) -> bool:
    """A proxy's or a web site's answer, which is not OmniGraph's JSON, shows nothing."""
    body = answer.json()
    return bool(body) if answer.status == 200 else answer.status in (400, 403) and "error" in body


async def try_server(
    name: str | None, config: Config, finder: CredentialFinder, caller: Caller
) -> None:
    """Raises unless the server, or else the default, takes the credential that `get` gives."""
    target = _target(name, config, caller)
    server = target.server
    endpoint = target.endpoint
    network = network_to(server, caller)
    credential = await finder.find(target, config, caller)
    if await is_accepted(endpoint, credential, network):
        return
    if credential.method == "oauth" and credential.token:
        credential = await finder.find(target, config, caller, rejected=credential.token.secret)
        if await is_accepted(endpoint, credential, network):
            return
    if credential.variable or server is None:
        hint = f"correct {credential.variable}"
    elif server.auth and not server.auth.oauth:
        hint = "correct its `auth:` block, or what that names"
    else:
        hint = f"run: omnigraph-cred login {shlex.quote(server.name)}"
    who = f"'{server.name}'" if server else endpoint
    raise CredError("remote_error", f"{who} refused its credential (401)", hint)


def _target(name: str | None, config: Config, caller: Caller) -> Target:
    if name is None:
        return targets.by_flags(config, TargetFlags(or_only_server=True), caller)
    server = matching.by_server(config, name).server
    if server is None:
        raise CredError("unknown_server", "no server has that URL", "see: omnigraph-cred status")
    return targets.by_server(config, server, caller)
