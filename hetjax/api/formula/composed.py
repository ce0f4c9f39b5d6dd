"""A formula model's design as the parts that composed objectives are made of."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from hetjax.api.formula import dependence, structures
from hetjax.api.formula.specification import Specification
from hetjax.design import copies
from hetjax.design.build import Design
from hetjax.design.terms.random_effects import GroupingFactor
from hetjax.engine.covariance.dense_blocks import DenseBlocks
from hetjax.errors import InputError, listing
from hetjax.interfaces.rows import RowModel
from hetjax.models.composed.conditional import Conditional
from hetjax.models.composed.effects import Effects, Grouping, Reads


def without_effects(specification: Specification) -> Conditional:
    """The model of independent rows with no random effects."""
    row = RowModel(None, specification.density, tuple(specification.predictors.values()))  # type: ignore[arg-type]
    following = tuple(function for function, _ in specification.following)
    return Conditional(
        row, specification.linear, specification.curve, following, (), (), (), None, None
    )


def conditional(
    specification: Specification,
    design: Design,
    what: str,
    without: Collection[str] = (),
    whole: bool = False,
) -> Conditional:
    """The rows given their effects, less those of some factors. `what` is the use, for refusals.
    Unless that is of the `whole` likelihood, the levels must be independent."""
    factors = [factor for name, factor in design.effects.items() if name not in without]
    if odd := [
        factor.name
        for factor in factors
        if factor.known or not factor.coding or (factor.precision and not whole)
    ]:
        raise InputError(
            f"{what} is not supported with known_cov, known_precision or Z, as for {listing(odd)}."
        )
    if factors and specification.tails is not None:
        raise InputError(f"{what} is not supported with t effects.")
    structure, order, whitening = dependence.structure(design), None, None
    if (correlation := structure.correlation) and (series := structure.series):
        order, whitening = series.order, correlation.whitening(series, structure.rows)
        whitening = whitening or DenseBlocks.of(correlation, series, structure.rows, True)
    keys = [each.design for each in specification.linear]
    return replace(
        without_effects(specification),
        factors=tuple(factor.name for factor in factors),
        targets=tuple(tuple(map(keys.index, factor.designs)) for factor in factors),
        codes=tuple(factor.row_levels for factor in factors),
        order=order,
        whitening=whitening,
    )


def grouping(factor: GroupingFactor, keys: tuple[str, ...]) -> Grouping:
    return Grouping(
        factor.name, keys, len(factor.levels), len(factor.columns), structures.of(factor)
    )


def series_of(design: Design) -> np.ndarray:
    """Each row's series, which without a correlation is the row itself."""
    codes = dependence.structure(design).series_codes
    return np.arange(len(design.rows.used)) if codes is None else codes


def effects(
    design: Design, rows: Conditional, units: Any = None, count: int | None = None
) -> Effects:
    """The effects that the `rows` take. Any `units` are each row's code among `count` groups, each
    of which is to have a term."""
    groupings = [grouping(design.effects[name], ("varcomp", name)) for name in rows.factors]
    reads = [Reads(series_of(design), list(enumerate(rows.codes)))]
    if units is not None:
        within = dict(zip(rows.factors, rows.codes, strict=True)) | {"the series": reads[0].series}
        if cut := [name for name, codes in within.items() if not copies.is_nested(codes, units)]:
            raise InputError(
                f"The groups cut across {listing(cut)}, so their terms would not be independent."
            )
    precisions = {
        j: own for j, name in enumerate(rows.factors) if (own := design.effects[name].precision)
    }
    return Effects.of(groupings, reads, None if units is None else (units, count), precisions)
