"""Nonlinear, joint and spatial models against TMB, nlme and nls."""

import jax.numpy as jnp
import numpy as np
import pytest

import hetjax as hj
from tests.composed import examples
from tests.support import cases, load

PEERS = cases("composed.json")

FITS = {
    "theoph": lambda: examples.theoph().fit(),
    "bivariate": lambda: examples.bivariate().fit(),
    "survival": lambda: examples.marker_and_survival().fit({"event": examples.visits()[1]}),
    "classes": lambda: examples.two_classes().fit(),
    "field": lambda: examples.field_model(16).fit(examples.lattice(16)),
    "series": lambda: examples.series_model(200).fit(examples.series(200)),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_matches_tmb_and_its_sdreport(name):
    fit, peer = FITS[name](), PEERS[name]
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    table = fit.table(list(fit.params) if name == "theoph" else None)
    if name == "theoph":
        table = table.loc[fit.vcov.index]
    table = table.drop_duplicates("estimate")
    assert (abs(table.estimate - peer["estimate"]) < 1e-3 * table.se).all()
    np.testing.assert_allclose(table.se, peer["se"], rtol=3e-4)
    if name != "classes":
        latent = fit.latent()
        np.testing.assert_allclose(latent.estimate, peer["latent"], atol=1e-4)
        np.testing.assert_allclose(latent.se, peer["latent_se"], rtol=3e-4)
    if name == "series":
        rates = fit.latent(lambda p, u: jnp.exp(p["mu"] + u))
        np.testing.assert_allclose(rates.se, peer["rate_se"], rtol=3e-4)


def pines(a="~ 1", **options):
    data = load("loblolly.csv")
    data["visit"] = data.age.rank(method="dense")
    parts, start = {"a": a, "b": "~ 1", "lrc": "~ 1"}, {"a": 100, "b": 110, "lrc": -3}
    formula = "height ~ a - b * exp(-exp(lrc) * age)"
    return hj.fit(formula, data, nonlinear=parts, start=start, **options)


def test_a_regression_has_the_table_of_nls():
    fit, peer = pines(), PEERS["nls"]
    np.testing.assert_allclose(fit.coef, peer["coef"], rtol=1e-7)
    np.testing.assert_allclose(fit.coef_se, peer["se"], rtol=1e-5)
    np.testing.assert_allclose(np.log(fit.table().p_value), np.log(peer["p_value"]), rtol=1e-5)
    assert fit.sigma == pytest.approx(peer["sigma"])
    assert pines(method="ml").loglik == pytest.approx(peer["loglik"], abs=1e-7)


def test_a_scale_model_with_ar1_matches_gnls():
    fit = pines(method="ml", scale="~ age", correlation=hj.AR1("visit", "seed"))
    peer = PEERS["gnls"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    np.testing.assert_allclose(fit.coef, peer["coef"], rtol=1e-4)
    assert fit.params["rho"] == pytest.approx(peer["rho"], abs=1e-3)


def test_an_effect_that_enters_linearly_matches_nlme():
    fit, peer = pines("~ 1 + (1 | seed)", method="ml"), PEERS["nlme"]
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    np.testing.assert_allclose(fit.coef, peer["coef"], rtol=1e-5)
    assert fit.sigma == pytest.approx(peer["sigma"], rel=1e-4)
    np.testing.assert_allclose(fit.ranef()["seed"]["a.Intercept"], peer["effects"], atol=1e-4)
