"""The binomial, count and gamma families, without random effects."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from hetjax.engine.special.large_shape import exp_remainder, log_gamma_ratio, softplus
from hetjax.families.counts import NEGATIVE_BINOMIAL
from tests.latent.brute import assert_maximum, grouped
from tests.support import flat

RNG = np.random.default_rng(3)
FRAME = grouped(40).assign(n=RNG.integers(1, 9, 240), o=RNG.normal(size=240) / 4)
X = np.column_stack([np.ones(240), FRAME.x])
INVERSES = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def law(name, x):
    """Every row's distribution, at coefficients and then any theta or log sigma."""
    eta = X @ x[:2] + FRAME.o.to_numpy()
    if name in INVERSES:
        return stats.binom(FRAME.n, INVERSES[name](eta))
    if name == "negbin":
        return stats.nbinom(x[2], x[2] / (x[2] + np.exp(eta)))
    if name == "gamma":
        return stats.gamma(np.exp(-2 * x[2]), scale=np.exp(eta + 2 * x[2]))
    return stats.poisson(np.exp(eta))


def logpdf(law, y):
    return law.logpmf(y) if hasattr(law.dist, "logpmf") else law.logpdf(y)


def vector(tree):
    return np.append(flat(tree), tree.get("theta", []))


@pytest.fixture(scope="module", params=[*INVERSES, "poisson", "negbin", "gamma"])
def case(request):
    name = request.param
    y = law(name, np.array([0.3, 0.6, 1.5 if name == "negbin" else -0.5])).rvs(random_state=1)
    options = {"family": hj.Binomial(name), "trials": "n"} if name in INVERSES else {"family": name}
    return name, y, hj.fit("y ~ x", FRAME.assign(y=y), offset="o", **options)


def test_the_fit_maximises_scipys_density(case):
    name, y, fit = case
    assert fit.loglik == pytest.approx(logpdf(law(name, vector(fit.params)), y).sum(), abs=1e-9)
    assert_maximum(
        lambda x: logpdf(law(name, x), y).sum(), vector(fit.params), vector(fit.se), 1e-4
    )


def test_means_residuals_and_expected_information(case):
    name, y, fit = case
    x, trials = vector(fit.params), FRAME.n if name in INVERSES else 1
    mean, variance = law(name, x).stats()
    assert_allclose(fit.predict()["mean"] * trials, mean)
    assert_allclose(fit.residuals(), y - mean, atol=1e-10)
    assert_allclose(fit.residuals("pearson"), (y - mean) / variance**0.5, atol=1e-10)
    if name in INVERSES:
        saturated = stats.binom.logpmf(y, trials, y / trials)
    else:
        at = np.maximum(y, 1e-13)
        saturated = {
            "poisson": lambda: stats.poisson.logpmf(y, y),
            "negbin": lambda: stats.nbinom.logpmf(y, x[2], x[2] / (x[2] + at)),
            "gamma": lambda: stats.gamma.logpdf(y, np.exp(-2 * x[2]), scale=y * np.exp(2 * x[2])),
        }[name]()
    deviance = np.sqrt(2 * (saturated - logpdf(law(name, x), y)))
    assert_allclose(fit.residuals("deviance"), np.sign(y - mean) * deviance, atol=1e-6)
    slope = (law(name, x + 1e-6 * np.eye(len(x))[0]).mean() - mean) / 1e-6
    errors = np.diag(np.linalg.inv(X.T @ (X * (slope**2 / variance)[:, None]))) ** 0.5
    assert_allclose(fit.table(information="expected").se, errors, rtol=1e-5)


def test_draws_and_prediction_intervals_follow_the_law(case):
    name, _, fit = case
    Y, own = fit.simulate(400), law(name, vector(fit.params))
    below = own.cdf(Y) if name == "gamma" else own.cdf(Y) - RNG.random(Y.shape) * own.pmf(Y)
    assert stats.kstest(below.ravel(), "uniform").pvalue > 1e-3
    limits = fit.predict(interval="prediction", level=0.9)
    assert own.cdf(limits.upper).min() > 0.93
    assert own.cdf(limits.lower - 1e-9).max() < 0.07
    assert (limits.upper <= own.ppf(0.975)).all()


