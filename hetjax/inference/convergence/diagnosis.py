"""Convergence messages: what a fit's status means, the likely cause, and what to try."""

import jax
import numpy as np

from hetjax.engine.capabilities import Advice
from hetjax.engine.solvers.evaluator import HESSIAN_UP_TO
from hetjax.engine.status import Status
from hetjax.errors import listing
from hetjax.inference.convergence import separation, unbounded
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.fitted_rows import row_values
from hetjax.inference.problem import Fitted
from hetjax.interfaces.latent_effects import LatentEffects
from hetjax.interfaces.linear import LinearGaussian
from hetjax.interfaces.random_effects import RandomEffects, covariance_keys
from hetjax.interfaces.rows import RowModel

_LARGEST_ERROR = 1e-4
_LEAST_NU = 0.35
_LIMITS = {
    "nu": ": the errors look normal",
    "effects_nu": ": the effects look normal",
    "theta": ": the counts look Poisson",
    "phi": ": the counts show no extra variation",
}


def _lost_digits(fitted: Fitted) -> str | None:
    """A message if rounding error has made the log-likelihood inaccurate; else None."""
    model, optimum = fitted.problem.objective, fitted.optimum
    if not isinstance(model, LinearGaussian):
        return None
    data, (whitening, part) = fitted.problem.data, model.space.leaf("scale_coef")
    design = data["X_scale"][:1] if model.constant_scale else data["X_scale"]
    with jax.enable_x64(True):
        log_sigma = model.link.inverse(design @ (whitening.basis @ optimum.x[part]))
    precision = 1 / (np.exp(2 * np.asarray(log_sigma)) + data.get("variances", 0.0))
    loss = 1e-16 * len(data["y"]) * np.mean(precision * data.get("weights", 1.0))
    if loss * np.ptp(data["y"]) ** 2 < _LARGEST_ERROR:
        return None
    error = loss * sum(np.trace(fitted.effect_covariance(name)) for name in model.factors)
    if error < _LARGEST_ERROR:
        return None
    return (
        "The random effects are so much larger than the residuals that rounding error leaves the "
        f"log-likelihood accurate to only about {error:.1g}."
    )


def needs_other_time_unit(fitted: Fitted) -> bool:
    """Whether a residual correlation's estimates have lost their digits to the unit of time."""
    model, optimum = fitted.problem.objective, fitted.optimum
    if not isinstance(model, LinearGaussian) or (whitening := model.layout.whitening) is None:
        return False
    free = fitted.free[fitted.problem.names.indices(whitening.names)].any()
    return bool(free and whitening.needs_other_unit(model.space, optimum.x, optimum.values))


def _singular_correlation(fitted: Fitted) -> str | None:
    """A message if a search failed where the residuals' correlation matrix is all but singular."""
    model, params = fitted.problem.objective, fitted.params
    if fitted.converged or not isinstance(model, LinearGaussian) or not model.layout.whitening:
        return None
    errors, series = model.layout.whitening, model.layout.structure.series
    rows = np.flatnonzero(series.codes == series.lengths.argmax())[:1000]
    group = None if series.group is None else series.group[rows[0]]
    with jax.enable_x64(True):
        matrix = errors.correlation.block(
            {k: params[k] for k in errors.names}, series.time[rows], group
        )
    if not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < 1e-5:
        return (
            f"The search ended where the correlation ({errors.correlation.name}) is singular or "
            f"not positive definite. {errors.correlation.if_singular}"
        )
    return None


def _wild_effects(fitted: Fitted) -> str | None:
    if not isinstance(fitted.problem.objective, LatentEffects):
        return None
    wild = [name for name, nu in fitted.params.get("effects_nu", {}).items() if nu < _LEAST_NU]
    if not wild:
        return None
    return (
        f"The effects of {listing(wild)} have nu below {_LEAST_NU}, where their integral loses "
        "accuracy. Look for a miscoded level in `outlier_weights(by=...)`, or hold nu."
    )


def _not_finite(fitted: Fitted) -> str:
    if fitted.optimum.loglik == -np.inf and _on_floor(fitted):
        return "The model keeps sigma below sigma_min. Lower that, or free more of the scale."
    leaves = jax.tree.leaves(fitted.problem.data)
    if any(np.asarray(leaf).dtype.kind == "f" and np.isnan(leaf).any() for leaf in leaves):
        return "The log-likelihood is not finite at the start, and the data hold NaN. Drop it."
    return (
        "The log-likelihood or its derivatives are not finite at the starting values. Check that "
        "the response lies in the model's support and that constraints are declared, or give "
        "`start` values at which every scale is positive. A joint density must be finite at "
        "`latent`, and have a mode: a flat prior on a value that runs to infinity leaves none."
    )


