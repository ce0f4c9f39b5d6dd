"""Means, comparisons and sandwiches against emmeans, clubSandwich and sandwich."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest

import hetjax as hj
from tests.support import cases, load

PEERS = cases("reporting.json")
OATS, CATS, CBPP = hj.datasets.oats(), hj.datasets.cats(), hj.datasets.cbpp()
ROWS = OATS.drop([2, 19, 20, 49])
SLEEP = hj.datasets.sleepstudy().drop(range(2, 180, 7))
GAP = load("warpbreaks.csv").drop([0, 1, 11, *range(28, 32), *range(36, 45), 53])
FEV, COUNTS = load("fev.csv.gz").dropna(), load("stream_counts.csv")
HERDS = "cbind(incidence, size - incidence) ~ period"

MODELS = {
    "split": ("yield ~ variety * C(nitro) + (1 | block/variety)", ROWS, {}),
    "logged": ("log(yield) ~ variety + poly(nitro, 2) + (1 | block/variety)", OATS, {}),
    "empty": ("breaks ~ wool * tension", GAP, {}),
    "root": ("sqrt(breaks) ~ wool + tension", GAP, {}),
    "trial": ("fev ~ baseline + race + arm * visit + (1 | subject)", FEV, {}),
    "mmrm": (
        "fev ~ baseline + race + arm * visit",
        FEV,
        {"correlation": hj.Unstructured("visit", by="subject")},
    ),
    "herds": (f"{HERDS} + (1 | herd)", CBPP, {"family": "binomial"}),
    "zeros": (
        "count ~ spp + mined + (1 | site)",
        COUNTS,
        {"family": hj.ZeroInflated("negbin"), "formulas": {"zero": "~ mined"}},
    ),
    "rated": ("rating ~ temp + contact", load("wine.csv"), {"family": "ordinal"}),
    "slopes": ("reaction ~ days + (days | subject)", SLEEP, {}),
    "series": ("reaction ~ days", SLEEP, {"correlation": hj.AR1("days", by="subject")}),
    "plain": ("yield ~ variety + nitro", ROWS, {}),
    "weighted": ("reaction ~ days", SLEEP, {"weights": 1 / (1 + SLEEP["days"])}),
    "counts": ("count ~ mined + cover", COUNTS, {"family": "poisson"}),
    "cats": ("heart_wt ~ body_wt + sex", CATS, {}),
    "gamma": ("heart_wt ~ body_wt + sex", CATS, {"family": "gamma"}),
    "probit": (HERDS, CBPP, {"family": hj.Binomial("probit")}),
    "binary": ("I(count > 0) ~ mined + (1 | site)", COUNTS, {"family": "binomial"}),
}


@functools.cache
def fitted(name):
    formula, data, options = MODELS[name]
    with warnings.catch_warnings(action="ignore" if name == "empty" else "error"):
        return hj.fit(formula, data, **options)


KR, BACK, AT = {"df": "kenward_roger"}, {"on": "response"}, {"at": {"nitro": [0.1, 0.5]}}
TABLES = {
    "split": lambda f: f.means("variety", by="nitro", **KR).table,
    "split_pairs": lambda f: f.means("variety", by="nitro", **KR).pairs(),
    "split_satterthwaite": lambda f: f.means("nitro").pairs(),
    "split_holm": lambda f: f.means("nitro", **KR).pairs("holm"),
    "split_bonferroni": lambda f: f.means("variety", **KR).pairs("bonferroni"),
    "split_polynomial": lambda f: f.means("nitro", by="variety", **KR).contrast("polynomial"),
    "split_interaction": lambda f: f.means("variety:nitro", **KR).contrast(["pairs", "polynomial"]),
    "split_own": lambda f: f.means("variety", **KR).contrast({"own": [1, -0.5, -0.5]}),
    "logged": lambda f: f.means("variety", by="nitro", **AT, **BACK).table,
    "logged_ratios": lambda f: f.means("variety", **BACK).pairs(ratio=True),
    "logged_slopes": lambda f: f.slopes("nitro", by="nitro", **AT).table,
    "empty": lambda f: f.means("tension").table,
    "empty_pairs": lambda f: f.means(["wool", "tension"]).pairs(),
    "empty_within": lambda f: f.means("tension", by="wool").pairs(),
    "empty_cells": lambda f: f.means("tension", weights="cells").table,
    "root": lambda f: f.means("tension", weights="proportional", **BACK).table,
    "root_pairs": lambda f: f.means("tension", **BACK).pairs(),
    "root_control": lambda f: f.means("tension").contrast("control"),
    "root_consecutive": lambda f: f.means("tension").contrast("consecutive"),
    "trial": lambda f: f.means("arm", by="visit", weights="proportional", **KR).table,
    "trial_pairs": lambda f: f.means("arm", by="visit", **KR).pairs(),
    "trial_robust": lambda f: f.means("arm", "visit", correction="CR2", df="asymptotic").pairs(),
    "mmrm_pairs": lambda f: f.means("arm", by="visit").pairs(),
    "herds": lambda f: f.means("period", **BACK).table,
    "herds_odds": lambda f: f.means("period").pairs(ratio=True),
    "herds_differences": lambda f: f.means("period", **BACK).pairs(),
    "zeros_link": lambda f: f.means("spp").pairs(),
    "zeros_counts": lambda f: f.means("mined", part="mu", **BACK).table,
    "zeros_zero": lambda f: f.means("mined", part="zero", **BACK).table,
    "zeros_mean": lambda f: f.means("mined", **BACK).table,
    "zeros_mean_pairs": lambda f: f.means("spp", **BACK).pairs(),
    "rated": lambda f: f.means("temp").table,
    "rated_probabilities": lambda f: f.means("temp", part="probability").table,
}


@pytest.mark.parametrize("name", TABLES)
def test_means_and_comparisons_are_those_of_emmeans(name):
    fit = fitted(name.partition("_")[0])
    expected = pd.DataFrame({k: np.ravel(v) for k, v in PEERS["means"][name].items()})
    expected = expected.replace("NA", np.nan).astype(float)
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = TABLES[name](fit)
    assert bool(caught) == expected["estimate"].isna().any()
    if name in ("zeros_mean", "rated_probabilities"):  # emmeans' limits can leave the range
        expected = expected.drop(columns=["lower", "upper"])
    sampled = name in ("root_control", "root_consecutive")  # mvtnorm's error is 0.001
    for column in expected.columns.intersection(table.columns):
        slack = {"p_value": 5e-4 if sampled else 1e-7, "df": 0}.get(
            column, 1e-3 * table["se"].min()
        )
        slack *= 5 if sampled and column in ("lower", "upper") else 1
        rtol = 2e-3 if column == "p_value" else 5e-4
        np.testing.assert_allclose(table[column], expected[column], rtol, slack, err_msg=column)


CLUSTERS = {
    "split": ("block", "C(nitro)"),
    "trial": ("subject", "arm:visit"),
    "slopes": ("subject", "coef"),
    "series": ("subject", "coef"),
    "plain": ("block", "variety"),
    "weighted": ("subject", "coef"),
    "counts": ("site", ["mined", "cover"]),
}


@pytest.mark.parametrize("correction", ["CR0", "CR1", "CR2", "CR3"])
@pytest.mark.parametrize("name", CLUSTERS)
def test_clustered_errors_are_those_of_club_sandwich(name, correction):
    fit, (cluster, tested), expected = fitted(name), CLUSTERS[name], PEERS["clustered"][name]
    robust = {"cluster": cluster, "correction": correction}
    robust |= {} if correction == "CR2" else {"df": "satterthwaite"}
    table = fit.table(**robust)
    for column in ("se", "df", "p_value"):
        np.testing.assert_allclose(table[column], expected[correction][column], 5e-4, 1e-9)
    joint = hj.wald_test(fit, tested, **robust)[["statistic", "den_df", "p_value"]]
    np.testing.assert_allclose(joint, expected[correction]["joint"], 5e-4, 1e-9)


@pytest.mark.parametrize("name", PEERS["rowwise"])
def test_rowwise_errors_are_those_of_sandwich(name):
    for correction, expected in PEERS["rowwise"][name].items():
        se = fitted(name).table(correction=correction)["se"].dropna()
        np.testing.assert_allclose(se, expected, rtol=1e-5)


@pytest.mark.parametrize("name", PEERS["shares"])
def test_shares_of_variance_are_those_of_performance(name):
    fit = fitted(name)
    found = [fit.icc()["estimate"].iloc[-1], *fit.r2()["estimate"]]
    np.testing.assert_allclose(found, PEERS["shares"][name], rtol=2e-4)


def test_pooled_estimates_are_those_of_mice():
    place = np.arange(1, len(CATS) + 1)
    filled = [
        CATS.assign(heart_wt=CATS.heart_wt + 2 * np.sin(k * place) * (place <= 20))
        for k in range(1, 6)
    ]
    table = hj.pool([hj.fit("heart_wt ~ body_wt + sex", data) for data in filled])
    for column, expected in PEERS["pooled"].items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-5)


def test_dropped_terms_are_those_of_lme4():
    table = hj.fit("yield ~ variety + C(nitro) + (1 | block/variety)", ROWS).drop1()
    assert table.index.tolist() == ["none", "variety", "C(nitro)"]
    np.testing.assert_allclose(table["statistic"][1:], PEERS["dropped"], rtol=1e-4)
