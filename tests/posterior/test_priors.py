"""Each prior's density and Jacobian against SciPy, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.inference.posterior import named_priors, start
from hetjax.inference.posterior.defaults import defaults, sizes
from hetjax.inference.posterior.prior_transform import transform_of
from hetjax.priors import (
    LKJ,
    Beta,
    Flat,
    Function,
    Gamma,
    HalfT,
    InverseGamma,
    InverseWishart,
    Normal,
    Wishart,
)
from tests.latent.brute import returns
from tests.posterior.common import assert_mean
from tests.support import frame

SCALE = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.5]])
INIT = {"m": np.ones(2), "s": 1.0, "p": 0.2, "S": np.eye(3)}
LIMITS = {"s": hj.positive, "p": hj.interval(-1, 1), "S": hj.covariance}
LOWER = np.tril_indices(3)


@pytest.fixture(scope="module")
def custom():
    def loglik(p, _):
        gaps = p["m"] - 1, p["s"] - 1.5, p["p"] - 0.3, p["S"] - SCALE
        return -50 * sum(jnp.sum(gap**2) for gap in gaps)

    return hj.maximize(loglik, INIT, constraints=LIMITS)


@pytest.fixture(scope="module")
def sleep():
    return hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())


def chart(fit, priors):
    """With every claim, by name."""
    fitted, own = fit._fitted, named_priors.squares(fit._fitted)
    given = named_priors.read(fitted, priors, own)
    size = sizes(fitted, start.inside(fitted, own))
    every = given + defaults(fitted, size, own, {i for claim in given for i in claim.at})
    return transform_of(fitted, every, own), {claim.name: claim.prior for claim in every}


def assert_law(fit, priors, quantities, logpdf):
    """The chart's density is that of the `quantities` times their Jacobian, up to a constant."""
    own, space = chart(fit, priors)[0], fit._fitted.problem.space

    def named(y):
        return jnp.hstack(quantities(space.unflatten(own.forward(y)[0])))

    with jax.enable_x64(True):
        whole = jax.jit(lambda y: (*own.forward(y), named(y), jax.jacfwd(named)(y)))
        centre, gaps = own.inverse(fit._fitted.optimum.values), []
        moves = np.any(np.abs(whole(centre)[3]) > 1e-9, axis=0)
        for noise in np.random.default_rng(0).normal(size=(5, len(centre))):
            y = centre + 0.7 * noise * moves
            values, density, q, slope = map(np.asarray, whole(y))
            assert_allclose(own.inverse(values), y, atol=1e-8)
            gaps.append(density - np.linalg.slogdet(slope[:, moves])[1] - np.sum(logpdf(q)))
    assert np.ptp(gaps) < 1e-8


def symmetric(entries):
    order = int(np.sqrt(2 * len(entries)))
    matrix = np.zeros((order, order))
    matrix[np.tril_indices(order)] = entries
    return matrix + np.tril(matrix, -1).T


@pytest.mark.parametrize(
    ("name", "prior", "quantity", "law"),
    [
        ("m", Normal([1, 2], [3, 4]), lambda m: m, stats.norm([1, 2], [3, 4])),
        ("m", Normal(0, 2, upper=3), lambda m: m, stats.norm(0, 2)),
        ("m", Gamma(2, 3), lambda m: m, stats.gamma(2, scale=1 / 3)),
        ("s", HalfT(3, 2), lambda s: s, stats.t(3, scale=2)),
        ("s", InverseGamma(2, 3, on="variance"), lambda s: s**2, stats.invgamma(2, scale=3)),
        ("s", Gamma(2, 3, on="precision", upper=9), lambda s: s**-2, stats.gamma(2, scale=1 / 3)),
        ("s", Normal(1, 2, on="log"), jnp.log, stats.norm(1, 2)),
        ("s", Flat(lower=1, upper=4), lambda s: s, stats.uniform(1, 3)),
        ("p", Beta(20, 1.5), lambda p: (p + 1) / 2, stats.beta(20, 1.5)),
        ("p", Beta(2, 3, lower=0), lambda p: p, stats.beta(2, 3)),
        ("s", Function(lambda v: -v / 2, on="variance"), lambda s: s**2, stats.expon(scale=2)),
        ("m", lambda m: -(m @ m) / 2, lambda m: m, stats.norm()),
    ],
    ids=lambda value: repr(value) if isinstance(value, str | hj.priors.Flat.__base__) else "",
)
def test_a_prior_is_the_law_of_its_own_quantity(custom, name, prior, quantity, law):
    assert_law(custom, {name: prior}, lambda p: [quantity(p[name])], law.logpdf)


