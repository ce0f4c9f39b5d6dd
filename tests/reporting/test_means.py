"""Marginal means and slopes against predictions, closed forms and the delta method of `derive`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from hetjax.inference.means.multiplicity import adjusted
from tests.support import frame, load

OATS, CBPP, DENTAL = hj.datasets.oats(), hj.datasets.cbpp(), hj.datasets.orthodont()
TREES = hj.datasets.trees()
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def assert_derived(table, fit, function, rtol=1e-6):
    expected = fit.derive(function)
    assert_allclose(table[["estimate", "se"]], expected[["estimate", "se"]], rtol=rtol)


@pytest.mark.parametrize("df", [1.0, 3.5, 20.0, 400.0])
@pytest.mark.parametrize("means", [3, 12, 60])
def test_tukeys_law_is_scipys(means, df):
    count = means * (means - 1) // 2
    t = np.resize([0.3, 1.5, 2.5, 4.0, 5.0], count)
    p_value, critical = adjusted("tukey", t, np.full(count, df), np.eye(count), 0.95)
    law = stats.studentized_range(means, df)
    assert_allclose(p_value[:3], law.sf(np.sqrt(2) * t[:3]), rtol=2e-4)
    assert law.sf(np.sqrt(2) * critical[0]) == pytest.approx(0.05, rel=2e-4)


def test_the_multivariate_t_is_tukeys_for_pairs_and_sidaks_for_independent_normals():
    unit, t = np.eye(5), np.linspace(0.2, 9, 10)
    pairs = np.array([a - b for j, a in enumerate(unit) for b in unit[j + 1 :]]) / np.sqrt(2)
    for df in (np.full(10, 6.0), np.full(10, np.inf)):
        assert_allclose(*(adjusted(k, t, df, pairs, 0.95) for k in ("mvt", "tukey")), rtol=3e-3)
    sidak = -np.expm1(10 * np.log1p(-2 * stats.norm.sf(t)))
    assert_allclose(adjusted("mvt", t, df, np.eye(10), 0.95)[0], sidak, rtol=3e-3)


def test_a_population_mean_is_the_integral_over_effects():
    fit = hj.fit("incidence ~ period + (1 | herd)", CBPP, family="binomial", trials="size")

    def means(p):
        etas = p["coef"][0] + jnp.append(0.0, p["coef"][1:])
        return (
            jax.nn.sigmoid(etas[:, None] + p["varcomp"]["herd"][0] ** 0.5 * NODES[None]) @ WEIGHTS
        )

    table = fit.means("period", on="response", random="marginal").table
    assert_derived(table, fit, means)
    assert (table["lower"] > 0).all()
    assert_allclose(
        fit.means("period", random="marginal").table.iloc[:, 1:],
        fit.means("period").table.iloc[:, 1:],
    )


def test_a_logged_response_is_averaged_over_slopes_and_residuals():
    fit = hj.fit("log(reaction) ~ days + (days | subject)", hj.datasets.sleepstudy())

    def log_means(p):
        z = np.array([[1.0, 2.0], [1.0, 8.0]])
        spread = jnp.sum((z @ p["varcomp"]["subject"]) * z, 1) + jnp.exp(2 * p["scale_coef"][0])
        return z @ p["coef"] + spread / 2

    table = fit.means("days", at={"days": [2, 8]}, on="response", random="marginal").table
    assert_derived(table, fit, lambda p: jnp.exp(log_means(p)))
    new = fit.predict(
        {"days": [2, 8]}, "marginal", "confidence", exponentiate=True, df="asymptotic"
    )
    expected = np.exp(fit.derive(log_means))
    assert_allclose(
        new[["mean", "lower", "upper"]], expected[["estimate", "lower", "upper"]], rtol=1e-6
    )


def test_observed_weights_average_the_rows_and_give_average_marginal_effects():
    data = frame().assign(y=lambda d: (d.y > 1) * 1.0 * (d.index % 7 > 0))
    fit = hj.fit("y ~ g + x + I(x**2)", data, family="binomial")
    table = fit.means("g", on="response", weights="observed").table
    assert_allclose(
        table["estimate"], [fit.predict(data.assign(g=g))["mean"].mean() for g in "abc"]
    )

    def effect(p):
        chance = jax.nn.sigmoid(fit.model.data["X"] @ p["coef"])
        return jnp.mean(
            chance * (1 - chance) * (p["coef"][3] + 2 * p["coef"][4] * data.x.to_numpy())
        )

    assert_derived(fit.slopes("x", on="response", weights="observed").table, fit, effect)


@pytest.mark.parametrize("link", ["log_sigma", "log_variance", "sigma", "variance", "precision"])
def test_which_group_varies_more(link):
    data = frame()
    fit = hj.fit("y ~ g", data, scale="~ g", scale_link=link)
    means, spread = fit.means("g", part="sigma", on="response"), data.groupby("g")["y"].std()
    assert_allclose(means.table["estimate"], spread, rtol=1e-6)
    ratios = means.contrast("control", control="c", ratio=True)
    assert ratios["contrast"].tolist() == ["a / c", "b / c"]
    assert_allclose(ratios["estimate"], spread[:2] / spread["c"], rtol=1e-6)
    sizes = data["g"].value_counts().sort_index() - 1
    assert_allclose(
        ratios["se"] / ratios["estimate"], np.sqrt(0.5 / sizes[:2] + 0.5 / sizes["c"]), 1e-5
    )


@pytest.mark.parametrize(
    ("response", "forward"),
    [
        ("np.log10(volume + 1)", lambda y: np.log10(y + 1)),
        ("I(1 / volume)", lambda y: 1 / y),
        ("I(volume^(1/3))", np.cbrt),
        ("scale(volume)", lambda y: (y - TREES.volume.mean()) / TREES.volume.std()),
    ],
)
def test_transformations_are_undone(response, forward):
    fit = hj.fit(f"{response} ~ diameter", TREES)
    link, back = (fit.means(on=on).table for on in ("link", "response"))
    ends = ["lower", "estimate", "upper"]
    assert_allclose(np.sort(forward(back[ends].to_numpy())), link[ends], atol=1e-9)


def test_offsets_are_held_at_their_mean_or_where_asked():
    data = load("ships.csv")
    data["service"] = np.exp(data["log_service"])
    written = hj.fit("incidents ~ ship_type + offset(log(service))", data, family="poisson")
    rates = (
        data.groupby("ship_type")["incidents"].sum() / data.groupby("ship_type")["service"].sum()
    )
    assert_allclose(
        written.means("ship_type", at={"service": 1}, on="response").table["estimate"], rates
    )
    for offset, name in (
        ("log_service", "log_service"),
        (data["log_service"].to_numpy(), "offset"),
    ):
        fit = hj.fit("incidents ~ ship_type", data, family="poisson", offset=offset)
        assert_allclose(
            fit.means("ship_type", at={name: 0}, on="response").table["estimate"], rates, 1e-6
        )
        usual = rates * np.exp(data["log_service"].mean())
        assert_allclose(fit.means("ship_type", on="response").table["estimate"], usual, 1e-6)


def test_a_nonlinear_fit_has_means_of_its_curve_and_of_its_parameters():
    parts = {"a": "~ sex + (1 | subject)", "b": "~ 1"}
    fit = hj.fit("distance ~ a * exp(b * age)", DENTAL, nonlinear=parts, start={"a": 17, "b": 0.03})

    def sizes(p):
        return p["a"][0] + np.array([0, 1]) * p["a"][1]

    assert_derived(fit.means("sex", part="a").table, fit, sizes)
    assert_derived(
        fit.means("sex", at={"age": 14}).table, fit, lambda p: sizes(p) * jnp.exp(14 * p["b"])
    )
    assert_derived(
        fit.slopes("age", "sex").table, fit, lambda p: sizes(p) * p["b"] * jnp.exp(11 * p["b"])
    )


def test_multinomial_probabilities_are_the_observed_shares():
    data = load("soup.csv")
    table = hj.fit("sureness ~ prod", data, family="multinomial").means("prod").table
    shares = pd.crosstab(data["sureness"], data["prod"], normalize="columns").to_numpy().ravel()
    assert table.columns[:2].tolist() == ["prod", "category"]
    assert_allclose(table["estimate"], shares, rtol=1e-6)
    sizes = np.tile(data["prod"].value_counts().sort_index(), 6)
    assert_allclose(table["se"], np.sqrt(shares * (1 - shares) / sizes), rtol=1e-5)


def test_a_difference_can_be_estimable_where_its_means_are_not():
    data = frame().assign(h=lambda d: np.where(d.z > 0, "p", "q"), copy=lambda d: d.x > 0)
    data["twin"] = data["copy"].map({True: "u", False: "v"})
    with pytest.warns(hj.FitWarning, match="aliased"):
        fit = hj.fit("y ~ g + copy + twin", data)
    with pytest.warns(hj.FitWarning, match="'a', 'b', 'c' is not estimable"):
        means = fit.means("g", at={"copy": True})
    assert means.table["estimate"].isna().all()
    assert "not estimable" in str(means)
    pd.testing.assert_frame_equal(means.pairs(), hj.fit("y ~ g + copy", data).means("g").pairs())


@pytest.fixture(scope="module")
def oats():
    return hj.fit("yield ~ variety * C(nitro) + (1 | block/variety)", OATS)


def test_the_tables_have_their_columns(oats):
    means = oats.means("variety", by="nitro")
    assert list(means.table) == ["variety", "nitro", "estimate", "se", "df", "lower", "upper"]
    assert list(means.pairs())[:3] == ["contrast", "nitro", "estimate"]
    assert means.pairs()["contrast"][0] == "Golden Rain - Marvellous"
    assert len(means.pairs(by=[])) == 66
    assert len(means.pairs(by="variety")) == 18
    assert len(means.contrast("interaction", by=[])) == 18
    assert "tukey" in repr(means.pairs().round(2))
    by_level = means.contrast({"own": {"Victory": 1, "Marvellous": -1}})
    assert_allclose(by_level["estimate"], means.contrast([0, -1, 1])["estimate"])


def test_unevenly_spaced_doses_have_their_own_polynomials():
    data = OATS.assign(dose=OATS["nitro"] ** 2)
    data["y"] = 3 * data["dose"] + np.resize([1, 1, 1, 1, -1, -1, -1, -1], len(data))
    trends = hj.fit("y ~ C(dose)", data).means("dose").contrast("polynomial")
    assert trends["estimate"][0] > 0.5
    assert_allclose(trends["estimate"][1:], 0, atol=1e-9)


def test_hypotheses_carry_means_to_tests_and_batches(oats):
    means = oats.means("variety")
    assert_allclose(
        oats.contrast(means.hypotheses)[["estimate", "se", "df"]], means.table.iloc[:, 1:4]
    )
    test = hj.wald_test(oats, means.hypotheses.diff().dropna())
    assert test["p_value"] == pytest.approx(oats.anova().loc["variety", "p_value"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.means("varety"), "no column 'varety'. Did you mean 'variety'"),
        (lambda f: f.means("block"), "no column 'block'"),
        (lambda f: f.means("nitro", at={"nitro": 0.3}), "'nitro' has no level 0.3"),
        (lambda f: f.means("nitro", at={"variety": []}), "one value or more"),
        (lambda f: f.means("nitro", by="nitro"), "each column once"),
        (lambda f: f.means("nitro", part="nu"), "part must be one of 'mean', 'mu', 'sigma'"),
        (lambda f: f.means("nitro", weights="flat"), "weights must be"),
        (lambda f: f.means().pairs(), "only one mean"),
        (lambda f: f.slopes("variety"), "'variety' is not a covariate"),
        (lambda f: f.means("nitro").contrast("control", "tukey"), 'for the family "pairs"'),
        (lambda f: f.means("nitro").contrast("control", control=1), "no level 1"),
        (lambda f: f.means("nitro").contrast("interaction"), "means of 2 factors"),
        (lambda f: f.means("nitro").contrast({"c": [1, -1]}), "'c' needs a finite weight"),
        (lambda f: f.update("abs(`yield` - 100) ~ .").means(on="response"), "transformed back"),
    ],
)
def test_bad_requests_are_named(oats, call, message):
    with pytest.raises(hj.InputError, match=message):
        call(oats)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_link_is_undone_as_the_family_undoes_it(link):
    fit = hj.fit("incidence ~ period", CBPP, family=hj.Binomial(link), trials="size")
    tables = [fit.means("period", on="response", weights=w).table for w in ("equal", "observed")]
    assert_allclose(*(table[["estimate", "se"]] for table in tables), rtol=1e-9)


def test_the_tweedie_power_keeps_its_range():
    data = load("owls.csv")
    fit = hj.fit("calls ~ food", data, family="tweedie", formulas={"power": "~ food"})
    table = fit.means("food", part="power", on="response").table
    assert_allclose(table["estimate"], fit.predict(table)["power"])


def test_limits_stop_at_a_turning_point_or_a_pole():
    roots = hj.fit("sqrt(volume) ~ diameter", TREES)
    link, back = (
        roots.means("diameter", at={"diameter": [0, 1, 2]}, on=on).table[["lower", "upper"]]
        for on in ("link", "response")
    )
    assert link["lower"].min() < 0
    assert_allclose(back, link.clip(lower=0) ** 2)
    for sign in (1, -1):
        reciprocal = hj.fit("I(1 / v) ~ diameter", TREES.assign(v=sign * TREES["volume"]))
        row = reciprocal.means(at={"diameter": 19}, on="response").table.iloc[0]
        assert row["lower"] < row["estimate"] < row["upper"]
        assert sign * np.inf in row.to_numpy()


def test_a_function_of_several_columns_is_transformed_back():
    fit = hj.fit("log(volume / height) ~ diameter", TREES)
    means = fit.means(on="response")
    assert_allclose(means.table["estimate"], stats.gmean(TREES["volume"] / TREES["height"]))
    assert "means of volume / height" in str(means)


def test_levels_are_in_the_order_that_the_formula_gives():
    order = ["Victory", "Golden Rain", "Marvellous"]
    data = OATS.iloc[5:].astype({"variety": str})
    written = hj.fit("yield ~ C(variety, levels=order) * C(nitro)", data)
    typed = written.update(
        "yield ~ variety * C(nitro)", data.assign(variety=pd.Categorical(data["variety"], order))
    )
    for name in ("variety", "nitro"):
        a, b = (fit.means(name, weights="cells").contrast("polynomial") for fit in (written, typed))
        assert_allclose(a["estimate"], b["estimate"])


@pytest.mark.parametrize("step", ["I(days >= 5)", "I(days > 5)", "C(days == 5)"])
def test_a_jump_is_no_part_of_a_slope(step):
    fit = hj.fit(f"reaction ~ days + {step}", hj.datasets.sleepstudy())
    for how in ({"weights": "observed"}, {"at": {"days": 5}}):
        slope = fit.slopes("days", **how).table[["estimate", "se"]].iloc[0]
        assert_allclose(slope, fit.table().loc["days", ["estimate", "se"]], 1e-6)


def test_slopes_hold_over_wide_narrow_and_bounded_ranges():
    sleep = hj.datasets.sleepstudy()
    sleep = sleep.assign(z=np.exp(1.5 * sleep["days"]), t=sleep["days"] + 1.7e9)
    logged = hj.fit("reaction ~ log(z)", sleep)
    slope = logged.slopes("z", weights="observed").table["estimate"]
    assert_allclose(slope, logged.coef.iloc[1] * np.mean(1 / sleep["z"]), 1e-3)
    late = hj.fit("reaction ~ t", sleep)
    own = late.slopes("t").table[["estimate", "se"]].iloc[0]
    assert_allclose(own, late.table().loc["t", ["estimate", "se"]], 1e-4)
    spline, cubic = (
        hj.fit(f"reaction ~ {term}", sleep).slopes("days", weights="observed").table
        for term in ("bs(days, df=3)", "days + I(days**2) + I(days**3)")
    )
    assert_allclose(spline, cubic, 1e-4)


def test_comparisons_are_unpickled_with_their_note():
    pairs = hj.fit("yield ~ variety", OATS).means("variety").pairs(ratio=True)
    assert repr(pickle.loads(pickle.dumps(pairs))) == repr(pairs)
    assert "Ratio of yield." in repr(pairs)
    with pytest.raises(hj.InputError, match="'lower', 'upper'"):
        pairs[["contrast", "estimate"]].plot()


def test_dates_are_levels_with_their_own_spacing():
    data = OATS.assign(day=OATS["nitro"] ** 2 * 100)
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["day"].round(), "D")
    days, dates = (hj.fit(f"yield ~ C({name})", data) for name in ("day", "date"))
    trends = days.means("day").contrast("polynomial"), dates.means("date").contrast("polynomial")
    assert_allclose(*(trend["estimate"] for trend in trends))
    assert len(dates.means("date", at={"date": "2020-01-05"}).table) == 1
