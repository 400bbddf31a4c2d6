"""A GQ statement needs what the route that does the same needs, however it is written."""

import itertools
import json
from urllib.parse import urlencode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from omnigraph_cred.omnigraph_api import gq, reading, requests
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS, NEWEST, NO_CONTRACT
from omnigraph_cred.omnigraph_api.errors import Refusal
from tests.support.tries import tries


def needs_of(line, fields, contract=NEWEST):
    method, path = line.split()
    if method != "POST":
        path, fields = f"{path}?{urlencode(fields)}", None
    match = requests.match(contract, method, requests.split(path.encode()))
    return reading.read(match, json.dumps(fields).encode()).needs


def judged(route, text, contract=NEWEST, **fields):
    """The needs as tuples, or the status of the refusal."""
    try:
        return needs_of(f"POST {route}", {"query": text, **fields}, contract)
    except Refusal as refusal:
        return refusal.status


def refusal(route, text, contract=NEWEST, **fields):
    with pytest.raises(Refusal) as refused:
        needs_of(f"POST {route}", {"query": text, **fields}, contract)
    assert refused.value.status == 400
    return str(refused.value)


PLAIN_READ = "query r() { match { $p: P } return { $p.a } }"
READ = "query q ( ) { match { $p : `Person` } return { $p . `name` } }"
WRITE = "query q ( $n : `String` ) %s { insert `Person` { `name` : STRING } }"
LOAD = "load csv STRING into node : `Person` mode append"
CHANGE = [("change", "main", None)]
CHANGE_AND_READ = [*CHANGE, ("read", "main", None)]
BOTH = {"source": "<a>", "target": "<b>"}

# Each statement as tokens, its route, its twin, and the twin's fields. <a> and <b> are branches,
# STRING is any string, and a word in backquotes is no keyword and keeps its case.
STATEMENTS = [
    (READ, "/query", "GET /snapshot", {}),
    (f"explain {READ}", "/query", "GET /snapshot", {}),
    (f"{READ} explain {READ}", "/query", "GET /snapshot", {}),
    (WRITE % "", "/mutate", "DELETE /blob", {}),
    (WRITE % "@`description` ( STRING ) as commit", "/mutate", "DELETE /blob", {}),
    (WRITE % "as unattached branch", "/mutate", "DELETE /blob", {}),
    ("branch list", "/query", "GET /branches", {}),
    ("show all ;", "/query", "GET /schema", {}),
    ("show `a` . `b` ;", "/query", "GET /schema", {}),
    ("branch diff <a>", "/query", "GET /branches/diff", {"source": "<a>"}),
    ("branch diff <a> into <b> limit 5", "/query", "GET /branches/diff", BOTH),
    (
        "branch diff <a> into <b> after page STRING",
        "/query",
        "GET /branches/diff",
        BOTH | {"page_token": "t"},
    ),
    ("branch diff <a> to <b>", "/query", "GET /diff", {"from": "<a>", "to": "<b>"}),
    ("branch merge-base <a>", "/query", "GET /branches/merge-base", {"source": "<a>"}),
    ("branch merge-base <a> into <b>", "/query", "GET /branches/merge-base", BOTH),
    (
        "branch merge <a> into <b> dry run",
        "/query",
        "POST /branches/merge",
        BOTH | {"dry_run": True},
    ),
    ("branch create <a>", "/mutate", "POST /branches", {"name": "<a>"}),
    ("branch create <a> from <b> ;", "/mutate", "POST /branches", {"name": "<a>", "from": "<b>"}),
    (
        'branch create <a> from commit "c1"',
        "/mutate",
        "POST /branches",
        {"name": "<a>", "from_commit": "c1"},
    ),
    ("branch delete <a>", "/mutate", "DELETE /branches/<a>", {}),
    ("branch merge <a>", "/mutate", "POST /branches/merge", {"source": "<a>"}),
    (
        "branch merge <a> into <b> as commit",
        "/mutate",
        "POST /branches/merge",
        BOTH | {"as_commit": True},
    ),
    ("commit publish STRING", "/mutate", "POST /commits/c1/publish", {}),
    ("commit drop STRING", "/mutate", "DELETE /commits/c1", {}),
    (f"{LOAD} delimiter STRING header columns ( `a` , `b` )", "/mutate", "POST /load", {}),
    (f"explain {LOAD}", "/query", "POST /load", {}),
    (f"{READ} explain {LOAD}", "/query", "POST /load", {}),
    ("load csv STRING into edge : `Knows` mode upsert", "/mutate", "POST /load", {}),
]

