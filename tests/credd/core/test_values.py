import dataclasses

import pytest

from omnigraph_credd.core import hosts, scope, secret

VALUES = [
    value
    for module in (hosts, scope, secret)
    for value in vars(module).values()
    if dataclasses.is_dataclass(value)
]


@pytest.mark.parametrize("kind", VALUES)
def test_what_was_checked_cannot_be_changed_afterwards(kind):
    fields = dict.fromkeys(field.name for field in dataclasses.fields(kind))
    value = kind(**fields)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(value, next(iter(fields)), "other")
    with pytest.raises(TypeError):
        vars(value)


def test_a_scopes_branches_cannot_be_swapped_by_their_order():
    with pytest.raises(TypeError, match="positional"):
        scope.Scope("prod/kb", "prod", "kb", "main", "work")
