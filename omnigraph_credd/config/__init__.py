"""Config: read each layer, keep the project's within its rights, merge, and locate a graph.

A file passes through `document` (YAML to nodes), `dialect` (either dialect to one spelling) and
`schema` (nodes to the types in `model`). `trust` holds every rule about what a checkout may do.
`forms` knows what each release of `omnigraph` makes of the file that it shares with us.
"""
