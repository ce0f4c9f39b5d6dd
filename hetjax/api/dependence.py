"""From a design's random effects and series to the parameters and structure of a mixed model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hetjax.design import effects, identified
from hetjax.design.build import Design
from hetjax.design.rows import Rows
from hetjax.engine.blocked.plan import Factor
from hetjax.engine.constraints import Constraint, Reciprocal
from hetjax.engine.semidefinite import Semidefinite
from hetjax.errors import InputError, listing, warn
from hetjax.families.binomial import BINOMIAL
from hetjax.families.density import Density
from hetjax.models.autoregressive import Series, rho_constraint
from hetjax.models.layout import Structure


def check(design: Design, density: Density, restricted: bool, gaussian: bool) -> None:
    """Refuse dependence that is not supported, or that the design cannot estimate. `gaussian` says
    whether the model is a linear mixed one."""
    if design.times is not None and not gaussian:
        raise InputError(
            "Correlated residuals are not supported for this model, only for the normal family "
            "with normal effects in its location."
        )
    arrays = design.arrays
    level = gaussian and design.times is None and not np.ptp(arrays["X_scale"], axis=0).any()
    binary = density in BINOMIAL.values() and np.max(arrays.get("trials", 1)) == 1
    for factor in (factor for factor in design.effects.values() if factor.role == "own"):
        if level:
            weights = arrays.get("weights", np.ones(len(arrays["y"])))
            identified.require_apart_from_residual(factor, arrays[factor.key], weights)
        if binary and factor.coding and not factor.known and len(factor.levels) == len(arrays["y"]):
            raise InputError(
                f"The variance of {factor.name!r} cannot be estimated: each of its levels has one "
                "binary response. Drop the term."
            )
        if (restricted and factor.in_location) or len(factor.levels) == 1:
            identified.require_apart_from_fixed(factor, arrays[factor.key], arrays["X"])


def parameters(
    design: Design, density: Density, heavy: bool
) -> tuple[dict[str, Any], list[Constraint]]:
    """A template of "varcomp", "effects_nu" and "rho", as far as the model has them, and their
    constraints."""
    template: dict[str, Any] = {}
    constraints: list[Constraint] = []
    spread = np.var(design.arrays["y"] - design.arrays.get("offset", 0.0)) / 4 or 1.0
    for name, factor in design.effects.items():
        in_units = "X" in factor.designs and density.parameters[0].link.name == "identity"
        template.setdefault("varcomp", {})[name] = np.zeros_like(factor.root)
        constraints.append(
            Semidefinite.of(factor.blocks, factor.root, spread if in_units else 0.25)
        )
    if heavy:
        template["effects_nu"] = dict.fromkeys(design.effects, 0.0)
        constraints += [Reciprocal()] * len(design.effects)
    if design.times is not None:
        template["rho"] = 0.0
        constraints.append(rho_constraint(design.times.gap))
    return template, constraints


def structure(design: Design) -> Structure:
    """Which rows depend on which."""
    factors, roots = [], []
    for name, factor in design.effects.items():
        known, root = factor.known or (None, None)
        factors.append(Factor(name, factor.codes, len(factor.levels), len(factor.columns), known))
        roots.append(root)
    series = None if design.times is None else Series(*design.times)
    errors = tuple(name for name, factor in design.effects.items() if factor.role == "error")
    return Structure(len(design.rows.used), tuple(factors), tuple(roots), series, errors)


def new_codes(
    design: Design, arrays: dict[str, Any], rows: Rows, matrices: Mapping[str, Any], needed: bool
) -> dict[str, Any]:
    """The levels of new rows, by factor. Their own `matrices` are added to their `arrays`."""
    own = [
        name
        for name, factor in design.effects.items()
        if not factor.coding and factor.role == "own"
    ]
    for name in matrices.keys() - own:
        raise InputError(f"Z names {name!r}, but the fit has no such matrix.")
    lacking = [name for name in own if name not in matrices]
    if needed and lacking:
        raise InputError(f'Pass Z for the new rows, with {listing(lacking)}, or use random="zero".')
    codes: dict[str, Any] = {}
    for name, factor in design.effects.items():
        if name in matrices:
            matrix, levels = effects.read_matrix(name, matrices[name], len(rows.index))
            if len(levels) != len(factor.levels):
                raise InputError(f"Z[{name!r}] must have {len(factor.levels):,} columns.")
            if levels.is_unique and set(levels) == set(factor.levels):
                matrix = matrix[:, levels.get_indexer(factor.levels)]
            codes[name], arrays[factor.key] = effects.by_slots(name, matrix, rows.used)
        elif f"level_{name}" in arrays:
            codes[name] = arrays.pop(f"level_{name}")[None]
            new = np.flatnonzero(codes[name] < 0)
            if len(new):
                warn(
                    f"The fit has not seen the level of {name!r} in {rows.describe(new)}. Its "
                    "effects are taken as zero on average, and their variance widens any interval."
                )
    return codes
