"""From a design's random effects and series to the parameters and structure of a mixed model."""

from typing import Any

import numpy as np

from hetjax.api.formula import structures
from hetjax.design.build import Design
from hetjax.design.copies import is_nested
from hetjax.design.terms import identifiability
from hetjax.engine.blocked.plan import Factor
from hetjax.engine.covariance import separable  # noqa: F401  (gives structures their product)
from hetjax.engine.covariance.correlation import Correlation, Series
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.constraints import Constraint, Reciprocal
from hetjax.engine.parameters.space import Space
from hetjax.errors import InputError, listing, warn
from hetjax.families.density import Density
from hetjax.interfaces.layout import Structure


def series(design: Design) -> Series | None:
    return design.times and Series(*design.times[:-1])


def correlation_labels(design: Design) -> dict[str, list[str]]:
    correlation: Any = design.dependence.correlation
    return {} if design.times is None else correlation.all_labels(series(design))


def effect_labels(design: Design) -> dict[str, Any]:
    """Names for the entries of each G, or of its structure's parameters."""
    labels: dict[str, Any] = {}
    for name, factor in design.effects.items():
        own = given.labels(factor.columns) if (given := structures.of(factor)) else {}
        labels |= {f"varcomp.{name}": factor.columns} | {
            f"varcomp.{name}.{k}": v for k, v in own.items()
        }
    return labels


def describe(design: Design) -> str:
    """A design's correlation, for summaries."""
    own: Any = design.dependence.correlation
    axes, by = (
        ", ".join(dict(own.axes)),
        ":".join(design.dependence.series_columns(design.table.names)),
    )
    parts = [
        own.name + f" in {axes}" * bool(axes),
        by and f"by {by}",
        own.group and f"for each {own.group}",
    ]
    return ", ".join(filter(None, parts))


def with_visits(design: Design, texts: dict[str, str]) -> str | None:
    """The scale formula with a term for any visits that the correlation has variances for; None if
    it needs none."""
    correlation: Any = design.dependence.correlation
    if design.times is None or not correlation.visits or "X_scale" not in texts:
        return None
    names = [*filter(None, [correlation.group]), *correlation.visits]
    probe, columns = np.cos(design.groups(names)[0] ** 2.0), design.arrays["X_scale"]
    if np.allclose(columns @ np.linalg.lstsq(columns, probe)[0], probe):
        return None

    def spelled(name: str) -> str:
        """As the formula would have it, so that their columns are coded together."""
        bare, text = name if name.isidentifier() else f"`{name}`", texts["X_scale"]
        is_factor = design.table.column(name).dtype.kind in "Ob"
        return bare if is_factor and f"C({bare})" not in text else f"C({bare})"

    term = ":".join(map(spelled, names))
    return f"~ 0 + {term}" if texts["X_scale"] == "~ 1" else f"{texts['X_scale']} + {term}"


def correlation_parameters(design: Design) -> dict[str, tuple[Any, Constraint]]:
    """The start and constraint of each residual correlation parameter; empty if there are none."""
    correlation: Any = design.dependence.correlation
    return {} if design.times is None else correlation.all_parameters(series(design))


def _require_not_implied(design: Design, space: Space) -> None:
    """Refuse random effects that add nothing to the correlation."""
    correlation, times, arrays = design.dependence.correlation, design.times, design.arrays
    assert isinstance(correlation, Correlation)
    assert times is not None
    held = [
        space.held[space.branch(name)[1]]
        for name in ("scale_coef", *correlation_parameters(design))
    ]
    if (
        not correlation.has_constant
        or arrays.keys() & {"weights", "variances"}
        or np.hstack(held).any()
    ):
        return
    cell = np.unique(times.time, axis=0, return_inverse=True)[1][np.argsort(times.order)]
    cell = cell * bool(correlation.visits)

    def by_cell(columns: np.ndarray) -> np.ndarray:
        first = np.unique(cell, return_index=True)[1]
        return np.asarray((columns == columns[first][cell]).all(axis=0))

    for name, factor in design.own_effects.items():
        codes, free = factor.row_levels, ~space.held[space.branch("varcomp", name)[1]]
        same = codes is not None and not factor.related and is_nested(codes, times.row_series)
        if not (same and is_nested(times.row_series, codes) and free.all()):  # type: ignore[arg-type]
            continue
        if by_cell(arrays["X_scale"]).all() and by_cell(arrays[factor.key]).any():
            raise InputError(
                f"hj.{type(correlation).__name__} residuals already imply the random effects of "
                f"{name!r}, so the two cannot be told apart. Drop one of them."
            )


