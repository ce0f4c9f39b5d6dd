"""The posterior of a volatility model."""

from typing import Any

import numpy as np
import pandas as pd

from hetjax.api.posterior.base import Posterior
from hetjax.api.volatility.definition import forecast_table
from hetjax.errors import check_choice, check_whole
from hetjax.inference.hypotheses.wald import check_level
from hetjax.inference.posterior import mixture, pointwise, volatility


class VolatilityPosterior(Posterior):
    """What `posterior` returns for the result of `hj.volatility`. Its bands and forecasts allow
    for every parameter."""

    def smooth(self, level: float = 0.95) -> pd.DataFrame:
        """Each day's posterior volatility and its band, with the columns of `fit.smooth`.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(100).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), "t", fixed={"phi": 0.9, "sigma": 0.2})
            >>> posterior = fit.posterior(target_accept=0.9)
            >>> print(posterior.smooth()["volatility"].median().round(1))
            0.5
        """
        columns = volatility.columns(self._sample, self._latent["h"], check_level(level))
        return pd.DataFrame(columns, self._definition.index)

    def forecast(self, steps: int = 1, level: float = 0.95) -> pd.DataFrame:
        """The next days' volatility and limits on returns, with the columns of `fit.forecast`.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(100).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), "t", fixed={"phi": 0.9, "sigma": 0.2})
            >>> posterior = fit.posterior(target_accept=0.9)
            >>> print(posterior.forecast(5).loc[5, "volatility"].round(1))
            0.5
        """
        level, steps = check_level(level), check_whole("steps", steps, 1)
        rng = np.random.default_rng([self._sample.plan.seed, 2])
        h = volatility.ahead(self._sample, steps, rng)
        limit = np.quantile(np.abs(volatility.returns(self._sample, h, rng)), level, axis=0)
        return forecast_table(volatility.columns(self._sample, h, level), limit)

    def simulate(self, random: str = "conditional", *, seed: int = 0) -> np.ndarray:
        """Posterior predictive returns, of shape (chains, draws, days), with NaN on missing days.

        Args:
            random: "conditional" keeps each draw's path of h, and "marginal" draws a new one.
            seed: Their seed.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(100).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), "t", fixed={"phi": 0.9, "sigma": 0.2})
            >>> posterior = fit.posterior(target_accept=0.9)
            >>> posterior.simulate().shape
            (4, 1000, 100)
        """
        if check_choice("random", random, ("conditional", "marginal")) == "marginal":
            return np.asarray(super().simulate(seed=seed))
        rng = np.random.default_rng([check_whole("seed", seed, 0), 3])
        drawn = volatility.returns(self._sample, self._latent["h"], rng)
        return np.asarray(self._sample.by_chain(drawn + 0 * self._definition.data["y"]))

    def outlier_weights(self) -> pd.Series:
        """Each day's posterior mean precision: small on an outlying day.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(100).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), "t", fixed={"phi": 0.9, "sigma": 0.2})
            >>> posterior = fit.posterior(target_accept=0.9)
            >>> print(posterior.outlier_weights().idxmin())
            35
        """
        return self._mixture()["weight"].rename("outlier_weight")

    def mixture(self) -> pd.DataFrame:
        """Both stages of the t's mixture, as for a formula model, with the most outlying day
        first. Missing days are left out.

        Example:
            >>> returns = 100 * hj.datasets.eustocks()["dax"].head(100).pct_change()
            >>> fit = hj.volatility(returns - returns.mean(), "t", fixed={"phi": 0.9, "sigma": 0.2})
            >>> posterior = fit.posterior(target_accept=0.9)
            >>> posterior.mixture().index[:1].tolist()
            [35]
        """
        return self._mixture().dropna(subset="weight").sort_values("weight", kind="stable")

    def _mixture(self) -> pd.DataFrame:
        return pd.DataFrame(mixture.of_days(self._sample), self._definition.index)

    def _latent_axes(self) -> dict[str, dict[str, Any]]:
        return {"h": {"day": self._definition.index.to_flat_index().to_numpy()}}

    def _pointwise(self) -> tuple[str, np.ndarray, Any]:
        seen = ~np.isnan(self._definition.data["y"])
        return "y", pointwise.of_days(self._sample)[:, seen], self._definition.index[seen]
