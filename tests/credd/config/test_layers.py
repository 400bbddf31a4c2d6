import json
import os

import pytest
import yaml

from omnigraph_credd.config import loader
from tests.support.home import URL, write

PROD = f"servers: {{prod: {{url: {URL}}}}}\n"


async def view(local, **fields):
    return (await local.ok("config_view", **fields))["config"]


async def resolved(local, **fields):
    return (await local.ok("config_view", resolved=True, **fields))["resolved"]


async def test_each_layer_beats_the_one_before(local, home):
    home.config(
        f"servers: {{prod: {{url: {URL}}}, ci: {{url: https://ci.test}}}}\ndefaults: {{server: prod, graph: a, branch: mine}}"
    )
    assert (await resolved(local))["url"] == f"{URL}/graphs/a"
    await local.ok("use", graph="b")
    assert (await resolved(local))["url"] == f"{URL}/graphs/b"
    home.project("defaults: {graph: c}")
    assert (await resolved(local))["url"] == f"{URL}/graphs/c"
    env = {"OMNIGRAPH_SERVER": "ci"}
    assert (await resolved(local, env=env))["url"] == "https://ci.test/graphs/c"
    assert (await resolved(local, env=env, server="prod", graph="d"))["url"] == f"{URL}/graphs/d"
    origins = (await local.ok("config_view", origins=True, env=env))["origins"]
    assert {o["key"]: (o["layer"], o["line"]) for o in origins if "servers" not in o["key"]} == {
        "defaults.server": ("operator", 2),
        "defaults.branch": ("operator", 2),
        "defaults.graph": ("project", 1),
        "OMNIGRAPH_SERVER": ("environment", None),
    }


async def test_the_project_file_is_the_named_one_or_the_one_here_and_never_a_parents(local, home):
    for name in ("omnigraph", "variable", "flag"):
        write(home.cwd / f"{name}.yaml", f"defaults: {{branch: {name}}}")
    env = {"OMNIGRAPH_CONFIG": "variable.yaml"}
    assert (await view(local))["defaults"]["branch"] == "omnigraph"
    assert (await view(local, env=env))["defaults"]["branch"] == "variable"
    assert (await view(local, env=env, config="flag.yaml"))["defaults"]["branch"] == "flag"
    assert await view(local, cwd=str(home.cwd / "below")) == {}
    assert (await local.error("config_view", config="absent.yaml"))["code"] == "bad_config"


def test_the_xdg_file_stands_in_for_an_absent_one_and_is_never_written(home):
    fallback = write(home.root / "xdg" / "omnigraph" / "config.yaml", "# mine\n" + PROD)
    home.env |= {"XDG_CONFIG_HOME": home.root / "xdg", "OMNIGRAPH_TOKEN_PROD": "T"}
    assert home.token("prod") == "!unknown_server"
    home.env["OMNIGRAPH_HOME"] = None
    assert home.token("prod") == "T"
    assert "was copied" in home.login("new", "N", "https://new.test").stderr
    assert (home.token("prod"), home.token("new"), fallback.read_text()) == (
        "T",
        "N",
        "# mine\n" + PROD,
    )
    (home.path / "config.yaml").unlink()
    fallback.write_text("graphs: {g: {storage: ./relative}}")
    assert home.login().returncode == 6


async def test_paths_start_at_their_own_file_and_expand_the_tilde(local, home):
    home.config("graphs: {a: {storage: a.omni}, b: {storage: ~/b.omni}}")
    home.project("graphs: {c: {storage: {uri: c.omni}}, d: {storage: {uri: 's3://d', region: eu}}}")
    uris = [(await resolved(local, graph=name))["storage"]["uri"] for name in "abcd"]
    assert uris == [f"{home.path}/a.omni", f"{home.user}/b.omni", f"{home.cwd}/c.omni", "s3://d"]


