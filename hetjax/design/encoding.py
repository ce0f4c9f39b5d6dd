"""From a formula and clean columns to a design matrix, and the same again for new data."""

import ast
import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from hetjax.design import limits, traps
from hetjax.design.columns import numeric, require_finite
from hetjax.design.formula import FUNCTIONS, Formula, factors_of, python_tree
from hetjax.errors import InputError, listing, warn

Columns = Mapping[str, Any]

_BASES = ("bs", "cc", "cr", "cs", "poly", "hashed")
_DOMAIN = "Look for the log of a non-positive number, a negative root or a division by zero."
_PROBE_ROWS = 3


def _check_basis_sizes(factor: Factor, names: Columns, rows: int) -> None:
    """Refuse a spline or polynomial that asks for too many columns, before it allocates them."""
    for node in ast.walk(python_tree(factor)[0]):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _BASES:
            keywords = [k.value for k in node.keywords if k.arg in ("df", "degree", "levels")]
            for argument in node.args[1:4] + keywords:
                size = stateful_eval(ast.unparse(argument), names, None, None, None)
                if isinstance(size, int | float | np.number):
                    limits.check_width(f"The term {factor.expr!r}", int(size), rows)


def _booleans(columns: Columns) -> list[str]:
    vectors = {n: c for n, c in columns.items() if type(c) in (pd.Series, np.ndarray)}
    return [name for name, c in vectors.items() if c.ndim == 1 and c.dtype.kind == "b"]


def _evaluate(factor: Factor, formula: Formula, columns: Columns, rows: int, state: Any) -> Any:
    """One factor's values, one to a row."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return columns[factor.expr]
    names = LayeredMapping(LayeredMapping(columns, name="data"), FUNCTIONS, formula.scope)
    try:
        _check_basis_sizes(factor, names, rows)
        tree, aliases = python_tree(factor)
        booleans = _booleans(columns)
        booleans += [alias for alias, name in aliases.items() if name in booleans]
        traps.check_sums(factor.expr, tree, booleans)
        with np.errstate(all="ignore"):
            values = stateful_eval(factor.expr, names, None, state, None)
    except InputError:
        raise
    except Exception as error:  # the term is the user's own Python
        text = [n for n, c in columns.items() if n in factor.expr and _is_factor(c)]
        hint = f" Note that {listing(text)} holds labels, not numbers." if text else ""
        hint += " Write a power as **, not ^." if "^" in factor.expr else ""
        if "extrapolation" in str(error):
            hint += ' That goes in the formula, as in bs(x, df=4, extrapolation="extend").'
        raise InputError(
            f"The term {factor.expr!r} cannot be evaluated: {str(error).rstrip('.')}.{hint}"
        ) from error
    for part in _parts(values):
        if np.ndim(part) not in (1, 2) or len(part) != rows:
            raise InputError(f"The term {factor.expr!r} does not give one value for each row.")
    return values


def evaluated(factor: Factor, formula: Formula, columns: Columns, rows: int) -> Any:
    """One factor's plain values, without formulaic's record of how to code them."""
    return _unwrapped(_evaluate(factor, formula, columns, rows, {}))


def _unwrapped(values: Any) -> Any:
    return values.__wrapped__ if type(values) is FactorValues else values


def _parts(values: Any) -> list[Any]:
    values = _unwrapped(values)
    if isinstance(values, dict):
        return [part for key, part in values.items() if not str(key).startswith("__")]
    return [values]


def _is_factor(values: Any) -> bool:
    if (
        type(values) is FactorValues
        and values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    ):
        return True
    values = _unwrapped(values)
    if not isinstance(values, pd.Series | pd.Categorical):
        return False
    return isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype)


def _levels(name: str, values: Any) -> list[Any]:
    labels = pd.Series(_unwrapped(values))
    if labels.isna().any():
        raise InputError(f"The term {name!r} gives some rows no level.")
    return list(labels.unique())


def _numeric_width(name: str, values: Any, rows: np.ndarray) -> int:
    width = 0
    for part in map(np.asarray, _parts(values)):
        if part.dtype.kind not in "biuf":
            raise InputError(
                f"The term {name!r} holds dates or other values that are not numbers. Convert "
                "them to numbers, or wrap the term in C(...) to use them as labels."
            )
        require_finite(f"The term {name!r}", part, rows, _DOMAIN)
        width += math.prod(part.shape[1:])
    return width


def _check_size(formula: Formula, widths: dict[str, int], factors: set[str], rows: int) -> None:
    """Count the design's columns from its terms. A factor loses one where its margin is in."""
    terms = {frozenset(f.expr for f in factors_of([term])): term for term in formula.terms}
    sizes = {
        str(term): math.prod(
            widths[name] - (name in factors and names - {name} in terms) for name in names
        )
        for names, term in terms.items()
    }
    widest = max(sizes, key=sizes.__getitem__, default="")
    hint = f"The widest term is {widest!r}."
    limits.check_width("The design", sum(sizes.values()), rows, hint)
    for name in factors:
        limits.check_width(f"The factor {name!r}", widths[name] - 1, rows)


