"""From a design's random effects and series to the parameters and structure of a mixed model."""

from typing import Any

import numpy as np

from hetjax.design.build import Design
from hetjax.design.terms import identifiability
from hetjax.engine.blocked.plan import Factor
from hetjax.engine.covariance.correlation import Series
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import Constraint, Reciprocal
from hetjax.engine.parameters.space import Space
from hetjax.errors import InputError, warn
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density
from hetjax.interfaces.layout import Structure


def correlation_parameters(design: Design) -> dict[str, tuple[Any, Constraint]]:
    """The start and constraint of each residual correlation parameter; empty if there are none."""
    correlation: Any = design.dependence.correlation
    return {} if design.times is None else correlation.parameters(Series(*design.times))


def check(design: Design, density: Density, space: Space, restricted: bool, gaussian: bool) -> None:
    """Refuse dependence that is not supported, or that the design cannot estimate given what
    `space` holds. `gaussian` says whether the model is a linear mixed one."""

    def free(*keys: str) -> np.ndarray:
        return np.asarray(~space.held[space.branch(*keys)[1]])

    if design.times is not None and not gaussian:
        raise InputError(
            "Correlated residuals are not supported for this model, only for the normal family "
            "with normal effects in its location."
        )
    estimated = [name for name in correlation_parameters(design) if free(name).any()]
    if estimated and design.times is not None and not design.times.gap.any():
        by = ":".join(design.dependence.columns(design.table.names)[1:])
        raise InputError(
            f"Every level of {by!r} has one row, so there is no {estimated[0]} to fit."
        )
    arrays = design.arrays
    constant = gaussian and design.times is None and not np.ptp(arrays["X_scale"], axis=0).any()
    binary = density in BINOMIAL.values() and np.max(arrays.get("trials", 1)) == 1
    for name, factor in design.own_effects.items():
        if factor.structure or not (entries := free("varcomp", name)).any():
            continue
        Z = arrays[factor.key]
        if constant and free("scale_coef").any():
            weights = arrays.get("weights", np.ones(len(arrays["y"])))
            identifiability.require_apart_from_residual(factor, Z, weights, entries)
        if binary and factor.coding and not factor.known and len(factor.levels) == len(arrays["y"]):
            raise InputError(
                f"The variance of {name!r} cannot be estimated: each of its levels has one "
                "binary response. Drop the term, or hold its variance with `fixed`."
            )
        if (restricted and factor.in_location) or len(factor.levels) == 1:
            variances = entries[np.diagonal(space.leaf("varcomp", name)[0].entries())]
            columns = free("coef")
            fixed = arrays["X"] if columns.all() else arrays["X"][:, columns]
            identifiability.require_apart_from_fixed(factor, Z, fixed, variances)


def parameters(
    design: Design, density: Density, t_effects: bool
) -> tuple[dict[str, Any], list[Constraint]]:
    """A template of "varcomp", "effects_nu" and the correlation's parameters, as far as the model
    has them, and their constraints."""
    template: dict[str, Any] = {}
    constraints: list[Constraint] = []
    spread = np.var(design.arrays["y"] - design.arrays.get("offset", 0.0)) / 4 or 1.0
    for name, factor in design.effects.items():
        if factor.structure is not None:
            order = len(factor.columns)
            own, start = factor.structure.constraints(order), factor.structure.start(np.ones(order))
            template.setdefault("varcomp", {})[name] = {key: start[key] for key in own}
            constraints += own.values()
            continue
        in_units = "X" in factor.designs and density.parameters[0].link.name == "identity"
        template.setdefault("varcomp", {})[name] = np.zeros_like(factor.root)
        variance = spread if in_units else 0.25
        constraints.append(Semidefinite.of(factor.blocks, factor.root, variance))
    if t_effects:
        template["effects_nu"] = dict.fromkeys(design.effects, 0.0)
        constraints += [Reciprocal()] * len(design.effects)
    for name, (start, constraint) in correlation_parameters(design).items():
        template[name] = start
        constraints.append(constraint)
    return template, constraints


def in_usual_gaps(design: Design) -> Design:
    """`design` with the median gap as its unit of time, and a warning that says so."""
    assert design.times is not None
    gap, time = design.times.gap, design.dependence.columns(design.table.names)[0]
    unit = design.dependence.time_unit * float(np.quantile(gap[gap > 0], 0.5, method="lower"))
    warn(
        f"The correlation across one unit of {time!r} is too near 0 or 1 to hold as a number, so "
        f"{', '.join(correlation_parameters(design))} is that across {unit:.6g}, the median gap. "
        "Rescale the time to choose another."
    )
    return design.in_time_unit(unit)


def structure(design: Design) -> Structure:
    """The design's grouping factors and time series, as the engine's covariance `Structure`."""
    factors, roots = [], []
    for name, factor in design.effects.items():
        known, root = factor.known or (None, None)
        factors.append(Factor(name, factor.codes, len(factor.levels), len(factor.columns), known))
        roots.append(root)
    series = None if design.times is None else Series(*design.times)
    errors = tuple(name for name, factor in design.effects.items() if factor.role == "error")
    covariances = tuple(factor.structure for factor in design.effects.values())
    own: Any = series, errors, design.dependence.correlation, covariances
    return Structure(len(design.rows.used), tuple(factors), tuple(roots), *own)
