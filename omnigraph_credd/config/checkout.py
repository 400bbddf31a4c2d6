"""What a project file may contain, and which files and variables it may name.

A project file arrives with a clone, so whoever wrote the repository wrote it. It outranks the
operator's file in merging, and is trusted with nothing. The rules here need no request, so they
hold as the file is read. Those about where a request ends up are in `core.trust`.
"""

from __future__ import annotations

import os
from pathlib import Path

from omnigraph_credd.config.dialect import Layer
from omnigraph_credd.config.document import Node, Origin
from omnigraph_credd.config.model import KEYED_PREFIXES, Settings
from omnigraph_credd.config.schema import Report
from omnigraph_credd.conventions.releases import MCP_TOKEN
from omnigraph_credd.conventions.variables import GATE_TOKENS_PREFIX
from omnigraph_credd.core.endpoint import is_url
from omnigraph_credd.core.trust import BEARER_VARIABLE
from omnigraph_credd.wire.errors import CredError

PROJECT = "project"
_RESERVED_PREFIXES = (*KEYED_PREFIXES, GATE_TOKENS_PREFIX)


def is_trusted(origin: Origin) -> bool:
    return origin.layer != PROJECT


def admit(project: Layer, operator: Settings, report: Report) -> Node:
    """The part of a project file that counts. What it may not set is ignored or refused."""

    def refuse(node: Node, problem: str) -> None:
        if project.legacy:
            report.warn(node.origin, f"ignored: {problem}")
        else:
            report.error(node.origin, problem, "that belongs in the operator config", "untrusted")

    entries = dict(project.tree.entries)
    credentials = entries.pop("credentials", None)
    if credentials:
        report.warn(credentials.origin, "ignored: only the operator config chooses a store")

    presets = entries.pop("presets", None)
    if presets:
        refuse(presets, "a project file cannot add or change a preset")

    # A project file may add servers, by endpoint only, and may change none of the operator's.
    servers = entries.get("servers")
    if servers:
        added = {}
        for name, server in servers.entries.items():
            for key in ("auth", "ca_file", "ca_only"):
                node = server.find(key)
                if node:
                    refuse(node, f"a project file cannot set a server's {key}")
            url = server.find("url")
            if name not in operator.servers:
                kept = {k: n for k, n in server.entries.items() if k in ("url", "default_graph")}
                added[name] = Node(kept, server.origin)
            elif url and url.value != operator.servers[name].url:
                refuse(url, "a project file cannot repoint the operator's server")
        entries["servers"] = Node(added, servers.origin)

    # It names a server only by its name. A URL there would pass for one that the user typed.
    for node in _server_references(project.tree):
        if isinstance(node.value, str) and is_url(node.value):
            hint = "declare it under `servers:`, and give its name here"
            report.error(node.origin, "a project file cannot give a URL here", hint)

    # It does not say who the user is. OmniGraph's own `cli.actor` is the exception.
    actor = project.tree.find("defaults", "actor")
    if actor and not (project.legacy and actor.origin.key == ("cli", "actor")):
        refuse(actor, "a project file cannot set the actor")
        defaults = entries["defaults"]
        kept = {key: node for key, node in defaults.entries.items() if key != "actor"}
        entries["defaults"] = Node(kept, defaults.origin)
    return Node(entries, project.tree.origin)


def _server_references(tree: Node) -> list[Node]:
    holders = [tree.find("defaults")]
    for section in ("profiles", "aliases"):
        holders += tree.entries_at(section).values()
    return [h.entries["server"] for h in holders if h and "server" in h.entries]


def operator_variables(operator: Settings) -> frozenset[str]:
    """The variables in which the operator's own config says that it keeps secrets."""
    by_servers = (
        source.env for s in operator.servers.values() if s.auth for source in s.auth.sources
    )
    by_graphs = {graph.bearer_token_env for graph in operator.graphs.values()} - {BEARER_VARIABLE}
    return frozenset(filter(None, (*by_servers, *by_graphs)))


def owner_of(variable: str, operators: frozenset[str]) -> str | None:
    """Who is known to keep a secret in this variable. A project file may not name such a one."""
    if variable.startswith(_RESERVED_PREFIXES) or variable == MCP_TOKEN or variable in operators:
        return "another server"
    return "another service" if is_another_services(variable) else None


def confine(path: Path, named_by: Origin, home: Path) -> None:
    """A project file may name only files in the checkout and outside the home, links followed."""
    if is_trusted(named_by):
        return
    try:
        # Strictly: at a loop of links the lenient form gives up, and leaves later links unfollowed.
        real = Path(os.path.realpath(path, strict=True))
    except (FileNotFoundError, NotADirectoryError):
        real = Path(os.path.realpath(path))  # Nothing can be read there, but it may still be wrong.
    except OSError:
        real = Path("/")
    checkout = os.path.realpath(named_by.file.parent)
    if real.is_relative_to(os.path.realpath(home)):
        problem = "names a file in the OmniGraph home"
    elif not real.is_relative_to(checkout):
        problem = "names a file outside the checkout"
    elif ".git" in real.relative_to(checkout).parts or (
        path.suffix.lower() == ".gq" != real.suffix.lower()
    ):
        # A checkout holds secrets of the user's too: git's config, an ignored dotenv file.
        problem = "names one of git's files, or a query that is a link to another kind of file"
    else:
        return
    raise named_by.error(problem, "keep such files beside or below the project file", "untrusted")


