"""Fits with random effects: what any mixed model has, and what a generalised one adds.

The modules for their inference are imported on first use, since they bring in much of SciPy.
"""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.regression import RegressionFit
from hetjax.api.fits.shares import shares
from hetjax.api.fits.summary import Description, with_sd_and_cor
from hetjax.api.formula.methods import better_rule, is_nested
from hetjax.api.outliers import downweighting
from hetjax.engine.latent.points import Quadrature
from hetjax.errors import InputError, check_choice
from hetjax.inference.convergence import laplace_error
from hetjax.inference.convergence.probe_error import NOTABLE, probe_error

_NOTABLE = 0.1
"""An error in log sd that is worth a warning, if it is over half a standard error too."""


class RandomEffectsFit(RegressionFit):
    """A fit that may have random effects."""

    @property
    def varcomp(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of one level's effects."""
        matrices = self._fitted.effect_matrices(self.params)
        return {
            name: pd.DataFrame(matrices[name], list(factor.columns), list(factor.columns))
            for name, factor in self._design.effects.items()
        }

    def principal_components(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, those of its covariance matrix, largest first.

        The columns are sd, the share of the total variance, and a loading for each effect. There
        are as many rows as the matrix has rank. Both sd and share depend on the effects' units.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.principal_components()["subject"]["sd"].round(1).tolist()
            [24.7, 5.9]
        """
        result = {}
        for name, matrix in self.varcomp.items():
            variances, axes = (a[..., ::-1] for a in np.linalg.eigh(matrix))
            rank = self._fitted.effect_rank(name)
            variances, axes = np.maximum(variances[:rank], 0.0), axes[:, :rank]
            axes = axes * np.sign(axes[abs(axes).argmax(axis=0), np.arange(rank)])
            table = np.column_stack([variances**0.5, variances / variances.sum(), axes.T])
            index = pd.RangeIndex(1, rank + 1, name="component")
            result[name] = pd.DataFrame(table, index, ["sd", "share", *matrix.columns])
        return result

    def icc(self, **options: Any) -> pd.DataFrame:
        """Intraclass correlations: each grouping factor's share of the variance that the fixed
        effects leave, on the link's scale, and the "total" of several.

        The columns and the `options` are those of `derive`, but Wald limits are formed on the logit
        scale. With few levels, prefer method="profile" or "bootstrap".

        Example:
            >>> fit = hj.fit("reaction ~ days + (1 | subject)", hj.datasets.sleepstudy())
            >>> fit.icc().loc["subject", ["estimate", "lower", "upper"]].round(2).tolist()
            [0.59, 0.4, 0.75]
        """
        return shares(self, self._result, False, options)

    def ranef(self, kind: str = "mode") -> dict[str, pd.DataFrame]:
        """For each grouping factor, a row per level and a column per random effect.

        Args:
            kind: "mode", the predicted effects; "conditional_sd" or "prediction_sd", from the
                diagonal of `ranef_cov`; or, in a linear mixed model, "studentized", each mode
                over its own standard deviation.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.ranef()["subject"].loc["s308"].round(1).to_dict()
            {'Intercept': 2.3, 'days': 9.2}
        """
        from hetjax.inference.effects import blup, conditional_modes

        kinds = ["mode", "conditional_sd", "prediction_sd"]
        check_choice("kind", kind, [*kinds, "studentized"] if self._definition.gaussian else kinds)
        result = {}
        for j, (name, factor) in enumerate(self._design.effects.items()):
            if kind.endswith("_sd"):
                matrices = self._effect_covariances(name, kind.removesuffix("_sd"))
                values = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0))
            elif self._definition.gaussian:
                function = blup.modes if kind == "mode" else blup.studentized
                values = function(self._result.equations, self._result.effects_of(name))
            else:
                values = conditional_modes.Working.of(self._fitted).modes[j]
            result[name] = pd.DataFrame(values, factor.levels, list(factor.columns), copy=True)
        return result

    def ranef_cov(self, kind: str = "conditional") -> dict[str, pd.DataFrame]:
        """For each grouping factor, the uncertainty in each level's effects: `.loc[level]` of its
        frame is a covariance matrix. The variance parameters are taken as known.

        Args:
            kind: "conditional", that of the effects given the data and the coefficients, as in
                lme4; or "prediction", that of the prediction errors, which allows for the
                coefficients being estimated.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.ranef_cov()["subject"].loc["s308"].to_numpy().round().tolist()
            [[146.0, -21.0], [-21.0, 5.0]]
        """
        check_choice("kind", kind, ("conditional", "prediction"))
        result = {}
        for name, factor in self._design.effects.items():
            columns, levels = list(factor.columns), factor.levels
            stacked = self._effect_covariances(name, kind).reshape(-1, len(columns))
            frame = pd.DataFrame(stacked, levels.repeat(len(columns)), columns)
            result[name] = frame.set_index(pd.Index(columns * len(levels)), append=True)
        return result

    def _effect_covariances(self, name: str, kind: str) -> np.ndarray:
        from hetjax.inference.effects import blup

        effects = self._result.effects_of(name)
        return blup.covariances(self._result.equations, effects, kind == "prediction")

    def _doubt(self) -> str | None:
        if (error := probe_error(self._fitted)) is None or not error.estimates > NOTABLE:
            return None
        return (
            f"With {error.probes:,} probes, an estimate has a Monte Carlo error of "
            f"{error.estimates:.2g} standard errors. Four times as many would halve it: use "
            f"integrate=hj.Iterative(probes={4 * error.probes})."
        )

    def _description(self) -> Description:
        title, about, sections = super()._description()
        if own := self._design.own_effects:
            title = title.replace("regression", "mixed model")
            about["Levels"] = ", ".join(
                f"{name} {len(factor.levels):,}" + " (known covariance)" * factor.related
                for name, factor in own.items()
            )
            if error := probe_error(self._fitted):
                about["Matrix-free"] = str(error)
            sections["Random effects"] = self._indices([f"varcomp.{name}" for name in own])
        if self._design.shifts:
            title += ", with variance shifts"
            sections["Variance shifts"] = downweighting.positions(self._result)
        return title, about, sections

    def outlier_weights(self, by: str | None = None) -> pd.Series:
        """The share of the usual weight that each unit keeps, so that small values mark outliers.

        Under the t that is the expected precision given the data. After `Scan.downweight` it is the
        unit's usual variance over that with its shifts. Otherwise it is 1.

        Args:
            by: A grouping factor, for the weights of its levels' effects. By default they are
                those of the rows' errors.

        Example:
            >>> scan = hj.fit("time ~ dist + climb", hj.datasets.hills()).outliers()
            >>> scan.downweight([6, 17]).outlier_weights().nsmallest(3).round(2).to_dict()
            {17: 0.01, 6: 0.02, 0: 1.0}
            >>> data = hj.datasets.orthodont()
            >>> fit = hj.fit("distance ~ age + (1 | subject)", data, effects=hj.StudentT(nu=4))
            >>> fit.outlier_weights(by="subject").nsmallest(2).round(1).to_dict()
            {'M10': 0.3, 'F10': 0.3}
        """
        from hetjax.inference.effects import conditional_modes

        if by is None and self._design.shifts:
            return self._result.per_row(downweighting.row_weights(self._result), "outlier_weight")
        if by is None:
            return super().outlier_weights()
        if not (factors := self._design.own_effects):
            raise InputError("by names a grouping factor, and this fit has no random effects.")
        weights = downweighting.level_weights(self._result, check_choice("by", by, factors))
        if not self._result.definition.gaussian:
            weights *= conditional_modes.precisions(self._fitted)[list(factors).index(by)]
        return pd.Series(weights, factors[by].levels, name="outlier_weight")

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        if self._design.shifts and rows == downweighting.positions(self._result):
            return self.shifts
        if not self._names.paths[rows[0]].startswith("varcomp."):
            return super()._section(whole, rows)
        return with_sd_and_cor(self._fitted, whole, rows)


class GeneralisedMixedFit(RandomEffectsFit):
    """What `hj.fit` returns for random effects, unless the model is linear and Gaussian.

    Residuals and the weights of rows are those at the mode of the effects.
    """

    def _prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float, df: Any
    ) -> dict[str, np.ndarray]:
        from hetjax.inference.prediction.generalised_mixed import predict

        return predict(self._fitted, arrays, codes, random, interval, level)

    def _mixture(self, arrays: Any, codes: Any, random: str) -> Any:
        from hetjax.inference.prediction.generalised_mixed import mixture

        return mixture(self._fitted, arrays, codes, random)

    def _added_variance(self, arrays: Any, codes: Any, random: str) -> tuple[Any, Any]:
        # Effects that are t, or that enter log sigma, leave exp(y) with no mean.
        new = np.any([each[0] < 0 for each in codes.values() if each is not None], axis=0)
        return np.where(
            (random == "marginal") | ((random == "conditional") & new), np.inf, 0.0
        ), 0.0

    def _doubt(self) -> str | None:
        if super()._doubt() or not self._definition.specification.laplace_by_default:
            return super()._doubt()
        steps = laplace_error.steps(self._fitted)
        off = {k: step for k, (step, se) in steps.items() if abs(step) > max(_NOTABLE, se / 2)}
        if not off:
            return None
        factors = self._design.effects.values()
        exact = len(factors) == 1 or is_nested(self._design)
        exact = exact and not any(factor.related for factor in factors)
        ways = [f"{name!r} too {'small' if step > 0 else 'large'}" for name, step in off.items()]
        return (
            f"Laplace's method is poor with so little data in each level: a quick check finds the "
            f"standard deviation of {' and '.join(ways)}, and the coefficients may be off too. "
            + ("A posterior has no such error." if self._design.smoothed else better_rule(exact))
        )

    def _description(self) -> Description:
        title, about, sections = super()._description()
        rule, about["Integration"] = self._definition.rule, "Laplace"
        t_effects = "effects_nu" in self.params
        if isinstance(rule, Quadrature):
            over = ["each level's precision"] if t_effects else []
            over += [f"{rule.nodes} nodes"] if rule.nodes > 1 else []
            about["Integration"] = f"adaptive quadrature over {' and '.join(over)}"
        if any(shift.by_row for shift in self._design.shifts):
            others = len(self._design.own_effects) or not all(s.by_row for s in self._design.shifts)
            about["Integration"] = "quadrature by row" + f", then {about['Integration']}" * bool(
                others
            )
        if self._definition.specification.method == "pql":
            del about["Integration"]
        if t_effects:
            title += ", with t effects"
            sections["Their tails"] = self._indices(
                [f"effects_nu.{name}" for name in self._design.own_effects]
            )
        return title, about, sections
