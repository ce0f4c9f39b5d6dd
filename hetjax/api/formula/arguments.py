"""Checking a formula model's arguments, and making its definition from them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hetjax.api.formula import categories, methods, route
from hetjax.api.formula.definition import MATRIX_FORMULA, FormulaDefinition
from hetjax.api.formula.dependence import with_visits
from hetjax.api.formula.following import with_fitted
from hetjax.api.formula.specification import Specification, caller_scope, other_formulas
from hetjax.api.model.arrays import by_name
from hetjax.api.model.options import Options
from hetjax.api.nonlinear.definition import kind_of, with_curve
from hetjax.design.build import Dependence, build
from hetjax.design.data.rows import as_source
from hetjax.design.data.table import Table, as_column, is_frame
from hetjax.design.terms import precision
from hetjax.engine.blocked.matrix_free import Iterative
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.latent.points import read_rule
from hetjax.errors import InputError, check_choice
from hetjax.families.family import resolve, sources_of
from hetjax.families.links import KNOWN, SCALE_LINKS


def as_correlation(correlation: Any) -> Correlation | None:
    """The `correlation` argument, checked."""
    if correlation is None or isinstance(correlation, Correlation):
        return correlation
    raise InputError(f'correlation must be like hj.AR1(time="t", by="g"); got {correlation!r}.')


def _dependence(
    correlation: Any, Z: Any, known_cov: Any, inverses: Any, table: Table
) -> Dependence:
    known, precisions = by_name("known_cov", known_cov), dict[str, Any]()
    for name, given in by_name("known_precision", inverses).items():
        if name in known:
            raise InputError(f"Give {name!r} a known_cov or a known_precision, not both.")
        covariance, large = precision.read(name, given, table)
        (precisions if large else known)[name] = large or covariance
    return Dependence(as_correlation(correlation), by_name("Z", Z), known, 1.0, precisions)


def _from_matrices(y: Any, design: Any, others: dict[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    """A response and plain matrices, as a formula and a table that hold the same."""
    if design is None or isinstance(design, Mapping | str):
        raise InputError('Pass a formula such as "y ~ x" and data, or a response and its matrix.')
    data, texts = {"y": y, "X": design}, dict(others)
    for name, matrix in others.items():
        if not isinstance(matrix, str):
            key = "X_scale" if name == "sigma" else f"X_{name}"
            data[key], texts[name] = matrix, f"~ 0 + {key}"
    for key in list(data)[1:]:
        if not is_frame(data[key]) and np.ndim(data[key]) == 1:
            data[key] = as_column(data[key], key).to_frame()
    return MATRIX_FORMULA, data, texts


def define(
    formula: Any,
    data: Any,
    scale: Any,
    scale_link: Any,
    family: Any,
    formulas: Any,
    nonlinear: Any,
    method: Any,
    weights: Any,
    variances: Any,
    offset: Any,
    trials: Any,
    sigma_min: Any,
    correlation: Any,
    effects: Any,
    integrate: Any,
    known_cov: Any,
    known_precision: Any,
    Z: Any,
    start: Any,
    fixed: Any,
    solver: Any,
    information: Any,
    cluster: Any,
    correction: Any,
) -> FormulaDefinition:
    """The model that the arguments of `hj.from_formula` give."""
    density, held = resolve(family)
    method = methods.read(method)
    check_choice("scale_link", scale_link, SCALE_LINKS)
    if density.categories and (weights is not None or scale_link != "log_sigma" or sigma_min):
        raise InputError(
            f"The {density.name} family takes no weights, scale_link or sigma_min. For counts of "
            "equal rows, repeat them: data.loc[data.index.repeat(data['count'])]."
        )
    if "sigma" not in density.names and (weights is not None or scale_link != "log_sigma"):
        hint = " Give binomial totals as trials, and log exposures as offset." * density.discrete
        raise InputError(
            f"The {density.name} family has no parameter 'sigma', so it takes no scale_link and "
            f"no weights, which are precisions.{hint}"
        )
    if variances is not None and not density.symmetric_location_scale:
        raise InputError(f"variances are for the normal and t families, not the {density.name}.")
    if variances is not None and (sigma_min is not None or (weights is not None and scale is None)):
        raise InputError("Known variances take no sigma_min, and no weights without a `scale`.")
    if trials is not None and not density.has_trials:
        raise InputError(f"trials are for the binomial family, not the {density.name}.")
    tails, asked = methods.read_effects(effects), integrate
    asked = Iterative() if isinstance(asked, str) and asked == "iterative" else asked
    iterative = isinstance(asked, Iterative)
    integrate = "laplace" if iterative else read_rule(asked, "auto", "laplace", "iterative")
    others = other_formulas(density, held, scale, formulas)
    if not isinstance(formula, str):
        formula, data, others = _from_matrices(formula, data, others)
    options = Options().updated(Options(start, fixed, solver, information, cluster, correction))

    given = {"weights": weights, "offset": offset, "trials": trials, "cluster": cluster}
    given |= {"sigma_min": sigma_min, "variances": variances}
    sources = {role: as_source(role, value) for role, value in given.items() if value is not None}
    sources |= sources_of(family)
    table, planned = Table(data), formula.lstrip().startswith("~")
    if planned:
        table, response = table.with_ones("y")
        formula = f"{response} {formula.lstrip()}"
    every = {density.names[0]: formula, "sigma": "~ 1", **others}
    link = KNOWN if variances is not None and scale is None else SCALE_LINKS[scale_link]
    specification = Specification(
        every, density, held, link, method or "ml", tails, planned=planned
    )
    specification = with_fitted(specification, table, caller_scope())
    if nonlinear is not None:
        specification = with_curve(specification, nonlinear, list(table.names), caller_scope())
    sources |= specification.sources
    dependence = _dependence(correlation, Z, known_cov, known_precision, table)
    table.check_order(given)
    design = build(
        table, specification.texts(), sources, dependence, caller_scope(), density.reading
    )
    if density.categories:
        specification, design = categories.bound(specification, design, scale, formulas)
        density = specification.density
    if link is not KNOWN and (by_visit := with_visits(design, specification.texts())):
        specification = replace(
            specification, formulas={**specification.formulas, "sigma": by_visit}
        )
        design = design.reformulated(specification.texts(), caller_scope(), None)
    if design.location.has_trials and not density.has_trials:
        raise InputError(
            f"A response cbind(successes, failures) is for the binomial family, not the "
            f"{density.name}."
        )
    for name in (name for each in design.encoders.values() for name in each.formula.removed):
        table.column(name)  # a misspelt one would be left in the model
    t_effects = tails is not None
    integrate = methods.for_pql_or_mcem(method, design, density, t_effects, integrate)
    rule = methods.choose_rule(design, density, t_effects, integrate)
    methods.check_smooths(method, design, t_effects, rule)
    method = method or ("reml" if design.smoothed else None)
    method = methods.choose_method(method, density, t_effects, rule)
    unasked = integrate == "auto" and rule is None and method != "pql"
    specification = replace(specification, method=method, rule=rule, laplace_by_default=unasked)
    of_design = partial(kind_of(specification, design), specification, options=options)
    return route.defined(of_design, specification, design, asked)
