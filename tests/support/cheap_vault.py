"""A vault key that is quick to derive, for the tests that are not about its cost.

A real key takes 64 MiB and a noticeable time on purpose, and the tests derive hundreds. A vault's
header says what its key costs, so every daemon opens these vaults with the same code as any other.
"""

import os

from omnigraph_credd.stores.sealed import Recipe


def recipe():
    return Recipe(memory_kib=32, iterations=1, lanes=4, salt=os.urandom(16))
