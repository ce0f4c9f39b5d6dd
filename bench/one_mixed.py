"""Times one Python package on one mixed model, in a process of its own, and prints JSON.

Arguments: the package, a CSV file, a formula, "reml" or "ml", and how many warm fits to time.
"""

import json
import re
import sys
import warnings

import pandas as pd
from common import median_time, peak_gigabytes, timed


def job(package, frame, formula, reml):
    """A function that fits from the formula and a frame, and returns the log-likelihood."""
    if package == "hetjax":
        import hetjax as hj

        return lambda: hj.fit(formula, frame, method="reml" if reml else "ml").loglik
    warnings.simplefilter("ignore")
    if package == "lme-python":
        import lme_python
        import polars as pl

        frame = pl.DataFrame(frame.to_dict("list"))
        return lambda: lme_python.lmer(formula, data=frame, reml=reml).log_likelihood
    if package == "mixedlm":
        import mixedlm

        return lambda: float(mixedlm.lmer(formula, frame, REML=reml).logLik().value)
    import statsmodels.formula.api as smf

    fixed, effects, groups = re.fullmatch(r"(.*) \+ \((.*) \| (.*)\)", formula).groups()
    return lambda: smf.mixedlm(fixed, frame, groups=groups, re_formula=effects).fit(reml=reml).llf


def main(package, path, formula, method, repeats):
    fit = job(package, pd.read_csv(path), formula, method == "reml")
    cold, loglik = timed(fit)
    result = {"cold": cold, "loglik": loglik, "peak": peak_gigabytes()}
    print(json.dumps(result | {"warm": median_time(fit, int(repeats))[0]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
