"""A policy that guards main, and the slips that would leave main open."""

from pathlib import Path

from omnigraph_credd.config.document import Origin
from omnigraph_credd.gate.policy.rules import Policy

GUARDED = """\
version: 1
groups:
  writers: [ada]
{}
rules:
  - {{id: r, allow: {{actors: {{group: writers}}, actions: [change], branch_scope: unprotected}}}}
"""
PROTECTS_MAIN = "protected_branches: [main]"
SLIPS = {
    "protected_branches: [\u201cmain\u201d]": "no branch can be named '\\u201cmain\\u201d'",
    "protected_branches: [main release]": "no branch can be named 'main release'",
    "protected_branches: [main;release]": "no branch can be named 'main;release'",
    "protected_branches: [main\u200b]": "no branch can be named 'main\\u200b'",
    "protected_branches: [main/]": "no branch can be named 'main/'",
    "protected_branches: [main*]": "no branch can be named 'main*'",
    "protected_branches:\n  - main\n    - release": "no branch can be named 'main - release'",
    "protected_branches:\n  - main#ours": "no branch can be named 'main#ours'",
    "  protected_branches: [main]": "is read as a group",
}


def load(text, for_server=True):
    return Policy(text, Origin("policy", Path("p.yaml")), for_server=for_server)
