"""The requests that a review makes of one graph. Each names its branches, so no pin applies."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar
from urllib.parse import quote, urlencode

import httpx
import msgspec

from omnigraph_cred.console.base import daemon
from omnigraph_cred.omnigraph_api import contracts
from omnigraph_cred.omnigraph_api.history import UNPUBLISHED_LISTINGS, History
from omnigraph_cred.omnigraph_api.schema import Schema
from omnigraph_cred.review.rows import Conflict, Kind, Row, TypeKey, read_row
from omnigraph_cred.sending.failures import ServerError, ask_for_right
from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
from omnigraph_cred.sending.send import send
from omnigraph_credd.conventions.text import near_miss
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

T = TypeVar("T")

_LARGEST_PAGE = 8192


class TypeState(NamedTuple):
    rows: int
    version: tuple[str | None, int] | None
    """Two branches with the same one have the same rows. None where that is not certain."""

    @property
    def is_forked(self) -> bool:
        """Whether the rows are known to be kept by a branch other than main."""
        return self.version is not None and self.version[0] is not None


class _Table(msgspec.Struct):
    table_key: str
    table_version: int
    row_count: int
    table_branch: str | None = None


class _Dataset(msgspec.Struct):
    entity_kind: Kind
    type_name: str
    entity_count: int


class _Snapshot(msgspec.Struct):
    """It has `tables` up to 0.9, and `datasets` from then on."""

    tables: list[_Table] | None = None
    datasets: list[_Dataset] | None = None


class _Ends(msgspec.Struct, rename={"start": "from", "end": "to"}):
    start: str
    end: str


class DiffImage(msgspec.Struct):
    properties: dict[str, Any]
    endpoints: _Ends | None = None


class _TypeName(msgspec.Struct):
    name: str


class DiffEntry(msgspec.Struct):
    kind: Kind
    type: _TypeName
    id: str
    before: DiffImage | None = None
    after: DiffImage | None = None


class DiffPage(msgspec.Struct):
    to_commit_id: str
    changes: list[DiffEntry]
    next_page_token: str | None = None


class _Commits(msgspec.Struct):
    commits: list[object]


class _BranchNames(msgspec.Struct):
    branches: list[str]


class _SchemaSource(msgspec.Struct):
    schema_source: str


class _MergeAnswer(msgspec.Struct):
    error: str = ""
    merge_conflicts: list[Conflict] = []


def not_understood(what: str) -> CredError:
    hint = "check that its URL is an OmniGraph server's, or upgrade omnigraph-credd"
    return CredError("remote_error", f"the server's answer is not {what}", hint)


def is_denied(error: CredError) -> bool:
    return isinstance(error, ServerError) and error.status == 403


class RemoteGraph:
    def __init__(self, target: op.TargetFields) -> None:
        self._adapter = RequestAdapter(target)
        self.url = self._adapter.located["graph_url"]
        self.flags = [
            word
            for flag in ("server", "graph", "profile", "config")
            if target.get(flag)
            for word in (f"--{flag}", str(target.get(flag)))
        ]
        self._contract: str | None = None
        self.scratch_denial: CredError | None = None
        """Why a scratch branch could not be deleted. No other is made then."""

    @property
    def has_diff(self) -> bool:
        """By the server's last answer."""
        return contracts.has_route(self._contract, "/branches/diff")

    def known(self) -> op.BranchesReply:
        """What the daemon knows of this graph's branches."""
        return daemon().call(op.Branches, url=self.url)

    def branches(self) -> list[str]:
        with self._ask("GET", "/branches", "`read` on every branch") as answer:
            return _decoded(answer, _BranchNames, "a list of branches").branches

    def history(self, branch: str) -> History:
        try:
            with self._get("/commits", _right("read", branch), branch=branch) as answer:
                history = History(_decoded(answer, _Commits, "a list of commits").commits)
        except ServerError as error:
            self._check_exists(branch, error)
            raise
        if not history.commits:
            raise not_understood("a list of commits")
        return history

    def count_unpublished(self, branch: str) -> int:
        """Of the commits that were written for it, but are in no history."""
        count = 0
        if contracts.has_route(self._contract, "/commits", taking="listing"):
            for listing in UNPUBLISHED_LISTINGS:
                right = _right("read", branch)
                with self._get("/commits", right, branch=branch, listing=listing) as answer:
                    count += len(_decoded(answer, _Commits, "a list of commits").commits)
        return count

    def _check_exists(self, branch: str, error: ServerError) -> None:
        """For a branch that is missing, 0.8.0 answers 500."""
        if error.status not in (400, 404, 500):
            return
        try:
            names = self.branches()
        except ServerError as unlisted:
            if not (is_denied(unlisted) and "not found" in error.message.lower()):
                return
            names = []
        if branch not in names:
            meant = near_miss(branch, names)
            hint = f"did you mean '{meant}'?" if meant else "see: omnigraph-cred branches"
            raise CredError("unknown_branch", f"the graph has no branch '{branch}'", hint)

    def schema(self) -> Schema | None:
        """None for a user who may read only some branches."""
        try:
            with self._ask("GET", "/schema", "`read` on every branch") as answer:
                return Schema(_decoded(answer, _SchemaSource, "a schema").schema_source)
        except ServerError as error:
            if is_denied(error):
                return None
            raise

    def types(self, branch: str) -> dict[TypeKey, TypeState]:
        with self._get("/snapshot", _right("read", branch), branch=branch) as answer:
            snapshot = _decoded(answer, _Snapshot, "a list of types")
        if snapshot.datasets is not None:
            return {
                TypeKey(each.entity_kind, each.type_name): TypeState(each.entity_count, None)
                for each in snapshot.datasets
            }
        if snapshot.tables is None:
            raise not_understood("a list of types")
        return {
            TypeKey.of_table(each.table_key): TypeState(
                each.row_count, (each.table_branch, each.table_version)
            )
            for each in snapshot.tables
        }

    def export(self, branch: str, types: Collection[TypeKey]) -> Iterator[list[bytes]]:
        """Its lines, as many at a time as have arrived. The caller checks that none is missing."""
        if not types:
            return  # To a server, that would mean every type.
        body = {"branch": branch, "type_names": sorted({each.name for each in types})}
        unfinished = bytearray()
        with self._ask("POST", "/export", _right("export", branch), body) as answer:
            try:
                for piece in answer.iter_bytes():
                    whole, line_break, rest = piece.rpartition(b"\n")
                    if line_break:
                        yield (bytes(unfinished) + whole).split(b"\n")
                        unfinished.clear()
                    unfinished += rest
            except httpx.HTTPError:
                raise cut_short(branch) from None
        if unfinished:
            raise cut_short(branch)

    def rows_of(self, branch: str, type_key: TypeKey) -> Iterator[tuple[bytes, Row]]:
        for lines in self.export(branch, [type_key]):
            for line in lines:
                try:
                    row = read_row(line)
                    is_wanted = row.key.type_key == type_key
                except (ValueError, RecursionError):
                    raise not_understood("an export") from None
                if is_wanted:
                    yield line, row

    def diff(self, source: str, target: str) -> Iterator[DiffPage]:
        """What `source` has changed since it left `target`."""
        fields = {"source": source, "target": target, "limit": str(_LARGEST_PAGE)}
        while True:
            with self._get("/branches/diff", _right("read", source, target), **fields) as answer:
                page = _decoded(answer, DiffPage, "a page of a diff")
            yield page
            if page.next_page_token is None:
                return
            if page.next_page_token == fields.get("page_token"):
                raise not_understood("the next page of the diff")
            fields["page_token"] = page.next_page_token

    def create(self, name: str, source: str) -> None:
        self._post("/branches", _right("branch_create", name), {"name": name, "from": source})

    def delete(self, name: str) -> None:
        with self._ask(
            "DELETE", f"/branches/{quote(name, safe='')}", _right("branch_delete", name)
        ):
            pass

    def merge(self, source: str, target: str) -> list[Conflict]:
        """If there are conflicts, nothing has changed."""
        return self._merge({"source": source, "target": target}, _right("branch_merge", target))

    def conflicts(self, source: str, target: str) -> list[Conflict]:
        """Only for a server that `has_diff`. An older one would ignore `dry_run`, and merge."""
        if not self.has_diff:
            raise not_understood("from the release that it was a moment ago")
        # A request that names its own contract is never sent again under another.
        contract = [(contracts.HEADER, str(self._contract))]
        body = {"source": source, "target": target, "dry_run": True}
        return self._merge(body, _right("read", source, target), contract)

    def _merge(
        self, body: Mapping[str, object], right: str, headers: Sequence[tuple[str, str]] = ()
    ) -> list[Conflict]:
        with self._ask("POST", "/branches/merge", right, body, headers, (409,)) as answer:
            if answer.is_success:
                return []
            told = _decoded(answer, _MergeAnswer, "a list of conflicts")
        if not told.merge_conflicts:
            raise CredError("remote_error", f"the server answered 409: {told.error}", "try again")
        return told.merge_conflicts

    def load(self, branch: str, lines: Sequence[bytes], mode: str = "merge") -> None:
        """Each line takes the place of the row that has its id."""
        body = {"branch": branch, "mode": mode, "data": b"\n".join(lines).decode()}
        try:
            self._post("/load", _right("change", branch), body)
        except ServerError as error:
            if error.status != 404 or self._contract:
                raise
            self._post("/ingest", _right("change", branch), body)  # Its name in 0.6.

    def mutate(self, branch: str, source: str, params: Mapping[str, object]) -> None:
        body = {"branch": branch, "query": source, "params": params}
        self._post("/mutate", _right("change", branch), body)

    def _post(self, path: str, right: str, body: Mapping[str, object]) -> None:
        with self._ask("POST", path, right, body) as answer:
            answer.read()

    def _get(
        self, path: str, right: str, **fields: str
    ) -> contextlib.AbstractContextManager[httpx.Response]:
        return self._ask("GET", f"{path}?{urlencode(fields, quote_via=quote)}", right)

    @contextlib.contextmanager
    def _ask(
        self,
        method: Literal["GET", "POST", "DELETE"],
        path: str,
        right: str,
        body: Mapping[str, object] | None = None,
        headers: Sequence[tuple[str, str]] = (),
        expected: Collection[int] = (),
    ) -> Iterator[httpx.Response]:
        """`right` is what the user is told to ask for, if the request is denied."""
        request = Outgoing(method, self.url + path)
        if body is not None:
            headers = [*headers, ("content-type", "application/json")]
            request = Outgoing(method, self.url + path, headers, json.dumps(body).encode)
        try:
            with send(request, self._adapter, expected=expected) as answer:
                self._contract = contracts.version_in(answer.headers.get_list(contracts.HEADER))
                yield answer
        except ServerError as error:
            ask_for_right(error, right)
            raise


def differing_types(
    ours: Mapping[TypeKey, TypeState], theirs: Mapping[TypeKey, TypeState]
) -> set[TypeKey]:
    """Those whose rows may not be the same on both branches."""
    same = {each for each, state in ours.items() if state.version and theirs.get(each) == state}
    return (ours.keys() | theirs.keys()) - same


def cut_short(branch: str) -> CredError:
    message = f"the export of '{branch}' was cut short, so nothing is shown"
    return CredError("unavailable", message, "try again, or see the server's log")


def _right(action: str, *branches: str) -> str:
    return f"`{action}` on " + " and ".join(f"'{branch}'" for branch in branches)


def _decoded(answer: httpx.Response, kind: type[T], what: str) -> T:
    try:
        return msgspec.json.decode(answer.read(), type=kind)
    except (ValueError, RecursionError):
        raise not_understood(what) from None
