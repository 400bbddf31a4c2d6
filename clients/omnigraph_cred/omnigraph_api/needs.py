"""From a request's fields to the grants that it needs.

A route and the GQ statement that does the same share one function here, so they cannot differ.
A need with no branch is met only by a rule that covers every branch. That is what a request needs
when it hides its branch behind a snapshot, a commit or a page token.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_credd.conventions.needs import Need
from omnigraph_credd.conventions.releases import MAIN, is_plain_name

Fields = Mapping[str, object]
"""A field that is null is not in it."""
Needs = Callable[[Fields], list[Need]]


def name_in(fields: Fields, key: str, default: str | None = MAIN) -> str | None:
    value = fields.get(key)
    if value is None:
        return default
    if not (isinstance(value, str) and is_plain_name(value)):
        raise Refusal(400, f"'{key}' must be a name: a string with no space around it")
    return value


def _required(fields: Fields, key: str) -> str:
    value = name_in(fields, key, None)
    if value is None:
        raise Refusal(400, f"'{key}' is missing")
    return value


def _switch(fields: Fields, key: str) -> bool:
    value = fields.get(key, False)
    if not isinstance(value, bool):
        raise Refusal(400, f"'{key}' must be true or false")
    return value


def _refuse_both(fields: Fields, first: str, second: str) -> None:
    if first in fields and second in fields:
        raise Refusal(400, f"give '{first}' or '{second}', not both")


def _branch(fields: Fields) -> str | None:
    _refuse_both(fields, "branch", "snapshot")
    return name_in(fields, "branch")


def nothing(_: Fields) -> list[Need]:
    return []


def always(action: str, branch: str | None = None, target: str | None = None) -> Needs:
    return lambda _: [Need(action, branch, target)]


def on_branch(action: str) -> Needs:
    """Where the upstream knows no `snapshot`, it ignores one and uses the branch. So do we."""
    return lambda fields: [Need(action, _branch(fields))]


def on_branch_or_snapshot(action: str) -> Needs:
    def needs(fields: Fields) -> list[Need]:
        branch = _branch(fields)
        return [Need(action, None if name_in(fields, "snapshot", None) else branch)]

    return needs


def paged(first_page: Needs) -> Needs:
    """A page token names commits, and a caller can make one up.

    The upstream checks it against the rights of the token that it is sent, which is the gate's.
    """

    def needs(fields: Fields) -> list[Need]:
        return first_page(fields) + ([Need("read")] if "page_token" in fields else [])

    return needs


read = on_branch_or_snapshot("read")
change = on_branch("change")
read_any = always("read")
publish_commit = always("commit_publish")
drop_commit = always("commit_drop")


def matching(mutation: Needs) -> Needs:
    """A mutation that matches rows can tell what it found, so it needs `read` as well."""

    def needs(fields: Fields) -> list[Need]:
        changes = mutation(fields)
        return [*changes, Need("read", changes[0].branch)]

    return needs


def of_stored_query(mutates: bool | None, *, may_match: bool) -> Needs:
    """What it needs beside `invoke_query`. One that the catalog does not list may do either."""
    if mutates is None:
        return lambda fields: read(fields) + change(fields)
    if mutates:
        return matching(change) if may_match else change
    return read


def fork(fields: Fields) -> Need:
    """What a load also needs if its branch does not exist yet."""
    return Need("branch_create", name_in(fields, "from"), _branch(fields))


def create(fields: Fields) -> list[Need]:
    return [Need("branch_create", name_in(fields, "from"), _required(fields, "name"))]


def create_from_branch_or_commit(fields: Fields) -> list[Need]:
    _refuse_both(fields, "from", "from_commit")
    if name_in(fields, "from_commit", None):
        return [Need("branch_create", None, _required(fields, "name"))]
    return create(fields)


def delete(fields: Fields) -> list[Need]:
    return [Need("branch_delete", None, _required(fields, "branch"))]


def merge(fields: Fields) -> list[Need]:
    source = _required(fields, "source")
    needs = [Need("branch_merge", source, name_in(fields, "target"))]
    if _switch(fields, "delete_branch"):
        needs.append(Need("branch_delete", None, source))
    return needs


def read_both(fields: Fields) -> list[Need]:
    return [Need("read", _required(fields, "source")), Need("read", name_in(fields, "target"))]


def merge_or_dry_run(fields: Fields) -> list[Need]:
    if not _switch(fields, "dry_run"):
        return merge(fields)
    if _switch(fields, "delete_branch") or _switch(fields, "as_commit"):
        raise Refusal(400, "'dry_run' cannot go with 'delete_branch' or 'as_commit'")
    return read_both(fields)


diff_branches = paged(read_both)


def diff_points(fields: Fields) -> list[Need]:
    """Each side is a branch or a commit, and only the upstream can tell which."""
    _required(fields, "from")
    _required(fields, "to")
    return [Need("read")]


DEPLOY_TO_GRAPH = (Need("read", MAIN), Need("schema_apply", None, MAIN))
"""What a deployment needs on each graph whose schema it may change."""


def access_questions(fields: Fields) -> dict[str, list[Need]]:
    """For each list in the answer to `GET /access`, the needs whose actions may be in it."""
    branch = name_in(fields, "branch", None)
    target = name_in(fields, "target_branch", None)
    of_branch = ("read", "export", "change", "maintain")
    of_target = ("branch_delete", "commit_publish", "commit_drop", "schema_apply")
    of_both = ("branch_create", "branch_merge")
    every = (*of_branch, *of_target, *of_both, "invoke_query")
    questions = {"graph_wide": [Need(action) for action in every], "actions": []}
    if branch:
        questions["actions"] = [
            *(Need(action, branch) for action in of_branch),
            *(Need(action, None, branch) for action in of_target),
            *(Need(action, branch, target) for action in of_both if target),
        ]
    elif target:
        raise Refusal(400, "'target_branch' needs 'branch'")
    return questions
