"""A user's own likelihood gets everything that a built-in model has."""

import chex
import jax
import jax.numpy as jnp
import jax.scipy.stats as stats
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from tests.support import MEAN, SCALE, designs, flat, frame

FRAME = frame().assign(clinic=np.arange(80) % 10)
DATA = {"y": FRAME.y.values, "X": designs(FRAME)[0], "Z": designs(FRAME)[1]}
INIT = {"coef": np.zeros(3), "scale_coef": np.zeros(2)}


def loglik(p, data):
    return stats.norm.logpdf(data["y"], data["X"] @ p["coef"], jnp.exp(data["Z"] @ p["scale_coef"]))


def simulate(key, p, data):
    noise = jax.random.normal(key, data["y"].shape)
    return {"y": data["X"] @ p["coef"] + jnp.exp(data["Z"] @ p["scale_coef"]) * noise}


MODEL = hj.Model(loglik, INIT, simulate=simulate)


@pytest.fixture(scope="module")
def fits():
    return MODEL.fit(DATA), hj.fit(MEAN, FRAME, scale=SCALE, method="ml", information="observed")


def test_estimates_errors_and_intervals_equal_the_built_in_models(fits):
    own, built_in = fits
    assert (own.loglik, own.aic, own.bic, own.nobs) == pytest.approx(
        (built_in.loglik, built_in.aic, built_in.bic, 80)
    )
    assert_allclose(flat(own.params), flat(built_in.params), rtol=1e-8)
    assert_allclose(own.vcov, built_in.vcov, rtol=1e-4, atol=1e-8)
    assert_allclose(*(fit.confint(method="profile") for fit in fits), rtol=1e-6, atol=1e-8)
    for errors in ({"information": "sandwich"}, {"cluster": FRAME.clinic}):
        assert_allclose(*(fit.table("scale_coef", **errors) for fit in fits), rtol=1e-5)


def test_simulated_information_is_within_its_reported_error(fits):
    own, exact = (fit.table("scale_coef", "expected") for fit in fits)
    assert np.all((own.se_error > 0) & (own.se_error < 0.005 * own.se))
    assert np.all(np.abs(own.se - exact.se.values) < 4 * own.se_error)
    scored = MODEL.fit(DATA, solver="fisher", information="expected")
    assert scored.loglik == pytest.approx(fits[0].loglik, abs=1e-9)
    assert "se_error" in str(scored.summary())


def test_tests(fits):
    null, built_in = MODEL.fit(DATA, fixed={"scale_coef[1]": 0}), hj.fit(MEAN, FRAME, method="ml")
    ratio = hj.compare(built_in, fits[1]).statistic[1]
    assert hj.compare(null, fits[0]).statistic[1] == pytest.approx(ratio)
    assert hj.compare(built_in, fits[0]).statistic[1] == pytest.approx(ratio)
    exact = hj.score_test(built_in, scale=SCALE).statistic
    assert hj.score_test(null).statistic == pytest.approx(exact, rel=0.03)
    wald = hj.wald_test(fits[1], "scale_coef.x").statistic
    assert hj.wald_test(fits[0], "scale_coef[1]").statistic == pytest.approx(wald, rel=1e-5)
    with pytest.raises(hj.InputError, match="different rows"):
        hj.compare(null, MODEL.fit({**DATA, "y": DATA["y"] + 1}))


def test_simulation_refits_and_the_bootstrap(fits):
    own, built_in = fits
    draws = own.simulate(40, seed=3)
    assert draws["y"].shape == (40, 80)
    refits = own.refit(draws)
    assert_allclose(refits.loglik, [built_in.model.estimate(y).loglik for y in draws["y"]], 1e-10)
    assert_allclose(own.refit(draws["y"]).loglik, refits.loglik)
    limits = own.confint("coef[1]", method="bootstrap", replicates=40, seed=3)
    assert limits.lower.item() == pytest.approx(refits.params["coef"][:, 1].min())
    with pytest.raises(hj.InputError, match="form of the data"):
        own.refit(draws["y"][0])


def test_pure_functions(x64):
    params = MODEL.estimate(DATA).params
    assert MODEL.objective(params, DATA) == pytest.approx(float(loglik(params, DATA).sum()))
    chex.assert_trees_all_close(jax.grad(MODEL.objective)(params, DATA), INIT, atol=1e-8)
    drawn = MODEL.simulate(jax.random.key(0), params, DATA)
    assert drawn.keys() == DATA.keys()
    assert MODEL.estimate(drawn).converged


