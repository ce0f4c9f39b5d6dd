"""The test statistics for a variance shift: likelihood ratio, score, one-step and t^2."""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.runtime.control_flow import namespace
from hetjax.engine.status import Status, is_converged
from hetjax.outliers.information import weights
from hetjax.outliers.one_step import Scheme
from hetjax.outliers.refit import Refit
from hetjax.outliers.screening import Screening
from hetjax.outliers.variance_shift import VarianceShift

TESTS = {
    "lrt": "likelihood ratio",
    "partial_lrt": "partial likelihood ratio",
    "score": "score",
    "partial_score": "partial score",
    "one_step_a": "one-step likelihood ratio, scheme A",
    "one_step_b": "one-step likelihood ratio, scheme B",
    "t2": "squared studentized residual",
}


class Test(NamedTuple):
    """A key of `TESTS`, and a kind of information if it uses any."""

    name: str
    information: str | None

    @property
    def maximises(self) -> bool:
        """Whether it is a likelihood ratio at a maximum."""
        return self.name.endswith("lrt")

    @property
    def scheme(self) -> Scheme | None:
        """The `Scheme` of a one-step test; None for any other."""
        if not self.name.startswith("one_step"):
            return None
        return Scheme(np.bool_(self.name == "one_step_a"), weights(str(self.information)))

    @property
    def score(self) -> np.ndarray | None:
        """The `weights` of a score test's information."""
        return weights(str(self.information)) if self.name.endswith("score") else None

    @property
    def archetype(self) -> "Test":
        """The test that stands for all those that differ only in `scheme` or `score`."""
        return Test("one_step_a" if self.scheme else self.name, self.information and "expected")

    def model(self, vsom: VarianceShift) -> VarianceShift:
        """`vsom`, with the ratios held if this test holds them."""
        return vsom.refitting("scale") if self.name.startswith("partial") else vsom


def chosen(flags: Any, yes: Any, no: Any) -> Any:
    """Field by field, `yes` for the flagged units and `no` for the others."""
    xp = namespace(flags)

    def pick(a: Any, b: Any) -> Any:
        return xp.where(flags.reshape(flags.shape + (1,) * (xp.ndim(a) - flags.ndim)), a, b)

    return type(no)(*map(pick, yes, no))


def null_deviance(screening: Screening, fits: Refit) -> Any:
    """The lowest null deviance seen: a unit's search can chance on a better fit of the null."""
    xp = namespace(fits.unshifted)
    seen = xp.where(fits.unshifted < screening.deviance - 1e-6, fits.unshifted, screening.deviance)
    return xp.min(seen, axis=-1, keepdims=True)


def statistics(test: Test, screening: Screening, fits: Refit) -> tuple[Any, Any]:
    """Each unit's statistic and status. Without a maximum, the statistic is NaN or infinite."""
    xp = namespace(fits.deviance)
    status = xp.where(screening.estimable.any(axis=-1), fits.status, Status.NOT_ESTIMABLE.value)
    if test.maximises:
        gain = xp.maximum(null_deviance(screening, fits) - fits.deviance, 0.0)
        values = xp.where((fits.variance > 0).any(axis=-1), gain, 0.0)
        values = xp.where(status == Status.UNBOUNDED, np.inf, values)
    elif test.scheme:
        values = xp.where(screening.t2 > 1, fits.unshifted - fits.deviance, 0.0)
    else:
        values = screening.t2 if test.score is None else screening.score
    return xp.where(is_converged(status) | (status == Status.UNBOUNDED), values, np.nan), status
