"""Evaluating a formula's factors, such as `log(x)` or `C(g)`, on the data's columns."""

import builtins
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor

from hetjax.design.data.times import in_days, is_time
from hetjax.design.formula import traps
from hetjax.design.formula.code import Fragment
from hetjax.design.formula.functions import FUNCTIONS, R_FUNCTIONS, Calls
from hetjax.design.formula.parsing import Formula
from hetjax.errors import InputError, listing

Columns = Mapping[str, Any]
"""Columns by name, and the values of any parts of terms by `Formula.key`."""

_NAMES = {"__builtins__": builtins, **FUNCTIONS, **{f"R {k}": f for k, f in R_FUNCTIONS.items()}}


def unwrapped(values: Any) -> Any:
    """Values without formulaic's record of how to code them."""
    return values.__wrapped__ if type(values) is FactorValues else values


def rewrapped(values: Any, like: Any) -> Any:
    """`values` with any such record that `like` has."""
    wrapped = type(like) is FactorValues
    return FactorValues(values, metadata=like.__formulaic_metadata__) if wrapped else values


def arrays_of(values: Any) -> list[Any]:
    """The vectors or matrices that make up some values. A spline's come in a dict."""
    values = unwrapped(values)
    if isinstance(values, dict):
        return [each for key, each in values.items() if not str(key).startswith("__")]
    return [values]


def is_factor(values: Any) -> bool:
    if type(values) is FactorValues:
        if values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL:
            return True
        values = values.__wrapped__
    if not isinstance(values, pd.Series | pd.Categorical):
        return False
    return isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype)


def booleans(columns: Columns) -> list[str]:
    vectors = {n: c for n, c in columns.items() if type(c) in (pd.Series, np.ndarray)}
    return [name for name, c in vectors.items() if c.ndim == 1 and c.dtype.kind == "b"]


def run(
    fragment: Fragment,
    formula: Formula,
    columns: Columns,
    rows: int,
    state: dict[int, Any],
    parts: Columns | None = None,
    legacy: bool = False,
) -> Any:
    """Evaluate a fragment of code. `state` and `legacy` are passed to `Calls`."""
    names = {**formula.scope, **_NAMES, **(parts or {})}
    names |= {f"`{name}`": columns[name] for name in fragment.columns}
    known = dict(state)
    # Arithmetic that times refuse, or that would round them to nanoseconds, is done in days.
    days = {k: in_days(v) for k, v in names.items() if k.startswith(("`", "part ")) and is_time(v)}
    for name, value in (parts or {}).items():
        if isinstance(value, pd.Timestamp | pd.Timedelta):
            days[name] = in_days(pd.Series([value]))[0]
    scopes = [names, names | days][:: -1 if "//" in fragment.text else 1] if days else [names]
    errors = []
    for scope, reading in itertools.product(scopes, fragment.readings):
        learnt = dict(known)
        try:
            with np.errstate(all="ignore"):
                value = eval(reading, scope | {"a call": Calls(rows, learnt, legacy)})
        except InputError:
            raise
        except Exception as error:  # the code is the user's own
            errors += [error] * (scope is names)
        else:
            break
    else:
        raise _explained(errors[-1], fragment, columns) from errors[-1]
    if not known and len(fragment.readings) > 1 and reading is fragment.readings[0]:
        traps.check_carets(fragment.text)
    state |= learnt
    return value


def _explained(error: Exception, fragment: Fragment, columns: Columns) -> InputError:
    text = [name for name in fragment.columns if is_factor(columns[name])]
    hint = f" Note that {listing(text)} holds labels, not numbers." if text else ""
    if dated := [name for name in fragment.columns if is_time(columns[name])]:
        hint += f" Note that {listing(dated)} holds times: center(...) gives them in days."
    if "extrapolation" in str(error):
        hint += ' That goes in the formula, as in bs(x, df=4, extrapolation="extend").'
    reason = str(error).rstrip(".")
    return InputError(f"The term {fragment.text!r} cannot be evaluated: {reason}.{hint}")


def computed(
    factor: Factor, formula: Formula, columns: Columns, rows: int, state: dict[str, Any]
) -> Any:
    """What a factor's Python gives. `state` holds, by factor, what was learnt at fitting."""
    code = formula.code(factor)
    traps.check_sums(factor.expr, code.tree, [f"`{name}`" for name in booleans(columns)])
    parts = {f"part {j}": columns[formula.key(part)] for j, part in enumerate(code.parts)}
    return run(code.rest, formula, columns, rows, state.setdefault(factor.expr, {}), parts)


def evaluate(
    factor: Factor, formula: Formula, columns: Columns, rows: int, state: dict[str, Any]
) -> Any:
    """One factor's values, one to a row."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return columns[factor.expr]
    values = computed(factor, formula, columns, rows, state)
    for each in arrays_of(values):
        if np.ndim(each) not in (1, 2) or len(each) != rows:
            raise InputError(f"The term {factor.expr!r} does not give one value for each row.")
    return values


def for_coding(values: Any, columns: Columns) -> Any:
    """A term's values as numbers or a factor, without the unused levels of ordered `columns`."""
    bare = unwrapped(values)
    if not isinstance(bare, pd.Series | np.ndarray) or bare.ndim != 1 or bare.dtype.kind in "biuf":
        return values
    if isinstance(bare.dtype, pd.CategoricalDtype):
        dtypes = (getattr(column, "dtype", None) for column in columns.values())
        if bare.dtype.ordered and any(bare.dtype == dtype for dtype in dtypes):
            return rewrapped(bare.cat.remove_unused_categories(), values)  # type: ignore[union-attr]
        return values
    if is_factor(values):
        return values
    if is_time(bare):
        return in_days(bare)
    bare = pd.Series(bare).infer_objects()
    return bare.astype("category") if pd.api.types.infer_dtype(bare) == "string" else bare
