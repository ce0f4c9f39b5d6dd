"""Nested quadrature, and saying when Laplace's method will not do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from tests.latent.brute import grouped


def families(seed=0, sd=2.0):
    """Binary rows, one or two to a mother, and ten mothers to a village."""
    rng = np.random.default_rng(seed)
    mother = np.repeat(np.arange(600), rng.integers(1, 3, 600))
    x, village = rng.normal(size=len(mother)), mother // 10
    eta = x / 2 + sd * rng.normal(size=600)[mother] + rng.normal(size=60)[village]
    y = rng.random(len(x)) < special.expit(eta)
    return pd.DataFrame({"y": y, "x": x, "mother": mother, "village": village})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_nested_quadrature_is_the_integral(family):
    data, rng = grouped(12, 3), np.random.default_rng(1)
    data["y"] = rng.poisson(np.exp(data.u)).clip(0, 1 if family == "binomial" else None)
    rule = hj.Quadrature(30)
    model = hj.from_formula("y ~ x + (1 | top/a)", data, family=family, integrate=rule)
    varcomp = {name: [[0.64 if name == "top" else 2.25]] for name in model.fit().varcomp}
    z, total = np.linspace(-8, 8, 321), 0.0
    log_weight = stats.norm.logpdf(z) + np.log(z[1] - z[0])
    for _, top in data.groupby("top"):
        outer = log_weight
        for _, own in top.groupby("a"):
            eta = 0.2 + 0.5 * own.x.to_numpy() + 0.8 * z[:, None, None] + 1.5 * z[:, None]
            y = own.y.to_numpy()
            rows = y * eta - (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta))
            rows = rows - special.gammaln(y + 1)
            outer = outer + special.logsumexp(rows.sum(axis=2) + log_weight, axis=1)
        total += special.logsumexp(outer)
    assert model.objective({"coef": [0.2, 0.5], "varcomp": varcomp}) == pytest.approx(
        total, abs=1e-5
    )


def test_nested_quadrature_is_exact_for_a_normal_integrand_with_slopes():
    data, rng = grouped(24, 6), np.random.default_rng(2)
    data["y"] = data.u * (1 + data.x) + rng.normal(size=24)[data.a] + rng.normal(size=144)
    data["y"] += 2 * rng.normal(size=6)[data.top] + rng.normal(size=3)[data.top // 2]
    formula = "y ~ x + (x | a) + (1 | top)"
    exact = hj.fit(formula, data, method="ml")
    fit = hj.fit(formula, data, family=hj.StudentT(np.inf), integrate=hj.Quadrature(3))
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-6)
    assert_allclose(fit.varcomp["a"], exact.varcomp["a"], rtol=1e-4)


def test_laplace_is_doubted_where_it_halves_a_standard_deviation(tmp_path):
    formula, options = "y ~ x + (1 | village) + (1 | mother)", {"family": "binomial"}
    with pytest.warns(hj.FitWarning, match=r"'mother' too small.*hj\.Quadrature"):
        doubted = hj.fit(formula, families(), **options)
    asked = hj.fit(formula, families(), integrate="laplace", **options)
    exact = hj.fit(formula, families(), integrate=hj.Quadrature(9), **options)
    small, right = (np.sqrt(fit.varcomp["mother"].iloc[0, 0]) for fit in (asked, exact))
    assert small < 0.7 * right
    assert right == pytest.approx(2, abs=0.5)
    check = asked.check_laplace()
    assert check.verdict.startswith("poor")
    assert check.verdict in repr(check)
    assert check.dtype == float
    assert check["loglik"] == pytest.approx(
        exact.model.objective(asked.params), abs=4 * check["mc_error"]
    )
    for fit in (doubted, exact):
        fit.save(tmp_path / f"{fit is exact}")
    assert hj.load(tmp_path / "True").summary().__repr__() == repr(exact.summary())
    with pytest.warns(hj.FitWarning, match="too small"):
        hj.load(tmp_path / "False")


def test_laplace_is_trusted_where_it_is_good():
    fit = hj.fit(
        "incidence ~ period + (1 | herd)", hj.datasets.cbpp(), family="binomial", trials="size"
    )
    assert fit.check_laplace().verdict.startswith("good")
