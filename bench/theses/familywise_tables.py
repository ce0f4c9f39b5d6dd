"""Error rates and power of the order-statistic procedure, from the studies of familywise.py."""

import numpy as np

from theses.familywise import RULES, outcomes
from theses.figures import Figure, Table, rate


def _cells(study):
    frame = study.to_frame()
    for (gamma, outliers, shift), cell in frame.groupby(
        ["gamma", "outliers", "shift"], dropna=False, sort=False
    ):
        design = "Regression" if np.isnan(gamma) else f"One-way, γ = {gamma:g}"
        yield design, outliers, shift, cell


def tables(studies):
    null, names = studies["null_draws"].to_frame(), [rule.capitalize() for rule in RULES]
    clean, planted = [], []
    for design, _, _, cell in _cells(studies["clean"]):
        errors = [rate(wrong) for wrong, _ in outcomes(null, cell).values()]
        clean.append([design, *errors, (~cell.converged).sum()])
    for design, outliers, shift, cell in _cells(studies["planted"]):
        if outliers:
            wrong, found = zip(*outcomes(null, cell).values(), strict=True)
            shares = [count / outliers for count in found]
            powers = [Figure(s.mean(), s.std(ddof=1) / np.sqrt(len(s))) for s in shares]
            row = [design, outliers, shift, *map(rate, wrong), *powers, (~cell.converged).sum()]
            planted.append(row)
    measures = [f"{measure}, {rule}" for measure in ("Error", "Power") for rule in RULES]
    return {
        "No outliers": Table(["Design", *names, "Failed"], clean),
        "Planted outliers": Table(["Design", "Outliers", "Size", *measures, "Failed"], planted),
    }
