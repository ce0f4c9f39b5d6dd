"""Fits a second on whatever devices JAX finds, in both precisions. It needs only hetjax.

pip install . "jax[cuda12]"
python bench/devices.py                     # on every local GPU
JAX_PLATFORMS=cpu python bench/devices.py   # the same on the CPU, to compare
"""

import warnings

import jax
from catalogue import FITS, bootstrap
from common import heading, timed

import hetjax as hj

TITLES = ["Gaussian REML, 100 rows", "t ML, nu estimated", "sleepstudy", "Binomial mixed model"]
SECONDS = 3
"""The replicates are doubled until a run takes this long, so that any device is kept busy."""


def measure(fit, precision):
    first, _ = timed(lambda: bootstrap(fit, 1000, precision=precision))
    count, seconds = 5000, 0.0
    while seconds < SECONDS:
        count *= 2
        seconds, result = timed(lambda n=count: bootstrap(fit, n, precision=precision))
    failed = (~result.to_frame().converged).sum()
    return (
        f"{count / seconds:,.0f} fits a second; {failed} of {count:,} failed; first {first:.0f} s"
    )


def main():
    warnings.simplefilter("ignore", hj.FitWarning)
    devices = jax.local_devices()
    heading(f"Parametric bootstraps by hj.study, on {len(devices)} x {devices[0].device_kind}")
    for title in TITLES:
        fit = FITS[title]()
        for precision in ("float64", "float32"):
            print(f"  {title}, {precision}: {measure(fit, precision)}", flush=True)


if __name__ == "__main__":
    main()
