"""All of a model's arrays, from its formulas and one table, under one mask of usable rows."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.design import columns as checks
from hetjax.design import effects as random_effects
from hetjax.design import groups, rank, series
from hetjax.design.effects import Effects, Shift
from hetjax.design.encoding import Columns, Encoder, response
from hetjax.design.formula import Formula, parse
from hetjax.design.rows import Rows, Source, gather, source_name, take
from hetjax.design.series import AR1, Times
from hetjax.design.table import Column, Table
from hetjax.errors import InputError, listing, suggestion, warn


class Dependence(NamedTuple):
    """The arguments of `hj.fit`, beside its formula, that make rows depend on each other."""

    correlation: AR1 | None
    matrices: Mapping[str, Any]
    known: Mapping[str, Any]

    def columns(self, available: Sequence[str]) -> list[str]:
        """The columns that these read."""
        if self.correlation is None:
            return []
        return [self.correlation.time, *series.label_columns(self.correlation.by, available)]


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
        arrays: "y", a matrix for each formula and each of `effects`, and a vector for each source.
        encoders: By the key of their matrix.
        spans: Likewise.
        sources: The per-row arguments, by the key of their vector.
        effects: The random effects, by name.
        times: The series of correlated rows, if there are any.
        shifts: Those of a down-weighted fit, which are among `effects` too.
        history: The steps that made it, shifts apart: parsed "formulas" with any "ar1", which the
            first step has; positions that it is "without"; or "arrays" that replaced its own.
    """

    arrays: dict[str, np.ndarray]
    encoders: dict[str, Encoder]
    spans: dict[str, rank.Span]
    sources: dict[str, Source]
    rows: Rows
    table: Table = field(repr=False)
    dependence: Dependence = field(repr=False)
    effects: dict[str, Effects]
    times: Times | None
    history: tuple[dict[str, Any], ...] = field(repr=False)
    shifts: tuple[Shift, ...] = ()

    def new_arrays(
        self, table: Table, sources: Mapping[str, Source], designs: bool, levels: bool
    ) -> tuple[dict[str, np.ndarray], Rows]:
        """The designs and `sources` for new data, which need no response.

        Args:
            table: The new data.
            sources: Per-row inputs.
            designs: Whether to add the design of each grouping factor.
            levels: Whether to add "level_<factor>": each row's level, or -1 for a new one.
        """
        factors = [e for e in self.effects.values() if e.coding and designs]
        terms = [term for factor in factors for term, _, _ in factor.coding]
        formulas = [e.formula for e in self.encoders.values()] + [term.effects for term in terms]
        read = formulas + [term.groups for term in terms if levels]
        for name in _columns(read):
            if name not in table.names and name not in _columns(formulas):
                raise InputError(
                    f"The data have no column {name!r}. For no group in particular, pass "
                    'random="marginal" or "zero".'
                )
        named, extras, rows, _ = gather(table, _columns(read), sources)
        if not len(rows.used):
            return {key: self.arrays[key][:0] for key in self.encoders}, rows
        columns = _clean(named, formulas, rows, fitting=False)
        arrays = {key: encoder.encode(columns, rows.used) for key, encoder in self.encoders.items()}
        for factor in factors:
            arrays[factor.key] = factor.encode(columns, rows.used)
            if levels:
                labels = factor.labels(named, rows.used)
                arrays[f"level_{factor.name}"] = groups.match(factor.levels, labels, rows.used)
        return arrays | _vectors(extras, sources, rows), rows

    def complete(self, names: Iterable[str]) -> dict[str, Column]:
        """More columns of the table, in the rows of the fit."""
        named = {name: self.table.column(name) for name in names}
        for name, column in named.items():
            if len(column) != len(self.rows.index) or checks.missing(column)[self.rows.used].any():
                raise InputError(
                    f"{name!r} lacks values in rows that the fit used. Fit again without them."
                )
        return take(named, self.rows.used)

    def groups(self, by: Any) -> tuple[np.ndarray, pd.Index]:
        """Each row's group and the groups' labels, for a grouping factor or any columns."""
        factor = self.effects.get(by) if isinstance(by, str) else None
        if factor is not None and factor.coding and factor.codes is not None:
            present, codes = np.unique(factor.codes[0], return_inverse=True)
            return codes, factor.levels[present]
        named = isinstance(by, str | list | tuple)
        names = series.label_columns(by, self.table.names) if named else []
        if not names:
            raise InputError(f"by must name a column, or several; got {by!r}.")
        return groups.encode(self.complete(names), self.rows.used)

    def in_sum_coding(self) -> list[np.ndarray]:
        """`Encoder.in_sum_coding` for the location."""
        encoder = self.encoders["X"]
        named = self.complete(encoder.formula.columns)
        columns = _clean(named, [encoder.formula], self.rows, fitting=False)
        return encoder.in_sum_coding(columns, self.rows.used)

    def replaced(self, arrays: Mapping[str, np.ndarray]) -> "Design":
        """This design with some arrays swapped for others of the same shape."""
        for key, array in arrays.items():
            checks.require_finite(repr(key), array, self.rows.used)
            array.flags.writeable = False
        if "weights" in arrays and not (arrays["weights"] > 0).all():
            raise InputError("'weights' that replace a model's own must be positive.")
        spans = {
            k: span_of(arrays[k], e, rank.DOUBLE) for k, e in self.encoders.items() if k in arrays
        }
        *before, last = self.history
        steps = [{"arrays": {**last.get("arrays", {}), **arrays}}]
        return replace(
            self,
            arrays={**self.arrays, **arrays},
            spans={**self.spans, **spans},
            history=(*before, *[last] * ("arrays" not in last), *steps),
        )

    def _had_effects(self, key: str) -> bool:
        return any(key in factor.designs for factor in self.effects.values())

    def reformulated(
        self, texts: Mapping[str, Any], scope: Mapping[str, Any], correlation: AR1 | None
    ) -> "Design":
        """This design with other formulas, for the same response on the same rows."""
        old = _with_effects(encoder.formula for encoder in self.encoders.values())
        known = {name: value for formula in old for name, value in formula.scope.items()}
        dependence = self.dependence._replace(
            correlation=correlation or self.dependence.correlation
        )
        taken = [*self.sources.values(), *dependence.columns(self.table.names)]
        formulas = _parse_all(self.table, texts, taken, ChainMap(known, dict(scope)))
        if formulas["X"].response != self.encoders["X"].formula.response:
            raise InputError("The larger formula must have the same response as the fit.")
        kept = {key: encoder.formula.text for key, encoder in self.encoders.items()}
        changed = {key: f for key, f in formulas.items() if f.text != kept.get(key)}
        regrouped = any(k == "X" or f.random or self._had_effects(k) for k, f in changed.items())
        read = [f for key, f in formulas.items() if key in changed or (regrouped and f.random)]
        named = self.complete(columns_read(read, dependence, self.table))
        columns = _clean(named, _with_effects(read), self.rows, fitting=True)
        arrays, encoders, spans = _encode_all(changed, named, columns, self.rows)
        effects, unchanged = self.effects, self.arrays
        if regrouped:
            unchanged = {k: a for k, a in unchanged.items() if k not in _keys(self.effects)}
            effects, designs = _effects(formulas, dependence, named, columns, self.rows)
            arrays |= designs
        return replace(
            self,
            arrays=unchanged | arrays,
            encoders=self.encoders | encoders,
            spans=self.spans | spans,
            dependence=dependence,
            effects=effects,
            times=series_of(dependence, self.table, named, self.rows),
            history=(*self.history, {"formulas": formulas, "ar1": correlation}),
        )


