"""PQL and MCEM."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import hetjax as hj
from tests.latent.brute import indicators
from tests.posterior.common import CASES, SALAMANDER
from tests.support import cases, load

CBPP = hj.datasets.cbpp()
HERDS = {"family": "binomial", "trials": "size"}
FORMULA = "incidence ~ C(period) + (1 | herd)"


def flat(fit):
    return np.hstack([fit.coef, *(np.sqrt(G.iloc[0, 0]) for G in fit.varcomp.values())])


def dense_pql(y, X, Z, moments, offset=0.0):
    """`moments(eta)` gives the mean, its slope and the variance."""
    eta = np.zeros(len(y))
    for _ in range(60):
        mean, slope, variance = moments(eta + offset)
        working, R = eta + (y - mean) / slope, np.diag(variance / slope**2)

        def given(v, working=working, R=R):
            inverse = np.linalg.inv(v * Z @ Z.T + R)
            precision = X.T @ inverse @ X
            beta = np.linalg.solve(precision, X.T @ inverse @ working)
            pull = inverse @ (working - X @ beta)
            criterion = (
                working @ pull - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(precision)[1]
            )
            return criterion, beta, precision, v * Z @ Z.T @ pull

        v = optimize.minimize_scalar(
            lambda v: given(v)[0], bounds=(0, 9), options={"xatol": 1e-10}
        ).x
        _, beta, precision, effects = given(v)
        eta = X @ beta + effects
    return np.append(beta, np.sqrt(v)), np.sqrt(np.diag(np.linalg.inv(precision)))


def test_pql_is_the_dense_iteration_under_a_link_that_is_not_canonical():
    def moments(eta):
        p, n = special.ndtr(eta), CBPP["size"].to_numpy()
        return n * p, n * np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), n * p * (1 - p)

    fit = hj.fit(FORMULA, CBPP, family=hj.Binomial(link="probit"), trials="size", method="pql")
    truth, se = dense_pql(
        CBPP.incidence.to_numpy(), fit.model.data["X"], indicators(CBPP.herd, 1), moments
    )
    assert_allclose(flat(fit), truth, atol=1e-5)
    assert_allclose(fit.coef_se, se, rtol=1e-4)


@pytest.fixture(scope="module")
def pql():
    offset = np.log(CBPP["size"] / 10)
    return hj.fit(FORMULA, CBPP, family="poisson", offset=offset, method="pql")


def test_pql_takes_an_offset(pql):
    data, Z = pql.model.data, indicators(CBPP.herd, 1)
    truth, _ = dense_pql(data["y"], data["X"], Z, lambda eta: [np.exp(eta)] * 3, data["offset"])
    assert_allclose(flat(pql), truth, atol=1e-5)


@pytest.mark.parametrize("name", ["exp1", "pooled"])
def test_pql_matches_the_salamander_reference(name):
    case, data = CASES[f"salamander-{name}-pql"], load("salamander.csv")
    fit = hj.fit(
        SALAMANDER, data.query(case["subset"] or "mate >= 0"), family="binomial", method="pql"
    )
    assert_allclose(flat(fit), case["recomputed"]["beta"] + case["recomputed"]["sd"], atol=1e-4)
    assert_allclose(fit.coef_se, case["recomputed"]["se"], atol=1e-4)


def test_pql_offers_no_likelihood(pql):
    assert np.isnan([pql.loglik, pql.aic]).all()
    assert "Log-likelihood" not in repr(pql)
    for call in (
        lambda: hj.compare(pql, pql),
        lambda: pql.model.objective(pql.params),
        lambda: pql.confint("sd", method="profile"),
    ):
        with pytest.raises(hj.InputError, match='method="ml"'):
            call()


def test_a_batch_of_pql_fits_is_the_single_fits_boundaries_and_failures_included(pql):
    Y = np.vstack([pql.simulate(2), np.round(pql.predict(random="zero")["mean"]), np.zeros(56)])
    batch = pql.refit(Y)
    assert list(batch.status[:3]) == ["converged", "converged", "boundary"]
    assert not batch.converged[3]
    for y, coef in zip(Y[:3], batch.params["coef"], strict=False):
        assert_allclose(pql.model.estimate(y).params["coef"], coef, atol=1e-6)


def test_pql_can_be_differentiated(pql, x64):
    def variance(offset):
        return pql.model.estimate({"offset": offset}).params["varcomp"]["herd"][0, 0]

    offset, step = pql.model.data["offset"], 0.01 * np.cos(np.arange(56))
    slope = jax.jit(lambda: jax.jvp(variance, (offset,), (step,))[1])()
    assert slope == pytest.approx((variance(offset + step) - variance(offset - step)) / 2, rel=5e-3)


def test_mcem_reaches_exact_maximum_likelihood():
    exact = hj.fit(FORMULA, CBPP, integrate=hj.Quadrature(25), **HERDS)
    fit = hj.fit(FORMULA, CBPP, method="mcem", **HERDS)
    assert_allclose(flat(fit), flat(exact), atol=0.003)
    assert_allclose(fit.coef_se, exact.coef_se, rtol=0.01)
    assert fit.loglik == pytest.approx(exact.loglik, abs=0.01)
    assert "by MCEM" in repr(fit)
    level = np.round(CBPP["size"] * exact.predict(random="zero")["mean"])
    assert fit.model.fit(level.to_numpy()).singular


def test_mcem_reaches_the_salamander_maximum_within_its_monte_carlo_error():
    data = load("salamander.csv").query("experiment == 1")
    (case,) = (c for c in cases("latent.json") if c["id"] == "salamander-exp1-exact-ml")
    options = {"family": "binomial", "method": "mcem"}
    fits = [
        hj.fit(SALAMANDER, data, integrate=hj.Importance(2000, s), **options) for s in range(10)
    ]
    found, truth = np.array(list(map(flat, fits))), case["recomputed"]
    error = np.hypot(found.std(axis=0, ddof=1) / np.sqrt(10), truth["mcse_beta"] + truth["mcse_sd"])
    assert (abs(found.mean(axis=0) - (truth["beta"] + truth["sd"])) < 4 * error).all()
    assert error.max() < 0.02


def test_a_study_compares_the_methods():
    g = np.repeat(np.arange(60), 3)
    columns = {"y": np.arange(180) % 2, "g": g}
    methods = {
        "pql": {"method": "pql"},
        "mcem": {"method": "mcem", "integrate": hj.Importance(200)},
        "exact": {"integrate": hj.Quadrature(15)},
    }
    models = {
        k: hj.from_formula("y ~ 1 + (1 | g)", columns, family="binomial", **v)
        for k, v in methods.items()
    }
    truth = {"coef": [0.0], "varcomp": {"g": [[3.0]]}}
    estimators = {name: model.estimate for name, model in models.items()}
    result = hj.study(lambda key: models["exact"].simulate(key, truth), estimators, replicates=16)
    found = result.to_frame().pivot(
        index="replicate", columns="estimator", values="varcomp.g.Intercept"
    )
    assert (found.pql < 0.8 * found.exact).all()
    assert_allclose(found.mcem, found.exact, rtol=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("incidence ~ period", {"family": "poisson", "method": "pql"}, "normal random effects"),
        (FORMULA, {"family": "negbin", "method": "pql"}, "binomial and Poisson"),
        (
            FORMULA,
            {"family": "poisson", "method": "pql", "integrate": "laplace"},
            "leave integrate",
        ),
        (FORMULA, {"method": "mcem"}, "no exact likelihood"),
        (FORMULA, {"family": "poisson", "method": "mcem", "integrate": "laplace"}, "hj.Importance"),
    ],
)
def test_what_the_methods_do_not_cover_is_refused(formula, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(formula, CBPP, **options)
