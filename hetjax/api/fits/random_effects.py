"""`RandomEffectsFit`: variance components and predicted effects, for any mixed model."""

import numpy as np
import pandas as pd

from hetjax.api.fits.description import Description
from hetjax.api.fits.regression import RegressionFit
from hetjax.errors import check_choice
from hetjax.inference.intervals.derived import derived


class RandomEffectsFit(RegressionFit):
    """A fit that may have random effects."""

    _effect_kinds: tuple[str, ...] = ("mode", "conditional_sd", "prediction_sd")

    @property
    def varcomp(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of one level's effects."""
        matrices = self._fitted.effect_matrices(self.params)
        return {
            name: pd.DataFrame(matrices[name], list(factor.columns), list(factor.columns))
            for name, factor in self._design.effects.items()
        }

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

        check_choice("kind", kind, self._effect_kinds)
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

    def _description(self) -> Description:
        title, about, sections = super()._description()
        if own := self._design.own_effects:
            title = title.replace("regression", "mixed model")
            about["Levels"] = ", ".join(
                f"{name} {len(factor.levels):,}" + " (known covariance)" * bool(factor.known)
                for name, factor in own.items()
            )
            sections["Random effects"] = self._indices([f"varcomp.{name}" for name in own])
        return title, about, sections

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        if not self._names.paths[rows[0]].startswith("varcomp."):
            return super()._section(whole, rows)
        extra = {name: np.full(len(whole), np.nan) for name in ("sd", "cor")}
        for quantity in derived(self._fitted).values():
            if quantity.at in rows:
                column = extra[quantity.path.partition(".")[0]]
                column[quantity.at] = quantity.of(self._fitted.optimum.values)
        return whole[["estimate", "se"]].assign(**extra).iloc[rows]
