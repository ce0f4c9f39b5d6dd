"""`Posterior`: draws with their labels, and what any model's draws give."""

import contextlib
import copy
import os
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from hetjax.api.fits.summary import Displayed, Summary
from hetjax.api.model.definition import Result
from hetjax.api.plots.results import traces
from hetjax.api.portable import Portable
from hetjax.engine.parameters.penalties import penalised
from hetjax.engine.parameters.space import written_order
from hetjax.engine.status import STATUSES
from hetjax.errors import InputError, check_choice, check_whole, warn
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.intervals.derived import derived, quantities
from hetjax.inference.names import as_names
from hetjax.inference.posterior import diagnostics, pointwise
from hetjax.inference.posterior.run import Sample
from hetjax.inference.problem import Fitted
from hetjax.inference.simulation import require_sampler

_GROUPS = ("posterior", "latent", "sample_stats", "log_likelihood")
_LEAST_SIZE = 100
_SHOWN = ["mean", "sd", "lower", "upper", "mean_mcse", "ess_bulk", "ess_tail", "r_hat"]
_OF_THE_FIT = ("Integration", "Location errors", "Sigma")
_MOST_PRIORS, _MOST_TRACES = 40, 12


class PosteriorMaximum(Displayed):
    """What `posterior.maximum_likelihood` returns. It has no loglik, since the draws give the
    likelihood only up to a constant.

    Attributes:
        params: As on a fit, and so are `se`, `status` and `converged`.
        effective_size: One over the sum of the squared weights at the maximum. It takes the draws
            as independent, so it is if anything too high.
    """

    def __init__(self, fitted: Fitted, effective_size: float, draws: int) -> None:
        self._fitted, self._draws, self._notes = fitted, draws, []
        self.params: dict[str, Any] = dict(fitted.params)
        unflatten = fitted.problem.space.unflatten
        self.se: dict[str, Any] = dict(unflatten(fitted.optimum.se.copy(), np.nan))
        self.status, self.converged = STATUSES[fitted.optimum.status], fitted.converged
        self.effective_size = effective_size
        if not self.converged:
            self._notes.append(f"The search found no maximum: its status is {self.status!r}.")
        if not effective_size >= _LEAST_SIZE:
            self._notes.append(
                f"These estimates rest on {effective_size:.1f} effective draws of {draws:,}, so "
                "they are unreliable and their standard errors are likely too small."
            )
        if self._notes:
            self._notes.append("For exact maximum likelihood, fit with integrate=hj.Importance().")
            warn(" ".join(self._notes))

    def table(self) -> pd.DataFrame:
        """The columns estimate and se, with a row per parameter by path.

        Example:
            >>> def joint(p, u, y):
            ...     return -((y - u) ** 2 + (u - p["mu"]) ** 2) / 2
            >>> fit = hj.maximize(hj.marginalize(joint, [0.0, 0.0]), {"mu": 0.0}, [1.0, 5.0])
            >>> posterior = fit.posterior({"mu": hj.priors.Normal(3, 0.4)})
            >>> posterior.maximum_likelihood().table().loc["mu"].round().to_dict()
            {'estimate': 3.0, 'se': 1.0}
        """
        optimum, paths = self._fitted.optimum, self._fitted.problem.names.paths
        return pd.DataFrame({"estimate": optimum.values, "se": optimum.se}, paths, copy=True)

    def _report(self) -> Summary:
        facts = {"Status": self.status}
        facts["Draws"] = f"{self._draws:,}, of which {self.effective_size:,.1f} are effective"
        title = "Maximum likelihood through posterior draws"
        return Summary(title, facts, {"Parameters": self.table()}, self._notes)


def _xarray() -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError('This needs xarray: pip install "hetjax[bayes]".') from error
    return xarray


def _dataset(draws: dict[str, Any], axes: dict[str, Any], left_out: Sequence[str] = ()) -> Any:
    """Draws in the layout that ArviZ reads: a variable for each path, with any labelled `axes`."""
    xarray = _xarray()
    leaves, variables = jax.tree.leaves(draws), {}
    for path, position in written_order(draws):
        if path not in left_out:
            chains, count, *shape = leaves[position].shape
            own = axes.get(path) or {f"{path}_dim_{i}": np.arange(n) for i, n in enumerate(shape)}
            coords = {"chain": np.arange(chains), "draw": np.arange(count), **own}
            variables[path] = xarray.DataArray(leaves[position], coords, list(coords))
    return xarray.Dataset(variables, attrs={"inference_library": "hetjax"})


