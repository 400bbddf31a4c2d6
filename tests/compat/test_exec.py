"""Whatever `exec` gave a command in a release, it still gives."""

import json
import re

import pytest

from tests.support.home import write

PRINT = ("python", "-c", "import json, os; print(json.dumps(dict(os.environ)))")
# Behind a proxy, the command has a temporary home whose config leads `omnigraph` to the proxy.
TEMPORARY_HOME = {"OMNIGRAPH_HOME", "OMNIGRAPH_CREDD_PROXY_HOME"}
CALLERS_OWN = {
    "EDITOR": "ed",
    "OMNIGRAPH_TOKEN_OTHER": "token-of-other",
    "OMNIGRAPH_PROFILE": "",
    "HTTPS_PROXY": "http://127.0.0.1:1",
    "NO_PROXY": "inside.test",
}


def given(home, flags, env):
    """The command's variables. A proxy's port and token differ from run to run."""
    variables = json.loads(home.ok("exec", *flags, "--", *PRINT, env=env))
    home.ok("daemon", "stop", env=env)
    del variables["PATH"]
    text = json.dumps(variables)
    if "--proxy" in flags:
        text = text.replace(variables["OMNIGRAPH_BEARER_TOKEN"], "PROXY-TOKEN")
        text = re.sub(r"127\.0\.0\.1:\d\d+", "PROXY", text)
    return json.loads(text)


@pytest.mark.parametrize(
    "flags",
    [
        "--server prod",
        "--graph prod/kb",
        "--proxy --server prod",
        "--proxy --read-only --graph prod/kb",
    ],
)
def test_no_variable_is_lost_or_changed(home, upstream, old, flags):
    home.login("prod", "token-of-prod", upstream.url, env=old)
    home.login("other", "token-of-other", "https://other.test", env=old)
    write(home.cwd / "omnigraph.yaml", "version: 1\ndefaults: {branch: dev}\n", 0o644)
    then = given(home, flags.split(), CALLERS_OWN | old)
    now = given(home, flags.split(), CALLERS_OWN)
    changed = {name for name in then if now.get(name) != then[name]}
    assert changed <= (TEMPORARY_HOME if "--proxy" in flags else set())
    assert "token-of-other" not in str(now)
