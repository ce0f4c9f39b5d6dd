"""The response: a formula's left side as numbers, and a check that no term repeats it."""

import ast
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hetjax.design.data import columns as checks
from hetjax.design.data.table import Table
from hetjax.design.formula import code
from hetjax.design.formula.evaluation import Columns, arrays_of, evaluate, is_factor, unwrapped
from hetjax.design.formula.parsing import Formula, factors_of
from hetjax.design.formula.row_dependent import Part
from hetjax.design.terms.encoding import DOMAIN
from hetjax.errors import InputError, listing, warn

_MOST_CATEGORIES = 30
_PAIRS = "no yes, n y, false true, f t, 0 1, failure success, absent present, negative positive"
_ANSWERS = [pair.split() for pair in _PAIRS.split(", ")]


def _successes(name: str, column: pd.Series) -> np.ndarray:
    """One for "yes" and its like, or else for the second of two levels, as in R."""
    column = column.astype("category").cat.remove_unused_categories()
    levels = column.cat.categories.tolist()
    words = [str(level).strip().casefold() for level in levels]
    for answers in _ANSWERS:
        if set(words) <= set(answers):
            return np.array([answers.index(word) for word in words], float)[column.cat.codes]
    if len(levels) != 2:
        return checks.numeric(name, column, np.arange(len(column)))
    warn(
        f"The response {name!r} counts {levels[1]!r} as 1 and {levels[0]!r} as 0. To choose, write "
        f"it as a condition, such as I({name} == {levels[1]!r})."
    )
    return column.cat.codes.to_numpy(float)


def _categories(name: str, column: pd.Series, ordered: bool) -> tuple[np.ndarray, dict[float, Any]]:
    """Each row's category as a number, which is its own value or a code, and their labels."""
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_coded and column.dtype.kind in "biuf":
        y = column.to_numpy(float)
        labels = {value: int(value) if value % 1 == 0 else value for value in np.unique(y).tolist()}
    else:
        column = column.astype("category")
        levels = column.cat.categories
        if ordered and not (column.cat.ordered or levels.dtype.kind in "biuf"):
            raise InputError(
                f"The response {name!r} has categories with no order: {listing(levels)}. Make it "
                'pd.Categorical(..., categories=[...], ordered=True), or use family="multinomial".'
            )
        if ordered and not column.cat.ordered:
            column = column.cat.reorder_categories(levels := levels.sort_values())
        y, labels = column.cat.codes.to_numpy(float), dict(enumerate(levels))
        labels = {code: labels[code] for code in np.unique(y).tolist()}
    if not 2 <= len(labels) <= _MOST_CATEGORIES:
        raise InputError(
            f"The response {name!r} has {len(labels):,} distinct value(s). This family needs from "
            "2 "
            f"to {_MOST_CATEGORIES} categories."
        )
    return y, {float(value): label for value, label in labels.items()}


def report_empty(formula: Formula, table: Table, labels: Collection[Any]) -> None:
    """Warn of categories that the response declares, but that no row in use has."""
    if labels and (name := str(formula.response)) in table.names:
        declared = getattr(table.column(name).dtype, "categories", ())
        if empty := [each for each in declared if each not in labels]:
            warn(f"Dropped the empty categories {listing(empty)} of the response {name!r}.")


