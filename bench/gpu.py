"""Every kind of work on an accelerator: does it equal the CPU's answer, and how long does it take?

It needs only hetjax with its `bayes` extra, and a JAX that finds the accelerator. Any arguments
pick the work whose title contains them.
"""

import os
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import jax
import numpy as np
from catalogue import FITS, SLEEP, bootstrap, regression
from common import heading, timed, verdict

import hetjax as hj
from hetjax.engine.runtime import devices

SLEEP_DATA, MILLION = hj.datasets.sleepstudy(), "1,000,000 sleepstudy refits"
KINDS = {
    **FITS,
    "AR(1)": lambda: hj.fit(SLEEP, SLEEP_DATA, correlation=hj.AR1("days", by="subject")),
    "Crossed factors": lambda: hj.fit("reaction ~ (1 | days) + (1 | subject)", SLEEP_DATA),
    "1,000,000 rows": lambda: regression(1_000_000),
}
del KINDS["The same with a mean of 1,000"], KINDS["The same with 10,000 rows"]
REFITS = {"Skew t": 2000, "Volatility, 500 days": 200, "1,000,000 rows": 0}


@cache
def prepared(kind, replicates=0):
    """A fit and some draws from it, both made on the CPU."""
    with jax.default_device(devices.cpus()[0]):
        fit = KINDS[kind]()
        return fit, fit.simulate(replicates) if replicates else None


def single(kind):
    fit = prepared(kind)[0].model.fit(progress=False)
    return np.append(fit.table(list(fit.params))["se"], fit.loglik)


def batch(kind, replicates):
    fit, responses = prepared(kind, replicates)
    refits = fit.refit(responses, progress=False)
    return np.where(refits.converged, refits.loglik, np.nan)


def tests():
    fit, responses = prepared("sleepstudy", 10_000)
    return fit.refit(responses, progress=False).table(df="kenward_roger")["df"]


def scan():
    return prepared("sleepstudy")[0].outliers().calibrate(1000, progress=False).thresholds


def scan_of_counts():
    scan = prepared("Binomial mixed model")[0].outliers()
    return scan.calibrate(1000, progress=False).thresholds


def study(precision):
    table = bootstrap(prepared("sleepstudy")[0], 100_000, precision=precision).to_frame()
    return table["coef.days"].where(table["converged"])


def posterior():
    draws = prepared("Gaussian REML, 100 rows")[0].posterior(progress=False).draws
    return draws["coef"].mean(axis=(0, 1))


WORK = {
    MILLION: (partial(batch, "sleepstudy", 1_000_000), 1e-6),
    **{f"One fit: {kind}": (partial(single, kind), 1e-5) for kind in KINDS},
    **{
        f"{count:,} refits: {kind}": (partial(batch, kind, count), 1e-6)
        for kind in KINDS
        if (count := REFITS.get(kind, 10_000))
    },
    "10,000 refits with Kenward-Roger tests": (tests, 1e-5),
    "An outlier scan with 1,000 draws": (scan, 1e-5),
    "The same of a binomial mixed model": (scan_of_counts, 1e-5),
    "A study of 100,000 replicates": (partial(study, "float64"), 1e-6),
    "The same study in float32": (partial(study, "float32"), 1e-2),
    "A posterior": (posterior, 0.02),  # chains part at the first rounding error
}
"""Each piece of work, and the relative difference between devices that is allowed."""


def on(device, work):
    with jax.default_device(device):
        return timed(lambda: np.asarray(work(), float))


def agree(first, second, tolerance):
    """A replicate with several peaks may end at another, so one in 500 may differ."""
    return np.mean(np.isclose(first, second, tolerance, tolerance, equal_nan=True)) >= 0.998


def compare(titles, accelerator):
    """Print each one's warm times, and return the titles whose answers differ."""
    places, wrong = (devices.cpus()[0], accelerator), []
    with ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:  # compile side by side
        for _ in pool.map(lambda title: [on(place, WORK[title][0]) for place in places], titles):
            pass
    print(f"  {'':48}{'CPU':>10}{'Accelerator':>13}{'Ratio':>8}{'Unprompted':>12}")
    for title in titles:
        work, tolerance = WORK[title]
        (slow, wanted), (quick, found) = (on(place, work) for place in places)
        own = on(None, work)[0]
        wrong += [title] * (not agree(found, wanted, tolerance))
        times = f"{slow:8.3f} s{quick:11.3f} s{slow / quick:8.2f}{own:10.3f} s"
        print(f"  {title:48}{times}{'  DIFFERENT' * (title in wrong)}", flush=True)
        if title == MILLION:
            print(f"    {verdict(slow / quick, 3, 20)}")
    return wrong


def main(*words):
    warnings.simplefilter("ignore", hj.FitWarning)
    if not devices.accelerators():
        sys.exit("JAX finds no accelerator, so nothing was checked or timed.")
    accelerator = devices.accelerators()[0]
    heading(f"{accelerator.device_kind} against the CPU. Unprompted, hetjax chooses between them.")
    titles = [title for title in WORK if any(word in title for word in words or [""])]
    if wrong := compare(titles, accelerator):
        sys.exit(f"The answers differ: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
