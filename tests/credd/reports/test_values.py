"""Values arrive as they were meant, and `config check` and `config view` say what is so."""

import json

import pytest

from tests.support.home import URL, write

ADA = {"name": "Adé"}


@pytest.fixture
def prod(home, upstream):
    home.login(url=upstream.url)
    home.project("aliases: {a: {graph: prod/kb, query: people, args: [name]}}")
    return upstream


async def test_an_aliass_parameters_are_read_as_yaml_1_2_reads_them(local, home):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    params = "{a: False, b: TRUE, c: 'False', d: no, e: Null, f: [True], g: 12e45678, h: 1.5}"
    home.project(f"aliases: {{a: {{graph: prod/kb, query: q, params: {params}}}}}")
    body = (await local.ok("prepare_query", kind="alias", name="a"))["body"]
    assert json.dumps(json.loads(body)["params"]) == (
        '{"a": false, "b": true, "c": "False", "d": "no", "e": null, "f": [true], '
        '"g": "12e45678", "h": 1.5}'
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_params_come_from_a_file_or_standard_input(home, prod, encoding):
    data = (json.dumps(ADA, ensure_ascii=False) + "\r\n").encode(encoding)
    write(home.cwd / "my params.json", data)
    home.ok("alias", "a", "--params", "@my params.json")
    home.ok("query", "people", "--graph", "kb", "--params", "@-", input=data)
    assert [seen.json["params"] for seen in prod.requests] == [ADA, ADA]


def test_a_byte_order_mark_on_the_command_line_is_dropped(home, prod):
    home.ok("alias", "a", "--params", "\ufeff" + json.dumps(ADA))
    home.ok("alias", "a", "\ufeffAdé")
    assert [seen.json["params"] for seen in prod.requests] == [ADA, ADA]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (
            ("alias", "a", "--params", '{"name": "Ad\udce9"}'),
            "--params holds bytes that are not UTF-8",
        ),
        (("alias", "a", "Ad\udce9"), "an argument holds bytes that are not UTF-8"),
        (("query", "--graph", "kb", "-e", "\udce9"), "-e holds bytes that are not UTF-8"),
        (("alias", "a", "--branch", "\udce9"), "--branch holds bytes that are not UTF-8"),
        (("alias", "a", "--params", "@latin"), "latin: this is not UTF-8 or UTF-16 text"),
        (("alias", "a", "--params", "@absent"), "cannot read absent for --params"),
        (("alias", "a", "--params", "@-"), "standard input is empty"),
        (("alias", "a", "--params", "@large"), "large is over the limit"),
        (("alias", "a", "--params", '{"marked" 1}'), "not a JSON object: Expecting ':' delimiter"),
    ],
)
def test_what_cannot_be_sent_as_it_was_meant_is_refused_with_its_cause(home, prod, arguments, said):
    write(home.cwd / "latin", json.dumps(ADA, ensure_ascii=False).encode("latin-1"))
    write(home.cwd / "large", json.dumps({"name": "x" * (1 << 20)}))
    error = home.error(*arguments)
    assert said in error["message"] and "marked" not in error["message"]
    assert error["exit"] == 2 and prod.requests == []


@pytest.mark.parametrize("line", ["abc  # marked", "abc ; marked", '"abc" # marked'])
def test_a_note_after_a_token_is_served_as_omnigraph_would_with_a_warning(home, line):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    write(home.credentials, f"[prod]\ntoken = {line}\n")
    done = home.cred("token")
    assert done.stdout == f"{line}\n" and "marked" not in done.stderr
    for said in (done.stderr, home.cred("status").stderr):
        assert "the token of 'prod' seems to end in a comment" in said
    write(home.credentials, "[prod]\n# A note.\ntoken = a#b\n")
    assert home.cred("token").stderr == ""


