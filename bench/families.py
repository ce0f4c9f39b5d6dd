"""Zero-inflated, ordinal and Tweedie mixed models, beside glmmTMB and ordinal's clmm.

Name any of the models as arguments to run those alone.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, heading, median_time, require_equal, rscript, run_python, timed, verdict

REFITS, PEER_REFITS = 1000, 15
"""The peer refits only the first few, one at a time."""


def data_of(name):
    if name == "tweedie":
        rng, g = np.random.default_rng(0), np.arange(100_000) % 1000
        x = rng.normal(size=len(g))
        root = np.exp((0.5 + 0.3 * x + rng.normal(0, 0.5, 1000)[g]) / 2)
        return pd.DataFrame({"y": rng.gamma(rng.poisson(2 * root), root / 2), "x": x, "g": g})
    file, y = {"inflated": ("stream_counts", "count"), "ordinal": ("soup", "sureness")}[name]
    return pd.read_csv(HERE.parent / f"tests/data/{file}.csv").rename(columns={y: "y"})


def fit(name, data):
    import hetjax as hj

    formula, options = {
        "inflated": (
            "y ~ spp + mined + (1 | site)",
            {"family": hj.ZeroInflated("negbin"), "formulas": {"zero": "~ spp + mined"}},
        ),
        "ordinal": ("y ~ prod + day + (1 | resp)", {"family": hj.Ordinal("probit")}),
        "tweedie": ("y ~ x + (1 | g)", {"family": "tweedie"}),
    }[name]
    return hj.fit(formula, data, **options, progress=False)


def beside(name, folder):
    heading(f"The {name} mixed model")
    data, file = data_of(name), folder / "data.csv"
    data.to_csv(file)
    process, (peer, loglik) = timed(lambda: rscript("families.R", name, file, 1))
    first, own = timed(lambda: fit(name, data))
    require_equal("log-likelihood", abs(own.loglik - loglik), 1e-3)
    if name == "tweedie":
        print(
            f"  with compilation {first:.1f} s, peer {peer:.1f} s: {verdict(peer / first, 2, 10)}"
        )
        return
    warm, peer = median_time(lambda: fit(name, data), 7)[0], rscript("families.R", name, file, 5)[0]
    goal = (5, 20) if name == "inflated" else (10, 50)
    print(f"  warm {warm:.3f} s, peer {peer:.3f} s: {verdict(peer / warm, *goal)}")
    ours = run_python(__file__, "alone", name)[0]
    print(f"  new process {ours:.1f} s, peer {process:.1f} s: {verdict(process / ours, 0.5, 1)}")
    (Y := own.simulate(REFITS)).tofile(folder / "Y.bin")
    compiling = timed(lambda: own.refit(Y[:2], progress=False))[0]
    seconds, batch = timed(lambda: own.refit(Y, progress=False))
    peer = REFITS * rscript("families.R", name, file, PEER_REFITS, folder / "Y.bin")[0]
    print(f"  {batch}: {seconds:.1f} s after {compiling:.1f} s to compile, peer {peer:.0f} s")
    print(f"  refits: {verdict(peer / seconds, 50, 300)}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        fit(sys.argv[2], data_of(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            for name in sys.argv[1:] or ["inflated", "ordinal", "tweedie"]:
                beside(name, Path(folder))
