import pytest

from omnigraph_cred.omnigraph_api.schema import RowType
from omnigraph_cred.review import values
from omnigraph_cred.review.rows import Row

WORDS = " ".join(f"w{number}" for number in range(100))


@pytest.mark.parametrize(
    ("value", "kind", "shown"),
    [
        (None, "String", "null"),
        ("null", "String", '"null"'),
        ('a" → "b', "String", r'"a\" → \"b"'),
        ("a\n+ Person", "String", r'"a\n+ Person"'),
        ("a\\n", "String", r'"a\\n"'),
        ("\x1b\x9b\u2028\u202e\u200b", None, r'"\x1b\x9b\u2028\u202e\u200b"'),
        ("\u3164\ufe0f\U000e0101\U000e0041", None, r'"\u3164\ufe0f\U000e0101\U000e0041"'),
        (["é", "\r"], "String", r'["é", "\r"]'),
        ({"k": "\u202e"}, None, r'{"k": "\u202e"}'),
        (-1, "Date", "1969-12-31"),
        ([0], "Date", "[1970-01-01]"),
        (2**31 - 1, "Date", "2147483647"),
        ("2026-01-02", "Date", "2026-01-02"),
        ([0.5, 1], "Vector", "vector of 2"),
        ("base64:aGk=", "Blob", "blob of 2 bytes"),
        ("file:///etc/passwd", "Blob", '"file:///etc/passwd"'),
        ("base64:hidden words", "String", '"base64:hidden words"'),
    ],
)
def test_a_value_is_shown_as_what_it_is(value, kind, shown):
    assert values.shown(value, kind) == shown


def test_long_text_shows_the_words_that_changed():
    new = WORDS.replace("w10 ", "ten ").replace(" w90", "")
    assert values.shown_change(WORDS, new, "String") == (
        '…"w7 w8 w9 w10 w11 w12 w13"… → …"w7 w8 w9 ten w11 w12 w13"…, '
        '…"w87 w88 w89 w90 w91 w92 w93"… → …"w87 w88 w89 w91 w92 w93"…'
    )


@pytest.mark.parametrize("new", [WORDS + " ", f"{WORDS} {WORDS}", "", WORDS.replace(" ", "  ", 1)])
def test_no_change_of_a_long_text_is_too_small_to_show(new):
    before, after = values.shown_change(WORDS, new, "String").split(" → ")
    assert before != after


def test_a_text_too_long_to_compare_shows_all_between_its_first_and_last_change():
    middle = " ".join([WORDS] * 50)
    assert values.shown_change(f"a {middle} b", f"c {middle} d", None).count(middle) == 2


def test_a_vector_of_the_same_size_is_seen_to_change():
    assert values.shown_change([1], [2], "Vector") == "vector of 1 → another vector of 1"


def test_a_row_is_named_by_its_key_or_its_ends():
    node = Row(type="T", data={"id": "n1", "a": "Ada Lovelace", "b": 1})
    assert values.name_of(node, RowType({"b": "Date"}, ["a", "b"])) == '"Ada Lovelace", 1970-01-02'
    assert values.name_of(node, RowType()) == "n1"
    edge = Row(edge="E", start="a → b", end="c   born 1", data={"id": "e"})
    assert values.name_of(edge, RowType()) == '"a → b" → "c   born 1"'
