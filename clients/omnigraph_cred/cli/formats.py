"""A query's answer in the five formats. In each of them, text from the server stays text."""

from __future__ import annotations

import csv
import json
import re
import sys
from typing import Any

from omnigraph_cred.console import base
from omnigraph_credd.wire.text import printable

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")


def _text(value: object) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _csv_cell(value: object) -> str:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe stops that."""
    text = f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else _text(value)
    return printable(text, keep="\n") if sys.stdout.isatty() else text


def _rows(answer: Any) -> tuple[list[str], list[dict[str, object]]]:
    """A read's rows. Anything else, such as a mutation's summary, is one row."""
    is_read = isinstance(answer, dict) and isinstance(answer.get("rows"), list)
    listed = answer.get("columns") if is_read else None
    columns = [str(column) for column in listed] if isinstance(listed, list) else []
    rows = []
    for row in answer["rows"] if is_read else [answer]:
        if isinstance(row, list) and len(row) == len(columns):
            row = dict(zip(columns, row, strict=True))
        rows.append(row if isinstance(row, dict) else {"value": row})
    return list(dict.fromkeys([*columns, *(key for row in rows for key in row)])), rows


def show(answer: object, form: str, width: int | None, wrap: bool) -> None:
    if form == "json":
        base.print_json(answer)
        return
    columns, rows = _rows(answer)
    if form == "jsonl":
        for row in rows:
            print(json.dumps(row))
    elif form == "csv":
        # The writer quotes only the characters of its line ending, so that has to be CRLF.
        writer = csv.writer(sys.stdout)
        writer.writerows([map(_csv_cell, columns)] if columns else [])
        writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    elif form == "kv":
        for number, row in enumerate(rows):
            print(end="\n" * bool(number))
            for column in columns:
                base.say(f"{column}: {_text(row.get(column))}")
    elif columns:
        from omnigraph_cred.console import tables

        tables.show(columns, [[_text(row.get(c)) for c in columns] for row in rows], width, wrap)
