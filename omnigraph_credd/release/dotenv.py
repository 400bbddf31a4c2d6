"""`auth.env_file`: a dotenv file that feeds `bearer_token_env`, and nothing else."""

from __future__ import annotations

import io
from pathlib import Path

from omnigraph_credd.host import files
from omnigraph_credd.wire.errors import CredError


def lookup(path: Path, variable: str) -> str | None:
    """Blocks. Nothing is interpolated: `${OTHER}` would let a checkout read any variable."""
    from dotenv.parser import parse_stream

    data = files.read(path)
    if data is None:
        return None
    value = None
    for binding in parse_stream(io.StringIO(files.decode(path, data), newline=None)):
        if binding.error:
            text = binding.original.string
            line = binding.original.line + text[: len(text) - len(text.lstrip())].count("\n")
            raise CredError(
                "bad_config", f"{path}:{line}: expected NAME=value", "correct that line"
            )
        if binding.key == variable and value is None:
            value = binding.value
    return value if value and value.strip() else None
