"""A scale formula that reads `fitted`, the fitted mean."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from formulaic.parser.types import Term

from hetjax.api.formula.specification import Specification
from hetjax.design.data.table import Table
from hetjax.design.formula.parsing import factors_of, parse, rewritten
from hetjax.errors import InputError
from hetjax.models.composed.curve import Curve

FITTED = "fitted"


def with_fitted(
    specification: Specification, table: Table, scope: Mapping[str, Any]
) -> Specification:
    """A specification in which each term of the scale that reads the mean is a function of that
    mean, times a design of its own."""
    text = specification.formulas.get("sigma")
    if not isinstance(text, str) or FITTED not in text or FITTED in table.names:
        return specification
    formula = parse(text, [*table.names, FITTED], scope, table.length(), response=False)
    if any(FITTED in term.effects.columns + term.groups.columns for term in formula.random):
        raise InputError(f"A random term cannot read {FITTED!r}.")
    if any(FITTED in formula.columns_of(factor) for factor in formula.smooths):
        raise InputError(f"A smooth cannot read {FITTED!r}. Smooth along the mean's own columns.")
    plain, by_function = [], dict[str, list[Term]]()
    for term in formula.terms:
        own = [factor for factor in factors_of([term]) if FITTED in formula.columns_of(factor)]
        if own:
            others = Term([factor for factor in factors_of([term]) if factor not in own])
            by_function.setdefault(" * ".join(f.expr for f in own), []).append(others)
        else:
            plain.append(term)
    following = tuple(
        (
            Curve.of(function, [FITTED], list(table.names), scope),
            rewritten(replace(formula, random=(), smooths=()), terms),
        )
        for function, terms in by_function.items()
    )
    if following and specification.method not in ("ml", "reml"):
        raise InputError(f'A scale that reads {FITTED!r} is fitted by method="ml" or "reml".')
    formulas = {**specification.formulas, "sigma": rewritten(formula, plain) if following else text}
    return replace(specification, formulas=formulas, following=following, whole_scale=text)
