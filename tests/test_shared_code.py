"""A kind of model compiles once: its variants, and what follows a fit, reuse that code."""

import numpy as np
import pandas as pd
import pytest

import hetjax as hj


def table(rows, levels, seed):
    rng = np.random.default_rng(seed)
    x, z, t = rng.normal(size=(3, rows))
    g, h = np.arange(rows) % levels, rng.integers(9, size=rows)
    slopes, others = rng.normal(size=(2, levels))[:, g], rng.normal(size=9)[h]
    eta = (x + slopes[0] + slopes[1] * t + others) / 2
    return pd.DataFrame(
        {
            "y": eta + rng.standard_t(5, rows) / 2,
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
            "yes": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "w": rng.uniform(0.5, 2, rows),
            "f": rng.choice(list("abcd"), rows),
            **{"x": x, "z": z, "t": t, "g": g, "h": h, "n": 3},
        }
    )


FIRST, SECOND = table(120, 15, 0), table(430, 50, 1).rename(columns={"g": "a_site", "t": "age"})

KINDS = {
    "normal": ("y", "", {}),
    "t": ("y", "", {"family": "t"}),
    "poisson": ("count", "", {"family": "poisson"}),
    "negbin": ("count", "", {"family": "negbin"}),
    "intercepts": ("y", " + (1 | {g})", {}),
    "slopes": ("y", " + ({t} | {g})", {}),
    "crossed": ("y", " + (1 | {g}) + (1 | h)", {}),
    "mixed scale": ("y", " + (1 | {g})", {"scale": "~ x"}),
    "series": ("y", "", {"correlation": "ar1"}),
    "binary mixed": ("yes", " + (1 | {g})", {"family": "binomial"}),
}


def fitted(kind, data, fixed_part, **more):
    response, effects, options = KINDS[kind]
    g, t = ("g", "t") if data is FIRST else ("a_site", "age")
    if "correlation" in options:
        data, options = data.assign(i=data.groupby(g).cumcount()), {"correlation": hj.AR1("i", g)}
    formula = f"{response} ~ {fixed_part}{effects.format(g=g, t=t)}"
    return hj.fit(formula, data, **options | more), data


def follow_up(fit, data):
    assert fit.converged
    str(fit.summary()), fit.confint(), fit.anova(2), fit.residuals(), hj.wald_test(fit, "coef.x")
    fit.table(information="observed"), fit.confint("coef.x", method="profile")
    fit.predict(data[:3], interval="confidence")
    if "varcomp" in fit.params:
        fit.ranef(), fit.ranef("conditional_sd")


@pytest.mark.parametrize("kind", KINDS)
def test_variants_of_a_model_compile_nothing(kind, compilations):
    fit, data = fitted(kind, FIRST, "x")
    fit.predict(data[:3])
    before = len(compilations)
    follow_up(fit, data)
    variants = [{}, {"fixed": {"coef.z": 0.1}, "offset": "w", "start": {"coef.x": 0.4}}]
    if "scale_coef" in fit.params:
        variants += [{"weights": "w", "method": "ml"}]
    if kind in ("normal", "t", "mixed scale"):
        variants += [{"scale": "~ z + f"}]
    variants += {
        "normal": [{"information": "observed"}],
        "t": [{"family": hj.StudentT(4)}],
        "negbin": [{"fixed": {"theta": 2.0}}],
        "intercepts": [{"fixed": {"varcomp.a_site": 0.3}}],
        "series": [{"fixed": {"rho": 0.2}}],
        "binary mixed": [{"trials": "n"}],
    }.get(kind, [])
    for options in variants:
        follow_up(*fitted(kind, SECOND, "x * f + z", **options))
    assert len(compilations) == before


def test_the_order_of_crossed_factors_does_not_count(compilations):
    first = hj.fit("y ~ x + (1 | g) + (1 | h)", FIRST)
    before = len(compilations)
    second = hj.fit("y ~ x + (1 | h) + (1 | g)", FIRST)
    assert len(compilations) == before
    pd.testing.assert_frame_equal(second.vcov.loc[first.vcov.index, first.vcov.index], first.vcov)
    pd.testing.assert_frame_equal(second.table(), first.table())


def test_tests_of_a_scale_model_compile_nothing(compilations):
    fit = hj.fit("y ~ x", FIRST, method="ml")
    fit.residuals()
    before = len(compilations)
    hj.scale_tests(fit, ["~ z", "~ z + f"]), hj.score_test(fit, "~ x + f")
    assert len(compilations) == before


def test_a_held_entry_of_a_covariance_costs_one_tiny_program(compilations):
    fit = hj.fit("y ~ x + (t | g)", FIRST)
    before = compilations.count("program")
    assert fit.confint(["sd", "cor"], method="profile").notna().all(axis=None)
    assert compilations.count("program") - before <= 3
    before = len(compilations)
    hj.fit("y ~ x + z + (age | a_site)", SECOND, fixed={"varcomp.a_site.age": 0.2}).summary()
    assert len(compilations) == before


def test_a_first_fit_with_its_summary_is_three_programs(compilations):
    before = compilations.count("program")
    str(hj.fit("y ~ x + (1 | g) + (0 + t | g) + (0 + z | g)", FIRST).summary())
    assert compilations.count("program") - before == 3


def test_scans_share_their_code_too(compilations):
    hj.fit("y ~ x + (1 | g)", FIRST).outliers()
    before = len(compilations)
    hj.fit("y ~ x + f + (1 | a_site)", SECOND[:200], method="ml").outliers()
    assert len(compilations) == before


def test_a_batch_does_not_know_a_factors_name(compilations):
    def bootstrap(name):
        fit = hj.fit(f"y ~ x + (1 | {name})", FIRST.assign(**{name: FIRST.g}))
        Y = fit.simulate(3)
        return fit.refit({"y": Y, f"Z_{name}": np.ones((3, 120, 1))}).params["varcomp"][name]

    first, before = bootstrap("g"), len(compilations)
    np.testing.assert_array_equal(bootstrap("other"), first)
    assert len(compilations) == before