@pytest.mark.parametrize("on", [None, "precision"])
@pytest.mark.parametrize(
    ("kind", "law"), [(Wishart, stats.wishart), (InverseWishart, stats.invwishart)]
)
def test_the_laws_of_matrices_are_scipys(custom, kind, law, on):
    assert_law(
        custom,
        {"S": kind(5, SCALE, on=on)},
        lambda p: [(jnp.linalg.inv(p["S"]) if on else p["S"])[LOWER]],
        lambda q: law(5, SCALE).logpdf(symmetric(q)),
    )


def test_a_function_may_be_the_law_of_a_matrix(custom):
    priors = {"S": lambda S: -jnp.trace(S) / 2}
    law = stats.wishart(4, np.eye(3))
    assert_law(custom, priors, lambda p: [p["S"][LOWER]], lambda q: law.logpdf(symmetric(q)))


def test_lkj_goes_with_priors_on_the_standard_deviations(custom):
    def parts(p):
        sd = jnp.sqrt(jnp.diagonal(p["S"]))
        return sd, (p["S"] / jnp.outer(sd, sd))[np.tril_indices(3, -1)]

    def logpdf(q):
        correlations = symmetric([1, q[3], 1, q[4], q[5], 1])
        return stats.t(3, scale=2).logpdf(q[:3]).sum() + 1.5 * np.linalg.slogdet(correlations)[1]

    assert_law(custom, {"S": [LKJ(2.5), HalfT(3, 2, on="sd")]}, parts, logpdf)


@pytest.mark.parametrize(
    ("priors", "power"),
    [
        ({"varcomp.subject": Gamma(2, 0.01)}, 1),
        ({"varcomp": {"subject": Gamma(2, 0.01, on="precision")}}, -1),
        ({"sd": Gamma(2, 0.01)}, 0.5),
        ({"sd.subject": Gamma(2, 0.01, on="variance")}, 1),
    ],
)
def test_variances_are_named_as_in_confint(sleep, priors, power):
    def quantities(p):
        return [jnp.diagonal(p["varcomp"]["subject"]) ** power]

    assert_law(sleep, priors, quantities, stats.gamma(2, scale=100).logpdf)


@pytest.mark.parametrize(
    ("link", "sigma"),
    [("log_variance", lambda c: jnp.exp(c / 2)), ("precision", lambda c: c**-0.5)],
)
def test_a_prior_on_sigma_holds_under_any_link(link, sigma):
    fit = hj.fit("y ~ x", frame(), scale_link=link)
    priors = {"sigma": InverseGamma(2, 3, on="variance")}
    law = stats.invgamma(2, scale=3)
    assert_law(fit, priors, lambda p: [sigma(p["scale_coef"]) ** 2], law.logpdf)


def test_a_prior_may_exclude_the_estimate(custom):
    draws = custom.posterior({"s": Flat(lower=1.7, upper=3), "m": Flat(upper=0.9)}).draws
    assert_mean(draws["s"], stats.truncnorm(2, 15, 1.5, 0.1).mean())
    assert_mean(draws["m"], stats.truncnorm(-np.inf, -1, 1, 0.1).mean())


def test_the_narrower_name_wins(sleep):
    priors = {"coef.days": Normal(5, 1), "coef": Normal([0, 0], [100, 200])}
    assert_law(sleep, priors, lambda p: [p["coef"]], stats.norm([0, 5], [100, 1]).logpdf)


def test_defaults_follow_the_units_and_the_origin(sleep):
    data = hj.datasets.sleepstudy()
    moved = data.assign(reaction=1000 * data.reaction + 7e6, days=data.days / 24)
    old, new = (
        chart(fit, None)[1] for fit in (sleep, hj.fit("reaction ~ days + (days | subject)", moved))
    )
    assert list(old) == [
        *("coef.Intercept", "coef.days", "sigma"),
        *("sd.subject.Intercept", "cor.subject", "sd.subject.days"),
    ]
    assert new["coef.Intercept"].mean == pytest.approx(1000 * old["coef.Intercept"].mean + 7e6)
    assert new["coef.days"].sd == pytest.approx(24_000 * old["coef.days"].sd)
    assert new["sigma"].scale == pytest.approx(1000 * old["sigma"].scale)
    assert new["sd.subject.days"].scale == pytest.approx(24_000 * old["sd.subject.days"].scale)


