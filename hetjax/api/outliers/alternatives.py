"""One way in which units may stand out, scanned: in a linear normal model, or in any other."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import splu

from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.outliers.units import Units
from hetjax.design.terms import shifts as designs
from hetjax.design.terms.random_effects import Shift
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError
from hetjax.inference.effects.covariance import MarginalCovariance
from hetjax.inference.effects.equations import MixedModelEquations
from hetjax.inference.problem import Fitted
from hetjax.inference.residuals.gaussian import by_row
from hetjax.inference.simulation import sampler
from hetjax.outliers import cook, resampling
from hetjax.outliers.findings import Findings, Replicator, Statistics
from hetjax.outliers.generalised.directions import Direction, Directions
from hetjax.outliers.generalised.scanner import GeneralisedScanner
from hetjax.outliers.lanes import part
from hetjax.outliers.replicator import Room
from hetjax.outliers.scanner import Scanner
from hetjax.outliers.statistics import Test

_WHAT, _NEGLIGIBLE = "An outlier scan", 1e-12
Draw = Callable[[np.ndarray], Any]


class Alternative(ABC):
    """A scan of some `units` by one `test`.

    Attributes:
        result: The fit that `downweight` adds shifts to.
        scanner: Its `fitted` is the null model.
    """

    scanner: Any

    def __init__(self, result: FormulaResult, units: Units, test: Test, progress: bool) -> None:
        self.result, self.units, self.test = result, units, test
        self.findings: Findings = self.scanner.find(test, progress)

    @staticmethod
    def of(result: FormulaResult, units: Units, test: Test, progress: bool) -> "Alternative":
        """The scan of the kind that suits the model."""
        kind = Linear if result.definition.gaussian else Generalised
        return kind(result, units, test, progress)

    @property
    def fits(self) -> Any:
        """Each unit's shifted model."""
        if self.findings.fits is None:
            raise InputError(f'test={self.test.name!r} fits no shifted model. Use test="lrt".')
        return self.findings.fits

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The null model's flat parameters in each of those."""
        return np.asarray(self.scanner.values(self.test, self.fits))

    def start(self, unit: int) -> np.ndarray:
        """Flat parameters for a fit that down-weights a unit."""
        return (
            self.scanner.fitted.optimum.values if self.findings.fits is None else self.values[unit]
        )

    def to_downweight(self, unit: int) -> list[tuple[Shift, float]]:
        """A unit's estimable shifts, each with a start for its variance."""
        found, pairs = self.findings, []
        endless = np.atleast_1d(np.isinf(found.columns.variance[unit]))
        for j, shift in enumerate(self.shifts(unit)):
            if not np.isnan(start := found.starts[unit, j]):
                start = max(start, found.spread[unit] / np.mean(shift.values**2))
                held = float(start) if endless[j] and shift.by_row else None
                pairs.append((shift._replace(held=held), start))
        return pairs

    def draws(self, resample: str, seed: Any) -> Draw:
        """From the numbers of some draws to responses with no new outlier."""
        fitted = self.scanner.fitted
        return sampler(fitted.problem, fitted.optimum.values, seed)

    @abstractmethod
    def shifts(self, unit: int) -> list[Shift]:
        """A `Shift` for each of a unit's added variances."""

    @abstractmethod
    def signs(self) -> np.ndarray:
        """Whether each unit is above or below the model; zero if its rows each go their own way."""

    @abstractmethod
    def distances(self) -> np.ndarray:
        """Cook's distance of each unit's shifted model."""

    @abstractmethod
    def replicator(self, refit: str, steps: int = 1) -> Replicator:
        """Scans of other responses, with room for a forward search of so many `steps`."""


