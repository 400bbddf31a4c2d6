"""`omnigraph-gate` and the agent proxy.

`routes` says what a request needs, `checkpoint` has it judged and hands it to `upstream`, and
`front` speaks HTTP to the caller. `gate` and `proxy` differ only in who judges.
"""
