"""Asks a server whether it knows a credential, with requests that read and change nothing.

They stay within the server's endpoint. OmniGraph checks the token before the contract and the
policy, so any answer of its own but 401 shows that the token is known. A gate also says if it
knows the token, and yet lets its holder do nothing.
"""

from __future__ import annotations

import contextlib
import shlex
from dataclasses import replace
from typing import NamedTuple

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions import gate_refusals
from omnigraph_credd.core.endpoint import Endpoint, is_segment
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import ClientCertificate, HttpResponse, Network
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.resolve import matching, targets
from omnigraph_credd.resolve.model import Target, TargetFlags
from omnigraph_credd.wire.errors import CredError

_SECONDS = 5
_MOST_SAID = 600
_NO_SUCH_ROUTE = (404, 405)


def network_to(server: Server | None, caller: Caller) -> Network:
    if server is None:
        return replace(Network.of(caller, None), may_be_plain=True)
    return replace(Network.of(caller, server.ca_file), ca_only=server.ca_only, may_be_plain=True)


class Reception(NamedTuple):
    status: int
    said: str

    @property
    def is_known(self) -> bool:
        return self.status != 401

    @property
    def advice_if_shut_out(self) -> str | None:
        return gate_refusals.advice_if_shut_out(self.status, self.said)

    @property
    def is_let_in(self) -> bool:
        return self.is_known and not self.advice_if_shut_out


async def try_credential(
    endpoint: Endpoint, credential: FoundCredential, network: Network
) -> Reception:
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
    reception = _reception_in(answer, credential)
    graph = _graph_of_gate(answer, endpoint)
    if graph:
        url = str(endpoint.child("graphs", graph, "branches"))
        answer_of_graph = await network.request(url, bearer=credential.token, seconds=_SECONDS)
        at_graph = _reception_in(answer_of_graph, credential)
        reception = at_graph if at_graph.advice_if_shut_out else reception
    if answer.status == 401 or _is_past_authentication(answer) or reception.advice_if_shut_out:
        return reception
    raise CredError(
        "unavailable",
        f"{endpoint} answered {answer.status}, which does not show that it knows the token",
        "check that this is the URL of an OmniGraph server, and that the server is up",
    )


def _reception_in(answer: HttpResponse, credential: FoundCredential) -> Reception:
    """A server may quote the token that it refuses, so words that hold it are dropped."""
    said = str(answer.json().get("error", ""))
    has_token = credential.token is not None and credential.token.secret.is_in(said)
    return Reception(answer.status, "" if has_token else said[:_MOST_SAID])


def _graph_of_gate(listing: HttpResponse, endpoint: Endpoint) -> str | None:
    """A gate lists its graphs by itself, which says nothing of a request to one of them."""
    with contextlib.suppress(LookupError, TypeError):
        first = listing.json()["graphs"][0]
        graph = str(first["graph_id"])
        if is_segment(graph) and first["uri"] == str(endpoint.child("graphs", graph)):
            return graph
    return None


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
    reception = await try_credential(endpoint, credential, network)
    if not reception.is_let_in and credential.method == "oauth" and credential.token:
        # A new token may also bring a group that the person has just been given.
        credential = await finder.find(target, config, caller, rejected=credential.token.secret)
        reception = await try_credential(endpoint, credential, network)
    if reception.is_let_in:
        return
    who = f"'{server.name}'" if server else endpoint
    if reception.advice_if_shut_out:
        message = f"{who} knows who you are, and does not let you in: {reception.said}"
        raise CredError("remote_error", message, reception.advice_if_shut_out)
    login = f"omnigraph-cred login {shlex.quote(server.name if server else 'NAME')}"
    on_claim = gate_refusals.advice_on_claim(reception.said, login)
    if on_claim:
        message = f"{who} refused its credential (401): {reception.said}"
        raise CredError("remote_error", message, on_claim)
    if credential.variable or server is None:
        hint = f"correct {credential.variable}"
    elif server.auth and not server.auth.oauth:
        hint = "correct its `auth:` block, or what that names"
    else:
        hint = f"run: {login}"
    raise CredError("remote_error", f"{who} refused its credential (401)", hint)


def _target(name: str | None, config: Config, caller: Caller) -> Target:
    if name is None:
        return targets.by_flags(config, TargetFlags(or_only_server=True), caller)
    server = matching.by_server(config, name).server
    if server is None:
        raise CredError("unknown_server", "no server has that URL", "see: omnigraph-cred status")
    return targets.by_server(config, server, caller)