def test_large_and_tiny_means_are_drawn_right(x64):
    model = hj.from_formula("y ~ 1", {"y": np.ones(20_000)}, family="poisson")
    for mean in (1e-3, 40.0, 9e4, 3e9):
        y = model.simulate(jax.random.key(0), {"coef": [np.log(mean)]})
        z = (y - mean) / mean**0.5
        assert abs(z.mean()) < 0.025
        assert z.var() == pytest.approx(1, abs=3 * (1e-4 + 5e-5 / mean) ** 0.5)


def test_special_functions(x64):
    y = np.array([0.0, 1, 2, 7, 300])
    for s in (0.0, 1e-12, 1e-4, 0.3, 5.0, 1e4):
        truth = [np.log1p(s * np.arange(count)).sum() for count in y]
        assert_allclose(log_gamma_ratio(np.full(5, s), y), truth, rtol=1e-11, atol=1e-12)
    x = np.array([-700, -30, -1e-2, 0, 1e-9, 0.5, 700])
    assert_allclose(softplus(x), np.logaddexp(0, x), rtol=1e-14)
    ours, plain, t = softplus, lambda t: jax.numpy.log1p(jax.numpy.exp(t)), np.linspace(-8, 8, 9)
    for _ in range(4):
        ours, plain = jax.grad(ours), jax.grad(plain)
        assert_allclose(jax.vmap(ours)(t), jax.vmap(plain)(t), rtol=1e-8, atol=1e-14)
    assert_allclose(exp_remainder(x), special.hyp1f1(1, 3, x) * x**2 / 2, rtol=1e-12)


def test_counts_without_overdispersion_give_the_poisson_fit():
    data = FRAME.assign(y=np.random.default_rng(0).binomial(6, special.expit(FRAME.x / 3)))
    for formula in ("y ~ x", "y ~ x + (1 | a)"):
        wide, plain = (hj.fit(formula, data, family=name) for name in ("negbin", "poisson"))
        assert (wide.status, wide.params["theta"]) == ("boundary", np.inf)
        assert wide.loglik == pytest.approx(plain.loglik, abs=1e-8)
        assert_allclose(wide.coef_se, plain.coef_se, rtol=1e-5)
        assert "the counts look Poisson" in str(wide)


def test_overdispersion_is_tested_on_the_boundary():
    data = FRAME.assign(y=law("negbin", np.array([0.3, 0.6, 8.0])).rvs(random_state=2))
    plain, wide = (hj.fit("y ~ x", data, family=name) for name in ("poisson", "negbin"))
    expected = stats.chi2.sf(2 * (wide.loglik - plain.loglik), 1) / 2
    assert hj.compare(plain, wide).p_value[1] == pytest.approx(expected)


BINARY = RNG.random(240) < special.expit(FRAME.x)
FLAG = (FRAME.b == 2).astype(float)


@pytest.mark.parametrize("formula", ["y ~ x + flag", "y ~ x + flag + (1 | a)"])
@pytest.mark.parametrize(
    ("family", "y", "named"),
    [
        ("binomial", FRAME.x > 0.2, "'x'.* every row"),
        ("binomial", BINARY | (FLAG > 0), "separated: 'flag' can"),
        ("poisson", FRAME.n * (1 - FLAG), "separated: 'flag' can"),
        ("negbin", FRAME.n**2 * (1 - FLAG), "separated: 'flag' can"),
    ],
    ids=["complete", "partial", "zero counts", "zero and wide counts"],
)
def test_separation_is_named(formula, family, y, named):
    with pytest.warns(hj.FitWarning, match=named):
        fit = hj.fit(formula, FRAME.assign(y=y, flag=FLAG), family=family)
    assert (fit.status, fit.converged) == ("separation", False)
    assert fit.coef_se.isna().all()


