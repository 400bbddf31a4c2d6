"""An HTTPS proxy on loopback, behind which stand-ins answer under their providers' real names.

It connects to nothing but those stand-ins, and refuses any other name.
"""

import contextlib
import select
import socket
import socketserver
import ssl
import threading

import httpx
import trustme

from examples.upstream import Upstream
from tests.support.home import write


class _Tunnel(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        host = self.rfile.readline().split()[1].decode().rpartition(":")[0]
        while self.rfile.readline().strip():
            pass
        if host not in self.server.ports:
            self.wfile.write(b"HTTP/1.1 502 No such stand-in\r\n\r\n")
            return
        with socket.create_connection(("127.0.0.1", self.server.ports[host])) as site:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            with contextlib.suppress(OSError):
                self._copy_both_ways(self.connection, site)

    def _copy_both_ways(self, one, other):
        while True:
            for source in select.select([one, other], [], [])[0]:
                data = source.recv(65536)
                if not data:
                    return
                (other if source is one else one).sendall(data)


class Internet(contextlib.ExitStack):
    """Every command of `home` goes through it, and trusts its public certificate authority."""

    def __init__(self, home):
        super().__init__()
        self._authority = trustme.CA()
        self._proxy = self.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Tunnel))
        self._proxy.daemon_threads, self._proxy.block_on_close = True, False
        self._proxy.ports = {}
        threading.Thread(target=self._proxy.serve_forever, args=(0.02,), daemon=True).start()
        self.callback(self._proxy.shutdown)
        self._url = f"http://127.0.0.1:{self._proxy.server_address[1]}"
        roots = write(home.root / "public-roots.pem", self._authority.cert_pem.bytes())
        home.env |= {"https_proxy": self._url, "SSL_CERT_FILE": roots}

    def serve(self, hosts, script, authority=None):
        """`script` is as for `Upstream`. With an `authority`, the certificate is a private one."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        (authority or self._authority).issue_cert(*hosts).configure_cert(context)
        site = self.enter_context(Upstream(tls=context))
        site.script = script
        self._proxy.ports |= dict.fromkeys(hosts, site.server_port)
        return site

    def certificate(self, host, folder):
        """The flags with which a gate serves HTTPS as `host`. See `route`."""
        issued = self._authority.issue_cert(host)
        cert = write(folder / "gate.pem", issued.cert_chain_pems[0].bytes())
        return (
            "--tls-cert",
            cert,
            "--tls-key",
            write(folder / "gate.key", issued.private_key_pem.bytes()),
        )

    def route(self, host, port):
        self._proxy.ports[host] = port

    def browser(self, authority=None):
        """It follows redirects, and reaches plain loopback addresses directly."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        (authority or self._authority).configure_trust(context)
        proxied = httpx.HTTPTransport(proxy=self._url, verify=context)
        return httpx.Client(
            mounts={"https://": proxied}, verify=context, follow_redirects=True, trust_env=False
        )
