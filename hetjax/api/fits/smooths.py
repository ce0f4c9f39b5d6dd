"""A fit's penalised smooths: their table, each one's curve, and the check of their bases."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits import basis_check
from hetjax.api.fits.base import Fit
from hetjax.api.formula.definition import FormulaResult
from hetjax.api.formula.smoothing import Placed
from hetjax.api.model.arrays import as_array
from hetjax.design.data.times import in_days
from hetjax.design.terms.smooths import SmoothTerm
from hetjax.engine.linalg.triangular import semidefinite_root
from hetjax.engine.special.tails import critical_value
from hetjax.errors import InputError, check_whole, listing, warn
from hetjax.inference.hypotheses import wald
from hetjax.inference.problem import Fitted
from hetjax.inference.smooths import effective, tests

_POINTS = {1: 200, 2: 40}
_NEARLY_FULL, _SIGNIFICANT = 0.9, 0.01


def _points(term: SmoothTerm, at: Any) -> np.ndarray:
    """The arguments to evaluate a smooth at, a row each."""
    names = term.arguments
    if at is None:
        axes = np.linspace(term.ends[0], term.ends[1], _POINTS.get(len(names), 10)).T
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(names))
    if isinstance(at, Mapping | pd.DataFrame) and set(names) <= set(at):
        given = [at[name] for name in names]
    elif len(names) == 1 and not isinstance(at, Mapping | pd.DataFrame):
        given = [at]
    else:
        raise InputError(f"at must be a dict or a frame with values for {listing(names)}.")
    columns = [pd.Series(each) for each in given]
    columns = [
        pd.to_datetime(c) if dated else c for c, dated in zip(columns, term.dated, strict=True)
    ]
    values = [np.ravel(as_array("at", in_days(column))) for column in columns]
    if len({len(v) for v in values} - {1}) > 1 or not all(
        len(v) and np.isfinite(v).all() for v in values
    ):
        raise InputError(f"at must give {listing(names)} finite values, equally many of each.")
    return np.column_stack(np.broadcast_arrays(*values)).astype(float)


def _covariance(fitted: Fitted, placed: Placed) -> tuple[np.ndarray, np.ndarray]:
    """A smooth's coefficients and their covariance, with zeros for any that are aliased."""
    part = placed.part(fitted.problem.space)
    covariance = np.nan_to_num(fitted.optimum.vcov[part, part])
    return np.nan_to_num(fitted.optimum.values[part]), covariance + (
        0 if fitted.converged else np.nan
    )


def _den_df(fitted: Fitted, placed: Placed) -> float:
    return float(wald.degrees_of_freedom(fitted)[placed.part(fitted.problem.space).start])


