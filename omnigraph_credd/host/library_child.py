"""The child's end of a `LibraryProcess`. Someone waits while it starts, so it loads no trio."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

from omnigraph_credd.conventions.system import harden
from omnigraph_credd.wire import frames
from omnigraph_credd.wire.errors import CredError

_CHUNK = 65536


def serve(handle: Callable[[Any], Mapping[str, object]]) -> None:
    harden()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # A library that prints must not corrupt a reply.

    def answer(request: frames.Unpacked) -> None:
        try:
            reply = handle(request)
        except CredError as error:
            reply = {"error": error.as_dict()}
        except BaseException:
            os._exit(1)
        replies.write(frames.encode_reply(reply))
        replies.flush()

    # This thread keeps reading while a call runs, so the child ends the moment the daemon does
    # and cannot finish a write behind the back of the next daemon.
    decoder = frames.Decoder()
    while data := os.read(0, _CHUNK):
        decoder.feed(data)
        request = decoder.next_frame()
        if request is not None:
            threading.Thread(target=answer, args=(request,)).start()
    os._exit(0)
