"""The fit of a formula model: coefficients by name, predictions and per-row diagnostics."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api import methods, support
from hetjax.api.arrays import by_name
from hetjax.api.dependence import new_codes
from hetjax.api.result import Fit
from hetjax.design import shifts
from hetjax.design.formula import factors_of
from hetjax.design.rows import Rows, Source, as_source
from hetjax.design.table import Table, is_frame
from hetjax.errors import InputError, check_choice, listing, warn
from hetjax.families.binomial import BINOMIAL
from hetjax.inference import prediction, wald
from hetjax.inference.linear import anova
from hetjax.inference.rowwise import RowValues, row_values

if TYPE_CHECKING:
    from hetjax.api.formula_model import FormulaModel

_FAMILIES = {"normal": "Gaussian", "t": "Student t", "negbin": "Negative binomial"}
_SCALES = {"log_sigma": "log sigma", "log_variance": "log variance"}


class RegressionFit(Fit):
    """What `hj.fit` returns. Per-row results have one entry for each row of the input, under
    its index, with NaN in any rows that were dropped."""

    _model: "FormulaModel"
    _default_part = "coef"

    def _series(self, key: str, values: np.ndarray, name: str) -> pd.Series:
        if key not in self._names.leaves:
            raise AttributeError(f"This model has no {name}: its family has no parameter 'sigma'.")
        at = self._names.leaves[key]
        return pd.Series(values[at], [self._names.short[i] for i in at], name=name)

    @property
    def coef(self) -> pd.Series:
        """The location coefficients; NaN for an aliased column."""
        return self._series("coef", self._fitted.optimum.values, "coef")

    @property
    def coef_se(self) -> pd.Series:
        """Their standard errors."""
        return self._series("coef", self._fitted.optimum.se, "coef_se")

    @property
    def scale_coef(self) -> pd.Series:
        """The scale coefficients, on the scale link: by default they are for log sigma."""
        return self._series("scale_coef", self._fitted.optimum.values, "scale_coef")

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        return self._series("scale_coef", self._fitted.optimum.se, "scale_se")

    @property
    def sigma(self) -> float | None:
        """The scale of a row of unit weight, or None if the scale formula lets it vary."""
        design = self._model._data.get("X_scale")
        if design is None or np.ptp(design, axis=0).any():
            return None
        if any("X_scale" in factor.designs for factor in self._model._design.effects.values()):
            return None
        first = {name: array[:1] for name, array in self._model._data.items() if name != "weights"}
        return float(
            row_values(self._fitted.problem.objective, self.params, first).natural["sigma"][0]
        )

    def predict(
        self,
        data: Any = None,
        random: str = "conditional",
        interval: str | None = None,
        *,
        level: float = 0.95,
        weights: Any = None,
        offset: Any = None,
        trials: Any = None,
        Z: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Predictions, with columns link, mean, sigma, any other parameter that has a formula,
        and on request lower and upper. A row that lacks a needed value, or has a weight of
        zero, gives NaN. A binomial mean is the probability of one success.

        Args:
            data: New rows, coded with the fitted levels and transforms; by default the fitted
                rows. After a fit to plain matrices: X, or a dict of "X" and "X_scale".
            random: "conditional" adds the predicted random effects. A level that the fit has not
                seen gets zero, with a warning, and its variance widens the interval. "zero" sets
                all effects to zero. "marginal" gives the population's mean, averaged over them, and
                its prediction interval is for a new row of new groups.
            interval: "confidence" for the mean, or "prediction" for a new response. Both allow
                for error in the mean, and take variances and nu as known.
            level: The coverage.
            weights: For the new rows. By default the fit's column if the data have it, or else 1.
            offset: For the new rows. By default the fit's column; needed if it was an array.
            trials: Likewise. Only a prediction interval needs them.
            Z: For the new rows, if the fit had any.
        """
        if interval is not None:
            check_choice("interval", interval, ("confidence", "prediction"))
        check_choice("random", random, ("conditional", "zero", "marginal"))
        level, design = wald.check_level(level), self._model._design
        if data is None and any(extra is not None for extra in (weights, offset, trials, Z)):
            raise InputError("weights, offset, trials and Z describe new rows, so pass data too.")
        arrays, rows = self._model._data, design.rows
        own = [f for f in design.effects.values() if random == "conditional" or not f.coding]
        codes = {factor.name: factor.codes for factor in own}
        if data is not None:
            given = {"weights": weights, "offset": offset, "trials": trials}
            arrays, rows = self._new_rows(data, given, random, interval)
            needed = self._needs_designs(random, interval)
            codes = new_codes(design, arrays, rows, by_name("Z", Z), needed)
        if design.shifts:
            arrays, codes = shifts.for_prediction(design, arrays, codes, random == "conditional")
        if design.effects or design.times is not None:
            columns = self._dependent_prediction(arrays, codes, random, interval, level)
        else:
            columns = prediction.predict(self._fitted, arrays, interval, level)
        if data is not None:
            self._blank_unsupported(columns, arrays, rows)
        return pd.DataFrame({name: rows.spread(c) for name, c in columns.items()}, rows.index)

    def _dependent_prediction(
        self, arrays: Any, codes: Any, random: str, interval: str | None, level: float
    ) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _needs_designs(self, random: str, interval: str | None) -> bool:
        """Whether a prediction reads the designs of the random effects."""
        return random == "conditional" or (random, interval) == ("marginal", "prediction")

    def residuals(self, kind: str = "response") -> pd.Series:
        """y minus the fitted mean ("response"), or that over the row's own sigma ("scaled").

        The binomial, count and gamma families have "pearson" and "deviance" in place of "scaled".
        A binomial response residual is a count: successes less their expected number.
        """
        if self._model._specification.density.moments:
            kinds = self._rows.residuals
            return self._per_row(kinds[check_choice("kind", kind, kinds)], kind)
        check_choice("kind", kind, ("response", "scaled"))
        natural = self._rows.natural
        residuals = self._model._data["y"] - natural[self._model._specification.density.names[0]]
        if kind == "scaled" and "sigma" not in natural:
            raise InputError("Scaled residuals need a family with a parameter 'sigma'.")
        return self._per_row(residuals / natural["sigma"] if kind == "scaled" else residuals, kind)

    def outlier_weights(self) -> pd.Series:
        """Each row's t weight, (nu + 1) / (nu + u) for a squared scaled residual u.

        It is the row's expected precision given its response, so small values mark outliers.
        """
        if self._rows.outlier_weight is None:
            raise InputError("Outlier weights exist for the t and normal families only.")
        return self._per_row(self._rows.outlier_weight, "outlier_weight")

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

    @functools.cached_property
    def _rows(self) -> RowValues:
        return row_values(self._fitted.problem.objective, self._fitted.params, self._model._data)

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        rows = self._model._design.rows
        return pd.Series(rows.spread(values), rows.index, name=name)

    def _name_rows(self, which: np.ndarray) -> str:
        return self._model._design.rows.describe(which)

    def _new_rows(
        self, data: Any, given: dict[str, Any], random: str, interval: str | None
    ) -> tuple[dict[str, np.ndarray], Rows]:
        design = self._model._design
        matrices = design.encoders["X"].formula.text == "y ~ 0 + X"
        if (
            matrices
            and not isinstance(data, Mapping)
            and not (is_frame(data) and "X" in data.columns)
        ):
            data = {"X": data}
        table = Table(data)
        sources: dict[str, Source] = {}
        density = self._model._specification.density
        if given["trials"] is not None and density not in BINOMIAL.values():
            raise InputError("trials are for the binomial family.")
        for role, value in given.items():
            fitted, needed = design.sources.get(role), role != "weights"
            if role == "trials" and (interval != "prediction" or not density.built_in):
                continue
            if value is not None:
                sources[role] = as_source(role, value)
            elif isinstance(fitted, str | float) and (fitted in table.names or needed):
                sources[role] = fitted
            elif fitted is not None and needed:
                raise InputError(
                    f"The fit's {role} was an array, so pass {role}= for the new rows."
                )
            elif fitted is not None and interval == "prediction":
                warn("The new rows have no weights, so their intervals assume a weight of 1.")
        if "weights" in sources and "X_scale" not in design.encoders:
            raise InputError("Weights are precisions, and this family has no parameter 'sigma'.")
        if interval == "prediction" and density.sample is not None:
            sources |= {name: name for name in density.columns}
        designs = self._needs_designs(random, interval)
        arrays, rows = design.new_arrays(table, sources, designs, random == "conditional")
        if density.built_in:
            support.check_trials(arrays, sources, rows)
        return dict.fromkeys(density.columns, np.zeros(len(rows.used))) | arrays, rows

    def _blank_unsupported(
        self, columns: dict[str, np.ndarray], arrays: dict[str, np.ndarray], rows: Rows
    ) -> None:
        """Put NaN where a prediction would rest on an aliased column, and say so."""
        model = self._model
        density, blank = model._specification.density, np.zeros(len(rows.used), bool)
        for j, predictor in enumerate(model._specification.predictors()):
            if predictor.design is not None:
                outside = ~model._design.spans[predictor.design].covers(arrays[predictor.design])
                blank |= outside
                for name in [*([density.names[j]] if j else ["link", "mean"]), "lower", "upper"]:
                    if name in columns:
                        columns[name] = np.where(outside, np.nan, columns[name])
        if blank.any():
            warn(
                f"Predictions for {rows.describe(np.flatnonzero(blank))} are not estimable, and "
                "are NaN: they lie in an empty cell, or break a relation between aliased columns."
            )
        if "sigma" in columns:
            negative = np.flatnonzero(np.isnan(columns["sigma"]) & ~blank)
            if len(negative):
                warn(f"The scale model is negative in {rows.describe(negative)}, so sigma is NaN.")

    def _description(self) -> tuple[str, dict[str, str], dict[str, list[int]]]:
        specification, design = self._model._specification, self._model._design
        density, rows = specification.density, design.rows
        family = (
            _FAMILIES.get(density.name, density.name.capitalize())
            if density.built_in
            else density.name
        )
        about: dict[str, str] = {}
        sections: dict[str, list[int]] = {}
        for j, predictor in enumerate(specification.predictors()):
            name, link, indices = (
                density.names[j],
                predictor.link.name,
                self._indices(predictor.key),
            )
            if predictor.design is None:
                sections["Shape"] = sections.pop("Shape", []) + indices
                continue
            role = "Location" if j == 0 else "Scale" if name == "sigma" else name
            about[role] = design.encoders[predictor.design].formula.text
            modelled = _SCALES.get(link, link) if name == "sigma" else f"{link} {name}"
            sections[role if link == "identity" else f"{role} ({modelled})"] = indices
        for role in ("weights", "offset", "trials"):
            if role in design.sources:
                source = design.sources[role]
                about[role.capitalize()] = (
                    f"{source:g}"
                    if isinstance(source, float)
                    else source
                    if isinstance(source, str)
                    else "as given"
                )
        empty = "with no trials" if "trials" in design.sources else "of zero weight"
        reasons = {"with missing values": rows.incomplete, empty: rows.zero_weight}
        reasons["as outliers"] = rows.deleted
        dropped = " and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
        about["Rows"] = f"{len(rows.used):,}" + (f" (dropped {dropped})" if dropped else "")
        return f"{family} regression by {methods.describe(specification.method)}", about, sections
