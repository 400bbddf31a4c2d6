"""Puts a stand-in for one release of `omnigraph` on a scratch home's PATH."""

import shlex
import ssl
import sys

import trustme

from tests.support import newer_cli
from tests.support.home import write
from tests.support.newer_server import NewerServer


def _install(home, script):
    path = write(home.root / "backend" / "omnigraph", f"#!/bin/sh\n{script}\n", 0o700)
    home.env["PATH"] = f"{path.parent}:{home.env['PATH']}"
    return path


def install_newer_cli(home):
    return _install(home, f'exec {shlex.join([sys.executable, newer_cli.__file__])} "$@"')


def install_version(home, version):
    """One that can only say which release it is."""
    return _install(home, f"echo omnigraph {version}")


def https_server(home, **options):
    """A newer server whose certificate is signed by `ca.pem` in the home."""
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    write(home.path / "ca.pem", authority.cert_pem.bytes())
    return NewerServer(tls=context, **options)