class Smooths(Fit):
    """The members of a formula fit that are about its smooths."""

    _result: FormulaResult

    def _smooth(self, name: Any) -> Placed:
        """The smooth of this name, which may also be written as in the formula."""
        known: dict[str, Placed] = self._definition.smooths
        if not known:
            raise InputError("This fit has no smooths, such as s(x).")
        if name is None and len(known) == 1:
            return next(iter(known.values()))
        for each in known.values():
            written = (
                each.prefix + each.smooth.term.factor.expr if each.smooth.level is None else ""
            )
            if str(name).replace(" ", "") in (
                text.replace(" ", "") for text in (each.name, written)
            ):
                return each
        raise InputError(f"Name one of the smooths {listing(known, 12)}; got {name!r}.")

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each smooth: edf, its effective degrees of freedom, which is 1 for a straight
        line; and an F test that it is zero, with its statistic, df and p_value.

        One outside the main formula is named as in "scale_coef.s(x)".

        Example:
            >>> fit = hj.fit("accel ~ s(times, k=20)", hj.datasets.mcycle(), scale="~ s(times)")
            >>> fit.smooths["edf"].round(1).to_dict()
            {'s(times)': 13.4, 'scale_coef.s(times)': 7.3}
        """
        fitted, rows = self._fitted, {}
        for name, placed in self._definition.smooths.items():
            part = placed.part(fitted.problem.space)
            edf, rank = (each[part].sum() for each in effective.degrees_of_freedom(fitted))
            columns = self._definition.data[placed.predictor.design][:, placed.smooth.columns]
            test = tests.against_zero(
                columns, *_covariance(fitted, placed), rank, _den_df(fitted, placed)
            )
            rows[name] = edf, *test
        columns = ["edf", "statistic", "df", "p_value"]
        return pd.DataFrame(
            list(rows.values()), pd.Index(list(rows), name="smooth"), columns, float
        )

    def curve(
        self,
        smooth: str | None = None,
        at: Any = None,
        *,
        derivative: int = 0,
        simultaneous: bool = False,
        level: float = 0.95,
        information: str | None = None,
    ) -> pd.DataFrame:
        """What one smooth adds to its predictor, with a band. It averages zero over the rows.

        The columns are the smooth's arguments, then estimate, se, lower and upper.

        Args:
            smooth: Its name in `smooths`, which may be left out if there is only one.
            at: Values of its argument, or a dict of those of several. By default an even grid.
            derivative: 1 or 2 for that derivative, of a smooth with one argument.
            simultaneous: Whether the band is to hold the curve at all the points at once.
            level: The coverage.
            information: "unconditional" allows for the smoothness being estimated.

        Example:
            >>> fit = hj.fit("accel ~ s(times, k=20)", hj.datasets.mcycle())
            >>> fit.curve(at=[18, 26], derivative=1)["estimate"].round().tolist()
            [-17.0, 24.0]
        """
        placed, level = self._smooth(smooth), wald.check_level(level)
        term, fitted = placed.smooth.term, self._result.with_errors(information, None)
        fitted.require_maximum("A band")
        if check_whole("derivative", derivative, 0) > 2 * (len(term.arguments) == 1):
            raise InputError("derivative can be 1 or 2, for a smooth of one column.")
        points, (coef, covariance) = _points(term, at), _covariance(fitted, placed)
        columns, df = term.at(points, derivative), _den_df(fitted, placed)
        estimate, scaled = columns @ coef, columns @ semidefinite_root(covariance, False)
        se = np.linalg.norm(scaled, axis=1)
        critical = (
            tests.simultaneous_critical(scaled, level, df)
            if simultaneous
            else critical_value(level, df)
        )
        where = [
            pd.to_datetime(x, unit="D").round("ms") if dated else x
            for x, dated in zip(points.T, term.dated, strict=True)
        ]
        values = [*where, estimate, se, estimate - critical * se, estimate + critical * se]
        names = [*term.arguments, "estimate", "se", "lower", "upper"]
        return pd.DataFrame(dict(enumerate(values))).set_axis(names, axis=1)

    def check_smooths(self) -> pd.DataFrame:
        """Test whether each smooth's `k` is too small, by the score test of a basis twice as large.

        The columns are the most degrees of freedom that it could have, its edf, and the statistic,
        df and p_value of that chi-squared test.

        Warns:
            FitWarning: If a p-value is below 0.01, for a smooth that uses over half of what it
                could. With less, a larger `k` would be smoothed away.

        Example:
            >>> fit = hj.fit("accel ~ s(times, k=20)", hj.datasets.mcycle(), scale="~ s(times)")
            >>> fit.check_smooths()["most"].tolist()
            [19, 9]
        """
        known: dict[str, Placed] = self._definition.smooths or {"": self._smooth(None)}
        self._fitted.require_maximum("This check")
        rows = [basis_check.test(self._result, placed) for placed in known.values()]
        table = pd.DataFrame(rows, self.smooths.index, ["statistic", "df", "p_value"])
        table.insert(0, "edf", self.smooths["edf"])
        table.insert(0, "most", [len(each.smooth.term.basis.centre) for each in known.values()])
        binding = table["edf"] > table["most"] / 2
        if len(small := table.index[binding & (table["p_value"] < _SIGNIFICANT)]):
            warn(
                f"The residuals have a pattern that {listing(small)} is too stiff to follow. "
                "Double its k, and see if the curve changes."
            )
        return table

    def _tables(
        self, whole: pd.DataFrame, sections: dict[str, list[int]]
    ) -> dict[str, pd.DataFrame]:
        tables = super()._tables(whole, sections)
        return tables | {"Smooths": self.smooths} if self._definition.smooths else tables

    def _remarks(self) -> list[str]:
        if not (known := self._definition.smooths):
            return super()._remarks()
        edf = self.smooths["edf"]
        full = [k for k in known if edf[k] > _NEARLY_FULL * len(known[k].smooth.term.basis.centre)]
        note = f"{listing(full)} uses nearly all its degrees of freedom. See check_smooths()."
        return super()._remarks() + [note] * bool(full)
