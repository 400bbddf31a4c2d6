"""The hosts that a closed sandbox may reach. Two rules hold:

1. A connection goes only to a host and a port that are listed.
2. It goes to an address that is not public only if the user listed that address, or that exact
   name. Whoever controls a name could otherwise point it at this machine or its network.
"""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from omnigraph_credd.core.endpoint import BadUrl, parse_url

HOW_TO_WRITE = "write it like example.com, example.com:8443, *.example.com or [2001:db8::1]:8443"
_WEB_PORTS = (80, 443)
_NAT64 = ipaddress.IPv6Network("64:ff9b::/96")


class Host(NamedTuple):
    name: str
    """In canonical form. It may be an address."""
    port: int | None

    @classmethod
    def parse(cls, text: str) -> Host:
        """Raises `BadUrl`."""
        if re.search(r"[/@?# ]|:$", text):
            raise BadUrl("is not a host with an optional port")
        endpoint = parse_url(f"https://{text}")
        has_port = re.search(":[0-9]+$", text)
        return cls(endpoint.host.rstrip("."), endpoint.port if has_port else None)

    @property
    def as_listed(self) -> str:
        """The shortest entry that allows it."""
        return str(self._replace(port=None) if self.port in _WEB_PORTS else self)

    def __str__(self) -> str:
        name = f"[{self.name}]" if ":" in self.name else self.name
        return f"{name}:{self.port}" if self.port else name


class HostRule(NamedTuple):
    host: Host
    is_for_subdomains: bool
    is_users: bool
    """Whether the user listed it, and not a preset of ours."""

    @classmethod
    def parse(cls, text: str, *, is_users: bool = True) -> HostRule:
        """Raises `BadUrl`."""
        host, is_for_subdomains = Host.parse(text.removeprefix("*.")), text.startswith("*.")
        if is_for_subdomains and is_address(host.name):
            raise BadUrl("has `*.` before an address")
        return cls(host, is_for_subdomains, is_users)

    def covers(self, host: Host) -> bool:
        name, port = self.host
        has_name = host.name.endswith(f".{name}") if self.is_for_subdomains else host.name == name
        return has_name and host.port in ((port,) if port else _WEB_PORTS)

    def __str__(self) -> str:
        return f"*.{self.host}" if self.is_for_subdomains else str(self.host)


@dataclass(frozen=True, slots=True)
class AllowedHosts:
    rules: Sequence[HostRule]

    def lists(self, host: Host) -> bool:
        return any(rule.covers(host) for rule in self.rules)

    def may_be_at(self, host: Host, address: str) -> bool:
        """For a host that is listed, and one address that its name leads to."""
        exact = [rule for rule in self.rules if rule.is_users and not rule.is_for_subdomains]
        at_address = host._replace(name=address)
        is_users_choice = any(rule.covers(host) or rule.covers(at_address) for rule in exact)
        return is_users_choice or _is_public(address)


def is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _is_public(text: str) -> bool:
    address = ipaddress.ip_address(text)
    if isinstance(address, ipaddress.IPv6Address):
        if address.is_site_local:
            return False
        # Each of these is an IPv4 address in another form.
        translated = ipaddress.IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    return address.is_global and not (address.is_multicast or address.is_reserved)