def test_one_model_is_traced_once():
    chex.clear_trace_counter()
    model = hj.Model(chex.assert_max_traces(lambda p, y: -((y - p["mu"]) ** 2), n=1), {"mu": 0})
    assert [model.estimate([1.0, y]).params["mu"] for y in (3.0, 5.0)] == pytest.approx([2, 3])


def test_a_new_model_sees_what_its_function_now_closes_over():
    centre = [1.0]

    def peak(p, _):
        return -((p["x"] - centre[0]) ** 2)

    assert hj.maximize(peak, {"x": 0.0}).params["x"] == pytest.approx(1)
    centre[0] = 2.0
    assert hj.maximize(peak, {"x": 0.0}).params["x"] == pytest.approx(2)


def test_nested_parameters_a_frame_and_a_scalar_likelihood():
    def total(p, d):
        return stats.norm.logpdf(
            d["y"], p["line"]["b"] * d["x"] + p["line"]["a"][0], p["noise"]["sd"]
        ).sum()

    init = {"noise": {"sd": 1}, "line": {"b": 0, "a": (0.0,)}}
    fit = hj.maximize(
        total, init, FRAME, constraints={"noise": hj.positive}, start={"line": {"b": 1}}
    )
    other = hj.fit("y ~ x", FRAME, method="ml")
    assert list(fit.table().index) == ["noise.sd", "line.b", "line.a.0"]
    assert_allclose(fit.table().estimate, [other.sigma, *other.coef[::-1]], rtol=1e-8)
    assert np.isnan(fit.table().p_value["noise.sd"])
    assert fit.nobs is None
    assert np.isnan(fit.bic)
    assert fit.model.fit(start=fit.params).loglik == pytest.approx(fit.loglik)
    with pytest.raises(hj.InputError, match="one term per independent unit"):
        fit.table(information="sandwich")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Model(loglik, [0.0]), "init must be a dict"),
        (lambda: hj.Model(loglik, {"a": "one"}), "'a' must hold numbers"),
        (lambda: hj.Model(loglik, {"a": np.nan}), "'a' no value"),
        (lambda: hj.Model(loglik, {"sd": 1}, {"std": hj.positive}), "Did you mean 'sd'"),
        (lambda: hj.Model(loglik, {"sd": 1}, {"sd": "positive"}), "must be hj.positive"),
        (lambda: hj.Model(loglik, {"sd": 0}, {"sd": hj.positive}), "'sd' must be positive"),
        (lambda: hj.Model(loglik, {"v": [1, 2]}, {"v": hj.covariance}), "square"),
        (lambda: hj.maximize(lambda p, d: p["a"] * jnp.ones((2, 2)), {"a": 0}), r"shape \(2, 2\)"),
        (lambda: hj.maximize(lambda p, d: None, {"a": 0}), "missing return"),
        (lambda: hj.maximize(loglik, INIT, DATA, solver="fisher"), "needs a sampler"),
        (lambda: MODEL.fit(DATA, cluster=[1, 2]), "2 labels, but loglik has 80"),
        (lambda: MODEL.objective({"coef": [1.0]}, DATA), "must have the shapes"),
        (lambda: hj.from_formula(MEAN, FRAME).estimate({"x": FRAME.x}), "has no 'x'"),
        (lambda: hj.from_formula(MEAN, FRAME).estimate(np.zeros(5)), r"shape \(80,\)"),
        (lambda: hj.from_formula(MEAN, FRAME).fit(np.full(80, np.inf)), "not finite"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


def test_functions_that_cannot_be_compiled_are_explained(x64):
    y = np.array([1.0, 2.0, 6.0])
    with pytest.raises(hj.InputError, match=r"Your loglik function.*jax.numpy"):
        hj.maximize(lambda p, y: -np.square(y - p["mu"]), {"mu": 0.0}, y)
    branching = hj.Family(lambda y, mu: -mu if y > 0 else mu, {"mu": "identity"})
    with pytest.raises(hj.InputError, match="Your logpdf function"):
        hj.fit("y ~ 1", {"y": y}, family=branching)

    def ridge(penalty):
        model = hj.Model(lambda p, y: -((y - p["m"]) ** 2) - penalty * p["m"] ** 2, {"m": 0.0})
        return model.estimate(y).params["m"]

    with pytest.raises(hj.InputError, match="Pass that value in the data"):
        jax.grad(ridge)(1.0)
