"""`Scan`: every unit's test for a variance shift, and what follows from it."""

import contextlib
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
from hetjax.api.outliers import calibrating, context, downweighting
from hetjax.api.outliers.alternatives import Alternative
from hetjax.api.outliers.units import Units, read_test
from hetjax.api.plots.results import index_plot
from hetjax.api.portable import Portable
from hetjax.design.terms.shifts import without
from hetjax.engine.status import STATUSES, Status, count_statuses, is_converged
from hetjax.errors import InputError, listing, warn
from hetjax.outliers.calibration import Calibration
from hetjax.outliers.findings import Statistics
from hetjax.outliers.statistics import TESTS

_SHOWN, _USUAL_ALPHA = 8, 0.05
_CALIBRATED = ("p_adjusted", "flagged", "step", "at_step", "verdict")
F = TypeVar("F")


def _strongest(each: list[Statistics]) -> tuple[np.ndarray, Statistics]:
    """For each unit, which of some alternatives has the largest statistic, and its columns."""
    best = np.argmax([np.nan_to_num(own.statistic, nan=-1.0) for own in each], axis=0)
    if len(each) == 1:
        return best, each[0]
    summed = [[_total(a) if a.ndim > 1 else a for a in own] for own in each]
    columns = Statistics(*(np.choose(best, field) for field in zip(*summed, strict=True)))
    p_value = len(each) * np.fmin.reduce([own.p_value for own in each])
    return best, columns._replace(p_value=np.minimum(p_value, 1.0))