def _each(function: Any, draws: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`function` of each draw. It is called directly, so that it need not be written in JAX."""
    structure: Any
    leaves, structure = jax.tree.flatten(draws)
    with jax.enable_x64(True):
        each = (structure.unflatten(leaf[at] for leaf in leaves) for at in np.ndindex(shape))
        values = np.array([np.asarray(function(params)) for params in each])
    return values.reshape(*shape, *values.shape[1:])


class Posterior(Displayed, Portable):
    """What `fit.posterior` returns. Printing it shows the priors, a summary and any trouble.

    Every array of draws starts with an axis for the chain and one for the draw.

    Example:
        >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
        >>> posterior.draws["coef"].shape, posterior.converged
        ((4, 1000, 2), True)
    """

    def __init__(
        self, result: Result[Any], heading: tuple[str, dict[str, str]], sample: Sample
    ) -> None:
        self._result, self._heading, self._sample = result, heading, sample
        self._definition, self._space = result.definition, sample.fitted.problem.space
        self._shape: tuple[int, ...] = sample.stats["lp"].shape
        self._derived: dict[str, np.ndarray] = {}
        free = np.flatnonzero(~self._space.held)
        draws = np.moveaxis(sample.by_chain(sample.values[:, free]), -1, 0)
        names = [self._definition.names.paths[i] for i in free]
        self._trouble = diagnostics.trouble(names, draws, sample.stats)
        if self._trouble:
            warn(self._trouble)

    @property
    def draws(self) -> dict[str, Any]:
        """The parameters' draws, keyed like `params`, and then by any names given to `derive`."""
        return dict(self._sample.by_chain(self._params)) | copy.deepcopy(self._derived)

    @property
    def latent(self) -> dict[str, Any]:
        """Draws of the latent values: random effects by factor, with axes for the level and the
        effect; "h" for volatility; or "u" for the result of `hj.marginalize`."""
        return dict(self._sample.by_chain(self._latent))

    @property
    def priors(self) -> dict[str, Any]:
        """The priors given, and then the defaults, in a form that `fit.posterior` takes."""
        found: dict[str, list[Any]] = {}
        for claim in self._sample.given + self._sample.defaults:
            own = found.setdefault(claim.name, [])
            own += [claim.prior] * (repr(claim.prior) not in map(repr, own))
        return {name: own if len(own) > 1 else own[0] for name, own in found.items()}

    @property
    def divergences(self) -> int:
        """How many of the kept draws diverged."""
        return int(self._sample.stats["diverging"].sum())

    @property
    def converged(self) -> bool:
        """Whether the run passed every check, and so gave no warning."""
        return self._trouble is None

    def summary(
        self, names: str | Sequence[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row per number: mean, sd, lower, median and upper; the Monte Carlo error of each, as in
        mean_mcse; ess_bulk, ess_tail and r_hat.

        Args:
            names: As in `confint`, or given to `derive`. By default, all that are not fixed,
                or the penalised coefficients of a smooth.
            level: The probability between lower and upper, which have equal tails.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.summary(level=0.9).loc["sigma", ["lower", "upper"]].round(1).tolist()
            [1.3, 1.6]
        """
        rows = self._named(names)
        columns = diagnostics.columns(np.array(list(rows.values())), check_level(level))
        return pd.DataFrame(columns, list(rows))

    def to_frame(self, names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each row of `summary(names)`.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.to_frame(["coef", "sigma"]).shape
            (4000, 3)
        """
        index = pd.MultiIndex.from_product(list(map(range, self._shape)), names=["chain", "draw"])
        return pd.DataFrame({k: a.ravel() for k, a in self._named(names).items()}, index)

    def derive(self, **functions: Any) -> Self:
        """This posterior with more quantities, which its draws, summaries and plots then have.

        Args:
            functions: By name, a function of one draw, in NumPy or JAX; or an array of draws. That
                draw is keyed like `params`, and by the rows of `summary`. A condition gives its
                probability as its mean.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior = posterior.derive(steep=lambda draw: draw["coef.body_wt"] > 4.1)
            >>> print(posterior.draws["steep"].mean().round(1))
            0.4
        """
        result, shape = copy.copy(self), self._shape
        result._derived = dict(self._derived)
        for name, function in functions.items():
            if name in self._params or name in derived(self._sample.fitted.problem):
                raise InputError(f"{name!r} is already a parameter. Choose another name.")
            values = result._over_draws(function) if callable(function) else np.array(function)
            if values.shape[:2] != shape or values.dtype.kind not in "biuf":
                raise InputError(
                    f"{name!r} must be a function that returns numbers, or an array whose shape "
                    f"starts with {shape}."
                )
            result._derived[name] = values.astype(float)
        return result

    def simulate(self, *, seed: int = 0) -> Any:
        """A data set for each draw, by the model's `simulate`.

        Example:
            >>> import jax, jax.scipy.stats as stats
            >>> model = hj.Model(
            ...     lambda p, y: stats.norm.logpdf(y, p["mu"]),
            ...     init={"mu": 0.0},
            ...     simulate=lambda key, p, y: p["mu"] + jax.random.normal(key, y.shape),
            ... )
            >>> model.fit([1.0, 5.0]).posterior({"mu": hj.priors.Normal(0, 9)}).simulate().shape
            (4, 1000, 2)
        """
        from hetjax.inference.posterior.prediction import replicates

        require_sampler(self._sample.fitted.problem)
        return self._sample.by_chain(replicates(self._sample, check_whole("seed", seed, 0)))

    def maximum_likelihood(self) -> PosteriorMaximum:
        """Yam's estimator: the likelihood of a model with latent values, estimated by reweighting
        these draws, and maximised.

        Warns:
            FitWarning: If it rests on under 100 effective draws, as it does in all but small
                models, or if it has no maximum.

        Example:
            >>> def joint(p, u, y):
            ...     return -((y - u) ** 2 + (u - p["mu"]) ** 2) / 2
            >>> fit = hj.maximize(hj.marginalize(joint, [0.0, 0.0]), {"mu": 0.0}, [1.0, 5.0])
            >>> posterior = fit.posterior({"mu": hj.priors.Normal(3, 0.4)})
            >>> print(posterior.maximum_likelihood().params["mu"].round())
            3.0
        """
        from hetjax.inference.posterior.reweighted import maximise

        if not self._sample.latent:
            raise InputError("This model has no latent values, so its likelihood needs no draws.")
        return PosteriorMaximum(*maximise(self._sample), len(self._sample.values))

    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the chains' traces on matplotlib axes, and return them.

        Args:
            names: As in `summary`. By default the first twelve parameters.
            ax: Axes for one number, or a sequence with one for each.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.plot("sigma").get_title("left")
            'sigma'
        """
        rows = list(self._named(names, False).items())[: _MOST_TRACES if names is None else None]
        return traces(ax, dict(rows), self._sample.stats["diverging"] > 0)

    def to_xarray(self, group: str = "posterior") -> Any:
        """An `xarray.Dataset` that ArviZ reads, with dimensions chain and draw.

        Args:
            group: "posterior", the draws by path, with any sigma, sd and cor; "latent";
                "sample_stats", with lp, diverging, acceptance_rate, n_steps, energy and step_size;
                or "log_likelihood", with a term for each row or unit.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> dict(posterior.to_xarray()["coef"].sizes)
            {'chain': 4, 'draw': 1000, 'coef_name': 2}
        """
        stats = self._sample.stats
        if check_choice("group", group, _GROUPS) == "log_likelihood":
            name, terms, labels = self._pointwise()
            name = name.replace("/", " over ").replace(".", "_")
            return _dataset({name: self._sample.by_chain(terms)}, {name: {"unit": list(labels)}})
        if group == "sample_stats":
            kinds = {"diverging": bool, "n_steps": int}
            return _dataset({k: a.astype(kinds.get(k, float)) for k, a in stats.items()}, {})
        if group == "latent":
            return _dataset(self.latent, self._latent_axes())
        names, spreads = self._definition.names, self._spreads
        draws = self.draws | (self._named(spreads) if spreads else {})
        axes = {}
        for key, labels in names.labels.items():
            ends = ("row", "column") if names.leaves[key].ndim == 2 else ("name",)
            axes[key] = {f"{key}_{end}": list(labels) for end in ends}
        held = [key for key, at in names.leaves.items() if self._space.held[at[at >= 0]].all()]
        return _dataset(draws, axes, held)

    def to_arviz(self) -> Any:
        """All the groups of `to_xarray`, as `arviz.loo` takes them: an `xarray.DataTree`, or an
        `InferenceData` if an ArviZ before version 1 is installed.

        Example:
            >>> posterior = hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior()
            >>> posterior.to_arviz()["log_likelihood"]["heart_wt"].shape
            (4, 1000, 144)
        """
        groups = {
            name: self.to_xarray(name) for name in _GROUPS if name != "latent" or self._latent
        }
        if find_spec("arviz") and version("arviz").startswith("0."):
            return import_module("arviz").InferenceData(**groups)
        return _xarray().DataTree.from_dict(groups)

    def save(self, path: str | os.PathLike[str], *, columns: str | Sequence[str] = ()) -> None:
        """Write the draws and their fit for `hj.load`, as `Fit.save` does.

        Example:
            >>> hj.fit("heart_wt ~ body_wt", hj.datasets.cats()).posterior().save("cats.hetjax")
            >>> hj.load("cats.hetjax").draws["coef"].shape
            (4, 1000, 2)
        """
        from hetjax.api.saved import analyses, writing

        more = analyses.posterior_record(self._sample, self._derived)
        writing.save(self._result, path, columns, more)

    def _pointwise(self) -> tuple[str, np.ndarray, Any]:
        """The response's name, a log-likelihood for each draw and unit, and the units' labels."""
        objective, model = self._sample.fitted.problem.objective, self._definition
        model.by_unit(None)  # refuses a model that has no units
        terms = pointwise.of_units(self._sample, objective)
        return "y", terms, range(terms.shape[1])

    @property
    def _values(self) -> np.ndarray:
        """A flat vector for each draw, with NaN for aliased columns."""
        return np.where(self._space.estimable, self._sample.values, np.nan)

    @property
    def _params(self) -> dict[str, Any]:
        return dict(self._space.unflatten(self._values))

    @property
    def _latent(self) -> dict[str, Any]:
        return self._sample.latent

    def _over_draws(self, function: Any) -> np.ndarray:
        """`function` of each draw, which is keyed like `params`, and by path only if need be."""
        with contextlib.suppress(KeyError):
            return _each(function, self.draws, self._shape)
        paths = self._named([*self._definition.names.paths, *self._spreads])
        return _each(function, paths | self.draws, self._shape)

    @property
    def _spreads(self) -> list[str]:
        """The paths of sigma, and the standard deviations and correlations, unless fixed."""
        return [
            q.path
            for q in derived(self._sample.fitted.problem).values()
            if not self._space.held[q.at]
        ]

    def _latent_axes(self) -> dict[str, dict[str, Any]]:
        """By variable, the labels of its own dimensions."""
        return {}

    def _named(self, names: Any, with_spreads: bool = True) -> dict[str, np.ndarray]:
        """Draws of single numbers, by path."""
        fitted, values = self._sample.fitted, self._values
        own = {
            name + (f"[{','.join(map(str, at))}]" if at else ""): draws[(..., *at)]
            for name, draws in self._derived.items()
            for at in np.ndindex(draws.shape[2:])
        }
        if names is None:
            shown = ~self._space.held & ~penalised(self._space)
            names = [self._definition.names.paths[i] for i in np.flatnonzero(shown)]
            names += [*self._spreads * with_spreads, *self._derived]
        found: dict[str, np.ndarray] = {}
        for name in as_names(names):
            if added := {k: a for k, a in own.items() if name in (k, k.partition("[")[0])}:
                found |= added
            else:
                for quantity in quantities(fitted.problem, name):
                    found[quantity.path] = self._sample.by_chain(quantity.of(values))
        if not found:
            raise InputError("There is nothing to show: name a parameter that is not fixed.")
        return found

    def _report(self) -> Summary:
        plan, (title, about) = self._sample.plan, self._heading
        facts = {k: v for k, v in about.items() if k not in _OF_THE_FIT}
        facts["Draws"] = (
            f"{plan.chains} x {plan.draws:,} by NUTS, after {plan.warmup:,} of warm-up; "
            f"{self.divergences:,} diverged"
        )
        given = {claim.name for claim in self._sample.given}
        priors = [f"{k} ~ {v}" + " (default)" * (k not in given) for k, v in self.priors.items()]
        if len(priors) > _MOST_PRIORS:
            priors[_MOST_PRIORS:] = [f"and {len(priors) - _MOST_PRIORS:,} more, in `priors`"]
        facts["Priors"] = "\n".join(priors) or "none"
        tables = {"Posterior": self.summary()[_SHOWN]} if priors or self._derived else {}
        title = f"{title.rpartition(' by ')[0] or title}: posterior"
        return Summary(title, facts, tables, [self._trouble] if self._trouble else [])
