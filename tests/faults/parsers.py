"""For each parser that we wrote: what must hold for any bytes, and samples to mutate."""

import contextlib
import io
import itertools
import re
from pathlib import Path
from urllib.parse import unquote

from omnigraph_cred.helpers import git
from omnigraph_cred.stock import gq, pins, reading, requests
from omnigraph_cred.stock.contracts import CONTRACTS
from omnigraph_cred.stock.errors import Refusal
from omnigraph_credd.config import endpoint, loader, merge
from omnigraph_credd.release import git_entries, helper
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.ini import BadLine, Ini
from omnigraph_credd.wire import frames, text
from omnigraph_credd.wire.errors import CredError


def read_frames(data):
    def read(pieces):
        decoder, messages = frames.Decoder(), []
        with contextlib.suppress(CredError):
            for piece in pieces:
                decoder.feed(piece)
                while (message := decoder.next_frame()) is not None:
                    messages.append(repr(message))
        return messages

    assert read([data]) == read(data[at : at + 3] for at in range(0, len(data), 3))


def read_git(data):
    with contextlib.suppress(CredError):
        attributes, capabilities = git.read_request(io.BytesIO(data))
        assert not any(b"\n" in value or b"\0" in value for value in attributes.values())
        entry = git_entries.GitEntry.of(
            {k: v.decode("latin-1") for k, v in attributes.items()}, bool(capabilities)
        )
        entry.answer(0, True)
        assert entry.url is None or entry.url.scheme == entry.protocol
        if entry.key:
            stored = Ini(Ini("").with_entry(entry.key, git_entries.pack([entry]))).entries[
                entry.key
            ]
            assert git_entries.unpack(entry.key, stored) == [entry]


def read_ini(data):
    try:
        ini = Ini(text.decode(data))
    except (BadLine, text.NotText):
        return
    others = {name: entry for name, entry in ini.entries.items() if name != "a"}
    for entry in (Entry(token="'t'"), None):
        assert Ini(text.decode(ini.with_entry("a", entry).encode())).entries == others | (
            {"a": entry} if entry else {}
        )


def read_url(data):
    try:
        url = endpoint.parse_url(data.decode(errors="surrogateescape"))
    except endpoint.BadUrl:
        return
    assert endpoint.parse_url(str(url)) == url and str(url).isascii()
    assert not {".", ".."} & set(unquote("/".join(url.path)).replace("\\", "/").split("/"))


def has_plain_names(needs):
    names = [name for _, *branches in needs for name in branches if name is not None]
    return all(name and name == name.strip() and name.isprintable() for name in names)


def read_route(data):
    target, _, body = data.partition(b"\n")
    for contract, method in itertools.product(CONTRACTS.values(), ("GET", "POST", "DELETE")):
        with contextlib.suppress(Refusal):
            match = requests.match(contract, method, requests.split(target))
            assert not {"", ".", ".."} & set(unquote(match.rest.partition("?")[0]).split("/")[1:])
            assert has_plain_names(reading.read(match, body).needs)
            pinned = pins.apply(pins.Pin(branch="review"), match, body)
            assert has_plain_names(reading.read(pinned.match, pinned.body).needs)


def read_gq(data):
    """Whatever a second reading, by one pattern, takes for a branch statement, is judged so."""

    def judged(source):
        try:
            statement = gq.read_statement(source)
            if statement and statement.needs:
                return statement.needs(statement.fields or {})
            return []
        except gq.UnknownStatement:
            return []
        except Refusal as refusal:
            assert refusal.status == 400
            return None

    source = data.decode(errors="replace")
    needs = judged(source)
    assert judged(f"/* branch list */ reset all;\n{source}") == needs
    if needs is not None:
        assert has_plain_names(needs)
        if found := BRANCH_WRITE.match(source):
            is_dry_run = found[1].lower() == "merge" and "dry" in source.lower()
            assert is_dry_run or needs[0].action == f"branch_{found[1].lower()}"


GAP = r"(?:[ \t\r\n]|//[^\n]*+|/\*.*?\*/)"
BRANCH_WRITE = re.compile(
    rf"{GAP}*+branch{GAP}++(create|delete|merge)(?![\w-])", re.IGNORECASE | re.DOTALL | re.ASCII
)


