import hashlib

import pytest

from omnigraph_credd.core.endpoint import parse_url
from omnigraph_credd.core.secret import Secret, clean_token
from omnigraph_credd.wire.errors import CredError

HOME = "https://h.test:8443/team"
BOUND = Secret("marked").bound_to(parse_url(HOME))


@pytest.mark.parametrize("url", [HOME, f"{HOME}/graphs/kb"])
def test_a_secret_goes_to_its_endpoint_and_below(url):
    assert BOUND.disclose(parse_url(url)) == "marked"


@pytest.mark.parametrize(
    "url",
    [
        "http://h.test:8443/team",
        "https://evil.test:8443/team",
        "https://h.test/team",
        "https://h.test:8443",
        "https://h.test:8443/other",
        "https://h.test:8443/teams",
    ],
    ids=["scheme", "host", "port", "above", "beside", "longer name"],
)
def test_a_secret_goes_nowhere_else(url):
    with pytest.raises(CredError) as refused:
        BOUND.disclose(parse_url(url))
    assert refused.value.as_dict() == {
        "code": "endpoint_mismatch",
        "message": f"the credential is for {HOME}, and cannot go to {url}",
        "hint": "that URL needs a login of its own: omnigraph-cred login NAME --url URL",
    }


def test_no_way_of_printing_shows_a_secret():
    secret = BOUND.secret
    assert repr(secret) == str(secret) == f"{secret}" == "Secret(…)"
    assert "marked" not in repr(BOUND)
    with pytest.raises(TypeError):
        vars(secret)


def test_a_secret_can_be_compared_and_sought_without_being_read():
    secret = Secret("marked")
    assert secret == Secret("".join(["mark", "ed"]))
    assert secret not in (Secret("a"), Secret("z"), "marked", None)
    assert secret.is_in("A=marked;") and not secret.is_in("mark")
    assert secret.length == 6
    assert secret.digest() == hashlib.sha256(b"marked").digest()
    assert Secret("\ud800").digest() != Secret("\ud801").digest()


@pytest.mark.parametrize("pasted", ["tok en", " tok en\r\n", "Bearer tok en", Secret("tok en\n")])
def test_a_token_is_taken_as_people_paste_it(pasted):
    assert clean_token(pasted, "it", "again").reveal() == "tok en"


@pytest.mark.parametrize(
    ("text", "code", "problem"),
    [
        ("a" * 65537, "too_large", "is over the limit of 64 KiB"),
        (" \n", "bad_request", "is empty"),
        ("a\nb", "bad_request", "has a line break in it"),
        ("a\rb", "bad_request", "has a line break in it"),
        ("a\tb", "bad_request", "has a character that is not printable ASCII"),
        ("\u00e9", "bad_request", "has a character that is not printable ASCII"),
    ],
    ids=["long", "empty", "LF", "CR", "tab", "accent"],
)
def test_a_token_that_does_not_fit_a_header_is_refused(text, code, problem):
    with pytest.raises(CredError) as refused:
        clean_token(text, "it", "again")
    assert refused.value.as_dict() == {"code": code, "message": f"it {problem}", "hint": "again"}


def test_a_token_may_be_as_long_as_the_limit():
    assert clean_token("a" * 65536, "it", "again").length == 65536
