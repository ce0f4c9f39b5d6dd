"""One-step influence: its error beside exact refits, and its time as the rows grow."""

import time

import numpy as np
import pandas as pd

import hetjax as hj

DATA, HERDS = hj.datasets, {"family": "binomial", "trials": "size"}
SERIES = {"correlation": hj.AR1("days", by="subject")}
VISITS = {"correlation": hj.Unstructured("age", by="subject")}
POWER = {"nonlinear": {"a": "~ 1", "b": "~ 1"}, "start": {"b": 2}}
GROWTH = {"nonlinear": {"a": "~ 1 + (1 | subject)", "b": "~ 1"}, "start": {"a": 250, "b": 0.03}}
ACCURACY = {
    "linear": ("time ~ dist + climb", DATA.hills, {}, None),
    "scale model": ("heart_wt ~ body_wt + sex", DATA.cats, {"scale": "~ body_wt"}, None),
    "t": ("time ~ dist + climb", DATA.hills, {"family": hj.StudentT(4)}, None),
    "binomial": ("incidence ~ period", DATA.cbpp, HERDS, None),
    "random slopes": ("reaction ~ days + (days | subject)", DATA.sleepstudy, {}, "subject"),
    "AR(1)": ("reaction ~ days", DATA.sleepstudy, SERIES, "subject"),
    "unstructured": ("distance ~ age", DATA.orthodont, VISITS, "subject"),
    "binomial mixed": ("incidence ~ period + (1 | herd)", DATA.cbpp, HERDS, "herd"),
    "smooth": ("accel ~ s(times, k=20)", DATA.mcycle, {}, None),
    "smooth scale": ("accel ~ s(times, k=20)", DATA.mcycle, {"scale": "~ s(times)"}, None),
    "nonlinear": ("volume ~ a * diameter^b", DATA.trees, POWER, None),
    "nonlinear mixed": ("reaction ~ a * exp(b * days)", DATA.sleepstudy, GROWTH, "subject"),
}
MEAN = "a + b + c + d"
TIMED = {
    "scale model": (f"y ~ {MEAN}", {"scale": "~ a"}),
    "Poisson": (f"k ~ {MEAN}", {"family": "poisson"}),
    "one AR(1) series": (f"y ~ {MEAN}", {"correlation": hj.AR1("t")}),
    "groups of 10": (f"y ~ {MEAN} + (1 | g)", {}),
    "crossed with 50 levels": (f"y ~ {MEAN} + (1 | g) + (1 | h)", {}),
    "Poisson, groups of 10": (f"k ~ {MEAN} + (1 | g)", {"family": "poisson"}),
}


def accuracy():
    print("Root mean squared error over root mean squared change: the median over the location's")
    print("coefficients and over the other parameters; and the largest Cook's distance, both ways")
    for name, (formula, data, options, group) in ACCURACY.items():
        fit = hj.fit(formula, data(), progress=False, **options)
        for by in dict.fromkeys([None, group]):
            step, exact = (fit.influence(by, exact=e, progress=False) for e in (False, True))
            cook = [table.pop("cooks_distance").max() for table in (step, exact)]
            exact = exact.drop(columns="status")
            errors = np.sqrt(((step - exact) ** 2).sum() / (exact**2).sum())
            own = errors.index.str.match(r"(coef|a|b)\.")
            shares = f"{errors[own].median():.1%}  {errors[~own].median():.1%}"
            print(f"{name:16} {len(step):4} by {by or 'row':8} {shares}  {np.round(cook, 3)}")


def simulated(rows):
    rng, number = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=list("abcd"))
    data = data.assign(t=number, g=number // 10, h=rng.integers(50, size=rows))
    u, v = rng.normal(size=rows // 10)[data.g], rng.normal(size=50)[data.h]
    counts = rng.poisson(np.exp(0.3 * data.a + 0.5 * u))
    return data.assign(y=data.a + u + v + rng.normal(size=rows), k=counts)


def timings():
    print("Seconds for one step for every row: the first call, and a second")
    for rows in (10_000, 100_000):
        for name, (formula, options) in TIMED.items():
            fit, seconds = hj.fit(formula, simulated(rows), progress=False, **options), []
            for _ in range(2):
                start = time.perf_counter()
                fit.influence(progress=False)
                seconds.append(time.perf_counter() - start)
            print(f"{name:24} {rows:8,}  {seconds[0]:.2f}  {seconds[1]:.2f}")


if __name__ == "__main__":
    accuracy()
    timings()
