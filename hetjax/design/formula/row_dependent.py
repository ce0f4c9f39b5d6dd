"""The parts of terms that may depend on other rows, such as `x.min()`, `lag(x)` and `f(x)`.

Each is computed from the whole table, before any row is dropped, as a column made beforehand would
be. One that gives a summary is remembered. One that gives a value for each row is computed for new
data only if it proves to need no other rows.
"""

import ast
import contextlib
import copy
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hetjax.design.data import columns as checks
from hetjax.design.data.rows import RowSelection
from hetjax.design.data.table import Table
from hetjax.design.formula.code import Fragment
from hetjax.design.formula.evaluation import Columns, arrays_of, evaluate, rewrapped, run, unwrapped
from hetjax.design.formula.parsing import Formula
from hetjax.errors import InputError

_VECTORS = (pd.Series, pd.DataFrame, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray, list)


def _has_rows(value: Any, count: int) -> bool:
    arrays = arrays_of(value)
    shaped = (isinstance(a, _VECTORS) and getattr(a, "ndim", 1) and len(a) == count for a in arrays)
    return bool(arrays) and all(shaped)


def _take(value: Any, at: np.ndarray) -> Any:
    bare = unwrapped(value)
    if isinstance(bare, dict):
        taken: Any = {k: a if str(k).startswith("__") else _take(a, at) for k, a in bare.items()}
    elif isinstance(bare, pd.Series | pd.DataFrame):
        taken = bare.iloc[at].reset_index(drop=True)
    else:
        taken = [bare[i] for i in at] if isinstance(bare, list) else bare[at]
    return rewrapped(taken, value)


def _missing(value: Any) -> np.ndarray:
    gaps = [np.asarray(pd.isna(np.asarray(each))) for each in arrays_of(value)]
    return np.asarray(np.any([each.reshape(len(each), -1).any(axis=1) for each in gaps], axis=0))


def _same(first: Any, second: Any) -> bool:
    """Whether two values are equal, but for rounding."""

    def equal(a: np.ndarray, b: np.ndarray) -> bool:
        if a.shape != b.shape or not np.array_equal(present := ~pd.isna(a), ~pd.isna(b)):
            return False
        a, b = a[present], b[present]
        if a.dtype.kind == b.dtype.kind == "f":
            size = np.abs(b[np.isfinite(b)]).max(initial=0)
            return np.allclose(a, b, rtol=1e-11, atol=1e-14 * size)
        return bool(np.all(a == b))

    ours, theirs = ([np.asarray(each) for each in arrays_of(value)] for value in (first, second))
    return len(ours) == len(theirs) and all(map(equal, ours, theirs))


