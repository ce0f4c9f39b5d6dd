"""Building a model's design matrices from its formulas and one table, under one mask of rows."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetjax.design.data import columns as checks
from hetjax.design.data import groups, misread
from hetjax.design.data.rows import RowSelection, Source, gather, source_name, take
from hetjax.design.data.table import Column, NoColumn, Table
from hetjax.design.formula.evaluation import Columns, is_factor
from hetjax.design.formula.parsing import Formula, parse
from hetjax.design.formula.variables import Variables, column_names, sides
from hetjax.design.terms import censoring, precision, random_effects, rank, series
from hetjax.design.terms.encoding import Encoder
from hetjax.design.terms.random_effects import GroupingFactor, Shift
from hetjax.design.terms.response import report_empty, require_unread, response
from hetjax.design.terms.series import Correlated, Times
from hetjax.errors import InputError, listing, suggestion, warn

Sources = Mapping[str, Source]
Scope = Mapping[str, Any]


class Dependence(NamedTuple):
    """The arguments of `hj.fit`, beside its formula, that make rows depend on each other; and the
    span of time that the correlation's parameters count as one. `iterative` has the settings of the
    matrix-free route, if the model takes it."""

    correlation: Correlated | None
    matrices: Mapping[str, Any]
    known: Mapping[str, Any]
    time_unit: float = 1.0
    precisions: Mapping[str, Any] = {}
    iterative: Any = None

    def series_columns(self, available: Sequence[str]) -> list[str]:
        """The columns that label the series."""
        return series.label_columns(getattr(self.correlation, "by", None), available)

    def columns(self, available: Sequence[str]) -> list[str]:
        """All the columns that the correlation reads."""
        if (own := self.correlation) is None:
            return []
        return [*dict(own.axes), *self.series_columns(available), *filter(None, [own.group])]

    def times(self, variables: Variables, like: Times | None = None) -> Times | None:
        """The series of correlated rows, if there are any, with positions `like` a fit's."""
        if self.correlation is None:
            return None
        by, rows = self.series_columns(variables.table.names), variables.rows.used
        own = self.time_unit, variables.legacy, like
        return series.times(self.correlation, variables.raw, by, rows, *own)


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
        encoders: The encoder of each design matrix, by its key.
        spans: The rank and aliased columns of each design matrix, by its key.
        sources: The per-row arguments, by the key of their vector.
        variables: What the formulas were evaluated on.
        effects: The random effects, by name.
        times: The series of correlated rows, if there are any.
        shifts: The variance shifts of a down-weighted fit, which are among `effects` too.
        history: The steps that made it, shifts apart: parsed "formulas" with any "correlation",
            which the first step has; positions that it is "without"; "arrays" that replaced its
            own; or another "time_unit".
        categories: The labels of a categorical response, by their values in "y".
    """

    arrays: dict[str, np.ndarray]
    encoders: dict[str, Encoder]
    spans: dict[str, rank.Span]
    sources: dict[str, Source]
    variables: Variables = field(repr=False)
    dependence: Dependence = field(repr=False)
    effects: dict[str, GroupingFactor]
    times: Times | None
    history: tuple[dict[str, Any], ...] = field(repr=False)
    shifts: tuple[Shift, ...] = ()
    categories: Mapping[float, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for array in self.arrays.values():
            array.flags.writeable = False

    @property
    def is_dependent(self) -> bool:
        """Whether it has random effects or correlated residuals."""
        return bool(self.effects) or self.times is not None

    @property
    def smoothed(self) -> list[str]:
        """The keys of the designs that have smooths."""
        return [key for key, encoder in self.encoders.items() if encoder.smooth_terms]

    @property
    def own_effects(self) -> dict[str, GroupingFactor]:
        """The random effects that are not variance shifts."""
        return {name: factor for name, factor in self.effects.items() if factor.role == "own"}

    @property
    def location(self) -> Formula:
        return self.encoders["X"].formula

    @property
    def rows(self) -> RowSelection:
        return self.variables.rows

    @property
    def table(self) -> Table:
        return self.variables.table

    def new_arrays(
        self, table: Table, sources: Sources, designs: bool, levels: bool, trials: bool
    ) -> tuple[dict[str, np.ndarray], RowSelection]:
        """The designs and the per-row `sources` for new data, which need no response.

        `designs` adds each grouping factor's design, and `levels` its "level_<factor>": each row's
        level, or -1 for a new one. `trials` adds those of a response cbind(successes, failures).
        """
        factors = [e for e in self.effects.values() if e.coding and designs]
        terms = [term for factor in factors for term, _, _ in factor.coding]
        formulas = [e.formula for e in self.encoders.values()] + [term.effects for term in terms]
        read = formulas + [term.own_groups for term in terms if levels]
        names = column_names(read) + list(formulas[0].response_columns * trials)
        with misread.explained(table):
            for name in set(column_names(read)) - {*table.names, *column_names(formulas)}:
                hint = 'For no group in particular, pass random="marginal" or "zero".'
                raise NoColumn(name, hint)
            named, extras, rows, _ = gather(table, dict.fromkeys(names), sources)
            if len(rows.used):
                new = Variables(table, rows, named).like(self.variables, read, trials)
                new, extras = _without_lost(new, extras)
                rows = new.rows
        if not len(rows.used):
            return {key: self.arrays[key][:0] for key in self.encoders}, rows
        columns = new.for_terms
        arrays = {key: encoder.encode(columns, rows.used) for key, encoder in self.encoders.items()}
        for factor in factors:
            arrays[factor.key] = factor.encode(columns, rows.used)
            if levels:
                labels = random_effects.group_labels(factor.coding[0][0], new)
                arrays[f"level_{factor.name}"] = groups.match(factor.levels, labels, rows.used)
        if trials:
            arrays["trials"] = response(formulas[0], columns, rows.used, "count")[0]["trials"]
        arrays |= _vectors(extras, sources, rows)
        return _with_offsets(arrays, self.encoders.get("X"), new), rows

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
        if factor is not None and factor.row_levels is not None:
            present, codes = np.unique(factor.row_levels, return_inverse=True)
            return codes, factor.levels[present]
        named = isinstance(by, str | list | tuple)
        names = series.label_columns(by, self.table.names) if named else []
        if not names:
            raise InputError(f"by must name a column, or several; got {by!r}.")
        return groups.encode(self.complete(names), self.rows.used)

    def levels_of(self, which: np.ndarray) -> dict[str, Any]:
        """The level of one factor, or the cell of two, that is just these rows in use."""
        coded = [name for encoder in self.encoders.values() for name in encoder.formula.labels]
        shared = {
            name: column
            for name, column in self.variables.clean.items()
            if (is_factor(column) or name in coded)
            and column.ndim == 1
            and column.iloc[which].nunique() == 1
        }
        for names in (*combinations(shared, 1), *combinations(shared, 2)):
            cell = {name: shared[name].iloc[which[0]] for name in names}
            if np.all([shared[name] == cell[name] for name in names], axis=0).sum() == len(which):
                return cell
        return {}

    def given_offset(self) -> Any:
        """The offset, less what the formula adds to it."""
        written = self.encoders["X"].offset(self.variables.for_terms, self.rows.used)
        return self.arrays.get("offset", 0.0) - written

    def replaced(self, arrays: Mapping[str, np.ndarray]) -> "Design":
        """This design with some arrays swapped for others of the same shape."""
        for key, array in arrays.items():
            checks.require_finite(repr(key), array, self.rows.used)
        if "weights" in arrays and not (arrays["weights"] > 0).all():
            raise InputError("'weights' that replace a model's own must be positive.")
        spans = {k: span_of(arrays[k], e) for k, e in self.encoders.items() if k in arrays}
        history = [*self.history]
        earlier = history.pop()["arrays"] if "arrays" in history[-1] else {}
        history.append({"arrays": {**earlier, **arrays}})
        arrays = {**self.arrays, **arrays}
        return replace(self, arrays=arrays, spans=self.spans | spans, history=tuple(history))

    def in_time_unit(self, unit: float) -> "Design":
        dependence = self.dependence._replace(time_unit=unit)
        times, history = dependence.times(self.variables), (*self.history, {"time_unit": unit})
        return replace(self, dependence=dependence, times=times, history=history)

    def reformulated(
        self, texts: Mapping[str, Any], scope: Scope, correlation: Correlated | None
    ) -> "Design":
        """This design with other formulas, for the same response on the same rows."""
        old = sides(encoder.formula for encoder in self.encoders.values())
        known = {name: value for formula in old for name, value in formula.scope.items()}
        dependence = self.dependence
        if correlation not in (None, dependence.correlation):
            dependence = dependence._replace(correlation=correlation, time_unit=1.0)
        scope = ChainMap(known, dict(scope))
        with misread.explained(self.table):
            formulas = _parse_all(self.table, texts, self.sources, dependence, scope)
        if formulas["X"].response != self.location.response:
            raise InputError("The larger formula must have the same response as the fit.")
        kept = {key: encoder.formula.text for key, encoder in self.encoders.items()}
        changed = {key: f for key, f in formulas.items() if f.text != kept.get(key)}
        grouped = {"X", *(key for factor in self.effects.values() for key in factor.designs)}
        regrouped = any(key in grouped or f.random for key, f in changed.items())
        read = [f for key, f in formulas.items() if key in changed or (regrouped and f.random)]
        named = self.complete(columns_read(read, dependence, self.table))
        new = replace(self.variables, raw=named).for_fitting(sides(read), response=False)
        for name in new.lost():
            raise InputError(f"{name!r} lacks values in rows that the fit used. Fit again with it.")
        if not new.legacy:
            require_unread(formulas["X"], sides(read), new.parts)
        arrays, encoders, spans = _encode_all(changed, new, self.encoders["X"].absorbed is not None)
        effects, unchanged = self.effects, self.arrays
        if formulas["X"].offsets != self.location.offsets:
            unchanged = {key: array for key, array in unchanged.items() if key != "offset"}
            arrays |= {"offset": self.given_offset()} if "offset" in self.sources else {}
            arrays = _with_offsets(arrays, encoders["X"], new)
        if regrouped:
            stale = {factor.key for factor in self.effects.values()}
            unchanged = {key: array for key, array in unchanged.items() if key not in stale}
            effects, designs = _effects(formulas, dependence, new)
            arrays |= designs
        return replace(
            self,
            arrays=unchanged | arrays,
            encoders=self.encoders | encoders,
            spans=self.spans | spans,
            variables=self.variables.joined(new),
            dependence=dependence,
            effects=effects,
            times=dependence.times(new),
            history=(*self.history, {"formulas": formulas, "correlation": correlation}),
        )


def columns_read(formulas: Iterable[Formula], dependence: Dependence, table: Table) -> list[str]:
    """Every column that a model reads, but for its response and its sources."""
    return list(dict.fromkeys(column_names(sides(formulas)) + dependence.columns(table.names)))


def _effects(
    formulas: Mapping[str, Formula], dependence: Dependence, variables: Variables
) -> tuple[dict[str, GroupingFactor], dict[str, np.ndarray]]:
    terms = [term._replace(design=key) for key, f in formulas.items() for term in f.random]
    rows = variables.rows
    factors = random_effects.from_terms(terms, variables)
    for name, matrix in dependence.matrices.items():
        if name in (factor.name for factor, _ in factors):
            raise InputError(f"Z names {name!r}, which is a grouping factor. Choose another name.")
        factors.append(random_effects.from_matrix(name, matrix, len(rows.index), rows.used))
    effects = {factor.name: factor for factor, _ in factors}
    for name, matrix in dependence.known.items():
        if name not in effects:
            hint = suggestion(name, effects)
            raise InputError(f"known_cov names {name!r}, which has no random effects. {hint}")
        effects[name] = random_effects.with_known(effects[name], matrix)
    for name, given in dependence.precisions.items():
        if name not in effects:
            hint = suggestion(name, effects)
            raise InputError(f"known_precision names {name!r}, which has no random effects. {hint}")
        effects[name] = precision.with_precision(effects[name], *given)
    return effects, {factor.key: design for factor, design in factors}


def _parse_all(
    table: Table, texts: Mapping[str, Any], sources: Sources, dependence: Dependence, scope: Scope
) -> dict[str, Formula]:
    taken = [source for source in sources.values() if isinstance(source, str)]
    taken += dependence.columns(table.names)
    formulas, rows = {}, table.length()
    for key, text in texts.items():
        formulas[key] = parse(text, table.names, scope, rows, response=key == "X", taken=taken)
        taken += formulas[key].response_columns
    return formulas


def _without_lost(variables: Variables, extras: dict[str, Column]) -> tuple[Variables, Any]:
    if not (lost := variables.lost()):
        return variables, extras
    dropped = np.any(list(lost.values()), axis=0)
    return variables.without(dropped), take(extras, np.flatnonzero(~dropped))


def _with_offsets(
    arrays: dict[str, np.ndarray], location: Encoder | None, variables: Variables
) -> dict[str, np.ndarray]:
    if location is None or not location.formula.offsets:
        return arrays
    written = location.offset(variables.for_terms, variables.rows.used)
    return arrays | {"offset": arrays.get("offset", 0.0) + written}


def span_of(matrix: np.ndarray, encoder: Encoder, tolerance: float = rank.DOUBLE) -> rank.Span:
    """The `Span` of a design, with a warning if some columns are aliased. A penalised column never
    is, and counts as orthogonal to the others."""
    whole, flat = matrix, ~encoder.penalised
    matrix = matrix if flat.all() else matrix[:, flat]
    if encoder.absorbed is None:
        span = rank.Span.of(matrix, tolerance)
    else:  # that of what the columns add to a constant
        span = rank.Span.of(np.column_stack([np.ones(len(matrix)), matrix]), tolerance)
        span = replace(
            span, root=span.root[1:, 1:], estimable=span.estimable[1:], centre=whole.mean(0)
        )
    if not flat.all():
        root, estimable = np.eye(len(flat)), np.ones(len(flat), bool)
        root[np.ix_(flat, flat)], estimable[flat] = span.root, span.estimable
        span = replace(span, root=root, estimable=estimable)
    aliased = np.array(encoder.names)[~span.estimable]
    if len(aliased):
        warn(
            f"Dropped {listing(aliased, 20)} from {encoder.formula.text!r}: aliased with earlier "
            "columns, or empty. Such a coefficient is not estimable, and is reported as NaN."
        )
    return span


def _encode_all(
    formulas: Mapping[str, Formula], variables: Variables, ordered: bool
) -> tuple[dict[str, np.ndarray], dict[str, Encoder], dict[str, rank.Span]]:
    arrays, encoders, spans = {}, {}, {}
    for key, formula in formulas.items():
        encoders[key], arrays[key] = Encoder.fit(formula, variables.for_terms, variables.rows.used)
        if ordered and key in ("X", "X_scale"):  # thresholds set both the origin and the unit
            encoders[key] = encoders[key].without_intercept()
            arrays[key] = np.ascontiguousarray(arrays[key][:, encoders[key].absorbed :])
        if formula.smooths:
            own = arrays.pop(key), variables.for_terms, variables.rows.used, variables.bases
            encoders[key], arrays[key] = encoders[key].with_smooths(*own)
        spans[key] = span_of(arrays[key], encoders[key], variables.precision(formula))
    return arrays, encoders, spans


def _vectors(extras: Columns, sources: Sources, rows: RowSelection) -> dict[str, np.ndarray]:
    if "interval_end" in extras and extras["interval_end"].dtypes.kind == "f":
        extras = {**extras, "interval_end": extras["interval_end"].clip(upper=censoring.UNLIMITED)}
    vectors = {
        key: checks.numeric(source_name(key, sources[key]), column, rows.used)
        for key, column in extras.items()
        if key != "cluster"
    }
    if (bad := np.flatnonzero(vectors.get("variances", np.ones(1)) <= 0)).size:
        name = source_name("variances", sources["variances"])
        raise InputError(f"The variances {name!r} are not positive in {rows.describe(bad)}.")
    if "trials" in vectors:
        vectors["trials"] = checks.whole_if_nearly(vectors["trials"])
    return vectors


def _require_rows(rows: RowSelection, gaps: list[str]) -> None:
    if not len(rows.used):
        cause = f"missing values in {listing(gaps)}" if gaps else "no rows or only zero weights"
        raise InputError(f"No rows are left to fit: the data have {cause}.")


def build(
    table: Table,
    texts: Mapping[str, Any],
    sources: Sources,
    dependence: Dependence,
    scope: Scope,
    reading: str,
    legacy: bool = False,
    bases: Mapping[tuple[str, str], Any] | None = None,
) -> Design:
    """Evaluate formulas on a table.

    Args:
        texts: A formula for each design matrix, by key. That for "X" has the response.
        sources: Other per-row inputs, by key. "weights" must not be negative, and drop the rows
            where they are zero; "cluster" only joins the mask; all others hold numbers.
        scope: The caller's variables.
        reading: How to read the response, as in `response`.
        legacy: Whether to follow the rules of saved format 1; see `Variables`.
        bases: As there.
    """
    with misread.explained(table):
        formulas = _parse_all(table, texts, sources, dependence, scope)
        location, read = formulas["X"], sides(formulas.values())
        if location.has_trials and "trials" in sources:
            raise InputError("The response cbind(...) has its own trials, so leave trials= out.")
        names = [*location.response_columns, *columns_read(formulas.values(), dependence, table)]
        named, extras, rows, gaps = gather(table, dict.fromkeys(names), sources)
        _require_rows(rows, gaps)
        variables = Variables(table, rows, named, legacy, bases=dict(bases or {}))
        variables = variables.for_fitting(read, response=True)
        gaps += variables.lost()
        variables, extras = _without_lost(variables, extras)
        _require_rows(variables.rows, gaps)
        vectors, categories = response(location, variables.for_terms, variables.rows.used, reading)
        vectors |= _vectors(extras, sources, variables.rows)
    report_empty(location, table, list(categories.values()))
    if reading == "count" and not legacy:
        counts = vectors.keys() & {"y", "trials"}
        vectors |= {key: checks.whole_if_nearly(vectors[key]) for key in counts}
    empty = (vectors["y"] == 0) & (vectors.get("trials", 1) == 0)
    if empty.any() and not empty.all():
        fewer, vectors = variables.without(empty), {k: v[~empty] for k, v in vectors.items()}
        rows = replace(fewer.rows, zero_weight=int(empty.sum()))
        variables = replace(fewer, rows=rows).for_fitting(read, response=True)
    if not legacy:
        require_unread(location, read, variables.parts)
    for role in sources.keys() & {"weights", "offset", "sigma_min"}:
        if isinstance(name := sources[role], str) and (name,) == location.response_columns:
            warn(f"{role}={name!r} is the response, so this is no likelihood, and may be biased.")
    designs, encoders, spans = _encode_all(formulas, variables, reading == "ordered")
    vectors = censoring.with_limits(vectors, sources, variables.rows)
    effects, random = _effects(formulas, dependence, variables)
    arrays = {"y": vectors.pop("y"), **designs, **random, **vectors}
    arrays, rows = _with_offsets(arrays, encoders["X"], variables), variables.rows
    times = dependence.times(variables)
    if rows.incomplete:
        warn(
            f"Dropped {rows.incomplete:,} of {len(rows.index):,} rows for missing values in "
            f"{listing(gaps)}."
        )
    history = ({"formulas": formulas, "correlation": dependence.correlation},)
    return Design(
        arrays,
        encoders,
        spans,
        dict(sources),
        variables,
        dependence,
        effects,
        times,
        history,
        (),
        categories,
    )
