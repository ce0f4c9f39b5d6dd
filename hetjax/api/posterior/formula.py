"""The posterior of a formula model: random effects, predictions and outliers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula import composed, new_rows
from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.posterior.base import Posterior
from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.data.groups import label_text
from hetjax.design.data.rows import RowSelection
from hetjax.errors import InputError, check_choice, check_whole
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.posterior import mixture, pointwise, prediction
from hetjax.inference.simulation import require_sampler


class FormulaPosterior(Posterior):
    """What `posterior` returns for the result of `hj.fit`."""

    _definition: FormulaDefinition
    _result: FormulaResult

    @property
    def _design(self) -> Design:
        return self._definition.design

    def ranef(self, kind: str = "mean") -> dict[str, pd.DataFrame]:
        """For each grouping factor, the posterior "mean" or "sd" of each level's effects.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> print(fit.posterior().ranef()["subject"].loc["s308", "days"].round())
            9.0
        """
        reduce: Any = np.mean if check_choice("kind", kind, ("mean", "sd")) == "mean" else np.std
        return {
            name: pd.DataFrame(reduce(self._latent[name], axis=0), own.levels, list(own.columns))
            for name, own in self._design.effects.items()
        }

    def predict(
        self,
        data: Any = None,
        random: Any = "conditional",
        interval: str | None = None,
        *,
        level: float = 0.95,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        Z: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Posterior means of the columns of `fit.predict`, whose arguments these are.

        A "confidence" interval is the credible one for the mean, and a "prediction" interval is
        from the posterior predictive law. Both allow for every parameter.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.predict({"body_wt": [2, 3]})["mean"].round().tolist()
            [8.0, 12.0]
        """
        given, level = {"weights": weights, "offset": offset, "trials": trials}, check_level(level)
        random, kept = new_rows.read_random(self._design, random)
        arrays, codes, rows = self._rows(data, random, interval, given, Z, kept)
        columns = prediction.predict(self._sample, arrays, codes, random, interval, level)
        if data is not None:
            new_rows.blank_unsupported(self._definition, columns, arrays, rows)
        return rows.frame(columns)

    def simulate(
        self,
        data: Any = None,
        random: Any = "conditional",
        *,
        seed: int = 0,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        Z: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """Posterior predictive responses, of shape (chains, draws, rows).

        The arguments are those of `predict`. By default the rows are the `nobs` that were fitted.
        Those share their level's new effects under random="marginal", and keep any residual
        correlation. New rows are drawn one by one, but for the effects of levels that the fit has.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.simulate({"body_wt": [2, 3]}).shape
            (4, 1000, 2)
        """
        given, design = {"weights": weights, "offset": offset, "trials": trials}, self._design
        random, kept = new_rows.read_random(design, random)
        arrays, codes, rows = self._rows(data, random, "prediction", given, Z, kept)
        if data is None and kept is None:
            arrays, codes = self._definition.data, {n: f.codes for n, f in design.effects.items()}
        in_series, seed = data is None and design.times is not None, check_whole("seed", seed, 0)
        drawn = prediction.simulate(self._sample, arrays, codes, random, seed, in_series)
        if data is not None:
            usable = {"mean": np.zeros(len(rows.used))}
            new_rows.blank_unsupported(self._definition, usable, arrays, rows)
            drawn = np.array([rows.spread(each) for each in drawn + usable["mean"]])
        return np.asarray(self._sample.by_chain(drawn))

    def outlier_weights(self, by: str | None = None) -> pd.Series:
        """Posterior mean precisions, so that small values mark outliers: of the rows under t
        errors, or of the levels of the factor `by` under t effects.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family=hj.StudentT(nu=4))
            >>> print(fit.posterior().outlier_weights().loc[6].round(1))
            0.1
        """
        if by is not None:
            return self._of_levels(by)["weight"].rename("outlier_weight")
        if self._definition.specification.density.outlier_weight is None:
            raise self._refusal("weights only under t, skew t or normal errors")
        return self._result.per_row(mixture.row_weights(self._sample), "outlier_weight")

    def mixture(self, by: str | None = None) -> pd.DataFrame:
        """Both stages of the t's mixture, for rows or levels as in `outlier_weights`, with the most
        outlying first.

        The columns are posterior means: weight, of 1 / lambda, with its Monte Carlo error in
        weight_mcse; first_stage, of the variance lambda; second_stage, of the uniform's v; and
        both_stages, of their product.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family=hj.StudentT(nu=4))
            >>> fit.posterior().mixture().index[:2].tolist()
            [17, 6]
        """
        if by is not None:
            return self._of_levels(by).sort_values("weight", kind="stable")
        if self._definition.specification.density not in (NORMAL, STUDENT_T):
            raise self._refusal("this mixture only under t or normal errors")
        rows = self._design.rows
        frame = pd.DataFrame(mixture.of_rows(self._sample), rows.index[rows.used])
        return frame.sort_values("weight", kind="stable")

    def _pointwise(self) -> tuple[str, np.ndarray, Any]:
        model, design = self._definition, self._design
        rows = composed.conditional(model.specification, design, "This", design.effects)
        places = None
        if design.times is not None:
            places = copies.ranks_within(design.times.row_series, np.arange(len(design.rows.used)))
        objective: Any = self._sample.fitted.problem.objective
        space = (objective.linearised() if design.effects else objective).space
        codes = {name: factor.codes for name, factor in design.effects.items()}
        terms = pointwise.of_rows(self._sample, rows, space, codes, places)
        return (
            str(design.location.response),
            terms,
            design.rows.index[design.rows.used].to_flat_index(),
        )

    def _refusal(self, what: str) -> InputError:
        hint = " For t effects, pass a factor as `by`." * bool(self._design.effects)
        return InputError(f"The rows have {what}.{hint}")

    def _of_levels(self, by: str) -> pd.DataFrame:
        factors = self._design.effects
        name = check_choice("by", by, factors)
        return pd.DataFrame(mixture.of_levels(self._sample, name), factors[name].levels)

    def _rows(
        self, data: Any, random: str, interval: Any, given: Any, matrices: Any, kept: Any
    ) -> tuple[Any, Any, RowSelection]:
        model, needed = self._definition, random != "zero"
        found = new_rows.chosen(model, data, random, interval, given, matrices, needed, kept)
        if not len(found[2].used):
            raise InputError("No row of the data has all the values that a prediction needs.")
        if interval == "prediction":
            require_sampler(self._sample.fitted.problem)
        return found

    @property
    def _latent(self) -> dict[str, Any]:
        factors, latent = self._design.effects, self._sample.latent
        return {n: f.known[1] @ latent[n] if f.known else latent[n] for n, f in factors.items()}

    def _latent_axes(self) -> dict[str, dict[str, Any]]:
        axes = {}
        for name, own in self._design.effects.items():
            levels = [label_text(x) if isinstance(x, tuple) else x for x in own.levels]
            axes[name] = {f"{name}_level": levels, f"{name}_effect": list(own.columns)}
        return axes
