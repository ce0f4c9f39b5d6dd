"""A formula fit's outlier scan, and the variance shifts that one has added."""

from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from hetjax.api.fits.prediction import Predictions
from hetjax.api.outliers import downweighting

if TYPE_CHECKING:
    from hetjax.api.outliers.scan import Scan


class Outliers(Predictions):
    """The members of a formula model's fit that concern variance shifts."""

    def outliers(
        self,
        by: Any = None,
        shift: str | None = None,
        term: Any = None,
        test: str = "lrt",
        *,
        information: str | None = None,
        progress: bool = True,
    ) -> "Scan[Self]":
        """Test each observation, or each group, for a variance of its own.

        A linear normal model is scanned by REML. In any other, that variance is of one more random
        effect on the location's predictor.

        Args:
            by: Groups: a grouping factor or any column; several columns, as a list or as "a:b"; or
                the name of a matrix in `Z`.
            shift: What a group may have: a larger variance of its random "effect", the default;
                one "correlated" effect that its rows share, which stands in for the default if
                `by` has no random effects; one "common" larger variance for its rows; or a
                "separate" one for each. What a row of a series may have: an "additive" outlier, the
                default, or an "innovation". "either" tests both of those, or for a group both the
                default and "common", and says which fits better.
            term: For "effect", one of the factor's effects, or a list of them with a variance
                each. By default the intercept.
            test: "lrt", with all parameters estimated again; "partial_lrt", with the variances
                held but for any overall scale; "score"; or "t2", the squared studentized residual.
                In a linear normal model also "partial_score", "one_step_a" or "one_step_b".
            information: For score and one-step tests: "expected", the default; and in a linear
                normal model "observed", "average" or "exact_average".
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.outliers(by="subject", term="days").table["statistic"].idxmax()
            's335'
        """
        from hetjax.api.outliers.scan import Scan

        given = {"by": by, "shift": shift, "term": term, "test": test, "information": information}
        return Scan(self, self._fit_of, given, progress)

    @property
    def shifts(self) -> pd.DataFrame:
        """A row for each shift that `Scan.downweight` added: its variance and se, omega, and the
        weight that is left to the unit, which is its usual variance over that with the shift."""
        return downweighting.shift_table(self._result)