@pytest.mark.parametrize(("version", "branch"), [("", "review"), ("version: 1\n", None)])
async def test_an_entry_merges_by_field_in_legacy_and_is_replaced_in_version_1(
    local, home, version, branch
):
    home.config(
        PROD + "graphs: {kb: {server: prod, branch: review}}\nserve: {bind: 'a:1', graphs: [x, y]}"
    )
    home.project(version + "graphs: {kb: {server: prod, graph_id: other}}\nserve: {graphs: [z]}")
    assert (await resolved(local, graph="kb"))["branch"] == branch
    assert (await view(local))["serve"] == {"bind": "a:1", "graphs": ["z"]}


async def test_an_unknown_key_warns_in_legacy_and_fails_in_version_1(local, home):
    home.project("defaults:\n  ouptut: csv\n")
    (warning,) = (await local.ok("config_view"))["warnings"]
    assert "omnigraph.yaml:2: defaults.ouptut" in warning and "'output'" in warning
    home.project("version: 1\ndefaults:\n  ouptut: csv\n")
    error = await local.error("config_view")
    assert "omnigraph.yaml:3: defaults.ouptut" in error["message"] and "'output'" in error["hint"]


async def test_other_spellings_and_older_keys_give_the_same_model(local, home):
    home.config(
        PROD
        + "defaults: {output: kv, actor: me, graph: g}\ngraphs: {g: {storage: g.omni}}\nserve: {graphs: [g], bind: 'a:1'}"
    )
    canonical = await view(local)
    home.config(f"""
        servers: {{prod: {{endpoint: {URL}}}}}
        operator: {{actor: me}}
        cli: {{output_format: kv}}
        defaults: {{default_graph: g}}
        graphs: {{g: {{uri: g.omni}}}}
        server: {{graph: g, bind: 'a:1'}}
    """)
    reply = await local.ok("config_view")
    assert reply["config"] == canonical and len(reply["warnings"]) == 1


