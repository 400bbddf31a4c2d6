"""The manual is short, current and whole. test_guides.py runs its commands."""

import ast
import itertools
import re

import pytest

from omnigraph_credd.wire import VERSION, errors
from scripts import reference
from tests.support.home import ROOT, write

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
NO_GUIDES = ("architecture", "glossary", "performance", "protocol", "security")
GUIDES = [page for page in MANUAL if page.parent.name == "docs" and page.stem not in NO_GUIDES]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    ROOT / "benchmarks/README.md",
    ROOT / "tests/README.md",
    *MANUAL,
]
EXAMPLES = [
    pytest.param(text, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, text in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S))
]


def is_generated(page):
    return page.read_text().startswith(reference.NOTICE)


def links_in(page):
    """The path and the anchor of each link to a file of ours."""
    prose = re.sub(r"(?s)```.*?```", "", page.read_text())
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose)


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
    assert checked["errors"] == []
    assert [note for note in checked["notes"] if not expected.search(note)] == []


def test_the_example_policy_passes_its_cases(home):
    arguments = ("policy", "test", "policy.yaml", "--tests", "policy.tests.yaml")
    assert (
        home.json(*arguments, program="omnigraph-gate", cwd=ROOT / "examples" / "gate")["passed"]
        == 5
    )


def test_the_generated_pages_are_of_todays_code():
    written = {page.name: page.read_text() for page in MANUAL if is_generated(page)}
    assert written == reference.pages(), "run: make docs"


def test_the_generated_pages_leave_out_no_flag_error_or_field():
    pages = reference.pages()
    assert not [code for code in errors._KINDS if f"`{code}`" not in pages["commands.md"]]
    for kind, *words in map(
        str.split, (ROOT / "tests/public_surface.txt").read_text().splitlines()
    ):
        if kind == "socket":
            named = [word for word in words[:2] if word != "*"]
            assert all(re.search(f"`(op: )?{word}`", pages["messages.md"]) for word in named), words
        elif kind == "command" and "=" not in words[-1] and not words[-1].isupper():
            assert words[-1] in pages["commands.md"], words


def test_the_manual_stays_short():
    """To add more than this, first cut what is said twice."""
    written = [ROOT / "README.md", *itertools.filterfalse(is_generated, MANUAL)]
    assert sum(len(page.read_text().split()) for page in written) <= 23_000


def test_the_readme_leads_to_each_page():
    linked = {(ROOT / path).resolve() for path, _ in links_in(ROOT / "README.md")}
    assert set(MANUAL) <= linked


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.stem)
def test_each_section_of_a_guide_that_has_commands_is_named_by_a_test_of_that_guide(page):
    """The recipes of providers.md are read through the fixture `recipe`."""
    mark = "recipe" if page.stem == "providers" else page.name
    sources = (path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    tests = "".join(source for source in sources if mark in source or page.name in source)
    sections = re.findall(r"(?ms)^#{1,2} (?!\S+\.yaml)([^\n]*)(.*?)(?=^## |\Z)", page.read_text())
    with_commands = [title for title, text in sections if re.search("```(sh|console|python)", text)]
    assert with_commands
    assert [title for title in with_commands if f'"{title}"' not in tests] == []


def test_the_changelog_has_this_release():
    assert f"\n## {VERSION.partition('.dev')[0]}" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in links_in(page):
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
    assert len(messages) > 10
    missing = [
        m
        for m in messages
        if not re.search(".*".join(map(re.escape, m.split("…"))).removeprefix(".*"), texts)
    ]
    assert missing == []
