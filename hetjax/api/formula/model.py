"""The public model of `hj.from_formula`, and the choice of class for its fits."""

from typing import TYPE_CHECKING, Any

from hetjax.api.fits.base import Fit
from hetjax.api.fits.gaussian import GaussianFit
from hetjax.api.fits.random_effects import GeneralisedMixedFit
from hetjax.api.fits.regression import RegressionFit, StablyAdjustedFit
from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.model.base import Model
from hetjax.api.model.definition import Result
from hetjax.errors import InputError
from hetjax.inference.problem import refuse_floor

if TYPE_CHECKING:
    import pandas as pd

    from hetjax.outliers.findings import Statistics

    class FormulaFit(GaussianFit, GeneralisedMixedFit, StablyAdjustedFit):
        """What `hj.fit` returns, for editors and type checkers, which cannot read a formula. It has
        the members of every kind of fit."""

        def outlier_weights(self, by: str | None = None) -> "pd.Series": ...

else:
    FormulaFit = RegressionFit


class FormulaModel(Model):
    """What `hj.from_formula` returns. Its `data` are a dict of arrays: "y", the designs "X",
    "X_scale", "X_<parameter>" and "Z_<factor>", any "weights", "offset", "trials" and
    "sigma_min", and the family's columns. Those that a nonlinear mean reads are "column_<name>"."""

    _definition: FormulaDefinition

    def __init__(self, definition: FormulaDefinition) -> None:
        self._definition = definition

    if TYPE_CHECKING:

        def fit(self, data: Any = None, **options: Any) -> FormulaFit: ...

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
        """The pure form of `fit(data).outliers(...)`. It never warns. Only that of a linear normal
        model can be traced.

        The result has the columns of `scan.table` as arrays, for the rows in use. If the null
        model cannot be fitted they are NaN, and every unit has that fit's status. `units` lists
        the positions of the only units wanted, which saves a study the work on the others.

        Example:
            >>> model = hj.from_formula("time ~ dist + climb", hj.datasets.hills())
            >>> model.scan(units=[6, 17]).statistic.round(1).tolist()
            [5.7, 28.6]
        """
        from hetjax.api.outliers import alternatives
        from hetjax.api.outliers.units import Units, read_positions, read_test
        from hetjax.outliers import traced_scan

        model = self._definition
        if model.composed:
            raise InputError("An outlier scan is not supported with a nonlinear mean.")
        refuse_floor(model.data, "An outlier scan")
        if model.template.objective.stochastic:
            raise InputError("An outlier scan is not supported on the matrix-free route.")
        selection = (own := Units.of(model.design, by, shift, term)).selection
        chosen = read_test(test, information, selection)
        observed, wanted = model.observed(data), read_positions(units, selection.total)
        if "held_out" in observed:
            raise InputError("An outlier scan takes no mask.")
        if not model.gaussian:
            return alternatives.fit_and_scan(model, data, own, chosen, wanted)
        return traced_scan.scan(model.by_reml(observed), model.data, selection, chosen, wanted)

    def __repr__(self) -> str:
        formula, curve = self._definition.design.location, self._definition.specification.curve
        return f"<hetjax model {f'{formula.response} ~ {curve.text}' if curve else formula.text!r}>"

    def _fit_class(self, result: Result[Any]) -> type[Fit]:
        if result.definition.composed:
            from hetjax.api.nonlinear.fit import NonlinearFit

            return NonlinearFit
        if result.definition.specification.method == "stably_adjusted":
            return StablyAdjustedFit
        if result.definition.gaussian:
            return GaussianFit
        return GeneralisedMixedFit if result.definition.design.effects else RegressionFit


def formula_fit(result: FormulaResult) -> FormulaFit:
    """Wrap a formula model's result in the `Fit` class that suits it."""
    fit: FormulaFit = FormulaModel(result.definition)._fit_of(result)
    return fit
