"""Against glmmTMB and lme4, and the recomputed analyses of Yam (2002) and Taylor (2005)."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.mixed.test_reference import like
from tests.support import cases, load

PEERS = {case["id"]: case for case in cases("peers_glmm.json")}
THESIS = {case["id"]: case for case in cases("latent.json")}


@functools.cache
def peer_fit(name):
    case = PEERS[name]
    options = {key: case[key] for key in ("family", "offset", "trials")}
    rule = hj.Quadrature(case["nodes"]) if case["nodes"] else "laplace"
    return hj.fit(case["formula"], load(case["data"]), integrate=rule, **options)


@pytest.mark.parametrize("name", PEERS)
def test_peers(name):
    expect, fit = PEERS[name]["expect"], peer_fit(name)
    assert (fit.status, fit.nobs) == ("converged", expect["nobs"])
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-6)
    assert_allclose((fit.coef - like(fit.coef, expect["coef"])) / fit.coef_se, 0, atol=1e-4)
    assert_allclose(fit.coef_se, like(fit.coef, expect["se"]), rtol=1e-4)
    assert fit.params.get("theta") == pytest.approx(
        expect["theta"], abs=1e-4 * fit.se.get("theta", 0)
    )
    assert list(fit.varcomp) == list(expect["varcomp"])
    for factor, matrix in fit.varcomp.items():
        assert_allclose(
            matrix, expect["varcomp"][factor], atol=1e-4 * fit.se["varcomp"][factor][0, 0]
        )


def test_predicted_effects():
    fit, herds = peer_fit("cbpp_laplace"), PEERS["cbpp_laplace"]["expect"]["ranef"]["herd"]
    assert list(fit.ranef()["herd"].index) == list(herds)
    assert_allclose(fit.ranef()["herd"], [h["mode"] for h in herds.values()], atol=1e-5)
    assert_allclose(fit.ranef_cov()["herd"], [h["cond_var"][0] for h in herds.values()], atol=1e-5)


@pytest.mark.parametrize("name", ["cbpp_laplace", "ships_offset"])
def test_predictions(name):
    expect, fit = PEERS[name]["expect"]["predict"], peer_fit(name)
    with pytest.warns(hj.FitWarning, match="has not seen the level"):
        assert_allclose(fit.predict(expect["newdata"]).link, expect["conditional"], atol=1e-5)
    assert_allclose(fit.predict(expect["newdata"], "zero").link, expect["population"], atol=1e-5)


def salamanders(name, family="binomial", **options):
    case, data = THESIS[f"salamander-{name}"], load("salamander.csv")
    data = data.query(case["subset"]) if case["subset"] else data
    return hj.from_formula(case["formula"], data, family=family, **options), case["recomputed"]


def assert_matches(fit, expect, loglik, estimates):
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(expect["loglik"], abs=loglik)
    assert_allclose(fit.coef, expect["beta"], atol=estimates)
    assert_allclose(fit.coef_se, expect["se"], atol=max(estimates, 1e-4))
    deviations = (
        [matrix.iloc[0, 0] ** 0.5 for matrix in fit.varcomp.values()] if "sd" in expect else []
    )
    assert_allclose(deviations, expect.get("sd", []), atol=estimates)


@pytest.mark.parametrize(
    ("name", "options", "loglik", "estimates"),
    [
        *((f"{part}-glm", {}, 1e-6, 1e-6) for part in ("exp1", "pooled")),
        *((f"{part}-laplace", {}, 1e-4, 1e-3) for part in ("exp1", "exp2", "exp3", "pooled")),
        ("pooled-laplace-reml", {"method": "reml"}, 1e-3, 1e-3),
        ("pooled-probit-laplace", {"family": hj.Binomial("probit")}, 1e-3, 1e-3),
        ("pooled-female-only-quadrature", {"integrate": hj.Quadrature(25)}, 1e-3, 1e-3),
    ],
)
def test_salamanders(name, options, loglik, estimates):
    model, expect = salamanders(name, **options)
    assert_matches(model.fit(), expect, loglik, estimates)


@pytest.mark.parametrize("part", ["exp1", "exp2", "exp3", "pooled"])
def test_exact_maximum_likelihood(part):
    model, expect = salamanders(f"{part}-exact-ml", integrate=hj.Importance(8192))
    fit = model.fit()
    check = fit.check_laplace()
    assert check.loglik == pytest.approx(fit.loglik, abs=1e-8)
    assert check.mc_error < 0.02
    assert check.effective_size > 0.45 * 8192
    assert_matches(fit, expect, 0.01 + check.mc_error, 0.01 + check.mc_error)
    cells = fit.predict({"wsf": [1, 1, 0, 0], "wsm": [1, 0, 1, 0]}, "marginal")
    assert_allclose(cells["mean"], list(expect["marginal_probability"].values()), atol=2e-3)


def test_crossed_t_effects():
    model, expect = salamanders(
        "exp2-t3-likelihood", effects=hj.StudentT(3), integrate=hj.Importance(16384)
    )
    for point in expect["points"]:
        *coef, female, male = point["theta"]
        varcomp = {"female": [[female**2]], "male": [[male**2]]}
        value = model.objective({"coef": coef, "varcomp": varcomp})
        assert value == pytest.approx(point["exact"], abs=0.04)


def test_a_lognormal_scale():
    fit = hj.fit(
        "marietta ~ crsp",
        load("marietta.csv"),
        scale="~ crsp + (1 | date)",
        scale_link="log_variance",
        integrate=hj.Quadrature(50),
    )
    expect = THESIS["marietta-normal_lognormal_scale-ml-crsp"]["recomputed"]
    assert 2 * fit.loglik == pytest.approx(expect["two_loglik"], abs=1e-6)
    assert_allclose((fit.coef - expect["beta"]) / fit.coef_se, 0, atol=1e-3)
    assert_allclose((fit.scale_coef - expect["lambda"]) / fit.scale_se, 0, atol=1e-3)
    assert_allclose(fit.varcomp["date"], expect["phi"], atol=1e-3 * fit.se["varcomp"]["date"][0, 0])


@pytest.mark.parametrize("name", [name for name in THESIS if name.startswith("sv-ml")])
def test_volatility(name):
    errors, expect = name.split("-")[2], THESIS[name]["recomputed"]
    family = {"t5": hj.StudentT(5), "cauchy": hj.StudentT(1)}.get(errors, errors)
    fixed = {"beta": 1.0} if name.endswith("beta1") else None
    fit = hj.volatility(load("usd_gbp_1981.csv").y[1:], family, fixed=fixed)
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-4)
    for key, se in expect["se"].items():
        assert fit.params[key.replace("df", "nu")] == pytest.approx(expect[key], abs=0.01 * se)
        assert fit.se[key.replace("df", "nu")] == pytest.approx(se, rel=0.02)


def test_volatility_at_a_fixed_point():
    y, point = load("usd_gbp_1981.csv").y[1:], {"phi": 0.95, "sigma": 0.2, "beta": 0.6}
    model, values = hj.volatility(y, "t").model, THESIS["sv-likelihood-fixed-point"]["recomputed"]
    for nu, expect in zip([np.inf, 5, 1], values.values(), strict=True):
        assert model.objective({**point, "nu": nu}) == pytest.approx(expect["laplace"], abs=1e-6)
