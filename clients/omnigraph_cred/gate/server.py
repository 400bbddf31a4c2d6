"""Serves requests in one of a gate's processes, and keeps that process linked to the daemon."""

from __future__ import annotations

import abc
import functools
import sys
import time
from collections.abc import Callable

import trio

from omnigraph_cred._credential import Credential
from omnigraph_cred.gate.authority import GateAuthority, Recorder
from omnigraph_cred.gate.cors import Cors
from omnigraph_cred.gate.link import NOT_OPEN, DaemonLink
from omnigraph_cred.gate.options import GateOptions
from omnigraph_cred.gate.reading_for_log import note_if_shut_out
from omnigraph_cred.gate.request_log import RequestLog
from omnigraph_cred.gate.router import Router
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import logs
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.exchange import Aborted, Exchange
from omnigraph_cred.relay.http_server import HttpServer
from omnigraph_cred.relay.limits import SharedLimits, Turns
from omnigraph_cred.relay.reader import Malformed
from omnigraph_cred.relay.relay import Relay
from omnigraph_cred.relay.upstream import Upstream
from omnigraph_credd.conventions.system import SWITCH_SECONDS
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

# How long the upstream's credential is used before the daemon is asked again.
_CREDENTIAL_SECONDS = 1
_RECONNECT_SECONDS = 0.25
_MAX_RECONNECT_SECONDS = 2
_RETIRE_SECONDS = 0.2


class _Generation:
    """All that hangs on one link. A request ends in the generation that it began in."""

    def __init__(self, gate: GateServer, link: DaemonLink) -> None:
        self.link = link
        self._warnings = logs.NewWarnings()
        self.source = link.credential_source(gate.options, self._warnings.warn, "last_good")
        self.credentials = CredentialCache(
            self._ask_credential, self._warnings.warn, timeout=5, keep=_CREDENTIAL_SECONDS
        )
        self.upstream = Upstream(link.upstream["root"], self.credentials, link.first_graph_url)
        self.relay = Relay(self.upstream)
        self.authority = GateAuthority(
            link, forward_static=gate.options["forward_static_tokens"], metrics=gate.recorder
        )
        router = Router(link, self.authority, self.relay)
        self.route = router.pass_on if gate.options["upstream_decides"] else router.route
        self.requests = 0
        self.linked = trio.CancelScope()

    def _ask_credential(self, url: str, rejected: str | None) -> Credential:
        self._warnings.begin_try()
        return self.source.ask(url, rejected)


class GateServer(abc.ABC):
    def __init__(
        self, options: GateOptions, link: DaemonLink, turns: Turns, recorder: Recorder | None
    ) -> None:
        self.options = options
        self.turns = turns
        self.recorder = recorder
        self.warn_once = functools.lru_cache(64)(logs.warn)
        self._cors = Cors(options["allowed_origins"]) if options["allowed_origins"] else None
        self._request_log = RequestLog(options, self._cors)
        self._current = _Generation(self, link)
        self._relinking = trio.Lock()
        self._links: trio.Nursery

    @property
    def link(self) -> DaemonLink:
        return self._current.link

    @abc.abstractmethod
    def next_link(self, warn: Callable[[str], None]) -> DaemonLink:
        """Blocks, and raises `CredError`."""

    @abc.abstractmethod
    def on_linked(self, *, was_away: bool) -> None: ...

    @abc.abstractmethod
    def on_away(self) -> None: ...

    @abc.abstractmethod
    def on_health(self, health: op.GateHealthReply, *, has_changed: bool) -> None: ...

    def start(self, nursery: trio.Nursery) -> None:
        """Its tasks run until that nursery is cancelled."""
        self._links = nursery
        nursery.start_soon(self._request_log.keep_writing)
        nursery.start_soon(self._keep, self._current)
        # Learned now, since with the daemon away it could not be, and a 503 must name it.
        nursery.start_soon(self._current.upstream.contract.current)

    async def serve(self, http_server: HttpServer, stop: trio.Event) -> None:
        http_server.limits = SharedLimits(self.turns)
        sys.setswitchinterval(SWITCH_SECONDS)
        await http_server.serve(self._answer, stop, lambda: self._current.upstream.contract.version)

    async def relink(self, next_link: Callable[[], DaemonLink]) -> None:
        """New requests go to a new link. Those that are under way finish on the old one."""
        async with self._relinking:
            link = await trio.to_thread.run_sync(next_link, abandon_on_cancel=True)
            old, self._current = self._current, _Generation(self, link)
            self._current.upstream.contract.version = old.upstream.contract.version
            self._links.start_soon(self._keep, self._current)
            self._links.start_soon(self._retire, old)
            self.on_linked(was_away=not old.link.is_up)

    def unlink(self) -> None:
        """Requests get 503 until there is a new link."""
        self._current.linked.cancel()

    async def _retire(self, old: _Generation) -> None:
        # The config may no longer have this upstream, so its last requests keep what it had.
        old.credentials.stop_asking()
        while old.requests:
            await trio.sleep(_RETIRE_SECONDS)
        old.linked.cancel()
        old.upstream.pool.close()
        old.source.close()

    async def _keep(self, generation: _Generation) -> None:
        self._links.start_soon(generation.upstream.pool.patrol)
        with generation.linked:
            await generation.link.run(functools.partial(self._take_health, generation))
        if generation is self._current:
            self.on_away()
        warn_once, delay = functools.lru_cache(8)(logs.warn), _RECONNECT_SECONDS
        while True:
            await trio.sleep(delay)
            if generation is not self._current:
                return
            delay = min(2 * delay, _MAX_RECONNECT_SECONDS)
            try:
                await self.relink(lambda: self.next_link(warn_once))
            except CredError as error:
                if error.code != NOT_OPEN:
                    warn_once(str(error))

    def _take_health(self, generation: _Generation, health: op.GateHealthReply) -> None:
        for notice in health["notices"]:
            logs.warn(notice)
        link = generation.link
        has_changed = health["graphs"] != link.opened["graphs"]
        link.opened["graphs"] = link.last_graphs = health["graphs"]
        link.opened["catalog"] = health["catalog"]
        if generation is self._current:
            self.on_health(health, has_changed=has_changed)

    async def _answer(self, exchange: Exchange) -> None:
        began, status = time.perf_counter(), 0
        refused: Refusal | None = None
        generation = self._current
        generation.requests += 1
        self._request_log.begin(exchange)
        try:
            if not (self._cors and await self._cors.answer_preflight(exchange)):
                await generation.relay.answer(exchange, generation.route)
            status = exchange.status
            if status == 401:
                logs.warn("the upstream refused the token that the gate sent")
        except Refusal as refusal:
            refused, status = refusal, refusal.status
            if status in (502, 504):
                logs.warn(str(refusal))
            await generation.authority.name_caller(exchange)
            await note_if_shut_out(exchange, generation.relay.contract_version())
            raise
        except Malformed as malformed:
            refused = Refusal(malformed.status, "the body is not valid HTTP/1.1")
            raise
        except Aborted:
            logs.warn("the upstream broke off its answer")
            raise
        finally:
            seconds = time.perf_counter() - began
            if not self._request_log.end_plain_read(exchange, seconds):
                await self._request_log.end(exchange, refused, seconds, generation.relay.lookups)
            generation.requests -= 1
            if self.recorder:
                self.recorder.request(status, seconds)
