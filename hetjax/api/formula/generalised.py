"""From a design to the objective of a generalised mixed model, with any variance shifts."""

from typing import Any

import numpy as np

from hetjax.api.formula import dependence, methods
from hetjax.api.formula.specification import Specification
from hetjax.design.build import Design
from hetjax.design.terms import shifts
from hetjax.models.mixed.generalised import GeneralisedMixed, layout_of, recast
from hetjax.models.mixed.shifted import Shifted
from hetjax.models.regression.likelihood import Regression


def objective(
    specification: Specification,
    design: Design,
    model: Regression,
    integrated: Any,
    rule: Any,
    trial: tuple[int, ...] | None = None,
) -> GeneralisedMixed:
    """The objective for rows that follow `model`, laid out for a `rule` but without it. Given a
    `trial`, even an empty one, it is a `Shifted`."""
    factors, keys = design.effects, [predictor.design for predictor in model.predictors]
    count = 0 if integrated is None else len(integrated)
    plain = methods.ALTERNATING.get(specification.method, GeneralisedMixed)(
        model.space,
        tuple(factors),
        layout_of(dependence.structure(design), count, rule is not None),
        integrated,
        model.density,
        model.predictors,
        tuple(tuple(map(keys.index, factor.designs)) for factor in factors.values()),
        specification.tails is not None,
        bool(specification.tails),
    )
    single = [shift for shift in design.shifts if shift.by_row]
    if not single and trial is None:
        return plain
    names = {shifts.factor_name(design, shift) for shift in single}
    by_row = tuple(j for j, name in enumerate(factors) if name in names)
    slots = np.flatnonzero(np.isin(design.rows.used, [row for s in single for row in s.rows]))
    shifted = recast(Shifted, plain, by_row=by_row, slots=slots, trial=trial or ())
    return shifted.planned(rule is not None)


def held_by_shifts(specification: Specification, design: Design, held: Any) -> dict[str, Any]:
    """What a design's shifts add to the parameters that are `held`: any variances that stand for
    infinity, and their tails, since a shift is normal even among t effects."""
    more: dict[str, Any] = {
        shifts.path(design, shift): np.asarray(shift.held) for shift in design.shifts if shift.held
    }
    if specification.tails is not None and design.shifts:
        normal = dict.fromkeys(design.effects.keys() - design.own_effects, np.asarray(np.inf))
        more["effects_nu"] = held.get("effects_nu", {}) | normal
    return more
