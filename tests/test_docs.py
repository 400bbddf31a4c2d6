"""The docs' examples work, and the references are complete."""

import ast
import re
import sys

import pytest

from omnigraph_credd.wire import errors
from tests.support.docs import blocks, sessions
from tests.support.gate import serve_kb
from tests.support.home import ROOT, URL, write
from tests.support.newer_install import https_server, install_newer_cli

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [
    pytest.param(text, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, text in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S))
]


@pytest.mark.parametrize("text", EXAMPLES)
async def test_each_yaml_example_loads_as_the_file_that_its_first_line_names(local, home, text):
    name = text.split()[1]
    if name.endswith("policy.yaml"):
        write(home.cwd / "policy.yaml", text)
        assert (await local.ok("policy_check", file="policy.yaml"))["rules"]
        return
    if name.endswith("omnigraph.yaml"):
        home.config("servers: {prod: {url: https://graph.example.com}}")
        home.project(text)
    elif name.endswith("credd.yaml"):
        home.config("servers: {prod: {url: https://graph.example.com}}")
        write(home.path / "credd.yaml", text)
    else:
        assert name.endswith("config.yaml")
        home.config(text)
    checked = await local.ok("config_check")
    # The files that an example names are not there.
    expected = re.compile("deprecated|does not exist$|there is no file")
    assert checked["errors"] == [] and all(map(expected.search, checked["notes"]))


def test_the_example_policy_passes_its_cases(home):
    arguments = ("policy", "test", "policy.yaml", "--tests", "policy.tests.yaml")
    assert (
        home.json(*arguments, program="omnigraph-gate", cwd=ROOT / "examples" / "gate")["passed"]
        == 5
    )


def test_every_operation_field_error_and_flag_is_documented():
    protocol, commands = (
        (ROOT / "docs" / f"{name}.md").read_text() for name in ("protocol", "reference/commands")
    )
    assert not [code for code in errors._KINDS if f"`{code}`" not in commands]
    for kind, *words in map(
        str.split, (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
    ):
        if kind == "socket":
            assert all(re.search(f"`{word}[`*]", protocol) for word in words[:2] if word != "*"), (
                words
            )
        elif kind == "command" and "=" not in words[-1] and not words[-1].isupper():
            assert words[-1] in commands, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_each_message_under_troubleshooting_is_one_that_the_code_can_give():
    def texts_in(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.JoinedStr):
                yield "".join(
                    getattr(part, "value", "") if isinstance(part, ast.Constant) else "…"
                    for part in node.values
                )
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value

    sources = [*ROOT.glob("omnigraph_credd/**/*.py"), *ROOT.glob("clients/**/*.py")]
    texts = "\n".join(text for path in sources for text in texts_in(path))
    cells = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs" / "troubleshooting.md").read_text())
    messages = [message for cell in cells for message in re.findall("`(.*?)`", cell)]
    assert len(messages) > 30
    missing = [
        m
        for m in messages
        if not re.search(".*".join(map(re.escape, m.split("…"))).removeprefix(".*"), texts)
    ]
    assert missing == ["the token is empty"]  # Made of two parts. tests/clients provokes it.


def test_the_page_on_servers_prints_what_it_shows(home, keychain):
    home.login()
    home.login("staging", "S", "https://staging.example.com")
    for arguments, shown in sessions("servers.md"):
        assert home.ok(*arguments) == shown


def test_the_guides_work_as_written(home, upstream):
    """With a loopback server for the example's, and scripts for the programs that are not ours."""

    def local(text):
        return text.replace("https://graph.example.com", upstream.url)

    def follow(heading, **env):
        done = home.run("sh", "-ec", local(blocks("ci.md", heading, "sh")), env=env)
        assert done.returncode == 0, done.stderr

    write(home.root / "bin" / "vault", "#!/bin/sh\necho minted\n", 0o700)
    home.env["PATH"] += f":{home.root}/bin"
    follow("One server", SECRET_FROM_CI="from-ci")
    home.config(local(blocks("ci.md", "Several servers", "yaml")))
    follow("Several servers", SECRET_FROM_CI="for-prod", OTHER_SECRET_FROM_CI="other")
    home.config(local(blocks("keeping-tokens.md", "Take a token from a secret manager", "yaml")))
    reader = ("exec", "--graph", "prod/kb", "--proxy", "--read-only", "--")
    home.ok(*reader, "omnigraph-cred", "query", "people", env={"OMNIGRAPH_AGENT_MODE": "1"})
    tokens = [seen.token for seen in upstream.requests if seen.method == "POST"]
    assert tokens == ["from-ci", "for-prod", "minted"]


def test_the_guide_for_the_newer_releases_works_as_written(home):
    """With stand-ins. `make interop` runs the guide for the older releases, with the real CLI."""
    install_newer_cli(home)
    with https_server(home, token="T") as server:
        home.env["SSL_CERT_FILE"] = home.path / "ca.pem"
        for heading in ("With 0.14 and later", "Through the proxy"):
            script = blocks("omnigraph.md", heading, "sh")
            done = home.run("sh", "-ec", script.replace(URL, server.url), input="T\n")
            assert done.returncode == 0 and "Ada" in done.stdout, done.stderr


def test_the_python_examples_run(home, upstream):
    serve_kb(home, ada="read")
    headings = ("Python", "httpx and requests", "trio and asyncio", "Verifying callers")
    program = "\n".join(blocks("python.md", heading, "python") for heading in headings)
    program = program.replace("https://graph.example.com", upstream.url)
    done = home.run(
        sys.executable, "-c", f"{program}\nimport trio; trio.run(main); print(token, status)"
    )
    assert done.stdout == "s3cret 401\n", done.stderr
    assert [seen.token for seen in upstream.requests] == ["s3cret"] * 2
