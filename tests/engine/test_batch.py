import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.engine.runtime import progress
from tests.support import MEAN, SCALE, flat, frame

MODELS = {"reml": {}, "t4": {"family": hj.StudentT(4)}, "t": {"family": "t"}}


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def fit(request):
    return hj.fit(MEAN, frame(nu=4), scale=SCALE, **request.param)


def test_each_refit_equals_a_single_fit_even_among_the_slowest(fit):
    Y = fit.simulate(700)
    Y[650, 3] = 1e3
    refits = fit.refit(Y)
    assert len(refits) == 700
    assert refits.converged.all()
    slowest = np.argsort(refits._batch.evaluations)[-3:]
    assert refits._batch.evaluations[slowest[-1]] > np.quantile(refits._batch.evaluations, 0.95)
    for i in (0, 300, 650, 699, *slowest):
        single = fit.model.fit(Y[i])
        assert (refits.status[i], refits.loglik[i]) == (single.status, pytest.approx(single.loglik))
        assert_allclose(
            flat({k: v[i] for k, v in refits.params.items()}), flat(single.params), 1e-7
        )
        assert_allclose(flat({k: v[i] for k, v in refits.se.items()}), flat(single.se), rtol=1e-5)


def test_hopeless_replicates_leave_the_rest_untouched(fit):
    Y = fit.simulate(600)
    clean, hopeless = fit.refit(Y).to_frame(), [1, 2, 400, 401]
    Y[1, 5], Y[2], Y[400], Y[401, 0] = np.nan, 0.0, fit.predict()["mean"], np.inf
    mixed = fit.refit(Y)
    assert list(mixed.status[hopeless]) == ["not_finite", "unbounded", "unbounded", "not_finite"]
    assert np.isnan(mixed.se["coef"][hopeless]).all()
    assert mixed.to_frame().drop(hopeless).equals(clean.drop(hopeless))
    assert "2 unbounded, 2 not_finite" in repr(mixed)


def test_other_batch_sizes_and_nearby_row_counts_do_not_recompile(compilations):
    first, second = (hj.fit(MEAN, frame(rows), scale=SCALE) for rows in (80, 75))
    first.refit(first.simulate(300))
    before = len(compilations)
    assert list(second.refit(second.simulate(2)).to_frame()) == [
        *second.vcov.index,
        *("se." + second.vcov.index),
        *("loglik", "converged", "status"),
    ]
    assert len(compilations) == before


def test_covariates_can_be_redrawn_and_options_changed():
    fit, others = hj.fit(MEAN, frame(), scale=SCALE), [frame(seed=s) for s in (1, 2)]
    singles = [
        hj.fit(MEAN, data, scale=SCALE, fixed={"z": -1}, information="sandwich") for data in others
    ]
    stack = {key: np.stack([s.model.data[key] for s in singles]) for key in fit.model.data}
    refits = fit.refit(stack, fixed={"z": -1}, information="sandwich")
    assert_allclose(refits.loglik, [s.loglik for s in singles], rtol=1e-12)
    assert_allclose(refits.se["coef"], [s.coef_se for s in singles], rtol=1e-5)


def test_a_progress_bar_appears_on_long_runs_only(capsys, monkeypatch):
    fit = hj.fit(MEAN, frame(), scale=SCALE)
    Y = fit.simulate(600)
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 1e6)
    fit.refit(Y)
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0)
    fit.refit(Y, progress=False)
    assert capsys.readouterr().err == ""
    fit.refit(Y)
    assert "600/600" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(80,), (80, 3), (0, 80)])
def test_a_wrong_shape_is_refused(shape):
    with pytest.raises(hj.InputError, match=r"shape \((replicates|80), 80\)"):
        hj.fit(MEAN, frame()).refit(np.zeros(shape))
