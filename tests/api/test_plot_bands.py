"""Plots accept a true model, reject a false one, and show what is down-weighted."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hetjax as hj

KINDS = ("qq", "histogram", "residuals", "scale")


def drawn(fit, *arguments):
    return fit.plot(*arguments, ax=Figure().subplots())


def outside(fit, kind):
    """The share of the points, the bars or the trend that is drawn outside the band."""
    ax = drawn(fit, kind)
    if kind == "histogram":
        x, y = np.transpose([(bar.get_center()[0], bar.get_height()) for bar in ax.patches])
    else:
        x, y = ax.lines[1].get_data()
    edge = pd.DataFrame(ax.collections[0].get_paths()[0].vertices, columns=["x", "y"])
    if kind == "histogram":
        inside = ax.collections[0].get_paths()[0].contains_points(np.c_[x, y], radius=1e-9)
        inside |= ax.collections[0].get_paths()[0].contains_points(np.c_[x, y], radius=-1e-9)
        return 1 - inside.mean()
    limits = edge.groupby("x").y.agg(["min", "max"])
    lower, upper = (np.interp(x, limits.index, limits[side]) for side in limits)
    return np.mean((y < lower) | (y > upper))


def grouped(seed, groups, size):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "t": np.resize(range(size), len(g))})
    return rng, data, rng.normal(size=(groups, 2))[g]


def slopes(seed):
    rng, data, u = grouped(seed, 100, 3)
    data["y"] = data.x + 1.5 * (u[:, 0] + u[:, 1] * data.x) + rng.normal(size=300)
    return hj.fit("y ~ x + (x | g)", data)


def series(seed):
    rng, data, u = grouped(seed, 50, 6)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(6), range(6))))
    data["y"] = data.x + 2 * u[:, 0] + (rng.normal(size=(50, 6)) @ root.T).ravel()
    return hj.fit("y ~ x + (1 | g)", data, correlation=hj.AR1("t", by="g"))


def many_coefficients(seed):
    rng, data, u = grouped(seed, 30, 2)
    return hj.fit("y ~ C(g)", data.assign(y=u[:, 0] + rng.normal(size=60)))


def counts(seed):
    rng, data, u = grouped(seed, 150, 2)
    data["y"] = rng.poisson(np.exp(1.5 + 0.3 * data.x + 0.7 * u[:, 0]))
    return hj.fit("y ~ x + (1 | g)", data, family="poisson")


@pytest.mark.parametrize("model", [slopes, series, many_coefficients, counts])
def test_a_true_model_leaves_a_band_about_one_time_in_twenty(model):
    fits = [model(seed) for seed in range(25)]
    shares = {kind: np.mean([outside(fit, kind) for fit in fits]) for kind in KINDS}
    assert max(shares.values()) < 0.09, shares
    assert np.mean(list(shares.values())) > 0.015, shares


def test_the_residuals_of_small_groups_are_drawn_at_unit_size():
    fit = slopes(0)
    assert fit.residuals("scaled").std() < 0.75
    mean, residuals = drawn(fit, "residuals").lines[0].get_data()
    assert_allclose(residuals, fit.residuals("studentized"))
    assert_allclose(mean, fit.predict()["mean"])
    assert drawn(fit, "qq").lines[-1].get_ydata().std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "response"),
    [
        ("scale", lambda mean, x, rng: mean + np.exp(mean / 6) * rng.normal(size=600)),
        ("qq", lambda mean, x, rng: mean + rng.standard_t(3, 600)),
        ("histogram", lambda mean, x, rng: mean + rng.exponential(size=600)),
        ("residuals", lambda mean, x, rng: mean + 4 * x + x**2 + rng.normal(size=600)),
    ],
)
def test_a_false_model_leaves_the_band(kind, response):
    for seed in range(4):
        rng, data, u = grouped(seed, 60, 10)
        data["y"] = response(3 * u[:, 0], data.x, rng)
        assert outside(hj.fit("y ~ x + (1 | g)", data), kind) > 0.25


def crosses(ax):
    return next(line for line in ax.lines if line.get_marker() == "x").get_xydata()


def test_a_down_weighted_row_is_marked_at_its_own_size():
    hills = hj.datasets.hills()
    fit = hj.fit("time ~ dist + climb", hills).outliers().downweight([17])
    size = (hills.time[17] - fit.predict()["mean"][17]) / fit.sigma
    assert size > 6
    for kind, height in [
        ("qq", size),
        ("residuals", size),
        ("scale", size**0.5),
        ("leverage", size),
    ]:
        ax = drawn(fit, kind)
        assert_allclose(crosses(ax)[:, 1], [height])
        assert "17" in [text.get_text() for text in ax.texts]
    assert_allclose(crosses(drawn(fit, "histogram")), [[1, 0]], atol=1e-6)
    ax = drawn(fit, "fitted")
    (x, y), curve = crosses(ax)[0], ax.lines[1].get_data()
    assert (y - np.interp(x, *curve)) / fit.sigma == pytest.approx(size)


@pytest.mark.parametrize("shift", ["effect", "correlated"])
def test_a_down_weighted_subject_is_at_the_end_of_the_caterpillar(shift):
    data = hj.datasets.sleepstudy()
    subject = data.subject.iloc[-1]
    data["reaction"] += 400 * (data.subject == subject)
    scan = hj.fit("reaction ~ days + (1 | subject)", data).outliers("subject", shift)
    fit = scan.downweight([subject])
    own = data[data.subject == subject]
    gap = np.mean(own.reaction - fit.coef["Intercept"] - fit.coef["days"] * own.days)
    ax = drawn(fit, "effects")
    assert ax.get_yticklabels()[-1].get_text() == str(subject)
    assert_allclose(crosses(ax), [[gap, 17]], rtol=0.01)
    reach = np.ptp(ax.collections[0].get_segments()[-1][:, 0]) / 2
    assert reach == pytest.approx(1.96 * fit.sigma / np.sqrt(10), rel=0.01)
    ax = drawn(fit, "shrinkage")
    assert_allclose([crosses(ax)[0, 0], ax.lines[2].get_xdata()[-1]], gap, rtol=0.01)
