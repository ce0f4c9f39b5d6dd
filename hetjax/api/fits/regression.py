"""The fit of a formula model: coefficients by name, predictions and per-row diagnostics."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetjax.api.fits.outliers import Outliers
from hetjax.api.fits.permutation import permutation_test
from hetjax.api.fits.shares import shares
from hetjax.api.fits.summary import Description
from hetjax.api.formula import categories, methods
from hetjax.api.outliers import downweighting
from hetjax.api.plots.rows import draw
from hetjax.design.build import Design
from hetjax.design.formula.parsing import factor_names
from hetjax.design.terms import censoring
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, check_choice, check_whole, listing
from hetjax.families.density import Density
from hetjax.families.links import KNOWN
from hetjax.inference.convergence.naming import Naming
from hetjax.inference.fitted_rows import RowValues
from hetjax.inference.hypotheses import anova, wald
from hetjax.inference.residuals.quantiles import normal_scores

ANY_FAMILY = ("quantile", "log_squared")
"""The kinds of residual that both Gaussian and other fits offer."""

_FAMILIES = {
    "normal": "Gaussian",
    "t": "Student t",
    "skew_t": "skew t",
    "negbin": "negative binomial",
    "negbin1": "negative binomial (linear variance)",
    "compois": "Conway-Maxwell-Poisson",
    "ordered_beta": "ordered beta",
    "beta_binomial": "beta-binomial",
    "lognormal": "log-normal",
    "inverse_gaussian": "inverse Gaussian",
    "box_cox_t": "Box-Cox t",
    "sinh_arcsinh": "sinh-arcsinh",
    **{name: name.capitalize() for name in ("poisson", "tweedie", "weibull")},
}

_ONLY_FOR = {
    **dict.fromkeys(["varcomp", "ranef", "ranef_cov"], "a model with random effects"),
    **dict.fromkeys(
        ["leverage", "residual_cov"],
        "a linear model with normal errors and effects, and no smooth in its scale. Try "
        "influence() or outliers()",
    ),
    "adjustments": 'method="stably_adjusted"',
}


def family_title(density: Density) -> str:
    title = " ".join(_FAMILIES.get(word, word) for word in density.name.split())
    return title[0].upper() + title[1:] if density.built_in else density.name


def row_facts(design: Design) -> dict[str, str]:
    """What a summary says of a model's rows, and of their weights and the like."""
    about, rows = dict[str, str](), design.rows
    for role in ("weights", "variances", "offset", "trials", "sigma_min"):
        if (source := design.sources.get(role)) is not None:
            text = f"{source:g}" if isinstance(source, float) else source
            label = "Least sigma" if role == "sigma_min" else role.capitalize()
            about[label] = text if isinstance(text, str) else "as given"
    if design.categories:
        about["Categories"] = listing(design.categories.values(), 12)
    if censored := censoring.counts(design.arrays):
        about["Censored"] = ", ".join(f"{count:,} {how}" for how, count in censored.items())
    empty = "with no trials" if "trials" in design.arrays else "of zero weight"
    reasons = {"with missing values": rows.incomplete, empty: rows.zero_weight}
    replaced = any("arrays" in step for step in design.history)
    reasons["by a mask or " * replaced + "as outliers"] = rows.deleted
    dropped = " and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
    about["Rows"] = f"{len(rows.used):,}" + (f" (dropped {dropped})" if dropped else "")
    return about


def residuals_of(
    density: Density,
    y: np.ndarray,
    rows: RowValues,
    kind: str,
    seed: int,
    more: Any = ("quantile",),
) -> np.ndarray:
    """A `kind` of residual that needs only each row's parameters. Errors list `more` kinds."""
    if density.reading == "unordered" and kind != "quantile":
        raise InputError('Categories with no order have only "quantile" residuals.')
    check_choice("kind", kind, [*(rows.residuals or ("response", "scaled")), *more])
    if kind == "quantile":
        return normal_scores(density, y, rows.arguments, check_whole("seed", seed, 0))
    if density.moments:
        return rows.residuals[kind]
    if kind == "response":
        return y - rows.mean
    if "sigma" not in density.names or (density.built_in and not density.is_location_scale):
        raise InputError("Scaled residuals need a family with a location, and a parameter 'sigma'.")
    return (y - rows.natural[density.names[0]]) / rows.natural["sigma"]


