"""A whole outlier scan as one pure function, for `jit`, `vmap` and `grad`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hetjax.engine.objective import Objective
from hetjax.engine.runtime.compiled import is_traced
from hetjax.engine.runtime.control_flow import in_blocks
from hetjax.engine.runtime.precision import require_double
from hetjax.engine.solvers.estimate import Settings, estimate
from hetjax.engine.status import Status, is_converged
from hetjax.errors import InputError
from hetjax.inference.problem import Problem
from hetjax.interfaces.linear import LinearGaussian, WeightedData, as_linear_mixed
from hetjax.outliers import refit, searches
from hetjax.outliers.findings import Statistics
from hetjax.outliers.one_step import Scheme, one_step
from hetjax.outliers.refit import BUDGET, ProfiledDeviance, Refit, SearchEnd, Task
from hetjax.outliers.scanner import Scanner, columns
from hetjax.outliers.screening import lanes, screen
from hetjax.outliers.statistics import Test, chosen
from hetjax.outliers.units import Selection
from hetjax.outliers.variance_shift import VarianceShift, variance_shift_model


def _maximum(
    profile: ProfiledDeviance, work: WeightedData, x: Array, unit: Array, roots: Array, need: Array
) -> Refit:
    """The best of one unit's searches. They share one copy of the solver."""
    free, roots = np.array(profile.vsom.free, int), roots[:, : profile.roots]
    stages = jax.tree.map(lambda *fields: np.array(fields), *searches.stages(profile))

    def run(state: tuple[Array, SearchEnd], stage: searches.Stage) -> tuple[Any, None]:
        last, best = state
        start = x.at[free].set(jnp.where(stage.chained, last[: len(free)], x[free]))
        task = Task(unit, start, roots[stage.root], stage.start, stage.deleting)
        wanted = need >= stage.need
        end = refit.search(profile, work, task, jnp.where(wanted, BUDGET, 0))
        better = jnp.isinf(best.deviance) | searches.improves(end, best)
        return (end.z, chosen(wanted & ~stage.deleting & better, end, best)), None

    z = lax.stop_gradient(jnp.concatenate([x[free], 0 * roots[0]]))
    status = jnp.asarray(Status.CONVERGED.value)
    best = SearchEnd(z, jnp.zeros(len(z), bool), jnp.asarray(np.inf), status)
    if len(z):
        best = lax.stop_gradient(lax.scan(run, (z, best), stages)[0][1])
    return refit.report(profile, work, Task(unit, x, roots[0], 0, False), best)


@partial(jax.jit, static_argnames=("settings", "test"))
def _scan(
    objective: Objective,
    vsom: VarianceShift,
    data: Any,
    units: Array,
    score: Any,
    scheme: Scheme | None,
    *,
    settings: Settings,
    test: Test,
) -> Statistics:
    """Fit the null `objective`, and scan some `units`. If the fit fails, all get its status.

    The test's `score` and `scheme` come as data, so that its variants share one program.
    """
    null = estimate(objective, data, settings.budget, settings=settings)
    x = refit.interior(vsom, data, null.x, null.stuck)
    vsom, y = test.model(vsom), data["y"]
    screening = screen(vsom, data, y, x, score)
    screening = jax.tree.map(lambda leaf: leaf[units] if leaf.ndim else leaf, screening)
    profile, fits = ProfiledDeviance(vsom), screening.partial
    if test.maximises or test.scheme:
        need = searches.needs(profile, screening) if test.maximises else 1 * (screening.t2 > 1)
        order, work = jnp.argsort(-need), vsom.prepare(data)  # blocks of idle units end at once

        def one(at: Array) -> Refit:
            if scheme is not None:
                return one_step(vsom, data, y, x, units[at], scheme)
            return _maximum(profile, work, x, units[at], screening.roots[at], need[at])

        ends = in_blocks(one, order, lanes(vsom, data, min(8, len(units))))
        fits = chosen(need > 0, jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], ends), fits)
    blank = Statistics(np.nan, np.nan, np.nan, np.nan, np.nan, null.status)
    return chosen(is_converged(null.status), columns(vsom, test, screening, fits), blank)


def _whole_scan(problem: Problem, selection: Selection, test: Test) -> Statistics:
    """Fit the null model and scan every unit, from the host."""
    fitted = problem.fit()
    scanner = Scanner(fitted, selection)
    if fitted.converged:
        return columns(scanner.shifted, test, *scanner.scan(test, False))
    variances, blank = scanner.shifted.units.variances, np.full(selection.total, np.nan)
    wide = np.tile(blank[:, None], variances) if variances > 1 else blank
    return Statistics(blank, wide, wide, blank, blank, np.full(len(blank), fitted.optimum.status))


def scan(problem: Problem, own: Any, selection: Selection, test: Test, units: Any) -> Statistics:
    """Scan some `units` in the data of a restricted `problem`, traced or not, whose model's `own`
    data they may replace."""
    if (rows := len(problem.data["y"])) != len(own["y"]):
        raise InputError(f"A scan needs the model's {len(own['y']):,} rows; got {rows:,}.")
    if not is_traced((problem.data, units)):
        return jax.tree.map(lambda leaf: leaf[units], _whole_scan(problem, selection, test))
    require_double("An outlier scan")
    model = as_linear_mixed(problem.objective, own).for_batch(own, ())
    vsom = variance_shift_model(model, own, selection)
    objective = model if isinstance(problem.objective, LinearGaussian) else problem.objective
    arguments = objective, vsom, problem.data, units, test.score, test.scheme
    return _scan(*arguments, settings=problem.settings, test=test.archetype)
