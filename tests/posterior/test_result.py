"""What a posterior offers, and how it says that a run went badly."""

import jax
import jax.numpy as jnp
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hetjax as hj
from hetjax.priors import Flat, Normal
from tests.posterior.common import assert_moments, leniently
from tests.support import frame

mpl.use("agg")


@pytest.fixture(scope="module")
def fit():
    return hj.fit("reaction ~ days + (days | subject)", hj.datasets.sleepstudy())


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.posterior({"coef.days": Normal(0, 30)})


def test_draws_are_keyed_like_params(fit, posterior):
    shapes = jax.tree.map(lambda a: (4, 1000, *np.shape(a)), fit.params)
    assert jax.tree.map(np.shape, posterior.draws) == shapes
    assert posterior.converged
    posterior.draws["coef"][:] = 0
    assert posterior.draws["coef"].all()


def test_a_seed_fixes_the_draws_and_a_second_run_compiles_nothing(fit, posterior, compilations):
    before = len(compilations)
    assert_array_equal(
        fit.posterior({"coef.days": Normal(0, 30)}).draws["coef"], posterior.draws["coef"]
    )
    other = fit.posterior({"coef.days": Normal(1, 20)}, seed=1, draws=777, chains=3, warmup=333)
    assert len(compilations) == before
    assert other.draws["coef"].shape == (3, 777, 2)
    assert not jax.config.jax_enable_x64


def test_the_priors_are_printed_and_can_be_passed_back(fit, posterior):
    assert "coef.days ~ Normal(0, 30)\n" in repr(posterior)
    assert "cor.subject ~ LKJ(1) (default)" in repr(posterior)
    assert "cor.subject ~ LKJ(1) (default)" in posterior._repr_html_()
    assert_array_equal(fit.posterior(posterior.priors).draws["coef"], posterior.draws["coef"])


def test_arviz_reads_the_export_and_agrees_with_the_summary(posterior):
    import arviz

    draws = posterior.to_xarray()
    assert list(draws["coef"].coef_name) == ["Intercept", "days"]
    theirs = arviz.summary(draws, var_names="coef", round_to="none").to_dict("list")
    for ours, name in {
        "mean": "mean",
        "mean_mcse": "mcse_mean",
        "r_hat": "r_hat",
        "ess_bulk": "ess_bulk",
    }.items():
        assert_allclose(posterior.summary("coef")[ours], theirs[name], rtol=1e-3)
    assert posterior.to_xarray("sample_stats").diverging.sum() == posterior.divergences
    effects = posterior.to_xarray("latent").subject.mean(["chain", "draw"]).to_pandas()
    assert_allclose(effects, posterior.ranef()["subject"].loc[effects.index])


def test_summaries_know_derived_names(posterior):
    G = posterior.draws["varcomp"]["subject"]
    table = posterior.derive(twice=lambda d: 2 * d["coef"], first=G[..., 0, 0]).summary(level=0.5)
    assert table.loc["twice[1]", "mean"] == pytest.approx(2 * table.loc["coef.days", "mean"])
    assert table.loc["first", "upper"] == pytest.approx(np.quantile(G[..., 0, 0], 0.75))
    correlation = G[..., 0, 1] / np.sqrt(G[..., 0, 0] * G[..., 1, 1])
    assert table.loc["cor.subject.Intercept,days", "mean"] == pytest.approx(correlation.mean())
    assert "twice" not in posterior.draws


def test_traces(posterior):
    from matplotlib import pyplot

    axes = posterior.plot()
    assert [ax.get_title("left") for ax in axes[:2]] == ["coef.Intercept", "coef.days"]
    ax = pyplot.subplots()[1]
    assert posterior.plot("coef.days", ax=ax) is ax
    assert_array_equal(ax.lines[2].get_ydata(), posterior.draws["coef"][2, :, 1])
    with pytest.raises(hj.InputError, match="ax must hold 2 axes"):
        posterior.plot("coef", ax=ax)
    pyplot.close("all")


def test_predictions_follow_the_input_rows(fit, posterior):
    subject = fit.ranef()["subject"].index[0]
    new = pd.DataFrame({"days": [2, np.nan, 5], "subject": subject}, ["a", "b", "c"])
    for random in ("conditional", "zero", "marginal"):
        ours, theirs = (each.predict(new, random, "prediction") for each in (posterior, fit))
        assert ours.index.equals(theirs.index)
        assert ours.columns.equals(theirs.columns)
        assert_allclose(ours, theirs, rtol=0.06)
    assert np.isnan(posterior.simulate(new)).any(axis=(0, 1)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, _: fit.posterior(draws=0), "draws must be a whole number"),
        (lambda fit, _: fit.posterior(target_accept=80), "between 0 and 1"),
        (lambda fit, _: fit.posterior({"coef.days": lambda b: jnp.log(-b)}), "not finite near"),
        (lambda _, post: post.summary("nu"), "no parameter 'nu'"),
        (lambda _, post: post.derive(sigma=lambda d: 1), "already a parameter"),
        (lambda _, post: post.derive(a=np.zeros(4000)), r"starts with \(4, 1000\)"),
        (lambda _, post: post.mixture("days"), "by must be one of 'subject'"),
        (lambda _, post: post.predict(random="all"), "random must be one of"),
    ],
)
def test_bad_arguments(fit, posterior, call, message):
    with pytest.raises(hj.InputError, match=message):
        call(fit, posterior)


