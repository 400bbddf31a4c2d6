"""Facts about OmniGraph's releases that the daemon needs. A new release may change these.

What a request means in each release is in the clients' `omnigraph_api` package, which the daemon
may not import.
"""

TARGETS_SINCE = (0, 14)
"""From this release on, `config.yaml` has `targets`, and one unknown key refuses the whole file."""
NEWER_OUTPUTS = ("toon",)
"""Values of `defaults.output` that only those releases have."""

HELPER_PROTOCOL = 1
HELPER_TOKEN = r"[A-Za-z0-9._~+/-]+=*"
"""The tokens that the CLI takes from a credential helper."""
HELPER_MAX_REPLY = 64 * 1024

TARGET_NAME = r"[A-Za-z][A-Za-z0-9_.-]*"
GRAPH_ID = r"(?!(?:policies|healthz|openapi|graphs)$)[A-Za-z0-9-]{1,64}|og_catalog"
CATALOG_GRAPH = "og_catalog"
"""The graph in which a server describes its own engine. No cluster declares it."""

PROGRAM = "omnigraph"

MAIN = "main"
"""The branch that a server assumes where a request names none."""
_MAX_NAME = 1024

LEDGER_VERSIONS = (1, 2)

CONTRACT_HEADER = "omnigraph-http-api"
CONTRACT_SECONDS = 5
"""How long a server's contract is remembered, since the server may be upgraded at any time."""

SERVER_ACTIONS = ("graph_list", "config_manage")
SCOPE_OF: dict[str, str | None] = {
    **dict.fromkeys(("read", "export", "change", "maintain"), "branch_scope"),
    **dict.fromkeys(
        (
            *("schema_apply", "branch_create", "branch_delete", "branch_merge", "branch_claim"),
            *("commit_publish", "commit_drop"),
        ),
        "target_branch_scope",
    ),
    **dict.fromkeys(("invoke_query", "reclaim", "admin", *SERVER_ACTIONS)),
}
"""Every action of a policy, and the scope that a rule for it may take."""

MCP_URL = "OMNIGRAPH_BASE_URL"
MCP_TOKEN = "OMNIGRAPH_TOKEN"
MCP_GRAPH = "OMNIGRAPH_GRAPH_ID"
MCP_BRANCH = "OMNIGRAPH_DEFAULT_BRANCH"
"""The variables that OmniGraph's MCP server reads."""


def token_variable(server: str) -> str:
    """A server's variable as the CLI of 0.7 to 0.13 spells it: a dot, for one, stays a dot."""
    upper = "".join(letter.upper() if letter.isascii() else letter for letter in server)
    return "OMNIGRAPH_TOKEN_" + upper.replace("-", "_")


def is_plain_name(name: str) -> bool:
    """The engine trims a name, so " main" would be judged as one branch and used as another."""
    return name == name.strip() and name.isprintable() and 0 < len(name) <= _MAX_NAME


def is_path_to_program(command: str) -> bool:
    """Whether a command names an `omnigraph` by its path, and so not the one on PATH."""
    return command.endswith(f"/{PROGRAM}")
