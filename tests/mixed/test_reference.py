"""Mixed models against lme4, nlme, lmerTest and pbkrtest, and against Gumedze's analyses."""

import functools
import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.mixed.dense import DENTAL
from tests.support import cases, load

PEERS = {case["id"]: case for case in cases("peers_mixed.json")}
NOTES = {case["id"]: case for case in cases("dental.json")}
THESIS = {case["id"]: case["recomputed"] for case in cases("variance_shift.json")}
BOYS = DENTAL + " + (0 + male | obs)"


@functools.cache
def peer_fit(name):
    case = PEERS[name]
    ar1 = case["correlation"] and hj.AR1(case["correlation"]["ar1"], case["correlation"]["by"])
    options = {key: case[key] for key in ("scale", "method", "weights")}
    return hj.fit(case["formula"], load(case["data"]), correlation=ar1, **options)


def with_extra(key):
    return [name for name, case in PEERS.items() if key in case["expect"]["extras"]]


def r_name(name):
    return re.sub(r"\[T\.(\w+)\]", r"\1", name).replace("Intercept", "(Intercept)")


def like(series, values):
    assert len(series) == len(values)
    return np.array([values[r_name(name)] for name in series.index])


@pytest.mark.parametrize("name", PEERS)
def test_fits(name):
    expect, fit = PEERS[name]["expect"], peer_fit(name)
    assert (fit.converged, fit.singular, fit.nobs) == (True, expect["singular"], expect["nobs"])
    assert fit.loglik == pytest.approx(expect["loglik"], abs=1e-6)
    assert_allclose((fit.coef - like(fit.coef, expect["coef"])) / fit.coef_se, 0, atol=1e-4)
    assert_allclose(fit.coef_se, like(fit.coef, expect["se"]), rtol=1e-4)
    scale = like(fit.scale_coef, expect["scale_coef"])
    assert_allclose((fit.scale_coef - scale) / fit.scale_se, 0, atol=1e-4)
    assert fit.sigma == (expect["sigma"] and pytest.approx(expect["sigma"], rel=1e-5))
    assert fit.params.get("rho") == pytest.approx(expect["rho"], abs=1e-4 * fit.se.get("rho", 0))
    assert list(fit.varcomp) == list(expect["varcomp"] or {})
    for factor, matrix in fit.varcomp.items():
        assert list(map(r_name, matrix.index)) == expect["varcomp_terms"][factor]
        allowed = 1e-4 * np.nan_to_num(fit.se["varcomp"][factor]) + 1e-12
        assert (np.abs(matrix.to_numpy() - expect["varcomp"][factor]) <= allowed).all()


@pytest.mark.parametrize("method", ["satterthwaite", "kenward_roger"])
@pytest.mark.parametrize("name", with_extra("f_tests"))
def test_t_and_f_tests(name, method):
    extras, fit = PEERS[name]["expect"]["extras"], peer_fit(name)
    table = fit.table(df=method)
    for ours, theirs, tolerance in (("se", "se", 1e-5), ("df", "df", 1e-5), ("p_value", "p", 1e-3)):
        assert_allclose(table[ours], like(table, extras[method][theirs]), rtol=tolerance)
    for case in extras["f_tests"]:
        zero = [f"coef.{column}" for column in table.index if r_name(column) in case["zero"]]
        assert_allclose(hj.wald_test(fit, zero, df=method), list(case[method].values()), rtol=1e-4)


@pytest.mark.parametrize("name", with_extra("ranef"))
def test_random_effects(name):
    fit = peer_fit(name)
    for factor, levels in PEERS[name]["expect"]["extras"]["ranef"].items():
        modes, covariances = fit.ranef()[factor], fit.ranef_cov()[factor]
        assert set(modes.index) == set(levels)
        for level, expect in levels.items():
            assert_allclose(modes.loc[level], expect["mode"], rtol=1e-5, atol=1e-5)
            assert_allclose(covariances.loc[level], expect["cond_var"], rtol=1e-5)


