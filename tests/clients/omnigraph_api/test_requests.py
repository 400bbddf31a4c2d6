"""A request is read in one way only, or is refused with the reason."""

import json

import pytest

from omnigraph_cred.omnigraph_api import requests
from omnigraph_cred.omnigraph_api.contracts import NEWEST, NO_CONTRACT
from omnigraph_cred.omnigraph_api.errors import Refusal

MIB = 1 << 20


def match(line, contract=NEWEST):
    method, _, target = line.partition(" ")
    return requests.match(contract, method, requests.split(target.encode("latin-1")))


def fields(line, body=b"", contract=NEWEST):
    return requests.fields_of(match(line, contract), body)


def refused(line, body=b"", contract=NEWEST):
    with pytest.raises(Refusal) as caught:
        fields(line, body, contract)
    return f"{caught.value.status} {caught.value}"


REFUSED_TARGETS = {
    "not a plain path": ["schema", "http://h/schema", "/snapshot?a#b", "/snapshot?branch=\xe9"],
    "empty segment, or a character": ["//schema", "/schema/", "/a b", "/a\\b", "/%g0", "/\xe9"],
    "dot segment or an empty one": [
        *("/./schema", "/commits/..", "/commits/%2e%2E", "/commits/..%3Ba%3Bb"),
        *("/commits/a%2F..", "/commits/a%5C.", "/commits/a%2F%2Fb"),
    ],
    "not printable UTF-8": ["/commits/%ff", "/commits/%0a"],
    "encoded slash or percent": ["/commits/a%2Fb", "/commits/a%5Cb", "/graphs/a%25/schema"],
    "not properly encoded": [
        *("/snapshot?branch=%m", "/snapshot?branch=%ff", "/snapshot?a=1;branch=dev"),
        "/changes?" + "&".join(["op=a"] * 1001),
    ],
    "parameter is repeated": ["/snapshot?branch=a&%62ranch=b", "/snapshot?branch=&branch=b"],
    "no query parameter 'b'": ["/snapshot?b=1", "/snapshot?b=x?branch=dev"],
}


@pytest.mark.parametrize("why", REFUSED_TARGETS)
def test_a_target_with_two_readings_is_refused(why):
    for target in REFUSED_TARGETS[why]:
        refusal = refused(f"GET {target}")
        assert refusal.startswith("400 ") and why in refusal, target


@pytest.mark.parametrize(
    "target", ["/", "/a.b/c%20d/~e:@!", "/a?b=c?d", "/graphs/kb", "/" + "a" * 600 + "?b"]
)
def test_a_target_is_kept_as_it_was_sent(target):
    assert str(requests.split(target.encode())) == target


def test_a_match_says_which_graph_and_what_is_under_it():
    def parts(line):
        found = match(line)
        return found.graph, found.rest, found.at_root, dict(found.in_path), dict(found.parameters)

    assert parts("GET /graphs/k%62/commits/c%31") == (
        "kb",
        "/commits/c%31",
        False,
        {"id": "c1"},
        {},
    )
    assert parts("GET /snapshot?a=b+c") == (None, "/snapshot?a=b+c", False, {}, {"a": "b c"})
    assert parts("GET /graphs/kb/schema") == ("kb", "/schema", False, {}, {})
    assert parts("GET /graphs/discovery") == (None, "/graphs/discovery", True, {}, {})
    assert parts("GET /commits/" + "c" * 600)[3] == {"id": "c" * 600}


def test_a_branch_in_a_path_may_hold_a_slash_or_be_named_like_a_route():
    assert fields("DELETE /branches/a%2Fb") == {"branch": "a/b"}
    assert fields("DELETE /branches/merge") == {"branch": "merge"}


def test_what_the_table_lacks_is_not_found():
    for path in ("/", "/Schema", "/%73chema", "/schema/x", "/branches/a/b", "/graphs/kb/graphs"):
        assert refused(f"GET {path}") == "404 not found"
    for path in ("/graphs/kb", "/other/kb/schema", "/graphs/kb/healthz"):
        assert refused(f"GET {path}") == "404 not found"


