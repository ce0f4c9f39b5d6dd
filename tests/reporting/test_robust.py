"""Sandwiches that no peer has: against finite differences, the jackknife and each other."""

import jax.scipy.stats as jstats
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import differences, load

SLEEP, CBPP = hj.datasets.sleepstudy(), hj.datasets.cbpp()


@pytest.mark.parametrize("family", ["binomial", "normal"])
def test_a_mixed_models_sandwich_is_that_of_its_terms(family):
    formula, data = "cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP
    if family == "normal":
        formula, data = "reaction ~ poly(days, 3) + (1 | subject)", SLEEP[:150].drop([3, 19])
    fit = hj.fit(formula, data, family=family, method="ml")
    space = fit._fitted.problem.space
    scores = differences(lambda v: fit.model.terms(space.unflatten(v)), space.flatten(fit.params))
    bread = fit.model.fit(information="observed").vcov.to_numpy(copy=True)
    if family == "normal":  # the coefficients are orthogonal to the variances
        bread[:4], bread[:, :4] = 0, 0
        bread[:4, :4] = fit.vcov.iloc[:4, :4]
    table = fit.table(list(fit.params), information="sandwich")
    assert_allclose(table["se"], np.linalg.norm(scores @ bread, axis=0), rtol=1e-4)
    assert table["df"].iloc[0] == 14


def test_cr3_of_a_generalised_mixed_model_is_near_its_jackknife():
    data = load("owls.csv")
    fit = hj.fit("calls ~ food + sex + (1 | nest)", data, family="poisson")
    masks = data["nest"].to_numpy() != np.unique(data["nest"])[:, None]
    moved = fit.refit({"y": np.tile(fit.model.data["y"], (len(masks), 1)), "mask": masks})
    jackknife = np.linalg.norm(moved.params["coef"] - fit.params["coef"], axis=0)
    errors = {kind: fit.table(correction=kind) for kind in ("CR0", "CR2", "CR3")}
    assert_allclose(errors["CR3"]["se"], jackknife, rtol=0.03)
    assert (errors["CR0"]["se"] < errors["CR2"]["se"]).all()
    assert (errors["CR2"]["se"] < errors["CR3"]["se"]).all()
    assert errors["CR2"]["df"].between(5, 26).all()


def test_your_own_likelihood_has_the_corrections_of_a_regression():
    x = np.column_stack([np.ones(len(SLEEP)), SLEEP["days"]])
    data = {"y": SLEEP["reaction"], "x": x}
    own = hj.maximize(
        lambda p, d: jstats.norm.logpdf(d["y"], d["x"] @ p["b"], 50), {"b": [0.0, 0.0]}, data
    )
    fit = hj.fit("reaction ~ days", SLEEP)
    for options in ({"correction": "HC3"}, {"correction": "CR2", "cluster": SLEEP["subject"]}):
        assert_allclose(own.table(**options)["se"], fit.table(**options)["se"], rtol=1e-7)
    assert_allclose(own.table(**options)["df"], fit.table(**options)["df"], rtol=1e-7)


def test_errors_named_when_fitting_feed_everything(tmp_path):
    data, robust = SLEEP.drop(range(2, 180, 7)), {"cluster": "subject", "correction": "CR2"}
    plain = hj.fit("reaction ~ days + (1 | subject)", data)
    fit = plain.update(**robust)
    assert fit.table().equals(plain.table(**robust))
    assert fit.table(information="expected").equals(plain.table())
    assert "sandwich (CR2), 18 clusters" in str(fit)
    assert np.isfinite(fit.tidy()["se"]).all()
    slope = fit.table().loc["days"]
    assert_allclose(fit.anova().loc["days", ["den_df", "p_value"]], slope[["df", "p_value"]])
    assert_allclose(fit.slopes("days").table[["se", "df"]].iloc[0], slope[["se", "df"]], 1e-6)
    assert_allclose(fit.confint("days").iloc[0], fit.contrast("days")[["lower", "upper"]].iloc[0])
    band = fit.predict({"days": [9]}, "zero", "confidence", df="asymptotic")
    day = fit.contrast([1, 9], df="asymptotic")
    assert_allclose(band[["lower", "upper"]], day[["lower", "upper"]])
    assert_allclose(
        fit.outliers().table["statistic"], plain.outliers().table["statistic"], atol=1e-9
    )
    fit.save(tmp_path / "fit")
    assert_allclose(hj.load(tmp_path / "fit").vcov, fit.vcov)
    assert fit.update(cluster=None).table().equals(plain.table())
    for call in (lambda: fit.refit(fit.simulate(2)), fit.model.estimate, lambda: fit.power("days")):
        with pytest.raises(hj.InputError, match="no sandwich errors with a correction"):
            call()


def test_clusters_may_hold_several_groups_and_down_weighted_rows():
    data = SLEEP.assign(pair=SLEEP.index // 20)
    fit = hj.fit("reaction ~ days + (1 | subject)", data)
    assert_allclose(fit.table(cluster="pair", correction="CR2")["df"], 8)
    fewer = fit.outliers().downweight([56]).table(cluster="pair", correction="CR2")
    assert_allclose(fewer["df"], 8, atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "days"}, "The cluster 'days' cuts across 'subject'"),
        ({"correction": "HC2"}, "HC2 is for independent rows. Use CR2"),
        ({"correction": "HC2", "cluster": "subject"}, "HC2 takes no cluster"),
        ({"correction": "CR9"}, "correction must be one of"),
        (
            {"correction": "CR2", "information": "observed"},
            'correction needs information="sandwich"',
        ),
        ({"correction": "CR2", "df": "kenward_roger"}, "rests on the model's variances"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit("reaction ~ days + (1 | subject)", SLEEP).table(**options)


def test_series_and_crossed_factors_cannot_be_cut():
    with pytest.raises(hj.InputError, match="cuts across 'subject'"):
        hj.fit("reaction ~ days", SLEEP, correlation=hj.AR1("days", by="subject"), cluster="days")
    with pytest.raises(hj.InputError, match="cuts across 'days'"):
        hj.fit("reaction ~ (1 | days) + (1 | subject)", SLEEP, cluster="subject")
