"""Results survive pickling, copying and saving, and a posterior has pointwise log-likelihoods."""

import copy
import functools
import pickle
import subprocess
import sys

import jax.scipy.stats as jstats
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hetjax as hj
from tests.support import load

SLEEP, CATS, HILLS = hj.datasets.sleepstudy(), hj.datasets.cats(), hj.datasets.hills()
RETURNS = 100 * np.diff(np.log(hj.datasets.eustocks()["dax"][:200]))
SHORT = {"draws": 100, "warmup": 150, "chains": 2}
quietly = pytest.mark.filterwarnings("ignore::hetjax.FitWarning")  # of such short chains


def own_model():
    return hj.Model(
        lambda p, d: jstats.norm.logpdf(
            d["heart_wt"], p["b"][0] + p["b"][1] * d["body_wt"], p["s"]
        ),
        {"s": 1.0, "b": [0.0, 1.0]},
        {"s": hj.positive},
    )


def joint_model():
    parts = {sex: hj.from_formula("heart_wt ~ body_wt", rows) for sex, rows in CATS.groupby("sex")}
    return hj.joint(parts, shared={"m.coef.body_wt": "f.coef.body_wt"})


def logistic():
    return hj.Family(
        lambda y, mu, sigma: jstats.logistic.logpdf(y, mu, sigma),
        {"mu": "identity", "sigma": "log"},
    )


def marginal():
    loglik = hj.marginalize(
        lambda p, u, y: -((y - u) ** 2 + (u - p["mu"]) ** 2) / 2, np.zeros(3), hj.Blocks()
    )
    return hj.maximize(loglik, {"mu": 0.0}, [1.0, 5.0, 2.0])


FITS = {
    "mixed": lambda: hj.fit("reaction ~ days + (days | subject)", SLEEP, correction="CR2"),
    "series": lambda: hj.fit("reaction ~ days", SLEEP, correlation=hj.AR1("days", by="subject")),
    "spline": lambda: hj.fit("heart_wt ~ bs(np.log(body_wt), df=4) + C(sex, contr.sum)", CATS),
    "known": lambda: hj.fit("heart_wt ~ body_wt", CATS, variances="body_wt"),
    "zeros": lambda: hj.fit(
        "count ~ mined", load("stream_counts.csv"), family=hj.ZeroInflated("poisson")
    ),
    "ordinal": lambda: hj.fit("rating ~ temp", load("wine.csv"), family=hj.Ordinal("probit")),
    "family": lambda: hj.fit("heart_wt ~ body_wt", CATS, family=logistic()),
    "curve": lambda: hj.fit(
        "heart_wt ~ a * body_wt^b", CATS, nonlinear={"a": "~ 1", "b": "~ 1"}, start={"b": 1}
    ),
    "own": lambda: own_model().fit(CATS),
    "marginal": marginal,
    "joint": lambda: joint_model().fit(),
    "volatility": lambda: hj.volatility(RETURNS - RETURNS.mean(), fixed={"phi": 0.9, "sigma": 0.2}),
}


@functools.cache
def fitted(name):
    return FITS[name]()


@pytest.mark.parametrize("name", FITS)
def test_a_fit_survives_pickling_and_copying(name):
    fit = fitted(name)
    text = str(fit)
    for other in (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert type(other) is type(fit)
        assert str(other) == text
        assert other.model.fit().loglik == pytest.approx(fit.loglik)
        if hasattr(fit, "predict"):
            assert other.predict().equals(fit.predict())


def test_another_process_reads_a_pickle(tmp_path):
    fits = [fitted(name) for name in ("spline", "ordinal", "own")]
    (tmp_path / "fits").write_bytes(pickle.dumps([*fits, fits[0].means("sex")]))
    code = "import pickle, sys; *fits, m = pickle.load(open(sys.argv[1], 'rb')); m.pairs(); "
    code += "print(*(fit.model.fit().loglik for fit in fits))"
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fits"], capture_output=True, text=True, check=True
    )
    assert_allclose(list(map(float, run.stdout.split())), [fit.loglik for fit in fits])


def copies(result, path, **needed):
    result.save(path / "result")
    return (
        hj.load(path / "result", **needed),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    )


