"""Which of its variables a client sends unasked. The daemon asks for any other by name."""

from __future__ import annotations

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# A shorter secret could turn up in another variable by chance.
SHORTEST_SOUGHT = 8
GATE_TOKENS_PREFIX = "OMNIGRAPH_SERVER_BEARER_"
GATE_TOKENS_FILE = "OMNIGRAPH_SERVER_BEARER_TOKENS_FILE"
NO_UNLOCK = "OMNIGRAPH_CREDD_NO_UNLOCK"
LEASE_ID = "OMNIGRAPH_LEASE"
LEASE_TARGET = "OMNIGRAPH_MERGE_TARGET"
"""Under a lease: its id, and the branch that its own is meant to be merged into."""
BUS_VARIABLES = ("DBUS_SESSION_BUS_ADDRESS", "XDG_RUNTIME_DIR")

# What it takes to find the caller's keychain and fallback config, and to know if a prompt is seen.
_SESSION = frozenset(
    {
        *BUS_VARIABLES,
        "DISPLAY",
        "PYTHON_KEYRING_BACKEND",
        "SSH_CONNECTION",
        "WAYLAND_DISPLAY",
        "XDG_CONFIG_HOME",
    }
)


def sent_unasked(name: str) -> bool:
    if name.startswith("OMNIGRAPH_"):
        return not name.startswith(GATE_TOKENS_PREFIX)
    return name in _SESSION


def session_bus(variable: Callable[[str], str | None]) -> str | None:
    """The address of the bus on which a session's keychain would be."""
    address = variable("DBUS_SESSION_BUS_ADDRESS")
    if address:
        return address
    runtime = variable("XDG_RUNTIME_DIR")
    return f"unix:path={runtime}/bus" if runtime and os.path.exists(f"{runtime}/bus") else None


def is_on(value: str | None) -> bool:
    """How a switch such as OMNIGRAPH_AGENT_MODE is read."""
    return value is not None and value.strip().lower() in ("1", "true", "yes", "on")


_SETTINGS = frozenset(
    {
        *("PATH", "HOME", "PWD", "USER", "LOGNAME", "SHELL", "TERM", "LANG", "TZ", "TMPDIR", "CI"),
        *("CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "NODE_OPTIONS"),
        *("OMNIGRAPH_AGENT_MODE", "OMNIGRAPH_CONFIG", "OMNIGRAPH_HOME", "OMNIGRAPH_PROFILE"),
        "OMNIGRAPH_SERVER",
        *_SESSION,
    }
)
_SETTING_PREFIXES = ("LC_", "LD_", "XDG_", "SSL_CERT_", "GIT_", "PYTHON", "OMNIGRAPH_CREDD_")


def looks_secret(name: str) -> bool:
    words = ("TOKEN", "SECRET", "KEY", "PASS", "BEARER", "JWT", "CREDENTIAL")
    return any(word in name.upper() for word in words)


def is_setting(name: str) -> bool:
    """Whether a variable steers how programs behave, so that its absence could loosen them.

    `exec` removes variables that hold tokens. A checkout can say which those are, and must not
    get a setting removed by calling it a token.
    """
    if looks_secret(name):
        return False
    is_web_proxy = name.upper().endswith("_PROXY")
    return is_web_proxy or name in _SETTINGS or name.startswith(_SETTING_PREFIXES)
