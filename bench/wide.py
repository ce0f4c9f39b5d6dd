"""Mixed models with many variance parameters or many fixed columns, beside lme4 and glmmTMB."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, heading, median_time, require_equal, rscript, run_python, timed, verdict

sys.path.append(str(HERE.parent))
from tests.mixed import maximal


def many_levels(rows=10_000):
    rng = np.random.default_rng(0)
    x, f, g = rng.normal(size=rows), rng.integers(300, size=rows), rng.integers(200, size=rows)
    y = rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.3, 300)[f] + rng.normal(0, 0.5, 200)[g]))
    return pd.DataFrame({"y": y, "x": x, "f": [f"f{k}" for k in f], "g": g})


# The data, formula, family and peers; and the floor and aim for each of our times that has one.
WORK = {
    "maximal": (
        maximal.simulated(0),
        maximal.formula(),
        "normal",
        ["lmer"],
        {"new process": (4, 10), "warm": (15, 50)},
    ),
    "binary": (
        maximal.simulated(0),
        maximal.formula("hit", "a*b", "a*b"),
        "binomial",
        ["glmer", "glmmTMB"],
        {"warm": (5, 20)},
    ),
    "levels": (many_levels(), "y ~ x + f + (1 | g)", "poisson", ["glmmTMB"], {"first": (1, 5)}),
}


def alone(name, repeats):
    """Print the seconds of a first fit, then those of any warm ones, then the log-likelihood."""
    import hetjax as hj

    data, formula, family, *_ = WORK[name]

    def work():
        return hj.fit(formula, data, family=family, progress=False).loglik

    first, loglik = timed(work)
    print([first, median_time(work, int(repeats))[0] if int(repeats) else 0, loglik])


def beside(name):
    data, formula, family, peers, goals = WORK[name]
    heading(f"{formula}, {family}, on {len(data):,} rows")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"))
        theirs = np.array([rscript("wide.R", peer, file, formula, family) for peer in peers])
    first, warm, loglik = run_python(__file__, name, 3)[1]
    times = {"first": first, "warm": warm, "new process": run_python(__file__, name, 0)[0]}
    print(f"  {peers}: {theirs[:, 0]} s; hetjax:", {k: round(v, 2) for k, v in times.items()})
    require_equal("log-likelihood, where a peer's is higher", max(*theirs[:, 1] - loglik, 0), 1e-3)
    for kind, goal in goals.items():
        print(f"  {kind}: {verdict(theirs[:, 0].min() / times[kind], *goal)}")


if __name__ == "__main__":
    if sys.argv[1:]:
        alone(*sys.argv[1:])
    else:
        for name in WORK:
            beside(name)
