"""Repeated measures beside mmrm, and ARMA errors beside statsmodels."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, heading, median_time, require_equal, rscript, run_python, timed, verdict

import hetjax as hj

DATA, ROUNDS = HERE.parent / "tests" / "data", 3
WITHIN, ARM = hj.Unstructured("visit", by="subject"), "arm[T.TRT]"


def bcva():
    heading("bcva_data: 1,000 subjects and 10 visits, unstructured, with Satterthwaite's tests")
    file, formula = DATA / "bcva.csv.gz", "change ~ race + baseline + arm * visit"
    data, rounds = pd.read_csv(file), []

    def work():
        return hj.fit(formula, data, correlation=WITHIN, progress=False).table().df[ARM]

    work()
    for _ in range(ROUNDS):
        _, _, peer, theirs = rscript("structures.R", 2, file)
        process = timed(lambda: rscript("structures.R", 1, file))[0]
        fresh = run_python(HERE / "analyses" / "repeated_measures.py", file)[0]
        rounds.append([peer, process, fresh, *median_time(work, 5)])
    peer, process, fresh, warm, ours = np.median(rounds, axis=0)
    require_equal("degrees of freedom, relatively", abs(ours / theirs - 1), 5e-3)
    print(f"  warm: mmrm {peer:.2f} s, hetjax {warm:.3f} s: {verdict(peer / warm, 2, 10)}")
    print(f"  a new process: mmrm {process:.1f} s, hetjax {fresh:.1f} s")
    print(f"  our time over mmrm's: {fresh / process:.2f} (floor 3, aim 1)")


def trials(count=2000, sampled=40):
    heading(f"{count:,} trials like fev_data, each with its test; mmrm is timed on {sampled}")
    every = pd.read_csv(DATA / "fev.csv.gz")
    formula, seen = "fev ~ race + sex + arm * visit", every.fev.notna().to_numpy()
    truth = hj.fit(formula, every.dropna(), correlation=WITHIN).params
    truth["coef"][4] /= 2
    masks = np.random.default_rng(0).random((count, len(every))) < seen.mean()
    for title, data, given in [
        ("the same visits missed", every.dropna(), {}),
        ("their own visits missed", every.fillna(0.0), {"mask": masks}),
    ]:
        fit = hj.fit(formula, data, correlation=WITHIN, progress=False)
        Y = fit.simulate(count, seed=1, params=truth)

        def work(fit=fit, given=given | {"y": Y}):
            batch = fit.refit(given, progress=False)
            return batch.table().p_value.xs(ARM, level=1).to_numpy()

        first, rounds = timed(work)[0], []
        with tempfile.TemporaryDirectory() as folder:
            files = Path(folder, "data.csv"), Path(folder, "y.bin")
            data.to_csv(files[0])
            np.where(given.get("mask", True), Y, np.nan)[:sampled].tofile(files[1])
            for _ in range(ROUNDS):
                (seconds, *theirs), (warm, ours) = (
                    rscript("structures.R", "trials", *files),
                    timed(work),
                )
                rounds.append([seconds * count / sampled, warm])
        peer, warm = np.median(rounds, axis=0)
        require_equal(f"{title}, p-values", abs(ours[:sampled] - theirs).max(), 1e-3)
        print(f"  mmrm {peer:.0f} s; hetjax {warm:.2f} s: {verdict(peer / warm, 30, 200)}")
        print(f"  with compilation {first:.1f} s: {peer / first:.0f}x")


def arma(rows=100_000):
    from scipy.signal import lfilter
    from statsmodels.tsa.arima.model import ARIMA

    heading(f"A regression with ARMA(2, 1) errors, on one series of {rows:,}")
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    y = 1 + x + lfilter([1, 0.4], [1, -0.6, 0.25], noise)
    data = pd.DataFrame({"y": y, "x": x, "t": np.arange(rows)})

    def work():
        fit = hj.fit("y ~ x", data, correlation=hj.ARMA(2, 1, "t"), method="ml", progress=False)
        return fit.loglik

    def peer():
        return ARIMA(y, x, (2, 0, 1)).fit().llf

    first = timed(work)[0]
    rounds = [[*timed(work), *timed(peer)] for _ in range(ROUNDS)]
    warm, ours, seconds, theirs = np.median(rounds, axis=0)
    require_equal("log-likelihoods", abs(ours - theirs), 1e-2)
    print(f"  statsmodels {seconds:.1f} s; hetjax {warm:.2f} s, {first:.1f} s at first")
    print(f"  warm: {verdict(seconds / warm, 1, 5)}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("bcva", "trials", "arma"):
        globals()[name]()
