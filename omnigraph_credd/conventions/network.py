"""Whom to trust, which certificate to show and which proxy to use, for all that send requests.

There is no way here to turn certificate checks off. A private key never touches a disk.
"""

from __future__ import annotations

import contextlib
import glob
import os
import ssl
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from omnigraph_credd.conventions import system
from omnigraph_credd.conventions.proxies import (
    PROXY_VARIABLES,
    WebProxy,
    is_loopback,
    proxy_for,
    unusable,
)
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    import httpx

_ROOT_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")
NETWORK_VARIABLES = (*_ROOT_VARIABLES, *PROXY_VARIABLES)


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


class NetworkSettings:
    """One process's variables for proxies and roots. Blank counts as unset."""

    def __init__(self, env: Mapping[str, str], cwd: str | None = None) -> None:
        """A relative path is taken from `cwd`, if that is not our own folder."""
        values = {name: env.get(name, "").strip() for name in NETWORK_VARIABLES}
        self._env = {name: value for name, value in values.items() if value}
        self._cwd = cwd or ""

    @property
    def way(self) -> frozenset[tuple[str, str]]:
        """Equal for two processes that reach the network alike."""
        return frozenset(self._env.items())

    def proxy_for(self, url: httpx.URL) -> WebProxy | None:
        port = url.port or (443 if url.scheme == "https" else 80)
        return self.proxy_to(url.scheme, url.host, port)

    def proxy_to(self, scheme: str, host: str, port: int) -> WebProxy | None:
        """Loopback is never proxied: a token meant for this machine must not leave it."""
        return None if is_loopback(host) else proxy_for(scheme, host, port, self._env)

    def httpx_proxy(self, url: httpx.URL) -> httpx.Proxy | None:
        """Blocks. Left to itself, httpx would check an HTTPS proxy against roots of its own."""
        import httpx

        proxy = self.proxy_for(url)
        if proxy is None:
            return None
        roots = self.tls_context() if proxy.url.lower().startswith("https:") else None
        try:
            return httpx.Proxy(proxy.url, ssl_context=roots)
        except (httpx.InvalidURL, ValueError):
            raise unusable(proxy.variable) from None

    def tls_context(self, ca_file: str | None = None, ca_only: bool = False) -> ssl.SSLContext:
        """Trusts `ca_file` and, unless `ca_only`, the usual roots. Blocks."""
        context = trusting_only(ca_file)
        if ca_only:
            return context
        file, folders = self._env.get("SSL_CERT_FILE"), self._env.get("SSL_CERT_DIR")
        if file:
            _load(context, self._path(file), "SSL_CERT_FILE")
        if folders:
            context.load_verify_locations(capath=os.pathsep.join(self._folders()))
        if not (file or folders):
            _load_systems_roots(context)
        return context

    @property
    def roots_file(self) -> str | None:
        """The one file of usual roots, if they are not all in folders."""
        if "SSL_CERT_FILE" in self._env:
            return self._path(self._env["SSL_CERT_FILE"])
        if "SSL_CERT_DIR" in self._env:
            return None
        import certifi

        systems = ssl.get_default_verify_paths().openssl_cafile
        return systems if os.path.isfile(systems) else certifi.where()

    def explain(self, url: httpx.URL, error: BaseException) -> tuple[str, str | None]:
        """Why a request failed, and a hint if one of these variables may be at fault."""
        import httpx

        cause, proxy = cause_of(error), self.proxy_for(url)
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            return cause + (f", through {proxy!r}" if proxy else ""), self._roots_hint()
        if proxy is None and "WRONG_VERSION_NUMBER" in cause:
            return cause, "that port does not speak TLS; its URL may begin with http://"
        if proxy is None:
            return cause, None
        if isinstance(error, httpx.ProxyError):
            status = str(error)[:3]
            return f"{proxy!r} answered {status}", proxy_hint(proxy, status)
        return f"{cause}, at or beyond {proxy!r}", proxy_hint(proxy)

    def _roots_hint(self) -> str:
        named = " and ".join(name for name in _ROOT_VARIABLES if name in self._env)
        if "SSL_CERT_DIR" in self._env and not any(map(os.path.isdir, self._folders())):
            return "SSL_CERT_DIR names no folder that exists; correct it, or unset it"
        if named:
            return f"only the roots in {named} are trusted; add the certificate's CA, or unset that"
        return (
            "for a private CA, set SSL_CERT_FILE, or give the server a `ca_file` (login --ca-file)"
        )

    def _folders(self) -> list[str]:
        return [self._path(folder) for folder in self._env["SSL_CERT_DIR"].split(os.pathsep)]

    def _path(self, text: str) -> str:
        return os.path.join(self._cwd, text)


def proxy_hint(proxy: WebProxy, status: str | None = None) -> str:
    if status == "407":
        return f"give the proxy's user and password in {proxy.variable}: http://USER:PASSWORD@HOST"
    return f"check {proxy.variable}, or list the host in NO_PROXY"


def trusting_only(ca_file: str | None) -> ssl.SSLContext:
    """With no file it trusts nobody, and is quick to make."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if ca_file:
        _load(context, ca_file, "ca_file")
    return context


def _load_systems_roots(context: ssl.SSLContext) -> None:
    """By their paths, since OpenSSL's defaults would follow this process's own variables."""
    defaults = ssl.get_default_verify_paths()
    has_file = os.path.isfile(defaults.openssl_cafile)
    has_folder = bool(glob.glob(os.path.join(glob.escape(defaults.openssl_capath), "*.0")))
    if has_file:
        _load(context, defaults.openssl_cafile, "the system's roots")
    if has_folder:
        context.load_verify_locations(capath=defaults.openssl_capath)
    if not (has_file or has_folder):
        # python.org's builds for macOS come with none, and so do the smallest containers.
        import certifi

        _load(context, certifi.where(), "certifi")


def _load(context: ssl.SSLContext, file: str, named_by: str) -> None:
    try:
        if os.path.exists(file) and not os.path.isfile(file):
            raise _cannot_load(f"{file} ({named_by})", "not a regular file")
        context.load_verify_locations(file)
    except (OSError, ValueError) as error:
        raise _cannot_load(f"{file} ({named_by})", cause_of(error)) from None


def _cannot_load(what: str, cause: str) -> CredError:
    return CredError(
        "bad_config",
        f"cannot load certificates from {what}: {cause}",
        "point that setting at CA certificates in PEM, or remove it",
    )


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