def problem_with(fitted: Fitted, naming: Naming) -> str | None:
    """The warning for a fit, with the likely cause and a remedy; None if nothing is wrong."""
    optimum, settings, model = fitted.optimum, fitted.problem.settings, fitted.problem.objective
    paths = np.array(fitted.problem.names.paths)
    other = 'solver="newton"' if settings.solver != "newton" else "other `start` values"
    finite = optimum.status != Status.NOT_FINITE
    message = unbounded.without_residuals(fitted, naming) if finite else None
    if not message and isinstance(model, Advice):
        message = model.trouble(optimum, fitted.params, fitted.problem.data)
    if message := message or _singular_correlation(fitted):
        return message
    match optimum.status:
        case Status.UNBOUNDED:
            return unbounded.collapse_in_words(fitted, naming)
        case Status.SEPARATION:
            return separation.in_words(fitted, naming)
        case Status.FLAT if np.isfinite(optimum.se).any():
            return (
                f"The likelihood is flat along {listing(paths[optimum.stuck])}: the data do not "
                "identify these parameters, and their estimates are one of many that fit as well. "
                "The coefficients and their standard errors stand. For tests and intervals, hold "
                "one of these with `fixed`, or simplify the model."
            )
        case Status.FLAT:
            return (
                f"The likelihood is flat along {listing(paths[optimum.stuck])}, so there is no "
                "single maximum: either the data do not identify these parameters, or an estimate "
                "is running off to infinity. Hold one with `fixed`, or simplify the model."
            ) + " If parts of it started out equal, start them apart." * (not model.knows_units)
        case Status.ITERATION_LIMIT:
            return (
                f"The fit reached its limit of {settings.budget:,} steps short of a maximum. The "
                "likelihood may be unbounded or badly scaled. Continue with start=fit.params, or "
                f"try {other}."
            )
        case Status.STALLED:
            return (
                "No step raises the likelihood, but this is not a maximum. The likelihood may "
                "have a kink, an undeclared constraint or rounding noise here. Declare "
                f"constraints, centre very large values, or try {other}."
            )
        case Status.NOT_FINITE:
            return _not_finite(fitted)
    lacking = np.isnan(optimum.se) & (optimum.vcov is not None)
    if lacking.any() and _on_floor(fitted):
        lacking[fitted.problem.names.leaves["scale_coef"]] = False
    if lacking.any() and lacking[fitted.problem.space.reported(fitted.free)].any():
        return (
            f"The {settings.information} information is singular at the maximum, so there are no "
            "standard errors. Try another kind of `information`."
        )
    return (
        unbounded.isolated_rows(fitted, naming)
        or _lost_digits(fitted)
        or separation.by_levels(fitted)
        or _wild_effects(fitted)
    )


def _on_floor(fitted: Fitted) -> int:
    """How many rows have a sigma that rests on `sigma_min`."""
    model, data = fitted.problem.objective, fitted.problem.data
    if not isinstance(model, RowModel) or "sigma_min" not in data:
        return 0
    sigma = row_values(model, fitted.params, data).natural["sigma"]
    return int(np.sum(sigma * np.sqrt(data.get("weights", 1.0)) < data["sigma_min"] * (1 + 1e-8)))


def remarks(fitted: Fitted) -> list[str]:
    """Facts about a sound fit that a reader of its estimates should know."""
    space, optimum = fitted.problem.space, fitted.optimum
    paths, notes = np.array(fitted.problem.names.paths), []
    if optimum.status == Status.BOUNDARY:
        stuck, model = optimum.stuck.copy(), fitted.problem.objective
        for name, keys in covariance_keys(model).items():
            part = space.branch(*keys)[1]
            if stuck[part].any():
                notes.append(
                    f"The fit is singular: {name!r} has a variance of zero, or effects that are "
                    "perfectly correlated. This is a valid maximum, and the coefficients stand."
                )
                if isinstance(model, RandomEffects) and stuck[part].size > 3:
                    order, rank = len(fitted.effect_covariance(name)), fitted.effect_rank(name)
                    notes[-1] += (
                        f" Its {order} effects have rank {rank}: see principal_components()."
                    )
            if stuck[part].all() and "effects_nu" in fitted.params:
                notes.append(f"With no variance, effects_nu.{name} has no meaning.")
                stuck[space.leaf("effects_nu", name)[1]] = False
            stuck[part] = False
        if isinstance(model, Advice) and (advice := model.at_boundary(fitted.params, stuck)):
            notes.append(advice[0])
            stuck[advice[1]] = False
        row = getattr(model, "regression", None)
        if row and (j := row.density.zero) is not None and stuck[row.parts[j]].all():
            notes.append("There are no excess zeros, so this is the fit of the plain family.")
            stuck[row.parts[j]] = False
        for path, value in zip(paths[stuck], optimum.values[stuck], strict=True):
            where = "infinite" if np.isinf(value) else "at the edge of its range"
            meaning = (
                _LIMITS.get(path.partition(".")[0], "") if np.isinf(value) or path == "phi" else ""
            )
            if path.startswith("scale_coef.") and isinstance(model, LinearGaussian):
                meaning = ": the residual variance is zero"
            notes.append(f"{path} is {where}, and has no standard error{meaning}.")
        if resting := _on_floor(fitted):
            notes.append(
                f"sigma is at its floor in {resting:,} row(s). Standard errors take that as given, "
                "and a coefficient that it settles has none."
            )
    follows = space.owners != np.arange(space.size)
    fixed = space.held & space.estimable & ~follows
    if isinstance(fitted.problem.data, dict) and "variances" in fitted.problem.data:
        fixed &= (paths != "scale_coef.Intercept") | (optimum.values != 0)
    if fixed.any():
        notes.append(f"Held fixed: {listing(paths[fixed])}.")
    if follows.any():
        notes.append(f"Shared with another part: {listing(paths[follows])}.")
    if not space.estimable.all():
        notes.append(f"Aliased, and not estimable: {listing(paths[~space.estimable])}.")
    if optimum.vcov is None:
        notes.append(f"With over {HESSIAN_UP_TO:,} parameters, no standard errors are computed.")
    return notes
