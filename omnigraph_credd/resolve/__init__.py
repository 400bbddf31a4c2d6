"""From flags, config and trust to one frozen `Target`.

`places` finds where a request would go, and notes who chose that. `trust` looks at the finished
place, once, and is the only maker of a `Target`. `ways` has the few ways in which callers name a
place, each of which ends in that check. A secret is released for a `Target` and for nothing else.
"""
