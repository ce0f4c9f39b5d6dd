"""`Means`: marginal means or slopes with their labels, and the `Comparisons` among them."""

import functools
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.api.fits.summary import Displayed, Summary
from hetjax.api.plots import means as plots
from hetjax.api.portable import Portable
from hetjax.errors import InputError, check_choice, listing, suggestion, warn
from hetjax.inference.means import families, multiplicity
from hetjax.inference.means.estimates import Estimates, Uncertainty, stacked

COLUMNS = ("estimate", "se", "df", "statistic", "p_value", "lower", "upper", "contrast")


def column_list(argument: str, given: Any, known: Any) -> list[str]:
    """Columns from a name, a list, or names joined as in "a:b". C(a) is read as a."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{argument} must name a column, or list several; got {given!r}.")
    split = [p for n in names for p in ([n] if n in known else n.replace("*", ":").split(":"))]
    bare = (name if name in known else name.strip() for name in split)
    return [n[2:-1] if n not in known and n.startswith("C(") else n for n in bare]


def warn_of_gaps(labels: pd.DataFrame, estimable: np.ndarray) -> None:
    """Say which rows of a table cannot be estimated."""
    if not estimable.all():
        rows = labels[~estimable].itertuples(index=False, name=None)
        warn(
            f"{listing(map(families.level_text, rows)) if labels.size else 'The mean'} is not "
            "estimable, and is NaN: it rests on an empty cell, or on aliased columns. Give means "
            'by more factors, choose levels by `at`, or use weights="cells".'
        )


class Description(NamedTuple):
    """What some means are of.

    Attributes:
        label: For an axis.
        logs: Whether they are logs or log odds, so that differences are the logs of ratios.
        paths: The parameters' names, if the means are linear in those alone.
    """

    title: str
    label: str
    facts: dict[str, str]
    logs: bool | None
    paths: list[str] | None


class Comparisons(pd.DataFrame):
    """What `means.pairs` and `means.contrast` return: a row per comparison, with its label in
    contrast, any `by` columns, and estimate, se, df, statistic, p_value, lower and upper."""

    _metadata = ["_null", "_label", "_note"]  # noqa: RUF012
    _null, _label, _note = 0.0, "Difference", ""

    @property
    def _constructor(self) -> type:
        return Comparisons

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each comparison with its interval on matplotlib axes, and return them.

        Example:
            >>> fit = hj.fit("yield ~ variety + nitro + (1 | block/variety)", hj.datasets.oats())
            >>> fit.means("variety").pairs().plot().get_xlabel()
            'Difference in yield'
        """
        if absent := {"contrast", "estimate", "lower", "upper"} - set(self.columns):
            raise InputError(f"This plot needs the columns {listing(sorted(absent))} too.")
        labels = self[[name for name in self.columns if name not in COLUMNS[:-1]]]
        return plots.comparisons(ax, self, labels, self._null, self._label)

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", None, "display.width", 200):
            return f"{super().__repr__()}\n{self._note}".rstrip()

    def _repr_html_(self) -> str:
        return f"{pd.DataFrame(self)._repr_html_() or ''}<p>{self._note}</p>"


