"""The part of a formula model's fit that finds, checks and chooses its scale model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.fits import selection
from hetjax.api.fits.base import Fit
from hetjax.api.fits.cross_validation import CrossValidation, read_folds
from hetjax.api.formula import new_rows
from hetjax.api.formula.specification import caller_scope
from hetjax.design.formula.bars import split_bars
from hetjax.errors import InputError, check_whole
from hetjax.families.normal import NORMAL
from hetjax.families.student_t import STUDENT_T
from hetjax.inference.fitted_rows import RowValues, row_values
from hetjax.inference.hypotheses import wald
from hetjax.inference.prediction import regression
from hetjax.inference.selection import scale_search, validation

if TYPE_CHECKING:
    from hetjax.api.fits.regression import RegressionFit
    from hetjax.api.formula.model import FormulaModel


class ScaleTools(Fit):
    """Methods of every formula model's fit."""

    _model: "FormulaModel"
    _steps: pd.DataFrame | None = None

    def added_variable(self, term: str, given: str | None = None) -> pd.DataFrame:
        """What an added-variable plot for the scale shows: the columns of `term`, then the
        "log_squared" residuals, each less its least squares fit on the scale design.

        The slope of the last on a single column estimates that coefficient for log sigma^2.

        Args:
            term: A candidate for the scale formula, such as "x" or "I(x**2)".
            given: The scale formula to adjust for; by default the fit's own.
        """
        residuals, added = self._log_squared(), self._columns(term)
        others = self._model._data["X_scale"] if given is None else self._columns(given, True)
        parts = scale_search.added_variable(residuals, added.to_numpy(), np.asarray(others))
        if not np.any(np.nanstd(parts[:, :-1], axis=0) > 1e-9 * np.abs(added).max().to_numpy()):
            raise InputError(f"The scale already has {term!r}. Pass one without it as `given`.")
        pairs = zip([*added, "log_squared"], parts.T, strict=True)
        return pd.concat([self._per_row(part, name) for name, part in pairs], axis=1)

    def sigma_moments(
        self, data: Any = None, *, level: float = 0.95, weights: Any = None
    ) -> pd.DataFrame:
        """How well each row's sigma is estimated, taking the estimate of its log as normal.

        The columns are sigma; the mean and variance of that estimator, were sigma the truth; and
        the confidence limits lower and upper. Any random effects in the scale are at zero.

        Args:
            data: New rows, which need only the scale's columns; by default the fitted rows.
            level: As in `predict`, and so is `weights`.
        """
        self._require_scale("sigma_moments")
        self._fitted.require_maximum("sigma_moments")
        model, level = self._model, wald.check_level(level)
        arrays, rows = model._data, model._design.rows
        if data is not None:
            arrays, rows = new_rows.read(model, data, {"weights": weights}, only="X_scale")
        elif weights is not None:
            raise InputError("weights describe new rows, so pass data too.")
        columns = regression.sigma_moments(self._fitted, arrays, level)
        known = model._design.spans["X_scale"].covers(arrays["X_scale"])
        columns = {name: rows.spread(np.where(known, c, np.nan)) for name, c in columns.items()}
        return pd.DataFrame(columns, rows.index)

    def drop_unbounded(self) -> "RegressionFit":
        """This model fitted again, without the scale columns that make its likelihood unbounded.

        Those are columns that give one row a sigma of its own, or through which a search drives
        some sigma to zero. Each is held at zero, and a warning names it.
        """
        self._require_scale("drop_unbounded")
        return selection.drop_unbounded(self._model, self._fitted)

    def stepwise(
        self,
        criterion: str | Callable[[Fit], float] = "aic",
        *,
        formula: str | None = None,
        scale: str | None = None,
        formulas: Mapping[str, str] | None = None,
        keep: str | Sequence[str] = (),
    ) -> "RegressionFit":
        """Add or drop the one term, of any formula, that most lowers a criterion, until none does.

        The search starts from this fit's terms, and compares ML fits to the same rows. The model
        that it ends at is returned, fitted by this fit's method, with the path in its `steps`. An
        interaction needs its margins. Intercepts, random effects and `fixed` terms stay.

        Args:
            criterion: "aic", "bic", or a function of a fit.
            formula: The largest location formula to consider; by default the fit's own.
            scale: Likewise, and so is `formulas`.
            keep: Terms never to drop, named as in "coef.x" or "scale_coef.g"; or a whole "coef".
        """
        scope, model = caller_scope(), self._model
        texts = model._specification.changed(formula, scale, formulas)
        for name, text in texts.items():
            own = split_bars(model._specification.formulas.get(name, ""), scope)[1]
            if own and isinstance(text, str) and "|" not in text:
                texts[name] = " + ".join([text, *(bar.text for bar in own)])
        largest = model._reformulated(texts, scope, model._lasting_options())
        return selection.stepwise(model, largest, criterion, keep)

    @property
    def steps(self) -> pd.DataFrame:
        """For a fit from `stepwise`, a row per step: its change, parameters and criterion."""
        if self._steps is None:
            raise AttributeError("Only a fit that `stepwise` returned has steps.")
        return self._steps.copy()

    def cross_validate(
        self,
        folds: Any = 10,
        *,
        seed: int = 0,
        metrics: Mapping[str, Callable[[pd.DataFrame], float]] | None = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Predict each fold from a fit to the others. All the folds are fitted as one batch.

        Args:
            folds: How many, to share the rows at random and evenly; or each row's fold, as a
                column name or an array.
            seed: For that sharing, and for randomised quantile residuals.
            metrics: More of them, by name. Each takes a fold's rows of `predictions`.
            progress: Whether a run of more than two seconds shows a progress bar.
        """
        self._require_independent("Cross-validation")
        model, seed = self._model, check_whole("seed", seed, 0)
        fold, labels = read_folds(model._design, folds, seed)
        result = validation.cross_validate(self._fitted.problem, fold, seed, progress)
        return CrossValidation(model._design.rows, fold, labels, result, metrics)

    def _log_squared(self) -> np.ndarray:
        self._require_plain("The log squared residual")
        tail = self._rows.arguments.get("nu", 0.0)
        return scale_search.log_squared_residuals(self._fitted, tail)

    def _columns(self, text: Any, intercept: bool = False) -> pd.DataFrame:
        """The design of a term or formula, in the rows of the fit."""
        if not isinstance(text, str):
            raise InputError(f'Expected a term such as "x" or "log(x)"; got {text!r}.')
        design, key = self._model._design, "X_scale"
        texts = {"X": design.encoders["X"].formula.text, key: text if "~" in text else f"~ {text}"}
        design = design.reformulated(texts, caller_scope(), None)
        columns = pd.DataFrame(design.arrays[key], columns=design.encoders[key].names)
        columns = columns if intercept else columns.drop(columns="Intercept", errors="ignore")
        if not (intercept or columns.size):
            raise InputError(f"{text!r} has no column that varies.")
        return columns

    def _require_scale(self, what: str) -> None:
        if "scale_coef" not in self._names.leaves:
            raise InputError(f"{what} needs a family with a parameter 'sigma'.")

    def _require_independent(self, what: str) -> None:
        if self._model._design.effects or self._model._design.times is not None:
            raise InputError(f"{what} is not supported with random effects or correlated rows.")

    def _require_plain(self, what: str) -> None:
        self._require_independent(what)
        if self._model._specification.density not in (NORMAL, STUDENT_T):
            raise InputError(f"{what} is for the normal and t families only.")

    @functools.cached_property
    def _rows(self) -> RowValues:
        return row_values(self._fitted.problem.objective, self._fitted.params, self._model._data)

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._model._design.rows
        return pd.Series(rows.spread(values), rows.index, name=name)
