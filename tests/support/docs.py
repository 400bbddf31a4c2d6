"""The manual's examples, for tests that run them as they are written."""

import re
import shlex

from tests.support.home import ROOT


def blocks(page, heading, language):
    return "\n".join(each_block(page, heading, language))


def each_block(page, heading, language):
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1].split("\n## ")[0]
    found = re.findall(f"```{language}\n(.*?)```", section, re.S)
    assert found
    return found


def sessions(page):
    """The arguments of each `omnigraph-cred` in its console blocks, and the output shown for it."""
    text = "".join(re.findall("```console\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S))
    found = re.findall(r"(?m)^\$ omnigraph-cred (.*)\n((?:[^$].*\n)*)", text)
    assert found
    return [(shlex.split(command), shown) for command, shown in found]