@contextlib.contextmanager
def _trying() -> Iterator[None]:
    """Silence a trial evaluation: its failure is an answer, and its warnings were given."""
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@dataclass(frozen=True)
class Part:
    """One row-dependent part of a term, with its computed value.

    Attributes:
        factor: The factor of `formula` that it is in.
        number: Its place among that factor's parts.
        at: The positions in the table that it was computed from.
        inputs: Its columns, in those rows.
        state: What its calls learnt at fitting. It and `legacy` are passed to `Calls`.
        lost: The positions for which it has no value, as the first row has no lag.
    """

    formula: Formula
    factor: Factor
    number: int
    legacy: bool
    at: np.ndarray
    inputs: dict[str, Any]
    state: dict[int, Any]
    value: Any = None
    lost: np.ndarray | None = None

    @property
    def code(self) -> Fragment:
        return self.formula.code(self.factor).parts[self.number]

    @property
    def is_summary(self) -> bool:
        return not _has_rows(self.value, len(self.at))

    def on(self, rows: np.ndarray) -> Any:
        """The part's value at some positions in the table."""
        if self.is_summary or len(rows) == len(self.at):
            return self.value
        return _take(self.value, np.searchsorted(self.at, rows))

    def _value_for(self, inputs: Columns, rows: int) -> Any:
        state = copy.deepcopy(self.state)
        return run(self.code, self.formula, inputs, rows, state, legacy=self.legacy)

    def _computed(self, at: np.ndarray, columns: Columns) -> "Part":
        inputs = {name: columns[name] for name in self.code.columns}
        state: dict[int, Any] = {}
        value = run(self.code, self.formula, inputs, len(at), state, legacy=self.legacy)
        return replace(self, at=at, inputs=inputs, state=state, value=value)

    def _read(self, table: Table, name: str, at: np.ndarray) -> Any:
        """A column as a formula sees it, but with any missing values."""
        column = _take(table.column(name), at)
        if self.formula.grouping:
            return column
        present = np.flatnonzero(~checks.missing(column))
        label = name in self.formula.labels
        column = checks.clean(name, _take(column, present), at[present], label=label, fitting=False)
        return column.set_axis(present).reindex(range(len(at)))

    def _follows_the_order(self) -> bool:
        order = np.random.default_rng(0).permutation(len(self.at))
        with _trying():
            inputs = {name: _take(column, order) for name, column in self.inputs.items()}
            shuffled = self._value_for(inputs, len(order))
            return not _same(shuffled, self.value if self.is_summary else _take(self.value, order))
        return True

    def reads_own_row(self, name: str) -> bool:
        """Whether a row's value can change with that row of a column, as a lag's cannot."""
        if self.is_summary:
            return False
        with _trying():
            ranked = np.argsort(np.asarray(self.inputs[name]), kind="stable")
            ranked = ranked[~checks.missing(self.inputs[name])[ranked]]
            for row, other in (ranked[[0, -1]], ranked[[-1, 0]], ranked[[len(ranked) // 2, 0]]):
                swapped = np.where(np.arange(len(self.at)) == row, other, np.arange(len(self.at)))
                inputs = self.inputs | {name: _take(self.inputs[name], swapped)}
                value = self._value_for(inputs, len(self.at))
                if not _same(*(_take(each, row[None]) for each in (value, self.value))):
                    return True
            return False
        return True

    def _on_all_rows(self, table: Table, count: int) -> "Part":
        """This part recomputed from all `count` rows, or else from all that have its inputs."""
        complete = np.ones(count, bool)
        for name in self.code.columns:
            complete &= ~checks.missing(table.column(name))
        for at in (np.arange(count), np.flatnonzero(complete)):
            with _trying():
                wider = self._computed(at, {k: self._read(table, k, at) for k in self.inputs})
                if _same(value := wider.on(self.at), self.value):
                    return self
                gaps = pd.isna(value) if wider.is_summary else _missing(value)
                if wider.is_summary == self.is_summary and not np.all(gaps):
                    return wider
            if not self.is_summary and self._follows_the_order():
                raise InputError(
                    f"The term {self.code.text!r} follows the order of the rows, but cannot be "
                    "computed with those that are dropped. Make it a column before fitting."
                )
        return self

    def for_new(self, old: Table, new: Table, at: np.ndarray, columns: Columns) -> "Part":
        """This part computed for the rows `at` of a `new` table, with these `columns`."""
        if self.is_summary:
            return self
        same = self.inputs and all(old.column(k).equals(new.column(k)) for k in self.inputs)
        if same and np.isin(at, self.at).all():
            return self
        inputs, count, fitted = {k: columns[k] for k in self.inputs}, len(at), len(self.at)
        with _trying():
            value = self._value_for(inputs, count)
            for start, pair in ((fitted, (self.inputs, inputs)), (0, (inputs, self.inputs))):
                joined = {name: _joined(*(each[name] for each in pair)) for name in inputs}
                both = self._value_for(joined, fitted + count)
                if not _has_rows(both, fitted + count):
                    break
                is_new = np.isin(np.arange(fitted + count), np.arange(start, start + count))
                ours, theirs = (_take(both, np.flatnonzero(f)) for f in (is_new, ~is_new))
                if not (_same(ours, value) and _same(theirs, self.value)):
                    break
            else:
                return replace(self, at=at, value=value, lost=None)
        self._value_for(inputs, count)  # a failure is best told in its own words
        raise InputError(
            f"New data cannot be coded as the fitted data were: {self.code.text!r} depends on "
            "other rows, or on something that has changed. Use center() or scale(), which "
            "remember their constants, or compute the column before fitting."
        )


def _joined(first: Any, second: Any) -> Any:
    both = pd.concat([first, second], ignore_index=True)
    if not isinstance(getattr(first, "dtype", None), pd.CategoricalDtype):
        return both
    widest = max(first, second, key=lambda each: len(getattr(each.dtype, "categories", ())))
    return both.astype(widest.dtype) if first.dtype != second.dtype else both


def _has_gaps(factor: Factor, formula: Formula, columns: Columns, rows: int) -> bool:
    """Whether a factor lacks a value where one of its parts does. A comparison only hides that."""
    compares = any(isinstance(node, ast.Compare) for node in ast.walk(formula.code(factor).tree))
    handles_gaps = re.search("isna|notna|isnull|notnull|isfinite|nan_to_num|fillna", factor.expr)
    if compares and not handles_gaps:
        return True
    with _trying():
        return bool(_missing(evaluate(factor, formula, columns, rows, {})).any())
    return True


def compute(
    factors: Iterable[tuple[Formula, Factor]],
    table: Table,
    selection: RowSelection,
    raw: Columns,
    clean: Columns,
    legacy: bool,
) -> dict[str, Part]:
    """The parts of some factors, by `Formula.key`. The other arguments are as in `Variables`."""
    parts: dict[str, Part] = {}
    rows, count = selection.used, len(selection.index)
    for formula, factor in factors:
        current, inputs = {}, raw if formula.grouping else clean
        for number, code in enumerate(formula.code(factor).parts):
            part = parts.get(key := formula.key(code))
            if part is None:
                part = Part(formula, factor, number, legacy, rows, {}, {})._computed(rows, inputs)
                if part.inputs and len(rows) < count and not legacy:
                    part = part._on_all_rows(table, count)
            current[key] = part
        for key, part in current.items():
            gaps = () if part.is_summary or legacy else part.at[_missing(part.value)]
            if len(gaps) and part._follows_the_order():
                columns = {**inputs, **{name: each.on(rows) for name, each in current.items()}}
                if _has_gaps(factor, formula, columns, len(rows)):
                    current[key] = replace(part, lost=np.asarray(gaps))
        parts |= current
    return parts
