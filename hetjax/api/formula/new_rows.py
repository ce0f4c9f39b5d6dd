"""New data for a formula model's predictions: reading them, and blanking what is inestimable."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hetjax.api.formula import support
from hetjax.api.formula.definition import MATRIX_FORMULA, FormulaDefinition
from hetjax.api.model.arrays import by_name
from hetjax.design.build import Design
from hetjax.design.data.rows import RowSelection, Source, as_source
from hetjax.design.data.table import Table, is_frame
from hetjax.design.formula.evaluation import Columns
from hetjax.design.terms import censoring, shifts
from hetjax.design.terms.random_effects import by_slots, read_matrix
from hetjax.errors import InputError, check_choice, listing, warn

_RANDOM = ("conditional", "zero", "marginal")


def read(
    model: FormulaDefinition,
    data: Any,
    given: dict[str, Any],
    interval: str | None = None,
    designs: bool = False,
    levels: bool = False,
    only: str | None = None,
    design: Design | None = None,
) -> tuple[dict[str, np.ndarray], RowSelection]:
    """The arrays of new `data`, with any per-row arguments `given` and the fit's for the rest.
    `designs` and `levels` are as in `Design.new_arrays`. If `only` one design is wanted, the others
    are zero. `design` is the model's, with any fewer effects."""
    design = design or model.design
    if only:
        design = replace(design, encoders={only: design.encoders[only]}, effects={})
    bare = not isinstance(data, Mapping) and not (is_frame(data) and "X" in data.columns)
    if bare and model.design.location.text == MATRIX_FORMULA:
        data = {only or "X": data}
    table = Table(data)
    table.check_order(given)
    sources: dict[str, Source] = {}
    density = model.specification.density.latent
    if given.get("trials") is not None and not density.has_trials:
        raise InputError("trials are for the binomial family.")
    location = model.design.location
    totals = location.has_trials and interval == "prediction" and given.get("trials") is None
    if totals and not set(location.response_columns) <= set(table.names):
        raise InputError("A prediction interval needs trials=, or the columns of the response.")
    for role, value in given.items():
        fitted, needed = design.sources.get(role), role != "weights"
        if role == "trials" and (interval != "prediction" or not density.built_in):
            continue
        if value is not None:
            sources[role] = as_source(role, value)
        elif isinstance(fitted, str | float) and (fitted in table.names or needed):
            sources[role] = fitted
        elif fitted is not None and needed:
            raise InputError(f"The fit's {role} was an array, so pass {role}= for the new rows.")
        elif fitted is not None and interval == "prediction":
            warn("The new rows have no weights, so their intervals assume a weight of 1.")
    if isinstance(known := design.sources.get("variances"), str) and known in table.names:
        sources["variances"] = known
    if "weights" in sources and "X_scale" not in design.encoders:
        raise InputError("Weights are precisions, and this family has no parameter 'sigma'.")
    if interval == "prediction":
        sources |= {name: name for name in density.columns}
    arrays, rows = design.new_arrays(table, sources, designs, levels, totals)
    if density.built_in:
        support.check_trials(arrays, sources, rows)
    for key in model.design.encoders.keys() - design.encoders.keys():
        arrays[key] = np.zeros((len(rows.used), model.data[key].shape[1]))
    return dict.fromkeys(
        model.specification.density.columns, np.zeros(len(rows.used))
    ) | arrays, rows


def _codes(
    design: Design, arrays: dict[str, Any], rows: RowSelection, matrices: Any, needed: bool
) -> dict[str, Any]:
    """The levels of new rows, by factor. Their own `matrices` are added to their `arrays`."""
    own = [name for name, factor in design.own_effects.items() if not factor.coding]
    for name in matrices.keys() - own:
        raise InputError(f"Z names {name!r}, but the fit has no such matrix.")
    if needed and (lacking := [name for name in own if name not in matrices]):
        raise InputError(f'Pass Z for the new rows, with {listing(lacking)}, or use random="zero".')
    codes: dict[str, Any] = {}
    for name, factor in design.effects.items():
        if name in matrices:
            matrix, levels = read_matrix(name, matrices[name], len(rows.index))
            if len(levels) != len(factor.levels):
                raise InputError(f"Z[{name!r}] must have {len(factor.levels):,} columns.")
            if levels.is_unique and set(levels) == set(factor.levels):
                matrix = matrix[:, levels.get_indexer(factor.levels)]
            codes[name], arrays[factor.key] = by_slots(name, matrix, rows.used)
        elif f"level_{name}" in arrays:
            codes[name] = arrays.pop(f"level_{name}")[None]
            if len(new := np.flatnonzero(codes[name] < 0)):
                warn(
                    f"The fit has not seen the level of {name!r} in {rows.describe(new)}. Its "
                    "effects are taken as zero on average, and their variance widens any interval."
                )
    return codes