@pytest.mark.parametrize("name", with_extra("predict"))
def test_predictions(name):
    expect, fit = PEERS[name]["expect"]["extras"]["predict"], peer_fit(name)
    with pytest.warns(hj.FitWarning, match="has not seen the level"):
        assert_allclose(fit.predict(expect["newdata"]).link, expect["conditional"], rtol=1e-6)
    assert_allclose(fit.predict(expect["newdata"], "zero").link, expect["population"], rtol=1e-6)


@pytest.mark.parametrize("name", with_extra("profile_95"))
def test_profile_intervals(name):
    for theirs, limits in PEERS[name]["expect"]["extras"]["profile_95"].items():
        plain = theirs.replace("(Intercept)", "Intercept")
        random = re.fullmatch(r"(sd|cor)_(.+)\|(.+)", plain)
        ours = f"{random[1]}.{random[3]}.{random[2].replace('.', ',')}" if random else plain
        ours = ours if random or ours == "sigma" else f"coef.{ours}"
        assert_allclose(peer_fit(name).confint(ours, method="profile").iloc[0], limits, rtol=5e-4)


@pytest.mark.parametrize("name", with_extra("scale_se_observed"))
def test_observed_standard_errors(name):
    extras = PEERS[name]["expect"]["extras"]
    for part, key in (("coef", "se_observed"), ("scale_coef", "scale_se_observed")):
        if key in extras:
            se = peer_fit(name).table(part, "observed", "asymptotic").se
            assert_allclose(se, like(se, extras[key]), rtol=1e-4)


@pytest.mark.parametrize("name", NOTES)
def test_dental_models(name):
    case, data = NOTES[name], hj.datasets.orthodont()
    data = data.assign(sex=pd.Categorical(data.sex, ["male", "female"]))
    data = data.query(case["subset"]) if case["subset"] else data
    fit = hj.fit(case["formula"], data, method=case["method"].partition(",")[0])
    G, modes = fit.params["varcomp"]["subject"], fit.ranef()["subject"]
    sd = np.sqrt(np.diagonal(G))
    ours = {"beta": fit.coef, "se": fit.coef_se, "sigma": fit.sigma, "loglik": fit.loglik}
    ours |= {"sd_intercept": sd[0], "sd_slope": sd[-1], "corr": G[0, -1] / sd[0] / sd[-1]}
    expect = case["recomputed"]
    assert fit.converged
    if "shrunk_intercept" in expect:
        shrunk = fit.coef.Intercept + modes.Intercept[expect["subject"]]
        assert_allclose(shrunk, expect["shrunk_intercept"], rtol=0, atol=1e-4)
    assert ours.keys() & expect.keys()
    for key in ours.keys() & expect.keys():
        assert_allclose(ours[key], expect[key], rtol=0, atol=1e-6 if key == "loglik" else 1e-4)
    if "blup" in expect:
        for column, key in zip(modes, ("intercept", "slope"), strict=False):
            assert_allclose(
                modes.loc[expect["blup"]["subject"], column], expect["blup"][key], atol=1e-4
            )
    if "first_subject" in expect:
        first = expect["first_subject"]
        for kind, key in (("conditional_sd", "cond_sd"), ("prediction_sd", "prediction_sd")):
            assert_allclose(fit.ranef(kind)["subject"].loc[first["subject"]], first[key], atol=1e-4)


@pytest.fixture(scope="module")
def dental():
    return hj.fit(DENTAL, hj.datasets.orthodont())


def _expansion(objective, x, data):
    return objective.expand(x, objective.prepare(data), objective.informations)


