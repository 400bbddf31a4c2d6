"""Finds a caller's config files, and keeps what they parse and merge to until they change."""

from __future__ import annotations

import contextlib
import os
import stat
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Container
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio

from omnigraph_credd.config import checkout
from omnigraph_credd.config.dialect import Layer, read_layer
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.merge import Config, Operator, merge
from omnigraph_credd.config.schema import Report
from omnigraph_credd.config.servers import TieBreaker
from omnigraph_credd.conventions.confinement import PLACEHOLDER_DATE
from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.last_good import LastGood
from omnigraph_credd.host.watched import Watched
from omnigraph_credd.wire.address import chosen_home, default_home
from omnigraph_credd.wire.errors import CredError

PROJECT_FILE = "omnigraph.yaml"
PROJECT_VARIABLE = "OMNIGRAPH_CONFIG"
PLAIN_FILE = "config.yaml"
OWN_FILE = "credd.yaml"
# The cache keeps the project files used last, up to this many, with this many nodes among them.
MAX_PROJECTS = 64
MAX_CACHED_NODES = 200_000


def parse_layer(name: str, path: Path, data: bytes | None) -> Layer:
    """Never raises, so that `config check` can go on to the next layer."""
    origin = Origin(name, path)
    is_shared = name == "operator" and path.name != OWN_FILE
    try:
        return read_layer(files.decode(path, data or b""), origin, may_have_targets=is_shared)
    except CredError as error:
        return _broken(origin, error)


def _broken(origin: Origin, error: CredError) -> Layer:
    return Layer(Node({}, origin), Report(errors=[error.copy()]))


def _mistyped_key(config: Config, good: Config) -> CredError | None:
    """An unknown key that has come just as a server, or a server's `auth`, has gone."""
    layer, servers = config.operator.layer, config.operator.servers.by_name
    new_keys = [
        key for key in layer.report.unknown if key not in good.operator.layer.report.unknown
    ]
    for name, earlier in good.operator.servers.by_name.items() if new_keys else ():
        if name not in servers or (earlier.auth and not servers[name].auth):
            return layer.tree.origin._replace(line=0, key=new_keys[0]).error(
                "unknown key", "correct it"
            )
    return None


def _is_placeholder(path: str) -> bool:
    """While a preset's sandbox runs in a checkout, a folder stands where the file is missing."""
    try:
        found = os.stat(path)
    except OSError:
        return False
    return stat.S_ISDIR(found.st_mode) and found.st_mtime == PLACEHOLDER_DATE


@dataclass(slots=True)
class _Merged:
    """The last merge of one project file, or of none."""

    file: Watched[Layer] | None = None
    state: Layer | None = None
    project: Layer | None = None
    config: Config | None = None
    last_good: LastGood[Config] = field(default_factory=lambda: LastGood(_mistyped_key))