def _total(values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).sum(axis=1, min_count=1).to_numpy()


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
        if self._result.definition.composed:
            raise InputError(
                "An outlier scan is not supported with a nonlinear mean. Try influence()."
            )
        by, shift, term, name, information = arguments.values()
        every = Units.alternatives(self._result.design, by, shift, term)
        tests = [read_test(name, information, units.selection) for units in every]
        self._units, self._test = units, test = every[0], tests[0]
        if len(every) > 1 and not test.maximises:
            raise InputError(
                'shift="either" compares likelihoods, so it needs test="lrt" or "partial_lrt".'
            )
        self._alternatives = [Alternative.of(self._result, each, test, progress) for each in every]
        found = [each.findings for each in self._alternatives]
        self._best, self._columns = _strongest([each.columns for each in found])
        self._calibration: Calibration | None = None
        self.law = found[0].law
        if len(found) > 1:
            self.law = "approximate: twice the smaller of the two kinds' p-values"
        if (gain := max(each.gain for each in found)) > 1e-4:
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

        Then come the unit's observed and fitted value, the sign of its departure, and its groups.
        Groups also have p_erratic, for rows that are too far from each other. The verdict of a
        calibrated scan is "outlier" if p_adjusted is at most alpha, which is what to report; else
        "erratic" if p_erratic is, and "suspect" if the unit is only flagged.

        Where a unit has several added variances, variance and omega are their sums. Those of
        random effects also have a column each, such as "variance.Intercept". A scan for "either"
        shift has each kind's statistic, and the kind that fits better.
        """
        units, table, done = self._units, self._columns._asdict(), self._calibration
        status = np.array(STATUSES)[table.pop("status")]
        each: dict[str, np.ndarray] = {}
        for name in ("variance", "omega") if table["omega"].ndim > 1 else ():
            each |= {f"{name}.{term}": table[name][:, j] for j, term in enumerate(units.terms)}
            table[name] = _total(table[name])
        frame = pd.DataFrame({name: units.spread(v) for name, v in table.items()}, units.index)
        frame["status"] = units.spread(status, "dropped")
        for name, values in each.items():
            frame[name] = values
        if done is not None:
            frame["p_adjusted"], frame["flagged"] = self.p_adjusted.array, self.flagged.array
        if done is not None and done.path is not None:
            steps = pd.DataFrame(
                {"step": range(1, len(done.path) + 1), "at_step": done.steps}, done.path
            )
            for name, values in steps.reindex(range(len(status))).items():
                frame[name] = units.spread(values.to_numpy(float))
        for name, values in self._context.items():
            frame[name] = values
        if done is not None:
            small = (
                frame.get(name, np.nan) <= done.plan.alpha for name in ("p_adjusted", "p_erratic")
            )
            frame["verdict"] = np.select(
                [*small, frame["flagged"]], ["outlier", "erratic", "suspect"], ""
            )
        return frame

    @functools.cached_property
    def _context(self) -> dict[str, Any]:
        """The columns of `table` that describe the units."""
        units, every, columns = self._units, self._alternatives, {}
        if len(every) > 1:
            kinds = np.array([each.units.kind for each in every])
            columns["kind"] = units.spread(
                np.where(self._columns.statistic > 0, kinds[self._best], ""), ""
            )
            columns |= {
                k: units.spread(each.findings.columns.statistic)
                for k, each in zip(kinds, every, strict=True)
            }
        own = context.observed_and_fitted(self._result, units)
        own["sign"] = self._chosen_from([each.signs() for each in every])
        if (
            units.kind in ("effect", "correlated")
            and len(every) == 1
            and units.row_units is not None
        ):
            with contextlib.suppress(InputError):  # a user's family may have no such residuals
                fit: Any = self._fit
                residuals = fit.residuals("quantile").to_numpy()[units.design.rows.used]
                own["p_erratic"] = context.erratic(residuals, units.row_units, len(units.index))
        columns |= {name: units.spread(values) for name, values in own.items()}
        groups, taken = context.groups(units).items(), {*columns, *Statistics._fields, *_CALIBRATED}
        return columns | {name + "_" * (name in taken): each.array for name, each in groups}

    def _chosen_from(self, values: list[np.ndarray]) -> np.ndarray:
        """Each unit's entry from the alternative that fits it best."""
        return np.asarray(np.stack(values)[self._best, np.arange(len(self._best))])

    @property
    def params(self) -> dict[str, Any]:
        """The fit's parameters in each unit's shifted model, with a leading axis like `table`."""
        space = self._alternatives[0].scanner.fitted.problem.space
        known = is_converged(self._columns.status)[:, None] & space.estimable
        values = self._chosen_from([each.values for each in self._alternatives])
        return dict(space.unflatten(self._units.spread(np.where(known, values, np.nan))))

    def cooks_distance(self) -> pd.Series:
        """How far each unit's estimated shift moves the coefficients: (b' - b)' var(b)^-1
        (b' - b) / p. `fit.cooks_distance` deletes the unit instead.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.cooks_distance().nlargest(2).round(2).to_dict()
            {6: 1.54, 17: 0.39}
        """
        values = self._chosen_from([each.distances() for each in self._alternatives])
        values = np.where(is_converged(self._columns.status), values, np.nan)
        return self._series(values, "cooks_distance")

    def calibrate(
        self,
        draws: int = 2000,
        ranks: int | None = None,
        seed: int = 0,
        *,
        alpha: float = 0.05,
        resample: str = "model",
        refit: str = "all",
        screen: bool = True,
        chunk_size: int | None = None,
        progress: bool = True,
    ) -> Self:
        """This scan with `thresholds`, `p_adjusted` and `flagged`, by a bootstrap.

        Report `p_adjusted`, which allows for the whole scan. `flagged` also has units that pass
        the lower thresholds of later ranks, and only its first has the error rate `alpha`.

        Args:
            draws: How many responses to simulate from the fit and scan.
            ranks: How many of the largest statistics get a threshold, and so can be flagged. By
                default five, and more for as long as all of them are flagged.
            seed: That of the draws, which are those of `fit.simulate` if from the model.
            alpha: The family-wise error rate.
            resample: Whether the draws come from the "model", or have errors and effects like its
                "residuals". That is for a linear model whose errors may not be normal.
            refit: What is estimated again in each draw: "all" the variance parameters, only
                their overall "scale", or "none". The last two are quicker approximations.
            screen: Whether to skip units that cannot reach the largest `ranks` of a draw.
            chunk_size: How many draws are in memory at once. It does not affect the result.
            progress: Whether a run of more than two seconds shows how long it has left.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.calibrate().table.query("flagged").index.tolist()
            [6, 17]
        """
        own = seed, alpha, refit, screen, chunk_size, resample
        plan, scan = calibrating.plan(self._columns, draws, "ranks", ranks, *own), copy.copy(self)
        scan._calibration = calibrating.by_rank(
            self._alternatives, self._columns, plan, ranks is None, progress
        )
        return scan

    def forward_search(
        self,
        steps: int = 5,
        draws: int = 1000,
        seed: int = 0,
        *,
        alpha: float = 0.05,
        resample: str = "model",
        progress: bool = True,
    ) -> Self:
        """This scan, calibrated by a search for outliers that mask each other.

        Each step down-weights the unit with the largest statistic, and scans again. Units are
        flagged up to the last step that exceeds one threshold, which comes from the same search of
        every draw. So if there is no outlier, the chance of any flag is `alpha`. The table gains
        each unit's step, and its statistic at_step. Those that were not reached have no p_adjusted.

        Args:
            steps: How many units to take: a few more than may be outliers.
            draws: As in `calibrate`, and so are `seed`, `alpha`, `resample` and `progress`.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.forward_search(4).table.query("flagged")["step"].to_dict()
            {6: 2.0, 17: 1.0, 32: 3.0}
        """
        own = seed, alpha, "all", True, None, resample
        plan, scan = calibrating.plan(self._columns, draws, "steps", steps, *own), copy.copy(self)
        scan._calibration = calibrating.by_search(self._alternatives, plan, progress)
        return scan

    @property
    def thresholds(self) -> pd.Series:
        """By rank, from 1: what the statistic of that rank exceeds in `alpha` of the draws. After a
        forward search, the one threshold of every step."""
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
        own = {number: self._alternatives[self._best[number]] for number in numbers}
        pairs = (pair for number, each in own.items() for pair in each.to_downweight(number))
        shifts, starts = zip(*pairs, strict=True)
        largest = numbers[np.argmax(np.nan_to_num(self._columns.statistic[numbers]))]
        result = downweighting.with_shifts(
            own[largest].result, shifts, starts, own[largest].start(largest)
        )
        return self._fit_of(result)

    def delete(self, units: Any = None) -> F:
        """The fit without the rows of some units, named as in `downweight`.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.delete([6, 17]).nobs
            33
        """
        numbers = self._chosen(units)
        rows = [shift.rows for unit in numbers for shift in self._units.shifts(unit)]
        if not rows:
            return self._fit
        if any(self._alternatives[best].units.kind == "innovation" for best in self._best[numbers]):
            warn(
                "Deleting a row does not remove its innovation, which the later rows still carry. "
                "Only downweight() does."
            )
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
        units, statistic, done = self._units, self._judged, self._calibration
        if done is None:
            flagged, thresholds = np.zeros(len(statistic), bool), None
            named = [i for i in self._order[:3] if statistic[i] > 0]
        else:
            flagged, thresholds = (
                done.flagged,
                self.thresholds.iloc[: 1 if done.plan.forward else None],
            )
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
            Largest   observed     fitted         t2      omega  statistic    p_value
              17         78.65     13.529      20.84     60.261      28.65    <0.0001
            ...
        """
        test, units, done, status = self._test, self._units, self._calibration, self._columns.status
        facts = {"Model": self._result.design.location.text, "Units": self._description}
        facts["Test"] = TESTS[test.name]
        if test.information:
            facts["Test"] += f", {test.information.replace('_', ' ')} information"
        facts |= {"P-values": self.law, "Status": count_statuses(status)}
        shown = self._order[: max(_SHOWN, 0 if done is None else done.plan.ranks)]
        shown = shown if done is None or done.path is None else done.path
        whole = self.table.iloc[units.places].set_axis(units.labels)
        groups = list(self._context)[len(self._context) - len(context.groups(units)) :][:1]
        own = (
            ["t2", "omega", "statistic", "p_value"]
            if done is None
            else ["statistic", "at_step", "p_adjusted"]
        )
        wanted = dict.fromkeys([*groups, "observed", "fitted", "kind", *own])
        names = [name for name in wanted if name in whole]
        table = whole.iloc[shown][names].astype(dict.fromkeys(groups, str))
        notes = self._notes_on_method()
        if not (estimable := status != Status.NOT_ESTIMABLE).all():
            notes.append(
                "A unit is not estimable if the fixed effects or a variance of its own already "
                "account for it, or if it is one binary row."
            )
        if done is not None:
            more, last, table = calibrating.described(done, whole, table)
            facts, notes = facts | more, notes + last
        elif estimable.any():
            notes.append(
                "These p-values are for one unit chosen in advance. To allow for scanning them "
                "all, call calibrate()."
            )
        alpha = _USUAL_ALPHA if done is None else done.plan.alpha
        if "p_erratic" in whole and len(erratic := whole.index[whole["p_erratic"] <= alpha]):
            facts["Erratic"] = listing(erratic, 20)
            notes.append(
                "The rows of an erratic group are too far from each other, which this statistic "
                'does not measure. shift="either" tests for both.'
            )
        return Summary("Variance shift scan", facts, {"Largest": table}, notes)

    @property
    def _description(self) -> str:
        units, ways = self._units, " or ".join(each.units.departure for each in self._alternatives)
        what = "observations" if units.by is None else f"of {units.by}"
        plain = [each.units.kind for each in self._alternatives] == ["additive"]
        return f"{units.selection.total:,} {what}" + f", each with {ways}" * (not plain)

    def _notes_on_method(self) -> list[str]:
        """How the scan's null model differs from the fit, and what its infinities mean."""
        definition, first, notes = self._result.definition, self._alternatives[0], []
        if definition.gaussian and not self._result.fitted.problem.objective.restricted:
            notes.append("The fit is by ML, so the scan starts from the same model by REML.")
        if first.result.definition.specification.method != definition.specification.method:
            notes.append("The scan starts from the same model by ML.")
        if definition.rule is not None and first.scanner.units.targets:
            notes.append("Shared effects are scanned by Laplace's method, the null model's too.")
        if not definition.gaussian and not self._test.maximises:
            notes.append(
                "This test looks only at small shifts. It can miss a gross outlier on a side where "
                'the score is bounded, as under the t or far below a gamma mean. Prefer test="lrt".'
            )
        if not definition.gaussian and np.isinf(self._columns.variance).any():
            notes.append(
                "A response at an end of its range, such as a zero, takes an infinite shift."
            )
        return notes

    _report = summary

    @property
    def _judged(self) -> np.ndarray:
        """The statistics, with any that a forward search reached as they were at their step."""
        statistic, done = self._columns.statistic.copy(), self._calibration
        if done is not None and done.path is not None:
            statistic[done.path] = done.steps
        return np.asarray(statistic)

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