def test_informations_away_from_the_optimum(x64):
    expect, model = THESIS["informations"], hj.from_formula(BOYS, hj.datasets.orthodont())
    problem = model._definition.problem(model.data)
    objective = problem.objective.linearised()

    def coordinates(ratios, coef):
        G = ratios[:4] * ratios[4]
        return objective.space.coordinates(
            jax.numpy.concatenate([coef, jax.numpy.log(ratios[4:]) / 2, G])
        )

    def expansion(x):
        return replace(problem, objective=objective).run(_expansion, x)

    at = np.array(expect["at"])
    x = np.array(coordinates(at, np.zeros(4)))
    _, gradient, information, _ = expansion(x)
    x[:4] += np.linalg.solve(information["expected"][:4, :4], gradient[:4])
    value, gradient, information, _ = expansion(x)
    assert -2 * value - 104 * np.log(2 * np.pi) == pytest.approx(expect["deviance"], abs=1e-6)

    jacobian = np.array(jax.jacfwd(coordinates)(at, np.zeros(4)))
    bend = np.tensordot(gradient, jax.hessian(coordinates)(at, np.zeros(4)), 1)
    assert_allclose(gradient @ jacobian, expect["score"], atol=1e-6)
    observed = information["observed"]
    information["observed"] = observed - observed[:, :4] @ np.linalg.solve(
        observed[:4, :4], observed[:4]
    )
    for kind, share in (("observed", 1), ("expected", 0), ("average", 0), ("exact_average", 0.5)):
        found = jacobian.T @ information[kind] @ jacobian - share * bend
        assert_allclose(found, expect[kind], rtol=1e-6, atol=1e-6)


def test_standard_errors_of_variance_components(dental):
    for kind in ("average", "expected"):
        expect = list(THESIS["fit-rc-m0"][f"se_components_{kind}"].values())
        sigma = 2 * dental.sigma**2 * dental.table("scale_coef", kind).se.iloc[0]
        assert_allclose([*dental.table("varcomp", kind).se, sigma], expect, atol=1e-6)


def test_wald_likelihood_ratio_and_score_tests(dental):
    expect, wald = THESIS["inference"], hj.wald_test(dental, "age_c:male", df="asymptotic")
    assert_allclose(
        wald[["statistic", "p_value"]], [expect["wald_interaction"], expect["wald_p"]], atol=1e-5
    )
    adjusted = hj.wald_test(dental, "age_c:male", df="kenward_roger").drop("df")
    assert_allclose(adjusted, list(expect["kenward_roger"].values()), atol=1e-5)
    ratio = hj.compare(dental, hj.fit(BOYS, hj.datasets.orthodont())).iloc[1]
    assert ratio.statistic == pytest.approx(expect["lrt_boys"], abs=1e-6)
    assert ratio.p_value == pytest.approx(expect["lrt_boys_p_mixture"], rel=1e-5)
    for kind, statistic in expect["score_boys"].items():
        assert hj.score_test(dental, BOYS, information=kind).statistic == pytest.approx(
            statistic, rel=1e-6
        )


def test_residuals_and_leverages(dental):
    expect = THESIS["residuals-leverages"]
    names = {
        "marginal_over_sd_y": "marginal_scaled",
        "conditional_over_sigma": "scaled",
        "conditional_studentized": "studentized",
        "conditional_external": "external",
        "random_effect_residual": "effects",
        "leverage_random_demidenko": "leverage_demidenko_stukel",
        "q": "distance",
        "lesaffre_verbeke_norm": "covariance_check",
        "t2_group": "t2",
        "t2_group_external": "t2_external",
        "blup_mahalanobis_pev": "effects_distance",
    }
    modes = dental.ranef()["subject"]
    effects = {
        "": modes,
        "_studentized": dental.ranef("studentized")["subject"],
        "_over_pev_sd": modes / dental.ranef("prediction_sd")["subject"],
    }
    blups = {
        f"blup_{name}{suffix}": frame[column]
        for suffix, frame in effects.items()
        for name, column in (("intercept", "Intercept"), ("slope", "age_c"))
    }
    subjects = pd.unique(hj.datasets.orthodont().subject)
    for by, values in ((None, expect["per_observation"]), ("subject", expect["per_subject"])):
        for key, wanted in values.items():
            kind = names.get(key, key)
            if key in blups:
                found = blups[key]
            elif kind.startswith("leverage_"):
                found = dental.leverage(kind.removeprefix("leverage_"), by)
            else:
                found = dental.residuals(kind, by)
            assert_allclose(
                found[subjects] if by else found, wanted, rtol=1e-6, atol=2e-6, err_msg=key
            )
    assert dental.leverage().sum() == pytest.approx(expect["trace_joint"], abs=1e-5)
    assert dental.leverage("random").sum() == pytest.approx(expect["trace_random"], abs=1e-5)
    assert dental.residuals("lack_of_fit").sum() == pytest.approx(104)
