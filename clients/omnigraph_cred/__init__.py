"""Ask the OmniGraph credential daemon for credentials. It is started if it is not running.

    >>> from omnigraph_cred import Client
    >>> Client().token("https://graph.example.com/graphs/kb")

The names in `__all__` are the public API; the modules are not. They load on first use, because
the command-line clients pass through here and count their start-up in milliseconds.
"""

from omnigraph_credd.wire import VERSION as __version__
from omnigraph_credd.wire.errors import (
    ConfigError,
    CredError,
    LockedError,
    NotFoundError,
    RefusedError,
    RemoteError,
    UnavailableError,
    UsageError,
)

__all__ = [
    "AsyncClient",
    "Auth",
    "Client",
    "ConfigError",
    "CredError",
    "Credential",
    "Lease",
    "LeaseSummary",
    "LockedError",
    "NotFoundError",
    "RefusedError",
    "RemoteError",
    "UnavailableError",
    "UsageError",
    "Verdict",
    "__version__",
]

_MODULES = {
    "AsyncClient": "_async_client",
    "Auth": "_auth",
    "Client": "_client",
    "Credential": "_credential",
    "Lease": "_lease",
    "LeaseSummary": "_lease",
    "Verdict": "_client",
}

TYPE_CHECKING = False
if TYPE_CHECKING:
    from omnigraph_cred._async_client import AsyncClient
    from omnigraph_cred._auth import Auth
    from omnigraph_cred._client import Client, Verdict
    from omnigraph_cred._credential import Credential
    from omnigraph_cred._lease import Lease, LeaseSummary
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import importlib

        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
