"""A design's coding applied to another table, or to its own rows with one column shuffled."""

from dataclasses import replace
from typing import Any

import numpy as np
from formulaic import SimpleFormula

from hetjax.design.build import Design, columns_read
from hetjax.design.data import groups, misread
from hetjax.design.data.rows import gather
from hetjax.design.data.table import Table
from hetjax.design.formula.evaluation import arrays_of, evaluate
from hetjax.design.formula.variables import Variables, sides
from hetjax.design.terms import censoring
from hetjax.design.terms.random_effects import group_labels
from hetjax.errors import InputError, listing


def on_table(design: Design, table: Table) -> Design:
    """The design of new rows, in which the coefficients keep their meaning. The rows have their own
    groups and series, and ones for a response."""
    for name in (name for name, factor in design.effects.items() if not factor.coding):
        raise InputError(f"The effects of {name!r} come from a matrix, which new rows would lack.")
    if design.sources.keys() & censoring.ROLES:
        raise InputError(
            "New rows have no limits of censoring. Pass those as arrays of model.data."
        )
    sources = {role: s for role, s in design.sources.items() if role != "cluster"}
    for role in (role for role, s in sources.items() if not isinstance(s, str | float)):
        raise InputError(f"The model's {role} was an array. For new rows it must name a column.")
    formulas = [encoder.formula for encoder in design.encoders.values()]
    arrays, rows = design.new_arrays(table, sources, True, False, design.location.has_trials)
    with misread.explained(table):
        names = columns_read(formulas, design.dependence, table)
        named, _, every, gaps = gather(table, names, sources)
    if not len(rows.used) == len(every.used) == len(rows.index) > 0:
        cause = f"missing values in {listing(gaps)}" if gaps else "no rows, or rows that it drops"
        raise InputError(f"A new design must be complete, but this one has {cause}.")
    variables, effects = (
        Variables(table, rows, named).like(design.variables, sides(formulas), False),
        {},
    )
    for name, factor in design.effects.items():
        labels = group_labels(factor.coding[0][0], variables)
        codes, levels = groups.encode(labels, rows.used)
        if factor.related:
            codes, levels = groups.match(factor.levels, labels, rows.used), factor.levels
            if (codes < 0).any():
                raise InputError(f"known_cov[{name!r}] lacks some levels of the new rows.")
        effects[name] = replace(factor, codes=codes[None], levels=levels)
    arrays, times = (
        {"y": np.full(len(rows.used), design.arrays["y"][0]), **arrays},
        design.dependence.times(variables, design.times),
    )
    return replace(design, arrays=arrays, variables=variables, effects=effects, times=times)


def responses(design: Design, table: Table) -> np.ndarray:
    """A numeric response in each row of another table, or NaN, transformed as the fitted one
    was."""
    formula = replace(design.location, terms=SimpleFormula([]), columns=(), offsets=(), smooths=())
    factor: Any = formula.response
    with misread.explained(table):
        named, _, rows, _ = gather(table, formula.response_columns, {})
        if not len(rows.used):
            return np.full(len(rows.index), np.nan)
        new, state = (
            Variables(table, rows, named).like(design.variables, [formula], True),
            dict[str, Any](),
        )
    for own in (design.variables, new):  # the first sets any constants, as of scale(y)
        values = np.asarray(
            arrays_of(evaluate(factor, formula, own.for_terms, len(own.rows.used), state))[0]
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"The response {str(factor)!r} must be numeric.")
    return rows.spread(values.reshape(len(values), -1)[:, 0].astype(float))


def shuffled(design: Design, column: str, sources: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays that read a `column`, for each row of `sources`: the rows that it is taken
    from."""
    count, rows = sources.shape
    own = np.tile(np.arange(rows), count)
    columns = {
        name: values.iloc[sources.ravel() if name == column else own].reset_index(drop=True)
        for name, values in design.variables.for_terms.items()
    }
    coders = {key: e for key, e in design.encoders.items() if column in e.formula.columns} | {
        factor.key: factor
        for factor in design.effects.values()
        if any(column in term.effects.columns for term, _, _ in factor.coding)
    }
    used = design.rows.used[own]
    return {k: coder.encode(columns, used).reshape(count, rows, -1) for k, coder in coders.items()}
