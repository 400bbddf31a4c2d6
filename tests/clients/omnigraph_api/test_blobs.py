"""Every way by which a mutation's text can bring a URI to a Blob."""

import json

import pytest

from omnigraph_cred.omnigraph_api import blobs, requests
from omnigraph_cred.omnigraph_api.contracts import NEWEST

SCHEMA = blobs.properties_in("node Doc { content: Blob? link: String } edge Cites: Doc -> Doc")
URI, BYTES = "file:///a", "base64:aGk="
INSERT = "insert Doc { content: $x }"


def may_name_uri(schema, parameters, body, params):
    match = requests.match(NEWEST, "POST", requests.split(b"/mutate"))
    fields = {"query": f"query q({parameters}) {{ {body} }}", "params": params}
    return blobs.may_name_uri(match, json.dumps(fields).encode(), schema)


@pytest.mark.parametrize("schema", [SCHEMA, None], ids=["schema", "no schema"])
@pytest.mark.parametrize(
    ("parameters", "body", "params"),
    [
        (f'$x: Blob = "{URI}"', INSERT, None),
        (f"$a: I32, $x : String ? = /* */ '{URI}'", INSERT, {"x": None}),
        ("", f"match {{ let $x = '{URI}' }} {INSERT}", None),
        ("$x: Blob", f"match {{ $d: Doc, LET $x = $d.link }} {INSERT}", {"x": BYTES}),
        ("", f"match {{ from {{ match {{ $d: Doc }} return {{ $d.link as x }} }} }} {INSERT}", {}),
        ("$x: Blob", INSERT, {"x": URI}),
        ("$x: Blob", INSERT, {"$x": URI}),
        ("", f"insert Doc {{ content = '{URI}' }}", None),
        ("", f"insert Doc {{ content: '\\{URI}' }}", None),
        ("", f"match {{ from links() }} {INSERT}", None),
        ("", "match { $d: Doc } update $d set { content: $d.link }", None),
        ("", "upsert Doc { content: 'file' || ':///a' }", None),
        ("$x: String", "replace Doc { content: $x || ':///a' }", {"x": "file"}),
        ("", "insert Doc { content: concat('file', ':///a') }", None),
        ("", "insert Doc { content: ('file' || ':///a') }", None),
        ("", "insert Doc { content: case when true then 'file' || ':///a' end }", None),
    ],
)
def test_a_value_that_may_be_a_uri_is_found(schema, parameters, body, params):
    assert may_name_uri(schema, parameters, body, params)


@pytest.mark.parametrize("schema", [SCHEMA, None], ids=["schema", "no schema"])
@pytest.mark.parametrize(
    ("parameters", "body", "params"),
    [
        (f'$x: Blob = "{BYTES}"', INSERT, None),
        ("$x: Blob?, $n: I32 = 3", INSERT, None),
        ("$x: Blob", f"{INSERT} insert Cites {{ from: $a, to: $b }}", {"x": BYTES}),
        ("$x: Blob", f"{INSERT} delete Cites where from = $a", {"x": BYTES}),
        ("$x: Blob", "match { $d: Doc } update $d set { content: $x }", {"x": BYTES}),
        ("", f"match {{ let $n = 1 }} insert Doc {{ content: '{BYTES}' }}", None),
        ("$x: Blob", "insert Doc { content: $x at: datetime('2020-01-01') }", {"x": BYTES}),
        ("", "insert Doc { content: null, at: now(), on: date('2020-01-01') n: 1.5 }", None),
    ],
)
def test_plain_bytes_pass(schema, parameters, body, params):
    is_unclear = schema is None and "let $" in body
    assert may_name_uri(schema, parameters, body, params) == is_unclear


def test_with_a_schema_a_string_may_still_be_a_uri():
    body = "insert Doc { content: $x, link: $y || '/b' }"
    assert not may_name_uri(SCHEMA, f"$x: Blob, $y: String = '{URI}'", body, {"x": BYTES})


@pytest.mark.parametrize(("values", "is_found"), [([BYTES, [URI]], True), ([BYTES, "a"], False)])
def test_a_list_is_looked_into_where_any_value_may_reach_a_blob(values, is_found):
    stored = requests.match(NEWEST, "POST", requests.split(b"/queries/add"))
    load = requests.match(NEWEST, "POST", requests.split(b"/load/ndjson"))
    body = json.dumps({"params": {"x": values}}).encode()
    assert blobs.may_name_uri(stored, body, SCHEMA) is is_found
    assert blobs.may_name_uri(load, body, None) is is_found
    assert may_name_uri(None, "$x: [Blob]", INSERT, {"x": values}) is is_found
