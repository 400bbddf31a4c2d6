# Who may do what in the graph. Whatever no rule allows is denied.
# An actor is the name that the server has for a token. Yours is `me`.
version: 1

groups:
  owners: [me]

protected_branches: [main]

rules:
  - id: owners-do-everything
    allow:
      actors: {group: owners}
      actions: [read, export, change, invoke_query, schema_apply,
                branch_create, branch_delete, branch_merge]
