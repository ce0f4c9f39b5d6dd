"""The fit of a Gaussian model: random effects, analysis of variance, diagnostics and outliers.

The modules for these are imported on first use, since they bring in much of SciPy.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api import downweighting
from hetjax.api.regression_fit import RegressionFit
from hetjax.design.formula import factors_of
from hetjax.errors import InputError, check_choice, listing
from hetjax.inference import prediction, wald
from hetjax.inference.derived import derived
from hetjax.inference.linear import anova
from hetjax.inference.problem import Fitted

if TYPE_CHECKING:
    from hetjax.api.scan import Scan
    from hetjax.inference.linear.equations import Equations

_ESTIMATED = {"conditional": False, "prediction": True}


class GaussianFit(RegressionFit):
    """What `hj.fit` returns for the normal family, with random effects or without."""

    @property
    def varcomp(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of one level's effects."""
        matrices = self.params.get("varcomp", {})
        return {
            name: pd.DataFrame(matrices[name], list(factor.columns), list(factor.columns))
            for name, factor in self._model._design.effects.items()
        }

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, the residual's included, or effects are perfectly
        correlated."""
        scale = self._fitted.optimum.stuck[self._names.leaves["scale_coef"]]
        return super().singular or (self.converged and bool(scale.any()))

    def ranef(self, kind: str = "mode") -> dict[str, pd.DataFrame]:
        """For each grouping factor, a row per level and a column per random effect.

        Args:
            kind: "mode", the predicted effects; "conditional_sd" or "prediction_sd", from the
                diagonal of `ranef_cov`; or "studentized", each mode over its own standard
                deviation.
        """
        from hetjax.inference.linear import effects

        check_choice("kind", kind, ("mode", "conditional_sd", "prediction_sd", "studentized"))
        result = {}
        for name, factor, own in self._factors():
            if kind.endswith("_sd"):
                matrices = effects.covariances(self._equations, own, _ESTIMATED[kind[:-3]])
                values = np.sqrt(np.maximum(np.diagonal(matrices, axis1=1, axis2=2), 0.0))
            else:
                values = (effects.modes if kind == "mode" else effects.studentized)(
                    self._equations, own
                )
            result[name] = pd.DataFrame(values, factor.levels, list(factor.columns))
        return result

    def ranef_cov(self, kind: str = "conditional") -> dict[str, pd.DataFrame]:
        """For each grouping factor, the uncertainty in each level's effects: `.loc[level]` of its
        frame is a covariance matrix. The variance parameters are taken as known.

        Args:
            kind: "conditional", that of the effects given the data and the coefficients, as in
                lme4; or "prediction", that of the prediction errors, which allows for the
                coefficients being estimated.
        """
        from hetjax.inference.linear import effects

        estimated, result = _ESTIMATED[check_choice("kind", kind, _ESTIMATED)], {}
        for name, factor, own in self._factors():
            columns, matrices = (
                list(factor.columns),
                effects.covariances(self._equations, own, estimated),
            )
            frame = pd.DataFrame(
                matrices.reshape(-1, len(columns)), factor.levels.repeat(len(columns)), columns
            )
            result[name] = frame.set_index(pd.Index(columns * len(factor.levels)), append=True)
        return result

    def residuals(self, kind: str | None = None, by: Any = None) -> pd.Series:
        """Residuals for each row, or statistics for each group of rows. The manual's page on
        diagnostics has their formulas.

        Args:
            kind: For rows, with the predicted effects taken out: "response" (the default, also
                called "conditional"), "scaled", "studentized", "external", "whitened", "deletion"
                or "orthogonal". With them left in: "marginal", "marginal_scaled",
                "marginal_studentized" or "cholesky". Also "effects", "effects_studentized" and
                "lack_of_fit". For groups: "t2" (the default), "t2_external", "distance",
                "covariance_check", "lack_of_fit" or "effects_distance".
            by: A grouping factor or any column; or several columns, as a list or as "a:b".
        """
        from hetjax.inference.linear import effects, residuals

        if by is None:
            kind = "response" if kind in (None, "conditional") else kind
            if kind in residuals.GROUP_KINDS and kind not in residuals.ROW_KINDS:
                raise InputError(f"kind={kind!r} is for groups of rows, so it needs `by`.")
            kind = check_choice("kind", kind, residuals.ROW_KINDS)
            if kind in ("response", "scaled") and not self._model._design.effects:
                return super().residuals(kind)
            return self._per_row(residuals.by_row(self._equations, kind), kind)
        kind = check_choice(
            "With `by`, kind", kind or "t2", (*residuals.GROUP_KINDS, "effects_distance")
        )
        if kind == "effects_distance":
            check_choice("For this kind, by", by, self._model._design.effects)
            _, factor, own = next(each for each in self._factors() if each[0] == by)
            return pd.Series(effects.distances(self._equations, own), factor.levels, name=kind)
        codes, levels = self._model._design.groups(by)
        return pd.Series(residuals.by_group(self._equations, kind, codes), levels, name=kind)

    def leverage(self, kind: str = "joint", by: Any = None) -> pd.Series:
        """How far each row's response moves its own fitted value; or a group's mean of that.

        Args:
            kind: "joint", through the fixed and the random effects; "fixed" or "fixed_symmetric";
                "random" or "demidenko_stukel"; or "effects_as_fixed", with no shrinkage.
            by: As in `residuals`.
        """
        from hetjax.inference.linear import residuals

        values = residuals.leverage(
            self._equations, check_choice("kind", kind, residuals.LEVERAGES)
        )
        if by is None:
            return self._per_row(values, kind)
        codes, levels = self._model._design.groups(by)
        return pd.Series(np.bincount(codes, values) / np.bincount(codes), levels, name=kind)

    def outliers(
        self,
        by: Any = None,
        shift: str | None = None,
        term: Any = None,
        test: str = "lrt",
        *,
        information: str | None = None,
        progress: bool = True,
    ) -> "Scan":
        """Test each observation, or each group, for a variance of its own, by REML.

        Args:
            by: Groups, as in `residuals`, or the name of a matrix in `Z`.
            shift: What a group may have: a larger variance of its random "effect", the default;
                one "correlated" effect that its rows share, which stands in for the default if
                `by` has no random effects; one "common" larger variance for its rows; or a
                "separate" one for each.
            term: For "effect", one of the factor's effects, or a list of them with a variance
                each. By default the intercept.
            test: "lrt", with all variance parameters estimated again; "partial_lrt", with only
                their overall scale; "score" or "partial_score"; "one_step_a" or "one_step_b";
                or "t2", the squared studentized residual.
            information: For score and one-step tests: "expected", the default, "observed",
                "average" or "exact_average".
            progress: Whether a run of more than two seconds shows a progress bar.
        """
        from hetjax.api.scan import Scan
        from hetjax.api.units import Units, read_test

        units = Units.of(self._model._design, by, shift, term)
        return Scan(self, units, read_test(test, information, units.selection), progress)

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
            information: What measures a change in variances, as in `outliers`.
            progress: Likewise.
        """
        from hetjax.api.units import Units
        from hetjax.inference.outliers import cook, scanner
        from hetjax.inference.outliers.information import INFORMATIONS

        check_choice("kind", kind, cook.KINDS)
        check_choice("information", information, INFORMATIONS)
        units = Units.to_delete(self._model._design, by)
        own = scanner.Scanner(self._restricted("Cook's distance"), units.selection)
        key, memo = ("deletions", units.by), own.fitted.memo
        if key not in memo:
            memo[key] = cook.deletions(own, progress)
        values = cook.distances(own, memo[key], kind, information)
        return pd.Series(units.spread(values), units.index, name="cooks_distance")

    @property
    def shifts(self) -> pd.DataFrame:
        """A row for each shift that `Scan.downweight` added: its variance and se, omega, and the
        weight that is left to the unit, which is its usual variance over that with the shift."""
        return downweighting.shift_table(self)

    def outlier_weights(self) -> pd.Series:
        """Each row's residual variance over that with its shifts, so 1 unless `Scan.downweight`
        gave its error one."""
        return self._per_row(downweighting.row_weights(self), "outlier_weight")

    def anova(self, type: int = 3, *, df: str | None = None) -> pd.DataFrame:
        """An F test of each term of the location: columns statistic, df, den_df and p_value.

        The statistics do not depend on how the factors were coded.

        Args:
            type: 3 tests a term after all others, with its factors averaged equally over any
                that they interact with; 2, after those that do not contain it; 1, after those
                before it.
            df: As in `table`.
        """
        if type not in (1, 2, 3):
            raise InputError(f"type must be 1, 2 or 3; got {type!r}.")
        self._fitted.require_maximum("An analysis of variance")
        encoder, optimum = self._model._design.encoders["X"], self._fitted.optimum
        count, indices = len(encoder.names), encoder.terms
        terms = {frozenset(f.expr for f in factors_of([t])): list(at) for t, at in indices.items()}
        estimated = self._fitted.free[:count]
        if type != 3:
            rows = anova.by_term(type, terms, optimum.vcov[:count, :count], estimated)
        elif not any(len(factors) > 1 and factors & encoder.levels.keys() for factors in terms):
            rows = [np.eye(count)[[i for i in at if estimated[i]]] for at in terms.values()]
        elif estimated.all():
            rows = self._model._design.in_sum_coding()
        else:
            raise InputError(
                "Tests of type 3 need every cell, but "
                f"{listing(np.array(encoder.names)[~estimated])} is aliased or fixed. Use type=2."
            )
        tests = {
            str(term): wald.f_test(
                self._fitted, np.pad(own, [(0, 0), (0, len(optimum.x) - count)]), 0.0, df
            )
            if len(own)
            else {"df": 0}
            for term, factors, own in zip(indices, terms, rows, strict=True)
            if factors
        }
        return pd.DataFrame(tests.values(), list(tests), ["statistic", "df", "den_df", "p_value"])

    @property
    def _equations(self) -> "Equations":
        from hetjax.inference.linear.equations import Equations

        if not np.isfinite(self.loglik) or self.status == "unbounded":
            self._fitted.require_maximum("This")
        return Equations.of(self._fitted)

    def _factors(self) -> list[tuple[str, Any, Any]]:
        """Each factor's name, labels and numbers."""
        named = self._model._design.effects
        pairs = zip(named.items(), self._equations.model.effects if named else (), strict=True)
        return [(name, factor, own) for (name, factor), own in pairs]

    def _restricted(self, what: str) -> Fitted:
        """These estimates if they are by REML, or else the same model's by REML."""
        fitted = self._fitted
        fitted.require_maximum(what)
        if not fitted.problem.objective.restricted:
            if "reml" not in fitted.memo:
                fitted.memo["reml"] = self._model._by_reml(self._model._data).fit()
            fitted = fitted.memo["reml"]
            fitted.require_maximum(f"{what} is by REML. That")
        return fitted

    def _dependent_prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float
    ) -> dict[str, np.ndarray]:
        from hetjax.inference.linear import effects

        columns, shift, variance = prediction.predict(self._fitted, arrays, None, level), 0.0, 0.0
        if interval is not None:
            self._fitted.require_maximum("An interval")
        if len(arrays["X"]) and (random == "conditional" or interval is not None):
            shift, variance = effects.contribution(self._equations, arrays, codes, random, interval)
        return prediction.with_effects(columns, shift, variance, interval, level)

    def _description(self) -> tuple[str, dict[str, str], dict[str, list[int]]]:
        title, about, sections = super()._description()
        design = self._model._design
        own = {name: factor for name, factor in design.effects.items() if factor.role == "own"}
        if own:
            title = title.replace("Gaussian regression", "Linear mixed model")
            about["Levels"] = ", ".join(
                f"{name} {len(factor.levels):,}" + " (known covariance)" * bool(factor.known)
                for name, factor in own.items()
            )
            sections["Random effects"] = self._indices([f"varcomp.{name}" for name in own])
        if design.dependence.correlation is not None:
            time, *by = design.dependence.columns(design.table.names)
            about["Residuals"] = f"AR(1) in {time}" + f", by {':'.join(by)}" * bool(by)
            sections["Correlation"] = self._indices("rho")
        if design.shifts:
            title += ", with variance shifts"
            sections["Variance shifts"] = downweighting.positions(self)
        sigma = derived(self._fitted).get("sigma")
        if sigma is not None and wald.default_df(self._fitted):
            about["Sigma"] = f"{sigma.of(self._fitted.optimum.values):.5g}"
        return title, about, sections

    def _section(self, whole: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
        if not self._names.paths[rows[0]].startswith("varcomp."):
            return super()._section(whole, rows)
        if rows == downweighting.positions(self):
            return self.shifts
        extra = {name: np.full(len(whole), np.nan) for name in ("sd", "cor")}
        for quantity in derived(self._fitted).values():
            if quantity.at in rows:
                extra[quantity.path.partition(".")[0]][quantity.at] = quantity.of(
                    self._fitted.optimum.values
                )
        return whole[["estimate", "se"]].assign(**extra).iloc[rows]
