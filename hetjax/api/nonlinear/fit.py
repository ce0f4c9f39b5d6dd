"""The fit of a nonlinear formula model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.fits.composed import ComposedFit
from hetjax.api.fits.gaussian import GaussianFit
from hetjax.api.fits.regression import RegressionFit, family_title, residuals_of, row_facts
from hetjax.api.fits.reporting import FormulaTools
from hetjax.api.fits.summary import Description
from hetjax.api.formula import dependence, methods, new_rows
from hetjax.api.nonlinear.definition import NonlinearDefinition
from hetjax.api.plots.rows import draw
from hetjax.engine.latent.points import Quadrature
from hetjax.errors import InputError, check_choice
from hetjax.inference.hypotheses import wald
from hetjax.inference.intervals.derived import derived
from hetjax.inference.prediction.nonlinear import Predictor


class NonlinearFit(ComposedFit, FormulaTools):
    """What `hj.fit` returns with `nonlinear`. Each of the curve's parameters is an entry of
    `params`, which holds the coefficients of its formula."""

    _definition: NonlinearDefinition

    if not TYPE_CHECKING:
        _series, scale_coef = RegressionFit._series, RegressionFit.scale_coef
        scale_se = RegressionFit.scale_se

        def __getattr__(self, name: str) -> Any:
            if hasattr(GaussianFit, name) and not hasattr(type(self), name):
                raise AttributeError(f"A fit with {self._definition.what} has no {name}.")
            return object.__getattribute__(self, name)

    @property
    def coef(self) -> pd.Series:
        """The coefficients of all the curve's parameters, by path."""
        at, paths = self._definition.rows_of(None)
        return pd.Series(self._fitted.optimum.values[at], paths, name="coef")

    @property
    def coef_se(self) -> pd.Series:
        """The standard errors of `coef`."""
        at, paths = self._definition.rows_of(None)
        return pd.Series(self._fitted.optimum.se[at], paths, name="coef_se")

    @property
    def sigma(self) -> float | None:
        """The scale of a row of unit weight, or None if the scale formula lets it vary."""
        sigma = derived(self._fitted.problem).get("sigma")
        if sigma is None or any("X_scale" in f.designs for f in self._definition.factors.values()):
            return None
        return float(sigma.of(self._fitted.optimum.values))

    def predict(
        self,
        data: Any = None,
        random: str | Sequence[str] = "conditional",
        interval: str | None = None,
        *,
        level: float = 0.95,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Predictions, with the arguments and the columns that a linear model's have.

        "zero" gives the curve of a typical group, and "marginal" the average of all groups' curves.

        Example:
            >>> data, parts = hj.datasets.trees(), {"a": "~ 1", "b": "~ 1"}
            >>> fit = hj.fit("volume ~ a * diameter^b", data, nonlinear=parts, start={"b": 2})
            >>> new = fit.predict({"diameter": [20]}, interval="confidence")
            >>> new[["lower", "mean", "upper"]].iloc[0].round().tolist()
            [67.0, 70.0, 74.0]
        """
        model, level = self._definition, wald.check_level(level)
        given = {"weights": weights, "offset": offset, "trials": trials}
        if offset is not None and model.specification.curve:
            raise InputError("A nonlinear mean takes no offset.")
        given |= dict.fromkeys(model.specification.sources)
        random, kept = new_rows.read_random(model.design, random)
        arrays, codes, rows = new_rows.chosen(
            model, data, random, interval, given, None, random != "zero", kept
        )
        for factor in model.factors.values():
            arrays.setdefault(factor.key, np.zeros((len(rows.used), len(factor.columns))))
        if not len(rows.used):
            return rows.frame(dict.fromkeys(self.predict(interval=interval), np.empty(0)))
        df = wald.degrees_of_freedom(self._fitted)[0]
        columns = Predictor(self._fitted, arrays, codes).columns(random, interval, level, df)
        if data is not None:
            new_rows.blank_unsupported(model, columns, arrays, rows)
        return rows.frame(columns)

    def residuals(self, kind: str = "response", *, seed: int = 0) -> pd.Series:
        """Residuals for each row, given the predicted effects. The kinds are those of a model with
        independent rows that is not Gaussian, and take no account of any correlation.

        Example:
            >>> data, parts = hj.datasets.trees(), {"a": "~ 1", "b": "~ 1"}
            >>> fit = hj.fit("volume ~ a * diameter^b", data, nonlinear=parts, start={"b": 2})
            >>> print(fit.residuals("scaled").idxmin())
            19
        """
        model = self._definition
        codes = {name: factor.codes for name, factor in model.factors.items()}
        rows = Predictor(self._fitted, model.data, codes).values(model.data)
        values = residuals_of(model.specification.density, model.data["y"], rows, kind, seed)
        selection = model.design.rows
        return pd.Series(selection.spread(values), selection.index, name=kind)

    def plot(
        self, kind: str = "profile", term: Any = None, *, ax: Any = None, label: str | None = None
    ) -> Any:
        """Draw the "profile", "curves", "interaction" or "smooths" plot that a linear model has.

        Example:
            >>> parts = {"a": "~ 1 + (1 | subject)", "b": "~ 1"}
            >>> data, start = hj.datasets.sleepstudy(), {"a": 250, "b": 0.03}
            >>> fit = hj.fit("reaction ~ a * exp(b * days)", data, nonlinear=parts, start=start)
            >>> len(fit.plot("curves"))
            18
        """
        kind = check_choice("kind", kind, ("profile", "curves", "interaction", "smooths"))
        return draw(self, kind, term, ax, label, 0)

    def _description(self) -> Description:
        model, design, names = self._definition, self._definition.design, self._names
        specification: Any = model.specification
        curve, location = specification.curve, design.location
        about = {"Mean": f"{location.response} ~ {curve.text}" if curve else location.text}
        about |= {" + ".join(key): text for key, text in specification.nonlinear.items()}
        for name, predictor in list(specification.predictors.items())[1:]:
            if predictor.design is not None:
                about["Scale" if name == "sigma" else name] = specification.formulas[name]
        about |= {"Scale": specification.whole_scale} if specification.following else {}
        about |= row_facts(design) | self._levels()
        if design.times is not None:
            about["Residuals"] = dependence.describe(design)
        if design.effects:
            nodes = model.rule.nodes if isinstance(model.rule, Quadrature) else 0
            about["Integration"] = f"adaptive quadrature over {nodes} nodes" if nodes else "Laplace"
        sections = {"Mean": self._indices(model.default_part)}
        if "scale_coef" in names.leaves:
            link = specification.scale_link.name.replace("_", " ")
            sections[f"Scale ({link})"] = self._indices("scale_coef")
        effects = self._indices("varcomp") if design.effects else []
        shown = set(effects).union(*sections.values())
        sections["Other"] = [i for i in self._indices(None) if i not in shown]
        kind = "mixed model" if design.effects else "regression"
        method = methods.describe(specification.method)
        title = (
            f"{family_title(specification.density)}{' nonlinear' * bool(curve)} {kind} by {method}"
        )
        return title, about, sections | {"Random effects": effects}
