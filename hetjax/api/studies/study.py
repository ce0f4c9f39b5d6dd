"""`hj.study`: checking a simulation study's arguments, running it, and warning of failures."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hetjax.api.fits.base import Fit
from hetjax.api.model.definition import result_of
from hetjax.api.studies.result import Study
from hetjax.errors import check_whole, warn
from hetjax.studies import schedule
from hetjax.studies.checkpoint import Checkpoint
from hetjax.studies.design import Design
from hetjax.studies.executors import check_executor, processes_per_machine

_ROUNDING = {"float64": 1e-4, "float32": 0.05}


def _as_numbers(result: Any) -> Any:
    """An uncompiled estimator's result, with each fit as the numbers that `model.estimate`
    gives."""
    if isinstance(result, Mapping):
        return {key: _as_numbers(value) for key, value in result.items()}
    if not isinstance(result, Fit):
        return result
    fitted = result_of(result).fitted
    values, se = (
        dict(zip(fitted.problem.names.paths, each, strict=True))
        for each in (fitted.optimum.values, fitted.optimum.se)
    )
    return values | {"se": se, "loglik": result.loglik}


def _taking_fits(estimator: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(estimator)(lambda *data, **cell: _as_numbers(estimator(*data, **cell)))


def study(
    simulate: Callable[..., Any],
    estimators: Mapping[str, Callable[..., Any]],
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    replicates: int = 1000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    uncompiled: str | Sequence[str] = (),
    precision: str = "float64",
    chunk_size: int | None = None,
    progress: bool = True,
) -> Study:
    """Run a simulation study: every estimator, on many data sets from every cell of a grid.

    The functions are written in JAX, for one replicate. They are compiled, and run in batches on
    all local devices. A replicate's key depends only on `seed`, its cell's values and its number.

    Args:
        simulate: `simulate(key, **cell)` returns the data: an array, or any nest of them.
        estimators: Functions by name. `estimator(data, **cell)` returns a dict of numbers and
            arrays, or the result of `model.estimate`. A replicate has failed if a fit that the
            estimator calls has; or, with no fit, if it returns a NaN. To decide yourself, return
            a "status" or "converged" too.
        grid: A dict of lists, whose every combination is a cell, or a list of dicts. The values
            reach your functions as plain Python values, so they can set shapes.
        replicates: For each cell.
        seed: A whole number.
        executor: A Dask client or a `concurrent.futures` executor. By default, this process.
        checkpoint: A folder that keeps results as they come. The same call resumes from it, with
            more replicates if you like.
        uncompiled: The names of any estimators that cannot be traced, such as those that call
            `hj.fit` or another package. Each gets one replicate at a time as NumPy arrays, and may
            also return a fit or a table. A replicate in which it raises an error has failed.
        precision: "float64", or "float32", which rounds the data and runs the estimators in
            single precision with looser tolerances.
        chunk_size: Replicates in one compiled call; by default, as many as suit the memory.
        progress: Whether to show a bar, if the work takes a while.

    Warns:
        FitWarning: If any replicate failed, or a likelihood ratio is negative.

    Example:
        >>> import jax
        >>> result = hj.study(
        ...     lambda key, n: jax.random.normal(key, (n,)),
        ...     {"ml": lambda y, n: {"variance": y.var()}},
        ...     grid={"n": [2, 5]},
        ...     replicates=20_000,
        ... )
        >>> result.summary(truth={"variance": 1})["bias"].round(1).tolist()
        [-0.5, -0.2]
    """
    design = Design.of(simulate, estimators, grid, seed, precision, chunk_size, uncompiled)
    count = check_whole("replicates", replicates, 1, 2**31)
    check_executor(executor)
    plain = {name: _taking_fits(estimators[name]) for name in design.uncompiled}
    design = replace(
        design,
        estimators=design.estimators | plain,
        replicates=count,
        processes=processes_per_machine(executor),
    )
    store = None if checkpoint is None else Checkpoint(checkpoint)
    results = schedule.run(design, count, executor, store, progress)
    for (name, column), values in results.negative_ratios(_ROUNDING[precision]).items():
        warn(
            f"The likelihood ratio {column!r} of the estimator {name!r} is negative in "
            f"{len(values):,} replicate(s), down to {values.min():.3g}. If the models are nested, "
            "the larger ended at a lower peak there: give its `estimate` other `start` values. "
            "REML fits compare only if their fixed effects are the same."
        )
    result = Study(results, seed, precision, simulate)
    if failures := result._failures():
        warn(
            f"Some replicates failed: {failures}. Summaries count them and leave them out; "
            "result.statuses() shows where they are."
            + "".join(f" {name!r} first raised {text}" for name, text in results.errors.items())
        )
    return result
