"""`fit.predict`, for a linear formula."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits import probabilities
from hetjax.api.fits.scale_tools import ScaleTools
from hetjax.api.formula import new_rows, positions
from hetjax.errors import InputError, check_choice
from hetjax.inference.fitted_rows import predictors_at
from hetjax.inference.hypotheses import wald
from hetjax.inference.prediction import exponentiated, regression
from hetjax.inference.prediction.distribution import Mixture

_NOT_LOGS = ("log10(", "log2(", "log1p(", "sqrt(", "cbrt(", "exp(", "scale(", "center(")


class Predictions(ScaleTools):
    """The members of a formula fit that predict. Models with effects override the private ones."""

    def predict(
        self,
        data: Any = None,
        random: str | Sequence[str] = "conditional",
        interval: str | None = None,
        *,
        level: float = 0.95,
        df: str | None = None,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        Z: Mapping[str, Any] | None = None,
        exponentiate: bool = False,
        quantiles: Any = None,
        exceeds: Any = None,
        z_score: bool = False,
        information: str | None = None,
    ) -> pd.DataFrame:
        """Predictions, with columns link, mean, sigma, any other parameter that has a formula,
        and on request lower and upper. A row that lacks a needed value, or has a weight of
        zero, gives NaN. A binomial mean is the probability of one success. A categorical response
        has a column such as p[high] for each category.

        Args:
            data: New rows, coded with the fitted levels and transforms; by default the fitted
                rows. After a fit to plain matrices: X, or a dict of "X" and "X_scale".
            random: "conditional" adds the predicted random effects. A level that the fit has not
                seen gets zero, with a warning, and its variance widens the interval. "zero" sets
                all effects to zero. "marginal" gives the population's mean, averaged over them, and
                its prediction interval is for a new row of new groups. With correlated residuals,
                "conditional" also predicts a new row's residual from those of its series, which
                gives forecasts and kriging. A list such as ["school"] or ["subject.Intercept"]
                adds only those effects, and sets the others to zero.
            interval: "confidence" for the mean, or "prediction" for a new response. Both allow
                for error in the mean.
            level: The coverage.
            df: "satterthwaite" or "asymptotic", with the default of `table`.
            weights: For the new rows. By default the fit's column if the data have it, or else 1.
            offset: For the new rows. By default the fit's column; needed if it was an array.
            trials: Likewise. Only a prediction interval, `quantiles` and `exceeds` need them.
            Z: For the new rows, if the fit had any.
            exponentiate: Whether the response is a natural log, to be undone: mean, any limits,
                and the added columns median and sd are then for exp(y). It is for normal or t
                errors. Under the t, that mean is infinite.
            quantiles: Probabilities, each of which adds a column such as q0.97: that quantile of a
                new response, at the estimates. "marginal" effects widen it.
            exceeds: Likewise values, for columns such as p>10: the chance of a larger response.
            z_score: Whether to add the column z_score: where the row's own response lies in that
                distribution, as a standard normal score. A count is taken at the middle of its
                step.
            information: For an interval, as in `table`. "unconditional" allows for the smoothness
                of any smooths being estimated.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ diameter")
            >>> new = fit.predict({"diameter": [10, 20]}, interval="prediction")
            >>> new[["lower", "mean", "upper"]].to_numpy().round().tolist()
            [[11.0, 16.0, 20.0], [11.0, 56.0, 101.0]]
        """
        given = {"weights": weights, "offset": offset, "trials": trials}
        if information is not None:
            other = copy.copy(self)
            other._fitted = self._result.with_errors(information, None)
            other._result = replace(self._result, fitted=other._fitted)
            more = {"quantiles": quantiles, "exceeds": exceeds, "z_score": z_score, "Z": Z}
            more |= {"level": level, "df": df, "exponentiate": exponentiate, **given}
            return other.predict(data, random, interval, **more)
        level, model, design = wald.check_level(level), self._definition, self._design
        random, kept = new_rows.read_random(design, random)
        # A linear model's marginal mean is the same whatever the effects' designs are.
        check_choice("interval", interval or "confidence", ("confidence", "prediction"))
        asked = quantiles is not None or exceeds is not None or z_score
        wanted = "prediction" if asked else interval
        averaged = random == "marginal" and (
            wanted == "prediction" or exponentiate or not model.gaussian
        )
        needed = random == "conditional" or averaged
        unordered = model.specification.density.reading == "unordered"
        if unordered and interval is not None:
            raise InputError("Categories with no order have no mean, and so no interval.")
        arrays, codes, rows = new_rows.chosen(model, data, random, wanted, given, Z, needed, kept)
        if (
            data is not None
            and kept is None
            and len(rows.used)
            and (placed := positions.of_new_rows(design, data, rows))
        ):
            arrays |= (
                placed if random == "conditional" else placed | {"series": 0 * placed["series"] - 1}
            )
        freedom = self._interval_df(arrays, codes, random, interval, df)
        if exponentiate:
            self._result.require_normal_or_t("exponentiate")
            response = str(design.location.response)
            if response.removeprefix("np.").startswith(_NOT_LOGS):
                raise InputError(f"exponentiate undoes a natural log, which {response!r} is not.")
        columns = self._prediction(arrays, codes, random, interval, level, freedom)
        if exponentiate:
            added = self._added_variance(arrays, codes, random)
            critical = wald.critical_value(level, freedom)
            columns = exponentiated.columns(
                self._fitted, arrays, columns, added, interval, critical
            )
        if asked and (exponentiate or model.composed):
            raise InputError(
                "quantiles, exceeds and z_score need linear formulas, and no exponentiate."
            )
        if asked or design.categories:
            mixture = self._mixture(arrays, codes, random)
            columns = {k: v for k, v in columns.items() if not unordered}
            columns |= probabilities.columns(model, mixture, quantiles, exceeds)
            if z_score:
                columns["z_score"] = probabilities.z_scores(model, mixture, data, rows)
        if data is not None:
            new_rows.blank_unsupported(model, columns, arrays, rows)
        return rows.frame(columns)

    def _mixture(self, arrays: Any, codes: Any, random: str) -> Mixture:
        """The distribution of new responses."""
        objective: Any = self._fitted.problem.objective
        etas = predictors_at(objective.regression, self._fitted.params, arrays)
        return Mixture.fixed(objective.regression, arrays, np.stack(etas, axis=1))

    def _added_variance(self, arrays: Any, codes: Any, random: str) -> tuple[Any, Any]:
        """What effects that are not predicted add to each row's variance, and its gradient."""
        return 0.0, 0.0

    def _interval_df(
        self, arrays: Any, codes: Any, random: str, interval: str | None, df: str | None
    ) -> Any:
        """The degrees of freedom of each row's interval, or of them all."""
        df = wald.default_df(self._fitted) if df is None else df
        if df is None or (self._fitted.robust is not None and df == "satterthwaite"):
            return wald.degrees_of_freedom(self._fitted)[0]
        check_choice("For a prediction, df", df, ("satterthwaite", "asymptotic"))
        if df == "asymptotic" or interval is None or not len(arrays["X"]):
            return np.inf
        from hetjax.inference.prediction.satterthwaite import satterthwaite

        self._fitted.require_maximum("An interval")
        return satterthwaite(self._fitted, arrays, codes, random, interval)

    def _prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float, df: Any
    ) -> dict[str, np.ndarray]:
        return regression.predict(self._fitted, arrays, interval, level, df)
