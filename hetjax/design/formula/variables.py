"""The variables that formulas are evaluated on: usable rows, clean columns and parts of terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hetjax.design.data import columns as checks
from hetjax.design.data.rows import RowSelection, take
from hetjax.design.data.table import Column, Table
from hetjax.design.formula import row_dependent
from hetjax.design.formula.evaluation import Columns
from hetjax.design.formula.parsing import Formula
from hetjax.design.formula.row_dependent import Part
from hetjax.design.terms import rank


def sides(formulas: Iterable[Formula]) -> list[Formula]:
    """Some formulas, and both sides of their bar terms."""
    formulas = list(formulas)
    terms = [term for formula in formulas for term in formula.random]
    return [*formulas, *(term.effects for term in terms), *(term.groups for term in terms)]


def column_names(formulas: Iterable[Formula]) -> list[str]:
    """The columns that the right sides of some formulas read."""
    return list(dict.fromkeys(name for formula in formulas for name in formula.columns))


def _in_python(formulas: Sequence[Formula], response: bool) -> list[tuple[Formula, Factor]]:
    return [(formula, factor) for formula in formulas for factor in formula.in_python(response)]


def _labels(formulas: Sequence[Formula]) -> frozenset[str]:
    return frozenset().union(*(formula.labels for formula in formulas if not formula.grouping))


@dataclass(frozen=True)
class Variables:
    """The variables of some formulas, in the rows in use.

    Attributes:
        raw: The columns as they are.
        legacy: Whether they are made as for a saved fit of format 1, whose coefficients must keep
            their meaning. There every term saw only the rows in use, a mapped factor stayed one,
            times were not rounded, and any term could hold the response.
        clean: The columns that terms read, checked and converted.
        parts: The row-dependent parts of terms, by `Formula.key`.
        bases: Those of any smooths, where a saved fit has them.
    """

    table: Table
    rows: RowSelection
    raw: dict[str, Column]
    legacy: bool = False
    clean: dict[str, Column] = field(default_factory=dict)
    parts: dict[str, Part] = field(default_factory=dict)
    bases: dict[tuple[str, str], Any] = field(default_factory=dict)

    def _cleaned(self, formulas: Sequence[Formula], response: bool, fitting: bool) -> Columns:
        terms, labels = [formula for formula in formulas if not formula.grouping], _labels(formulas)
        read = {name for f in terms for name in f.columns + f.response_columns * response}
        return {
            name: checks.clean(name, column, self.rows.used, label=name in labels, fitting=fitting)
            for name, column in self.raw.items()
            if name in read
        }

    def for_fitting(self, formulas: Sequence[Formula], response: bool) -> "Variables":
        """These variables with the `clean` columns and `parts` of `formulas` and any `response`."""
        clean = dict(self._cleaned(formulas, response, fitting=True))
        factors = _in_python(formulas, response)
        compared = {name for formula, factor in factors for name in formula.code(factor).compared}
        for name, column in clean.items():
            if isinstance(dtype := getattr(column, "dtype", None), pd.CategoricalDtype):
                whole = dtype.ordered and name in compared and not self.legacy
                clean[name] = column if whole else column.cat.remove_unused_categories()
        parts = row_dependent.compute(factors, self.table, self.rows, self.raw, clean, self.legacy)
        return replace(self, clean=clean, parts=parts)

    def like(self, fitted: "Variables", formulas: Sequence[Formula], response: bool) -> "Variables":
        """The same for new data, which are converted as the `fitted` variables were."""
        labels, used, parts = _labels(formulas), self.rows.used, {}
        clean = {
            name: checks.like(fitted.clean[name], name, column, used, name in labels)
            for name, column in self._cleaned(formulas, response, fitting=False).items()
        }
        for formula, factor in _in_python(formulas, response):
            for key in map(formula.key, formula.code(factor).parts):
                columns = self.raw if formula.grouping else clean
                parts[key] = fitted.parts[key].for_new(fitted.table, self.table, used, columns)
        return replace(self, clean=clean, parts=parts)

    @property
    def for_terms(self) -> Columns:
        """The clean columns, and the values of the parts."""
        return self.clean | {key: part.on(self.rows.used) for key, part in self.parts.items()}

    @property
    def for_groups(self) -> Columns:
        """The raw columns, and the values of the parts."""
        return self.raw | {key: part.on(self.rows.used) for key, part in self.parts.items()}

    def precision(self, formula: Formula) -> float:
        """The tolerance by which the columns of a formula's design count as aliased."""
        single = any(checks.is_single_precision(self.raw[name]) for name in formula.columns)
        return rank.SINGLE if single else rank.DOUBLE

    def lost(self) -> dict[str, np.ndarray]:
        """For each part that lacks a value in some rows, as a lag does at first, a mask of them."""
        lacking = {p.code.text: p.lost for p in self.parts.values() if p.lost is not None}
        masks = {text: np.isin(self.rows.used, lost) for text, lost in lacking.items()}
        return {text: mask for text, mask in masks.items() if mask.any()}

    def without(self, dropped: np.ndarray) -> "Variables":
        """These variables without the rows in use that a mask marks."""
        kept = np.flatnonzero(~dropped)
        rows = replace(self.rows, used=self.rows.used[kept])
        return replace(self, rows=rows, raw=take(self.raw, kept), clean=take(self.clean, kept))

    def joined(self, other: "Variables") -> "Variables":
        """These variables together with those of other formulas on the same rows."""
        raw, clean = self.raw | other.raw, self.clean | other.clean
        return replace(self, raw=raw, clean=clean, parts=self.parts | other.parts)
