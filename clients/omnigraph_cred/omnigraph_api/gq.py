"""Which statement a GQ text holds, and so what it needs.

A text is any settings, then one statement or several `query` declarations, which an `explain` may
follow. A statement is read to its end, and given the needs of the route that does the same. Of a
declaration only the head and the outline of the body are read: a body cannot name a branch.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from omnigraph_cred.omnigraph_api import needs
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.omnigraph_api.gq_tokens import Token, Tokens
from omnigraph_cred.omnigraph_api.needs import Fields, Needs

_BARE_NAME = re.compile("[a-z_][A-Za-z0-9_]*")
_QUERY = "query"
_BLOCK, _NESTED_BLOCK = "{}", "{{}}"
_MUTATING = ("insert", "upsert", "replace", "update", "delete")


class Statement(NamedTuple):
    name: str
    writes: bool | None
    """Whether it belongs on /mutate rather than /query. None where either route may have it."""
    needs: Needs | None = None
    """None if it needs what its route needs."""
    fields: Fields | None = None
    """What it names, as its twin route's fields. None if it works on the request's branch."""
    fetches: bool = False
    """Whether it has the server fetch a URI."""
    matches: bool = False
    """Whether it looks at rows of the graph. If so, it needs `read` on /mutate too."""


class UnknownStatement(Exception):
    """Text that is none of the statements that we know. The argument says how it starts."""


def read_statement(text: str, chosen: str | None = None) -> Statement | None:
    """None if there is only space, comments and settings. `chosen` names a declaration."""
    tokens = Tokens(text)
    _skip_settings(tokens)
    if tokens.at_end:
        return None
    declared = []
    while _starts_declaration(tokens.next):
        declared.append(_declaration(tokens))
    if declared and tokens.next.keyword != "explain":
        if not tokens.at_end:
            raise _goes_on(f"query {declared[-1].name[:64]}")
        return _one_that_runs(declared, chosen)
    first = tokens.take()
    if first.keyword not in _STATEMENTS:
        _refuse_hidden_statement(first, tokens)
        raise UnknownStatement(first.text)
    statement = _STATEMENTS[first.keyword](tokens)
    tokens.accept(";")
    if not tokens.at_end:
        raise _goes_on(statement.name)
    return statement


def _goes_on(name: str) -> Refusal:
    return Refusal(400, f"the GQ text goes on after '{name}'; send one statement at a time")


def _skip_settings(tokens: Tokens) -> None:
    while tokens.next.keyword in ("set", "reset"):
        has_value = tokens.take().keyword == "set"
        _skip_setting_name(tokens)
        if has_value:
            tokens.expect("=")
            tokens.take_one_of("word", "number", "string")
        tokens.expect(";")


def _skip_setting_name(tokens: Tokens) -> None:
    tokens.take_one_of("word")
    while tokens.accept("."):
        tokens.take_one_of("word")


def _refuse_hidden_statement(first: Token, tokens: Tokens) -> None:
    """A server might pass over a byte-order mark, an unusual space or a stray semicolon."""
    token = first
    while token.kind == "mark" and not tokens.at_end:
        token = tokens.take()
    if token.keyword in (*_STATEMENTS, "set", "reset") or _starts_declaration(token):
        raise Refusal(400, f"the GQ text has a stray {first.text!r} before '{token.keyword}'")


def _string(tokens: Tokens) -> str:
    quoted = tokens.take_one_of("string").text[1:-1]
    if not re.fullmatch(r'(?:[^\\]|\\["\\])*+', quoted, re.DOTALL):
        raise Refusal(400, 'a name in a GQ statement may have no escape but \\" and \\\\')
    return re.sub(r"\\(.)", r"\1", quoted)


def _branch_name(tokens: Tokens) -> str:
    if tokens.next.kind == "string":
        return _string(tokens)
    name = tokens.take().text
    if not _BARE_NAME.fullmatch(name):
        raise Refusal(400, "the GQ statement lacks a branch's name, or has one that needs quotes")
    return name


def _source_and_target(tokens: Tokens) -> dict[str, object]:
    fields: dict[str, object] = {"source": _branch_name(tokens)}
    if tokens.accept("into"):
        fields["target"] = _branch_name(tokens)
    return fields


def _branch_list(tokens: Tokens) -> Statement:
    return Statement("branch list", False, needs.read_any, {})


def _branch_create(tokens: Tokens) -> Statement:
    fields = {"name": _branch_name(tokens)}
    if tokens.accept("from"):
        # With no string after it, `commit` is a branch of that name.
        word = tokens.next
        if not tokens.accept("commit"):
            fields["from"] = _branch_name(tokens)
        elif tokens.next.kind == "string":
            fields["from_commit"] = _string(tokens)
        else:
            fields["from"] = _branch_name(Tokens(word.text))
    return Statement("branch create", True, needs.create_from_branch_or_commit, fields)


def _branch_delete(tokens: Tokens) -> Statement:
    return Statement("branch delete", True, needs.delete, {"branch": _branch_name(tokens)})


def _branch_merge(tokens: Tokens) -> Statement:
    fields = _source_and_target(tokens)
    if tokens.accept("dry"):
        tokens.expect("run")
        return Statement("branch merge … dry run", False, needs.read_both, fields)
    if tokens.accept("as"):
        tokens.expect("commit")
    return Statement("branch merge", True, needs.merge, fields)


def _branch_merge_base(tokens: Tokens) -> Statement:
    return Statement("branch merge-base", False, needs.read_both, _source_and_target(tokens))


def _branch_diff(tokens: Tokens) -> Statement:
    fields, needed = _source_and_target(tokens), needs.diff_branches
    if "target" not in fields and tokens.accept("to"):
        fields, needed = {"from": fields["source"], "to": _branch_name(tokens)}, needs.diff_points
    if tokens.accept("after"):
        tokens.expect("page")
        fields["page_token"] = tokens.take_one_of("string").text
    if tokens.accept("limit"):
        tokens.take_one_of("number")
    return Statement("branch diff", False, needed, fields)


_BRANCH_STATEMENTS: dict[str, Callable[[Tokens], Statement]] = {
    "list": _branch_list,
    "create": _branch_create,
    "delete": _branch_delete,
    "merge": _branch_merge,
    "merge-base": _branch_merge_base,
    "diff": _branch_diff,
}
_COMMIT_NEEDS = {"publish": needs.publish_commit, "drop": needs.drop_commit}


def _branch(tokens: Tokens) -> Statement:
    verb = tokens.take_one_of("word")
    if verb.keyword not in _BRANCH_STATEMENTS:
        raise UnknownStatement(f"branch {verb.text}")
    return _BRANCH_STATEMENTS[verb.keyword](tokens)


def _commit(tokens: Tokens) -> Statement:
    verb = tokens.take_one_of("word")
    if verb.keyword not in _COMMIT_NEEDS:
        raise UnknownStatement(f"commit {verb.text}")
    fields = {"id": tokens.take_one_of("string").text[1:-1]}
    return Statement(f"commit {verb.keyword}", True, _COMMIT_NEEDS[verb.keyword], fields)


def _show(tokens: Tokens) -> Statement:
    _skip_setting_name(tokens)
    tokens.expect(";")
    return Statement("show", False, needs.read_any, {})


def _load(tokens: Tokens) -> Statement:
    form = tokens.take_one_of("word")
    if form.keyword != "csv":
        raise UnknownStatement(f"load {form.text}")
    tokens.take_one_of("string")
    tokens.expect("into")
    tokens.take_one_of("word")
    tokens.expect(":")
    tokens.take_one_of("word", "sigil")
    while tokens.next.keyword in ("mode", "delimiter", "header", "columns"):
        option = tokens.take().keyword
        if option == "columns":
            _skip_parentheses(tokens)
        elif option != "header":
            tokens.take_one_of("word", "string")
    return Statement("load csv", True, needs.change, fetches=True)


def _explain(tokens: Tokens) -> Statement:
    if tokens.accept("load"):
        _load(tokens)
        # It makes the server fetch the file, which only a writer may do.
        needed = needs.on_branch_or_snapshot("change")
        return Statement("explain load csv", False, needed, fetches=True)
    if not _starts_declaration(tokens.next):
        raise UnknownStatement(f"explain {tokens.take().text}")
    hides_branch = _declaration(tokens).hides_branch
    return Statement("explain", False, needs.always("change") if hides_branch else None)


_STATEMENTS: dict[str, Callable[[Tokens], Statement]] = {
    "branch": _branch,
    "commit": _commit,
    "show": _show,
    "load": _load,
    "explain": _explain,
}


class _Declaration(NamedTuple):
    name: str
    matches: bool
    mutates: bool
    hides_branch: bool
    """Whether it writes on a snapshot, whose branch the text does not show."""


def _starts_declaration(token: Token) -> bool:
    """No space has to follow `query`, so the word may hold the name too."""
    return token.keyword.startswith(_QUERY)


def _one_that_runs(declared: list[_Declaration], chosen: str | None) -> Statement:
    named = [each for each in declared if each.name == chosen]
    may_run = named or declared
    name = f"query {may_run[0].name[:64]}"
    hides_branch = any(each.hides_branch for each in may_run)
    matches = any(each.matches for each in may_run)
    if hides_branch:
        return Statement(name, True, needs.always("change"), matches=matches)
    # If the request picks none of several declarations, the upstream will say so.
    if any(each.mutates for each in named) or all(each.mutates for each in declared):
        return Statement(name, True, needs.change, matches=matches)
    # It may be a write of a kind that we do not know, so on /mutate it is judged as one.
    return Statement(name, None, matches=matches)


def _declaration(tokens: Tokens) -> _Declaration:
    first = tokens.take().text
    name = first[len(_QUERY) :] or tokens.take().text
    if tokens.next.keyword != "(" and not (tokens.at_end and first.lower() == _QUERY):
        raise UnknownStatement(f"query {name}, with no parameter list")
    _skip_parentheses(tokens)
    while tokens.next.text.startswith("@"):
        tokens.take()
        if tokens.next.keyword == "(":
            _skip_parentheses(tokens)
    hides_branch = False
    if tokens.accept("as") and not tokens.accept("commit"):
        if not tokens.accept("unattached"):
            raise UnknownStatement(f"query … as {tokens.take().text}")
        tokens.expect("branch")
        hides_branch = tokens.accept("on")
        if hides_branch:
            tokens.take_one_of("string", "sigil")
    opening = tokens.take()
    if opening.keyword != "{":
        raise UnknownStatement(f"query … {opening.text}")
    outline = _outline(tokens)
    return _Declaration(name, _matches(outline), _mutates(outline), hides_branch)


def _skip_parentheses(tokens: Tokens) -> None:
    tokens.expect("(")
    depth = 1
    while depth:
        mark = tokens.take().keyword
        depth += (mark == "(") - (mark == ")")


def _outline(tokens: Tokens) -> list[str]:
    """A body's keywords and marks, up to its closing brace. Each block in it is one entry."""
    outline = []
    while not tokens.accept("}"):
        if tokens.next.keyword == "{":
            outline.append(_NESTED_BLOCK if tokens.skip_block() else _BLOCK)
        else:
            outline.append(tokens.take().keyword)
    return outline


def _matches(outline: list[str]) -> bool:
    """A `match` may open any group of statements, and a value may be `count { … }`."""
    return _NESTED_BLOCK in outline or any(
        # In `insert Match { … }` the word is a type's name.
        word == "match" and after == _BLOCK and before not in _MUTATING
        for before, word, after in _with_neighbours(outline)
    )


def _mutates(outline: list[str]) -> bool:
    # In the older grammars no space has to follow the first word.
    return "".join(outline[:1]).startswith(_MUTATING) or any(
        # `$p.delete` is a property, and `replace(…)` is a function.
        word in _MUTATING and before != "." and after != "("
        for before, word, after in _with_neighbours(outline)
    )


def _with_neighbours(outline: list[str]) -> Iterator[tuple[str | None, str, str]]:
    return zip([None, *outline], outline, outline[1:], strict=False)
