"""From the arguments of `fit.means` to a formula model's averages over a grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.formula import composed
from hetjax.api.formula.definition import FormulaResult
from hetjax.design import grid as grids
from hetjax.design.data.table import Column, Table
from hetjax.design.formula.inverse import Steps, applied, confined, inverse, is_entire
from hetjax.design.formula.variables import column_names
from hetjax.design.terms import censoring
from hetjax.errors import InputError, check_choice, listing
from hetjax.families.links import KNOWN
from hetjax.families.normal import NORMAL
from hetjax.inference.fitted_rows import Arrays
from hetjax.inference.means import quantity as quantities
from hetjax.inference.means.differences import Along
from hetjax.inference.means.estimates import Estimates, Place
from hetjax.inference.means.quantity import Quantity

_NUMBERS_AT_ONCE = 2**21
_EXP = ("exp", 0.0)
_INVERSES: dict[str, Steps] = {
    "identity": (),
    "log": (_EXP,),
    "logit": (("expit", 0.0),),
    "probit": (("ndtr", 0.0),),
    "cloglog": (_EXP, ("multiply", -1.0), ("expm1", 0.0), ("multiply", -1.0)),
    "log_sigma": (_EXP,),
    "log_variance": (("multiply", 0.5), _EXP),
    "sigma": (),
    "variance": (("power", 0.5),),
    "precision": (("power", -0.5),),
}
"""From a link's scale to a parameter's own, in a form that needs nothing compiled."""

CATEGORY = "category"
"""The column of a grid that has a categorical response's levels."""


def response_steps(result: FormulaResult) -> Steps:
    """What undoes the transformation of a model's response."""
    design, formula = result.design, result.design.location
    read, density = formula.response_columns, result.definition.specification.density
    if density.discrete:
        return ()
    column = design.complete(read)[read[0]] if len(read) == 1 else None
    steps = inverse(formula, column, design.arrays["y"])
    if steps is None:
        raise InputError(
            f"The response {str(formula.response)!r} cannot be transformed back. Use "
            'on="link", or write it with logs, powers and arithmetic.'
        )
    return steps


