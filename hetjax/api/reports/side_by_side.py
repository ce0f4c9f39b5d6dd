"""`hj.side_by_side`: the estimates of several fits as one table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.base import Fit
from hetjax.api.model.definition import result_of
from hetjax.api.reports.markup import Grid
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.inference.intervals.derived import derived

_MEASURES = {"nobs": "Rows", "loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_NUMBERS = ["estimate", "se", "lower", "upper", "p_value"]


def named_fits(fits: Any) -> dict[str, Any]:
    """Fits by name. Those in a list are numbered from 1, and each must have converged."""
    fits = [fits] if isinstance(fits, Fit) else fits
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError('Pass fits in a dict by name, as in {"linear": fit}, or in a list.')
    named = fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1)
    result = {str(name): fit for name, fit in named}
    for name, fit in result.items():
        if not isinstance(fit, Fit):
            raise InputError(f"This table takes fits, but {name!r} is a {type(fit).__name__}.")
        result_of(fit).fitted.require_maximum(f"A table with the fit {name!r}")
    return result


def _reported(fit: Fit, names: Any) -> list[str]:
    """The paths of a fit's estimates, with standard deviations and correlations for variances.
    Only those under some `names` count, if any are given."""
    problem = result_of(fit).fitted.problem
    spreads = {quantity.at: quantity.path for quantity in derived(problem).values()}
    estimable = [i for i in problem.names.shown(None) if problem.space.estimable[i]]
    paths = [spreads.get(i, problem.names.paths[i]) for i in estimable]
    wanted = [names] if isinstance(names, str) else names
    forms = [(f"{name}{end}", f"coef.{name}{end}") for name in wanted or () for end in ".["]
    return [p for p in paths if names is None or any(f"{p}.".startswith(form) for form in forms)]


def _cell(row: pd.Series, show: str, digits: int) -> str:
    """An estimate to `digits` significant digits, or more if its error is smaller than that."""
    estimate, se = row["estimate"], row["se"]
    if not math.isfinite(estimate):
        return "" if math.isnan(estimate) else f"{estimate}"
    sizes = [(abs(estimate), digits), (se, 2)] if not se > abs(estimate) else [(se, digits - 1)]
    places = max([0, *(n - 1 - math.floor(math.log10(x)) for x, n in sizes if 0 < x < math.inf)])
    form = f"z.{places}f" if places <= 7 and abs(estimate) < 1e9 else f".{digits - 1}e"
    if math.isnan(se):
        return format(estimate, form)
    spread = f"({se:{form}})" if show == "se" else f"[{row['lower']:{form}}, {row['upper']:{form}}]"
    return f"{estimate:{form}} {spread}"


class FitTable:
    """What `hj.side_by_side` returns. It prints as text, or in a notebook as HTML."""

    def __init__(self, frame: pd.DataFrame, restricted: list[bool], show: str, digits: int) -> None:
        self._frame, fits = frame, frame.columns.unique(0)
        body, footer = frame.iloc[: -len(_MEASURES)], frame.iloc[-len(_MEASURES) :]
        rows = [
            [path.removeprefix("coef."), *(_cell(row[fit], show, digits) for fit in fits)]
            for path, row in body.iterrows()
        ]
        measures = [
            [label, *("" if np.isnan(x) else f"{x:,.{key != 'nobs':d}f}" for x in values)]
            for (key, label), values in zip(
                _MEASURES.items(), footer.xs("estimate", axis=1, level=1).to_numpy(), strict=True
            )
        ]
        if any(restricted):
            measures.insert(1, ["Likelihood", *("REML" if each else "ML" for each in restricted)])
        self._grid = Grid(["", *fits], rows, measures)

    def to_frame(self) -> pd.DataFrame:
        """The numbers: estimate, se, lower, upper and p_value under each fit's name. The last rows
        are nobs, loglik, aic and bic.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> hj.side_by_side({"line": fit}).to_frame()["line"].shape
            (7, 5)
        """
        return self._frame.copy()

    def to_html(self) -> str:
        """The table in HTML.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> "x &lt; 20" in hj.side_by_side({"x < 20": fit}).to_html()
            True
        """
        return self._grid.html()

    def to_markdown(self) -> str:
        """The table in Markdown.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> hj.side_by_side([fit]).to_markdown().splitlines()[3]
            '| diameter | 5.07 (0.25) |'
        """
        return self._grid.markdown()

    def to_latex(self) -> str:
        """The table as a LaTeX tabular, which needs no package.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> "Intercept & $-$36.9 (3.4)" in hj.side_by_side([fit]).to_latex()
            True
        """
        return self._grid.latex()

    def __repr__(self) -> str:
        return self._grid.text()

    _repr_html_ = to_html


def side_by_side(
    fits: Mapping[str, Fit] | Sequence[Fit],
    names: str | Sequence[str] | None = None,
    *,
    show: str = "se",
    digits: int = 3,
    **options: Any,
) -> FitTable:
    """A table with a column for each fit, for a paper: `to_frame`, `to_html`, `to_markdown` or
    `to_latex`. Random effects appear as standard deviations and correlations.

    Args:
        fits: By name, or in a list.
        names: Which rows to show, such as "coef" or ["days", "sd"]. By default all.
        show: What follows each estimate: its "se" or its "interval".
        digits: The significant digits of an estimate.
        options: Those of `Fit.tidy`, such as `exponentiate`, `level` or `cluster`.

    Example:
        >>> trees = hj.datasets.trees()
        >>> line, plane = (hj.fit(f"volume ~ {x}", trees) for x in ("diameter", "diameter+height"))
        >>> print(hj.side_by_side({"line": line, "plane": plane}, "coef"))
                               line          plane
        Intercept       -36.9 (3.4)    -58.0 (8.6)
        diameter        5.07 (0.25)    4.71 (0.26)
        height                       0.339 (0.130)
        ...
    """
    show, digits = check_choice("show", show, ("se", "interval")), check_whole("digits", digits, 1)
    fits = named_fits(fits)
    tables = {k: fit.tidy(_reported(fit, names), **options) for k, fit in fits.items()}
    rows = pd.concat([table[["part", "term"]] for table in tables.values()])
    rows = rows[~rows.index.duplicated()]
    if rows.empty:
        raise InputError(f"No fit has {names!r}. Name rows such as 'coef', 'sd' or 'sigma'.")
    # Coefficients come first, and the others stay together by part.
    order = np.lexsort((pd.factorize(rows["part"])[0], ~rows["part"].str.endswith("coef")))
    frame = pd.concat({k: t[_NUMBERS] for k, t in tables.items()}, axis=1).reindex(
        rows.index[order]
    )
    measures = {(k, "estimate"): {m: getattr(fit, m) for m in _MEASURES} for k, fit in fits.items()}
    footer = pd.DataFrame(measures, dtype=float).reindex(columns=frame.columns)
    restricted = [result_of(fit).fitted.problem.objective.restricted for fit in fits.values()]
    return FitTable(pd.concat([frame, footer]), restricted, show, digits)
