"""Deletion diagnostics, against R, closed forms and refits of the data without each unit."""

import functools

import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import cases, frame, load

PEERS = cases("influence.json")
HILLS, CBPP, SLEEP = hj.datasets.hills(), hj.datasets.cbpp(), hj.datasets.sleepstudy()
RACES, SLOPES = "time ~ dist + climb", "reaction ~ days + (days | subject)"
HERDS = {"family": "binomial", "trials": "size"}
slow = pytest.mark.slow


def estimates(fit):
    return fit.table(list(fit.vcov))["estimate"].to_numpy()


def refitted(fit_of, data, labels):
    """Each row is a new fit without the rows that have one of the labels, less the whole fit."""
    whole, levels = estimates(fit_of(data)), labels.unique()
    return pd.DataFrame([estimates(fit_of(data[labels != k])) - whole for k in levels], levels)


def changes(table):
    return table.drop(columns=["cooks_distance", "status"], errors="ignore")


def errors(ours, truth):
    """For each parameter, the root mean squared error over the root mean squared truth."""
    return np.linalg.norm(np.asarray(ours) - truth, axis=0) / np.linalg.norm(truth, axis=0)


# R


def test_one_step_is_exact_in_a_linear_model():
    table = hj.fit(RACES, HILLS, weights=1 / HILLS.dist).influence()
    paths = ["coef.Intercept", "coef.dist", "coef.climb", "scale_coef.Intercept"]
    assert list(table) == [*paths, "cooks_distance"]
    assert_allclose(table[paths[:3]], PEERS["plain"]["coef"], rtol=1e-7)
    assert_allclose(table["cooks_distance"], PEERS["plain"]["cook"], rtol=1e-6)


def test_refits_of_a_linear_model():
    fit = hj.fit(RACES, HILLS, weights=1 / HILLS.dist)
    table = fit.influence(exact=True)
    assert list(table)[-2:] == ["cooks_distance", "status"]
    assert (table["status"] == "converged").all()
    assert_allclose(table.iloc[:, :3], PEERS["plain"]["coef"], rtol=1e-6)
    sigma = fit.sigma * np.exp(table["scale_coef.Intercept"])
    assert_allclose(sigma, PEERS["plain"]["sigma"], rtol=1e-6)
    assert_allclose(table["cooks_distance"], PEERS["plain"]["cook"], rtol=1e-6)


def test_one_step_in_a_glm_is_pregibons():
    """R's dfbeta has the deviance residual where the Newton step has Pearson's."""
    table, peer = hj.fit("incidence ~ period", CBPP, **HERDS).influence(), PEERS["logit"]
    ratio = np.divide(peer["pearson"], peer["deviance"])
    assert_allclose(changes(table), peer["coef"] * ratio[:, None], rtol=1e-6, atol=1e-9)
    assert_allclose(table["cooks_distance"], peer["cook"], rtol=1e-6)


@pytest.mark.parametrize("exact", [False, True])
def test_subjects_against_lme4(exact):
    """The design is balanced, so the coefficients do not depend on the variances."""
    table = hj.fit(SLOPES, SLEEP).influence("subject", exact=exact)
    assert table.index.name == "subject"
    ours = table.loc[PEERS["slopes"]["subject"], ["coef.Intercept", "coef.days"]]
    assert_allclose(ours, PEERS["slopes"]["coef"], rtol=1e-6)


# Closed forms


@functools.cache
def unbalanced():
    data = SLEEP.sample(110, random_state=0)
    return data.assign(w=1.0 + data.days % 3, cut=np.arange(110) % 4)