def _materialise(spec: ModelSpec, formula: Formula, columns: Columns, rows: int) -> Any:
    vectors = {name: c for name, c in columns.items() if isinstance(c, pd.Series)}
    context = {**formula.scope, **FUNCTIONS, **{n: columns[n] for n in columns.keys() - vectors}}
    frame = pd.DataFrame(vectors, index=pd.RangeIndex(rows), copy=False)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame, context=context)
    except Exception as error:  # formulaic lets many kinds of exception through
        reason = str(error).partition(" They are being")[0]
        raise InputError(f"The formula {formula.text!r} cannot be coded: {reason}") from error


def _is_plain(formula: Formula, evaluations: Columns) -> bool:
    """Whether the design needs no coding. It is then far quicker to make without formulaic."""
    literals = {f.expr for term in formula.terms for f in term.factors} - evaluations.keys()
    vectors = (type(v) in (pd.Series, np.ndarray) and v.ndim == 1 for v in evaluations.values())
    return literals <= {"1"} and all(vectors)


def _products(formula: Formula, evaluations: Columns, rows: int) -> np.ndarray:
    transposed = np.ones((len(formula.terms), rows))
    with np.errstate(all="ignore"):
        for column, term in zip(transposed, formula.terms, strict=True):
            for factor in factors_of([term]):
                column *= np.asarray(evaluations[factor.expr])
    return transposed.T


def _as_floats(result: Any, names: tuple[str, ...], rows: np.ndarray) -> np.ndarray:
    matrix = np.asarray(result, dtype=float)
    if not np.isfinite(matrix.sum()):
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(f"The column {name!r}", column, rows)
    return matrix


def response(formula: Formula, columns: Columns, rows: np.ndarray) -> np.ndarray:
    """The left side of a formula, as one number a row."""
    assert formula.response is not None
    name = formula.response.expr
    values = _evaluate(formula.response, formula, columns, len(rows), {})
    parts = _parts(values)
    if len(parts) != 1 or (_is_factor(values) and values is not _unwrapped(values)):
        raise InputError(f"The response {name!r} must be one numeric column.")
    column = parts[0] if isinstance(parts[0], pd.Series) else pd.DataFrame(parts[0])
    if np.asarray(column).dtype.kind == "f":
        require_finite(f"The response {name!r}", np.asarray(column), rows, _DOMAIN)
    return numeric(name, column, rows)


