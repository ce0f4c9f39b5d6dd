"""Taylor's tables, from the studies of taylor.py."""

import numpy as np

from theses import taylor
from theses.figures import PRINTED, Figure, Table, measured

QUANTITIES = ["coef.Intercept", "coef.x", "scale_coef.Intercept", "scale_coef.z"]
SYMBOLS = ["β₀", "β₁", "λ₀", "λ₁"]
METHODS = {
    "ml": "ML",
    "partial_laplace": "I",
    "modified_profile": "II",
    "stably_adjusted": "II",
}


def estimates(study, source, measure):
    """The means or spreads. With the means go the failures, and any median of nu."""
    summary, rows = study.summary(), []
    extra = ["Median ν"] * (source == "unknown_nu") + ["Failed"] if measure == "mean" else []
    for (n, nu, method), block in summary.groupby(level=[0, 1, 2], sort=False):
        block, cells = block.droplevel([0, 1, 2]), PRINTED[f"{source}-{method}"]["cells"]
        printed = next(cell for cell in cells if (cell["n"], cell["nu"]) == (n, nu))
        pairs = zip(QUANTITIES, printed[measure], strict=True)
        row = [n, nu, METHODS[method], *(measured(block.loc[q], measure, p) for q, p in pairs)]
        if "Median ν" in extra:
            row.append(measured(block.loc["nu"], "median", printed["median_nu"], digits=2))
        rows.append(row + [block.failed.iloc[0]] * ("Failed" in extra))
    return Table(["n", "ν", "Method", *SYMBOLS, *extra], rows)


def asymptotic(source):
    """On the grid that the printed values have, and then on the stated one."""
    rows = []
    for cell in PRINTED[f"{source}-asymptotic_se"]["cells"]:
        n, nu = cell["n"], cell["nu"]
        errors, stated = (taylor.asymptotic_errors(np.linspace(a, 10, n), nu) for a in (0, 0.1))
        figures = [Figure(e, 0.0, printed) for e, printed in zip(errors, cell["se"], strict=True)]
        rows.append([n, nu, *figures, ", ".join(f"{e:.3f}" for e in stated)])
    return Table(["n", "ν", *SYMBOLS, "On the stated grid"], rows)


def tables(studies):
    known, estimated = studies["known_nu"], studies["estimated_nu"]
    return {
        "Taylor 7.4": estimates(known, "known_nu", "mean"),
        "Taylor 7.5": asymptotic("known_nu"),
        "Taylor 7.6": estimates(known, "known_nu", "sd"),
        "Taylor 9.5": estimates(estimated, "unknown_nu", "mean"),
        "Taylor 9.6": estimates(estimated, "unknown_nu", "sd"),
        "Taylor 9.7": asymptotic("unknown_nu"),
    }
