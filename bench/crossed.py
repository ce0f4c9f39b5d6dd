"""Large crossed and related effects, beside lme4 and GPBoost.

Name any of the parts in `PARTS` as arguments to run those alone.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, heading, peak_gigabytes, rscript, run_python, timed, verdict

sys.path.append(str(HERE.parent))
from tests.mixed import crossed

RATINGS = "~ x + (1 | user) + (1 | item)"
INSTEVAL = (
    HERE.parent / "tests/data/insteval.csv.gz",
    "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
)


def model(name, size):
    """A formula, its data and the other arguments of `hj.fit`."""
    if name == "insteval":
        return INSTEVAL[1], pd.read_csv(INSTEVAL[0]), {"method": "ml"}
    if name == "ratings":
        return "y " + RATINGS, crossed.ratings(10**6, 6000, 3700), {}
    if name == "pedigree":
        data, precision = crossed.pedigree(size)
        return "y ~ x + (1 | animal)", data, {"known_precision": {"animal": precision}}
    if name == "schools":
        return "y ~ x + (1 | pupil) + (1 | school)", crossed.pupils(size), {}
    response = "y " if name == "normal" else "hit "
    return response + RATINGS, crossed.ratings(10**6, 50_000, 20_000), {"family": name}


def hetjax(name, size, rounds):
    """Print the seconds of each fit; those of what follows the last; and the peak memory."""
    import hetjax as hj

    formula, data, options = model(name, int(size))
    fits = [
        timed(lambda: hj.fit(formula, data, **options, progress=False)) for _ in range(int(rounds))
    ]
    fit = fits[-1][1]
    after = [timed(f)[0] for f in (fit.summary, fit.ranef, fit.predict, fit.residuals)]
    variances = [float(g.iloc[0, 0]) for g in fit.varcomp.values()]
    print([[seconds for seconds, _ in fits], after, peak_gigabytes(), variances])


def gpboost(name):
    import gpboost

    data = model(name, 0)[1]
    likelihood, y = ("gaussian", "y") if name == "normal" else ("bernoulli_logit", "hit")
    groups, X = data[["user", "item"]].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])

    def fit():
        peer = gpboost.GPModel(likelihood, groups, matrix_inversion_method="iterative")
        return peer.fit(data[y].to_numpy(float), X)

    seconds, peer = timed(fit)
    return seconds, peer.get_cov_pars().to_numpy().ravel()[-2:]


def ours(name, size=0, rounds=1):
    fits, after, peak, variances = run_python(__file__, "hetjax", name, size, rounds)[1]
    print(f"  hetjax: fits of {np.round(fits, 1)} s, the first with compilation; {peak:.2f} GB")
    print(f"  summary, ranef, predict, residuals: {np.round(after, 2)} s")
    print(f"  variances {np.round(variances, 5)}")
    return fits[-1], after[0]


def insteval():
    heading("InstEval by ML, warm, with its summary")
    seconds, peer = sum(ours("insteval", rounds=3)), rscript("lme4.R", *INSTEVAL, "ml", 3)[0]
    print(f"  lme4: {peer:.1f} s; {verdict(peer / seconds, 6, 20)}")


def ratings():
    """lme4 is given as long as the floor needs."""
    heading("1,000,000 ratings, 6,000 by 3,700 levels, exact")
    seconds, (formula, data, _) = ours("ratings")[0], model("ratings", 0)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder, "data.csv"))
        try:
            peer = rscript("lme4.R", file, formula, "reml", 1, limit=10.5 * seconds)[0]
            print(f"  lme4: {peer:.0f} s; {verdict(peer / seconds, 10, 30)}")
        except subprocess.TimeoutExpired:
            print(f"  lme4 had not finished in {10.5 * seconds:.0f} s: floor of 10x met")


def huge():
    for name in ("normal", "binomial"):
        heading(f"1,000,000 rows, 50,000 by 20,000 levels, {name}")
        seconds, (peer, variances) = ours(name)[0], gpboost(name)
        print(f"  GPBoost: {peer:.1f} s, variances {variances.round(5)}")
        print(f"  with our compilation: {verdict(peer / seconds, 0.5, 2)}")


def sparse():
    for name, size in [("pedigree", 10_000), ("pedigree", 100_000), ("schools", 100)]:
        heading(f"{name}, of size {size:,}")
        ours(name, size, 2)


PARTS = {part.__name__: part for part in (insteval, ratings, huge, sparse)}

if __name__ == "__main__":
    if sys.argv[1:2] == ["hetjax"]:
        hetjax(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or PARTS:
            PARTS[name]()
