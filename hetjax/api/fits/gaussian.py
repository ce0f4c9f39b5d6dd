"""The fit of a Gaussian model: its diagnostics.

The modules for these are imported on first use, since they bring in much of SciPy.
"""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.fits.random_effects import RandomEffectsFit
from hetjax.api.fits.regression import ANY_FAMILY
from hetjax.api.fits.summary import Description
from hetjax.api.formula import dependence, positions
from hetjax.errors import InputError, check_choice
from hetjax.inference.hypotheses import wald
from hetjax.inference.intervals.derived import derived
from hetjax.inference.prediction import regression
from hetjax.inference.prediction.distribution import Mixture


class GaussianFit(RandomEffectsFit):
    """What `hj.fit` returns for the normal family, with random effects or without."""

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, the residual's included, or effects are perfectly
        correlated."""
        scale = self._fitted.optimum.stuck[self._names.leaves["scale_coef"]]
        return super().singular or (self.converged and bool(scale.any()))

    def residuals(self, kind: str | None = None, by: Any = None, *, seed: int = 0) -> pd.Series:
        """Residuals for each row, or statistics for each group of rows. The manual's pages on
        diagnostics say which to use, and have their formulas.

        Args:
            kind: For rows, with the predicted effects taken out: "response" (the default, also
                called "conditional"), "scaled", "studentized", "external", "whitened", "deletion"
                or "orthogonal". With them left in: "marginal", "marginal_scaled",
                "marginal_studentized" or "cholesky". Also "effects", "effects_studentized",
                "lack_of_fit", "quantile" and "log_squared". For groups: "t2" (the default),
                "t2_external", "distance", "covariance_check", "lack_of_fit" or "effects_distance".
            by: A grouping factor or any column; or several columns, as a list or as "a:b".
            seed: Unused, since no Gaussian residual is randomised.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.residuals("studentized").abs().nlargest(2).round(1).to_dict()
            {56: 5.5, 59: 4.6}
        """
        from hetjax.inference.effects import blup
        from hetjax.inference.residuals import gaussian

        if by is None:
            kind = "response" if kind in (None, "conditional") else kind
            if kind in gaussian.GROUP_KINDS and kind not in gaussian.ROW_KINDS:
                raise InputError(f"kind={kind!r} is for groups of rows, so it needs `by`.")
            kind = check_choice("kind", kind, [*gaussian.ROW_KINDS, *ANY_FAMILY])
            if kind == "quantile":
                in_series = self._design.times is not None
                return self.residuals("whitened" if in_series else "scaled").rename(kind)
            plain = kind in ("response", "scaled") and not self._design.effects
            if plain or kind == "log_squared":
                return super().residuals(kind)
            return self._result.per_row(gaussian.by_row(self._result.equations, kind), kind)
        kinds = (*gaussian.GROUP_KINDS, "effects_distance")
        kind = check_choice("With `by`, kind", kind or "t2", kinds)
        if kind == "effects_distance":
            check_choice("For this kind, by", by, self._design.effects)
            distances = blup.distances(self._result.equations, self._result.effects_of(by))
            return pd.Series(distances, self._design.effects[by].levels, name=kind)
        codes, levels = self._design.groups(by)
        return pd.Series(gaussian.by_group(self._result.equations, kind, codes), levels, name=kind)

    def residual_cov(self, subject: Any = None) -> pd.DataFrame:
        """The fitted covariance matrix of correlated residuals, labelled by visit or position.

        Args:
            subject: A level of the correlation's `by`, for that subject's own rows and weights; or
                one of its `group`. By default it is the matrix of all visits, at a weight of one,
                and those of any groups are stacked. If sigma or the positions differ by subject,
                the default is the subject with most rows.

        Example:
            >>> data, within = hj.datasets.orthodont(), hj.AR1("age", by="subject")
            >>> hj.fit("distance ~ age", data, correlation=within).residual_cov("M01").shape
            (4, 4)
        """
        return positions.covariance(self._result, subject)

    def leverage(self, kind: str = "joint", by: Any = None) -> pd.Series:
        """How far each row's response moves its own fitted value; or a group's mean of that.

        Args:
            kind: "joint", through the fixed and the random effects; "fixed" or "fixed_symmetric";
                "random" or "demidenko_stukel"; or "effects_as_fixed", with no shrinkage.
            by: As in `residuals`.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills())
            >>> fit.leverage().nlargest(2).round(2).to_dict()
            {10: 0.69, 6: 0.42}
        """
        from hetjax.inference.residuals import gaussian

        check_choice("kind", kind, gaussian.LEVERAGES)
        values = gaussian.leverage(self._result.equations, kind)
        if by is None:
            return self._result.per_row(values, kind)
        codes, levels = self._design.groups(by)
        return pd.Series(np.bincount(codes, values) / np.bincount(codes), levels, name=kind)

    def cooks_distance(
        self,
        kind: str = "fixed",
        by: Any = None,
        *,
        information: str = "expected",
        progress: bool = True,
    ) -> pd.Series:
        """How far the REML estimates move if an observation, or a group, is deleted and every
        parameter is estimated again. It is NaN where that fit has no maximum, and for
        "fixed" where some coefficient rests on the unit alone.

        Args:
            kind: "fixed", for the coefficients; "variance", for the variance components; or
                "variance_ratio", for the residual variance and the others' ratios to it.
            by: As in `residuals`.
            information: What measures a change in variances; as in `outliers`, like `progress`.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills())
            >>> fit.cooks_distance().nlargest(2).round(2).to_dict()
            {6: 1.89, 17: 0.41}
        """
        from hetjax.api.outliers.units import Units
        from hetjax.outliers import cook, scanner
        from hetjax.outliers.information import INFORMATIONS

        check_choice("kind", kind, cook.KINDS)
        check_choice("information", information, INFORMATIONS)
        units = Units.to_delete(self._design, by)
        own = scanner.Scanner(self._result.restricted("Cook's distance"), units.selection)
        key, memo = ("deletions", units.by), own.fitted.memo
        if key not in memo:
            memo[key] = cook.deletions(own, progress)
        values = cook.distances(own, memo[key], kind, information)
        return pd.Series(units.spread(values), units.index, name="cooks_distance")

    def _prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float, df: Any
    ) -> dict[str, np.ndarray]:
        if not self._design.is_dependent:
            return super()._prediction(arrays, codes, random, interval, level, df)
        from hetjax.inference.effects import blup

        columns, shift, variance = regression.predict(self._fitted, arrays, None, level), 0.0, 0.0
        if interval is not None:
            self._fitted.require_maximum("An interval")
        if len(arrays["X"]) and (random == "conditional" or interval is not None):
            equations = self._result.equations.with_errors_of(self._fitted)
            shift, variance = blup.contribution(equations, arrays, codes, random, interval)
        critical = wald.critical_value(level, df)
        return regression.with_effects(columns, shift, variance, interval, critical)

    def _mixture(self, arrays: Any, codes: Any, random: str) -> Mixture:
        mixture = super()._mixture(arrays, codes, random)
        if not (self._design.is_dependent and len(arrays["X"])):
            return mixture
        from hetjax.inference.effects import blup

        (shift, whole), (_, of_mean) = (
            blup.contribution(self._result.equations, arrays, codes, random, interval)
            for interval in ("prediction", "confidence")
        )
        # What the effects and any kriging add to a row's variance is carried as a known one.
        etas = mixture.etas + np.multiply.outer(shift + 0 * whole, [1.0, 0.0])
        variances = arrays.get("variances", 0.0) + whole - of_mean
        return mixture._replace(etas=etas, data={**arrays, "variances": variances})

    def _added_variance(self, arrays: Any, codes: Any, random: str) -> tuple[Any, Any]:
        if not (self._design.is_dependent and len(arrays["X"])):
            return 0.0, 0.0
        from hetjax.inference.means.quantity import NewEffects

        added = self._mixture(arrays, codes, random).data["variances"] - arrays.get(
            "variances", 0.0
        )
        designs = {}
        for name, factor in self._design.own_effects.items() if random != "zero" else ():
            if factor.coding:
                new = True if random == "marginal" else codes[name].T < 0
                among = 1.0 if factor.known is None else np.diagonal(factor.known[0]).mean()
                designs[name] = (arrays[factor.key] * new * np.sqrt(among))[:, None]
        if not any(design.any() for design in designs.values()):
            return added, 0.0
        return added, NewEffects(self._fitted, designs).gradient(np.ones((len(added), 1, 1)))

    def _description(self) -> Description:
        title, about, sections = super()._description()
        title, design = title.replace("Gaussian mixed", "Linear mixed"), self._design
        if design.times is not None:
            names = list(dependence.correlation_parameters(design))
            about["Residuals"] = dependence.describe(design)
            if (unit := design.dependence.time_unit) != 1:
                about["Residuals"] += f"; {', '.join(names)} is across {unit:.6g}"
            sections["Correlation"] = self._indices(names)
        sigma = derived(self._fitted.problem).get("sigma")
        if sigma is not None and wald.default_df(self._fitted) and not design.own_effects:
            about["Sigma"] = f"{sigma.of(self._fitted.optimum.values):.5g}"
        return title, about, sections
