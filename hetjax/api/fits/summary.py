"""Laying out a fit's summary as text and as HTML."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

_WIDTH = 88
_MOST_ROWS = 200
_FORMATS = {"se_error": ".2g", "threshold_se": ".2g", "cor": ".3f", "weight": ".3g"}
_FORMATS |= {"mean_mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


def _cell(column: str, value: float) -> str:
    if math.isnan(value):
        return "NaN" if column == "estimate" else ""
    if column in ("p_value", "p_adjusted"):
        return f"{value:.4f}" if value >= 1e-4 else "<0.0001"
    if column in ("statistic", "t2", "threshold"):
        return f"{value:.2f}" if abs(value) < 1e6 else f"{value:.3g}"
    if column == "estimate" and 0 < 1 - abs(value) < 1e-4:
        return f"{value:.9g}"
    if column == "df":
        return f"{value:,.1f}".removesuffix(".0")
    return format(value, _FORMATS.get(column, ".5g"))


def _grid(table: pd.DataFrame) -> list[list[str]]:
    """A header and rows of cells, without columns that say nothing."""
    shown = table.iloc[:_MOST_ROWS]
    columns, cells = [], [list(map(str, shown.index))]
    for name, values in zip(shown.columns, shown.to_numpy(float).T, strict=True):
        if name == "estimate" or (~np.isnan(values) & ((values != np.inf) | (name != "df"))).any():
            columns.append(str(name))
            cells.append([_cell(name, value) for value in values.tolist()])
    rows = list(map(list, zip(*cells, strict=True)))
    if len(table) > _MOST_ROWS:
        rows.append([f"and {len(table) - _MOST_ROWS:,} more", *[""] * len(columns)])
    return [["", *columns], *rows]


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit at a glance. Print it, or leave it as the last line of a notebook cell."""

    _title: str
    _facts: dict[str, str]
    _tables: dict[str, pd.DataFrame]
    _notes: list[str]

    def __repr__(self) -> str:
        pad = max(map(len, self._facts))
        lines = [self._title]
        for name, fact in self._facts.items():
            lines.append(f"  {name:<{pad}}  {fact}".replace("\n", "\n" + " " * (pad + 4)))
        grids = {heading: _grid(table) for heading, table in self._tables.items()}
        labels = [f"  {row[0]}" for grid in grids.values() for row in grid]
        first = max(map(len, [*grids, *labels]), default=0)
        for heading, grid in grids.items():
            widths = [max(9, *map(len, column)) for column in list(zip(*grid, strict=True))[1:]]
            lines.append("")
            for label, *cells in grid:
                name = (f"  {label}" if label else heading).ljust(first)
                lines.append("  ".join([name, *map(str.rjust, cells, widths)]).rstrip())
        if self._notes:
            lines += ["", *(textwrap.fill(note, _WIDTH) for note in self._notes)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def cell(tag: str, text: str, side: str) -> str:
            text = escape(text).replace("\n", "<br>")
            return f'<{tag} style="text-align:{side}">{text}</{tag}>'

        def row(label: str, cells: list[str], tag: str = "td", side: str = "right") -> str:
            others = "".join(cell(tag, text, side) for text in cells)
            return f"<tr>{cell('th', label, 'left')}{others}</tr>"

        facts = "".join(row(name, [fact], side="left") for name, fact in self._facts.items())
        parts = [f"<p><strong>{escape(self._title)}</strong></p>", f"<table>{facts}</table>"]
        for heading, table in self._tables.items():
            header, *body = _grid(table)
            rows = "".join(row(label, cells) for label, *cells in body)
            head = row(heading, header[1:], "th")
            parts.append(f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>")
        parts += [f"<p>{escape(note)}</p>" for note in self._notes]
        return f"<div>{''.join(parts)}</div>"


class Displayed:
    """A result that shows itself, as text or in a notebook, by the `Summary` from `_report`."""

    _report: Callable[..., Summary]

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
