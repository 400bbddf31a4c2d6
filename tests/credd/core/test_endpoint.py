import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.config.servers import Prefixes
from omnigraph_credd.core.endpoint import BadUrl, parse_endpoint, parse_url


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


@pytest.mark.parametrize(
    "url",
    [
        "https://h.test\\@evil.test",
        "https://h.test/a\\..\\b",
        "https://h.te\tst",
        "https://h.test/\n",
        "https://h.test/a b",
        "https://h.test/a/x%2F..%2F..%2Fb",
        "https://h.test/a/%2e%2e%5cb",
        "https://h.test/a/..;/b",
        "https://h.test/a//../b",
        "https://a@b@h.test",
        "https://evil.test\uff0f@h.test",
        "https://h%2etest",
        "http://010.0.0.1",
        "http://2130706433",
        "http://0x7f.1",
        "http://[::1%25eth0]",
        "https:///h.test",
        "ftp://h.test",
        "h.test",
    ],
)
def test_a_url_with_two_readings_is_refused(url):
    with pytest.raises(BadUrl):
        parse_url(url)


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


paths = st.lists(st.sampled_from(["a", "b", "ab"]), max_size=4).map(tuple)


@given(st.sets(paths), paths)
def test_the_longest_prefix_of_whole_segments_wins(declared, asked):
    def endpoint(path):
        return parse_url("https://h.test/" + "/".join(path))

    index = Prefixes((endpoint(path), path) for path in declared)
    prefixes = sorted((path for path in declared if asked[: len(path)] == path), key=len)
    assert index.match(endpoint(asked)) == prefixes[-1:]
