"""Likelihoods without a maximum are reported, with the rows and columns responsible."""

import numpy as np
import pandas as pd
import pytest

import hetjax as hj
from tests.support import MEAN, frame


def with_a_lone_row(shift):
    """Row 7 has a level to itself, and lies `shift` from the line through the others."""
    data = frame().assign(g=np.where(np.arange(80) == 7, "lone", "a"))
    data.loc[7, "y"] = hj.fit(MEAN, data.drop(7)).predict(data)["mean"][7] + shift
    return data


@pytest.mark.parametrize(
    "model",
    [{"method": "ml"}, {}, {"family": hj.StudentT(4)}, {"method": "ml", "scale_link": "variance"}],
    ids=["ml", "reml", "t", "variance"],
)
def test_a_collapsing_sigma_names_its_row_and_column(model):
    with pytest.warns(hj.FitWarning, match=r"collapses to zero in row 7 .*'g\[T.lone\]'"):
        fit = hj.fit(MEAN, with_a_lone_row(0.01), scale="~ g", **model)
    assert (fit.status, fit.converged) == ("unbounded", False)
    assert fit.coef_se.isna().all()
    assert "collapses" in str(fit.summary())
    with pytest.raises(hj.InputError, match="needs a converged fit"):
        fit.confint(method="profile")


def test_rows_are_named_by_their_place_and_label_in_the_input():
    data = with_a_lone_row(0.01).set_axis([f"r{i}" for i in range(80)])
    data.loc["r0", "w"] = 0
    with pytest.warns(hj.FitWarning, match=r"row 7 \(counting from 0; labelled 'r7'\)"):
        hj.fit(MEAN, data, scale="~ g", method="ml", weights=(data.w > 0) * 1.0)


def test_an_interior_maximum_is_preferred_but_the_pole_is_named():
    with pytest.warns(hj.FitWarning, match=r"local maximum of an unbounded.*lone.*row 7"):
        fit = hj.fit(MEAN, with_a_lone_row(5), scale="~ g", method="ml")
    assert fit.converged
    assert fit.predict().sigma[7] == pytest.approx(5, rel=0.05)


def test_tiny_nu_with_ties_names_the_tied_rows():
    y = np.r_[np.full(6, 2.0), np.random.default_rng(0).normal(2, 1, 6)]
    with pytest.warns(hj.FitWarning, match=r"nu held at 0.5.* rows 0, 1, 2, 3, 4, 5 \("):
        fit = hj.fit("y ~ 1", {"y": y}, family=hj.StudentT(nu=0.5))
    assert fit.status == "unbounded"
    assert hj.fit("y ~ 1", {"y": y}, family=hj.StudentT(nu=3)).converged


@pytest.mark.parametrize("model", [{}, {"family": "t"}], ids=["reml", "t"])
@pytest.mark.parametrize("y", [lambda d: 2 + 3 * d.x, lambda d: 5.0, lambda d: 0.0])
def test_a_perfect_fit_is_unbounded(y, model):
    with pytest.warns(hj.FitWarning, match="fits every row exactly"):
        fit = hj.fit(MEAN, frame().assign(y=y), scale="~ x", **model)
    assert fit.status == "unbounded"


def test_a_constant_group_is_named():
    data = frame().assign(y=lambda d: d.y.where(d.g != "b", 3.0))
    with pytest.warns(hj.FitWarning, match=r"rows 1, 4, 7, .*'g\[T.b\]' set"):
        assert not hj.fit("y ~ g", data, scale="~ g").converged


@pytest.mark.filterwarnings("ignore::hetjax.FitWarning")
@pytest.mark.parametrize("model", [{"method": "ml"}, {}, {"family": "t"}], ids=["ml", "reml", "t"])
def test_on_tiny_hard_samples_converged_means_a_local_maximum(model):
    rng, statuses = np.random.default_rng(5), set()
    for _ in range(40):
        n = rng.integers(7, 14)
        x, z = rng.standard_t(2, size=(2, n))
        data = pd.DataFrame({"x": x, "z": z, "y": np.round(x + rng.standard_t(1.5, size=n), 1)})
        fit = hj.fit(MEAN, data, scale="~ x", **model)
        statuses.add(fit.status)
        for _ in range(10 * fit.converged):
            nudged = {
                key: value + 1e-3 * np.nan_to_num(fit.se[key]) * rng.normal(size=value.shape)
                for key, value in fit.params.items()
            }
            assert fit.model.objective(nudged) < fit.loglik + 1e-9
    assert "converged" in statuses
    assert statuses <= {"converged", "boundary", "unbounded"}