DECOYS = [
    "branch list",
    "query q() { }",
    "}",
    "{",
    ";",
    "into dev",
    "dry run",
    "'",
    "é",
    "* /",
    "//",
    "/*",
]
# Every run of up to three. One draw from a long list is much quicker than drawing a list.
decoys = st.sampled_from(
    [" ".join(run) for length in range(4) for run in itertools.product(DECOYS, repeat=length)]
)
gaps = st.lists(
    st.sampled_from([" ", "\n", "\t", "\r\n"])
    | decoys.map('/* {} " */'.format)
    | decoys.map('//{}"*/\rbranch list\n'.format),
    min_size=1,
    max_size=3,
).map("".join)
strings = st.one_of(
    decoys.map('"{}\\" */ \n\\\\"'.format),
    decoys.map(lambda text: "'" + text.replace("'", "\\'") + "\"'"),
)
SETTINGS = [
    "set `engine` = `v2` ;",
    "set `a` . `branch` = STRING ;",
    "set `n` = 3 ;",
    "reset all ;",
    "reset `n` ;",
]
BRANCHES = [
    "main",
    "dev",
    "into",
    "commit",
    "to",
    "query",
    "a-b",
    "a/b",
    "x into main",
    'q"x',
    "a/*x*/b",
    "Main",
]


def in_mixed_case(word, capitals):
    """Each bit of `capitals` is for one letter."""
    return "".join(
        letter.upper() if capitals >> place & 1 else letter for place, letter in enumerate(word)
    )


@st.composite
def dressed(draw, template, branches):
    words = " ".join([*draw(st.lists(st.sampled_from(SETTINGS), max_size=2)), template]).split()
    text = draw(st.just("") | gaps)
    for word in words:
        if word in branches:
            name = branches[word]
            spellings = [
                json.dumps(name),
                "'" + name + "'",
                *[name] * name.isidentifier() * name.islower(),
            ]
            text += draw(st.sampled_from(spellings))
        elif word == "STRING":
            text += draw(strings)
        elif "`" in word or word[0] in '$"' or word == "q":
            text += word.replace("`", "")
        else:
            text += in_mixed_case(word, draw(st.integers(0, 2 ** len(word) - 1)))
        text += draw(gaps)
    return text


@pytest.mark.parametrize(
    ("template", "route", "twin", "fields"), STATEMENTS, ids=[s[0] for s in STATEMENTS]
)
@settings(max_examples=tries(60))
@given(data=st.data())
def test_no_dress_makes_a_statement_weaker_than_its_twin(template, route, twin, fields, data):
    branches = {key: data.draw(st.sampled_from(BRANCHES)) for key in ("<a>", "<b>")}
    check_against_twin(
        data.draw(dressed(template, branches)), branches, template, route, twin, fields
    )


@pytest.mark.parametrize(
    ("template", "route", "twin", "fields"), STATEMENTS, ids=[s[0] for s in STATEMENTS]
)
def test_a_statement_needs_what_its_twin_needs(template, route, twin, fields):
    for spellings, branches in (
        (("dev", "commit"), ("dev", "commit")),
        (("'a/b'", r'"q\"\\"'), ("a/b", 'q"\\')),
    ):
        text = " ".join([*SETTINGS, template]).replace("`", "").replace("STRING", "'}\\\n\\''")
        text = text.replace("<a>", spellings[0]).replace("<b>", spellings[1])
        named = {"<a>": branches[0], "<b>": branches[1]}
        check_against_twin(f"// {{\n/* \n */{text}", named, template, route, twin, fields)


def check_against_twin(text, branches, template, route, twin, fields):
    in_path = "".join(f"%{byte:02X}" for byte in branches["<a>"].encode())
    twins_needs = needs_of(
        twin.replace("<a>", in_path),
        {key: branches.get(value, value) for key, value in fields.items()},
    )
    other_route = "/query" if route == "/mutate" else "/mutate"
    for contract in CONTRACTS.values():
        assert judged(route, text, contract) == twins_needs
        # A read that is sent to /mutate needs `change` too, and the upstream then refuses it.
        is_plain_read = template == READ
        assert judged(other_route, text, contract) == (CHANGE_AND_READ if is_plain_read else 400)


