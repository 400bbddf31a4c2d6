"""Whom to trust and which proxy to use, for the daemon and for clients that send requests.

There is no way here to turn certificate checks off.
"""

from __future__ import annotations

import ipaddress
from collections.abc import Mapping
from typing import TYPE_CHECKING

from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    import ssl

_PROXIES = ("https_proxy", "http_proxy", "no_proxy")
NETWORK_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR", *_PROXIES, *map(str.upper, _PROXIES))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def cause_of(error: BaseException) -> str:
    """The system's own words for a failed request. Those of HTTP libraries can quote a header."""
    words = type(error).__name__
    link: BaseException | None = error
    for _ in range(16):  # A chain of exceptions can be a loop.
        if isinstance(link, BaseExceptionGroup):
            link = link.exceptions[0]
        if isinstance(link, OSError) and (link.strerror or isinstance(link, TimeoutError)):
            words = link.strerror or "timed out"
        link = link and (link.__cause__ or link.__context__)
    return words


def proxy_for(scheme: str, host: str, env: Mapping[str, str]) -> str | None:
    """Loopback is never proxied: a token meant for this machine must not leave it."""
    import urllib.request

    def setting(name: str) -> str:
        return env.get(f"{name}_proxy") or env.get(f"{name.upper()}_PROXY") or ""

    proxy = setting(scheme)
    bypassed = urllib.request.proxy_bypass_environment  # type: ignore[attr-defined]
    if not proxy or is_loopback(host) or bypassed(host, {"no": setting("no")}):
        return None
    if "://" not in proxy:
        return f"http://{proxy}"
    if not proxy.startswith(("http://", "https://")):
        raise CredError(
            "bad_config", f"{scheme}_proxy is not an HTTP proxy", "unset it, or set no_proxy"
        )
    return proxy


def tls_context(env: Mapping[str, str] | None, *ca_files: str | None) -> ssl.SSLContext:
    """Trusts the usual roots and each of `ca_files`. With no `env`, only the latter."""
    import ssl

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    named = "SSL_CERT_FILE or SSL_CERT_DIR"
    try:
        if env is not None:
            file, folder = env.get("SSL_CERT_FILE") or None, env.get("SSL_CERT_DIR") or None
            if file or folder:
                context.load_verify_locations(file, folder)
            else:
                context.load_default_certs()
        for named in filter(None, ca_files):
            context.load_verify_locations(named)
    except OSError as error:
        raise CredError(
            "bad_config",
            f"cannot load certificates from {named}: {error.strerror}",
            "point it at a PEM file of CA certificates",
        ) from None
    return context
