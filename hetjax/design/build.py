"""All of a model's arrays, from its formulas and one table, under one mask of usable rows."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hetjax.design import columns as checks
from hetjax.design import rank
from hetjax.design.encoding import Columns, Encoder, response
from hetjax.design.formula import Formula, parse
from hetjax.design.table import Column, Table, as_column
from hetjax.errors import InputError, listing, warn

Source: TypeAlias = str | Column
"""Where a per-row argument comes from: a column's name, or values."""


@dataclass(frozen=True)
class Rows:
    """Which rows of the input are in use.

    Attributes:
        index: The labels of all input rows.
        used: The positions of those in use.
        zero_weight: How many were left out for a weight of zero; the rest had missing values.
    """

    index: pd.Index
    used: np.ndarray
    zero_weight: int = 0

    @property
    def incomplete(self) -> int:
        """How many rows were left out for missing values."""
        return len(self.index) - len(self.used) - self.zero_weight

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values of the rows in use, laid out over all input rows with NaN in the others."""
        full = np.full(len(self.index), np.nan)
        full[self.used] = values
        return full

    def describe(self, which: np.ndarray) -> str:
        """Some of the rows in use, as the user would find them in the input."""
        text = checks.positions(self.used[which])
        if self.index.equals(pd.RangeIndex(len(self.index))):
            return text
        return f"{text[:-1]}; labelled {listing(self.index[self.used[which]])})"


def _gather(
    table: Table, names: Iterable[str], sources: Mapping[str, Source]
) -> tuple[dict[str, Column], dict[str, Column], Rows, list[str]]:
    """The usable rows of the named columns and of the sources, and the columns with gaps."""
    named = {name: table.column(name) for name in names}
    extras = {k: table.column(s) if isinstance(s, str) else s for k, s in sources.items()}
    everything = [*named.items(), *((source_name(k, sources[k]), c) for k, c in extras.items())]
    count = len(everything[0][1]) if named else table.length()
    absent, gaps = np.zeros(count, bool), []
    for name, column in everything:
        if len(column) != count:
            raise InputError(f"{name!r} has {len(column):,} rows, but the data have {count:,}.")
        mask = checks.missing(column)
        absent |= mask
        gaps += [name] * bool(mask.any())
    used = complete = np.flatnonzero(~absent)
    if "weights" in extras and len(complete):
        name = source_name("weights", sources["weights"])
        weights = checks.numeric(name, _take(extras, complete)["weights"], complete)
        if (weights < 0).any():
            where = checks.positions(complete[weights < 0])
            raise InputError(f"The weights {name!r} are negative in {where}.")
        used = complete[weights > 0]
    rows = Rows(table.index(count), used, len(complete) - len(used))
    return _take(named, used), _take(extras, used), rows, list(dict.fromkeys(gaps))


def _take(columns: Mapping[str, Column], at: np.ndarray) -> dict[str, Column]:
    return {
        name: column if len(column) == len(at) else column.iloc[at].reset_index(drop=True)
        for name, column in columns.items()
    }


def source_name(role: str, source: Source) -> str:
    """What a message calls a per-row argument."""
    return source if isinstance(source, str) else role


def as_source(role: str, value: Any) -> Source:
    """A per-row argument, checked and copied."""
    return value if isinstance(value, str) else as_column(value, role).copy()


def cluster_codes(name: str, labels: Column) -> np.ndarray:
    """Integer codes for cluster labels of any type."""
    if isinstance(labels, pd.DataFrame) or checks.missing(labels).any():
        raise InputError(f"The cluster {name!r} must have one label in every row of the fit.")
    codes, levels = pd.factorize(labels)
    if len(levels) < 2:
        raise InputError(f"The cluster {name!r} has one level; sandwich errors need many.")
    return np.asarray(codes, np.int64)


@dataclass(frozen=True)
class Design:
    """A model's arrays, and what is needed to make them again for new data.

    Attributes:
        arrays: "y", a matrix for each formula, and a vector for each source.
        encoders: By the key of their matrix.
        spans: Likewise.
        sources: The per-row arguments, by the key of their vector.
    """

    arrays: dict[str, np.ndarray]
    encoders: dict[str, Encoder]
    spans: dict[str, rank.Span]
    sources: dict[str, Source]
    rows: Rows
    table: Table = field(repr=False)

    def new_arrays(
        self, table: Table, sources: Mapping[str, Source]
    ) -> tuple[dict[str, np.ndarray], Rows]:
        """The designs and `sources` for new data, which need no response."""
        formulas = [encoder.formula for encoder in self.encoders.values()]
        names = dict.fromkeys(name for formula in formulas for name in formula.columns)
        named, extras, rows, _ = _gather(table, names, sources)
        if not len(rows.used):
            return {key: self.arrays[key][:0] for key in self.encoders}, rows
        columns = _clean(named, formulas, rows, fitting=False)
        arrays = {key: encoder.encode(columns, rows.used) for key, encoder in self.encoders.items()}
        return arrays | _vectors(extras, sources, rows), rows

    def replaced(self, arrays: Mapping[str, np.ndarray]) -> "Design":
        """This design with some arrays swapped for others of the same shape."""
        for key, array in arrays.items():
            checks.require_finite(repr(key), array, self.rows.used)
            array.flags.writeable = False
        if "weights" in arrays and not (arrays["weights"] > 0).all():
            raise InputError("'weights' that replace a model's own must be positive.")
        spans = {
            k: _span(arrays[k], e, rank.DOUBLE) for k, e in self.encoders.items() if k in arrays
        }
        return replace(self, arrays={**self.arrays, **arrays}, spans={**self.spans, **spans})

    def reformulated(self, texts: Mapping[str, Any], scope: Mapping[str, Any]) -> "Design":
        """This design with other formulas, for the same response on the same rows."""
        known = {name: v for e in self.encoders.values() for name, v in e.formula.scope.items()}
        formulas = _parse_all(self.table, texts, self.sources, ChainMap(known, dict(scope)))
        if formulas["X"].response != self.encoders["X"].formula.response:
            raise InputError("The larger formula must have the same response as the fit.")
        kept = {key: encoder.formula.text for key, encoder in self.encoders.items()}
        changed = {key: f for key, f in formulas.items() if f.text != kept.get(key)}
        names = dict.fromkeys(name for formula in changed.values() for name in formula.columns)
        named = {name: self.table.column(name) for name in names}
        for name, column in named.items():
            if len(column) != len(self.rows.index) or checks.missing(column)[self.rows.used].any():
                raise InputError(
                    f"{name!r} lacks values in rows that the fit used. Fit again without them."
                )
        named = _take(named, self.rows.used)
        columns = _clean(named, list(changed.values()), self.rows, fitting=True)
        arrays, encoders, spans = _encode_all(changed, named, columns, self.rows)
        return replace(
            self,
            arrays=self.arrays | arrays,
            encoders=self.encoders | encoders,
            spans=self.spans | spans,
        )


def _parse_all(
    table: Table, texts: Mapping[str, Any], sources: Mapping[str, Source], scope: Mapping[str, Any]
) -> dict[str, Formula]:
    taken = [source for source in sources.values() if isinstance(source, str)]
    formulas = {}
    for key, text in texts.items():
        formulas[key] = parse(
            text, table.names, scope, table.length(), response=key == "X", taken=taken
        )
        taken += formulas[key].response_columns
    return formulas


def _clean(
    named: Mapping[str, Column], formulas: Iterable[Formula], rows: Rows, fitting: bool
) -> dict[str, Any]:
    labels = frozenset().union(*(formula.labels for formula in formulas))
    return {
        name: checks.clean(name, column, rows.used, label=name in labels, fitting=fitting)
        for name, column in named.items()
    }


def _span(matrix: np.ndarray, encoder: Encoder, tolerance: float) -> rank.Span:
    span = rank.Span.of(matrix, tolerance)
    aliased = np.array(encoder.names)[~span.estimable]
    if len(aliased):
        warn(
            f"Dropped {listing(aliased, 20)} from {encoder.formula.text!r}: aliased with earlier "
            "columns, or empty. Such a coefficient is not estimable, and is reported as NaN."
        )
    return span


def _encode_all(
    formulas: Mapping[str, Formula], raw: Mapping[str, Column], columns: Columns, rows: Rows
) -> tuple[dict[str, np.ndarray], dict[str, Encoder], dict[str, rank.Span]]:
    arrays, encoders, spans = {}, {}, {}
    for key, formula in formulas.items():
        encoders[key], arrays[key] = Encoder.fit(formula, columns, rows.used)
        single = any(checks.is_single_precision(raw[name]) for name in formula.columns)
        spans[key] = _span(arrays[key], encoders[key], rank.SINGLE if single else rank.DOUBLE)
    return arrays, encoders, spans


def _vectors(
    extras: Mapping[str, Column], sources: Mapping[str, Source], rows: Rows
) -> dict[str, np.ndarray]:
    return {
        key: checks.numeric(source_name(key, sources[key]), column, rows.used)
        for key, column in extras.items()
        if key != "cluster"
    }


def build(
    table: Table, texts: Mapping[str, Any], sources: Mapping[str, Source], scope: Mapping[str, Any]
) -> Design:
    """Evaluate formulas on a table.

    Args:
        table: The data.
        texts: A formula for each design matrix, by key. That for "X" has the response.
        sources: Other per-row inputs, by key. "weights" must not be negative, and drop the rows
            where they are zero; "cluster" only joins the mask; all others hold numbers.
        scope: The caller's variables.
    """
    formulas = _parse_all(table, texts, sources, scope)
    names = dict.fromkeys(n for f in formulas.values() for n in f.response_columns + f.columns)
    named, extras, rows, gaps = _gather(table, names, sources)
    if not len(rows.used):
        cause = f"missing values in {listing(gaps)}" if gaps else "no rows or only zero weights"
        raise InputError(f"No rows are left to fit: the data have {cause}.")

    columns = _clean(named, formulas.values(), rows, fitting=True)
    y = response(formulas["X"], columns, rows.used)
    designs, encoders, spans = _encode_all(formulas, named, columns, rows)
    arrays = {"y": y, **designs, **_vectors(extras, sources, rows)}
    if rows.incomplete:
        warn(
            f"Dropped {rows.incomplete:,} of {len(rows.index):,} rows for missing values in "
            f"{listing(gaps)}."
        )
    for array in arrays.values():
        array.flags.writeable = False
    return Design(arrays, encoders, spans, dict(sources), rows, table)
