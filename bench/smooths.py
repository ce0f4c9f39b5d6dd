"""Penalised smooths beside mgcv. Name cases to run only those."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import (
    heading,
    median_time,
    peak_gigabytes,
    require_equal,
    rscript,
    run_python,
    timed,
    verdict,
)

FOUR = "y ~ s(a) + s(b) + s(c) + s(d)"
ROWS = {"large": 100_000, "million": 1_000_000}
TARGETS = {"mcycle": (2, 10), "large": (3, 10), "million": (1, 3), "refits": (20, 100)}


def simulated(case):
    rng = np.random.default_rng(0)
    a, b, c, d = rng.random((4, ROWS[case]))
    mean = 2 * np.sin(np.pi * a) + np.exp(2 * b) + np.sin(9 * c) / (1 + c) + d**2 / 5
    sigma = np.exp(np.sin(5 * a) / 2 + (b - 0.5) ** 2) if case == "large" else 2.0
    return {"a": a, "b": b, "c": c, "d": d, "y": rng.normal(mean, sigma)}


def alone(case, file):
    """Seconds, those of a first run, the peak memory and the degrees of freedom."""
    import hetjax as hj

    crash = hj.datasets.mcycle()

    def mcycle():
        return hj.fit("accel ~ s(times, k=20)", crash, scale="~ s(times)", progress=False)

    if case == "mcycle":
        first, (seconds, fit) = timed(mcycle)[0], median_time(mcycle, 21)
    elif case == "refits":
        responses = (whole := mcycle()).simulate(1000)
        np.asarray(responses).tofile(file)
        first = timed(lambda: whole.refit(responses, progress=False))[0]
        seconds, fit = median_time(lambda: whole.refit(responses, progress=False), 3)
    else:
        data, scale = simulated(case), "~ s(a) + s(b)" if case == "large" else None
        np.array(list(data.values())).tofile(file)
        seconds, fit = timed(lambda: hj.fit(FOUR, data, scale=scale, progress=False))
        first = seconds
    print(json.dumps([seconds, first, peak_gigabytes(), fit.smooths["edf"].tolist()]))


def beside(case):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "numbers.bin"
        seconds, first, memory, edf = run_python(__file__, case, file)[1]
        peer, *expected = rscript("smooths.R", case, file, ROWS.get(case, 0))
    gaps = abs(np.array(edf) - expected)
    if case == "refits":
        print(f"  refits: {np.isnan(edf).sum() // 2} failed, peer {np.isnan(expected).sum() // 2}")
    require_equal(f"{case}, edf", np.nanquantile(gaps, 0.99 if case == "refits" else 1), 0.05)
    print(f"    {seconds:.3f} s, first {first:.2f} s, {memory:.2f} GB; peer {peer:.3f} s")
    print(f"    {verdict(peer / seconds, *TARGETS[case])}")


if __name__ == "__main__":
    if sys.argv[-1].endswith(".bin"):
        alone(*sys.argv[1:])
    else:
        heading("Penalised smooths")
        for name in sys.argv[1:] or TARGETS:
            beside(name)