class Linear(Alternative):
    """Variance shifts in a linear normal model, by REML."""

    def __init__(self, result: FormulaResult, units: Units, test: Test, progress: bool) -> None:
        self.scanner = Scanner(result.restricted(_WHAT), units.selection)
        super().__init__(result, units, test, progress)

    @property
    def _equations(self) -> MixedModelEquations:
        return MixedModelEquations.of(self.scanner.fitted)

    def _inherited(self, model: MarginalCovariance, units: np.ndarray) -> np.ndarray:
        """A row for each unit: how an innovation of one there moves every row."""
        impulses = np.zeros((len(model.X), len(units)))
        impulses[units, np.arange(len(units))] = model.whitener.diagonal()[units]
        return np.asarray(splu(model.whitener.tocsc()).solve(impulses).T)

    def shifts(self, unit: int) -> list[Shift]:
        own, fitted = self.units.shifts(unit), self.scanner.fitted
        if not self.units.selection.innovation:
            return own
        values = np.where(np.isnan(self.values[unit]), fitted.optimum.values, self.values[unit])
        model = MarginalCovariance(Fitted(fitted.problem, fitted.optimum._replace(values=values)))
        (moves,) = self._inherited(model, np.array([unit]))
        rows = np.abs(moves) > _NEGLIGIBLE
        return [own[0]._replace(rows=self.result.design.rows.used[rows], values=moves[rows])]

    def _directions(self, units: np.ndarray) -> np.ndarray:
        """The column of each of an array of units, along a new last axis."""
        distinct, back = np.unique(units, return_inverse=True)
        used = self.result.design.rows.used
        if self.units.selection.innovation:
            columns = self._inherited(self._equations.model, distinct)
        else:
            columns = np.zeros((len(distinct), len(used)))
            for column, unit in zip(columns, distinct, strict=True):
                shift = self.units.shifts(unit)[0]
                column[np.searchsorted(used, shift.rows)] = shift.values
        return np.asarray(columns[back.reshape(units.shape)])

    def signs(self) -> np.ndarray:
        units, projected = self.units, by_row(self._equations, "orthogonal")
        if units.kind == "innovation":
            return np.sign(splu(self._equations.model.whitener.T.tocsc()).solve(projected))
        if units.kind in ("common", "separate"):
            return np.zeros(units.selection.total)
        if units.kind != "effect":
            return np.sign(np.bincount(units.row_units, projected))  # type: ignore[arg-type]
        model, (_, total, _, factor, columns, _) = self._equations.model, units.selection
        effects = model.effects[factor]
        sums = (projected @ model.Z[:, effects.columns]).reshape(total, -1)
        return np.sign(np.linalg.solve(effects.basis.T, sums.T)[columns[0]])

    def distances(self) -> np.ndarray:
        return cook.fixed_distances(self.scanner.fitted, self.fits.x)

    def draws(self, resample: str, seed: Any) -> Draw:
        if resample == "model":
            return super().draws(resample, seed)
        return resampling.sampler(self._equations, self.result.definition.data["y"], seed)

    def replicator(self, refit: str, steps: int = 1) -> Replicator:
        plain = self.scanner.replicator(self.test, refit)
        if steps == 1:
            return plain
        old, design = self.result.definition, self.result.design
        rows = design.rows.used
        spare = [Shift(f"step {k}", rows, np.ones(len(rows))) for k in range(1, steps)]
        new = old.redesigned(designs.with_shifts(design, [*design.shifts, *spare]))
        x = np.ones(len(new.names.paths))
        x[[new.names.index(path) for path in old.names.paths]] = plain.x
        held = [new.names.index(designs.path(new.design, shift)) for shift in spare]
        key = new.design.effects[designs.factor_name(new.design, spare[0])].key
        roomy = self.scanner.replicator(self.test, refit, new.by_reml(new.data))
        vsom = replace(roomy.vsom, free=tuple(i for i in roomy.vsom.free if i not in held))
        return replace(roomy, vsom=vsom, x=x, room=Room(key, self._directions))