def test_one_far_row_is_not_separation():
    data = FRAME.assign(y=BINARY, flag=FLAG)
    data.loc[0, ["x", "y"]] = 300.0, True
    fit, rest = (hj.fit("y ~ x + flag", rows, family="binomial") for rows in (data, data[1:]))
    assert fit.status == "converged"
    assert_allclose(fit.coef, rest.coef, atol=1e-6)


def test_a_response_outside_the_support_fails_alone_in_a_batch():
    fit = hj.fit("n ~ x", FRAME, family="poisson")
    Y = np.stack([FRAME.n, FRAME.n + 0.5, -FRAME.n])
    assert list(fit.refit(Y).status) == ["converged", "not_finite", "not_finite"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ x", {"family": "binomial"}, "'n' must be a whole number of successes"),
        ("n ~ x", {"family": "binomial", "trials": FRAME.n - 1}, "from 0 to `trials`"),
        ("n ~ x", {"family": "binomial", "trials": "z"}, "trials 'z' must be whole"),
        ("I(n / 2) ~ x", {"family": "poisson"}, "whole number of at least 0"),
        ("I(-n) ~ x", {"family": "negbin"}, "whole number of at least 0"),
        ("cbind(n, b) ~ x", {"family": "poisson"}, "binomial"),
        ("b ~ x", {"family": "gamma"}, "'b' must be positive; got values such as 0"),
        ("n ~ x", {"family": "poisson", "trials": "n"}, "for the binomial family"),
        ("n ~ x", {"family": "poisson", "weights": "n"}, "log exposures as offset"),
        ("n ~ x", {"family": "poisson", "scale": "~ x"}, "no parameter 'sigma'"),
        ("n ~ x", {"family": "poisson", "integrate": "quadrature"}, "this model has none"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, FRAME, **options)


@pytest.mark.parametrize(
    ("mean", "theta"), [(0.02, 1.0), (25, 3.0), (25, 1e3), (3e3, 0.2), (3e3, 1e4)]
)
def test_the_negative_binomials_nodes_sum_over_every_count(mean, theta, x64):
    nodes, weights = NEGATIVE_BINOMIAL.nodes({"mu": np.log(mean), "theta": np.asarray(1 / theta)})
    y = np.arange(1e6)
    truth = stats.nbinom.pmf(y, theta, theta / (theta + mean))
    for function in (np.ones_like, np.square, lambda y: special.digamma(y + theta) ** 2):
        assert weights @ function(np.asarray(nodes)) == pytest.approx(truth @ function(y), rel=1e-8)


def test_separation_under_reml_and_with_no_counts_at_all():
    data = FRAME.assign(y=FRAME.n * (1 - FLAG), flag=FLAG)
    with pytest.warns(hj.FitWarning, match="separated: 'flag' can"):
        hj.fit("y ~ x + flag + (1 | a)", data, family="poisson", method="reml")
    with pytest.warns(hj.FitWarning, match="every row perfectly"):
        hj.fit("y ~ x + flag", data.assign(y=0), family="negbin")


def test_rows_with_no_trials_are_dropped_and_one_number_serves_all_rows():
    data = FRAME.assign(y=FRAME.n * (1 - FLAG), total=10 * (1 - FLAG), o=0.5)
    fit = hj.fit("y ~ x", data, family="binomial", trials="total", offset="o")
    same = hj.fit("y ~ x", data[FLAG == 0], family="binomial", trials=10, offset=0.5)
    assert (fit.nobs, fit.bic) == (same.nobs, pytest.approx(same.bic))
    assert fit.residuals().isna().equals(FLAG > 0)
    assert_allclose(fit.predict(data[:3]).link, same.predict({"x": data.x[:3]}).link)
    with pytest.raises(hj.InputError, match="from 0 to `trials`"):
        hj.fit("n ~ x", data, family="binomial", trials="total")
