"""What float32 costs in accuracy: the same data sets fitted in both precisions.

Name parts of any models' titles as arguments to run those alone.
"""

import sys
import warnings

import numpy as np
from catalogue import FITS, bootstrap
from common import heading

import hetjax as hj

REPLICATES = 1000


def compare(fit, replicates=REPLICATES):
    """How many failed in each precision, and how many others differ in status. Then for each of
    the rest, the largest error of an estimate, in standard errors, and of a standard error."""
    double, single = (
        bootstrap(fit, replicates, precision=name).to_frame() for name in ("float64", "float32")
    )
    errors = [name for name in double if name.startswith("se.")]
    names, both = [name.removeprefix("se.") for name in errors], double.converged & single.converged
    failed = (~double.converged).sum(), (~single.converged).sum()
    alike = both & (double.status == single.status)
    double, single = double[alike], single[alike]
    se = double[errors].to_numpy()
    with np.errstate(invalid="ignore"):
        shifts = np.abs(single[names].to_numpy() - double[names].to_numpy()) / se
        changes = np.abs(single[errors].to_numpy() / se - 1)
    worst = [np.nanmax(each, axis=1, initial=0.0) for each in (shifts, changes)]
    return *failed, (both & ~alike).sum(), *worst


def main():
    warnings.simplefilter("ignore", hj.FitWarning)
    heading(f"float32 against float64, {REPLICATES:,} replicates. Errors: median, 99%, largest.")
    for title, make in FITS.items():
        if any(part in title for part in sys.argv[1:] or [""]):
            double, single, others, *errors = compare(make())
            shifts, changes = (
                ", ".join(f"{q:.0e}" for q in np.quantile(each, [0.5, 0.99, 1])) for each in errors
            )
            print(
                f"  {title}: failed {double} -> {single}; other status {others}; estimates "
                f"{shifts} se; standard errors {changes}",
                flush=True,
            )


if __name__ == "__main__":
    main()
