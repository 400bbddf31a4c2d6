"""Every operation of the socket. Importing a module enters its operations in `OPERATIONS`.

An operation only unpacks its request, calls a lower layer and packs the reply. `wire.messages` has
their types, and docs/reference/messages.md describes them.

The daemon loads all of its own modules before it listens. It may run for months, and a module that
it loaded after an upgrade would belong to another release.
"""

from omnigraph_credd.daemon.call import OPERATIONS as OPERATIONS
from omnigraph_credd.daemon.ops import (  # noqa: F401
    branches,
    config,
    control,
    credentials,
    gate,
    git,
    leases,
    login,
    stores,
)
