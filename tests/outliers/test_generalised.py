"""Scans of generalised models against explicit ones: by dense quadrature, glmmTMB and metafor."""

import functools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from hetjax.engine.latent import row_effect
from tests.outliers import dense_rows
from tests.support import DATA, load

PEERS = json.loads((DATA / "shifts.json").read_text())
HIGH, ZERO = 20, 3
HERDS = {"data": hj.datasets.cbpp(), "family": "binomial", "trials": "size"}


def simulated():
    rng, g = np.random.default_rng(4), np.arange(48) // 6
    data = pd.DataFrame({"x": rng.normal(size=48), "g": g})
    eta = 1.3 + 0.4 * data.x + 0.5 * rng.normal(size=8)[g]
    data = data.assign(count=rng.poisson(np.exp(eta)), y=eta + 0.3 * rng.logistic(size=48))
    data.loc[[HIGH, ZERO], "count"] = 30, 0
    data.loc[HIGH, "y"] += 6
    return data


COUNTS = simulated()
X, Y = np.column_stack([np.ones(48), COUNTS.x]), COUNTS["count"].to_numpy(float)
LOGISTIC = hj.Family(
    lambda y, mu, sigma: jax.scipy.stats.logistic.logpdf(y, mu, sigma),
    links={"mu": "identity", "sigma": "log"},
)


def poisson(y, eta, *_):
    return y * eta - np.exp(np.minimum(eta, 300)) - special.gammaln(y + 1)


def negbin(y, eta, log_theta):
    theta = np.exp(log_theta)
    constant = special.gammaln(y + theta) - special.gammaln(theta) - special.gammaln(y + 1)
    return constant + y * eta + theta * log_theta - (y + theta) * np.logaddexp(eta, log_theta)


def logistic(y, eta, log_sigma):
    return stats.logistic.logpdf(y, eta, np.exp(log_sigma))


@functools.cache
def mixed():
    fit = hj.fit("count ~ x + (1 | g)", COUNTS, family="poisson")
    return fit, fit.outliers()


@pytest.mark.parametrize(
    ("loglik", "bounded", "etas"),
    [
        (lambda t, xp: -xp.exp(t), True, (-2.0, 0.5, 3.0)),
        (lambda t, xp: 40 * t - xp.exp(t), True, (2.5, 3.7, 4.2)),
        (lambda t, xp: xp.log(0.2 + 0.8 * xp.exp(-xp.exp(t))), True, (-1.0, 3.0)),
        (lambda t, xp: -2.5 * xp.log1p(t**2 / 4), False, (0.0, 3.0, 20.0)),
    ],
)
def test_the_rule_integrates_cliffs_peaks_and_heavy_tails(loglik, bounded, etas):
    def one(eta, sd):
        own = functools.partial(loglik, xp=jnp)
        return row_effect.integrated(own, eta, sd, row_effect.feature(own, eta, bounded), bounded)

    eta, sd = (a.ravel() for a in np.meshgrid(etas, [1e-6, 0.4, 1.0, 3.0, 8.0]))
    with jax.enable_x64(True):
        ours = jax.jit(jax.vmap(one))(eta, sd)
    wanted = [
        dense_rows.integrated(lambda t: loglik(t, np), *at) for at in zip(eta, sd, strict=True)
    ]
    assert_allclose(ours, wanted, atol=2e-5)


@pytest.mark.parametrize(
    ("response", "family", "logpdf"),
    [("count", "poisson", poisson), ("count", "negbin", negbin), ("y", LOGISTIC, logistic)],
    ids=["poisson", "negbin", "own"],
)
def test_rows_of_a_regression_equal_dense_quadrature(response, family, logpdf):
    fit, y = hj.fit(f"{response} ~ x", COUNTS, family=family), COUNTS[response].to_numpy(float)
    table = fit.outliers().table

    def loglik(z, row, sd):
        own = functools.partial(lambda y, eta: logpdf(y, eta, z[2]))
        return dense_rows.row_terms(own, y, X @ z[:2], row, sd).sum()

    null, start = dense_rows.highest(lambda z: loglik(z, None, 0), [1.0, 0.0, 0.0])
    assert table.statistic.idxmax() == HIGH
    for row in [
        *table.statistic.nlargest(4).index,
        *table.query("statistic == 0").t2.nlargest(2).index,
    ]:
        finite, z = dense_rows.highest(lambda z, i=row: loglik(z, i, min(z[3], 12)), [*start, 2.0])
        endless = (
            dense_rows.highest(lambda z, i=row: loglik(z, i, np.inf), start)[0]
            if y[row] == 0
            else -np.inf
        )
        assert table.statistic[row] == pytest.approx(
            2 * (max(finite, endless, null) - null), abs=1e-4
        )
        variance = np.inf if endless > max(finite, null) else z[3] ** 2
        assert table.variance[row] == pytest.approx(variance, rel=2e-3, abs=1e-4)


