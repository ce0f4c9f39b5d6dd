"""Joint models and a model's terms, against single formulas and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hetjax as hj
from tests.composed import examples

CATS, SLEEP = hj.datasets.cats(), hj.datasets.sleepstudy()
SLEEP = SLEEP.assign(y=SLEEP.reaction / 30, site=np.repeat(np.arange(6), 30))


def sexes(**options):
    parts = {sex: hj.from_formula("heart_wt ~ body_wt", rows) for sex, rows in CATS.groupby("sex")}
    return hj.joint(parts, **{"shared": {"m.coef.body_wt": "f.coef.body_wt"}, **options})


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_shared_slope_gives_the_single_formula(method):
    single = hj.fit(
        "heart_wt ~ 0 + sex + body_wt", CATS, scale="~ sex", method=method, information="observed"
    )
    fit = sexes(reml=["f.coef", "m.coef"] if method == "reml" else None).fit()
    assert fit.loglik == pytest.approx(single.loglik, abs=1e-8)
    assert fit.aic == pytest.approx(single.aic)
    np.testing.assert_allclose(fit.params["m"]["coef"], single.coef[1:], rtol=1e-6)
    np.testing.assert_allclose(fit.se["m"]["coef"], single.coef_se[1:], rtol=1e-5)
    assert fit.model.objective(fit.params) == pytest.approx(fit.loglik)


def test_a_shared_parameter_goes_by_either_name():
    fit, apart = sexes().fit(), sexes(shared=None).fit()
    single = hj.fit("heart_wt ~ sex + body_wt", CATS, scale="~ sex", method="ml")
    ours = fit.confint("m.coef.body_wt", method="profile")
    np.testing.assert_allclose(ours, single.confint("body_wt", method="profile"), rtol=1e-6)
    assert sexes().fit(fixed={"m.coef.body_wt": 4}).params["f"]["coef"][1] == pytest.approx(4)
    assert hj.compare(fit, apart).df[1] == 1
    slope = fit.derive(lambda p: p["m"]["coef"][1] + p["f"]["coef"][1]).se.iloc[0]
    assert slope == pytest.approx(2 * fit.se["f"]["coef"][1])
    assert "Shared with another part: 'm.coef.body_wt'" in str(fit)


def test_batches_and_posteriors_keep_the_sharing():
    fit = sexes().fit()
    Y = fit.simulate(4)
    batch, single = fit.refit(Y), fit.model.fit({name: each[2] for name, each in Y.items()})
    np.testing.assert_allclose(batch.params["m"]["coef"][2], single.params["m"]["coef"], rtol=1e-6)
    posterior = fit.posterior()
    assert posterior.summary().loc["f.coef.body_wt", "sd"] == pytest.approx(0.3, abs=0.05)
    np.testing.assert_array_equal(*(posterior.draws[k]["coef"][..., 1] for k in "fm"))


def test_a_penalty_gives_ridge_regression():
    part = hj.from_formula("heart_wt ~ body_wt", CATS, fixed={"scale_coef": 0.0})
    fit = hj.joint({"a": part}, penalty=lambda p: 5 * jnp.sum(p["a"]["coef"] ** 2)).fit()
    X, y = part.data["X"], part.data["y"]
    expected = np.linalg.solve(X.T @ X + 10 * np.eye(2), X.T @ y)
    np.testing.assert_allclose(fit.params["a"]["coef"], expected)
    assert fit.params["a"]["scale_coef"] == 0


def test_halves_that_share_everything_are_the_whole():
    formula = "y ~ days + (days | subject)"
    early, late = SLEEP[SLEEP.days < 5][7:], SLEEP[SLEEP.days >= 5][:-6]
    parts = {"a": hj.from_formula(formula, early), "b": hj.from_formula(formula, late)}
    shared = {f"b.{name}": f"a.{name}" for name in ("coef", "scale_coef", "subject")}
    fit = hj.joint(parts, shared=shared, reml="a.coef").fit()
    whole = hj.fit(formula, pd.concat([early, late]))
    assert fit.loglik == pytest.approx(whole.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(fit.ranef()["a.subject"], whole.ranef()["subject"], atol=1e-5)
    np.testing.assert_allclose(fit.varcomp["a.subject"], whole.varcomp["subject"], rtol=1e-4)


def test_a_bivariate_model_is_tested_against_independent_ones():
    fit = examples.bivariate().fit()
    rows = examples.visits()[0]
    parts = {
        "a": hj.from_formula("a ~ time + (time | subject)", rows, method="ml"),
        "b": hj.from_formula("b ~ time + (1 | subject)", rows[rows.subject % 10 > 0], method="ml"),
    }
    apart = hj.joint(parts).fit()
    assert apart.loglik == pytest.approx(sum(part.fit().loglik for part in parts.values()))
    test = hj.compare(apart, fit).iloc[1]
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 2), rel=1e-6, abs=0)
    limits = fit.confint("cor.subject.a.Intercept,b.Intercept").iloc[0]
    assert 0.4 < limits.lower < 0.65 < limits.upper < 0.85
    assert apart.confint("b.sd.subject.Intercept").notna().all(axis=None)
    Y = fit.simulate(3000)
    first = np.flatnonzero(rows.subject == 1)[0]
    covariance = fit.varcomp["subject"].loc["a.Intercept", "b.Intercept"]
    assert np.cov(Y["a"][:, first], Y["b"][:, 0])[0, 1] == pytest.approx(covariance, abs=0.15)


def test_your_own_part_is_matched_to_the_levels_by_label():
    ends = examples.visits()[1].sample(frac=1, random_state=0)
    model = examples.marker_and_survival(pd.DataFrame(0.0, ends.index, ["start", "slope"]))
    fit, ordered = model.fit({"event": ends}), examples.marker_and_survival()
    assert fit.loglik == pytest.approx(ordered.objective(fit.params, {"event": ends.sort_index()}))
    robust = fit.table(information="sandwich").se / fit.table().se
    assert robust.between(0.7, 1.4).all()
    assert (robust != 1).all()
    with pytest.raises(hj.InputError, match="79 rows, but its effects have 80 levels"):
        examples.marker_and_survival(np.zeros((79, 2)))
    with pytest.raises(hj.InputError, match=r"must have 2 effect"):
        examples.marker_and_survival(np.zeros(80))


def test_a_nonlinear_part_puts_a_loading_on_shared_effects():
    rows = examples.visits()[0]
    parts = {"mean": "~ time", "load": "~ 1", "u": "~ 0 + (1 | subject)"}
    model = hj.joint(
        {
            "a": hj.from_formula("a ~ time + (1 | subject)", rows),
            "b": hj.from_formula("b ~ mean + load * u", rows, nonlinear=parts),
        },
        shared={"b.subject": "a.subject"},
    )
    fit, total = model.fit(), 0.0
    a, b = fit.params["a"], fit.params["b"]
    for _, own in rows.groupby("subject"):
        X, loads = np.c_[np.ones(len(own)), own.time], np.repeat([1, b["load"][0]], len(own))
        errors = np.repeat(np.exp(2 * np.r_[a["scale_coef"], b["scale_coef"]]), len(own))
        V = a["varcomp"]["subject"] * np.outer(loads, loads) + np.diag(errors)
        mean = np.r_[X @ a["coef"], X @ b["mean"]]
        total += stats.multivariate_normal.logpdf(np.r_[own.a, own.b], mean, V)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(total)


def test_classes_of_subjects_can_be_made_of_regressions_and_of_joint_models():
    rows = examples.visits()[0]

    def part(slope):
        return hj.from_formula("c ~ time", rows, start={"coef.time": slope})

    def mixed(p, terms):
        return jnp.logaddexp(terms["up"], terms["down"]) - jnp.log(2)

    fit = hj.joint({"up": part(1), "down": part(0)}, combine=mixed, by="subject").fit()
    each = [
        pd.Series(
            stats.norm.logpdf(
                rows.c, p["coef"] @ [rows.time**0, rows.time], np.exp(p["scale_coef"])
            )
        )
        .groupby(rows.subject.to_numpy())
        .sum()
        for p in fit.params.values()
    ]
    assert fit.loglik == pytest.approx(np.sum(np.logaddexp(*each) - np.log(2)))
    inner = {k: hj.joint({"c": part(slope)}, by="subject") for k, slope in (("up", 1), ("down", 0))}
    assert hj.joint(inner, combine=mixed).fit().loglik == pytest.approx(fit.loglik)


TERMS = {
    "rows": ("y ~ days", {"family": "t"}),
    "slopes": ("y ~ days + (days | subject)", {}),
    "nested": ("y ~ days + (1 | site) + (1 | subject)", {}),
    "series": ("y ~ days", {"correlation": hj.AR1("days", "subject"), "scale": "~ days"}),
    "quadrature": ("y ~ days + (1 | subject)", {"family": "gamma", "integrate": hj.Quadrature(7)}),
}


@pytest.mark.parametrize("name", TERMS)
def test_each_groups_term_is_the_likelihood_of_its_rows(name):
    formula, options = TERMS[name]
    fit = hj.fit(formula, SLEEP.sample(frac=1, random_state=1), method="ml", **options)
    terms, by_site = fit.model.terms(fit.params), fit.model.terms(fit.params, by="site")
    assert len(terms) == {"rows": 180, "nested": 6}.get(name, 18)
    assert terms.sum() == pytest.approx(fit.loglik) == pytest.approx(by_site.sum(), abs=1e-5)
    mask = SLEEP.sample(frac=1, random_state=1).site.to_numpy() == 2
    assert by_site[2] == pytest.approx(fit.model.objective(fit.params, {"mask": mask}), abs=1e-5)


def test_terms_given_the_effects_can_be_integrated_again():
    fit = hj.fit("y ~ days + (1 | subject)", SLEEP, method="ml")

    def joint(p, u, _):
        effects = {"subject": jnp.sqrt(p["varcomp"]["subject"][0, 0]) * u}
        return fit.model.terms(p, by="subject", random=effects) + jax.scipy.stats.norm.logpdf(u)

    again = hj.marginalize(joint, np.zeros(18), hj.Blocks())(fit.params)
    np.testing.assert_allclose(again, fit.model.terms(fit.params))
    rows = fit.model.terms(fit.params, random=fit.ranef())
    np.testing.assert_allclose(rows, stats.norm.logpdf(fit.residuals(), 0, fit.sigma))
    with pytest.raises(hj.InputError, match="cut across 'subject'"):
        fit.model.terms(fit.params, by="days")


def mixed_parts(**options):
    return {k: hj.from_formula("y ~ days + (1 | subject)", SLEEP, **options) for k in "ab"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": {"b.coef.dayz": "a.coef.days"}}, "no parameter 'b.coef.dayz'"),
        ({"shared": {"b.coef": "a.scale_coef"}}, "2 numbers, but"),
        ({"shared": {"b.coef": "a.coef", "a.coef": "b.coef"}}, "itself shared"),
        ({"shared": {"b.subject": "a.subject", "a.subject": "b.subject"}}, "itself shared"),
        ({"shared": {"b.varcomp": "a.scale_coef"}}, "other way round"),
        ({"shared": {"b.coef": "a.subject"}}, "cannot take random effects"),
        ({"correlated": "subjects"}, "two parts must have"),
        ({"correlated": "subject", "by": "subject"}, "Join them first"),
        ({"init": {"a": 0.0}}, "taken"),
        ({"reml": "a.varcomp"}, "constrained"),
        ({"penalty": 3}, "must be functions"),
    ],
)
def test_bad_links_are_named(options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.joint(mixed_parts(), **options)


def test_bad_parts_and_data_are_named():
    with pytest.raises(hj.InputError, match="dict of models"):
        hj.joint({"a": "y ~ x"})
    with pytest.raises(hj.InputError, match="dict by part"):
        sexes().fit({"x": [1.0]})
    other = hj.from_formula("y ~ (1 | subject)", SLEEP.assign(subject=np.arange(180) // 10))
    with pytest.raises(hj.InputError, match="no level of 'subject' in common"):
        hj.joint({"a": mixed_parts()["a"], "b": other}, correlated="subject")


def test_a_part_whose_rows_are_in_another_order_is_refused():
    ids = pd.Index(sorted(SLEEP.subject.unique()), name="subject")
    ends = pd.DataFrame({"time": np.cos(np.arange(18))}, ids)
    marker = hj.from_formula("y ~ days + (1 | subject)", SLEEP)
    for u in (pd.Series(0.0, ids), np.zeros(18)):
        event = hj.Model(lambda p, d: -((d["time"] - p["a"] * p["u"]) ** 2), {"a": 0.0, "u": u})
        model = hj.joint({"m": marker, "e": event}, shared={"e.u": "m.subject"})
        for data in (ends.sort_values("time"), ends.sort_values("time").reset_index()):
            with pytest.raises(hj.InputError, match="rows in the order"):
                model.fit({"e": data})
