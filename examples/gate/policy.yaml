version: 1

groups:
  maintainers: [ada]
  contributors: [ada, bob]

protected_branches: [main]

rules:
  - id: everyone-reads
    allow:
      actors: {group: contributors}
      actions: [read, invoke_query]

  - id: contributors-change-their-branches
    allow:
      actors: {group: contributors}
      actions: [change]
      branch_scope: unprotected

  - id: contributors-make-branches
    allow:
      actors: {group: contributors}
      actions: [branch_create, branch_delete]
      target_branch_scope: unprotected

  - id: maintainers-do-the-rest
    allow:
      actors: {group: maintainers}
      actions: [export, change, schema_apply, branch_merge]
