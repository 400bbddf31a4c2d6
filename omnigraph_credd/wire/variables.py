"""Which of its variables a client sends unasked. The daemon asks for any other by name."""

GATE_TOKENS_PREFIX = "OMNIGRAPH_SERVER_BEARER_"

# What it takes to find the caller's keychain and fallback config, and to know if a prompt is seen.
_SESSION = frozenset(
    {
        "DBUS_SESSION_BUS_ADDRESS",
        "DISPLAY",
        "PYTHON_KEYRING_BACKEND",
        "SSH_CONNECTION",
        "WAYLAND_DISPLAY",
        "XDG_CONFIG_HOME",
        "XDG_RUNTIME_DIR",
    }
)


def sent_unasked(name: str) -> bool:
    if name.startswith("OMNIGRAPH_"):
        return not name.startswith(GATE_TOKENS_PREFIX)
    return name in _SESSION


def is_on(value: str | None) -> bool:
    """How a switch such as OMNIGRAPH_AGENT_MODE is read."""
    return value is not None and value.strip().lower() in ("1", "true", "yes", "on")