async def test_omnigraphs_other_keys_are_known(local, home):
    home.config("""
        clusters: {brain: {root: 's3://brain'}}
        profiles: {admin: {cluster: brain, default_graph: kb}, disk: {store: /g.omni}}
        defaults: {store: /d.omni, table_max_column_width: 80, table_cell_layout: wrap}
    """)
    assert (await local.ok("config_view"))["warnings"] == []
    stores = [
        (await resolved(local, profile=name))["storage"]["uri"] for name in ("admin", "disk", None)
    ]
    assert stores == ["s3://brain", "/g.omni", "/d.omni"]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("version: 2", "upgrade"),
        ("version: 1\nproject: {name: marked}", ":2: project"),
        ("version: 1\npolicy: {file: marked}", "graphs.<name>.policy"),
        ("version: 1\nqueries: {q: {file: marked}}", "graphs.<name>.queries"),
        ("version: 1\naliases: {a: {query: marked.gq}}", "graphs.<name>.queries"),
        ("version: 1\ngraphs: {g: {uri: https://marked.test}}", "server:"),
        (
            "servers: {p: {url: https://a.test, endpoint: https://marked.test}}",
            "means the same as servers.p.url",
        ),
        ("operator: {actor: a}\ndefaults: {actor: marked}", "means the same"),
        ("servers: {p: {url: https://a.test, token: marked}}", "omnigraph-cred login"),
        (
            "servers: {p: {url: https://a.test, auth: {bearer: {token: marked}}}}",
            "omnigraph-cred login",
        ),
        ("servers: {p: {url: 'https://u:marked@a.test'}}", "omnigraph-cred login"),
        ("graphs: {g: {storage: 's3://u:marked@b'}}", "omnigraph-cred login"),
        (
            "servers: {p: {url: https://a.test, auth: {bearer: {token: {env: marked-x}}}}}",
            "name of a variable",
        ),
        (
            "servers: {p: {url: https://a.test, auth: {bearer: {token: {command: marked x}}}}}",
            "expected a list",
        ),
        (
            "servers: {p: {url: https://a.test, auth: {bearer: {token: {env: A, file: marked}}}}}",
            "exactly one",
        ),
        ("servers: {p: {url: https://a.test, auth: {}}}", "exactly one"),
        (
            "servers: {p: {url: https://a.test, auth: {oauth: {issuer: 'http://marked.test', client_id: c}}}}",
            "https",
        ),
        ("servers: {p: {url: https://a.test, token:marked}}", "omnigraph-cred login"),
        (
            "aliases:\n a:\n  query: q\n  params:\n   u: https://a:marked@b.test",
            "omnigraph-cred login",
        ),
        ("servers: {p: {url: marked}}", ":1: servers.p.url"),
        ("servers:\n  p:\n", ":2: servers.p: 'url' is missing"),
        ("servers:\n  p:\n    url:\xa0marked", "no-break space"),
        ("version:\xa01\nservers: marked", "no-break space"),
        ("servers: [marked]", "expected a mapping"),
        (
            "defaults:\n  branch: a\n  branch: marked",
            ":3: defaults.branch: repeats the key on line 2",
        ),
        ("defaults: {output: marked}", "expected table or kv"),
        ("credentials: {lock_after: marked}", "duration"),
        ("a: 1\nb: [marked\nc: 2\n", ":2: invalid YAML"),
        ("a:\n\tb: marked\n", ":2: invalid YAML: indented with a tab"),
        ("a: 1\nb: \x07marked", ":2: invalid YAML"),
        ("a: !!python/object/apply:os.system [marked]", "tags"),
        ("a: *marked", "no anchor"),
        ("a: &x [*x]", "no anchor"),
        ("a: 1\n---\nb: marked", "second YAML document"),
        ("marked", "key: value"),
        ("graphs: {g: {storage: marked, server: p}}", "exactly one"),
        ("graphs: {g: {branch: marked}}", "exactly one"),
        ("graphs: {g: {server: p, policy: {file: marked}}}", "belong to storage"),
        ("graphs: {g: {server: p, branch: a, snapshot: marked}}", "both"),
        ("graphs: {a/b: {storage: marked}}", "one URL segment"),
        (
            "graphs: {g: {storage: s, queries: {a: {file: marked}, b: {file: f, mcp: {tool_name: a}}}}}",
            "share a tool name",
        ),
    ],
)
async def test_an_error_names_its_place_and_quotes_no_value(local, home, text, says):
    home.config(text)
    error = await local.error("get", server="p")
    assert error["code"] == "bad_config" and says in f"{error['message']} {error['hint']}"
    assert error["message"].startswith(f"{home.path}/config.yaml:") and "marked" not in str(error)


async def test_a_name_stays_a_name(local, home):
    names = ["no", "on", "2024", "null", "1e3", "010"]
    home.config(
        "servers:\n"
        + "".join(f"  {name}: {{url: https://s{n}.test}}\n" for n, name in enumerate(names))
        + "defaults: {server: no}"
    )
    assert list((await view(local))["servers"]) == names
    assert (await resolved(local))["server"] == "no"


@pytest.mark.parametrize(
    "text",
    [
        "",
        "# nothing",
        "---\n",
        "servers:\ngraphs:\ndefaults:\ncli:\noperator:\nserve:\n",
        "version: 1",
    ],
)
async def test_an_empty_file_or_section_loads(local, home, text):
    home.config(text)
    assert await view(local) == {}


