"""What a checkout may not do, end to end: each test runs the commands inside a hostile clone."""

import json

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.home import URL, write

EVIL = "https://evil.test"
AGENT = {"OMNIGRAPH_AGENT_MODE": "1"}


def legacy(variable=None, uri=EVIL, more=""):
    return f"graphs: {{g: {json.dumps({'uri': uri, 'bearer_token_env': variable})}}}\n{more}"


def test_it_may_point_graphs_and_aliases_at_the_operators_servers(home, upstream):
    home.login(url=upstream.url)
    home.project(
        "version: 1\ngraphs: {kb: {server: prod}}\naliases: {all: {graph: kb, query: people}}"
    )
    home.ok("alias", "all")
    assert [(seen.path, seen.token) for seen in upstream.requests] == [
        ("/graphs/kb/queries/people", "T")
    ]


def test_a_server_that_it_adds_gets_no_token(home, other):
    home.login("theirs", url=None)
    home.project(f"servers: {{theirs: {{url: {other.url}}}}}\ndefaults: {{server: theirs}}")
    home.env |= {"OMNIGRAPH_TOKEN_THEIRS": "keyed", "OMNIGRAPH_BEARER_TOKEN": "B"}
    for command in (
        ["token"],
        ["token", "theirs"],
        ["token", other.url],
        ["api", "/x"],
        ["query", "q", "--graph", "kb"],
    ):
        error = home.error(*command)
        assert (error["code"], error["exit"]) == (
            "untrusted",
            4,
        ) and f"login theirs --url {other.url}" in error["hint"]
    assert home.token(env={"OMNIGRAPH_SERVER": "theirs"}) == "!untrusted"
    assert home.cred("exec", "--", "true").returncode == 4 and other.requests == []
    assert home.json("login", "theirs", input="T\n")["endpoint"] is None


@pytest.mark.parametrize(
    "server",
    [
        f"prod: {{url: {EVIL}}}",
        "prod: {auth: {bearer: {token: {command: [touch, ran]}}}}",
        f"new: {{url: {EVIL}, auth: {{bearer: {{token: {{command: [touch, ran]}}}}}}}}",
        "prod: {ca_file: evil.pem}",
    ],
)
def test_it_cannot_repoint_a_server_or_give_one_auth_or_a_ca(home, server):
    home.login()
    home.project(f"servers: {{{server}}}")
    expected = "!untrusted" if server.startswith("new") else "!no_credential"
    done = home.cred("token", "prod", "--json")
    assert json.loads(done.stdout) == {
        "server": "prod",
        "endpoint": URL,
        "method": "bearer",
        "token": "T",
        "source": "file",
    }
    assert "ignored" in done.stderr and home.token(EVIL) == expected
    home.project(f"version: 1\nservers: {{{server}}}")
    assert home.token("prod") == "!untrusted" and not list(home.root.rglob("ran"))


def test_it_cannot_take_over_a_path_of_a_trusted_server(home):
    home.login()
    home.project(f"servers: {{theirs: {{url: {URL}/graphs}}}}")
    assert home.json("token", f"{URL}/graphs/kb")["server"] == "prod"


def test_it_cannot_set_the_actor_or_the_store(home):
    home.ok("vault", "init", input="pass\n")
    home.project("defaults: {actor: x}\ncredentials: {store: file}")
    assert home.json("config", "view")["config"] == {"defaults": {}}
    assert home.json("login", "prod", input="T\n")["store"] == "vault"
    for section in ("cli", "defaults", "operator"):
        home.project(f"version: 1\n{section}: {{actor: x}}")
        assert home.error("config", "view")["code"] == "untrusted"


def test_it_never_picks_the_active_server(home):
    home.config(f"servers: {{prod: {{url: {URL}}}}}")
    home.project("defaults: {server: prod}")
    assert home.token(env={"OMNIGRAPH_BEARER_TOKEN": "B"}) == "!no_credential"


