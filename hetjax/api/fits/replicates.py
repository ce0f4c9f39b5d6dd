"""Data sets simulated or resampled from a fit, and fits to many of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hetjax.api.fits import resampling
from hetjax.api.fits.power import Power, simulated_power
from hetjax.api.fits.refits import Refits
from hetjax.api.model.definition import Result
from hetjax.api.model.options import Options, Start
from hetjax.engine.runtime.compiled import size_of
from hetjax.engine.runtime.memory import require_memory
from hetjax.errors import check_whole
from hetjax.inference.batch_fits import BatchFits
from hetjax.inference.problem import Fitted
from hetjax.inference.simulation import sampler


class Replicates:
    """The members of `Fit` that simulate from it, and refit it in batches."""

    _result: Result[Any]
    _definition: Any
    _fitted: Fitted

    def simulate(
        self,
        replicates: int,
        seed: int = 0,
        *,
        params: Mapping[str, Any] | None = None,
        random: Any = "new",
        data: Any = None,
    ) -> Any:
        """Draws from the fitted model, ready for `refit`.

        For a formula model the shape is (replicates, rows). Asking for more replicates with the
        same seed leaves the earlier ones as they were.

        Args:
            replicates: How many.
            seed: Their seed.
            params: Values to use in place of the estimates, under names as in `confint`: for
                instance {"coef.days": 0, "sigma": 30, "sd.subject.days": 5}.
            random: The random effects are "new" in each draw, or are held: "conditional" at their
                predictions, or at "zero". A dict gives any factors one of these words, or values
                shaped like `ranef`.
            data: A new design: a frame, which is coded as the fit's was and may have other groups;
                or a dict that replaces arrays of `model.data`.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.simulate(200, params={"coef.diameter": 0}).shape
            (200, 31)
        """
        count, values = check_whole("replicates", replicates, 1), self._values(params, "Simulation")
        problem = self._definition.to_simulate(data, random, getattr(self, "ranef", dict))
        draw = sampler(problem, values, seed)
        size = 16.0 * count * size_of(draw(np.arange(1))) if count > 1000 else 0
        require_memory(size, f"Keeping {count:,} simulated data sets", "Ask for fewer at a time.")
        return draw(np.arange(count))

    def _values(self, params: Any, what: str) -> np.ndarray:
        """The flat estimates, but for any that `params` gives."""
        self._fitted.require_maximum(what)
        values = self._fitted.optimum.values
        return values if params is None else self._definition.values_at(params, values)

    def power(
        self,
        hypotheses: Any,
        replicates: int = 1000,
        seed: int = 0,
        *,
        params: Mapping[str, Any] | None = None,
        value: Any = 0.0,
        alpha: float = 0.05,
        test: str = "wald",
        df: str | None = None,
        along: str | None = None,
        within: str | None = None,
        values: Any = None,
        target: float = 0.8,
        progress: bool = True,
    ) -> Power:
        """The chance that a test rejects, by simulating from the model and refitting it.

        Args:
            hypotheses: As in `hj.wald_test`, and so are `value` and `df`.
            replicates: How many data sets, for each point of a curve.
            seed: Their seed.
            params: The true values, as in `simulate`. Give the smallest effect that matters: power
                at the estimated effect only restates the p-value.
            alpha: The level of the test.
            test: "wald", or "lrt" for the test of `hj.compare`, which suits variances too.
            along: For a curve, what varies: the number of levels of a grouping column, the number
                of "rows", or a parameter. Levels or rows are copied in turn, with arms in balance.
            within: A grouping column, to count those levels or rows in each of its levels.
            values: The curve's points. By default sizes are chosen around what `target` needs.
            target: The power that the result's `needed()` and `plot()` look for.
            progress: Whether a run of more than two seconds shows a progress bar.

        Returns:
            A row for each point, with power and its Monte Carlo standard error mc_se. A replicate
            whose fit fails counts as not rejecting.

        Example:
            >>> fit = hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())
            >>> fit.power("coef.days", params={"coef.days": 4.6})["power"].round(1).tolist()
            [0.8]
        """
        curve: Any = {"along": along, "within": within, "values": values, "target": target}
        how: Any = {"value": value, "alpha": alpha, "test": test, "df": df, "progress": progress}
        truth = self._values(params, "Power")
        return simulated_power(
            self._definition, truth, hypotheses, replicates, seed, **how, **curve
        )

    def bootstrap(
        self,
        replicates: int = 2000,
        seed: int = 0,
        *,
        resample: str = "parametric",
        cluster: Any = None,
        progress: bool = True,
    ) -> Refits:
        """Fit the data sets of a bootstrap, as one batch. `confint` makes intervals of them.

        Args:
            replicates: How many.
            seed: Their seed.
            resample: "parametric" simulates from the fit. "case" draws independent units with
                replacement, and "cluster" is the same for units of several rows. "wild" keeps the
                design, and gives each unit's residuals a random sign.
            cluster: Labels for those units. By default the fit's own `cluster`, or else its
                outermost groups, or else the rows.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> print(fit.bootstrap(resample="case").params["coef"][:, 1].std().round(1))
            0.3
        """
        return Refits(resampling.draws(self._result, replicates, seed, resample, cluster, progress))

    def refit(
        self,
        Y: Any,
        *,
        start: Start = None,
        fixed: Mapping[str, Any] | None = None,
        solver: Any = None,
        information: str | None = None,
        progress: bool = True,
    ) -> Refits:
        """Fit every row of `Y` as one batch, each just as it would be fitted alone.

        A replicate that fails gets a status, with no warning, and does not affect the others.

        Args:
            Y: Responses of shape (replicates, nobs), or a dict that replaces arrays of
                `model.data`, each with a leading axis of replicates. Every position keeps its
                groups and its time. A "mask" in the dict is false for the rows that a
                replicate leaves out, whose other entries may then be NaN.
            start: As in `hj.fit`, and so are `fixed`, `solver` and `information`. All four default
                to the fit's own.
            progress: Whether a run of more than two seconds shows a progress bar.

        Example:
            >>> fit = hj.fit("volume ~ diameter", hj.datasets.trees())
            >>> fit.refit(fit.simulate(200))
            <200 refits: 200 converged>
        """
        model = self._definition.configured(Options(start, fixed, solver, information))
        model.refuse_robust("A batch")
        batch = BatchFits.of_stack(model.problem(model.data), model.responses(Y), progress)
        return Refits(Result(model, batch))
