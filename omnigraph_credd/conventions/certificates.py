"""A certificate and its key, given to OpenSSL without touching a disk."""

from __future__ import annotations

import contextlib
import os
import ssl
import sys
from collections.abc import Iterator

from omnigraph_credd.conventions import system
from omnigraph_credd.wire.errors import CredError


def show_certificate(context: ssl.SSLContext, cert: str, key: str, server: str | None) -> None:
    try:
        load_certificate(context, cert, key)
    except ssl.SSLError:
        raise CredError(
            "bad_config",
            f"the client certificate and key of '{server}' cannot be loaded",
            "both must be PEM and belong together, and the key must not be encrypted",
        ) from None


def load_certificate(context: ssl.SSLContext, cert: str, key: str) -> None:
    """Raises `ssl.SSLError`."""
    with _in_memory(cert) as cert_path, _in_memory(key) as key_path:
        # With no password given, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(cert_path, key_path, password="")


@contextlib.contextmanager
def _in_memory(pem: str) -> Iterator[str]:
    """A path for OpenSSL, which reads only files, to something that is on no disk."""
    if sys.platform == "linux":
        reading = writing = system.memory_file("pem")
        path = f"/proc/self/fd/{reading}"
    else:
        reading, writing = os.pipe()
        path = f"/dev/fd/{reading}"
    try:
        with open(writing, "w", closefd=writing != reading, encoding="utf-8") as file:
            file.write(pem)
        yield path
    finally:
        os.close(reading)
