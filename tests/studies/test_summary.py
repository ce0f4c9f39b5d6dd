"""Summaries against closed forms, and Monte Carlo errors against the spread of repeated studies."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hetjax as hj
from hetjax.studies import measures
from hetjax.studies.results import Part
from tests.studies.common import moments, normals, plain
from tests.support import frame


def test_measures_match_normal_theory():
    result = plain(40_000, estimators={"m": moments}, grid={"n": [5]}, chunk_size=None)
    row = result.summary({"mean": 0.9}, level=0.9, alpha=0.01).loc[5, "m", "mean"]
    sd, (z90, z99) = 2 / np.sqrt(5), stats.norm.isf([0.05, 0.005])
    off, away = stats.nct(4, 0.1 / sd), stats.nct(4, 1 / sd)
    expected = {
        "mean": 1,
        "bias": 0.1,
        "sd": sd,
        "rmse": np.hypot(sd, 0.1),
        "median": 1,
        "iqr": 2 * stats.norm.ppf(0.75) * sd,
        "mean_se": sd * special.gamma(2.5) / np.sqrt(2),
        "coverage": off.cdf(z90) - off.cdf(-z90),
        "rejection": away.sf(z99) + away.cdf(-z99),
    }
    assert expected.keys() == set(measures.MEASURES)
    for name, value in expected.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_mcse"] < 0.03, name


def test_monte_carlo_errors_are_the_spread_over_repeated_studies():
    rng, quantity = np.random.default_rng(0), measures.Quantity(0, {"se": 1})

    def once():
        values = np.column_stack([rng.gamma(3, size=800), rng.uniform(0.5, 2, 800)])
        return measures.measure(Part((), values, np.zeros(800, int)), quantity, 2.5, 0.95, 0.05)

    rows = [once() for _ in range(1000)]
    for name in measures.MEASURES:
        values, errors = np.array([(row[name], row[f"{name}_mcse"]) for row in rows]).T
        assert errors.mean() == pytest.approx(values.std(), rel=0.08), name


def test_infinite_estimates_keep_their_median_and_missing_ones_are_counted():
    def estimator(y, n):
        return {
            "nu": jnp.where(y[0] > 2, jnp.inf, y[0]),
            "se": {"nu": jnp.where(y[0] > 2, jnp.nan, 1.0)},
            "gappy": jnp.where(y[1] > 1, y[1], jnp.nan),
            "never": jnp.nan,
            "always": jnp.inf,
            "converged": True,
        }

    result = plain(301, estimators={"e": estimator}, grid={"n": [5]})
    table, data = result.summary({"nu": 1, "always": np.inf}).loc[5, "e"], result.to_frame()
    nu = table.loc["nu"]
    assert (nu["mean"], nu["median"]) == (np.inf, data.nu.median())
    assert 0 < nu.median_mcse < 0.3
    assert nu.infinite == nu.no_interval == np.isinf(data.nu).sum()
    assert nu.coverage == pytest.approx(np.mean(np.abs(data.nu[np.isfinite(data.nu)] - 1) < 1.96))
    assert table.failed.tolist() == [0, data.gappy.isna().sum(), 301, 0]
    assert table.loc["gappy", "mean"] == pytest.approx(data.gappy.mean())
    assert table.loc["always", ["median", "bias"]].tolist() == [np.inf, 0]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["x", "se.x", "y", "y_se"], {"x": {"se": 1}, "y": {"se": 3}}),
        (["b[0]", "b_se[0]", "lower.b[0]"], {"b[0]": {"se": 1, "lower": 2}}),
        (["a.coef.x", "a.se.coef.x", "case.x"], {"a.coef.x": {"se": 1}, "case.x": {}}),
        (["estimate", "se", "p_value"], {"estimate": {"se": 1, "p_value": 2}}),
        (["x", "y", "se", "p_value"], {"x": {}, "y": {}, "se": {}, "p_value": {"p_value": 3}}),
        (["coef.dose", "coef.do", "se.coef.do"], {"coef.dose": {}, "coef.do": {"se": 2}}),
        (["coef.upper", "se.coef.upper"], {"coef.upper": {"se": 1}}),
        (["lrt_p_value"], {"lrt_p_value": {"p_value": 0}}),
    ],
)
def test_companions_are_found_by_name(names, expected):
    assert {k: q.companions for k, q in measures.quantities(names).items()} == expected


def test_limits_and_p_values_come_before_standard_errors():
    def estimator(y, n):
        return moments(y, n) | {"mean_lower": y.min(), "p_value.mean": jnp.where(y[0] > 1, 0.05, 1)}

    result = plain(4000, estimators={"e": estimator}, grid={"n": [3]})
    row = result.summary({"mean": 1}).loc[3, "e", "mean"]
    assert abs(row.coverage - 7 / 8) < 3 * row.coverage_mcse
    assert abs(row.rejection - 1 / 2) < 3 * row.rejection_mcse


def test_truth_may_vary_by_cell_and_must_name_something():
    result = plain(10, estimators={"e": lambda y, n: {"two": y[:2], "n": y[0]}})
    for truth in (lambda n: {"two": [n, 1], "n": 2}, {"two[0]": lambda n: n, "two": 1, "n": 2}):
        assert result.summary(truth).truth.tolist() == [5, 1, 2, 12, 1, 2]
    for truth, message in (
        ({"tow": 1}, "'tow', which no estimator gives. Did you mean 'two'"),
        ({"two": [1, 2, 3]}, r"must have shape \(2,\)"),
        ([1, 2], "truth must be a dict"),
        ({"two": lambda: 1}, r"truth for 'two' must take \(n\)"),
    ):
        with pytest.raises(hj.InputError, match=message):
            result.summary(truth)


def test_an_arrays_truth_goes_by_name_across_models():
    data, truth = frame(20), {"coef": [1.0, 2.0, 0.0], "scale_coef": [0.0]}
    formulas = {"full": "y ~ x + z", "reduced": "y ~ z", "turned": "y ~ z + x"}
    models = {name: hj.from_formula(text, data) for name, text in formulas.items()}

    def run(*names):
        estimators = {name: lambda y, m=models[name]: {"fit": m.estimate(y)} for name in names}
        return hj.study(lambda key: models["full"].simulate(key, truth), estimators, replicates=4)

    table = run("reduced", "full").summary({"fit": truth}).truth
    assert table["reduced"].iloc[:2].to_dict() == {"fit.coef.Intercept": 1, "fit.coef.z": 0}
    assert "fit.status" not in table["full"]
    both = run("full", "turned")
    with pytest.raises(hj.InputError, match=r"'full' and 'turned' have 'fit.coef' in different"):
        both.summary({"fit": truth})
    named = both.summary({"fit.coef": pd.Series({"z": 0.0, "x": 2.0}), "fit.loglik": None}).truth
    assert named.xs("fit.coef.x", level="quantity").tolist() == [2, 2]
    with pytest.raises(hj.InputError, match=r"For the estimator 'reduced'.*by name"):
        run("reduced").summary({"fit": truth})


def test_the_plots_axis_follows_the_grid():
    from matplotlib.figure import Figure

    def plot(x, name="value"):
        def estimator(y, n, w):
            return {"value": y[0], "endless": y[0] + (jnp.inf if n == 5 else 0)}

        grid = {"n": [200, 5, 10], "w": [None, 2]}
        result = plain(
            8, simulate=lambda key, n, w: normals(key, 2), estimators={"e": estimator}, grid=grid
        )
        return result.plot(name, "median", x, ax=Figure().subplots())

    ax = plot("n")
    assert [c.get_label() for c in ax.containers] == ["e, w = None", "e, w = 2"]
    assert ax.get_xscale() == "log"
    assert_allclose(np.array(ax.containers[0][0].get_xdata(), float), [5, 10, 200], rtol=0.05)
    assert [label.get_text() for label in plot("w").get_xticklabels()] == ["None", "2"]
    assert plot("n", "endless").get_title("right") == "2 of 6 points are infinite or undefined"


def test_the_plot_shows_the_summary():
    from matplotlib.figure import Figure

    result = plain()
    table = result.summary({"first": 1}).xs("first", level="quantity")
    ax = result.plot(truth={"first": 1}, ax=Figure().subplots())
    assert [c.get_label() for c in ax.containers] == ["moments", "extreme"]
    line, _, (bars,) = ax.containers[0]
    own = table.xs("moments", level="estimator")
    assert_allclose(np.array(line.get_ydata(), float), own.bias)
    assert_allclose([np.ptp(s[:, 1]) for s in bars.get_segments()], 4 * own.bias_mcse)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("n", "bias of first")
    assert plain(grid=[{"n": 5}]).plot("mean", "sd", "estimator", ax=Figure().subplots()).lines
    with pytest.raises(hj.InputError, match="coverage of 'largest' needs"):
        result.plot("largest", "coverage")