def response(
    formula: Formula, columns: Columns, rows: np.ndarray, reading: str
) -> tuple[dict[str, np.ndarray], dict[float, Any]]:
    """ "y", and the "trials" of cbind(successes, failures); and the labels of any categories.

    It is read as a "number"; a "count", which may be yes or no; or "ordered" or "unordered"
    categories.
    """
    assert formula.response is not None
    name = formula.response.expr
    values = evaluate(formula.response, formula, columns, len(rows), {})
    column, *others = arrays_of(values)
    discrete = reading != "number"
    if reading in ("ordered", "unordered") and not (others or formula.has_trials):
        y, labels = _categories(name, pd.Series(column), reading == "ordered")
        checks.require_finite(f"The response {name!r}", y, rows, DOMAIN)
        return {"y": y}, labels
    if others or (is_factor(values) and values is not unwrapped(values) and not discrete):
        raise InputError(f"The response {name!r} must be one numeric column.")
    if discrete and is_factor(values):
        return {"y": _successes(name, pd.Series(column))}, {}
    column = column if isinstance(column, pd.Series) else pd.DataFrame(column)
    if np.asarray(column).dtype.kind == "f":
        checks.require_finite(f"The response {name!r}", np.asarray(column), rows, DOMAIN)
    if not formula.has_trials:
        return {"y": checks.numeric(name, column, rows)}, {}
    if column.shape[1] != 2:
        raise InputError(f"The response {name!r} must be cbind(successes, failures).")
    successes, failures = (checks.numeric(name, column[j], rows) for j in range(2))
    return {"y": successes, "trials": successes + failures}, {}


def _tree(formula: Formula, factor: Factor) -> ast.expr:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return ast.Name(f"`{factor.expr}`")
    tree = formula.code(factor).tree
    return tree.args[0] if isinstance(tree, ast.Call) and code.function_of(tree) == "I" else tree


def _reads_own_row(formula: Formula, factor: Factor, name: str, parts: Mapping[str, Part]) -> bool:
    """Whether a row of a factor can depend on that row of a column."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return bool(factor.expr == name)
    parsed = formula.code(factor)
    reading = (parts[formula.key(part)] for part in parsed.parts if name in part.columns)
    return name in parsed.rest.columns or any(part.reads_own_row(name) for part in reading)


def _holds(tree: ast.AST, wanted: Collection[str], harmless: Collection[str] = ()) -> bool:
    """Whether a tree has any of the `wanted` subtrees, outside lags and `harmless` ones."""
    function = getattr(tree, "func", None)
    lagged = getattr(function, "attr", getattr(function, "id", None)) in ("lag", "shift")
    if lagged or ast.dump(tree) in harmless:
        return False
    children = ast.iter_child_nodes(tree)
    return ast.dump(tree) in wanted or any(_holds(child, wanted, harmless) for child in children)


def _either_way(tree: ast.expr) -> list[str]:
    """A tree, and the same with its two operands swapped."""
    if isinstance(tree, ast.BinOp):
        return [ast.dump(tree), ast.dump(ast.BinOp(tree.right, tree.op, tree.left))]
    return [ast.dump(tree)]


def require_unread(
    location: Formula, formulas: Iterable[Formula], parts: Mapping[str, Part]
) -> None:
    """Raise if a term of these `formulas` holds the response. A lag or a summary of it may stand
    there, and so may some of the columns that it is made from; in the mean, any of them."""
    assert location.response is not None
    names, whole = location.response_columns, _tree(location, location.response)
    wanted, total = _either_way(whole), []
    if location.has_trials and isinstance(whole, ast.Call) and len(whole.args) == 2:
        successes, failures = whole.args
        wanted = _either_way(successes)
        total = _either_way(ast.BinOp(successes, ast.Add(), failures))
    looked_up = location.response.eval_method is Factor.EvalMethod.LOOKUP
    for formula in formulas:
        if not set(names) <= set(formula.columns):
            continue
        for factor in [*factors_of(formula.terms), *formula.offsets]:
            if len(names) == 1 and (formula is not location or looked_up):
                repeats = _reads_own_row(formula, factor, names[0], parts)
            else:
                repeats = _holds(_tree(formula, factor), wanted, total)
            if repeats:
                raise InputError(
                    f"The term {factor.expr!r} holds the response {location.response.expr!r}. A "
                    "model that explains a value by itself is no likelihood, and would win every "
                    "comparison. For a spread that grows with the mean, put the mean's covariates "
                    "in the scale."
                )
