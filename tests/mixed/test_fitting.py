"""Singular fits, solvers, held values, batches and the pure functions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hetjax as hj
from hetjax.engine.covariance.unstructured import Semidefinite
from hetjax.engine.parameters.space import Space
from tests.mixed.dense import CASES, SLEEP, TWO, Case, kinship, some_params, table
from tests.support import MEAN, SCALE, assert_same_fit, differences, frame

STUDY, DATA = hj.datasets.sleepstudy(), table()


@pytest.fixture(scope="module")
def fit():
    return hj.fit(SLEEP, STUDY)


@pytest.fixture(scope="module")
def bootstrap(fit):
    Y = fit.simulate(10_000)
    return Y, fit.refit(Y, progress=False)


def balanced_optimum(y):
    """REML for the sleepstudy design in closed form, by truncating eigenvalues (Anderson,
    Anderson and Olkin 1986): the log-likelihood, and the rank of G."""
    basis, root = np.linalg.qr(np.column_stack([np.ones(10), np.arange(10)]))
    rows = y.reshape(18, 10)
    between = np.linalg.eigvalsh(np.cov((rows @ basis).T))
    squares, df = np.sum((rows - rows @ basis @ basis.T) ** 2), 144
    for value in between:
        if value < squares / df:
            squares, df = squares + 17 * value, df + 17
    kept = between[(df - 144) // 17 :]
    logdets = df * np.log(squares / df) + 17 * np.log(kept).sum()
    design = 2 * np.log(18) + 2 * np.log(abs(np.linalg.det(root)))
    return -(178 * (1 + np.log(2 * np.pi)) + logdets + design) / 2, len(kept)


def test_bootstrap_refits_reach_the_maximum_and_are_singular_just_when_it_is(bootstrap):
    Y, refits = bootstrap
    loglik, rank = np.array([balanced_optimum(y) for y in Y]).T
    assert refits.converged.all()
    assert_allclose(refits.loglik, loglik, rtol=0, atol=1e-8)
    assert 100 < np.sum(rank < 2) < 400
    assert ((refits.status == "boundary") == (rank < 2)).all()


def test_draws_have_the_fitted_covariance(fit, bootstrap):
    Z = np.column_stack([np.ones(10), np.arange(10)])
    V = Z @ fit.params["varcomp"]["subject"] @ Z.T + fit.sigma**2 * np.eye(10)
    assert_allclose(np.cov(bootstrap[0].reshape(-1, 10).T), V, atol=0.01 * V.max())
    assert_allclose(fit.simulate(3), bootstrap[0][:3])


def test_a_correlation_of_one_is_reached_and_reported(fit, bootstrap):
    Y, refits = bootstrap
    at = np.flatnonzero(refits.status == "boundary")[0]
    alone = fit.model.fit(Y[at])
    G = alone.params["varcomp"]["subject"]
    assert (alone.converged, alone.singular) == (True, True)
    assert G[0, 1] ** 2 == pytest.approx(G[0, 0] * G[1, 1], rel=1e-12)
    assert_allclose(alone.coef_se, refits.se["coef"][at], rtol=1e-6)
    assert np.isnan(alone.se["varcomp"]["subject"]).all()
    assert "The fit is singular" in str(alone.summary())
    assert np.isfinite(alone.table(df="kenward_roger")).all(axis=None)
    assert fit.model.fit(start=alone.params).loglik == pytest.approx(fit.loglik, abs=1e-9)


def test_variances_of_zero_are_exact_and_leave_least_squares(fit):
    lines = STUDY.groupby("subject").reaction.transform(
        lambda y: np.polyval(np.polyfit(np.arange(10), y, 1), np.arange(10))
    )
    data = STUDY.assign(reaction=STUDY.reaction - lines + STUDY.days)
    flat, plain = hj.fit(SLEEP, data), hj.fit("reaction ~ days", data)
    assert flat.singular
    assert not flat.params["varcomp"]["subject"].any()
    assert flat.loglik == pytest.approx(plain.loglik, abs=1e-9)
    assert_allclose(flat.table().df, 178, rtol=1e-6)
    assert_allclose(flat.leverage(), plain.leverage())
    centred = STUDY.reaction - STUDY.groupby("subject").reaction.transform("mean")
    slopes_only = fit.model.fit(centred.to_numpy())
    assert slopes_only.singular
    assert slopes_only.loglik == pytest.approx(balanced_optimum(centred.to_numpy())[0], abs=1e-8)


def test_hopeless_replicates_leave_the_rest_untouched(fit, bootstrap):
    Y = bootstrap[0][:300].copy()
    Y[3], Y[4, 0] = np.repeat(np.arange(18.0), 10), np.nan
    refits, keep = fit.refit(Y), ~np.isin(np.arange(300), [3, 4])
    assert list(refits.status[3:5]) == ["unbounded", "not_finite"]
    assert (refits.loglik[keep] == bootstrap[1].loglik[:300][keep]).all()


def test_an_exact_fit_or_lost_digits_are_reported(fit):
    means = np.repeat(np.cos(np.arange(18.0)), 10)
    with pytest.warns(hj.FitWarning, match="collapses to zero.*'subject'"):
        assert fit.model.fit(means).status == "unbounded"
    with pytest.warns(hj.FitWarning, match="accurate to only"):
        hj.fit("y ~ (1 | subject)", STUDY.assign(y=means + 1e-7 * STUDY.reaction))


def test_a_residual_variance_of_zero_is_a_boundary_under_a_kinship_matrix():
    K, rng = kinship(40), np.random.default_rng(0)
    y = np.linalg.cholesky(K) @ rng.normal(size=40) + 0.1 * rng.normal(size=40)
    fit = hj.fit("y ~ (1 | id)", {"y": y, "id": np.arange(40)}, known_cov={"id": K})
    inverse = np.linalg.inv(K)
    r = y - inverse.sum(0) @ y / inverse.sum()
    assert (fit.status, fit.singular) == ("boundary", True)
    assert fit.varcomp["id"].iloc[0, 0] == pytest.approx(r @ inverse @ r / 39, rel=1e-5)
    # Other units round differently, which must not change the verdict.
    assert {fit.model.fit(y * unit).status for unit in np.linspace(1, 2, 40)} == {"boundary"}


def test_factors_that_cannot_be_told_apart_are_reported():
    with pytest.warns(hj.FitWarning, match=r"flat along 'varcomp\.(low|copy)"):
        hj.fit("y ~ (1 | low) + (1 | copy)", DATA.assign(copy=-DATA.low))


@pytest.mark.parametrize("solver", ["fisher", "average", "exact_average"])
def test_scoring_finds_the_same_maximum_singular_or_not(fit, bootstrap, solver):
    singular = bootstrap[0][np.argmin(np.linalg.det(bootstrap[1].params["varcomp"]["subject"]))]
    for data in (STUDY[7:], STUDY.assign(reaction=singular)):
        scored, newton = hj.fit(SLEEP, data, solver=solver), hj.fit(SLEEP, data)
        assert_same_fit(scored, newton, 1e-6)
        assert_allclose(scored.varcomp["subject"], newton.varcomp["subject"], atol=1e-3)


def test_a_regression_has_average_information_and_welchs_test():
    data = frame()
    averaged = hj.fit(MEAN, data, scale=SCALE, solver="average")
    assert_same_fit(averaged, hj.fit(MEAN, data, scale=SCALE), 1e-5)
    groups = data.groupby(data.x > 0.3).y
    share, df = groups.var() / groups.size(), groups.size() - 1
    welch = hj.fit("y ~ high", data.assign(high=data.x > 0.3), scale="~ high").table(
        df="satterthwaite"
    )
    assert welch.df.high == pytest.approx(share.sum() ** 2 / (share**2 / df).sum(), rel=1e-6)


@pytest.mark.parametrize(
    "fixed",
    [{"x": 0.7}, {"Intercept,x": -0.2}, {"Intercept": 0.0}],
    ids=["variance", "covariance", "zero"],
)
def test_held_entries_give_the_constrained_maximum(fixed):
    case = Case(" + (x | low)", {"low": TWO})
    fit = case.model(DATA, fixed={"varcomp": {"low": fixed}}).fit()
    G, free = fit.params["varcomp"]["low"], ~fit._fitted.problem.space.held[4:]
    ((name, value),) = fixed.items()
    assert fit.table("varcomp").estimate[f"low.{name}"] == pytest.approx(value, abs=1e-12)
    assert free.sum() == (1 if value == 0 else 2)

    def loss(t):
        entries = G[np.tril_indices(2)]
        entries[free] += t[1:]
        params = {**fit.params, "varcomp": {"low": entries[np.array([[0, 1], [1, 2]])]}}
        return -case.loglik(params | {"scale_coef": params["scale_coef"] + t[0]}, DATA, np)

    assert -loss(np.zeros(1 + free.sum())) == pytest.approx(fit.loglik, abs=1e-8)
    assert_allclose(differences(loss, np.zeros(1 + free.sum())), 0, atol=1e-4)


def test_a_labelled_matrix_is_matched_and_a_singular_start_is_left(fit):
    held = fit.model.fit(fixed={"varcomp.subject": fit.varcomp["subject"].iloc[::-1, ::-1]})
    assert held.loglik == pytest.approx(fit.loglik, abs=1e-9)
    far = fit.model.fit(start={"varcomp.subject": np.full((2, 2), 1e4)})
    assert far.loglik == pytest.approx(fit.loglik, abs=1e-9)


def test_the_profile_of_a_correlation_of_one_spans_its_interval(fit, bootstrap):
    alone = fit.model.fit(bootstrap[0][np.flatnonzero(bootstrap[1].status == "boundary")[0]])
    lower, upper = alone.confint("cor", method="profile").iloc[0]
    profile = alone.profile("cor")
    assert profile.value.min() < lower < upper == profile.value.max() == 1
    assert alone.profile("cor", [lower]).statistic[0] == pytest.approx(3.841459, abs=1e-5)


def test_any_pattern_of_held_entries_has_coordinates(x64):
    rng = np.random.default_rng(0)
    for _ in range(6):
        root, lower = np.triu(rng.normal(size=(4, 4))) + 3 * np.eye(4), rng.normal(size=(4, 4))
        space = Space.of({"G": root}, [Semidefinite.of((4,), root, 1.0)])
        values, held = space.flatten({"G": lower @ lower.T}), rng.uniform(size=10) < 0.4
        space = space.pinned(values, held)
        assert_allclose(space.values(space.start), values, atol=1e-10)
        moved = space.values(space.start + 1e-4 * ~held * rng.uniform(1, 2, 10))
        assert ((np.abs(moved - values) < 1e-10) == held).all()


def test_a_thin_design_gets_its_highest_maximum():
    case, rng = Case(" + (1 | a)", {"a": ["1"]}, {"method": "ml"}), np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(43, 3)), columns=["y", "x", "z"])
    data["a"] = [0] * 20 + [1] * 20 + [2, 3, 4]
    for shift in np.linspace(1.5, 4, 6):
        moved = data.assign(
            y=data.y - data.groupby("a").y.transform("mean") + shift * (data.a == 2)
        )

        def loss(t, moved=moved):
            params = {"coef": t[:3], "scale_coef": t[3:4], "varcomp": {"a": t[4:, None] ** 2}}
            return -case.loglik(params, moved, np)

        best = max(-minimize(loss, [0, 0, 0, 0, sd]).fun for sd in (0.0, 2.0))
        assert case.model(moved).fit().loglik == pytest.approx(best, abs=1e-6)


def test_estimates_can_be_differentiated_and_lower_for_cuda(fit, x64):
    def slope_variance(y):
        return fit.model.estimate(y).params["varcomp"]["subject"][1, 1]

    y, direction = fit.model.data["y"], np.cos(np.arange(180.0) ** 2)
    change = (slope_variance(y + 0.01 * direction) - slope_variance(y - 0.01 * direction)) / 0.02
    assert jax.jit(jax.grad(slope_variance))(y) @ direction == pytest.approx(change, rel=1e-5)
    model = CASES["groups in series"].model(DATA)
    batch = jax.jit(jax.vmap(lambda y: model.estimate(y).se))
    text = jax.export.export(batch, platforms=["cuda"])(np.zeros((2, 150))).mlir_module()
    assert "callback" not in text


@pytest.mark.parametrize("name", ["known and own", "series in groups"])
def test_draws_follow_any_structure(name, x64):
    case = CASES[name]
    model = case.model(DATA)
    params, keys = some_params(model, singular=True), jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: model.simulate(key, params)))(keys))
    residuals = draws - case.fixed(DATA)[0] @ params["coef"]
    white = np.linalg.solve(np.linalg.cholesky(case.covariance(params, DATA, np)), residuals.T)
    assert np.abs(white @ white.T / 4000 - np.eye(150)).max() < 0.09


def test_a_small_kinship_fit_reaches_the_highest_peak():
    rng, n = np.random.default_rng(2), 40
    place = rng.uniform(size=n)
    K, x = np.exp(-abs(place[:, None] - place) / 0.3), rng.normal(size=n)
    Y = rng.normal(size=(200, n)) @ np.linalg.cholesky(K).T * rng.choice([0.3, 1, 3], (200, 1))
    y = (Y + rng.normal(size=(200, n)))[18]
    fit = hj.fit("y ~ x + (1 | id)", {"y": y, "x": x, "id": np.arange(n)}, known_cov={"id": K})
    contrasts = np.linalg.svd(np.c_[np.ones(n), x])[0][:, 2:]
    roots, vectors = np.linalg.eigh(contrasts.T @ K @ contrasts)
    shares = np.linspace(0, 1, 2001)[:, None]
    variances = shares * roots + 1 - shares
    squares = np.sum((y @ contrasts @ vectors) ** 2 / variances, axis=1)
    deviance = (n - 2) * np.log(squares) + np.log(variances).sum(axis=1)
    assert deviance[0] < deviance[1]  # a lower peak at zero
    genetic = fit.params["varcomp"]["id"].item()
    assert genetic / (genetic + fit.sigma**2) == pytest.approx(shares[deviance.argmin()], abs=1e-3)
