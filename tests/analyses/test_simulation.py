"""Simulating with other parameters, held effects and new designs, and before there are data."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hetjax as hj

SLEEP = hj.datasets.sleepstudy()
DRAWS = 20_000


@pytest.fixture(scope="module")
def fit():
    return hj.fit("reaction ~ days + (days | subject)", SLEEP)


def assert_moments(draws, mean, covariance):
    """Every mean and covariance is within five Monte Carlo errors."""
    sd = np.sqrt(np.diag(covariance))
    assert (abs(draws.mean(axis=0) - mean) < 5 * sd / np.sqrt(len(draws))).all()
    assert (
        abs(np.cov(draws.T) - covariance) < 5 * np.outer(sd, sd) * np.sqrt(2 / len(draws))
    ).all()


def test_a_new_design_and_other_parameters_have_their_moments(fit):
    new = pd.DataFrame({"days": [0, 12, 3, 3], "subject": ["u", "u", "v", "s308"]})
    params = {"coef.days": -2, "sigma": 4, "sd.subject.days": 1}
    G, Z = fit.varcomp["subject"].to_numpy(), np.column_stack([np.ones(4), new.days])
    G = G * np.outer(*[[1, G[1, 1] ** -0.5]] * 2)
    V = Z @ G @ Z.T * np.equal.outer(*[new.subject.to_numpy(str)] * 2) + 16 * np.eye(4)
    assert_moments(fit.simulate(DRAWS, params=params, data=new), Z @ [fit.coef.iloc[0], -2], V)


def test_effects_are_held_at_their_predictions_at_zero_or_at_given_values(fit):
    noise = fit.sigma**2 * np.eye(180)
    assert_moments(fit.simulate(DRAWS, random="conditional"), fit.predict()["mean"], noise)
    plain = fit.simulate(3, random="zero")
    shifted = fit.simulate(3, random={"subject": np.tile([5.0, 0.0], (18, 1))})
    assert_allclose(shifted, plain + 5)
    new = SLEEP.iloc[[170, 3]]
    found = fit.simulate(DRAWS, random="conditional", data=new)
    assert_moments(found, fit.predict(new)["mean"], noise[:2, :2])
    with pytest.raises(hj.InputError, match="no effects for the levels 'new'"):
        fit.simulate(1, random="conditional", data=new.assign(subject="new"))


def test_a_generalised_model_holds_one_factor_and_draws_another(x64):
    design = pd.DataFrame({"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1]})
    model = hj.from_formula("~ 1 + (1 | a) + (1 | b)", design, family="poisson")
    params, u = {"coef": [1.0], "sd.a.Intercept": 3, "sd.b.Intercept": 0.5}, np.array([-1, 0, 1.0])

    def draw(key, u):
        return model.simulate(key, params, random={"a": u})

    draws = jax.vmap(draw)(jax.random.split(jax.random.key(0), DRAWS), np.tile(u, (DRAWS, 1)))
    mean = np.exp(1 + u[design.a] + 0.125)
    shared = np.equal.outer(*[design.b.to_numpy()] * 2) * np.expm1(0.25)
    assert_allclose(draws.mean(axis=0), mean, 0.03)
    assert_allclose(np.cov(draws.T), np.diag(mean) + np.outer(mean, mean) * shared, 0.15, 0.3)


def test_a_parameter_that_the_fit_held_can_be_simulated_at_another_value():
    data = hj.datasets.cbpp()
    fit = hj.fit("size ~ 1 + (1 | herd)", data, family="negbin", fixed={"theta": 50})
    draws = fit.simulate(2000, params={"theta": 1, "coef": np.log(10)}, random="zero")
    assert (draws.mean(), draws.var()) == pytest.approx((10, 110), rel=0.03)


def test_new_series_keep_the_correlation_and_a_transform_its_state():
    fit = hj.fit("reaction ~ center(days)", SLEEP, correlation=hj.AR1("days", by="subject"))
    new = pd.DataFrame({"days": [5, 2, 3], "subject": "a"})
    V = fit.sigma**2 * fit.params["rho"] ** abs(np.subtract.outer(*[new.days.to_numpy()] * 2))
    assert_moments(fit.simulate(DRAWS, data=new), fit.predict(new)["mean"], V)


def test_a_model_without_a_response_simulates_and_fits_only_what_it_is_given(fit, tmp_path):
    model = hj.from_formula("~ days + (days | subject)", SLEEP[["days", "subject"]])
    y = model.simulate(jax.random.key(1), fit.params)
    assert_array_equal(y, fit.model.simulate(jax.random.key(1), fit.params))
    model.fit(y).save(tmp_path / "fit")
    assert hj.load(tmp_path / "fit").loglik == pytest.approx(fit.model.fit(y).loglik)
    assert model.estimate(y).loglik == pytest.approx(fit.model.fit(y).loglik)
    for use in (model.fit, model.estimate, lambda: model.objective(fit.params), model.scan):
        with pytest.raises(hj.InputError, match="needs a response"):
            use()
    with pytest.raises(hj.InputError, match="needs a response"):
        hj.fit("~ days", SLEEP)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"params": {"coef.dys": 1}}, "Did you mean 'coef.days'"),
        ({"params": {"cor.subject": 2}}, "positive semidefinite"),
        ({"params": {"sd.subject": 2}}, "several numbers"),
        ({"params": {"sigma": -1}}, "sigma"),
        ({"params": {"sd.subject.days": -1}}, "sd.subject.days"),
        ({"random": "held"}, "random must be one of"),
        ({"random": {"subject": np.zeros(3)}}, r"shape \(18, 2\)"),
        ({"data": SLEEP[["days"]]}, "no column 'subject'"),
        ({"data": SLEEP.assign(days=SLEEP.days.where(SLEEP.days > 0))}, "missing values in 'days'"),
    ],
)
def test_mistakes_are_named(fit, options, message):
    with pytest.raises(hj.InputError, match=message):
        fit.simulate(2, **options)