class RegressionFit(Outliers):
    """What `hj.fit` returns. Per-row results have one entry for each row of the input, under
    its index, with NaN in any rows that were dropped."""

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _ONLY_FOR and not hasattr(type(self), name):
                raise AttributeError(f"This fit has no {name}, which is for {_ONLY_FOR[name]}.")
            return object.__getattribute__(self, name)

    def _series(self, key: str, values: np.ndarray, name: str) -> pd.Series:
        if key not in self._names.leaves:
            raise AttributeError(f"This model has no {name}: its family has no parameter 'sigma'.")
        at = self._names.leaves[key]
        return pd.Series(values[at], [self._names.short[i] for i in at], name=name)

    def _location(self, values: np.ndarray, name: str) -> Any:
        specification = self._definition.specification
        if specification.density.reading != "unordered":
            return self._series("coef", values, name)
        pairs = zip(list(self._design.categories.values())[1:], specification.designs, strict=True)
        return pd.DataFrame({label: self._series(key, values, name) for label, key in pairs})

    @property
    def coef(self) -> pd.Series:
        """The location coefficients; NaN for an aliased column. A multinomial's are a frame, with a
        column for each category but the first."""
        return self._location(self._fitted.optimum.values, "coef")

    @property
    def coef_se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return self._location(self._fitted.optimum.se, "coef_se")

    @property
    def scale_coef(self) -> pd.Series:
        """The scale coefficients, on the scale link: by default they are for log sigma."""
        return self._series("scale_coef", self._fitted.optimum.values, "scale_coef")

    @property
    def scale_se(self) -> pd.Series:
        """The standard errors of `scale_coef`."""
        return self._series("scale_coef", self._fitted.optimum.se, "scale_se")

    @property
    def sigma(self) -> float | None:
        """The scale of a row of unit weight, or None if the scale formula lets it vary."""
        return self._result.sigma

    def residuals(self, kind: str = "response", *, seed: int = 0) -> pd.Series:
        """Residuals for each row.

        Args:
            kind: "response", y less the fitted mean, which for the binomial is a count. "scaled",
                y less the location, over the row's own sigma; families with a variance
                of their own have "pearson" instead, and exponential ones "deviance". "quantile",
                which is standard normal under a model with independent rows; predicted effects
                shrink it, which `plot` allows for. For normal or t errors also "log_squared", which
                estimates log sigma^2 from least squares residuals.
            seed: For the quantile residuals of a discrete or custom family, which are randomised.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family=hj.StudentT(nu=4))
            >>> fit.residuals("quantile").nlargest(2).round(1).to_dict()
            {17: 3.7, 6: 3.5}
        """
        model = self._definition
        if kind == "log_squared":
            values = self._result.log_squared()
        else:
            density, rows = model.specification.density, self._result.rows
            values = residuals_of(density, model.data["y"], rows, kind, seed, ANY_FAMILY)
        return self._result.per_row(values, kind)

    def plot(
        self,
        kind: str = "qq",
        term: Any = None,
        *,
        ax: Any = None,
        label: str | None = None,
        seed: int = 0,
    ) -> Any:
        """Draw a diagnostic on matplotlib axes, and return them.

        Args:
            kind: Of the residuals, each with a 95% band from the model: "qq"; "histogram", of their
                probabilities; and "residuals" or "scale", against a `term` or the fitted mean. Of
                the fit: "fitted", along a column, with bands of one and two sigma; "leverage";
                "profile", for one parameter or a list of two. For a scale model: "log_squared" and
                "added_variable". Of dependence that the model leaves: "acf" and "variogram", along
                the correlation's own columns or any that `term` names. Of a grouping factor:
                "effects", a caterpillar; "shrinkage"; and "curves", a panel for each level with its
                curve over its data. For counts: "rootogram". "interaction" plots marginal means.
                "smooths" draws each smooth with its band, and "centiles" the quantiles of the
                response along a column, over the data.
            term: A term such as "x" or "log(x)"; the parameters to profile; or a grouping factor,
                whole or as in "subject.days". "interaction" takes columns as in "dose:arm", and
                "curves" the column to plot along, the factor, or a list of both. "smooths" takes
                the name of one.
            ax: The axes. Pass the same ones to overlay fits.
            label: This fit's entry in the legend.
            seed: As in `residuals`, and for the draw of a generalised mixed model's effects.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.plot("scale", "diameter").get_ylabel()
            'Root absolute quantile residual'
        """
        return draw(self, kind, term, ax, label, seed)

    def outlier_weights(self) -> pd.Series:
        """Each row's expected precision given its response, so that small values mark outliers.

        For the t it is (nu + 1) / (nu + u), where u is the squared scaled residual. Without t tails
        it is 1. A t that is censored, truncated or transformed is refused.

        Example:
            >>> fit = hj.fit("time ~ dist + climb", hj.datasets.hills(), family=hj.StudentT(nu=4))
            >>> fit.outlier_weights().nsmallest(2).round(2).to_dict()
            {17: 0.03, 6: 0.05}
        """
        return self._result.per_row(downweighting.family_weights(self._result), "outlier_weight")

    def permutation_test(
        self,
        column: str,
        replicates: int = 2000,
        seed: int = 0,
        *,
        hypotheses: Any = None,
        cluster: Any = None,
        within: Any = None,
        progress: bool = True,
    ) -> pd.Series:
        """Test that a column has no effect at all, by shuffling it and refitting as one batch.

        The test is exact if the column was assigned at random, in the way that it is shuffled.

        Args:
            column: Its name. Every term that reads it is shuffled with it.
            replicates: How many shuffles.
            seed: Their seed.
            hypotheses: What the Wald F statistic is of, as in `hj.wald_test`. By default every term
                that reads the column, in the first formula that has any.
            cluster: A column that labels the units that were assigned. By default the coarsest
                groups of the model in which `column` is constant, or else the rows.
            within: One that labels blocks to shuffle within. By default the finest groups of the
                model that hold several such units.
            progress: Whether a run of more than two seconds shows a progress bar.

        Returns:
            The statistic, its df, the p_value with its Monte Carlo standard error mc_se, and the
            number of shuffles that failed.

        Example:
            >>> fit = hj.fit("distance ~ age + sex + (1 | subject)", hj.datasets.orthodont())
            >>> print(fit.permutation_test("sex")["p_value"] < 0.02)
            True
        """
        groups = cluster, within
        return permutation_test(
            self._result, column, hypotheses, groups, replicates, seed, progress
        )

    def r2(self, **options: Any) -> pd.DataFrame:
        """Nakagawa's R^2: the share of the variance on the link's scale that is explained by the
        fixed effects ("marginal"), or by those and the random ones ("conditional").

        The columns and the `options` are as in a mixed fit's `icc`.

        Example:
            >>> fit = hj.fit("reaction ~ days + (1 | subject)", hj.datasets.sleepstudy())
            >>> fit.r2()["estimate"].round(2).to_dict()
            {'marginal': 0.28, 'conditional': 0.7}
        """
        return shares(self, self._result, True, options)

    def anova(
        self,
        type: int = 3,
        *,
        information: str | None = None,
        df: str | None = None,
        cluster: Any = None,
        correction: str | None = None,
    ) -> pd.DataFrame:
        """An F test of each term of the location: columns statistic, df, den_df and p_value.

        The statistics do not depend on how the factors were coded.

        Args:
            type: 3 tests a term after all others, with its factors averaged equally over any
                that they interact with; 2, after those that do not contain it; 1, after those
                before it.
            information: As in `table`, and so are `df`, `cluster` and `correction`.

        Example:
            >>> fit = hj.fit("heart_wt ~ body_wt * sex", hj.datasets.cats())
            >>> fit.anova(type=2)["p_value"].round(3).to_dict()
            {'body_wt': 0.0, 'sex': 0.785, 'body_wt:sex': 0.047}
        """
        if isinstance(type, RegressionFit):
            raise InputError("To test one fit against another, use hj.compare(fit0, fit1).")
        if type not in (1, 2, 3):
            raise InputError(f"type must be 1, 2 or 3; got {type!r}.")
        self._fitted.require_maximum("An analysis of variance")
        fitted = self._result.with_errors(information, cluster, correction, ())
        encoder, optimum = self._design.encoders["X"], fitted.optimum
        count, indices = len(encoder.names), encoder.terms
        terms = {factor_names(term): list(at) for term, at in indices.items()}
        estimated, coded = fitted.free[:count], encoder.flags | set(encoder.levels)
        if type != 3:
            rows = anova.by_term(type, terms, optimum.vcov[:count, :count], estimated)
        elif not any(len(factors) > 1 and factors & coded for factors in terms):
            rows = [np.eye(count)[[i for i in at if estimated[i]]] for at in terms.values()]
        elif estimated.all():
            rows = encoder.in_sum_coding(self._design.variables.for_terms, self._design.rows.used)
        else:
            raise InputError(
                "Tests of type 3 need every cell, but "
                f"{listing(np.array(encoder.names)[~estimated])} is aliased or fixed. Use type=2."
            )
        tests = {}
        for term, factors, own in zip(indices, terms, rows, strict=True):
            if factors and len(own):
                contrasts = np.pad(own, [(0, 0), (0, len(optimum.x) - count)])
                contrasts = np.vstack([np.roll(contrasts, at, axis=1) for at in self._logits()])
                tests[str(term)] = wald.f_test(fitted, contrasts, 0.0, df)
            elif factors:
                tests[str(term)] = {"df": 0}
        return pd.DataFrame(tests.values(), list(tests), ["statistic", "df", "den_df", "p_value"])

    def _logits(self) -> list[int]:
        """Where each set of coefficients of the main formula starts: several in a multinomial."""
        specification, names = self._definition.specification, self._names
        keys = list(specification.designs) if specification.density.reading == "unordered" else []
        if any(names.labels[key] != names.labels["coef"] for key in keys):
            raise InputError("The logits have different formulas. Use hj.wald_test or hj.compare.")
        return [int(names.leaves[key][0]) for key in keys] or [0]

    @property
    def _naming(self) -> Naming:
        return Naming(self._design.rows.describe, self._design.levels_of)

    def _description(self) -> Description:
        specification, design = self._definition.specification, self._design
        family = family_title(specification.density)
        about: dict[str, str] = {}
        sections: dict[str, list[int]] = {}
        labels = categories.labels(specification, design)
        for name, predictor in specification.predictors.items():
            link, indices = predictor.link.name, self._indices(predictor.key)
            if predictor.design is None:
                heading = "Shape" if predictor.place is None else "Thresholds"
                heading = "Zeros" if name == "zero" else heading
                sections[heading] = list(dict.fromkeys(sections.pop(heading, []) + indices))
                continue
            if predictor.link is KNOWN or (design.categories and name == "sigma" and not indices):
                continue
            role = "Location" if predictor.key == "coef" else "Scale" if name == "sigma" else name
            modelled = link.replace("_", " ") if name == "sigma" else f"{link} {name}"
            about[role] = design.encoders[predictor.design].formula.text
            modelled = labels.get(name, modelled)
            sections[role if modelled == f"identity {name}" else f"{role} ({modelled})"] = indices
        about |= row_facts(design)
        if specification.method not in ("ml", "reml", *methods.ALTERNATING):
            about["Location errors"] = "expected information"
        return f"{family} regression by {methods.describe(specification.method)}", about, sections


class StablyAdjustedFit(RegressionFit):
    """What `hj.fit` returns for method="stably_adjusted". Its `loglik` is delta's objective."""

    @property
    def adjustments(self) -> pd.DataFrame:
        """A row for each of the orthogonal parameters "coef", "delta" and "nu" that was estimated.

        The columns are estimate and se, then the maximum of the objective that it comes from, and
        that search's status. delta is "scale_coef" less log(nu / (nu + 1)) in log sigma.
        """
        stages, paths = self._fitted.optimum.stages, self._names.paths
        own = np.flatnonzero(~self._fitted.problem.space.held)
        stage = [list(self._names.leaves).index(paths[i].partition(".")[0]) for i in own]
        columns = {
            "estimate": stages.values[own],
            "se": stages.se[own],
            "objective": stages.objective[stage],
            "status": np.array(STATUSES)[stages.status[stage]],
        }
        return pd.DataFrame(columns, [paths[i].replace("scale_coef", "delta", 1) for i in own])

    def _description(self) -> Description:
        title, about, sections = super()._description()
        return f"{title} (experimental)", about, sections