async def test_anchors_and_merge_keys_work(local, home):
    home.config(
        PROD
        + "graphs:\n  a: &base {server: prod, branch: x}\n  b: {<<: *base, branch: y}\n  c: *base\n"
    )
    assert [(await resolved(local, graph=name))["branch"] for name in "abc"] == ["x", "y", "x"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
async def test_config_and_dotenv_files_are_read_as_people_save_them(local, home, encoding, newline):
    def saved(text):
        return text.replace("\n", newline).encode(encoding)

    home.project(
        saved(
            "graphs:\n  café:\n    uri: http://localhost:1\n    bearer_token_env: MINE\nauth:\n  env_file: mes clés/.env"
        )
    )
    write(home.cwd / "mes clés" / ".env", saved("export MINE='a#b'\n# é\nOTHER=x"))
    assert await local.token(graph="café") == "a#b"


async def test_a_broken_dotenv_file_names_its_line(local, home):
    home.project("graphs: {g: {uri: 'http://localhost:1'}}\nauth: {env_file: .env}")
    write(home.cwd / ".env", "A=1\n\nmarked words\n")
    assert (await local.error("get", graph="g"))["message"].endswith(".env:3: expected NAME=value")


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20))
HOSTILE = {
    "million nodes": lambda path: path.write_text(BOMB),
    "32 levels": lambda path: path.write_text("a: " + "[" * 100_000),
    "32 levels deep": lambda path: path.write_text(
        "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99))
    ),
    "8 MiB": lambda path: (path.touch(), os.truncate(path, 1 << 40)),
    "8 MiB, aliases": lambda path: path.write_text(f"a: &a {'x' * 10**6}\nb: [{'*a,' * 10**4}]"),
    "not a regular file": os.mkfifo,
    "is not a regular file": lambda path: path.symlink_to("/dev/zero"),
    "a regular file": os.mkdir,
}


@pytest.mark.parametrize("says", HOSTILE)
def test_a_hostile_project_file_is_refused_and_nobody_else_notices(home, says):
    home.login()
    pid = home.pid
    HOSTILE[says](home.cwd / "omnigraph.yaml")
    assert says in home.error("token", "prod")["message"]
    assert (home.token("prod", cwd=home.root), home.pid) == ("T", pid)
    assert home.login(token="a checkout cannot break a login").returncode == 0


async def test_the_cache_of_project_files_is_bounded(local, home, monkeypatch):
    async def visit(folders):
        for number in folders:
            path = write(
                home.root / str(number) / "omnigraph.yaml", f"defaults: {{branch: b{number}}}"
            )
            assert (await view(local, cwd=str(path.parent)))["defaults"]["branch"] == f"b{number}"
        return len(local.services.loader._projects)

    assert await visit(range(100)) == loader.MAX_PROJECTS
    monkeypatch.setattr(loader, "MAX_CACHED_NODES", 30)
    assert await visit([100]) == 10


GRAPHS = f"""
servers: {{prod: {{url: {URL}}}, dev: {{url: 'http://localhost:1/og'}}}}
graphs:
  kb: {{server: prod}}
  pinned: {{server: dev, graph_id: kb, snapshot: v1}}
  old: {{uri: 'http://localhost:2/flat'}}
  disk: {{storage: /g.omni}}
profiles: {{work: {{server: dev, default_graph: hr}}}}
defaults: {{server: prod, graph: kb, branch: b}}
"""


@pytest.mark.parametrize(
    ("choice", "url", "pin"),
    [
        ({}, f"{URL}/graphs/kb", "b"),
        ({"graph": "pinned"}, "http://localhost:1/og/graphs/kb", "v1"),
        ({"graph": "pinned", "branch": "x"}, "http://localhost:1/og/graphs/kb", "x"),
        ({"graph": "dev/a b"}, "http://localhost:1/og/graphs/a%20b", "b"),
        ({"graph": "other", "snapshot": "s"}, f"{URL}/graphs/other", "s"),
        ({"graph": "old"}, "http://localhost:2/flat", "b"),
        ({"graph": "kb", "server": "dev"}, "http://localhost:1/og/graphs/kb", "b"),
        ({"server": "dev"}, "http://localhost:1/og", "b"),
        ({"server": f"{URL}/graphs/hr"}, f"{URL}/graphs/hr", "b"),
        ({"profile": "work"}, "http://localhost:1/og/graphs/hr", "b"),
        ({"env": {"OMNIGRAPH_PROFILE": "work"}}, "http://localhost:1/og/graphs/hr", "b"),
        ({"env": {"OMNIGRAPH_PROFILE": "work"}, "server": "prod"}, f"{URL}/graphs/kb", "b"),
        ({"env": {"OMNIGRAPH_SERVER": "dev"}, "graph": "kb"}, f"{URL}/graphs/kb", "b"),
    ],
)
async def test_a_graph_is_an_entry_or_a_qualified_id_or_an_id(local, home, choice, url, pin):
    home.config(GRAPHS)
    place = await resolved(local, **choice)
    assert (place["url"], [p for p in (place["branch"], place["snapshot"]) if p]) == (url, [pin])


