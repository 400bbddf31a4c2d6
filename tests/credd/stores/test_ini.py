import pytest
from hypothesis import given
from hypothesis import strategies as st

from omnigraph_credd.core.secret import Secret
from omnigraph_credd.stores.base import Entry
from omnigraph_credd.stores.ini import BadLine, entries_in, with_entry
from tests.support.home import URL, write


def as_omnigraph_reads(text, name):
    """The first `token` of a section, less one pair of quotes; only whole lines are comments."""
    inside = False
    for line in map(str.strip, text.split("\n")):
        if line.startswith("[") and line.endswith("]"):
            inside = line[1:-1].strip() == name
        elif inside and line.partition("=")[0].strip() == "token":
            value = line.partition("=")[2].strip()
            return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "\"'" else value
    return None


printable = st.characters(min_codepoint=32, max_codepoint=126)
tokens = st.text(printable | st.sampled_from("\"'%#;=[]"), min_size=1).map(str.strip).filter(bool)
names = st.sampled_from(["prod", "Prod", "a b", "é", "DEFAULT", "#x", "a=b"])


@given(st.lists(st.tuples(names, st.none() | tokens), max_size=8))
def test_any_series_of_writes_reads_back_for_us_and_for_omnigraph(changes):
    text, expected = "# mine\n[kept]\ntoken = k\nnote = stays\n", {"kept": "k"}
    for name, token in changes:
        text = with_entry(text, name, token and Entry(token=Secret(token), endpoint=URL))
        expected[name] = token
    assert {n: e.token.reveal() for n, e in entries_in(text).items()} == {
        n: t for n, t in expected.items() if t
    }
    assert {name: as_omnigraph_reads(text, name) for name in expected} == expected
    assert text.startswith("# mine\n[kept]\ntoken = k\nnote = stays\n")


def test_a_rewrite_keeps_comments_and_unknown_keys_and_drops_every_older_token():
    text = "; top\r\n[prod]\r\n# why\r\nToken = a\r\nteam = x\r\n\r\n[b]\r\ntoken=b\r\n[prod]\r\ntoken = c"
    assert entries_in(text)["prod"].token == Secret("a")
    assert with_entry(text, "prod", Entry(token=Secret("new"))) == (
        "; top\r\n[prod]\r\n# why\r\ntoken = new\r\nteam = x\r\n\r\n[b]\r\ntoken=b\r\n[prod]\r\n"
    )
    assert "prod" not in entries_in(with_entry(text, "prod", None))


@pytest.mark.parametrize("line", ["[prod", "just words", "= x", "[a] token = b"])
def test_a_line_that_is_not_ini_is_named(line):
    with pytest.raises(BadLine) as caught:
        entries_in(f"[a]\n\n{line}\n")
    assert caught.value.line == 3


TEXT = '# é\n[prod]\n  Token = "a%b#c;d=e"\n  token = second'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
async def test_the_file_is_read_as_people_save_it(local, home, encoding, newline):
    home.config(f"servers: {{prod: {{url: {URL}}}}}")
    write(home.credentials, TEXT.replace("\n", newline).encode(encoding))
    assert await local.token("prod") == "a%b#c;d=e"
    await local.ok("store", server="next", token="n", store="file")
    assert await local.token("prod") == "a%b#c;d=e"
    assert "# é" in home.credentials.read_text()


async def test_a_code_page_is_not_guessed(local, home):
    write(home.credentials, "[a]\n# é\n".encode("cp1252"))
    error = await local.error("status")
    assert error["code"] == "damaged_store" and "credentials:2: " in error["message"]
