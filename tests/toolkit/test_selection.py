"""Cross-validation and stepwise selection, against loops of ordinary fits."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.support import MEAN, SCALE, assert_same_fit, frame

DATA = frame(120)


@pytest.mark.parametrize("options", [{}, {"family": hj.StudentT(4), "weights": "w", "offset": "o"}])
def test_each_fold_is_predicted_by_a_fit_to_the_others(options):
    fit = hj.fit(MEAN, DATA, scale=SCALE, **options)
    worst = {"worst": lambda held: (held.y - held["mean"]).abs().max()}
    result = fit.cross_validate(4, seed=3, metrics=worst)
    assert result.table.rows.tolist() == [30] * 4
    law = stats.t(4) if options else stats.norm()
    for k, row in result.table.iterrows():
        own = result.predictions.fold == k
        predicted = hj.fit(MEAN, DATA[~own], scale=SCALE, **options).predict(DATA[own])
        error = DATA.y[own] - predicted["mean"]
        assert_allclose(result.predictions.sigma[own], predicted.sigma, rtol=1e-6)
        test, z = stats.kstest(error / predicted.sigma, law.cdf), error / predicted.sigma
        expected = [error.abs().mean(), (error**2).mean(), (error**2).mean() ** 0.5]
        expected += [np.mean(law.logpdf(z) - np.log(predicted.sigma)), *test, error.abs().max()]
        names = ["mae", "mse", "rmse", "log_score", "ks", "ks_p", "worst"]
        assert_allclose(row[names].astype(float), expected, rtol=1e-5)
    assert result.summary().loc["mae"].tolist() == [result.table.mae.mean(), result.table.mae.std()]
    assert not result.predictions.fold.equals(fit.cross_validate(4, seed=4).predictions.fold)


def test_leaving_one_out_gives_the_deletion_residuals():
    fit = hj.fit(MEAN, DATA)
    held = fit.cross_validate(len(DATA)).predictions
    assert_allclose(held.y - held["mean"], fit.residuals("deletion"), atol=1e-7)


def test_folds_by_label_skip_dropped_rows_and_report_what_is_inestimable():
    data = DATA.assign(x=DATA.x.where(DATA.index != 0), rare=(DATA.g == "b") & (DATA.z > 0))
    with pytest.warns(hj.FitWarning, match="Dropped 1"):
        fit = hj.fit("y ~ x + rare", data, scale=SCALE)
    for folds in ("g", data.g.to_numpy()):
        with pytest.warns(hj.FitWarning, match=r"fold\(s\) 'b' \(1 not_estimable\)"):
            result = fit.cross_validate(folds)
        assert result.table.status.to_dict() == {
            "a": "converged",
            "b": "not_estimable",
            "c": "converged",
        }
        assert result.predictions["mean"].isna().equals((data.g == "b") | (data.index == 0))
    for folds in (1, 500, 2.5, "h", [1, 2], np.zeros(len(data))):
        with pytest.raises(hj.InputError):
            fit.cross_validate(folds)


def test_binomial_folds_are_scored_as_counts():
    data = DATA.assign(y=np.random.default_rng(0).binomial(5, stats.logistic.cdf(DATA.x)))
    held = hj.fit("y ~ x", data, family="binomial", trials=5).cross_validate("g").predictions
    own = data.g == "a"
    p = hj.fit("y ~ x", data[~own], family="binomial", trials=5).predict(data[own])["mean"]
    assert_allclose(held["mean"][own], 5 * p, rtol=1e-6)
    assert_allclose(held.loglik[own], stats.binom.logpmf(data.y[own], 5, p), rtol=1e-6)


def subsets(terms):
    sizes = range(len(terms) + 1)
    return [" + ".join(("1", *c)) for k in sizes for c in itertools.combinations(terms, k)]


def test_both_directions_reach_the_best_subset(compilations):
    full = {"formula": "y ~ x + z + o", "scale": "~ x + w"}
    fit = hj.fit(data=DATA, **full)
    held = {}
    for location, scale in itertools.product(subsets(["x", "z", "o"]), subsets(["x", "w"])):
        fixed = {f"coef.{t}": 0 for t in "xzo" if t not in location}
        fixed |= {f"scale_coef.{t}": 0 for t in "xw" if t not in scale}
        held[location, scale] = hj.fit(data=DATA, method="ml", fixed=fixed, **full).bic
    assert min(held, key=held.get) == ("1 + x + z", "1 + x")
    expected, empty = hj.fit(MEAN, DATA, scale=SCALE), hj.fit("y ~ 1", DATA)
    before = len(compilations)
    backward, forward = fit.stepwise("bic"), empty.stepwise(lambda fit: fit.bic, **full)
    assert len(compilations) == before
    for chosen in (backward, forward):
        assert_same_fit(chosen, expected)
        assert chosen.steps.criterion.iloc[-1] == pytest.approx(min(held.values()))
        assert chosen.steps.criterion.is_monotonic_decreasing
    assert set(backward.steps.change) == {"start", "- coef.o", "- scale_coef.w"}
    assert_allclose(backward.predict(DATA[["x", "z"]]), expected.predict())
    assert not hasattr(fit, "steps")


def test_interactions_keep_their_margins_and_kept_terms_stay():
    data = DATA.assign(y=DATA.y + 3 * DATA.o * DATA.w - 3.75 * DATA.o).rename(columns={"w": "a b"})
    formula = "{y / 2} ~ x + z + g + o * center(`a b`) + {x**2}"
    fit = hj.fit(formula, data, scale="~ x + g", method="ml")
    chosen = fit.stepwise("bic", keep="scale_coef.g")
    assert set(chosen.steps.change) == {"start", "- coef.g", "- coef.x ** 2"}
    expected = hj.fit("{y / 2} ~ x + z + o * center(`a b`)", data, scale="~ x + g", method="ml")
    assert_same_fit(chosen, expected)


def test_plain_matrices_are_selected_by_column():
    X = DATA[["x", "z", "o"]].assign(one=1.0)
    chosen = hj.fit(DATA.y, X, scale=X[["one", "x", "o"]]).stepwise("bic")
    assert (chosen.coef == 0).tolist() == [False, False, True, False]
    assert chosen.loglik == pytest.approx(hj.fit(MEAN, DATA, scale=SCALE).loglik)


def test_random_effects_stay():
    data = hj.datasets.sleepstudy().assign(noise=np.random.default_rng(0).normal(size=180))
    fit = hj.fit("reaction ~ noise + (1 | subject)", data)
    chosen = fit.stepwise("bic", formula="~ days + noise")
    assert chosen.coef.index.tolist() == ["Intercept", "days"]
    assert chosen.loglik == pytest.approx(-893.2325, abs=1e-3)
    with pytest.raises(hj.InputError, match="Random effects are not selected"):
        fit.stepwise(formula="~ noise + (days | subject)")


def test_unbounded_candidates_are_passed_over_and_bad_arguments_refused():
    fit = hj.fit(MEAN, DATA.assign(lone=DATA.index == 5), scale=SCALE)
    with pytest.warns(hj.FitWarning, match="passed over"):
        assert_same_fit(fit.stepwise(scale="~ x + lone"), fit)
    for options, message in (
        ({"criterion": "cp"}, "criterion"),
        ({"scale": "~ z"}, "must contain the fit's term 'scale_coef.x'"),
        ({"formula": "~ 0 + x + z"}, "lacks an intercept"),
        ({"keep": "coef.q"}, "no parameter"),
    ):
        with pytest.raises(hj.InputError, match=message):
            fit.stepwise(**options)
