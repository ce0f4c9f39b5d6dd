"""Making an ordinal or multinomial family for the categories that a response turns out to have."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

from hetjax.api.formula.specification import (
    Specification,
    caller_scope,
    location_formulas,
    other_formulas,
)
from hetjax.design.build import Design
from hetjax.errors import InputError
from hetjax.families.categorical import multinomial, ordinal


def bound(
    specification: Specification, design: Design, scale: Any, formulas: Any
) -> tuple[Specification, Design]:
    """The specification and design with a parameter for each of the design's categories."""
    blank, values = specification.density, tuple(design.categories)
    if specification.planned or specification.curve or specification.following:
        raise InputError(f"The {blank.name} family needs a response, and linear formulas.")
    first = blank.parameters[0]
    density = (
        ordinal(first.link.name, values) if blank.reading == "ordered" else multinomial(values)
    )
    texts = location_formulas(density, specification.formulas[first.name])
    texts |= {"sigma": "~ 1", **other_formulas(density, {}, scale, formulas)}
    specification = replace(specification, density=density, formulas=texts)
    if specification.texts().keys() != design.encoders.keys():
        design = design.reformulated(specification.texts(), caller_scope(), None)
    return specification, design


def labels(specification: Specification, design: Design) -> dict[str, str]:
    """What each threshold, or each logit of a multinomial, is called."""
    density, names = specification.density, list(map(str, design.categories.values()))
    if density.reading == "unordered":
        return dict(zip(density.names, names[1:], strict=True))
    own = [each.name for each in density.parameters if each.place is not None]
    words = [f"{a}|{b}" for a, b in pairwise(names)] or ["zero", "one"]
    return dict(zip(own, words, strict=False))
