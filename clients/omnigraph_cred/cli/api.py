"""`api`: one request to a server's HTTP API, streamed."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import re
import stat
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

import click

from omnigraph_cred.cli import targets
from omnigraph_cred.console import base
from omnigraph_cred.console.progress import progress
from omnigraph_credd.conventions.text import printable
from omnigraph_credd.wire import op
from omnigraph_credd.wire.errors import CredError

if TYPE_CHECKING:
    import httpx


_OURS_TO_SET = ("authorization", "host", "content-length", "transfer-encoding")
_CHUNK = 1 << 18


def _header(line: str) -> tuple[str, str]:
    name, colon, value = line.partition(":")
    if not colon or not line.isprintable():
        raise click.UsageError("a header is one line, written as 'Name: value'")
    if name.strip().lower() in _OURS_TO_SET:
        raise click.UsageError(f"the {name.strip()} header is set for you")
    return name.strip(), value.strip()


class _RequestBody:
    """It can be sent twice, as a 401 calls for, unless it is a long one from a pipe."""

    def __init__(self, data: str, stack: contextlib.ExitStack[bool | None]) -> None:
        self._rest: BinaryIO | None = None
        self._has_sent_rest = False
        self._start = self._open(data, stack)
        self.size = None if self._rest else self._start.seek(0, os.SEEK_END)

    def _open(self, data: str, stack: contextlib.ExitStack[bool | None]) -> BinaryIO:
        from omnigraph_cred.omnigraph_api.routes import MAX_LOAD

        if not data.startswith("@"):
            return io.BytesIO(os.fsencode(data))
        file = sys.stdin.buffer if data == "@-" else stack.enter_context(open(data[1:], "rb"))  # noqa: SIM115
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode) and file.tell() == 0:
            return file
        start = file.read(MAX_LOAD + 1)
        if len(start) > MAX_LOAD:
            self._rest = file
        return io.BytesIO(start)

    def chunks(self) -> Iterator[bytes]:
        if self._has_sent_rest:
            raise CredError(
                "unavailable",
                "the request has to be sent again, but its body is too long to be kept from a pipe",
                "run the command again, or give the body as a file: --data @FILE",
            )
        return self._read()

    def _read(self) -> Iterator[bytes]:
        self._start.seek(0)
        with progress("Sending", self.size, shown=not self._is_short) as advance:
            for file in filter(None, (self._start, self._rest)):
                self._has_sent_rest = file is self._rest
                while chunk := file.read(_CHUNK):
                    advance(len(chunk))
                    yield chunk

    @property
    def _is_short(self) -> bool:
        return self.size is not None and self.size <= _CHUNK


def _show_head(answer: httpx.Response) -> None:
    base.say(f"{answer.http_version} {answer.status_code} {answer.reason_phrase}")
    for name, value in answer.headers.raw:
        base.say((name + b": " + value).decode(errors="backslashreplace"))
    print(flush=True)


def _show_failure(answer: httpx.Response, body: bytes) -> None:
    _show_head(answer)
    if body:
        print(printable(body.decode(errors="backslashreplace").rstrip(), keep="\n\t"), flush=True)


def _download(answer: httpx.Response) -> None:
    if sys.stdout.isatty():
        decoder, last = codecs.getincrementaldecoder("utf-8")("backslashreplace"), "\n"
        for chunk in answer.iter_bytes():
            last = decoder.decode(chunk) or last[:0]
            print(printable(last.replace("\r\n", "\n"), keep="\n\t"), end="", flush=True)
        print(end="" if last.endswith("\n") else "\n")
        return
    length = answer.headers.get("content-length", "")
    with progress("Receiving", int(length) if length.isdigit() else None) as advance:
        for chunk in answer.iter_bytes():
            sys.stdout.buffer.write(chunk)
            sys.stdout.buffer.flush()
            advance(len(chunk))


@base.command(
    "omnigraph-cred api /branches --graph prod/kb",
    "omnigraph-cred api -i /healthz",
    "omnigraph-cred api /export --graph prod/kb --data '{}' > kb.ndjson",
)
@click.argument("path")
@click.option("-X", "--method", metavar="METHOD", help="Default: GET, or POST with --data.")
@click.option(
    "-H",
    "--header",
    "lines",
    metavar="'NAME: VALUE'",
    multiple=True,
    help="A header. May be repeated.",
)
@click.option(
    "-d",
    "--data",
    metavar="TEXT|@FILE|@-",
    help="The body. It is JSON unless a header says otherwise.",
)
@click.option("-i", "--include", is_flag=True, help="Print the status line and the headers too.")
@targets.target_options
@targets.branch_options
def api(
    path: str,
    method: str | None,
    lines: tuple[str, ...],
    data: str | None,
    include: bool,
    target: op.TargetFields,
) -> None:
    """Send one request with its credential, and stream the answer.

    PATH lies under the chosen graph or, if none is chosen, the server. Routes such as /graphs and
    /healthz are always the server's. A pinned branch or snapshot is filled in.
    """
    from omnigraph_cred.omnigraph_api import pins, routes
    from omnigraph_cred.sending.request_adapter import Outgoing, RequestAdapter
    from omnigraph_cred.sending.send import send

    if re.match("(?i)https?://", path):
        raise click.UsageError("PATH is a path, such as /branches; give the URL with --server")
    path = path.lstrip("/")
    headers = list(map(_header, lines))
    adapter = RequestAdapter(target)
    adapter.pins = pins.pins_of(adapter.located)
    first_segment = re.split("[/?]", path)[0]
    located = adapter.located
    base_url = located["root"] if first_segment in routes.ROOT_SEGMENTS else located["graph_url"]
    url = f"{base_url}/{path}"
    with contextlib.ExitStack() as stack:
        if data is None:
            request = Outgoing((method or "GET").upper(), url, headers)
        else:
            body = _RequestBody(data, stack)
            if all(name.lower() != "content-type" for name, _ in headers):
                headers.append(("content-type", "application/json"))
            if body.size is not None:
                headers.append(("content-length", str(body.size)))
            request = Outgoing((method or "POST").upper(), url, headers, body.chunks)
        answer = stack.enter_context(send(request, adapter, _show_failure if include else None))
        if include:
            _show_head(answer)
        _download(answer)