def read_helper_request(data):
    with contextlib.suppress(CredError):
        assert helper.read_endpoint(data).scheme in ("http", "https")


def read_newer_config(data):
    operator = merge.Operator.of(loader.parse_layer("operator", Path("/home/config.yaml"), data))
    auths = [server.auth for server in operator.servers.by_name.values() if server.auth]
    # A target's own command is never ours to run.
    assert b"bearer" in data or not any(s.command for auth in auths for s in auth.sources)


def read_config(data):
    layer = loader.parse_layer("project", Path("/checkout/omnigraph.yaml"), data)
    config = merge.merge(OPERATOR, None, layer)
    assert str(config.server("prod").endpoint) == "https://h.test"
    assert not any(
        server.auth or server.trusted for server in config.project_servers.by_name.values()
    )


SAMPLE_CONFIG = b"""servers:
  prod: {url: 'https://h.test', auth: {bearer: {token: {command: [a], cache: 5m}}}}
graphs: {a: &a {uri: 'http://h/graphs/a', bearer_token_env: A}, b: {<<: *a, branch: x}, c: {storage: s}}
cli: {graph: a, actor: me}
server: {graph: c, auth: {oauth: {issuer: 'https://i', audience: a}}}
aliases: {q: {query: q.gq, args: [a], params: {a: [1, {b: ~}]}}}
"""
OPERATOR = merge.Operator.of(
    loader.parse_layer("operator", Path("/home/config.yaml"), SAMPLE_CONFIG)
)

PARSERS = {
    "frames": (
        read_frames,
        [frames.encode_request({"v": 1, "op": "get", "env": {"A": None}, "x": [b"", 1.5]}) * 2],
    ),
    "git": (
        read_git,
        [
            b"capability[]=authtype\nprotocol=https\nhost=h:1\npath=a\nusername=u\npassword=p\npassword_expiry_utc=1\n\n",
            b"url=https://u:p@h/a/\n",
        ],
    ),
    "ini": (read_ini, [b"# c\n[a]\ntoken = 'x'\nk=v\r\n\n[b]\n Token=y\n"]),
    "url": (
        read_url,
        [
            b"https://u:p@H.test:443/a/./b/../%2e%41/?q#f",
            "http://[::1]/é".encode(),
            "http://ü.test".encode(),
        ],
    ),
    "route": (
        read_route,
        [
            b'/graphs/kb/branches/merge\n{"source":"a","delete_branch":true}',
            b"/blob?branch=a+b&x=%41",
            b"/branches/a%2Fb",
            b'/queries/q\n{"snapshot":"s"}',
            b'/mutate\n{"query":"branch merge a into b","branch":null}',
        ],
    ),
    "gq": (
        read_gq,
        [
            b'set a.b = "x;"; reset all; // c\nBranch /* c */ merge "a\\"b" INTO main as commit;',
            b"branch create x from commit 'id'",
            b"branch delete dev",
            b"query a() { match { $p: T { a: '}' /* } */ b: 1/2 // }\n } } delete $p }",
            b'branch diff a to "b" after page "t" limit 3',
            b"branch merge-base a into b",
            b'commit drop "c"',
            b'explain load csv "s3://a" into node:T mode append header columns (a, b)',
            b'query a($x: String) @description("}") as unattached branch on $x { insert T { a: "{" } }'
            b" queryb() { match { $p: T } return { $p.delete } }",
        ],
    ),
    "helper": (
        read_helper_request,
        [b'{"version":1,"purpose":"data","endpoint":"https://h.test/a/","interactive":false}\n'],
    ),
    "targets": (
        read_newer_config,
        [
            b"""version: 1
defaults: {target: a, output: toon}
profiles: {w: {api: 'https://p', auth: {provider: omnigraph}}}
targets:
  a: {kind: server, endpoint: 'https://a', default_graph: g, auth: {provider: exec, command: [/x/omnigraph-cred, helper]}}
  b: {kind: server, endpoint: 'https://b', auth: {provider: token, source: {env: B}}, transport: {tls: {ca: {mode: replace, file: c}}}}
  c: {kind: direct, scope: graph, uri: 'file:///g'}
aliases: {q: {target: a, graph: g, query: q, params: {a: [1]}}}
"""
        ],
    ),
    "config": (read_config, [SAMPLE_CONFIG]),
}
