"""Power by simulation, against the noncentral t and F of balanced designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hetjax as hj

TRIAL = pd.DataFrame({"cluster": np.repeat(range(8), 5), "arm": np.repeat([0, 1], 20)})
TRUTH = {"coef": [0.0, 1.5], "sigma": 1.0, "sd.cluster.Intercept": 1.0}
COUNT = 4000


def t_power(noncentrality, df):
    return stats.ncf.sf(stats.f.ppf(0.95, 1, df), 1, df, noncentrality**2)


def trial_power(clusters, size, effect=1.5):
    return t_power(effect / np.sqrt(4 * (1 + 1 / size) / clusters), clusters - 2)


def assert_within_error(table, wanted):
    assert (abs(table["power"] - wanted) < 3.5 * table["mc_se"]).all()
    assert (table["lower"] < table["power"]).all()
    assert not table["failed"].any()


@pytest.fixture(scope="module")
def trial():
    return hj.from_formula("~ arm + (1 | cluster)", TRIAL)


def test_a_curve_in_clusters_and_the_size_that_it_needs(trial):
    sizes = np.array([6, 8, 12, 16, 20, 26])
    curve = trial.power("arm", TRUTH, COUNT, df="kenward_roger", along="cluster", values=sizes)
    assert_within_error(curve, trial_power(sizes, 5))
    needed = optimize.brentq(lambda count: trial_power(count, 5) - 0.8, 6, 40)
    assert abs(curve.needed()["estimate"] - needed) < 3 * curve.needed()["mc_se"] < 1
    assert curve.plot().get_xlabel() == "cluster"
    with pytest.raises(hj.InputError, match=r"does not cross 0\.999"):
        curve.needed(0.999)


def test_a_curve_in_the_rows_of_each_cluster(trial):
    curve = trial.power("arm", TRUTH, COUNT, within="cluster", values=[4, 12])
    assert_within_error(curve, trial_power(8, np.array([4, 12])))


def test_a_curve_in_the_effect(trial):
    effects = np.array([1e-9, 1, 3])
    curve = trial.power("arm", TRUTH, COUNT, along="coef.arm", values=effects)
    assert_within_error(curve, trial_power(8, 5, effects))


def test_sizes_are_chosen_around_the_target():
    model = hj.from_formula("~ arm", {"arm": np.repeat(["a", "b"], 6)})
    curve = model.power("arm", {"coef": [0, 0.5], "sigma": 1}, COUNT, along="rows", target=0.9)
    sizes = curve.index.to_numpy()
    assert_within_error(curve, t_power(0.5 * np.sqrt(sizes / 4), sizes - 2))
    assert curve.needed()["estimate"] == pytest.approx(170, abs=9)


def test_the_likelihood_ratio_test_of_a_variance_has_the_power_of_its_f_test(trial):
    def ratio(f):  # of the balanced one-way design, by REML
        return 38 * np.log((6 * f + 32) / 38) - 6 * np.log(f)

    critical = optimize.brentq(lambda f: ratio(f) - stats.chi2.isf(0.1, 1), 1, 20)
    table = trial.power("varcomp.cluster", TRUTH, COUNT, test="lrt")
    assert_within_error(table, stats.f.sf(critical / 6, 6, 32))


def test_failed_fits_count_against_the_power():
    model = hj.from_formula("~ arm", {"arm": [0, 1] * 5}, family="binomial")
    with pytest.warns(hj.FitWarning, match="count as not rejecting"):
        table = model.power("arm", {"coef": [-2, 4]}, 200)
    assert table["failed"].item() > 100
    assert table["power"].item() < 0.3


@pytest.mark.parametrize(
    ("hypothesis", "options", "message"),
    [
        ("varcomp.cluster", {}, 'test="lrt"'),
        ("arm", {"test": "lrt"}, 'method="ml"'),
        ("arm", {"along": "arm", "values": [1]}, "'coef.arm'"),
        ("arm", {"along": "rows"}, "within="),
        ("arm", {"along": "cluster", "values": [2.5]}, "whole numbers"),
        ("arm", {"along": "sigma"}, "`values`"),
        ("arm", {"params": {"coef.arm": 1}}, "no value for 'coef.Intercept'"),
    ],
)
def test_mistakes_are_named(trial, hypothesis, options, message):
    with pytest.raises(hj.InputError, match=message):
        trial.power(hypothesis, **{"params": TRUTH} | options)
