"""`Estimate`: the result of the pure `Model.estimate`, with its tests and intervals as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hetjax.api.fits.tables import Tables, broadcast
from hetjax.api.model.definition import Result
from hetjax.engine.runtime import fit_recorder
from hetjax.engine.status import is_converged
from hetjax.inference.hypotheses.wald import Columns


class _Fields(NamedTuple):
    params: Any
    se: Any
    loglik: Any
    status: Any


class Estimate(_Fields, Tables):
    """What `Model.estimate` returns: a pytree, so it passes through `jit` and `vmap`.

    Its tables, and `hj.wald_test`, `hj.score_test` and `hj.compare` of it, are pure too. Call them
    inside the function that is transformed, since only the four fields leave it.

    Attributes:
        params: The estimates, on the natural scale.
        se: Their standard errors, keyed alike.
        loglik: The objective at the maximum.
        status: An integer; `hj.STATUSES[status]` is its name.
    """

    _lost = (
        "This estimate has passed through jit, vmap or a file, and kept only its four fields. Ask "
        "for its tables inside the function that calls model.estimate, or use fit.refit."
    )

    @classmethod
    def _of(cls, result: Result[Any]) -> "Estimate":
        end, unflatten = result.fitted.optimum, result.fitted.problem.space.unflatten
        estimate = cls(unflatten(end.values), unflatten(end.se, np.nan), end.loglik, end.status)
        estimate._behind = result
        return estimate

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, tuple(self)

    @property
    def converged(self) -> Any:
        """Whether the search ended at a maximum, on a boundary or not."""
        return is_converged(self.status)

    def _rows(self, columns: Columns, labels: Sequence[Any], paths: Sequence[Any]) -> Columns:
        columns = broadcast(columns)
        if (fits := fit_recorder.current()) is not None:
            first = next(iter(columns.values()))  # the estimates
            fits.estimates[id(first)] = first
            for column in columns.values():
                fits.label(column, {at: f".{path}" for at, path in enumerate(paths)})
        return columns

    def _test(self, columns: Columns) -> Columns:
        return broadcast(columns)

    def _effects(self, factor: Any, values: Any) -> Any:
        return values