class Generalised(Alternative):
    """Extra random effects in any other model, by its own ML or REML."""

    def __init__(self, result: FormulaResult, units: Units, test: Test, progress: bool) -> None:
        self.result, self.units = result.by_likelihood(_WHAT), units
        definition = self.result.definition
        self.scanner = GeneralisedScanner(self.result.fitted, self._layout(), definition.for_trials)
        super().__init__(self.result, units, test, progress)

    @property
    def _keys(self) -> list[Any]:
        return [predictor.design for predictor in self.result.definition.specification.linear]

    @property
    def _unordered(self) -> bool:
        return self.result.definition.specification.density.reading == "unordered"

    def shifts(self, unit: int) -> list[Shift]:
        own = self.units.shifts(unit)
        if self._unordered and self.units.kind == "correlated":
            names = list(self.result.design.categories.values())[1:]
            pairs = zip(names, self._keys, strict=True)
            return [own[0]._replace(label=f"{own[0].label} {n}", design=key) for n, key in pairs]
        return [s._replace(by_row=s.common or (len(s.rows), s.design) == (1, "X")) for s in own]

    def _binary(self) -> np.ndarray:
        """The rows that have one of two outcomes, or of unordered ones."""
        data, density = self.result.definition.data, self.result.definition.specification.density
        two = self._unordered or len(density.categories) == 2
        if not density.built_in and density.domain in (None, "count"):
            two = bool(np.isin(data["y"], (0, 1)).all() and np.all(data.get("trials", 1) == 1))
        return np.broadcast_to(
            data.get("trials", 1) == 1 if density.has_trials else two, len(data["y"])
        )

    def _layout(self) -> Directions:
        design, binary, units = self.result.design, self._binary(), list[list[Direction]]()
        taken = {shift.label for shift in design.shifts}
        every = [self.shifts(unit) for unit in range(self.units.selection.total)]
        for own in every:
            units.append([])
            for shift in own:
                rows = np.searchsorted(design.rows.used, shift.rows)
                idle = shift.label in taken or (shift.by_row and binary[rows].all())
                units[-1].append(Direction(rows, shift.values * (not idle), shift.by_row))
        if binary.all() and all(shift.by_row for own in every for shift in own):
            raise InputError(
                "A single binary or unordered outcome cannot be an outlier of this kind: an effect "
                "of its own only moves its probability toward a half, however it turned out. Scan "
                'groups of rows for an effect that they share, as in outliers(by="subject"), or '
                "add the rows up into counts with `trials`."
            )
        tails = self.result.definition.specification.tails
        if tails is not None and not all(shift.by_row for own in every for shift in own):
            raise InputError(
                "With t effects every level already has a variance of its own: see "
                'outlier_weights(by=...). Scan the rows, or groups with shift="common".'
            )
        targets = tuple(self._keys.index(shift.design) for shift in max(every, key=len))
        return Directions.of(units, len(binary), targets)

    def signs(self) -> np.ndarray:
        return np.nan_to_num(self.findings.signs) + 0.0  # type: ignore[arg-type]

    def distances(self) -> np.ndarray:
        return cook.location_distances(self.scanner.fitted, self.fits.x)

    def draws(self, resample: str, seed: Any) -> Draw:
        """A row that is already down-weighted keeps its response."""
        if resample != "model":
            raise InputError(
                'resample="residuals" is for a linear model with normal errors. Other families '
                "have no residual that could be moved to another row."
            )
        draw, design = super().draws(resample, seed), self.result.design
        rows = [row for shift in design.shifts if shift.by_row for row in shift.rows]
        kept = np.isin(design.rows.used, rows)

        def with_kept(index: np.ndarray) -> Any:
            Y = draw(index)
            own = (
                {key: design.arrays[key] for key in Y}
                if isinstance(Y, dict)
                else design.arrays["y"]
            )
            return jax.tree.map(lambda new, old: np.where(kept, old, new), Y, own)

        return with_kept

    def replicator(self, refit: str, steps: int = 1) -> Replicator:
        found: Replicator = self.scanner.replicator(self.test, refit, steps)
        return found


def fit_and_scan(
    model: FormulaDefinition, data: Any, units: Units, test: Test, wanted: np.ndarray
) -> Statistics:
    """The columns of some `wanted` units of a generalised model, for any other `data`."""
    if is_traced((data, wanted)):
        raise InputError(
            "Only the scan of a linear normal model can be traced. Call this one outside jit and "
            "vmap; in a study, name its estimator in `uncompiled`."
        )
    result = (model if data is None else model.on(data)).fit()
    if result.fitted.converged:
        own = replace(units, design=result.design)
        found: Statistics = part(Generalised(result, own, test, False).findings.columns, wanted)
        return found
    blank = np.full(len(wanted), np.nan)
    return Statistics(
        blank, blank, blank, blank, blank, np.full(len(wanted), result.fitted.optimum.status)
    )
