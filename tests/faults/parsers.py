"""For each parser that we wrote: what must hold for any bytes, and samples to mutate."""

import contextlib
import io
import itertools
import json
import re
from pathlib import Path
from urllib.parse import unquote

import msgpack

from omnigraph_cred.helpers import git
from omnigraph_cred.omnigraph_api import blobs, gq, pins, reading, requests
from omnigraph_cred.omnigraph_api.contracts import CONTRACTS
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay import writer
from omnigraph_cred.relay.reader import Malformed, Reader
from omnigraph_credd.config import loader, mentions, merge
from omnigraph_credd.config.document import Origin
from omnigraph_credd.config.edit import Editor
from omnigraph_credd.conventions import proxies, text
from omnigraph_credd.core import endpoint
from omnigraph_credd.core.secret import Secret
from omnigraph_credd.credentials import for_helper
from omnigraph_credd.gate.identity import token_list
from omnigraph_credd.git import credentials as lending_to_git
from omnigraph_credd.git import entries
from omnigraph_credd.host import dialog
from omnigraph_credd.stores import ini, keychain_item
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError
from tests.support.readings import check_same_reading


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


def read_brief(data):
    with contextlib.suppress(frames.Unusual):
        assert frames.unpack_brief(data) == msgpack.unpackb(data, unicode_errors="surrogateescape")


def read_git(data):
    with contextlib.suppress(CredError):
        attributes, capabilities, challenges = git.read_request(io.BytesIO(data))
        lending_to_git._wants_basic(challenges)
        assert not any(b"\n" in value or b"\0" in value for value in attributes.values())
        entry = entries.GitEntry.of(
            {k: v.decode("latin-1") for k, v in attributes.items()}, bool(capabilities)
        )
        entry.answer(0, True)
        assert entry.url is None or entry.url.scheme == entry.protocol
        if entry.key:
            stored = ini.entries_in(ini.with_entry("", entry.key, entries.pack([entry])))[entry.key]
            assert entries.unpack(entry.key, stored) == [entry]


