"""Models with many variance parameters, whose derivatives are summed by level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.mixed import maximal
from tests.support import cases

DATA = maximal.simulated(1, subjects=40, items=24).sample(frac=0.9, random_state=0)
DATA["w"], DATA["half"] = 1 + DATA.item % 3, DATA.subj % 2


def results(formula, **options):
    fit = hj.fit(formula, DATA, weights="w", **options)
    kinds = [fit.table("varcomp", kind).se for kind in ("expected", "observed", "average")]
    tests = [
        fit.table(df=df) for df in ("satterthwaite", "kenward_roger") if options["method"] != "ml"
    ]
    return [fit.loglik, fit.table("varcomp").estimate, fit.coef_se, *kinds, *tests]


@pytest.mark.parametrize(
    ("terms", "method"),
    [
        (
            "(a + b | subj) + (a + b | item) + (0 + c || item) + (0 + c | subj) + (1 | subj:a:b)",
            "reml",
        ),
        ("(a * b + c | subj)", "ml"),
    ],
)
def test_sums_by_level_equal_a_pass_for_each_parameter(terms, method):
    """A scale term that is held at zero changes the route, and not the model."""
    formula = f"y ~ a + b + c + {terms}"
    plain = results(formula, method=method, scale="~ half", fixed={"scale_coef.half": 0})
    for ours, theirs in zip(results(formula, method=method), plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("seed", range(len(cases("maximal.json")["loglik"])))
def test_a_maximal_fit_is_no_worse_than_lme4s(seed):
    fit = hj.fit(maximal.formula(), maximal.simulated(seed))
    assert fit.converged
    assert fit.loglik > cases("maximal.json")["loglik"][seed] - 1e-4
    for name, table in fit.principal_components().items():
        loadings = table.iloc[:, 2:].to_numpy() * table.sd.to_numpy()[:, None]
        assert_allclose(loadings.T @ loadings, fit.varcomp[name], atol=1e-10)
        assert len(table) == 8 or f"8 effects have rank {len(table)}" in " ".join(str(fit).split())
        assert table.share.sum() == pytest.approx(1)
        assert (np.diff(table.sd) <= 0).all()


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_fit_that_nears_its_maximum_by_gradients_ends_where_newton_alone_does(method):
    data = maximal.simulated(2, subjects=64, items=48)
    fit = hj.fit("hit ~ a + C(item) + (1 | subj)", data, family="binomial", method=method)
    batch = fit.refit(data.hit.to_numpy()[None])
    assert fit.loglik == pytest.approx(batch.loglik[0], abs=1e-8)
    assert_allclose(fit.table(), batch.table().loc[0], rtol=1e-4, atol=1e-6)
