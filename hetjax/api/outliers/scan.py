"""`Scan`: every unit's test for a variance shift, and what follows from it."""

import copy
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from hetjax.api.fits.summary import Displayed, Summary
from hetjax.api.formula.definition import FormulaResult
from hetjax.api.model.definition import result_of
from hetjax.api.outliers import downweighting
from hetjax.api.outliers.units import Units, read_test
from hetjax.api.plots.results import index_plot
from hetjax.api.portable import Portable
from hetjax.design.terms.shifts import without
from hetjax.engine.runtime.memory import require_memory
from hetjax.engine.status import STATUSES, Status, count_statuses, is_converged
from hetjax.errors import InputError, check_choice, check_whole, listing, warn
from hetjax.inference.hypotheses.wald import check_level
from hetjax.outliers import calibration, cook, p_values
from hetjax.outliers.calibration import Calibration
from hetjax.outliers.scanner import Scanner, columns
from hetjax.outliers.statistics import TESTS, null_deviance

_SHOWN, _RANKS = 8, 5
_REFITS = {"all": "every variance", "scale": "only the overall scale", "none": "nothing"}
F = TypeVar("F")


class Scan(Displayed, Portable, Generic[F]):
    """What `fit.outliers` returns. The manual's pages on outliers say how to choose a test, and
    have the methods.

    Attributes:
        law: The reference distribution behind `p_value`, and whether it is exact.
    """

    def __init__(
        self, fit: F, fit_of: Callable[[Any], F], arguments: dict[str, Any], progress: bool
    ) -> None:
        self._fit, self._fit_of, self._arguments = fit, fit_of, arguments
        self._result: FormulaResult = result_of(fit)
        by, shift, term, name, information = arguments.values()
        self._units = units = Units.of(self._result.design, by, shift, term)
        self._test = test = read_test(name, information, units.selection)
        by_reml = self._result.restricted("An outlier scan")
        self._scanner = scanner = Scanner(by_reml, units.selection)
        if test.information and scanner.without_residuals:
            raise InputError(
                f"test={test.name!r} needs ratios to the residual variance, which this fit "
                'estimates as zero. Use test="lrt".'
            )
        self._screening, self._fits = screening, fits = scanner.scan(test, progress)
        self._columns = columns(scanner.shifted, test, screening, fits)
        self._calibration: Calibration | None = None
        self.law = p_values.law(scanner.shifted, test, float(screening.df[0]))
        gain = float(screening.deviance[0] - null_deviance(screening, fits)[0]) / 2
        if test.maximises and gain > 1e-4:
            warn(
                f"The scan found variances at which the fit's own log-likelihood is {gain:.3g} "
                "higher, and measures from there. Fit again with other `start` values."
            )
        status = self._columns.status
        failed = np.isnan(self._columns.statistic) & (status < Status.NOT_ESTIMABLE)
        if failed.any():
            warn(
                f"The search failed for {listing(np.array(units.labels)[failed])} "
                f"({count_statuses(status[failed])}), so their statistics are NaN."
            )

    @property
    def table(self) -> pd.DataFrame:
        """A row per unit: t2, variance (the added variance), omega (that over the unit's residual
        variance), statistic, p_value and status; and once calibrated, p_adjusted and flagged.

        Where a unit has several added variances, variance and omega are their sums. Those of
        random effects also have a column each, such as "variance.Intercept".
        """
        units, table = self._units, self._columns._asdict()
        status = np.array(STATUSES)[table.pop("status")]
        each: dict[str, np.ndarray] = {}
        for name in ("variance", "omega") if table["omega"].ndim > 1 else ():
            each |= {f"{name}.{term}": table[name][:, j] for j, term in enumerate(units.terms)}
            table[name] = pd.DataFrame(table[name]).sum(axis=1, min_count=1).to_numpy()
        frame = pd.DataFrame({name: units.spread(v) for name, v in table.items()}, units.index)
        frame["status"] = units.spread(status, "dropped")
        for name, values in each.items():
            frame[name] = values
        if self._calibration is not None:
            frame["p_adjusted"], frame["flagged"] = self.p_adjusted.array, self.flagged.array
        return frame

    @property
    def params(self) -> dict[str, Any]:
        """The fit's parameters in each unit's shifted model, with a leading axis like `table`."""
        estimable = self._result.fitted.problem.space.estimable
        known = is_converged(self._columns.status)[:, None] & estimable
        values = self._units.spread(np.where(known, self._values, np.nan))
        return dict(self._scanner.fitted.problem.space.unflatten(values))

    def cooks_distance(self) -> pd.Series:
        """How far each unit's estimated shift moves the coefficients: (b' - b)' var(b)^-1
        (b' - b) / p. `fit.cooks_distance` deletes the unit instead.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.cooks_distance().nlargest(2).round(2).to_dict()
            {6: 1.54, 17: 0.39}
        """
        values = cook.fixed_distances(self._scanner.fitted, self._fits.x)
        values = np.where(is_converged(self._columns.status), values, np.nan)
        return self._series(values, "cooks_distance")

    def calibrate(
        self,
        draws: int = 2000,
        ranks: int | None = None,
        seed: int = 0,
        *,
        alpha: float = 0.05,
        refit: str = "all",
        screen: bool = True,
        chunk_size: int | None = None,
        progress: bool = True,
    ) -> Self:
        """This scan with `thresholds`, `p_adjusted` and `flagged`, by a parametric bootstrap.

        If there is no outlier, the chance of flagging any unit is `alpha`. Flags after the first
        have no such guarantee, since their thresholds also assume that there is none.

        Args:
            draws: How many responses to simulate from the fit and scan.
            ranks: How many of the largest statistics get a threshold, and so can be flagged. By
                default five, and more for as long as all of them are flagged.
            seed: That of the draws, which are those of `fit.simulate`.
            alpha: The family-wise error rate.
            refit: What is estimated again in each draw: "all" the variance parameters, only
                their overall "scale", or "none". The last two are quicker approximations.
            screen: Whether to skip units that cannot reach the largest `ranks` of a draw.
            chunk_size: How many draws are in memory at once. It does not affect the result.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.calibrate().table.query("flagged").index.tolist()
            [6, 17]
        """
        alpha = check_level(alpha, "alpha")
        possible = int((self._columns.status != Status.NOT_ESTIMABLE).sum())
        if not possible:
            raise InputError("No unit of this scan is estimable, so there is nothing to calibrate.")
        plan = calibration.BootstrapPlan(
            check_whole("draws", draws, 1),
            min(_RANKS if ranks is None else check_whole("ranks", ranks, 1), possible),
            seed,
            alpha,
            check_choice("refit", refit, _REFITS),
            bool(screen),
            None if chunk_size is None else check_whole("chunk_size", chunk_size, 1),
        )
        calibration.position(plan.draws, plan.alpha)
        require_memory(32.0 * plan.draws * plan.ranks, f"Keeping {draws:,} draws", "Take fewer.")
        scan, statistic = copy.copy(self), self._columns.statistic
        while True:
            largest = calibration.largest_statistics(self._scanner, self._test, plan, progress)
            scan._calibration = found = Calibration.of(plan, largest, statistic)
            beyond = int(np.sum(statistic > found.thresholds[-1])) - plan.ranks
            if ranks is not None or not found.flagged.sum() == plan.ranks < possible:
                break
            plan = plan._replace(ranks=min(2 * plan.ranks + beyond, possible))
        if found.flagged.sum() == plan.ranks and beyond > 0:
            warn(
                f"All {plan.ranks} ranks are flagged, and at least {beyond} more unit(s) would be. "
                "Raise `ranks`, or leave it out."
            )
        return scan

    @property
    def thresholds(self) -> pd.Series:
        """By rank, from 1: what the statistic of that rank exceeds in `alpha` of the draws."""
        return self._by_rank(self._calibrated.thresholds, "threshold")

    @property
    def thresholds_se(self) -> pd.Series:
        """The Monte Carlo standard errors of `thresholds`."""
        return self._by_rank(self._calibrated.errors, "threshold_se")

    @property
    def p_adjusted(self) -> pd.Series:
        """For each unit, the chance without outliers that any unit's statistic is as large."""
        return self._series(self._calibrated.p_adjusted, "p_adjusted")

    @property
    def flagged(self) -> pd.Series:
        """True for the largest statistics, down to the first that misses its rank's threshold."""
        return self._series(self._calibrated.flagged, "flagged", False)

    def downweight(self, units: Any = None) -> F:
        """The fit with a variance shift for each of some units, and any shifts that it had.

        It is an ordinary fit, and can be scanned again. Its `shifts` show each unit's weight.

        Args:
            units: Labels from the index of `table`, or a boolean mask. By default, the flagged.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.downweight([6, 17]).shifts["weight"].round(3).to_dict()
            {'row 6': 0.016, 'row 17': 0.008}
        """
        numbers = self._chosen(units)
        absorbed = numbers[self._columns.status[numbers] == Status.NOT_ESTIMABLE]
        if len(absorbed):
            raise InputError(
                f"A shift for {listing(np.array(self._units.labels)[absorbed])} is not estimable: "
                "the fixed effects or the model's own variances already account for it."
            )
        if not len(numbers):
            return self._fit
        shifts, starts, fits = [], [], self._fits
        for number in numbers:
            for j, shift in enumerate(self._units.shifts(number)):
                if self._screening.estimable[number, j]:
                    least = fits.spread[number] / np.mean(shift.values**2)
                    shifts.append(shift)
                    starts.append(max(fits.variance[number, j], least) * fits.scale[number])
        largest = numbers[np.argmax(np.nan_to_num(self._columns.statistic[numbers]))]
        result = downweighting.with_shifts(self._result, shifts, starts, self._values[largest])
        return self._fit_of(result)

    def delete(self, units: Any = None) -> F:
        """The fit without the rows of some units, named as in `downweight`.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.delete([6, 17]).nobs
            33
        """
        rows = [shift.rows for unit in self._chosen(units) for shift in self._units.shifts(unit)]
        if not rows:
            return self._fit
        design = without(self._result.design, np.concatenate(rows))
        model = self._result.definition.redesigned(design)
        return self._fit_of(FormulaResult(model, model.problem(model.data).fit()))

    def compare(self, units: Any = None) -> pd.DataFrame:
        """Estimates and standard errors side by side: of the "null" fit, and with some units
        "downweighted" or "deleted". The units are named as in `downweight`.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.compare([6, 17]).loc["sigma", (slice(None), "estimate")].round(1).tolist()
            [14.7, 6.1, 6.1]
        """
        changed = {"downweighted": self.downweight(units), "deleted": self.delete(units)}
        fits = {"null": self._fit, **changed}
        return downweighting.side_by_side({name: result_of(fit) for name, fit in fits.items()})

    def plot(self, *, ax: Any = None) -> Any:
        """An index plot of the statistics and any thresholds, on new or given matplotlib axes,
        which it returns. The flagged units are labelled; before calibration, the largest three.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> [label.get_text() for label in scan.plot().texts]
            ['17', '6', '30']
        """
        units, statistic, done = self._units, self._columns.statistic, self._calibration
        if done is None:
            flagged, thresholds = np.zeros(len(statistic), bool), None
            named = [i for i in self._order[:3] if statistic[i] > 0]
        else:
            flagged, thresholds = done.flagged, self.thresholds
            named = np.flatnonzero(flagged).tolist()
        texts = units.labels
        labels = {int(units.places[i]): texts[i] for i in named}
        series = self._series(statistic, TESTS[self._test.name])
        return index_plot(ax, series, labels, thresholds, units.spread(flagged, False))

    def save(self, path: str | os.PathLike[str], *, columns: str | Sequence[str] = ()) -> None:
        """Write this scan with its fit and any calibration for `hj.load`, as `Fit.save` does.

        Example:
            >>> hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers().save("hills.hetjax")
            >>> print(hj.load("hills.hetjax").table["statistic"].idxmax())
            17
        """
        from hetjax.api.saved import analyses, writing

        names = self._units.index.names if self._units.by else ()
        kept = [name for name in names if name in self._result.design.table.names]
        kept += [columns] if isinstance(columns, str) else columns
        writing.save(
            self._result, path, kept, analyses.scan_record(self._arguments, self._calibration)
        )

    def summary(self) -> Summary:
        """The largest statistics at a glance, as text, or as HTML in a notebook.

        Example:
            >>> print(hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers().summary())
            Variance shift scan
            ...
            Largest         t2   variance      omega  statistic    p_value
              17         20.84     4670.3     60.261      28.65    <0.0001
            ...
        """
        test, units, done, status = self._test, self._units, self._calibration, self._columns.status
        facts = {"Model": self._result.design.location.text, "Units": units.description}
        facts["Test"] = TESTS[test.name]
        if test.information:
            facts["Test"] += f", {test.information.replace('_', ' ')} information"
        facts |= {"P-values": self.law, "Status": count_statuses(status)}
        shown = self._order[: max(_SHOWN, 0 if done is None else done.plan.ranks)]
        table = self.table.iloc[units.places[shown]].set_axis(np.array(units.labels)[shown])
        table, notes = table.drop(columns=["status", "flagged"], errors="ignore"), []
        if not self._result.fitted.problem.objective.restricted:
            notes.append("The fit is by ML, so the scan starts from the same model by REML.")
        if done is None:
            notes.append(
                "These p-values are for one unit chosen in advance. To allow for scanning them "
                "all, call calibrate()."
            )
        else:
            plan = done.plan
            facts["Calibration"] = f"{plan.draws:,} draws, refitting {_REFITS[plan.refit]}"
            flagged = units.index[units.places[shown[done.flagged[shown]]]]
            facts["Flagged"] = listing(flagged, 20) or "none"
            for name, values in (("threshold", done.thresholds), ("threshold_se", done.errors)):
                table[name] = np.pad(values, (0, len(table) - len(values)), constant_values=np.nan)
            notes.append(
                f"If there is no outlier, the chance of any flag is {plan.alpha:g}. Flags after "
                "the first have no such guarantee: p_adjusted has, for every unit."
            )
            if done.flagged.sum() == plan.ranks < len(status):
                notes.append("Every rank is flagged, so there may be more: raise `ranks`.")
        return Summary("Variance shift scan", facts, {"Largest": table}, notes)

    _report = summary

    @functools.cached_property
    def _values(self) -> np.ndarray:
        return self._scanner.values(self._test, self._fits)

    @property
    def _order(self) -> np.ndarray:
        return np.argsort(-self._columns.statistic, kind="stable")

    @property
    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            raise InputError("This needs a calibrated scan: use scan = scan.calibrate().")
        return self._calibration

    def _chosen(self, units: Any) -> np.ndarray:
        if units is not None:
            return self._units.named(units)
        if self._calibration is None:
            raise InputError("Name the units, or flag some first with scan = scan.calibrate().")
        return np.flatnonzero(self._calibration.flagged)

    def _series(self, values: np.ndarray, name: str, fill: Any = np.nan) -> pd.Series:
        return pd.Series(self._units.spread(values, fill), self._units.index, name=name)

    def _by_rank(self, values: np.ndarray, name: str) -> pd.Series:
        ranks = pd.RangeIndex(1, len(values) + 1, name="rank")
        return pd.Series(values, ranks, name=name, copy=True)
