"""Fits against the log-likelihoods that record_peers.R has stored."""

import json

import numpy as np
import pandas as pd
import pytest

import hetjax as hj
from tests.families.test_every_family import OWN_LOGISTIC
from tests.support import DATA

PEERS = json.loads((DATA / "families.json").read_text())["loglik"]
COUNTS, OWLS, WINE, SOUP, PAPERS, ABDOM, LUNG = (
    pd.read_csv(DATA / f"{name}.csv")
    for name in ("stream_counts", "owls", "wine", "soup", "biochemists", "abdom", "lung")
)
OWLS = OWLS.eval("share = (calls + 0.5) / 34").eval("rate = calls / brood")
OWLS["capped"] = OWLS["calls"].clip(upper=20) / 20
LUNG = LUNG.assign(month=LUNG.time // 30 * 30, low=LUNG.time <= 100, raised=LUNG.time.clip(100))
LUNG["end"] = np.where(LUNG["censored"], np.inf, LUNG["month"] + 30)

SITES, RATING, LIFE = "count ~ mined + (1 | site)", "rating ~ temp + contact", "time ~ age + sex"
ARTICLES, PROBIT = "art ~ fem + kid5 + ment", hj.Ordinal("probit")


def zero(formula):
    return {"formulas": {"zero": formula}}


def survival(family):
    return hj.Censored(family, right="censored")


MODELS = {
    "zi_poisson": (SITES, COUNTS, hj.ZeroInflated("poisson"), zero("~ mined")),
    "zi_negbin": (
        "count ~ spp + mined + (1 | site)",
        COUNTS,
        hj.ZeroInflated("negbin"),
        zero("~ spp + mined"),
    ),
    "zi_reml": (SITES, COUNTS, hj.ZeroInflated("poisson"), {"method": "reml"}),
    "hurdle_poisson": (SITES, COUNTS, hj.Hurdle("poisson"), zero("~ mined + (1 | site)")),
    "negbin1": (SITES, COUNTS, "negbin1", {"formulas": {"phi": "~ mined"}}),
    "compois": (RATING + " + (1 | judge)", WINE, "compois", {}),
    "truncated": ("count ~ mined", COUNTS.query("count > 0"), hj.Truncated("negbin", lower=0), {}),
    "owls": (
        "calls ~ food * sex + offset(log(brood)) + (1 | nest)",
        OWLS,
        hj.ZeroInflated("negbin1"),
        {},
    ),
    "beta": ("share ~ food + (1 | nest)", OWLS, "beta", {"formulas": {"phi": "~ food"}}),
    "ordered_beta": ("capped ~ food + (1 | nest)", OWLS, "ordered_beta", {}),
    "beta_binomial": ("calls ~ food + (1 | nest)", OWLS, "beta_binomial", {"trials": 32}),
    "tweedie": ("rate ~ food + (1 | nest)", OWLS, "tweedie", {}),
    "zi_gamma": ("rate ~ food", OWLS, hj.Hurdle("gamma"), zero("~ food")),
    "wine_logit": (RATING, WINE, "ordinal", {}),
    "wine_cloglog": (RATING, WINE, hj.Ordinal("cloglog"), {}),
    "wine_nominal": ("rating ~ temp", WINE, "ordinal", {"formulas": {"thresholds": "~ contact"}}),
    "wine_mixed": (RATING + " + (1 | judge)", WINE, "ordinal", {}),
    "wine_quadrature": (
        RATING + " + (1 | judge)",
        WINE,
        "ordinal",
        {"integrate": hj.Quadrature(10)},
    ),
    "soup_scale": ("sureness ~ prod + day", SOUP, PROBIT, {"scale": "~ prod"}),
    "soup_mixed": ("sureness ~ prod + day + (1 | resp)", SOUP, PROBIT, {}),
    "multinomial": ("sureness ~ prod + day", SOUP, "multinomial", {}),
    "pscl_inflated": (ARTICLES, PAPERS, hj.ZeroInflated("negbin"), zero("~ ment")),
    "pscl_hurdle": (ARTICLES, PAPERS, hj.Hurdle("negbin"), zero("~ ment")),
    "box_cox_t": ("y ~ x", ABDOM, "box_cox_t", {"scale": "~ x"}),
    "sinh_arcsinh": ("y ~ x", ABDOM, "sinh_arcsinh", {"scale": "~ x"}),
    "inverse_gaussian": ("y ~ x", ABDOM, "inverse_gaussian", {"scale": "~ x"}),
    "weibull": (LIFE, LUNG, survival("weibull"), {}),
    "lognormal": (LIFE, LUNG, survival("lognormal"), {}),
    "strata": ("time ~ age", LUNG, survival("weibull"), {"scale": "~ C(sex)"}),
    "tobit": ("raised ~ age + sex", LUNG, hj.Censored("normal", left="low"), {}),
    "censored_t": (LIFE, LUNG, survival(hj.StudentT(4)), {}),
    "logistic": (LIFE, LUNG, survival(OWN_LOGISTIC), {}),
    "intervals": (
        "month ~ age + sex",
        LUNG.query("month > 0 or censored == 0"),
        hj.Censored("weibull", upper="end"),
        {},
    ),
}


def fitted(name, **more):
    formula, data, family, options = MODELS[name]
    return hj.fit(formula, data, family=family, **options | more)


@pytest.mark.parametrize("name", MODELS)
def test_the_maximum_is_the_peers(name):
    fit = fitted(name)
    assert fit.converged
    assert fit.loglik == pytest.approx(PEERS[name], abs=1e-4)
    assert f"{fit.loglik:.4f}" in str(fit.summary())
