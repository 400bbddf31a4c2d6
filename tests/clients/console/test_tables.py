"""A table in a pipe cuts no value, and is about as large as its values."""

from omnigraph_cred.console.tables import TablePrinter


def test_a_wide_cell_is_whole_and_widens_no_other_row(capsys):
    wide = "word " * 4000 + "end"
    TablePrinter(["NOTE", "N"]).show([["short", "1"], [wide, "2"], ["日本", "3"]])
    assert capsys.readouterr().out == f"NOTE   N\nshort  1\n{wide}  2\n日本   3\n"


def test_a_width_that_was_asked_for_keeps_wrapped_lines_in_their_column(capsys):
    TablePrinter(["A", "B"], width=200, wrap=True).show([["a" * 300, "b" * 300]])
    assert capsys.readouterr().out.splitlines()[2] == "a" * 100 + " " * 102 + "b" * 100


def test_later_rows_come_under_the_same_head_and_no_column_shrinks(capsys):
    table = TablePrinter(["A", "B"])
    for cell in ("aaa", "a", "aaaaa", "a"):
        table.show([[cell, "b"]])
    assert capsys.readouterr().out == "A    B\naaa  b\na    b\naaaaa  b\na      b\n"
