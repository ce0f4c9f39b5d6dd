"""Structured random effects and known precisions, against dense algebra."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hetjax as hj
from tests.structures.dense import apart, matern, restricted, same
from tests.support import load

PANEL = load("panel.csv")
X, LAGS = np.c_[np.ones(len(PANEL)), PANEL.x], abs(np.subtract.outer(range(5), range(5)))
PLACES = PANEL.groupby("t")[["east", "north"]].first()


def scaled(correlations):
    return lambda p: np.outer(*[np.sqrt(p["variance"] * np.ones(5))] * 2) * correlations(p)


def loadings(p):
    root = np.zeros((5, 2))
    root[np.tril_indices(5, m=2)] = p["loadings"]
    return root @ root.T


TERMS = {
    "cs(0 + C(t) | g)": scaled(lambda p: np.where(LAGS, p["rho"], 1)),
    "ar1(0 + C(t) | g)": scaled(lambda p: p["rho"] ** LAGS),
    "toep(0 + C(t) | g)": scaled(lambda p: np.r_[1, p["rho"]][LAGS]),
    "homdiag(0 + C(t) | g)": scaled(lambda p: np.eye(5)),
    "rr(0 + C(t) | g, d=2)": loadings,
    "exp(0 + numFactor(east, north) | g)": scaled(
        lambda p: np.exp(-apart(PLACES, "east", "north") / p["range"])
    ),
    "mat(0 + numFactor(east, north) | g)": scaled(lambda p: matern(None)(p, PLACES)),
}
AR1 = "ar1(0 + C(t) | g)"


@functools.cache
def fitted(term, response="y", **options):
    return hj.fit(f"{response} ~ x + {term}", PANEL, **options)


@pytest.mark.parametrize("term", TERMS)
def test_a_structure_gives_the_dense_likelihood_and_effects(term):
    fit = fitted(term)
    G = TERMS[term](fit.params["varcomp"]["g"])
    V = same(PANEL, "g") * G[np.ix_(PANEL.t, PANEL.t)] + fit.sigma**2 * np.eye(len(X))
    loglik, coef, _, P = restricted(PANEL.y.to_numpy(), X, V)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    assert_allclose(fit.coef, coef, rtol=1e-7)
    assert_allclose(fit.varcomp["g"], G, atol=1e-10)
    rows = (PANEL.g == 3).to_numpy()
    assert_allclose(fit.ranef()["g"].loc[3], G[:, PANEL.t[rows]] @ (P @ PANEL.y)[rows], atol=1e-7)


@pytest.mark.parametrize("term", [AR1, "rr(0 + C(t) | g, d=2)", "(1 | g) + homdiag(0 + C(t) | g)"])
def test_a_structure_is_saved_and_predicts(term, tmp_path):
    fit = fitted(term)
    fit.save(tmp_path / "fit")
    loaded = hj.load(tmp_path / "fit")
    assert str(loaded) == str(fit)
    assert_allclose(loaded.predict(PANEL[:9])["mean"], fit.predict()["mean"][:9])


@pytest.mark.parametrize("options", [{}, {"response": "count", "family": "poisson"}])
def test_refits_and_profiles(options):
    fit, response = fitted(AR1, **options), options.get("response", "y")
    Y = fit.simulate(2, seed=1)
    single = hj.fit(
        f"{response} ~ x + {AR1}",
        PANEL.assign(**{response: Y[1]}),
        family=options.get("family", "normal"),
    )
    assert fit.refit(Y).loglik[1] == pytest.approx(single.loglik, abs=1e-7)
    limit = fit.confint("varcomp.g.rho", method="profile").upper.item()
    held = fit.model.fit(fixed={"varcomp.g.rho": limit})
    assert hj.compare(held, fit).p_value.iloc[1] == pytest.approx(0.05, abs=1e-5)


def test_equal_variances_and_one_correlation_are_two_intercepts():
    one, two = fitted("homcs(0 + C(t) | g)"), fitted("(1 | g) + (1 | g:t)")
    assert one.loglik == pytest.approx(two.loglik, abs=1e-8)
    for df in ("satterthwaite", "kenward_roger"):
        assert_allclose(one.table(df=df), two.table(df=df), rtol=1e-4)


def test_compare_knows_which_structures_nest():
    table = hj.compare(fitted(AR1), fitted("toep(0 + C(t) | g)"))
    assert table.df.iloc[1] == 7
    assert hj.compare(fitted("cs(0 + C(t) | g)"), fitted("(0 + C(t) | g)")).df.iloc[1] == 9
    with pytest.raises(hj.InputError, match="nested"):
        hj.compare(fitted(AR1), fitted("cs(0 + C(t) | g)"))


def test_a_posterior_is_near_the_fit():
    fit = fitted(AR1)
    row = fit.posterior(chains=2, draws=1500).summary().loc["varcomp.g.rho"]
    assert row["mean"] == pytest.approx(fit.params["varcomp"]["g"]["rho"], abs=0.5 * row["sd"])


def test_the_spline_keeps_its_name():
    assert len(hj.fit("y ~ cs(x, df=4) - 1", PANEL).coef) == 4


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ar1(0 + t | g)", "only 1 effect"),
        ("ar1(C(t) | g)", "no intercept"),
        ("exp(0 + label | g)", "distinct coordinates"),
        ("ar1(0 + label | g)", "order of text"),
        ("rr(0 + C(t) | g, d=9)", "only 5 effect"),
    ],
)
def test_bad_terms(term, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit(f"y ~ x + {term}", PANEL.assign(label=[f"week {4 * t}" for t in PANEL.t]))


def chain(levels, rng):
    """A precision with labels in no order, and data that lack some of its levels."""
    precision = sparse.diags_array([-0.45, 1.0, -0.45], offsets=[-1, 0, 1], shape=(levels, levels))
    covariance, labels = np.linalg.inv(precision.toarray()), rng.permutation(levels) + 100
    at = rng.integers(levels, size=2 * levels)
    eta = 0.5 + (np.linalg.cholesky(covariance) @ rng.normal(size=levels))[at] / 2
    data = pd.DataFrame(
        {"g": labels[at], "y": rng.normal(eta, 0.5), "count": rng.poisson(np.exp(eta))}
    )
    return data, (precision, labels), pd.DataFrame(covariance, labels, labels)


@pytest.mark.parametrize(
    ("levels", "response", "family"),
    [(60, "y", "normal"), (520, "y", "normal"), (520, "count", "poisson")],
)
def test_a_precision_is_its_inverse_as_a_covariance(levels, response, family, tmp_path):
    data, precision, covariance = chain(levels, np.random.default_rng(0))
    formula = f"{response} ~ 1 + (1 | g)"
    fit = hj.fit(formula, data, family=family, known_precision={"g": precision})
    dense = hj.fit(formula, data, family=family, known_cov={"g": covariance})
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-6)
    assert_allclose(fit.varcomp["g"], dense.varcomp["g"], rtol=1e-4)
    assert_allclose(fit.ranef()["g"].sort_index(), dense.ranef()["g"].sort_index(), atol=1e-4)
    fit.save(tmp_path / "fit")
    assert_allclose(
        hj.load(tmp_path / "fit").predict(data[:5])["mean"],
        dense.predict(data[:5])["mean"],
        atol=1e-4,
    )


def test_a_bad_precision():
    data, (precision, labels), _ = chain(30, np.random.default_rng(0))
    for given, message in [
        ((precision - 0.5 * sparse.eye_array(30), labels), "not positive semidefinite"),
        ((sparse.triu(precision), labels), "symmetric"),
        ((precision, labels[1:]), "30 distinct labels"),
    ]:
        with pytest.raises(hj.InputError, match=message):
            hj.fit("y ~ 1 + (1 | g)", data, known_precision={"g": given})
