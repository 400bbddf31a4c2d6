import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.core.endpoint import (
    BadUrl,
    Endpoint,
    is_segment,
    is_url,
    parse_endpoint,
    parse_url,
    read_endpoint,
    read_url,
)
from omnigraph_credd.wire.errors import CredError


def matches(server, url):
    try:
        return parse_endpoint(server).covers(parse_url(url))
    except BadUrl:
        return False


@pytest.mark.parametrize(
    ("server", "url"),
    [
        ("https://h.test", "HTTPS://H.test:443/graphs/kb?x=1"),
        ("http://h.test:80/", "http://h.test"),
        ("http://[::1]:8080", "http://[0:0:0:0:0:0:0:1]:8080/x"),
        ("https://bücher.test", "https://XN--BCHER-KVA.test/"),
        ("https://h.test/a", "https://h.test/b/../a/c"),
        ("https://h.test/a", "https://h.test/b/%2e%2E/a"),
        ("https://h.test/a", "https://h.test/%61/./x#frag"),
        ("https://h.test", "https://h.test/?q=a\u200cb"),
        ("https://h.test/é", "https://h.test/%c3%a9/x"),
        ("https://h.test", "https://user:pw@h.test/branches/feature%2Fx"),
    ],
)
def test_the_same_place_matches_however_it_is_written(server, url):
    assert matches(server, url)


@pytest.mark.parametrize(
    ("server", "url"),
    [
        ("http://h:8080", "http://h:8080-evil"),
        ("http://h:8080", "http://h:80801"),
        ("http://h:8080", "https://h:8080"),
        ("https://h.test", "https://h.test.evil.test"),
        ("https://h.test", "https://h.test@evil.test"),
        ("https://h.test", "https://evil.test#@h.test"),
        ("https://h.test", "http://h.test"),
        ("https://h.test:8443", "http://h.test:8443"),
        ("https://h.test/a", "https://h.test"),
        ("https://h.test/a", "https://h.test/ab"),
        ("https://h.test/a", "https://h.test/A"),
        ("https://h.test/a", "https://h.test/a/../b"),
        ("https://h.test/a", "https://h.test/a/%2e%2e/b"),
        ("https://h.test/a/b", "https://h.test/a%2Fb"),
        ("https://strasse.test", "https://straße.test"),
    ],
)
def test_a_look_alike_does_not_match(server, url):
    assert not matches(server, url)


UNSAFE = "holds a backslash, a space or a control character"
HIDDEN = "hides a dot segment behind an encoded slash or a semicolon"
HOST = "has an invalid host"
PORT = "has a port that is not a number from 1 to 65535"
SCHEME = "does not start with http:// or https://"


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("https://h.test\\@evil.test", UNSAFE),
        ("https://h.test/a\\..\\b", UNSAFE),
        ("https://h.te\tst", UNSAFE),
        ("https://h.test/\n", UNSAFE),
        ("https://h.test/a b", UNSAFE),
        ("https://h.test/a/x%2F..%2F..%2Fb", HIDDEN),
        ("https://h.test/a/x%2F.%2Fb", HIDDEN),
        ("https://h.test/a/%2e%2e%5cb", HIDDEN),
        ("https://h.test/a/..;/b", HIDDEN),
        ("https://h.test/a/..;x;y/b", HIDDEN),
        ("https://h.test/a//../b", "has a dot segment after an empty one"),
        ("https://a@b@h.test", HOST),
        ("https://evil.test\uff0f@h.test", HOST),
        ("https://h%2etest", HOST),
        ("https://\u2603\u200d.test", HOST),
        ("http://010.0.0.1", HOST),
        ("http://2130706433", HOST),
        ("http://0x7f.1", HOST),
        ("http://[::1%25eth0]", HOST),
        ("http://[h.test]", HOST),
        ("https:///h.test", HOST),
        ("https://h.test:0", PORT),
        ("https://h.test:65536", PORT),
        ("https://h.test:000080", PORT),
        ("https://h.test:+80", PORT),
        pytest.param("https://" + "h:".ljust(1024, "0"), PORT, id="the longest authority"),
        pytest.param("https://" + "h:".ljust(1025, "0"), HOST, id="a longer authority"),
        ("https://h.test:\u0668\u0660", PORT),
        ("ftp://h.test", SCHEME),
        ("http\u017f://h.test", SCHEME),
        ("h.test", SCHEME),
        ("\thttps://h.test", UNSAFE),
    ],
)
def test_a_url_with_two_readings_is_refused(url, problem):
    with pytest.raises(BadUrl) as refused:
        parse_url(url)
    assert str(refused.value) == problem


