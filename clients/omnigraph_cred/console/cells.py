"""A server's value as one cell of a table or of a spreadsheet."""

from __future__ import annotations

import json
import re
import sys

from omnigraph_credd.conventions.text import printable

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")


def cell(value: object) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def csv_cell(value: object) -> str:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe stops that."""
    text = f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else cell(value)
    return printable(text, keep="\n") if sys.stdout.isatty() else text