def _keys(effects: Mapping[str, Effects]) -> list[str]:
    return [factor.key for factor in effects.values()]


def _with_effects(formulas: Iterable[Formula]) -> list[Formula]:
    """Some formulas, and the left sides of their bar terms."""
    return [part for f in formulas for part in (f, *(term.effects for term in f.random))]


def _columns(formulas: Iterable[Formula]) -> list[str]:
    return list(dict.fromkeys(name for formula in formulas for name in formula.columns))


def columns_read(formulas: Iterable[Formula], dependence: Dependence, table: Table) -> list[str]:
    """Every column that a model reads, but for its response and its sources."""
    formulas = _with_effects(formulas)
    labels = [term.groups for formula in formulas for term in formula.random]
    return list(dict.fromkeys(_columns(formulas + labels) + dependence.columns(table.names)))


def _effects(
    formulas: Mapping[str, Formula],
    dependence: Dependence,
    raw: Mapping[str, Column],
    columns: Columns,
    rows: Rows,
) -> tuple[dict[str, Effects], dict[str, np.ndarray]]:
    terms = [term._replace(design=key) for key, f in formulas.items() for term in f.random]
    found = random_effects.from_terms(terms, raw, columns, rows.used)
    for name, matrix in dependence.matrices.items():
        if name in (factor.name for factor, _ in found):
            raise InputError(f"Z names {name!r}, which is a grouping factor. Choose another name.")
        found.append(random_effects.from_matrix(name, matrix, len(rows.index), rows.used))
    effects = {factor.name: factor for factor, _ in found}
    for name, matrix in dependence.known.items():
        if name not in effects:
            hint = suggestion(name, effects)
            raise InputError(f"known_cov names {name!r}, which has no random effects. {hint}")
        effects[name] = random_effects.with_known(effects[name], matrix)
    return effects, {factor.key: design for factor, design in found}


