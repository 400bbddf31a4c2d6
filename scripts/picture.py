"""Draws docs/terminal.svg: the commands below, run on a real terminal against a real server.

The argument is the folder that holds `omnigraph` and `omnigraph-server`.
"""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

from tests.support.home import ROOT, Home, write
from tests.support.keychain import Keychain
from tests.support.terminal import converse

COLUMNS = 106
COMMANDS = (
    "login prod --url {url}",
    "use prod/people",
    "agent --write triage --for 1h -- ./my-agent",
    "review triage",
    "merge triage --delete",
)
# The pause keeps the review's short id at eight letters. Commits of one second need more.
AGENT = """\
#!/bin/sh -e
exec > /dev/null
omnigraph-cred mutate add_person --params '{"name": "Alan Turing", "born": 1912}'
omnigraph-cred mutate add_person --params '{"name": "Ada Lovelace", "born": 1816}'
sleep 2
omnigraph-cred mutate add_colleague --params '{"name": "Alan Turing", "other": "Ada Lovelace"}'
"""
CELL, LINE, MARGIN = 8.45, 19, 16
STYLE = re.compile("\x1b\\[(\\d+)m")
KINDS = {"1": "bold", "32": "added", "33": "changed"}


def transcript(programs):
    """Each line on the screen. One home serves the graph, and another is the newcomer's."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        operator, newcomer = (
            stack.enter_context(contextlib.closing(Home(folder / name))) for name in "ab"
        )
        operator.env["PATH"] = f"{programs}:{operator.env['PATH']}"
        stack.callback(operator.ok, "quickstart", "--stop")
        url, token = operator.json("quickstart")["url"], operator.token()
        keychain = stack.enter_context(contextlib.closing(Keychain())).start()
        newcomer.env |= keychain.env
        write(newcomer.cwd / "my-agent", AGENT, 0o700)
        lines = []
        for command in (command.format(url=url) for command in COMMANDS):
            answers = [("Token: ", f"{token}\n")] if command.startswith("login") else []
            arguments = shlex.split(command)
            status, screen = converse(newcomer, *arguments, answers=answers, columns=COLUMNS)
            assert status == 0 and token not in screen, screen
            lines += [f"$ omnigraph-cred {command}", *screen.splitlines(), ""]
        return lines[:-1]


def drawn(lines):
    texts = []
    for line in lines:
        plain, style = STYLE.sub("", line), STYLE.match(line)
        kind = "typed" if line.startswith("$ ") else KINDS.get(style and style[1], "plain")
        texts += [(kind, plain[at : at + COLUMNS]) for at in range(0, len(plain) or 1, COLUMNS)]
    width, height = round(COLUMNS * CELL + 2 * MARGIN), len(texts) * LINE + 2 * MARGIN
    rows = [
        f'<text x="{MARGIN}" y="{MARGIN + LINE * number - 5}" class="{kind}" '
        f'xml:space="preserve">{escape(text)}</text>'
        for number, (kind, text) in enumerate(texts, 1)
        if text
    ]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            'font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="14">',
            "<style>text { fill: #d8dee9; white-space: pre } .typed { fill: #a3d977 } "
            ".bold { font-weight: bold } .added { fill: #7ee2b8 } "
            ".changed { fill: #ebcb8b }</style>",
            f'<rect width="{width}" height="{height}" rx="8" fill="#1c2128"/>',
            *rows,
            "</svg>\n",
        ]
    )


if __name__ == "__main__":
    (ROOT / "docs" / "terminal.svg").write_text(drawn(transcript(sys.argv[1])))
