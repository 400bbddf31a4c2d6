"""Asks a server whether it knows a credential, with one request that reads and changes nothing.

The request stays within the server's endpoint. OmniGraph checks the token before the contract and
the policy, so any answer of its own but 401 shows that the token is known.
"""

from __future__ import annotations

import shlex
from dataclasses import replace

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import Answer, ClientCertificate, Network
from omnigraph_credd.host.secret import Secret
from omnigraph_credd.methods.base import Credential
from omnigraph_credd.release.chain import Chain
from omnigraph_credd.resolve import places, ways
from omnigraph_credd.wire.errors import CredError

_SECONDS = 5
_NO_SUCH_ROUTE = (404, 405)


def network_to(server: Server, caller: Caller) -> Network:
    return replace(Network.of(caller, server.ca_file), ca_only=server.ca_only, may_be_plain=True)


async def is_accepted(server: Server, credential: Credential, network: Network) -> bool:
    """Raises if the server does not say."""
    if credential.cert and credential.key:
        certificate = ClientCertificate(server.name, credential.cert, credential.key)
        network = replace(network, certificate=certificate)
    header = credential.token and Secret(f"Bearer {credential.token.value}")
    # One graph's URL has no list of graphs, and nor has a server from before 0.7.
    routes = ("branches",) if server.endpoint.split_graph()[1] else ("graphs", "branches")
    for route in routes:
        url = str(server.endpoint.child(route))
        answer = await network.request(url, authorization=header, seconds=_SECONDS)
        if answer.status not in _NO_SUCH_ROUTE:
            break
    if answer.status == 401:
        return False
    if _is_past_authentication(answer):
        return True
    raise CredError(
        "unavailable",
        f"{server.endpoint} answered {answer.status}, which does not show that it knows the token",
        "check that this is the URL of an OmniGraph server, and that the server is up",
    )


def _is_past_authentication(answer: Answer) -> bool:
    """A proxy's or a web site's answer, which is not OmniGraph's JSON, shows nothing."""
    body = answer.json()
    return bool(body) if answer.status == 200 else answer.status in (400, 403) and "error" in body


async def try_server(name: str, config: Config, chain: Chain, caller: Caller) -> None:
    """Raises unless the server takes the credential that `get` gives for it."""
    server = places.by_server(config, name).server
    if server is None:
        raise CredError("unknown_server", "no server has that URL", "see: omnigraph-cred status")
    target, network = ways.by_server(config, server, caller), network_to(server, caller)
    credential = await chain.release(target, config, caller)
    if await is_accepted(server, credential, network):
        return
    if credential.method == "oauth":
        credential = await chain.release(target, config, caller, rejected=credential.token)
        if await is_accepted(server, credential, network):
            return
    hint = f"run: omnigraph-cred login {shlex.quote(server.name)}"
    if credential.variable or (server.auth and not server.auth.oauth):
        hint = f"correct {credential.variable or 'its `auth:` block, or what that names'}"
    raise CredError("remote_error", f"'{server.name}' refused its credential (401)", hint)