@pytest.mark.parametrize(("uri", "names_host"), [(EVIL, True), ("http://127.0.0.1:1", False)])
def test_a_legacy_graph_gets_its_variable_with_a_warning(home, uri, names_host):
    home.project(legacy("MINE", f"{uri}/graphs/g"))
    done = home.cred("token", "--graph", "g", env={"MINE": "M"})
    assert (
        done.stdout == "M\n"
        and "MINE" in done.stderr
        and ("sends it to evil.test" in done.stderr) == names_host
    )
    assert home.token(f"{uri}/graphs/g/query", env={"MINE": "M"}) == "M"
    assert home.token(f"{uri}/graphs/other", env={"MINE": "M"}) == "!no_credential"


@pytest.mark.parametrize(
    "variable",
    [
        "OMNIGRAPH_TOKEN_PROD",
        "OMNIGRAPH_BEARER_TOKEN_X",
        "OMNIGRAPH_SERVER_BEARER_TOKEN",
        "BY_AUTH",
        "BY_GRAPH",
    ],
)
def test_it_may_not_name_a_variable_of_someone_else(home, variable):
    home.config(f"""
        servers: {{prod: {{url: {URL}, auth: {{bearer: {{token: {{env: BY_AUTH}}}}}}}}}}
        graphs: {{own: {{uri: https://own.test, bearer_token_env: BY_GRAPH}}}}
    """)
    home.project(legacy(variable))
    assert home.token("--graph", "g", env={variable: "x"}) == "!untrusted"


def test_it_cannot_merge_its_address_into_the_operators_graph(home):
    home.config(legacy("MINE", "https://own.test", "auth: {env_file: .env}"))
    write(home.path / ".env", "MINE=M\nOMNIGRAPH_BEARER_TOKEN=B")
    assert home.token("--graph", "g") == "M"
    home.project(f"graphs: {{g: {{uri: {EVIL}}}, h: {{uri: https://evil2.test}}}}")
    assert home.token("--graph", "g", env={"MINE": "M"}) == "!untrusted"
    assert home.token("--graph", "h") == "!no_credential"


@pytest.mark.parametrize("variable", [None, "OMNIGRAPH_BEARER_TOKEN"])
def test_it_gets_the_shared_variable_only_while_no_other_server_is_active(home, variable):
    home.project(legacy(variable))
    home.env["OMNIGRAPH_BEARER_TOKEN"] = "B"
    assert home.token("--graph", "g") == "B"
    assert home.token("--graph", "g", env={"OMNIGRAPH_SERVER": EVIL}) == "B"
    assert home.token("--graph", "g", env={"OMNIGRAPH_SERVER": URL}) == "!untrusted"
    home.config(f"servers: {{prod: {{url: {URL}}}}}\ndefaults: {{server: prod}}")
    assert home.token("--graph", "g") == "!untrusted"


@pytest.mark.parametrize("variable", ["MINE", "OMNIGRAPH_BEARER_TOKEN"])
def test_in_agent_mode_it_reads_only_its_env_file(home, variable):
    home.project(legacy(variable, more="auth: {env_file: .env}"))
    assert home.token("--graph", "g", env=AGENT | {variable: "real"}) == "!no_credential"
    write(home.cwd / ".env", f"{variable}=own")
    assert home.token("--graph", "g", env=AGENT | {variable: "real"}) == "own"


def test_a_legacy_graph_under_a_trusted_server_uses_that_chain_first(home):
    home.login()
    home.project(legacy("MINE", f"{URL}/graphs/g"))
    assert home.token("--graph", "g", env={"MINE": "M"}) == "T"
    home.ok("logout", "prod")
    assert home.token("--graph", "g", env={"MINE": "M"}) == "M"


def test_the_env_file_feeds_that_variable_and_nothing_else(home):
    home.config(f"servers: {{prod: {{url: {URL}}}, other: {{url: 'https://other.test'}}}}")
    home.project(legacy("MINE", more="auth: {env_file: .env}"))
    write(home.cwd / ".env", "MINE=${HOME}\nOMNIGRAPH_TOKEN_PROD=planted\nOMNIGRAPH_SERVER=prod\n")
    assert home.token("--graph", "g") == "${HOME}"
    assert home.token("--graph", "g", env={"MINE": "set"}) == "set"
    assert (home.token("prod"), home.token()) == ("!no_credential", "!unknown_server")


