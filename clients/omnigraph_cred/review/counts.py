"""How much a merge would change, and the damage that agents do by accident."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping

from omnigraph_cred.review.graph import TypeState
from omnigraph_cred.review.rows import Change, TypeKey, differing_properties
from omnigraph_credd.conventions.text import counted

COLUMNS = {"add": "added", "change": "changed", "remove": "removed", "conflict": "in conflict"}


class Counts:
    def __init__(self, changes: Iterable[Change], on_target: Mapping[TypeKey, TypeState]) -> None:
        self.by_type: dict[TypeKey, Counter[str]] = defaultdict(Counter)
        """For each type, the rows under each key of `COLUMNS`."""
        self._on_target = on_target
        self._nulls: Counter[tuple[str, str]] = Counter()
        self._duplicates: Counter[str] = Counter()
        for change in changes:
            self._add(change)

    def _add(self, change: Change) -> None:
        key = change.key
        self.by_type[key.type_key]["conflict" if change.conflict else change.operation] += 1
        if change.is_duplicate:
            self._duplicates[key.type] += 1
        if change.before and change.after and not change.conflict:
            for name, _, value in differing_properties(change.before, change.after):
                if value is None:
                    self._nulls[key.type, name] += 1

    @property
    def conflicts(self) -> int:
        return sum(counts["conflict"] for counts in self.by_type.values())

    def damage(self) -> Iterator[str]:
        for type_key, counts in self.by_type.items():
            yield from self._loss_of_rows(type_key, counts)
        for (name, field), rows in self._nulls.items():
            yield (
                f"{name}.{field} becomes null in {counted(rows, 'row')}. "
                "An `insert` on a key that exists does that."
            )
        for name, edges in self._duplicates.items():
            yield (
                f"{name} gains {counted(edges, 'edge')} that the target already has. "
                "Each `insert` of an edge makes a new one."
            )

    def _loss_of_rows(self, type_key: TypeKey, counts: Counter[str]) -> Iterator[str]:
        """An overwrite may keep a few keys, and the target may have gained some rows since."""
        state, removed = self._on_target.get(type_key), counts["remove"]
        if state is None or removed * 2 <= state.rows:
            return
        fate = "replaced" if counts["add"] else "emptied"
        yield (
            f"{type_key.name} is {'' if removed >= state.rows else 'mostly '}{fate}: it loses "
            f"{removed:,} of {counted(state.rows, 'row')}. A `load` with `overwrite` does that."
        )
