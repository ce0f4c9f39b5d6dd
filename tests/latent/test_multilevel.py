"""Mixed models that are not linear and Gaussian, against brute force."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import hetjax as hj
from tests.latent.brute import assert_maximum, by_level, dense_laplace, grouped, indicators
from tests.support import differences, flat

RNG = np.random.default_rng(4)
FRAME = grouped()
A, B, TOP, X, U = (FRAME[name].to_numpy() for name in ("a", "b", "top", "x", "u"))
COUNTS = RNG.poisson(np.exp(0.3 + 0.5 * X + 0.8 * U))
BINARY = RNG.random(120) < special.expit(X + 1.5 * U)
HEAVY = 1 + X + U + np.exp(0.3 * X - 0.5) * RNG.standard_t(4, 120)
FRAME = FRAME.assign(count=COUNTS, hit=BINARY, y=HEAVY)
DESIGN, ONES = np.column_stack([np.ones(120), X]), indicators(A, 1)


def poisson_rows(effects, coef=(0.2, 0.4)):
    eta = DESIGN @ coef + effects
    return COUNTS * eta - np.exp(np.minimum(eta, 300)) - special.gammaln(COUNTS + 1)


def vector(tree):
    """Coefficients, then the variance of `a`, then any nu."""
    rest = [*tree.get("effects_nu", {}).values(), *([tree["nu"]] if "nu" in tree else [])]
    plain = flat({key: tree[key] for key in ("coef", "scale_coef") if key in tree})
    return np.concatenate([plain, tree["varcomp"]["a"].ravel(), rest])


@functools.cache
def counted(**options):
    return hj.fit("count ~ x + (1 | a)", FRAME, family="poisson", **options)


G = np.array([[0.5, 0.1], [0.1, 0.2]])
ROOT = np.kron(np.eye(20), linalg.cholesky(G, lower=True))
KINSHIP = 0.6 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
OWN = RNG.normal(size=(120, 7)) * (RNG.random((120, 7)) < 0.3)
STRUCTURES = {
    "slopes, nested and crossed": (
        "(x | a) + (1 | top) + (1 | b)",
        {},
        {"a": G, "top": [[0.25]], "b": [[0.09]]},
        [indicators(A, 1, X) @ ROOT, 0.5 * indicators(TOP, 1), 0.3 * indicators(B, 1)],
    ),
    "singular": ("(x | a)", {}, {"a": [[1, 0.5], [0.5, 0.25]]}, [indicators(A, 1 + X / 2)]),
    "three effects": (
        "(x + z || a)",
        {},
        {"a": np.diag([1, 0.25, 0.04])},
        [indicators(A, 1, X / 2, FRAME.z / 5)],
    ),
    "known and own": (
        "(x | a)",
        {"known_cov": {"a": KINSHIP}, "Z": {"own": OWN}},
        {"a": G, "own": [[0.25]]},
        [indicators(A, 1, X) @ linalg.cholesky(np.kron(KINSHIP, G), lower=True), 0.5 * OWN],
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_any_structure_gives_the_dense_approximation(name):
    terms, options, varcomp, designs = STRUCTURES[name]
    params, Z = {"coef": [0.2, 0.4], "varcomp": varcomp}, np.hstack(designs)
    ml, reml = (
        hj.from_formula(f"count ~ x + {terms}", FRAME, family="poisson", method=method, **options)
        for method in ("ml", "reml")
    )
    assert ml.objective(params) == pytest.approx(dense_laplace(poisson_rows, [Z])[0], abs=1e-7)
    restricted = dense_laplace(poisson_rows, [np.hstack([Z, DESIGN])], flat=2)[0]
    assert reml.objective(params) == pytest.approx(restricted, abs=1e-7)


def test_effects_and_their_errors_match_dense_algebra():
    data = FRAME.assign(count=COUNTS)
    fit = hj.fit(
        "count ~ x + (1 | a) + (1 | b)", data, family="poisson", fixed={"varcomp.b": [[0.1]]}
    )
    sd = fit.varcomp["a"].iloc[0, 0] ** 0.5
    Z = np.hstack([sd * ONES, 0.1**0.5 * indicators(B, 1)])
    _, mode, curvature = dense_laplace(lambda e: poisson_rows(e, fit.coef), [Z])
    assert_allclose(fit.ranef()["a"].Intercept, sd * mode[:20], atol=1e-7)
    known = sd * np.diag(np.linalg.inv(curvature))[:20] ** 0.5
    assert_allclose(fit.ranef("conditional_sd")["a"].Intercept, known, rtol=1e-6)

    mean, both = np.exp(DESIGN @ fit.coef + Z @ mode), np.hstack([Z, DESIGN])
    errors = np.linalg.inv(both.T @ (mean[:, None] * both) + np.diag(np.arange(27) < 25))
    assert_allclose(fit.ranef("prediction_sd")["a"].Intercept, sd * np.diag(errors)[:20] ** 0.5)
    table, se = (
        fit.predict(interval="confidence"),
        np.einsum("ij,jk,ik->i", both, errors, both) ** 0.5,
    )
    assert_allclose(table["mean"], mean, rtol=1e-7)
    assert_allclose(table.upper, mean * np.exp(stats.norm.ppf(0.975) * se), rtol=1e-6)
    assert_allclose(fit.residuals("pearson"), (COUNTS - mean) / mean**0.5, atol=1e-6)


def test_population_averages_and_intervals():
    fit, new = counted(), {"x": np.array([-1.0, 2.0])}
    eta, variance = fit.coef.Intercept + fit.coef.x * new["x"], fit.varcomp["a"].iloc[0, 0]
    table = fit.predict(new, "marginal", "prediction")
    assert_allclose(table["mean"], np.exp(eta + variance / 2), rtol=1e-9)
    assert_allclose(fit.predict(new, "zero")["mean"], np.exp(eta))
    rows = np.column_stack([np.ones(2), new["x"]])
    spread = np.sqrt(variance + np.diag(rows @ fit.vcov.to_numpy()[:2, :2] @ rows.T))
    means = np.exp(eta + spread * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None])
    assert_allclose(stats.poisson.cdf(table.upper, means).mean(0), 0.977, atol=0.006)

    binary = hj.fit("hit ~ x + (1 | a)", FRAME, family=hj.Binomial("probit"))
    link = (binary.coef.Intercept + binary.coef.x * new["x"]) / (
        1 + binary.varcomp["a"].iloc[0, 0]
    ) ** 0.5
    assert_allclose(binary.predict(new, "marginal")["mean"], special.ndtr(link), rtol=1e-9)


def test_reml_is_a_maximum_with_the_joint_mode_as_coefficients():
    fit = counted(method="reml")
    variance = fit.params["varcomp"]["a"].ravel()
    assert_maximum(
        lambda v: fit.model.objective({"varcomp": {"a": v[None]}}),
        variance,
        fit.se["varcomp"]["a"][0],
    )
    Z = np.hstack([variance**0.5 * ONES, DESIGN])
    mode = dense_laplace(lambda e: poisson_rows(e, (0, 0)), [Z], flat=2)[1]
    assert_allclose(fit.coef, mode[-2:], atol=1e-6)
    with pytest.raises(hj.InputError, match="has no profile"):
        fit.profile("x")
    assert variance > counted().params["varcomp"]["a"]


def test_reml_for_a_gaussian_family_of_ones_own_is_exact():
    own = hj.Family(
        lambda y, mu, sigma: norm.logpdf(y, mu, sigma), {"mu": "identity", "sigma": "log"}
    )
    for formula in ("y ~ x", "y ~ x + (1 | a)"):
        mine, theirs = (
            hj.fit(formula, FRAME, scale="~ x", family=f, method="reml") for f in (own, "normal")
        )
        assert mine.loglik == pytest.approx(theirs.loglik, abs=1e-8)
        assert_allclose(flat(mine.params), flat(theirs.params), atol=1e-6)


def t_errors(x):
    def rows(u):
        return stats.t.logpdf(
            HEAVY, x[5], DESIGN @ x[:2] + x[4] ** 0.5 * u, np.exp(DESIGN @ x[2:4])
        )

    return by_level(rows, A, stats.norm, count=601)[0].sum()


def test_t_errors_with_a_scale_model_agree_with_brute_force():
    options = {"scale": "~ x", "family": "t"}
    fit = hj.fit("y ~ x + (1 | a)", FRAME, integrate=hj.Quadrature(100), **options)
    assert fit.loglik == pytest.approx(t_errors(vector(fit.params)), abs=1e-5)
    assert_maximum(t_errors, vector(fit.params), vector(fit.se))
    scaled = fit.residuals("scaled")
    assert_allclose(fit.outlier_weights(), (fit.params["nu"] + 1) / (fit.params["nu"] + scaled**2))

    quick = hj.fit("y ~ x + (1 | a)", FRAME, **options)
    check = quick.check_laplace(8192)
    assert check.error == pytest.approx(quick.loglik - t_errors(vector(quick.params)), abs=0.02)


def test_a_gross_outlier_does_not_capture_its_group():
    data = FRAME.assign(y=HEAVY + 1e3 * (np.arange(120) == 7))
    clean, dirty = (
        hj.fit("y ~ x + (1 | a)", d, scale="~ x", family=hj.StudentT(4)) for d in (FRAME, data)
    )
    assert dirty.outlier_weights().idxmin() == 7
    assert_allclose(dirty.ranef()["a"], clean.ranef()["a"], atol=0.3)


FAR = HEAVY + 9 * (A == 3) - 6 * (A == 11)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_t_effects_and_their_weights_agree_with_brute_force(family):
    y = FAR if family == "normal" else COUNTS * np.where(A == 3, 60, 1) + 99 * (A == 3)

    def integral(x):
        def rows(u):
            eta = DESIGN @ x[:2] + x[-2] ** 0.5 * u
            if family == "normal":
                return stats.norm.logpdf(y, eta, np.exp(x[2]))
            return y * eta - np.exp(np.minimum(eta, 300)) - special.gammaln(y + 1)

        return by_level(rows, A, stats.t(x[-1]), 60, 4001)

    fit = hj.fit("y ~ x + (1 | a)", FRAME.assign(y=y), family=family, effects="t")
    x = vector(fit.params)
    values, nodes, posterior = integral(x)
    assert fit.loglik == pytest.approx(values.sum(), abs=1e-4)
    assert_maximum(lambda x: integral(x)[0].sum(), x, vector(fit.se), 2e-3)
    weights = np.sum(posterior * (x[-1] + 1) / (x[-1] + nodes**2), axis=0)
    assert_allclose(fit.outlier_weights("a"), weights, rtol=1e-3)
    assert 3 in fit.outlier_weights("a").nsmallest(2).index


def test_light_tailed_effects_give_the_normal_fit():
    data = FRAME.assign(y=X + (A % 4) + np.cos(np.arange(120.0) ** 2))
    heavy, plain = (
        hj.fit("y ~ x + (1 | a)", data, effects="t"),
        hj.fit("y ~ x + (1 | a)", data, method="ml"),
    )
    assert (heavy.status, heavy.params["effects_nu"]["a"]) == ("boundary", np.inf)
    assert heavy.loglik == pytest.approx(plain.loglik, abs=1e-6)
    assert "the effects look normal" in str(heavy)


@pytest.mark.parametrize("nu", [3, np.inf])
def test_sampling_crossed_effects_agrees_with_a_product_grid(nu):
    data, law = FRAME.assign(c=(B > 2).astype(int)), stats.t(min(nu, 1e12))
    t = np.linspace(-3.5, 3.5, 57)
    outer = np.log(np.cosh(t) * (t[1] - t[0])) + law.logpdf(np.sinh(t))

    def given(first, second):
        def rows(u):
            eta = DESIGN @ [0.2, 0.9] + 1.2 * u + 0.5 * np.where(data.c, first, second)
            return BINARY * eta - np.logaddexp(0, eta)

        return by_level(rows, A, law, 3000, 151)[0].sum()

    logs = [[given(first, second) for first in np.sinh(t)] for second in np.sinh(t)]
    truth = special.logsumexp(logs + outer + outer[:, None])
    effects, rule = "normal" if np.isinf(nu) else hj.StudentT(nu), hj.Importance(8192)
    model = hj.from_formula(
        "hit ~ x + (1 | a) + (1 | c)", data, family="binomial", effects=effects, integrate=rule
    )
    value = model.objective({"coef": [0.2, 0.9], "varcomp": {"a": [[1.44]], "c": [[0.25]]}})
    assert value == pytest.approx(truth, abs=0.02)


def test_an_effect_for_each_row_in_the_scale():
    def loglik(x):
        def rows(u):
            return stats.norm.logpdf(y, DESIGN @ x[:2], np.exp(DESIGN @ x[2:4] + x[4] ** 0.5 * u))

        return by_level(rows, np.arange(120), stats.norm, 8, 401)[0].sum()

    y = HEAVY - U
    data = FRAME.assign(y=y, a=np.arange(120))
    fit = hj.fit("y ~ x", data, scale="~ x + (1 | a)", integrate=hj.Quadrature(40))
    assert fit.loglik == pytest.approx(loglik(vector(fit.params)), abs=1e-6)
    assert_maximum(loglik, vector(fit.params), vector(fit.se))
    sigma = np.exp(DESIGN @ fit.scale_coef)
    assert_allclose(fit.predict().sigma, sigma * np.exp(fit.ranef()["a"].iloc[:, 0].to_numpy()))
    assert fit.sigma is None


def test_effects_in_both_location_and_scale():
    model = hj.from_formula("y ~ x + (1 | a)", FRAME, scale="~ (1 | a) + (1 | b)", method="ml")
    varcomp = {"a": np.diag([1.0, 0.09]), "b": [[0.04]]}
    value = model.objective({"coef": [1, 1], "scale_coef": [-0.3], "varcomp": varcomp})
    location = np.hstack([ONES, 0 * ONES, np.zeros((120, 5))])
    scale = np.hstack([0 * ONES, 0.3 * ONES, 0.2 * indicators(B, 1)])
    truth = dense_laplace(
        lambda m, s: stats.norm.logpdf(HEAVY, 1 + X + m, np.exp(s - 0.3)), [location, scale]
    )
    assert value == pytest.approx(truth[0], abs=1e-7)


def test_a_censored_normal():
    def logpdf(y, mu, sigma, censored):
        return jnp.where(censored, norm.logsf(y, mu, sigma), norm.logpdf(y, mu, sigma))

    def loglik(x):
        def rows(u):
            law = stats.norm(DESIGN @ x[:2] + x[3] ** 0.5 * u, np.exp(x[2]))
            return np.where(HEAVY > 2, law.logsf(2), law.logpdf(HEAVY))

        return by_level(rows, A, stats.norm, count=601)[0].sum()

    family = hj.Family(logpdf, {"mu": "identity", "sigma": "log"}, columns=["censored"])
    data = FRAME.assign(y=np.minimum(HEAVY, 2), censored=HEAVY > 2)
    fit = hj.fit("y ~ x + (1 | a)", data, family=family, integrate="quadrature")
    assert fit.loglik == pytest.approx(loglik(vector(fit.params)), abs=1e-6)
    assert_maximum(loglik, vector(fit.params), vector(fit.se))


def test_no_variation_between_levels_is_a_singular_fit():
    data = FRAME.assign(count=np.tile([0, 1, 2, 3, 1, 5], 20))
    fit, plain = (hj.fit(f, data, family="poisson") for f in ("count ~ x + (1 | a)", "count ~ x"))
    assert (fit.status, fit.singular, fit.varcomp["a"].iloc[0, 0]) == ("boundary", True, 0)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-9)
    assert_allclose(fit.coef_se, plain.coef_se, rtol=1e-6)
    assert not fit.ranef()["a"].to_numpy().any()


def test_tests_and_profiles():
    fit, plain = counted(), hj.fit("count ~ x", FRAME, family="poisson")
    test = hj.compare(plain, fit)
    assert test.p_value[1] == pytest.approx(stats.chi2.sf(2 * (fit.loglik - plain.loglik), 1) / 2)
    for sd in fit.confint("sd.a.Intercept", method="profile").iloc[0]:
        held = fit.model.fit(fixed={"varcomp.a": [[sd**2]]})
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_row_order_labels_and_units_do_not_matter():
    data = FRAME.sample(frac=1, random_state=0).eval("x = 1e6 + 1e4 * x")
    moved = hj.fit("count ~ x + (1 | a)", data.assign(a=-data.a), family="poisson")
    assert moved.loglik == pytest.approx(counted().loglik, abs=1e-8)
    assert moved.coef_se.x * 1e4 == pytest.approx(counted().coef_se.x, rel=1e-6)


def test_draws_have_the_models_moments_and_refit_as_they_would_alone():
    fit = counted()
    Y, variance = fit.simulate(4000), fit.varcomp["a"].iloc[0, 0]
    ratio = Y / np.exp(DESIGN @ fit.coef + variance / 2)
    assert ratio.mean() == pytest.approx(1, abs=0.015)
    assert np.mean(ratio[:, ::6] * ratio[:, 1::6]) == pytest.approx(np.exp(variance), rel=0.06)
    assert np.mean(ratio[:, :-6] * ratio[:, 6:]) == pytest.approx(1, abs=0.03)
    refits = fit.refit(Y[:30])
    for i in (0, 29):
        alone = fit.model.fit(Y[i])
        assert refits.loglik[i] == pytest.approx(alone.loglik, abs=1e-8)
        assert_allclose(refits.se["coef"][i], alone.coef_se, rtol=1e-5)


def test_estimates_can_be_differentiated_and_lower_for_cuda(x64):
    model = hj.from_formula("y ~ x + (1 | a)", FRAME, family=hj.StudentT(4))

    def variance(shift):
        return model.estimate(HEAVY + shift[0] * U).params["varcomp"]["a"][0, 0]

    with jax.numpy_rank_promotion("raise"):
        slope = jax.jit(jax.grad(variance))(np.zeros(1))
        exported = jax.export.export(jax.jit(jax.vmap(variance)), platforms=["cuda"])(
            np.zeros((2, 1))
        )
    assert_allclose(slope, differences(variance, np.zeros(1), 1e-3), rtol=1e-5)
    assert "callback" not in exported.mlir_module()


def test_levels_that_never_vary_are_separated():
    with pytest.warns(hj.FitWarning, match="constant within every level of 'a'"):
        fit = hj.fit("hit ~ x + (1 | a)", FRAME.assign(hit=U > 0), family="binomial")
    assert fit.status == "separation"
    assert list(fit.refit(np.array([U > 0, FRAME.hit], float)).converged) == [False, True]


def test_laplace_for_t_effects_draws_a_warning():
    with pytest.warns(hj.FitWarning, match="poor for t effects"):
        hj.from_formula("y ~ (1 | a)", FRAME, effects="t", integrate="laplace")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hit ~ (1 | a) + (1 | b)", {"integrate": "quadrature"}, "one grouping factor"),
        ("hit ~ (1 | a)", {"integrate": 25}, "integrate must be"),
        ("hit ~ (1 | a)", {"integrate": "importance", "method": "reml"}, 'Use method="ml"'),
        ("hit ~ (1 | a)", {"effects": "poisson"}, "effects must be"),
        ("hit ~ (1 | a)", {"effects": "t", "known_cov": {"a": KINSHIP}}, "with known_cov"),
        ("hit ~ (1 | a)", {"information": "expected"}, "not supported for this model"),
        ("hit ~ (1 | a)", {"solver": "fisher"}, "solver must be"),
        ("hit ~ (1 | row)", {}, "has one binary response"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, FRAME.assign(row=np.arange(120)), family="binomial", **options)


def test_counts_in_the_billions_are_nearly_a_lognormal():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        effects = rng.normal(size=20)
        data = FRAME.assign(count=rng.poisson(np.exp(21 + 0.3 * X + effects[A])))
        fit = hj.fit("count ~ x + (1 | a)", data, family="poisson")
        assert fit.varcomp["a"].iloc[0, 0] == pytest.approx(effects.var(), rel=1e-3)


def test_t_effects_reach_a_level_that_is_far_away():
    y = HEAVY + 1e6 * (A == 3)
    model = hj.from_formula("y ~ 1 + (1 | a)", FRAME.assign(y=y), effects=hj.StudentT(4))
    value = model.objective({"coef": [1.0], "scale_coef": [0.0], "varcomp": {"a": [[1.0]]}})
    effects = y.reshape(20, 6).mean(axis=1) - 1 + np.linspace(-5, 5, 501)[:, None]
    rows = stats.norm.logpdf(y, 1 + effects[:, A]) @ ONES + stats.t.logpdf(effects, 4)
    assert value == pytest.approx(special.logsumexp(rows, 0, 0.02).sum(), abs=1e-4)


def test_doubtful_integrals_draw_warnings():
    with pytest.warns(hj.FitWarning, match="poor for t errors with under 4 rows"):
        hj.from_formula("y ~ (x | a)", FRAME, family="t")
    data = FRAME.assign(hit=(A % 2 == 0) ^ (np.arange(120) == 5))
    with pytest.warns(hj.FitWarning, match="variance of 'a' is so large"):
        hj.fit("hit ~ x + (1 | a)", data, family="binomial")
    with pytest.warns(hj.FitWarning, match="nu below 0.35"):
        hj.fit("y ~ x + (1 | a)", FRAME.assign(y=FAR), effects=hj.StudentT(0.3))


@pytest.mark.parametrize("name", ["gamma", "negbin", "probit", "cloglog"])
def test_the_other_families_give_the_dense_approximation(name):
    y, family, more = {
        "gamma": (np.exp(HEAVY / 2), name, {"scale_coef": [np.log(0.5)]}),
        "negbin": (COUNTS, name, {"theta": 4.0}),
    }.get(name) or (BINARY, hj.Binomial(name), {})

    def rows(effects):
        eta = DESIGN @ [0.2, 0.4] + effects
        if name == "gamma":
            return stats.gamma.logpdf(y, 4, scale=np.exp(eta) / 4)
        if name == "negbin":
            return stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(eta)))
        if name == "probit":
            return special.log_ndtr(np.where(y, eta, -eta))
        return np.where(y, np.log(-np.expm1(-np.exp(eta))), -np.exp(eta))

    model = hj.from_formula("y ~ x + (x | a)", FRAME.assign(y=y), family=family)
    value = model.objective({"coef": [0.2, 0.4], "varcomp": {"a": G}, **more})
    assert value == pytest.approx(dense_laplace(rows, [indicators(A, 1, X) @ ROOT])[0], abs=1e-7)


def test_t_slopes_have_the_right_likelihood_and_draws(x64):
    model = hj.from_formula("y ~ x + (x | a)", FRAME.assign(y=FAR), effects=hj.StudentT(4))
    params = {"coef": [1.0, 1.0], "scale_coef": [0.0], "varcomp": {"a": G}}
    precisions, truth = np.exp(np.linspace(-12, 4, 161)), 0.0
    weights = 0.1 * precisions * stats.gamma.pdf(precisions, 2, scale=0.5)
    for Z, y in zip(DESIGN.reshape(20, 6, 2), (FAR - 1 - X).reshape(20, 6), strict=True):
        given = [
            stats.multivariate_normal.pdf(y, cov=np.eye(6) + Z @ G @ Z.T / w) for w in precisions
        ]
        truth += np.log(weights @ given)
    assert model.objective(params) == pytest.approx(truth, abs=1e-4)

    quiet, keys = {**params, "scale_coef": [-20.0]}, jax.random.split(jax.random.key(0), 200)
    Y = jax.jit(jax.vmap(lambda key: model.simulate(key, quiet)))(keys)
    effects = np.linalg.lstsq(indicators(A, 1, X) @ ROOT, np.transpose(Y - 1 - X))[0]
    squares = np.sum(effects.reshape(20, 2, -1) ** 2, axis=1) / 2
    assert stats.kstest(squares.ravel(), stats.f(2, 4).cdf).pvalue > 1e-3
