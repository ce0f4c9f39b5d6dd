"""A floor on sigma, and dropping the columns that make a likelihood unbounded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hetjax as hj
from tests.restricted import dense
from tests.support import MEAN, SCALE, assert_same_fit, dense_reml, designs, frame

DATA = frame()
LONE = DATA.assign(g=np.where(DATA.index == 5, "lone", DATA.g))


def objective(kind, y, X, sigma):
    if kind == "t":
        return dense.modified_profile(y, X, sigma, 4, "observed")
    value, beta = dense_reml(y, X, sigma**2)
    return value if kind == "reml" else stats.norm.logpdf(y, X @ beta, sigma).sum()


@pytest.mark.parametrize("kind", ["ml", "reml", "t"])
@pytest.mark.parametrize("floor", [0.9, 1.3])
def test_the_fit_is_the_constrained_maximum(kind, floor):
    options = {"family": hj.StudentT(4), "method": "reml"} if kind == "t" else {"method": kind}
    fit = hj.fit(MEAN, DATA, scale=SCALE, sigma_min=floor, weights="w", **options)
    (X, Z), root = designs(DATA), np.sqrt(DATA.w.values)
    best = optimize.minimize(
        lambda scale: -objective(kind, DATA.y.values, X, np.exp(Z @ scale) / root),
        [0.5, 0.0],
        method="SLSQP",
        constraints=optimize.LinearConstraint(Z, np.log(floor)),
        tol=1e-13,
    )
    assert (fit.status, fit.converged) == ("boundary", True)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.scale_coef, best.x, atol=1e-5)
    assert (fit.predict().sigma * root).min() == pytest.approx(floor, rel=1e-7)
    resting = np.sum(Z @ best.x < np.log(floor) + 1e-6)
    assert f"at its floor in {resting} row" in str(fit.summary())


def test_a_floor_that_does_not_bind_changes_nothing():
    free = hj.fit(MEAN, DATA, scale=SCALE, weights="w")
    for floor in (0.0, 1e-3, np.full(len(DATA), 0.01)):
        assert_same_fit(hj.fit(MEAN, DATA, scale=SCALE, weights="w", sigma_min=floor), free)


def test_a_coefficient_that_the_floor_settles_has_no_error():
    fit = hj.fit(MEAN, DATA, sigma_min=5)
    assert (fit.status, fit.sigma) == ("boundary", pytest.approx(5, rel=1e-8))
    assert fit.scale_se.isna().all()
    X = designs(DATA)[0]
    assert_allclose(fit.coef_se, 5 * np.sqrt(np.diag(np.linalg.inv(X.T @ X))), rtol=1e-6)


def test_nothing_below_the_floor_is_a_maximum():
    with pytest.warns(hj.FitWarning, match="keeps sigma below sigma_min"):
        held = hj.fit(MEAN, DATA, sigma_min=5, fixed={"scale_coef": 1.0})
    assert (held.status, held.loglik) == ("not_finite", -np.inf)
    fit = hj.fit(MEAN, DATA, sigma_min=5)
    assert fit.profile("sigma", [4.99, 5.01]).loglik.isna().tolist() == [True, False]
    assert fit.confint("sigma", method="profile").lower.iloc[0] == pytest.approx(5, rel=1e-6)


def test_errors_are_those_along_the_floor():
    fit = hj.fit(MEAN, DATA, scale=SCALE, sigma_min=0.9, weights="w", method="ml")
    along = DATA.x - DATA.x.min()
    slope = 1 / np.sqrt(2 * np.sum(along**2))
    assert_allclose(fit.scale_se, [slope * abs(DATA.x.min()), slope], rtol=1e-5)


def test_a_floor_bounds_the_likelihood_in_single_fits_and_refits():
    fit = hj.fit("y ~ x + g", LONE, scale="~ g", method="ml", sigma_min=0.05)
    assert fit.status == "boundary"
    assert fit.predict().sigma[5] == pytest.approx(0.05, rel=1e-7)
    responses = fit.simulate(20)
    refits = fit.refit(responses)
    assert set(refits.status) == {"boundary"}
    assert refits.loglik[7] == pytest.approx(fit.model.fit(responses[7]).loglik, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_min": -1}, "'sigma_min' is negative"),
        ({"sigma_min": "o"}, "'o' is negative"),
        ({"sigma_min": 1, "scale": "~ (1 | g)"}, "random effects"),
        ({"sigma_min": 1, "information": "average"}, "Average information"),
    ],
)
def test_bad_floors_are_refused(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(MEAN, DATA, **options)


def test_what_would_ignore_the_floor_is_refused():
    fit = hj.fit(MEAN, DATA, sigma_min=5)
    for call in (
        fit.outliers,
        fit.cooks_distance,
        fit.model.scan,
        lambda: fit.table(df="satterthwaite"),
    ):
        with pytest.raises(hj.InputError, match="not supported with sigma_min"):
            call()


@pytest.mark.parametrize("location", ["y ~ x + g", MEAN])
def test_the_column_of_a_lone_row_is_dropped(location):
    with pytest.warns(hj.FitWarning, match="drop_unbounded"):
        fit = hj.fit(location, LONE, scale="~ g", method="ml")
    with pytest.warns(hj.FitWarning, match=r"Dropped 'g\[T.lone\]' from the scale"):
        bounded = fit.drop_unbounded()
    merged = LONE.assign(h=LONE.g.replace("lone", "a"))
    expected = hj.fit(location, merged, scale="~ h", method="ml")
    assert bounded.status == "converged"
    assert (bounded.loglik, bounded.aic) == pytest.approx((expected.loglik, expected.aic))


def test_a_group_that_is_fitted_exactly_loses_its_column():
    data = DATA.assign(y=np.where(DATA.g == "b", 2.0, DATA.y))
    with pytest.warns(hj.FitWarning, match="no maximum"):
        fit = hj.fit("y ~ g", data, scale="~ g + x", method="ml")
    with pytest.warns(hj.FitWarning, match=r"Dropped 'g\[T.b\]' from"):
        bounded = fit.drop_unbounded()
    assert bounded.converged
    assert (bounded.scale_coef == 0).tolist() == [False, True, False, False]


def test_dropping_a_column_must_not_depend_on_units():
    with pytest.warns(hj.FitWarning):
        fit = hj.fit("y ~ x + g", LONE, scale="~ 0 + g", method="ml")
    with pytest.raises(hj.InputError, match="Without an intercept"):
        fit.drop_unbounded()


def test_a_sound_fit_loses_nothing():
    fit = hj.fit(MEAN, DATA, scale=SCALE)
    assert_same_fit(fit.drop_unbounded(), fit)
