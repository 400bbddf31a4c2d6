"""A server's private authority, passed on to a command in the variables that programs know.

SSL_CERT_FILE takes the place of the usual roots, and each variable names just one file. So the
command gets a file of ours, with what it would have trusted anyway and the server's authority.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

import trio

from omnigraph_credd.host import files
from omnigraph_credd.host.caller import Caller
from omnigraph_credd.host.http import Network
from omnigraph_credd.wire.errors import CredError

_FOR_NODE = "NODE_EXTRA_CA_CERTS"
# A private key may lie in the same file, and must not be copied.
_CERTIFICATE = re.compile(
    rb"-----BEGIN (TRUSTED |)CERTIFICATE-----[^-]*-----END \1CERTIFICATE-----"
)


async def variables_for(ca_file: Path, home: Path, caller: Caller) -> dict[str, str]:
    usual = {
        "SSL_CERT_FILE": Network.of(caller).settings.roots_file,
        _FOR_NODE: caller.variable(_FOR_NODE),
    }
    variables = {}
    for name, file in usual.items():
        parts = [caller.path(file), ca_file] if file else [ca_file]
        try:
            variables[name] = str(await trio.to_thread.run_sync(_joined, parts, home))
        except CredError as error:
            caller.warn(f"the command is not told of the server's `ca_file`: {error.message}")
    return variables


def _joined(parts: Iterable[Path], home: Path) -> Path:
    """It is named after its content, so it never changes under a command that is running."""
    found = (_CERTIFICATE.finditer(files.require(path, files.read(path))) for path in parts)
    certificates = dict.fromkeys(match[0] for in_file in found for match in in_file)
    data = b"".join(certificate + b"\n" for certificate in certificates)
    path = home / "state" / "authorities" / f"{hashlib.sha256(data).hexdigest()[:32]}.pem"
    if files.read(path) != data:
        files.write(path, data)
    return path
