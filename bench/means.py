"""A table of marginal means with all pairs, beside emmeans: first in a new process, and again."""

import json
import statistics
import sys
import tempfile

import pandas as pd
from common import HERE, cache_in, heading, median_time, require_equal, rscript, run_python, timed

SPLIT = "hetjax/datasets/oats.csv", "yield ~ variety * C(nitro) + (1 | block/variety)"
CASES = {
    "factorial": ("tests/data/warpbreaks.csv", "breaks ~ wool * tension", "wool:tension", {}),
    "satterthwaite": (*SPLIT, "variety", {"by": "nitro"}),
    "kenward_roger": (*SPLIT, "variety", {"by": "nitro", "df": "kenward_roger"}),
    "binomial": (
        "hetjax/datasets/cbpp.csv",
        "cbind(incidence, size - incidence) ~ period + (1 | herd)",
        "period",
        {"on": "response"},
    ),
    "inflated": (
        "tests/data/stream_counts.csv",
        "count ~ spp + mined + (1 | site)",
        "spp",
        {"on": "response"},
    ),
}


def alone(name):
    import hetjax as hj

    (file, formula, factors, options), family = CASES[name], {}
    if name == "inflated":
        family = {"family": hj.ZeroInflated("negbin"), "formulas": {"zero": "~ mined"}}
    elif name == "binomial":
        family = {"family": name}
    fit = hj.fit(formula, pd.read_csv(HERE.parent / file), **family, progress=False)

    def both():
        return fit.means(factors, **options).pairs()["p_value"].sum()

    first, total = timed(both)
    print(json.dumps([first, median_time(both, 7)[0], total]))


def beside(name):
    with tempfile.TemporaryDirectory() as folder:
        run_python(__file__, name, environment=cache_in(folder))
        runs = [
            (
                run_python(__file__, name)[1],
                run_python(__file__, name, environment=cache_in(folder))[1],
                rscript("means.R", name, HERE.parent / CASES[name][0]),
            )
            for _ in range(3)
        ]
    empty, filled, peer = (
        [*map(statistics.median, zip(*each, strict=True))] for each in zip(*runs, strict=True)
    )
    require_equal(f"{name}, sum of p-values", abs(empty[2] - peer[2]), 5e-3)
    print(f"    first {empty[0]:.3f} s, with a cache {filled[0]:.3f} s, peer {peer[0]:.3f} s")
    print(f"    again {empty[1]:.3f} s, peer {peer[1]:.3f} s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        alone(sys.argv[1])
    else:
        heading("Marginal means and all pairs")
        for case in CASES:
            beside(case)
