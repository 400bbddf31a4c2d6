"""A result, and the three ways it is shown: a line, a table and a chart."""

import os
import platform
import re
from html import escape
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[1] / "docs"


class Row(NamedTuple):
    what: str
    value: float
    unit: str
    against: str = ""
    baseline: float | None = None
    at_most: float | None = None
    at_least: float | None = None

    @property
    def figure(self):
        """What the goal is about: the ratio or, with no baseline, the value."""
        return self.value / self.baseline if self.baseline else self.value

    @property
    def used(self):
        """The share of the goal's allowance that is used; above 1 is a miss."""
        if self.at_least:
            return self.at_least / self.figure
        return self.figure / self.at_most if self.at_most else None

    def cells(self):
        unit = "x" if self.baseline else f" {self.unit}"
        goal = ""
        if self.used is not None:
            bound = f"at most {self.at_most:g}" if self.at_most else f"at least {self.at_least:g}"
            goal = f"{bound}{unit}: {'met' if self.used <= 1 else 'MISSED'}"
        beside = f"{self.against}: {_number(self.baseline)} {self.unit}" if self.baseline else ""
        ratio = f"{self.figure:.{2 if self.figure > 0.1 else 4}f}x" if self.baseline else ""
        return self.what, f"{_number(self.value)} {self.unit}", beside, ratio, goal


def _number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}"


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Linux, Python {platform.python_version()}"


def line(row):
    return "{:<52}{:>14}  {:<42}{:>8}  {}".format(*row.cells()).replace("`", "").rstrip()


def write(rows):
    table = ["| what | measured | beside | ratio | goal |", "| --- | --- | --- | --- | --- |"]
    table += ["| " + " | ".join(row.cells()) + " |" for row in rows]
    page = DOCS / "performance.md"
    results = f"Measured on {machine()}.\n\n" + "\n".join(table)
    before, rest = page.read_text().split("<!-- results -->")
    after = rest.split("<!-- end -->")[1]
    page.write_text(f"{before}<!-- results -->\n{results}\n<!-- end -->{after}")
    (DOCS / "performance.svg").write_text(_chart([row for row in rows if row.used is not None]))


def _chart(rows):
    left, scale, step = 380, 300, 24
    height = step * len(rows) + 50
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{height}" '
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{left}" y="20">Share of each goal\'s allowance used (shorter is better)</text>',
    ]
    for number, row in enumerate(rows):
        y, width = 32 + step * number, max(0, min(row.used, 1.3)) * scale
        colour = "#3b7ea1" if row.used <= 1 else "#c0392b"
        label = escape(row.what.replace("`", ""))
        parts += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{label}</text>',
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="17" fill="{colour}"/>',
            f'<text x="{left + max(width, scale) + 8:.0f}" y="{y + 13}">{row.used:.0%}</text>',
        ]
    goal = left + scale
    parts += [
        f'<path d="M{goal} 28V{height - 18}" stroke="black" stroke-dasharray="4"/>',
        f'<text x="{goal}" y="{height - 4}" text-anchor="middle">goal</text></svg>',
    ]
    return "\n".join(parts) + "\n"
