"""Finds the branch that a commit's id or a page token hides.

Such a request needs its right on every branch. For a caller who has it only on some, the upstream
is asked which branch is meant. Whatever it does not confirm leaves the needs as they were.
"""

from __future__ import annotations

from urllib.parse import parse_qsl, quote, urlencode

from omnigraph_cred.omnigraph_api import needs
from omnigraph_cred.omnigraph_api.history import UNPUBLISHED_LISTINGS, History, branch_of
from omnigraph_cred.omnigraph_api.reading import ParsedRequest
from omnigraph_cred.relay.lookups import Lookups
from omnigraph_cred.relay.outbound import Permit
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import is_plain_name

_CHANGES_OF_COMMIT = "/commits/{id}/changes"


def is_later_page(request: ParsedRequest) -> bool:
    return request.match.route.path == "/branches/diff" and "page_token" in request.read.fields


def hides_its_branch(request: ParsedRequest) -> bool:
    return is_later_page(request) or _commit_of(request) is not None


async def narrowed(
    lookups: Lookups, request: ParsedRequest, base: str, caller: Permit
) -> ParsedRequest:
    """The same request, with the needs of the branch that it turns out to be about."""
    commit = _commit_of(request)
    if commit is not None:
        found = await _needs_of_commit(lookups, base, caller, commit, request.read.needs[0].action)
    elif await _is_page_of_its_branches(lookups, base, caller, request):
        found = needs.read_both(request.read.fields)
    else:
        found = None
    return request._replace(read=request.read._replace(needs=found)) if found else request


def _commit_of(request: ParsedRequest) -> str | None:
    match, read = request.match, request.read
    is_control = read.needs_of in (needs.publish_commit, needs.drop_commit)
    if not (is_control or match.route.path == _CHANGES_OF_COMMIT):
        return None
    commit = (read.fields if read.statement else match.in_path).get("id")
    # It goes into a path of ours, where it must be one segment.
    is_plain = isinstance(commit, str) and commit.isascii() and commit.isalnum()
    return str(commit) if is_plain else None


async def _needs_of_commit(
    lookups: Lookups, base: str, caller: Permit, commit: str, action: str
) -> list[Need] | None:
    answer = await lookups.ask(base, f"/commits/{commit}", caller)
    branch = branch_of(answer.fields) if answer.fields.get("graph_commit_id") == commit else None
    if branch is None or not is_plain_name(branch):
        return None
    if action == "read":
        return [Need(action, branch)]
    # These listings have the commits whose recorded target is that branch.
    for listing in UNPUBLISHED_LISTINGS:
        query = _query([("branch", branch), ("listing", listing)])
        answer = await lookups.ask(base, f"/commits?{query}", caller)
        if commit in History(answer.list_of("commits") or ()):
            return [Need(action, None, branch)]
    return None


async def _is_page_of_its_branches(
    lookups: Lookups, base: str, caller: Permit, request: ParsedRequest
) -> bool:
    """A caller can make up a token. So the commits that it leads to must be its branches' own."""
    given = parse_qsl(request.match.rest.partition("?")[2], keep_blank_values=True)
    shortest_page = [pair for pair in given if pair[0] != "limit"] + [("limit", "1")]
    page = await lookups.ask(base, f"/branches/diff?{_query(shortest_page)}", caller)
    branches = [pair for pair in given if pair[0] in ("source", "target")]
    now = await lookups.ask(base, f"/branches/merge-base?{_query(branches)}", caller)
    merge_base = now.fields.get("merge_base")
    if page.status != 200 or now.status != 200 or not isinstance(merge_base, dict):
        return False
    compared = page.fields.get("from_commit_id"), page.fields.get("to_commit_id")
    expected = merge_base.get("graph_commit_id"), now.fields.get("source_commit_id")
    return all(compared) and compared == expected


def _query(pairs: list[tuple[str, str]]) -> str:
    return urlencode(pairs, quote_via=quote)
