"""The terms s(...) and te(...): their arguments, checked, and their columns in a design."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hetjax.design.data.columns import require_finite
from hetjax.design.data.labels import other_spelling
from hetjax.design.data.times import in_days, time_kind
from hetjax.design.formula import code, limits
from hetjax.design.formula.evaluation import Columns, computed, is_factor, unwrapped
from hetjax.design.formula.parsing import Formula
from hetjax.design.terms.splines import KINDS, Basis, Spline, distinct
from hetjax.errors import InputError, check_choice, listing, suggestion, warn

_OPTIONS = ("k", "basis", "by", "knots")
_LEAST_SIZE = {"cr": 3, "ps": 4, "cyclic": 4, "tp": 3}

Bases = Mapping[tuple[str, str], Basis]
"""By the text of a formula and that of its term."""


class Smooth(NamedTuple):
    """One fitted curve or surface. A term has one for each level of a `by` factor.

    Attributes:
        name: Such as "s(x)", or "s(x):g[a]" for one level.
        columns: Its place in the design.
        level: That of any `by` factor, counted from zero.
    """

    name: str
    columns: slice
    term: "SmoothTerm"
    level: int | None

    @property
    def variance_names(self) -> list[str]:
        """One for each penalty."""
        if len(self.term.basis.weights) == 1:
            return [self.name]
        return [f"{self.name}[{argument}]" for argument in self.term.arguments]


def _numbers(name: str, text: str, values: Any, rows: np.ndarray) -> np.ndarray:
    array = np.asarray(in_days(unwrapped(values)))
    if is_factor(values) or array.dtype.kind not in "biuf" or array.shape != rows.shape:
        hint = f" For a curve in each level, write by={text}." * is_factor(values)
        raise InputError(f"{name} needs a number for each row, which {text!r} is not.{hint}")
    require_finite(f"{text!r} in {name}", array, rows)
    return array.astype(float, copy=False)


def _each(name: str, option: str, value: Any, count: int) -> list[Any]:
    """An option that may have a value for each margin."""
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value] * count
    if len(values) != count:
        raise InputError(f"In {name}, {option} must be one value{f' or {count}' * (count > 1)}.")
    return values


def _knots(name: str, kind: str, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    try:
        knots = np.array(in_days(pd.Series(given)), float)
    except (TypeError, ValueError):
        knots = np.zeros(0)
    whole = kind in ("cr", "cyclic")
    rising = len(knots) > 1 and np.isfinite(knots).all() and (np.diff(knots) > 0).all()
    if kind == "tp" or not rising or not (whole or len(knots) == 2):
        raise InputError(
            f'In {name}, knots must rise. They are the two ends, or for "cr" and "cyclic" all the '
            'knots. "tp" takes none.'
        )
    return knots


def _margin(name: str, texts: list[str], points: np.ndarray, options: Any, usual: int) -> Spline:
    kind, size, knots = options
    kind = kind or ("cr" if len(texts) == 1 else "tp")
    kind = check_choice(f"In {name}, basis", "cyclic" if kind == "cc" else kind, KINDS)
    if len(texts) > 1 + (kind == "tp"):
        raise InputError(f'{name} has too many columns: a "tp" basis takes two, and te(...) more.')
    knots, least = _knots(name, kind, knots), _LEAST_SIZE[kind] + len(texts) - 1
    if knots is not None and len(knots) > 2 and size not in (None, len(knots)):
        raise InputError(f"{name} has {len(knots)} knots, so k must be that; got {size!r}.")
    size = len(knots) if knots is not None and len(knots) > 2 else usual if size is None else size
    if not isinstance(size, int | np.integer) or size < least:
        raise InputError(f"In {name}, k must be a whole number of at least {least}; got {size!r}.")
    limits.check_width(f"The smooth {name}", int(size), len(points))
    values = distinct(points)
    if len(values) < size:
        advice = f"Use k={len(values)} or less." if len(values) >= least else "Use C(...)."
        raise InputError(
            f"{listing(texts)} has only {len(values):,} distinct values, too few for {name} "
            f"with k={size}. {advice}"
        )
    if np.linalg.matrix_rank(values[:2000] - values[-1]) < len(texts):
        raise InputError(f"The points of {name} lie on a line. Smooth along one column.")
    return Spline.of(kind, values, int(size), knots)


class _Call(NamedTuple):
    """A smooth term's evaluated arguments, and their texts."""

    name: str
    texts: list[str]
    points: np.ndarray
    dated: tuple[bool, ...]
    by_text: str | None
    options: dict[str, Any]

    @classmethod
    def of(
        cls, factor: Factor, formula: Formula, columns: Columns, rows: np.ndarray, state: Any
    ) -> "_Call":
        tree: Any = formula.code(factor).tree
        texts = [code.shown(each) for each in tree.args]
        name = f"{code.shown(tree.func)}({', '.join(texts)})"
        values, options = computed(factor, formula, columns, len(rows), state)
        options = {"basis" if key == "bs" else key: value for key, value in options.items()}
        for key in (key for key in options if key not in _OPTIONS):
            raise InputError(f"{name} has no argument {key!r}. {suggestion(key, _OPTIONS)}")
        if options.get("basis") == "re":
            raise InputError(f"For random effects write (1 | {texts[0]}), not a smooth.")
        if not texts or any(isinstance(each, ast.Constant | ast.Starred) for each in tree.args):
            raise InputError(
                f"{factor.expr} must list columns, and then name any k=, as in s(x, k=5)."
            )
        points = [_numbers(name, *pair, rows) for pair in zip(texts, values, strict=True)]
        by = next((code.shown(each.value) for each in tree.keywords if each.arg == "by"), None)
        dated = tuple(time_kind(each) == "date" for each in values)
        return cls(name, texts, np.column_stack(points), dated, by, options)

    @property
    def labels(self) -> pd.Series | None:
        """Those of a `by` factor."""
        by: Any = self.options.get("by")
        if np.ndim(by) == 1 and (is_factor(by) or np.asarray(by).dtype.kind in "bOU"):
            return pd.Series(unwrapped(by))
        return None

    def margins(self) -> tuple[Spline, ...]:
        name, texts, count = self.name, self.texts, len(self.texts)
        kind, size, knots = map(self.options.get, ("basis", "k", "knots"))
        if not name.startswith("te") or count == 1:
            return (_margin(name, texts, self.points, (kind, size, knots), 10 * 3 ** (count - 1)),)
        options = [
            _each(name, *pair, count) for pair in (("basis", kind), ("k", size), ("knots", knots))
        ]
        if "tp" in options[0]:
            raise InputError(f'The margins of {name} can be "cr", "ps" or "cyclic".')
        margins = tuple(
            _margin(name, [text], self.points[:, [j]], own, 5)
            for j, (text, *own) in enumerate(zip(texts, *options, strict=True))
        )
        width = np.prod([margin.size for margin in margins])
        limits.check_width(f"The smooth {name}", int(width), len(self.points))
        return margins