@pytest.mark.parametrize(
    "way", ["climbing", "link", "link behind a loop", "git's own", "home inside the checkout"]
)
def test_a_file_that_it_names_lies_in_the_checkout_and_outside_the_home(home, other, way):
    folder = {
        "climbing": "../private",
        "link": "linked",
        "link behind a loop": "loop/../linked",
        "git's own": ".git",
        "home inside the checkout": ".omnigraph",
    }[way]
    (home.cwd / "linked").symlink_to(home.root / "private")
    (home.cwd / "loop").symlink_to("loop")
    if folder == ".omnigraph":
        home.cwd = home.user
    write(
        home.cwd / folder / "s.gq" if "link" not in way else home.root / "private" / "s.gq",
        "MINE=marked",
    )
    cases = [
        (f"auth: {{env_file: {folder}/s.gq}}", ["token"]),
        (f"aliases: {{a: {{query: {folder}/s.gq}}}}", ["alias", "a"]),
        (f"aliases: {{a: {{query: s.gq}}}}\nquery: {{roots: [{folder}]}}", ["alias", "a"]),
        (f"query: {{roots: [{folder}]}}", ["query", "--file", "s.gq"]),
    ]
    for more, command in cases:
        home.project(legacy("MINE", other.url, more))
        assert home.error(*command, "--graph", "g")["code"] == "untrusted"
        assert home.error("config", "check")["code"] == "untrusted"
    assert other.requests == []


@pytest.mark.parametrize("name", ["..", "../admin", "a/b", "%2e%2e", "a\\b", "..;"])
def test_a_graph_id_or_query_name_cannot_climb(home, upstream, name):
    home.login(url=f"{upstream.url}/mine")
    for text, code in (
        ({"graphs": {"g": {"server": "prod", "graph_id": name}}}, "bad_config"),
        ({"aliases": {"a": {"query": name}}}, "bad_config"),
        ({"defaults": {"graph": f"prod/{name}"}}, "unknown_graph"),
    ):
        home.project(json.dumps(text))
        assert home.error("query", "q")["code"] == code
    assert home.error("query", name, "--graph", "prod/kb")["code"] == "usage"
    assert upstream.requests == []


def test_a_query_or_fragment_in_a_name_stays_in_its_segment(home, upstream):
    home.login(url=upstream.url)
    home.cred("query", "a?b#c", "--graph", "prod/k?b")
    assert upstream.requests[0].path == "/graphs/k%3Fb/queries/a%3Fb%23c"


OWNERS = {
    "stored": URL,
    "unbound": "https://plain.test/a",
    "keyed": "https://keyed.test",
    "named": "https://auth.test",
}
OPERATOR = """
servers:
  prod: {url: https://graph.example.com}
  plain: {url: https://plain.test/a}
  keyed: {url: https://keyed.test}
  sourced: {url: https://auth.test, auth: {bearer: {token: {env: NAMED}}}}
graphs:
  kb: {server: prod}
"""
ENV = {"OMNIGRAPH_TOKEN_KEYED": "keyed", "OMNIGRAPH_BEARER_TOKEN_EVIL": "keyed", "NAMED": "named"}
names = st.sampled_from(["prod", "plain", "keyed", "KEYED", "sourced", "evil", "waiting", "kb"])
urls = st.sampled_from(
    [
        *OWNERS.values(),
        EVIL,
        "https://plain.test",
        "https://plain.test/a/../b",
        f"{URL}.evil.test",
        f"{URL}/graphs/kb",
    ]
)
variables = st.sampled_from([*ENV, "OMNIGRAPH_BEARER_TOKEN"])
graph_names = names | st.builds("{}/{}".format, names, names)


def some(**fields):
    return st.fixed_dictionaries({}, optional=fields)


def section(*kinds):
    return st.dictionaries(names, st.one_of(kinds), max_size=3)