def check_migration(changes_operator: bool, agent_mode: bool) -> None:
    """Migrating makes a project file's endpoints and actor trusted, so a person decides that."""
    if changes_operator and agent_mode:
        raise CredError(
            "untrusted",
            "this migration would change the operator config, which an agent may not do",
            "have a person read the diff and run: omnigraph-cred config migrate --write",
        )


# Variables in which other services' tools keep their secrets. No such list is ever complete. It
# stops the likeliest thefts outright, where nobody is there to be asked about a variable.
_FOREIGN_BY_KIND = {
    "clouds": """
        AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_SESSION_TOKEN AWS_SECURITY_TOKEN
        AWS_BEARER_TOKEN_BEDROCK AWS_CONTAINER_AUTHORIZATION_TOKEN
        AZURE_CLIENT_SECRET AZURE_CLIENT_CERTIFICATE_PASSWORD AZURE_PASSWORD AZURE_STORAGE_KEY
        AZURE_STORAGE_ACCOUNT_KEY AZURE_STORAGE_SAS_TOKEN AZURE_STORAGE_CONNECTION_STRING
        ARM_CLIENT_SECRET ARM_ACCESS_KEY
        GOOGLE_API_KEY GOOGLE_CREDENTIALS GOOGLE_APPLICATION_CREDENTIALS GOOGLE_OAUTH_ACCESS_TOKEN
        GOOGLE_SERVICE_ACCOUNT_KEY CLOUDSDK_AUTH_ACCESS_TOKEN
        CLOUDFLARE_API_KEY CLOUDFLARE_API_TOKEN CF_API_TOKEN DIGITALOCEAN_ACCESS_TOKEN
        DIGITALOCEAN_TOKEN FLY_API_TOKEN HCLOUD_TOKEN HEROKU_API_KEY NETLIFY_AUTH_TOKEN VERCEL_TOKEN
        MINIO_ROOT_PASSWORD MINIO_SECRET_KEY
    """,
    "forges and CI": """
        GITHUB_TOKEN GH_TOKEN GITHUB_PAT GH_ENTERPRISE_TOKEN GITHUB_ENTERPRISE_TOKEN
        ACTIONS_RUNTIME_TOKEN ACTIONS_ID_TOKEN_REQUEST_TOKEN
        GITLAB_TOKEN GITLAB_PRIVATE_TOKEN CI_JOB_TOKEN CI_JOB_JWT CI_REGISTRY_PASSWORD
        CI_DEPLOY_PASSWORD SYSTEM_ACCESSTOKEN AZURE_DEVOPS_EXT_PAT CIRCLE_TOKEN CIRCLE_OIDC_TOKEN
        BUILDKITE_AGENT_ACCESS_TOKEN CODECOV_TOKEN
    """,
    "package registries": """
        NPM_TOKEN NODE_AUTH_TOKEN PYPI_TOKEN TWINE_PASSWORD UV_PUBLISH_TOKEN CARGO_REGISTRY_TOKEN
        GEM_HOST_API_KEY NUGET_API_KEY DOCKER_PASSWORD DOCKER_AUTH_CONFIG
    """,
    "models": """
        ANTHROPIC_API_KEY ANTHROPIC_AUTH_TOKEN CLAUDE_CODE_OAUTH_TOKEN OPENAI_API_KEY
        AZURE_OPENAI_API_KEY GEMINI_API_KEY MISTRAL_API_KEY COHERE_API_KEY GROQ_API_KEY
        OPENROUTER_API_KEY HF_TOKEN HUGGING_FACE_HUB_TOKEN
    """,
    "secret managers": """
        VAULT_TOKEN CONSUL_HTTP_TOKEN NOMAD_TOKEN OP_SERVICE_ACCOUNT_TOKEN OP_CONNECT_TOKEN
        BW_SESSION DOPPLER_TOKEN SOPS_AGE_KEY PULUMI_ACCESS_TOKEN SSH_PRIVATE_KEY
    """,
    "databases and others": """
        DATABASE_URL PGPASSWORD MYSQL_PWD REDISCLI_AUTH SLACK_TOKEN SLACK_BOT_TOKEN STRIPE_API_KEY
        STRIPE_SECRET_KEY SENTRY_AUTH_TOKEN DD_API_KEY DD_APP_KEY SENDGRID_API_KEY TWILIO_AUTH_TOKEN
    """,
}
_FOREIGN_NAMES = frozenset(name for names in _FOREIGN_BY_KIND.values() for name in names.split())
_FOREIGN_PREFIXES = ("TF_TOKEN_", "OP_SESSION_", "CARGO_REGISTRIES_", "POETRY_PYPI_TOKEN_")


def is_another_services(variable: str) -> bool:
    name = variable.upper()
    return name in _FOREIGN_NAMES or name.startswith(_FOREIGN_PREFIXES)
