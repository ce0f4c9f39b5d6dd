"""One Gaussian REML fit with 10 location and 5 scale coefficients, in a fresh process."""

import json
import statistics
import sys
import tempfile

import numpy as np
from common import design, heading, peak_gigabytes, require_equal, run_python, run_r, timed, verdict

REPEATS = 5


def simulate(rows):
    rng = np.random.default_rng(0)
    columns, formula, scale, mean, sigma = design(rows, 10, 5, rng)
    return columns, formula, scale, mean + sigma * rng.normal(size=rows)


def child(rows):
    import pandas as pd

    import hetjax as hj

    columns, formula, scale, y = simulate(rows)
    frame = pd.DataFrame({**columns, "y": y})
    del columns
    cold, fit = timed(lambda: hj.fit(formula, frame, scale=scale))
    result = {"cold": cold, "peak": peak_gigabytes(), "status": fit.status}
    result |= {"estimates": [*fit.coef, *fit.scale_coef], "se": [*fit.coef_se, *fit.scale_se]}
    del fit
    result["warm"] = timed(lambda: hj.fit(formula, frame, scale=scale))[0]
    print(json.dumps(result))


def main():
    for rows in (100_000, 1_000_000):
        heading(f"One Gaussian REML fit of {rows:,} rows")
        columns, _, _, y = simulate(rows)
        runs, peers = [], []
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(REPEATS):  # in turns, so that a busy moment falls on both
                runs.append(run_python(__file__, rows)[1])
                peers.append(run_r("remlscore", folder, columns, y[None], 5, 1e-5))
        cold, warm, peak = (statistics.median(r[k] for r in runs) for k in ("cold", "warm", "peak"))
        print(f"  hetjax, from a frame: {cold:.2f} s with compilation, {warm:.2f} s without")
        print(f"  {runs[0]['status']}; the process peaked at {peak:.2f} GB")
        peer = statistics.median(seconds for seconds, _ in peers)
        print(f"  statmod::remlscore, from matrices: {peer:.2f} s")
        gap = np.max(np.abs(peers[0][1][0] - runs[0]["estimates"]) / runs[0]["se"])
        require_equal("in standard errors", gap, 0.02)
    print(f"  speed with compilation: {verdict(peer / cold, 5, 20)}")
    print(f"  memory: {'under' if peak < 2 else 'OVER'} the limit of 2 GB")


if __name__ == "__main__":
    child(int(sys.argv[1])) if len(sys.argv) > 1 else main()
