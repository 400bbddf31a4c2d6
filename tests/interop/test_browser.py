"""CORS, as the real Chromium enforces it."""

import json
import os
import re

import pytest

from examples.upstream import Upstream
from tests.support.gate import Gate, serve_kb
from tests.support.home import need

PAGE = """<body><script>
async function ask(token, options) {
  const headers = {authorization: `Bearer ${token}`, "content-type": "application/json"};
  try {
    const answer = await fetch("GATE/mutate", {method: "POST", body: "{}", headers, ...options});
    return [answer.status, answer.headers.get("x-request-id"), await answer.json()];
  } catch (error) {
    return "blocked";
  }
}
(async () => {
  const results = [await ask("token-of-ada"), await ask("wrong")];
  results.push(await ask("token-of-ada", {credentials: "include"}));
  document.body.textContent = `RESULTS ${JSON.stringify(results)}`;
})();
</script></body>"""
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    *("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--password-store=basic"),
    *("--virtual-time-budget=60000", "--dump-dom"),
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
)


@pytest.fixture
def site():
    with Upstream() as server:
        yield server


def visit(home, site, gate):
    need("chromium")
    page = PAGE.replace("GATE", gate.url).encode()
    site.script = lambda _: (200, page, {"content-type": "text/html"})
    shown = home.run("chromium", *FLAGS, f"--user-data-dir={home.root}/profile", site.url).stdout
    return json.loads(re.search("<body>RESULTS (.*)</body>", shown)[1])


def test_a_listed_page_reads_answers_and_refusals_but_may_send_no_cookie(home, upstream, site):
    serve_kb(home, ada="change")
    gate = Gate(home, upstream.url, "--allow-origin", site.url)
    written, refused, with_cookies = visit(home, site, gate)
    (line,) = (each for each in gate.events("request") if each["outcome"] == "written")
    assert written[:2] == [200, line["request_id"]] and written[2]["affected_nodes"] == 1
    assert refused[0] == 401 and refused[2]["code"] == "unauthorized"
    assert with_cookies == "blocked" and len(upstream.requests) == 1


@pytest.mark.parametrize("flags", [[], ["--allow-origin", "https://app.example.com"]])
def test_any_other_page_gets_nothing_through(home, upstream, site, flags):
    serve_kb(home, ada="change")
    upstream.headers = {"access-control-allow-origin": "*"}
    gate = Gate(home, upstream.url, *flags)
    assert visit(home, site, gate) == ["blocked"] * 3 and upstream.requests == []
