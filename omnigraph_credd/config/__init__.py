"""Config: read each layer, keep the project's within its rights, and merge.

A file passes through `document` (YAML to nodes), `dialect` (either dialect to one spelling) and
`schema` (nodes to the types in `model` and `auth`). `checkout` says what a project file may hold.
`omnigraph_cli` knows what each release of `omnigraph` makes of the file that it shares with us.
"""
