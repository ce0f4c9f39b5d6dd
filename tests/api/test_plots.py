"""What the plots draw, against values computed apart."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import hetjax as hj
from tests.latent.brute import returns
from tests.support import MEAN, SCALE, frame

SLEEP = hj.datasets.sleepstudy()


@pytest.fixture(scope="module")
def sleep():
    return hj.fit("reaction ~ days + (days | subject)", SLEEP)


def drawn(fit, *arguments, **options):
    ax = Figure().subplots()
    assert fit.plot(*arguments, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_residual_plots_leave_out_dropped_rows():
    data = frame().assign(y=lambda d: d.y.mask(d.index == 3))
    with pytest.warns(hj.FitWarning, match="Dropped 1"):
        fit = hj.fit(MEAN, data, scale=SCALE)
    table = fit.predict().drop(3)
    scaled = (data.y.drop(3) - table["mean"]) / table.sigma
    assert_allclose(drawn(fit, "residuals").lines[0].get_data(), [table["mean"], scaled])
    points, trend = drawn(fit, "scale", "w", label="a").lines[:2]
    assert_allclose(points.get_data(), [data.w.drop(3), np.sqrt(abs(scaled))])
    assert_allclose(trend.get_ydata(), 0.82, atol=0.25)


def test_the_fitted_band_holds_the_other_columns_at_their_medians():
    data = frame(81)
    fit = hj.fit(MEAN, data, scale=SCALE, weights="w")
    ax, (a, b, c), (s, t) = drawn(fit, "fitted"), fit.coef, fit.scale_coef
    (x, y), (grid, curve) = (line.get_data() for line in ax.lines)
    assert_allclose(curve, a + b * grid + c * data.z.median())
    residuals = (data.y - a - b * x - c * data.z) * np.sqrt(data.w)
    assert_allclose(y, a + b * x + c * data.z.median() + residuals)
    at, edge = ax.collections[1].get_paths()[0].vertices.T
    assert_allclose(abs(edge - np.interp(at, grid, curve)), 2 * np.exp(s + t * at))
    assert ax.get_ylabel() == "y, adjusted"


def test_a_binomial_curve_has_a_confidence_band():
    data = hj.datasets.cbpp()
    fit = hj.fit("incidence ~ size + period", data, family="binomial", trials="size")
    (_, y), (grid, curve) = (line.get_data() for line in drawn(fit, "fitted").lines)
    assert_allclose(y, data.incidence / data["size"])
    assert_allclose(np.log(curve / (1 - curve)), fit.coef.iloc[0] + fit.coef["size"] * grid)


def test_a_caterpillar_is_in_order(sleep):
    ax, modes = drawn(sleep, "effects", "subject.days"), sleep.ranef()["subject"].days.sort_values()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(modes.index)
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    assert_allclose(ends.mean(axis=1), modes)
    assert_allclose(np.ptp(ends, axis=1), 2 * 1.96 * 2.3048, rtol=1e-3)  # lme4's conditional sd


def test_shrinkage_starts_from_each_levels_own_line(sleep):
    pooled, alone = (line.get_xydata() for line in drawn(sleep, "shrinkage").lines[2:4])
    lines = [np.polyfit(own.days, own.reaction, 1)[::-1] for _, own in SLEEP.groupby("subject")]
    assert_allclose(alone, lines - sleep.coef.to_numpy(), atol=1e-8)
    assert_allclose(pooled, sleep.ranef()["subject"])
    thin = hj.fit("reaction ~ days + (days | subject)", SLEEP[9:])
    assert np.isnan(drawn(thin, "shrinkage", "subject.days").lines[2].get_xdata()).sum() == 1


def test_leverage_names_the_most_influential_rows():
    ax = drawn(hj.fit("time ~ dist + climb", hj.datasets.hills()), "leverage")
    assert {text.get_text() for text in ax.texts} == {"6", "10", "17"}  # as in MASS, from zero
    assert ax.lines[0].get_xdata().sum() == pytest.approx(3)


@pytest.mark.parametrize("index", [pd.period_range("2020", periods=200, freq="D"), range(200)])
def test_volatility_is_drawn_over_the_returns(index):
    y = pd.Series(returns(200, phi=0.9, sigma=0.5)[0], index)
    fit = hj.volatility(y)
    points, line = drawn(fit).lines
    assert_allclose(points.get_ydata(), abs(y))
    assert_allclose(line.get_ydata(), fit.smooth().volatility)


def test_any_fit_has_a_profile():
    fit = hj.maximize(lambda p, _: -((p["a"] - 1) ** 2) / 2, {"a": 0.0})
    at, statistic = drawn(fit, "profile", "a").lines[0].get_data()
    assert_allclose(statistic, (at - 1) ** 2, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["effects"], "model has none"),
        (["fitted", "g"], "numeric column"),
        (["residuals", "poly(x, 2)"], "one column"),
        (["leverage"], "normal family"),
        (["qq", "x"], "takes no term"),
        (["profile"], "needs a term"),
    ],
)
def test_a_plot_that_does_not_apply_is_refused(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        drawn(hj.fit(MEAN, frame(), scale=SCALE, family=hj.StudentT(4)), *arguments)


def test_residuals_are_drawn_by_level():
    data = frame()
    fit = hj.fit(MEAN, data, scale=SCALE)
    ax = drawn(fit, "residuals", "g")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a", "b", "c"]
    assert_allclose(ax.lines[0].get_xdata().round(), np.arange(80) % 3)
    means = [segment[0, 1] for segment in ax.collections[0].get_segments()]
    assert_allclose(means, fit.residuals("scaled").groupby(data.g).mean())
