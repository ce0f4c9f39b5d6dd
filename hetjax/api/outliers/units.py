"""From the arguments of a scan to its units and its test, and from units to their shifts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.model import arrays
from hetjax.design.build import Design
from hetjax.design.data.groups import label_text
from hetjax.design.terms.random_effects import GroupingFactor, Shift
from hetjax.design.terms.shifts import effect_column
from hetjax.engine.blocked.planning import parents
from hetjax.engine.covariance.arma import ARMA
from hetjax.engine.covariance.correlation import Serial
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError, check_choice, listing, suggestion
from hetjax.outliers.information import INFORMATIONS
from hetjax.outliers.statistics import TESTS, Test
from hetjax.outliers.units import Selection

_SHIFTS = {
    "effect": "a larger variance of its {}",
    "correlated": "one outlying effect that its rows share",
    "common": "one larger variance for all its rows",
    "separate": "a larger variance for each of its rows",
}
_IN_SERIES = {
    "additive": "an outlying error of its own",
    "innovation": "an outlying innovation, which later rows inherit",
}
_MOST_SEPARATE, _MOST_ROWS, _MOST_CELLS = 40, 1000, 50_000_000


def read_test(test: Any, information: Any, selection: Selection) -> Test:
    """The test that these arguments name."""
    if not check_choice("test", test, TESTS).endswith(("score", "_a", "_b")):
        if information is not None:
            raise InputError(f"information applies to score and one-step tests, not to {test!r}.")
        return Test(test, None)
    if selection.innovation:
        raise InputError('The tests of an innovation are "lrt", "partial_lrt" and "t2".')
    found = Test(test, check_choice("information", information or "expected", INFORMATIONS))
    if found.scheme and (selection.shift in ("common", "separate") or len(selection.columns) > 1):
        raise InputError(
            "One-step tests are for a shift in one direction: an observation, one random effect, "
            'or shift="correlated".'
        )
    return found


def read_positions(units: Any, count: int) -> Any:
    """Positions among `count` units; by default, all. Traced ones cannot be checked."""
    if units is None:
        return np.arange(count)
    positions = arrays.as_array("units", units, keep_integers=True)
    listed = positions.ndim == 1 and positions.size and positions.dtype.kind == "i"
    if not listed or not (is_traced(positions) or 0 <= positions.min() <= positions.max() < count):
        raise InputError(f"units must list positions from 0 to {count - 1:,}; got {units!r}.")
    return positions


def _factor(design: Design, by: Any) -> tuple[GroupingFactor, pd.Index] | None:
    """The factor that `by` names, or that has the same groups, and its levels under that name."""
    own = design.own_effects
    if isinstance(by, str) and by in own:
        return own[by], own[by].levels
    codes, levels = design.groups(by)
    for factor in own.values():
        if factor.row_levels is not None and len(factor.levels) == len(levels):
            same = parents(factor.row_levels, len(levels), codes)
            if same is not None:
                return factor, levels[same]
    return None


def _columns(factor: GroupingFactor, term: Any) -> tuple[int, ...]:
    """The positions of the effects that `term` names, by column or by term of the formula. By
    default it is the only effect, or else the intercept."""
    if term is None:
        term = factor.columns[0] if len(factor.columns) == 1 else "Intercept"
        if term not in factor.columns:
            choices = listing(factor.columns)
            raise InputError(f"{factor.name!r} has no intercept. Name a term: {choices}.")
    known = {name: [name] for name in factor.columns}
    for _, encoder, _ in factor.coding:
        for each, places in encoder.terms.items():
            known[str(each)] = [encoder.names[i] for i in places if encoder.names[i] in known]
    squeezed, found = {name.replace(" ", ""): names for name, names in known.items()}, set()
    for name in term if isinstance(term, list | tuple) and term else [term]:
        if not squeezed.get(str(name).replace(" ", "")):
            hint = suggestion(name, factor.columns)
            raise InputError(f"{factor.name!r} has no random effect {name!r}. {hint}")
        found |= set(squeezed[str(name).replace(" ", "")])
    return tuple(i for i, name in enumerate(factor.columns) if name in found)


@dataclass(frozen=True)
class Units:
    """The observations or groups that a scan tests: a `Selection` with its labels.

    Attributes:
        index: The index of a scan's table. For observations it has every row of the input.
    """

    design: Design
    selection: Selection
    index: pd.Index

    @property
    def by(self) -> str | None:
        """The name of the grouping, if any."""
        grouped = self.selection.shift != "observation"
        return ":".join(map(str, self.index.names)) if grouped else None

    @classmethod
    def of(cls, design: Design, by: Any, shift: Any, term: Any) -> "Units":
        """The units that the `by`, `shift` and `term` of `fit.outliers` name."""
        if by is None:
            if shift in _SHIFTS or term is not None:
                raise InputError("shift and term describe groups, so they need `by`.")
            check_choice("shift", shift or "additive", [*_IN_SERIES, "either"])
            if shift == "innovation" and not isinstance(
                design.dependence.correlation, Serial | ARMA
            ):
                raise InputError(
                    "An innovation needs residuals that are correlated in time, as by hj.AR1 or "
                    "hj.ARMA. To scan groups of rows, pass `by`."
                )
            rows = Selection("observation", len(design.rows.used), innovation=shift == "innovation")
            return cls(design, rows, design.rows.index)
        shift = check_choice("shift", "effect" if shift is None else shift, [*_SHIFTS, "either"])
        found = _factor(design, by) if shift == "effect" else None
        if found is not None:
            factor, levels = found
            place, columns = list(design.effects).index(factor.name), _columns(factor, term)
            return cls(design, Selection(shift, len(levels), None, place, columns), levels)
        if term is not None:
            raise InputError(
                f'term names a random effect, so it needs shift="effect" and a grouping factor of '
                f"the model as `by`; got shift={shift!r} and by={by!r}."
            )
        shift = "correlated" if shift == "effect" else shift
        return cls._of_rows(design, by, shift, f"shift={shift!r}")

    @classmethod
    def alternatives(cls, design: Design, by: Any, shift: Any, term: Any) -> list["Units"]:
        """The same for each way in which the units may stand out: two if `shift` is "either"."""
        if shift != "either":
            return [cls.of(design, by, shift, term)]
        if by is None:
            return [cls.of(design, by, each, term) for each in _IN_SERIES]
        first, codes = cls.of(design, by, None, term), None
        if first.selection.shift == "effect":
            codes = first.factor.row_levels
        second = cls.of(design, by, "common", None)
        if codes is not None:  # in the order of the factor's levels
            second = cls(design, second.selection._replace(codes=codes), first.index)
        if len(first.index) != len(second.index):
            raise InputError(f'shift="either" needs rows in every level of {first.by!r}.')
        return [first, second]

    @classmethod
    def to_delete(cls, design: Design, by: Any) -> "Units":
        """The units that Cook's distance deletes: observations, or groups with a column a row."""
        if by is None:
            return cls.of(design, None, None, None)
        return cls._of_rows(design, by, "common", "deletion")

    @classmethod
    def _of_rows(cls, design: Design, by: Any, shift: str, purpose: str) -> "Units":
        """Groups of rows. Those too large for a dense column per row are refused."""
        codes, levels = design.groups(by)
        units, sizes = cls(design, Selection(shift, len(levels), codes), levels), np.bincount(codes)
        most = min(_MOST_SEPARATE if shift == "separate" else _MOST_ROWS, _MOST_CELLS // len(codes))
        if shift != "correlated" and sizes.max() > most:
            raise InputError(
                f"{units.by} {label_text(levels[sizes.argmax()])} has {sizes.max():,} rows; the "
                f"limit for {purpose} is {most:,}. For a few large groups, fit a scale model such "
                f'as scale="~ C({units.by})", or fit again without each.'
            )
        return units

    @property
    def factor(self) -> GroupingFactor:
        """The grouping factor whose effects shift."""
        return list(self.design.effects.values())[self.selection.factor]

    @property
    def terms(self) -> list[str]:
        """The names of the effects that shift."""
        return [self.factor.columns[column] for column in self.selection.columns]

    @property
    def kind(self) -> str:
        """The value of `shift` that names how a unit may stand out."""
        if self.by is None:
            return "innovation" if self.selection.innovation else "additive"
        return self.selection.shift

    @property
    def departure(self) -> str:
        """That way, in words."""
        return {**_SHIFTS, **_IN_SERIES}[self.kind].format(" and ".join(self.terms))

    @property
    def row_units(self) -> np.ndarray | None:
        """Each row's unit; None if the units are the columns of a matrix."""
        if self.kind == "effect":
            return self.factor.row_levels
        return np.arange(self.selection.total) if self.by is None else self.selection.codes

    @property
    def places(self) -> np.ndarray:
        """Where each unit is in `index`."""
        return self.design.rows.used if self.by is None else np.arange(len(self.index))

    @property
    def labels(self) -> list[str]:
        """Each unit's label, as text."""
        return [label_text(label) for label in self.index[self.places]]

    def spread(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """The units' values along `index`, with `fill` in rows that the fit dropped."""
        dtype = object if isinstance(fill, str) else None
        full = np.full((len(self.index), *values.shape[1:]), fill, dtype)
        full[self.places] = values
        return full

    def _masked(self, mask: Any) -> np.ndarray:
        if isinstance(mask, pd.Series) and not mask.index.equals(self.index):
            return self._labelled(mask.index[mask.to_numpy(bool)].tolist())
        if np.shape(mask) != self.index.shape:
            raise InputError(
                f"A mask needs {len(self.index):,} entries, one a unit; got {np.size(mask):,}."
            )
        return np.flatnonzero(mask)

    def _labelled(self, given: list[Any]) -> np.ndarray:
        labels = self.index.tolist()
        printed = {label_text(label): label for label in labels}
        printed |= {text.removesuffix(" 00:00:00"): label for text, label in printed.items()}
        given = [printed.get(g, g) if isinstance(g, str) and g not in labels else g for g in given]
        unknown = [label for label in given if label not in labels]
        if unknown:
            raise InputError(
                f"The scan has no unit {listing(unknown)}; its labels are like "
                f"{listing(labels[:2])}."
            )
        at = np.flatnonzero(self.index.isin(given))
        if len(at) > len(set(given)):
            raise InputError("Several rows share such a label, so pass a boolean mask.")
        if len(at) < len(given):
            raise InputError("units repeats a label. If it is meant as a mask, make it boolean.")
        return at

    def named(self, units: Any) -> np.ndarray:
        """The numbers of the units with some labels, or that a boolean mask marks."""
        one_cell = isinstance(units, tuple) and self.index.nlevels > 1
        given = list(units) if pd.api.types.is_list_like(units) and not one_cell else [units]
        mask = bool(given) and all(isinstance(each, bool | np.bool_) for each in given)
        mask &= isinstance(units, pd.Series) or self.index.inferred_type != "boolean"
        at = self._masked(units) if mask else self._labelled(given)
        dropped = np.setdiff1d(at, self.places)
        if len(dropped):
            raise InputError(f"The fit does not use the row(s) {listing(self.index[dropped])}.")
        return np.searchsorted(self.places, at)

    def _row_label(self, position: int) -> str:
        index = self.design.rows.index
        return f"row {label_text(index[position])}" if index.is_unique else f"row at {position}"

    def shifts(self, unit: int) -> list[Shift]:
        """A `Shift` for each of a unit's added variances. That of an innovation still lacks the
        rows that inherit it."""
        design, (kind, _, codes, _, columns, _) = self.design, self.selection
        used, label = design.rows.used, self.by and f"{self.by} {label_text(self.index[unit])}"
        if kind == "effect":
            factor, Z, found = self.factor, design.arrays[self.factor.key], []
            for column, term in zip(columns, self.terms, strict=True):
                values = effect_column(factor, factor.codes, Z, unit, column)
                own = values != 0 if factor.row_levels is None else factor.row_levels == unit
                effect, key = (factor.name, factor.levels[unit], term), factor.designs[column]
                found.append(Shift(f"{label} {term}", used[own], values[own], False, effect, key))
            return found
        rows = used[[unit]] if codes is None else used[codes == unit]
        if kind in ("observation", "separate"):
            more = " innovation" * self.selection.innovation
            return [Shift(self._row_label(row) + more, np.array([row]), np.ones(1)) for row in rows]
        return [Shift(f"{label} {kind}", rows, np.ones(len(rows)), common=kind == "common")]
