"""The credentials file's text, read as `omnigraph` reads it and changed line by line. No I/O.

`configparser` does not fit: it takes the last of two keys, joins indented lines, and drops
comments on writing.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator

from omnigraph_credd.conventions.text import near_miss
from omnigraph_credd.stores.base import FIELDS, Entry

_NOT_IN_A_LINE = re.compile(r"[\r\n\x00\ud800-\udfff]")


class BadLine(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__("expected [name], key = value or a comment")
        self.line = line


class BadValue(ValueError):
    """A name or a value that would not read back as it was written."""


def _is_quoted(value: str) -> bool:
    return len(value) >= 2 and value[0] == value[-1] and value[0] in "\"'"


def _check_fits_a_line(what: str, text: str) -> None:
    if _NOT_IN_A_LINE.search(text):
        raise BadValue(f"the {what} holds a line break, a NUL or bytes that are not text")


def _assignment(key: str, value: str) -> str:
    _check_fits_a_line(key, value)
    guarded = _is_quoted(value) or value != value.strip()
    return f'{key} = "{value}"' if guarded else f"{key} = {value}"


def _lines_of(text: str) -> list[str]:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return lines if lines[-1] else lines[:-1]


def _section_begun_by(line: str) -> str | None:
    bare = line.strip()
    return bare[1:-1].strip() if bare[:1] == "[" and bare[-1] == "]" else None


def _key_of(line: str) -> str | None:
    bare = line.strip()
    if "=" not in bare or bare[0] in "#;[=":
        return None
    return bare.partition("=")[0].strip().lower()


def _value_of(line: str) -> str:
    value = line.partition("=")[2].strip()
    return value[1:-1] if _is_quoted(value) else value


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", ";"))


def entries_in(text: str) -> dict[str, Entry]:
    """Raises `BadLine`."""
    sections: dict[str, dict[str, str]] = {}
    values: dict[str, str] = {}  # Keys above the first section belong to none.
    for number, line in enumerate(_lines_of(text), 1):
        key = _key_of(line)
        if key is not None:
            values.setdefault(key, _value_of(line))
        elif line.strip() and not _is_comment(line):
            name = _section_begun_by(line)
            if name is None:
                raise BadLine(number)
            values = sections.setdefault(name, {})
    return {
        name: Entry.of(values)
        for name, values in sections.items()
        if values.get("token") or values.get("git") or values.get("client_secret")
    }


def line_of(text: str, name: str, field: str) -> int | None:
    """The number of the line that gives that field of that section its value."""
    return _first_line(text, name, lambda key: key == field)


def line_of_mistyped_token(text: str, name: str) -> int | None:
    """The number of a line in that section whose key is nearly `token`."""
    return _first_line(
        text, name, lambda key: key not in FIELDS and bool(near_miss(key, ["token"]))
    )


def _first_line(text: str, name: str, is_wanted: Callable[[str], bool]) -> int | None:
    lines = _lines_of(text)
    for at in _line_numbers_of_section(lines, name):
        key = _key_of(lines[at])
        if key and is_wanted(key):
            return at + 1
    return None


def with_entry(text: str, name: str, entry: Entry | None) -> str:
    """`text` with our keys of one section replaced or removed, and all else as it was.

    `entries_in` must have accepted the text. Raises `BadValue`.
    """
    if entry:
        _check_fits_a_line("name", name)
    new = [_assignment(*pair) for pair in entry.reveal().items()] if entry else []
    lines = _lines_of(text)
    keys = {at: _key_of(lines[at]) for at in _line_numbers_of_section(lines, name)}
    ours = [at for at, key in keys.items() if key in FIELDS]
    keeps_header = bool(new) or any(key and key not in FIELDS for key in keys.values())
    dropped = ours if keeps_header else [at for at in keys if not _is_comment(lines[at])]
    # From the end, so that the places before stay as they are.
    for at in reversed(dropped):
        del lines[at]
    if keys:
        # The new keys go where the old ones began, under any comment that speaks of them.
        start = ours[0] if ours else min(keys) + 1
        lines[start:start] = new
    elif new:
        lines += [""] * bool(lines and lines[-1].strip()) + [f"[{name}]", *new]
    while not keeps_header and lines and not lines[-1].strip():
        lines.pop()
    newline = "\r\n" if "\r\n" in text else "\n"
    return newline.join([*lines, ""])


def _line_numbers_of_section(lines: list[str], name: str) -> Iterator[int]:
    """A section may be there several times."""
    for start, line in enumerate(lines):
        if name in line and _section_begun_by(line) == name:
            yield start
            for at in range(start + 1, len(lines)):
                if _section_begun_by(lines[at]) is not None:
                    break
                yield at