@dataclass(frozen=True)
class Encoder:
    """The levels, columns and transforms that a formula had in the fitted data.

    Attributes:
        spec: formulaic's record; None if every column is a plain product of numeric vectors.
        names: The design's column names.
        terms: The columns of each term.
        levels: For each term that is a factor, its levels.
        flags: The Boolean terms that act as factors, though they are coded as 0 or 1.
        probe: The fitted columns, and the coding of their first few rows, which must not change
            when those stand alone.
    """

    formula: Formula
    spec: ModelSpec | None
    names: tuple[str, ...]
    terms: dict[Term, list[int]]
    levels: dict[str, list[Any]]
    flags: frozenset[str]
    probe: tuple[Columns, np.ndarray]

    @classmethod
    def fit(
        cls, formula: Formula, columns: Columns, rows: np.ndarray
    ) -> tuple["Encoder", np.ndarray]:
        """The encoder and the design. `rows` are positions in the input, for messages."""
        columns = {name: columns[name] for name in formula.columns}
        widths, levels, evaluations = {}, {}, {}
        state: dict[str, Any] = {}
        for factor in factors_of(formula.terms):
            name, values = factor.expr, _evaluate(factor, formula, columns, len(rows), state)
            evaluations[name] = values
            if _is_factor(values):
                levels[name] = _levels(name, values)
                widths[name] = len(levels[name])
                if widths[name] == 1:
                    warn(f"The factor {name!r} has only one level, so its effect is not estimable.")
            else:
                widths[name] = _numeric_width(name, values, rows)
        _check_size(formula, widths, set(levels), len(rows))
        sets = (frozenset(f.expr for f in factors_of([term])) for term in formula.terms)
        flags = traps.as_factors(sets, _booleans(evaluations), levels)
        if not (levels or state) and _is_plain(formula, evaluations):
            spec, result = None, _products(formula, evaluations, len(rows))
            names = tuple(
                ":".join(f.expr for f in factors_of([t])) or "Intercept" for t in formula.terms
            )
            terms = {term: [j] for j, term in enumerate(formula.terms)}
        else:
            blank = ModelSpec(formula.terms, output="numpy", na_action="ignore")
            result = _materialise(blank, formula, columns, len(rows))
            spec, names = result.model_spec, tuple(result.model_spec.column_names)
            terms = {term: list(index) for term, index in spec.term_indices.items()}
        matrix = _as_floats(result, names, rows)
        probe = columns, matrix[:_PROBE_ROWS].copy()
        return cls(formula, spec, names, terms, levels, flags, probe), matrix

    def in_sum_coding(self, columns: Columns, rows: np.ndarray) -> list[np.ndarray]:
        """For each term, rows over the coefficients that span its own under sum-to-zero coding."""
        columns, swaps = dict(columns), {}
        fitted = self.encode(columns, rows)
        for number, factor in enumerate(factors_of(self.formula.terms)):
            if factor.expr in self.levels.keys() | self.flags:
                name = f"_factor_{number}"
                labels = pd.Series(evaluated(factor, self.formula, columns, len(rows)))
                columns[name] = pd.Series(pd.factorize(labels)[0])
                swaps[factor.expr] = Factor(f"C({name}, contr.sum)", eval_method="python")
        terms = [Term([swaps.get(f.expr, f) for f in term.factors]) for term in self.formula.terms]
        blank = ModelSpec(
            SimpleFormula(terms, _ordering="none"), output="numpy", na_action="ignore"
        )
        result = _materialise(blank, self.formula, columns, len(rows))
        summed = np.asarray(result, dtype=float)
        unit, size = np.linalg.norm(summed, axis=0), np.linalg.norm(fitted, axis=0)
        change = np.linalg.lstsq(summed / unit, fitted / size)[0]
        change = np.where(np.abs(change) > 1e-9, change, 0.0) * size / unit[:, None]
        pairs = zip(result.model_spec.term_indices.values(), self.terms.values(), strict=True)
        blocks = [(change[list(index)], own) for index, own in pairs]
        return [np.linalg.solve(block[:, own], block) for block, own in blocks]

    def encode(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """The design for new data."""
        columns = {
            name: self._like_fitted(name, columns[name], rows) for name in self.formula.columns
        }
        some = {name: column.iloc[:_PROBE_ROWS] for name, column in self.probe[0].items()}
        expected = self.probe[1]
        again = self._encode(some, np.arange(len(expected)))
        changed = ~np.isclose(
            again, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max(initial=0)
        )
        if changed.any():
            names = np.array(self.names)[changed.any(axis=0)]
            raise InputError(
                f"New data cannot be coded as the fitted data were: {listing(names)} depends on "
                "other rows, or on something that has changed. Use center() or scale(), which "
                "remember their constants, or compute the column before fitting."
            )
        return self._encode(columns, rows)

    def _like_fitted(self, name: str, column: Any, rows: np.ndarray) -> Any:
        fitted = self.probe[0][name]
        if isinstance(fitted, pd.DataFrame):
            if not isinstance(column, pd.DataFrame) or column.shape[1] != fitted.shape[1]:
                raise InputError(f"{name!r} must be a matrix of {fitted.shape[1]} columns.")
            if set(column.columns) == set(fitted.columns):
                return column[fitted.columns]
            return column.set_axis(fitted.columns, axis=1)
        if _is_factor(fitted):
            return column if _is_factor(column) else column.astype("category")
        if fitted.dtype.kind in "biuf" and _is_factor(column) and name not in self.formula.labels:
            return pd.Series(numeric(name, column.astype(object), rows))
        return column

    def _encode(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        evaluations = {}
        for factor in factors_of(self.formula.terms):
            name, state = factor.expr, copy.deepcopy(getattr(self.spec, "transform_state", {}))
            evaluations[name] = values = _evaluate(factor, self.formula, columns, len(rows), state)
            if name not in self.levels:
                _numeric_width(name, values, rows)
                continue
            known = set(self.levels[name])
            new = [level for level in _levels(name, values) if level not in known]
            if new:
                raise InputError(
                    f"The factor {name!r} has levels that the fit has not seen: {listing(new)}. "
                    f"It knows {listing(self.levels[name])}."
                )
        if self.spec is not None:
            result = _materialise(self.spec, self.formula, columns, len(rows))
        elif _is_plain(self.formula, evaluations):
            result = _products(self.formula, evaluations, len(rows))
        else:
            raise InputError(
                f"The formula {self.formula.text!r} needs one number a row for each term."
            )
        return _as_floats(result, self.names, rows)