def test_a_scan_is_kept_with_its_calibration(tmp_path):
    data = HILLS.assign(pair=HILLS.index // 2)
    fit = hj.fit("time ~ dist + climb", data)
    for scan in (fit.outliers().calibrate(99), fit.outliers("pair", test="score")):
        for other in copies(scan, tmp_path):
            pd.testing.assert_frame_equal(other.table, scan.table)
            assert str(other) == str(scan)
            assert other.downweight([8]).loglik == pytest.approx(scan.downweight([8]).loglik)


@quietly
def test_a_posterior_is_kept_whole(tmp_path):
    fit = hj.fit("reaction ~ days + (1 | subject)", SLEEP)
    priors = {"coef.days": lambda b: -abs(b), "sd.subject": hj.priors.HalfT(3, 50, upper=500)}
    posterior = fit.posterior(priors, **SHORT).derive(double=lambda draw: 2 * draw["coef.days"])
    for other in copies(posterior, tmp_path):
        assert str(other) == str(posterior)
        assert other.predict(interval="prediction").equals(posterior.predict(interval="prediction"))
        for group in ("posterior", "latent", "sample_stats", "log_likelihood"):
            assert other.to_xarray(group).identical(posterior.to_xarray(group))
    with pytest.raises(hj.InputError, match="was your own function"):
        fit.posterior(hj.load(tmp_path / "result").priors)


@quietly
def test_your_own_model_loads_with_its_code_or_without(tmp_path):
    fit = own_model().fit(CATS, fixed={"b[0]": 0.0}, cluster=CATS.index // 4)
    fit.save(path := tmp_path / "own")
    bare, whole = hj.load(path), hj.load(path, model=own_model())
    assert str(bare) == str(whole) == str(fit)
    assert bare.tidy().equals(fit.tidy())
    assert_allclose(whole.confint("s", method="profile"), fit.confint("s", method="profile"))
    with pytest.raises(hj.InputError, match="Pass model="):
        bare.confint("s", method="profile")
    other = hj.Model(lambda p, d: -(d["heart_wt"] ** 2) * p["s"], {"s": 1.0, "b": [0.0, 1.0]})
    with pytest.raises(hj.InputError, match="not the one that was fitted"):
        hj.load(path, model=other)
    priors = {"b": hj.priors.Normal(0, 9), "s": hj.priors.HalfT(3, 5)}
    posterior = fitted("own").posterior(priors, **SHORT)
    posterior.save(path)
    assert hj.load(path).summary().equals(posterior.summary())
    terms = posterior.to_xarray("log_likelihood")["y"][0, 0]
    assert_allclose(
        terms, own_model().terms({k: a[0, 0] for k, a in posterior.draws.items()}, CATS)
    )


def test_a_joint_fit_loads_with_its_model(tmp_path):
    fitted("joint").save(path := tmp_path / "joint")
    assert str(hj.load(path, model=joint_model())) == str(fitted("joint"))
    with pytest.raises(hj.InputError, match="Pass model="):
        hj.load(path)


@quietly
def test_a_correlated_rows_term_is_conditional_on_the_others():
    data = SLEEP.sample(frac=0.9, random_state=0)
    fit = hj.fit("reaction ~ days + (1 | subject)", data, correlation=hj.AR1("days", by="subject"))
    posterior = fit.posterior(**SHORT)
    draw = posterior.to_frame().iloc[7]
    effects = pd.Series(posterior.latent["subject"][0, 7, :, 0], fit.ranef()["subject"].index)
    errors = data["reaction"] - draw["coef.Intercept"] - draw["coef.days"] * data["days"]
    errors, days, who = (
        (errors - effects[data["subject"]].to_numpy()).to_numpy(),
        *data[["days", "subject"]].to_numpy().T,
    )
    R = draw["sigma"] ** 2 * draw["rho"] ** abs(days[:, None] - days).astype(float)
    precision = np.linalg.inv(R * (who[:, None] == who))
    own = np.diagonal(precision)
    terms = posterior.to_xarray("log_likelihood")["reaction"]
    assert_allclose(terms[0, 7], stats.norm.logpdf(precision @ errors / own, 0, own**-0.5))
    assert terms["unit"].to_numpy().tolist() == data.index.tolist()


@quietly
def test_volatility_has_a_term_for_each_day():
    posterior = fitted("volatility").posterior(**SHORT)
    sd = posterior.draws["beta"][1, 3] * np.exp(posterior.latent["h"][1, 3] / 2)
    terms = posterior.to_xarray("log_likelihood")["y"][1, 3]
    assert_allclose(terms, stats.norm.logpdf(RETURNS - RETURNS.mean(), 0, sd))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_exact_leave_one_out_score():
    import arviz

    fit = hj.fit("heart_wt ~ body_wt", CATS)
    loo = arviz.loo(fit.posterior().to_arviz())
    external = fit.residuals("external")
    spread = fit.residuals() / (1 - fit.leverage()) / external
    exact = (stats.t.logpdf(external, 141) - np.log(spread)).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.3)
