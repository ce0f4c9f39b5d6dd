"""What cannot be estimated is named, and what nests is compared."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetjax as hj
from tests.structures.dense import design
from tests.support import load

DATA = design().reset_index(drop=True)
DATA["y"] = np.random.default_rng(0).normal(size=len(DATA)) + np.cos(DATA.s**2)
VISITS = hj.Unstructured("visit", "s")


@pytest.mark.parametrize(
    "within", [VISITS, hj.Toeplitz("visit", "s"), hj.ARMA(1, 1, "t", "s"), hj.AR1("visit", "s")]
)
def test_a_repeated_visit(within):
    with pytest.raises(hj.InputError, match=f"'{within.time}'"):
        hj.fit("y ~ x", pd.concat([DATA, DATA[:1]]), correlation=within)


def test_visits_that_are_never_seen_together():
    data = DATA[DATA.t != np.where(DATA.s % 2, 0, 4)]
    with pytest.raises(hj.InputError, match=r"week 0,week 16.*never seen together"):
        hj.fit("y ~ x", data, correlation=VISITS)
    assert hj.fit("y ~ x", data, correlation=VISITS, fixed={"rho.week 0,week 16": 0.3}).converged


def test_coincident_places_need_a_nugget():
    with pytest.raises(hj.InputError, match="nugget"):
        hj.fit("y ~ x", DATA, correlation=hj.Matern("t", by="site"))
    hj.from_formula("y ~ x", DATA, correlation=hj.Matern("t", nugget=True, by="site"))


@pytest.mark.parametrize("within", [VISITS, hj.CompoundSymmetry("s")])
def test_effects_that_the_structure_implies(within):
    with pytest.raises(hj.InputError, match="already imply the random effects of 's'"):
        hj.fit("y ~ x + (1 | s)", DATA, correlation=within)


def test_a_kernel_that_is_not_positive_definite():
    def box(a, b, width):
        return jnp.where(abs(a - b) < 1.5, 1 - abs(a - b) * width / (20 + 20 * width), 0.0)

    within = hj.Kernel(box, {"width": 1.0}, {"width": hj.positive}, at="t", by="s")
    with pytest.raises(hj.InputError, match="not positive definite over 't'"):
        hj.fit("y ~ x", DATA, correlation=within)


def test_a_range_without_end_is_reported():
    within = hj.Matern(["latitude", "longitude"], nugget=True)
    with pytest.warns(hj.FitWarning, match="range"):
        fit = hj.fit("crop ~ variety", load("wheat2.csv"), correlation=within)
    assert fit.loglik == pytest.approx(-533.4185, abs=1e-3)


def test_compare_decides_which_structures_nest():
    def fit(within, formula="y ~ x"):
        return hj.fit(formula, DATA, correlation=within)

    full, lags, first = fit(VISITS), fit(hj.Toeplitz("visit", "s")), fit(hj.AR1("visit", "s"))
    compound = fit(hj.CompoundSymmetry("s"))
    for small, large, df in [
        (fit(None), lags, 4),
        (first, lags, 3),
        (compound, full, 13),
        (fit(None, "y ~ x + (1 | s)"), lags, 3),
    ]:
        expected = stats.chi2.sf(2 * (large.loglik - small.loglik), df)
        assert hj.compare(small, large).p_value.iloc[1] == pytest.approx(expected)
    with pytest.raises(hj.InputError, match="nested"):
        hj.compare(compound, fit(hj.Antedependence("visit", "s")))


def test_the_plots_show_the_residuals_dependence():
    pytest.importorskip("matplotlib")
    fit = hj.fit("y ~ x", DATA, correlation=hj.AR1("t", "s"))
    for kind, label in (("acf", "lag"), ("variogram", "distance")):
        axes = fit.plot(kind)
        axes = axes.axes[0] if isinstance(axes.axes, list) else axes
        assert label in axes.get_xlabel().lower()


def test_the_plots_curves_are_the_sample_statistics():
    pytest.importorskip("matplotlib")
    fit = hj.fit("reaction ~ days", load("sleepstudy"), correlation=hj.AR1("days", "subject"))
    r = fit.residuals("whitened").to_numpy().reshape(18, 10)
    r = r / np.sqrt(np.mean(r**2))
    acf, variogram = (fit.plot(kind).lines[-1].get_ydata() for kind in ("acf", "variogram"))
    assert acf == pytest.approx([np.mean(r[:, k:] * r[:, :-k]) for k in range(1, 10)])
    assert variogram[0] == pytest.approx(np.mean(np.diff(r) ** 2) / 2)