class Means(Displayed, Portable):
    """What `fit.means` and `fit.slopes` return."""

    def __init__(
        self,
        table: pd.DataFrame,
        by: list[str],
        estimates: Estimates,
        uncertainty: Uncertainty,
        level: float,
        description: Description,
    ) -> None:
        self._table, self._by, self._estimates = table, by, estimates
        self._uncertainty, self._level, self._description = uncertainty, level, description
        self._cells = table[[name for name in table.columns if name not in COLUMNS]]

    @property
    def table(self) -> pd.DataFrame:
        """A row per mean: the grid's columns, then estimate, se, df, lower and upper."""
        return self._table.copy()

    @property
    def hypotheses(self) -> pd.DataFrame:
        """Each mean's weights for the parameters, if it is linear in them. Differences of these
        rows are hypotheses for `hj.wald_test`, `fit.power` and the `contrast` of a batch, and
        their product with a posterior's draws gives the draws of the means."""
        if (paths := self._description.paths) is None:
            raise InputError('These are not linear in the coefficients alone. Use on="link".')
        rows = self._cells.itertuples(index=False, name=None)
        labels = [families.level_text(row) for row in rows] or ["mean"]
        frame = pd.DataFrame(self._estimates.gradient[:, : len(paths)], labels, paths, copy=True)
        return frame.loc[self._table["estimate"].notna().to_numpy()].loc[:, lambda f: f.any()]

    def pairs(self, adjust: str = "tukey", *, ratio: bool = False, by: Any = None) -> Comparisons:
        """Every pair, as the first less the second. This is `contrast("pairs", ...)`.

        Example:
            >>> fit = hj.fit("yield ~ variety + nitro + (1 | block/variety)", hj.datasets.oats())
            >>> fit.means("variety").pairs()["p_value"].round(2).tolist()
            [0.74, 0.61, 0.25]
        """
        return self.contrast("pairs", adjust, ratio=ratio, by=by)

    def contrast(
        self,
        family: Any = "pairs",
        adjust: str | None = None,
        *,
        control: Any = None,
        ratio: bool = False,
        by: Any = None,
    ) -> Comparisons:
        """Comparisons among the means, within each combination of the `by` columns.

        Args:
            family: "pairs"; "control", each level less that one; "consecutive"; "polynomial";
                or "interaction", for differences of differences. A list such as ["pairs",
                "polynomial"] is an interaction, with a family for each factor. Your own are a dict
                by name, or a list: each has a weight for every mean, or is a dict by level.
            adjust: For the p-values and intervals of each family: "tukey", the default for pairs;
                "dunnett", that for a control; "mvt", the multivariate t, that for consecutive
                levels; "holm", whose intervals are Bonferroni's; "bonferroni"; or "none", the
                default otherwise.
            control: The control's level. By default it is the first.
            ratio: Whether to give ratios, which are tested on the log scale. On a logit link they
                are odds ratios.
            by: Other columns of the table to compare within, or [] for none.

        Example:
            >>> fit = hj.fit("yield ~ C(nitro) + (1 | block/variety)", hj.datasets.oats())
            >>> gains = fit.means("nitro").contrast("control", ratio=True)
            >>> gains.set_index("contrast")["estimate"].round(2).to_dict()
            {'0.2 / 0': 1.25, '0.4 / 0': 1.44, '0.6 / 0': 1.55}
        """
        cells, uncertainty = self._cells, self._uncertainty
        by = self._by if by is None else column_list("by", by, cells)
        for name in (name for name in by if name not in cells):
            raise InputError(f"The means have no column {name!r}. {suggestion(name, cells)}")
        compared = [name for name in cells.columns if name not in by]
        groups = cells.groupby(by, sort=False, observed=True).ngroup() if by else 0 * cells.index
        members = np.argsort(groups.to_numpy(), kind="stable").reshape(groups.max() + 1, -1)
        labels, weights = _weights(family, cells.iloc[members[0]][compared], control, ratio)
        adjust = _adjustment(family, adjust)

        estimates = self._logs() if ratio else self._estimates
        estimates = stacked([estimates.at(rows).combined(weights) for rows in members])
        table = cells.iloc[members[:, 0].repeat(len(labels))][by].reset_index(drop=True)
        table.insert(0, "contrast", labels * len(members))
        warn_of_gaps(table, estimable := uncertainty.estimable(estimates))
        value, (se, df, scaled) = estimates.value, uncertainty.errors(estimates)
        value, se, df = (np.where(estimable, each, np.nan) for each in (value, se, df))
        statistic, (p_value, critical) = value / se, np.full((2, len(se)), np.nan)
        for rows in np.arange(len(se)).reshape(len(members), -1):
            if len(rows := rows[np.isfinite(statistic[rows])]):
                own = statistic[rows], df[rows], scaled[rows], self._level
                p_value[rows], critical[rows] = multiplicity.adjusted(adjust, *own)
        lower, upper = value - critical * se, value + critical * se
        if ratio:
            value, se, lower, upper = (
                np.exp(value),
                np.exp(value) * se,
                np.exp(lower),
                np.exp(upper),
            )
        numbers = zip(COLUMNS, (value, se, df, statistic, p_value, lower, upper), strict=False)
        result, of = Comparisons(table.assign(**dict(numbers))), self._description.label
        result._null, result._label = float(ratio), f"Difference in {of}"
        if ratio:
            result._label = f"Ratio of {of.removeprefix('log ') if self._description.logs else of}"
        result._note = f"{result._label}. " * ratio
        result._note += f"{self._level:.0%} intervals. Adjustment: {adjust}"
        result._note += f", within each {listing(by)}." if by and adjust != "none" else "."
        return result

    def _logs(self) -> Estimates:
        """What ratios are the exponentials of differences in."""
        estimates, logs = self._estimates, self._description.logs
        if logs is None:
            raise InputError('These means are on a scale that has no ratios. Use on="response".')
        if logs:
            return estimates
        if (self._table["estimate"] <= 0).any():
            raise InputError("Ratios need positive means.")
        value = np.where(estimates.value > 0, estimates.value, np.nan)
        return estimates.through(np.log(value), 1 / value)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the means and their intervals along the first column of the table, with a line for
        each combination of the others: an interaction plot. It returns the matplotlib axes.

        Example:
            >>> fit = hj.fit("yield ~ variety * C(nitro) + (1 | block)", hj.datasets.oats())
            >>> fit.means("nitro", by="variety").plot().get_legend().get_title().get_text()
            'variety'
        """
        return plots.interaction(ax, self._table, self._cells, self._description.label)

    def _report(self) -> Summary:
        title, _, facts, *_ = self._description
        rows = self._cells.itertuples(index=False, name=None)
        labels = [", ".join(map(families.level_text, row)) for row in rows] or ["all"]
        table = self._table.drop(columns=self._cells.columns).set_axis(labels)
        notes = ["NaN marks what is not estimable."] * bool(table["estimate"].isna().any())
        return Summary(title, facts, {", ".join(self._cells.columns) or "Mean": table}, notes)


def _weights(family: Any, cells: pd.DataFrame, control: Any, ratio: bool) -> families.Weights:
    """The comparisons that a `family` argument asks for, among the means of some `cells`."""
    sign, listed = "/" if ratio else "-", isinstance(family, list | tuple)
    if isinstance(family, str) and family == "interaction":
        family, listed = ["pairs"] * max(cells.shape[1], 2), True
    names = family if listed else [family]
    named = bool(len(names)) and all(isinstance(name, str) for name in names)
    if control is not None and not (named and "control" in names):
        raise InputError('control names the level that the family "control" compares with.')
    if not (named and listed):
        rows = list(cells.itertuples(index=False, name=None)) or [()]
        levels = [row[0] if len(row) == 1 else row for row in rows]
        return (
            families.named(family, levels, control, sign) if named else families.own(family, levels)
        )
    if len(names) != cells.shape[1]:
        raise InputError(
            f"This interaction needs means of {len(names)} factors, as in fit.means(['a', 'b']), "
            "or "
            f"by=[]; these compare {listing(cells.columns) or 'none'}."
        )
    each = [
        families.named(name, column.drop_duplicates().tolist(), control, sign)
        for name, (_, column) in zip(names, cells.items(), strict=True)
    ][::-1]
    labels = [", ".join(parts[::-1]) for parts in product(*(labels for labels, _ in each))]
    return labels, functools.reduce(np.kron, (weights for _, weights in each))


def _adjustment(family: Any, adjust: Any) -> str:
    name = family if isinstance(family, str) else None
    adjust = families.USUAL_ADJUSTMENTS.get(name or "", "none") if adjust is None else adjust
    check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
    for method, own in (("tukey", "pairs"), ("dunnett", "control")):
        if adjust == method and name != own:
            raise InputError(f'adjust="{method}" is for the family "{own}". Use "mvt".')
    return str(adjust)