def test_defaults_stay_weak_for_collinear_columns():
    year = np.linspace(1990, 2020, 80)
    data = frame().assign(x=year, z=year**2, y=lambda d: (year - 2005) ** 2 + d.o)
    fit = hj.fit("y ~ x + z", data)
    priors = chart(fit, None)[1]
    for name, estimate in fit.coef.items():
        assert abs(estimate - priors[f"coef.{name}"].mean) < 0.5 * priors[f"coef.{name}"].sd


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(0, -1), "sd of Normal must be positive"),
        (lambda: Gamma(0, 1), "shape of Gamma must be positive"),
        (lambda: Normal("a", 1), "mean of Normal must be finite"),
        (lambda: HalfT(3, 1, on="scale"), "on must be one of"),
        (lambda: Flat(lower=2, upper=1), "lower < upper"),
        (lambda: Wishart(1, np.eye(2)), "improper unless df is a number above 1"),
        (lambda: Wishart(4, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: InverseWishart(4, np.eye(2), on="sd"), "takes no limits"),
        (lambda: LKJ(2, on="sd"), "one number"),
        (lambda: Function(3), "must be a function"),
    ],
)
def test_a_law_that_does_not_exist_is_refused(make, message):
    with pytest.raises(hj.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ([Normal(0, 1)], "priors must be a dict"),
        ({"coef.dais": Normal(0, 1)}, "Did you mean 'coef.days'"),
        ({"coef": stats.norm()}, "prior for 'coef' must be like"),
        ({"coef": Normal}, "prior for 'coef' must be like"),
        ({"coef": Normal([1, 2, 3], 1)}, "do not fit 'coef'"),
        ({"coef": Normal(0, 1, on="sd")}, "needs 'coef' to be a standard deviation"),
        ({"scale_coef": HalfT(3, 1, on="sd")}, "Name 'sigma'"),
        ({"sigma": Normal(0, 1, upper=0)}, "no mass in the range of 'sigma'"),
        ({"sigma": HalfT(3, 1), "scale_coef": Normal(0, 1)}, "overlap"),
        ({"varcomp": Wishart(4, np.eye(2)), "sd.subject.days": HalfT(3, 1)}, "overlap"),
        ({"varcomp": Wishart(4, np.eye(3))}, "blocks of order 2"),
        ({"coef": Wishart(4, np.eye(2))}, "not a whole covariance matrix"),
        ({"cor": Beta(2, 2)}, "hj.priors.LKJ"),
        ({"sd": LKJ(2)}, "all the correlations of a matrix"),
    ],
)
def test_a_prior_that_does_not_fit_its_name_is_refused(sleep, priors, message):
    with pytest.raises(hj.InputError, match=message):
        sleep.posterior(priors)


def test_fixed_parameters_take_no_prior(sleep):
    with pytest.raises(hj.InputError, match=r"'coef\.days' is fixed"):
        sleep.model.fit(fixed={"coef.days": 10}).posterior({"coef.days": Normal(0, 1)})
    with pytest.raises(hj.InputError, match="Fix the whole matrix"):
        sleep.model.fit(fixed={"varcomp.subject.Intercept,days": 5}).posterior()


@pytest.mark.parametrize(
    "priors",
    [
        {"varcomp": Flat(on="log")},
        {"sd.subject.days": Flat(on="precision")},
        {"varcomp.subject.days": lambda v: -jnp.log(v)},
        {"varcomp": lambda G: -1.5 * jnp.log(jnp.linalg.det(G))},
    ],
)
def test_infinite_mass_at_a_variance_of_zero_is_refused(sleep, priors):
    with pytest.raises(hj.InputError, match=r"improper.*does not offset it as 'varcomp.*' falls"):
        sleep.posterior(priors)


def test_a_flat_prior_on_a_variance_needs_enough_levels():
    data = frame().assign(y=lambda d: d.y + 3.0 * (d.g == "a"))
    fit = hj.fit("y ~ x + (1 | g)", data)
    with pytest.raises(hj.InputError, match=r"improper.*too few levels"):
        fit.posterior({"coef": Flat(), "varcomp.g": Flat()})


@pytest.mark.parametrize("prior", [Flat(), Flat(on="log"), Flat(lower=2)])
def test_a_flat_prior_on_nu_is_refused(prior):
    with pytest.raises(hj.InputError, match=r"improper.*as 'nu' grows"):
        hj.fit("y ~ x + z", frame(nu=3), scale="~ x", family="t").posterior({"nu": prior})


def test_separated_data_need_proper_priors():
    data = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20) > 9})
    with pytest.warns(hj.FitWarning):
        fit = hj.fit("y ~ x", data, family="binomial")
    with pytest.raises(hj.InputError, match=r"improper.*separated"):
        fit.posterior({"coef": Flat()})


def test_a_parameter_that_the_likelihood_ignores_needs_a_proper_prior():
    with pytest.warns(hj.FitWarning):
        fit = hj.maximize(lambda p, _: -(p["a"] ** 2), {"a": 1.0, "b": 1.0})
    with pytest.raises(hj.InputError, match="for 'b' makes the posterior improper"):
        fit.posterior({"a": Flat(), "b": Flat()})


def test_zero_returns_need_a_limit_on_sigma():
    y = returns(200)[0]
    y[7] = 0
    with pytest.warns(hj.FitWarning, match="exactly zero"):
        fit = hj.volatility(y)
    with pytest.raises(hj.InputError, match="upper limit"):
        fit.posterior()
