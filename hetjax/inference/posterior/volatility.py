"""Volatility and returns under posterior draws, on the fitted days and those that follow."""

from typing import Any

import numpy as np

from hetjax.inference.posterior.run import Sample


def _params(sample: Sample) -> dict[str, Any]:
    """The draws of each parameter, as a column."""
    params = sample.fitted.problem.space.unflatten(sample.values)
    return {name: values[:, None] for name, values in params.items()}


def ahead(sample: Sample, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the log-variance h on the next `steps` days, with a row per draw."""
    params, days = _params(sample), [sample.latent["h"][:, -1:]]
    for _ in range(steps):
        days.append(params["phi"] * days[-1] + params["sigma"] * rng.standard_normal(days[0].shape))
    return np.hstack(days[1:])


def returns(sample: Sample, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Simulated returns, given the log-variances h."""
    params = _params(sample)
    noise = rng.standard_t(np.minimum(params.get("nu", np.inf), 1e12), h.shape)
    return np.asarray(params["beta"] * np.exp(h / 2) * noise)


def columns(sample: Sample, h: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns of `VolatilityFit.smooth`, with beta's uncertainty too."""
    logs = np.log(_params(sample)["beta"]) + h / 2
    lower, upper = np.exp(np.quantile(logs, [(1 - level) / 2, (1 + level) / 2], axis=0))
    return {
        "h": h.mean(axis=0),
        "h_sd": h.std(axis=0, ddof=1),
        "volatility": np.exp(logs.mean(axis=0)),
        "lower": lower,
        "upper": upper,
        "rms_volatility": np.sqrt(np.exp(2 * logs).mean(axis=0)),
    }
