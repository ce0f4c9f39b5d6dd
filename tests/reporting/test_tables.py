"""Tidy frames, tables of several fits, updates, and tests of terms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.support import assert_same_fit, frame, load

SLEEP, CATS, CBPP = hj.datasets.sleepstudy(), hj.datasets.cats(), hj.datasets.cbpp()


@pytest.fixture(scope="module")
def sleep():
    return hj.fit("reaction ~ days + (days | subject)", SLEEP)


def test_the_tidy_frame_joins_the_table_and_the_intervals(sleep):
    tidy, limits = sleep.tidy(level=0.9), sleep.confint(level=0.9)
    assert_allclose(tidy.loc[limits.index, ["lower", "upper"]], limits)
    assert_allclose(
        tidy.query("part == 'coef'").set_index("term")[list(sleep.table())], sleep.table()
    )
    assert np.isnan(tidy.loc["scale_coef.Intercept", "p_value"])

    def spreads(p):
        G = p["varcomp"]["subject"]
        return {
            "a": np.e ** p["scale_coef"][0],
            "b": G[1, 1] ** 0.5,
            "c": G[0, 1] / (G[0, 0] * G[1, 1]) ** 0.5,
        }

    rows = tidy.loc[["sigma", "sd.subject.days", "cor.subject.Intercept,days"], ["estimate", "se"]]
    assert_allclose(rows, sleep.derive(spreads)[["estimate", "se"]], rtol=1e-6)


def test_only_what_is_on_a_log_scale_is_exponentiated():
    fit = hj.fit("incidence ~ period + (1 | herd)", CBPP, family="binomial", trials="size")
    plain, odds, ends = fit.tidy(), fit.tidy(exponentiate=True), ["estimate", "lower", "upper"]
    assert odds["exponentiated"].tolist() == [True] * 4 + [False] * 2
    assert_allclose(odds[ends][:4], np.exp(plain[ends][:4]))
    assert_allclose(odds[ends][4:], plain[ends][4:])
    assert_allclose(odds["p_value"], plain["p_value"])


def test_the_summary_names_variances_and_does_not_test_a_unit(sleep):
    lines = str(sleep).splitlines()
    header = next(line for line in lines if line.startswith("Random effects"))
    assert header.split()[2:] == ["variance", "covariance", "se", "sd", "cor"]
    assert lines[-1].split() == ["Residual", "654.94", "77.186", "25.592"]
    assert "log sigma" not in str(sleep)
    for scale, tested in (("~ sex", [False, True]), ("~ 0 + sex + body_wt", [False, False, True])):
        rows = str(hj.fit("heart_wt ~ body_wt", CATS, scale=scale)).splitlines()[-len(tested) :]
        assert [len(row.split()) > 3 for row in rows] == tested


def test_fits_side_by_side_escape_their_names(sleep):
    odd = r"a_b & <c>|50% #1 {x} $\ ~^"
    data = SLEEP.rename(columns={"days": "day_no"})
    table = hj.side_by_side({odd: hj.fit("reaction ~ day_no", data), "mixed": sleep})
    numbers = table.to_frame()
    assert numbers.index[:4].tolist() == ["coef.Intercept", "coef.day_no", "coef.days", "sigma"]
    assert numbers.loc["coef.days", ("mixed", "se")] == sleep.coef_se["days"]
    assert numbers.loc["aic", ("mixed", "estimate")] == sleep.aic
    assert "a_b &amp; &lt;c&gt;|50%" in table.to_html()
    assert r"a\_b \& \<c\>\|50% #1 {x} \$\\ \~^" in table.to_markdown()
    latex = table.to_latex()
    assert r"a\_b \& \textless{}c\textgreater{}\textbar{}50\% \#1 \{x\} \$\textbackslash{}" in latex
    assert r"day\_no & 10.5 (1.2) &  \\" in latex
    assert "10.5 [7.2, 13.7]" in str(hj.side_by_side([sleep], "days", show="interval"))


def test_an_aic_table_ranks_fits_that_compare():
    fits = {
        x: hj.fit(f"heart_wt ~ {x}", CATS, method="ml") for x in ("sex", "body_wt", "log(body_wt)")
    }
    table = hj.aic_table(fits)
    assert table.index.tolist() == ["body_wt", "log(body_wt)", "sex"]
    assert table["weight"].iloc[0] / table["weight"].iloc[1] == pytest.approx(
        np.exp(table["delta"].iloc[1] / 2)
    )
    assert_allclose(table["aicc"] - table["aic"], 24 / 140)
    for changes, message in (
        ({"method": "reml"}, "REML fit does not compare"),
        ({"data": CATS[1:]}, "different rows"),
        ({"formula": "log(.) ~ ."}, "different rows or responses"),
    ):
        with pytest.raises(hj.InputError, match=f"'sex' and 'other' do not compare.*{message}"):
            hj.aic_table(fits | {"other": fits["sex"].update(**changes)})


def test_means_and_comparisons_pool():
    fits = [hj.fit("y ~ g", frame(seed=seed)) for seed in range(3)]
    pairs, whole = hj.pool([fit.means("g").contrast("control") for fit in fits]), hj.pool(fits)
    assert pairs["contrast"].tolist() == ["b - a", "c - a"]
    assert_allclose(pairs.drop(columns="contrast"), whole[1:])
    assert hj.pool([fit.means("g") for fit in fits])["se"][0] == pytest.approx(whole["se"].iloc[0])
    with pytest.raises(hj.InputError, match="Result 1 has other rows"):
        hj.pool([fits[0], fits[1].update("~ x")])
    with pytest.raises(hj.InputError, match="log scale"):
        hj.pool([fits[0].means("g", part="sigma", at={}).table.assign(exponentiated=True)] * 2)


@pytest.mark.parametrize(
    ("changes", "formula", "options"),
    [
        ({"formula": "~ . + z"}, "y ~ x * g + z", {}),
        ({"formula": ". ~ . - x:g - 1"}, "y ~ 0 + x + g", {}),
        ({"formula": "I(2 * .) ~ x"}, "I(2 * y) ~ x", {}),
        ({"scale": "~ . + z"}, "y ~ x * g", {"scale": "~ x + z"}),
        ({"scale": None, "weights": None}, "y ~ x * g", {"scale": None, "weights": None}),
        ({"family": hj.StudentT(nu=5)}, "y ~ x * g", {"family": hj.StudentT(nu=5)}),
        (
            {"data": frame(seed=1), "method": "ml"},
            "y ~ x * g",
            {"data": frame(seed=1), "method": "ml"},
        ),
    ],
)
def test_an_update_is_the_fit_that_its_arguments_give(changes, formula, options):
    usual = {"data": frame(), "scale": "~ x", "weights": "w", "fixed": {"coef.x": 2.0}}
    updated = hj.fit("y ~ x * g", **usual).update(**changes)
    assert_same_fit(updated, hj.fit(formula, **usual | options))


def test_an_update_changes_random_terms_and_keeps_what_was_done_to_the_rows(sleep):
    simpler = hj.fit("reaction ~ days + (1 | subject)", SLEEP)
    assert_same_fit(sleep.update("~ . - (days|subject) + (1 | subject)"), simpler)
    assert_same_fit(sleep.update("~ . - (days | subject)"), hj.fit("reaction ~ days", SLEEP))
    scan = simpler.outliers()
    assert scan.delete([56]).update(method="ml").nobs == 179
    assert scan.downweight([56]).update(method="ml").shifts.index.tolist() == ["row 56"]
    for changes, message in (
        ({"formula": "~ . - (1 | days)"}, "no term"),
        ({"famly": "t"}, "'family'"),
    ):
        with pytest.raises(hj.InputError, match=message):
            sleep.update(**changes)


def made_elsewhere():
    knot = 3.0  # noqa: F841
    return hj.fit("reaction ~ np.maximum(days, knot)", SLEEP)


UNCHANGED = {
    "scope": made_elsewhere,
    "dot": lambda: hj.fit("volume ~ .", hj.datasets.trees()),
    "matrix": lambda: hj.fit(SLEEP["reaction"], np.vander(SLEEP["days"], 2)),
    "visits": lambda: hj.fit(
        "distance ~ sex", hj.datasets.orthodont(), correlation=hj.Unstructured("age", by="subject")
    ),
    "ordinal": lambda: hj.fit(
        "rating ~ temp", load("wine.csv"), family="ordinal", formulas={"thresholds": "~ contact"}
    ),
    "multinomial": lambda: hj.fit("sureness ~ prod", load("soup.csv"), family="multinomial"),
    "censored": lambda: hj.fit(
        "time ~ age", load("lung.csv"), family=hj.Censored("weibull", right="censored")
    ),
    "known": lambda: hj.fit("y ~ x", frame(), variances="w"),
    "following": lambda: hj.fit("volume ~ diameter", hj.datasets.trees(), scale="~ log(fitted)"),
    "curve": lambda: hj.fit(
        "volume ~ a * diameter^b",
        hj.datasets.trees(),
        nonlinear={"a": "~ 1", "b": "~ 1"},
        start={"b": 2},
    ),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_an_update_with_no_changes_changes_nothing(name):
    fit = UNCHANGED[name]()
    again = fit.update()
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(again.tidy(), fit.tidy(), rtol=1e-4)
    assert again.means().table["se"].notna().all()
    assert name == "following" or again.drop1()["aic"].notna().all()
    if name == "visits":
        assert fit.update(correlation=None).sigma is not None


def test_dropping_a_term_is_comparing_ml_fits():
    fit = hj.fit("y ~ x * g + z", frame(), scale="~ x")
    table, whole = fit.drop1(), fit.update(method="ml")
    assert table.index.tolist() == ["none", "z", "x:g", "scale_coef.x"]
    smaller = [whole.update("~ . - z"), whole.update("~ . - x:g"), whole.update(scale="~ 1")]
    tests = [hj.compare(each, whole).loc[1, ["statistic", "df", "p_value"]] for each in smaller]
    assert_allclose(table[["statistic", "df", "p_value"]][1:], tests, rtol=1e-6)


def test_the_bootstrap_test_finds_the_exact_f_test():
    null = hj.fit("y ~ x + z", frame(12), method="ml")
    larger = null.update("~ . + g")
    exact = larger.update(method="reml").anova().loc["g", "p_value"]
    test = hj.compare(larger, null, method="bootstrap", replicates=4000).loc[0]
    assert (
        abs(test["p_value"] - exact)
        < 3 * test["mc_se"]
        < abs(hj.compare(null, larger)["p_value"][1] - exact)
    )
    assert test["failed"] == 0


def test_the_intraclass_correlation_has_nearly_its_exact_interval():
    data = load("dyestuff.csv")
    fit = hj.fit("dye_yield ~ (1 | batch)", data)
    ratio = stats.f_oneway(*(rows for _, rows in data.groupby("batch")["dye_yield"])).statistic
    exact = ratio / np.array([1, *stats.f.ppf([0.975, 0.025], 5, 24)])
    found = fit.icc(method="profile")[["estimate", "lower", "upper"]].iloc[0]
    assert_allclose(found, (exact - 1) / (exact + 4), atol=0.03)
    assert 0 < fit.icc()["lower"].iloc[0] < fit.icc()["upper"].iloc[0] < 1


def test_only_some_effects_are_predicted(sleep):
    oats = hj.fit("yield ~ nitro + (1 | block/variety)", data := hj.datasets.oats())
    expected = (
        oats.predict(random="zero")["mean"]
        + oats.ranef()["block"].loc[data["block"], "Intercept"].to_numpy()
    )
    assert_allclose(oats.predict(random="block")["mean"], expected)
    band = oats.predict(data[["nitro", "block"]], ["block"], "confidence")
    assert_allclose(band["mean"], expected)
    assert_allclose(
        oats.predict(None, list(oats.varcomp), "confidence"), oats.predict(interval="confidence")
    )
    shifted = (
        sleep.predict(random=["subject.Intercept"])["mean"] - sleep.predict(random="zero")["mean"]
    )
    assert_allclose(shifted[::10], sleep.ranef()["subject"]["Intercept"])
    herds = hj.fit("incidence ~ period + (1 | herd)", CBPP, family="binomial", trials="size")
    assert_allclose(herds.predict(CBPP[["period"]], []), herds.predict(random="zero"))
    with pytest.raises(hj.InputError, match="An effect in random must be one of 'subject'"):
        sleep.predict(random=["days"])


@pytest.mark.parametrize("family", ["normal", hj.StudentT(nu=6)], ids=["normal", "t"])
def test_log_squared_residuals_find_a_mixed_models_scale(family):
    rng, group = np.random.default_rng(0), np.arange(3000) // 10
    x = rng.uniform(-1, 1, 3000)
    noise = rng.normal(size=3000) if family == "normal" else rng.standard_t(6, 3000)
    data = {"y": 5 * rng.normal(size=300)[group] + np.exp(1 + 0.4 * x) * noise, "x": x, "g": group}
    fit = hj.fit("y ~ x + (1 | g)", data, family=family)
    assert fit.residuals("log_squared").mean() == pytest.approx(2, abs=0.15)
    assert np.polyfit(*fit.added_variable("x").to_numpy().T, 1)[0] == pytest.approx(0.75, abs=0.17)


def test_a_conditional_prediction_is_exponentiated():
    fit = hj.fit("log(reaction) ~ days + (days | subject)", SLEEP)
    logs, back = (fit.predict(interval="prediction", exponentiate=each) for each in (False, True))
    assert_allclose(back[["median", "lower", "upper"]], np.exp(logs[["mean", "lower", "upper"]]))
    assert_allclose(back["mean"], np.exp(logs["mean"] + fit.sigma**2 / 2))


def test_the_figures_show_the_tables(sleep):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    oats = hj.fit("yield ~ variety * C(nitro) + (1 | block/variety)", hj.datasets.oats())
    means = oats.means("nitro", by="variety")
    centre, bars = oats.plot("interaction", "nitro:variety").lines[-2:]
    assert_allclose(centre.get_ydata(), means.table["estimate"][-4:])
    assert_allclose(bars.get_ydata().reshape(4, 3)[:, :2], means.table[["lower", "upper"]][-4:])
    ax = (pairs := means.pairs()).plot()
    assert ax.get_yticklabels()[0].get_text() == "Golden Rain:  0 - 0.2"
    assert_allclose(ax.lines[0].get_xdata(), pairs.query("p_value < 0.05")["estimate"])

    first = sleep.plot("curves")[0]
    assert first.get_title() == "s308"
    assert_allclose(first.lines[1].get_ydata()[[0, -1]], sleep.predict()["mean"][[0, 9]])
    assert_allclose(first.lines[2].get_ydata(), SLEEP["reaction"][:10])
    assert len(sleep.plot("curves", ax=pyplot.subplots()[1]).collections[0].get_segments()) == 18
    with pytest.raises(hj.InputError, match="a number that varies within 'subject'"):
        sleep.plot("curves", "dose")

    many = hj.fit("y ~ x + (1 | k)", frame(800).assign(k=lambda d: d.z.rank() // 4))
    order = many.ranef()["k"]["Intercept"].sort_values().index
    named = {float(text.get_text()) for text in many.plot("effects").texts}
    assert named == {*order[:3], *order[-3:]}
    pyplot.close("all")


def test_tables_refuse_what_does_not_belong_together():
    trees = hj.datasets.trees()
    plain, logged = (hj.fit(f"{y} ~ diameter", trees) for y in ("volume", "log(volume)"))
    with pytest.raises(hj.InputError, match="of different things"):
        hj.pool([plain, logged])
    with pytest.warns(hj.FitWarning, match="hold covariates at different values"):
        hj.pool([plain.means(at={"diameter": each}) for each in (10, 12)])
    with pytest.raises(hj.InputError, match="'2' is a Means"):
        hj.side_by_side([plain, plain.means()])
    with pytest.warns(hj.FitWarning, match="in another order"):
        plain.table(cluster=trees["height"].iloc[::-1], correction="CR1")
