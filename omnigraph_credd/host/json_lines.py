"""Reads our own logs back. A line may be damaged, as by a full disk or an editor."""

from __future__ import annotations

import json

from omnigraph_credd.wire import frames
from omnigraph_credd.wire.messages import AuditRecord


def record_in(line: bytes) -> AuditRecord | None:
    """None unless it is a JSON object that a reply can carry."""
    try:
        record = json.loads(line)
        if not isinstance(record, dict):
            return None
        frames.encode_reply({"record": record})
    except (ValueError, OverflowError, RecursionError):
        return None
    return record
