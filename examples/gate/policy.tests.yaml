version: 1
cases:
  - {id: bob-reads-main, actor: bob, action: read, branch: main, expect: allow}
  - {id: bob-keeps-off-main, actor: bob, action: change, branch: main, expect: deny}
  - {id: bob-changes-a-branch, actor: bob, action: change, branch: idea, expect: allow}
  - {id: ada-merges, actor: ada, action: branch_merge, branch: idea, target_branch: main, expect: allow}
  - {id: strangers-get-nothing, actor: eve, action: read, branch: main, expect: deny}
