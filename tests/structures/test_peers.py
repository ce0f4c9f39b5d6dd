"""Against the values of mmrm, nlme, glmmTMB and metafor that record.R stored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import cases, load

PEERS = cases("structures.json")


def assert_agrees(fit, peer, table=None):
    """The coefficients are matched by size, since R orders them otherwise."""
    table = fit.table() if table is None else table
    assert fit.converged
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    ours, order = table.sort_values("estimate"), np.argsort(np.ravel(peer["coef"]))
    theirs = {key: np.ravel(values)[order] for key, values in peer.items() if key != "loglik"}
    assert (abs(ours.estimate - theirs["coef"]) < 2e-3 * ours.se).all()
    assert_allclose(ours.se, theirs["se"], rtol=5e-4)
    if "df" in peer:
        assert_allclose(ours.df, theirs["df"], rtol=1e-3)
    if "adjusted_se" in peer:
        adjusted = fit.table(df="kenward_roger").loc[ours.index]
        assert_allclose(adjusted.se, theirs["adjusted_se"], rtol=5e-4)
        assert_allclose(adjusted.df, theirs["adjusted_df"], rtol=1e-3)


OVER_VISITS = {
    "cs": hj.CompoundSymmetry("subject"),
    "toep": hj.Toeplitz("visit", "subject"),
    "ar1": hj.AR1("visit", "subject"),
    "adh": hj.Antedependence("visit", "subject"),
}
UNSTRUCTURED = {"correlation": hj.Unstructured("visit", "subject")}
MMRM = {
    "us": UNSTRUCTURED,
    "us_ml": UNSTRUCTURED | {"method": "ml"},
    "us_weights": UNSTRUCTURED | {"weights": "weight"},
    "us_arm": {"correlation": hj.Unstructured("visit", "subject", group="arm")},
    "sp_exp": {"correlation": hj.Matern(["time", "place"], by="subject")},
    "ad": {"correlation": OVER_VISITS["adh"]},
    **{name: {"correlation": OVER_VISITS[name]} for name in ("cs", "toep", "ar1")},
    **{
        name.removesuffix("h") + "h": {"correlation": own, "scale": "~ visit"}
        for name, own in OVER_VISITS.items()
    },
}


@pytest.mark.parametrize("name", MMRM)
def test_mmrm(name):
    data = load("fev.csv.gz").dropna()
    fit = hj.fit("fev ~ race + sex + arm * visit", data, **MMRM[name])
    assert_agrees(fit, PEERS["mmrm"][name], fit.table(df="satterthwaite"))


def test_mmrm_with_ten_visits():
    fit = hj.fit("change ~ race + baseline + arm * visit", load("bcva.csv.gz"), **UNSTRUCTURED)
    assert_agrees(fit, PEERS["mmrm"]["bcva"])


CYCLE, GROWTH, PLACE = (
    "follicles ~ sin_t + cos_t",
    "distance ~ age * sex",
    ["latitude", "longitude"],
)
NLME = {
    "arma11": (CYCLE, "ovary.csv", hj.ARMA(1, 1, "visit", "mare")),
    "ar2": (CYCLE, "ovary.csv", hj.ARMA(2, 0, "visit", "mare")),
    "ma2_mixed": (CYCLE + " + (1 | mare)", "ovary.csv", hj.ARMA(0, 2, "visit", "mare")),
    "symm": (GROWTH, "orthodont", hj.Unstructured("age", "subject")),
    "exponential": ("crop ~ variety", "wheat2.csv", hj.Matern(PLACE)),
    "gaussian": ("crop ~ variety", "wheat2.csv", hj.Matern(PLACE, np.inf, nugget=True)),
}


@pytest.mark.parametrize("name", NLME)
def test_nlme(name):
    formula, data, correlation = NLME[name]
    fit = hj.fit(formula, load(data), correlation=correlation)
    assert_agrees(fit, PEERS["nlme"][name])


def test_nlme_by_ml_whose_errors_have_the_residual_degrees_of_freedom():
    fit = hj.fit(GROWTH, load("orthodont"), correlation=hj.CompoundSymmetry("subject"), method="ml")
    table = fit.table()
    assert_agrees(fit, PEERS["nlme"]["compound"], table.assign(se=table.se * np.sqrt(108 / 104)))


def test_a_power_of_the_mean_has_a_higher_maximum_than_nlmes_alternation():
    fit = hj.fit("volume ~ diameter", load("trees"), scale="~ log(fitted)", method="ml")
    assert fit.converged
    assert 0 < fit.loglik - PEERS["nlme"]["power"]["loglik"] < 1


LEVELS = "cs", "homcs", "diag", "homdiag", "ar1", "hetar1", "toep", "homtoep"
TERMS = {name: f"{name}(0 + C(t) | g)" for name in LEVELS} | {
    "rr": "rr(0 + C(t) | g, d = 2)",
    "ou": "ou(0 + numFactor(t) | g)",
    "exp": "exp(0 + numFactor(east, north) | g)",
    "gau": "gau(0 + numFactor(east, north) | g)",
    "beside": "(1 | g) + homdiag(0 + C(t) | g)",
}


@pytest.mark.parametrize("name", PEERS["glmmtmb"])
def test_glmmtmb(name):
    term, _, variant = name.partition("_")
    response, family = ("count", "poisson") if variant == "counts" else ("y", "normal")
    options = {"family": family, "method": "reml" if variant == "reml" else "ml"}
    fit = hj.fit(f"{response} ~ x + {TERMS[term]}", load("panel.csv"), **options)
    peer = PEERS["glmmtmb"][name]
    if variant == "reml":  # its errors then allow for those of the variances
        assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-5)
    else:
        assert_agrees(fit, peer, fit.table(information="observed", df="asymptotic"))


METAFOR = {
    "common": ("yi ~ 1", "bcg", {"method": "ml"}),
    "random": ("yi ~ 1 + (1 | trial)", "bcg", {}),
    "regression": ("yi ~ ablat + (1 | trial)", "bcg", {"method": "ml"}),
    "multilevel": ("yi ~ 1 + (1 | district / school)", "calendars", {}),
    "scale": ("yi ~ ni", "writing", {"scale": "~ ni"}),
}


@pytest.mark.parametrize("name", METAFOR)
def test_metafor(name):
    formula, data, options = METAFOR[name]
    fit = hj.fit(formula, load(f"{data}.csv"), variances="vi", **options)
    assert_agrees(fit, PEERS["metafor"][name])
