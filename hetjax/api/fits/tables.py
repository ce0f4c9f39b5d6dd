"""`Tables`: the tests and intervals that an `Estimate` and `Refits` share with a single fit."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from hetjax.api.model.definition import Result
from hetjax.engine.runtime.control_flow import namespace
from hetjax.errors import InputError, check_choice
from hetjax.inference.hypotheses import wald
from hetjax.inference.hypotheses.contrasts import read_hypotheses
from hetjax.inference.hypotheses.wald import Columns
from hetjax.inference.intervals.derived import estimated, quantities
from hetjax.inference.intervals.functions import Function
from hetjax.inference.smooths import effective


class Tables:
    """Each method gives what that of `Fit` would, but never warns, and has NaN for whatever a fit
    lacks. An `Estimate` gives a dict with an array for each column. `Refits` give a DataFrame, with
    the replicate as the first level of its index."""

    _behind: Result[Any] | None = None
    _lost: str

    @property
    def _analysis(self) -> Result[Any]:
        if self._behind is None:
            raise InputError(self._lost)
        return self._behind

    def _rows(self, columns: Columns, labels: Sequence[Any], paths: Sequence[Any]) -> Any:
        """A table whose rows have these `labels`, or in a study these `paths`."""
        raise NotImplementedError

    def _test(self, columns: Columns) -> Any:
        """The result of a test, which has one number in each column."""
        raise NotImplementedError

    def _effects(self, factor: Any, values: Any) -> Any:
        raise NotImplementedError

    @property
    def vcov(self) -> Any:
        """The covariance of all the estimates, as an array in the order of a fit's `vcov`."""
        self._analysis.fitted.require_covariance("vcov")
        return self._analysis.fitted.optimum.vcov

    @property
    def smooths(self) -> Any:
        """The column edf of `Fit.smooths`.

        Example:
            >>> model = hj.from_formula("accel ~ s(times, k=20)", hj.datasets.mcycle())
            >>> model.estimate().smooths["edf"].round(1).tolist()
            [11.8]
        """
        fitted, known = self._analysis.fitted, self._analysis.definition.smooths
        if not known:
            raise InputError("This model has no smooths, such as s(x).")
        shares = effective.degrees_of_freedom(fitted)[0]
        each = [shares[..., own.part(fitted.problem.space)].sum(axis=-1) for own in known.values()]
        return self._rows({"edf": namespace(shares).stack(each, axis=-1)}, list(known), list(known))

    def table(self, part: str | Sequence[str] | None = None, *, df: str | None = None) -> Any:
        """Wald tests against zero, as in `Fit.table`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.model.estimate().table(df="kenward_roger")["df"].round(1).tolist()
            [17.0, 17.0]
        """
        result = self._analysis
        indices, labels = result.definition.rows_of(part)
        paths = [result.definition.names.paths[i] for i in indices]
        columns = wald.table(result.fitted, indices, df)
        return self._rows({k: v for k, v in columns.items() if k != "se_error"}, labels, paths)

    def contrast(
        self, hypotheses: Any, value: Any = 0.0, *, level: float = 0.95, df: str | None = None
    ) -> Any:
        """Linear combinations with their tests and limits, as in `Fit.contrast`.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.refit(fit.simulate(200)).contrast("diameter", 5).index.names
            FrozenList(['replicate', 'parameter'])
        """
        fitted = self._analysis.fitted
        contrasts, value, labels = read_hypotheses(fitted.problem, hypotheses, value)
        columns = wald.contrast_table(fitted, contrasts, value, wald.check_level(level), df)
        return self._rows(columns, labels, labels)

    def confint(
        self,
        names: str | Sequence[str] | None = None,
        *,
        method: str = "wald",
        level: float = 0.95,
        df: str | None = None,
    ) -> Any:
        """Estimates with their lower and upper limits, by "wald" or "profile" as in `Fit.confint`.

        Example:
            >>> model = hj.from_formula("volume ~ diameter", hj.datasets.trees())
            >>> model.estimate().confint("sigma", method="profile")["upper"].round(2).tolist()
            [5.63]
        """
        from hetjax.inference.intervals import traced_profile

        if check_choice("method", method, ("wald", "profile")) != "wald" and df is not None:
            raise InputError('df applies to method="wald" only.')
        model, fitted, level = (
            self._analysis.definition,
            self._analysis.fitted,
            wald.check_level(level),
        )
        own, values = model.problem(model.data, errors=False), fitted.optimum.values
        wanted = estimated(own) if names is None else quantities(own, names)
        free, xp = [q for q in wanted if not own.space.held[q.at]], namespace(values)
        if not free:
            raise InputError("Every parameter named is fixed or aliased, so none has an interval.")
        if method == "wald":
            ends = wald.limits(fitted, free, level, df)
        else:
            ends = traced_profile.limits(fitted, free, level)
        at = np.array([free.index(q) if q in free else -1 for q in wanted])
        with np.errstate(all="ignore"):
            columns = {"estimate": xp.stack([quantity.of(values) for quantity in wanted], axis=-1)}
        columns |= {name: xp.where(at < 0, np.nan, end[..., at]) for name, end in ends.items()}
        paths = [quantity.path for quantity in wanted]
        return self._rows(columns, paths, paths)

    def derive(
        self, function: Callable[[Any], Any], *, method: str = "wald", level: float = 0.95
    ) -> Any:
        """Functions of the parameters, by "wald" or "profile" as in `Fit.derive`.

        Example:
            >>> model = hj.from_formula("volume ~ diameter", hj.datasets.trees())
            >>> model.estimate().derive(lambda p: 2 * p["coef"][1])["se"].round(2).tolist()
            [0.49]
        """
        from hetjax.api.fits import derived

        fitted, given = self._analysis.fitted, Function(function)
        method, labels = (
            check_choice("method", method, ("wald", "profile")),
            given.labels(fitted.problem.space),
        )
        return self._rows(
            derived.columns(fitted, given, method, wald.check_level(level)), labels, labels
        )

    def ranef(self) -> dict[str, Any]:
        """For each grouping factor, the predicted effects: a row per level and a column per effect,
        in the order of a fit's `ranef`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.model.estimate().ranef()["subject"][0].round(1).tolist()
            [2.3, 9.2]
        """
        from hetjax.inference.effects.traced import predicted_effects

        result = self._analysis
        effects = predicted_effects(result.fitted)
        factors = result.definition.factors.values()
        return {
            f.name: self._effects(f, values) for f, values in zip(factors, effects, strict=True)
        }


def broadcast(columns: Columns) -> Columns:
    """Columns of one shape, all of them NumPy's or all JAX's."""
    xp = namespace(*jax.tree.leaves(columns))
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    return {name: xp.broadcast_to(column, shape) + 0 for name, column in columns.items()}
