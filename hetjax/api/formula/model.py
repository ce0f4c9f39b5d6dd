"""A `Model` made from formulas and a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hetjax.api.fits.gaussian import GaussianFit
from hetjax.api.fits.generalised_mixed import GeneralisedMixedFit
from hetjax.api.fits.regression import RegressionFit
from hetjax.api.fits.stably_adjusted import StablyAdjustedFit
from hetjax.api.formula import dependence, integration, methods, support
from hetjax.api.formula.specification import Specification
from hetjax.api.model import arrays
from hetjax.api.model.base import Model
from hetjax.api.model.options import Options
from hetjax.design.build import Design, cluster_codes
from hetjax.design.data.columns import whole_if_nearly
from hetjax.design.data.rows import as_source, source_name
from hetjax.design.data.table import is_frame
from hetjax.design.terms import shifts
from hetjax.engine.covariance.correlation import Correlation
from hetjax.engine.objective import Objective
from hetjax.engine.parameters.constraints import Constraint, Whitened
from hetjax.engine.parameters.space import Space, written_order
from hetjax.engine.runtime.compiled import is_traced
from hetjax.errors import InputError, listing, warn
from hetjax.inference.convergence.diagnosis import needs_other_time_unit
from hetjax.inference.names import Names
from hetjax.inference.problem import Fitted, Problem, refuse_floor
from hetjax.interfaces.layout import Layout
from hetjax.interfaces.linear import Gaussian
from hetjax.models.mixed.generalised import GeneralisedMixed, layout_of
from hetjax.models.regression.likelihood import Regression

if TYPE_CHECKING:
    from hetjax.outliers.scanner import Statistics

MATRIX_FORMULA = "y ~ 0 + X"
_REML_ENTRIES = 200_000_000


class FormulaModel(Model):
    """What `hj.from_formula` returns. Its `data` are a dict of arrays: "y", the designs "X",
    "X_scale", "X_<parameter>" and "Z_<factor>", any "weights", "offset", "trials" and
    "sigma_min", and the family's columns."""

    _structured = True

    def __init__(self, specification: Specification, design: Design, options: Options) -> None:
        self._specification, self._design, self._options = specification, design, options
        self._data = design.arrays
        density, predictors = specification.density, specification.predictors()
        heavy, self._rule = specification.tails is not None, specification.rule
        self._gaussian = integration.is_linear(design, density) and not heavy
        if self._gaussian:
            self._default_information = "expected"
        support.check_response(design, density)
        support.check_floor(design, density)
        methods.check(specification.method, density, design)

        template: dict[str, Any] = {}
        constraints: list[Constraint] = []
        for parameter, predictor in zip(density.parameters, predictors, strict=True):
            if predictor.design is None:
                template[predictor.key] = 0.0
                constraints.append(parameter.constraint)
            else:
                span = design.spans[predictor.design]
                template[predictor.key] = np.zeros(len(span.root))
                constraints.append(Whitened.of(span.root, span.estimable))
        self._layout = None
        if design.effects or design.times is not None:
            more, limits = dependence.parameters(design, density, heavy)
            template, constraints = template | more, constraints + limits
        if self._gaussian and (design.effects or design.times is not None):
            self._layout = Layout.of(dependence.structure(design))
        space = Space.of(template, constraints)
        encoders = {p.key: design.encoders[p.design] for p in predictors if p.design is not None}
        labels = {key: encoder.names for key, encoder in encoders.items()}
        terms = {key: {str(t): at for t, at in e.terms.items()} for key, e in encoders.items()}
        labels |= {f"varcomp.{name}": factor.columns for name, factor in design.effects.items()}
        self._names = Names(space, [key for key, _ in written_order(template)], labels, terms)
        self._objective = Regression(space, density, predictors)
        self._check_size()

    def _check_size(self) -> None:
        free, rows = int((~self._template.space.held).sum()), len(self._data["y"])
        if not self._template.space.size:
            raise InputError("The formulas leave the model without parameters.")
        if rows < free:
            raise InputError(
                f"The model has {free:,} parameters but only {rows:,} usable rows. Simplify the "
                "formulas, and look for a factor with a level for nearly every row."
            )
        if self._specification.method == "reml" and self._gaussian and self._layout is None:
            p, q = self._data["X"].shape[1], self._data["X_scale"].shape[1]
            if p * p * q > _REML_ENTRIES:
                raise InputError(
                    f"REML with {p:,} location and {q:,} scale columns needs {p * p * q:,} second "
                    f'moments; the limit is {_REML_ENTRIES:,}. Use method="ml".'
                )

    def _pinned(self, values: np.ndarray, held: np.ndarray) -> Objective:
        base: Any = self._objective
        implied = self._names.read("fixed", self._implied_params())
        values, held = self._with_held(implied, values, held)
        space = base.space.pinned(values, held, self._names.paths)
        if self._design.effects or self._design.times is not None:
            restricted = self._specification.method in ("reml", "pql")
            dependence.check(self._design, base.density, space, restricted, self._gaussian)
        if held.any() and not space.estimable.all():
            support.check_held_aliases(self._design, base.predictors, self._names, values, held)
        predictors = tuple(
            p._replace(constant=p.design is None and bool(held[part.start]))
            for p, part in zip(base.predictors, base.parts, strict=True)
        )
        objective = Regression(space, base.density, predictors)
        if self._design.effects and not self._gaussian:
            return self._generalised_mixed(objective)
        objective = methods.objective(self._specification.method, objective)
        averaged = any(
            isinstance(kind, str) and kind.endswith("average")
            for kind in (self._options.solver, self._options.information)
        )
        if not isinstance(objective, Gaussian) or (self._layout is None and not averaged):
            return objective
        refuse_floor(self._data, "Average information")
        return objective.as_linear(self._data, self._layout)

    def _generalised_mixed(self, model: Regression) -> GeneralisedMixed:
        specification, factors = self._specification, self._design.effects
        restricted = specification.method in ("reml", "pql")
        integrated = ~model.space.held[model.parts[0]] if restricted else None
        count, keys = (
            0 if integrated is None else len(integrated),
            [p.design for p in model.predictors],
        )
        objective = methods.ALTERNATING.get(specification.method, GeneralisedMixed)(
            model.space,
            tuple(factors),
            layout_of(dependence.structure(self._design), count, self._rule is not None),
            integrated,
            model.density,
            model.predictors,
            tuple(tuple(map(keys.index, factor.designs)) for factor in factors.values()),
            specification.tails is not None,
            bool(specification.tails),
        )
        return objective if self._rule is None else objective.by(self._rule)

    def _replacements(self, data: Any) -> dict[str, Any]:
        """The arrays that `data` replaces."""
        if is_frame(data):
            raise InputError(
                "Pass a response, or a dict that replaces arrays of model.data. To use another "
                "frame, call hj.fit or hj.from_formula with it."
            )
        given = data if isinstance(data, Mapping) else {"y": data}
        unknown = [key for key in given if key not in self._data]
        if unknown:
            raise InputError(
                f"model.data has no {listing(unknown)}; it holds {listing(self._data)}. To use "
                "other columns, call hj.fit or hj.from_formula with them."
            )
        given = {key: arrays.as_array(key, value) for key, value in given.items()}
        if self._specification.density.discrete and not is_traced(given):
            given |= {key: whole_if_nearly(given[key]) for key in given.keys() & {"y", "trials"}}
        return given

    def _check_shapes(self, given: Mapping[str, Any], leading: tuple[int, ...], rows: int) -> None:
        for key, array in given.items():
            wanted = (*leading, rows, *self._data[key].shape[1:])
            if array.shape != wanted:
                left_out = len(self._design.rows.index) - len(self._design.rows.used)
                hint = (
                    f" The model leaves out {left_out:,} of the input's rows." if left_out else ""
                )
                raise InputError(f"{key!r} must have shape {wanted}; got {array.shape}.{hint}")
        if len(given) > 1 and not is_traced(given):
            first = {key: array[(0,) * len(leading)] for key, array in given.items()}
            dependence.check_resampling(self._design, first)

    def _merged(self, data: Any) -> Any:
        if data is None:
            return self._data
        given = self._replacements(data)
        # The number of rows may change only if every array does, and no groups are tied to them.
        whole = given.keys() == self._data.keys() and given["y"].ndim == 1 and len(given["y"])
        whole = whole and isinstance(self._template.objective, Regression)
        self._check_shapes(given, (), len((given if whole else self._data)["y"]))
        return {**self._data, **given}

    def _on(self, data: Any) -> Self:
        given = {key: np.array(array) for key, array in self._replacements(data).items()}
        self._check_shapes(given, (), len(self._data["y"]))
        return type(self)(self._specification, self._design.replaced(given), self._options)

    def _responses(self, responses: Any) -> Any:
        given = self._replacements(responses.to_numpy() if is_frame(responses) else responses)
        first = next(iter(given.values()), np.empty(0))
        if first.ndim < 2 or not len(first):
            raise InputError(
                f"refit needs a row per replicate: shape (replicates, {len(self._data['y'])}); "
                f"got {first.shape}."
            )
        self._check_shapes(given, first.shape[:1], len(self._data["y"]))
        return given

    def _units(self, data: Any) -> int:
        return len(data["y"])

    def _clusters(self, cluster: Any, data: Any) -> np.ndarray | None:
        if cluster is None:
            return None
        source, rows = as_source("cluster", cluster), self._design.rows
        labels: Any = self._design.table.column(source) if isinstance(source, str) else source
        if len(labels) == len(rows.index):
            labels = labels.iloc[rows.used]
        if len(labels) != len(data["y"]):
            raise InputError(
                f"cluster has {len(labels):,} rows, but the data have {len(rows.index):,}."
            )
        codes = cluster_codes(source_name("cluster", source), labels)
        if (count := codes.max() + 1) <= data["X"].shape[1]:
            warn(
                f"There are only {count} clusters for {data['X'].shape[1]} coefficients, so their "
                "sandwich errors may be far too small, or mere rounding error."
            )
        return codes

    def _implied_params(self) -> dict[str, Any]:
        implied: Any = {name: np.asarray(value) for name, value in self._specification.held.items()}
        for nu in (self._specification.tails or {}).values():
            implied["effects_nu"] = dict.fromkeys(self._design.effects, np.asarray(nu))
        return implied

    def _fit(self) -> RegressionFit:
        methods.warn_if_inconsistent(self._specification.method, self._template.objective)
        return self._result(self._problem(self._data).fit())

    def _result(self, fitted: Fitted) -> RegressionFit:
        if needs_other_time_unit(fitted):
            return self._redesigned(dependence.in_usual_gaps(self._design))._fit()
        kind = GeneralisedMixedFit if self._design.effects else RegressionFit
        kind = GaussianFit if self._gaussian else kind
        kind = StablyAdjustedFit if self._specification.method == "stably_adjusted" else kind
        return kind(self, fitted)

    @property
    def _of_matrices(self) -> bool:
        return self._design.encoders["X"].formula.text == MATRIX_FORMULA

    def _fixed(self) -> dict[str, float]:
        """What `fixed` holds, by path."""
        values = self._names.read("fixed", self._options.fixed)
        return {self._names.paths[i]: values[i] for i in np.flatnonzero(~np.isnan(values))}

    def _lasting_options(self) -> Options:
        """Those that still apply under other formulas."""
        return replace(self._options, start=None, fixed=self._fixed())

    def _reformulated(
        self,
        formulas: Mapping[str, Any],
        scope: Mapping[str, Any],
        options: Options,
        correlation: Correlation | None = None,
    ) -> Self:
        """This model with other formulas, on the same rows."""
        specification = self._specification
        specification = replace(specification, formulas={**specification.formulas, **formulas})
        design = self._design.reformulated(specification.texts(), scope, correlation)
        design = shifts.with_shifts(design, design.shifts) if design.shifts else design
        return type(self)(specification, design, options)

    def _redesigned(self, design: Design) -> Self:
        """This model with other rows or shifts."""
        return type(self)(self._specification, design, self._options)

    def _by_reml(self, data: Any) -> Problem:
        """This model's problem if it is by REML, or else the same by REML."""
        if self._specification.method == "reml":
            return self._problem(data)
        return self._by("reml", Options(self._options.start, self._options.fixed))._problem(data)

    def _by(self, method: methods.Method, options: Options) -> Self:
        """This model by another method."""
        return type(self)(replace(self._specification, method=method), self._design, options)

    def scan(
        self,
        data: Any = None,
        by: Any = None,
        shift: str | None = None,
        term: Any = None,
        test: str = "lrt",
        *,
        information: str | None = None,
        units: Any = None,
    ) -> "Statistics":
        """The pure form of `fit(data).outliers(...)`, for the normal family. It never warns.

        The result has the columns of `scan.table` as arrays, for the rows in use. If the null
        model cannot be fitted they are NaN, and every unit has that fit's status. `units` lists
        the positions of the only units wanted, which saves a study the work on the others.
        """
        from hetjax.api.outliers.units import Units, read_positions, read_test
        from hetjax.outliers import traced_scan

        if not self._gaussian:
            raise InputError("An outlier scan needs the normal family, in a linear model.")
        refuse_floor(self._data, "An outlier scan")
        selection = Units.of(self._design, by, shift, term).selection
        chosen = read_test(test, information, selection)
        problem, wanted = self._by_reml(self._merged(data)), read_positions(units, selection.total)
        return traced_scan.scan(problem, self._data, selection, chosen, wanted)

    def __repr__(self) -> str:
        return f"<hetjax model {self._design.encoders['X'].formula.text!r}>"