@pytest.mark.parametrize(
    ("effects", "series", "by"),
    [
        ("(1 | subject)", True, None),
        pytest.param("(1 | subject) + (1 | cut)", False, None, marks=slow),
        ("(1 | subject) + (1 | cut)", False, "subject"),
        ("(1 | subject)", False, "cut"),
        pytest.param("(1 | subject)", True, "subject", marks=slow),
    ],
)
def test_with_known_variances_one_step_is_generalised_least_squares(effects, series, by):
    data, crossed = unbalanced(), "cut" in effects
    fixed = {"scale_coef": [np.log(40.0)], "varcomp.subject.Intercept": 900.0}
    fixed |= {"rho": 0.5} if series else {"varcomp.cut.Intercept": 100.0} if crossed else {}
    within = hj.AR1("days", by="subject") if series else None
    fit = hj.fit(f"reaction ~ days + {effects}", data, weights="w", correlation=within, fixed=fixed)
    table = fit.influence(by)

    same, cut = (np.equal.outer(*[data[k].to_numpy()] * 2) for k in ("subject", "cut"))
    days, sd, y = data.days.to_numpy(), 40 / np.sqrt(data.w.to_numpy()), data.reaction.to_numpy()
    R = same * (0.5 * series) ** abs(np.subtract.outer(days, days)) * np.outer(sd, sd)
    V, X = R + 900 * same + 100 * crossed * cut, np.column_stack([np.ones(len(y)), days])

    def gls(kept):
        weighted = np.linalg.solve(V[np.ix_(kept, kept)], X[kept]).T
        return np.linalg.solve(weighted @ X[kept], weighted @ y[kept])

    labels = np.asarray(data[by] if by else data.index)
    moved = np.array([gls(labels != k) for k in table.index]) - gls(np.ones(len(y), bool))
    assert_allclose(table.iloc[:, :2], moved, rtol=1e-6, atol=1e-9)
    cook = np.sum(moved @ (X.T @ np.linalg.solve(V, X)) * moved, axis=1) / 2
    assert_allclose(table["cooks_distance"], cook, rtol=1e-6)
    assert not changes(table).iloc[:, 2:].to_numpy().any()


@slow
def test_one_step_in_a_nonlinear_regression_is_that_of_the_tangent_plane():
    data, parts = hj.datasets.trees(), {"a": "~ 1", "b": "~ 1"}
    fit = hj.fit("volume ~ exp(a) * diameter^b", data, nonlinear=parts, start={"a": -2, "b": 2})
    (a, b), x = fit.coef, data.diameter.to_numpy()
    mean = np.exp(a) * x**b
    J, e = np.column_stack([mean, mean * np.log(x)]), data.volume.to_numpy() - mean
    # Newton's matrix is J'J less the residuals' curvature; a row takes only its part of J'J.
    whole = J.T @ J - (J * (e / mean)[:, None]).T @ J
    moved = [-np.linalg.solve(whole - np.outer(j, j), j * r) for j, r in zip(J, e, strict=True)]
    assert_allclose(fit.influence().iloc[:, :2], moved, rtol=1e-5)


# Refits


@functools.cache
def simulated():
    data = frame(600, seed=1, nu=5)
    rng, group = np.random.default_rng(2), np.arange(600) // 6
    effects, x = rng.normal(size=100)[group], rng.uniform(-2, 2, 600)
    noise = rng.normal(size=600)
    return data.assign(
        group=group,
        time=np.arange(600) % 6,
        u=x,
        mixed=data.x + effects + noise + 0.5 * np.roll(noise, 1),
        wavy=np.sin(2 * x) + noise * np.exp(0.5 * np.cos(2 * x)) / 2,
        count=rng.poisson(np.exp(1 + 0.3 * data.x + 0.5 * effects)),
        decay=np.exp(2 + 0.2 * effects - 0.4 * x) + noise,
    )


CURVE = {"nonlinear": {"a": "~ 1 + (1 | group)", "b": "~ 1"}, "start": {"a": 2, "b": 0.4}}
HELD = {"fixed": {"varcomp.time.Intercept": 0.05}}
MODELS = {
    "scale": ("mixed ~ x + z", {"scale": "~ x"}),
    "t": ("y ~ x + z", {"scale": "~ x", "family": "t"}),
    "mixed": ("mixed ~ x + (1 | group)", {}),
    "glmm": ("count ~ x + (1 | group)", {"family": "poisson"}),
    "negbin": ("count ~ x", {"family": "negbin"}),
    "mixed_ml": ("mixed ~ x + (1 | group)", {"method": "ml"}),
    "series": ("mixed ~ x", {"correlation": hj.AR1("time", by="group")}),
    "t_reml": ("y ~ x + z", {"scale": "~ x", "family": hj.StudentT(5), "method": "reml"}),
    "crossed_glmm": ("count ~ x + (1 | group) + (1 | time)", {"family": "poisson"} | HELD),
    "nonlinear": ("decay ~ exp(a - b * u)", CURVE),
}


