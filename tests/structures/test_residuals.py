"""Every residual structure against dense algebra, on unbalanced and shuffled designs."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.structures.dense import STRUCTURES, correlations, design, restricted, same
from tests.support import differences

VARIANTS = {
    "plain": {},
    "rich": {"scale": "~ x", "weights": "w"},
    "grouped": {"scale": "~ arm"},
}
CASES = [(name, "plain") for name in STRUCTURES]
CASES += [(name, "rich") for name in ("unstructured", "antedependence", "arma11", "exponential")]
CASES += [(name, "grouped") for name in ("unstructured", "compound", "ar1", "ar2", "exponential")]


class Case:
    """A fit, and V at any flat values of its variance parameters."""

    def __init__(self, name, variant, subjects=90):
        self.name, self.variant, self.data = name, variant, design(subjects)
        data, (build, _, truth) = self.data, STRUCTURES[name]
        rng, self.X = np.random.default_rng(1), np.c_[np.ones(len(data)), data.x]
        errors = np.linalg.cholesky(correlations(name, truth, data)) @ rng.normal(size=len(data))
        effects = (variant == "rich") * rng.normal(size=subjects)[data.site]
        data["y"] = data.x + effects + errors * (1 + (name == "unstructured") * data.t / 3)
        correlation = build(by="s", group="arm" if variant == "grouped" else None)
        self.formula = "y ~ x" + " + (1 | site)" * (variant == "rich")
        self.options = {"correlation": correlation, **VARIANTS[variant]}
        self.fit = hj.fit(self.formula, data, **self.options)
        self.theta = self.fit.table(list(self.fit.params)).loc[self.fit.vcov.index].estimate[2:]

    def params(self, theta):
        named = pd.Series(theta, self.theta.index)
        return {
            key: named[[k.split(".")[0] == key for k in named.index]]
            .to_numpy()
            .reshape(np.shape(v))
            for key, v in self.fit.params.items()
            if key not in ("coef", "varcomp")
        } | {"site": named.get("varcomp.site.Intercept", 0.0)}

    def covariance(self, theta, data=None, scale=None):
        data, p = self.data if data is None else data, self.params(theta)
        sigma = np.exp(
            (self.fit.model.data["X_scale"] if scale is None else scale) @ p["scale_coef"]
        )
        sigma = sigma / np.sqrt(data.w.to_numpy() if self.variant == "rich" else 1)
        within = correlations(self.name, p, data, self.variant == "grouped")
        return np.outer(sigma, sigma) * within + p["site"] * same(data, "site")

    def dense(self, theta):
        return restricted(self.data.y.to_numpy(), self.X, self.covariance(theta))


case_of = functools.cache(Case)


@pytest.mark.parametrize(("name", "variant"), CASES)
def test_a_fit_is_the_dense_maximum_with_its_expected_information(name, variant):
    case = case_of(name, variant)
    fit, (loglik, coef, vcov, P) = case.fit, case.dense(case.theta)
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(loglik, abs=1e-8)
    assert_allclose(fit.coef, coef, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.coef_se, np.sqrt(np.diag(vcov)), rtol=1e-6)
    slopes = np.moveaxis(differences(case.covariance, case.theta), -1, 0)
    scaled, r = P @ slopes, P @ case.data.y.to_numpy()
    errors = np.linalg.inv(np.tensordot(scaled, scaled, ([1, 2], [2, 1])) / 2)
    score = (slopes @ r @ r - np.trace(scaled, axis1=1, axis2=2)) / 2
    assert score @ errors @ score < 1e-9
    assert_allclose(np.diag(fit.vcov)[2:], np.diag(errors), rtol=1e-4)


SOME = [
    ("unstructured", "plain"),
    ("toeplitz", "plain"),
    ("arma11", "rich"),
    ("exponential", "grouped"),
]


@pytest.mark.parametrize(("name", "variant"), SOME)
def test_observed_and_average_information_and_satterthwaite(name, variant):
    case = case_of(name, variant)
    y = case.data.y.to_numpy()

    def score(theta):
        P, slopes = case.dense(theta)[3], differences(case.covariance, theta)
        return np.tensordot(np.outer(P @ y, P @ y) - P, slopes, 2) / 2

    observed = np.linalg.inv(-differences(score, case.theta, 1e-4))
    assert_allclose(case.fit.table(case.theta.index, "observed").se ** 2, np.diag(observed), 1e-3)
    _, _, vcov, P = case.dense(case.theta)
    working = np.tensordot(differences(case.covariance, case.theta), P @ y, (1, 0))
    average = np.linalg.inv(working.T @ P @ working / 2)
    assert_allclose(case.fit.table(case.theta.index, "average").se ** 2, np.diag(average), 1e-4)
    slopes = differences(lambda theta: np.diag(case.dense(theta)[2]), case.theta)
    df = 2 * np.diag(vcov) ** 2 / np.diag(slopes @ observed @ slopes.T)
    assert_allclose(case.fit.table().df, df, rtol=1e-3)


@pytest.mark.parametrize(("name", "variant"), [*SOME, ("product", "plain"), ("ar1", "grouped")])
def test_draws_and_masked_refits(name, variant):
    case = case_of(name, variant)
    Y, V = case.fit.simulate(3000, seed=1), case.covariance(case.theta)
    white = np.linalg.solve(np.linalg.cholesky(V), (Y - case.X @ case.fit.coef.to_numpy()).T)
    assert_allclose(white @ white.T / 3000, np.eye(len(V)), atol=0.11)
    mask = np.random.default_rng(0).random((2, len(V))) > 0.1
    batch = case.fit.refit({"y": Y[:2], "mask": mask})
    single = hj.fit(case.formula, case.data.assign(y=Y[1])[mask[1]], **case.options)
    assert batch.loglik[1] == pytest.approx(single.loglik, abs=1e-7)
    assert_allclose(batch.table().loc[1], single.table(), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "variant"),
    [*SOME, ("compound", "plain"), ("ar1", "grouped"), ("gaussian", "plain"), ("product", "plain")],
)
def test_prediction_is_the_dense_conditional_normal(name, variant):
    case = case_of(name, variant)
    every = design(93, seed=3).reset_index(drop=True)
    seen = set(zip(case.data.s, case.data.t, strict=True))
    new = every[[pair not in seen for pair in zip(every.s, every.t, strict=True)]]
    new = new[new.site < 30] if variant == "rich" else new
    both, count = pd.concat([case.data, new]), len(case.data)
    scale = {"plain": np.ones(len(both)), "rich": both.x, "grouped": both.arm == "b"}[variant]
    scale = np.c_[np.ones(len(both)), scale][:, : 1 + (variant != "plain")]
    scale = np.eye(5)[both.t][:, [0, 3, 4, 1, 2]] if name == "unstructured" else scale
    V, (_, coef, vcov, _) = case.covariance(case.theta, both, scale), case.dense(case.theta)
    weights, X = np.linalg.solve(V[:count, :count], V[:count, count:]).T, np.c_[new.x**0, new.x]
    mean, left = X @ coef + weights @ (case.data.y - case.X @ coef), X - weights @ case.X
    variance = np.diag(V[count:, count:] - weights @ V[:count, count:] + left @ vcov @ left.T)
    table = case.fit.predict(new, interval="prediction", df="asymptotic")
    assert_allclose(table["mean"], mean, atol=1e-7)
    assert_allclose(table.upper - table["mean"], 1.959964 * np.sqrt(variance), rtol=1e-6)
    wider = case.fit.predict(new, interval="prediction").upper
    assert ((wider > table.upper) & (wider - mean < 1.1 * (table.upper - mean))).all()
    assert_allclose(case.fit.predict(new, random="zero")["mean"], X @ coef, atol=1e-7)


@pytest.mark.parametrize(("name", "variant"), [*SOME, ("product", "plain")])
def test_a_fit_is_saved_whole_and_shows_its_covariance(name, variant, tmp_path):
    case = case_of(name, variant)
    case.fit.save(tmp_path / "fit")
    loaded = hj.load(tmp_path / "fit")
    assert str(loaded) == str(case.fit)
    column = "site" if name == "product" else "s"
    rows = np.flatnonzero(case.data[column] == 4)
    rows = rows[np.lexsort((case.data.t.values[rows], case.data.row.values[rows]))]
    V = case.covariance(case.theta) - case.params(case.theta)["site"]
    assert_allclose(loaded.residual_cov(4), V[np.ix_(rows, rows)], atol=1e-12)


def test_the_matrix_of_all_visits_is_labelled_in_their_order():
    fit = case_of("unstructured", "grouped").fit
    stacked, weeks = fit.residual_cov(), [f"week {4 * t}" for t in range(5)]
    assert list(stacked.columns) == list(stacked.loc["b"].index) == weeks
    pd.testing.assert_frame_equal(fit.residual_cov("b"), stacked.loc["b"])
    assert "rho.b.week 0,week 4" in fit.vcov
    with pytest.raises(hj.InputError, match="no subject or group 'c'"):
        fit.residual_cov("c")


@pytest.mark.parametrize(("name", "by"), [("unstructured", None), ("arma11", None), ("ma2", "s")])
def test_a_scan_equals_a_fit_with_the_shift(name, by):
    case = case_of(name, "plain")
    scan = case.fit.outliers(by=by).table.statistic
    unit = (case.data.index if by is None else case.data.s.to_numpy()) == scan.idxmax()
    shifted = hj.fit(case.formula, case.data, Z={"shift": unit[:, None] * 1.0}, **case.options)
    assert scan.max() == pytest.approx(2 * (shifted.loglik - case.fit.loglik), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "path"), [("unstructured", "rho.week 0,week 8"), ("ar2", "ar.lag2")]
)
def test_a_profile_limit_is_where_the_test_rejects(name, path):
    fit = case_of(name, "plain").fit
    held = fit.model.fit(fixed={path: fit.confint(path, method="profile").upper.item()})
    assert hj.compare(held, fit).p_value.iloc[1] == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize("name", ["toeplitz", "arma11"])
def test_a_posterior_is_near_the_fit(name):
    case = case_of(name, "plain")
    means = case.fit.posterior(chains=2, draws=1200).summary().loc[case.theta.index[1:], "mean"]
    assert (abs(means - case.theta[1:]) < 0.5 * case.fit.table(means.index).se.to_numpy()).all()


def test_a_replaced_scale_design_is_fitted_as_it_stands():
    case = case_of("toeplitz", "plain")
    options = {**case.options, "scale": "~ t"}
    fit, other = hj.fit("y ~ x", case.data, **options), case.data.assign(t=case.data.x + 2)
    single, given = hj.fit("y ~ x", other, **options), np.c_[np.ones(len(other)), other.t]
    assert fit.refit({"X_scale": given[None]}).loglik[0] == pytest.approx(single.loglik)
    assert fit.model.estimate({"X_scale": given}).loglik == pytest.approx(single.loglik)


def test_plots_show_the_dependence_that_a_model_leaves():
    case = case_of("ar1", "plain")
    for kind, null in (("acf", 0), ("variogram", 1)):
        right, wrong = case.fit.plot(kind), hj.fit("y ~ x + (1 | s)", case.data).plot(kind, "t")
        assert abs(right.lines[-1].get_ydata()[0] - null) < 0.1
        assert np.ptp(wrong.lines[-1].get_ydata()) > 0.3
    pytest.importorskip("matplotlib.pyplot").close("all")


DATA = design(30).assign(y=lambda data: np.random.default_rng(0).normal(size=len(data)))
UN = hj.Unstructured("visit", by="s")


@pytest.mark.parametrize(
    ("correlation", "data", "terms", "message"),
    [
        (UN, DATA.replace("week 4", "week 8"), "", "'visit' repeats within a level of 's'"),
        (UN, DATA[DATA.t != 4 * (DATA.s % 2)], "", "'rho.week 0,week 16' cannot be estimated"),
        (hj.Matern(["t", "row"]), DATA, "", "add nugget=True"),
        (UN, DATA, "+ (0 + t | s)", "already imply the random effects of 's'"),
        (hj.CompoundSymmetry("s"), DATA, "+ (1 | s)", "already imply"),
        (
            hj.Kernel(lambda a, b: 1 - (a - b) ** 2, at="t", by="s"),
            DATA,
            "",
            "not positive definite",
        ),
        (hj.Kernel(lambda a, b: a - b / 2, at="t", by="s"), DATA, "", "not symmetric"),
        (hj.Toeplitz("visit", "s"), DATA.replace("week 0", "baseline"), "", "Give the order"),
        (hj.ARMA(1, 1, "east", "s"), DATA, "", "steps of 'east' must be whole"),
        (hj.AR1("t", "s", group="visit"), DATA, "", "'visit' changes within a series"),
        (hj.Unstructured("east", "s"), DATA, "", "needs from 2 to 60 visits"),
    ],
)
def test_bad_input_names_its_cause(correlation, data, terms, message):
    with pytest.raises(hj.InputError, match=re.escape(message)):
        hj.fit(f"y ~ x {terms}", data, correlation=correlation)


def test_too_few_subjects_for_the_visits_is_a_status_that_says_so():
    rows = pd.DataFrame(np.indices((4, 5)).reshape(2, -1).T, columns=["s", "visit"])
    with pytest.warns(hj.FitWarning, match="singular"):
        fit = hj.fit("y ~ C(visit)", rows.assign(y=DATA.y.values[:20]), correlation=UN)
    assert not fit.converged