def test_a_wrong_method_is_told_the_right_ones():
    with pytest.raises(Refusal, match="method not allowed") as caught:
        match("PUT /branches")
    assert (caught.value.status, caught.value.headers) == (405, (("allow", "GET, POST"),))


def test_before_there_was_a_catalog_graph_its_name_was_like_any_other():
    assert match("POST /graphs/og_catalog/mutate", NO_CONTRACT).route.writes


@pytest.mark.parametrize(
    ("line", "path"),
    [
        ("GET /healthz", "/healthz"),
        ("HEAD /graphs/kb/healthz", "/healthz"),
        ("GET /graphs/kb/readyz", "/readyz"),
        ("GET /graphs/kb/healthz", None),
        ("POST /healthz", None),
        ("GET /healthz/more", None),
        ("GET /openapi.json", None),
        ("GET /schema", None),
        ("GET /", None),
    ],
)
def test_a_health_check_is_known_under_any_graph(line, path):
    method, target = line.split()
    assert requests.health_check(method, requests.split(target.encode())) == path


def test_a_body_is_one_json_object():
    utf_16, deep = "{}".encode("utf-16"), b"[" * 5000
    for body in (b"", b"null", b"[]", b"[{}]", b"{", b"{}{}", b'{"a":NaN}', utf_16, deep):
        assert refused("POST /export", body) == "400 the body is not one JSON object"


def test_no_key_may_be_repeated_at_any_depth():
    for body in (b'{"branch":"a","br\\u0061nch":null}', b'{"type_names":[{"a":1,"a":1}]}'):
        assert refused("POST /export", body) == "400 a key in the body is repeated"


def test_only_the_outermost_object_has_fields():
    body = b'{"params":{"branch":"dev"},"name":%s,"query":"q"}' % (b"9" * 5000)
    assert fields("POST /query", body).keys() == {"params", "name", "query"}


def test_a_body_may_be_left_out_only_where_the_server_allows_it():
    for line in ("POST /queries/q", "POST /commits/c/publish"):
        for body in (b"", b" null\r\n\t"):
            assert fields(line, body) == {}
    assert fields("POST /queries/q", b'{"branch":"dev"}') == {"branch": "dev"}


def test_a_field_counts_only_where_the_server_looks_for_it():
    body = b'{"branch":"body"}'
    assert fields("POST /load?branch=query", body, NO_CONTRACT) == {"branch": "body"}
    assert fields("POST /load/ndjson?branch=query", body) == {"branch": "query"}
    assert fields("DELETE /branches/path?branch=query", body, NO_CONTRACT) == {"branch": "path"}


def test_an_unknown_field_is_named_under_a_contract_and_passes_without_one():
    body = json.dumps({"x" * 99: 1}).encode()
    assert refused("POST /export", body) == (
        f"400 in contract 0.14, POST /export has no body field '{'x' * 64}'"
    )
    assert "no query parameter 'branch'" in refused("POST /export?branch=dev", b"{}")
    assert fields("POST /export?a=b", body, NO_CONTRACT).keys() == {"x" * 99}


def test_only_strings_may_make_a_load_large():
    def load(**more):
        return json.dumps({"data": "x" * MIB, **more}).encode()

    def keys(count):
        return dict.fromkeys(map(str, range(count - 1)), 1)

    assert fields("POST /load", load(mode=["x" * (MIB - 4)])).keys() == {"data", "mode"}
    assert refused("POST /load", load(mode=["x" * (MIB - 3)])).startswith("413 apart from its")
    assert len(fields("POST /load", load(**keys(1024)), NO_CONTRACT)) == 1024
    assert "not one JSON object" in refused("POST /load", load(**keys(1025)), NO_CONTRACT)
    small = json.dumps(keys(2000)).encode()
    assert fields("POST /load", small, NO_CONTRACT)
    assert fields("POST /cluster/plan", json.dumps({"deployment": ["x" * MIB]}).encode())
