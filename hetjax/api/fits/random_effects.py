"""`RandomEffectsFit`: variance components and predicted effects, for any mixed model."""

import numpy as np
import pandas as pd

from hetjax.api.fits.regression import RegressionFit
from hetjax.errors import check_choice
from hetjax.inference.intervals.derived import derived

_ESTIMATED = {"conditional": False, "prediction": True}


class RandomEffectsFit(RegressionFit):
    """A fit that may have random effects."""

    _effect_kinds: tuple[str, ...] = ("mode", "conditional_sd", "prediction_sd")

    @property
    def varcomp(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of one level's effects."""
        matrices = self._fitted.effect_matrices(self.params)
        return {
            name: pd.DataFrame(matrices[name], list(factor.columns), list(factor.columns))
            for name, factor in self._definition.design.effects.items()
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
        from hetjax.inference.effects import blup

        check_choice("kind", kind, self._effect_kinds)
        result = {}
        for j, (name, factor) in enumerate(self._definition.design.effects.items()):
            if kind.endswith("_sd"):
                own, estimated = self._result.equations.model.effects[j], _ESTIMATED[kind[:-3]]
                matrices = blup.covariances(self._result.equations, own, estimated)
                values = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0))
            else:
                values = self._predicted(j, kind)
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
        from hetjax.inference.effects import blup

        estimated, result = _ESTIMATED[check_choice("kind", kind, _ESTIMATED)], {}
        for name, factor, own in self._result.factors():
            columns, matrices = (
                list(factor.columns),
                blup.covariances(self._result.equations, own, estimated),
            )
            frame = pd.DataFrame(
                matrices.reshape(-1, len(columns)), factor.levels.repeat(len(columns)), columns
            )
            result[name] = frame.set_index(pd.Index(columns * len(factor.levels)), append=True)
        return result

    def _predicted(self, j: int, kind: str) -> np.ndarray:
        """The effects of factor `j`, by level."""
        raise NotImplementedError

    def _description(self) -> tuple[str, dict[str, str], dict[str, list[int]]]:
        title, about, sections = super()._description()
        own = {
            n: factor
            for n, factor in self._definition.design.effects.items()
            if factor.role == "own"
        }
        if own:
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
                extra[quantity.path.partition(".")[0]][quantity.at] = quantity.of(
                    self._fitted.optimum.values
                )
        return whole[["estimate", "se"]].assign(**extra).iloc[rows]
