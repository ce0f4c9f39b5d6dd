"""Smoothed and forecast volatility, from the normal approximation to each day's log variance."""

from typing import Any, NamedTuple

import numpy as np

from hetjax.engine.special.tails import critical_value
from hetjax.inference.problem import Fitted

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class LogVariance(NamedTuple):
    """The mean and standard deviation of h on some days, and the parameters, taken as known."""

    mean: np.ndarray
    sd: np.ndarray
    params: dict[str, Any]

    @classmethod
    def smoothed(cls, fitted: Fitted) -> "LogVariance":
        """The smoothed log-variance on each day of the data, given all of them."""
        fitted.require_maximum("Smoothing")
        if cls not in fitted.memo:
            model: Any = fitted.problem.objective
            mean, variance = fitted.problem.run(type(model).moments, fitted.optimum.x)
            days = len(fitted.problem.data["y"])
            fitted.memo[cls] = cls(mean[:days], np.sqrt(variance[:days]), fitted.params)
        return fitted.memo[cls]

    def ahead(self, steps: int) -> "LogVariance":
        """The forecast log-variance on the next `steps` days."""
        phi, sigma = self.params["phi"], self.params["sigma"]
        decay = phi ** np.arange(1, steps + 1)
        variance = (decay * self.sd[-1]) ** 2 + sigma**2 * (1 - decay**2) / (1 - phi**2)
        return LogVariance(decay * self.mean[-1], np.sqrt(variance), self.params)

    def scale(self, deviations: Any = 0.0) -> np.ndarray:
        """beta exp(h / 2), with h this many standard deviations from its mean."""
        return np.asarray(self.params["beta"] * np.exp((self.mean + deviations * self.sd) / 2))

    def columns(self, level: float) -> dict[str, np.ndarray]:
        """The columns of `VolatilityFit.smooth`."""
        quantile = critical_value(level)
        return {
            "h": self.mean,
            "h_sd": self.sd,
            "volatility": self.scale(),
            "lower": self.scale(-quantile),
            "upper": self.scale(quantile),
            "rms_volatility": self.scale(self.sd / 2),
        }

    def outlier_weights(self, y: np.ndarray) -> np.ndarray:
        """Each day's expected precision."""
        tail = 1 / self.params.get("nu", np.inf)
        each = ((1 + tail) / (1 + tail * (y / self.scale(node)) ** 2) for node in _NODES)
        return np.asarray(sum(w * value for w, value in zip(_WEIGHTS, each, strict=True)))

    def return_limit(self, level: float) -> np.ndarray:
        """The size that a return stays within with this probability, by bisection."""
        from scipy.special import stdtr

        nu, scales = min(self.params.get("nu", np.inf), 1e12), self.scale(_NODES[:, None])
        low, high = np.log(critical_value(level, nu) * scales[[0, -1]])
        for _ in range(45):
            middle = (low + high) / 2
            short = 2 * _WEIGHTS @ stdtr(nu, -np.exp(middle) / scales) > 1 - level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.asarray(np.exp(high))