class SmoothTerm(NamedTuple):
    """What a term learnt from the fitted rows.

    Attributes:
        arguments: The text of what it is a function of, and whether each is `dated`.
        ends: The least and the greatest values of those, a row each.
        by: The text of any `by`. That has `levels`, or else is a number with a typical `size`.
    """

    factor: Factor
    name: str
    arguments: list[str]
    dated: tuple[bool, ...]
    ends: np.ndarray
    basis: Basis
    by: str | None
    levels: pd.Index | None
    size: float

    @classmethod
    def fit(
        cls,
        factor: Factor,
        formula: Formula,
        columns: Columns,
        rows: np.ndarray,
        state: Any,
        known: Bases,
    ) -> "SmoothTerm":
        """The term for the fitted rows. It takes any basis that is `known` for it."""
        call, levels, size = _Call.of(factor, formula, columns, rows, state), None, 1.0
        if (labels := call.labels) is not None:
            levels = labels.astype("category").cat.remove_unused_categories().cat.categories
        elif call.by_text:
            by = _numbers(call.name, call.by_text, call.options["by"], rows)
            size = float(np.sqrt(np.mean(by**2))) or 1.0
        if (basis := known.get((formula.text, factor.expr))) is None:
            centred = not call.by_text or levels is not None
            basis = Basis.of(call.margins(), call.points, centred)
        ends = np.array([call.points.min(axis=0), call.points.max(axis=0)])
        return cls(
            factor, call.name, call.texts, call.dated, ends, basis, call.by_text, levels, size
        )

    def smooths(self, first: int) -> list[Smooth]:
        """Its curves, if its columns start here."""
        width, name = len(self.basis.centre), self.name + f":{self.by}" * bool(self.by)
        if self.levels is None:
            return [Smooth(name, slice(first, first + width), self, None)]
        return [
            Smooth(f"{name}[{level}]", slice(first + j * width, first + (j + 1) * width), self, j)
            for j, level in enumerate(self.levels)
        ]

    def _by(self, call: _Call, rows: np.ndarray) -> np.ndarray:
        """What multiplies each of its curves in each row."""
        if self.by is None:
            return np.ones((len(rows), 1))
        if self.levels is None:
            return _numbers(self.name, self.by, call.options["by"], rows)[:, None]
        labels = pd.Series(unwrapped(call.options["by"])).astype(object)
        codes = self.levels.astype(object).get_indexer(labels)
        if new := list(labels[codes < 0].unique()):
            raise InputError(
                f"The factor {self.by!r} has levels that the fit has not seen: {listing(new)}. "
                f"It knows {listing(self.levels)}.{other_spelling(new, list(self.levels))}"
            )
        return np.equal.outer(codes, np.arange(len(self.levels))) * 1.0

    def inputs(
        self, formula: Formula, columns: Columns, rows: np.ndarray, state: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its arguments in some rows, and what multiplies each of its curves there."""
        call = _Call.of(self.factor, formula, columns, rows, state)
        return call.points, self._by(call, rows)

    def _check_range(self, points: np.ndarray) -> None:
        low, high = self.ends + np.array([[-1e-9], [1e-9]]) * np.ptp(self.ends, axis=0)
        beyond = ((points < low) | (points > high)).any(axis=0)
        beyond &= np.resize([each.kind != "cyclic" for each in self.basis.margins], len(beyond))
        for j in np.flatnonzero(beyond):
            warn(
                f"{self.arguments[j]!r} is outside the range that {self.name} was fitted in, so "
                "the smooth is extended in a straight line there."
            )

    def at(self, points: np.ndarray, order: int = 0) -> np.ndarray:
        """The columns of one curve at some points, or their derivatives of some `order`."""
        self._check_range(points)
        return np.vstack([*self.basis.blocks(points, order)]) / self.size

    def write(self, points: np.ndarray, by: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with its columns in some rows, from their `inputs`."""
        self._check_range(points)
        first = 0
        for values in self.basis.blocks(points):
            at, first = slice(first, first + len(values)), first + len(values)
            if self.by is not None:
                values = (by[at, :, None] / self.size * values[:, None]).reshape(len(values), -1)
            out[at] = values