def read_ini(data):
    try:
        entries = ini.entries_in(text.decode(data))
    except (ini.BadLine, text.NotText):
        return
    others = {name: entry for name, entry in entries.items() if name != "a"}
    for entry in (Entry.of({"token": "'t'"}), None):
        edited = ini.with_entry(text.decode(data), "a", entry)
        assert ini.entries_in(text.decode(edited.encode())) == others | (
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
            pinned = pins.apply(pins.Pin(branch="review"), match, body).request
            assert has_plain_names(pinned.read.needs)
            assert pinned.read.needs == reading.read(pinned.match, pinned.body).needs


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
        assert for_helper.read_endpoint(data).scheme in ("http", "https")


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


def read_answer(data):
    """However an upstream's answer is cut into pieces, it is the same answer or none."""

    def read(pieces):
        reader, head, body = Reader(), None, b""
        with contextlib.suppress(Malformed):
            for piece in pieces:
                reader.feed(piece)
                head = head or reader.response("GET")
                while head and (part := reader.piece()):
                    body += part
                if head and not reader.is_in_body:
                    writer.response_head(head.status, head.reason, head.headers)
                    return head, body
        return None

    if data:
        assert read([data]) == read(data[at : at + 3] for at in range(0, len(data), 3))


def read_pinentry(data):
    with contextlib.suppress(dialog.NoWindowError, CredError):
        passphrase = dialog.read_pinentry(data, 1)
        assert passphrase is None or (passphrase.reveal() and b"\nD " in b"\n" + data)


def read_keychain_item(data):
    item = data.decode(errors="surrogateescape")
    stored = keychain_item.encode(Entry.of({"token": item, "git": item}))
    assert stored.isascii() and "\\" not in stored
    assert keychain_item.decode("s", stored) == Entry.of({"token": item, "git": item})
    with contextlib.suppress(CredError):
        # What is left of an item of ours never goes out as a token.
        assert keychain_item.decode("s", item).token != Secret(item) or not item.startswith('{"v"')


def read_proxy_variables(data):
    proxy, _, exceptions = data.decode(errors="surrogateescape").partition("\n")
    for host in ("a.test", "10.0.0.1", "::1"):
        with contextlib.suppress(CredError):
            found = proxies.proxy_for(
                "https", host, 443, {"https_proxy": proxy, "no_proxy": exceptions}
            )
            assert found is None or ("@" not in found.address and found.url.isprintable())
        listed = {"https_proxy": proxy, "no_proxy": f"{exceptions},{host}"}
        assert proxies.proxy_for("https", host, 443, listed) is None


def read_blobs(data):
    """Whatever else a load holds, a record that gives a Blob a URI is noticed or refused."""
    source = data.decode(errors="replace")
    with contextlib.suppress(Refusal):
        blobs.properties_in(source)
    schema = blobs.Properties(frozenset(["photo"]), frozenset(["name"]))
    with_uri = source + '\n{"type": "P", "data": {"photo": "file:///x"}}'
    for path, fields in ((b"/mutate", {"query": source}), (b"/load", {"data": with_uri})):
        match = requests.match(next(iter(CONTRACTS.values())), "POST", requests.split(path))
        for known in (schema, None):
            with contextlib.suppress(Refusal):
                has_uri = blobs.may_name_uri(match, json.dumps(fields).encode(), known)
                assert has_uri or path == b"/mutate"


def edit_config(data):
    """An edit is refused, or gives a file that says what was meant."""
    origin = Origin("operator", Path("/home/config.yaml"))
    with contextlib.suppress(CredError):
        editor = Editor(data.decode(errors="replace"), origin)
        if isinstance(editor.get("servers"), dict) and not editor.has("servers", "live"):
            mentions.rename(editor, "prod", "live")
            editor.set(("servers", "new"), {"url": "https://n.test"})
            assert Editor(editor.text(), origin).get() == editor.get()


def read_token_list(data):
    with contextlib.suppress(CredError):
        tokens = token_list.parse(data.decode(errors="replace"), "list")
        assert len({token.reveal() for token in tokens.values()}) == len(tokens)
        assert all(actor and token.reveal().isprintable() for actor, token in tokens.items())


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
    "brief msgpack": (
        read_brief,
        [msgpack.packb({"id": 300, "ok": True, "a": [None, b"b", "c" * 40, {"d": 2**20}]})],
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
    "edit": (
        edit_config,
        [
            SAMPLE_CONFIG,
            b"# c\r\nservers:\r\n  prod:\r\n    url: >\r\n      h\r\ndefaults:\r\n  graph: 'prod/kb' # d\r\n",
            b"---\nservers:\n  prod: &a {url: h}\n  b: &b\n    <<: *a\ngraphs:\n  ? g\n  : - prod\n...\n---\n",
        ],
    ),
    "request": (
        check_same_reading,
        [
            b"POST /a?b HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\n{}GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
            b"PUT / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nab\r\n0\r\nT: v\r\n\r\n"
            b"GET http://h/ HTTP/1.1\r\nHost: h\r\nConnection: upgrade, close\r\nUpgrade: a\r\n\r\n",
        ],
    ),
    "answer": (
        read_answer,
        [
            b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nA: b\r\n\r\n{}",
            b"HTTP/1.1 404 \r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n2\r\nab\r\n0\r\n\r\n",
        ],
    ),
    "pinentry": (
        read_pinentry,
        [b"OK hello\nOK\nS x\nD a%25b\nOK\nOK closing\n", b"OK\nOK\nERR 83886179 cancelled\n"],
    ),
    "keychain item": (
        read_keychain_item,
        [
            b'{"v": 2, "token": "a%7Bb", "endpoint": "https://h"}',
            b'{"v": 1, "git": "[{\\"a\\": \\"b\\\\\\"\\"}]"}',
        ],
    ),
    "proxy": (
        read_proxy_variables,
        [b"http://u:p%40@proxy.test:3128\n.b.test, 10.1.0.0/16;[::2]:443 *.c.test:80"],
    ),
    "blobs": (
        read_blobs,
        [
            b'{"type": "P", "data": {"name": "a", "photo": "base64:AA=="}}',
            b'node P { photo: Blob? name: [String] } query a($u: String) { insert P { photo: $u, name: "x" } }',
        ],
    ),
    "token list": (read_token_list, [b'{"ada": "one", " bob": "t\\u0077o"}']),
}