def test_short_chains_are_reported(fit):
    with pytest.warns(hj.FitWarning, match="effective size is under 400"):
        short = fit.posterior({"coef.days": Normal(0, 30)}, draws=40, chains=1)
    assert not short.converged
    assert "effective size" in repr(short)


def test_divergences_are_reported():
    def funnel(p, _):
        return -(p["v"] ** 2) / 18 - 2 * p["v"] - jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) / 2

    fit = hj.maximize(funnel, {"v": 0.0, "x": np.ones(4)})
    with pytest.warns(hj.FitWarning, match="draws diverged"):
        assert fit.posterior({"v": Normal(0, 100), "x": Normal(0, 100)}).divergences


def test_chains_in_different_modes_are_reported():
    def loglik(p, _):
        return jnp.logaddexp(-200 * (p["a"] - 1) ** 2, -200 * (p["a"] + 1) ** 2)

    with pytest.warns(hj.FitWarning):  # a start at the dip between the modes
        fit = hj.maximize(lambda p, d: loglik(p, d) + 0 * p["b"], {"a": 0.0, "b": 0.0})
    with pytest.warns(hj.FitWarning, match="chains disagree on 'a'"):
        fit.posterior({"a": Normal(0, 0.1), "b": Normal(0, 1)}, chains=8, draws=200)


def test_a_custom_model_predicts_by_its_sampler():
    model = hj.Model(
        lambda p, y: -((y - p["mu"]) ** 2) / 2,
        {"mu": 0.0},
        simulate=lambda key, p, y: p["mu"] + jax.random.normal(key, y.shape),
    )
    posterior = model.fit([1.0, 2.0, 6.0]).posterior({"mu": Flat()})
    assert_moments(posterior.simulate(seed=3), 3.0, 4 / 3)
    assert posterior.latent == {}
    with pytest.raises(hj.InputError, match="no latent values"):
        posterior.maximum_likelihood()


LAPLACE = hj.Family(
    lambda y, mu, b: -jnp.log(b) - jnp.logaddexp((y - mu) / b, (mu - y) / b),
    {"mu": "identity", "b": "log"},
)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x", {"family": "negbin"}),
        ("size ~ x", {"family": "gamma", "scale": "~ x"}),
        ("y ~ x + z", {"family": hj.SkewT(nu=5), "scale": "~ x"}),
        ("y ~ x + z", {"family": hj.StudentT(4), "method": "partial_laplace"}),
        ("y ~ x + z", {"scale": "~ w", "scale_link": "variance"}),
        ("y ~ x + z", {"family": LAPLACE}),
        ("count ~ x + (1 | a) + (0 + z | a)", {"family": "poisson", "method": "pql"}),
    ],
)
def test_default_priors_leave_a_well_determined_fit_alone(formula, options):
    rng, data = np.random.default_rng(0), frame(400)
    data["a"], data["size"] = np.arange(400) % 25, rng.gamma(3, np.exp(data.x / 2))
    own = rng.normal(size=(2, 25))[:, data.a] / 2
    data["count"] = rng.poisson(np.exp(1 + data.x / 2 + own[0] + own[1] * data.z))
    fit = hj.fit(formula, data, **options)
    found = leniently(fit).summary("coef")
    assert (abs(found["mean"].to_numpy() - fit.coef) < fit.coef_se).all()
    assert_allclose(found.sd, fit.coef_se, rtol=0.5)


def test_an_aliased_column_has_no_draws():
    with pytest.warns(hj.FitWarning):
        fit = hj.fit("y ~ x + twice", frame().assign(twice=lambda d: 2 * d.x))
    posterior = fit.posterior({"coef": Normal(0, 10)})
    assert np.isnan(posterior.draws["coef"]).all(axis=(0, 1)).tolist() == [False, False, True]
    assert_allclose(posterior.predict()["mean"], fit.predict()["mean"], atol=0.05)


def test_the_rows_of_the_summary_are_names_everywhere(posterior):
    table, drawn = posterior.summary(), posterior.to_frame()
    assert_allclose(drawn.mean()[table.index], table["mean"])
    assert_allclose(drawn.loc[(2, 5), "coef.days"], posterior.draws["coef"][2, 5, 1])
    ratio = posterior.derive(ratio=lambda p: p["sd.subject.days"] / p["sigma"] / p["coef.days"])
    expected = drawn["sd.subject.days"] / drawn.sigma / drawn["coef.days"]
    assert_allclose(ratio.to_frame("ratio").ratio, expected)
    assert (posterior.derive(keys=len).draws["keys"] == len(posterior.draws)).all()
    assert_allclose(posterior.to_xarray()["sigma"].to_numpy().ravel(), drawn.sigma)
    assert "Sigma" not in repr(posterior)  # the fit's estimate is not the posterior's


def test_a_custom_boundary_and_its_default_prior_do_not_depend_on_units():
    schools = np.array([[28, 8, -3, 7, -1, 1, 18, 12.0], [15, 10, 16, 11, 9, 11, 10, 18]])
    model = hj.Model(
        lambda p, d: jax.scipy.stats.norm.logpdf(d[0], p["mu"], jnp.hypot(d[1], p["tau"])),
        {"mu": 0.0, "tau": 1.0},
        {"tau": hj.positive},
    )
    means = []
    for unit in (0.001, 1, 100, 1000):
        fit = model.fit(schools * unit)
        assert fit.status == "boundary"
        tau = leniently(fit).summary("tau").iloc[0] / unit
        means.append(tau["mean"])
        assert abs(means[-1] - means[0]) < 6 * tau.mean_mcse