def series_of(
    dependence: Dependence, table: Table, raw: Mapping[str, Column], rows: Rows
) -> Times | None:
    """The series of correlated rows, from the `raw` columns of the rows in use."""
    if dependence.correlation is None:
        return None
    time, *by = dependence.columns(table.names)
    return series.times(time, raw[time], {name: raw[name] for name in by}, rows.used)


def _parse_all(
    table: Table, texts: Mapping[str, Any], sources: Iterable[Source], scope: Mapping[str, Any]
) -> dict[str, Formula]:
    taken = [source for source in sources if isinstance(source, str)]
    formulas = {}
    for key, text in texts.items():
        formulas[key] = parse(
            text, table.names, scope, table.length(), response=key == "X", taken=taken
        )
        taken += formulas[key].response_columns
    return formulas


def _clean(
    named: Mapping[str, Column], formulas: Sequence[Formula], rows: Rows, fitting: bool
) -> dict[str, Any]:
    """The columns that some formulas read, as they are to see them."""
    labels = frozenset().union(*(formula.labels for formula in formulas))
    read = {name for f in formulas for name in f.columns + f.response_columns * fitting}
    return {
        name: checks.clean(name, column, rows.used, label=name in labels, fitting=fitting)
        for name, column in named.items()
        if name in read
    }


def span_of(matrix: np.ndarray, encoder: Encoder, tolerance: float) -> rank.Span:
    """That of a design, with a warning if some columns are aliased."""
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
        spans[key] = span_of(arrays[key], encoders[key], rank.SINGLE if single else rank.DOUBLE)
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
    table: Table,
    texts: Mapping[str, Any],
    sources: Mapping[str, Source],
    dependence: Dependence,
    scope: Mapping[str, Any],
) -> Design:
    """Evaluate formulas on a table.

    Args:
        table: The data.
        texts: A formula for each design matrix, by key. That for "X" has the response.
        sources: Other per-row inputs, by key. "weights" must not be negative, and drop the rows
            where they are zero; "cluster" only joins the mask; all others hold numbers.
        dependence: Correlated residuals, and random effects that are not in the formula.
        scope: The caller's variables.
    """
    formulas = _parse_all(
        table, texts, [*sources.values(), *dependence.columns(table.names)], scope
    )
    names = [*formulas["X"].response_columns, *columns_read(formulas.values(), dependence, table)]
    named, extras, rows, gaps = gather(table, dict.fromkeys(names), sources)
    if not len(rows.used):
        cause = f"missing values in {listing(gaps)}" if gaps else "no rows or only zero weights"
        raise InputError(f"No rows are left to fit: the data have {cause}.")

    columns = _clean(named, _with_effects(formulas.values()), rows, fitting=True)
    y = response(formulas["X"], columns, rows.used)
    empty = (y == 0) & (np.ravel(extras.get("trials", 1)) == 0)
    if empty.any() and not empty.all():
        kept = np.flatnonzero(~empty)
        named, extras, y = take(named, kept), take(extras, kept), y[kept]
        rows = Rows(rows.index, rows.used[kept], int(empty.sum()))
        columns = _clean(named, _with_effects(formulas.values()), rows, fitting=True)
    designs, encoders, spans = _encode_all(formulas, named, columns, rows)
    effects, random = _effects(formulas, dependence, named, columns, rows)
    times = series_of(dependence, table, named, rows)
    arrays = {"y": y, **designs, **random, **_vectors(extras, sources, rows)}
    if rows.incomplete:
        warn(
            f"Dropped {rows.incomplete:,} of {len(rows.index):,} rows for missing values in "
            f"{listing(gaps)}."
        )
    for array in arrays.values():
        array.flags.writeable = False
    history = ({"formulas": formulas, "ar1": dependence.correlation},)
    return Design(
        arrays, encoders, spans, dict(sources), rows, table, dependence, effects, times, history
    )
