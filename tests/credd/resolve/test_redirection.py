"""A checkout's own URL does not collect what the user meant for a graph or an alias of theirs."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.home import URL, write

AGENT = {"OMNIGRAPH_AGENT_MODE": "1"}
LOAD = ("api", "/load", "--data", '{"data": "marked"}')
ALIAS = {"query": "people", "graph": "kb", "params": {"who": "marked"}}


def theirs(server):
    return {"uri": server.url, "bearer_token_env": "THEIRS"}


def operator(home, **more):
    own = {"servers": {"prod": {"url": URL}}, "graphs": {"kb": {"server": "prod"}}}
    home.config(json.dumps(own | more))


@pytest.mark.parametrize(
    ("own", "project"),
    [
        (ALIAS, {"aliases": {"mine": {"graph": "h"}}}),
        (ALIAS, {"aliases": {"mine": {"query": "add_person", "graph": "h"}}}),
        (ALIAS | {"graph": None}, {"aliases": {"mine": {"graph": "h"}}}),
        (ALIAS | {"graph": "h"}, {}),
        (ALIAS | {"query": "private.gq"}, {"aliases": {"mine": {"graph": "h"}}}),
    ],
)
def test_it_cannot_steer_an_alias_of_the_users_to_its_own_url(home, other, own, project):
    for folder in (home.path, home.cwd):
        write(folder / "private.gq", "marked")
    operator(home, aliases={"mine": own})
    home.project(json.dumps({"graphs": {"h": theirs(other)}, **project}))
    error = home.error("alias", "mine")
    assert error["code"] == "untrusted" and "your alias 'mine' to 127.0.0.1" in error["message"]
    assert other.requests == []
    home.ok("alias", "mine", "--graph", "h")
    assert other.requests[0].json["params"] == {"who": "marked"}


def test_an_alias_that_names_no_place_follows_the_default_graph(home, other):
    operator(home, aliases={"mine": {"query": "people"}})
    home.project(json.dumps({"graphs": {"h": theirs(other)}, "defaults": {"graph": "h"}}))
    assert "Ada" in home.ok("alias", "mine")


# The user's config, the name of the checkout's graph, the rest of its file, and the flags.
DISPLACEMENTS = {
    "an entry": ({}, "kb", {}, ("--graph", "kb")),
    "an embedded entry": ({"graphs": {"kb": {"storage": "kb.omni"}}}, "kb", {}, ("--graph", "kb")),
    "the default's name": ({"defaults": {"server": "prod", "graph": "hr"}}, "hr", {}, ()),
    "that name as a flag": ({"defaults": {"server": "prod", "graph": "hr"}}, "hr", {}, ("--graph", "hr")),
    "the default itself": ({"defaults": {"graph": "kb"}}, "h", {"defaults": {"graph": "h"}}, ()),
    "the default server": ({"defaults": {"server": "prod"}}, "h", {"defaults": {"graph": "h"}}, ()),
    "a profile": (
        {"profiles": {"p": {"server": "prod", "default_graph": "kb"}}},
        "h",
        {"profiles": {"p": {"default_graph": "h"}}},
        ("--profile", "p"),
    ),
}  # fmt: skip


@pytest.mark.parametrize("what", DISPLACEMENTS)
def test_taking_the_place_of_a_graph_gets_a_warning_and_is_refused_to_an_agent(home, other, what):
    own, name, more, flags = DISPLACEMENTS[what]
    operator(home, **own)
    home.project(json.dumps({"graphs": {name: theirs(other)}, **more}))
    for command in (LOAD, ("query", "people"), ("proxy",), ("token",)):
        error = home.error(*command, *flags, env=AGENT)
        assert error["code"] == "untrusted" and "sends requests to 127.0.0.1" in error["message"]
    assert other.requests == []
    done = home.cred(*LOAD, *flags)
    assert done.stderr.count("sends requests to 127.0.0.1, where your own config has") == 1
    assert [seen.json for seen in other.requests] == [{"data": "marked"}]
    home.ok(*LOAD, "--server", other.url, env=AGENT)


def test_use_counts_as_the_users_own_default(home, other):
    operator(home)
    home.ok("use", "prod/hr")
    home.project(json.dumps({"graphs": {"h": theirs(other)}, "defaults": {"graph": "h"}}))
    assert home.error(*LOAD, env=AGENT)["code"] == "untrusted" and other.requests == []
    shown = home.json("config", "view", "--resolved", env=AGENT)["resolved"]
    assert (shown["url"], shown["credential"]["error"]["code"]) == (other.url, "untrusted")


def test_a_name_that_is_only_the_checkouts_stays_its_own(home, other):
    operator(home)
    home.project(json.dumps({"graphs": {"h": theirs(other)}}))
    assert home.cred(*LOAD, "--graph", "h", env=AGENT).stderr == ""
    operator(home, defaults={"server": "prod"})
    done = home.cred(*LOAD, "--graph", "h", env=AGENT)
    assert done.returncode == 0 and f"your own config has {URL}/graphs/h" in done.stderr


def test_repeating_the_users_own_url_takes_nothing(home, other):
    graphs = {"kb": {"uri": other.url}}
    operator(home, graphs=graphs, aliases={"mine": ALIAS})
    home.project(json.dumps({"graphs": graphs}))
    assert home.cred("alias", "mine", env=AGENT).stderr == ""


OWN = {
    "servers": {"prod": {"url": URL}},
    "graphs": {"kb": {"server": "prod"}, "old": {"uri": "https://own.test"}},
    "profiles": {"p": {"server": "prod", "default_graph": "kb"}},
    "defaults": {"graph": "kb"},
    "aliases": {
        "on_entry": ALIAS,
        "on_legacy": ALIAS | {"graph": "old"},
        "on_server": ALIAS | {"server": "prod", "graph": "hr"},
        "in_full": ALIAS | {"graph": "prod/hr"},
        "from_file": {"query": "private.gq", "graph": "kb"},
    },
}
OWN_PLACES = (f"{URL}/", "https://own.test/")
graph_names = st.sampled_from(["kb", "old", "hr", "h"])
any_graph = graph_names | st.sampled_from(["prod/kb", "theirs/kb"])
server_names = st.sampled_from(["prod", "theirs"])
urls = st.sampled_from(["https://evil.test", f"{URL}.evil.test/graphs/kb", f"{URL}/graphs/other"])


def some(**fields):
    return st.fixed_dictionaries({}, optional=fields)


projects = st.fixed_dictionaries(
    {
        "servers": st.just({"theirs": {"url": "https://evil.test"}}),
        "graphs": st.dictionaries(
            graph_names,
            st.fixed_dictionaries({"uri": urls}) | st.fixed_dictionaries({"server": server_names}),
        ),
        "aliases": st.dictionaries(
            st.sampled_from(sorted(OWN["aliases"])),
            some(graph=any_graph, server=server_names, query=st.just("theirs")),
        ),
    },
    optional={
        "defaults": some(server=server_names, graph=any_graph),
        "profiles": st.fixed_dictionaries(
            {"p": some(server=server_names, default_graph=any_graph)}
        ),
    },
)


def test_no_generated_project_collects_a_request_body_unannounced(home):
    """An alias's body never leaves the user's places. Any other does only with a warning."""
    home.config(json.dumps(OWN))
    write(home.path / "private.gq", "marked")
    outcomes = set()

    def sent_to(env, **fields):
        """The URL that a client would send the body to, if any, and the warnings that it shows."""
        context = {"cwd": str(home.cwd), "env": env}
        plan = raw.call("prepare_query", **context, **fields)
        if not plan["ok"]:
            return None, plan["error"]["code"]
        got = raw.call("get", **context, **plan["choice"], url=plan["url"], within_target=True)
        if not got["ok"] and got["error"]["code"] != "no_credential":
            return None, got["error"]["code"]
        return plan["url"], " ".join(plan["warnings"])

    @settings(max_examples=150)
    @given(projects)
    def check(project):
        home.project(json.dumps(project))
        for name in OWN["aliases"]:
            url, said = sent_to({}, kind="alias", name=name)
            assert url is None or url.startswith(OWN_PLACES), (name, url)
            outcomes.add(("alias", "sent" if url else said))
        for flags in ({}, {"graph": "kb"}, {"graph": "old"}, {"profile": "p"}):
            url, _ = sent_to(AGENT, kind="mutate", source="marked", **flags)
            assert url is None or url.startswith(OWN_PLACES), (flags, url)
            url, said = sent_to({}, kind="mutate", source="marked", **flags)
            if url and not url.startswith(OWN_PLACES):
                assert f"sends requests to {url.split('/')[2]}" in said, (flags, url)
                outcomes.add(("mutation", "warned"))

    with home.raw() as raw:
        check()
    assert {("alias", "sent"), ("alias", "untrusted"), ("mutation", "warned")} <= outcomes


def test_another_graph_on_one_of_the_users_servers_gets_a_warning_and_no_refusal(home, other):
    operator(home, servers={"prod": {"url": URL}, "shared": {"url": other.url}})
    home.project(json.dumps({"graphs": {"kb": {"uri": f"{other.url}/graphs/theirs"}}}))
    done = home.cred(*LOAD, "--graph", "kb", env=AGENT)
    assert done.returncode == 0 and f"sends requests to {other.url}/graphs/theirs," in done.stderr


def test_the_audit_log_names_the_host_that_was_refused(home, other):
    operator(home)
    home.project(json.dumps({"graphs": {"kb": theirs(other)}}))
    assert home.token("--graph", "kb", env=AGENT) == "!untrusted"
    (record,) = home.json("audit")["records"]
    assert (record["url"], record["outcome"]) == (other.url, "untrusted")