@pytest.mark.parametrize(
    ("project", "note"),
    [
        ("aliases: {a: {query: gone.gq}}", "aliases.a: there is no file gone.gq"),
        ("aliases: {a: {query: q.gq, name: hidden}}", "has no query 'hidden' (it has: people)"),
        ("aliases: {a: {query: empty.gq}}", "aliases.a: its file has no query"),
        ("graphs: {g: {storage: g, queries: {q: {file: gone.gq}}}}", "gone.gq does not exist"),
        ("graphs: {g: {storage: g, queries: {q: {file: q.gq}}}}", "its file has no query 'q'"),
        ("graphs: {g: {storage: g, policy: {file: gone.yaml}}}", "gone.yaml does not exist"),
        ("query: {roots: [gone]}", "gone does not exist"),
        ("serve: {graphs: [typo], policies: {kb: {}}}", "serve.graphs: there is no graph 'typo'"),
        ("graphs: {g: {server: prod}}\nserve: {graphs: [g]}", "'g' is a remote graph"),
        (
            "graphs: {g: {storage: g, queries: {people: {file: q.gq}}}}\n"
            "aliases: {a: {graph: g, query: typo}}",
            "the graph 'g' has no stored query 'typo' (it has: people)",
        ),
        ("auth: {env_file: empty.gq}", "no graph here reads it"),
        (
            "auth: {env_file: empty.gq}\ngraphs: {g: {uri: 'https://g.test', bearer_token_env: G}}",
            "it is read only for G",
        ),
    ],
)
async def test_config_check_notes_what_would_fail_later(local, home, project, note):
    home.config(f"servers: {{prod: {{url: '{URL}'}}}}")
    write(
        home.cwd / "q.gq", '// query hidden() {}\nquery people() @description("query hidden(") {}'
    )
    write(home.cwd / "empty.gq", "")
    home.project(project)
    checked = await local.ok("config_check")
    (only,) = checked["notes"]
    assert note in only and "omnigraph.yaml:" in only and checked["errors"] == []


def test_notes_leave_the_exit_status_and_a_sound_config_has_none(home):
    home.login()
    write(home.cwd / "queries" / "q.gq", "query people() {}")
    sound = """
        graphs: {g: {storage: g, queries: {people: {file: queries/q.gq}}}}
        query: {roots: [queries]}
        aliases: {a: {query: q.gq, name: people}, b: {graph: prod/kb, query: the_servers}}
        serve: {graphs: [g]}
        """
    home.project(sound)
    assert home.json("config", "check")["warnings"] == []
    home.project(sound + "auth: {env_file: .env}")
    said = home.ok("config", "check")
    assert ".env does not exist" in said and "env_file is deprecated" in said


async def test_config_check_tells_a_checkout_nothing_of_files_outside_it(local, home):
    write(home.root / "secret.gq", "query marked() {}")
    stored = "{a: {file: ../secret.gq}, b: {file: ../absent.gq}}"
    home.project(f"graphs: {{g: {{storage: g, queries: {stored}}}}}")
    assert (await local.ok("config_check"))["notes"] == []


def test_the_resolved_view_works_with_no_default(home):
    home.config("defaults: {output: kv, branch: dev}")
    done = home.cred("config", "view", "--resolved")
    assert done.returncode == 0 and "kind: none" in done.stdout and "no default" in done.stderr
    shown = home.json("config", "view", "--resolved")["resolved"]
    assert (shown["kind"], shown["branch"]) == ("none", "dev")
    home.login()
    assert home.json("config", "view", "--resolved")["resolved"]["url"] == URL


@pytest.mark.parametrize(("typed", "seconds"), [("15m", 900), ("90", 90), ("1.5h", 5400)])
def test_a_duration_prints_as_typed_and_is_seconds_in_json(home, typed, seconds):
    home.config(f"credentials: {{lock_after: {typed}}}")
    assert f"lock_after: {typed}\n" in home.ok("config", "view")
    assert typed in home.ok("config", "view", "--show-origin").split()
    shown = home.json("config", "view", "--show-origin")
    assert shown["config"]["credentials"]["lock_after"] == shown["origins"][0]["value"] == seconds


def test_the_project_may_be_named_by_its_folder(home):
    home.login()
    folder = write(home.root / "app" / "omnigraph.yaml", "defaults: {graph: prod/kb}").parent
    assert home.json("use", env={"OMNIGRAPH_CONFIG": folder})["default"]["graph"] == "kb"
    assert home.json("use", "--config", folder)["default"]["source"] == "project"
    assert home.token(env={"OMNIGRAPH_CONFIG": home.path}) == "T"
    error = home.error("token", env={"OMNIGRAPH_CONFIG": home.cwd})
    assert error["message"] == f"{home.cwd}/omnigraph.yaml does not exist"
