"""Asks a server whether it knows a credential, with requests that read and change nothing.

They stay within the server's endpoint. OmniGraph checks the token before the contract and the
policy, so any answer of its own but 401 shows that the token is known. A gate also says if it
knows the token, and yet lets its holder do nothing.
"""

from __future__ import annotations

import contextlib
import re
import shlex
from dataclasses import dataclass, replace
from typing import NamedTuple

from omnigraph_credd.config.merge import Config
from omnigraph_credd.config.servers import Server
from omnigraph_credd.conventions import gate_refusals
from omnigraph_credd.conventions.releases import CONTRACT_HEADER
from omnigraph_credd.core.endpoint import Endpoint, is_segment
from omnigraph_credd.credentials.finder import CredentialFinder
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import ClientCertificate, HttpResponse, Network
from omnigraph_credd.methods.base import FoundCredential
from omnigraph_credd.resolve import from_flags, matching, targets
from omnigraph_credd.resolve.model import Target, TargetFlags
from omnigraph_credd.wire.errors import CredError

_SECONDS = 5
_MOST_SAID = 600
_MOST_GRAPHS = 20
_NO_SUCH_ROUTE = (404, 405)


def network_to(server: Server | None, caller: Caller) -> Network:
    if server is None:
        return replace(Network.of(caller, None), may_be_plain=True)
    return replace(Network.of(caller, server.ca_file), ca_only=server.ca_only, may_be_plain=True)


class Reception(NamedTuple):
    status: int
    said: str
    reads_no_graph: bool = False
    """It may still have other rights, such as on one branch."""
    has_outage: bool = False
    """Whether a gate knows the token, and yet fails a request to a graph."""

    @property
    def is_known(self) -> bool:
        return self.status != 401

    @property
    def advice_if_shut_out(self) -> str | None:
        return gate_refusals.advice_if_shut_out(self.status, self.said)

    @property
    def is_let_in(self) -> bool:
        return self.is_known and not self.advice_if_shut_out


@dataclass(frozen=True, slots=True)
class _Probe:
    credential: FoundCredential
    network: Network
    contract: str | None = None

    async def ask(self, place: Endpoint) -> HttpResponse:
        headers = {CONTRACT_HEADER: self.contract} if self.contract else None
        token = self.credential.token
        return await self.network.request(
            str(place), bearer=token, more_headers=headers, seconds=_SECONDS
        )


async def try_credential(
    endpoint: Endpoint, credential: FoundCredential, network: Network, graph: str | None = None
) -> Reception:
    """Raises if the server does not say. `graph` is the one that its holder uses by default."""
    if credential.cert and credential.key:
        certificate = ClientCertificate(credential.cert, credential.key)
        network = replace(network, certificate=certificate)
    probe = _Probe(credential, network)
    # One graph's URL has no list of graphs, and nor has a server from before 0.7.
    routes = ("branches",) if endpoint.split_graph()[1] else ("graphs", "branches")
    for route in routes:
        answer = await probe.ask(endpoint.child(route))
        if answer.status not in _NO_SUCH_ROUTE:
            break
    reception = _reception_in(answer, credential)
    if not reception.is_let_in:
        return reception
    if _is_past_authentication(answer):
        # A gate gives each of its answers an id. The token is known, whatever comes of this.
        if "x-request-id" in answer.headers:
            with contextlib.suppress(CredError):
                return await _at_gate(probe, endpoint, answer, graph) or reception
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


async def _at_gate(
    probe: _Probe, endpoint: Endpoint, listing: HttpResponse, default_graph: str | None
) -> Reception | None:
    """A gate lists its graphs by itself, which says nothing of a request to one of them.

    Returns the refusal or the outage, if there is no graph that can be read.
    """
    contract = listing.headers.get(CONTRACT_HEADER, "")
    if re.fullmatch(r"[0-9.]{1,16}", contract):
        probe = replace(probe, contract=contract)
    is_one_graph = bool(endpoint.split_graph()[1])
    graphs = [] if is_one_graph else _graphs_in(listing) or filter(None, [default_graph])
    # With no graph's name, the route without one serves a gate that has only one graph.
    for place in [endpoint.child("graphs", graph) for graph in graphs] or [endpoint]:
        reception = _reception_in(await probe.ask(place.child("branches")), probe.credential)
        if reception.advice_if_shut_out:
            return reception
        if reception.status >= 500:
            return Reception(listing.status, reception.said, has_outage=True)
        if reception.status != 403:
            return None
    return reception._replace(reads_no_graph=True)


def _graphs_in(listing: HttpResponse) -> list[str]:
    with contextlib.suppress(LookupError, TypeError):
        ids = [str(entry["graph_id"]) for entry in listing.json()["graphs"]]
        return list(filter(is_segment, ids))[:_MOST_GRAPHS]
    return []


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
    graph = from_flags.default_graph_on(config, TargetFlags(server=name), caller, target).graph_id
    reception = await try_credential(endpoint, credential, network, graph)
    if not reception.is_let_in and credential.method == "oauth" and credential.token:
        # A new token may also bring a group that the person has just been given.
        credential = await finder.find(target, config, caller, rejected=credential.token.secret)
        reception = await try_credential(endpoint, credential, network, graph)
    who = f"'{server.name}'" if server else endpoint
    if reception.reads_no_graph:
        caller.warn(
            f"{who} knows who you are, but showed you no graph's branches: {reception.said}; "
            "ask its operator which rights you have there, and at any server behind it"
        )
    if reception.has_outage:
        caller.warn(
            f"{who} knows who you are, but cannot serve its graphs now: {reception.said}; "
            "tell its operator"
        )
    if reception.is_let_in:
        return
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