def mixed_loglik(z, row, sd, rule):
    total = 0.0
    for g in range(8):
        at = slice(6 * g, 6 * g + 6)
        own = row - 6 * g if row is not None and row // 6 == g else None

        def terms(effect, at=at, own=own):
            eta = np.add.outer(effect, X[at] @ z[:2])
            return dense_rows.row_terms(poisson, Y[at], eta, own, sd).sum(axis=-1)

        total += rule(terms, z[2])
    return total


@pytest.mark.parametrize("exact", [False, True], ids=["laplace", "quadrature"])
def test_rows_of_a_mixed_model_equal_dense_quadrature(exact):
    fit, scan = mixed()
    if exact:
        fit = hj.fit("count ~ x + (1 | g)", COUNTS, family="poisson", integrate=hj.Quadrature(15))
        scan = fit.outliers()
    rule, table = dense_rows.by_grid if exact else dense_rows.by_laplace, scan.table
    for row in (HIGH, ZERO):
        coef, variance = scan.params["coef"][row], scan.params["varcomp"]["g"][row, 0, 0]
        z, sd = np.append(coef, variance**0.5), table.variance[row] ** 0.5
        top = mixed_loglik(z, row, sd, rule)
        assert table.statistic[row] == pytest.approx(2 * (top - fit.loglik), abs=2e-5)
        for step in 0.01 * np.vstack([np.eye(4), -np.eye(4)]):
            assert mixed_loglik(z + step[:3], row, sd * (1 + step[3]), rule) < top + 1e-7
    assert np.isinf(table.variance[ZERO])


def test_score_statistics_have_their_closed_form_in_a_poisson_regression():
    fit = hj.fit("count ~ x", COUNTS, family="poisson")
    mu = fit.predict()["mean"].to_numpy()
    left = 1 - mu * np.sum(X @ np.linalg.inv(X.T @ (mu[:, None] * X)) * X, axis=1)
    score, information = ((Y - mu) ** 2 - mu) / 2, (mu * left) ** 2 / 2 + mu * left**4 / 4
    table = fit.outliers(test="score").table
    assert_allclose(table.t2, (Y - mu) ** 2 / (mu * left), 1e-5)
    assert_allclose(table.statistic, np.maximum(score, 0) ** 2 / information, 1e-4, 1e-8)


def test_score_statistics_have_their_closed_form_in_a_binomial_regression():
    data = hj.datasets.cbpp()
    fit = hj.fit("incidence ~ 1", **HERDS)
    p = data.incidence.sum() / data["size"].sum()
    w = data["size"] * p * (1 - p)
    left, score = 1 - w / w.sum(), ((data.incidence - data["size"] * p) ** 2 - w) / 2
    kurtosis = w * (1 - 6 * p * (1 - p))
    information = (w * left) ** 2 / 2 + kurtosis * left**4 / 4
    wanted = np.maximum(score, 0) ** 2 / information
    assert_allclose(fit.outliers(test="score").table.statistic, wanted, 1e-5, 1e-8)


def test_the_score_of_a_mixed_model_is_the_slope_of_its_likelihood():
    fit, _ = mixed()
    mu, sd = fit.predict()["mean"].to_numpy(), fit.params["varcomp"]["g"][0, 0] ** 0.5
    Z = np.eye(8)[COUNTS.g]
    inverse = np.linalg.inv(np.diag(1 / mu) + sd**2 * Z @ Z.T)
    a = np.diag(inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse))
    table, z = fit.outliers(test="score").table, np.append(fit.coef, sd)
    assert_allclose(table.t2, (Y - mu) ** 2 / a, 1e-5)
    for row in table.statistic.nlargest(3).index:
        values = [mixed_loglik(z, row, v**0.5, dense_rows.by_laplace) for v in (0, 5e-4, 1e-3)]
        score = np.dot(values, [-3, 4, -1]) / 1e-3
        information = a[row] ** 2 / 2 + a[row] ** 4 / mu[row] ** 3 / 4
        assert table.statistic[row] == pytest.approx(score**2 / information, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "formula", "by", "options"),
    [
        ("herds", "incidence ~ period + (1 | herd)", "herd", HERDS),
        ("herds_reml", "incidence ~ period + (1 | herd)", "herd", HERDS | {"method": "reml"}),
        ("herds_without_effects", "incidence ~ period", "herd", HERDS),
        (
            "places",
            "ticks ~ year + height_c + (1 | brood) + (1 | location)",
            "location",
            {"data": load("grouseticks.csv"), "family": "negbin"},
        ),
    ],
    ids=["herds", "herds_reml", "herds_without_effects", "places"],
)
def test_groups_equal_glmmtmb(name, formula, by, options):
    wanted = pd.Series(PEERS[name]).drop("h08", errors="ignore")  # one row, so by quadrature
    ours = hj.fit(formula, **options).outliers(by).table.statistic
    assert_allclose(ours[wanted.index], wanted, atol=1e-5)


