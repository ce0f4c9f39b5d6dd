"""Gumedze's tables and power curves, from the studies of gumedze.py."""

import itertools

import numpy as np
from scipy import stats

from theses.figures import PRINTED, Figure, Table, correlation, measured, rate
from theses.gumedze import INFORMATIONS, LEVELS, SHIFTS, Line, OneWay

_SHORT = {
    "one_step_a_": "A ",
    "one_step_b_": "B ",
    "score_": "S ",
    "score": "S",
    "partial_lrt": "Partial",
    "lrt": "LRT",
    "t2": "t²",
    "exact_average": "exact",
    "-mixture": "",
    " 0.05": ", 5%",
    " 0.01": ", 1%",
}


def label(name):
    for long, short in _SHORT.items():
        name = name.replace(long, short)
    return name


class Results:
    """A study's frame and summary, to be read by cell and test."""

    def __init__(self, study):
        self.frame, self.summary = study.to_frame(), study.summary()

    def column(self, cell, test, name):
        """By replicate. A null fit that failed is left out."""
        chosen = self.frame[(self.frame.estimator == test) & self.frame.converged]
        for key, value in cell.items():
            chosen = chosen[chosen[key] == value]
        return chosen.set_index("replicate")[name]

    def threshold(self, cell, test, measure, printed):
        """Of the 95% points. For t^2, he prints that of the statistic instead."""
        name = "statistic" if test == "t2" else "threshold_5"
        return measured(self.summary.loc[(*cell.values(), 0, test, name)], measure, printed)


def _by_cell(cells, header, rows):
    names = [name.replace("gamma", "γ") for name in cells[0]]
    rows = [[*cell.values(), *row] for cell, row in zip(cells, rows, strict=True)]
    return Table([*names, *map(label, header)], rows)


def line_thresholds(results):
    printed = PRINTED["table-5.5"]
    places = list(itertools.product(("mean", "sd"), enumerate(Line.null)))
    rows = [
        [label(test)]
        + [results.threshold(cell, test, m, printed[m][test][i]) for m, (i, cell) in places]
        for test in printed["mean"]
    ]
    return Table(["Test", *(f"{m}, n = {cell['n']}" for m, (_, cell) in places)], rows)


def one_way_thresholds(results, number, measure):
    printed = PRINTED[f"table-{number}"]
    tests, values = printed["columns"], np.array(printed[measure])
    if "t2_mean_sd" in printed:
        first = np.array(printed["t2_mean_sd"])[:, int(measure == "sd")]
        tests, values = ["t2", *tests], np.column_stack([first, values])
    rows = [
        [results.threshold(cell, test, measure, p) for test, p in zip(tests, row, strict=True)]
        for cell, row in zip(OneWay.null, values, strict=True)
    ]
    return _by_cell(OneWay.null, tests, rows)


def sizes(results, design, number):
    """Of the bootstrap tests."""
    printed, names = PRINTED[f"table-{number}"], {str(a): name for name, a in LEVELS.items()}

    def size(cell, column, theirs):
        test, alpha = column.split()
        test = "score_expected" if test == "score" else test
        return rate(results.column(cell | {"shift": 0}, test, f"rejects_{names[alpha]}"), theirs)

    rows = [
        [size(cell, *pair) for pair in zip(printed["columns"], row, strict=True)]
        for cell, row in zip(design.null, printed["rows"], strict=True)
    ]
    return _by_cell(design.null, printed["columns"], rows)


def correlations(study, number):
    """Among the statistics of the null data sets."""
    printed = PRINTED[f"table-{number}"]
    tests = printed["order"]
    wide = study.to_frame().pivot(index="replicate", columns="estimator", values="statistic")
    values = [wide[test] for test in tests]
    rows = [
        [label(tests[i])]
        + [
            correlation(values[i], values[j], row[j]) if j < i else ""
            for j in range(len(tests) - 1)
        ]
        for i, row in enumerate(printed["lower_triangle"])
    ]
    return Table(["", *map(label, tests[:-1])], rows[1:])


def critical_value(law, alpha, cell):
    """Of a mixture of zero and chi-squared, or of the score statistic in the regression. What he
    calls "exact" is that of its square root, with one degree of freedom too many."""
    if law.endswith("mixture"):
        return stats.chi2.isf(alpha / (1 - float(law.split("-")[0])), 1)
    nu = cell["n"] - 2
    t2 = nu * stats.beta.isf(alpha, 0.5, (nu if law == "exact" else nu - 1) / 2)
    root = (t2 - 1) * np.sqrt(nu / (2 * (nu - 1)))
    return root if law == "exact" else root**2


