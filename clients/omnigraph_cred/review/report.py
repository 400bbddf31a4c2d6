"""A comparison as text for a person, and as JSON, JSON Lines or CSV for a program."""

from __future__ import annotations

import csv
import json
from collections.abc import Collection, Iterator
from typing import Any, TextIO

import click

from omnigraph_cred.console.cells import csv_cell
from omnigraph_cred.review import values
from omnigraph_cred.review.compare import Comparison
from omnigraph_cred.review.counts import COLUMNS, Counts
from omnigraph_cred.review.rows import Change, Row, differing_properties
from omnigraph_credd.conventions.text import counted, listing, near_miss
from omnigraph_credd.wire.errors import CredError

_MARKS = {"add": ("+", "green"), "change": ("~", "yellow"), "remove": ("-", "red")}
_CONFLICT = ("!", "magenta")
_NAME_WIDTH = 8
_CSV_COLUMNS = ("op", "kind", "type", "id", "property", "before", "after", "conflict")


class ReviewReport:
    def __init__(self, comparison: Comparison, types: Collection[str], lease: str | None) -> None:
        """With `types`, only those are shown. `lease` is the one that wrote the branch."""
        self._comparison = comparison
        self._types = types
        self._lease = lease
        self._check_types()
        self.counts = Counts(self._changes(), comparison.target_types)
        self._commits = comparison.history.missing_from(comparison.target_history)
        self._actors = sorted({commit.actor for commit in self._commits if commit.actor})

    def _check_types(self) -> None:
        comparison = self._comparison
        known = {name for _, name in (*comparison.target_types, *comparison.store.types())}
        for name in self._types:
            if name not in known:
                meant = near_miss(name, known)
                hint = f"did you mean '{meant}'?" if meant else f"it has: {listing(known)}"
                raise CredError("usage", f"the graph has no type '{name}'", hint)

    def _changes(self) -> Iterator[Change]:
        for change in self._comparison.store.changes():
            if not self._types or change.key.type in self._types:
                yield change

    def warnings(self) -> list[str]:
        return [*self._comparison.notes, *self.counts.damage()]

    # For a person. These lines have colours, which click removes on the way to a pipe.

    def summary(self) -> Iterator[str]:
        yield click.style(values.visible(self._title()), bold=True)
        yield from self._count_lines()
        if not self.counts.by_type:
            yield f"  A merge would change {'none of those types' if self._types else 'nothing'}."
        for warning in self.warnings():
            yield click.style(f"  warning: {values.visible(warning)}", fg="yellow")

    def _title(self) -> str:
        comparison = self._comparison
        head = comparison.history.short_id(comparison.history.head)
        title = f"{comparison.branch} into {comparison.target}, at {head}: "
        title += counted(len(self._commits), "commit")
        if self._actors:
            title += f" by {listing(self._actors)}"
        return f"{title}, lease {self._lease}" if self._lease else title

    def _count_lines(self) -> Iterator[str]:
        table = [
            [values.visible(type_key.name)]
            + [f"{counts[key]:,} {word}" if counts[key] else "" for key, word in COLUMNS.items()]
            for type_key, counts in self.counts.by_type.items()
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for name, *cells in table:
            padded = [cell.rjust(w) for cell, w in zip(cells, widths[1:], strict=True) if w]
            yield "  " + "   ".join([name.ljust(widths[0]), *padded]).rstrip()

    def text(self) -> Iterator[str]:
        yield from self.summary()
        if self.counts.by_type:
            yield ""
        width = max((len(type_key.name) for type_key in self.counts.by_type), default=0)
        for change in self._changes():
            yield from self._lines_of(change, width)

    def _lines_of(self, change: Change, type_width: int) -> Iterator[str]:
        before, after = change.before, change.after
        mark, colour = _CONFLICT if change.conflict else _MARKS[change.operation]
        name = values.name_of(change.row, self._comparison.schema.type_of(*change.key.type_key))
        if change.conflict:
            details = [f"conflict: {values.visible(change.conflict.replace('_', ' '))}"]
        elif before and after:
            details = self._differences(before, after)
        else:
            details = self._properties(change.row)
        if change.is_duplicate:
            details.append("(the target already has this edge)")
        start = f"{mark} {values.visible(change.key.type):<{type_width}} {name}"
        padding = " " * max(_NAME_WIDTH - len(name), 1)
        yield f"{click.style(start, fg=colour)}{padding} {', '.join(details)}".rstrip()
        if change.conflict:
            yield from self._sides_of(change)

    def _sides_of(self, change: Change) -> Iterator[str]:
        names = self._comparison.target, self._comparison.branch
        width = max(map(len, names)) + 1
        for name, row in zip(names, (change.before, change.after), strict=True):
            said = "has no such row"
            if row:
                said = ", ".join(self._properties(row, with_name=True))
            yield f"    {values.visible(name) + ':':<{width}} {said}"

    def _properties(self, row: Row, *, with_name: bool = False) -> list[str]:
        """Without the null ones. Those that name the row are shown only `with_name`."""
        declared = self._comparison.schema.type_of(*row.key.type_key)
        naming = ("from", "to") if row.edge else declared.keys
        properties, kinds = row.properties, declared.properties
        others = [name for name in properties if name not in naming]
        return [
            f"{values.visible(name)} {values.shown(properties[name], kinds.get(name))}"
            for name in ([*naming, *others] if with_name else others)
            if properties.get(name) is not None
        ]

    def _differences(self, before: Row, after: Row) -> list[str]:
        kinds = self._comparison.schema.type_of(*after.key.type_key).properties
        return [
            f"{values.visible(name)} {values.shown_change(old, new, kinds.get(name))}"
            for name, old, new in differing_properties(before, after)
        ]

    # For a program. JSON is ASCII only, which also escapes what a terminal would act on.

    def write_jsonl(self, output: TextIO) -> None:
        for change in self._changes():
            output.write(_encoded(self._as_object(change)) + "\n")

    def write_json(self, output: TextIO, *, with_changes: bool) -> None:
        document = _encoded(self.as_json())
        if with_changes:
            # The changes may not fit in memory, so the list is written piece by piece.
            output.write(document.removesuffix("}") + ', "changes": [')
            for number, change in enumerate(self._changes()):
                output.write(f"{',' if number else ''}\n{_encoded(self._as_object(change))}")
            document = "]}"
        output.write(document + "\n")

    def as_json(self) -> dict[str, object]:
        comparison = self._comparison
        return {
            "branch": comparison.branch,
            "target": comparison.target,
            "commit": comparison.history.head,
            "commits": len(self._commits),
            "actors": self._actors,
            "lease": self._lease,
            "includes_target_changes": comparison.includes_targets_changes,
            "counts": [
                {"kind": kind, "type": name, **{key: counts[key] for key in COLUMNS}}
                for (kind, name), counts in self.counts.by_type.items()
            ],
            "warnings": self.warnings(),
        }

    def write_csv(self, output: TextIO) -> None:
        """A line for each property that a change sets, alters or removes."""
        # The writer quotes only the characters of its line ending, so that has to be CRLF.
        writer = csv.writer(output)
        writer.writerow(_CSV_COLUMNS)
        for change in self._changes():
            kinds = self._comparison.schema.type_of(*change.key.type_key).properties
            old, new = self._fields(change.before) or {}, self._fields(change.after) or {}
            names = [name for name in old | new if old.get(name) != new.get(name)]
            for name in names or [""]:
                pair = [side.get(name) for side in (old, new)]
                cells = [values.size_of(value, kinds.get(name)) or value for value in pair]
                line = (change.operation, *change.key, name, *cells, change.conflict)
                writer.writerow(csv_cell(_spelled_out(cell)) for cell in line)

    def _as_object(self, change: Change) -> dict[str, object]:
        return {
            "op": change.operation,
            **change.key._asdict(),
            "before": self._fields(change.before),
            "after": self._fields(change.after),
            "conflict": change.conflict,
        }

    def _fields(self, row: Row | None) -> dict[str, Any] | None:
        if row is None:
            return None
        return values.with_dates(row.properties, self._comparison.schema.type_of(*row.key.type_key))


def _encoded(value: object) -> str:
    return json.dumps(value).replace("\x7f", "\\u007f")


def _spelled_out(cell: object) -> object:
    if isinstance(cell, list | dict):
        cell = json.dumps(cell, ensure_ascii=False)
    return values.visible(cell) if isinstance(cell, str) else cell