def test_a_group_of_one_row_is_integrated_like_a_row():
    fit = hj.fit("incidence ~ period + (1 | herd)", **HERDS)
    alone = fit.outliers().table.query("herd == 'h08'").statistic.item()
    assert fit.outliers("herd").table.statistic["h08"] == pytest.approx(alone, abs=1e-6)


def test_a_meta_analysis_equals_metafor():
    trials, wanted = load("bcg.csv"), pd.DataFrame(PEERS["studies"])
    trials.loc[12, "yi"] = 2.5
    fit = hj.fit("yi ~ 1 + (1 | trial)", trials, variances="vi")
    for scan in (fit.outliers(), fit.outliers("trial")):
        assert_allclose(scan.table.statistic, wanted.statistic.clip(lower=0), atol=1e-6)
        assert_allclose(scan.table.variance, wanted.variance, 1e-4, 1e-5)
        assert_allclose(scan.params["coef"][:, 0], wanted.estimate, atol=1e-5)
    scan = fit.outliers().calibrate(199)
    assert scan.table.query("verdict == 'outlier'").index.tolist() == [12]
    pooled = scan.compare([12]).loc["coef.Intercept", "downweighted"]
    assert_allclose(pooled, wanted.loc[12, ["estimate", "se"]], atol=1e-5)
    assert "sigma" not in scan.compare([12]).index
    share = fit.params["varcomp"]["trial"][0, 0]
    assert 0 < scan.downweight([12]).params["varcomp"]["trial"][0, 0] < share


def test_thresholds_come_from_whole_scans_of_the_draws():
    fit, scan = mixed()
    draws = [fit.model.scan(y).statistic for y in fit.simulate(19, seed=2)]
    largest = -np.sort(-np.array(draws))
    for options in ({}, {"screen": False, "chunk_size": 7}):
        ours = scan.calibrate(19, seed=2, **options).thresholds
        assert_allclose(ours, largest.max(0)[: len(ours)], atol=1e-6)


def test_a_downweighted_fit_is_the_explicit_model_and_an_ordinary_fit(tmp_path):
    _, scan = mixed()
    final = scan.downweight([HIGH, ZERO])
    z = np.append(final.coef, final.params["varcomp"]["g"][0, 0] ** 0.5)
    sds, rule = final.shifts.variance**0.5, dense_rows.by_laplace
    wanted = sum(mixed_loglik(z, row, sds[f"row {row}"], rule) for row in (HIGH, ZERO))
    assert final.loglik == pytest.approx(wanted - mixed_loglik(z, None, 0, rule), abs=1e-5)

    mu = final.predict()["mean"]
    assert_allclose(final.residuals(), Y - mu, atol=1e-8)
    weights = final.outlier_weights()
    assert weights[HIGH] == pytest.approx(1 / (1 + mu[HIGH] * sds[f"row {HIGH}"] ** 2), rel=1e-5)
    assert weights[ZERO] == 0
    assert (weights.drop([HIGH, ZERO]) == 1).all()
    assert_allclose(final.coef, scan.delete([HIGH, ZERO]).coef, atol=0.02)
    assert scan.compare([ZERO]).downweighted.estimate["varcomp.row_shift.row 3"] == np.inf
    assert "quadrature by row, then Laplace" in str(final)
    assert np.isfinite(final.simulate(5)).all()
    final.save(tmp_path / "final.hetjax")
    for other in (hj.load(tmp_path / "final.hetjax"), pickle.loads(pickle.dumps(final))):
        pd.testing.assert_frame_equal(other.shifts, final.shifts)
    marked = final.plot(ax=Figure().subplots())
    assert {text.get_text() for text in marked.texts} >= {str(HIGH), str(ZERO)}
    with pytest.raises(hj.InputError, match=r"row 3.* is infinite"):
        final.posterior()


