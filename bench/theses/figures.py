"""A rerun's figure beside the printed one, and Markdown tables of them."""

import json
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[2]
PRINTED = {
    case["id"]: case
    for case in json.loads((ROOT / "tests" / "data" / "printed_studies.json").read_text())
}
FAR = 3
"""A figure this many standard errors from the printed one is marked."""


class Figure(NamedTuple):
    """Our value with its Monte Carlo error, and the printed one with that of their difference."""

    value: float
    error: float
    printed: float | None = None
    joint: float = 0.0
    digits: int = 3

    @property
    def distance(self):
        """In standard errors, beyond what rounding explains."""
        gap = abs(self.value - self.printed) - 0.5 * 10.0**-self.digits
        return 0.0 if gap <= 0 else gap / self.joint if 0 < self.joint < math.inf else math.inf

    def __str__(self):
        text = f"{self.value:.{self.digits}f}".replace("inf", "∞")
        if 0 < self.error < math.inf:
            text += f" ({math.ceil(self.error * 10**self.digits)})"
        if self.printed is not None:
            text += f" / {self.printed:.{self.digits}f}"
            text = f"**{text}**" if self.distance > FAR else text
        return text.replace("-", "\N{MINUS SIGN}")


def scaled(value, error, count, printed, their_count=500, digits=3):
    """A figure from `count` replicates. The printed one's error is ours, for its own count."""
    return Figure(value, error, printed, error * math.sqrt(1 + count / their_count), digits)


def measured(row, measure, printed, **options):
    """From a row of a study's summary."""
    count = row.replicates - row.failed
    return scaled(row[measure], row[f"{measure}_mcse"], count, printed, **options)


def rate(flags, printed=None, their_count=500):
    share, count = np.mean(flags), len(flags)
    figure = Figure(share, math.sqrt(share * (1 - share) / count))
    if printed is None:
        return figure
    pooled = (share * count + printed * their_count) / (count + their_count)
    joint = math.sqrt(pooled * (1 - pooled) * (1 / count + 1 / their_count))
    return figure._replace(printed=printed, joint=joint)


def correlation(x, y, printed, their_count=500):
    """Its mean over samples of the printed one's size, whose spread is that one's error.

    A bootstrap would understate it, since the largest statistic of a sample counts for so much.
    """
    samples = (
        np.reshape(np.asarray(a)[: len(a) - len(a) % their_count], (-1, their_count))
        for a in (x, y)
    )
    found = [pd.Series(a).corr(pd.Series(b)) for a, b in zip(*samples, strict=True)]
    error = np.std(found, ddof=1) / math.sqrt(len(found))
    return scaled(np.mean(found), error, len(found), printed, 1)


class Table(NamedTuple):
    header: list
    rows: list

    @property
    def compared(self):
        """The figures that have a printed one beside them."""
        entries = (entry for row in self.rows for entry in row)
        return [each for each in entries if isinstance(each, Figure) and each.printed is not None]

    def __str__(self):
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in (self.header, *self.rows)]
        lines.insert(1, "|" + "---|" * len(self.header))
        return "\n".join(lines)


def agreement(tables):
    """For each table with printed figures: how many, and how many are far from ours."""
    rows = []
    for name, table in tables.items():
        if distances := [figure.distance for figure in table.compared]:
            far = sum(distance > FAR for distance in distances)
            rows.append([name, len(distances), far])
    return Table(["Table", "Figures", "In bold"], rows)


def write_into(page, tables):
    """Replace the table that follows each "<!-- name -->" in the page."""
    text = page.read_text("utf-8")
    for name, table in tables.items():
        mark = f"<!-- {name} -->\n"
        text, count = re.subn(rf"{re.escape(mark)}(\|.*\n)*", f"{mark}{table}\n", text)
        if count != 1:
            raise ValueError(f"{page.name} must have {mark.strip()} once.")
    page.write_text(text, "utf-8")