REFUSED = {
    "is cut short": [
        *("branch", "branch delete", "branch merge dev into", "branch create x from"),
        *("commit drop", "query q", "query q(", "query", "load csv 'x' into"),
        *('branch delete "dev', "/* branch delete dev", "query q() as unattached branch on"),
        *("query q() { insert P { a: 1 }", 'query q() { insert P { a: "} }'),
    ],
    "goes on after 'branch delete'": [
        *("branch delete dev main", "branch delete dev;;"),
        "branch delete dev; branch delete main",
    ],
    "goes on after 'query q'": [
        "query p() { insert P {} } query q() { insert P {} } branch delete main",
        "query q() { insert P {} }; branch delete main",
    ],
    "goes on after 'explain'": [f"{PLAIN_READ} explain {PLAIN_READ} {PLAIN_READ}"],
    "goes on after 'branch merge": [
        "branch merge a into dry run",
        "branch merge a dry run as commit",
    ],
    "goes on after 'branch diff'": ["branch diff a into b to c"],
    "goes on after 'load csv'": ["load csv 'x' into node:T branch delete a"],
    "goes on after": ["/* /* */ branch delete dev /* */ */"],
    "lacks a branch's name": [
        *("branch delete dev-x", "branch delete MAIN", "branch merge -base a"),
        "branch create a from COMMIT",
    ],
    "must be a name": ['branch delete " main"', 'branch delete ""', 'branch delete "a\nb"'],
    "may have no escape": ['branch delete "main\\n"', 'branch delete "ma\\u0069n"'],
    "has a stray": [
        *("\ufeffbranch delete main", "\xa0\xa0branch delete main", ";query q() { }"),
        *(";set a = 1; branch delete main", ";reset all; branch delete main"),
    ],
    "lacks ';'": ["set a = 1 branch delete dev", "show all x"],
    "lacks '='": ["set a 1; branch list"],
    "lacks 'run'": ["branch merge a dry b"],
    "lacks 'commit'": ["branch merge a as b"],
    "lacks 'page'": ["branch diff a after 't'"],
    "lacks 'into'": ["load csv 'x' to node:T"],
    "lacks ':'": ["load csv 'x' into node T"],
    "lacks '('": ["load csv 'x' into node:T columns a"],
    "lacks 'branch'": ["query q() as unattached { }"],
    "has a mark in place of a word": ["branch\fdelete main", "set a = ;", "show a.;"],
    "has a word in place of a string": ["commit drop c", "query q() as unattached branch on c { }"],
    "has a word in place of a number": ["branch diff a limit b"],
}


@pytest.mark.parametrize("why", REFUSED)
def test_a_statement_that_is_cut_short_or_has_two_readings_is_refused(why):
    for text, contract in itertools.product(REFUSED[why], CONTRACTS.values()):
        assert why in refusal("/mutate", text, contract), text


@pytest.mark.parametrize(
    ("text", "name", "fetches"),
    [
        ("branch list", "branch list", False),
        ("branch create a", "branch create", False),
        ("branch merge a", "branch merge", False),
        ("branch merge a dry run", "branch merge … dry run", False),
        ("branch merge-base a", "branch merge-base", False),
        ("COMMIT DROP 'c'", "commit drop", False),
        ("show all;", "show", False),
        ("load csv 'x' into node:@T", "load csv", True),
        ("explain load csv 'x' into node:T", "explain load csv", True),
        (f"{PLAIN_READ} explain load csv 'x' into node:T", "explain load csv", True),
        (f"query {'n' * 99}() {{ }} {PLAIN_READ}", f"query {'n' * 64}", False),
    ],
)
def test_a_statement_has_a_name_and_says_whether_it_has_the_server_fetch(text, name, fetches):
    statement = gq.read_statement(text)
    assert (statement.name, statement.fetches) == (name, fetches)
    takes_the_requests_branch = fetches or text.startswith("query")
    assert (statement.fields is None) == takes_the_requests_branch


def test_explaining_what_hides_its_branch_needs_a_grant_for_every_branch():
    text = "explain query q() as unattached branch on 's' { insert P {} }"
    assert judged("/query", text) == [("change", None, None)]
    assert judged(
        "/query", f"explain {LOAD}".replace("STRING", "'x'").replace("`", ""), snapshot="s"
    ) == [("change", None, None)]


@pytest.mark.parametrize("field", ["branch", "snapshot"])
def test_a_statement_that_names_its_branches_takes_none_from_the_request(field):
    assert judged("/query", "branch diff main", **{field: "dev"}) == 400
    assert judged("/query", "branch diff main", **{field: None})[0] == ("read", "main", None)


def test_the_older_spelling_of_the_text_is_judged_too():
    for route in ("/mutate", "/change", "/mutate/if-graph-commit"):
        fields = {"query_source": "branch delete main"}
        assert needs_of(f"POST {route}", fields, NO_CONTRACT) == [("branch_delete", None, "main")]
        assert judged(route, "query q() { insert P {} }", NO_CONTRACT, **fields) == 400
    with pytest.raises(Refusal, match="is a write"):
        needs_of("POST /read", fields, NO_CONTRACT)


@pytest.mark.parametrize("base", ['"s1"', "$base"])
def test_a_write_on_a_snapshot_needs_a_grant_for_every_branch(base):
    text = f"query a() {{ insert P {{}} }}\nqueryb() AS Unattached branch/**/on {base} {{ insert P {{}} }}"
    for name, branch in (("b", None), (None, None), ("neither", None), ("a", "dev")):
        assert judged("/mutate", text, name=name, branch="dev") == [("change", branch, None)]


