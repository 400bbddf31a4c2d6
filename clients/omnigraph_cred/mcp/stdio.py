"""Standard input and output, as the files that the SDK's transport reads and writes.

The SDK's own would block in threads, which no signal can end, and would take a line of any length.
"""

from __future__ import annotations

import json
import os
from collections.abc import AsyncIterator

import msgspec
import trio

from omnigraph_cred.omnigraph_api.routes import MAX_LOAD
from omnigraph_cred.relay.limits import FREE_BODY

_LONGEST_LINE = MAX_LOAD
_PARSE_ERROR, _INVALID_REQUEST = -32700, -32600
_ANSWER_SECONDS = 5


class _Frame(msgspec.Struct):
    method: str = ""
    id: int | str | None = None


def _id_in(line: bytes) -> int | str | None:
    """JavaScript sends half an emoji as JSON that only a lenient reader takes."""
    try:
        request_id = json.loads(line.decode(errors="replace"))["id"]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    return request_id if isinstance(request_id, int | str) else None


class Stdio:
    def __init__(self) -> None:
        """From now on, whatever else is printed goes to standard error."""
        self._input = trio.lowlevel.FdStream(os.dup(0))
        self._output = trio.lowlevel.FdStream(os.dup(1))
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)
        self._unread = bytearray()
        self._writing = trio.Lock()
        self._has_written = trio.Event()
        self.paused = trio.Lock()
        """While it is held, reading stops at the next large message, so those cannot pile up."""
        self.is_closed = False
        """Whether the client has closed its end."""

    def close(self) -> None:
        self._output.close()
        self._input.close()

    async def write(self, text: str) -> None:
        async with self._writing:
            await self._output.send_all(text.encode())
        self._has_written.set()

    async def flush(self) -> None:
        """Nothing is buffered."""

    async def __aiter__(self) -> AsyncIterator[str]:
        """The lines of one session.

        The SDK takes an opening `server/discover` to rule out `initialize`, but clients send both.
        So such a request is a session of its own.
        """
        is_opening = True
        while (line := await self._next_line()) is not None:
            if len(line) > FREE_BODY and self.paused.locked():
                async with self.paused:
                    pass
            frame = await self._frame_in(line)
            if frame is None:
                continue
            self._has_written = trio.Event()
            yield line.decode()
            if is_opening and frame.id is not None:
                if frame.method == "server/discover":
                    with trio.move_on_after(_ANSWER_SECONDS):
                        await self._has_written.wait()
                    return
                is_opening = False
        self.is_closed = True

    async def _frame_in(self, line: bytes) -> _Frame | None:
        """The SDK would pass over a line that is no request in silence."""
        try:
            return msgspec.json.decode(line.decode(), type=_Frame)
        except msgspec.ValidationError:
            await self._refuse(_INVALID_REQUEST, "a line must be one JSON-RPC message, no batch")
        except (ValueError, RecursionError):
            if line.strip():
                await self._refuse(_PARSE_ERROR, "a line is not JSON in UTF-8", _id_in(line))
        return None

    async def _refuse(self, code: int, message: str, request_id: int | str | None = None) -> None:
        error = {"jsonrpc": "2.0", "id": request_id, "error": {"code": code, "message": message}}
        await self.write(json.dumps(error) + "\n")

    async def _next_line(self) -> bytes | None:
        """A line that is too long is refused, and comes back empty."""
        searched, is_too_long = 0, False
        while (end := self._unread.find(b"\n", searched)) < 0:
            if len(self._unread) > _LONGEST_LINE:
                self._unread.clear()
                is_too_long = True
            searched = len(self._unread)
            received = await self._input.receive_some()
            if not received:
                return None
            self._unread += received
        line = bytes(self._unread[:end])
        del self._unread[: end + 1]
        if is_too_long:
            await self._refuse(_INVALID_REQUEST, f"a message is over {_LONGEST_LINE >> 20} MiB")
            return b""
        return line