Kept = dict[str, np.ndarray] | None
"""If only some random effects are predicted: by factor, a mask of those."""


def read_random(design: Design, random: Any) -> tuple[str, Kept]:
    """The `random` argument of `predict`. A list of effects is "conditional" on those."""
    factors = design.own_effects
    choices = {name: (name, np.ones(len(f.columns), bool)) for name, f in factors.items()}
    for name, factor in factors.items():
        choices |= {f"{name}.{c}": (name, np.equal(factor.columns, c)) for c in factor.columns}
    if isinstance(random, str) and (random in _RANDOM or random not in choices):
        return check_choice("random", random, [*_RANDOM, *choices]), None
    kept: dict[str, np.ndarray] = {}
    for each in random if isinstance(random, list | tuple) else [random]:
        name, mask = choices[check_choice("An effect in random", each, choices)]
        kept[name] = mask | kept.get(name, False)
    return "conditional", kept


def chosen(
    model: FormulaDefinition,
    data: Any,
    random: str,
    interval: str | None,
    given: dict[str, Any],
    matrices: Any,
    designs: bool,
    kept: Kept = None,
) -> tuple[dict[str, np.ndarray], dict[str, Any], RowSelection]:
    """The arrays, level codes and rows that the arguments of `predict` name. `designs` says
    whether those of the random effects are needed."""
    if interval is not None:
        check_choice("interval", interval, ("confidence", "prediction"))
    conditional = check_choice("random", random, _RANDOM) == "conditional"
    if data is None and any(extra is not None for extra in (*given.values(), matrices)):
        raise InputError("weights, offset, trials and Z describe new rows, so pass data too.")
    design, arrays, rows = model.design, model.data, model.design.rows
    codes = {f.name: f.codes for f in design.effects.values() if conditional or not f.coding}
    unused = {k: f for k, f in design.own_effects.items() if kept is not None and k not in kept}
    if data is not None:
        used = replace(design, effects={k: f for k, f in design.effects.items() if k not in unused})
        arrays, rows = read(model, data, given, interval, designs, conditional, design=used)
        codes = _codes(used, arrays, rows, by_name("Z", matrices), designs)
    if kept is not None and (count := len(rows.used)):
        masks = {design.effects[name].key: mask for name, mask in kept.items()}
        arrays = {key: a * masks[key] if key in masks else a for key, a in arrays.items()}
        for name, factor in unused.items():
            arrays[factor.key] = np.zeros((count, design.arrays[factor.key].shape[1]))
            codes[name] = (
                None if factor.codes is None else np.zeros((len(factor.codes), count), int)
            )
    if (density := model.specification.density).uncensored:  # predictions ignore censoring
        limits = censoring.NO_LIMITS.keys() & density.columns
        arrays = {**arrays, **{k: np.full(len(rows.used), censoring.NO_LIMITS[k]) for k in limits}}
    if design.shifts:
        arrays, codes = shifts.for_prediction(design, arrays, codes, conditional)
    return arrays, codes, rows


def blank_unsupported(
    model: FormulaDefinition, columns: dict[str, np.ndarray], arrays: Columns, rows: RowSelection
) -> None:
    """Put NaN where a prediction would rest on an aliased column, and say so."""
    density, blank = model.specification.density, np.zeros(len(rows.used), bool)
    for j, predictor in enumerate(model.specification.predictors.values()):
        if predictor.design is not None:
            curve = model.specification.curve
            keys = [f"X_{k}" for k in curve.parameters] if curve and not j else [predictor.design]
            outside = ~np.all([model.design.spans[k].covers(arrays[k]) for k in keys], axis=0)
            blank |= outside
            own = [density.names[j]] if j else ["link"]
            of_mean = ["mean", "median", "sd"] * (not j or "sd" in columns or bool(density.mean))
            spread = [name for name in columns if re.match(r"q[01]|p[>\[]|z_score$", name)]
            for name in [*own, *of_mean, *spread, "lower", "upper"]:
                if name in columns:
                    columns[name] = np.where(outside, np.nan, columns[name])
    if blank.any():
        warn(
            f"Predictions for {rows.describe(np.flatnonzero(blank))} are not estimable, and "
            "are NaN: they lie in an empty cell, or break a relation between aliased columns."
        )
    if "sigma" in columns:
        negative = np.flatnonzero(np.isnan(columns["sigma"]) & ~blank)
        if len(negative):
            warn(f"The scale model is negative in {rows.describe(negative)}, so sigma is NaN.")