@pytest.mark.parametrize("by", [None, "group"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (i > 3)) for i, name in enumerate(MODELS)]
)
def test_one_step_is_near_new_fits(name, by):
    """A step errs at second order, so by a small share of the change with a hundred units."""
    (formula, options), data = MODELS[name], simulated()
    table = changes(hj.fit(formula, data, **options).influence(by))
    labels, some = (data[by] if by else data.index), table.index[:: len(table) // 10]
    whole = estimates(hj.fit(formula, data, **options))
    truth = np.array([estimates(hj.fit(formula, data[labels != k], **options)) for k in some])
    moved = (truth != whole).any(axis=0)
    assert errors(table.loc[some].loc[:, moved], (truth - whole)[:, moved]).max() < 0.1


@pytest.mark.parametrize(
    ("formula", "data", "options", "by"),
    [
        ("incidence ~ period", CBPP, HERDS, None),
        (SLOPES, SLEEP, {}, "days"),
        pytest.param("incidence ~ period + (1 | herd)", CBPP, HERDS, "herd", marks=slow),
        pytest.param(RACES, HILLS, {"family": "gamma", "method": "reml"}, None, marks=slow),
        pytest.param(
            "reaction ~ days", SLEEP, {"correlation": hj.AR1("days", "subject")}, "days", marks=slow
        ),
    ],
)
def test_the_batch_equals_new_fits(formula, data, options, by):
    fit_of = functools.partial(hj.fit, formula, **options)
    table = fit_of(data).influence(by, exact=True)
    truth = refitted(fit_of, data, data[by] if by else data.index.to_series())
    assert set(table["status"]) == {"converged"}
    assert errors(changes(table).loc[truth.index], truth.to_numpy()).max() < 1e-5


def test_any_fit_has_cooks_distance():
    fit = hj.fit("incidence ~ period", CBPP, **HERDS)
    moved = refitted(lambda d: hj.fit("incidence ~ period", d, **HERDS), CBPP, CBPP.herd)
    truth = (moved @ np.linalg.inv(fit.vcov) * moved).sum(axis=1) / 4
    assert_allclose(fit.cooks_distance(by="herd")[truth.index], truth, rtol=1e-5)
    with pytest.raises(hj.InputError, match="'fixed'"):
        fit.cooks_distance("variance")


@slow
def test_the_distance_is_that_of_a_gaussian_fit():
    fit = hj.fit(SLOPES, SLEEP)
    assert_allclose(fit.influence(exact=True)["cooks_distance"], fit.cooks_distance(), atol=1e-6)


@pytest.mark.parametrize("scale", ["~ 1", pytest.param("~ s(u, k=6)", marks=slow)])
def test_smooths(scale):
    """New fits would move the knots, so the truth has the rows masked."""
    fit = hj.fit("wavy ~ s(u, k=8)", simulated(), scale=scale)
    rows, whole = np.arange(0, 600, 60), fit.params["coef"]
    truth = [fit.model.fit({"mask": np.arange(600) != i}).params["coef"] - whole for i in rows]
    ours = fit.influence().filter(regex=r"^coef\.").iloc[rows]
    assert errors(ours.to_numpy().ravel(), np.ravel(truth)) < 0.1


@slow
def test_a_straight_smooth_that_bends_has_a_modest_distance():
    fit = hj.fit("reaction ~ s(days, k=5) + (1 | subject)", SLEEP)
    assert fit.influence()["smooth_var.s(days)"].isna().all()
    assert fit.influence(exact=True)["cooks_distance"].max() < 1


# Other likelihoods


def line(p, data):
    return stats.norm.logpdf(data["y"], data["X"] @ p["b"], p["sd"] / jnp.sqrt(data["w"]))


def own_fit(X):
    data = {"y": HILLS.time.to_numpy(), "X": X, "w": 1 / HILLS.dist.to_numpy()}
    init = {"b": np.zeros(X.shape[1]), "sd": 10.0}
    return hj.maximize(
        line, init, data | {"g": np.arange(35) ** 2 % 7}, constraints={"sd": hj.positive}
    )


DESIGN = np.column_stack([np.ones(35), HILLS.dist, HILLS.climb])


def test_a_likelihood_of_ones_own():
    fit = own_fit(DESIGN)
    for exact in (False, True):
        assert_allclose(fit.influence(exact=exact).iloc[:, :3], PEERS["plain"]["coef"], rtol=1e-5)
    labels = np.arange(35) ** 2 % 7  # groups of unequal sizes
    truth = refitted(
        lambda d: hj.fit(RACES, d, weights=1 / d.dist), HILLS, pd.Series(labels)
    ).sort_index()
    for table in (fit.influence("g"), fit.influence(labels, exact=True)):
        assert table.index.tolist() == [0, 1, 2, 4]
        assert_allclose(table.iloc[:, :3], truth.iloc[:, :3], rtol=1e-5)
    for by, message in [("h", "no entry 'h'"), ([1, 2], "2 labels"), (np.ones(35), "one level")]:
        with pytest.raises(hj.InputError, match=message):
            fit.influence(by)


def test_a_term_that_ones_own_likelihood_needs():
    fit = own_fit(np.column_stack([DESIGN[:, :2], np.arange(35) == 4]))
    with pytest.warns(hj.FitWarning, match="without term 4"):
        table = fit.influence()
    assert table.isna().all(axis=1).tolist() == table.isna().any(axis=1).tolist()
    assert table.index[table.isna().any(axis=1)].tolist() == [4]


def test_a_likelihood_without_terms_is_refused():
    fit = hj.maximize(lambda p, y: -jnp.sum((y - p["mu"]) ** 2), {"mu": 0.0}, [1.0, 2.0, 4.0])
    with pytest.raises(hj.InputError, match="one term per independent unit"):
        fit.influence()


@slow
def test_a_day_of_returns_is_deleted_as_a_missing_one():
    returns = 100 * np.log(hj.datasets.eustocks().dax[:301]).diff()[1:] - 0.01
    returns[7] = np.nan
    fit = hj.volatility(returns)
    table = fit.influence(exact=True)
    assert table.index.equals(returns.index)
    assert table.loc[7].isna().all()
    for day in (3, 100):
        truth = estimates(hj.volatility(returns.mask(returns.index == day))) - estimates(fit)
        assert_allclose(changes(table).loc[day], truth, rtol=1e-3)


@slow
def test_one_step_for_a_day_of_a_long_series():
    returns = 100 * np.log(hj.datasets.eustocks().dax[:1501]).diff()[1:] - 0.01
    fit, days = hj.volatility(returns), returns.index[::150]
    truth = np.array([estimates(hj.volatility(returns.mask(returns.index == d))) for d in days])
    assert errors(changes(fit.influence()).loc[days], truth - estimates(fit)).max() < 0.1


@slow
def test_a_joint_model_has_a_row_for_each_term():
    def fit_of(data):
        halves = {"a": data[data.days < 5], "b": data[data.days > 4]}
        parts = {k: hj.from_formula("reaction ~ 1 + (1 | subject)", d) for k, d in halves.items()}
        return hj.joint(parts, by="subject").fit()

    fit = fit_of(SLEEP)
    truth = estimates(fit_of(SLEEP[SLEEP.subject != "s308"])) - estimates(fit)
    assert_allclose(changes(fit.influence(exact=True)).iloc[0], truth, rtol=1e-4)
    assert_allclose(changes(fit.influence()).iloc[0, [0, 3]], truth[[0, 3]], rtol=1e-4)


# Labels, boundaries and refusals


@pytest.mark.parametrize("exact", [False, True])
def test_rows_keep_their_labels(exact):
    data = HILLS.set_axis([f"race {i}" for i in range(35)])
    data.loc["race 2", "climb"] = np.nan
    with pytest.warns(hj.FitWarning, match="Dropped 1"):
        fit = hj.fit(RACES, data, weights=1 / data.dist)
    table = fit.influence(exact=exact)
    assert table.index.equals(data.index)
    assert table.loc["race 2"].isna().all()
    complete = hj.fit(RACES, data.dropna(), weights=1 / data.dropna().dist).influence()
    assert_allclose(table.drop("race 2").iloc[:, :3], complete.iloc[:, :3], rtol=1e-6)


def test_held_and_aliased_coefficients():
    with pytest.warns(hj.FitWarning, match="aliased"):
        fit = hj.fit(RACES + " + I(2 * dist)", HILLS, fixed={"coef.climb": 0.01})
    table, plain = fit.influence(), hj.fit("I(time - climb / 100) ~ dist", HILLS).influence()
    assert (table["coef.climb"] == 0).all()
    assert table.iloc[:, 3].isna().all()
    assert_allclose(table[list(plain)], plain, rtol=1e-6)


def test_one_step_says_nothing_of_a_variance_on_its_boundary():
    data = load("dyestuff2.csv").set_axis(["y", "batch"], axis=1)
    fit = hj.fit("y ~ 1 + (1 | batch)", data)
    table = fit.influence()
    assert fit.singular
    assert table["varcomp.batch.Intercept"].isna().all()
    assert_allclose(table["coef.Intercept"], (data.y.mean() - data.y) / 29, rtol=1e-6)


def test_a_row_that_a_coefficient_rests_on():
    data = HILLS.assign(climb=1.0 * (HILLS.index == 4))
    fit = hj.fit(RACES, data, weights=1 / data.dist)
    with pytest.warns(hj.FitWarning, match=r"Without row 4, 'coef\.climb' cannot be estimated"):
        step = fit.influence()
    exact = fit.influence(exact=True)
    assert exact.pop("status")[3:6].tolist() == ["converged", "not_estimable", "converged"]
    for table in (step, exact):
        assert table.loc[4].isna().all()
        assert table.drop(4).notna().all(axis=None)


def test_a_refit_without_a_maximum_is_nan():
    data = CBPP.assign(incidence=np.where(CBPP.period == "p4", 0, CBPP.incidence))
    row = data.index[data.period == "p4"][0]
    data.loc[row, "incidence"] = 1
    table = hj.fit("incidence ~ period", data, **HERDS).influence(exact=True)
    assert table.pop("status")[row] == "separation"
    assert table.index[table.isna().any(axis=1)].tolist() == [row]


def test_refusals():
    fit = hj.fit("incidence ~ period", CBPP.assign(one=1), **HERDS)
    for options, message in [
        ({"by": "period"}, r"needs every period.*'coef\.Intercept'"),
        ({"by": "period", "exact": True}, "needs every period"),
        ({"by": "hred"}, "hred"),
        ({"by": "one"}, "'one' has one level"),
        ({"exact": "yes"}, "True or False"),
    ]:
        with pytest.raises(hj.InputError, match=message):
            fit.influence(**options)
    with pytest.raises(hj.InputError, match=r"sigma_min.*exact=True"):
        hj.fit(RACES, HILLS, sigma_min=20).influence()
    with pytest.warns(hj.FitWarning):
        failed = hj.fit("I(1 * (dist > 6)) ~ dist", HILLS, family="binomial")
    with pytest.raises(hj.InputError, match="needs a converged fit"):
        failed.influence()


@slow
def test_units_that_a_covariance_or_a_threshold_needs():
    within = hj.Toeplitz("age", by="subject")
    fit = hj.fit("distance ~ age", hj.datasets.orthodont(), correlation=within)
    with pytest.raises(hj.InputError, match=r"Without age 8, 'rho\.lag3'"):
        fit.influence("age")
    wine = load("wine.csv")
    wine.loc[9, "rating"] = 6
    with pytest.warns(hj.FitWarning, match="Without row 9, no row has the category 6"):
        hj.fit("rating ~ temp", wine, family="ordinal").influence()
    shifted = hj.fit(RACES, HILLS).outliers().downweight([17])
    with pytest.warns(hj.FitWarning, match=r"Without row 17, 'varcomp\.shift"):
        shifted.influence()
