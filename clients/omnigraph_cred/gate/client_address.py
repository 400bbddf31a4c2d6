"""Where a request comes from. Only a proxy that the operator lists is believed about that."""

from __future__ import annotations

import functools
import ipaddress
import re
from collections.abc import Sequence

from omnigraph_credd.wire.errors import CredError

Address = ipaddress.IPv4Address | ipaddress.IPv6Address

# Each proxy adds to the end, so the start of a long header is a caller's own text.
_LONGEST_READ = 1024
_WITH_PORT = re.compile(r"\[(.*)\](?::[0-9]+)?|([0-9.]+):[0-9]+")


class ClientAddresses:
    def __init__(self, proxies: Sequence[str]) -> None:
        """Raises if one of them is not an address or a network."""
        try:
            self._proxies = [ipaddress.ip_network(text.strip()) for text in proxies]
        except ValueError:
            hint = "write it like 10.0.0.7 or 10.0.0.0/24"
            raise CredError(
                "usage", "--trusted-proxy takes an address or a network", hint
            ) from None
        self._remembered = functools.lru_cache(256)(self._nearest_stranger)

    def of(self, peer: str, forwarded_for: bytes) -> str:
        return self._remembered(peer, forwarded_for[-_LONGEST_READ:])

    def _nearest_stranger(self, peer: str, forwarded_for: bytes) -> str:
        client = _address_in(peer)
        for hop in reversed(forwarded_for.decode("latin-1").split(",")[1:]):
            is_proxy = client and any(client in network for network in self._proxies)
            before = _address_in(hop.strip())
            if not (is_proxy and before):
                break
            client = before
        return str(client or peer)


def _address_in(text: str) -> Address | None:
    with_port = _WITH_PORT.fullmatch(text)
    bare = (with_port[1] or with_port[2] or "") if with_port else text
    try:
        address = ipaddress.ip_address(bare.partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
