"""The manual's examples, for tests that run them as they are written."""

import re

from tests.support.home import ROOT, write
from tests.support.terminal import Terminal

_DIFFERS_IN_EACH_RUN = {
    "TIME": r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ",
    "COMMIT": r"\b[0-9A-Z]{26}\b|(?<=, at )[0-9A-Z]{8,}\b",
    "LEASE": r"\b[0-9a-f]{8}\b",
    "LEFT": r"\b(1h00m|59m(\d\ds)?)\b",
}


def blocks(page, heading, language):
    return "\n".join(each_block(page, heading, language))


def each_block(page, heading, language):
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1].split("\n## ")[0]
    found = re.findall(f"```{language}\n(.*?)```", section, re.S)
    assert found
    return found


def filled_in(text, blanks):
    """In one pass, so that no value is taken for another blank."""
    if not blanks:
        return text
    return re.sub("|".join(map(re.escape, blanks)), lambda found: str(blanks[found[0]]), text)


def stand_in_for(home, program, script):
    """It comes before any real program of that name."""
    write(home.root / "bin" / program, f"#!/bin/sh -e\n{script}\n", 0o700)
    home.env["PATH"] = f"{home.root}/bin:{home.env['PATH']}"


def steady(text):
    for name, pattern in _DIFFERS_IN_EACH_RUN.items():
        text = re.sub(pattern, name, text)
    return text


def assert_shown(shown, printed):
    """The words have to be the same, but for times and ids. In `shown`, `…` stands for any text."""
    shown, printed = (" ".join(steady(text).split()) for text in (shown, printed))
    pattern = ".*".join(re.escape(part.strip()) for part in shown.split("…"))
    assert re.fullmatch(pattern, printed), printed


def follow(home, page, heading, blanks=None, typed=""):
    """Runs a section's `console` blocks at a terminal, and compares what each command prints.

    `blanks` are replaced in the text. A line that ends in a colon is a prompt, and gets `typed`.
    """
    text = blocks(page, heading, "console").replace("\\\n", "")
    text = filled_in(text, {"/home/ada": home.user} | (blanks or {}))
    for command, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
        terminal = Terminal(home, "sh", "-c", command, env={"NO_COLOR": "1", "PAGER": "cat"})
        for prompt in re.findall(r"(?m)^.*:$", shown):
            terminal.answer_next(prompt, f"{typed}\n")
        status = terminal.finish()
        assert_shown(shown, terminal.screen)
        assert (status != 0) == ("error: " in shown), command
