"""A row's values, for a person. An agent wrote them, so none may pose as anything else.

Text always stands in quotes, and whatever could hide text or begin a line is spelled out.
"""

from __future__ import annotations

import datetime
import difflib
import json
import re
from typing import Any

from omnigraph_cred.omnigraph_api.schema import RowType
from omnigraph_cred.review.rows import Row
from omnigraph_credd.conventions.text import counted, printable

# Python counts these as printable, but they show as nothing: fillers and variation selectors.
_INVISIBLE = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    "\U000e0100-\U000e01ef]"
)
_PLAIN_NAME = re.compile(r"[\w.@/:'-]+")
_WORDS = re.compile(r"\s+|\S+")
_BYTES = "base64:"
_EPOCH = datetime.date(1970, 1, 1)
_LONG_TEXT = 60
# Words and the spaces between them are counted alike.
_CONTEXT = 6
_MOST_WORDS_COMPARED = 4000


def visible(text: str) -> str:
    return _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], printable(text))


def quoted(text: str) -> str:
    return '"' + visible(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def as_name(value: object) -> str:
    """One word needs no quotes. Several could pose as a name and its properties."""
    if not isinstance(value, str):
        return _as_json(value)
    return value if _PLAIN_NAME.fullmatch(value) and visible(value) == value else quoted(value)


def name_of(row: Row, declared: RowType) -> str:
    """A node's key, or an edge's two ends."""
    if row.edge:
        return f"{as_name(row.start)} → {as_name(row.end)}"
    properties = with_dates(row.properties, declared)
    return ", ".join(as_name(properties.get(key)) for key in declared.keys) or as_name(row.key.id)


def with_dates(properties: dict[str, Any], declared: RowType) -> dict[str, Any]:
    """An export has a date as a number of days."""
    return {
        name: _as_date(value) if declared.properties.get(name) == "Date" else value
        for name, value in properties.items()
    }


def _as_date(value: object) -> object:
    if isinstance(value, list):
        return list(map(_as_date, value))
    if not isinstance(value, int):
        return value
    try:
        return (_EPOCH + datetime.timedelta(days=value)).isoformat()
    except OverflowError:
        return value


def size_of(value: object, kind: str | None) -> str | None:
    """For a vector or a blob. Only the schema can tell one, or text could hide as a blob."""
    if kind == "Vector" and isinstance(value, list):
        return f"vector of {len(value)}"
    if kind == "Blob" and isinstance(value, str) and value.startswith(_BYTES):
        letters = len(value.rstrip("=")) - len(_BYTES)
        return f"blob of {counted(letters * 3 // 4, 'byte')}"
    return None


def shown(value: object, kind: str | None) -> str:
    if kind == "Date":
        value = _as_date(value)
    if isinstance(value, list) and kind != "Vector":
        return f"[{', '.join(shown(item, kind) for item in value)}]"
    if isinstance(value, str) and kind in ("Date", "DateTime"):
        return as_name(value)
    return size_of(value, kind) or (quoted(value) if isinstance(value, str) else _as_json(value))


def shown_change(old: object, new: object, kind: str | None) -> str:
    is_text = isinstance(old, str) and isinstance(new, str) and kind != "Blob"
    if is_text and max(len(str(old)), len(str(new))) > _LONG_TEXT:
        return ", ".join(_changed_words(_WORDS.findall(str(old)), _WORDS.findall(str(new))))
    before, after = shown(old, kind), shown(new, kind)
    return f"{before} → {'another ' if before == after else ''}{after}"


def _changed_words(old: list[str], new: list[str]) -> list[str]:
    return [
        f"{_excerpt(old, old_start, old_end)} → {_excerpt(new, new_start, new_end)}"
        for old_start, old_end, new_start, new_end in _changed_stretches(old, new)
    ]


def _changed_stretches(old: list[str], new: list[str]) -> list[tuple[int, int, int, int]]:
    """difflib can take quadratic time, so it gets only the middle, and only a short one."""
    start = max(_shared_length(old, new) - _CONTEXT, 0)
    tail = max(_shared_length(old[start:][::-1], new[start:][::-1]) - _CONTEXT, 0)
    old_middle, new_middle = old[start : len(old) - tail], new[start : len(new) - tail]
    if len(old_middle) + len(new_middle) > _MOST_WORDS_COMPARED:
        return [(start, len(old) - tail, start, len(new) - tail)]
    groups = difflib.SequenceMatcher(None, old_middle, new_middle).get_grouped_opcodes(_CONTEXT)
    return [
        (start + group[0][1], start + group[-1][2], start + group[0][3], start + group[-1][4])
        for group in groups
    ]


def _shared_length(first: list[str], second: list[str]) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((at for at, (one, other) in pairs if one != other), min(len(first), len(second)))


def _excerpt(words: list[str], start: int, end: int) -> str:
    before, after = "…" if start else "", "…" if end < len(words) else ""
    return f"{before}{quoted(''.join(words[start:end]))}{after}"


def _as_json(value: object) -> str:
    return visible(json.dumps(value, ensure_ascii=False))
