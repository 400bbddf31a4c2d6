"""Presets in the config: how they add up, and their slips."""

from pathlib import Path

import pytest

from omnigraph_cred.agent.keys import STAND_IN
from omnigraph_credd.config import presets
from omnigraph_credd.config.loader import parse_layer
from omnigraph_credd.config.merge import Operator
from omnigraph_credd.wire.errors import CredError


def resolved(name, text):
    layer = parse_layer("operator", Path("/home/credd.yaml"), f"version: 1\n{text}".encode())
    operator = Operator.of(layer)
    operator.layer.report.raise_first()
    return presets.resolve(name, operator.settings.presets)


def test_an_entry_changes_only_what_it_names():
    text = """presets:
      claude: {hosts: [a.test], arguments: [--model, opus], env: {A: "1"}}
      work:
        extends: claude
        command: [/opt/claude]
        hosts: [b.test]
        keys: {ANTHROPIC_API_KEY: {login: work}}
    """
    work, ours = resolved("work", text), presets.BUILT_IN["claude"]
    assert (work.command, work.hosts) == (("/opt/claude",), ("a.test", "b.test"))
    assert work.arguments == (*ours.arguments, "--model", "opus")
    assert work.env == ours.env | {"A": "1"} and work.needs_mcp
    key = work.keys["ANTHROPIC_API_KEY"]
    assert (key.login, key.header) == ("work", "x-api-key")
    assert resolved("claude", text).keys == ours.keys


def test_claude_code_is_told_of_the_very_stand_in_that_it_gets():
    assert f'"approved": ["{STAND_IN}"]' in presets.BUILT_IN["claude"].home_files[".claude.json"]


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ("{host: [a.test]}", "unknown key (the nearest known key is 'hosts')"),
        ("{hosts: a.test}", "expected a list"),
        ("{hosts: ['https://a.test']}", "hosts.0: this is not a host"),
        ("{extends: cluade}", "did you mean 'claude'?"),
        ("{extends: b}, b: {extends: a}", "extends itself"),
        ("{home_files: {../x: y}}", "expected a path within the home"),
        ("{home_files: {~/x: y}}", "expected a path within the home"),
        ("{pass_env: [A=b]}", "expected the name of a variable"),
        ("{keys: {K: {header: x-key}}}", "has neither a login nor a url"),
        ("{keys: {K: {login: a, header: 'x: y'}}}", "expected the name of a header"),
        ("{keys: {K: {login: a, path: '/v1\"'}}}", "expected the end of a URL's path"),
        ("{keys: {K: {api_key: abc}}}", "a secret must not be written in YAML"),
    ],
)
def test_a_slip_is_named_with_its_line(entry, said):
    with pytest.raises(CredError) as caught:
        resolved("a", f"presets: {{a: {entry}}}")
    assert said in str(caught.value) and "credd.yaml:2" in caught.value.message