KINDS = {
    "t": ("y ~ x + (1 | g)", {"family": hj.StudentT(nu=8)}, {}),
    "t_effects": ("y ~ x + (1 | g)", {"effects": hj.StudentT(nu=4)}, {}),
    "smooth_scale": ("y ~ x", {"scale": "~ s(x, k=4)"}, {}),
    "zeros": ("count ~ x", {"family": hj.ZeroInflated("poisson")}, {}),
    "ordinal": ("np.minimum(count // 3, 3) ~ x", {"family": "ordinal"}, {}),
    "multinomial": ("np.minimum(count // 3, 2) ~ x", {"family": "multinomial"}, {"by": "g"}),
    "reml": ("count ~ x + (1 | g)", {"family": "poisson", "method": "reml"}, {}),
    "common": ("count ~ x", {"family": "poisson"}, {"by": "g", "shift": "common"}),
    "separate": ("y ~ x", {"family": LOGISTIC}, {"by": "g", "shift": "separate"}),
    "slopes": (
        "count ~ x + (x || g)",
        {"family": "poisson"},
        {"by": "g", "term": ["Intercept", "x"]},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_largest_statistic_is_that_of_its_downweighted_fit(kind):
    formula, options, arguments = KINDS[kind]
    fit = hj.fit(formula, COUNTS, **options)
    scan = fit.outliers(**arguments)
    statistic = scan.table.statistic
    assert statistic.max() > 0.1
    final = scan.downweight([statistic.idxmax()])
    assert 2 * (final.loglik - fit.loglik) == pytest.approx(statistic.max(), abs=1e-5)


def test_a_downweighted_fit_can_be_scanned_again():
    final = mixed()[1].downweight([HIGH])
    again = final.outliers()
    assert again.table.status[HIGH] == "not_estimable"
    gain = 2 * (again.downweight([ZERO]).loglik - final.loglik)
    assert again.table.statistic[ZERO] == pytest.approx(gain, abs=1e-5)
    assert not again.calibrate(39).flagged[HIGH]


def test_a_family_without_nodes_weights_an_outlier_like_any_other_row():
    data = pd.DataFrame({"y": np.random.default_rng(0).weibull(1.5, 60), "alive": False})
    data.loc[0, "y"], data.loc[59, "alive"] = 1e-4, True
    fit = hj.fit("y ~ 1", data, family=hj.Censored("weibull", right="alive"))
    scan = fit.outliers()
    # In units of 1 / sigma, a tiny time has a score of -1, and this is the curvature at the mean.
    curvature = special.gamma(1 + fit.sigma) ** (1 / fit.sigma)
    assert scan.table.t2[0] == pytest.approx(1 / (curvature * (1 - 1 / 60)), rel=0.005)
    assert scan.downweight([0]).outlier_weights()[0] < 0.02


def test_a_group_of_zeros_is_downweighted_with_a_warning():
    zeros = COUNTS.assign(count=Y * (COUNTS.g != 2))
    fit = hj.fit("count ~ x + (1 | g)", zeros, family="poisson")
    assert (fit.outlier_weights() == 1).all()
    with pytest.warns(hj.FitWarning, match="'g 2 Intercept' has a standard deviation above 5"):
        final = fit.outliers("g").downweight(["2"])
    wanted = np.where(np.arange(8) == 2, final.shifts.weight.item(), 1)
    assert_allclose(final.outlier_weights(by="g"), wanted)


def test_a_censored_t_does_not_claim_weights_of_one():
    family = hj.Censored(hj.StudentT(nu=4), right="last")
    fit = hj.fit("y ~ x", COUNTS.assign(last=COUNTS.index == 47), family=family)
    with pytest.raises(hj.InputError, match="has t tails"):
        fit.outlier_weights()


def test_score_statistics_have_their_closed_form_in_a_gamma_regression():
    fit = hj.fit("I(count + 1) ~ 1", COUNTS, family="gamma")
    shape, ratio, left = fit.sigma**-2, (Y + 1) / (Y + 1).mean(), 1 - 1 / 48

    def score(ratio):
        return ((shape * (ratio - 1)) ** 2 - shape * ratio) / 2

    law = stats.gamma(shape, scale=1 / shape)
    excess = law.expect(lambda ratio: score(ratio) ** 2) - shape**2 / 2
    wanted = np.maximum(score(ratio), 0) ** 2 / ((shape * left) ** 2 / 2 + excess * left**4)
    assert_allclose(fit.outliers(test="score").table.statistic, wanted, 1e-5, 1e-8)


def test_single_binary_rows_are_refused_or_not_estimable():
    data = COUNTS.assign(hit=1 * (Y > 3), trials=np.where(COUNTS.index < 40, 4, 1))
    with pytest.raises(hj.InputError, match=r"single binary.*outliers\(by="):
        hj.fit("hit ~ x", data, family="binomial").outliers()
    table = hj.fit("hit ~ x", data, family="binomial", trials="trials").outliers(test="t2").table
    assert (table.status == "not_estimable").tolist() == (data.trials == 1).tolist()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit, _: fit.outliers(test="one_step_a"), "the tests are"),
        (lambda _, scan: scan.calibrate(resample="residuals"), "normal errors"),
        (lambda fit, _: jax.jit(fit.model.scan)(Y), "can be traced"),
    ],
)
def test_what_a_generalised_scan_cannot_do_is_refused(use, message):
    with jax.enable_x64(True), pytest.raises(hj.InputError, match=message):
        use(*mixed())