def sizes_by_law(results, design, number, more=()):
    """Of the tests without a bootstrap. Cells and columns that he lacks have our figure alone."""
    printed = PRINTED[f"table-{number}"]
    keys = printed.get("cells", [cell.values() for cell in design.null])
    theirs = dict(zip(map(tuple, keys), printed["rows"], strict=True))

    def size(cell, column, printed):
        test, law, alpha = column.split()
        limit = critical_value(law, float(alpha), cell)
        return rate(results.column(cell, test, "statistic") > limit, printed)

    columns = [*printed["columns"], *more]
    rows = [
        [size(cell, *pair) for pair in itertools.zip_longest(columns, theirs.get(key, ()))]
        for cell in design.null
        for key in [tuple(cell.values())]
    ]
    return _by_cell(design.null, columns, rows)


def _rejections(results, design, test):
    return [results.column(design.powered | {"shift": s}, test, "rejects_5") for s in SHIFTS]


def power(results, design, source):
    """He prints only curves, so these stand beside an independent computation."""
    other, rows = PRINTED[source]["recomputed"], []
    for test in design.tests:
        pairs = itertools.zip_longest(_rejections(results, design, test), other.get(test, ()))
        rows.append([label(test), *(rate(*pair, other["draws"]) for pair in pairs)])
    return Table(["Test", *SHIFTS], rows)


def power_curves(studies, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    line, one_way = Results(studies["line"]), Results(studies["one_way"])
    panels = {
        "Regression, scheme A": (line, Line, "one_step_a"),
        "Regression, scheme B": (line, Line, "one_step_b"),
        "One-way model, scheme A": (one_way, OneWay, "one_step_a"),
    }
    for ax, (title, (results, design, scheme)) in zip(axes, panels.items(), strict=True):
        tests = {"full LRT": "lrt"} | {k.replace("_", " "): f"{scheme}_{k}" for k in INFORMATIONS}
        for marker, (name, test) in zip(" os^x", tests.items(), strict=True):
            values, errors = zip(
                *(rate(flags)[:2] for flags in _rejections(results, design, test)), strict=True
            )
            style = {"color": "0.8", "lw": 6} if test == "lrt" else {"marker": marker, "lw": 1}
            ax.errorbar(SHIFTS, values, 2 * np.array(errors), label=name, elinewidth=1, **style)
        ax.set(xscale="log", xlabel="added to the first unit", title=title)
        ax.set_xticks(SHIFTS, SHIFTS)
        ax.minorticks_off()
    axes[0].set_ylabel("power at 5%")
    axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def partial_against_full(results):
    full, partial = (results.column({}, test, "statistic") for test in ("lrt", "partial_lrt"))
    full, partial = full.align(partial, "inner")
    found = correlation(full, partial, PRINTED["partial-against-full"]["correlation"], 200)
    gap = Figure((full - partial).mean(), (full - partial).sem())
    return Table(["Correlation", "Mean of LRT less partial"], [[found, gap]])


def losses(**nested):
    """What a nested bootstrap left out, summed over its tests."""
    rows = []
    for name, results in nested.items():
        frame = results.frame
        counts = len(frame), (~frame.converged).sum(), frame.statistic.isna().sum()
        counts = *counts, frame.lost.sum(), frame.screened.sum()
        rows.append([name.replace("_", "-").capitalize(), *(f"{count:,}" for count in counts)])
    header = ["Tests", "Null fit failed", "No statistic", "Draws with none", "Screen may matter"]
    return Table(["Design", *header], rows)


def tables(studies):
    names = "line", "one_way", "line_unshifted", "one_way_unshifted", "partial"
    line, one_way, plain_line, plain_one_way, partial = (Results(studies[n]) for n in names)
    right = "score right 0.05", "score right 0.01"
    return {
        "Gumedze losses": losses(regression=line, one_way=one_way),
        "Gumedze 5.5": line_thresholds(line),
        "Gumedze 5.6": sizes(line, Line, "5.6"),
        "Gumedze 5.7": correlations(studies["line_tests"], "5.7"),
        "Gumedze 5.8": sizes_by_law(plain_line, Line, "5.8", right),
        "Gumedze 6.6, means": one_way_thresholds(one_way, "6.6", "mean"),
        "Gumedze 6.6, spreads": one_way_thresholds(one_way, "6.6", "sd"),
        "Gumedze 6.7, means": one_way_thresholds(one_way, "6.7", "mean"),
        "Gumedze 6.7, spreads": one_way_thresholds(one_way, "6.7", "sd"),
        "Gumedze 6.8": sizes(one_way, OneWay, "6.8"),
        "Gumedze 6.9": sizes(one_way, OneWay, "6.9"),
        "Gumedze 6.10": correlations(studies["one_way_tests"], "6.10"),
        "Gumedze 6.11": sizes_by_law(plain_one_way, OneWay, "6.11"),
        "Power, regression": power(line, Line, "power-lm"),
        "Power, one-way": power(one_way, OneWay, "power-one-way"),
        "Gumedze section 6.9.4": partial_against_full(partial),
    }
