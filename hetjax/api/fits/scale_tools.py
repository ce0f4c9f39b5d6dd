"""The part of a formula model's fit that finds, checks and chooses its scale model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hetjax.api.fits import selection
from hetjax.api.fits.base import Fit
from hetjax.api.fits.cross_validation import CrossValidation, Metrics, read_folds
from hetjax.api.fits.reporting import FormulaTools
from hetjax.api.formula import new_rows
from hetjax.api.formula.definition import FormulaDefinition, FormulaResult
from hetjax.api.formula.specification import caller_scope
from hetjax.design.build import Design
from hetjax.design.formula.algebra import split_bars
from hetjax.errors import InputError, check_whole
from hetjax.inference.hypotheses import wald
from hetjax.inference.prediction import regression
from hetjax.inference.selection import scale_search, validation


class ScaleTools(FormulaTools):
    """A formula fit's scale diagnostics, stepwise selection and cross-validation."""

    _definition: FormulaDefinition
    _result: FormulaResult

    @property
    def _design(self) -> Design:
        return self._result.design

    def added_variable(self, term: str, given: str | None = None) -> pd.DataFrame:
        """What an added-variable plot for the scale shows: the columns of `term`, then the
        "log_squared" residuals, each less its least squares fit on the scale design.

        The slope of the last on a single column estimates that coefficient for log sigma^2.

        Args:
            term: A candidate for the scale formula, such as "x" or "I(x**2)".
            given: The scale formula to adjust for; by default the fit's own.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.added_variable("diameter").corr().loc["diameter"].round(2).to_dict()
            {'diameter': 1.0, 'log_squared': 0.34}
        """
        residuals, added = self._result.log_squared(), self._result.columns(term)
        scale = self._design.arrays["X_scale"]
        others = scale if given is None else self._result.columns(given, True)
        parts = scale_search.added_variable(residuals, added.to_numpy(), np.asarray(others))
        if not np.any(np.nanstd(parts[:, :-1], axis=0) > 1e-9 * np.abs(added).max().to_numpy()):
            raise InputError(f"The scale already has {term!r}. Pass one without it as `given`.")
        pairs = zip([*added, "log_squared"], parts.T, strict=True)
        return pd.concat([self._result.per_row(part, name) for name, part in pairs], axis=1)

    def sigma_moments(
        self, data: Any = None, *, level: float = 0.95, weights: Any = None
    ) -> pd.DataFrame:
        """How well each row's sigma is estimated, taking the estimate of its log as normal.

        The columns are sigma; the mean and variance of that estimator, were sigma the truth; and
        the confidence limits lower and upper. Any random effects in the scale are at zero.

        Args:
            data: New rows, which need only the scale's columns; by default the fitted rows.
            level: As in `predict`, and so is `weights`.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ diameter")
            >>> fit.sigma_moments({"diameter": [10, 20]})["upper"].round(1).tolist()
            [2.7, 26.1]
        """
        self._result.require_scale("sigma_moments")
        self._fitted.require_maximum("sigma_moments")
        model, level = self._definition, wald.check_level(level)
        arrays, rows = model.data, model.design.rows
        if data is not None:
            arrays, rows = new_rows.read(model, data, {"weights": weights}, only="X_scale")
        elif weights is not None:
            raise InputError("weights describe new rows, so pass data too.")
        columns = regression.sigma_moments(self._fitted, arrays, level)
        known = model.design.spans["X_scale"].covers(arrays["X_scale"])
        return rows.frame({name: np.where(known, c, np.nan) for name, c in columns.items()})

    def drop_unbounded(self) -> Self:
        """This model fitted again, without the scale columns that make its likelihood unbounded.

        Those are columns that give one row a sigma of its own, or through which a search drives
        some sigma to zero. Each is held at zero, and a warning names it.

        Example:
            >>> import warnings
            >>> data = hj.datasets.trees().eval("largest = diameter > 20")
            >>> with warnings.catch_warnings(action="ignore"):  # one tree has a sigma of its own
            ...     fit = hj.fit("volume ~ diameter", data, scale="~ largest").drop_unbounded()
            >>> fit.scale_coef.round(2).tolist()
            [1.45, 0.0]
        """
        self._result.require_scale("drop_unbounded")
        fit: Self = self._fit_of(selection.drop_unbounded(self._definition, self._fitted))
        return fit

    def stepwise(
        self,
        criterion: str | Callable[[Fit], float] = "aic",
        *,
        formula: str | None = None,
        scale: str | None = None,
        formulas: Mapping[str, str] | None = None,
        keep: str | Sequence[str] = (),
    ) -> Self:
        """Add or drop the one term, of any formula, that most lowers a criterion, until none does.

        The search starts from this fit's terms, and compares ML fits to the same rows. The model
        that it ends at is returned, fitted by this fit's method, with the path in its `steps`. An
        interaction needs its margins. Intercepts, random effects and `fixed` terms stay.

        Args:
            criterion: "aic", "bic", or a function of a fit.
            formula: The largest location formula to consider; by default the fit's own.
            scale: Likewise, and so is `formulas`.
            keep: Terms never to drop, named as in "coef.x" or "scale_coef.g"; or a whole "coef".

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> best = fit.stepwise(formula="~ diameter + height", scale="~ diameter + height")
            >>> best.steps["change"].tolist()
            ['start', '+ scale_coef.diameter', '+ coef.height', '+ scale_coef.height']
        """
        scope, model = caller_scope(), self._definition
        texts = model.specification.changed(formula, scale, formulas)
        for name, text in texts.items():
            own = split_bars(model.specification.formulas.get(name, ""), scope)[1]
            if own and isinstance(text, str) and "|" not in text:
                texts[name] = " + ".join([text, *(bar.text for bar in own)])
        largest = model.reformulated(texts, scope, model.lasting_options())
        fit: Self = self._fit_of(selection.stepwise(model, largest, criterion, keep, self._fit_of))
        return fit

    @property
    def steps(self) -> pd.DataFrame:
        """For a fit from `stepwise`, a row per step: its change, parameters and criterion."""
        if self._result.steps is None:
            raise AttributeError("Only a fit that `stepwise` returned has steps.")
        return self._result.steps.copy()

    def cross_validate(
        self,
        folds: Any = 10,
        *,
        seed: int = 0,
        metrics: Metrics | None = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Predict each fold from a fit to the others. All the folds are fitted as one batch.

        Args:
            folds: How many, to share the rows at random and evenly; or each row's fold, as a
                column name or an array.
            seed: For that sharing, and for randomised quantile residuals.
            metrics: More of them, by name. Each takes a fold's rows of `predictions`.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.cross_validate(folds=5).table["rows"].tolist()
            [7, 6, 6, 6, 6]
        """
        self._result.require_independent("Cross-validation")
        seed = check_whole("seed", seed, 0)
        folds = read_folds(self._design, folds, seed)
        result = validation.cross_validate(self._fitted.problem, folds[0], seed, progress)
        return CrossValidation(self._design.rows, folds, result, metrics)
