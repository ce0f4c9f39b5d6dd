"""What a model or a fit does when it is asked for something that it holds, or lacks."""

import copy

import jax
import jax.scipy.stats as stats
import pytest

import hetjax as hj

SLEEP = hj.datasets.sleepstudy().head(60)
PLAIN, MIXED = "reaction ~ days", "reaction ~ days + (1 | subject)"


@pytest.mark.parametrize(
    ("formula", "law", "method"),
    [
        (PLAIN, "family", "ml"),
        (PLAIN, "family", "reml"),
        (PLAIN, "family", "modified_profile"),
        (PLAIN, "family", "partial_laplace"),
        (PLAIN, "family", "stably_adjusted"),
        (MIXED, "family", "ml"),
        (MIXED, "effects", "ml"),
    ],
)
def test_the_objective_uses_a_nu_other_than_the_held_one(formula, law, method):
    four, nine = (
        hj.from_formula(formula, SLEEP, method=method, **{law: hj.StudentT(nu)}) for nu in (4, 9)
    )
    params = {"coef": [250.0, 10.0], "scale_coef": [3.5]}
    params |= {"varcomp": {"subject": [[900.0]]}} if formula == MIXED else {}
    nu = {"nu": 9.0} if law == "family" else {"effects_nu": {"subject": 9.0}}
    assert four.objective(params | nu) == pytest.approx(nine.objective(params), rel=1e-10)
    assert abs(four.objective(params) - nine.objective(params)) > 1e-3


def test_the_gradient_reaches_a_held_nu(x64):
    model = hj.from_formula(PLAIN, SLEEP, family=hj.StudentT(4))
    residuals = (SLEEP.reaction - 250 - 10 * SLEEP.days).to_numpy()
    ours = jax.grad(lambda nu: model.objective({"coef": [250, 10], "scale_coef": [0], "nu": nu}))
    plain = jax.grad(lambda nu: stats.t.logpdf(residuals, nu).sum())
    assert float(ours(4.0)) == pytest.approx(float(plain(4.0)), rel=1e-9)


def test_a_fit_says_why_it_lacks_a_member():
    fit = hj.fit("incidence ~ period", hj.datasets.cbpp(), family="poisson")
    for name, reason in {
        "leverage": "normal errors",
        "varcomp": "random effects",
        "scale_coef": "no parameter 'sigma'",
        "coeff": "has no attribute 'coeff'",
    }.items():
        with pytest.raises(AttributeError, match=reason):
            getattr(fit, name)
    assert copy.copy(fit).loglik == fit.loglik


def test_a_function_that_fails_without_data_is_told_so():
    model = hj.Model(
        lambda p, data: -((data["y"] - p["mu"]) ** 2),
        {"mu": 0.0},
        simulate=lambda key, p, data: p["mu"] + jax.random.normal(key, data["y"].shape),
    )
    for call in (model.fit, lambda: model.simulate(jax.random.key(0), {"mu": 0.0})):
        with pytest.raises(TypeError, match="No data were passed"):
            call()