class Loader:
    def __init__(self, home: Path, logins: Callable[[], Awaitable[Container[str]]]) -> None:
        """`logins` gives the names under which something is stored."""
        self.home = home
        self._logins = logins
        self.operator_path = home / PLAIN_FILE
        self.own_path = home / OWN_FILE
        self.state_path = home / "state" / "active.yaml"
        self._editing = trio.Lock()
        self._is_default_home = str(home) == default_home()
        self._shared = self._watch_operator(self.operator_path)
        self._own = self._watch_operator(self.own_path)
        self._fallback: Watched[Layer] | None = None
        self._followed: Watched[Layer] | None = None
        """The `config.yaml` that a running program has last asked about."""
        self._joined: tuple[Layer, Layer, Operator] | None = None
        self._joining = trio.Lock()
        self._state = Watched(self.state_path, self._parse_state)
        self._no_project = _Merged()
        self._operator_only = _Merged()
        self._projects: OrderedDict[str, _Merged] = OrderedDict()

    async def load_for(self, caller: Caller, explicit: str | None, *, with_project: bool) -> Config:
        """Every layer, for a caller who may have named the project file or wants none."""
        if not with_project:
            return await self.load_operator(caller)
        slot = self._slot_of(self.project_path(caller, explicit))
        return await self._accept(slot, lambda: self._inspect(slot, caller), caller)

    async def load_operator(self, caller: Caller) -> Config:
        """The operator's layer alone, for what no checkout may influence or break."""
        shared_file = self._omnigraph_file(caller)
        if caller.file_use:
            self._followed = shared_file
        return await self._load_operator(shared_file, caller)

    async def keep_last_good_current(self, caller: Caller) -> None:
        if self._followed:
            await self._load_operator(self._followed, caller)

    async def _load_operator(self, shared_file: Watched[Layer], caller: Caller) -> Config:
        async def load() -> Config:
            operator = await self._operator(shared_file, caller)
            return await self._merge(self._operator_only, operator, None, None)

        return await self._accept(self._operator_only, load, caller)

    async def load_without_project(self, caller: Caller) -> Config:
        """The user's own layers, to compare with. Their problems are not raised a second time."""
        return await self._inspect(self._no_project, caller)

    async def load_lock_after(self) -> float | None:
        """For the idle timer, which has no caller: from the operator file last in use."""
        fallback = None if files.stamp(self.operator_path) else self._fallback
        operator = await self._operator(fallback or self._shared, Caller(file_use="last_good"))
        operator.layer.report.raise_first()
        return operator.settings.credentials.lock_after

    async def inspect(self, caller: Caller, explicit: str | None = None) -> Config:
        """Like `load_for`, but problems stay in the report."""
        return await self._inspect(self._slot_of(self.project_path(caller, explicit)), caller)

    def _slot_of(self, path: str | None) -> _Merged:
        if path is None:
            return self._no_project
        slot = self._projects.get(path)
        if slot is None:
            file = Path(path)
            slot = _Merged(Watched(file, lambda data: parse_layer(checkout.PROJECT, file, data)))
            self._projects[path] = slot
        self._projects.move_to_end(path)
        return slot

    async def _inspect(self, slot: _Merged, caller: Caller) -> Config:
        operator = await self._operator(self._omnigraph_file(caller), caller)
        state = await self._state.load_for(caller)
        if slot.file is None:
            return await self._merge(slot, operator, state, None)
        try:
            project = await slot.file.load_for(caller)
        except CredError as error:
            project = _broken(Origin(checkout.PROJECT, slot.file.path), error)
        return await self._merge(slot, operator, state, project)

    @contextlib.asynccontextmanager
    async def editing(self, *, with_omnigraph: bool) -> AsyncIterator[None]:
        """Held from reading a file that we edit until its new text is in place.

        From 0.14 `omnigraph` edits `config.yaml` too. `with_omnigraph` takes its lock as well.
        """
        async with self._editing, contextlib.AsyncExitStack() as stack:
            if with_omnigraph:
                await stack.enter_async_context(files.locked(self.home / f"{PLAIN_FILE}.lock"))
            yield

    def project_path(self, caller: Caller, explicit: str | None) -> str | None:
        named = explicit or caller.variable(PROJECT_VARIABLE)
        if named:
            path = caller.path(named)
            if path.is_dir():
                path = self._file_in(path)
            if files.stamp(path) is None:
                files.require(path, None)
            return None if path in (self.operator_path, self.own_path) else str(path)
        if caller.cwd is None:
            return None
        found = f"{caller.cwd.rstrip('/')}/{PROJECT_FILE}"
        return found if os.access(found, os.F_OK) and not _is_placeholder(found) else None

    def _file_in(self, folder: Path) -> Path:
        """The home has no project file. Naming it is like naming its `config.yaml`."""
        is_home = folder == self.home and files.stamp(folder / PROJECT_FILE) is None
        return self.operator_path if is_home else folder / PROJECT_FILE

    def operator_source(self, caller: Caller) -> Path:
        """The file that `config.yaml` is read from."""
        return self._omnigraph_file(caller).path

    async def _operator(self, shared_file: Watched[Layer], caller: Caller) -> Operator:
        shared, own = await shared_file.load_for(caller), await self._own.load_for(caller)
        operator = self._joined_from(shared, own)
        if operator:
            return operator
        async with self._joining:
            operator = self._joined_from(shared, own)
            if operator is None:
                operator = await trio.to_thread.run_sync(Operator.of, shared, own)
                self._joined = shared, own, operator
            return operator

    def _joined_from(self, shared: Layer, own: Layer) -> Operator | None:
        joined = self._joined
        return joined[2] if joined and joined[0] is shared and joined[1] is own else None

    def _omnigraph_file(self, caller: Caller) -> Watched[Layer]:
        if (
            not self._is_default_home
            or chosen_home(caller.variable)
            or files.stamp(self.operator_path)
        ):
            return self._shared
        base = caller.variable("XDG_CONFIG_HOME") or ""
        folder = Path(base) if os.path.isabs(base) else Path.home() / ".config"
        path = folder / "omnigraph" / "config.yaml"
        if files.stamp(path) is None:
            return self._shared
        if self._fallback is None or self._fallback.path != path:
            self._fallback = self._watch_operator(path)
        return self._fallback

    @staticmethod
    def _watch_operator(path: Path) -> Watched[Layer]:
        return Watched(path, lambda data: parse_layer("operator", path, data))

    def _parse_state(self, data: bytes | None) -> Layer | None:
        if data is None:
            return None
        layer = parse_layer("state", self.state_path, data)
        if set(layer.tree.entries) - {"defaults"} or layer.report.errors:
            hint = "run: omnigraph-cred use --clear"
            return _broken(layer.tree.origin, layer.tree.origin.error("not a valid state", hint))
        return layer

    async def _merge(
        self, slot: _Merged, operator: Operator, state: Layer | None, project: Layer | None
    ) -> Config:
        config = slot.config
        if (
            config
            and config.operator is operator
            and slot.state is state
            and slot.project is project
        ):
            return config
        config = await trio.to_thread.run_sync(merge, operator, state, project)
        slot.state, slot.project, slot.config = state, project, config
        self._trim(operator)
        return config

    def _trim(self, operator: Operator) -> None:
        nodes = 0
        for kept, (path, slot) in enumerate(reversed(list(self._projects.items()))):
            nodes += slot.project.size if slot.project else 0
            if kept and (kept >= MAX_PROJECTS or nodes > MAX_CACHED_NODES):
                del self._projects[path]
            elif slot.config and slot.config.operator is not operator:
                slot.config = None  # It would keep an outdated operator layer alive.

    async def _accept(
        self, slot: _Merged, load: Callable[[], Awaitable[Config]], caller: Caller
    ) -> Config:
        async def load_checked() -> Config:
            config = await load()
            config.report.raise_first()
            return config

        config = await slot.last_good.unless_loaded(load_checked, caller)
        for warning in config.report.warnings:
            caller.warn(warning)
        if config.operator.servers.share_a_url:
            return replace(config, tie_breaker=await self._tie_breaker(caller))
        return config

    async def _tie_breaker(self, caller: Caller) -> TieBreaker:
        """What cannot be read breaks no tie, and so fails only a request that meets one."""
        state, logins = None, None
        with contextlib.suppress(CredError):
            state = await self._state.load()
            logins = await self._logins()
        used = state.tree.data().get("defaults", {}) if state else {}
        return TieBreaker(used.get("server"), used.get("graph"), logins, caller)
