"""A secret that the relay added to a request never comes back in the answer."""

import gzip
import html
import json
from urllib.parse import quote, quote_plus

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_cred._credential import Credential
from omnigraph_cred.omnigraph_api.errors import Refusal
from omnigraph_cred.relay.cleaning import Cleaner
from omnigraph_cred.relay.credentials import CredentialCache
from omnigraph_cred.relay.outbound import Outbound, Permit
from omnigraph_cred.relay.upstream import Upstream
from tests.support.gate import Gate, serve_kb
from tests.support.home import write
from tests.support.lease import Agent

TOKEN = "/real+to\"ken\\ <0&'1=>"
SPELLINGS = {
    "plain": lambda text: text,
    "JSON": lambda text: json.dumps(text)[1:-1],
    "JSON with slashes": lambda text: json.dumps(text)[1:-1].replace("/", "\\/"),
    "JSON for a web page": lambda text: json.dumps(text)[1:-1].replace("=", "\\u003D"),
    "JSON in JSON": lambda text: json.dumps(json.dumps(text)[1:-1])[1:-1],
    "a path": quote,
    "a form": quote_plus,
    "a URL in a URL": lambda text: quote(quote(text, safe="")),
    "lower case": lambda text: quote(text).replace("%2B", "%2b"),
    "HTML": html.escape,
    "PHP's HTML": lambda text: html.escape(text).replace("&#x27;", "&#039;"),
    "JavaScript": lambda text: text.replace("=", "\\x3d"),
    "read as a form": lambda text: text.replace("+", " "),
}


def cleaned(token, *pieces):
    cleaner = Cleaner(token)
    return [cleaner.piece(piece, is_end=n == len(pieces)) for n, piece in enumerate(pieces, 1)]


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_each_spelling_is_masked_wherever_the_body_is_split(spell):
    quoted = spell(TOKEN).encode()
    body, masked = (b"a %s, %s" % (text, text) for text in (quoted, b"*" * len(quoted)))
    for at in range(len(body) + 1):
        assert b"".join(cleaned(TOKEN, body[:at], body[at:])) == masked
    assert b"".join(cleaned(TOKEN, *(bytes([byte]) for byte in body))) == masked


@given(st.lists(st.sampled_from([b"a", b"ab", b"abab", b"-", b"\n", b"abab-abab"]), min_size=1))
def test_pieces_come_out_as_the_whole_would(pieces):
    whole = b"".join(pieces).replace(b"abab-abab", b"*" * 9)
    assert b"".join(cleaned("abab-abab", *pieces)) == whole


def test_only_what_could_begin_the_token_waits_and_never_a_finished_line():
    pieces = (b"{}", b"a re", b"d one", b"really\n", b"re")
    assert cleaned("real-token", *pieces) == [b"{}", b"a ", b"red one", b"really\n", b"re"]


def test_what_is_held_back_does_not_tell_a_good_guess_from_a_bad_one():
    assert cleaned("real-token", b"real-to", b"")[0] == cleaned("real-token", b"real-xx", b"")[0]


def test_a_short_token_is_sought_only_as_it_was_sent():
    assert cleaned("1234567", b"1234567 Bearer%201234567") == [b"1234567 " + b"*" * 16]
    assert cleaned("12345678", b"12345678") == [b"*" * 8]


def test_a_token_is_masked_without_its_padding_too():
    assert cleaned("cmVhbC10bw==", b"cmVhbC10bw cmVhbC10bw==") == [b"********** **********=="]


def test_a_header_whose_name_quotes_the_token_is_dropped():
    headers = [(b"x-seen-real-token", b"1"), (b"x-real", b"1")]
    assert Cleaner("Real-Token").answer_headers(headers, has_body=True) == headers[1:]


@pytest.mark.parametrize("token", ["Real-Token", "T"])
def test_a_headers_value_is_masked_whatever_the_tokens_case(token):
    headers = [(b"x-seen", f"Bearer {token}".encode())]
    ((_, value),) = Cleaner(token).answer_headers(headers, has_body=True)
    assert value.endswith(b"*" * len(token))


def test_a_session_is_dropped_if_a_secret_of_ours_may_have_earned_it():
    headers = [(b"set-cookie", b"a=b"), (b"authorization", b"Bearer renewed"), (b"etag", b"e")]
    for cleaner in (Cleaner("T"), Cleaner(None, has_certificate=True)):
        assert cleaner.answer_headers(headers, has_body=True) == [(b"etag", b"e")]
    assert Cleaner(None).answer_headers(headers, has_body=True) == headers


def test_a_coding_matters_only_where_a_token_could_hide_in_it():
    coded = [(b"content-encoding", b"identity"), (b"content-encoding", b"br")]
    with pytest.raises(Refusal, match="encoded its answer unasked"):
        Cleaner("T").answer_headers(coded, has_body=True)
    assert Cleaner("T").answer_headers(coded[:1], has_body=True) == coded[:1]
    assert Cleaner("T").answer_headers(coded, has_body=False) == coded
    asked = [(b"accept-encoding", b"gzip"), (b"accept_charset", b"utf-16")]
    assert Cleaner("T").request_headers(asked) == [(b"accept-encoding", b"identity")]
    assert Cleaner(None).request_headers(asked) == asked


