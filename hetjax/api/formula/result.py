"""`FormulaResult`: what the methods, plots and scans of a formula fit all work from."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.formula.definition import FormulaDefinition
from hetjax.api.formula.specification import caller_scope
from hetjax.api.model.definition import Result
from hetjax.design.build import Design
from hetjax.engine.status import Status
from hetjax.errors import InputError
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.fitted_rows import RowValues, row_values
from hetjax.inference.problem import Fitted, refuse_floor
from hetjax.inference.selection import scale_search

if TYPE_CHECKING:
    from hetjax.inference.effects.equations import MixedModelEquations


@dataclass(frozen=True)
class FormulaResult(Result[FormulaDefinition]):
    """A formula model and its estimates. Modules that bring in SciPy are imported on first use.

    Attributes:
        steps: The path of the stepwise search that chose this model, if one did.
    """

    steps: pd.DataFrame | None = None

    @property
    def design(self) -> Design:
        return self.definition.design

    @functools.cached_property
    def rows(self) -> RowValues:
        """The fitted rows: in a generalised mixed model at the mode of the effects, and otherwise
        without them."""
        data, factors = self.definition.data, self.design.effects.values()
        if factors and not self.definition.gaussian:
            from hetjax.inference.prediction.generalised_mixed import contribution

            codes = {factor.name: factor.codes for factor in factors}
            data = {**data, "effects": contribution(self.fitted, data, codes, "conditional")[0]}
        return row_values(self.fitted.problem.objective, self.fitted.params, data)

    @property
    def equations(self) -> "MixedModelEquations":
        """The mixed model equations; for a generalised mixed model, those at its mode."""
        from hetjax.inference.effects import conditional_modes, equations

        if not self.definition.gaussian:
            return conditional_modes.equations(self.fitted)
        optimum = self.fitted.optimum
        if not np.isfinite(optimum.loglik) or optimum.status == Status.UNBOUNDED:
            self.fitted.require_maximum("This")
        return equations.MixedModelEquations.of(self.fitted)

    def per_row(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self.design.rows
        return pd.Series(rows.spread(values), rows.index, name=name)

    def columns(self, text: Any, intercept: bool = False) -> pd.DataFrame:
        """The design of a term or formula, in the rows of the fit."""
        if not isinstance(text, str):
            raise InputError(f'Expected a term such as "x" or "log(x)"; got {text!r}.')
        design, key = self.design, "X_scale"
        texts = {"X": design.location.text, key: text if "~" in text else f"~ {text}"}
        design = design.reformulated(texts, caller_scope(), None)
        columns = pd.DataFrame(design.arrays[key], columns=design.encoders[key].names)
        columns = columns if intercept else columns.drop(columns="Intercept", errors="ignore")
        if not (intercept or columns.size):
            raise InputError(f"{text!r} has no column that varies.")
        return columns

    def log_squared(self) -> np.ndarray:
        self.require_normal_or_t("The log squared residual")
        tail = self.rows.arguments.get("nu", 0.0)
        return scale_search.log_squared_residuals(self.fitted, tail)

    def require_scale(self, what: str) -> None:
        if "scale_coef" not in self.definition.names.leaves:
            raise InputError(f"{what} needs a family with a parameter 'sigma'.")

    def require_independent(self, what: str) -> None:
        if self.design.is_dependent:
            raise InputError(f"{what} is not supported with random effects or correlated rows.")

    def require_normal_or_t(self, what: str) -> None:
        self.require_independent(what)
        if self.definition.specification.density not in (NORMAL, STUDENT_T):
            raise InputError(f"{what} is for the normal and t families only.")

    def effects_of(self, name: str) -> Any:
        """A grouping factor's part in `equations`."""
        return self.equations.model.effects[list(self.design.effects).index(name)]

    def restricted(self, what: str) -> Fitted:
        """These estimates if they are by REML, or else the same model's by REML."""
        fitted = self.fitted
        fitted.require_maximum(what)
        refuse_floor(fitted.problem.data, what)
        if not fitted.problem.objective.restricted:
            if "reml" not in fitted.memo:
                fitted.memo["reml"] = self.definition.by_reml(self.definition.data).fit()
            fitted = fitted.memo["reml"]
            fitted.require_maximum(f"{what} is by REML. That")
        return fitted

    @property
    def sigma(self) -> float | None:
        """The scale of a row of unit weight; None if it varies, or the family has none."""
        design = self.definition.data.get("X_scale")
        if design is None or np.ptp(design, axis=0).any():
            return None
        if any("X_scale" in factor.designs for factor in self.design.effects.values()):
            return None
        first = {name: array[:1] for name, array in self.design.arrays.items() if name != "weights"}
        row = row_values(self.fitted.problem.objective, self.fitted.params, first)
        return float(row.natural["sigma"][0])
