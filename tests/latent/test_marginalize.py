"""`hj.marginalize` against closed forms, dense algebra and the built-in models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.latent.brute import assert_maximum, by_level, dense_laplace, grouped, indicators
from tests.support import differences

FRAME = grouped()
A, B, TOP, X = (FRAME[name].to_numpy() for name in ("a", "b", "top", "x"))
COUNTS = np.random.default_rng(1).poisson(np.exp(0.3 + 0.5 * X + 0.8 * FRAME.u)).astype(float)
POINT = {"coef": np.array([0.2, 0.4]), "sd": 0.7}
POSITIVE = {"sd": hj.positive}


def counts(p, u, y):
    rows = poisson.logpmf(y, jnp.exp(p["coef"][0] + p["coef"][1] * X + p["sd"] * u[A]))
    return jax.ops.segment_sum(rows, A, 20) + norm.logpdf(u)


def row_logpdf(effects, coef=POINT["coef"]):
    eta = coef[0] + coef[1] * X + effects
    return stats.poisson.logpmf(COUNTS, 1.0) + 1 + COUNTS * eta - np.exp(eta)


def exact(x):
    return by_level(lambda u: row_logpdf(x[2] * u, x), A, stats.norm)[0]


def laplace(x):
    return dense_laplace(lambda e: row_logpdf(e, x), [x[2] * indicators(A, 1)])


BLOCKS = hj.marginalize(counts, np.zeros(20), hj.Blocks())


@pytest.mark.parametrize("structure", [None, hj.Blocks(), hj.Banded(2), hj.Factors({"a": A})])
def test_every_structure_gives_the_dense_approximation_and_mode(structure):
    loglik = hj.marginalize(lambda p, u, y: counts(p, u["a"], y), {"a": np.zeros(20)}, structure)
    value, mode, _ = laplace([0.2, 0.4, 0.7])
    assert loglik(POINT, COUNTS).sum() == pytest.approx(value, abs=1e-7)
    assert_allclose(loglik.mode(POINT, COUNTS)["a"], mode, atol=1e-8)


def test_nested_crossed_and_shared_values_together():
    def joint(p, u, y):
        effects = u["a"][A, 0] + u["a"][A, 1] * X + u["top"][TOP] + u["b"][B] + u["all"] * X**2
        rows = poisson.logpmf(y, jnp.exp(p["coef"][0] + p["coef"][1] * X + p["sd"] * effects))
        return rows.sum() + sum(norm.logpdf(part).sum() for part in u.values())

    latent = {"b": np.zeros(5), "a": np.zeros((20, 2)), "all": 0.0, "top": np.zeros(5)}
    loglik = hj.marginalize(joint, latent, hj.Factors({"a": A, "top": TOP, "b": B}))
    Z = np.column_stack([indicators(A, 1, X), indicators(TOP, 1), indicators(B, 1), X**2])
    value, mode, _ = dense_laplace(row_logpdf, [0.7 * Z])
    assert loglik(POINT, COUNTS) == pytest.approx(value, abs=1e-7)
    assert_allclose(loglik.mode(POINT, COUNTS)["a"].ravel(), mode[:40], atol=1e-8)


def test_a_vector_autoregression_of_order_two_is_exact():
    y, lag = np.random.default_rng(2).normal(size=(30, 2)), np.array([[0.5, 0.2], [-0.3, 0.4]])

    def joint(p, u, y):
        past = jnp.pad(u, [(2, 0), (0, 0)])
        noise = u - past[1:-1] @ lag.T - p["second"] * past[:-2]
        return norm.logpdf(noise).sum() + norm.logpdf(y, u, 0.5).sum()

    whiten = np.eye(60) - np.kron(np.eye(30, k=-1), lag) - 0.3 * np.eye(60, k=-4)
    law = stats.multivariate_normal(cov=np.linalg.inv(whiten.T @ whiten) + np.eye(60) / 4)
    value = hj.marginalize(joint, np.zeros((30, 2)), hj.Banded(2))({"second": 0.3}, y)
    assert value == pytest.approx(law.logpdf(y.ravel()), abs=1e-9)
    with pytest.raises(hj.InputError, match=r"Banded\(bandwidth=1\) is wrong"):
        hj.marginalize(joint, np.zeros((30, 2)), hj.Banded(1))({"second": 0.3}, y)


def test_a_gaussian_mixed_model_by_hand_equals_the_built_in_one():
    data = hj.datasets.sleepstudy()
    subject, days = data.subject.factorize()[0], np.column_stack([np.ones(180), data.days])

    def joint(p, u, y):
        mean = jnp.sum(days * (p["coef"][None] + u[subject]), axis=1)
        rows = jax.ops.segment_sum(norm.logpdf(y, mean, p["sigma"]), subject, 18)
        return rows + jax.scipy.stats.multivariate_normal.logpdf(u, jnp.zeros(2), p["G"])

    init = {"coef": np.array([250.0, 0.0]), "G": 100 * np.eye(2), "sigma": 30.0}
    limits = {"G": hj.covariance, "sigma": hj.positive}
    loglik = hj.marginalize(joint, np.zeros((18, 2)), hj.Blocks())
    mine = hj.maximize(loglik, init, data.reaction, constraints=limits)
    theirs = hj.fit("reaction ~ days + (days | subject)", data, method="ml", information="observed")
    assert (mine.loglik, mine.nobs) == (pytest.approx(theirs.loglik, abs=1e-8), 18)
    for ours, own in ((mine.params, theirs.params), (mine.se, theirs.se)):
        assert_allclose(ours["coef"], own["coef"], rtol=1e-5)
        assert_allclose(ours["G"], own["varcomp"]["subject"], rtol=1e-4)
    assert_allclose(loglik.mode(mine.params, data.reaction), theirs.ranef()["subject"], atol=1e-4)

    again = hj.marginalize(lambda p, coef, y: loglik({**p, "coef": coef}, y), np.zeros(2))
    reml = hj.fit("reaction ~ days + (days | subject)", data)
    at = {"G": reml.params["varcomp"]["subject"], "sigma": reml.sigma}
    assert again(at, data.reaction) == pytest.approx(reml.loglik, abs=1e-7)


def test_marginalising_twice_has_the_right_maximum_and_errors():
    def restricted(x):
        return again({"sd": x[0]}, COUNTS)

    again = hj.marginalize(lambda p, coef, y: BLOCKS({**p, "coef": coef}, y), np.zeros(2))
    fit = hj.maximize(again, {"sd": 1.0}, COUNTS, constraints=POSITIVE)
    assert_maximum(restricted, [fit.params["sd"]], [fit.se["sd"]])


def test_derivatives_pass_through_the_mode_to_third_order(x64):
    def f(sd):
        return BLOCKS({"coef": jnp.array([0.2, 0.4]), "sd": sd}, COUNTS).sum()

    with jax.numpy_rank_promotion("raise"):
        for _ in range(3):
            slope = differences(lambda x, f=f: jax.jit(f)(x[0]), [0.7])[0]
            f = jax.grad(f)
            assert jax.jit(f)(0.7) == pytest.approx(slope, rel=1e-7)


def flat(tree):
    return np.append(tree["coef"], tree["sd"])


def test_a_fit_maximises_the_approximation_and_batches():
    fit = hj.maximize(BLOCKS, POINT, COUNTS, constraints=POSITIVE)
    built_in = hj.fit("y ~ x + (1 | a)", FRAME.assign(y=COUNTS), family="poisson")
    assert fit.loglik == pytest.approx(laplace(flat(fit.params))[0], abs=1e-7)
    assert fit.loglik == pytest.approx(built_in.loglik, abs=1e-8)
    assert_allclose(fit.se["coef"], built_in.coef_se, rtol=1e-5)
    assert_maximum(
        lambda x: BLOCKS({"coef": x[:2], "sd": x[2]}, COUNTS).sum(), flat(fit.params), flat(fit.se)
    )
    Y = built_in.simulate(5)
    assert_allclose(fit.refit(Y).loglik, built_in.refit(Y).loglik, atol=1e-8)

    check, error = fit.check_laplace(20_000), fit.loglik - exact(flat(fit.params)).sum()
    assert abs(check.error - error) < 3 * check.mc_error < abs(error) / 3
    assert check.laplace == pytest.approx(fit.loglik, abs=1e-8)
    assert_allclose(BLOCKS.check_laplace(fit.params, COUNTS, 20_000), check, rtol=1e-6)


def test_a_marginal_adds_to_other_terms():
    def total(p, y):
        return BLOCKS(p, y).sum() + norm.logpdf(p["coef"], 0, 0.1).sum()

    fit = hj.maximize(total, POINT, COUNTS, constraints=POSITIVE)
    assert_maximum(
        lambda x: BLOCKS({"coef": x[:2], "sd": x[2]}, COUNTS).sum() - 50 * x[:2] @ x[:2],
        flat(fit.params),
        flat(fit.se),
    )
    with pytest.raises(hj.InputError, match="approximates no integral"):
        fit.check_laplace()


@pytest.mark.parametrize(
    ("rule", "error"), [(hj.Quadrature(40), 1e-7), (hj.Importance(16384), 2e-3)], ids=str
)
def test_quadrature_and_sampling_reach_the_exact_maximum(rule, error):
    loglik = hj.marginalize(counts, np.zeros(20), hj.Blocks(), rule)
    assert_allclose(loglik(POINT, COUNTS), exact([0.2, 0.4, 0.7]), atol=error)
    fit = hj.maximize(loglik, POINT, COUNTS, constraints=POSITIVE)
    assert_maximum(lambda x: exact(x).sum(), flat(fit.params), flat(fit.se), max(3 * error, 1e-3))
    assert ("effective; Monte Carlo error" in str(fit)) == isinstance(rule, hj.Importance)


def test_quadrature_over_vectors():
    def joint(p, u, y):
        rows = poisson.logpmf(y, jnp.exp(0.2 + 0.4 * X + p["sd"] * (u[A, 0] + u[A, 1] * X)))
        return jax.ops.segment_sum(rows, A, 20) + norm.logpdf(u).sum(axis=1)

    slopes = np.linspace(-7, 7, 141)
    given = [
        by_level(lambda u, s=s: row_logpdf(0.7 * (u + s * X)), A, stats.norm)[0] for s in slopes
    ]
    truth = np.log(0.1 * stats.norm.pdf(slopes) @ np.exp(given))
    loglik = hj.marginalize(joint, np.zeros((20, 2)), hj.Blocks(), hj.Quadrature(25))
    assert_allclose(loglik(POINT, COUNTS), truth, atol=1e-6)


def test_one_node_is_laplace():
    one = hj.marginalize(counts, np.zeros(20), hj.Blocks(), hj.Quadrature(1))
    assert_allclose(one(POINT, COUNTS), BLOCKS(POINT, COUNTS), atol=1e-12)


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    checks = np.array([BLOCKS.check_laplace(POINT, COUNTS, 512, seed) for seed in range(40)])
    gaps = checks[:, 1] - exact([0.2, 0.4, 0.7]).sum()
    assert np.sqrt(np.mean(gaps**2)) == pytest.approx(checks[:, 3].mean(), rel=0.3)
    with pytest.warns(hj.FitWarning, match="effective draws"):
        BLOCKS.check_laplace(POINT, COUNTS, 32)


def test_a_mode_is_found_from_where_the_density_is_convex():
    def joint(p, u, y):
        return jax.scipy.stats.cauchy.logpdf(u, y, p["sd"])

    y = np.array([0.0, 3.0, -400.0])
    loglik = hj.marginalize(joint, np.zeros(3), hj.Blocks())
    assert_allclose(loglik.mode(POINT, y), y, atol=1e-9)
    assert_allclose(loglik(POINT, y), -np.log(np.pi) / 2)
    assert np.isnan(hj.marginalize(lambda p, u, y: u.sum() + p["sd"], np.zeros(2))(POINT))


def tied(p, u, y):
    return counts(p, u, y) - (p["sd"] * (u - jnp.roll(u, 7))) ** 2


@pytest.mark.parametrize("structure", [hj.Blocks(), hj.Banded(1), hj.Factors({"a": A})], ids=str)
def test_a_wrong_structure_is_an_error_or_nan(structure, x64):
    loglik = hj.marginalize(lambda p, u, y: tied(p, u["a"], y), {"a": np.zeros(20)}, structure)
    with pytest.raises(hj.InputError, match=r"is wrong for this density, as at .*latent\['a'\]\["):
        hj.maximize(loglik, POINT, COUNTS)
    assert np.isnan(jax.jit(loglik)(POINT, COUNTS)).all()


def test_terms_in_another_order_than_the_blocks_are_refused():
    loglik = hj.marginalize(lambda *a: counts(*a)[::-1], np.zeros(20), hj.Blocks(), "quadrature")
    with pytest.raises(hj.InputError, match="depends on another block"):
        loglik(POINT, COUNTS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, np.zeros(20)), "must be a function"),
        ((counts, 20), "not their number"),
        ((counts, np.zeros(0)), "finite starting values"),
        ((counts, np.full(20, np.nan)), "finite starting values"),
        ((counts, np.zeros(5000)), "Declare a `structure`"),
        ((counts, np.zeros(20), "blocks"), "structure must be"),
        ((counts, {"a": np.zeros(2), "b": np.zeros(3)}, hj.Blocks()), "one first axis"),
        ((counts, np.zeros(20), hj.Factors({"a": A})), "dict with the entries 'a'"),
        ((counts, {"a": np.zeros(5)}, hj.Factors({"a": A})), "from 0 to 4"),
        ((counts, np.zeros(20), None, "exact"), "integrate must be"),
        ((counts, np.zeros(20), None, "quadrature"), "beyond the limit"),
        ((counts, np.zeros(20), hj.Banded(), "quadrature"), "independent blocks"),
        ((lambda *a: counts(*a).sum(), np.zeros(20), hj.Blocks(), "importance"), "each of the 20"),
        ((lambda *a: None, np.zeros(20)), "got NoneType"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(hj.InputError, match=message):
        hj.marginalize(*arguments)(POINT, COUNTS)


def test_rules_and_structures_check_their_arguments():
    for make in (hj.Quadrature, hj.Importance, hj.Banded):
        for value in (0, 20.5, True, "3"):
            with pytest.raises(hj.InputError, match="whole number"):
                make(value)
    with pytest.raises(hj.InputError, match="integer vectors"):
        hj.Factors({"a": X})


def test_a_density_that_rises_for_ever_has_no_integral():
    loglik = hj.marginalize(lambda p, u, y: y * u - jnp.exp(u), np.zeros(3), hj.Blocks())
    assert np.isnan(loglik({}, np.array([3.0, 0.0, 1.0]))).tolist() == [False, True, False]
    with pytest.raises(hj.InputError, match="has no mode"):
        loglik.check_laplace({}, np.zeros(3))


def test_a_random_walk_that_stands_still_ends_on_the_boundary():
    def joint(p, u, y):
        steps = norm.logpdf(u[0]) + norm.logpdf(jnp.diff(u), 0, p["sd"]).sum()
        return steps + norm.logpdf(y, u, 1.0).sum()

    model = hj.Model(hj.marginalize(joint, np.zeros(300), hj.Banded()), {"sd": 0.5}, POSITIVE)
    walk = np.minimum.outer(np.arange(300), np.arange(300))
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=300)
        fit, precision = model.fit(y), np.linalg.inv(1 + np.eye(300))
        slope = y @ precision @ walk @ precision @ y - np.sum(precision * walk)
        assert fit.converged
        assert fit.status != "boundary" or slope < 0
        truth = stats.multivariate_normal(cov=1 + np.eye(300) + fit.params["sd"] ** 2 * walk)
        assert fit.loglik == pytest.approx(truth.logpdf(y), abs=1e-3)
        assert (fit.status == "boundary") == (fit.params["sd"] < 2e-4)


def test_a_direct_call_sees_what_the_density_now_closes_over():
    y = np.zeros(3)
    loglik = hj.marginalize(lambda p, u, _: norm.logpdf(u, y), np.zeros(3), hj.Blocks())
    assert_allclose(loglik.mode({}), 0)
    y = y + 7
    assert_allclose(loglik.mode({}), 7)


def test_a_mode_is_found_however_its_curvature_rounds():
    y, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12.0], [15, 10, 16, 11, 9, 11, 10, 18]])
    normal = jax.scipy.stats.norm.logpdf
    loglik = hj.marginalize(
        lambda p, u, y: normal(y, 5 + p["sd"] * u, errors) + normal(u), np.zeros(8), hj.Blocks()
    )
    model = hj.Model(loglik, {"sd": 1.0}, POSITIVE)
    for sd in np.arange(1.0, 21):
        exact = stats.norm.logpdf(y, 5, np.hypot(errors, sd)).sum()
        assert_allclose([loglik({"sd": sd}, y).sum(), model.objective({"sd": sd}, y)], exact)