def quoting(seen):
    """An answer with the token in every part, and cut in two in its body."""
    token = seen.token.encode()
    head = b"HTTP/1.1 302 not %s\r\nlocation: /in?t=%s\r\n" % (token, quote(token, "").encode())
    head += b"set-cookie: a=b\r\nomnigraph-http-api: %s\r\n" % token
    head += b"transfer-encoding: chunked\r\n\r\n"
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(p), p) for p in (token[:5], token[5:], b""))
    return lambda handler: handler.wfile.write(head + chunks)


def client_of(way, home, upstream):
    """It has gone in that way, and the upstream gets a token that begins with `real/`."""
    home.login(token="real/of-the-user", url=upstream.url)
    if way == "lease":
        return Agent(home).http
    if "proxy" in way:
        proxy = home.spawn("omnigraph-cred", *way.split(), "prod", "--json")
        told = json.loads(proxy.stdout.readline())
        url, token = told["url"], told["token"]
    else:
        serve_kb(home, ada="read")
        write(home.cwd / "lent.json", json.dumps({"ada": "real/of-the-actor"}))
        url, token = Gate(home, "prod", *way.split()[1:]).url, "token-of-ada"
    return httpx.Client(base_url=url, headers={"authorization": f"Bearer {token}"}, verify=False)


@pytest.mark.parametrize(
    "way",
    [
        *("lease", "proxy", "proxy --read-only", "gate", "gate --actor-tokens lent.json"),
        "gate --actor-tokens lent.json --upstream-decides",
    ],
)
def test_no_way_in_hands_back_the_token_a_cookie_or_what_it_cannot_read(home, upstream, way):
    client = client_of(way, home, upstream)

    def ask(script):
        upstream.script = script
        return client.post("/graphs/kb/query", json={}, headers={"accept-encoding": "gzip"})

    def compressed(seen):
        return 200, gzip.compress(seen.token.encode()), {"content-encoding": "gzip"}

    assert "encoded its answer unasked" in ask(compressed).json()["error"]
    coded = b"HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n"
    assert ask(lambda _: lambda handler: handler.wfile.write(coded)).status_code == 502
    answer, token = ask(quoting), upstream.requests[-1].token
    assert token.startswith("real/") and answer.text == "*" * len(token)
    assert "real" not in answer.reason_phrase + str(answer.headers) + ask(None).text
    assert answer.headers["location"].startswith("/in?t=*") and "set-cookie" not in answer.headers
    assert {seen.headers["accept-encoding"] for seen in upstream.requests} == {"identity"}


@pytest.mark.parametrize(
    "flags", ["--forward-static-tokens", "--actor-tokens ../tokens.json --upstream-decides"]
)
def test_a_caller_whose_own_token_goes_on_gets_the_answer_as_it_is(home, upstream, flags):
    client = client_of(f"gate {flags}", home, upstream)
    headers = {"set-cookie": "a=b", "content-encoding": "gzip"}
    upstream.script = lambda seen: (200, gzip.compress(seen.token.encode()), headers)
    answer = client.get("/graphs/kb/schema")
    assert (answer.text, answer.headers["set-cookie"]) == ("token-of-ada", "a=b")


def upstream_with(token, endpoint, root):
    credential = Credential(server="s", endpoint=endpoint, method="bearer", source="", token=token)
    return Upstream(root, CredentialCache(lambda *_: credential, print, timeout=60), root)


async def test_an_answer_that_we_read_for_ourselves_is_cleaned_too(upstream):
    upstream.script = quoting
    ours = upstream_with("real-token", upstream.url, upstream.url)
    assert await ours.fetch(Outbound("GET", upstream.url, "/queries")) == (302, b"*" * 10)
    ours.pool.close()


@pytest.mark.parametrize("rest", ["/graphs/other/schema", "/graphs/kb/../x", "/graphs/kb/..%2Fx"])
async def test_a_token_goes_into_no_request_outside_its_endpoint(upstream, rest):
    ours = upstream_with("real-token", f"{upstream.url}/graphs/kb", upstream.url)
    with pytest.raises(Refusal, match="credential is not for that path"):
        await ours.fetch(Outbound("GET", upstream.url, rest))
    assert upstream.requests == []


async def test_an_actors_token_goes_into_no_request_outside_the_upstream(upstream):
    ours = upstream_with(None, upstream.url, f"{upstream.url}/team")
    request = Outbound("GET", upstream.url, "/other", caller=Permit(lent_token="real-token"))
    with pytest.raises(Refusal, match="credential is not for that path"):
        await ours.fetch(request)
    assert upstream.requests == []
