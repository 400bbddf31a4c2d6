import random

import pytest

from tests.faults.parsers import PARSERS
from tests.support.tries import tries


@pytest.mark.parametrize("name", PARSERS)
def test_mutated_samples_are_read_or_refused(name):
    (check, samples), chance = PARSERS[name], random.Random(name)
    for _ in range(tries(2000)):
        data = bytearray(chance.choice(samples))
        for _ in range(chance.randrange(4)):
            at, source = chance.randrange(len(data) + 1), chance.choice(samples)
            start = chance.randrange(len(source))
            data[at : at + chance.randrange(6)] = chance.choice(
                [chance.randbytes(1), source[start : start + chance.randrange(9)]]
            )
        check(bytes(data))
