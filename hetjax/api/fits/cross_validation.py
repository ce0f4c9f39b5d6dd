"""`CrossValidation`: folds, held-out predictions and their metrics."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetjax.design.build import Design
from hetjax.design.data import columns, groups
from hetjax.design.data.rows import RowSelection
from hetjax.design.data.table import as_column
from hetjax.engine.status import STATUSES, count_statuses, is_converged
from hetjax.errors import InputError, check_whole, listing, warn
from hetjax.inference.selection.validation import Validation

Metrics = Mapping[str, Callable[[pd.DataFrame], float]]
Folds = tuple[np.ndarray, pd.Index]
"""Each fitted row's fold, and the folds' labels."""


def read_folds(design: Design, folds: Any, seed: int) -> Folds:
    rows = design.rows
    if isinstance(folds, Real):
        count = check_whole("folds", folds, 2, len(rows.used))
        fold = np.random.default_rng(seed).permutation(len(rows.used)) % count
        return fold, pd.RangeIndex(count, name="fold")
    if isinstance(folds, str):
        fold, labels = design.groups(folds)
    else:
        given = as_column(folds, "folds")
        given = given.iloc[rows.used] if len(given) == len(rows.index) else given
        if given.ndim != 1 or len(given) != len(rows.used) or columns.missing(given).any():
            count = len(rows.index)
            raise InputError(f"folds must have {count:,} labels, one a row, none missing.")
        fold, labels = groups.encode({"fold": given.reset_index(drop=True)}, rows.used)
    if len(labels) < 2:
        raise InputError("Cross-validation needs at least two folds.")
    return fold, labels


def _metrics(held: pd.DataFrame) -> dict[str, float]:
    from scipy import stats

    error = (held["y"] - held["mean"]).to_numpy()
    mse = float(np.mean(error**2))
    found = {"mae": float(np.mean(np.abs(error))), "mse": mse, "rmse": mse**0.5}
    found["log_score"] = held["loglik"].mean(skipna=False)
    if "quantile" in held:
        found["ks"], found["ks_p"] = stats.kstest(held["quantile"], "norm")
    return found


class CrossValidation:
    """What `fit.cross_validate` returns.

    Attributes:
        predictions: A row for each row of the input: its fold and y, and from the fit to the other
            folds its mean, any sigma, its log-density "loglik" and its "quantile" residual.
        table: A row per fold: its number of rows; mae, mse and rmse, of y less the mean; log_score,
            the mean log-density, where higher is better; ks and ks_p, the Kolmogorov-Smirnov test
            of the quantile residuals; any metrics of your own; and its fit's status. A fold
            without a fit has NaN.
    """

    def __init__(
        self, rows: RowSelection, folds: Folds, result: Validation, metrics: Metrics | None
    ) -> None:
        fold, labels = folds
        metrics = {} if metrics is None else metrics
        if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
            raise InputError('metrics must be a dict of functions, as in {"name": function}.')
        self._status, good = result.status, is_converged(result.status)
        failed = f"{listing(labels[~good])} ({count_statuses(result.status[~good])})"
        if not good.any():
            raise InputError(f"No fold could be fitted: {failed}.")
        if not good.all():
            warn(
                f"There is no fit without fold(s) {failed}, so they have no metrics. A fold that "
                "holds every row of some factor level is not estimable."
            )
        spread = {name: rows.spread(column) for name, column in result.columns.items()}
        named = pd.Series(labels.to_flat_index()[fold], rows.used).reindex(range(len(rows.index)))
        self.predictions = pd.DataFrame({"fold": named.to_numpy(), **spread}, rows.index)
        table = []
        for k in range(len(labels)):
            held = self.predictions.iloc[rows.used[fold == k]]
            own = {name: float(f(held.copy())) for name, f in metrics.items() if good[k]}
            table.append({"rows": len(held), **(_metrics(held) if good[k] else {}), **own})
        self.table = pd.DataFrame(table, labels).assign(status=np.array(STATUSES)[result.status])

    def summary(self) -> pd.DataFrame:
        """Each metric's mean and sd over the folds that were fitted.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> print(fit.cross_validate(31).summary().loc["mae", "mean"].round(2))
            3.64
        """
        numbers = self.table.drop(columns=["rows", "status"])
        return pd.DataFrame({"mean": numbers.mean(), "sd": numbers.std()})

    def __repr__(self) -> str:
        heading = f"Cross-validation in {len(self.table):,} folds: {count_statuses(self._status)}"
        return f"{heading}\n{self.summary()}"
