"""What every formula fit has, linear or not: marginal means, updates and tests of its terms."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from hetjax.api.fits import selection
from hetjax.api.fits.smooths import Smooths
from hetjax.api.fits.tidy import standard_error
from hetjax.families.normal import NORMAL
from hetjax.inference.intervals.derived import derived

if TYPE_CHECKING:
    from hetjax.api.means.means import Means


class FormulaTools(Smooths):
    """The members of a fit that need its formulas. Their modules are imported on first use."""

    def means(
        self,
        factors: Any = None,
        by: Any = None,
        *,
        at: Any = None,
        on: str = "link",
        part: str = "mean",
        weights: str = "equal",
        random: str = "zero",
        level: float = 0.95,
        df: str | None = None,
        information: str | None = None,
        cluster: Any = None,
        correction: str | None = None,
    ) -> "Means":
        """Estimated marginal means: the model's predictions, averaged over the other factors.

        The result has a `table` and a `plot()`, and compares its means by `pairs()` and
        `contrast()`. Standard errors are by the delta method.

        Args:
            factors: A column or a list of them, with a mean for each combination of levels.
            by: More such columns, which comparisons and plots keep apart.
            at: Values for any columns, as in {"age": [8, 14]}. By default a factor takes its
                levels, a number that has only two values takes both, and any other its mean.
            on: "link" is the linear predictor's scale. "response" undoes the link, and any
                transformation of the response such as log(y).
            part: "mean"; a parameter of the family, such as "sigma", "zero" or "mu"; one of a
                nonlinear mean; or "probability", for each category of a categorical response.
            weights: For the other factors' levels: "equal"; "proportional" to their counts in the
                data; or "cells", to their counts within each mean's own levels. "observed" averages
                over the data's rows instead, with their own covariates.
            random: Random effects are "zero", or "marginal": averaged over, for the population's
                mean. For a transformed response that averages over the residuals too.
            level: The coverage.
            df: As in `table`, and so are `information`, `cluster` and `correction`.

        Warns:
            FitWarning: If a mean is not estimable. It is then NaN.

        Example:
            >>> fit = hj.fit("yield ~ variety + nitro + (1 | block/variety)", hj.datasets.oats())
            >>> fit.means("variety").table.round(1)
                   variety  estimate   se   df  lower  upper
            0  Golden Rain     104.5  7.8  8.9   86.8  122.2
            1   Marvellous     109.8  7.8  8.9   92.1  127.5
            2      Victory      97.6  7.8  8.9   79.9  115.3
        """
        from hetjax.api.means.tables import marginal

        how = at, on, part, weights, random, level, df, (information, cluster, correction)
        return marginal(self._result, factors, by, None, *how)

    def slopes(
        self,
        column: str,
        by: Any = None,
        *,
        at: Any = None,
        on: str = "link",
        part: str = "mean",
        weights: str = "equal",
        random: str = "zero",
        level: float = 0.95,
        df: str | None = None,
        information: str | None = None,
        cluster: Any = None,
        correction: str | None = None,
    ) -> "Means":
        """The slope of the marginal mean along a numeric column, through every term that reads it.

        There is one for each combination of the `by` columns, and those are what `pairs()`
        compares. `by` may name `column` too, with its values in `at`. The other arguments are as
        in `means`; weights="observed" gives the average marginal effect.

        Example:
            >>> fit = hj.fit("distance ~ age * sex + (1 | subject)", hj.datasets.orthodont())
            >>> fit.slopes("age", by="sex").table["estimate"].round(2).tolist()
            [0.48, 0.78]
        """
        from hetjax.api.means.tables import marginal

        how = at, on, part, weights, random, level, df, (information, cluster, correction)
        return marginal(self._result, by, None, column or "", *how)

    def update(
        self, formula: str | None = None, data: Any = None, *, progress: bool = True, **changes: Any
    ) -> Any:
        """This model fitted again, with some of the arguments of `hj.fit` changed.

        Args:
            formula: A dot stands for that side of the present formula, as in "~ . + x",
                "~ . - (1 | g)" or "log(.) ~ .". So it does in `scale`, `formulas` and `nonlinear`.
            data: Other data. By default they are those given before, with all their columns, and
                any deleted or down-weighted rows stay so.
            progress: As in `hj.fit`.
            changes: Any other arguments. None takes one away.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.update("~ . + height", scale="~ diameter").coef.index.tolist()
            ['Intercept', 'diameter', 'height']
        """
        from hetjax.api.formula.updating import update

        given = {"formula": formula, "data": data}
        changes |= {name: value for name, value in given.items() if value is not None}
        definition, options = update(self._result, changes)
        return type(self._model)(definition).fit(progress=progress, **options)  # type: ignore[call-arg]

    def drop1(self) -> pd.DataFrame:
        """A likelihood-ratio test for dropping each term in turn, from any of the formulas.

        All fits are by ML, to the same rows. Intercepts, random effects and the margins of an
        interaction are not dropped.

        Returns:
            The columns parameters, loglik, aic, statistic, df and p_value. The first row, "none",
            is the whole model. Terms outside the main formula are named as in "scale_coef.x".

        Example:
            >>> fit = hj.fit("heart_wt ~ body_wt + sex", hj.datasets.cats(), scale="~ body_wt")
            >>> fit.drop1()["p_value"].round(3).to_dict()
            {'none': nan, 'body_wt': 0.0, 'sex': 0.647, 'scale_coef.body_wt': 0.004}
        """
        return selection.drop_each(self._result)

    def _tables(
        self, whole: pd.DataFrame, sections: dict[str, list[int]]
    ) -> dict[str, pd.DataFrame]:
        """A constant residual variance goes beside those of the random effects."""
        tables, fitted = super()._tables(whole, sections), self._fitted
        sigma, normal = (
            derived(fitted.problem).get("sigma"),
            self._definition.specification.density is NORMAL,
        )
        in_scale = any("X_scale" in f.designs for f in self._definition.factors.values())
        if sigma is None or in_scale or not normal or "Random effects" not in tables:
            return tables
        value = float(sigma.of(fitted.optimum.values))
        row = {"variance": value**2, "se": standard_error(fitted, sigma, 2), "sd": value}
        tables["Random effects"].loc["Residual"] = pd.Series(row)
        return {
            heading: table
            for heading, table in tables.items()
            if sections.get(heading) != [sigma.at]
        }