@pytest.mark.parametrize(
    ("url", "canonical"),
    [
        (" HTTPS://H.test:443/ ", "https://h.test"),
        ("http://h.test:80/a//", "http://h.test/a"),
        ("http://h.test:/a", "http://h.test/a"),
        ("http://h.test:443/X", "http://h.test:443/X"),
        ("http://h.test:1", "http://h.test:1"),
        ("http://h.test:65535", "http://h.test:65535"),
        ("http://[0:0:0:0:0:0:0:1]:8080", "http://[::1]:8080"),
        ("http://127.0.0.1", "http://127.0.0.1"),
        ("http://B\u00dcCHER.test", "http://xn--bcher-kva.test"),
        ("http://h.test/../a.b/./c/..//", "http://h.test/a.b"),
        ("http://h.test/./", "http://h.test"),
        ("http://h.test/a.b/c/", "http://h.test/a.b/c"),
        ("http://h.test/%3b%21%24%26%27%28%29%2a%2b%2c%3d%3a%40", "http://h.test/;!$&'()*+,=:@"),
        ("http://h.test/\u00e9%2f", "http://h.test/%C3%A9%2F"),
        ("http://h.test/\u00e9", "http://h.test/%C3%A9"),
    ],
)
def test_each_place_has_one_spelling(url, canonical):
    assert str(parse_url(url)) == canonical


@pytest.mark.parametrize(
    ("longest", "problem"),
    [
        ("https://h.test/".ljust(65536, "a"), "is over the limit of 64 KiB"),
        ("https://" + "a" * 254, HOST),
    ],
    ids=["url", "host"],
)
def test_each_length_has_a_limit(longest, problem):
    parse_url(longest)
    with pytest.raises(BadUrl, match=problem):
        parse_url(longest + "a")


@pytest.mark.parametrize(
    ("url", "problem"),
    [
        ("https://h.test/?a", "has a query or a fragment"),
        ("https://h.test/#a", "has a query or a fragment"),
        (
            "https://me:pw@h.test/a",
            "has a user name or password in it; secrets go in with omnigraph-cred login",
        ),
    ],
)
def test_a_declared_address_is_only_an_address(url, problem):
    with pytest.raises(CredError) as refused:
        read_endpoint(url, "--url")
    assert refused.value.as_dict() == {
        "code": "bad_request",
        "message": f"--url {problem}",
        "hint": "write it like https://graph.example.com",
    }
    assert read_endpoint("https://h.test/a@b", "--url").path == ("a@b",)


@pytest.mark.parametrize(
    ("url", "code", "problem"),
    [("https://me:pw@h.test:x", "unknown_server", PORT), ("https://me:pw@", "bad_request", HOST)],
)
def test_a_callers_bad_url_is_explained_and_not_quoted(url, code, problem):
    with pytest.raises(CredError) as refused:
        read_url(url)
    assert refused.value.as_dict() == {
        "code": code,
        "message": f"the URL {problem}",
        "hint": "write it like https://host/path",
    }


@pytest.mark.parametrize("name", ["", ".", "..", "..;x;y", ";x", "a/b", "a\\b", "%2e", "a\nb"])
def test_a_name_cannot_leave_its_segment(name):
    assert not is_segment(name)
    with pytest.raises(BadUrl, match=r"^is not a single path segment$"):
        parse_url("https://h.test").child("graphs", name)


def test_a_name_is_added_as_one_segment():
    child = parse_url("https://h.test/a").child("graphs", "k b?;@")
    assert child == Endpoint("https", "h.test", 443, ("a", "graphs", "k%20b%3F%3B@"))
    assert child.split_graph() == (parse_url("https://h.test/a"), "k b?;@")


@pytest.mark.parametrize("path", ["", "/graphs", "/a/b", "/graphs/kb/query"])
def test_only_a_url_that_ends_in_a_graph_names_one(path):
    url = parse_url(f"https://h.test{path}")
    assert url.split_graph() == (url, None)
    assert url.child("graphs", "kb").split_graph() == (url, "kb")


@pytest.mark.parametrize(
    ("url", "is_loopback", "is_secure"),
    [
        ("https://h.test", False, True),
        ("http://h.test", False, False),
        ("http://localhost", True, True),
        ("http://[::1]", True, True),
    ],
)
def test_plain_http_is_secure_only_on_loopback(url, is_loopback, is_secure):
    assert (parse_url(url).is_loopback, parse_url(url).is_secure) == (is_loopback, is_secure)


def test_an_origin_has_no_path():
    assert parse_url("http://h.test:1/a/b").origin == parse_url("http://h.test:1")


def test_a_name_is_told_from_a_url():
    assert is_url("ftp://h") and not is_url("prod/kb")


PIECES = [*"/:@?#.\\%[]; ab", "h.test", "evil.test", "..", "%2e", "%2f", "443", "80", "::1", "É"]
urls = st.builds(
    lambda start, rest: start + "".join(rest),
    st.sampled_from(["https://", "http://", "https://h.test", "https://h.test/a/"]),
    st.lists(st.sampled_from(PIECES), max_size=8),
)


@given(urls)
def test_whatever_is_accepted_goes_where_httpx_would_send_it(url):
    try:
        ours, theirs = parse_url(url), httpx.URL(url.strip(" "))
    except (BadUrl, httpx.InvalidURL):
        return
    assert parse_url(str(ours)) == ours
    assert (theirs.scheme, theirs.port or {"http": 80, "https": 443}[theirs.scheme]) == (
        ours.scheme,
        ours.port,
    )
    assert httpx.URL(str(ours)).raw_host == theirs.raw_host
