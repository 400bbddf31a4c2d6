"""The manual's examples, for tests that run them as they are written."""

import re

from tests.support.home import ROOT


def blocks(page, heading, language):
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1].split("\n## ")[0]
    found = re.findall(f"```{language}\n(.*?)```", section, re.S)
    assert found
    return "\n".join(found)