class Averaging:
    """How one `part` of a fit is averaged, `on` a scale and with its `random` effects.

    Attributes:
        reads: The linear predictors that it depends on.
        combination: If it is a function of one combination of those that is averaged first, their
            weights; else None.
        link: The name of the link that the averages are on; None if they are on no link's scale.
    """

    def __init__(
        self, result: FormulaResult, part: str, on: str, random: str, by_row: bool
    ) -> None:
        self._result, model, design = result, result.definition, result.design
        specification, density = model.specification, model.specification.density.latent
        self.rows = rows = composed.without_effects(specification)
        self.places, taken = list[Place](), dict[str, int]()
        for predictor in rows.every:
            own, key = predictor.part(model.objective.space), predictor.design
            if key is not None:
                first = taken.get(predictor.key, own.start)
                own = slice(first, first + design.arrays[key].shape[1])
                taken[predictor.key] = own.stop
            self.places.append(Place(own, key, design.spans[key] if key else None))

        curve = specification.curve.parameters if specification.curve else ()
        names = [n for n in density.names if n != "sigma" or specification.scale_link is not KNOWN]
        whole = ["mean"] * (density.reading != "unordered") + ["probability"] * bool(
            density.categories
        )
        check_choice("part", part, dict.fromkeys([*whole, *names, *curve]))
        linked = check_choice("on", on, ("link", "response")) == "link"
        averaged = check_choice("random", random, ("zero", "marginal")) == "marginal"
        j = density.names.index(part) if part in names else 0
        kind = "probability" if part == "probability" else "link" if linked else "natural"
        kind = "mean" if part == "mean" and not linked and density.mean else kind
        steps = response_steps(result) if part == "mean" and not linked else ()
        steps = steps if averaged else confined(steps, design.arrays["y"])
        self.quantity = Quantity(kind, j, steps, averaged and bool(steps))
        if self.quantity.with_error and not (density is NORMAL and is_entire(steps)):
            raise InputError(
                f"The mean behind {str(design.location.response)!r} needs normal errors, and a "
                'transformation such as a log or a root. Use random="zero".'
            )

        self.combination, self.link = None, None
        single = curve.index(part) if part in curve else j + rows.in_mean - 1 if j else 0
        self.reads = [single] if j or part in curve else list(range(rows.in_mean))
        several = kind in ("mean", "probability") or self.quantity.with_error
        if several or (part == "sigma" and rows.following):
            self.reads = list(range(len(self.places)))
        elif part in curve or ((j or not curve) and self.places[single].design):
            self.combination = np.eye(len(self.places))[single]
            self.link = rows.every[single].link.name if linked or part in curve else None
            if density.reading == "ordered" and not j:  # measured from the middle threshold
                self.combination[2:] = -1 / (len(self.places) - 2)
                self.reads += list(range(2, len(self.places)))
        self.keys = [key for k in self.reads if (key := self.places[k].design)]

        straight = self.link is not None or (
            self.combination is not None
            and rows.every[single].link.name == "identity"
            and not steps
        )
        factors = design.own_effects.values() if averaged and not straight else ()
        self._factors = {f.name: f for f in factors if set(f.designs) & set(self.keys)}
        if odd := [f.name for f in self._factors.values() if f.precision or not f.coding]:
            raise InputError(f'random="marginal" is not supported for {listing(odd)}.')
        if self._factors and specification.tails is not None:
            raise InputError('random="marginal" is not supported with t effects, but on a link.')
        link = rows.every[single].link
        undone = None if density.categories and not j else _INVERSES.get(link.name)
        low = getattr(link.range, "low", 0.0)
        self._back = (*confined(undone or (), np.ones(1)), ("add", low), *steps)
        if not straight and (self._factors or by_row or undone is None):
            self.combination = None
        self.straight = straight
        self._in_mean = 0 in self.reads

    def columns(self) -> tuple[dict[str, Column], list[str]]:
        """All the columns that the model's predictors read, and the names of those read here."""
        design = self._result.design
        slopes = {f.name: [t.effects for t, _, _ in f.coding] for f in design.own_effects.values()}
        every = [e.formula for e in design.encoders.values()]
        every += [formula for each in slopes.values() for formula in each]
        own = [design.encoders[key].formula for key in self.keys]
        own += [formula for name in self._factors for formula in slopes[name]]
        sources = list(self._sources.values())
        names = [n for n in column_names(every) + sources if n != self._given_offset]
        raw, clean = design.complete(dict.fromkeys(names)), design.variables.clean
        columns = {k: clean[k] if grids.is_number(clean.get(k)) else c for k, c in raw.items()}
        if self._given_offset:
            columns[self._given_offset] = pd.Series(design.given_offset())
        read = list(dict.fromkeys(column_names(own) + sources))
        if self.quantity.kind == "probability":
            if CATEGORY in columns:
                raise InputError(f"Rename the column {CATEGORY!r}, which the table needs.")
            labels = [design.categories[y] for y in design.arrays["y"]]
            columns[CATEGORY] = pd.Series(pd.Categorical(labels, [*design.categories.values()]))
        return columns, read

    @property
    def _given_offset(self) -> str | None:
        """A name for the offset, if it was given as numbers."""
        design, name = self._result.design, "offset"
        if isinstance(design.sources.get(name, ""), str) or not self._in_mean:
            return None
        while name in design.table.names:
            name += "_"
        return name

    @property
    def _sources(self) -> dict[str, str]:
        """The columns that are read outside any design, by role."""
        design, specification = self._result.design, self._result.definition.specification
        sources: dict[str, Any] = {}
        if self._in_mean and "offset" in design.sources:
            sources["offset"] = self._given_offset or design.sources["offset"]
        if self.combination is None and self._in_mean:
            sources |= specification.sources
            sources |= {name: name for name in specification.density.latent.columns}
        return sources

    def _arrays(self, columns: dict[str, Column], count: int) -> Arrays:
        design = self._result.design
        encoders = {key: design.encoders[key] for key in self.keys}
        table = Table(columns or {"row": np.arange(count)})
        own = replace(design, encoders=encoders, effects=self._factors)
        arrays, rows = own.new_arrays(table, self._sources, True, False, False)
        if len(rows.used) != count:
            raise InputError("A term that reads other rows, such as a lag, has no value on a grid.")
        if CATEGORY in columns and self.quantity.kind == "probability":
            arrays["y"] = np.array(list(design.categories))[columns[CATEGORY].cat.codes]
        return arrays

    def _row_data(self, arrays: Arrays, count: int) -> Arrays:
        """What the family and any curve read."""
        specification = self._result.definition.specification
        limits = {key: censoring.NO_LIMITS.get(key, 0.0) for key in specification.density.columns}
        absent = limits | dict.fromkeys(specification.sources, 1.0)
        own = {key: array for key, array in arrays.items() if array.ndim == 1 and key != "offset"}
        return {key: np.full(count, value) for key, value in absent.items()} | own

    def _of_rows(self, arrays: Arrays, count: int) -> Estimates:
        fitted, places = self._result.fitted, self.places
        size, etas = len(fitted.optimum.x), quantities.predictors_of(fitted, places, arrays, count)
        if (weights := self.combination) is not None:
            slopes = np.tile(weights, (count, 1))
            return quantities.chained(size, places, arrays, etas @ weights, slopes)
        keys, designs = np.array([place.design for place in places]), {}
        for name, factor in self._factors.items():
            among = 1.0 if factor.known is None else np.diagonal(factor.known[0]).mean()
            enters = (keys[:, None] == np.array(factor.designs)) * np.sqrt(among)
            designs[name] = arrays[factor.key][:, None] * enters
        effects = quantities.NewEffects(fitted, designs) if designs else None
        data = self._row_data(arrays, count)
        value, slopes, bend = quantities.evaluate(
            self.rows, self.quantity, etas, data, effects and effects.covariance
        )
        estimates = quantities.chained(size, places, arrays, value, slopes)
        if effects:
            estimates.gradient[:, :size] += effects.gradient(bend)
        return estimates

    def _slopes_of_rows(self, columns: dict[str, Column], along: Along, count: int) -> np.ndarray:
        def at(moved: np.ndarray) -> np.ndarray:
            own = columns | {along.name: pd.Series(moved)}
            return np.column_stack(self._of_rows(self._arrays(own, count), count))

        return along.slopes(at, columns[along.name].to_numpy(float))

    def over(self, grid: grids.Grid, along: Along | None = None) -> Estimates:
        """The average in each cell, before any `back`; or its slope `along` a column."""
        width = len(self._result.fitted.optimum.x) + len(self.places)
        total = np.zeros((len(grid.cells), 1 + width))
        for columns, cells, weights in grid.chunks(max(_NUMBERS_AT_ONCE // width, 1024)):
            if along is None:
                rows = np.column_stack(self._of_rows(self._arrays(columns, len(cells)), len(cells)))
            else:
                rows = self._slopes_of_rows(columns, along, len(cells))
            present, first = np.unique(cells, return_index=True)
            total[present] += np.add.reduceat(rows * weights[:, None], first)
        return Estimates(np.where(grid.empty, np.nan, total[:, 0]), total[:, 1:])

    def back(self, averages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quantity that some averages stand for, and its slope in them."""
        if self.combination is None or self.straight:
            return averages, np.ones(len(averages))
        with np.errstate(all="ignore"):  # a complex step gives the slope exactly
            moved = applied(self._back, averages + 1e-100j)
            return applied(self._back, averages), moved.imag * 1e100

    def slopes(self, grid: grids.Grid, along: Along) -> Estimates:
        """Those of the quantity in each cell, by the chain rule through `back`."""
        slopes = self.over(grid, along)
        if self.combination is None or self.straight:
            return slopes
        averages = self.over(grid)
        step = 1e-6 * (abs(averages.value) + 1e-3)
        below, first, above = (self.back(averages.value + k * step)[1] for k in (-1, 0, 1))
        bend = averages.through(averages.value, slopes.value * (above - below) / (2 * step))
        return Estimates(first * slopes.value, first[:, None] * slopes.gradient + bend.gradient)