def test_a_file_of_reads_and_writes_is_judged_by_the_one_that_runs():
    text = "query r() { match { $p: P } where $p.delete return { $p.a as update } } query w() { match { $p: P } delete $p }"
    assert judged("/query", text, name="r") == [("read", "main", None)]
    assert judged("/query", text) == [("read", "main", None)]
    assert judged("/query", text, name="w") == 400
    assert judged("/mutate", text, name="w") == [("change", "main", None), ("read", "main", None)]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("drop graph", "'drop'"),
        ("branch rename a b", "'branch rename'"),
        ("set a = 1; commit undo 'c'", "'commit undo'"),
        ("load parquet 'x'", "'load parquet'"),
        ("query q() on branch main { insert P {} }", "on'"),
        ("query q() as draft { insert P {} }", "as draft'"),
        ("query q { insert P {} }", "query q, with no parameter list"),
        ("queryq", "query q, with no parameter list"),
        ("explain branch list", "'explain branch'"),
        ("; drop graph", "';'"),
        (";;", "';'"),
        ("drop branch list", "'drop'"),
        ("// nothing", "no GQ statement"),
        (None, "no GQ statement"),
        (7, "no GQ statement"),
    ],
)
def test_unknown_text_is_named_under_a_contract_and_otherwise_judged_as_its_route(text, named):
    assert judged("/mutate", text, NO_CONTRACT, branch="dev") == [("change", "dev", None)]
    for version in ("0.12", "0.13", "0.14"):
        with pytest.raises(Refusal, match=named) as refused:
            needs_of("POST /mutate", {"query": text}, CONTRACTS[version])
        assert refused.value.status == 400


@pytest.mark.parametrize(
    "body",
    [
        "match { $p: P } upsert Q { a: $p.a }",
        "MATCH{$p: P}Replace Q { a: $p.a }",
        "match { $p: P } where $p.a = 'return' update $p set { a: 1 }",
        "match { $p: P } where $p.return delete $p",
        "match { $p: P } insert Return { a: $p.a }",
        "insert Q { a: 1 } match { $p: P } update $p set { a: 2 }",
        "upsert Q { a: 1 } /* */ match /* */ { $p: P } delete $p",
        "insert Q { a: count { $p: P where $p.a = 1 } }",
        "insert Q { a: 1, b: exists { $p: P } } insert Q { a: 2 }",
    ],
)
def test_a_mutation_that_looks_at_rows_needs_read_too(body):
    for contract in CONTRACTS.values():
        assert judged("/mutate", f"query q() {{ {body} }}", contract) == CHANGE_AND_READ
    assert "is a write" in refusal("/query", f"query q() {{ {body} }}")
    hidden = f"query q() as unattached branch on $s {{ {body} }}"
    assert judged("/mutate", hidden) == [("change", None, None), ("read", None, None)]


def test_so_does_one_whose_statement_is_newer_than_we_are():
    assert judged("/mutate", "query q() { match { $p: P } archive $p }") == CHANGE_AND_READ


@pytest.mark.parametrize(
    "body",
    [
        "upsert P { a: 1 }",
        "REPLACE P { a: 'match { }' }",
        "insertP{a:1}",
        "insert Match { match: 1 } upsert Match { a: 1 }",
        "insert P { a: 1 /* { } */ }",
        "update Match set { a: 1 } where match = 1",
        "delete P where return = 1",
    ],
)
def test_one_that_does_not_needs_only_change(body):
    assert judged("/mutate", f"query q() {{ {body} }}") == CHANGE
    assert judged("/mutate", f"{PLAIN_READ} query w() {{ {body} }}", name="w") == CHANGE
    assert "is a write" in refusal("/query", f"query q() {{ {body} }}")


@pytest.mark.parametrize(
    "condition", ["replace($p.a, 'x', 'y') = 'z'", "$p.upsert", "exists { $p delete $q }"]
)
def test_a_read_is_not_taken_for_a_write_by_a_name_in_it(condition):
    text = f"query q() {{ match {{ $p: P }} where {condition} return {{ $p.a }} }}"
    assert judged("/query", text) == [("read", "main", None)]


def test_a_head_may_have_defaults_and_annotations():
    head = "query q($a: String = ')', $v: Vector(3), $d: Date = date('x')) @a @b(c = date('{'))"
    assert judged("/mutate", head + " { insert P { a: $a } }") == CHANGE


@pytest.mark.parametrize("text", ['commit publish "01KD"', "commit drop '01KD'"])
def test_a_statement_about_a_commit_names_it_so_that_a_gate_can_find_its_branch(text):
    assert gq.read_statement(text).fields == {"id": "01KD"}
