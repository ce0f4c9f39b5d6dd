"""A fit of each kind of model, for the benchmarks of studies."""

import jax
import jax.scipy.stats as stats
import numpy as np
from common import SLEEP, design

import hetjax as hj


def regression(rows=100, nu=None, level=0.0, **options):
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(rows, 3, 2, rng)
    noise = rng.normal(size=rows) if nu is None else rng.standard_t(nu, rows)
    return hj.fit(formula, columns | {"y": level + mean + sigma * noise}, scale=scale, **options)


def counts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = rng.poisson(np.exp(1 + x / 2) * rng.gamma(3, 1 / 3, 200))
    return hj.fit("y ~ x", {"y": y, "x": x}, family="negbin")


def herds():
    formula, data = "incidence ~ period + (1 | herd)", hj.datasets.cbpp()
    return hj.fit(formula, data, family="binomial", trials="size")


def volatility():
    returns = 100 * np.diff(np.log(hj.datasets.eustocks().iloc[:501, -1].to_numpy()))
    return hj.volatility(returns - returns.mean())


def custom():
    return hj.maximize(
        lambda p, y: stats.gamma.logpdf(y, p["shape"], scale=p["scale"]),
        {"shape": 1.0, "scale": 1.0},
        np.random.default_rng(0).gamma(3, 2, 100),
        constraints={"shape": hj.positive, "scale": hj.positive},
        simulate=lambda key, p, y: p["scale"] * jax.random.gamma(key, p["shape"], y.shape),
    )


FITS = {
    "Gaussian REML, 100 rows": regression,
    "The same with a mean of 1,000": lambda: regression(level=1000.0),
    "The same with 10,000 rows": lambda: regression(10_000),
    "t ML, nu estimated": lambda: regression(nu=4, family="t"),
    "t REML, nu = 4": lambda: regression(nu=4, family=hj.StudentT(4), method="reml"),
    "Skew t": lambda: regression(nu=4, family="skew_t"),
    "Negative binomial": counts,
    "sleepstudy": lambda: hj.fit(SLEEP, hj.datasets.sleepstudy()),
    "Binomial mixed model": herds,
    "Volatility, 500 days": volatility,
    "Custom gamma likelihood": custom,
}


def bootstrap(fit, replicates, **options):
    """The study that does the work of `fit.refit(fit.simulate(replicates))`."""
    return hj.study(
        lambda key: fit.model.simulate(key, fit.params),
        {"fit": fit.model.estimate},
        replicates=replicates,
        progress=False,
        **options,
    )
