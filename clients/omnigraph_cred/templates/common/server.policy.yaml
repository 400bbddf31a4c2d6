# Who may list the server's graphs.
version: 1

groups:
  owners: [me]

rules:
  - id: owners-list-graphs
    allow:
      actors: {group: owners}
      actions: [graph_list]
