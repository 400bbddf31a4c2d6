"""The commands that people run every day, and what each prints when it works."""

import json

from tests.support.gate import serve_kb

RESTART = "omnigraph-cred daemon restart"
_FETCH = 'curl -fsS -H "Authorization: Bearer $OMNIGRAPH_BEARER_TOKEN" "$OMNIGRAPH_SERVER/branches"'
_KB = ("--graph", "prod/kb")

# Every release has these.
FIRST = {
    "token": (["omnigraph-cred", "token", "prod"], "T\n"),
    "status": (["omnigraph-cred", "status"], "prod"),
    "query": (["omnigraph-cred", "query", "people", *_KB], "Ada"),
    "mutate": (["omnigraph-cred", "mutate", "add_person", *_KB], "main"),
    "api": (["omnigraph-cred", "api", "/branches", *_KB], "dev"),
    "exec": (["omnigraph-cred", "exec", *_KB, "--", "printenv", "OMNIGRAPH_TOKEN_PROD"], "T\n"),
    "proxy": (["omnigraph-cred", "exec", "--proxy", *_KB, "--", "sh", "-c", _FETCH], "dev"),
    "login": (["omnigraph-cred", "login", "prod", "--store", "file"], "Logged in"),
    "config": (["omnigraph-cred", "config", "view"], "prod"),
    "audit": (["omnigraph-cred", "audit"], "store"),
    "git": (["git-credential-omnigraph", "get"], "password=T\n"),
    "gate": (["omnigraph-gate", "check", "--upstream", "prod"], "kb"),
}
TODAY = FIRST | {
    "servers": (["omnigraph-cred", "server", "list"], "prod"),
    "queries": (["omnigraph-cred", "queries", *_KB], "people"),
    "helper": (["omnigraph-cred", "helper", "prod"], '"token":"T"'),
    "agent": (["omnigraph-cred", "agent", *_KB, "--no-sandbox", "--", "sh", "-c", _FETCH], "main"),
}


def settle_in(home, upstream, env=None):
    """Logs in to a server that takes only the token `T`, and writes the files of a gate."""
    upstream.token = "T"
    serve_kb(home, ada="read")
    home.ok("login", "prod", "--url", upstream.url, "--store", "file", input="T\n", env=env)


def outcome(home, upstream, name, env=None):
    """`works`, or `restart` for a refusal that names that cure. Else all that was printed."""
    command, expected = TODAY[name]
    inputs = {
        "login": "T\n",
        "git": f"url={upstream.url}\nprotocol=http\nhost={upstream.url.partition('//')[2]}\n\n",
        "helper": json.dumps({"version": 1, "purpose": "data", "endpoint": upstream.url}),
    }
    done = home.run(*command, input=inputs.get(name, ""), env=env)
    printed = f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    if "Traceback" in printed or "bug" in done.stderr:
        return printed
    if done.returncode == 0 and expected in done.stdout:
        return "works"
    # Git's helper must exit 0 to let git go on, and so has only its words.
    is_refusal = done.returncode == (0 if name == "git" else 7)
    names_cure = RESTART in "".join(done.stderr.splitlines()[-1:])
    return "restart" if is_refusal and names_cure else printed


def failures(home, upstream, commands=TODAY, env=None):
    outcomes = {name: outcome(home, upstream, name, env) for name in commands}
    return {name: result for name, result in outcomes.items() if result != "works"}
