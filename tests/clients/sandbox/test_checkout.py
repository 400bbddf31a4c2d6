"""The checkout: git works in it, and what a person's tools run unasked is kept, or else named."""

import os
import shlex

import pytest

from omnigraph_cred.sandbox import run_unasked
from tests.support.home import wait_for, write
from tests.support.lease import as_ordinary_user, without_system_call

LENT = ("agent", "--graph", "prod/kb")
RUN_UNASKED = (
    *(".git/hooks/pre-commit", ".git/config", ".git/commondir", ".git/config.worktree"),
    *(".envrc", ".mcp.json", "omnigraph.yaml", ".vscode/tasks.json", ".idea/workspace.xml"),
    *(".claude/settings.json", ".codex/config.toml", ".opencode/plugin.js", "opencode.json"),
)
COMMIT = "echo x >> note && git add -A && git commit -qm work"


def shell(home, script, **options):
    done = home.run("sh", "-ec", script, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def repository(home):
    write(home.user / ".gitconfig", '[user]\nname = "Ada \\"A\\" L"\nemail = ada@example.test\n')
    shell(home, "git init -q; git commit -q --allow-empty -m first")


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")}


def changed_files(agent):
    return agent.summary()["changed_files"]


def refuses_every_change(agent, path):
    top, path = shlex.quote(path.partition("/")[0]), shlex.quote(path)
    for change in (
        f"mkdir -p $(dirname {path}); echo planted > {path}",
        f"echo planted > /tmp/new; mv -fT /tmp/new {path}",
        f"ln -sfT /tmp/new {path}",
        f"mv {top} aside",
    ):
        status, said = agent.run(change)
        assert status != 0, change
        assert any(cause in said for cause in ("Read-only", "busy", "directory")), said
    return True


@pytest.mark.parametrize("exist", [True, False])
def test_they_cannot_be_changed_made_or_moved(home, strict, exist):
    contents = {".git/commondir": "./\n", "omnigraph.yaml": "{}"}
    for name in RUN_UNASKED if exist else ():
        if not (home.cwd / name).exists():
            write(home.cwd / name, contents.get(name, ""))
    before = files_in(home.cwd)
    agent = strict("--json")
    assert all(refuses_every_change(agent, name) for name in RUN_UNASKED)
    assert changed_files(agent) == [] and files_in(home.cwd) == before
    assert shell(home, "grep -rl planted . || true") == ""


def test_nor_can_an_ordinary_user_do_it_with_a_namespace_of_their_own(home, confine):
    home.ok("daemon", "stop")
    script = "echo x > .git/hooks/post-merge; mv .git aside; unshare -U true; touch own"
    lent = (*as_ordinary_user(home), "omnigraph-cred", *LENT)
    said = home.run(*lent, "--preset", "strict", "sh", "-c", script).stderr
    assert "Read-only" in said and "busy" in said and "unshare failed: Operation not perm" in said
    assert (home.cwd / "own").exists()
    assert home.run(*lent, "unshare", "-U", "true").returncode == 0


@pytest.mark.parametrize("has_it", [True, False], ids=["with opencode", "without"])
def test_git_takes_no_placeholder_and_no_ignored_file_for_work(home, strict, has_it):
    if has_it:
        home.env["PATH"] += f":{write(home.root / 'bin' / 'opencode', '', 0o700).parent}"
    write(home.user / ".config" / "git" / "ignore", "*.local")
    write(home.cwd / "secret.local", "")
    agent = strict()
    assert agent.run("git status --short; git clean -fdq") == (0, "")
    assert agent.run(f"{COMMIT} && git show --format=%an/%ae --name-only")[1].split("\n\n") == [
        'Ada "A" L/ada@example.test',
        "note",
    ]
    assert shell(home, "git status --short") == ("?? opencode.json\n?? opencode.jsonc\n" * has_it)
    assert "Ada" in home.ok("query", "people", "--graph", "prod/kb")
    agent.finish()
    assert shell(home, "git status --short; ls -A") == ".git\nnote\nsecret.local\n"


def test_nor_the_placeholder_of_a_secret_without_a_preset(home, confine):
    home.project("auth: {env_file: config/.env}")
    shell(home, "git add -A; git commit -qm project")
    agent = confine("--hide", "private")
    assert agent.run("touch config/own && git stash -uq && git clean -fdq && git add -A")[0] == 0
    assert agent.run("git status --short") == (0, "") and (home.cwd / "private").is_dir()


def test_a_repositorys_config_gets_no_private_file_copied_in(home, strict):
    shell(home, f"git config core.excludesFile {write(home.user / '.ssh' / 'id', 'PRIVATE')}")
    assert strict().run("grep -r PRIVATE /tmp") == (1, "")


def test_the_checkout_cannot_be_made_to_pass_for_a_bare_repository(home, strict):
    agent = strict()
    agent.run("cp -r .git/objects .git/refs .; mv .git/HEAD .; printf '[a]\\nb=planted' > config")
    done = home.run("git", "config", "a.b")
    assert done.stdout == "" and "commondir" in done.stderr


def test_allow_write_lets_git_change_its_config(home, strict):
    agent = strict("--json", "--allow-write", ".git/config")
    assert agent.run("git remote add origin https://git.test") == (0, "")
    assert refuses_every_change(agent, ".git/hooks/x") and changed_files(agent) == [".git/config"]


def test_deeper_ones_and_those_behind_a_link_or_git_s_config_are_kept_too(home, strict):
    write(home.cwd / "part" / "inner" / ".envrc", "")
    write(home.cwd / "part" / "inner" / "code", "")
    write(home.cwd / "scripts" / "check", "")
    write(home.cwd / "scripts" / "env", "")
    (home.cwd / ".git" / "hooks" / "pre-push").symlink_to("../../scripts/check")
    (home.cwd / ".envrc").symlink_to("scripts/env")
    (home.cwd / ".mcp.json").symlink_to("not-there")
    shell(home, "git config core.hooksPath own-hooks; git config include.path ../shared.config")
    shell(home, "git init -q vendored; git add part")
    agent = strict()
    for name in (
        *("part/inner/.envrc", "scripts/check", "scripts/env", ".envrc", ".mcp.json"),
        *("own-hooks/pre-commit", "shared.config", "vendored/.git/config", "not-there"),
    ):
        assert refuses_every_change(agent, name)
    assert "busy" in agent.run("mv part/inner part/aside")[1]
    assert agent.run("git mv part/inner/code scripts/ && touch part/new") == (0, "")


def test_so_is_what_a_nested_repositorys_config_names(home, confine, strict):
    write(home.cwd / "lib" / "githooks" / "pre-commit", "")
    settings = "git config core.hooksPath githooks; git config include.path ../more.config"
    shell(home, f"git init -q; {settings}", cwd=home.cwd / "lib")
    agent = strict()
    assert refuses_every_change(agent, "lib/githooks/pre-commit")
    assert refuses_every_change(agent, "lib/more.config")
    agent.finish()
    agent = confine("--json")
    assert agent.run("echo planted > lib/githooks/pre-commit; touch lefthook.yaml") == (0, "")
    assert changed_files(agent) == ["lefthook.yaml", "lib/githooks/pre-commit"]


def test_outside_a_repository_none_can_be_made(home, strict):
    folder = write(home.root / "plain" / "file", "").parent
    assert "Read-only" in strict(cwd=folder).run("git init -q")[1]
    assert strict("--allow-write", ".git", cwd=folder).run("git init -q && ls .git/HEAD")[0] == 0


def test_allow_write_opens_one_and_the_summary_then_names_it(home, strict):
    write(home.cwd / ".claude" / "plans" / "old", "")
    flags = [f"--allow-write={name}" for name in (".envrc", ".git/hooks", ".claude/plans", ".")]
    agent = strict("--json", *flags)
    assert agent.run("touch .envrc .git/hooks/post-merge .claude/plans/new") == (0, "")
    assert refuses_every_change(agent, ".git/config") and refuses_every_change(agent, ".claude/x")
    assert changed_files(agent) == [".claude/plans/new", ".envrc", ".git/hooks/post-merge"]


def test_one_that_the_person_replaces_is_protected_again_and_named(home, strict):
    write(home.cwd / ".vscode" / "tasks.json", "")
    agent = strict("--json")
    shell(home, "git config some.setting 1; rmdir .envrc; echo mine > .vscode/tasks.json")
    wait_for(lambda: agent.run("test ! -w .git/config && test -d .envrc -a ! -w .envrc")[0] == 0)
    assert refuses_every_change(agent, ".git/config") and refuses_every_change(agent, ".envrc")
    assert changed_files(agent) == [".git/config"]


def test_the_last_sandbox_removes_the_placeholders_even_after_a_crash(home, strict):
    before = files_in(home.cwd)
    crashing = strict()
    crashing.process.kill()
    crashing.process.wait()
    assert files_in(home.cwd) > before
    first, second = strict(), strict()
    placeholders = {path: path.stat().st_ctime_ns for path in home.cwd.iterdir()}
    first.finish()
    assert {path: path.stat().st_ctime_ns for path in home.cwd.iterdir()} == placeholders
    write(home.cwd / ".vscode" / "tasks.json", "the person's own")
    second.finish()
    assert files_in(home.cwd) == before | {".vscode", ".vscode/tasks.json"}


def test_if_they_cannot_be_protected_nothing_runs(home, upstream, confine):
    before = files_in(home.cwd)
    lent = ("omnigraph-cred", *LENT, "--write", "new", "--preset", "strict", "touch", "ran")
    done = home.run(*without_system_call("setns"), *lent)
    assert done.returncode == 7 and "the sandbox cannot start: cannot mount" in done.stderr
    assert files_in(home.cwd) == before and upstream.requests == []


@pytest.mark.parametrize("flags", [(), ("--no-sandbox",)])
def test_without_a_preset_the_summary_names_each_that_changed(home, confine, flags):
    write(home.cwd / ".envrc", "same")
    write(home.cwd / ".mcp.json", "")
    write(home.cwd / ".vscode" / "untouched.json", "")
    write(home.cwd / "template" / "settings.json", "")
    script = """
        cp -p .envrc /tmp/$$; echo sane | tr -d '\\n' > .envrc; touch -r /tmp/$$ .envrc; rm /tmp/$$
        rm .mcp.json; mv template .claude; touch .git/hooks/pre-push code; git config a.b c
        git init -q 'in\033[2Jner'
    """
    said = home.cred(*LENT, *flags, "sh", "-ec", script).stderr
    assert said.partition("Read them first:\n")[2].split() == [
        *(".claude/settings.json", ".envrc", ".git/config", ".git/hooks/pre-push", ".mcp.json"),
        "in\\x1b[2Jner/.git/config",
    ]
    assert "Read them first" not in home.cred(*LENT, *flags, "sh", "-ec", COMMIT[:14]).stderr


def test_a_search_that_is_cut_short_says_so_and_names_nothing_falsely(tmp_path, monkeypatch):
    monkeypatch.setattr(run_unasked, "MOST_FOLDERS", 3)
    write(tmp_path / "a" / "b" / ".envrc", "")
    before = run_unasked.Survey([tmp_path])
    assert before.is_complete and before.places == {tmp_path / "a" / "b" / ".envrc"}
    (tmp_path / "c").mkdir()
    after = before.again()
    assert not after.is_complete and after.changed_since(before) == []


def test_the_hooks_that_a_config_names_are_searched_beyond_that_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(run_unasked, "MOST_FOLDERS", 1)
    hook = write(tmp_path / "own" / "pre-commit", "")
    before = run_unasked.Survey([tmp_path])
    before.add_named({hook.parent: None})
    hook.write_text("planted")
    assert not before.is_complete and before.again().changed_since(before) == [hook]


@pytest.fixture(params=["linked worktree", "submodule", "subfolder"])
def elsewhere(request, home):
    """A working directory whose repository has its data in another folder."""
    shell(home, "mkdir part; touch part/a top; git add .; git commit -qm second")
    if request.param == "linked worktree":
        shell(home, "git worktree add -q ../tree")
        return home.root / "tree"
    if request.param == "submodule":
        shell(home, "git clone -q . ../lib; git -c protocol.file.allow=always submodule add ../lib")
        return home.cwd / "lib"
    return home.cwd / "part"


def test_under_a_preset_git_commits_there(home, strict, elsewhere):
    agent = strict(cwd=elsewhere)
    assert agent.run(COMMIT) == (0, "")
    for name in ("hooks/pre-commit", "config", "commondir"):
        assert "Read-only" in agent.run(f'echo x > "$(git rev-parse --git-path {name})"')[1]
    assert agent.run("echo gitdir: /tmp > .git")[0] != 0
    assert agent.run(f"touch {shlex.quote(str(home.cwd))}/new")[0] != 0
    assert "warning" not in agent.finish()
    shown = shell(home, "git show --format=%s --name-only", cwd=elsewhere).split()
    assert shown in (["work", "note"], ["work", "part/note"])


def test_without_one_a_note_gives_the_flag(home, confine, elsewhere):
    done = home.cred(*LENT, "sh", "-c", COMMIT, cwd=elsewhere)
    assert done.returncode != 0 and "Read-only file system" in done.stderr
    note = next(line for line in done.stderr.splitlines() if "git cannot commit" in line)
    flag = shlex.split(note.partition("; add ")[2])
    done = home.cred(*LENT, *flag, "sh", "-c", COMMIT, cwd=elsewhere)
    assert done.returncode == 0 and "warning" not in done.stderr


def test_with_no_sandbox_the_summary_names_a_hook_that_lies_elsewhere(home, confine, elsewhere):
    script = 'touch "$(git rev-parse --git-path hooks)/pre-push"'
    said = home.cred(*LENT, "--no-sandbox", "sh", "-ec", script, cwd=elsewhere).stderr
    (named,) = said.partition("Read them first:\n")[2].splitlines()
    assert named.startswith("  ../") and named.endswith("/hooks/pre-push")


def test_git_cannot_prune_a_worktree_that_it_does_not_see(home, strict):
    agent = strict()
    shell(home, "git worktree add -q ../tree")
    agent.run("git worktree prune")
    agent.finish()
    assert shell(home, "git status --short --branch", cwd=home.root / "tree") == "## tree\n"


def test_the_other_worktrees_in_a_bare_repository_are_not_writable(home, strict):
    shell(home, "git clone -q --bare . ../bare; cd ../bare; git worktree add a; git worktree add b")
    agent = strict(cwd=home.root / "bare" / "a")
    assert agent.run(COMMIT) == (0, "") and "Read-only" in agent.run("touch ../b/new")[1]


@pytest.mark.parametrize("how", ["file", "link", "commondir", "another worktree's"])
def test_a_planted_pointer_opens_no_other_repository(home, strict, how):
    shell(home, "git worktree add -q ../tree")
    folder, theirs = write(home.root / "planted" / "x", "").parent, home.cwd / ".git"
    if how == "link":
        (folder / ".git").symlink_to(theirs)
    elif how == "commondir":
        write(folder / ".git" / "HEAD", "ref: refs/heads/master\n")
        write(folder / ".git" / "gitdir", str(folder / ".git"))
        write(folder / ".git" / "commondir", str(theirs))
    else:
        write(folder / ".git", f"gitdir: {theirs}{'' if how == 'file' else '/worktrees/tree'}\n")
    agent = strict(cwd=folder)
    assert "No such file" in agent.run(f"ls {shlex.quote(str(theirs))}")[1]
    assert "git cannot commit in there" in agent.finish()


def test_a_repository_of_dotfiles_does_not_open_the_home(home, strict):
    shell(home, "git init -q", cwd=home.user)
    agent = strict(cwd=write(home.user / "src" / "x", "").parent)
    assert agent.run(f"ls -A {home.user}") == (0, "src") and "warning" not in agent.finish()


def test_commit_signing(home, confine, strict):
    shell(home, "git config commit.gpgSign true; git config gpg.program false")
    agent = strict()
    assert agent.run(COMMIT) == (0, "") and "they will be unsigned" in agent.finish()
    agent = confine()
    assert agent.run(COMMIT)[0] != 0 and agent.run(f"{COMMIT} --no-gpg-sign")[0] == 0
    assert "use git commit --no-gpg-sign" in agent.finish()


def test_root_in_another_users_checkout(home, confine):
    if os.geteuid():
        pytest.skip("only root can give a folder away")
    shell(home, "chown -R 65534 .")
    for flags in ((), ("--preset", "strict")):
        done = home.cred(*LENT, *flags, "touch", "new")
        assert done.returncode == 1 and "run this as its owner (uid 65534)" in done.stderr
    assert os.listdir(home.cwd) == [".git"]
    agent = confine("--preset", "strict")
    owner = ("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups")
    assert home.run(*owner, "cat", ".git/commondir").stdout == "./\n"
    agent.finish()
    home.cwd.chmod(0o700)
    assert "root has no privileges" in home.error("agent", "--json", *LENT[1:], "true")["message"]