def check_correlation(design: Design, space: Space) -> None:
    """Refuse a correlation that the rows cannot estimate, given what `space` holds."""
    correlation: Any = design.dependence.correlation
    own: Any = series(design)
    free = {name: ~space.held[space.leaf(name)[1]] for name in correlation_parameters(design)}
    if (estimated := [name for name in free if free[name].any()]) and not own.gap.any():
        by = ":".join(design.dependence.series_columns(design.table.names))
        raise InputError(
            f"Every level of {by!r} has one row, so there is no {estimated[0]} to fit."
        )
    parts = [own.group == g for g in range(len(own.groups))] or [slice(None)]
    each = [correlation.unseen(own._replace(gap=own.gap[at], time=own.time[at])) for at in parts]
    for name in each[0]:
        if (lacking := np.hstack([unseen[name] for unseen in each]) & free[name]).any():
            paths = [f"{name}.{k}" for k in np.array(correlation_labels(design)[name])[lacking]]
            raise InputError(
                f"{listing(paths)} cannot be estimated: those visits of {correlation.axes[0][0]!r} "
                "are never seen together in one series. Merge or drop visits, choose a structure "
                "with fewer parameters, or hold these with `fixed`."
            )
    _require_not_implied(design, space)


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
    if design.times is not None:
        check_correlation(design, space)
    arrays = design.arrays
    constant = gaussian and design.times is None and "variances" not in arrays
    constant = constant and not np.ptp(arrays["X_scale"], axis=0).any()
    binary = density.has_trials and np.max(arrays.get("trials", 1)) == 1
    for name, factor in design.own_effects.items():
        if factor.structure or not (entries := free("varcomp", name)).any():
            continue
        Z = arrays[factor.key]
        if constant and free("scale_coef").any():
            weights = arrays.get("weights", np.ones(len(arrays["y"])))
            identifiability.require_apart_from_residual(factor, Z, weights, entries)
        if (
            binary
            and factor.coding
            and not factor.related
            and len(factor.levels) == len(arrays["y"])
        ):
            raise InputError(
                f"The variance of {name!r} cannot be estimated: each of its levels has one "
                "binary response. Drop the term, or hold its variance with `fixed`."
            )
        if (restricted and factor.in_location) or len(factor.levels) == 1:
            variances = entries[np.diagonal(space.leaf("varcomp", name)[0].entries())]
            columns = free("coef") & ~design.encoders["X"].penalised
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
        if (given := structures.of(factor)) is not None:
            order = len(factor.columns)
            own, start = given.constraints(order), given.start(np.ones(order))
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
        if name in (*template, "coef", "scale_coef", "sigma"):
            raise InputError(f"The correlation's parameter {name!r} is taken. Choose another name.")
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
        sizes = len(factor.levels), len(factor.columns)
        factors.append(Factor(name, factor.codes, *sizes, known, factor.precision))
        roots.append(root)
    errors = tuple(name for name, factor in design.effects.items() if factor.role == "error")
    covariances = tuple(map(structures.of, design.effects.values()))
    own: Any = series(design), errors, design.dependence.correlation, covariances
    if design.times is not None and "variances" not in design.arrays:
        own += (design.arrays.get("X_scale"),)
    return Structure(len(design.rows.used), tuple(factors), tuple(roots), *own)._replace(
        iterative=design.dependence.iterative
    )
