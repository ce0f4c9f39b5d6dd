"""Times one model in a process of its own, and prints JSON.

Arguments: a CSV file, how many warm fits to time, and the arguments of `hj.fit` as JSON. Without a
formula among them, the file's column "y" goes to `hj.volatility`.
"""

import json
import sys
from functools import partial

import pandas as pd
from common import median_time, peak_gigabytes, timed

import hetjax as hj


def main(path, repeats, arguments):
    frame, options = pd.read_csv(path), json.loads(arguments)
    if "link" in options:
        options["family"] = hj.Binomial(options.pop("link"))
    if "nu" in options:
        options["effects"] = hj.StudentT(options.pop("nu"))
    if "formula" in options:
        job = partial(hj.fit, data=frame, **options)
    else:
        job = partial(hj.volatility, frame["y"], **options)
    cold, fit = timed(job)
    assert fit.converged
    result = {"cold": cold, "loglik": fit.loglik, "peak": peak_gigabytes()}
    print(json.dumps(result | {"warm": median_time(job, int(repeats))[0]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
