"""The correction to partial Laplace, on Taylor's design of section 9.2 with nu estimated."""

import warnings

import numpy as np
from common import heading

import hetjax as hj

METHODS = {
    "ml": "ml",
    "reml": "reml",
    "partial Laplace": "partial_laplace",
    "on the log scale": hj.PartialLaplace(log_scale=True),
    "corrected": hj.PartialLaplace(corrected=True),
}
REPLICATES = {50: 2000, 200: 2000, 2000: 500}
"""By the number of rows."""

COEF, SCALE_COEF = np.array([-0.5, 2.0]), np.array([0.5, 0.5])


def median(values):
    """With its Monte Carlo error, from the order statistics one standard error to either side."""
    step = 0.5 / np.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - step, 0.5, 0.5 + step], method="nearest")
    return f"{middle:6.2f} ({(high - low) / 2 if np.isfinite(high) else np.nan:.2f})"


def report(name, refits):
    good = refits.converged
    nu, level = refits.params["nu"][good], refits.params["scale_coef"][good, 0]
    covers = [
        np.mean(np.abs(refits.params[key][good, 1] - truth[1]) < 1.96 * refits.se[key][good, 1])
        for key, truth in (("coef", COEF), ("scale_coef", SCALE_COEF))
    ]
    print(
        f"    {name:<17} {median(nu)}  {np.isinf(nu).mean():8.1%}  "
        f"{level.mean():6.3f} ({level.std() / np.sqrt(len(level)):.3f})  "
        f"{covers[0]:6.1%} {covers[1]:6.1%}  {(~good).sum():6}",
        flush=True,
    )


def main():
    warnings.simplefilter("ignore", hj.FitWarning)
    heading("Estimates with their Monte Carlo errors. The true lambda0 is 0.5.")
    for rows, replicates in REPLICATES.items():
        x = np.linspace(0.1, 10, rows)
        mean, sigma = (
            COEF[0] + COEF[1] * x,
            np.exp((SCALE_COEF[0] + SCALE_COEF[1] * (x - x.mean())) / 2),
        )
        options = {"scale": "~ center(x)", "scale_link": "log_variance", "family": "t"}
        for nu in (3, 5, 8):
            responses = mean + sigma * np.random.default_rng([rows, nu]).standard_t(
                nu, (replicates, rows)
            )
            print(f"  {rows:,} rows, nu = {nu}, {replicates:,} replicates")
            print(f"    {'':<17}     median nu  infinite    mean lambda0  slopes covered  failed")
            for name, method in METHODS.items():
                fit = hj.fit("y ~ x", {"x": x, "y": responses[0]}, method=method, **options)
                report(name, fit.refit(responses, progress=False))


if __name__ == "__main__":
    main()
