"""Some of the designs of bench/reliability.py, and the hardest that it has."""

import numpy as np
import pytest
from random_designs import design
from reliability import climbs, lines, outcome

import hetjax as hj

KINDS = ["Gaussian REML", "t ML", "Negative binomial", "Random slope", "Binomial, crossed"]


@pytest.mark.parametrize("kind", [*KINDS, "Volatility"])
def test_a_design_ends_in_a_maximum_or_says_why_not(kind):
    outcomes = [outcome(kind, seed) for seed in range(15)]
    assert set(outcomes) <= set(hj.STATUSES)
    assert sum(ended in ("converged", "boundary") for ended in outcomes) >= 10


@pytest.mark.parametrize("fixed", [{"coef.days": 10.3}, {"scale_coef.Intercept": 3.25}])
def test_the_check_sees_a_point_near_a_maximum(fixed):
    model = hj.from_formula(
        "reaction ~ days + (1 | subject)", hj.datasets.sleepstudy(), method="ml"
    )
    best, near = model.fit(), model.fit(fixed=fixed)

    class Claimed:
        params, loglik, se, vcov, sigma = near.params, near.loglik, best.se, best.vcov, best.sigma

    Claimed.model = model
    assert any(climbs(Claimed, p) for p in lines(Claimed, [], False, np.random.default_rng(0)))


@pytest.mark.filterwarnings("ignore::hetjax.FitWarning")
@pytest.mark.parametrize("seed", [0, 10, 22, 41])
def test_a_linear_variance_that_reaches_zero_is_no_maximum_but_has_one_on_a_floor(seed):
    """REML stays finite there, so rounding error can look like a peak."""
    call = design("Gaussian, linear variance", seed)[1]
    with pytest.warns(hj.FitWarning, match="collapses to zero in row"):
        fit = call()
    floor = np.nanmedian(fit.predict().sigma) / 50
    floored = call(sigma_min=floor)
    assert (fit.status, floored.status) == ("unbounded", "boundary")
    assert floored.predict().sigma.min() == pytest.approx(floor, rel=1e-4)


def test_a_group_with_a_tiny_linear_sigma_is_a_maximum():
    group = np.repeat([0, 1], [6, 30])
    y = np.random.default_rng(0).normal(size=36) * np.where(group, 1, 3e-4)
    fit = hj.fit("y ~ g", {"y": y, "g": group}, scale="~ g", scale_link="sigma")
    assert fit.status == "converged"
    assert fit.predict().sigma[0] == pytest.approx(y[:6].std(ddof=1), rel=1e-4)


def test_a_restricted_t_objective_finds_the_coefficients_that_suit_a_steep_scale():
    fit = design("t REML", 8)[1]()
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik, abs=1e-8)


def test_partial_laplace_warns_where_it_loses_digits():
    with pytest.warns(hj.FitWarning, match="rounding error disturbs"):
        design("t partial Laplace", 25)[1]()
