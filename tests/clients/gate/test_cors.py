"""`--allow-origin`. `make interop` tries it in a real browser."""

import pytest

from tests.support.gate import Gate, tokens_for

APP = "https://app.example.com"
PREFLIGHT = {
    "access-control-request-method": "POST",
    "access-control-request-headers": "authorization",
}


def about_origins(answer):
    prefix = "access-control-"
    return {k.removeprefix(prefix): v for k, v in answer.headers.items() if k.startswith(prefix)}


@pytest.mark.parametrize("passes_all", [False, True])
def test_only_a_listed_origin_is_let_through_and_never_with_credentials(home, upstream, passes_all):
    flags = ("--actor-tokens", tokens_for(home, "ada"), *["--upstream-decides"] * passes_all)
    upstream.headers = {
        "access-control-allow-origin": "*",
        "access-control-allow-credentials": "true",
    }
    gate = Gate(home, upstream.url, *flags, "--allow-origin", "HTTPS://App.Example.com:443/")
    asked = gate.ask("OPTIONS", "/query", headers=PREFLIGHT | {"origin": APP})
    assert asked.status_code == 204 and about_origins(asked) == {
        "allow-origin": APP,
        "allow-headers": "authorization",
        "allow-methods": "GET, HEAD, POST, PUT, PATCH, DELETE",
        "max-age": "600",
    }
    for other in (f"{APP}.evil.test", "http://app.example.com", "null"):
        refused = gate.ask("OPTIONS", "/query", headers=PREFLIGHT | {"origin": other})
        assert refused.status_code == 403 and "--allow-origin" in refused.json()["error"]
        answer = gate.ask("GET", "/schema", "ada", headers={"origin": other})
        assert about_origins(refused) == about_origins(answer) == {}
        assert answer.headers["vary"] == "origin"
    for actor, status in (("ada", 200), (None, 401)):
        answer = gate.ask("GET", "/schema", actor, headers={"origin": APP})
        assert answer.status_code == status
        assert about_origins(answer) == {"allow-origin": APP, "expose-headers": "*"}
    assert {seen.method for seen in upstream.requests} == {"GET"}


def test_it_is_off_by_default(home, upstream):
    tokens_for(home, "ada")
    asked = Gate(home, upstream.url).ask("OPTIONS", "/query", headers=PREFLIGHT | {"origin": APP})
    assert asked.status_code == 405 and about_origins(asked) == {}


@pytest.mark.parametrize(
    "origin", ["*", "null", "https://*.example.com", f"{APP}/page", "app.test"]
)
def test_what_is_not_one_origin_is_refused_at_the_start(home, upstream, origin):
    tokens_for(home, "ada")
    flags = ("--upstream", upstream.url, "--allow-origin", origin)
    error = home.error("check", *flags, program="omnigraph-gate")
    assert error["exit"] == 2 and "no wildcard" in error["message"]
