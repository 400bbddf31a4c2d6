from omnigraph_cred.omnigraph_api.history import History


def history(*commits):
    """Each is an id, or `ID+MERGED`, and its parent is the one before. The clock runs backwards."""
    entries, parent = [], None
    for number, commit in enumerate(commits):
        commit_id, _, merged = commit.partition("+")
        links = {"parent_commit_id": parent, "merged_parent_commit_id": merged or None}
        entries.append({"graph_commit_id": commit_id, "created_at": 99 - number, **links})
        parent = commit_id
    return History(entries)


def ids(commits):
    return sorted(commit.id for commit in commits)


def test_the_head_is_the_commit_with_no_child_whatever_the_clock_said():
    assert history("a", "b", "c").head == "c"
    assert ids(history("a", "b", "c").since("a")) == ["b", "c"]


def test_a_merge_brings_the_commits_behind_its_merged_parent():
    branch, target = history("a", "b1", "b2", "b3"), history("a", "m1", "m2+b2")
    assert ids(branch.missing_from(target)) == ["b3"]
    assert branch.behind(target) == 1
    assert history("a", "b1", "b2+m1").behind(history("a", "m1")) == 0


def test_entries_that_are_no_commits_are_left_out():
    odd = [7, {}, {"graph_commit_id": "a", "created_at": 10**30, "actor_id": []}]
    assert [commit.as_json() for commit in History(odd).commits] == [
        {"id": "a", "time": None, "actor": None}
    ]