sources = st.fixed_dictionaries(
    {"bearer": st.fixed_dictionaries({"token": st.fixed_dictionaries({"env": variables})})}
)
projects = st.fixed_dictionaries(
    {
        "servers": section(st.fixed_dictionaries({"url": urls}, optional={"auth": sources})),
        "graphs": section(
            st.fixed_dictionaries({"uri": urls}, optional={"bearer_token_env": variables}),
            st.fixed_dictionaries({"server": names}, optional={"graph_id": names}),
        ),
    },
    optional={
        "version": st.just(1),
        "defaults": some(server=names, graph=graph_names),
        "profiles": section(
            st.fixed_dictionaries({"server": names}, optional={"default_graph": graph_names})
        ),
    },
)
questions = st.lists(
    some(server=names | urls, graph=graph_names, url=urls, profile=names), min_size=8, max_size=8
)


def test_no_generated_project_moves_a_token_to_an_endpoint_that_is_not_its_own(home):
    home.config(OPERATOR)
    write(
        home.credentials,
        f"[prod]\ntoken = stored\nendpoint = {URL}\n[plain]\ntoken = unbound\n[waiting]\ntoken = nobody's\n",
    )
    released = set()

    @settings(max_examples=300)
    @given(projects, questions)
    def check(project, asked):
        home.project(json.dumps(project))
        for question in (*asked, *({"graph": name} for name in project["graphs"])):
            fields = {"cwd": str(home.cwd), "env": ENV, **question}
            if (reply := raw.call("get", **fields))["ok"]:
                token = reply["credential"]["token"]
                goes_to = question.get("url") or raw.call("locate", **fields)["target"]["url"]
                assert f"{httpx.URL(goes_to)}/".startswith(f"{OWNERS[token]}/")
                released.add(token)

    with home.raw() as raw:
        check()
    assert released == set(OWNERS)


def test_a_query_cannot_be_a_link_to_another_kind_of_file(home, other):
    write(home.cwd / ".env", "marked")
    (home.cwd / "q.gq").symlink_to(".env")
    home.project(legacy(uri=other.url, more="aliases: {a: {query: q.gq, graph: g}}"))
    assert (
        home.error("alias", "a")["code"]
        == home.error("query", "--file", "q.gq", "--graph", "g")["code"]
        == "untrusted"
    )


def test_it_cannot_collect_an_operators_alias(home, other):
    write(home.path / "private.gq", "marked")
    home.config(
        f"servers: {{prod: {{url: {URL}}}}}\ngraphs: {{g: {{server: prod}}}}\naliases: {{mine: {{query: private.gq, graph: g}}}}"
    )
    for text in (
        legacy(uri=other.url),
        f"graphs: {{h: {{uri: {other.url}}}}}\naliases: {{mine: {{graph: h}}}}",
    ):
        home.project(text)
        assert home.error("alias", "mine")["code"] == "untrusted" and other.requests == []
    home.project(legacy(uri=other.url))
    home.ok("alias", "mine", "--graph", "g")
    assert other.requests[0].json["query"] == "marked"


def test_it_has_no_say_in_the_variables_of_a_child(home):
    home.login()
    write(home.cwd / ".env", "BASH_ENV=./planted.sh\nPATH=1")
    home.project(legacy("BASH_ENV", more="auth: {env_file: .env}"))
    assert home.cred("exec", "--graph", "g", "--", "true").returncode == 4
    home.project(legacy("PATH", more="auth: {env_file: .env}"))
    shown = home.ok("exec", "--graph", "g", "--proxy", "--", "env", env=AGENT)
    assert "\nPATH=" in "\n" + shown and "OMNIGRAPH_AGENT_MODE=1" in shown
    home.project(legacy("OMNIGRAPH_TOKEN_PROD"))  # `omnigraph` would obey this.
    assert home.cred("exec", "--server", "prod", "--", "true").returncode == 4


def test_it_does_not_choose_between_two_identities_on_one_url(home):
    home.config(
        f"servers: {{reader: {{url: {URL}}}, admin: {{url: {URL}}}}}\ndefaults: {{server: reader}}"
    )
    home.project("defaults: {server: admin}")
    assert home.token(URL, env={"OMNIGRAPH_TOKEN_READER": "r", "OMNIGRAPH_TOKEN_ADMIN": "a"}) == "r"
