"""The sparse and the matrix-free route, against the dense one on designs that all three can fit."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import hetjax as hj
from hetjax.engine.blocked import planning
from hetjax.engine.linalg import conjugate_gradients
from hetjax.engine.linalg.sparse_rows import SparseRows
from hetjax.engine.runtime import memory
from tests.mixed import crossed

PUPILS = crossed.pupils(18, each=5).assign(
    year=lambda d: np.arange(len(d)) % 3, family=lambda d: d["pupil"] // 2
)
PUPILS["area"] = PUPILS["school"] // 9
PUPILS["tilted"] = PUPILS["y"] + 0.4 * np.cos(PUPILS["school"] ** 2.0) * PUPILS["x"]
PLAIN = "y ~ x + (1 | pupil) + (1 | school)"
MODELS = {
    "plain": (PLAIN, {}),
    "slopes": ("tilted ~ x + (1 | pupil) + (1 | family) + (x | school) + (1 | area)", {}),
    "singular": ("y ~ x + (1 | pupil) + (x || school) + (1 | area)", {"method": "ml"}),
    "scale": (PLAIN, {"scale": "~ x"}),
    "series": (PLAIN, {"correlation": hj.AR1("year", by=["pupil", "school"])}),
    "binary": ("hit ~ x + (1 | pupil) + (1 | school)", {"family": "binomial"}),
    "restricted": (
        "hit ~ x + (1 | family) + (x || school)",
        {"family": "binomial", "method": "reml"},
    ),
}


def fitted(name, integrate="laplace"):
    formula, options = MODELS[name]
    return hj.fit(formula, PUPILS, integrate=integrate, **options)


def remainder_of(fit):
    return type(fit._fitted.problem.objective.layout.plan.remainder).__name__


def require_close(fit, exact, within):
    """Estimates and what follows from them, `within` a share of their standard errors."""
    ours, theirs = fit._fitted.optimum, exact._fitted.optimum
    assert fit.status == exact.status
    known = np.isfinite(theirs.se)
    assert_allclose((ours.values - theirs.values)[known] / theirs.se[known], 0, atol=within)
    assert_allclose(ours.se, theirs.se, rtol=within)
    assert_allclose(fit.table()["df"], exact.table()["df"], rtol=2 * within)
    # The effects share their units. A variance next to zero gives no scale of its own.
    typical = np.median(exact.ranef("prediction_sd")["school"].iloc[:, 0])
    for kind in ("mode", "prediction_sd"):
        for ours, theirs in zip(fit.ranef(kind).values(), exact.ranef(kind).values(), strict=True):
            assert_allclose(ours, theirs, atol=within * typical)
    for rows in (PUPILS, PUPILS[:9].assign(school=PUPILS["school"][::-1][:9].to_numpy())):
        ours, theirs = (each.predict(rows, interval="confidence") for each in (fit, exact))
        half = (theirs["upper"] - theirs["lower"]) / 2
        assert (abs(ours - theirs)[["mean", "lower", "upper"]].max(axis=1) < within * half).all()


@pytest.mark.parametrize(("kind", "share"), [("SparseRemainder", 1.0), ("FilledInRemainder", 0.0)])
@pytest.mark.parametrize("name", MODELS)
def test_an_exact_large_remainder_is_the_small_one(name, kind, share, monkeypatch):
    dense = fitted(name)
    monkeypatch.setattr(planning, "_SPARSE_FROM", 0)
    monkeypatch.setattr(planning, "_FILLED_FROM", 0)
    monkeypatch.setattr(planning, "_SPARSE_SHARE", share)
    monkeypatch.setattr(planning, "_TALLEST", 100)
    fit = fitted(name)
    assert (remainder_of(dense), remainder_of(fit)) == ("NoneType", kind)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-6)
    require_close(fit, dense, 1e-4)
    if name == "plain":
        for use in (
            lambda f: f.table(df="kenward_roger"),
            lambda f: f.residuals("t2", by="area"),
            lambda f: f.predict(PUPILS.assign(school=PUPILS["pupil"] % 300), interval="confidence"),
            lambda f: f.outliers(test="score").table["statistic"],
            lambda f: f.refit(f.simulate(2)).loglik,
        ):
            assert_allclose(use(fit), use(dense), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_matrix_free_route_is_within_a_tenth_of_a_standard_error(name):
    fit = fitted(name, "iterative")
    assert remainder_of(fit) == "IterativeRemainder"
    require_close(fit, fitted(name), 0.1)


def test_probes_are_seeded_and_their_error_is_as_reported(tmp_path):
    from hetjax.inference.convergence.probe_error import probe_error

    exact, fits = fitted("plain"), [fitted("plain", hj.Iterative(16, seed)) for seed in range(24)]
    errors = np.array([probe_error(fit._fitted)[1:] for fit in fits]).mean(axis=0)
    optimum = exact._fitted.optimum
    off = np.array([fit._fitted.optimum.values - optimum.values for fit in fits]) / optimum.se
    found = np.mean([(f.loglik - exact.loglik) ** 2 for f in fits]), np.mean(off**2, axis=0).max()
    assert_allclose(np.sqrt(found), errors, rtol=0.45)  # three standard errors of 24 draws
    assert fitted("plain", hj.Iterative(16, 1)).loglik == fits[1].loglik != fits[0].loglik
    assert "16 probes; Monte Carlo error" in str(fits[1].summary())
    fits[1].save(tmp_path / "fit")
    assert str(hj.load(tmp_path / "fit").summary()) == str(fits[1].summary())
    for use in (fits[1].outliers, fits[1].posterior, fits[1].latent, fits[1].cooks_distance):
        with pytest.raises(hj.InputError, match="matrix-free"):
            use()


def test_profiles_and_batches_on_the_matrix_free_route():
    exact, fit = fitted("plain"), fitted("plain", hj.Iterative(64))
    ours, theirs = (f.confint("sd.school", method="profile").to_numpy() for f in (fit, exact))
    assert_allclose(ours, theirs, atol=0.1 * np.ptp(theirs) / 4)
    ours, theirs = (f.refit(exact.simulate(2)) for f in (fit, exact))
    gap = ours.params["varcomp"]["school"] - theirs.params["varcomp"]["school"]
    assert (abs(gap) < 0.1 * theirs.se["varcomp"]["school"]).all()


def test_it_is_chosen_only_if_the_exact_route_will_not_fit(monkeypatch):
    data, formula = crossed.ratings(20_000, 1200, 900), "y ~ x + (1 | user) + (1 | item)"
    route = lambda **more: hj.from_formula(formula, data, **more)._definition.layout.is_iterative  # noqa: E731
    assert not route()
    monkeypatch.setattr(memory, "available_memory", lambda: 5e7)
    assert route()
    with pytest.raises(hj.InputError, match="dense matrix of 900 by 900"):
        route(integrate="laplace")


@pytest.mark.parametrize("integrate", ["laplace", "iterative"])
@pytest.mark.parametrize(("response", "family"), [("y", "normal"), ("hit", "binomial")])
def test_a_pedigree(response, family, integrate):
    data, (precision, labels) = crossed.pedigree(600, generations=4, per_sire=15)
    known = pd.DataFrame(np.linalg.inv(precision.toarray()), labels, labels)
    formula, given = f"{response} ~ x + (1 | animal)", {"animal": (precision, labels)}
    fit = hj.fit(formula, data, family=family, known_precision=given, integrate=integrate)
    dense = hj.fit(formula, data, family=family, known_cov={"animal": known}, integrate="laplace")
    within = 0.1 if integrate == "iterative" else 1e-4
    ours, theirs = fit._fitted.optimum, dense._fitted.optimum
    assert_allclose((ours.values - theirs.values) / theirs.se, 0, atol=within)
    assert_allclose(ours.se, theirs.se, rtol=within)
    assert fit.loglik == pytest.approx(dense.loglik, abs=5 * within)
    for kind in ("mode", "prediction_sd"):
        theirs = dense.ranef(kind)["animal"]
        assert_allclose(fit.ranef(kind)["animal"].loc[theirs.index], theirs, atol=within)
    ours, theirs = (f.predict(data, random="marginal", interval="prediction") for f in (fit, dense))
    assert_allclose(ours["mean"], theirs["mean"], atol=within)
    if family == "normal":
        assert_allclose(ours["upper"], theirs["upper"], atol=3 * within)
        draws = fit.simulate(400, params={"sigma": 1e-3, "sd.animal": 1.0, "coef": [0, 0]})
        white = linalg.solve_triangular(
            np.linalg.cholesky(known.loc[data["animal"], data["animal"]]), draws.T, lower=True
        )
        assert np.mean(white**2) == pytest.approx(1, abs=0.015)
        batch = fit.refit(data[["y"]].T)
        assert_allclose(batch.ranef()["animal"].loc[0], fit.ranef()["animal"], atol=0.1 * within)
        assert hj.compare(hj.fit("y ~ x", data), fit)["p_value"].iloc[-1] < 0.01


def test_conjugate_gradients_give_functions_of_a_matrix():
    rng = np.random.default_rng(0)
    axes, sizes = np.linalg.qr(rng.normal(size=(60, 60)))[0], np.geomspace(1e-4, 3, 60)
    matrix, right = axes * sizes @ axes.T, rng.normal(size=(60, 3))
    solved, logs = conjugate_gradients.solve_with_logs(matrix.dot, right, 1e-10)
    assert_allclose(solved, np.linalg.solve(matrix, right), rtol=1e-6)
    assert_allclose(logs, np.log(sizes) @ (axes.T @ right) ** 2, rtol=1e-7)
    root = conjugate_gradients.inverse_root_times(matrix.dot, right[:, 0])
    assert_allclose(root, axes * sizes**-0.5 @ axes.T @ right[:, 0], atol=1e-4)
    assert np.isnan(conjugate_gradients.solve((matrix - np.eye(60)).dot, right)).all()


def test_sparse_rows(x64):
    matrix, vectors = (
        sparse.random_array((40, 30), density=0.3, rng=0),
        np.arange(60.0).reshape(30, 2),
    )
    rows = SparseRows.of(*matrix.coords, np.arange(matrix.nnz), 40)
    times = jax.jit(lambda rows, values, v: rows.times(rows.arranged(values), v))
    assert_allclose(times(rows, matrix.data, vectors), matrix @ vectors)


def test_a_posterior_with_a_pedigree():
    data, given = crossed.pedigree(520, generations=2, per_sire=15)
    fit = hj.fit("y ~ x + (1 | animal)", data, known_precision={"animal": given})
    with warnings.catch_warnings(action="ignore", category=hj.FitWarning):
        table = fit.posterior(draws=100, chains=1, warmup=100).summary()
    assert table.loc["coef.x", "mean"] == pytest.approx(fit.coef["x"], abs=0.5 * fit.coef_se["x"])
