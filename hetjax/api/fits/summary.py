"""Laying out a fit's summary as text and as HTML."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model.definition import result_of
from hetjax.inference.hypotheses import wald
from hetjax.inference.intervals.derived import derived
from hetjax.inference.problem import Fitted

Description = tuple[str, dict[str, str], dict[str, list[int]]]
"""A fit's title, its opening facts, and the parameters under each heading of its summary."""

_WIDTH = 88
_MOST_ROWS = 200
_FORMATS = {"se_error": ".2g", "threshold_se": ".2g", "cor": ".3f", "weight": ".3g", "edf": ".2f"}
_FORMATS |= {"mean_mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}


def _cell(column: str, value: float) -> str:
    if math.isnan(value):
        return "NaN" if column == "estimate" else ""
    if column in ("p_value", "p_adjusted"):
        return f"{value:.4f}" if value >= 1e-4 else "<0.0001"
    if column in ("statistic", "t2", "threshold", "at_step"):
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
    for name, column in shown.items():
        if any(isinstance(value, str) for value in column):
            columns.append(str(name))
            cells.append(list(map(str, column)))
            continue
        values = column.to_numpy(float)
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


def with_sd_and_cor(fitted: Fitted, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
    """The summary's table of some variances and covariances of random effects."""
    extra = {name: np.full(len(whole), np.nan) for name in ("variance", "covariance", "sd", "cor")}
    others = whole["estimate"].to_numpy(copy=True)
    for quantity in derived(fitted.problem).values():
        at = fitted.problem.space.owners == quantity.at
        entry, column = ("covariance", "cor") if quantity.variances else ("variance", "sd")
        extra[entry][at], others[at] = whole["estimate"].to_numpy()[at], np.nan
        extra[column][at] = quantity.of(fitted.optimum.values)
    table = whole.assign(estimate=others, **extra).iloc[rows]
    structured = ["estimate"] * int(table["estimate"].notna().any())
    return table[[*structured, "variance", "covariance", "se", "sd", "cor"]].copy()


def outcome(fit: Any, sampling: dict[str, float] | None) -> dict[str, str]:
    """How any fit ended, and where its standard errors come from."""
    fitted, facts = result_of(fit).fitted, {"Status": fit.status}
    if not (fit.converged and math.isnan(fit.loglik)):  # or else the method has no likelihood
        facts["Log-likelihood"] = f"{fit.loglik:.4f}"
        if fit.nobs is None:
            facts["AIC"] = f"{fit.aic:.2f}"
        else:
            facts["AIC, BIC"] = f"{fit.aic:.2f}, {fit.bic:.2f}"
    errors = f"{fitted.problem.settings.information} information"
    if fitted.problem.settings.information == "sandwich":
        codes = fitted.problem.clusters
        errors = "sandwich" if codes is None else f"sandwich, {codes.max() + 1:,} clusters"
    if (robust := fitted.robust) is not None:
        errors = "sandwich" + f" ({robust.correction})" * bool(robust.correction)
        errors += f", {len(robust.working.scores):,} clusters" * ("HC" not in errors)
    facts["Standard errors"] = errors
    if sampling:
        size, error = sampling["effective_size"], sampling["mc_error"]
        facts["Integration"] = (
            f"{result_of(fit).definition.rule.draws:,} draws, at least {size:,.0f} effective; "
            f"Monte Carlo error {error:.2g}"
        )
    if wald.default_df(fitted) and fit.converged:
        facts["Tests"] = "Satterthwaite's degrees of freedom"
    return facts