async def test_an_unknown_graph_lists_what_exists_and_an_embedded_one_is_omnigraphs(local, home):
    home.config(GRAPHS.replace("server: prod, graph: kb", "graph: disk"))
    error = await local.error("get", graph="nope")
    assert error["code"] == "unknown_graph" and "disk, kb, old, pinned" in error["message"]
    assert (await resolved(local))["kind"] == "embedded"
    assert (
        "the omnigraph command"
        in (await local.error("prepare_query", kind="query", name="q"))["hint"]
    )


def test_the_actor_and_the_format_cascade(home):
    def shown(*flags):
        text = home.ok("config", "view", "--resolved", "prod/kb", *flags)
        place = json.loads(text)["resolved"] if "--json" in flags else yaml.safe_load(text)
        return place["actor"], place["format"]

    home.config(PROD)
    assert shown() == (None, "table")
    home.config(PROD + "operator: {actor: me}\ndefaults: {output: csv}")
    assert shown() == ("me", "csv")
    home.project("cli: {actor: legacy, output_format: kv}\ndefaults: {output: jsonl}")
    assert shown() == ("legacy", "kv")
    assert shown("--as", "flag", "--format", "csv") == ("flag", "csv")
    assert shown("--format", "csv", "--json")[1] == "json"


def test_view_shows_the_source_and_the_origins_and_never_a_secret(home):
    home.login(token="marked")
    done = home.cred("config", "view", "--resolved", "--show-origin", "--target", "prod/kb")
    assert "source: file" in done.stdout and f"{home.path}/config.yaml:3" in done.stdout
    assert "marked" not in done.stdout and "deprecated" in done.stderr


def test_check_lists_every_problem_of_every_layer(home):
    home.config("servers: {a: {url: x}, b: {url: https://b.test, token: t}}\ntypo: 1")
    write(home.path / "state" / "active.yaml", "[")
    home.project(
        "version: 1\noperator: {actor: x}\ngraphs: {g: {server: nobody}, h: {}}\nquery: {roots: [/etc]}"
    )
    done = home.cred("config", "check", "--json")
    report = json.loads(done.stdout)
    keys = [error["message"].split(": ")[1] for error in report["errors"]]
    assert keys == [
        "servers.a.url",
        "servers.b.token",
        "not a valid state",
        "operator.actor",
        "graphs.h",
        "graphs.g.server",
        "query",
    ]
    assert done.returncode == 6 and len(report["warnings"]) == 1


def test_use_is_state_and_can_be_cleared(home):
    home.login()
    home.login("other", "O", "https://other.test")
    before = (home.path / "config.yaml").read_text()
    assert home.error("use", "nope")["code"] == "unknown_graph"
    home.ok("use", "prod/kb")
    assert home.ok("token") == "T\n" and (home.path / "config.yaml").read_text() == before
    for _ in range(2):
        home.ok("use", "--clear")
    assert home.token() == "!unknown_server" and not (home.path / "state" / "active.yaml").exists()


def test_init_writes_valid_files_here_and_nothing_in_the_home(home):
    outside = write(home.root / "outside", "mine")
    (home.cwd / "policy.yaml").symlink_to(outside)
    assert "--force" in home.error("init")["hint"] and not (home.cwd / "omnigraph.yaml").exists()
    home.ok("init", "--force")
    assert list(home.path.iterdir()) == [] and outside.read_text() == "mine"
    assert home.json("config", "check")["warnings"] == []
    home.ok("policy", "check", "policy.yaml", program="omnigraph-gate")
