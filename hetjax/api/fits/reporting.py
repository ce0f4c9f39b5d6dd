"""What every formula fit has, linear or not: marginal means, updates and tests of its terms."""

from typing import TYPE_CHECKING, Any

from hetjax.api.fits.base import Fit
from hetjax.api.formula.definition import FormulaResult

if TYPE_CHECKING:
    from hetjax.api.means.means import Means


class FormulaTools(Fit):
    """The members of a fit that need its formulas. Their modules are imported on first use."""

    _result: FormulaResult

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
