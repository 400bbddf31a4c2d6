"""Which proxy a request goes through, by the usual variables. No I/O."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from omnigraph_credd.wire.errors import CredError

_NAMES = ("https_proxy", "http_proxy", "no_proxy")
PROXY_VARIABLES = (*_NAMES, *map(str.upper, _NAMES))

# A name, an address or a range, perhaps in brackets, and perhaps with a port.
_WITH_PORT = re.compile(r"(?:\[(?P<inside>.*)\]|(?P<plain>[^:]*))(?::(?P<port>[0-9]{1,5}))?")


class WebProxy(NamedTuple):
    url: str
    """It may hold a password."""
    variable: str
    address: str

    def __repr__(self) -> str:
        return f"the proxy {self.address} (from {self.variable})"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def proxy_for(scheme: str, host: str, port: int, env: Mapping[str, str]) -> WebProxy | None:
    """The lower-case variable wins. A host that either spelling of NO_PROXY lists goes direct."""
    exceptions = f"{env.get('no_proxy', '')},{env.get('NO_PROXY', '')}".lower()
    if any(_lists(entry, host, port) for entry in re.findall(r"[^\s,;]+", exceptions)):
        return None
    for variable in (f"{scheme}_proxy", f"{scheme.upper()}_PROXY"):
        if variable in env:
            return _read(variable, env[variable])
    return None


def _read(variable: str, text: str) -> WebProxy:
    url = text if "://" in text else f"http://{text}"
    try:
        parts = urlsplit(url)
        # An unescaped / ? or # in a password would make part of that password the host.
        is_plain = "@" not in parts.path + parts.query + parts.fragment
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            if is_plain and url.isprintable() and " " not in parts.hostname:
                return WebProxy(url, variable, parts.netloc.rpartition("@")[2])
    except ValueError:
        pass
    raise unusable(variable)


def unusable(variable: str) -> CredError:
    return CredError(
        "bad_config",
        f"{variable} is not the URL of an HTTP proxy",
        "write it like http://proxy.example.com:3128, with any password percent-encoded; "
        "or list the host in NO_PROXY",
    )


def _lists(entry: str, host: str, port: int) -> bool:
    parts = _WITH_PORT.fullmatch(entry)
    # What does not fit has several colons and no brackets, so it is an IPv6 address or range.
    pattern = (parts["inside"] or parts["plain"] or "") if parts else entry
    if parts and parts["port"] and int(parts["port"]) != port:
        return False
    if pattern == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return _is_in_domain(host, pattern)
    try:
        return address in ipaddress.ip_network(pattern, strict=False)
    except ValueError:
        return False


def _is_in_domain(host: str, domain: str) -> bool:
    """No name is resolved, so a range never matches one."""
    host, domain = host.lower().rstrip("."), domain.removeprefix("*").strip(".")
    return bool(domain) and (host == domain or host.endswith(f".{domain}"))
